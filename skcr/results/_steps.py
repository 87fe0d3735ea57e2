"""Curves from baseline hazards in steps: what all such share, and those of Fine–Gray."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from skcr._arrays import divide, group_members
from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.data._read import Cohort
from skcr.likelihoods._hazard_models import HazardModel, through_censoring
from skcr.likelihoods._partial_assembly import PartialFit
from skcr.likelihoods._risk_sets import Timeline, count_until
from skcr.results._curves import Centred, Curves, Predictor, slice_variances
from skcr.targets._vectors import steps_by


@record("steps")
class Steps:
    """Baseline hazard jumps of shape (causes, times). Stratum s has those in `span(s)`."""

    times: Array
    starts: Array
    jumps: Array

    @classmethod
    def of(cls, cohort: Cohort, fits: list[PartialFit]) -> "Steps":
        timeline, events = Timeline.of(cohort), cohort.target
        keys = timeline.distinct(events.observed)
        jumps = np.zeros((len(events.labels), len(keys)))
        for fit in fits:
            for cause in fit.causes:
                jumps[cause, count_until(keys, fit.sets.keys, timeline.span) - 1] = fit.jumps
        starts = np.searchsorted(keys // timeline.span, np.arange(cohort.rows.stratum.max() + 2))
        return cls(events.ranked.times[keys % timeline.span], starts, jumps)

    def span(self, stratum: int) -> slice:
        return slice(self.starts[stratum], self.starts[stratum + 1])

    def until(self, stratum: int, times: Array) -> tuple[Array, Array]:
        """A stratum's jumps, and how many of them have happened by each time."""
        span = self.span(stratum)
        return self.jumps[:, span], steps_by(self.times[span], times)

    def cumulative(self, stratum: int, times: Array) -> Array:
        jumps, stops = self.until(stratum, times)
        return np.column_stack([np.zeros(len(jumps)), np.cumsum(jumps, axis=1)])[:, stops]


def by_stratum(build: Callable[[int], Callable[[Array], Array]]) -> Predictor:
    """A predictor from one for each stratum, which takes a design and is built on demand."""
    built = cache(build)

    def predict(rows: Rows) -> Array:
        groups = group_members(rows.stratum)
        if len(groups) == 1:
            return built(int(rows.stratum[0]))(rows.design)
        values = [built(int(rows.stratum[own[0]]))(rows.design[own]) for own in groups]
        return np.concatenate(values)[np.argsort(np.concatenate(groups))]

    return predict


@dataclass(frozen=True)
class StepCurves(Curves):
    """A step function for each baseline hazard, times exp(xβ).

    It keeps the training `cohort`, because intervals on risks need each row's influence.
    """

    model: HazardModel
    steps: Steps
    cohort: Cohort
    centred: Centred
    exhaustible = True

    def step_times(self) -> Array:
        return self.steps.times

    def named_slots(self) -> dict[tuple[int, Any], int]:
        return self.model.named_slots(self.cohort.rows.design.shape[1])

    def relative_risk(self, design: Array) -> Array:
        """exp(xβ), of shape (causes, rows), short of what would overflow beside a jump."""
        top = 600.0 - np.log(np.maximum(self.steps.jumps.max(axis=1, keepdims=True), 1.0))
        linear = self.centred.value[self.model.slots] @ self.model.design(design).T
        return np.exp(np.minimum(linear, top))

    def cumulative_hazard(self, times: Array) -> Predictor:
        def build(stratum: int) -> Callable[[Array], Array]:
            baseline = self.steps.cumulative(stratum, times)
            return lambda design: self.relative_risk(design).T[:, :, None] * baseline

        return by_stratum(build)

    def influences(self) -> tuple[list[PartialFit], Any, Array]:
        """The training fits, the matrix that sums rows to independent units, and each unit's
        influence on the coefficients.
        """
        fits, units = self.model.fits(self.cohort, self.centred.value), self.cohort.sampling.units()
        scores = self.model.row_scores(self.cohort, fits)
        return fits, units, units @ scores @ self.centred.inverse_information

    def log_hazard_variance(self, times: Array, covariance: Array | None = None) -> Predictor:
        variance = self._delta_method(
            times, lambda risk, baseline: divide(risk**0, baseline), covariance
        )
        return lambda rows: variance(rows)[:, 1:]

    def _delta_method(self, times: Array, slope: Any, covariance: Array | None = None) -> Predictor:
        """The variances of a function of each cumulative hazard, and first of their sum.

        `slope(risk, baseline)` is the function's derivative by the baseline. With `covariance`, the
        baselines are uncertain only through the coefficients.
        """
        cohort, slots, (fits, units, coefficients) = (
            self.cohort,
            self.model.slots,
            self.influences(),
        )
        given, n_causes = covariance is not None, len(slots)
        covariance = coefficients.T @ coefficients if covariance is None else covariance
        censoring = [through_censoring(fit) for fit in fits]

        def moments(stratum: int, time: float) -> tuple[Array, Array]:
            """The covariance of (baselines, coefficients), and the slopes of one by the other."""
            influence, slopes = (
                np.zeros((n_causes, len(cohort.rows))),
                np.zeros((n_causes, slots.size)),
            )
            for fit, through in zip(fits, censoring, strict=True):
                own, by_time = fit.sets.span_of(stratum), np.zeros(fit.sets.size)
                own_times = cohort.target.ranked.times[fit.sets.keys[own] % fit.sets.span]
                by_time[own][: steps_by(own_times, np.array(time))] = 1.0
                influence[fit.causes] = 0.0 if given else fit.jump_influence(by_time)
                slopes[np.ix_(fit.causes, fit.slots)] = -by_time @ fit.jump_slopes
                if through is not None and not given:
                    carried = (
                        through.before(fit.weighted[0]),
                        through.after(by_time * fit.jump_variance),
                    )
                    influence[fit.causes] -= through.of_rows(through.touched(*carried))
            baselines = units @ influence.T
            cross = baselines.T @ coefficients
            return np.block([[baselines.T @ baselines, cross], [cross.T, covariance]]), slopes

        def build(stratum: int) -> Callable[[Array], Array]:
            baseline = self.steps.cumulative(stratum, times)
            by_time = [moments(stratum, time) for time in times]

            def predict(design: Array) -> Array:
                factor = slope(self.relative_risk(design).T[:, :, None], baseline)

                def gradient(column: int, k: int) -> Array:
                    own = np.append(np.arange(n_causes) == k, by_time[column][1][k])
                    out = np.tile(own, (len(design), 1))
                    out[:, n_causes + slots[k]] += baseline[k, column] * self.model.design(design)
                    return out * factor[:, k, column, None]

                return slice_variances(gradient, n_causes, [joint for joint, _ in by_time])

            return predict

        return by_stratum(build)


@record("subdistribution_curves")
class SubdistributionCurves(StepCurves):
    """F_k(t | x) = 1 − exp(−H_k0(t) · exp(xβ_k))."""

    separate = True

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        hazard = self.cumulative_hazard(times)
        return lambda rows: -np.expm1(-hazard(rows))

    def variance(self, times: Array) -> Predictor:
        return self._delta_method(times, lambda risk, baseline: risk * np.exp(-risk * baseline))
