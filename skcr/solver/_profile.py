"""Check a Wald interval against the profile likelihood."""

import numpy as np

from skcr._common import Array
from skcr.solver._constrained import minimise_constrained
from skcr.solver._newton import Step
from skcr.solver._search import Search

# Half the 95% point of χ² on one degree of freedom.
_DROP = 1.92
# Standard errors from the estimate at which a quadratic profile has dropped by 4.5.
_FAR = 3.0
# On the log scale, the reach under which the profile is taken as quadratic, and over which as flat.
_NARROW, _WIDE = 0.3, 3.0
# A drop needs only two digits, which this tolerance gives in fewer than these steps.
_TOL, _STEPS = 1e-3, 30
# Once Newton's decrement is under this, the drop has less than as much left to shrink by.
_NEARLY_SOLVED = 0.5


def profile_is_flat(search: Search, slot: int, covariance: Array) -> bool:
    """Whether the likelihood accepts a value of a parameter that its Wald interval rules out.

    It looks on both sides on the scale of log(1 + value), and at the points that the search
    passed. An interval too wide to have such a value on either side counts as flat too.
    """
    best, space = search.best(), search.space
    centre = np.log1p(best.x[slot])
    reach = _FAR * np.sqrt(covariance[slot, slot]) / (1.0 + best.x[slot])
    if reach > _WIDE:
        return True
    weight = search.loss.weight.sum()

    def is_far(value: float) -> bool:
        return bool((value - best.value) * weight > _DROP + _NEARLY_SOLVED)

    starts = {
        round(float(np.log1p(each.x[slot])), 2): each.x
        for each in sorted(search.near_best(), key=lambda each: -each.value)
        if abs(np.log1p(each.x[slot]) - centre) > reach
        # A minimum on all the rows is a point of the profile already.
        and (each.failure or search.sample is not search.loss or not is_far(each.value))
    }
    if reach > _NARROW:
        for side in (centre - reach, centre + reach):
            if space.lower[slot] < np.expm1(side) < space.upper[slot]:
                starts[side] = np.where(np.arange(len(best.x)) == slot, np.expm1(side), best.x)
    others = space.only(np.arange(len(best.x)) != slot)

    def rejected(x: Array, value: float, step: Step) -> bool:
        """A stage is nearly solved, and the later ones can only raise the loss."""
        solved = not step.damped and step.decrement * weight < _NEARLY_SOLVED
        return solved and is_far(value)

    for x in starts.values():
        found = minimise_constrained(search.loss, x, others, _TOL, _STEPS, until=rejected)
        if (found.value - best.value) * weight < _DROP and not found.infeasible:
            return True
    return False
