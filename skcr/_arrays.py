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


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """Sorted floats, and the positions that they came from.

    NumPy sorts several times faster than it argsorts, and scales better. So each position rides in
    the last bits of its value, and the few values that differ only there are put right afterwards.
    """
    bits, mask = values.astype(np.float64).view(np.int64), 2 ** len(values).bit_length() - 1
    bits ^= (bits >> 63) & np.iinfo(np.int64).max
    bits &= ~mask
    bits |= np.arange(len(values))
    bits.sort()
    bits &= mask
    values = values.take(bits)
    if (values[1:] >= values[:-1]).all():
        return values, bits
    mend = np.argsort(values, kind="stable")
    return values.take(mend), bits.take(mend)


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
