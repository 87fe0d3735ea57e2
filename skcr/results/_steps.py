"""Curves from baseline hazards in steps: what all such share, and those of Fine–Gray."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from skcr._arrays import count_up_to, divide, group_members
from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.data._read import Cohort
from skcr.distributions._jet import total
from skcr.likelihoods._hazard_models import HazardModel
from skcr.likelihoods._partial_assembly import Baseline, PartialFit
from skcr.likelihoods._risk_sets import Timeline
from skcr.results._conditional import at_times_and_start, conditional_slopes, slice_signs
from skcr.results._curves import Centred, Curves, Predictor
from skcr.results._influence import BaselineMoments, TrainingInfluence
from skcr.targets._vectors import steps_by


@record("steps")
class Steps:
    """Baseline hazard jumps of shape (causes, times). Stratum s has those in `span(s)`."""

    times: Array
    starts: Array
    jumps: Array

    @classmethod
    def of(cls, cohort: Cohort, fits: list[PartialFit]) -> "Steps":
        return cls.of_baselines(cohort, [fit.baseline() for fit in fits])

    @classmethod
    def of_baselines(cls, cohort: Cohort, baselines: list[Baseline]) -> "Steps":
        timeline, events = Timeline.of(cohort), cohort.target
        keys = timeline.distinct(events.observed)
        jumps = np.zeros((len(events.labels), len(keys)))
        for own in baselines:
            places = count_up_to(keys, own.keys) - 1
            for cause in own.causes:
                jumps[cause][places] = own.jumps
        starts = np.searchsorted(keys, np.arange(cohort.rows.stratum.max() + 2) * timeline.span)
        ranks = keys % timeline.span if len(starts) > 2 else keys
        return cls(events.ranked.times.take(ranks), starts, jumps)

    def span(self, stratum: int) -> slice:
        return slice(self.starts[stratum], self.starts[stratum + 1])

    def until(self, stratum: int, times: Array) -> tuple[Array, Array]:
        """A stratum's jumps, and how many of them have happened by each time."""
        span = self.span(stratum)
        return self.jumps[:, span], steps_by(self.times[span], times)

    def cumulative(self, stratum: int, times: Array, among: Array | None = None) -> Array:
        """The sums of a stratum's jumps by each time; or of those `among` them."""
        jumps, stops = self.until(stratum, times)
        jumps = jumps if among is None else jumps * among
        return np.column_stack([np.zeros(len(jumps)), np.cumsum(jumps, axis=1)])[:, stops]


def by_stratum(build: Callable[[int], Callable[..., Array]]) -> Callable[..., Array]:
    """A predictor from one for each stratum, which is built on demand.

    That takes a design, and any further arrays with one entry for each row.
    """
    built = cache(build)

    def predict(rows: Rows, *more: Array) -> Array:
        if (rows.stratum == rows.stratum[0]).all():
            return built(int(rows.stratum[0]))(rows.design, *more)
        groups = group_members(rows.stratum)
        values = [
            built(int(rows.stratum[own[0]]))(rows.design[own], *(each[own] for each in more))
            for own in groups
        ]
        return np.concatenate(values)[np.argsort(np.concatenate(groups))]

    return predict


