"""Estimating equations with working independence and a constant variance: least squares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from skcr._arrays import blocks
from skcr._common import Array
from skcr.distributions._jet import Jet, Value, expm1
from skcr.distributions._special import capped_exp
from skcr.solver._newton import Evaluation

# Each link, and its inverse.
GEE_LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Value], Value]]] = {
    "cloglog": (lambda risk: np.log(-np.log1p(-risk)), lambda eta: -expm1(-capped_exp(eta))),
    "log": (np.log, capped_exp),
    "logit": (logit, lambda eta: 1.0 / (1.0 + capped_exp(-eta))),
    "identity": (np.positive, lambda eta: eta),
}


@dataclass(frozen=True)
class SquaredError:
    """Half the squared error of one cause. Its slots are the intercepts, then the coefficients."""

    mean: Callable[[Value], Value]
    design: Array
    response: Array
    weight: Array
    slots: Array

    def _blocks(self, x: Array, derivatives: bool) -> Iterator[tuple[slice, Array, Any]]:
        n_times, own = self.response.shape[1], x[self.slots]
        for rows in blocks(len(self.design), n_times):
            eta = (self.design[rows] @ own[n_times:])[:, None] + own[:n_times]
            mean = self.mean(Jet.variable(eta, 0) if derivatives else eta)
            yield rows, (mean.value if derivatives else mean) - self.response[rows], mean

    def __call__(self, x: Array, derivatives: bool, expected: bool = False) -> Evaluation:
        """With `expected`, the Hessian is DᵀD, as the GEE's sandwich has it."""
        value, gradient, hessian = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        times, columns = np.split(self.slots, [self.response.shape[1]])
        total_weight = self.weight.sum()
        for rows, error, mean in self._blocks(x, derivatives):
            share, design = self.weight[rows] / total_weight, self.design[rows]
            value += 0.5 * float(share @ np.einsum("it,it->i", error, error))
            if derivatives:
                slope = mean.gradient[0]
                bend = slope * slope + error * (0.0 if expected else mean.hessian.get((0, 0), 0.0))
                pull, bend = error * slope * share[:, None], bend * share[:, None]
                gradient[self.slots] += np.append(pull.sum(axis=0), pull.sum(axis=1) @ design)
                cross = bend.T @ design
                hessian[times, times] += bend.sum(axis=0)
                hessian[np.ix_(times, columns)] += cross
                hessian[np.ix_(columns, times)] += cross.T
                hessian[np.ix_(columns, columns)] += (design.T * bend.sum(axis=1)) @ design
        return Evaluation(value, gradient, hessian)

    def add_scores(self, x: Array, rows: slice, out: Array) -> None:
        some = replace(self, design=self.design[rows], response=self.response[rows])
        for block, error, mean in some._blocks(x, True):
            pull = error * mean.gradient[0]
            out[block, self.slots] = np.hstack(
                [pull, some.design[block] * pull.sum(axis=1)[:, None]]
            )
