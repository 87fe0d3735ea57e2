"""The time at which a margin's hazard stops rising and starts to fall."""

from dataclasses import replace

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.distributions._jet import Jet, Value
from skcr.distributions._margin import Margin, NoEvents
from skcr.distributions._quadrature import crossing

# In w = asinh(log(t / unit)): from 1e-16 to 1e16 units, and finest near the data.
_GRID = np.linspace(-4.3, 4.3, 345)


def _slope(value: Value) -> Value:
    return value.gradient.get(0, 0.0) if isinstance(value, Jet) else 0.0


def hazard_peak(margin: Margin | NoEvents, n_rows: int) -> Array:
    """The first local maximum of f / S at a positive time, for each row; NaN without one."""
    if isinstance(margin, NoEvents):
        return np.full(n_rows, np.nan)
    # Under proportional hazards, everyone has the baseline's peak.
    factors, back = np.unique(margin.log_factor * (margin.c != 0), return_inverse=True)

    def slopes(rows: Array, w: Array) -> tuple[Array, Array]:
        """d log hazard / d log t, and the size of the terms that cancel in it."""
        own = replace(margin, log_factor=factors[rows], log_unit=0.0)
        cumulative, log_hazard = own.rates(Jet.variable(np.sinh(w), 0))
        slope = _slope(log_hazard) + np.zeros(np.broadcast_shapes(rows.shape, w.shape))
        # A family's own terms, such as ρt, can cancel too.
        inner = 1e-4 * np.exp(np.sinh(w)) * max(map(abs, margin.constants), default=0.0)
        return slope, np.abs(margin.c * _slope(cumulative)) + inner

    peak = np.full(len(factors), np.nan)
    for block in blocks(len(factors), len(_GRID)):
        rows = np.arange(block.start, block.stop)
        slope, size = slopes(rows[:, None], _GRID)
        rising, falling = slope > 1e-9 * size, slope < -1e-9 * size
        last_rise = np.maximum.accumulate(np.where(rising, np.arange(len(_GRID)), -1), axis=1)
        turned = falling & (last_rise >= 0)
        found = np.flatnonzero(turned.any(axis=1))
        high = turned[found].argmax(axis=1)
        bracket = _GRID[last_rise[found, high]], _GRID[high]
        w = crossing(lambda rows, w: slopes(rows, w)[0], rows[found], *bracket)
        peak[rows[found]] = np.exp(np.sinh(w) + margin.log_unit)
    return peak[back]
