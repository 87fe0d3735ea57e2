"""What every kind of curves does: take coded rows and times to probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.results._estimates import normal_quantile

# From some subjects to an array for them, at times that were fixed before.
Predictor = Callable[[Rows], Array]


@record("centred")
class Centred:
    """The parameters that curves are computed from, for centred columns of unit variance.

    Those that are not `free`, and those on a bound, have 0 in the two matrices.
    """

    value: Array
    free: Array
    covariance: Array
    inverse_information: Array


class Curves(ABC):
    """A fit's curves. Its methods take sorted, distinct times, and prepare a `Predictor`."""

    @abstractmethod
    def incidence(self, times: Array, n_rows: int) -> Predictor:
        """Predicts shape (rows, K, T), for `n_rows` rows in all."""

    def variance(self, times: Array) -> Predictor:
        """Predicts the variances of `probabilities`, for an estimator that declares intervals."""
        raise TypeError(f"{type(self).__name__} has no variance.")

    def step_times(self) -> Array | None:
        """The times at which the curves jump; None if they are smooth."""
        return None

    def probabilities(self, times: Array, n_rows: int) -> Predictor:
        """Predicts shape (rows, K + 1, T): the event-free probability, then the incidences."""
        incidence = self.incidence(times, n_rows)

        def predict(rows: Rows) -> Array:
            risks = incidence(rows)
            out = np.empty((len(rows), risks.shape[1] + 1, len(times)))
            np.clip(risks, 0.0, 1.0, out=out[:, 1:])
            if (out[:, 1:, 1:] < out[:, 1:, :-1]).any():
                # Rounding can undo the last digit of a curve that has levelled off.
                out[:, 1:] = np.maximum.accumulate(out[:, 1:], axis=2)
            np.maximum(1.0 - out[:, 1:].sum(axis=1), 0.0, out=out[:, 0])
            return out

        return predict


def slice_variances(
    gradient: Callable[[int, int], Array], n_causes: int, covariances: list[Array]
) -> Array:
    """The delta method: shape (rows, K + 1, T), from each time's covariance of the parameters.

    `gradient(time, cause)` has the shape (rows, parameters). Slice 0 has minus their sum.
    """
    by_time = []
    for column, covariance in enumerate(covariances):
        own = [gradient(column, cause) for cause in range(n_causes)]
        by_time.append([((g @ covariance) * g).sum(axis=1) for g in (np.sum(own, axis=0), *own)])
    return np.transpose(by_time)


def probability_interval(estimate: Array, variance: Array, level: float) -> Array:
    """Limits from a normal interval on log(−log p), stacked along a new second axis."""
    spread = normal_quantile(level) * np.sqrt(np.maximum(variance, 0.0))
    inside = (estimate > 0) & (estimate < 1)
    safe = np.where(inside, estimate, 0.5)
    width = np.where(inside, spread / (safe * -np.log(safe)), 0.0)
    width = np.minimum(np.nan_to_num(width, nan=700.0), 700.0)
    lower, upper = estimate ** np.exp(width), estimate ** np.exp(-width)
    return np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)], axis=1)
