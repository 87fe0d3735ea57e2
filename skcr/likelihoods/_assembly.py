"""Join row likelihoods with `X`: their sum over blocks, and the rows at the boundary."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import blocks, take_rows
from skcr._common import Array
from skcr.distributions._jet import Value, take, value_of
from skcr.distributions._margin import log_time, remainder
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._rows import Boundary, Contribution, log_room, powered
from skcr.likelihoods._totals import Block, Totals, make_blocks, row_gradients
from skcr.solver._newton import Evaluation
from skcr.solver._row_loss import Distances, Linearised

# Under so many rows × parameters, a further block costs more than its shorter formula saves.
_WORTH_SORTING = 40_000
# A row with more slack than this is inside the boundary, and its constraint is not active.
_NEAR = 1e-6


class _Edge(NamedTuple):
    """Each row's slack at its exit, and the constraints of the rows `near` the boundary."""

    slack: Array
    near: list[tuple[Block, Value]]

    def covers(self, watched: Array) -> bool:
        found = sum(np.count_nonzero(watched[block.rows]) for block, _ in self.near)
        return bool(found == np.count_nonzero(watched))


class _Pass(NamedTuple):
    """The loss at a point, and the edge there if it was looked at."""

    x: bytes
    free: bytes | None
    threshold: float
    at: Evaluation
    edge: _Edge | None

    def edge_for(self, watched: Array) -> _Edge | None:
        return self.edge if self.edge and self.edge.covers(watched) else None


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
            for rows in self._sorted(each)
            for block in make_blocks(self.design, self.weight, rows, each.data)
        ]
        self._n_first = sum(each is self.contributions[0] for each, _ in self.blocks)
        self._last = _Pass(b"", None, np.nan, Evaluation(np.nan), None)
        self._constrains = self.boundary is not None and bool(self.boundary.constrained.any())
        self.has_boundary = self.boundary is not None
        self.subtracts_logarithm = self.boundary is not None and self.boundary.entry is not None

    def _sorted(self, contribution: Contribution) -> list[Array]:
        rows, kind = contribution.rows, contribution.kind
        if kind is None or len(rows) * self.layout.size < _WORTH_SORTING:
            return [rows]
        return [rows & (kind == each) for each in range(int(kind.max()) + 1)]

    @cached_property
    def _entry_blocks(self) -> list[Block]:
        entry = self.boundary.entry if self.boundary else None
        if entry is None:
            return []
        return make_blocks(self.design, self.weight, entry > 0, {"log_t": log_time(entry)})

    def take(self, rows: Array, weight: Array | None = None) -> "Likelihood":
        """The same model on some of the rows."""
        contributions = [each.take(rows) for each in self.contributions]
        weight = self.weight[rows] if weight is None else weight
        boundary = self.boundary and self.boundary.take(rows)
        return Likelihood(
            self.layout, take_rows(self.design, rows), weight, contributions, boundary
        )

    def _rows(self, margins: Margins, threshold: float) -> Iterator[tuple[Block, Margins, Value]]:
        for each, block in self.blocks:
            extra = {"threshold": threshold} if each.continues else {}
            own = block.predictors(margins)
            yield block, own, each.formula(own, **block.data, **extra)

    def _add_to_edge(
        self,
        edge: _Edge,
        block: Block,
        margins: Margins,
        watched: Array,
        own: Margins | None = None,
        within: float = _NEAR,
    ) -> None:
        """The rows near the boundary are constrained, and `watched` or `within` so much slack.

        `own` has the block's margins, where its likelihood has just been taken.
        """
        boundary: Any = self.boundary
        if value_of(power := boundary.power(margins)) <= 0:
            return
        log_t = block.data["log_t"]
        given = (own or block.predictors(Margins(self.layout, margins.x))).links_and_logs(log_t)
        edge.slack[block.rows] = slack = remainder(powered(*map(value_of, (power, *given))))
        near = boundary.constrained[block.rows] & ((slack < within) | watched[block.rows])
        if len(near := near.nonzero()[0]):
            some = block.take(near)
            if own:
                given = [take(each, near) for each in given]
            else:
                given = some.predictors(margins).links_and_logs(log_t[near])
            edge.near.append((some, log_room(*powered(power, *given))))

    def _edge(self, margins: Margins, watched: Array, within: float = _NEAR) -> _Edge:
        edge = _Edge(np.full(len(self.weight), np.inf), [])
        for _, block in self.blocks[: self._n_first]:
            self._add_to_edge(edge, block, margins, watched, within=within)
        return edge

    def _pass(self, x: Array, free: Any, threshold: float, watched: Array | None) -> Any:
        margins, totals = Margins(self.layout, x, free), Totals(self.layout, free is not None)
        edge = None if watched is None else _Edge(np.full(len(self.weight), np.inf), [])
        for number, (block, own, row) in enumerate(self._rows(margins, threshold)):
            totals.add(block, row)
            if edge and watched is not None and number < self._n_first:
                self._add_to_edge(edge, block, margins, watched, own)
        return totals.loss(), edge

    def evaluate(self, x: Array, free: Any, threshold: float, added: Any = None) -> Evaluation:
        # A new stage begins where the last one ended, and often changes only what is added.
        key = x.tobytes(), None if free is None else free.tobytes(), threshold
        watched = added.limits > 0 if added and self._constrains else None
        if key != self._last[:3] or not (watched is None or self._last.edge_for(watched)):
            self._last = _Pass(*key, *self._pass(x, free, threshold, watched))
        *_, at, edge = self._last
        if watched is None or edge is None or not edge.near:
            return at
        totals = Totals(self.layout, free is not None)
        for block, values in edge.near:
            (under,) = (value_of(values) < added.limits[block.rows]).nonzero()
            if len(under) < len(block.rows):
                block, values = block.take(under), take(values, under)
            totals.add(block, added.term(values, block.rows))
        return at.plus(totals.loss())

    def distances(self, x: Array, watched: Array) -> Distances:
        boundary: Any = self.boundary
        margins, constraint = Margins(self.layout, x), np.full(len(self.weight), np.inf)
        known = self._last.x == x.tobytes() and self._last.edge_for(watched)
        slack, near = known or self._edge(margins, watched)
        for block, values in near:
            constraint[block.rows] = value_of(values)
        slack = np.where(boundary.constrained | boundary.logged, slack, np.inf)
        logged = [slack if boundary.all_logged(margins) else slack[boundary.logged]]
        for block in self._entry_blocks if (power := boundary.power(margins)) > 0 else ():
            given = block.predictors(margins).links_and_logs(block.data["log_t"])
            logged.append(remainder(powered(power, *given)))
        return Distances(constraint, slack, float(np.concatenate(logged).min(initial=np.inf)))

    def linearised(self, x: Array, free: Array, watched: Array, limit: float) -> Linearised:
        # The slack is at most exp(constraint) − 1.
        within = max(np.expm1(limit), _NEAR)
        known = self._last[:2] == (x.tobytes(), free.tobytes()) and within == _NEAR
        edge = known and self._last.edge_for(watched)
        edge = edge or self._edge(Margins(self.layout, x, free), watched, within=within)
        found = [(np.empty(0, dtype=np.intp), np.empty(0), np.empty((0, len(x))))]
        for block, values in edge.near:
            own = block.rows, value_of(values), row_gradients(self.layout, block, values)
            kept = (own[1] < limit) | watched[block.rows]
            found.append((own[0][kept], own[1][kept], own[2][kept]))
        rows, values, gradients = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(rows)
        return Linearised(rows[order], values[order], gradients[order])

    def row_values(self, x: Array) -> Array:
        """Each row's log-likelihood."""
        out = np.zeros(len(self.weight))
        for block, _, row in self._rows(Margins(self.layout, x), 0.0):
            out[block.rows] += row
        return out

    def scores(self, x: Array, free: Array, threshold: float) -> Iterator[tuple[slice, Array]]:
        """Each row's gradient, in pieces of (rows, gradients)."""
        n_rows, margins = len(self.weight), Margins(self.layout, x, free)
        for part in blocks(n_rows, self.layout.size, 4_000_000):
            rows = np.arange(part.start, part.stop)
            out = np.zeros((len(rows), self.layout.size))
            some = self if len(rows) == n_rows else self.take(rows)
            for block, _, row in some._rows(margins, threshold):
                out[block.rows] += row_gradients(self.layout, block, row)
            yield part, out
