"""Plots of what a model predicts."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skcr._common import Array
from skcr.estimators._aalen_johansen import AalenJohansen
from skcr.inference._bootstrap import bootstrap
from skcr.plotting._curves import Curve, CurveDisplay, add_legend, colour
from skcr.plotting._subjects import has_steps, plot_times, row_names, shown_causes, styles
from skcr.results._composition import competing_risks, fitted, unwrap
from skcr.targets._labels import as_groups
from skcr.targets._read import read_events
from skcr.targets._vectors import as_times, as_vector, later


def needs(estimator: Any, method: str, owners: str) -> Any:
    if not hasattr(estimator, method):
        raise ValueError(f"This plot is for {owners}, and not for {type(estimator).__name__}.")
    return getattr(estimator, method)


class IncidenceDisplay(CurveDisplay):
    """Cumulative incidence curves, with pointwise bands and the numbers at risk.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> len(IncidenceDisplay.from_target(y, groups=X["male"], cause=1).lines_)
    2
    """

    # For each line of the table: its name, its colour and its rows.
    _at_risk: tuple[tuple[str, int, Any], ...] = ()

    @classmethod
    def _of(
        cls, model: Any, X: Any, times: Any, cause: Any, level: Any, names: Any, cause_names: Any
    ) -> Self:
        inner, X = competing_risks(model, X)
        rows, grid = row_names(len(inner.rows(X)), names), plot_times(inner, times)
        risk, limits = inner.probabilities(X, grid), None
        if level is not None and inner.supports.intervals:
            limits = inner.interval(X, grid, level)
        curves = []
        for row, k, style in styles(rows, shown_causes(inner.fit.labels, cause, cause_names)):
            band = None if limits is None else (limits[0][row, k + 1], limits[1][row, k + 1])
            curves.append(
                Curve(x=grid, y=risk[row, k + 1], band=band, steps=has_steps(inner), **style)
            )
        return cls(curves, "Time", "Cumulative incidence")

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
    ) -> Self:
        """Draw a fitted model's curves for a few subjects.

        Parameters
        ----------
        model : fitted estimator, Pipeline or search
        X : array or frame of at most 12 rows, or None
        y : target, optional
            Its numbers at risk are written under the axis.
        times : array-like, optional
            By default from 0 to the last training event.
        cause : label or list of labels, optional
            By default all.
        level : float or None, default=0.95
            Of the bands. None draws none, and neither do the two wrappers, which have no intervals.
        names : list of str, optional
            One for each row of `X`.
        cause_names : dict, optional
            From a cause to the name that is shown.
        ax : matplotlib axes, optional
        """
        display = cls._of(model, X, times, cause, level, names, cause_names)
        if y is not None:
            display._at_risk = (("all", -1, read_events(y)),)
        return display.plot(ax)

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
    ) -> Self:
        """Draw Aalen–Johansen curves for each of `groups`, with their numbers at risk.

        The other arguments are those of `from_estimator`.
        """
        events, code, names = read_events(y), np.zeros(len(y), dtype=np.intp), ["all"]
        if groups is not None:
            as_groups(groups, "groups", y)
            values = groups if isinstance(groups, pd.Series) else as_vector(groups, "groups")
            code, found = pd.factorize(values, sort=True)
            names = [f"{name:g}" if isinstance(name, float) else str(name) for name in found]
        model = AalenJohansen(strata=0).fit(code[:, None], y)
        shown = None if groups is None else names
        display = cls._of(
            model, np.arange(len(names))[:, None], times, cause, level, shown, cause_names
        )
        members = [events.take(code == number) for number in range(len(names))]
        # A group's curve ends with its follow-up.
        per_group = len(display._curves) // len(names)
        for number, curve in enumerate(display._curves):
            for values in (curve.y, *(curve.band or ())):
                values[later(curve.x, members[number // per_group].time.max())] = np.nan
        display._at_risk = tuple((n, k if shown else -1, members[k]) for k, n in enumerate(names))
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``ax_``, ``figure_`` and ``lines_``."""
        ax = super().plot(ax).ax_
        low, high = ax.get_xlim()
        ticks = np.array([tick for tick in ax.get_xticks() if max(low, 0.0) <= tick <= high])

        def write(
            text: str, x: float, line: int, across: str, shift: float = 0.0, **style: Any
        ) -> None:
            ax.annotate(
                text,
                (x, 0),
                (shift, -44 - 13 * line),
                (across, "axes fraction"),
                "offset points",
                fontsize="small",
                parse_math=False,
                annotation_clip=False,
                **style,
            )

        if self._at_risk:
            write("At risk", 0, 0, "axes fraction", -16, ha="right", weight="bold")
        for line, (name, shade, events) in enumerate(self._at_risk, 1):
            write(name, 0, line, "axes fraction", -16, ha="right", color=colour(shade))
            for tick in ticks:
                entered = (
                    True if events.entry is None else (events.entry < tick) | (events.entry == 0)
                )
                count = (entered & ~later(np.asarray(tick), events.time)).sum()
                write(f"{count:,}", tick, line, "data", ha="center", color=colour(shade))
        return self


