"""The one solver: Newton's method with bounds, an elastic net and a line search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from skcr._common import Array

RADIUS = 4.0


class Evaluation(NamedTuple):
    """A loss per unit of weight, and its derivatives if they were asked for."""

    value: float
    gradient: Array = np.empty(0)
    hessian: Array = np.empty((0, 0))


# (parameters, whether derivatives are wanted) -> Evaluation
Objective = Callable[[Array, bool], Evaluation]


@dataclass(frozen=True)
class Space:
    """Which parameters may move, how far, and what each costs: l1 · |x| + l2 · x² / 2."""

    free: Array
    lower: Array
    upper: Array
    l1: Array
    l2: Array

    @classmethod
    def of(cls, free: Array, penalised: Array, alpha: float, l1_ratio: float) -> "Space":
        """No bounds, and the elastic net on the `penalised` parameters."""
        endless, strength = np.full(len(free), np.inf), alpha * penalised
        return cls(free, -endless, endless, strength * l1_ratio, strength * (1.0 - l1_ratio))

    def only(self, free: Array) -> "Space":
        return replace(self, free=self.free & free)

    def penalty(self, x: Array) -> float:
        return float(self.l1 @ np.abs(x) + 0.5 * self.l2 @ (x * x))

    def pinned(self, x: Array) -> Array:
        """The free parameters that sit on a bound, or at the kink of the L1 penalty."""
        return self.free & ((x <= self.lower) | (x >= self.upper) | ((self.l1 > 0) & (x == 0)))


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `failure` says why, if that is not a minimum."""

    x: Array
    value: float
    at: Evaluation
    n_iter: int
    failure: str = ""
    # The loss had stopped falling while the parameters still moved.
    on_ridge: bool = False


def _solve(matrix: Array, vector: Array) -> Array | None:
    """Solve by Cholesky; None if the matrix is not positive definite."""
    _, solution, info = dposv(matrix, vector)
    return solution if info == 0 and np.isfinite(solution).all() else None


def _convex_model(hessian: Array, slope: Array, radius: float) -> tuple[Array, Array]:
    """A positive definite Hessian whose Newton step stays within `radius`, and that step."""
    step = _solve(hessian, -slope)
    if step is not None and np.abs(step).max() <= radius:
        return hessian, step
    values, vectors = np.linalg.eigh(hessian)
    along = vectors.T @ slope
    values = np.abs(values)
    # Damping shortens the flat directions most, and leaves the well-determined ones alone.
    damping = max(1e-15 * values.max(), 1e-300) * 2.0 ** np.arange(0, 1000, 1.0)[:, None]
    least = np.linalg.norm(along) / radius
    damping = damping[: np.searchsorted(damping[:, 0], least) + 1]
    short = np.linalg.norm(along / (values + damping), axis=1) <= radius
    values = values + damping[short.argmax() if short.any() else -1]
    return (vectors * values) @ vectors.T, -vectors @ (along / values)


def _inside_box(hessian: Array, slope: Array, step: Array, low: Array, high: Array) -> Array:
    """Minimise the quadratic model over low <= step <= high, by an active-set method."""
    if ((low <= step) & (step <= high)).all():
        return step

    def model(point: Array) -> float:
        return float(point @ (slope + 0.5 * hessian @ point))

    point, target = np.zeros(len(step)), step
    held = np.zeros(len(step), dtype=bool)
    for _ in range(10 + 4 * len(step)):
        clipped = np.clip(target, low, high)
        outside = clipped != target
        if outside.any():
            if model(clipped) >= model(point):
                # Clipping all at once does not descend: go as far as the first bound.
                room = np.where(outside, (clipped - point) / (target - point), np.inf)
                outside = room <= room.min()
                clipped = np.where(outside, clipped, point + room.min() * (target - point))
            point, held = clipped, held | outside
        else:
            point = target
            pull = slope + hessian @ point
            inward = np.where(point <= low, -pull, pull) * held
            if inward.max() <= 1e-14:
                break
            held[inward.argmax()] = False
        target = point.copy()
        if not held.all():
            move = _solve(hessian[np.ix_(~held, ~held)], (slope + hessian @ point)[~held])
            if move is None:
                break
            target[~held] -= move
    return point


class _Step(NamedTuple):
    move: Array
    low: Array
    high: Array
    # The fall in the loss that the slope promises: the squared Newton decrement.
    promise: float
    size: float
    steepest: float


