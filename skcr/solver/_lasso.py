"""Follow the minimum of a convex loss of linear predictors as its elastic net weakens.

There may be far more parameters than rows. Newton's method sees only a working set: what is not 0,
and what the strong rule expects to leave 0 (Tibshirani et al. 2012, Strong rules for discarding
predictors in lasso-type problems). The optimality conditions of all others are checked afterwards,
and any that fails joins the set, so the rule saves time and changes no result.
"""

from dataclasses import replace
from math import log
from typing import Any, Protocol

import numpy as np

from skcr._common import Array
from skcr.solver._continuation import extrapolate
from skcr.solver._newton import RADIUS, Space
from skcr.solver._quadratic import DenseHessian, Kernel, LowRankHessian, Quadratic

# A penalty is reached through others that fall by this factor at most, each solved to a tolerance
# that only has to find about the right parameters. A start from further away takes in wrong ones.
_STRIDE, _ROUGH_TOL = 0.6, 1e-2
# In one step, the parameters that are not 0 at most double, or else grow by this number.
_ENTERING = 10
# A Hessian serves again while the squared decrement falls to this share in each step.
_CONTRACTION = 2e-2
# As in `minimise`: Armijo's constant, the rounding of a loss, and the shortest share of a step.
_ARMIJO, _ROUNDING, _SHORTEST = 1e-4, 4e-15, 1e-9
# A squared decrement that is close enough, and one that is rounding if it keeps the last share.
_CLOSE, _NOISE, _STALLED = 1e-9, 1e-13, 0.8
# Parameters for each linear predictor, from which equations in the predictors are the cheaper.
_LOW_RANK = 1.5
# Linear predictors for each parameter, from which the rows are far from being fitted exactly.
_SPARE_ROWS = 10
# A Hessian is of the whole working set, and so serves whatever enters, up to this multiple of the
# parameters that move.
_ROOM = 1.5


class LinearLoss(Protocol):
    """A loss of `n_predictors` linear predictors in the parameters `x[slots]`."""

    slots: Array
    n_predictors: int

    def only(self, wanted: Array) -> Any:
        """The loss with the other parameters at 0. It may keep more than the `wanted` ones."""

    def at(self, own: Array) -> Any:
        """At `own` values of its parameters, an object with the loss's `value`, and `gradient()`,
        `hessian(places)` for some of the parameters, and `predictor_hessian()`.
        """

    def gradient_from(self, point: Any) -> Array:
        """By its own parameters, at a point of a loss that `only` gave."""

    def design(self, places: Array) -> Array:
        """The predictors' slopes by some parameters."""


