"""The one solver: Newton's method with bounds, an elastic net and a line search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from skcr._common import Array

# The longest first step. With columns at unit variance, a longer one would overshoot any optimum.
RADIUS = 4.0
# The longest step that is taken unchecked.
_SHORT_STEP = 0.5
# After a whole step the radius may grow to this multiple of it, and after a shortened one it is
# set a little beyond the length that worked. It stays where it can still recover in a few steps.
_GROWTH, _BEYOND, _RADII = 3.0, 1.5, (0.02, 1e3)
# The share of the predicted fall that a step must achieve: Armijo's usual constant.
_ARMIJO = 1e-4
# The relative rounding error of a loss, below which a rise is no rise.
_ROUNDING = 4e-15
# A step that has been cut to this share of its length gains nothing.
_SHORTEST = 1e-9
# A squared decrement that is close enough at any tolerance, and one that is mere rounding.
_CLOSE, _NOISE = 1e-9, 1e-13
# Newton's decrement falls quadratically near a minimum. One that keeps this share has stalled.
_STALLED = 0.8
# So has a loss that falls by no more than this in so many steps.
_NO_FALL, _PATIENCE = 1e-8, 12
# A step this long that no longer lowers the loss runs along a ridge.
_RIDGE_STEP = 1e-3
# Derivatives above this would overflow when they are scaled.
_LARGEST = 1e250
# Damping starts at the rounding of the largest curvature, and doubles through the range of floats.
_LEAST_DAMPING, _DOUBLINGS = 1e-15, 2.0 ** np.arange(1000)
# Each bound is taken up and released a few times at most, and only for a slope above rounding.
_SPARE_ROUNDS, _ROUNDS_PER_BOUND, _RELEASE = 10, 4, 1e-14
# A step to a bound is lengthened by this factor, so that it lands there whatever the rounding.
_OVERSHOOT = 1 + 1e-12
# A step keeps this share of the distance to a barrier: Newton's steps back from one only double it.
_TOWARD_BARRIER = 0.2


class Evaluation(NamedTuple):
    """A loss, and its derivatives if they were asked for."""

    value: float
    gradient: Array = np.empty(0)
    hessian: Array = np.empty((0, 0))

    def scaled(self, factor: float) -> "Evaluation":
        return Evaluation(factor * self.value, factor * self.gradient, factor * self.hessian)

    def plus(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(*map(add, self, other))


# (parameters, whether derivatives are wanted) -> Evaluation
Objective = Callable[[Array, bool], Evaluation]


@dataclass(frozen=True)
class Space:
    """Which parameters may move, how far, and what each costs: l1 · |x| + l2 · x² / 2.

    The loss has a logarithmic barrier at 0 in those that are `logged`.
    """

    free: Array
    lower: Array
    upper: Array
    l1: Array
    l2: Array
    logged: Array | bool = False

    @classmethod
    def of(cls, free: Array, penalised: Array, alpha: float, l1_ratio: float) -> "Space":
        """No bounds, and the elastic net on the `penalised` parameters."""
        unbounded, strength = np.full(len(free), np.inf), alpha * penalised
        return cls(free, -unbounded, unbounded, strength * l1_ratio, strength * (1.0 - l1_ratio))

    def only(self, free: Array) -> "Space":
        return replace(self, free=self.free & free)

    def penalty(self, x: Array) -> float:
        return float(self.l1.dot(np.abs(x)) + 0.5 * self.l2.dot(x * x))

    def pinned(self, x: Array) -> Array:
        """The free parameters that sit on a bound, or at the kink of the L1 penalty."""
        return self.free & ((x <= self.lower) | (x >= self.upper) | ((self.l1 > 0) & (x == 0)))


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `failure` is a code that says why, if not at a minimum."""

    x: Array
    value: float
    at: Evaluation
    n_iter: int
    failure: str = ""
    # The loss had stopped falling while the parameters still moved.
    on_ridge: bool = False
    # How often a step had to be shortened.
    n_shortened: int = 0


def _clip(x: Array, low: Array, high: Array) -> Array:
    """On a short vector, this takes a third of the time of `np.clip`."""
    return np.minimum(np.maximum(x, low), high)


