"""Read an estimator's curves at times that differ by row, which is how lifelines asks for them."""

from collections.abc import Callable

import numpy as np

from skcr._arrays import PREDICTION_BLOCK, divide, group_members, prediction_blocks
from skcr._common import Array, check_result_size
from skcr.results._conditional import groups_by_start
from skcr.results._fit import Fit
from skcr.targets._vectors import steps_by

# From the positions of some rows, and sorted times, to an array of shape (rows, ..., times).
Curve = Callable[[Array, Array], Array]

# About how many times are predicted at once for rows that each need only their own.
_SHARED_TIMES = 256
# A smooth curve is searched over this many doublings on either side of the median event time, and
# then at this many times within one. The line between those is off by about 1e-6 of the time.
_DOUBLINGS, _WITHIN = 40, 257
# The nodes of Gauss–Legendre's rule for an area.
_NODES = 64
# A step curve that is at a level but for rounding has reached it.
_ROUNDING = 1e-12


def counted_from(
    fit: Fit,
    curve: Curve,
    starts: Array,
    times: Array,
    costly: bool = False,
    knots: Array | None = None,
) -> Array:
    """Each row's curve at its start plus each of `times`.

    Rows with near starts are predicted together. In a step curve they then share most of their
    times, so that many can be, unless each time is `costly`. Between sorted `knots`, the curve is
    read off a straight line.
    """
    check_result_size(len(starts), len(times))
    steps, out = fit.curves.step_times(), None
    steps = None if steps is None else np.unique(np.append(0.0, steps))
    n_starts = max(_SHARED_TIMES // (len(times) * (8 if costly else 1)), 1)
    n_starts = n_starts if steps is None or costly else _SHARED_TIMES
    width = min(n_starts, len(np.unique(starts))) * len(times)
    width = width if steps is None else max(min(width, len(steps)), len(times))

    def at(rows: Array, wanted: Array) -> Array:
        wanted = wanted if steps is None else steps[steps_by(steps, wanted) - 1]
        grid, place = np.unique(wanted.ravel(), return_inverse=True)
        values = curve(rows, grid)
        place = place.reshape(len(rows), *[1] * (values.ndim - 2), len(times))
        return np.take_along_axis(values, place, axis=-1)

    for rows in groups_by_start(starts, n_starts, max(16 * PREDICTION_BLOCK // width, 1)):
        values = at(rows, wanted := starts[rows, None] + times)
        if knots is not None:
            following, share = _toward_next(knots, wanted)
            if share.any():
                values += share * (at(rows, following) - values)
        out = np.empty((len(starts), *values.shape[1:])) if out is None else out
        out[rows] = values
    return out  # type: ignore[return-value]


def _toward_next(knots: Array, times: Array) -> tuple[Array, Array]:
    """The knot after each time, and the share of the way to it; 0 outside the knots."""
    passed = steps_by(knots, times)
    low, high = knots[np.maximum(passed - 1, 0)], knots[np.minimum(passed, len(knots) - 1)]
    return high, divide(np.clip(times, low, high) - low, high - low)


def time_on_line(fit: Fit, curve: Curve, knots: Array, levels: Array) -> Array:
    """When each row's rising step curve reaches its level, if lines join it between `knots`."""
    high = time_of_level(fit, lambda rows, grid: -curve(rows, grid), -levels)
    reached = np.isfinite(high)
    high = np.where(reached, high, 0.0)
    low = np.minimum(knots[np.maximum(steps_by(knots, high) - 2, 0)], high)
    bottom, top = (counted_from(fit, curve, each, np.zeros(1))[:, 0] for each in (low, high))
    back = np.clip(divide(top - levels, top - bottom), 0.0, 1.0)
    return np.where(reached, high - back * (high - low), np.inf)


def area_from(fit: Fit, curve: Curve, starts: Array, span: float) -> Array:
    """The area under each row's curve, from its start until `span` later."""
    steps, out = fit.curves.step_times(), np.empty(len(starts))
    if steps is None:
        # With t = span · u⁴, the nodes crowd toward the start, where a hazard may be infinite.
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        u = (1.0 + nodes) / 2
        return counted_from(fit, curve, starts, span * u**4) @ (2.0 * span * u**3 * weights)
    ends = np.unique(np.r_[0.0, steps, np.inf])
    for block in prediction_blocks(len(starts), len(ends)):
        widths = np.diff(np.clip(ends, starts[block, None], starts[block, None] + span))
        out[block] = (curve(np.arange(len(starts))[block], ends[:-1]) * widths).sum(axis=1)
    return out


def _first_at_or_below(
    curve: Curve, rows: Array, grid: Array, levels: Array
) -> tuple[Array, Array]:
    """Where in `grid` each row's curve is first at its level, and how far back toward the time
    before a straight line puts that, as a share. The place is past the end if it never is.
    """
    place, back = np.empty(len(rows), dtype=np.intp), np.zeros(len(rows))
    for block in prediction_blocks(len(rows), len(grid)):
        gap = curve(rows[block], grid) - levels[rows[block], None]
        place[block] = own = (gap > _ROUNDING).sum(axis=1)
        ends = np.clip(own[:, None] - [1, 0], 0, len(grid) - 1)
        above, below = np.take_along_axis(gap, ends, axis=1).T
        np.divide(-below, above - below, out=back[block], where=above > below)
    return place, back


def time_of_level(fit: Fit, curve: Curve, levels: Array) -> Array:
    """When each row's falling curve first reaches its level; inf if it never does."""
    steps, rows = fit.curves.step_times(), np.arange(len(levels))
    if steps is None:
        coarse = np.append(0.0, (fit.median_time or 1.0) * 2.0 ** np.r_[-_DOUBLINGS:_DOUBLINGS])
    else:
        steps = np.unique(np.append(0.0, steps))
        coarse = np.union1d(steps[:: int(np.sqrt(len(steps)))], steps[-1])
    bracket = _first_at_or_below(curve, rows, coarse, levels)[0]
    out = np.where(bracket == 0, 0.0, np.inf)
    for own in group_members(bracket):
        if 0 < (number := bracket[own[0]]) < len(coarse):
            low, high = coarse[number - 1 : number + 1]
            if steps is None:
                grid = np.linspace(low, high, _WITHIN)
            else:
                grid = steps[(low <= steps) & (steps <= high)]
            place, back = _first_at_or_below(curve, own, grid, levels)
            out[own] = grid[np.minimum(place, len(grid) - 1)]
            out[own] -= back * (grid[1] - grid[0]) if steps is None else 0.0
    return out
