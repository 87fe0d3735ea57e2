"""Observed against predicted risk."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skcr._common import Array, check_choice, require
from skcr.metrics._accuracy import observed_risk
from skcr.metrics._calibration import calibration, calibration_groups
from skcr.metrics._inputs import Scored
from skcr.metrics._recalibration import cloglog_scale
from skcr.metrics._smooth import SmoothCurve
from skcr.plotting._axes import has_panels
from skcr.plotting._curves import Curve, CurveDisplay, Panel, key, style, symbol
from skcr.plotting._horizon import Judged

_N_BINS, _HISTOGRAM_BINS = 10, 50
# The share of the axes' height, below an observed risk of 0, that the histograms have.
_STRIP = 0.12
# The points and bars of more models than this hide each other.
_MOST_TOGETHER = 2


def _smooth(scored: Scored, asked: bool) -> tuple[Array, Array] | None:
    """The predicted and the observed risks. Unless `asked` for, None for a doubtful curve."""
    if asked:
        observed, predicted = calibration(scored, _N_BINS, "smooth")
        return predicted, observed
    scale, notes = cloglog_scale(scored.risk[:, 0])
    curve = None if notes else SmoothCurve.of(scored, scale)
    if curve is None or curve.notes(observed_risk(scored)):
        return None
    predicted, first = np.unique(curve.risk, return_index=True)
    return predicted, curve.observed[first]


def _curves(
    scored: Scored, name: str, number: int, n_bins: int, strategy: str, smooth: Any, level: Any
) -> tuple[list[Curve], list[str]]:
    """One model's groups and smooth curve, and notes on what is missing from them."""
    grouping = "quantile" if strategy == "smooth" else strategy
    groups = calibration_groups(scored, n_bins, grouping, 0.95 if level is None else level)
    predicted, observed, lower, upper = groups[["predicted", "observed", "lower", "upper"]].T.values
    line = None if smooth is False else _smooth(scored, bool(smooth) or strategy == "smooth")
    look: dict[str, Any] = {"colour": number, "dashes": number}
    band, marker = None if level is None else (lower, upper), symbol(number)
    points = Curve(
        name, predicted, observed, band, marker=marker, bars=True, joined=line is None, **look
    )
    lost, notes = int(np.isnan(observed).sum()), []
    if lost:
        notes.append(f"{lost} of {len(observed)} groups not followed to the horizon")
    if line is None:
        return [points], notes + ["No smooth curve could be trusted"] * (smooth is None)
    both = [replace(points, label=""), Curve("", *line, **look)]
    return [*both[:: -1 if strategy == "smooth" else 1], key(name, marker=marker, **look)], notes


def _histogram(scored: Scored, number: int, top: float) -> Curve:
    weight = scored.weights.events.weight
    risk = np.clip(scored.risk[:, 0], 0.0, top)
    counts, edges = np.histogram(risk, _HISTOGRAM_BINS, (0.0, top), weights=weight)
    return Curve("", edges, counts / counts.max(), **style(number, 1), strip=_STRIP)


def _in_panels(judged: Judged, panels: bool | None, ax: Any) -> bool:
    crowded = panels is None and ax is None and len(judged.scored) > _MOST_TOGETHER
    return crowded or has_panels(panels, ax)


