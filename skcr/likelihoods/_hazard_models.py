"""The partial likelihoods of a cohort: of cause-specific hazards, or of subdistribution hazards."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain
from typing import Any, Self, cast

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._periods import Periods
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


@record("selection")
class Selection:
    """The `columns` of the design that a model keeps, and its `slots` among the `whole`'s."""

    columns: Array
    slots: Array
    whole: "HazardModel"


@dataclass(frozen=True)
class HazardModel(ABC):
    """Each cause's hazard is a step function times exp(xβ).

    `slots` has, for each cause and column, the position of its coefficient among all. Causes
    that share a coefficient have the same position. With `periods`, each cause has a partial
    likelihood for the event times of each period, and the coefficients that act then. With a
    `selection`, all this is about some of the columns, and the others have no effect.
    """

    slots: Array
    efron: bool
    periods: Periods | None = field(default=None, kw_only=True)
    selection: Selection | None = field(default=None, kw_only=True)

    @abstractmethod
    def by_baseline(self, cohort: Cohort) -> Iterator[list[PartialRegression]]:
        """For each baseline with events in turn, the partial likelihoods of its periods."""

    def regressions(self, cohort: Cohort) -> list[PartialRegression]:
        return [each for own in self.by_baseline(cohort) for each in own]

    def design(self, design: Array) -> Array:
        """The columns that `period_slots` refers to: each once, however many periods it has."""
        if self.selection is not None:
            design = design.T[self.selection.columns].T
        if self.periods is None:
            return design[:, : self.slots.shape[1]]
        return np.asfortranarray(design.T[self.periods.columns[0]].T)

    def selected(self, needed: Array) -> Self:
        """The model of the `needed` columns of the design, with all their periods."""
        periods, columns = self.periods, np.flatnonzero(needed)
        if periods is not None:
            own = periods.columns[:, needed[periods.columns].any(axis=0)]
            columns = np.unique(own)
            periods = Periods(periods.cuts, np.searchsorted(columns, own))
        cells = np.append(columns, np.arange(len(needed), self.slots.shape[1]))
        # A slot is the number of a cell, which for a shared one is that of the first to have it.
        kept = np.arange(self.slots.size).reshape(self.slots.shape)[:, cells].ravel()
        slots = np.searchsorted(kept, self.slots[:, cells])
        return replace(self, slots=slots, periods=periods, selection=Selection(columns, kept, self))

    def period_slots(self) -> Array:
        """The coefficients that act in each period: shape (periods, causes, columns)."""
        if self.periods is None:
            return self.slots[None]
        columns = self.periods.columns
        further = self.slots[:, columns.max() + 1 :]
        return np.stack([np.hstack([self.slots[:, own], further]) for own in columns])

    def period_of(self, times: Array) -> Array:
        return np.zeros(len(times), np.intp) if self.periods is None else self.periods.of(times)

    def _regressions(
        self, cohort: Cohort, design: Array, causes: list[int], risk_sets: Callable[..., RiskSets]
    ) -> Iterator[PartialRegression]:
        """Those of some causes with one baseline. `risk_sets` takes a mask of the failures."""
        events, of_cause = cohort.target, [cohort.target.code == k + 1 for k in causes]
        period = (
            0 if self.periods is None else self.period_of(events.ranked.times)[events.ranked.exit]
        )
        for number, slots in enumerate(self.period_slots()):
            failed = [own & (period == number) for own in of_cause]
            if (any_cause := reduce(np.logical_or, failed)).any():
                sets = risk_sets(any_cause)
                likelihood = PartialLikelihood(sets, events.weight, failed, self.efron)
                yield PartialRegression.of(likelihood, design, causes, slots[causes])

    def fits(self, cohort: Cohort, x: Array) -> list[PartialFit]:
        return [PartialFit(each, x) for each in self.regressions(cohort)]

    def scores(self, fit: PartialFit, layer: int) -> Iterator[Array]:
        """For each of a fit's coefficients, each row's share of its score."""
        return chain.from_iterable(part.scores(layer) for part in fit.parts())

    def row_scores(self, cohort: Cohort, fits: list[PartialFit]) -> Array:
        """Each row's share of the score: shape (rows, coefficients)."""
        return gather(fits, self.slots.size, self.scores)

    def named_slots(self) -> dict[tuple[int, Any], int]:
        """Each slot by its cause, and its column or its name."""
        named: dict[tuple[int, Any], int] = {}
        for k, own in enumerate(self.slots):
            named |= coefficient_slots(k, own)
        return named


