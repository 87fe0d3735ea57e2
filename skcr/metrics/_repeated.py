"""The integrated Brier score of many fits on one set of rows, as a quadratic in their risks."""

from typing import Any

import numpy as np

from skcr._arrays import bin_sums
from skcr._common import Array
from skcr.metrics._brier import time_average
from skcr.metrics._scorers import Scoring
from skcr.results._model import Fitted

# The most numbers that are worth keeping, and the most columns among which equal rows are likely.
MOST_KEPT, _FEW_COLUMNS = 5_000_000, 20


def _like(risk: Array, values: Array) -> Array:
    """A copy of `values` whose axes are in the same order in memory as those of `risk`."""
    out = np.empty_like(risk, shape=values.shape)
    out[...] = values
    return out


class RepeatedBrier:
    """Σ w (r − o)² is Σ w r² − 2 Σ w o r + Σ w o, whose factors the outcomes o alone give.

    Subjects with the same covariates share their risks r, and are predicted once.
    """

    def __init__(self, scoring: Scoring, times: Array, cause: Any) -> None:
        self.rows, self.times, self.causes = scoring.rows, times, scoring.causes(cause)
        weight, done = scoring.weights.by_time(times, slice(None), "C")
        weight = weight * time_average(np.eye(len(times)), times) / len(self.causes)
        cases = (scoring.weights.events.cases(each)[:, None] & done for each in self.causes)
        factors = [weight, *(weight * own for own in cases)]
        if self.rows.design.shape[1] <= _FEW_COLUMNS:
            table = np.column_stack([self.rows.design, self.rows.stratum])
            _, first, same = np.unique(table, axis=0, return_index=True, return_inverse=True)
            self.rows, ones = self.rows.take(first), np.ones(len(table))
            factors = [bin_sums(same.ravel(), len(first), ones, each) for each in factors]
        self.constant = float(sum(each.sum() for each in factors[1:]))
        self.square, self.linear = factors[0][:, None], 2.0 * np.stack(factors[1:], axis=1)
        self._laid_out = False

    def __call__(self, model: Fitted) -> float:
        """Of a model that codes rows as the one of `scoring` did."""
        score = self.constant
        for block, risk in model.risks_of(self.rows, self.times, self.causes):
            if not self._laid_out:
                self.square, self.linear = _like(risk, self.square), _like(risk, self.linear)
                self._laid_out = True
            slope = self.square[block] * risk
            slope -= self.linear[block]
            score += np.einsum("ikt,ikt->", slope, risk)
        return float(score)
