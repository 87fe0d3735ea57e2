"""Quadratic models of a loss with a ridge penalty, and their minimum among coefficients' signs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from skcr._common import Array

# Added to each curvature, in proportion and outright, so that equal columns can be factorised.
# It changes the steps, and not the point at which they stop.
_RELATIVE_DAMPING, _DAMPING = 1e-10, 1e-13
# Rounding that is larger still is met by raising the damping by this factor, at most so often.
_MORE_DAMPING, _RAISES = 100.0, 10


class Solver(Protocol):
    def __call__(self, vector: Array) -> Array: ...


class Hessian(Protocol):
    def times(self, vector: Array) -> Array: ...

    def factorised(self, ridge: Array, among: Array) -> Solver:
        """Solves with the rows and columns that `among` marks, and `ridge` on the diagonal."""


@dataclass(frozen=True)
class DenseHessian:
    matrix: Array

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def factorised(self, ridge: Array, among: Array) -> Solver:
        own = np.flatnonzero(among)
        matrix = self.matrix.take(own, axis=0).take(own, axis=1)
        diagonal = matrix.diagonal() + ridge[own]
        damping = _RELATIVE_DAMPING * np.abs(diagonal) + _DAMPING
        for _ in range(_RAISES):
            matrix.flat[:: len(own) + 1] = diagonal + damping
            factor, failed = dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                break
            damping = damping * _MORE_DAMPING
        return lambda vector: dpotrs(factor, vector, lower=True)[0]


@dataclass(frozen=True)
class Kernel:
    """A `design` with more columns than rows, and ridge penalties up to a factor: their `shape`."""

    design: Array
    shape: Array

    def gram_of(self, columns: Array) -> Array:
        scaled = self.design[:, columns] / np.sqrt(self.shape[columns])
        return scaled @ scaled.T

    @cached_property
    def gram(self) -> Array:
        return self.gram_of(self.shape > 0)


@dataclass(frozen=True)
class LowRankHessian:
    """ZᵀMZ, for the design Z of a `kernel` and the Hessian M by its rows' linear predictors.

    Woodbury's identity leaves one equation for each row, and one for each column without a ridge.
    """

    kernel: Kernel
    by_rows: Array

    def times(self, vector: Array) -> Array:
        return self.by_rows @ (self.kernel.design @ vector) @ self.kernel.design

    def factorised(self, ridge: Array, among: Array) -> Solver:
        design, shrunk, n_rows = self.kernel.design, ridge > 0, len(self.by_rows)
        gram = self.kernel.gram - self.kernel.gram_of(shrunk & ~among)
        inverse, plain = among * shrunk / np.where(shrunk, ridge, 1.0), among & ~shrunk
        system = np.block(
            [
                [self.by_rows @ gram / ridge.max(), -self.by_rows @ design[:, plain]],
                [design[:, plain].T, _DAMPING * np.eye(plain.sum())],
            ]
        )
        system[np.arange(n_rows), np.arange(n_rows)] += 1.0
        factor, pivots, _ = dgetrf(system)

        def solve(vector: Array) -> Array:
            whole = np.zeros(len(among))
            whole[among] = vector
            known = np.append(self.by_rows @ (design @ (inverse * whole)), whole[plain])
            found = dgetrs(factor, pivots, known)[0]
            step = inverse * (whole - found[:n_rows] @ design)
            step[plain] = found[n_rows:]
            return step[among]

        return solve


class Quadratic:
    """A Hessian of the parameters at `places`. It keeps its last factorisation."""

    def __init__(self, hessian: Hessian, places: Array) -> None:
        self.hessian, self.places = hessian, places
        self._last: tuple[bytes, Solver] | None = None

    def solve(self, ridge: Array, among: Array, vector: Array) -> Array:
        key = among.tobytes() + ridge.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self.hessian.factorised(ridge, among)
        return self._last[1](vector[among])

    def step(self, x: Array, slope: Array, ridge: Array, sign: Array, moving: Array) -> Array:
        """A step of the `moving` parameters that lowers the model, and crosses no 0.

        Each has to keep its `sign`, unless that is 0. One that reaches 0 stays there, and the
        others then move on to their minimum.
        """
        point, pull, lowest, moving = np.zeros(len(x)), slope, 0.0, moving.copy()
        while moving.any():
            target = point.copy()
            target[moving] -= self.solve(ridge, moving, pull)
            crossing = (x + target) * sign < 0
            if not crossing.any():
                return target
            trial = np.where(crossing, -x, target)
            bent = self.hessian.times(trial) + ridge * trial
            if trial @ (slope + 0.5 * bent) >= lowest:
                # Stopping them all at once does not descend: go as far as the first 0.
                room = np.where(crossing, (x + point) / (point - target), np.inf)
                crossing = room <= room.min()
                trial = np.where(crossing, -x, point + room.min() * (target - point))
                bent = self.hessian.times(trial) + ridge * trial
            point, pull, lowest = trial, slope + bent, trial @ (slope + 0.5 * bent)
            moving &= ~crossing
        return point