@record("cause_specific_hazards")
class CauseSpecificHazards(HazardModel):
    """Cox's likelihood for each cause, in which the other causes censor (Prentice et al. 1978).

    With `proportional` baselines there is one likelihood, and a last column of ones carries each
    cause's factor.
    """

    proportional: bool = False

    def design(self, design: Array) -> Array:
        own = super().design(design)
        return np.column_stack([own, np.ones(len(own))]) if self.proportional else own

    def named_slots(self) -> dict[tuple[int, Any], int]:
        last = self.slots.shape[1] - 1 if self.proportional else None
        named = super().named_slots()
        return {(k, "baseline" if j == last else j): slot for (k, j), slot in named.items()}

    def by_baseline(self, cohort: Cohort) -> Iterator[list[PartialRegression]]:
        timeline, present = Timeline.of(cohort), np.flatnonzero(cohort.target.present()).tolist()
        design = self.design(cohort.rows.design)

        def risk_sets(failed: Array) -> RiskSets:
            return RiskSets(timeline, timeline.distinct(failed))

        groups = [present] if self.proportional else [[k] for k in present]
        return (list(self._regressions(cohort, design, own, risk_sets)) for own in groups)


def censoring_regression(cohort: Cohort, design: Array) -> PartialRegression:
    """Cox's likelihood for the hazard of censoring."""
    timeline, censored = Timeline.of(cohort), cohort.target.censored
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

    def selected(self, needed: Array) -> Self:
        """The model of censoring keeps its own columns."""
        if (censoring := self.censoring_coefficients) is None:
            return super().selected(needed)
        first = np.arange(len(needed)) if self.periods is None else self.periods.columns[0]
        model = super().selected(needed | np.isin(np.arange(len(needed)), first[censoring != 0]))
        kept = np.isin(first, cast(Selection, model.selection).columns)
        return replace(model, censoring_coefficients=censoring[kept])

    def observation(self, cohort: Cohort) -> Observation:
        events = cohort.target
        return Observation(Timeline.of(cohort), ~events.observed, events.weight, self.pooled)

    def by_baseline(self, cohort: Cohort) -> Iterator[list[PartialRegression]]:
        events, observation = cohort.target, self.observation(cohort)
        timeline, design = observation.strata, self.design(cohort.rows.design)

        def risk_sets(cause: int, failed: Array) -> RiskSets:
            keys = timeline.distinct(failed)
            competing = events.observed & (events.code != cause + 1)
            if events.ranked.censor is not None and not observation.delayed:
                exit = np.where(competing, events.ranked.censor, events.ranked.exit)
                return RiskSets(Timeline.of(cohort, exit), keys)
            if self.censoring_coefficients is None:
                return RiskSets(timeline, keys, observation.carry(keys, competing))
            cox = PartialFit(censoring_regression(cohort, design), self.censoring_coefficients)
            risk = np.exp(design @ cox.x)
            carried = cox_carry(timeline, keys, competing, cox.sets, cox.jumps, risk)
            return RiskSets(timeline, keys, carried)

        for k in np.flatnonzero(events.present()).tolist():
            yield list(self._regressions(cohort, design, [k], partial(risk_sets, k)))

    def scores(self, fit: PartialFit, layer: int) -> Iterator[Array]:
        if self.censoring_coefficients is not None:
            yield from fit.scores(layer)  # Its weights are formed once for all the columns.
            return
        parts, through, risk = fit.parts(), through_censoring(fit), fit.weighted[layer]
        if through is None:
            yield from chain.from_iterable(part.scores(layer) for part in parts)
            return
        # A carried row adds −risk · (x − mean) · jump to the score at each later event time.
        risks, jumps = through.before(risk), through.after(fit.jumps)
        for part in parts:
            for out, x, slope in zip(
                part.scores(layer), part.design.T, part.jump_slopes.T, strict=True
            ):
                touched = through.touched(risks, through.after(slope))
                touched -= through.touched(through.before(risk * x), jumps)
                out += through.of_rows(touched)
                yield out


def through_censoring(fit: PartialFit) -> Influence | None:
    """What estimating Kaplan–Meier's weights adds to the rows' influence.

    Weights from a Cox model or for delayed entry are taken as known.
    """
    carry = fit.sets.memberships[-1]
    if not isinstance(carry, Carried) or carry.source.delayed:
        return None
    return (PooledInfluence if carry.source.pooled else Influence)(carry, fit.sets.keys)
