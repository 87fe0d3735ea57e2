"""What follows from acting on a risk above a threshold: ROC curves and decision curves."""

from typing import Any, Self

import numpy as np

from skcr._common import Array
from skcr.metrics._accuracy import auc_interval, observed_risk
from skcr.metrics._decision import net_benefit
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import roc
from skcr.plotting._axes import add_legend
from skcr.plotting._curves import Curve, CurveDisplay, Panel, style
from skcr.plotting._horizon import Judged
from skcr.targets._build import make_target
from skcr.targets._vectors import later, weighted_quantile

# By default thresholds go as far as this quantile of the risks: few are treated beyond it.
_TREATED_FEW, _N_THRESHOLDS = 0.99, 100
# After a longer name, the area gets a line of its own in the legend.
_SHORT_NAME = 24
_TREAT_ALL, _TREAT_NONE = "treat all", "treat none"


class RocCurveDisplay(CurveDisplay):
    """The ROC curve at a horizon, with its area.

    Cases have had the cause by the horizon, and controls are everyone else, as in
    `cumulative_dynamic_auc`.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import RocCurveDisplay
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> display = RocCurveDisplay.from_predictions(y, X["age"], cause=2, horizon=10, level=None)
    >>> display.lines_[0].get_label()
    'AUC 0.75'
    """

    _sizes = ((3.9, 3.9), (3.9, 3.9))

    @classmethod
    def _of(cls, judged: Judged, level: float | None) -> Self:
        judged.require_cases_and_controls()
        curves = []
        for number, (name, scored) in enumerate(judged.scored.items()):
            area, _, lower, upper = auc_interval(scored, 0.95 if level is None else level)
            gap = "\n" if len(name) > _SHORT_NAME else " "
            label = f"{name}:{gap}AUC {area:.2f}" if name else f"AUC {area:.2f}"
            label += "" if level is None else f" ({100 * level:g}% CI {lower:.2f} to {upper:.2f})"
            curves.append(Curve(label, *roc(scored)[:2], **style(number, len(judged.scored))))
        curves.append(Curve("", np.array([0.0, 1.0]), np.array([0.0, 1.0]), colour=-1, dashes=2))
        panel = Panel(curves, judged.outcome, "\n".join(judged.notes(level)))
        return cls([panel], "1 − specificity", "Sensitivity")

    def _scale(self, ax: Any) -> None:
        ax.margins(0.01)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        cause: Any = None,
        horizon: Any = None,
        level: float | None = 0.95,
        sample_weight: Any = None,
        name: str = "",
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the ROC curve of a fitted model, or of a dict from names to models.

        By default it is at the first model's own cause and horizon. See `from_predictions` for the
        other arguments.
        """
        judged = Judged.of_models(model, X, y, cause, horizon, sample_weight, name, cause_names)
        return cls._of(judged, level).plot(ax)

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        risk: Any,
        *,
        cause: Any,
        horizon: Any,
        level: float | None = 0.95,
        sample_weight: Any = None,
        name: str = "",
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the ROC curve of risks from anywhere.

        Parameters
        ----------
        y, cause, horizon, sample_weight
            As for `calibration_curve`.
        risk : array of shape (n,), or a dict from names to such arrays
            Any score that rises with the risk will do.
        level : float or None, default=0.95
            Of the area's interval, which is that of `validation_report`. None gives none.
        name, cause_names, ax
            As for `CalibrationDisplay.from_predictions`.
        """
        judged = Judged.of_predictions(
            y, risk, cause, horizon, sample_weight, name, cause_names, probabilities=False
        )
        return cls._of(judged, level).plot(ax)


def _default_thresholds(judged: Judged) -> Array:
    """From 0 to past the overall risk, where treating everyone stops paying."""
    weight = judged.first.weights.events.weight
    high = [weighted_quantile(s.risk[:, 0], weight, _TREATED_FEW) for s in judged.scored.values()]
    top = float(np.max([*high, 1.5 * observed_risk(judged.first).value]))
    followed = ~later(judged.first.times, judged.first.weights.events.time)
    for scored in judged.scored.values() if followed.any() else ():
        # Above this threshold, all who would be treated leave before the horizon.
        known = scored.risk[followed, 0].max()
        above = scored.risk[:, 0] > known
        if (above & ~scored.weights.events.observed).any():
            top = min(top, known) or top
    return np.linspace(0.0, min(top, 0.99), _N_THRESHOLDS)


