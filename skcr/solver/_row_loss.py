"""What the constrained solvers ask of a loss."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from skcr._common import Array
from skcr.solver._newton import Evaluation


class Added(NamedTuple):
    """A row whose constraint is under its limit adds `term(constraint, rows)` to the sum."""

    limits: Array
    term: Callable[[Any, Array], Any]


class Distances(NamedTuple):
    """Each row's constraint and its slack, or inf; and the least argument of a logarithm."""

    constraint: Array
    slack: Array
    least_logged: float


class Linearised(NamedTuple):
    """Some rows, their constraints, and the gradients of those, of shape (rows, parameters)."""

    rows: Array
    values: Array
    gradients: Array


class RowLoss(Protocol):
    """Minus a weighted sum over rows. A row's constraint holds where it is not negative."""

    weight: Array
    has_boundary: bool
    subtracts_logarithm: bool

    def evaluate(self, x: Array, free: Any, threshold: float, added: Any = None) -> Evaluation:
        """The sum, with derivatives by the parameters that `free` marks, if it is not None."""

    def distances(self, x: Array, watched: Array) -> Distances:
        """The constraint of a row well inside may be given as inf, unless it is `watched`."""

    def linearised(self, x: Array, free: Array, watched: Array, limit: float) -> Linearised:
        """The constraints that are under `limit`, or in `watched` rows."""

    def take(self, rows: Array, weight: Array | None = None) -> Self: ...


def lagrangian(multipliers: Array) -> Added:
    """Each constraint times its multiplier."""
    limits = np.where(multipliers > 0, np.inf, -np.inf)
    return Added(limits, lambda constraint, rows: constraint * multipliers[rows])
