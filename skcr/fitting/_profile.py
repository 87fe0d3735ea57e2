"""Check a Wald interval against the profile likelihood."""

import numpy as np

from skcr._common import Array
from skcr.fitting._climb import climb
from skcr.fitting._search import Search

# Half the 95% point of χ² on one degree of freedom.
_DROP = 1.92
# Standard errors from the estimate at which a quadratic profile has dropped by 4.5.
_FAR = 3.0


def profile_is_flat(search: Search, slot: int, covariance: Array) -> bool:
    """Whether the likelihood accepts a value of a parameter that its Wald interval rules out.

    It looks on both sides on the scale of log(1 + value), and at the points that the search
    passed. An interval too wide to have such a value on either side counts as flat too.
    """
    best, space = search.best(), search.space
    centre = np.log1p(best.x[slot])
    reach = _FAR * np.sqrt(covariance[slot, slot]) / (1.0 + best.x[slot])
    if reach > 3.0:
        return True
    starts = {
        round(float(np.log1p(each.x[slot])), 2): each.x
        for each in sorted(search.near_best(), key=lambda each: -each.value)
        if abs(np.log1p(each.x[slot]) - centre) > reach
    }
    if reach > 0.3:
        for side in (centre - reach, centre + reach):
            if space.lower[slot] < np.expm1(side) < space.upper[slot]:
                starts[side] = np.where(np.arange(len(best.x)) == slot, np.expm1(side), best.x)
    others = space.only(np.arange(len(best.x)) != slot)
    for x in starts.values():
        summit = climb(search.likelihood, x, others, tol=1e-3, max_iter=30)
        drop = (summit.value - best.value) * search.likelihood.total_weight
        if drop < _DROP and not summit.outside:
            return True
    return False
