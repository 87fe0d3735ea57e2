"""When a climb of the search can be cut short, because its end is known or cannot be the best.

Gaps between losses are given in log-likelihood, that is, as sums over the rows.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from skcr._common import Array
from skcr.solver._constrained import ConstrainedSolution
from skcr.solver._newton import Step

# Newton expects the loss to fall by half the decrement. An optimist allows half as much again.
OPTIMISM = 0.75
# A step arrives at a minimum if it ends this near, relative to parameters that are larger than 1,
# and the loss has at least this share of the decrement to fall: it is not heading any lower.
_ARRIVED, _FALL_LEFT = 0.1, 0.4
# A gap on a subsample that all the rows will not reverse: a true gap of g the other way shows as
# N(−g, 2g), so one of d is reversed with a chance below Φ(−√(2d)). Nor has a restart been seen to
# close such a gap on its way back to the best, or at a crawl.
DECISIVE = 12.0
# A climb crawls if it would not close the gap in so many times the time of its last few steps.
_LAST_STEPS, _PATIENCE = 8, 16
# A parameter this large is on its way to infinity.
_RUN_OFF = 100.0


def is_regular(found: ConstrainedSolution) -> bool:
    """Whether it is an ordinary minimum. No shortcut rests on any other."""
    doubtful = found.failure or found.on_ridge or found.infeasible
    return not doubtful and bool(
        np.abs(found.x[found.at.hessian.any(axis=0)]).max(initial=0.0) < _RUN_OFF
    )


@dataclass
class Lookout:
    """Watches one climb for `minimise`. The `minima` are those known in the climb's space.

    A restart of a separate parameter also has the `best` so far, and the parameter's `slot`.
    """

    minima: list[ConstrainedSolution]
    n_rows: int
    best: ConstrainedSolution | None = None
    slot: int = 0
    # A climb is also stopped where it heads out beyond this value in `slot`. It is then `outward`.
    farthest: float = np.inf
    outward: bool = False
    # The minimum that the climb was about to reach.
    met: ConstrainedSolution | None = None
    _gaps: deque[float] = field(default_factory=lambda: deque(maxlen=_LAST_STEPS + 1))

    def __post_init__(self) -> None:
        self.minima = list(filter(is_regular, self.minima))

    def __call__(self, x: Array, value: float, step: Step) -> bool:
        for known in self.minima:
            if value - known.value >= _FALL_LEFT * step.decrement:
                miss = np.abs(x + step.move - known.x) / np.maximum(1.0, np.abs(known.x))
                if miss.max() < _ARRIVED:
                    self.met = known
                    return True
        if x[self.slot] >= self.farthest and step.move[self.slot] > 0:
            self.outward = True
            return True
        if self.best is None:
            return False
        self._gaps.append(gap := (value - self.best.value) * self.n_rows)
        hoped = gap - OPTIMISM * step.decrement * self.n_rows
        # On the way back lie the values that the climbs from the simpler models have tried.
        returning = step.move[self.slot] < 0 and x[self.slot] > self.best.x[self.slot]
        crawling = len(self._gaps) > _LAST_STEPS and _PATIENCE * (self._gaps[0] - gap) < gap
        return bool(hoped > DECISIVE and (returning or crawling))
