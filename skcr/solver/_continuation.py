"""Follow a local minimum as its penalty changes, with one or two evaluations for each change.

This is sequential quadratic programming (Nocedal and Wright, Numerical Optimization, chapter 18).
The expansion at the last minimum predicts the next. Each further expansion squares the error, so
the last step needs no evaluation to confirm it. If steps do not shrink, a safe solver takes over.
"""

from functools import partial
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np

from skcr._common import Array
from skcr.solver._constrained import LAST_THRESHOLD, minimise_constrained
from skcr.solver._newton import Evaluation, Objective, Solution, Space, minimise
from skcr.solver._row_loss import RowLoss, lagrangian

# A last step moves no parameter by more than this multiple of √tol, relative to any above 1.
_LAST_STEP = 2.0
# The most expansions for one penalty, and the most steps toward the minimum of one.
_EXPANSIONS, _MODEL_STEPS = 8, 60
# A constraint can come to bind within a step if it is below this.
_NEAR = 0.05
# The weight of a squared violation, per unit of the rows' weight. What violation it leaves is the
# change in a multiplier over this, and so vanishes as they settle.
_STIFFNESS = 1e4


class Expansion(NamedTuple):
    """A loss to second order about `origin`, with the constraints of some `rows` to first order.

    In its `loss`, an augmented Lagrangian holds those constraints.
    """

    origin: Array
    at: Evaluation
    rows: Array = np.empty(0, dtype=np.intp)
    # The rows' forces at `origin`, if they were of either sign, and their constraints' gradients.
    force: Array = np.empty(0)
    gradients: Array = np.empty((0, 0))

    def forces(self, x: Array) -> Array:
        """The multipliers of the `rows`, per unit of weight."""
        if not len(self.rows):
            return self.force
        return np.maximum(self.force - _STIFFNESS * (self.gradients @ (x - self.origin)), 0.0)

    def loss(self, x: Array, derivatives: bool) -> Evaluation:
        step, (_, gradient, hessian) = x - self.origin, self.at
        bent = hessian @ step
        at = Evaluation(float(step @ (gradient + 0.5 * bent)), gradient + bent, hessian)
        if not (force := self.forces(x)).any():
            return at
        binding = self.gradients[force > 0]
        stiff = _STIFFNESS * binding.T @ binding
        return at.plus(
            Evaluation(0.5 * float(force @ force) / _STIFFNESS, -force @ self.gradients, stiff)
        )


class Stage(Protocol):
    """One of some problems that are solved in turn, each for the parameters that are `free`."""

    @property
    def free(self) -> Array: ...

    def expand(self, x: Array, before: Expansion | None) -> Expansion: ...

    def solve(self, x: Array, space: Space, tol: float, max_iter: int) -> Solution: ...


class PlainStage(NamedTuple):
    loss: Objective
    free: Array

    def expand(self, x: Array, before: Expansion | None) -> Expansion:
        return Expansion(x, self.loss(x, True))

    def solve(self, x: Array, space: Space, tol: float, max_iter: int) -> Solution:
        return minimise(self.loss, x, space, tol=tol, max_iter=max_iter)


class RowStage(NamedTuple):
    loss: RowLoss
    free: Array

    def expand(self, x: Array, before: Expansion | None) -> Expansion:
        """The Hessian is the Lagrangian's, with the multipliers that `before` gives at `x`."""
        loss, weight = self.loss, float(self.loss.weight.sum())
        force, added = np.zeros(len(loss.weight)), None
        if before is not None:
            force[before.rows] = before.forces(x)
        if force.any():
            added = lagrangian(weight * force)
        at = loss.evaluate(x, self.free, LAST_THRESHOLD, added).scaled(1.0 / weight)
        if not loss.has_boundary:
            return Expansion(x, at)
        rows, constraints, gradients = loss.linearised(x, self.free, force > 0, _NEAR)
        if not len(rows):
            return Expansion(x, at)
        at = at._replace(gradient=at.gradient + force[rows] @ gradients)
        return Expansion(x, at, rows, force[rows] - _STIFFNESS * constraints, gradients)

    def solve(self, x: Array, space: Space, tol: float, max_iter: int) -> Solution:
        return minimise_constrained(self.loss, x, space, tol, max_iter)


class Continuation:
    """After `move_to`, `x` is the minimum, unless it has `failed`."""

    def __init__(self, stages: list[Any], start: Array, tol: float, max_iter: int) -> None:
        self.stages: list[Stage] = stages
        self.x, self.tol, self.max_iter, self.failed = start, tol, max_iter, False
        self._last: list[Expansion | None] = [None] * len(stages)

    def move_to(self, whole: Space) -> Array:
        x, self.failed = self.x, False
        for number, stage in enumerate(self.stages):
            space = whole.only(stage.free)
            found, self._last[number] = self._follow(stage, x, space, self._last[number])
            if self._last[number] is None:
                safe = stage.solve(x, space, self.tol, self.max_iter)
                found, self.failed = (
                    x if safe.failure else safe.x,
                    self.failed or bool(safe.failure),
                )
            x = np.where(stage.free, found, x)
        self.x = x
        return x

    def _follow(
        self, stage: Stage, x: Array, space: Space, last: Expansion | None
    ) -> tuple[Array, Expansion | None]:
        """The minimum and the expansion that gave it; or no expansion, if that is not safe."""
        solve, before = partial(minimise, space=space, tol=self.tol, max_iter=_MODEL_STEPS), np.inf
        if last is not None:
            x = np.where(stage.free, solve(last.loss, np.where(stage.free, x, last.origin)).x, x)
        for number in range(_EXPANSIONS):
            last = stage.expand(x, last)
            found = solve(last.loss, x)
            step = found.x - x
            size = float(np.abs(step / np.maximum(1.0, np.abs(x))).max())
            if found.failure or not np.isfinite(last.at.value) or (number > 1 and size > before):
                break
            # Beside a logarithm's pole, steps are short although they gain much.
            gain = abs(step @ last.at.hessian @ step)
            if size <= _LAST_STEP * np.sqrt(self.tol) and gain <= _LAST_STEP**2 * self.tol:
                return found.x, last
            x, before = found.x, size
        return x, None


def extrapolate(known: list[tuple[float, Array]], at: float) -> Array:
    """The polynomial through the `known` points, whose first entries differ."""
    places = [place for place, _ in known]
    weights = [prod((at - b) / (a - b) for b in places if b != a) for a in places]
    return np.dot(weights, [value for _, value in known])
