"""Plots that set predictions against data."""

from typing import Any, Self

import numpy as np

from skcr._common import check_choice
from skcr.metrics._brier import accuracy, brier, null_brier
from skcr.metrics._calibration import calibration
from skcr.metrics._inputs import Scored, read_scored
from skcr.metrics._ranking import auc
from skcr.metrics._scorers import Scoring
from skcr.plotting._curves import Curve, CurveDisplay, style
from skcr.plotting._subjects import shown_causes
from skcr.targets._vectors import as_time, as_times

SCORE_LABELS = {"brier": "Brier score", "ipa": "index of prediction accuracy", "auc": "AUC"}
_SCORES = {"brier": brier, "ipa": lambda s: accuracy(brier(s), null_brier(s)), "auc": auc}


class CalibrationDisplay(CurveDisplay):
    """Observed against predicted risk, in groups of like predictions.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> display = CalibrationDisplay.from_estimator(skcr.FineGray().fit(X, y), X, y, cause=2)
    """

    @classmethod
    def _of(cls, scored: Scored, n_bins: int, strategy: str, name: str, ax: Any) -> Self:
        observed, predicted = calibration(scored, n_bins, strategy)
        line = np.array([0.0, min(1.0, 1.08 * np.nanmax([observed, predicted]))])
        curves = [
            Curve("", line, line, colour=-1, dashes=2),
            Curve(name, predicted, observed, marker="o"),
        ]
        return cls(curves, f"Predicted risk by {scored.times[0]:g}", "Observed risk").plot(ax)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        cause: Any = None,
        horizon: Any = None,
        n_bins: int = 10,
        strategy: str = "quantile",
        sample_weight: Any = None,
        name: str = "",
        ax: Any = None,
    ) -> Self:
        """Draw `calibration_curve` for a fitted model, by default at its own cause and horizon."""
        scoring = Scoring.of(model, X, y, sample_weight)
        inner = scoring.model
        times = np.array([inner.horizon if horizon is None else as_time(horizon, "horizon")])
        scoring.weights.check(times, "horizon")
        cause = inner.fit.labels[inner.position()] if cause is None else cause
        (scored,) = scoring.by_cause(times, scoring.causes(cause))
        return cls._of(scored, n_bins, strategy, name, ax)

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        risk: Any,
        *,
        cause: Any,
        horizon: Any,
        n_bins: int = 10,
        strategy: str = "quantile",
        sample_weight: Any = None,
        name: str = "",
        ax: Any = None,
    ) -> Self:
        """Draw `calibration_curve` for risks from anywhere, such as out-of-fold predictions."""
        time = as_time(horizon, "horizon")
        scored = read_scored(
            y, risk, time, cause, None, None, sample_weight, probabilities=True, name="horizon"
        )
        return cls._of(scored, n_bins, strategy, name, ax)


class ScoreDisplay(CurveDisplay):
    """A score over time. ``compare_models(...).plot()`` makes one too.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> display = ScoreDisplay.from_estimator(skcr.FineGray().fit(X, y), X, y, metric="auc")
    """

    _from_zero = False

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        metric: str = "brier",
        times: Any = None,
        cause: Any = None,
        sample_weight: Any = None,
        name: str = "",
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's "brier", "ipa" or "auc" on `X` and `y`, at the times of `score`."""
        check_choice("metric", metric, SCORE_LABELS)
        scoring = Scoring.of(model, X, y, sample_weight)
        grid = scoring.times() if times is None else as_times(times)
        causes = scoring.model.fit.labels
        scoring.weights.check(grid)
        shown = shown_causes(causes, cause, cause_names)
        scored = scoring.by_cause(grid, list(causes[list(shown)]))
        curves = [
            Curve(
                ", ".join(filter(None, (name, label))),
                grid,
                _SCORES[metric](each),
                **style(k, len(shown)),
            )
            for (k, label), each in zip(shown.items(), scored, strict=True)
        ]
        label = SCORE_LABELS[metric]
        return cls(curves, "Time", label[0].upper() + label[1:]).plot(ax)
