"""Sums over risk sets in O(n), with strata, delayed entry, and rows that are carried on.

Row i counts in the risk set of event time j with some factor A[j, i]. The matrix A is never
formed. `sums` multiplies by it and `spread` by its transpose, both through cumulative sums.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from skcr._arrays import all_at_once, bin_columns, bin_sums, distinct, look_up, take_rows
from skcr._common import Array
from skcr.data._read import Cohort


class Runs:
    """Cumulative sums that start again wherever the sorted `labels` change.

    Runs of like length are padded into one matrix. Subtracting from one long sum would be
    shorter, but loses a stratum of low risks beside one of high risks.
    """

    def __init__(self, labels: Array) -> None:
        self.matrices: list[Array] = []
        if len(labels) and labels[0] != labels[-1]:
            starts = np.flatnonzero(np.diff(labels, prepend=-1))
            lengths = np.diff(starts, append=len(labels))
            classes = np.ceil(np.log2(lengths))
            for each in np.unique(classes):
                start, length = starts[classes == each, None], lengths[classes == each, None]
                offset = np.arange(length.max())
                self.matrices.append(np.where(offset < length, start + offset, len(labels)))

    def cumsum(self, values: Array, backward: bool = False) -> Array:
        """Along the first axis."""
        way = -1 if backward else 1
        if not self.matrices:
            return values[::way].cumsum(axis=0)[::way]
        out = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        for matrix in self.matrices:
            out[matrix[:, ::way]] = out.take(matrix[:, ::way], axis=0).cumsum(axis=1)
            out[-1] = 0.0
        return out[:-1]


class Membership(ABC):
    """One additive part of A."""

    @abstractmethod
    def sums(self, weight: Array) -> Array:
        """Σᵢ A[j, i] · weight[i]."""

    @abstractmethod
    def spread(self, values: Array) -> Array:
        """Σⱼ A[j, i] · values[j]."""

    def add_sums(self, weight: Array, design: Array, out: Array) -> None:
        """Add Σᵢ A[j, i] · weight[i] · design[i] to `out`."""
        for result, column in zip(out.T, design.T, strict=True):
            result += self.sums(weight * column)

    def spreads(self, values: Array) -> Iterator[Array]:
        """`spread` of each column."""
        return map(self.spread, values.T)


@dataclass(frozen=True)
class Until(Membership):
    """Row i counts with `sign` at the event times of its stratum up to number `last[i]`."""

    last: Array
    runs: Runs
    size: int
    sign: float = 1.0

    def sums(self, weight: Array) -> Array:
        binned = bin_sums(self.last, self.size, weight)
        return self.runs.cumsum(binned if self.sign > 0 else -binned, backward=True)

    def add_sums(self, weight: Array, design: Array, out: Array) -> None:
        bins = self.last, self.size, weight if self.sign > 0 else -weight
        if all_at_once(design):
            out += self.runs.cumsum(bin_sums(*bins, design), backward=True)
            return
        for result, binned in zip(out.T, bin_columns(*bins, design), strict=True):
            result += self.runs.cumsum(binned, backward=True)

    def spread(self, values: Array) -> Array:
        return look_up(self.runs.cumsum(values if self.sign > 0 else -values), self.last)


@dataclass(frozen=True)
class Onward(Membership):
    """The i-th of some `rows` counts from event time `first[i]` on, with row_factor[i] ·
    time_factor[j]. The others of all `n_rows` never do.
    """

    rows: Array
    n_rows: int
    first: Array
    runs: Runs
    row_factor: Array
    time_factor: Array

    def carried(self, weight: Array) -> Array:
        """The `rows`' weights, times their factors."""
        return weight.take(self.rows) * self.row_factor

    def sums(self, weight: Array) -> Array:
        binned = bin_sums(self.first, len(self.time_factor), self.carried(weight))
        return self.runs.cumsum(binned) * self.time_factor

    def add_sums(self, weight: Array, design: Array, out: Array) -> None:
        size, own = len(self.time_factor), self.carried(weight)
        if all_at_once(design):
            binned = bin_sums(self.first, size, own, take_rows(design, self.rows))
            out += self.runs.cumsum(binned) * self.time_factor[:, None]
            return
        for result, column in zip(out.T, design.T, strict=True):
            binned = bin_sums(self.first, size, own * column.take(self.rows))
            result += self.runs.cumsum(binned) * self.time_factor

    def spread_to_rows(self, values: Array) -> Array:
        """`spread`, for the `rows` alone and without their factors."""
        return self.runs.cumsum(values * self.time_factor, backward=True).take(self.first)

    def spread(self, values: Array) -> Array:
        out = np.zeros(self.n_rows)
        out[self.rows] = self.spread_to_rows(values) * self.row_factor
        return out


