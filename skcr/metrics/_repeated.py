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
        self.square, self.linear = factors[0], np.stack(factors[1:], axis=1)
        self.constant = float(self.linear.sum())

    def __call__(self, model: Fitted) -> float:
        """Of a model that codes rows as the one of `scoring` did."""
        score = self.constant
        for block, risk in model.risks_of(self.rows, self.times, self.causes):
            score += np.einsum("it,ikt,ikt->", self.square[block], risk, risk)
            score -= 2.0 * np.einsum("ikt,ikt->", self.linear[block], risk)
        return float(score)
