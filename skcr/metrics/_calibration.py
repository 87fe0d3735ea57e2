"""Predicted against observed risk."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import group_members
from skcr._common import Array, check_choice, check_count, warn
from skcr.exceptions import DataWarning
from skcr.metrics._accuracy import observed_risk
from skcr.metrics._inputs import RiskReader, Scored
from skcr.metrics._recalibration import cloglog_scale
from skcr.metrics._smooth import NO_CURVE, SmoothCurve
from skcr.nonparametric._censoring import CensoringWeights
from skcr.results._curves import probability_interval
from skcr.targets._vectors import as_time, weighted_quantile

_N_BINS = 10


def _groups(scored: Scored, n_bins: int, strategy: str) -> list[Array]:
    """The rows of each group of like predictions that has any."""
    check_choice("strategy", strategy, ("quantile", "uniform"))
    risk, edges = scored.risk[:, 0], np.arange(1, check_count("n_bins", n_bins, 1)) / n_bins
    if strategy == "quantile":
        edges = weighted_quantile(risk, scored.weights.events.weight, edges)
    return group_members(np.searchsorted(edges, risk))


def calibration_groups(
    scored: Scored, n_bins: int, strategy: str, level: float = 0.95
) -> pd.DataFrame:
    """Each group's mean ``predicted`` risk, its ``observed`` one with ``se``, ``lower`` and
    ``upper``, and its ``size``. The observed risk is NaN where a group's follow-up is too short.
    """
    events, points = scored.weights.events, []
    for rows in _groups(scored, n_bins, strategy):
        own = Scored(
            CensoringWeights(events.take(rows)), scored.cases[rows], scored.risk[rows], scored.times
        )
        observed, weight = observed_risk(own), events.weight[rows]
        known = own.weights.usable(own.times)[0] or own.weights.table.event_free()[-1] < 1e-14
        value, se = (observed.value, observed.se) if known else (np.nan, np.nan)
        points.append((np.average(own.risk[:, 0], weights=weight), value, se, weight.sum()))
    predicted, value, se, size = np.array(points).T
    lower, upper = probability_interval(value, se**2, level).T
    columns = {"predicted": predicted, "observed": value, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"size": size})


def calibration(scored: Scored, n_bins: int, strategy: str) -> tuple[Array, Array]:
    check_choice("strategy", strategy, ("quantile", "uniform", "smooth"))
    if strategy != "smooth":
        groups = calibration_groups(scored, n_bins, strategy)
        return np.array(groups["observed"]), np.array(groups["predicted"])
    if n_bins != _N_BINS:
        raise ValueError("strategy='smooth' has no groups, and cannot take n_bins. Leave it out.")
    scale, notes = cloglog_scale(scored.risk[:, 0])
    curve = SmoothCurve.of(scored, scale)
    if curve is None:
        raise ValueError(f"{NO_CURVE} Use strategy='quantile', or a later horizon.")
    for note in notes + curve.notes(observed_risk(scored)):
        warn(note, DataWarning)
    predicted, first = np.unique(curve.risk, return_index=True)
    return curve.observed[first], predicted


def calibration_curve(
    y: Any,
    risk: Any,
    *,
    cause: Any,
    horizon: Any,
    n_bins: int = _N_BINS,
    strategy: str = "quantile",
    causes: Any = None,
    sample_weight: Any = None,
) -> tuple[Array, Array]:
    """The observed against the predicted risk, in groups of like predictions or as a smooth curve.

    Parameters
    ----------
    y : target of shape (n,)
    risk : array of shape (n,)
        The predicted risk of `cause` by `horizon`.
    cause : label
    horizon : float
    n_bins : int, default=10
        Empty groups are left out.
    strategy : {"quantile", "uniform", "smooth"}
        Groups of equal size, or of equal width; or a Fine–Gray fit, to the events up to `horizon`,
        on a natural spline of cloglog(risk) with knots at its quartiles.
    causes, sample_weight
        As for `brier_score`.

    Returns
    -------
    observed, predicted : arrays of shape (groups,)
        In the order of scikit-learn's function. `observed` is the group's Aalen–Johansen estimate,
        and NaN if its follow-up ends in censoring before `horizon`. The smooth curve has a point
        for each distinct prediction, in rising order.

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import calibration_curve
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> calibration_curve(y, [0.9, 0.2, 0.7, 0.1], cause=1, horizon=3, n_bins=2)
    (array([0., 1.]), array([0.15, 0.8 ]))
    """
    time = as_time(horizon, "horizon")
    reader = RiskReader(y, time, cause, causes, None, sample_weight, "horizon", by_time=True)
    return calibration(reader.read(risk), n_bins, strategy)