@dataclass(frozen=True)
class Timeline:
    """Where rows start and stop. A key is stratum · `span` + the rank of a time."""

    exit: Array
    enter: Array | None
    span: int

    @classmethod
    def of(cls, cohort: Cohort, exit: Array | None = None) -> "Timeline":
        """Of a cohort's rows, which stop at the ranks `exit` if those are given."""
        ranked, stratum = cohort.target.ranked, cohort.rows.stratum
        exit, span = ranked.exit if exit is None else exit, len(ranked.times)
        if not stratum.any():
            return cls(exit, ranked.enter, span)
        enter = None if ranked.enter is None else stratum * span + ranked.enter
        return cls(stratum * span + exit, enter, span)

    def distinct(self, rows: Array) -> Array:
        """The sorted distinct keys at which some rows stop."""
        keys = self.exit.take(np.flatnonzero(rows))
        if keys.max(initial=0) >= self.span:
            return distinct(keys)
        found = np.zeros(self.span, dtype=bool)
        found[keys] = True
        return np.flatnonzero(found)


def last_before(keys: Array, bounds: Array, span: int) -> Array:
    """The last of `keys` at or before each bound in its stratum; len(keys) if there is none."""
    if max(bounds.max(initial=0), keys.max(initial=0)) < span:
        lengths = np.diff(np.concatenate(([0], keys, [span])))
        return np.append(len(keys), np.arange(len(keys))).repeat(lengths).take(bounds)
    index = np.searchsorted(keys, bounds, side="right") - 1
    if len(keys):
        index[keys[index] // span != bounds // span] = -1
    index[index < 0] = len(keys)
    return index


class RiskSets(Membership):
    """The risk sets at the distinct times `keys`, with any `carried` rows beside their own."""

    def __init__(self, timeline: Timeline, keys: Array, *carried: Membership) -> None:
        self.keys, self.span, self.size = keys, timeline.span, len(keys)
        self.runs = Runs(keys // self.span if keys[-1:].sum() >= self.span else keys[:0])
        self.last = last_before(keys, timeline.exit, timeline.span)
        self.ordinary = [Until(self.last, self.runs, self.size)]
        if timeline.enter is not None:
            missed = last_before(keys, np.maximum(timeline.enter - 1, 0), timeline.span)
            missed[timeline.enter % timeline.span == 0] = self.size
            # A row that meets no event is left out, and not added and then taken away.
            never = missed == self.last
            self.ordinary = [
                Until(np.where(never, self.size, index), self.runs, self.size, sign)
                for index, sign in ((self.last, 1.0), (missed, -1.0))
            ]
        self.memberships = [*self.ordinary, *carried]

    def idle(self) -> Array:
        """The rows that are in no risk set."""
        if len(self.memberships) == 1:
            return np.flatnonzero(self.last == self.size)
        return np.flatnonzero(self.spread(np.ones(self.size)) == 0)

    def span_of(self, stratum: int) -> slice:
        """A stratum's event times, among `keys`."""
        return slice(*np.searchsorted(self.keys, np.array([stratum, stratum + 1]) * self.span))

    def sums(self, weight: Array) -> Array:
        return reduce(np.add, (each.sums(weight) for each in self.memberships))

    def spread(self, values: Array) -> Array:
        return reduce(iadd, (each.spread(values) for each in self.memberships))

    def add_sums(self, weight: Array, design: Array, out: Array) -> None:
        for each in self.memberships:
            each.add_sums(weight, design, out)

    def spreads(self, values: Array) -> Iterator[Array]:
        by_membership = [each.spreads(values) for each in self.memberships]
        return (reduce(iadd, map(next, by_membership)) for _ in range(values.shape[1]))
