"""Scores at a horizon with their standard errors, and paired differences between predictions.

The errors come from each subject's influence, and allow for the estimated censoring weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array
from skcr.data._frames import to_pandas
from skcr.metrics._frames import index_of, normal_limits, p_of_difference, weight_notes
from skcr.metrics._inputs import Scored, horizon_reader, require_cases_and_controls
from skcr.metrics._ranking import by_risk
from skcr.results._estimates import normal_quantile


@dataclass(frozen=True)
class Linearised:
    """An estimate, and its derivative by each subject's `weight`."""

    value: float
    influence: Array
    weight: Array

    @property
    def se(self) -> float:
        return float(np.sqrt(self.weight @ self.influence**2))

    def less(self, other: "Linearised") -> "Linearised":
        influence = self.influence - other.influence
        return Linearised(self.value - other.value, influence, self.weight)

    def over(self, other: "Linearised") -> "Linearised":
        ratio = self.value / other.value
        influence = (self.influence - ratio * other.influence) / other.value
        return Linearised(ratio, influence, self.weight)


def _linearised(scored: Scored, value: float, slopes: Array) -> Linearised:
    """`slopes` are the estimate's derivatives by the subjects' censoring weights."""
    weights = scored.weights
    return Linearised(float(value), weights.influence(scored.times, slopes), weights.events.weight)


def observed_risk(scored: Scored) -> Linearised:
    """Aalen–Johansen's estimate, which is the weighted share of cases."""
    case = scored.case_weights()[0]
    return _linearised(scored, min(case.sum(), 1.0), (case > 0) * 1.0)


def expected_risk(scored: Scored) -> Linearised:
    risk, weight = scored.risk[:, 0].astype(np.float64), scored.weights.events.weight
    mean = float(np.average(risk, weights=weight))
    return Linearised(mean, (risk - mean) / weight.sum(), weight)


def linearised_brier(scored: Scored) -> Linearised:
    case, control = scored.case_weights()
    squared = ((case > 0) - scored.risk[:, 0].astype(np.float64)) ** 2
    return _linearised(scored, (case + control) @ squared, squared)


def linearised_auc(scored: Scored) -> Linearised:
    """`scored` has cases and controls."""
    (case, control), (rank, cases, controls) = scored.case_weights(), by_risk(scored)
    # At each risk, the share of controls that a case beats, and of cases that beat a control.
    beats, beaten = np.cumsum(controls) - controls / 2, 1.0 - np.cumsum(cases) + cases / 2
    auc = min(cases @ beats, 1.0)
    slopes = np.where(
        case > 0, (beats[rank] - auc) / case.sum(), (beaten[rank] - auc) / control.sum()
    )
    return _linearised(scored, auc, slopes)


def linearised_ipa(brier: Linearised, observed: Linearised) -> Linearised:
    """Predicting the observed risk F for everyone has the Brier score F(1 − F)."""
    risk = observed.value
    null = Linearised(risk * (1.0 - risk), (1.0 - 2.0 * risk) * observed.influence, observed.weight)
    return null.less(brier).over(null)


def auc_interval(scored: Scored, level: float) -> tuple[float, float, float, float]:
    """The AUC, its standard error and its limits. `scored` has cases and controls."""
    auc = linearised_auc(scored)
    return (auc.value, auc.se, *normal_limits(auc.value, auc.se, level, 0.0, 1.0))


def compare_predictions(
    y: Any,
    risks: Any,
    *,
    cause: Any,
    horizon: Any,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Paired differences in AUC and Brier score between predictions for the same subjects.

    The errors are those of R's ``riskRegression::Score``. They take the predictions as given, so
    these must not have been fitted to `y`. Delayed entry is allowed for, as in `brier_score`.

    Parameters
    ----------
    y : target of shape (n,)
    risks : dict from names to arrays of shape (n,), or a frame with such columns
        Two or more predictions of the risk of `cause` by `horizon`.
    cause, horizon, level, sample_weight
        As for `validation_report`.

    Returns
    -------
    DataFrame
        Indexed by (model, versus, metric), for ``"auc"`` and ``"brier"``, with each pair in both
        orders. The columns are ``difference`` (model − versus), ``se``, ``lower``, ``upper`` and
        ``p``, which is not adjusted for the number of pairs.

    Examples
    --------
    >>> import skcr
    >>> from skcr.metrics import compare_predictions
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> risks = {}
    >>> for name, columns in {"age": ["age"], "both": ["age", "male"]}.items():
    ...     model = skcr.FineGray(cause=2, horizon=10).fit(X[columns][::2], y[::2])
    ...     risks[name] = model.predict(X[columns][1::2])
    >>> table = compare_predictions(y[1::2], risks, cause=2, horizon=10)
    >>> table.loc[("both", "age", "auc"), ["difference", "se"]].round(3).tolist()
    [0.007, 0.008]
    """
    normal_quantile(level)
    risks = to_pandas(risks)
    named = list(risks.items()) if isinstance(risks, Mapping | pd.DataFrame) else []
    if len(dict(named)) < max(len(named), 2):
        raise ValueError(
            "risks must have two or more predictions with distinct names, as in "
            '{"old": risk, "new": other_risk}.'
        )
    # A fault of y is found here, so that any later one is that of a model's predictions.
    reader = horizon_reader(y, cause, horizon, sample_weight)
    require_cases_and_controls(reader.read([0.0]), cause)
    scores = {}
    for name, risk in named:
        try:
            scored = reader.read(risk)
        except ValueError as error:
            raise ValueError(f"In the predictions of {name!r}: {error}") from None
        scores[name] = {"auc": linearised_auc(scored), "brier": linearised_brier(scored)}
    rows = [(*pair, metric) for pair in permutations(scores, 2) for metric in ("auc", "brier")]
    gaps = (scores[model][metric].less(scores[versus][metric]) for model, versus, metric in rows)
    difference, se = np.array([(gap.value, gap.se) for gap in gaps]).T
    lower, upper = normal_limits(difference, se, level, -1.0, 1.0)
    columns = {"difference": difference, "se": se, "lower": lower, "upper": upper}
    columns["p"] = p_of_difference(difference, se)
    table = pd.DataFrame(columns, index_of(rows, ["model", "versus", "metric"]))
    table.attrs["notes"] = weight_notes(scored.weights.events.weight)
    return table