def _net_benefit(scored: Scored, thresholds: Any) -> Any:
    events = scored.weights.events
    y = make_target(
        time=events.time, event=events.observed * (2 - scored.cases), entry=events.entry
    )
    options = {"horizon": scored.times[0], "thresholds": thresholds, "sample_weight": events.weight}
    return net_benefit(y, scored.risk[:, 0], cause=1, **options)


class DecisionCurveDisplay(CurveDisplay):
    """Net benefit against the threshold, beside treating everyone and treating no one.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import DecisionCurveDisplay
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.FineGray(cause=2, horizon=5).fit(X, y)
    >>> [line.get_label() for line in DecisionCurveDisplay.from_estimator(model, X, y).lines_]
    ['model', 'treat all', 'treat none']
    """

    @classmethod
    def _of(cls, judged: Judged, thresholds: Any) -> Self:
        judged.require_cases_and_controls()
        thresholds = _default_thresholds(judged) if thresholds is None else thresholds
        curves = []
        for number, (name, scored) in enumerate(judged.scored.items()):
            table, look = _net_benefit(scored, thresholds), style(number, len(judged.scored))
            grid, marker = table.index.to_numpy(), "o" * (len(table) == 1)
            curves.append(
                Curve(name or "model", grid, table["model"].values, marker=marker, **look)
            )
        curves.append(Curve(_TREAT_ALL, grid, table["treat_all"].values, colour=-1, marker=marker))
        curves.append(Curve(_TREAT_NONE, grid, np.zeros(len(grid)), colour=-1, dashes=2))
        return cls(curves, f"Threshold risk of {judged.outcome}", "Net benefit")

    def _scale(self, ax: Any) -> None:
        """Treating everyone soon loses far more than any model gains, and leaves the axes."""
        ax.set_xmargin(0.01)
        if ax.get_autoscaley_on() and (top := ax.dataLim.y1) > 0:
            ax.set_ylim(-0.2 * top, 1.05 * top, auto=None)

    def _add_legend(self, ax: Any, entries: list[tuple[Any, str]]) -> None:
        """A further model on the same axes does not repeat the two references."""
        old = ax.get_legend()
        known = {text.get_text() for text in old.get_texts()} if old else set()
        repeated = known & {_TREAT_ALL, _TREAT_NONE}
        add_legend(ax, [entry for entry in entries if entry[1] not in repeated])

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        cause: Any = None,
        horizon: Any = None,
        thresholds: Any = None,
        sample_weight: Any = None,
        name: str = "",
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the decision curve of a fitted model, or of a dict from names to models.

        By default it is at the first model's own cause and horizon. See `from_predictions` for the
        other arguments.
        """
        judged = Judged.of_models(model, X, y, cause, horizon, sample_weight, name, cause_names)
        return cls._of(judged, thresholds).plot(ax)

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        risk: Any,
        *,
        cause: Any,
        horizon: Any,
        thresholds: Any = None,
        sample_weight: Any = None,
        name: str = "",
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw `net_benefit` for risks from anywhere.

        Parameters
        ----------
        y, cause, horizon, sample_weight
            As for `net_benefit`, and so without delayed entry.
        risk : array of shape (n,), or a dict from names to such arrays
        thresholds : array-like, optional
            Best those at which someone would act. By default from 0 to the 99% quantile of the
            risks or 1.5 times the observed risk, as far as those treated are followed to `horizon`.
        name, cause_names, ax
            As for `CalibrationDisplay.from_predictions`.
        """
        judged = Judged.of_predictions(y, risk, cause, horizon, sample_weight, name, cause_names)
        return cls._of(judged, thresholds).plot(ax)
