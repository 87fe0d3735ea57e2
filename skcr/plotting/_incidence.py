"""Cumulative incidence: of groups in the data, and of the subjects given to a model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skcr._common import Array
from skcr.plotting._axes import has_panels
from skcr.plotting._curves import CurveDisplay, Panel
from skcr.plotting._groups import Groups, variable_name
from skcr.plotting._subjects import (
    arranged,
    axis_label,
    band_of,
    from_arrays,
    has_steps,
    plot_times,
    row_names,
    shown_causes,
)
from skcr.results._composition import competing_risks
from skcr.results._model import Fitted
from skcr.tables._groups import Grouped
from skcr.targets._vectors import as_row_times


def by_panel(shown: dict[int, str], panels: bool) -> list[dict[int, str]]:
    """The causes that each panel shows."""
    return [{k: name} for k, name in shown.items()] if panels else [shown]


def with_table(
    panel: Panel, found: Groups, at_risk: bool, events: bool, labels: Array, shown: dict[int, str]
) -> Panel:
    causes = {labels[k]: name for k, name in shown.items()}
    return replace(panel, table=found.table(at_risk, events, causes))


def model_probabilities(
    model: Fitted, X: Any, grid: Array, level: float | None, after: Any = None
) -> tuple[Array, Any]:
    """A model's probabilities, and their limits if they are asked for and it has any."""
    values = model.probabilities(X, grid, after=after)
    if level is None or not model.supports.intervals:
        return values, None
    return values, np.array(
        band_of(values, grid, lambda times: model.interval(X, times, level, after))
    )


class IncidenceDisplay(CurveDisplay):
    """Cumulative incidence curves, with pointwise bands and the numbers at risk.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import IncidenceDisplay
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> len(IncidenceDisplay.from_target(y, groups=X["male"], cause=1).lines_)
    2
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any = None,
        y: Any = None,
        *,
        times: Any = None,
        cause: Any = None,
        level: float | None = 0.95,
        names: Any = None,
        cause_names: Any = None,
        ax: Any = None,
        after: Any = None,
        sample_weight: Any = None,
        events: bool = False,
        panels: bool | None = None,
        every_step: bool = True,
    ) -> Self:
        """Draw a fitted model's curves for a few subjects.

        Parameters
        ----------
        model : fitted estimator, Pipeline or search
        X : array or frame of at most 12 rows, or None
        y : target, optional
            Its numbers at risk are written under the axis.
        times : float or array-like, optional
            A smooth curve is drawn at these times, and a step curve with all its steps from the
            first to the last of them. A single time means from 0 to it. By default the curves go
            from 0 to the last training event.
        cause : label or list of labels, optional
            By default all.
        level : float or None, default=0.95
            Of the bands. None draws none, and neither does a model that has no intervals.
        names : list of str, optional
            One for each row of `X`.
        cause_names : dict, optional
            From a cause to the name that is shown.
        ax : matplotlib axes, or one for each panel, optional
        after : float, or one for each row of `X`, optional
            Draw the risks from then on, of a subject who is event-free then.
        sample_weight : array-like, optional
            Of the rows of `y`.
        events : bool, default=False
            Also write how many in `y` have had each cause so far.
        panels : bool, optional
            Give each cause its own axes. By default, if `ax` holds several.
        every_step : bool, default=True
            False draws a step curve at `times` only.
        """
        inner, X = competing_risks(model, X)
        if y is None and (events or sample_weight is not None):
            raise ValueError("events and sample_weight are for the counts of y. Give y too.")
        rows, grid = row_names(len(inner.rows(X)), names), plot_times(inner, times, every_step)
        labels, panels = inner.fit.labels, has_panels(panels, ax)
        shown = shown_causes(labels, cause, cause_names)
        if after is not None:
            after = as_row_times(after, "after", len(rows))
            grid = np.union1d(grid, np.clip(after, grid[0], grid[-1]))
        risk, limits = model_probabilities(inner, X, grid, level, after)
        if after is not None:
            risk = np.where(grid < after[:, None, None], np.nan, risk)
        limits = None if limits is None else limits[:, :, 1:]
        curve = from_arrays(grid, risk[:, 1:], limits, has_steps(inner))
        drawn = arranged(curve, rows, shown, panels)
        if y is not None:
            counted = Grouped.of(y, None, sample_weight)
            if inner.fit.both is not None:
                given = inner.target(y, sample_weight)
                counted = replace(counted, events=given.take(given.weight > 0))
            drawn = [
                with_table(panel, Groups(counted, [""]), True, events, labels, own)
                for panel, own in zip(drawn, by_panel(shown, panels), strict=True)
            ]
        label = axis_label("Cumulative incidence", labels, shown, rows, panels)
        return cls(drawn, "Time", label).plot(ax)

    @classmethod
    def from_target(
        cls,
        y: Any,
        *,
        groups: Any = None,
        times: Any = None,
        cause: Any = None,
        level: float | None = 0.95,
        cause_names: Any = None,
        ax: Any = None,
        name: str = "",
        sample_weight: Any = None,
        robust: bool = False,
        at_risk: bool = True,
        events: bool = False,
        p_value: bool = False,
        censor_marks: bool = False,
        panels: bool | None = None,
        every_step: bool = True,
    ) -> Self:
        """Draw Aalen–Johansen curves for each of `groups`, with their numbers at risk.

        A group's curve runs from its first entry to the end of its follow-up.

        Parameters
        ----------
        y : target of shape (n,)
        groups : array-like of shape (n,), optional
            With at most 12 values. A category keeps its declared order.
        name : str, optional
            Of these curves, in the legend and the table, to tell them from others on `ax`.
        sample_weight : array-like of shape (n,), optional
            Frequencies, in the curves, the bands, the counts and the test.
        robust : bool, default=False
            Read the weights as sampling weights in the bands.
        at_risk, events : bool
            Write under each tick the subjects at risk, and those who have had each cause by then.
        p_value : bool, default=False
            Write the p of Gray's test for each cause, over all of follow-up.
        censor_marks : bool, default=False
            Mark the times at which subjects are censored.
        times, cause, level, cause_names, ax, panels, every_step
            As for `from_estimator`.
        """
        drawing = {"times": times, "every_step": every_step, "censor_marks": censor_marks}
        found = Groups.of(y, groups, sample_weight, name, level=level, robust=robust, **drawing)
        labels, panels = found.events.labels, has_panels(panels, ax)
        shown, drawn = shown_causes(labels, cause, cause_names), []
        for own in by_panel(shown, panels):
            note = found.note({name: found.gray(k) for k, name in own.items() if p_value})
            (panel,) = arranged(found.incidence, found.names, own, panels)
            drawn.append(with_table(replace(panel, note=note), found, at_risk, events, labels, own))
        label = axis_label("Cumulative incidence", labels, shown, found.names, panels)
        return cls(drawn, "Time", label, variable_name(groups)).plot(ax)
