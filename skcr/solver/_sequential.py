"""Newton's method on the optimality conditions of a problem with constraints.

Each step minimises a quadratic under the linearised constraints (Nocedal and Wright, Numerical
Optimization, section 18.1). Near the minimum that takes a few steps where an augmented Lagrangian
takes a few stages. It has no safeguard but to give up, so its result is only a start for a stage.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from skcr._common import Array
from skcr.solver._newton import Space
from skcr.solver._row_loss import RowLoss, lagrangian

# It gives up after so many steps, or this far from its start, relative to parameters above 1.
_MAX_STEPS, _FARTHEST = 10, 0.5
# The squared length of a step, in the Hessian per unit of weight, after which rounding is left.
_LAST_STEP = 1e-10
# While a row is under the threshold of the logarithms, each step lowers that by this factor.
_FACTOR = 10.0
# Below this residual of the dual problem, the linearised constraints contradict each other.
_CONTRADICTION = 1e-9


class Point(NamedTuple):
    """Parameters, each row's multiplier, and the threshold of the logarithms."""

    x: Array
    multipliers: Array
    threshold: float


def constrained_step(
    hessian: Array, slope: Array, values: Array, gradients: Array
) -> tuple[Array, Array] | None:
    """The step that minimises the quadratic with values + gradients · step >= 0, and multipliers.

    It is Lawson and Hanson's least-distance problem. None unless there is just one such step.
    """
    root, info = dpotrf(hessian, lower=True)
    if info or not np.isfinite(slope.sum() + values.sum() + gradients.sum() + root.sum()):
        return None
    whitened = dtrtrs(root, np.column_stack([slope, gradients.T]), lower=True)[0]
    slope, normals, multipliers = whitened[:, 0], whitened[:, 1:], np.zeros(len(values))
    if len(values):
        shortfall = slope @ normals - values
        try:
            dual, _ = nnls(np.vstack([normals, shortfall]), np.append(np.zeros(len(slope)), 1.0))
        except RuntimeError:  # Its iterations ran out.
            return None
        if (residual := 1.0 - shortfall @ dual) < _CONTRADICTION:
            return None
        multipliers = dual / residual
    return dtrtrs(root, normals @ multipliers - slope, lower=True, trans=1)[0], multipliers


def leap(loss: RowLoss, start: Point, space: Space, max_iter: int) -> tuple[Point, int] | None:
    """The minimum near `start` and the steps to it, or None. What is pinned stays so."""
    (x, multipliers, threshold), weight = start, float(loss.weight.sum())
    moving, reach = space.free & ~space.pinned(x), _FARTHEST * np.maximum(1.0, np.abs(x))
    for n_iter in range(1, min(max_iter, _MAX_STEPS) + 1 if moving.any() else 0):
        at = loss.evaluate(x, space.free, threshold, lagrangian(multipliers))
        rows, values, gradients = loss.linearised(x, space.free, multipliers > 0, 0.0)
        slope = (at.gradient + multipliers[rows] @ gradients) / weight
        slope += space.l2 * x + space.l1 * np.sign(x)
        hessian = (at.hessian / weight + np.diag(space.l2))[moving][:, moving]
        if not (found := constrained_step(hessian, slope[moving], values, gradients[:, moving])):
            return None
        lowest, (step, own) = loss.distances(x, multipliers > 0).least_logged, found
        x, multipliers = x.copy(), np.zeros(len(multipliers))
        x[moving] += step
        multipliers[rows] = own * weight
        if ((x < space.lower) | (x > space.upper) | ~(np.abs(x - start.x) <= reach)).any():
            return None
        if lowest < threshold:
            threshold = threshold / _FACTOR
        elif step @ hessian @ step < _LAST_STEP:
            return Point(x, multipliers, threshold), n_iter
    return None
