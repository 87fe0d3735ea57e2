"""The Brier score, its integral over time, and the index of prediction accuracy."""

from typing import Any

import numpy as np

from skcr._arrays import BLOCK, blocks
from skcr._common import Array
from skcr.metrics._inputs import Scored, read_scored
from skcr.nonparametric._censoring import CensoringWeights


def brier_terms(
    weights: CensoringWeights, times: Array, cases: Array, risk: Array, start: int = 0
) -> Array:
    """What the rows from `start` on add to the Brier score: shape (causes, times).

    `cases` has the shape (causes, all rows), and `risk` (some rows, causes, times).
    """
    total = np.zeros(risk.shape[1:])
    # Sums run fastest along the axis that is contiguous in the predictions.
    order: Any = "F" if 0 < risk.strides[0] < risk.strides[2] else "C"
    for part in blocks(len(risk), len(times), 4 * BLOCK):
        rows = slice(start + part.start, start + part.stop)
        weight, done = weights.by_time(times, rows, order)
        for cause, case in enumerate(cases):
            miss = risk[part, cause] - np.logical_and(done, case[rows, None], order=order)
            miss *= miss
            total[cause] += np.einsum("it,it->t", weight, miss)
    return total


def brier(scored: Scored) -> Array:
    return brier_terms(scored.weights, scored.times, scored.cases[None], scored.risk[:, None])[0]


def null_brier(scored: Scored) -> Array:
    """The Brier score of the scored rows' own Aalen–Johansen estimate."""
    weights, times = scored.weights, scored.times
    own = CensoringWeights(weights.events) if weights.train else weights
    mean = np.zeros(len(times))
    for rows in blocks(len(scored.cases), len(times)):
        mean += scored.cases[rows] @ own.states(times, rows)[0]
    return brier(Scored(weights, scored.cases, np.broadcast_to(mean, scored.risk.shape), times))


def time_average(values: Array, times: Array) -> Array:
    """The mean over the span of `times`, along the last axis, by the trapezoidal rule."""
    if not (times[1:] > times[:-1]).all():
        times, first = np.unique(times, return_index=True)
        values = values[..., first]
    if len(times) == 1:
        return values[..., 0]
    shares = (times[1:] - times[:-1]) / (times[-1] - times[0])
    return (values[..., 1:] + values[..., :-1]) @ shares / 2


def brier_score(
    y: Any,
    risk: Any,
    times: Any,
    *,
    cause: Any,
    causes: Any = None,
    y_train: Any = None,
    sample_weight: Any = None,
) -> Array:
    """The mean squared error of predicted risks, weighted for censoring. Lower is better.

    Parameters
    ----------
    y : target of shape (n,)
    risk : array of shape (n, T) or (n, K + 1, T)
        The risk of `cause` by each time, or all the slices. One row stands for every row.
        A subject with several rows is judged by its first, and by its outcome at the end.
    times : float or array-like of shape (T,)
        Within the follow-up of `y`.
    cause : label
    causes : list of labels, optional
        The causes of slices 1 to K, in that order. By default the sorted causes of `y`.
        For an skcr model give its `causes_`, and not the list that it was built with.
    y_train : target, optional
        Estimate the censoring distribution from this, and not from `y`.
    sample_weight : array-like of shape (n,), optional

    Returns
    -------
    array of shape (T,)

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import brier_score
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> brier_score(y, [[0.9], [0.1], [0.3], [0.1]], 2.5, cause=1).round(3)
    array([0.03])
    """
    return brier(
        read_scored(y, risk, times, cause, causes, y_train, sample_weight, probabilities=True)
    )


def integrated_brier_score(
    y: Any,
    risk: Any,
    times: Any,
    *,
    cause: Any,
    causes: Any = None,
    y_train: Any = None,
    sample_weight: Any = None,
) -> float:
    """The mean Brier score from the first of `times` to the last. Lower is better.

    It takes the arguments of `brier_score`, with at least two distinct times.

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import integrated_brier_score
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> integrated_brier_score(y, [[0.5, 0.5]], [1, 3], cause=1)
    0.25
    """
    scored = read_scored(y, risk, times, cause, causes, y_train, sample_weight, probabilities=True)
    if scored.times.min() == scored.times.max():
        raise ValueError("times needs two distinct values to integrate over; or use brier_score.")
    return float(time_average(brier(scored), scored.times))


def index_of_prediction_accuracy(
    y: Any,
    risk: Any,
    times: Any,
    *,
    cause: Any,
    causes: Any = None,
    y_train: Any = None,
    sample_weight: Any = None,
) -> Array:
    """1 − Brier score / Brier score of the Aalen–Johansen estimate from `y`. Higher is better.

    It takes the arguments of `brier_score`, and returns shape (T,). A model that knows nothing
    scores 0. It is NaN at a time by which no row, or every row, has had the cause.

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import index_of_prediction_accuracy
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> index_of_prediction_accuracy(y, [[0.9], [0.1], [0.3], [0.1]], 2.5, cause=1).round(2)
    array([0.84])
    """
    scored = read_scored(y, risk, times, cause, causes, y_train, sample_weight, probabilities=True)
    return accuracy(brier(scored), null_brier(scored))


def accuracy(score: Array, null: Array) -> Array:
    return 1.0 - score / np.where(null > 1e-20, null, np.nan)
