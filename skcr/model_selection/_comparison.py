"""The result of `compare_models`."""

from dataclasses import dataclass
from html import escape
from itertools import combinations
from textwrap import fill, shorten
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from skcr._common import Array, check_choice, check_number
from skcr.metrics._brier import time_average
from skcr.plotting._curves import Curve
from skcr.plotting._evaluation import SCORE_LABELS, ScoreDisplay
from skcr.targets._labels import find

REFERENCE = "no covariates"
_METRICS = ("integrated_brier", "brier", "ipa", "auc", "concordance")
# Characters of an error that are printed. `summary` has all of it.
_LONGEST_REASON = 200
# Scores of one model, fitted in two ways, can differ steadily by this much.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FoldResult:
    """One model on one fold. Each score has shape (causes, times); a failure has none."""

    scores: dict[str, Array]
    seconds: float
    error: str


class Comparison:
    """Cross-validated scores of several models.

    It prints, and shows in a notebook, as a ranking by the integrated Brier score. A model is
    "clearly worse" if the 95% interval of its difference from the best leaves out 0.

    Attributes
    ----------
    times : array
        The times that were scored. The last is the horizon.
    """

    def __init__(
        self, results: dict[str, list[FoldResult]], causes: list[Any], times: Array, overlap: float
    ) -> None:
        self._results, self._causes, self._overlap = results, causes, overlap
        self.times = times

    def _by_fold(self, model: str, metric: str) -> pd.DataFrame:
        """A score by fold and cause; NaN where it does not exist."""

        def value(scores: dict[str, Array]) -> Array:
            if not scores:
                return np.full(len(self._causes), np.nan)
            if metric == "integrated_brier":
                return time_average(scores["brier"], self.times)
            return scores[metric][:, -1]

        return pd.DataFrame([value(fold.scores) for fold in self._results[model]])

    def summary(self) -> pd.DataFrame:
        """One row for each model and cause.

        ``integrated_brier`` is over all of `times`, and ``brier``, ``ipa``, ``auc`` and
        ``concordance`` are at the last. Each is the mean over the folds in which it exists, with
        their standard deviation as ``<score>_sd``. ``fit_time`` is in seconds. Where
        ``failed_folds`` is not 0, ``error`` says why, and only `differences` compares like with
        like. Concordance is NaN under delayed entry.
        """
        tables = {}
        for model, folds in self._results.items():
            table = {}
            for metric in _METRICS:
                values = self._by_fold(model, metric)
                table[metric], table[f"{metric}_sd"] = values.mean().array, values.std().array
            errors = [f"fold {k}: {fold.error}" for k, fold in enumerate(folds) if fold.error]
            own = tables[model] = pd.DataFrame(table, index=pd.Index(self._causes), dtype=float)
            own["fit_time"] = pd.Series([fold.seconds for fold in folds]).mean()
            own["failed_folds"] = sum(not fold.scores for fold in folds)
            own["error"] = "".join(errors[:1]) + f" (and {len(errors) - 1} more)" * (
                len(errors) > 1
            )
        return pd.concat(tables, names=["model", "cause"])

    def differences(self, metric: str = "integrated_brier", level: float = 0.95) -> pd.DataFrame:
        """Each model's score less each other's, paired by fold.

        Folds share training rows, so a plain paired t interval is too narrow. This is Nadeau and
        Bengio's corrected one: the variance over J folds is multiplied by 1/J + n_test/n_train.

        Parameters
        ----------
        metric : {"integrated_brier", "brier", "ipa", "auc", "concordance"}
        level : float, default=0.95

        Returns
        -------
        DataFrame indexed by (model, versus, cause)
            With ``difference``, ``se``, ``lower``, ``upper``, ``p``, and the ``folds`` that count.
        """
        check_choice("metric", metric, _METRICS)
        check_number("level", level, 0.0, 1.0, strict=True)
        pairs = combinations(self._results, 2)
        tables = {pair: self._difference(*pair, metric, level) for pair in pairs}
        return pd.concat(tables, names=["model", "versus", "cause"])

    def _difference(self, model: str, versus: str, metric: str, level: float) -> pd.DataFrame:
        gap = self._by_fold(model, metric) - self._by_fold(versus, metric)
        mean, count = gap.mean(), gap.count()
        se = np.sqrt(gap.var() * (1.0 / count + self._overlap))
        half = stdtrit(count - 1, 0.5 + level / 2) * se
        table = {"difference": mean, "se": se, "lower": mean - half, "upper": mean + half}
        table |= {"p": 2.0 * stdtr(count - 1, -(mean / se).abs()), "folds": count}
        return pd.DataFrame(table).set_axis(self._causes)

    def plot(self, metric: str = "brier", *, cause: Any = None, ax: Any = None) -> ScoreDisplay:
        """Draw "brier", "ipa" or "auc" over time, for one cause or for all of them."""
        check_choice("metric", metric, SCORE_LABELS)
        shown = range(len(self._causes)) if cause is None else [find(cause, self._causes, "cause")]
        curves = []
        for colour, (model, folds) in enumerate(self._results.items()):
            done = [fold.scores[metric] for fold in folds if fold.scores]
            failed = f" (failed on {len(folds) - len(done)} folds)" * (len(done) < len(folds))
            for place, k in enumerate(shown):
                mean = pd.DataFrame(
                    [scores[k] for scores in done], columns=range(len(self.times))
                ).mean()
                label = f"{model}{failed}" + f", cause {self._causes[k]}" * (len(shown) > 1)
                style = -1 if model == REFERENCE else colour
                dashes = place if len(shown) > 1 else max(style, 0)
                curves.append(
                    Curve(label, self.times, mean.to_numpy(float), colour=style, dashes=dashes)
                )
        return ScoreDisplay(curves, "Time", f"Cross-validated {SCORE_LABELS[metric]}").plot(ax)

    def _ranking(self) -> pd.DataFrame:
        """For each cause, the models from the best down, each set against the best, as text."""
        names, rows = list(self._results), []
        brier, auc = (
            np.array([self._by_fold(name, metric).mean() for name in names])
            for metric in ("integrated_brier", "auc")
        )
        failed = [sum(not fold.scores for fold in self._results[name]) for name in names]
        for k, cause in enumerate(self._causes):
            # A mean over fewer folds is not comparable, and so cannot be the best.
            order = np.lexsort((brier[:, k], failed))
            for j in order:
                gap = self._difference(names[j], names[order[0]], "integrated_brier", 0.95).iloc[k]
                against = ("", "best") if j == order[0] and failed[j] == 0 else _verdict(gap)
                scores = _shown(brier[j, k], ".4f"), _shown(auc[j, k], ".3f")
                rows.append((str(cause), str(names[j]), *scores, *against))
        columns = ["cause", "model", "IBS", "AUC", "IBS less the best (95% CI)", "verdict"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def _notes(self) -> list[str]:
        """What the table shows, and then what went wrong."""
        n_folds = len(self._results[REFERENCE])
        notes = [
            f"Means over {n_folds} folds, up to time {self.times[-1]:.4g}. "
            "IBS is the integrated Brier score."
        ]
        for model, folds in self._results.items():
            failed = [fold.error for fold in folds if not fold.scores]
            doubted = [fold.error for fold in folds if fold.scores and fold.error]
            for errors, fault in ((failed, " failed"), (doubted, ",")):
                if errors:
                    reason = shorten(errors[0], _LONGEST_REASON, placeholder=" …")
                    notes.append(f"{model}{fault} on {len(errors)} of {n_folds} folds: {reason}")
        return notes

    def __repr__(self) -> str:
        return "\n".join([self._ranking().to_string(), *(fill(n, 88) for n in self._notes())])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes())
        return f"<div>{self._ranking().to_html()}{notes}</div>"


def _shown(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)


def _verdict(gap: pd.Series) -> tuple[str, str]:
    """A difference from the best with its interval, and whether that leaves out 0."""
    if gap["folds"] == 0:
        return "", "failed"
    shown = f"{gap['difference']:+.4f}"
    if gap["folds"] > 1:
        shown += f" ({gap['lower']:+.4f}, {gap['upper']:+.4f})"
    if gap["lower"] > _ROUNDING:
        return shown, "clearly worse"
    return shown, "clearly better" if gap["upper"] < -_ROUNDING else "unclear"
