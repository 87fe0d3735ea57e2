"""Fine and Gray's weighted likelihood, with a parametric baseline.

With Λ = H · exp(xβ) for cause k, a row that enters at a and leaves at s contributes

    [event of k] · log Λ′(s) − (Λ(s) − Λ(a)) − [event of another cause] · ∫ₛ W(t) / W(s) dΛ(t)

W is the number at risk over Kaplan–Meier's event-free curve just before, and is constant between
the distinct times. So the integral is a cumulative sum from the end, and a pass takes linear time.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.distributions._margin import log_time
from skcr.likelihoods._fixed_times import Expansion, at_times
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._weighted_rows import WeightedRows
from skcr.solver._newton import Evaluation

# Rows in a block: their columns then stay in cache.
_BLOCK = 4096
# A step of the centred parameters that changes no standard error in its first six digits.
NEGLIGIBLE_STEP = 5e-7


def _within(positions: Array, times: slice) -> tuple[slice, Array]:
    """Which of some rising positions in the grid are among `times`, and where they are in those."""
    own = slice(*positions.searchsorted([times.start, times.stop]))
    return own, positions[own] - times.start


class _Pass(NamedTuple):
    """log h at the times of events; what multiplies exp(xβ) in each row, with its derivatives by
    the shapes as further rows; and the loss.
    """

    log_hazards: list[Expansion]
    exposure: Array
    loss: Evaluation


class WeightedLikelihood:
    """One cause's weighted likelihood, as the solver's `RowLoss`. It has no boundary."""

    has_boundary = subtracts_logarithm = False

    def __init__(self, layout: Layout, rows: WeightedRows, part: int) -> None:
        self.layout, self.rows, self.part, self.weight = layout, rows, part, rows.weight
        self.linear, self.shapes = layout.linear_slots[part], layout.shape_slots(part)
        self.log_unit, family = np.log(layout.units[part]), layout.baseline(part)
        log_t, self.failed = log_time(rows.times) - self.log_unit, rows.code == part + 1
        # 1 / W(s) for the rows with another cause, which are carried on.
        self.carried = ((rows.code > 0) & ~self.failed) * rows.inverse
        # The events count only through their sum of each column, and their weight at each time.
        own = rows.weight * self.failed
        self.event_sums, counts = rows.design @ own, np.bincount(rows.exit, own)
        self.event_times = np.flatnonzero(counts > 0)
        self.event_counts = counts[self.event_times]
        self.grid, self.events = at_times(family, log_t), at_times(family, log_t[self.event_times])
        # The last point with derivatives, whose terms the scores at the maximum need again.
        self._last: tuple[Array, Array, _Pass] | None = None

    def _sweep(
        self, logs: Iterator[Expansion], width: int, multiples: Array | None
    ) -> tuple[Array, Array]:
        """The rows' exposure and Σ multiples · ∂²H, from log H in blocks, the last first.

        Nothing as long as the grid is kept, so that the work stays in cache.
        """
        rows, observable = self.rows, self.rows.observable
        (entries, entry), (breaks, end) = rows.entries, rows.breaks
        exposure, bend = np.empty((width, len(self.weight))), np.zeros((width - 1, width - 1))
        # Entries fall in no order, and in this shape each costs one trip to memory.
        at_entries, at_breaks = np.empty((len(entries), width)), np.empty((width, len(breaks)))
        # The sum of W dH after the block, and H where that begins.
        later, following = np.zeros(width), None
        for own in logs:
            j = own.times
            cumulative = np.empty_like(own.rows)
            np.exp(own.rows[0], out=cumulative[0])
            np.multiply(own.rows[1:], cumulative[0], out=cumulative[1:])
            if following is not None:
                later = later + (following - cumulative[:, -1]) * observable[j.stop]
            after = np.empty_like(cumulative)
            np.subtract(cumulative[:, 1:], cumulative[:, :-1], out=after[:, :-1])
            after[:, :-1] *= observable[j.start + 1 : j.stop]
            after[:, -1] = later
            np.cumsum(after[:, ::-1], axis=1, out=after[:, ::-1])
            later, following = after[:, 0], cumulative[:, 0]
            leaving, at = _within(rows.exit, j)
            carried = after.take(at, axis=1, mode="clip")
            if len(breaks):
                met, places = _within(breaks, j)
                at_breaks[:, met] = after[:, places]
                carried -= at_breaks[:, end[leaving]]
            carried *= self.carried[leaving]
            np.add(carried, cumulative.take(at, axis=1, mode="clip"), out=exposure[:, leaving])
            if len(entries):
                met, places = _within(entries, j)
                at_entries[met] = cumulative.take(places, axis=1, mode="clip").T
            if multiples is not None:
                # ∂²H = ∂H ∂log H + H ∂²log H.
                cumulative = cumulative * multiples[j]
                bend += cumulative[1:] @ own.rows[1:].T + own.curvature(cumulative[0])
        for block in blocks(len(entry), 1, _BLOCK):
            exposure[:, block] -= at_entries.take(entry[block], axis=0, mode="clip").T
        return exposure, bend

    def _multiples(self, risk: Array) -> Array:
        """How often H at each time of the grid counts in Σ risk · exposure."""
        rows, size = self.rows, len(self.rows.times)
        joining = np.bincount(rows.exit, risk * self.carried, size)
        if rows.ends is not None:
            joining -= np.bincount(rows.ends, joining, size)
        carried = np.cumsum(joining[:-1], out=joining[:-1])
        carried *= rows.observable[1:]
        multiples = np.bincount(rows.exit, risk, size)
        multiples[:-1] -= carried
        multiples[1:] += carried
        if rows.entry is not None:
            multiples -= np.bincount(rows.entry, risk, size)
        return multiples

    def _pass(self, x: Array, free: Array | None, within: float = 0.0) -> _Pass:
        """At `x`, or the last pass if that was `within` a distance of it."""
        own = slice(self.linear[0], self.layout.starts[self.part + 1])
        if (
            free is not None
            and self._last
            and np.abs(self._last[0] - x[own]).max() <= within
            and np.array_equal(self._last[1], free[own])
        ):
            return self._last[2]
        constants, _, level = Margins(self.layout, x, free).constants(self.part)
        shapes, self._last = self.shapes * (free is not None), None
        risk = x[self.linear] @ self.rows.design
        np.multiply(np.exp(risk, out=risk), self.weight, out=risk)
        multiples = self._multiples(risk) if free is not None and free[shapes].any() else None
        logs = self.grid.log_cumulative(constants, level, shapes)
        exposure, bend = self._sweep(logs, 1 + len(shapes), multiples)
        log_hazards = list(self.events.log_hazard(constants, level, shapes))
        at_events: Any = sum(each.rows @ self.event_counts[each.times] for each in log_hazards)
        linear = x[self.linear] @ self.event_sums - self.log_unit * self.event_sums[0]
        value = float(exposure[0] @ risk - linear - at_events[0])
        if free is None:
            return _Pass(log_hazards, exposure, Evaluation(value))
        bend -= sum(each.curvature(self.event_counts[each.times]) for each in log_hazards)
        width = len(self.linear)
        products = np.zeros((width + len(shapes), width))
        for block in blocks(len(risk), 1, _BLOCK):
            design, expected = self.rows.design[:, block], exposure[:, block] * risk[block]
            products[:width] += (design * expected[0]) @ design.T
            products[width:] += expected[1:] @ design.T
        slots = [*self.linear, *shapes]
        gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
        gradient[slots] = products[:, 0] - np.append(self.event_sums, at_events[1:])
        hessian[np.ix_(slots, self.linear)] = products
        hessian[np.ix_(self.linear, shapes)] = products[width:].T
        hessian[np.ix_(shapes, shapes)] = (bend + bend.T) / 2
        found = _Pass(log_hazards, exposure, Evaluation(value, gradient, hessian))
        self._last = x[own].copy(), free[own].copy(), found
        return found

    def evaluate(
        self, x: Array, free: Any, threshold: float = 0.0, added: Any = None
    ) -> Evaluation:
        return self._pass(x, free).loss

    def scorer(self, x: Array, free: Array) -> Callable[[slice, Array], None]:
        """What writes some rows' gradients into the part's slots of an array (slots, rows)."""
        log_hazards, exposure, _ = self._pass(x, free, NEGLIGIBLE_STEP)
        at_event = np.ones((1 + len(self.shapes), len(self.event_times)))
        for own in log_hazards:
            at_event[1:, own.times] = own.rows[1:]
        place = np.zeros(len(self.rows.times), dtype=np.intp)
        place[self.event_times] = np.arange(len(self.event_times))

        def write(piece: slice, out: Array) -> None:
            design = self.rows.design[:, piece]
            residual = at_event.take(place[self.rows.exit[piece]], axis=1, mode="clip")
            residual *= self.failed[piece]
            residual -= exposure[:, piece] * np.exp(x[self.linear] @ design)
            np.multiply(design, residual[0], out=out[self.linear[0] : self.linear[-1] + 1])
            out[self.shapes] = residual[1:]

        return write


def weighted_scores(
    causes: Sequence[WeightedLikelihood], x: Array, free: Array
) -> Iterator[tuple[Array, Array]]:
    """Each row's gradient for all the causes, in pieces of (rows of the data, gradients)."""
    order, scorers = causes[0].rows.order, [each.scorer(x, free) for each in causes]
    for piece in blocks(len(order), len(x), 16 * _BLOCK):
        out = np.zeros((len(x), piece.stop - piece.start))
        for write in scorers:
            write(piece, out)
        yield order[piece], out.T
