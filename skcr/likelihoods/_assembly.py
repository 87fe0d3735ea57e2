"""Join row likelihoods with `X`: sum them over blocks, and assemble derivatives as XᵀWX."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcr._arrays import blocks, take_rows
from skcr._common import Array
from skcr.distributions._jet import Jet, Value, value_of
from skcr.distributions._margin import log_time
from skcr.likelihoods._joint import Boundary, Contribution
from skcr.likelihoods._margins import Layout, Margins
from skcr.solver._newton import Evaluation

# Rows in a block: the few dozen arrays of a row likelihood then stay in cache.
_ROWS = 12_000
_AT_EXIT = ("constrained", "logged")


@dataclass(frozen=True)
class Block:
    """Some rows with their design, which is transposed and has the intercept's ones first."""

    rows: Array
    design: Array
    weight: Array | None
    data: dict[str, Array]

    def take(self, keep: Array) -> "Block":
        weight = None if self.weight is None else self.weight[keep]
        data = {name: column[..., keep] for name, column in self.data.items()}
        return Block(self.rows[keep], self.design[:, keep], weight, data)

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


class Totals:
    """Weighted sums of row values and of their derivatives by every parameter."""

    def __init__(self, layout: Layout, derivatives: bool) -> None:
        size = layout.size if derivatives else 0
        self.value, self.gradient, self.half = 0.0, np.zeros(size), np.zeros((size, size))
        self.linear, self.width = frozenset(layout.starts[:-1]), 1 + layout.n_columns

    def add(self, block: Block, row: Value) -> None:
        values = value_of(row)
        self.value += float(values.sum() if block.weight is None else values @ block.weight)
        if not isinstance(row, Jet):
            return
        linear, width, design = self.linear, self.width, block.design
        weighted = design if block.weight is None else design * block.weight
        vectors: list[tuple[int, int, Any]] = [(-1, i, term) for i, term in row.gradient.items()]
        for (i, j), term in row.hessian.items():
            if i in linear and j in linear:
                product = (weighted * term) @ design.T
                self.half[i : i + width, j : j + width] += product if i != j else 0.5 * product
            else:
                vectors.append((j, i, term) if i in linear else (i, j, term))
        # One product serves all the rest: the sum over rows is the intercept's column of it.
        for group in blocks(len(vectors), budget=64):
            stack = np.empty((group.stop - group.start, len(block.rows)))
            for line, (_, _, term) in zip(stack, vectors[group], strict=True):
                line[:] = term
            for (i, j, _), sums in zip(vectors[group], stack @ weighted.T, strict=True):
                target = self.gradient if i < 0 else self.half[i]
                if j in linear:
                    target[j : j + width] += sums
                else:
                    target[j] += sums[0] if i != j else 0.5 * sums[0]

    def loss(self) -> Evaluation:
        return Evaluation(-self.value, -self.gradient, -(self.half + self.half.T))


def row_gradients(layout: Layout, block: Block, row: Value) -> Array:
    """Each row's derivatives by every parameter: shape (rows, parameters)."""
    out = np.zeros((layout.size, len(block.rows)))
    for slot, term in row.gradient.items() if isinstance(row, Jet) else ():
        if slot in layout.starts[:-1]:
            out[slot : slot + len(block.design)] = block.design * term
        else:
            out[slot] = term
    return out.T


