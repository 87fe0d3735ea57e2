"""Roots of falling functions whose slopes are known, for many subjects at once."""

from collections.abc import Callable

import numpy as np

from skcr._common import Array

# Newton's error after a step this short is its square, and a bracket this narrow is rounding.
_LAST_STEP, _NARROWEST = 1e-8, 1e-14
# Every other step at least halves the bracket or the step, so these are enough for either.
_MAX_STEPS = 200


def newton_crossing(
    function: Callable[[Array, Array], tuple[Array, Array]],
    rows: Array,
    low: Array,
    high: Array,
    guess: Array,
) -> Array:
    """The w between `low` and `high` at which the first of `function(rows, w)` falls to 0.

    The second is its slope. Bisection replaces a step that leaves the bracket or is slow to shrink.
    """
    out = np.empty(len(rows))
    places: Array = np.arange(len(rows))
    w = np.where((low < guess) & (guess < high), guess, 0.5 * (low + high))
    before = 2.0 * (high - low)
    for _ in range(_MAX_STEPS):
        value, slope = function(rows[places], w)
        low, high = np.where(value > 0, w, low), np.where(value > 0, high, w)
        target = w - value / slope
        newton = (low <= target) & (target <= high) & (np.abs(target - w) <= 0.5 * before)
        newton &= np.isfinite(slope)
        out[places] = target = np.where(newton, target, 0.5 * (low + high))
        before = np.abs(target - w)
        going = before > np.where(newton, _LAST_STEP, _NARROWEST)
        if not going.any():
            break
        places, w, before, low, high = (a[going] for a in (places, target, before, low, high))
    return out
