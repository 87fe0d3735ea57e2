"""The Clayton copula with association λ, on the scale of cumulative hazards Λ = −log S."""

from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from skcr.distributions._jet import Value, by_case, exp, fused, is_constant, log, total, value_of
from skcr.distributions._special import continued_log, damped, growth

# Past this exponent, the squares in second derivatives would overflow.
_STEEP = 100.0


def _generator_sum(delta: Value, *cumulative: Value) -> Value:
    return total(growth(delta, each) for each in cumulative)


def bracket(association: Value, cumulative: Sequence[Value]) -> Value:
    """Σ S_k^(1−λ) − (K − 1). For λ < 1 it can reach 0, and the joint survival with it."""
    delta = association - 1.0
    return total(exp(delta * each) for each in cumulative) - (len(cumulative) - 1.0)


def _ordinary(delta: Value, threshold: float, *cumulative: Value) -> Value:
    return damped(delta, _generator_sum(delta, *cumulative))


def _steep(delta: Value, threshold: float, *cumulative: Value) -> Value:
    top = np.max(np.broadcast_arrays(*map(value_of, cumulative)), axis=0)
    return top + log(total(exp(delta * (each - top)) for each in cumulative)) / delta


def _near_edge(delta: Value, threshold: float, *cumulative: Value) -> Value:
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
    if delta >= 0:
        case = (delta * np.max(np.broadcast_arrays(*values), axis=0) > _STEEP) * 1
    else:
        case = (bracket(delta + 1.0, values) <= threshold) * 2

    @fused
    def formula(delta: Value, *cumulative: Value) -> Value:
        return by_case(case, (_ordinary, _steep, _near_edge), delta, threshold, *cumulative)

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
