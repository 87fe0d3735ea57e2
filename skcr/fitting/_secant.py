"""A cheap stand-in for the Hessian, to get near the minimum before the exact one is needed."""

from collections.abc import Callable

import numpy as np

from skcr._common import Array
from skcr.fitting._newton import Evaluation


class Secant:
    """An objective with the exact value and gradient, and a Hessian that BFGS keeps up to date.

    `first_order(x, wanted)` gives the value and, if it is wanted, the gradient.
    """

    def __init__(self, first_order: Callable[[Array, bool], Evaluation], guess: Array) -> None:
        self.first_order, self.hessian = first_order, guess
        self.last: tuple[Array, Array] | None = None

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        at = self.first_order(x, derivatives)
        if not derivatives or not np.isfinite(at.value):
            return at
        if self.last is not None:
            step, change = x - self.last[0], at.gradient - self.last[1]
            expected = self.hessian @ step
            if step @ change > 0 and step @ expected > 0:
                self.hessian = self.hessian + np.outer(change, change) / (step @ change)
                self.hessian -= np.outer(expected, expected) / (step @ expected)
        self.last = x, at.gradient
        return at._replace(hessian=self.hessian)