def newton_step(x: Array, at: Evaluation, space: Space, radius: float) -> _Step:
    slope, low, high = at.gradient + space.l2 * x, space.lower, space.upper
    if space.l1.any():
        # Within one orthant the L1 penalty is linear, and its kink is a bound.
        sign = np.where(x != 0, np.sign(x), np.where(slope > 0, -1.0, 1.0)) * (space.l1 > 0)
        slope = slope + space.l1 * sign
        low, high = np.where(sign > 0, 0.0, low), np.where(sign < 0, 0.0, high)
    blocked = ((x <= low) & (slope >= 0)) | ((x >= high) & (slope <= 0))
    moving = np.flatnonzero(space.free & ~blocked)
    move = np.zeros(len(x))
    if not len(moving):
        return _Step(move, low, high, 0.0, 0.0, 0.0)
    # A parameter that has grown large moves in proportion to its size.
    scale = np.maximum(1.0, np.abs(x[moving]))
    hessian = at.hessian[moving[:, None], moving]
    hessian.flat[:: len(moving) + 1] += space.l2[moving]
    slope = slope[moving] * scale
    hessian, step = _convex_model(hessian * scale * scale[:, None], slope, radius)
    room = (low - x)[moving] / scale, (high - x)[moving] / scale
    step = _inside_box(hessian, slope, step, *room)
    move[moving] = step * scale
    # Land on a bound exactly, whatever the rounding.
    move[moving[step <= room[0]]] *= 1 + 1e-12
    move[moving[step >= room[1]]] *= 1 + 1e-12
    steepest = np.abs(slope / scale)[(room[0] < step) & (step < room[1])].max(initial=0.0)
    return _Step(move, low, high, -float(slope @ step), float(np.abs(step).max()), float(steepest))


def _usable(at: Evaluation) -> bool:
    """Finite, with room left for scaling."""
    return bool(abs(at.value + at.gradient.sum()) + np.abs(at.hessian).sum() < 1e250)


def minimise(
    objective: Objective,
    start: Array,
    space: Space,
    *,
    tol: float,
    max_iter: int,
    radius: float = RADIUS,
) -> Solution:
    """Minimise `objective` plus the penalty of `space`.

    It has converged when the Newton decrement is below `tol` and the gradient below √tol, or
    when the decrement is below √tol and rounding or a flat ridge stops all further gain.
    The first step is no longer than `radius`, relative to each parameter that is larger than 1.
    """
    x = np.clip(start, space.lower, space.upper)
    at = objective(x, True)
    if not _usable(at):
        return Solution(x, np.inf, at, 0, "the likelihood cannot be evaluated at the start")
    history = [at.value + space.penalty(x)]
    previous = np.inf
    while True:
        value, n_iter = history[-1], len(history) - 1
        step = newton_step(x, at, space, radius)
        if step.promise <= tol * tol and step.steepest <= np.sqrt(tol):
            return Solution(x, value, at, n_iter)
        close = step.promise <= max(tol, 1e-9)
        if close and (
            1e-13 > step.promise > 0.8 * previous or (n_iter >= 12 and history[-13] - value < 1e-8)
        ):
            return Solution(x, value, at, n_iter, on_ridge=step.size > 1e-3)
        if n_iter >= max_iter:
            return Solution(x, value, at, n_iter, "it reached max_iter")
        rounding, length = 4e-15 * max(1.0, abs(value)), 1.0
        while True:
            trial = np.clip(x + length * step.move, step.low, step.high)
            # The whole step is nearly always taken, so its derivatives are not wasted.
            there = objective(trial, length == 1.0)
            fall = value - there.value - space.penalty(trial)
            if fall >= 1e-4 * length * step.promise - rounding:
                there = there if length == 1.0 else objective(trial, True)
                if _usable(there):
                    break
            # Go to the lowest point of the parabola through what is known, within limits.
            lowest = 0.5 * step.promise * length / max(step.promise * length - fall, 1e-300)
            length *= min(lowest, 0.5) if lowest > 0.1 else 0.1 if np.isfinite(fall) else 0.25
            if length < 1e-9:
                failure = (
                    "" if close else "no step along the Newton direction raised the likelihood"
                )
                return Solution(x, value, at, n_iter, failure, on_ridge=close and step.size > 1e-3)
        if length == 1.0:
            radius = min(max(radius, 3.0 * step.size), 1e3)
        else:
            radius = max(1.5 * length * step.size, 0.02)
        x, at, previous = trial, there, step.promise
        history.append(at.value + space.penalty(x))
