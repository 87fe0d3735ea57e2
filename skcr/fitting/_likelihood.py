"""Sum row likelihoods over blocks of rows, and assemble their derivatives as XᵀWX."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcr._arrays import blocks, take_rows
from skcr._common import Array
from skcr.distributions._jet import Jet, Value, expm1, log, total, value_of
from skcr.distributions._margin import log_time, remainder
from skcr.fitting._layout import Laws, Layout
from skcr.fitting._newton import Evaluation

# Rows in a block: the few dozen arrays of a row likelihood then stay in cache.
_ROWS = 12_000


@dataclass(frozen=True)
class Contribution:
    """What some rows add to the log-likelihood: `formula(laws, **data)`, one value for each.

    `data` has an entry for every row of the target, and `rows` marks those that contribute.
    A formula that `continues` a logarithm also takes the keyword `threshold`.
    """

    formula: Callable[..., Value]
    rows: Array
    data: dict[str, Array]
    continues: bool = False


@dataclass(frozen=True)
class Edge:
    """The edge of the model, where 1 − Σ F_k reaches 0, with F_k = 1 − exp(−Λ_k).

    `cumulative(laws, **data)` gives the Λ_k. That slack must stay positive in the `logged` rows,
    which take its logarithm, and must not be negative in the `bounded` ones.
    """

    cumulative: Callable[..., list[Value]]
    logged: Array
    bounded: Array
    data: dict[str, Array]
    # Whether the edge can be reached at all at these parameters.
    applies: Callable[[Laws], bool] = lambda laws: True
    # Whether the bounded rows take the logarithm too.
    all_logged: Callable[[Laws], bool] = lambda laws: False
    # The slack at entry, whose logarithm is subtracted.
    entered: Array | None = None
    entry_data: dict[str, Array] = field(default_factory=dict)

    def slack(self, laws: Laws, **data: Array) -> Value:
        return remainder(self.cumulative(laws, **data))

    def log_slack(self, laws: Laws, **data: Array) -> Value:
        """log(1 − the largest F) − log(Σ the others), which has the sign of the slack.

        The slack itself levels off as one F nears 1. A penalty on it then stops seeing that cause,
        and drives the others to 0 instead.
        """
        cumulative = self.cumulative(laws, **data)
        largest = np.argmax([value_of(each) for each in cumulative], axis=0)
        own = total(each * (largest == k) for k, each in enumerate(cumulative))
        others = total(expm1(-each) * -1.0 * (largest != k) for k, each in enumerate(cumulative))
        return -own - log(others)

    def with_entry(self, entry: Array) -> "Edge":
        return replace(self, entered=entry > 0, entry_data={"log_t": log_time(entry)})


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

    def laws(self, laws: Laws) -> Laws:
        return laws.with_linear(laws.x[laws.layout.linear_slots] @ self.design)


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

    def add_quadratic(self, step: Array, loss: Evaluation) -> None:
        slope = loss.hessian @ step
        self.value -= loss.value + float(step @ (loss.gradient + 0.5 * slope))
        if len(self.gradient):
            self.gradient -= loss.gradient + slope
            self.half -= 0.5 * loss.hessian

    def loss(self, total_weight: float) -> Evaluation:
        """Minus the mean."""
        factor = -1.0 / total_weight
        return Evaluation(
            factor * self.value, factor * self.gradient, factor * (self.half + self.half.T)
        )


def row_gradients(layout: Layout, block: Block, row: Value) -> Array:
    """Each row's derivatives by every parameter: shape (rows, parameters)."""
    out = np.zeros((layout.size, len(block.rows)))
    for slot, term in row.gradient.items() if isinstance(row, Jet) else ():
        if slot in layout.starts[:-1]:
            out[slot : slot + len(block.design)] = block.design * term
        else:
            out[slot] = term
    return out.T


class Likelihood:
    """A model's contributions on given rows. `design` is standardised: shape (rows, columns)."""

    def __init__(
        self,
        layout: Layout,
        design: Array,
        weight: Array,
        contributions: list[Contribution],
        edge: Edge | None = None,
    ) -> None:
        self.layout, self.design, self.weight = layout, design, weight
        self.contributions, self.edge = contributions, edge
        self.total_weight = float(weight.sum())
        # Evaluations without derivatives, which only a line search asks for.
        self.n_trials = 0
        # Further rows, as the second-order expansion of their sum about some parameters.
        self.rest: tuple[Array, Evaluation] | None = None
        self.blocks = [
            (each, block)
            for each in contributions
            for block in make_blocks(design, weight, each.rows, each.data)
        ]

    @cached_property
    def edge_blocks(self) -> list[list[Block]]:
        """The rows whose slack is looked at: the bounded, the logged and the entered ones."""
        edge = self.edge
        if edge is None:
            return [[], [], []]
        kinds = (edge.bounded, edge.data), (edge.logged, edge.data), (edge.entered, edge.entry_data)
        return [
            [] if rows is None else make_blocks(self.design, self.weight, rows, data)
            for rows, data in kinds
        ]

    def take(self, rows: Array, weight: Array | None = None) -> "Likelihood":
        """The same model on some of the rows."""

        def some(data: dict[str, Array]) -> dict[str, Array]:
            return {name: column[..., rows] for name, column in data.items()}

        contributions = [
            replace(each, rows=each.rows[rows], data=some(each.data)) for each in self.contributions
        ]
        edge = self.edge
        if edge is not None:
            edge = replace(
                edge,
                logged=edge.logged[rows],
                bounded=edge.bounded[rows],
                data=some(edge.data),
                entered=None if edge.entered is None else edge.entered[rows],
                entry_data=some(edge.entry_data),
            )
        weight = self.weight[rows] if weight is None else weight
        return Likelihood(self.layout, take_rows(self.design, rows), weight, contributions, edge)

    def laws(self, x: Array, free: Array | None = None) -> Laws:
        """The parameters, ready for `Block.laws` to add rows to."""
        return Laws(self.layout, x, np.empty((0, 0)), free)

    def _rows(self, laws: Laws, threshold: float) -> Iterator[tuple[Block, Value]]:
        for each, block in self.blocks:
            extra = {"threshold": threshold} if each.continues else {}
            yield block, each.formula(block.laws(laws), **block.data, **extra)

    def totals(self, laws: Laws, threshold: float = 0.0) -> Totals:
        totals = Totals(self.layout, laws.free is not None)
        self.n_trials += laws.free is None
        for block, row in self._rows(laws, threshold):
            totals.add(block, row)
        if self.rest is not None:
            totals.add_quadratic(laws.x - self.rest[0], self.rest[1])
        return totals

    def row_values(self, x: Array, threshold: float = 0.0) -> Array:
        """Each row's log-likelihood."""
        out = np.zeros(len(self.weight))
        for block, row in self._rows(self.laws(x), threshold):
            out[block.rows] += row
        return out

    def scores(self, x: Array, free: Array, threshold: float) -> Iterator[tuple[Array, Array]]:
        """Each row's gradient, in pieces of (rows, gradients)."""
        n_rows, laws = len(self.weight), self.laws(x, free)
        for part in blocks(n_rows, self.layout.size, 4_000_000):
            rows = np.arange(part.start, part.stop)
            out = np.zeros((len(rows), self.layout.size))
            piece = self if len(rows) == n_rows else self.take(rows)
            for block, row in piece._rows(laws, threshold):
                out[block.rows] += row_gradients(self.layout, block, row)
            yield rows, out
