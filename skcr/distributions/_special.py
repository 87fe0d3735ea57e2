"""The two functions that all baselines, the link and the Clayton copula are built from.

    growth(r, x) = (exp(r x) − 1) / r        damped(c, x) = log(1 + c x) / c

Each is the other's inverse, and each tends to x as its parameter tends to 0. Near there the
closed forms of the derivatives cancel, and power series take over.
"""

from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np

from skcr.distributions._jet import Jet, Primitive

# Stands in for an infinite time or log time, so that limits come out without inf − inf.
HUGE = 1e100
_LOG_HUGE = float(np.log(HUGE))
# Inside this radius the series are exact to rounding; outside, cancellation costs < 1e-11.
_RADIUS = 0.01


def _near_zero(y: Any, closed: Sequence[Any], series: Sequence[Sequence[float]]) -> list[Any]:
    """Closed forms, replaced where |y| is small by power series in y (lowest order first)."""
    small = np.abs(y) < _RADIUS
    if not small.any():
        return list(closed)
    whole = small.all()
    point = y if whole else y[small]
    out = []
    for values, coefficients in zip(closed, series, strict=True):
        near = coefficients[-1] * point + coefficients[-2]
        for coefficient in coefficients[-3::-1]:
            near = near * point + coefficient
        if not whole:
            values[small] = near
        out.append(near if whole else values)
    return out


# The first two derivatives of log((e^y − 1)/y), of (e^y − 1)/y and of log(1 + y)/y.
_LOG_GROWTH = ([1 / 2, 1 / 12, 0, -1 / 720, 0, 1 / 30240], [1 / 12, 0, -1 / 240, 0, 1 / 6048])
_GROWTH = [[1 / (factorial(n) * (n + order + 1)) for n in range(6)] for order in (1, 2)]
_DAMPED = (
    [(-1) ** (n + 1) * (n + 1) / (n + 2) for n in range(7)],
    [(-1) ** n * (n + 1) * (n + 2) / (n + 3) for n in range(7)],
)


def _off_zero(parameter: Any) -> Any:
    """Move 0 by far less than rounding shows, so that the closed forms give their limits."""
    if np.ndim(parameter) == 0:
        return np.float64(parameter if abs(parameter) > 1e-150 else 1e-150)
    return np.where(np.abs(parameter) > 1e-150, parameter, 1e-150)


@Primitive
def log_growth(wanted: list[bool], rate: Any, log_x: Any) -> Jet:
    """log growth(rate, x), from log x."""
    x = np.exp(np.minimum(log_x, _LOG_HUGE))
    y = rate * x
    size = np.maximum(np.abs(y), 1e-150)
    gap = -np.expm1(-size)
    # log x and log |y| cancel where x is huge; the cap keeps that exact for an infinite x.
    value = np.minimum(log_x, _LOG_HUGE) + np.log(gap / size) + np.maximum(y, 0.0)
    if np.max(log_x, initial=0.0) > _LOG_HUGE:
        value = np.where(np.equal(rate, 0.0), log_x, value)
    out = Jet(value, {}, {})
    if True not in wanted:
        return out
    # With ℓ(y) = log((e^y − 1)/y): ℓ' = ½ + odd, and ℓ'' = 1/y² − e^y/(e^y − 1)².
    over_gap, over_size = 1.0 / gap, 1.0 / size
    tail = np.exp(-size) * over_gap
    first = np.where(y < 0, over_size - tail, over_gap - over_size)
    first, second = _near_zero(y, [first, over_size**2 - tail * over_gap], _LOG_GROWTH)
    if wanted[0]:
        out.gradient[0], out.hessian[0, 0] = x * first, x * x * second
    if wanted[1]:
        bend = first + y * second
        out.gradient[1], out.hessian[1, 1] = size * np.where(y < 0, tail, over_gap), y * bend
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
        first, second = _near_zero(y, [first, (slope - 2.0 * first) / y], _GROWTH)
        square = x * x
        out.gradient[0], out.hessian[0, 0] = square * first, square * x * second
        if wanted[1]:
            out.hessian[0, 1] = x * slope
    return out


def _by_damping(c: Any, x: Any, y: Any, value: Any, ratio: Any) -> tuple[Any, Any]:
    """The first two derivatives of damped(c, x) by c, given y = c x and ratio = x / (1 + y)."""
    first = (ratio - value) / c
    second = (-ratio * ratio - 2.0 * first) / c
    small = np.abs(y) < _RADIUS
    if not small.any():
        return first, second
    near = _near_zero(np.where(small, y, 0.0), [first, second], _DAMPED)
    square = x * x
    return np.where(small, square * near[0], first), np.where(small, square * x * near[1], second)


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
    value = np.where(y < 1e-17, x, (np.log1p(y) + np.maximum(log_x - _LOG_HUGE, 0.0)) / safe)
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
