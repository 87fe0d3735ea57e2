"""The covariance of a solution: its inverse information, and its flat directions."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dpotrf, dpotri

from skcr._common import Array
from skcr.solver._newton import Solution, Space

# Information per unit of weight, on the solver's scale, below which a direction is flat.
_FLAT = 1e-9
# So is one whose information is lost in the rounding of the largest.
_ROUNDING = 1e-15
# Constraints that are this nearly parallel are one. A derivative above the last overflows.
_PARALLEL, _LARGEST = 1e-9, 1e200
# From this many parameters on, it pays to try whether eigenvectors can be done without.
_MANY = 20


@dataclass(frozen=True)
class Curvature:
    """`inverse` treats as known whatever is held, pinned, constrained or in a `flat` direction."""

    inverse: Array
    flat: Array
    # Parameters counted for AIC: under a ridge penalty, the trace of the shrinkage.
    n_parameters: float


def _known(derivatives: Array) -> Array:
    """What has overflowed, or would in a product, is not known and counts as flat."""
    return np.where(np.abs(derivatives) < _LARGEST, derivatives, 0.0)


def _regular_inverse(solution: Solution, space: Space, moving: Array) -> Array | None:
    """The inverse by Cholesky's factor, if that shows that no direction is flat."""
    block, scale = np.ix_(moving, moving), np.maximum(1.0, np.abs(solution.x[moving]))
    hessian = _known(solution.at.hessian[block]) + np.diag(space.l2[moving])
    least = max(_FLAT, _ROUNDING * float(np.diag(hessian) @ scale**2))
    if dpotrf(hessian - np.diag(least / scale**2), clean=False)[1]:
        return None
    upper, inverse = dpotri(dpotrf(hessian)[0])[0], np.zeros(solution.at.hessian.shape)
    inverse[block] = upper + np.triu(upper, 1).T
    return inverse


def curvature(
    solution: Solution, space: Space, total_weight: float, constraints: Array | None = None
) -> Curvature:
    """Invert the information at a solution, along the directions that `constraints` leave open.

    With constraint gradients A, this is V − VAᵀ(AVAᵀ)⁻¹AV, but it does not need V to exist.
    """
    x = solution.x
    moving = np.flatnonzero(space.free & ~space.pinned(x))
    counted = (space.free & ~((space.l1 > 0) & (x == 0))).sum()
    plain = len(moving) > _MANY and constraints is None and not solution.on_ridge
    if plain and (inverse := _regular_inverse(solution, space, moving)) is not None:
        n_parameters = counted - float(np.diag(inverse) @ space.l2)
        return Curvature(inverse / total_weight, np.empty((len(x), 0)), float(n_parameters))
    basis = np.zeros((len(x), len(moving)))
    basis[moving, np.arange(len(moving))] = np.maximum(1.0, np.abs(x[moving]))
    if constraints is not None and len(constraints) and len(moving):
        gradients = np.linalg.qr(_known(constraints) @ basis, mode="r")
        basis = basis @ null_space(gradients, rcond=_PARALLEL)
    hessian = _known(solution.at.hessian) + np.diag(space.l2)
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    flat = values <= max(_FLAT, _ROUNDING * values.max(initial=0.0))
    flat[:1] |= solution.on_ridge
    directions = basis @ vectors
    inverse = (directions[:, ~flat] / values[~flat]) @ directions[:, ~flat].T
    n_parameters = counted - float(np.diag(inverse) @ space.l2)
    return Curvature(inverse / total_weight, directions[:, flat], float(n_parameters))
