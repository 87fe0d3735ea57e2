"""The two functions that all baselines, the link and the Clayton copula are built from.

    growth(r, x) = (exp(r x) − 1) / r        damped(c, x) = log(1 + c x) / c

Each is the other's inverse, and each tends to x as its parameter tends to 0. Near there the
closed forms of the derivatives cancel, and power series take over.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import factorial
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.distributions._jet import Jet, Primitive

# Stands in for an infinite time or log time, so that limits come out without inf − inf.
HUGE = 1e100
_LOG_HUGE = float(np.log(HUGE))
# Inside this radius the series are exact to rounding; outside, cancellation costs < 1e-11.
_RADIUS = 0.01


def _is_clear(parameter: Any) -> bool:
    """Whether this is one number, outside the radius. What the closed forms then lose at a small x
    is below 1e-11 of the function, whose own size falls with x.
    """
    return isinstance(parameter, float) and abs(parameter) >= _RADIUS


def _near_zero(
    parameter: Any, y: Any, closed: Sequence[Any], series: Array, x: Any = None
) -> Sequence[Any]:
    """Closed forms, replaced where |y| is small by power series in y (lowest order first).

    With `x`, the first series is multiplied by x², and the second by x³.
    """
    if _is_clear(parameter):
        return closed
    small = np.abs(y) < _RADIUS
    count = np.count_nonzero(small)
    if not count:
        return closed
    whole = count == small.size
    # All the series at once, as one product with the powers of y.
    point, powers = np.ravel(y) if whole else y[small], np.ones((series.shape[1], count))
    for lower, higher in pairwise(powers):
        np.multiply(lower, point, out=higher)
    near = series @ powers
    if x is not None:
        x = x if np.shape(x) == small.shape else np.broadcast_to(x, small.shape)
        x = np.ravel(x) if whole else x[small]
        near *= x * x
        near[1] *= x
    if whole:
        return list(near.reshape(len(series), *small.shape))
    for values, own in zip(closed, near, strict=True):
        values[small] = own
    return closed


# The first two derivatives of log((e^y − 1)/y), of (e^y − 1)/y and of log(1 + y)/y.
_LOG_GROWTH = np.array(
    [[1 / 2, 1 / 12, 0, -1 / 720, 0, 1 / 30240], [1 / 12, 0, -1 / 240, 0, 1 / 6048, 0]]
)
_GROWTH = np.array([[1 / (factorial(n) * (n + d + 1)) for n in range(6)] for d in (1, 2)])
_DAMPED = np.array(
    [
        [(-1) ** (n + 1) * (n + 1) / (n + 2) for n in range(7)],
        [(-1) ** n * (n + 1) * (n + 2) / (n + 3) for n in range(7)],
    ]
)


def _off_zero(parameter: Any) -> Any:
    """Move 0 by far less than rounding shows, so that the closed forms give their limits."""
    if isinstance(parameter, float):
        return np.float64(parameter if abs(parameter) > 1e-150 else 1e-150)
    return np.where(np.abs(parameter) > 1e-150, parameter, 1e-150)


@Primitive
def log_growth(wanted: list[bool], rate: Any, log_x: Any, x: Any = None) -> Jet:
    """log growth(rate, x), from log x. A caller that has its `capped_exp` may give that as `x`."""
    # log x and log |y| cancel where x is huge; the cap keeps that exact for an infinite x.
    capped = np.minimum(log_x, _LOG_HUGE)
    x = np.exp(capped) if x is None else x
    y = rate * x + np.copysign(1e-150, rate)
    # Past this e^y − 1 is e^y, and what was cut off is added to the logarithm.
    cut = np.minimum(y, 300.0)
    rise, over_y = np.expm1(cut), 1.0 / y
    value = capped + np.log(rise * over_y) + (y - cut)
    if not isinstance(rate, float) or rate == 0.0:
        value = np.where(np.equal(rate, 0.0), log_x, value)
    out = Jet(value, {}, {})
    if True not in wanted:
        return out
    # With ℓ(y) = log((e^y − 1)/y): ℓ' = e^y/(e^y − 1) − 1/y, and ℓ'' = 1/y² − e^y/(e^y − 1)².
    over_rise = 1.0 / rise
    share = 1.0 + over_rise
    first, second = _near_zero(
        rate, y, [share - over_y, over_y * over_y - share * over_rise], _LOG_GROWTH
    )
    if wanted[0]:
        out.gradient[0], out.hessian[0, 0] = x * first, x * x * second
    if wanted[1]:
        bend = first + y * second
        out.gradient[1], out.hessian[1, 1] = y * share, y * bend
        if wanted[0]:
            out.hessian[0, 1] = x * bend
    return out


@Primitive
def growth(wanted: list[bool], rate: Any, x: Any) -> Jet:
    """(exp(rate · x) − 1) / rate."""
    rate = _off_zero(rate)
    y = rate * x
    rise = np.expm1(y)
    out = Jet(np.where(np.abs(y) < 1e-17, x, rise / rate), {}, {})
    if True not in wanted:
        return out
    slope = np.exp(y)
    if wanted[1]:
        out.gradient[1], out.hessian[1, 1] = slope, rate * slope
    if wanted[0]:
        first = (slope - rise / y) / y
        first, second = _near_zero(rate, y, [first, (slope - 2.0 * first) / y], _GROWTH)
        square = x * x
        out.gradient[0], out.hessian[0, 0] = square * first, square * x * second
        if wanted[1]:
            out.hessian[0, 1] = x * slope
    return out


def _by_damping(c: Any, x: Any, y: Any, value: Any, ratio: Any) -> Sequence[Any]:
    """The first two derivatives of damped(c, x) by c, given y = c x and ratio = x / (1 + y)."""
    first = (ratio - value) / c
    second = (-ratio * ratio - 2.0 * first) / c
    return _near_zero(c, y, [first, second], _DAMPED, x)


@Primitive
def damped(wanted: list[bool], c: Any, x: Any) -> Jet:
    """log(1 + c · x) / c."""
    c = _off_zero(c)
    y = c * x
    out = Jet(np.where(np.abs(y) < 1e-17, x, np.log1p(y) / c), {}, {})
    if True not in wanted:
        return out
    slope = 1.0 / (1.0 + y)
    if wanted[1]:
        out.gradient[1], out.hessian[1, 1] = slope, -c * slope * slope
    if wanted[0]:
        ratio = x * slope
        out.gradient[0], out.hessian[0, 0] = _by_damping(c, x, y, out.value, ratio)
        if wanted[1]:
            out.hessian[0, 1] = -ratio * slope
    return out


@Primitive
def damped_exp(wanted: list[bool], c: Any, log_x: Any) -> Jet:
    """damped(c, x) for c >= 0, from log x, which may be far too large to exponentiate."""
    x = np.exp(np.minimum(log_x, _LOG_HUGE))
    y = c * x
    safe = _off_zero(c)
    value = (np.log1p(y) + np.maximum(log_x - _LOG_HUGE, 0.0)) / safe
    value = value if _is_clear(c) else np.where(y < 1e-17, x, value)
    out = Jet(value, {}, {})
    if True not in wanted:
        return out
    slope = 1.0 / (1.0 + y)
    ratio = x * slope
    if wanted[1]:
        out.gradient[1], out.hessian[1, 1] = ratio, ratio * slope
    if wanted[0]:
        out.gradient[0], out.hessian[0, 0] = _by_damping(safe, x, y, value, ratio)
        if wanted[1]:
            out.hessian[0, 1] = -ratio * ratio
    return out


@Primitive
def capped_exp(wanted: list[bool], x: Any) -> Jet:
    """exp(x), and `HUGE` where that would be larger."""
    value = np.exp(np.minimum(x, _LOG_HUGE))
    return Jet(value, {0: value}, {(0, 0): value})


@Primitive
def continued_log(wanted: list[bool], x: Any, threshold: Any) -> Jet:
    """log x, continued below `threshold` by its quadratic, so that it exists for every x."""
    edge = np.maximum(x, threshold)
    slope = 1.0 / edge
    below = (x - edge) * slope
    value = np.log(edge) + below * (1.0 - 0.5 * below)
    return Jet(value, {0: slope * (1.0 - below)}, {(0, 0): -slope * slope})
