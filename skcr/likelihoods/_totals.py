"""Blocks of rows, and the sums of their derivatives by every parameter, as XᵀWX."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.distributions._jet import Jet, Value, value_of
from skcr.likelihoods._margins import Layout, Margins
from skcr.solver._newton import Evaluation

# Rows in a block: the few dozen arrays of a row likelihood then stay in cache.
_ROWS = 12_000
# The derivatives that go through one product with the design.
_STACKED = 64
# The numbers in a product for the Hessian's squares, and its fewest rows.
_TALL, _SHORTEST = 140_000, 500
# From this width on, it pays to use their symmetry.
_WIDE = 40


@dataclass(frozen=True)
class Block:
    """Some rows with their design, which is transposed and has the intercept's ones first."""

    rows: Array
    design: Array
    weight: Array | None
    data: dict[str, Array]

    def take(self, keep: Array) -> "Block":
        """Some of the rows, without their data."""
        weight = None if self.weight is None else self.weight[keep]
        return Block(self.rows[keep], self.design.take(keep, axis=1), weight, {})

    def predictors(self, margins: Margins) -> Margins:
        return margins.with_linear(margins.x[margins.layout.linear_slots] @ self.design)


def make_blocks(design: Array, weight: Array, rows: Array, data: dict[str, Array]) -> list[Block]:
    """Cut the marked rows into blocks. Rows run along the last axis of `data`."""
    index = np.flatnonzero(rows)
    unweighted = bool((weight == 1).all())
    made = []
    for part in blocks(len(index), budget=_ROWS):
        taken = index[part]
        columns = np.ones((1 + design.shape[1], len(taken)))
        design.T.take(taken, axis=1, out=columns[1:], mode="clip")
        own = {name: column[..., taken] for name, column in data.items()}
        made.append(Block(taken, columns, None if unweighted else weight[taken], own))
    return made


class _Places(NamedTuple):
    """Where a row's derivatives go in `Totals`, counting its gradient's and then its Hessian's.

    A `square` is by two linear predictors: (which, slot, slot). The rest are `stacked` and go
    through one product with the design, whose entries at `source` are added at `target`.
    """

    squares: list[tuple[int, int, int]]
    stacked: list[int]
    source: Array
    target: Array
    factor: Array


@lru_cache(maxsize=256)
def _places(starts: tuple[int, ...], width: int, size: int, first: Any, second: Any) -> _Places:
    stacked: list[int] = []
    squares, entries = [], []
    # The gradient is the last line of the totals.
    for which, (i, j) in enumerate([*((size, slot) for slot in first), *second]):
        if i in starts and j in starts:
            squares.append((which, i, j))
            continue
        i, j = (j, i) if i in starts else (i, j)
        # The sum over rows is the intercept's column of the product.
        for column in range(width if j in starts else 1):
            entries.append((len(stacked) * width + column, i * size + j + column, 1 + (i == j)))
        stacked.append(which)
    source, target, copies = np.array(entries, dtype=np.intp).reshape(-1, 3).T.copy()
    return _Places(squares, stacked, source, target, 1.0 / copies)


def _symmetric(design: Array, factor: Array) -> Array:
    """Σ factor · x xᵀ over the rows x. A product with its own transpose takes half the work."""
    rooted = design * np.sqrt(np.abs(factor))
    rising, falling = np.flatnonzero(factor > 0), np.flatnonzero(factor < 0)
    if not (len(rising) and len(falling)):
        return rooted @ rooted.T * (-1.0 if len(falling) else 1.0)
    up, down = rooted.take(rising, axis=1), rooted.take(falling, axis=1)
    return up @ up.T - down @ down.T + 0.0 * factor.sum()  # A NaN has neither sign.


def _squares(design: Array, weighted: Array, terms: list[Any]) -> Array:
    """For each term, its weighted sum times the rows' outer products. One tall product is faster
    than one for each.
    """
    if len(design) >= _WIDE:
        return np.array([_symmetric(design, weighted[0] * term) for term in terms])
    (width, n_rows), out = design.shape, np.zeros((len(terms) * len(design), len(design)))
    for rows in blocks(n_rows * bool(terms), budget=max(_TALL // max(len(out), 1), _SHORTEST)):
        stack = np.empty((len(terms), width, rows.stop - rows.start))
        for own, term in zip(stack, terms, strict=True):
            np.multiply(weighted[:, rows], term[rows] if np.ndim(term) else term, out=own)
        out += stack.reshape(len(out), -1) @ design[:, rows].T
    return out.reshape(-1, width, width)


class Totals:
    """Weighted sums of row values and of their derivatives by every parameter."""

    def __init__(self, layout: Layout, derivatives: bool) -> None:
        size = layout.size if derivatives else 0
        # The Hessian is the sum of the first lines and their transpose.
        self.value, self.lines = 0.0, np.zeros((size + 1, size))
        self.shape = tuple(layout.starts[:-1]), 1 + layout.n_columns, size

    def add(self, block: Block, row: Value) -> None:
        values = value_of(row)
        self.value += float(values.sum() if block.weight is None else values @ block.weight)
        if not isinstance(row, Jet):
            return
        places = _places(*self.shape, tuple(row.gradient), tuple(row.hessian))
        terms, design = [*row.gradient.values(), *row.hessian.values()], block.design
        weighted, width = design if block.weight is None else design * block.weight, len(design)
        products = _squares(design, weighted, [terms[which] for which, *_ in places.squares])
        for (_, i, j), product in zip(places.squares, products, strict=True):
            self.lines[i : i + width, j : j + width] += product if i != j else 0.5 * product
        sums = np.empty((len(places.stacked), width))
        for first in range(0, len(sums), _STACKED):
            group = places.stacked[first : first + _STACKED]
            stack = np.empty((len(group), len(values)))
            for line, which in enumerate(group):
                stack[line] = terms[which]
            np.matmul(stack, weighted.T, out=sums[first : first + _STACKED])
        self.lines.ravel()[places.target] += sums.take(places.source) * places.factor

    def loss(self) -> Evaluation:
        minus = -self.lines
        return Evaluation(-self.value, minus[-1], minus[:-1] + minus[:-1].T)


def row_gradients(layout: Layout, block: Block, row: Value) -> Array:
    """Each row's derivatives by every parameter: shape (rows, parameters)."""
    out = np.zeros((layout.size, len(block.rows)))
    for slot, term in row.gradient.items() if isinstance(row, Jet) else ():
        if slot in layout.starts[:-1]:
            out[slot : slot + len(block.design)] = block.design * term
        else:
            out[slot] = term
    return out.T
