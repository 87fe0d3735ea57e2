"""Fine and Gray's risk sets, in which a row that failed from another cause is carried on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcr._arrays import bin_sums, blocks, look_up
from skcr._common import Array
from skcr.likelihoods._risk_sets import (
    Membership,
    Onward,
    RiskSets,
    Runs,
    Timeline,
    count_until,
    last_before,
)


@dataclass(frozen=True)
class Carried(Onward):
    """Carried rows whose weights come from `source`."""

    source: "Observation"


def _within(index: Array, groups: Array, own: Array) -> Array:
    """`index` where it points into its `own` one of the `groups`, and else one past the end."""
    return np.where(np.append(groups, -1).take(index) == own, index, len(groups))


class Observation:
    """The chance of being under observation just before each row's time, up to a factor.

    It is Kaplan–Meier's G for censoring, in which a row that fails at t is still at risk of the
    censorings at t. With delayed entry it is G times the reversed product limit for entry
    (Geskus). Where the risk set runs empty, one of the two is 0 and no row is carried across:
    a new `segment` begins.
    """

    def __init__(self, timeline: Timeline, censored: Array, weight: Array) -> None:
        self.timeline, self.censored, self.weight = timeline, censored, weight
        self.sets = RiskSets(timeline, timeline.distinct(censored))
        self.at_risk = self.sets.sums(weight)
        self.hazard = bin_sums(self.sets.last, self.sets.size, weight * censored) / self.at_risk
        keys, factors = self.sets.keys, 1.0 - self.hazard
        signs = np.ones(len(keys))
        if timeline.enter is not None:
            # Entry at a time counts just after it, beside the rows that are at risk from then on.
            late = timeline.enter % timeline.span > 0
            entries, when = np.unique(timeline.enter[late], return_inverse=True)
            present = RiskSets(timeline, entries).sums(weight)
            keys = np.append(keys, entries - 1)
            factors = np.append(factors, 1.0 - np.bincount(when, weight[late]) / present)
            signs = np.append(signs, -np.ones(len(entries)))
            order = np.argsort(keys, kind="stable")
            keys, factors, signs = keys[order], factors[order], signs[order]
        empty = factors < 1e-12
        self._keys, self._gaps = keys, np.append(0, np.cumsum(empty))
        logs = signs * np.log(np.where(empty, 1.0, factors))
        self._log_chance = Runs(keys // timeline.span + self._gaps[1:]).cumsum(logs)

    @cached_property
    def _of_rows(self) -> tuple[Array, Array]:
        return self.before(self.timeline.exit)

    def before(self, keys: Array) -> tuple[Array, Array]:
        """The chance just before each key, and its segment."""
        span = self.timeline.span
        index = last_before(self._keys, np.maximum(keys - 1, 0), span)
        index[keys % span == 0] = len(self._keys)
        gaps = self._gaps.take(count_until(self._keys + 1, keys, span + 1)) if self._gaps[-1] else 0
        return np.exp(look_up(self._log_chance, index)), keys // span + gaps

    def carry(self, keys: Array, competing: Array) -> Carried:
        """The `competing` rows at the event times `keys`, with the weights G(t−) / G(s−)."""
        time_factor, time_segment = self.before(keys)
        row_chance, row_segment = self._of_rows
        first = count_until(keys, self.timeline.exit, self.timeline.span)
        first = _within(np.where(competing, first, len(keys)), time_segment, row_segment)
        row_factor = (first < len(keys)) / row_chance
        return Carried(first, Runs(time_segment), row_factor, time_factor, self)

    def influence(self, carry: Onward, keys: Array) -> "Influence":
        """Each row's influence, through G, on sums over the carried rows and the times `keys`."""
        sets, span, exit = self.sets, self.timeline.span, self.timeline.exit
        onward = _within(count_until(sets.keys, exit, span), sets.keys // span, exit // span)
        later = _within(np.searchsorted(keys, sets.keys), keys // span, sets.keys // span)
        return Influence(
            self, carry, onward, later, sets.last + sets.size * self.censored + self.censored
        )


@dataclass(frozen=True)
class Influence:
    """For a sum Σᵢⱼ row[i] · time[j] · G(t_j−) / G(s_i−) over carried rows i and event times j.

    A censoring at u counts for the pairs with s < u <= t, as in Fine and Gray's paper. So the part
    of the sum that it touches is `before(row) · after(time)`.
    """

    source: Observation
    carry: Onward
    onward: Array
    later: Array
    # Each row's last censoring time, counted on past the end if the row is censored there.
    place: Array

    def before(self, row: Array) -> Array:
        sets = self.source.sets
        return sets.runs.cumsum(bin_sums(self.onward, sets.size, row * self.carry.row_factor))

    def after(self, time: Array) -> Array:
        return look_up(
            self.carry.runs.cumsum(time * self.carry.time_factor, backward=True), self.later
        )

    def of_rows(self, touched: Array) -> Array:
        change = touched / self.source.at_risk
        so_far = self.source.sets.runs.cumsum(change * self.source.hazard)
        return np.concatenate([so_far, [0.0], so_far - change]).take(self.place)


@dataclass(frozen=True)
class CoxCarry(Membership):
    """Carried rows whose weights exp(−(H(t−) − H(s−)) · risk) come from a Cox model of censoring.

    These weights are no product of a row's factor and a time's, so they are formed block by
    block: the time is that of rows × event times, and the memory that of a block.
    """

    rows: Array
    row_keys: Array
    row_hazard: Array
    risk: Array
    keys: Array
    hazard: Array
    span: int
    n_rows: int

    def _weights(self) -> Iterator[tuple[Array, slice, Array]]:
        for part in blocks(len(self.rows), len(self.keys), 500_000):
            own = self.row_keys[part]
            ends = np.searchsorted(self.keys, [own.min(), (own.max() // self.span + 1) * self.span])
            times = slice(*ends)
            keys = self.keys[times, None]
            gap = np.minimum(self.row_hazard[part] - self.hazard[times, None], 0.0)
            carried = (keys > own) & (keys < (own // self.span + 1) * self.span)
            yield self.rows[part], times, np.exp(gap * self.risk[part]) * carried

    def sums(self, weight: Array) -> Array:
        out = np.zeros((len(self.keys), 1))
        self.add_sums(weight, np.ones((self.n_rows, 1)), out)
        return out[:, 0]

    def add_sums(self, weight: Array, design: Array, out: Array) -> None:
        for rows, times, matrix in self._weights():
            out[times] += matrix @ (weight[rows, None] * design[rows])

    def spread(self, values: Array) -> Array:
        return next(self.spreads(values[:, None]))

    def spreads(self, values: Array) -> Iterator[Array]:
        out = np.zeros((values.shape[1], self.n_rows))
        for rows, times, matrix in self._weights():
            out[:, rows] = values[times].T @ matrix
        return iter(out)


def cox_carry(
    timeline: Timeline, keys: Array, competing: Array, sets: RiskSets, jumps: Array, risk: Array
) -> CoxCarry:
    """The `competing` rows at `keys`, given the censoring model's risk sets, jumps and risks."""
    hazard, span = sets.runs.cumsum(jumps), timeline.span

    def before(at: Array) -> Array:
        return look_up(hazard, last_before(sets.keys, np.maximum(at - 1, 0), span)) * (
            at % span > 0
        )

    rows = np.flatnonzero(competing)
    rows = rows[np.argsort(timeline.exit[rows])]
    own = timeline.exit[rows]
    row_hazard = before(timeline.exit)[rows]
    return CoxCarry(rows, own, row_hazard, risk[rows], keys, before(keys), span, len(competing))
