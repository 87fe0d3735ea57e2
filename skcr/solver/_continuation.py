"""Follow a local minimum as its penalty changes, with one or two evaluations for each change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.solver._newton import RADIUS, Solution, Space, newton_step


class Stage(NamedTuple):
    """One of some problems that are solved in turn, each for the parameters that are `free` in it.

    `solve` takes a start, a space, a tolerance, and its own last solution or None.
    """

    solve: Callable[[Array, Space, float, Any], Solution]
    free: Array


def _stepped(found: Solution, space: Space) -> Array:
    """One Newton step on, from the derivatives that are known."""
    step = newton_step(found.x, found.at, space, RADIUS)
    return np.clip(found.x + step.move, step.low, step.high)


def _interior(found: Solution) -> bool:
    """Whether its derivatives are those of all that was minimised."""
    return not (found.failure or found.on_ridge or getattr(found, "constrained", False))


class Continuation:
    """The last solution's derivatives predict the next. Newton's method squares the error in each
    step, so a solution to √tol and one more step, which needs no evaluation, is one to tol.
    """

    def __init__(self, stages: list[Stage], start: Array, tol: float) -> None:
        self.stages, self.x, self.tol, self.failed = stages, start, tol, False
        self._last: list[Solution | None] = [None] * len(stages)

    def move_to(self, whole: Space) -> Array:
        x, self.failed = self.x.copy(), False
        for number, (solve, free) in enumerate(self.stages):
            space, last = whole.only(free), self._last[number]
            smooth = last is not None and _interior(last)
            start = np.where(free, _stepped(last, space), x) if last and smooth else x
            found = solve(start, space, np.sqrt(self.tol) if smooth else self.tol, last)
            if smooth and not _interior(found):
                found = solve(x if found.failure else found.x, space, self.tol, found)
            if found.failure:
                self.failed, self._last[number] = True, None
                continue
            x[free] = (_stepped(found, space) if _interior(found) else found.x)[free]
            self._last[number] = found
        self.x = x
        return x
