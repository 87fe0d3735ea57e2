"""A cheap stand-in for the Hessian, to get near the minimum before the exact one is needed."""

from collections.abc import Callable

import numpy as np

from skcr._common import Array
from skcr.solver._newton import Evaluation


class Secant:
    """An objective that needs only the `gradient` of a convex loss.

    BFGS keeps its Hessian up to date. Its value starts at 0 and follows by the trapezoid rule,
    which is close enough to steer by.
    """

    def __init__(self, gradient: Callable[[Array], Array], guess: Array) -> None:
        self.gradient, self.guess = gradient, guess
        self.last: tuple[Array, Evaluation] | None = None

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        gradient, value, hessian = self.gradient(x), 0.0, self.guess
        if not np.isfinite(gradient).all():
            return Evaluation(np.inf)
        if self.last is not None:
            origin, (value, before, hessian) = self.last
            step, change = x - origin, gradient - before
            value, expected = value + 0.5 * step @ (gradient + before), hessian @ step
            if step @ change > 0 and step @ expected > 0:
                hessian = hessian + np.outer(change, change) / (step @ change)
                hessian -= np.outer(expected, expected) / (step @ expected)
        self.last = x, Evaluation(value, gradient, hessian)
        return self.last[1]
