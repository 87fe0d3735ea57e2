"""Fine and Gray's weighted likelihood, with a parametric baseline.

With Λ = H · exp(xβ) for cause k, a row that enters at a and leaves at s contributes

    [event of k] · log Λ′(s) − (Λ(s) − Λ(a)) − [event of another cause] · ∫ₛ W(t) / W(s) dΛ(t)

W is the number at risk over Kaplan–Meier's event-free curve just before, and is constant between
the distinct times. So the integral is a cumulative sum from the end, and a pass takes linear time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import blocks, divide
from skcr._common import Array
from skcr.distributions._jet import Jet, Value, value_of
from skcr.distributions._margin import log_time
from skcr.likelihoods._assembly import Block, Totals
from skcr.likelihoods._margins import Layout, Margins
from skcr.nonparametric._life_table import life_table
from skcr.solver._newton import Evaluation
from skcr.targets._records import Events

# Rows or times in a block: its few dozen arrays then stay in cache.
_BLOCK = 8192
# A hazard this near to 1 leaves no one event-free.
_EXHAUSTED = 1.0 - 1e-12


@dataclass(frozen=True)
class WeightedRows:
    """Rows in the order of their exits, on the grid of the distinct times, which begins with 0.

    `order` has each row's place in the data, and `design` is transposed, with ones first. `entry`
    and `exit` are positions in the grid. `observable[j]` is W just before its time j. Where
    Kaplan–Meier's curve reaches 0 and others enter later, it begins again, and no row is carried
    across: `ends[j]` is then the last position to which a row that leaves at j is carried.
    """

    order: Array
    design: Array
    weight: Array
    code: Array
    entry: Array | None
    exit: Array
    times: Array
    observable: Array
    ends: Array | None

    @classmethod
    def of(cls, design: Array, events: Events) -> "WeightedRows":
        table, (_, exit, enter, _) = life_table(events), events.ranked
        hazard = divide(table.failed.sum(axis=0), table.at_risk)
        event_free = np.cumprod(np.where(hazard < _EXHAUSTED, 1.0 - hazard, 1.0))
        observable = np.append(0.0, table.at_risk / np.append(1.0, event_free[:-1]))
        breaks, ends = 1 + np.flatnonzero(hazard[: exit.max()] >= _EXHAUSTED), None
        if len(breaks):
            ends = np.append(breaks, len(hazard))[np.searchsorted(breaks, range(len(observable)))]
        order, columns = np.argsort(exit), np.ones((1 + design.shape[1], len(exit)))
        design.T.take(order, axis=1, out=columns[1:], mode="clip")
        weight, code = events.weight[order], events.code[order]
        entry, times = None if enter is None else enter[order], np.append(0.0, table.times)
        return cls(order, columns, weight, code, entry, exit[order] + 1, times, observable, ends)

    def thinned(self, rows: Array, weight: Array) -> "WeightedRows":
        """Some rows with new weights, on their own grid, with the mean of W in each interval."""
        weight, rows = weight[np.argsort(rows)], np.sort(rows)
        entry, exit = None if self.entry is None else self.entry[rows], self.exit[rows]
        kept = np.union1d(
            np.append(exit, [0, len(self.times) - 1]), exit if entry is None else entry
        )
        mean = np.add.reduceat(self.observable[1:], kept[:-1]) / np.diff(kept)
        return replace(
            self,
            order=self.order[rows],
            design=self.design[:, rows],
            weight=weight,
            code=self.code[rows],
            entry=None if entry is None else np.searchsorted(kept, entry),
            exit=np.searchsorted(kept, exit),
            times=self.times[kept],
            observable=np.append(0.0, mean),
            ends=None if self.ends is None else np.searchsorted(kept, self.ends[kept], "right") - 1,
        )


class _Terms(NamedTuple):
    """What depends on the baseline: log Λ′ at the events, and what `_baseline` gives."""

    log_hazards: list[tuple[Block, Value]]
    cumulative: Array
    after: Array
    logs: list[Any]


class WeightedLikelihood:
    """One cause's weighted likelihood, as the solver's `RowLoss`. It has no boundary."""

    has_boundary = subtracts_logarithm = False

    def __init__(self, layout: Layout, rows: WeightedRows, part: int) -> None:
        self.layout, self.rows, self.part, self.weight = layout, rows, part, rows.weight
        self.linear, self.shapes = layout.linear_slots[part], layout.shape_slots(part)
        log_t, family = log_time(rows.times) - np.log(layout.units[part]), layout.baseline(part)
        self.grid = [(j, family.log_cumulative_at(log_t[j])) for j in blocks(len(log_t), 1, _BLOCK)]
        # 1 / W(s) for the rows with another cause, which are carried on.
        competing = (rows.code > 0) & (rows.code != part + 1)
        self.carried = competing / rows.observable[rows.exit]
        self.events, failed = [], np.flatnonzero(rows.code == part + 1)
        # Filled afresh in each pass. Allocating so much anew would take as long as filling it.
        self._sums = np.empty((2, 1 + len(self.shapes), len(log_t)))
        # The last point with derivatives, whose terms the scores at the maximum need again.
        self._last: tuple[Array, Array, _Terms] | None = None
        for own in (failed[block] for block in blocks(len(failed), 1, _BLOCK)):
            block = Block(own, rows.design[:, own], rows.weight[own], {})
            self.events.append((block, family.log_hazard_at(log_t[rows.exit[own]])))

    def _log_hazards(self, margins: Margins) -> Iterator[tuple[Block, Value]]:
        """log Λ′(s) at the cause's events."""
        constants, _, level = margins.constants(self.part)
        for block, log_hazard in self.events:
            linear = margins.x[self.linear] @ block.design - np.log(self.layout.units[self.part])
            if margins.free is not None:
                linear = Jet.variable(linear, self.linear[0])
            yield block, linear - level + log_hazard(*constants)

    def _baseline(self, margins: Margins) -> tuple[Array, Array, list[Any]]:
        """H on the grid, with its derivatives by the shapes as further rows; the sums of W dH that
        come after each time, likewise; and log H, block by block from the last.
        """
        constants, _, level = margins.constants(self.part)
        shapes, observable = self.shapes * (margins.free is not None), self.rows.observable
        cumulative, after = self._sums[:, : 1 + len(shapes)]
        after[:, -1] = 0.0
        logs = []
        for j, log_cumulative in self.grid[::-1]:
            logs.append(own := log_cumulative(*constants) - level)
            np.exp(value_of(own), out=cumulative[0, j])
            for row, slot in enumerate(shapes, 1):
                slope = own.gradient.get(slot, 0.0) if isinstance(own, Jet) else 0.0
                np.multiply(cumulative[0, j], slope, out=cumulative[row, j])
            stop = min(j.stop, len(observable) - 1)
            if stop > j.start:
                steps = np.diff(cumulative[:, j.start : stop + 1])
                steps *= observable[j.start + 1 : stop + 1]
                steps[:, -1] += after[:, stop]
                np.cumsum(steps[:, ::-1], axis=1, out=after[:, j.start : stop][:, ::-1])
        return (
            cumulative,
            after if self.rows.ends is None else after - after[:, self.rows.ends],
            logs,
        )

    def _terms(self, x: Array, free: Array | None) -> _Terms:
        own = slice(self.linear[0], self.layout.starts[self.part + 1])
        if (
            free is not None
            and self._last
            and all(map(np.array_equal, self._last[:2], (x[own], free[own])))
        ):
            return self._last[2]
        margins, self._last = Margins(self.layout, x, free), None
        terms = _Terms(list(self._log_hazards(margins)), *self._baseline(margins))
        self._last = None if free is None else (x[own].copy(), free[own].copy(), terms)
        return terms

    def _exposure(self, cumulative: Array, after: Array, block: slice) -> Array:
        """What multiplies exp(xβ) in some rows, for each row of `cumulative`."""
        exit, entry = self.rows.exit[block], self.rows.entry
        exposure = after.take(exit, axis=1)
        exposure *= self.carried[block]
        exposure += cumulative.take(exit, axis=1)
        return exposure if entry is None else exposure - cumulative.take(entry[block], axis=1)

    def _multiples(self, risk: Array) -> Array:
        """How often H at each time of the grid counts in Σ risk · exposure."""
        rows, size = self.rows, len(self.rows.times)
        joining = np.bincount(rows.exit, risk * self.carried, size)
        if rows.ends is not None:
            joining -= np.bincount(rows.ends, joining, size)
        carried = np.cumsum(joining[:-1]) * rows.observable[1:]
        multiples = np.bincount(rows.exit, risk, size) - np.diff(carried, prepend=0.0, append=0.0)
        return multiples if rows.entry is None else multiples - np.bincount(rows.entry, risk, size)

    def evaluate(
        self, x: Array, free: Any, threshold: float = 0.0, added: Any = None
    ) -> Evaluation:
        log_hazards, cumulative, after, logs = self._terms(x, free)
        totals = Totals(self.layout, free is not None)
        for events, row in log_hazards:
            totals.add(events, row)
        (value, gradient, hessian), risk = totals.loss(), np.empty(len(self.weight))
        width = len(self.linear)
        gram, cross = np.zeros((width, width)), np.zeros((len(cumulative), width))
        for block in blocks(len(risk), 1, _BLOCK):
            design = self.rows.design[:, block]
            risk[block] = self.weight[block] * np.exp(x[self.linear] @ design)
            expected = self._exposure(cumulative, after, block) * risk[block]
            value += float(expected[0].sum())
            if free is not None:
                gram += (design * expected[0]) @ design.T
                cross += expected @ design.T
        if free is None:
            return Evaluation(value)
        gradient[self.linear] += cross[0]
        gradient[self.shapes] += cross[1:, 0]
        hessian[np.ix_(self.linear, self.linear)] += gram
        hessian[np.ix_(self.shapes, self.linear)] += cross[1:]
        hessian[np.ix_(self.linear, self.shapes)] += cross[1:].T
        if free[self.shapes].any():
            self._add_shape_curvature(hessian, self._multiples(risk), cumulative, logs)
        return Evaluation(value, gradient, hessian)

    def _add_shape_curvature(
        self, hessian: Array, multiples: Array, cumulative: Array, logs: list[Jet]
    ) -> None:
        """Σ multiples · ∂²H, where ∂²H = ∂H ∂log H + H ∂²log H."""
        for (j, _), own in zip(self.grid[::-1], logs, strict=True):
            counted = cumulative[:, j] * multiples[j]
            for slot, slope in own.gradient.items():
                hessian[slot, self.shapes] += counted[1:] @ slope
            for (a, b), bend in own.hessian.items():
                hessian[[a, b], [b, a]] += float((counted[0] * bend).sum())

    def scores(self, x: Array, free: Array, pieces: Sequence[slice]) -> Iterator[Array]:
        """Each row's gradient by the part's slots but the link: (slots, rows) for each piece."""
        log_hazards, cumulative, after, _ = self._terms(x, free)
        at_event = np.zeros((1 + len(self.shapes), len(self.weight)))
        for block, row in log_hazards:
            for line, slot in zip(at_event, [self.linear[0], *self.shapes], strict=True):
                line[block.rows] = row.gradient.get(slot, 0.0)
        for piece in pieces:
            design = self.rows.design[:, piece]
            expected = self._exposure(cumulative, after, piece) * np.exp(x[self.linear] @ design)
            residual = at_event[:, piece] - expected
            yield np.vstack([design * residual[0], residual[1:]])


def weighted_scores(
    causes: Sequence[WeightedLikelihood], x: Array, free: Array
) -> Iterator[tuple[Array, Array]]:
    """Each row's gradient for all the causes, in pieces of (rows of the data, gradients)."""
    order = causes[0].rows.order
    pieces = list(blocks(len(order), len(x), 32 * _BLOCK))
    for piece, *found in zip(
        pieces, *(each.scores(x, free, pieces) for each in causes), strict=True
    ):
        out = np.zeros((len(x), piece.stop - piece.start))
        for each, own in zip(causes, found, strict=True):
            out[each.linear[0] : each.linear[0] + len(own)] = own
        yield order[piece], out.T
