"""The result of `compare_models`."""

from dataclasses import dataclass, replace
from html import escape
from itertools import combinations
from textwrap import fill, shorten
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from skcr._common import Array, check_choice, check_number, listing
from skcr.metrics._brier import time_average
from skcr.plotting._comparison import ComparisonDisplay, DifferenceDisplay, Differences
from skcr.plotting._curves import Curve, Panel, style
from skcr.plotting._evaluation import SCORE_LABELS
from skcr.plotting._subjects import shown_causes

REFERENCE = "no covariates"
_METRICS = {
    "integrated_brier": "integrated Brier score",
    **SCORE_LABELS,
    "concordance": "concordance",
}
# The scores of which less is better.
_LOSSES = ("integrated_brier", "brier")
# The reference's dashes, unless a model has them.
_DOTTED = 2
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
        like. A fit that did not converge is scored as it stood, and ``error`` says so. Concordance
        is NaN under delayed entry.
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
            own["failed_folds"] = self._failed(model)
            more = f" (and {len(errors) - 1} more)" if len(errors) > 1 else ""
            own["error"] = "".join(errors[:1]) + more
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

    def _failed(self, model: str) -> int:
        return sum(not fold.scores for fold in self._results[model])

    def _order(self, metric: str, k: int) -> list[str]:
        """The models from the best down, for the cause at position `k`."""
        names, sign = list(self._results), 1 if metric in _LOSSES else -1
        losses = [sign * self._by_fold(name, metric)[k].mean() for name in names]
        # A mean over fewer folds is not comparable, and so cannot be the best.
        return [names[j] for j in np.lexsort((losses, [self._failed(name) for name in names]))]

    def _label(self, model: str) -> str:
        """A model's name in a figure, with what went wrong."""
        folds = self._results[model]
        stopped = sum(bool(fold.scores and fold.error) for fold in folds)
        counts = {"failed": self._failed(model), "did not converge": stopped}
        faults = [f"{fault} on {n} fold{'s' * (n > 1)}" for fault, n in counts.items() if n]
        return f"{model} ({', '.join(faults)})" if faults else str(model)

    def _curve(self, model: str, metric: str, k: int) -> Curve:
        """A model's mean score over time."""
        done = [fold.scores[metric][k] for fold in self._results[model] if fold.scores]
        mean = pd.DataFrame(done, columns=range(len(self.times))).mean().to_numpy(float)
        number, count = list(self._results).index(model), len(self._results) - 1
        look = {"colour": -1} if model == REFERENCE else style(number, count)
        if model == REFERENCE:
            look["dashes"] = _DOTTED if count <= _DOTTED else 0
        return Curve(self._label(model), self.times, mean, **look)

    def plot(
        self, metric: str = "brier", *, cause: Any = None, ax: Any = None, cause_names: Any = None
    ) -> ComparisonDisplay:
        """Draw each model's mean score over time, with a panel for each cause.

        Parameters
        ----------
        metric : {"brier", "ipa", "auc"}
        cause : label, optional
            By default all of them.
        ax : Axes, or one for each cause, optional
            A single one gets the curves of all the causes.
        cause_names : dict from a cause to its name, optional

        Returns
        -------
        display with ``figure_``, ``axes_``, ``ax_`` (the first of those) and ``lines_``
        """
        check_choice("metric", metric, SCORE_LABELS)
        shown = shown_causes(np.array(self._causes, dtype=object), cause, cause_names)
        if ax is not None and np.size(ax) == 1 < len(shown):
            curves = []
            for number, model in enumerate(self._results):
                for place, (k, name) in enumerate(shown.items()):
                    curve = self._curve(model, metric, k)
                    label = f"{curve.label}, {name}"
                    curves.append(replace(curve, label=label, dashes=place, symbol=number))
            panels = [Panel(curves)]
        else:
            panels = [
                Panel([self._curve(model, metric, k) for model in self._results], name)
                for k, name in shown.items()
            ]
        return ComparisonDisplay(panels, "Time", f"Cross-validated {SCORE_LABELS[metric]}").plot(ax)

    def plot_differences(
        self,
        metric: str = "integrated_brier",
        *,
        versus: Any = None,
        level: float = 0.95,
        cause: Any = None,
        ax: Any = None,
        cause_names: Any = None,
    ) -> DifferenceDisplay:
        """Draw the paired `differences` from one model, with a panel for each cause.

        Parameters
        ----------
        metric : {"integrated_brier", "brier", "ipa", "auc", "concordance"}
        versus : name of a model, optional
            By default the best for each cause.
        level : float, default=0.95
        cause : label, optional
            By default all of them.
        ax : one Axes for each cause, optional
        cause_names : dict from a cause to its name, optional

        Returns
        -------
        display with ``figure_``, ``axes_``, ``ax_`` (the first of those) and ``lines_``
        """
        check_choice("metric", metric, _METRICS)
        check_number("level", level, 0.0, 1.0, strict=True)
        names, panels = list(self._results), []
        if versus is not None and versus not in names:
            raise ValueError(f"versus={versus!r} is not a model. Use one of {listing(names)}.")
        shown = shown_causes(np.array(self._causes, dtype=object), cause, cause_names)
        for k, title in shown.items():
            reference = self._order(metric, k)[0] if versus is None else versus
            gaps = [self._difference(name, reference, metric, level).iloc[k] for name in names]
            table = pd.DataFrame(gaps, index=[self._label(name) for name in names])
            table["clear"] = (table["lower"] > _ROUNDING) | (table["upper"] < -_ROUNDING)
            panels.append(Differences(title, table, names.index(reference)))
        when = "up to" if metric == "integrated_brier" else "at"
        better = "lower" if metric in _LOSSES else "higher"
        xlabel = f"Difference in {_METRICS[metric]}\n{when} time {self.times[-1]:.4g}"
        xlabel += f" ({better} is better)"
        return DifferenceDisplay(panels, xlabel, level).plot(ax)

    def _ranking(self) -> pd.DataFrame:
        """For each cause, the models from the best down, each set against the best, as text."""
        rows = []
        for k, cause in enumerate(self._causes):
            order = self._order("integrated_brier", k)
            for name in order:
                gap = self._difference(name, order[0], "integrated_brier", 0.95).iloc[k]
                best = name == order[0] and not self._failed(name)
                brier, auc = (self._by_fold(name, m)[k].mean() for m in ("integrated_brier", "auc"))
                scores = _shown(brier, ".4f"), _shown(auc, ".3f")
                against = ("", "best") if best else _verdict(gap)
                rows.append((str(cause), str(name), *scores, *against))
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
