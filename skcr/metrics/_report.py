"""The measures of an external validation, with their intervals (van Geloven et al. 2022)."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_count, generator, warn
from skcr._parallel import draw_seeds, run
from skcr.exceptions import DataWarning
from skcr.metrics._accuracy import (
    Linearised,
    auc_interval,
    expected_risk,
    linearised_brier,
    linearised_ipa,
    observed_risk,
)
from skcr.metrics._frames import normal_limits, weight_notes
from skcr.metrics._inputs import Scored, horizon_reader, require_cases_and_controls
from skcr.metrics._ranking import concordance
from skcr.metrics._recalibration import cloglog_scale, intercept_and_slope, is_constant
from skcr.metrics._resampling import DISTANCES, Resampler, distance_limits, distances
from skcr.metrics._smooth import NO_CURVE, SmoothCurve
from skcr.nonparametric._censoring import CensoringWeights
from skcr.results._curves import probability_interval
from skcr.results._estimates import normal_quantile

_CALIBRATION = ["calibration_intercept", "calibration_slope"]
_ROWS = ["auc", "concordance", "brier", "ipa", "observed", "expected", "oe_ratio"]
_ROWS += [*_CALIBRATION, *DISTANCES]

# Some rows of the report, each as its estimate, error and limits; and what to warn of.
_Part = tuple[dict[str, Any], list[str]]


def _with_ties_ordered(scored: Scored) -> Scored:
    """The subjects, who are in the order of their times, in one that makes the resamples the same
    however the rows were ordered.
    """
    events = scored.weights.events
    # Only the rows that share a time have to be sorted.
    order, exit = np.arange(len(events)), events.ranked.exit
    tied = np.flatnonzero(np.bincount(exit)[exit] > 1)
    if not len(tied):
        return scored
    keys = (events.weight, scored.risk[:, 0], events.code, exit)
    order[tied] = tied[np.lexsort([key[tied] for key in keys])]
    weights = CensoringWeights(events.take(order))
    return Scored(weights, scored.cases[order], scored.risk[order], scored.times)


def _normal(value: float, se: float, level: float, *bounds: float) -> tuple[float, ...]:
    return (value, se, *normal_limits(value, se, level, *bounds))


def _accuracy(scored: Scored, observed: Linearised, level: float) -> _Part:
    brier, expected = linearised_brier(scored), expected_risk(scored)
    ipa = linearised_ipa(brier, observed)
    limits = probability_interval(np.array([observed.value]), np.array([observed.se**2]), level)
    rows = {
        "auc": auc_interval(scored, level),
        "brier": _normal(brier.value, brier.se, level, 0.0, 1.0),
        "ipa": _normal(ipa.value, ipa.se, level, -np.inf, 1.0),
        "observed": (observed.value, observed.se, *limits[0]),
        "expected": _normal(expected.value, expected.se, level, 0.0, 1.0),
    }
    if expected.value <= 0:
        return rows, ["Every predicted risk is 0, so there is no ratio of observed to expected."]
    ratio = observed.over(expected)
    ends = np.exp(normal_limits(np.log(ratio.value), ratio.se / ratio.value, level))
    return rows | {"oe_ratio": (ratio.value, ratio.se, *ends)}, []


def _recalibration(scored: Scored, scale: Array, observed: float, level: float) -> _Part:
    if not ((scored.risk > 0) & (scored.risk < 1)).any():
        return {}, [
            "Every predicted risk is exactly 0 or 1, so there is no calibration intercept or slope."
        ]
    found, notes = intercept_and_slope(scored, scale, observed), []
    for name, (value, _) in zip(("intercept", "slope"), found, strict=True):
        if name == "slope" and is_constant(scale):
            notes.append("The predictions are constant, so there is no calibration slope.")
        elif np.isnan(value):
            notes.append(
                f"The calibration {name} has no finite estimate. Few cases do this, as do "
                "predictions that separate the cases from the rest."
            )
    return {
        name: _normal(*own, level) for name, own in zip(_CALIBRATION, found, strict=True)
    }, notes


def _resampled(resampler: Resampler, draws: Array, level: float) -> _Part:
    """The rows that need `draws`, which are the results of `resampler`, one to a row."""
    scored, curve = resampler.scored, resampler.curve
    estimates, weight = {"concordance": concordance(scored)}, scored.weights.events.weight
    if curve is not None:
        gap = curve.observed - curve.risk
        estimates |= dict(zip(DISTANCES, distances(gap, weight), strict=True))
    rows: dict[str, Any] = {}
    failed = 0
    for column, (name, value) in enumerate(estimates.items()):
        own = draws[np.isfinite(draws[:, column])] if len(draws) else draws
        failed = max(failed, len(draws) - len(own))
        if len(own) < 2:
            rows[name] = (value, np.nan, np.nan, np.nan)
            continue
        se = own[:, column].std(ddof=1)
        if name == "concordance":
            rows[name] = _normal(value, se, level, 0.0, 1.0)
        else:
            profiles = resampler.profile(gap, weight), own[:, len(estimates) :]
            rows[name] = (value, se, *distance_limits(name, value, se, *profiles, level))
    note = (
        f"{failed} of {len(draws)} resamples had too few cases for the concordance or the smooth "
        "curve, and were left out. The intervals of those rows may be too narrow."
    )
    return rows, [note] * (failed > 0)


def validation_report(
    y: Any,
    risk: Any,
    *,
    cause: Any,
    horizon: Any,
    level: float = 0.95,
    sample_weight: Any = None,
    n_resamples: int = 200,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Discrimination, calibration and overall error of predicted risks, with intervals.

    The intervals take the predictions as given, so these must not have been fitted to `y`.
    Censoring must not depend on them. A measure that has no value is NaN, with a warning.

    Parameters
    ----------
    y : target of shape (n,)
        Without delayed entry. A subject with several rows is judged by its first row's risk, and
        by its outcome at the end.
    risk : array of shape (n,)
        The predicted risk of `cause` by `horizon`, from any model.
    cause : label
    horizon : float
        Within the follow-up of `y`.
    level : float, default=0.95
    sample_weight : array-like of shape (n,), optional
        Frequencies: 2 is the row twice.
    n_resamples : int, default=200
        For the errors of ``concordance``, ``ici``, ``e50``, ``e90`` and ``emax``. With 0 those rows
        have estimates only, and the report takes O(n log n).
    random_state : int, RandomState or Generator, optional
    n_jobs : int, optional
        Workers for the resamples. It changes no result.

    Returns
    -------
    DataFrame
        With the columns ``estimate``, ``se``, ``lower`` and ``upper``, and the rows ``auc``,
        ``concordance``, ``brier``, ``ipa``, ``observed``, ``expected``, ``oe_ratio``,
        ``calibration_intercept``, ``calibration_slope``, ``ici``, ``e50``, ``e90`` and ``emax``.
        The last four are the mean, median, 90% quantile and maximum of the distance between the
        predictions and the smooth `calibration_curve`.

    References
    ----------
    van Geloven, N. et al. (2022). Validation of prediction models in the presence of competing
    risks: a guide through modern methods. BMJ, 377, e069249.

    Examples
    --------
    >>> import skcr
    >>> from skcr.metrics import validation_report
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.FineGray(cause=2, horizon=10).fit(X[::2], y[::2])
    >>> risk = model.predict(X[1::2])
    >>> report = validation_report(y[1::2], risk, cause=2, horizon=10, n_resamples=0)
    >>> report.loc["auc"].round(2).tolist()
    [0.75, 0.02, 0.71, 0.78]
    """
    normal_quantile(level)
    if check_count("n_resamples", n_resamples, 0) == 1:
        raise ValueError("n_resamples=1 gives no spread. Use 0 for no resamples, or about 200.")
    scored = horizon_reader(y, cause, horizon, sample_weight).read(risk)
    if scored.weights.events.delayed:
        raise ValueError(
            "validation_report cannot take delayed entry, under which concordance, the mean "
            "prediction and pseudo-observations are biased. Use cumulative_dynamic_auc, "
            "brier_score, calibration_curve and compare_predictions, which allow for it."
        )
    require_cases_and_controls(scored, cause)
    scored = _with_ties_ordered(scored)
    (scale, notes), observed = cloglog_scale(scored.risk[:, 0]), observed_risk(scored)
    curve = SmoothCurve.of(scored, scale)
    notes += [NO_CURVE] if curve is None else curve.notes(observed)
    resampler, seeds = Resampler(scored, curve), draw_seeds(generator(random_state), n_resamples)
    draws = np.array(run(resampler, seeds, n_jobs, "auto", "resamples") if seeds else [])
    rows: dict[str, Any] = dict.fromkeys(_ROWS, (np.nan,) * 4)
    for own, more in (
        _accuracy(scored, observed, level),
        _recalibration(scored, scale, observed.value, level),
        _resampled(resampler, draws, level),
    ):
        rows, notes = rows | own, notes + more
    if notes:
        warn(" ".join(notes), DataWarning)
    columns = ["estimate", "se", "lower", "upper"]
    report = pd.DataFrame(list(rows.values()), pd.Index(_ROWS, name="metric"), columns)
    report.attrs["notes"] = notes + weight_notes(scored.weights.events.weight)
    return report
