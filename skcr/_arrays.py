"""Passes over many rows: blocks that stay in cache, and matrices with contiguous columns."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from skcr._common import Array, check_result_size

# Numbers in one working array: 256 kB, so that a few of them stay in cache.
BLOCK = 32_768
# Numbers in one block of predictions.
PREDICTION_BLOCK = 500_000
# From this many columns of up to this length, one sparse product beats a pass for each.
_MANY_COLUMNS, _SHORT_COLUMN = 8, 4000
# From this width on, one call for each row is faster than NumPy's own running sum.
WIDE = 160
# With so few bins, a dense product is done before a sparse matrix is built.
_FEW_BINS = 64
# So few are sorted before their keys could be made.
_FEW_TO_SORT = 1000


@cache
def keep_heap() -> None:
    """glibc hands freed memory back to the system at once, until it has seen one large block freed.

    Without this untouched one, each block of rows would fault its working arrays in afresh.
    """
    np.empty(4_000_000)


def blocks(n_rows: int, width: int = 1, budget: int = BLOCK) -> Iterator[slice]:
    """Slices that cover `n_rows` rows, each with about `budget` numbers at `width` a row."""
    step = max(1, budget // max(1, width))
    keep_heap()
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def prediction_blocks(n_rows: int, width: int) -> Iterator[slice]:
    return blocks(n_rows, max(width, 16), PREDICTION_BLOCK)


def in_blocks(n_rows: int, shape: tuple[int, ...], predict: Callable[[slice], Array]) -> Array:
    """Fill an array of shape (n_rows, *shape) block by block, so that it is all the memory used."""
    check_result_size(n_rows, *shape)
    out = np.empty((n_rows, *shape))
    with np.errstate(all="ignore"):
        for rows in prediction_blocks(n_rows, int(np.prod(shape))):
            out[rows] = predict(rows)
    return out


def accumulate(operation: np.ufunc, values: Array) -> Array:
    """Running sums or products along the first axis, in place."""
    if values[:1].size < WIDE:
        return operation.accumulate(values, axis=0, out=values)
    for earlier, current in pairwise(values):
        operation(earlier, current, out=current)
    return values


def divide(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where `bottom` is 0: an empty risk set has no hazard."""
    out = np.zeros(np.broadcast(top, bottom).shape)
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def by_column(design: Array, among: Array | None = None) -> Array:
    """A float copy with each column contiguous, which is how all the sums run; or of some rows."""
    if among is not None and not design.flags.c_contiguous:
        return take_rows(design, among).astype(np.float64, copy=False)
    out = np.empty((len(design if among is None else among), design.shape[1]), order="F")
    for rows in blocks(len(out), design.shape[1] * design.flags.c_contiguous):
        out[rows] = design[rows] if among is None else design.take(among[rows], axis=0)
    return out


def take_rows(matrix: Array, rows: Array | slice) -> Array:
    """`matrix[rows]`, with each column contiguous."""
    if isinstance(rows, slice):
        return matrix[rows]
    return matrix.T.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=-1).T


def weighted_gram(design: Array, weight: Array) -> Array:
    """XᵀWX."""
    lowest = weight.min(initial=np.inf)
    if lowest == weight.max(initial=-np.inf):
        return design.T @ design * lowest
    total = np.zeros((design.shape[1], design.shape[1]))
    root = np.sqrt(weight) if lowest >= 0 else None
    for rows in blocks(len(design), min(design.shape[1], 32)):
        # A product with its own transpose takes half the work.
        left = design[rows].T * (weight if root is None else root)[rows]
        total += left @ (design[rows] if root is None else left.T)
    return total


def mean_squares(design: Array, share: Array) -> Array:
    """The diagonal of `weighted_gram`."""
    return np.einsum("i,ij,ij->j", share, design, design)


def add_block(matrix: Array, places: Array, block: Array) -> None:
    """Add to the rows and columns at the distinct `places`, as a slice if they allow it."""
    if (own := places.tolist()) and own == list(range(own[0], own[-1] + 1)):
        matrix[own[0] : own[-1] + 1, own[0] : own[-1] + 1] += block
    else:
        matrix[places[:, None], places] += block


def _rises(ordered: Array) -> Array:
    out = np.ones(len(ordered), dtype=bool)
    np.greater(ordered[1:], ordered[:-1], out=out[1:])
    return out


