"""Estimating equations with working independence and a constant variance: least squares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logit

from skcr._arrays import BLOCK, add_block, blocks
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
    if max(np.abs(intercepts).max(), np.abs(linear).max()) > _LARGEST_EXPONENT:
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
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        by_time, ones = np.zeros(n_times), np.ones(n_times)
        for rows in self._blocks():
            (error, slope, bend), share = self._errors(x, rows), self._share[rows]
            value += 0.5 * float(np.einsum("ti,ti->i", error, error) @ share)
            if not derivatives:
                continue
            design = self.design[rows].T
            weighted = design * share
            bend *= 0.0 if expected else error
            pull = np.multiply(error, slope, out=error)
            bend += np.square(slope, out=slope)
            gradient[:n_times] += pull @ share
            gradient[n_times:] += weighted @ (ones @ pull)
            by_time += bend @ share
            hessian[n_times:, :n_times] += weighted @ bend.T
            weighted *= ones @ bend
            hessian[n_times:, n_times:] += weighted @ design.T
        hessian[:n_times, :n_times] = np.diag(by_time)
        hessian[:n_times, n_times:] = hessian[n_times:, :n_times].T
        whole = Evaluation(value, np.zeros(len(x)), np.zeros((len(x), len(x))))
        whole.gradient[self.slots] = gradient
        add_block(whole.hessian, self.slots, hessian)
        return whole

    def add_scores(self, x: Array, rows: slice, out: Array) -> None:
        """Write some rows' scores into `out`, which has the shape (parameters, rows)."""
        (error, slope, _), n_times = self._errors(x, rows), len(self.response)
        out[self.slots[:n_times]] = pull = np.multiply(error, slope, out=error)
        out[self.slots[n_times:]] = self.design[rows].T * pull.sum(axis=0)
