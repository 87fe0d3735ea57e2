"""Predicted against observed risk."""

from typing import Any

import numpy as np

from skcr._common import Array, check_choice, check_count
from skcr.metrics._inputs import Scored, read_scored
from skcr.nonparametric._censoring import CensoringWeights
from skcr.targets._vectors import as_time, weighted_quantile


def calibration(scored: Scored, n_bins: int, strategy: str) -> tuple[Array, Array]:
    check_choice("strategy", strategy, ("quantile", "uniform"))
    events, risk = scored.weights.events, scored.risk[:, 0]
    edges = np.arange(1, check_count("n_bins", n_bins, 1)) / n_bins
    if strategy == "quantile":
        edges = weighted_quantile(risk, events.weight, edges)
    group, points = np.searchsorted(edges, risk), []
    for number in np.unique(group):
        rows = np.flatnonzero(group == number)
        own = CensoringWeights(events.take(rows))
        # With these weights, the weighted share of cases is the Aalen–Johansen estimate.
        observed = own.states(scored.times)[0][:, 0] @ scored.cases[rows]
        known = own.usable(scored.times)[0] or own.table.event_free()[-1] < 1e-14
        points.append(
            (observed if known else np.nan, np.average(risk[rows], weights=events.weight[rows]))
        )
    observed, predicted = np.array(points).T
    return observed, predicted


def calibration_curve(
    y: Any,
    risk: Any,
    *,
    cause: Any,
    horizon: Any,
    n_bins: int = 10,
    strategy: str = "quantile",
    causes: Any = None,
    sample_weight: Any = None,
) -> tuple[Array, Array]:
    """The observed and the mean predicted risk, in groups of like predictions.

    Parameters
    ----------
    y : target of shape (n,)
    risk : array of shape (n,)
        The predicted risk of `cause` by `horizon`.
    cause : label
    horizon : float
    n_bins : int, default=10
        Empty groups are left out.
    strategy : {"quantile", "uniform"}
        Groups of equal size, or of equal width.
    causes, sample_weight
        As for `brier_score`.

    Returns
    -------
    observed, predicted : arrays of shape (groups,)
        In the order of scikit-learn's function. `observed` is the group's Aalen–Johansen estimate,
        and NaN if its follow-up ends in censoring before `horizon`.

    Examples
    --------
    >>> from skcr import make_target
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> calibration_curve(y, [0.9, 0.2, 0.7, 0.1], cause=1, horizon=3, n_bins=2)
    (array([0., 1.]), array([0.15, 0.8 ]))
    """
    time = as_time(horizon, "horizon")
    scored = read_scored(
        y, risk, time, cause, causes, None, sample_weight, probabilities=True, name="horizon"
    )
    return calibration(scored, n_bins, strategy)
