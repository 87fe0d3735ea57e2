"""Estimating equations with working independence and a constant variance: least squares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from skcr._arrays import BLOCK, add_block, blocks, weighted_gram
from skcr._common import Array
from skcr.distributions._jet import Value, expm1
from skcr.distributions._special import capped_exp
from skcr.solver._newton import Evaluation

# Each link, and its inverse.
GEE_LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Value], Value]]] = {
    "cloglog": (lambda risk: np.log(-np.log1p(-risk)), lambda eta: -expm1(-capped_exp(eta))),
    "log": (np.log, capped_exp),
    "logit": (logit, lambda eta: 1.0 / (1.0 + capped_exp(-eta))),
    "identity": (np.positive, lambda eta: eta),
}
# Two exponentials up to this one can be multiplied, and the product squared.
_LARGEST_EXPONENT = 170.0

# The means, their slopes by the linear predictor, and the slopes of those.
_Means = tuple[Array, Array, Array]


def _exp_of_sums(intercepts: Array, linear: Array) -> Array:
    """exp(a_j + xβ), of shape (times, rows), for one exponential in each row."""
    if max(np.abs(linear).max(), *map(abs, intercepts.tolist())) > _LARGEST_EXPONENT:
        return np.exp(np.minimum(intercepts[:, None] + linear, 2 * _LARGEST_EXPONENT))
    return np.exp(intercepts)[:, None] * np.exp(linear)


def _cloglog(intercepts: Array, linear: Array) -> _Means:
    hazard = _exp_of_sums(intercepts, linear)
    survival = np.negative(hazard)
    slope = hazard * np.exp(survival, out=survival)
    bend = np.multiply(np.subtract(1.0, hazard, out=hazard), slope, out=hazard)
    return np.subtract(1.0, survival, out=survival), slope, bend


def _log(intercepts: Array, linear: Array) -> _Means:
    risk = _exp_of_sums(intercepts, linear)
    return risk, risk.copy(), risk.copy()


def _logit(intercepts: Array, linear: Array) -> _Means:
    odds = _exp_of_sums(intercepts, linear)
    left = 1.0 / (1.0 + odds)
    risk = np.multiply(odds, left, out=odds)
    slope = risk * left
    return risk, slope, np.multiply(np.subtract(left, risk, out=left), slope, out=left)


def _identity(intercepts: Array, linear: Array) -> _Means:
    risk = intercepts[:, None] + linear
    return risk, np.ones(risk.shape), np.zeros(risk.shape)


_MEANS = {"cloglog": _cloglog, "log": _log, "logit": _logit, "identity": _identity}


@dataclass(frozen=True)
class SquaredError:
    """Half the squared error of one cause. Its slots are the intercepts, then the coefficients.

    `response` has the shape (times, rows).
    """

    link: str
    design: Array
    response: Array
    weight: Array
    slots: Array

    @cached_property
    def _share(self) -> Array:
        return self.weight / self.weight.sum()

    @cached_property
    def _alike(self) -> bool:
        return bool(self.weight.min() == self.weight.max())

    @cached_property
    def _ones(self) -> Array:
        """A product with these is faster than a sum over the times."""
        return np.ones(len(self.response))

    def take(self, rows: Array, weight: Array) -> "SquaredError":
        design, response = self.design.T.take(rows, axis=1).T, self.response.take(rows, axis=1)
        return replace(self, design=design, response=response, weight=weight)

    def _errors(self, x: Array, rows: slice) -> _Means:
        """The means less the responses, and the means' derivatives. They may be overwritten."""
        n_times, own = len(self.response), x[self.slots]
        error, slope, bend = _MEANS[self.link](own[:n_times], self.design[rows] @ own[n_times:])
        error -= self.response[:, rows]
        return error, slope, bend

    def _blocks(self) -> Iterator[slice]:
        return blocks(len(self.design), len(self.response), BLOCK // 2)

    def __call__(self, x: Array, derivatives: bool, expected: bool = False) -> Evaluation:
        """With `expected`, the Hessian is DᵀD, as the GEE's sandwich has it."""
        n_times, size = len(self.response), len(self.slots)
        value, gradient, lower = 0.0, np.zeros(size), np.zeros((size, size))
        for rows in self._blocks():
            (error, slope, bend), share = self._errors(x, rows), self._share[rows]
            value += 0.5 * float(self._squares(error, share))
            if not derivatives:
                continue
            if expected:
                np.square(slope, out=bend)
            else:
                bend *= error
                bend += slope * slope
            pull = np.multiply(error, slope, out=error)
            gradient[:n_times] += pull @ share
            gradient[n_times:] += (self._ones @ pull * share) @ self.design[rows]
            self._add_curvature(bend, rows, lower)
        return self.among_all(len(x), value, gradient, lower)

    def _squares(self, error: Array, share: Array) -> Any:
        if self._alike:
            return share[0] * np.vdot(error, error)
        return np.einsum("ti,ti->i", error, error) @ share

    def _add_curvature(self, bend: Array, rows: slice, lower: Array) -> None:
        """To a Hessian that lacks the block above the diagonal, from those by the predictors."""
        n_times, share, design = len(bend), self._share[rows], self.design[rows]
        weighted = design.T * share
        lower.ravel()[:: len(lower) + 1][:n_times] += bend @ share
        lower[n_times:, :n_times] += weighted @ bend.T
        weighted *= self._ones @ bend
        lower[n_times:, n_times:] += weighted @ design

    def among_all(self, size: int, value: float, gradient: Any, lower: Array) -> Evaluation:
        """As a function of all `size` parameters."""
        n_times = len(self.response)
        whole = Evaluation(value, np.zeros(size), np.zeros((size, size)))
        lower[:n_times, n_times:] = lower[n_times:, :n_times].T
        whole.gradient[self.slots] = gradient
        add_block(whole.hessian, self.slots, lower)
        return whole

    def scoring(self, x: Array) -> Evaluation:
        """The gradient and DᵀD. Without coefficients, all rows have the same means."""
        n_times, own = len(self.response), x[self.slots]
        if own[n_times:].any():
            return self(x, True, expected=True)
        mean, slope, _ = (each[:, 0] for each in _MEANS[self.link](own[:n_times], np.zeros(1)))
        share, square, lower = self._share, slope * slope, np.zeros((len(own), len(own)))
        by_row = (slope @ mean - slope @ self.response) * share
        gradient = np.concatenate([slope * (mean - self.response @ share), by_row @ self.design])
        lower[:n_times, :n_times] = np.diag(square)
        lower[n_times:, :n_times] = np.outer(share @ self.design, square)
        lower[n_times:, n_times:] = square.sum() * weighted_gram(self.design, share)
        return self.among_all(len(x), np.nan, gradient, lower)

    def add_scores(self, x: Array, rows: slice, out: Array, lower: Array) -> None:
        """Write some rows' scores into `out`, which has the shape (parameters, rows), and add their
        share of DᵀD to `lower`, which `among_all` completes.
        """
        (error, slope, _), n_times = self._errors(x, rows), len(self.response)
        out[self.slots[:n_times]] = pull = np.multiply(error, slope, out=error)
        out[self.slots[n_times:]] = self.design[rows].T * (self._ones @ pull)
        self._add_curvature(np.square(slope, out=slope), rows, lower)
