"""A model's score over time."""

from typing import Any, Self

from skcr._common import check_choice
from skcr.metrics._brier import accuracy, brier, null_brier
from skcr.metrics._ranking import auc
from skcr.metrics._scorers import Scoring
from skcr.plotting._curves import Curve, CurveDisplay, style
from skcr.plotting._subjects import shown_causes
from skcr.targets._vectors import as_times

SCORE_LABELS = {"brier": "Brier score", "ipa": "index of prediction accuracy", "auc": "AUC"}
_SCORES = {"brier": brier, "ipa": lambda s: accuracy(brier(s), null_brier(s)), "auc": auc}


class ScoreDisplay(CurveDisplay):
    """A score over time. ``compare_models(...).plot()`` makes one too.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import ScoreDisplay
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
