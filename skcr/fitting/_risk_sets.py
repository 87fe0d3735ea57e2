"""Sums over risk sets in O(n), with strata, delayed entry, and rows that are carried on.

Row i counts in the risk set of event time j with some factor A[j, i]. The matrix A is never
formed. `sums` multiplies by it and `spread` by its transpose, both through cumulative sums.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from skcr._common import Array


def per_row(factor: Array, like: Array) -> Array:
    """`factor`, shaped to multiply the rows of `like`."""
    return factor if like.ndim == 1 else factor[:, None]


def bin_sums(index: Array, size: int, weight: Array, design: Array | None = None) -> Array:
    """Sums of `weight` (times the rows of `design`) by `index`. Index `size` means nowhere."""
    if design is None:
        return np.bincount(index, weight, size + 1)[:size]
    pointers = np.arange(len(index) + 1, dtype=index.dtype)
    return (sparse.csc_array((weight, index, pointers), (size + 1, len(index))) @ design)[:size]


def look_up(values: Array, index: Array) -> Array:
    """`values[index]`, and 0 for an index one past the end."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))]).take(index, axis=0)


class Runs:
    """Cumulative sums that start again wherever the sorted `labels` change.

    Runs of like length are padded into one matrix. Subtracting from one long sum would be
    shorter, but loses a stratum of low risks beside one of high risks.
    """

    def __init__(self, labels: Array) -> None:
        self.matrices: list[Array] = []
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        if len(starts) > 1:
            lengths = np.diff(starts, append=len(labels))
            classes = np.ceil(np.log2(lengths))
            for each in np.unique(classes):
                start, length = starts[classes == each, None], lengths[classes == each, None]
                offset = np.arange(length.max())
                self.matrices.append(np.where(offset < length, start + offset, len(labels)))

    def cumsum(self, values: Array, backward: bool = False) -> Array:
        way = -1 if backward else 1
        if not self.matrices:
            out = np.empty(values.shape)
            np.cumsum(values[::way], axis=0, out=out[::way])
            return out
        out = np.empty((len(values) + 1, *values.shape[1:]))
        for matrix in self.matrices:
            out[matrix[:, ::way]] = look_up(values, matrix[:, ::way]).cumsum(axis=1)
        return out[:-1]


class Piece(Protocol):
    """One additive part of A."""

    def sums(self, weight: Array, design: Array | None = None) -> Array: ...

    def spread(self, values: Array) -> Array: ...


@dataclass(frozen=True)
class Until:
    """Row i counts with `sign` at the event times of its stratum up to number `last[i]`."""

    last: Array
    runs: Runs
    size: int
    sign: float = 1.0

    def sums(self, weight: Array, design: Array | None = None) -> Array:
        weight = weight if self.sign > 0 else -weight
        return self.runs.cumsum(bin_sums(self.last, self.size, weight, design), backward=True)

    def spread(self, values: Array) -> Array:
        return look_up(self.runs.cumsum(values if self.sign > 0 else -values), self.last)


@dataclass(frozen=True)
class Onward:
    """Row i counts from event time `first[i]` on, with row_factor[i] · time_factor[j]."""

    first: Array
    runs: Runs
    row_factor: Array
    time_factor: Array

    def sums(self, weight: Array, design: Array | None = None) -> Array:
        binned = bin_sums(self.first, len(self.time_factor), weight * self.row_factor, design)
        total = self.runs.cumsum(binned)
        total *= per_row(self.time_factor, total)
        return total

    def spread(self, values: Array) -> Array:
        later = self.runs.cumsum(values * per_row(self.time_factor, values), backward=True)
        return look_up(later, self.first) * per_row(self.row_factor, values)


@dataclass(frozen=True)
class Timeline:
    """Where rows start and stop. A key is stratum · `span` + the rank of a time."""

    exit: Array
    enter: Array | None
    span: int

    def distinct(self, rows: Array) -> Array:
        """The sorted distinct keys at which some rows stop."""
        keys = self.exit[rows]
        if (keys[1:] < keys[:-1]).any():
            keys = np.sort(keys)
        return keys[np.diff(keys, prepend=-1) > 0]


def last_before(keys: Array, bounds: Array, span: int) -> Array:
    """The last of `keys` at or before each bound in its stratum; len(keys) if there is none."""
    if not len(keys):
        return np.zeros(len(bounds), dtype=np.int32)
    if bounds.max() < span and keys[-1] < span:
        index = np.cumsum(np.bincount(keys, minlength=span), dtype=np.int32)[bounds] - 1
    else:
        index = (np.searchsorted(keys, bounds, side="right") - 1).astype(np.int32)
        index[keys[index] // span != bounds // span] = -1
    index[index < 0] = len(keys)
    return index


class RiskSets:
    """The risk sets at the distinct times `keys`."""

    def __init__(self, timeline: Timeline, keys: Array) -> None:
        self.keys, self.span, self.size = keys, timeline.span, len(keys)
        self.runs = Runs(keys // timeline.span)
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
        self.pieces: list[Piece] = list(self.ordinary)

    def sums(self, weight: Array, design: Array | None = None) -> Array:
        """Σᵢ A[j, i] · weight[i], or with `design`, Σᵢ A[j, i] · weight[i] · design[i]."""
        total = self.pieces[0].sums(weight, design)
        for piece in self.pieces[1:]:
            total += piece.sums(weight, design)
        return total

    def spread(self, values: Array) -> Array:
        """Σⱼ A[j, i] · values[j]."""
        total = self.pieces[0].spread(values)
        for piece in self.pieces[1:]:
            total += piece.spread(values)
        return total
