"""Passes over many rows: blocks that stay in cache, and matrices with contiguous columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skcr._common import Array

# Numbers in one working array: 256 kB, so that a few of them stay in cache.
BLOCK = 32_768
# glibc hands freed memory back to the system at once, until it has seen one large block freed.
# Without this untouched one, each block of rows would fault its working arrays in afresh.
np.empty(4_000_000)


def blocks(n_rows: int, width: int = 1, budget: int = BLOCK) -> Iterator[slice]:
    """Slices that cover `n_rows` rows, each with about `budget` numbers at `width` a row."""
    step = max(1, budget // max(1, width))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def divide(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where `bottom` is 0: an empty risk set has no hazard."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def by_column(design: Array) -> Array:
    """A float copy with each column contiguous, which is how all the sums run."""
    out = np.empty(design.shape, order="F")
    for rows in blocks(len(out), design.shape[1] * design.flags.c_contiguous):
        out[rows] = design[rows]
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


def sort_order(values: Array) -> tuple[Array, Array]:
    """The order that sorts some floats, and for each in that order whether it is above the last.

    NumPy sorts several times faster than it argsorts, and scales better. So each position rides in
    the last bits of its value, and the few values that differ only there are put right afterwards.
    """
    keys, spare = np.add(values, 0.0, dtype=np.float64).view(np.int64), len(values).bit_length()
    keys ^= (keys >> 63) & np.iinfo(np.int64).max
    keys &= -1 << spare
    keys |= np.arange(len(values))
    keys.sort()
    order, rises = keys & (2**spare - 1), np.ones(len(values) + 1, dtype=bool)
    keys >>= spare
    np.not_equal(keys[1:], keys[:-1], out=rises[1:-1])
    close = np.flatnonzero(~(rises[1:] & rises[:-1]))
    exact = values[order[close]]
    if (exact[1:] < exact[:-1]).any():
        mend = np.argsort(exact, kind="stable")
        order[close], exact = order[close[mend]], exact[mend]
    rises[close[1:]] = exact[1:] > exact[:-1]
    return order, rises[:-1]


def bin_sums(index: Array, size: int, weight: Array, design: Array | None = None) -> Array:
    """Sums of `weight` (times the rows of `design`) by `index`. Index `size` means nowhere."""
    if design is None:
        return np.bincount(index, weight, size + 1)[:size]
    out = np.empty((size, design.shape[1]), order="F")
    for result, column in zip(out.T, design.T, strict=True):
        result[:] = bin_sums(index, size, weight * column)
    return out


def look_up(values: Array, index: Array) -> Array:
    """`values[index]`, and 0 for an index one past the end."""
    return np.append(values, 0.0).take(index)