class CalibrationDisplay(CurveDisplay):
    """Observed against predicted risk: groups with intervals, a smooth curve, and beneath them a
    histogram of the predictions.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import CalibrationDisplay
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> display = CalibrationDisplay.from_estimator(skcr.FineGray().fit(X, y), X, y, cause=2)
    """

    _sizes = ((3.8, 4.3), (2.6, 2.95))

    @classmethod
    def _of(
        cls,
        judged: Judged,
        n_bins: int,
        strategy: str,
        smooth: bool | None,
        level: float | None,
        distribution: bool,
        panels: bool,
    ) -> Self:
        check_choice("strategy", strategy, ("quantile", "uniform", "smooth"))
        if smooth is not None:
            check_choice("smooth", smooth, (True,) if strategy == "smooth" else (True, False))
        smooth, found = None if smooth is None else bool(smooth), {}
        for number, (name, scored) in enumerate(judged.scored.items()):
            look = ("", 0) if panels else (name, number)
            found[name] = _curves(scored, *look, n_bins, strategy, smooth, level)
        curves = [curve for own, _ in found.values() for curve in own]
        ends = [each for curve in curves for each in (curve.x, curve.y, *(curve.band or ()))]
        ends += [scored.risk[:, 0] for scored in judged.scored.values() if distribution]
        top = min(1.0, 1.04 * np.nanmax(np.concatenate(ends))) or 1.0
        diagonal = Curve("", np.array([0.0, top]), np.array([0.0, top]), colour=-1, dashes=2)
        drawn = []
        for names in [[name] for name in found] if panels else [list(found)]:
            curves, notes = [diagonal], judged.notes(level)
            for number, name in enumerate(names):
                curves += (
                    found[name][0] + [_histogram(judged.scored[name], number, top)] * distribution
                )
                notes += [f"{name}: {note}" if len(names) > 1 else note for note in found[name][1]]
            drawn.append(Panel(curves, names[0] if panels else "", "\n".join(notes)))
        return cls(drawn, f"Predicted risk of {judged.outcome}", "Observed risk")

    def _scale(self, ax: Any) -> None:
        """Both axes have one range, and the histograms a strip below it."""
        top = max(ax.dataLim.x1, ax.dataLim.y1)
        strip = _STRIP * any(curve.strip for curve in self._panels[0].curves)
        if ax.get_autoscalex_on():
            ax.set_xlim(-0.015 * top, 1.015 * top, auto=None)
        if ax.get_autoscaley_on():
            ax.set_ylim(-top * (0.025 + strip / (1.0 - strip)), 1.015 * top, auto=None)
            # Ticks this far apart leave none in the strip, where it would show a negative risk.
            ticker = require("matplotlib.ticker", "plot")
            ticks = ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(0.0, top)
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(ticker.MultipleLocator(ticks[1] - ticks[0]))

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        cause: Any = None,
        horizon: Any = None,
        n_bins: int = _N_BINS,
        strategy: str = "quantile",
        sample_weight: Any = None,
        name: str = "",
        ax: Any = None,
        smooth: bool | None = None,
        level: float | None = 0.95,
        distribution: bool = True,
        cause_names: Any = None,
        panels: bool | None = None,
    ) -> Self:
        """Draw the calibration of a fitted model, or of a dict from names to models.

        By default it is at the first model's own cause and horizon. See `from_predictions` for the
        other arguments.
        """
        judged = Judged.of_models(model, X, y, cause, horizon, sample_weight, name, cause_names)
        options = (smooth, level, bool(distribution), _in_panels(judged, panels, ax))
        return cls._of(judged, n_bins, strategy, *options).plot(ax)

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        risk: Any,
        *,
        cause: Any,
        horizon: Any,
        n_bins: int = _N_BINS,
        strategy: str = "quantile",
        sample_weight: Any = None,
        name: str = "",
        ax: Any = None,
        smooth: bool | None = None,
        level: float | None = 0.95,
        distribution: bool = True,
        cause_names: Any = None,
        panels: bool | None = None,
    ) -> Self:
        """Draw `calibration_curve` for risks from anywhere, such as out-of-fold predictions.

        Parameters
        ----------
        y, cause, horizon, n_bins, sample_weight
            As for `calibration_curve`.
        risk : array of shape (n,), or a dict from names to such arrays
        strategy : {"quantile", "uniform", "smooth"}
            Groups of equal size, or of equal width. "smooth" is the first with ``smooth=True``.
            ``lines_[1]`` is what `calibration_curve` gives for it.
        name : str, optional
            In the legend.
        ax : matplotlib axes, or one for each panel, optional
        smooth : bool, optional
            Whether to draw the smooth curve. By default it is drawn unless `calibration_curve`
            would refuse it or warn of it. Without it a line joins the groups.
        level : float or None, default=0.95
            Of the groups' intervals. None draws none.
        distribution : bool, default=True
            Draw a histogram of the predictions.
        cause_names : dict, optional
            From a cause to the name that is shown.
        panels : bool, optional
            Give each model its own axes. By default, if `ax` holds several, or if there is no `ax`
            and there are more than two models.
        """
        judged = Judged.of_predictions(y, risk, cause, horizon, sample_weight, name, cause_names)
        options = (smooth, level, bool(distribution), _in_panels(judged, panels, ax))
        return cls._of(judged, n_bins, strategy, *options).plot(ax)