class ElasticNetPath:
    """Minima of `loss` under multiples of the penalty of `unit`, each started from the last.

    After `move_to`, `x` is the minimum, `point` the loss there, and `failure` says why it is not.
    """

    def __init__(self, loss: LinearLoss, unit: Space, tol: float, max_iter: int) -> None:
        self.loss, self.unit, self.tol, self.max_iter = loss, unit, tol, max_iter
        self.x = np.zeros(len(unit.free))
        self._known: list[tuple[float, Array]] = []
        self._working = np.empty(0, dtype=bool)
        self._quadratic: Quadratic | None = None
        self._kernel: tuple[Array, Kernel] | None = None
        self._some: Any = None
        self._slow = False
        strength = unit.l1 if unit.l1.any() else unit.l2
        # With the penalised parameters held at 0.
        self._solve(unit.only(strength == 0), self.x, unit.free & (strength == 0), tol)
        shrunk = unit.free & (unit.l1 > 0)
        self.null_gradient = self.gradient
        self.alpha = float((np.abs(self.gradient[shrunk]) / unit.l1[shrunk]).max(initial=0.0))
        self.largest = self.alpha

    def move_to(self, alpha: float) -> None:
        while alpha < _STRIDE * self.alpha and self.largest:
            self._move(_STRIDE * self.alpha, _ROUGH_TOL)
        self._move(alpha, self.tol)

    def _move(self, alpha: float, tol: float) -> None:
        unit, x = self.unit, self.x
        space = replace(unit, l1=alpha * unit.l1, l2=alpha * unit.l2)
        strong = np.abs(self.gradient) >= (2 * alpha - max(self.alpha, alpha)) * unit.l1
        self._solve(space, self._guess(alpha), unit.free & (strong | (x != 0)), tol)
        self.alpha = min(alpha, self.largest or alpha)
        self._known = [
            *(each for each in self._known if each[0] > self.alpha),
            (self.alpha, self.x),
        ][-3:]

    def _guess(self, alpha: float) -> Array:
        """Onward from the last minima, but not across a kink."""
        x, known = self.x, self._known
        if len(known) < 2:
            return x
        (before, _), (last, _) = known[-2:]
        if not last * (last / before) ** 2 < alpha < last:
            return x
        # With rows to spare, a minimum moves in proportion to the penalty. With few, it runs off
        # as the logarithm.
        scale = float if np.count_nonzero(x) * _SPARE_ROWS < self.loss.n_predictors else log
        if scale is float and self._quadratic and not self.unit.l1.any():
            return self._along_ridge(self._quadratic, alpha)
        guess = extrapolate([(scale(a), own) for a, own in known], scale(alpha))
        kinked = (self.unit.l1 > 0) & (known[0][1] * x <= 0)
        if kinked.any():
            guess[kinked] = extrapolate(
                [(scale(a), own[kinked]) for a, own in known[-2:]], scale(alpha)
            )
        guess[(guess * x <= 0) & (self.unit.l1 > 0)] = 0.0
        return guess

    def _along_ridge(self, model: Quadratic, alpha: float) -> Array:
        """For a quadratic loss, (H + alpha · ridge) x is the same all along the path. So that is
        carried onward, as a function of how far the parameters have been shrunk.
        """
        slots, guess = self._some.slots[model.places], self.x.copy()
        ridge, last = self.unit.l2[slots], self.x[slots]
        bent = [model.hessian.times(x[slots]) for _, x in self._known]
        shrinking = float(ridge @ (last * last) / max(last @ bent[-1], 1e-300))
        known = [
            (a / (1.0 + a * shrinking), own + a * ridge * x[slots])
            for (a, x), own in zip(self._known, bent, strict=True)
        ]
        pull = extrapolate(known, alpha / (1.0 + alpha * shrinking))
        guess[slots] = model.solve(alpha * ridge, np.ones(len(slots), dtype=bool), pull)
        return guess

    def _solve(self, space: Space, x: Array, working: Array, tol: float) -> None:
        self.n_iter, self.failure, x = 0, "", x.copy()
        while True:
            if self._some is None or (self._working != working).any():
                self._working, self._some = working, self.loss.only(working)
                self._quadratic = self._kernel = None
            own = self._some.slots
            x[own] = self._newton(x[own], working[own], space.l1[own], space.l2[own], tol)
            self.x, self.gradient = x, np.zeros(len(x))
            self.gradient[self.loss.slots] = self.loss.gradient_from(self.point)
            missed = space.free & ~working & (np.abs(self.gradient) > space.l1)
            if self.failure or not missed.any():
                return
            working = working | missed

    def _model(self, moving: Array, l2: Array) -> Quadratic:
        places, loss = np.flatnonzero(moving), self._some
        if np.count_nonzero(l2[places]) <= _LOW_RANK * loss.n_predictors:
            return Quadratic(DenseHessian(self.point.hessian(places)), places)
        if self._kernel is None or not np.array_equal(self._kernel[0], places):
            self._kernel = places, Kernel(loss.design(places), l2[places] / l2[places].max())
        return Quadratic(LowRankHessian(self._kernel[1], self.point.predictor_hessian()), places)

    def _newton(self, x: Array, free: Array, l1: Array, l2: Array, tol: float) -> Array:
        """Minimise over the working set. A Hessian is kept for as long as it serves."""

        def evaluate(x: Array) -> tuple[Any, float]:
            point = self._some.at(x)
            return point, point.value + l1 @ np.abs(x) + 0.5 * l2 @ (x * x)

        self.point, value = evaluate(x)
        if not np.isfinite(value):
            x = self.x[self._some.slots]
            self.point, value = evaluate(x)
        previous, stale, kinked = np.inf, self._slow, l1.any()
        sign, moving, waiting = np.zeros(len(x)), free, False
        while True:
            slope = self.point.gradient() + l2 * x
            if kinked:
                # Within one orthant the L1 penalty is linear.
                sign = np.sign(np.where(x != 0, x, -slope)) * (l1 > 0)
                slope += l1 * sign
                moving, waiting = _moving((x == 0) & (l1 > 0), slope * sign, free)
            if not (n_moving := np.count_nonzero(moving)):
                return x
            model = self._quadratic
            fresh = stale or model is None or np.count_nonzero(moving[model.places]) < n_moving
            if fresh or model is None:
                model = self._quadratic = self._model(
                    free if free.sum() <= _ROOM * n_moving else moving, l2
                )
            own, step = model.places, np.zeros(len(x))
            step[own] = model.step(x[own], slope[own], l2[own], sign[own], moving[own])
            decrement = -float(slope @ step)
            close = decrement <= max(tol, _CLOSE)
            stalled = fresh and _NOISE > decrement > _STALLED * previous
            if (decrement <= tol * tol or stalled) and not waiting:
                return x
            if self.n_iter >= self.max_iter or not np.isfinite(decrement):
                self.failure = "max_iter" if np.isfinite(decrement) else "start"
                return x
            length = RADIUS / max(RADIUS, np.abs(step / np.maximum(1.0, np.abs(x))).max())
            shortest, rounding = _SHORTEST * length, _ROUNDING * max(1.0, abs(value))
            while True:
                point, there = evaluate(trial := x + length * step)
                if value - there >= _ARMIJO * length * decrement - rounding:
                    break
                if (length := length / 2) < shortest:
                    self.failure = "" if close else "line_search"
                    return x
            stale = length < 1.0 or (not fresh and decrement > _CONTRACTION * previous)
            self._slow = stale or self.n_iter > 1
            x, value, previous, self.point = trial, there, decrement, point
            self.n_iter += 1


def _moving(at_kink: Array, outward: Array, free: Array) -> tuple[Array, bool]:
    """The parameters of the next step, and whether others would leave 0 too.

    `outward` is the slope of the penalised loss away from 0.
    """
    moving, entering = free & ~at_kink, np.flatnonzero(free & at_kink & (outward < 0))
    if not len(entering):
        return moving, False
    most = max(_ENTERING, int(moving.sum()))
    moving[entering[np.argsort(outward[entering], kind="stable")[:most]]] = True
    return moving, len(entering) > most