@dataclass
class Likelihood:
    """A model's contributions on given rows, as the solver's `RowLoss`."""

    layout: Layout
    design: Array
    weight: Array
    contributions: list[Contribution]
    boundary: Boundary | None = None

    def __post_init__(self) -> None:
        self.blocks = [
            (each, block)
            for each in self.contributions
            for block in make_blocks(self.design, self.weight, each.rows, each.data)
        ]
        self.has_boundary = self.boundary is not None
        self.subtracts_logarithm = self.boundary is not None and self.boundary.entry is not None

    @cached_property
    def boundary_blocks(self) -> dict[str, list[Block]]:
        """The rows whose slack is looked at, by the reason."""
        boundary: Any = self.boundary
        entry = np.zeros(len(self.weight)) if boundary.entry is None else boundary.entry
        kinds = {name: (getattr(boundary, name), boundary.log_t) for name in _AT_EXIT}
        kinds["entered"] = entry > 0, log_time(entry)
        return {
            name: make_blocks(self.design, self.weight, rows, {"log_t": log_t})
            for name, (rows, log_t) in kinds.items()
        }

    def take(self, rows: Array, weight: Array | None = None) -> "Likelihood":
        """The same model on some of the rows."""
        contributions = [each.take(rows) for each in self.contributions]
        weight = self.weight[rows] if weight is None else weight
        boundary = self.boundary and self.boundary.take(rows)
        return Likelihood(
            self.layout, take_rows(self.design, rows), weight, contributions, boundary
        )

    def _rows(self, margins: Margins, threshold: float) -> Iterator[tuple[Block, Value]]:
        for each, block in self.blocks:
            extra = {"threshold": threshold} if each.continues else {}
            yield block, each.formula(block.predictors(margins), **block.data, **extra)

    def _constraints(self, margins: Margins, rows: Array) -> Iterator[tuple[Block, Value]]:
        for block in self.boundary_blocks["constrained"] if rows.any() else ():
            if self.boundary and len((some := block.take(rows[block.rows])).rows):
                yield some, self.boundary.constraint(some.predictors(margins), **some.data)

    def evaluate(self, x: Array, free: Any, threshold: float, added: Any = None) -> Evaluation:
        margins, totals = Margins(self.layout, x, free), Totals(self.layout, free is not None)
        for block, row in self._rows(margins, threshold):
            totals.add(block, row)
        for block, constraint in self._constraints(margins, added[0]) if added else ():
            totals.add(block, added[1](constraint, block.rows))
        return totals.loss()

    def _lowest(self, margins: Margins, formula: Any, kinds: Iterable[str]) -> Array:
        """Each row's lowest value of a method of the boundary, among some kinds of rows."""
        out = np.full(len(self.weight), np.inf)
        for kind in kinds if self.boundary and self.boundary.applies(margins) else ():
            for block in self.boundary_blocks[kind]:
                own = formula(self.boundary, block.predictors(margins), **block.data)
                out[block.rows] = np.minimum(out[block.rows], own) if kind == "entered" else own
        return out

    def constraints(self, x: Array) -> Array:
        return self._lowest(Margins(self.layout, x), Boundary.constraint, ["constrained"])

    def slack(self, x: Array, logarithms: bool) -> Array:
        margins, kinds = Margins(self.layout, x), list(_AT_EXIT)
        if logarithms and self.boundary:
            kinds = [*(kinds if self.boundary.all_logged(margins) else ["logged"]), "entered"]
        return self._lowest(margins, Boundary.slack, kinds)

    def constraint_gradients(self, x: Array, free: Array, rows: Array) -> Array:
        found = self._constraints(Margins(self.layout, x, free), rows)
        gradients = [row_gradients(self.layout, *each) for each in found]
        return np.concatenate([np.empty((0, len(x))), *gradients])

    def row_values(self, x: Array) -> Array:
        """Each row's log-likelihood."""
        out = np.zeros(len(self.weight))
        for block, row in self._rows(Margins(self.layout, x), 0.0):
            out[block.rows] += row
        return out

    def scores(self, x: Array, free: Array, threshold: float) -> Iterator[tuple[slice, Array]]:
        """Each row's gradient, in pieces of (rows, gradients)."""
        n_rows, margins = len(self.weight), Margins(self.layout, x, free)
        for part in blocks(n_rows, self.layout.size, 4_000_000):
            rows = np.arange(part.start, part.stop)
            out = np.zeros((len(rows), self.layout.size))
            some = self if len(rows) == n_rows else self.take(rows)
            for block, row in some._rows(margins, threshold):
                out[block.rows] += row_gradients(self.layout, block, row)
            yield part, out