def solve_definite(matrix: Array, vector: Array) -> Array | None:
    """Solve by Cholesky; None if the matrix is not positive definite."""
    _, solution, info = dposv(matrix, vector)
    return solution if info == 0 and np.isfinite(solution).all() else None


def _convex_model(hessian: Array, slope: Array, radius: float) -> tuple[Array, Array]:
    """A positive definite Hessian whose Newton step stays within `radius`, and that step."""
    step = solve_definite(hessian, -slope)
    if step is not None and np.abs(step).max() <= radius:
        return hessian, step
    values, vectors = np.linalg.eigh(hessian)
    along = vectors.T @ slope
    values = np.abs(values)
    # Damping shortens the flat directions most, and leaves the well-determined ones alone.
    damping = max(_LEAST_DAMPING * values.max(), 1e-300) * _DOUBLINGS
    damping = damping[: damping.searchsorted(np.sqrt(along @ along) / radius) + 1]
    short = np.square(along / (values + damping[:, None])).sum(axis=1) <= radius * radius
    values = values + damping[short.argmax() if short.any() else -1]
    return (vectors * values) @ vectors.T, -vectors @ (along / values)


def _inside_box(hessian: Array, slope: Array, step: Array, low: Array, high: Array) -> Array:
    """Minimise the quadratic model over low <= step <= high, by an active-set method."""

    def model(point: Array) -> float:
        return float(point @ (slope + 0.5 * hessian @ point))

    point, target = np.zeros(len(step)), step
    held = np.zeros(len(step), dtype=bool)
    for _ in range(_SPARE_ROUNDS + _ROUNDS_PER_BOUND * len(step)):
        clipped = _clip(target, low, high)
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
            if inward.max() <= _RELEASE:
                break
            held[inward.argmax()] = False
        target = point.copy()
        if not held.all():
            move = solve_definite(hessian[~held][:, ~held], (slope + hessian @ point)[~held])
            if move is None:
                break
            target[~held] -= move
    return point


class Step(NamedTuple):
    move: Array
    low: Array
    high: Array
    # The squared Newton decrement: the fall in the loss that the slope predicts.
    decrement: float
    size: float
    steepest: float
    # Whether it was shortened, or the loss is not convex here. It then predicts too small a fall.
    damped: bool = False


# (parameters, their penalised loss, the next step) -> whether there is no need to go on
Until = Callable[[Array, float, Step], bool]
ABANDONED = "abandoned"


def newton_step(x: Array, at: Evaluation, space: Space, radius: float) -> Step:
    slope, low, high = at.gradient + space.l2 * x, space.lower, space.upper
    if np.count_nonzero(space.l1):
        # Within one orthant the L1 penalty is linear, and its kink is a bound.
        sign = np.where(x != 0, np.sign(x), np.where(slope > 0, -1.0, 1.0)) * (space.l1 > 0)
        slope = slope + space.l1 * sign
        low, high = np.where(sign > 0, 0.0, low), np.where(sign < 0, 0.0, high)
    free = space.free
    if boxed := bool(np.count_nonzero(np.isfinite(low)) or np.count_nonzero(np.isfinite(high))):
        free = free & ~(((x <= low) & (slope >= 0)) | ((x >= high) & (slope <= 0)))
    if np.count_nonzero(space.logged):
        low, boxed = np.where(space.logged, np.maximum(low, _TOWARD_BARRIER * x), low), True
    (moving,) = free.nonzero()
    move = np.zeros(len(x))
    if not len(moving):
        return Step(move, low, high, 0.0, 0.0, 0.0)
    # A parameter that has grown large moves in proportion to its size.
    scale = np.maximum(1.0, np.abs(x[moving]))
    hessian = at.hessian.take(moving, 0).take(moving, 1)
    hessian.ravel()[:: len(moving) + 1] += space.l2[moving]
    steepness, slope = np.abs(slope[moving]), slope[moving] * scale
    hessian *= scale * scale[:, None]
    model, step = _convex_model(hessian, slope, radius)
    below, above = ((low - x)[moving] / scale, (high - x)[moving] / scale) if boxed else (low, high)
    if boxed and np.count_nonzero((step <= below) | (step >= above)):
        step = _inside_box(model, slope, step, below, above)
        bounded = (step <= below) | (step >= above)
        scale[bounded] *= _OVERSHOOT
        steepness[bounded] = 0.0
    move[moving] = step * scale
    size, steepest = float(np.abs(step).max()), float(steepness.max())
    return Step(move, low, high, -float(slope.dot(step)), size, steepest, model is not hessian)


