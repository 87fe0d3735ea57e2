"""What Aalen–Johansen, Cox and Fine–Gray share: their rows, and step-function hazards."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from skcr._arrays import sort_order
from skcr._common import Array
from skcr.base._design import Rows
from skcr.base._estimator import Training
from skcr.base._risks import Predictor, RiskModel
from skcr.base._storage import record
from skcr.fitting._covariance import Sampling
from skcr.fitting._partial import PartialFit, PartialLikelihood
from skcr.fitting._risk_sets import Timeline, count_until
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by


@record("cohort")
@dataclass(frozen=True)
class Cohort:
    """Rows that have weight. `kept` marks them among those that were given."""

    rows: Rows
    events: Events
    sampling: Sampling
    kept: Array

    @classmethod
    def of(cls, data: Training) -> "Cohort":
        return cls(data.rows, data.target, data.sampling, data.kept)

    def in_time_order(self) -> "Cohort":
        """The same rows, for sums in which their order does not show."""
        order, cluster = sort_order(self.events.time)[0], self.sampling.cluster
        events, cluster = self.events.take(order), None if cluster is None else cluster[order]
        sampling = Sampling(events.weight, self.sampling.survey, cluster)
        return Cohort(self.rows.take(order), events, sampling, self.kept)

    def timeline(self, exit: Array | None = None) -> Timeline:
        clock = self.events.clock
        offset = self.rows.stratum * len(clock.times) if self.rows.stratum.any() else 0
        enter = None if clock.enter is None else offset + clock.enter
        return Timeline(offset + (clock.exit if exit is None else exit), enter, len(clock.times))


@record("steps")
@dataclass(frozen=True)
class Steps:
    """Baseline hazard jumps of shape (causes, times). Stratum s has those in `span(s)`."""

    times: Array
    keys: Array
    starts: Array
    jumps: Array

    @classmethod
    def of(cls, cohort: Cohort, fits: list[PartialFit]) -> "Steps":
        timeline, events = cohort.timeline(), cohort.events
        keys = timeline.distinct(events.observed)
        jumps = np.zeros((len(events.labels), len(keys)))
        for fit in fits:
            for layer in fit.model.layers:
                jumps[layer.cause, count_until(keys, fit.sets.keys, timeline.span) - 1] = fit.jumps
        starts = np.searchsorted(keys // timeline.span, np.arange(cohort.rows.stratum.max() + 2))
        return cls(events.clock.times[keys % timeline.span], keys, starts, jumps)

    def span(self, stratum: int) -> slice:
        return slice(self.starts[stratum], self.starts[stratum + 1])

    def until(self, stratum: int, times: Array) -> tuple[Array, Array]:
        """A stratum's jumps, and how many of them have happened by each time."""
        span = self.span(stratum)
        return self.jumps[:, span], steps_by(self.times[span], times)

    def cumulative(self, stratum: int, times: Array) -> Array:
        jumps, stops = self.until(stratum, times)
        return np.column_stack([np.zeros(len(jumps)), np.cumsum(jumps, axis=1)])[:, stops]


def own_times(fit: PartialFit, stratum: int) -> slice:
    """A stratum's event times, among those of one partial likelihood."""
    return slice(*np.searchsorted(fit.sets.keys, np.array([stratum, stratum + 1]) * fit.sets.span))


def by_stratum(build: Callable[[int], Callable[[Array], Array]]) -> Predictor:
    """A predictor from one for each stratum, which takes a design and is built on demand."""
    built: dict[int, Callable[[Array], Array]] = {}

    def groups(stratum: Array) -> Iterator[Array]:
        order = np.argsort(stratum, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1)

    def predict(rows: Rows) -> Array:
        out = None
        for members in groups(rows.stratum):
            stratum = int(rows.stratum[members[0]])
            if stratum not in built:
                built[stratum] = build(stratum)
            if len(members) == len(rows):
                return built[stratum](rows.design)
            values = built[stratum](rows.design[members])
            out = np.empty((len(rows), *values.shape[1:])) if out is None else out
            out[members] = values
        return np.asarray(out)

    return predict


class StepModel(RiskModel):
    """A model with a step function for each baseline, times exp(xβ).

    It keeps its training rows, because intervals on risks need each one's influence.
    """

    _cohort: Cohort
    _steps: Steps
    # The coefficients, and for each cause the slots of those that multiply `_design`.
    _coefficients: Array
    _slots: Array

    @abstractmethod
    def _likelihoods(self, cohort: Cohort) -> list[PartialLikelihood]: ...

    def _design(self, design: Array) -> Array:
        return design

    def _fits(self, cohort: Cohort) -> list[PartialFit]:
        return [model.at(self._coefficients) for model in self._likelihoods(cohort)]

    def _relative_risk(self, design: Array) -> Array:
        """exp(xβ), of shape (causes, rows), short of what would overflow beside a jump."""
        top = 600.0 - np.log(np.maximum(self._steps.jumps.max(axis=1, keepdims=True), 1.0))
        return np.exp(np.minimum(self._coefficients[self._slots] @ self._design(design).T, top))

    def _cumulative_hazard(self, times: Array) -> Predictor:
        def build(stratum: int) -> Callable[[Array], Array]:
            baseline = self._steps.cumulative(stratum, times)
            return lambda design: self._relative_risk(design).T[:, :, None] * baseline

        return by_stratum(build)

    def _row_scores(self, cohort: Cohort, fits: list[PartialFit]) -> Array:
        """Each row's share of the score: shape (rows, coefficients)."""
        return gather(fits, len(self._coefficients), PartialFit.scores)

    def _coefficient_influence(self, fits: list[PartialFit]) -> Array:
        """Each training row's influence on the coefficients."""
        return np.zeros((len(self._cohort.rows), 0))


def gather(
    fits: list[PartialFit], size: int, residual: Callable[[PartialFit, int], Iterator[Array]]
) -> Array:
    """Add up a residual of every layer, by slot: shape (rows, `size`)."""
    # Written at once, fresh memory is faulted in once, and not for a read and then for a write.
    total = np.full((len(fits[0].model.design), size), 0.0, order="F")
    for fit in fits:
        for layer in range(len(fit.model.layers)):
            for slot, column in zip(fit.model.slots, residual(fit, layer), strict=True):
                total[:, slot] += column
    return total