class StackedDisplay(CurveDisplay):
    """The probabilities of all states, stacked to 1.

    Examples
    --------
    >>> import skcr
    >>> y = skcr.datasets.load_mgus2().target
    >>> display = StackedDisplay.from_estimator(skcr.AalenJohansen().fit(None, y))
    >>> print(*display.ax_.get_ylim())
    0.0 1.0
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any = None,
        *,
        times: Any = None,
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Stack the mean probabilities of the rows of `X`.

        For `ShenThallMultistate` the states are dead, alive after each event, and event-free; for
        other models, each cause and event-free. See `IncidenceDisplay` for the arguments.
        """
        inner, X = competing_risks(model, X)
        grid = plot_times(inner, times)
        names = list(shown_causes(inner.fit.labels, None, cause_names).values())
        if inner.supports.target == "multistate":
            mean = inner.estimator.predict_state_probabilities(X, grid).mean(axis=0)[::-1]
            names = ["dead", *(f"alive after {name}" for name in names[-2::-1])]
        else:
            mean = np.roll(inner.probabilities(X, grid).mean(axis=0), -1, axis=0)
        shades, steps = [*range(len(names)), -1], has_steps(inner)
        curves = [
            Curve(n, grid, p, colour=c, steps=steps)
            for n, p, c in zip([*names, "event-free"], mean, shades, strict=True)
        ]
        return cls(curves, "Time", "Probability").plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``ax_`` and ``figure_``."""
        ax = super().plot(ax).ax_
        ax.margins(x=0.0)
        ax.set_ylim(
            0.0, max(1.0, round(float(np.sum([c.y for c in self._curves], axis=0).max()), 6))
        )
        return self

    def _draw(self, ax: Any) -> list[tuple[Any, str]]:
        entries, floor = [], np.zeros(len(self._curves[0].x))
        for curve in self._curves:
            shade = "#E4E4E4" if curve.colour < 0 else colour(curve.colour)
            step = "post" if curve.steps else None
            area = ax.fill_between(
                curve.x, floor, floor + curve.y, color=shade, alpha=0.85, linewidth=0, step=step
            )
            entries.append((area, curve.label))
            floor = floor + curve.y
        add_legend(ax, entries[::-1], outside=True)
        return []


class HazardDisplay(CurveDisplay):
    """The hazards of a `GompertzCIF`.

    Examples
    --------
    >>> import skcr
    >>> y = skcr.datasets.load_melanoma().target
    >>> len(HazardDisplay.from_estimator(skcr.GompertzCIF().fit(None, y)).lines_)
    2
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any = None,
        *,
        kind: str = "subdistribution",
        times: Any = None,
        cause: Any = None,
        names: Any = None,
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a few subjects' hazards, of the `kind` "subdistribution" or "cause_specific".

        See `IncidenceDisplay` for the arguments.
        """
        inner, X = fitted(model, X)
        predict = needs(inner.estimator, "predict_hazard", "GompertzCIF")
        rows, grid = row_names(len(inner.rows(X)), names), plot_times(inner, times)
        hazard, causes = predict(X, grid, kind), shown_causes(inner.fit.labels, cause, cause_names)
        curves = [
            Curve(x=grid, y=hazard[row, k], **style) for row, k, style in styles(rows, causes)
        ]
        return cls(curves, "Time", f"{kind.replace('_', '-').capitalize()} hazard").plot(ax)


def _residual_life(
    subjects: Any, event: Any, event_times: Array, statistic: str, model: Any
) -> Array:
    estimator, X = unwrap(model, subjects)
    predict = partial(estimator.predict_residual_life, X, event=event, statistic=statistic)
    return np.column_stack([predict(event_time=time) for time in event_times])


class ResidualLifeDisplay(CurveDisplay):
    """Residual life after a non-fatal event against the time of that event, with bootstrap bands.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_colon(return_X_y=True)
    >>> model = skcr.ShenThallMultistate(link="logit").fit(X, y)
    >>> display = ResidualLifeDisplay.from_estimator(
    ...     model, X, y, subjects=X[:2], event="relapse", event_times=[1, 2], n_resamples=0
    ... )
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        subjects: Any,
        event: Any,
        event_times: Any,
        statistic: str = "median",
        names: Any = None,
        level: float = 0.95,
        n_resamples: int = 200,
        ax: Any = None,
        **resampling: Any,
    ) -> Self:
        """Draw a fitted `ShenThallMultistate`'s residual life for a few `subjects`.

        `X` and `y` are the training data, which the bands resample; ``n_resamples=0`` draws none.
        Further keywords, such as `n_jobs` and `random_state`, go to `bootstrap`.
        """
        inner, seen = fitted(model, subjects)
        needs(inner.estimator, "predict_residual_life", "ShenThallMultistate")
        grid = np.unique(as_times(event_times, "event_times"))
        rows = row_names(len(inner.rows(seen)), names)
        function = partial(_residual_life, subjects, event, grid, statistic)
        life, limits = function(model), None
        if n_resamples:
            limits = bootstrap(
                model, X, y, function, n_resamples=n_resamples, **resampling
            ).interval(level)
        curves = [
            Curve(name, grid, life[k], None if limits is None else (limits[0][k], limits[1][k]), k)
            for k, name in enumerate(rows)
        ]
        return cls(
            curves, f"Time of {event}", f"{statistic.capitalize()} time from {event} to death"
        ).plot(ax)
