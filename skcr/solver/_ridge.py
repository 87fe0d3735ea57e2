"""Follow a ridge on which the other parameters are linear in the reciprocal of one.

Newton's straight steps crawl along such a curve. In the reciprocal, its tangent is nearly exact.
"""

from collections.abc import Callable

import numpy as np

from skcr._common import Array
from skcr.solver._constrained import AugmentedLagrangian, ConstrainedSolution
from skcr.solver._newton import Space, solve_definite
from skcr.solver._row_loss import RowLoss

# The ridge has its shape from this value on, and one stride multiplies the value by so much.
RIDGE_BEGINS, _STRIDE = 50.0, 6.0


def extrapolated(loss: RowLoss, x: Array, space: Space, slot: int, value: float) -> Array | None:
    """From the best `x` for its own value in `slot`, a guess at the best for another `value`."""
    hessian = AugmentedLagrangian(loss, space.free)(x, True).hessian + np.diag(space.l2)
    others = space.free & ~space.pinned(x) & (np.arange(len(x)) != slot)
    if not others.any():
        return None
    if (tangent := solve_definite(hessian[others][:, others], -hessian[others, slot])) is None:
        return None
    guess = x.copy()
    guess[others] += tangent * x[slot] * (1.0 - x[slot] / value)
    guess[slot] = value
    return guess


def stride_out(
    loss: RowLoss, x: Array, space: Space, slot: int, adapt: Callable[[Array], ConstrainedSolution]
) -> Array:
    """As far out from `x` as the loss falls and goes on falling. `adapt` solves for the others."""
    here = adapt(x)
    while here.x[slot] < space.upper[slot]:
        value = min(_STRIDE * here.x[slot], space.upper[slot])
        if here.failure or (guess := extrapolated(loss, here.x, space, slot, value)) is None:
            break
        there = adapt(guess)
        slope = AugmentedLagrangian(loss, space.free)(there.x, True).gradient[slot]
        if there.failure or not (there.value < here.value and slope < 0):
            break
        here = there
    return here.x
