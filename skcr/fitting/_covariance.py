"""The covariance of a solution: inverse information, constraints, flat directions, sandwich."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from skcr._arrays import weighted_gram
from skcr._common import Array
from skcr.fitting._newton import Solution, Space

# Information per unit of weight, on the solver's scale, below which a direction is flat.
_FLAT = 1e-9


@dataclass(frozen=True)
class Curvature:
    """`inverse` treats as known whatever is held, pinned, constrained or in a `flat` direction."""

    inverse: Array
    flat: Array
    # Parameters counted for AIC: under a ridge penalty, the trace of the shrinkage.
    n_parameters: float


def _known(derivatives: Array) -> Array:
    """What has overflowed, or would in a product, is not known and counts as flat."""
    return np.where(np.abs(derivatives) < 1e200, derivatives, 0.0)


def curvature(
    solution: Solution, space: Space, total_weight: float, constraints: Array | None = None
) -> Curvature:
    """Invert the information at a solution, along the directions that `constraints` leave open.

    With constraint gradients A, this is V − VAᵀ(AVAᵀ)⁻¹AV, but it does not need V to exist.
    """
    x = solution.x
    moving = np.flatnonzero(space.free & ~space.pinned(x))
    basis = np.zeros((len(x), len(moving)))
    basis[moving, np.arange(len(moving))] = np.maximum(1.0, np.abs(x[moving]))
    if constraints is not None and len(constraints) and len(moving):
        gradients = np.linalg.qr(_known(constraints) @ basis, mode="r")
        basis = basis @ null_space(gradients, rcond=1e-9)
    hessian = _known(solution.at.hessian) + np.diag(space.l2)
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    flat = values <= max(_FLAT, 1e-15 * values.max(initial=0.0))
    flat[:1] |= solution.on_ridge
    directions = basis @ vectors
    inverse = (directions[:, ~flat] / values[~flat]) @ directions[:, ~flat].T
    counted = space.free & ~((space.l1 > 0) & (x == 0))
    n_parameters = counted.sum() - float(np.diag(inverse) @ space.l2)
    return Curvature(inverse / total_weight, directions[:, flat], float(n_parameters))


@dataclass(frozen=True)
class Sampling:
    """How rows were sampled, which decides how their influences add up to a variance."""

    weight: Array
    # True: a weight is an inverse probability of selection. False: it counts repeats.
    survey: bool = False
    cluster: Array | None = None

    def units(self) -> sparse.csr_array:
        """The matrix that takes rows' influences to terms whose squares sum to the variance."""
        n_rows = len(self.weight)
        unit = np.arange(n_rows) if self.cluster is None else self.cluster
        return sparse.csr_array((self.factor(), (unit, np.arange(n_rows))))

    def factor(self) -> Array:
        return self.weight if self.survey else np.sqrt(self.weight)

    def variance(self, pieces: Iterable[tuple[Array | slice, Array]]) -> Array:
        """Σ u uᵀ over independent units, from (rows, influences) pieces that hold each row once."""
        factor, total = self.factor(), np.zeros(1)
        if self.cluster is None:
            for rows, influence in pieces:
                total = total + weighted_gram(influence, factor[rows] ** 2)
            return total
        sums = None
        for rows, influence in pieces:
            if sums is None:
                sums = np.zeros((self.cluster.max() + 1, influence.shape[1]))
            found, unit = np.unique(self.cluster[rows], return_inverse=True)
            sums[found] += (
                sparse.csr_array((factor[rows], (unit, np.arange(len(unit))))) @ influence
            )
        assert sums is not None
        return sums.T @ sums