def sort_order(values: Array) -> tuple[Array, Array]:
    """The order that sorts `values`, with ties in their own order; and for each in that order,
    whether it is above the last. No value may be NaN.

    Sorting numbers takes a fraction of the time of `argsort`, whose look-ups miss the cache. So
    each position is written into the last bits of its value.
    """
    if len(values) <= _FEW_TO_SORT:
        return (order := values.argsort(kind="stable")), _rises(values.take(order))
    if not any((values[1:][own] < values[:-1][own]).any() for own in blocks(len(values) - 1)):
        return np.arange(len(values)), _rises(values)
    last_bits = (1 << len(values).bit_length()) - 1
    keys = np.empty(len(values), dtype=np.int64)
    for rows in blocks(len(values)):
        own = np.add(values[rows], 0.0, dtype=np.float64, casting="unsafe").view(np.int64)
        if own.min() < 0:  # Read as integers, negative numbers are in reverse order.
            own ^= (own >> 63) & np.iinfo(np.int64).max
        own &= ~last_bits
        np.bitwise_or(own, np.arange(rows.start, rows.stop), out=keys[rows])
    keys.sort()
    order = (keys & last_bits).astype(np.intp, copy=False)
    rises = _rises(np.bitwise_or(keys, last_bits, out=keys))
    # Values that differ at most in those last bits have yet to be compared.
    alike = np.flatnonzero(~(rises & np.append(rises[1:], True)))
    ordered = values[order[alike]]
    if (ordered[1:] < ordered[:-1]).any():
        moved = ordered.argsort(kind="stable")
        order[alike], ordered = order[alike[moved]], ordered[moved]
    rises[alike] = _rises(ordered)
    return order, rises


def stable_order(values: Array) -> Array:
    return sort_order(values)[0]


def distinct(values: Array) -> Array:
    """`np.unique`, which hashes, and takes ten times as long where most of many integers differ."""
    ordered = np.sort(values)
    return ordered[_rises(ordered)]


def count_up_to(known: Array, bounds: Array) -> Array:
    """How many of the sorted `known` integers, none negative, are at or below each of `bounds`."""
    if not len(known) or known[-1] > 8 * len(bounds):
        return np.searchsorted(known, bounds, side="right")
    # One look-up in a table misses the cache once, and a search at each of its steps.
    return np.cumsum(np.bincount(known + 1)).take(bounds + 1, mode="clip")


def group_members(group: Array) -> list[Array]:
    """The positions of the rows of each group that has any, in the order of the groups."""
    order, rises = sort_order(group)
    return np.split(order, np.flatnonzero(rises)[1:])


def all_at_once(design: Array) -> bool:
    """Whether columns are so many and so short that a call for each costs more than its work."""
    return design.shape[1] >= _MANY_COLUMNS and len(design) <= _SHORT_COLUMN


def bin_sums(index: Array, size: int, weight: Array, design: Array | None = None) -> Array:
    """Sums of `weight` (times the rows of `design`) by `index`. Index `size` means nowhere."""
    if design is None:
        return np.bincount(index, weight, size + 1)[:size]
    if all_at_once(design) and size <= _FEW_BINS:
        dense = np.zeros((size + 1, len(index)))
        dense[index, np.arange(len(index))] = weight
        return dense[:size] @ design
    if all_at_once(design):
        bins = sparse.csc_array((weight, index, np.arange(len(index) + 1)), (size + 1, len(index)))
        return (bins @ design)[:size]
    out = np.empty((size, design.shape[1]), order="F")
    for result, sums in zip(out.T, bin_columns(index, size, weight, design), strict=True):
        result[:] = sums
    return out


def bin_columns(index: Array, size: int, weight: Array, design: Array) -> Iterator[Array]:
    """`bin_sums` of one column at a time."""
    if len(design) <= _SHORT_COLUMN or design.shape[1] < 2 or not size:
        return (bin_sums(index, size, weight * column) for column in design.T)
    bins = sparse.coo_array((weight, (index, np.arange(len(index)))), (size + 1, len(index)))
    return ((bins @ column)[:size] for column in design.T)


def look_up(values: Array, index: Array) -> Array:
    """`values[index]`, and 0 for an index one past the end."""
    return np.concatenate((values, (0.0,))).take(index)
