"""Curves from baseline hazards in steps: what all such share, and those of Fine–Gray."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from skcr._arrays import group_members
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


@record("subdistribution_curves")
class SubdistributionCurves(StepCurves):
    """F_k(t | x) = 1 − exp(−H_k0(t) · exp(xβ_k))."""

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        hazard = self.cumulative_hazard(times)
        return lambda rows: -np.expm1(-hazard(rows))

    def variance(self, times: Array) -> Predictor:
        """By the delta method, from the joint covariance of the baselines and the coefficients."""
        cohort = self.cohort
        slots = self.model.slots
        fits, units, coefficients = self.influences()
        covariance, n_causes = coefficients.T @ coefficients, len(slots)
        censoring = [through_censoring(cohort, fit) for fit in fits]

        def moments(stratum: int, time: float) -> tuple[Array, Array]:
            """The covariance of (baselines, coefficients), and the slopes of one by the other."""
            influence, slopes = np.zeros((len(cohort.rows), n_causes)), np.zeros(slots.shape)
            for fit, through in zip(fits, censoring, strict=True):
                (cause,) = fit.causes
                own = fit.sets.span_of(stratum)
                by_time = np.zeros(fit.sets.size)
                own_times = cohort.target.ranked.times[fit.sets.keys[own] % fit.sets.span]
                by_time[own][: steps_by(own_times, np.array(time))] = 1.0
                influence[:, cause] = fit.jump_influence(by_time)
                slopes[cause] = -by_time @ fit.jump_slopes
                if through is not None:
                    later = through.after(by_time * fit.jump_variance)
                    influence[:, cause] -= through.of_rows(through.before(fit.weighted[0]) * later)
            baselines = units @ influence
            cross = baselines.T @ coefficients
            return np.block([[baselines.T @ baselines, cross], [cross.T, covariance]]), slopes

        def build(stratum: int) -> Callable[[Array], Array]:
            baseline = self.steps.cumulative(stratum, times)
            by_time = [moments(stratum, time) for time in times]

            def predict(design: Array) -> Array:
                risk = self.relative_risk(design).T
                factor = risk[:, :, None] * np.exp(-risk[:, :, None] * baseline)

                def gradient(column: int, k: int) -> Array:
                    joint, slopes = by_time[column]
                    out = np.zeros((len(design), len(joint)))
                    out[:, k] = 1.0
                    out[:, n_causes + slots[k]] = baseline[k, column] * design + slopes[k]
                    return out * factor[:, k, column, None]

                return slice_variances(gradient, n_causes, [joint for joint, _ in by_time])

            return predict

        return by_stratum(build)
