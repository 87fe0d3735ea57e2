"""Fine and Gray's risk sets, in which a row that failed from another cause is carried on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from skcr._arrays import bin_sums, blocks, count_up_to, look_up
from skcr._common import Array
from skcr.likelihoods._risk_sets import (
    Membership,
    Onward,
    RiskSets,
    Runs,
    Timeline,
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
    (Geskus). Entries at t first cancel as many censorings at t, so that cutting a row in two
    changes nothing. Where the risk set runs empty, no row is carried across: a new segment begins.

    If it is `pooled`, there is one such curve for all the strata of `timeline`.
    """

    def __init__(self, timeline: Timeline, censored: Array, weight: Array, pooled: bool) -> None:
        self.strata, self.censored, span = timeline, censored, timeline.span
        self.pooled = pooled and bool(timeline.exit.max() >= span)
        if self.pooled:
            enter = None if timeline.enter is None else timeline.enter % span
            timeline = Timeline(timeline.exit % span, enter, span)
        self.timeline, keys = timeline, timeline.distinct(censored)
        self.sets = RiskSets(timeline, keys)
        leaving = bin_sums(self.sets.last, len(keys), weight * censored)
        entering: Array = np.empty(0)
        entries: Array = np.empty(0, dtype=np.intp)
        if timeline.enter is not None:
            late = timeline.enter % span > 0
            keys, when = np.unique(np.append(keys, timeline.enter[late] - 1), return_inverse=True)
            changes = np.append(leaving, -weight[late])
            net = np.bincount(when, changes)
            net[np.abs(net) < 1e-12 * np.bincount(when, np.abs(changes))] = 0.0
            keys, leaving, entries, entering = (
                keys[net > 0],
                net[net > 0],
                keys[net < 0],
                -net[net < 0],
            )
            self.sets = RiskSets(timeline, keys)
            # Entry at a time counts just after it, beside the rows that are at risk from then on.
            entering = entering / RiskSets(timeline, entries + 1).sums(weight)
        # Whether anyone truly enters after the start.
        self.delayed = bool((entries % span).any())
        self.at_risk = self.sets.sums(weight)
        self.hazard = leaving / self.at_risk
        order = np.argsort(np.append(keys, entries), kind="stable")
        factors = 1.0 - np.append(self.hazard, entering)[order]
        empty, self._keys = factors < 1e-12, np.append(keys, entries)[order]
        self._gaps = np.append(0, np.cumsum(empty))
        logs = np.where(order < len(keys), 1.0, -1.0) * np.log(np.where(empty, 1.0, factors))
        self._log_chance = Runs(self._keys // span + self._gaps[1:]).cumsum(logs)

    def before(self, keys: Array) -> tuple[Array, Array]:
        """The chance just before each key, and its segment."""
        span = self.timeline.span
        if keys.max(initial=0) < span and not self._gaps[-1] and (self._keys < span).all():
            # One stratum and one segment: a table by time serves all.
            steps = np.cumsum(np.bincount(self._keys + 1, minlength=span))
            chance = np.exp(np.append(0.0, self._log_chance)).take(steps)
            return chance.take(keys), np.broadcast_to(np.intp(0), len(keys))
        stratum, keys = keys // span, keys % span if self.pooled else keys
        index = last_before(self._keys, np.maximum(keys - 1, 0), span)
        index[keys % span == 0] = len(self._keys)
        gaps = self._gaps.take(count_up_to(self._keys + 1, keys)) if self._gaps[-1] else 0
        return np.exp(look_up(self._log_chance, index)), stratum * (self._gaps[-1] + 1) + gaps

    def carry(self, keys: Array, competing: Array) -> Carried:
        """The `competing` rows at the event times `keys`, with the weights G(t−) / G(s−)."""
        exit = self.strata.exit.take(rows := np.flatnonzero(competing))
        (time_factor, time_segment), (row_chance, row_segment) = map(self.before, (keys, exit))
        first = _within(count_up_to(keys, exit), time_segment, row_segment)
        own, runs = first < len(keys), Runs(time_segment)
        row_factor = 1.0 / row_chance[own]
        return Carried(rows[own], len(competing), first[own], runs, row_factor, time_factor, self)

    @cached_property
    def _places(self) -> list[Array]:
        """At each row's exit, and at any entry: the last censoring time so far, counted on past the
        end if it is at that very time, where the row itself is censored or enters.
        """
        (exit, enter, span), sets = vars(self.timeline).values(), self.sets
        ends = [(sets.last, exit, self.censored)]
        if enter is not None:
            late = enter % span > 0
            ends.append(
                (
                    np.where(late, last_before(sets.keys, enter - late, span), sets.size),
                    enter - 1,
                    late,
                )
            )
        keys = np.append(sets.keys, -1)
        return [last + (sets.size + 1) * (own & (keys.take(last) == at)) for last, at, own in ends]

    def of_rows(self, touched: Array) -> Array:
        """Each row's influence on a sum, of which the censorings at each time scale `touched`."""
        change = touched / self.at_risk
        so_far = self.sets.runs.cumsum(change * self.hazard)
        values = np.concatenate([so_far, [0.0], so_far - change])
        return reduce(np.subtract, map(values.take, self._places))


class Influence:
    """For a sum Σᵢⱼ row[i] · time[j] · G(t_j−) / G(s_i−) over carried rows i and event times j.

    A censoring at u counts for the pairs with s < u <= t, as in Fine and Gray's paper. So the part
    of the sum that it touches is `before(row) · after(time)`.
    """

    def __init__(self, carry: Carried, keys: Array) -> None:
        self.carry, self.sets, self.of_rows = carry, carry.source.sets, carry.source.of_rows
        own, span, exit = self.sets.keys, self.sets.span, carry.source.timeline.exit[carry.rows]
        self.onward = _within(count_up_to(own, exit), own // span, exit // span)
        self.later = self._places_of_times(keys)

    def _places_of_times(self, keys: Array) -> Array:
        span = self.sets.span
        return _within(np.searchsorted(keys, self.sets.keys), keys // span, self.sets.keys // span)

    def before(self, row: Array) -> Any:
        binned = bin_sums(self.onward, self.sets.size, self.carry.carried(row))
        return self.sets.runs.cumsum(binned)

    def after(self, time: Array) -> Any:
        to_come = self.carry.runs.cumsum(time * self.carry.time_factor, backward=True)
        return look_up(to_come, self.later)

    def touched(self, before: Any, after: Any) -> Array:
        return before * after


class PooledInfluence(Influence):
    """With one G for all strata, the pairs are within strata and their sum is no product.

    A pair joins the part that a censoring touches after its s, and leaves it after its t.
    """

    def _places_of_times(self, keys: Array) -> Array:
        return count_up_to(self.sets.keys, keys % self.sets.span)

    def before(self, row: Array) -> Any:
        return self.carry.carried(row), self.carry.sums(row)

    def after(self, time: Array) -> Any:
        return time, self.carry.spread_to_rows(time)

    def touched(self, before: Any, after: Any) -> Array:
        joining = bin_sums(self.onward, self.sets.size, before[0] * after[1])
        return np.cumsum(joining - bin_sums(self.later, self.sets.size, after[0] * before[1]))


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