@dataclass(frozen=True)
class StepCurves(Curves):
    """A step function for each baseline hazard, times exp(xβ).

    It keeps the training `cohort`, because intervals on risks need each row's influence.
    """

    model: HazardModel
    steps: Steps
    cohort: Cohort | None
    centred: Centred
    exhaustible = True

    def step_times(self) -> Array:
        return self.steps.times

    def training_rows(self) -> Cohort:
        if self.cohort is None:
            raise ValueError(
                "This needs the training rows, which without_training_data has removed. Use the "
                "model that it was made from."
            )
        return self.cohort

    def without_rows(self) -> "StepCurves":
        return replace(self, cohort=None)

    def named_slots(self) -> dict[tuple[int, Any], int]:
        return self.model.named_slots()

    def relative_risk(self, design: Array) -> Array:
        """exp(xβ), of shape (periods, causes, rows), short of what would overflow beside a jump."""
        linear = self.centred.value[self.model.period_slots()] @ self.model.design(design).T
        return np.exp(np.minimum(linear, self._highest))

    @cached_property
    def _highest(self) -> Array:
        return 600.0 - np.log(np.maximum(self.steps.jumps.max(axis=1, keepdims=True), 1.0))

    def periods_of_steps(self, stratum: int) -> Array:
        return self.model.period_of(self.steps.times[self.steps.span(stratum)])

    def baselines(self, stratum: int, times: Array) -> Array:
        """What each period adds to the cumulative baselines: shape (periods, causes, T)."""
        period, count = self.periods_of_steps(stratum), len(self.model.period_slots())
        return np.stack([self.steps.cumulative(stratum, times, period == p) for p in range(count)])

    def cumulative_hazard(self, times: Array, counted: Any = 1.0) -> Predictor:
        """Of the periods that are `counted`, by a factor of shape (periods, 1, 1)."""

        def build(stratum: int) -> Callable[[Array], Array]:
            baselines = self.baselines(stratum, times) * counted
            return lambda design: total(
                risk.T[:, :, None] * baseline
                for risk, baseline in zip(self.relative_risk(design), baselines, strict=True)
            )

        return by_stratum(build)

    def influence(self) -> TrainingInfluence:
        return TrainingInfluence(self.model, self.training_rows(), self.centred)

    def drift(self, times: Array, unknown: Array) -> Predictor:
        """By period: one whose hazard has run off to 0 does not show in the sum of all."""
        periods = np.eye(len(self.model.period_slots()))[..., None, None]
        drifts = [self.log_hazard_variance(times, unknown @ unknown.T, own) for own in periods]
        return lambda rows: np.max([each(rows) for each in drifts], axis=0)

    def log_hazard_variance(
        self, times: Array, covariance: Array | None = None, counted: Any = 1.0
    ) -> Predictor:
        hazard = self.cumulative_hazard(times, counted)
        variance = self._delta_method(times, covariance, counted)

        def predict(rows: Rows) -> Array:
            slope = divide(1.0, hazard(rows))
            return variance(rows, np.eye(slope.shape[1])[None, :, :, None] * slope[:, None])

        return predict

    def _delta_method(
        self, times: Array, covariance: Array | None = None, counted: Any = 1.0
    ) -> Callable[..., Array]:
        """Predicts the variances of functions of the cumulative hazards: (rows, functions, T).

        After the rows it takes their slopes by each cause's hazard, of shape (rows, functions,
        causes, T). They may also depend on the hazards at a start: it then takes each row's start,
        and those slopes. With `covariance`, only the coefficients are uncertain.
        """
        influence, slots = self.influence(), self.model.period_slots()

        def build(stratum: int) -> Callable[..., Array]:
            moments = BaselineMoments(influence, stratum, times, covariance)

            def variance(design: Array, starts: list[float], slopes: list[Array]) -> Array:
                risk, columns = self.relative_risk(design) * counted, self.model.design(design)
                baselines = self.baselines(stratum, np.append(times, starts))
                out = np.empty((*slopes[0].shape[:2], len(times)))
                for column, (joint, moved) in enumerate(moments.with_starts(starts)):
                    # By the baselines, of shape (rows, functions, points, periods, causes).
                    by_baseline = np.stack([each[..., column] for each in slopes], axis=2)
                    by_baseline = (
                        by_baseline[:, :, :, None] * risk.transpose(2, 0, 1)[:, None, None]
                    )
                    levels = baselines[..., [column, *range(len(times), baselines.shape[2])]]
                    by_risk = np.einsum("rfspk,pks->pkrf", by_baseline, levels)
                    by_baseline = by_baseline.reshape(*out.shape[:2], -1)
                    by_coefficient = by_baseline @ moved
                    for own, slope in zip(
                        np.concatenate(slots), np.concatenate(by_risk), strict=True
                    ):
                        by_coefficient[..., own] += slope[..., None] * columns[:, None]
                    gradient = np.concatenate([by_baseline, by_coefficient], axis=2)
                    out[..., column] = ((gradient @ joint) * gradient).sum(axis=2)
                return out

            def predict(design: Array, slope: Array, *at_start: Array) -> Array:
                if not at_start:
                    return variance(design, [], [slope])
                (start, before), out = at_start, np.empty((*slope.shape[:2], len(times)))
                for own in group_members(self.steps.until(stratum, start)[1]):
                    out[own] = variance(design[own], [start[own[0]]], [slope[own], before[own]])
                return out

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
        hazard, variance = self.cumulative_hazard(times), self._delta_method(times)
        signs = slice_signs(len(self.steps.jumps))[None, :, :, None]
        return lambda rows: variance(rows, signs * np.exp(-hazard(rows))[:, None])

    def conditional_variance(self, times: Array) -> Callable[[Rows, Array], Array]:
        variance = self._delta_method(times)

        def predict(rows: Rows, after: Array) -> Array:
            later, at_start = at_times_and_start(self.cumulative_hazard, rows, times, after)
            later, at_start = np.exp(-later), np.exp(-at_start)
            by_later, by_start = conditional_slopes(1.0 - later, 1.0 - at_start, times, after)
            return variance(rows, by_later * later[:, None], after, by_start * at_start[:, None])

        return predict