def stepped(solution: Solution, space: Space) -> Array:
    """Where Newton's next step leads, which takes no further evaluation."""
    step = newton_step(solution.x, solution.at, space, _SHORT_STEP)
    return _clip(solution.x + step.move, step.low, step.high)


def _usable(at: Evaluation) -> bool:
    """Finite, with room left for scaling."""
    return bool(abs(at.value + at.gradient.sum()) + np.abs(at.hessian).sum() < _LARGEST)


def minimise(
    objective: Objective,
    start: Array,
    space: Space,
    *,
    tol: float,
    max_iter: int,
    radius: float = RADIUS,
    until: Until | None = None,
) -> Solution:
    """Minimise `objective` plus the penalty of `space`.

    It has converged when the Newton decrement is below `tol` and the gradient below √tol, or
    when the decrement is below √tol and rounding or a flat ridge stops all further gain.
    The first step is no longer than `radius`, relative to each parameter that is larger than 1.
    It stops short, with the failure `ABANDONED`, where `until` says so.
    """
    x = _clip(start, space.lower, space.upper)
    at = objective(x, True)
    if not _usable(at):
        return Solution(x, np.inf, at, 0, "start")
    history, previous, n_shortened = [at.value + space.penalty(x)], np.inf, 0
    while True:
        value, n_iter = history[-1], len(history) - 1
        stop = partial(Solution, x, value, at, n_iter, n_shortened=n_shortened)
        step = newton_step(x, at, space, radius)
        if step.decrement <= tol * tol and step.steepest <= np.sqrt(tol):
            return stop()
        close = step.decrement <= max(tol, _CLOSE)
        level = n_iter >= _PATIENCE and history[-1 - _PATIENCE] - value < _NO_FALL
        if close and (level or _NOISE > step.decrement > _STALLED * previous):
            return stop(on_ridge=step.size > _RIDGE_STEP)
        if until and until(x, value, step):
            return stop(ABANDONED)
        if n_iter >= max_iter:
            return stop("max_iter")
        rounding, length = _ROUNDING * max(1.0, abs(value)), 1.0
        while True:
            trial = _clip(x + length * step.move, step.low, step.high)
            # The whole step is nearly always taken, so its derivatives are not wasted.
            there = objective(trial, length == 1.0)
            n_shortened += length < 1.0
            penalty = space.penalty(trial)
            fall = value - there.value - penalty
            if fall >= _ARMIJO * length * step.decrement - rounding:
                there = there if length == 1.0 else objective(trial, True)
                if _usable(there):
                    break
            length *= _shortening(length * step.decrement, fall)
            if length < _SHORTEST:
                return stop(on_ridge=step.size > _RIDGE_STEP) if close else stop("line_search")
        if length == 1.0:
            radius = min(max(radius, _GROWTH * step.size), _RADII[1])
        else:
            radius = max(_BEYOND * length * step.size, _RADII[0])
        x, at, previous = trial, there, step.decrement
        history.append(at.value + penalty)


def _shortening(predicted: float, fall: float) -> float:
    """The lowest point of the parabola through what is known, between a tenth and a half of a
    step as in Dennis and Schnabel's line search; a quarter where the loss overflowed.
    """
    lowest = 0.5 * predicted / max(predicted - fall, 1e-300)
    return min(max(lowest, 0.1), 0.5) if np.isfinite(fall) else 0.25


def merge_solutions(solutions: list[tuple[Array, Solution]], x: Array) -> Solution:
    """One solution from those of independent problems, each with the mask of its own slots."""
    x, found = x.copy(), [solution for _, solution in solutions]
    at = Evaluation(0.0, np.zeros(len(x)), np.zeros((len(x), len(x))))
    for own, solution in solutions:
        x[own] = solution.x[own]
        at = at.plus(solution.at) if len(solution.at.gradient) else at
    failure = next((each.failure for each in found if each.failure), "")
    value, n_iter = sum(each.value for each in found), max(each.n_iter for each in found)
    return Solution(x, value, at, n_iter, failure, any(each.on_ridge for each in found))
