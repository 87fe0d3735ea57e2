"""The time at which a margin's hazard stops rising and starts to fall."""

from dataclasses import replace

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.distributions._jet import Jet, Value
from skcr.distributions._margin import LateMargin, Margin, NoEvents
from skcr.distributions._quadrature import crossing

# In w = asinh(log(t / unit)): from 1e-16 to 1e16 units, and finest near the data.
_GRID = np.linspace(-4.3, 4.3, 345)
# Further points between two of a spline's knots, which can lie closer than those.
_PER_PIECE = 24


def _slope(value: Value) -> Value:
    return value.gradient.get(0, 0.0) if isinstance(value, Jet) else 0.0


def hazard_peak(margin: Margin | NoEvents, n_rows: int) -> Array:
    """The highest local maximum of f / S at a positive time, for each row; NaN without one."""
    if isinstance(margin, NoEvents):
        return np.full(n_rows, np.nan)
    whole = Margin(margin.baseline, margin.constants, margin.c, 0.0)
    first = margin.log_origin - margin.log_unit if isinstance(margin, LateMargin) else -np.inf
    # Under proportional hazards, everyone has the baseline's peak.
    factors, back = np.unique(margin.log_factor * (margin.c != 0), return_inverse=True)

    def slopes(rows: Array, w: Array) -> tuple[Array, Array]:
        """d log hazard / d log t, and the size of the terms that cancel in it."""
        own = replace(whole, log_factor=factors[rows])
        cumulative, log_hazard = own.rates(Jet.variable(np.sinh(w), 0))
        slope = _slope(log_hazard) + np.zeros(np.broadcast_shapes(rows.shape, w.shape))
        # A family's own terms, such as ρt, can cancel too.
        inner = 1e-4 * np.exp(np.sinh(w)) * max(map(abs, margin.constants), default=0.0)
        return slope, np.abs(margin.c * _slope(cumulative)) + inner

    peak, knots = np.full(len(factors), np.nan), np.arcsinh(margin.baseline.knots)
    grid = np.union1d(_GRID, np.linspace(knots[:-1], knots[1:], _PER_PIECE))
    grid = np.unique(np.maximum(grid, np.arcsinh(first)))
    for block in blocks(len(factors), len(grid)):
        slope, size = slopes(np.arange(block.start, block.stop)[:, None], grid)
        last_rise, last_fall = (
            np.maximum.accumulate(np.where(sign * slope > 1e-9 * size, np.arange(len(grid)), -1), 1)
            for sign in (1.0, -1.0)
        )
        turned = (last_rise[:, :-1] > last_fall[:, :-1]) & (last_fall[:, 1:] > last_fall[:, :-1])
        found, before = np.nonzero(turned)
        rows, bracket = found + block.start, (grid[last_rise[found, before]], grid[before + 1])
        log_t = np.sinh(crossing(lambda rows, w: slopes(rows, w)[0], rows, *bracket))
        height = replace(whole, log_factor=factors[rows]).rates(log_t).log_hazard
        order = np.argsort(-height, kind="stable")
        peaked, highest = np.unique(rows[order], return_index=True)
        peak[peaked] = np.exp(log_t[order[highest]] + margin.log_unit)
    return peak[back]
