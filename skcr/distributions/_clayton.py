"""The Clayton copula with association λ, on the scale of cumulative hazards Λ = −log S.

The joint survival is Haile's equation 5.5, here for any number of causes.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import roots_legendre

from skcr.distributions._jet import (
    Jet,
    Primitive,
    Value,
    by_case,
    exp,
    fused,
    is_constant,
    log,
    total,
    value_of,
)
from skcr.distributions._special import continued_log, damped, growth

# Past this exponent, the squares in second derivatives would overflow.
_STEEP = 100.0
# Nearer than this to λ = 1, the closed forms of the derivatives by λ cancel.
_NEAR_INDEPENDENCE = 0.05


def bracket(association: Value, cumulative: Sequence[Value]) -> Value:
    """Σ S_k^(1−λ) − (K − 1). For λ < 1 it can reach 0, and the joint survival with it."""
    delta = association - 1.0
    return total(exp(delta * each) for each in cumulative) - (len(cumulative) - 1.0)


@Primitive
def _closed_form(wanted: list[bool], delta: Any, *cumulative: Any) -> Jet:
    """J = log(bracket) / δ. Its derivatives by Λ_k are the shares p_k = exp(δ (Λ_k − J))."""
    rises = [np.expm1(delta * each) for each in cumulative]
    rise = total(rises)
    out = Jet(np.log1p(rise) / delta, {}, {})
    if True not in wanted:
        return out
    over = 1.0 / (1.0 + rise)
    shares = [(1.0 + each) * over for each in rises]
    moving = [k for k in range(1, len(wanted)) if wanted[k]]
    for k in moving:
        out.gradient[k], scaled = shares[k - 1], -delta * shares[k - 1]
        out.hessian |= {(j, k): scaled * shares[j - 1] for j in moving if j <= k}
        out.hessian[k, k] = out.hessian[k, k] - scaled
    if wanted[0]:
        terms = [share * each for share, each in zip(shares, cumulative, strict=True)]
        mean, square = total(terms), total(map(np.multiply, terms, cumulative))
        out.gradient[0] = (mean - out.value) / delta
        out.hessian[0, 0] = (square - mean * mean - 2.0 * out.gradient[0]) / delta
        out.hessian |= {(0, k): terms[k - 1] - shares[k - 1] * mean for k in moving}
    return out


def _ordinary(delta: Value, threshold: float, *cumulative: Value) -> Value:
    if abs(value_of(delta)) > _NEAR_INDEPENDENCE:
        return _closed_form(delta, *cumulative)
    return damped(delta, total(growth(delta, each) for each in cumulative))


def _steep(delta: Value, threshold: float, *cumulative: Value) -> Value:
    top = reduce(np.maximum, map(value_of, cumulative))
    return top + log(total(exp(delta * (each - top)) for each in cumulative)) / delta


def _near_zero(delta: Value, threshold: float, *cumulative: Value) -> Value:
    inside = bracket(delta + 1.0, cumulative)
    return (continued_log(inside, threshold) if threshold else log(np.maximum(inside, 0.0))) / delta


def joint_cumulative(
    association: Value, cumulative: Sequence[Value], threshold: float = 0.0
) -> Value:
    """−log S_J. Infinite where the bracket is not positive, unless `threshold` continues it."""
    if is_constant(association, 1.0):
        return total(cumulative)
    delta = value_of(association) - 1.0
    values = [value_of(each) for each in cumulative]
    if delta < 0:
        case = (bracket(delta + 1.0, values) <= threshold) * 2
    else:
        case = (delta * reduce(np.maximum, values) > _STEEP) * 1

    @fused
    def formula(delta: Value, *cumulative: Value) -> Value:
        return by_case(case, (_ordinary, _steep, _near_zero), delta, threshold, *cumulative)

    return formula(association - 1.0, *cumulative)


def kendall_tau(association: float) -> float:
    return (association - 1.0) / (association + 1.0)


def spearman_rho(association: float) -> float:
    """12 ∬ C − 3, over the triangle v < u and inside the region where C is positive."""
    delta = association - 1.0
    nodes, weights = roots_legendre(200)
    # s = sin² clusters the nodes at both ends, where C has its corners.
    angle = (nodes + 1.0) * np.pi / 4
    s, weights = np.sin(angle) ** 2, weights * np.sin(2 * angle) * np.pi / 4
    start = 0.5 ** (-1.0 / delta) if delta < 0 else 0.0
    u = (start + (1.0 - start) * s)[:, None]
    edge = (1.0 - u**-delta) ** (-1.0 / delta) if delta < 0 else 0.0
    v = edge + (u - edge) * s
    with np.errstate(all="ignore"):
        copula = np.exp(-joint_cumulative(association, [-np.log(u), -np.log(v)]))
    return float(24.0 * (1.0 - start) * weights @ ((u - edge) * copula) @ weights - 3.0)
