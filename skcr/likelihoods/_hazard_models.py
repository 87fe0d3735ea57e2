"""The partial likelihoods of a cohort: of cause-specific hazards, or of subdistribution hazards."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._read import Cohort
from skcr.likelihoods._margins import coefficient_slots
from skcr.likelihoods._partial import PartialLikelihood
from skcr.likelihoods._partial_assembly import PartialFit, PartialRegression, gather
from skcr.likelihoods._risk_sets import RiskSets, Timeline
from skcr.likelihoods._subdistribution import (
    Carried,
    Influence,
    Observation,
    PooledInfluence,
    cox_carry,
)


@dataclass(frozen=True)
class HazardModel(ABC):
    """Each cause's hazard is a step function times exp(xβ).

    `slots` has, for each cause and column, the position of its coefficient among all. Causes
    that share a coefficient have the same position.
    """

    slots: Array
    efron: bool

    @abstractmethod
    def regressions(self, cohort: Cohort) -> list[PartialRegression]:
        """The partial likelihoods of the causes that have events."""

    def design(self, design: Array) -> Array:
        """The columns that `slots` refers to."""
        return design[:, : self.slots.shape[1]]

    def _regression(self, cohort: Cohort, sets: RiskSets, causes: list[int]) -> PartialRegression:
        failed = [cohort.target.code == k + 1 for k in causes]
        likelihood = PartialLikelihood(sets, cohort.target.weight, failed, self.efron)
        design = self.design(cohort.rows.design)
        return PartialRegression.of(likelihood, design, causes, self.slots[causes])

    def fits(self, cohort: Cohort, x: Array) -> list[PartialFit]:
        return [PartialFit(each, x) for each in self.regressions(cohort)]

    def row_scores(self, cohort: Cohort, fits: list[PartialFit]) -> Array:
        """Each row's share of the score: shape (rows, coefficients)."""
        return gather(fits, self.slots.size, PartialFit.scores)

    def named_slots(self, n_columns: int) -> dict[tuple[int, Any], int]:
        """Each slot by its cause, and its column or its name."""
        named = {
            (k, "baseline"): own[-1] for k, own in enumerate(self.slots) if own[n_columns:].size
        }
        for k, own in enumerate(self.slots):
            named |= coefficient_slots(k, own[:n_columns])
        return named


@record("cause_specific_hazards")
class CauseSpecificHazards(HazardModel):
    """Cox's likelihood for each cause, in which the other causes censor (Prentice et al. 1978).

    With `proportional` baselines there is one likelihood, and a last column of ones carries each
    cause's factor.
    """

    proportional: bool = False

    def design(self, design: Array) -> Array:
        if self.proportional:
            return np.column_stack([design, np.ones(len(design))])
        return super().design(design)

    def regressions(self, cohort: Cohort) -> list[PartialRegression]:
        timeline, present = Timeline.of(cohort), np.flatnonzero(cohort.target.present()).tolist()
        regressions = []
        for causes in [present] if self.proportional else [[k] for k in present]:
            failed = reduce(np.logical_or, (cohort.target.code == k + 1 for k in causes))
            sets = RiskSets(timeline, timeline.distinct(failed))
            regressions.append(self._regression(cohort, sets, causes))
        return regressions


def censoring_regression(cohort: Cohort) -> PartialRegression:
    """Cox's likelihood for the hazard of censoring."""
    timeline, design, censored = Timeline.of(cohort), cohort.rows.design, cohort.target.censored
    sets = RiskSets(timeline, timeline.distinct(censored))
    likelihood = PartialLikelihood(sets, cohort.target.weight, [censored], efron=False)
    return PartialRegression.of(likelihood, design, [0], np.arange(design.shape[1])[None])


@record("subdistribution_hazards")
class SubdistributionHazards(HazardModel):
    """Fine and Gray's weighted likelihood, in which a row that fails from another cause stays on.

    Its weight is from Kaplan–Meier, by stratum or `pooled`, or from a Cox model with the
    `censoring_coefficients`. Known censoring times replace it, except under delayed entry: there
    the chance of having entered is needed too, and it may depend on the censoring time.
    """

    censoring_coefficients: Array | None = None
    pooled: bool = False

    def observation(self, cohort: Cohort) -> Observation:
        events = cohort.target
        return Observation(Timeline.of(cohort), ~events.observed, events.weight, self.pooled)

    def regressions(self, cohort: Cohort) -> list[PartialRegression]:
        events, timeline, regressions = cohort.target, Timeline.of(cohort), []
        observation = self.observation(cohort)
        for k in np.flatnonzero(events.present()).tolist():
            failed = events.code == k + 1
            keys, competing = timeline.distinct(failed), events.observed & ~failed
            if events.ranked.censor is not None and not observation.delayed:
                exit = np.where(competing, events.ranked.censor, events.ranked.exit)
                sets = RiskSets(Timeline.of(cohort, exit), keys)
            elif self.censoring_coefficients is None:
                sets = RiskSets(timeline, keys, observation.carry(keys, competing))
            else:
                cox = PartialFit(censoring_regression(cohort), self.censoring_coefficients)
                risk = np.exp(cox.design @ cox.x)
                carried = cox_carry(timeline, keys, competing, cox.sets, cox.jumps, risk)
                sets = RiskSets(timeline, keys, carried)
            regressions.append(self._regression(cohort, sets, [k]))
        return regressions

    def row_scores(self, cohort: Cohort, fits: list[PartialFit]) -> Array:
        def scores(fit: PartialFit, layer: int) -> Iterator[Array]:
            through, risk = through_censoring(fit), fit.weighted[layer]
            if through is None:
                yield from fit.scores(layer)
                return
            # A carried row adds −risk · (x − mean) · jump to the score at each later event time.
            risks, jumps = through.before(risk), through.after(fit.jumps)
            for out, x, slope in zip(
                fit.scores(layer), fit.design.T, fit.jump_slopes.T, strict=True
            ):
                touched = through.touched(risks, through.after(slope))
                out += through.of_rows(touched - through.touched(through.before(risk * x), jumps))
                yield out

        return gather(fits, self.slots.size, scores)


def through_censoring(fit: PartialFit) -> Influence | None:
    """What estimating Kaplan–Meier's weights adds to the rows' influence.

    Weights from a Cox model or for delayed entry are taken as known.
    """
    carry = fit.sets.memberships[-1]
    if not isinstance(carry, Carried) or carry.source.delayed:
        return None
    return (PooledInfluence if carry.source.pooled else Influence)(carry, fit.sets.keys)
