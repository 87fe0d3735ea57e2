"""Plots of what a model predicts: stacked states, hazards and residual life."""

from functools import partial
from typing import Any, Self

import numpy as np

from skcr._arrays import divide
from skcr._common import Array, check_choice, check_count
from skcr.data._splittable import splittable
from skcr.inference._bootstrap import bootstrap
from skcr.nonparametric._life_table import life_table
from skcr.plotting import _means
from skcr.plotting._axes import add_legend, has_panels
from skcr.plotting._curves import Curve, CurveDisplay, colour, style
from skcr.plotting._groups import Groups, variable_name
from skcr.plotting._subjects import (
    arranged,
    axis_label,
    from_arrays,
    needs,
    plot_times,
    row_names,
    shown_causes,
    state_names,
)
from skcr.results._composition import competing_risks, fitted, unwrap
from skcr.targets._records import Events
from skcr.targets._vectors import as_times, as_weights, steps_by, weighted_quantile

_HATCHES = (None, "///", "...", "\\" * 3, "xx", "||")


class StackedDisplay(CurveDisplay):
    """The probabilities of all states, stacked to 1.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import StackedDisplay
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
        sample_weight: Any = None,
        states: bool | None = None,
        every_step: bool = True,
    ) -> Self:
        """Stack the mean probabilities of the rows of `X`, by their `sample_weight`.

        With `states`, the layers are dead, alive after each event, and event-free. That is the
        default for `ShenThallMultistate`, and `AalenJohansen` can do it after a fit to a multistate
        target. Otherwise they are each cause and event-free. See `IncidenceDisplay` for the other
        arguments.
        """
        inner, X = competing_risks(model, X)
        states = inner.supports.target == "multistate" if states is None else states
        rows = np.arange(len(inner.rows(X)))
        X = None if X is None else splittable(X, rows)
        grid = plot_times(inner, times, every_step, states)
        rows, weights = _means.distinct(inner, X, rows, as_weights(sample_weight, rows)[None])
        grid, steps = _means.affordable(inner, grid, len(rows))
        predict = _means.states if states else _means.probabilities
        (mean,) = _means.group_means(predict, X, rows, weights, inner.estimator, grid)
        if states:
            mean, names = mean[::-1], state_names(inner.fit.labels, cause_names)[::-1]
        else:
            causes = shown_causes(inner.fit.labels, None, cause_names).values()
            mean, names = np.roll(mean, -1, axis=0), [*causes, "event-free"]
        curves = [
            Curve(name, grid, layer, colour=shade, steps=steps)
            for name, layer, shade in zip(names, mean, [*range(len(names) - 1), -1], strict=True)
        ]
        return cls(curves, "Time", "Probability").plot(ax)

    def _draw(self, ax: Any, curves: list[Curve]) -> list[tuple[Any, str]]:
        entries, floor = [], np.zeros(len(curves[0].x))
        for number, curve in enumerate(curves):
            area = ax.fill_between(
                curve.x,
                floor,
                floor + curve.y,
                facecolor="#E4E4E4" if curve.colour < 0 else colour(curve.colour),
                edgecolor="white",
                # Hatching tells the layers apart in grey.
                hatch=None if curve.colour < 0 else _HATCHES[number % len(_HATCHES)],
                linewidth=0,
                step="post" if curve.steps else None,
            )
            entries.append((area, curve.label))
            floor = floor + curve.y
        ax.set_ylim(0.0, max(1.0, round(float(floor.max()), 6)))
        return entries[::-1]

    def _scale(self, ax: Any) -> None:
        ax.set_xmargin(0.0)

    def _add_legend(self, ax: Any, entries: list[tuple[Any, str]]) -> None:
        add_legend(ax, entries, outside=True)


def _rates(events: Events, cause: int, edges: Array, subdistribution: bool) -> Array:
    """A cause's events per unit of time at risk between `edges`; NaN where no one is at risk.

    For the subdistribution hazard, the number at risk is raised by (1 − F) / S, so that it counts
    those who have had another cause as Fine and Gray do.
    """
    table = life_table(events)
    times, at_risk = np.append(0.0, table.times), table.at_risk
    if subdistribution:
        earlier = np.append(0.0, table.incidence(table.times)[cause, :-1])
        at_risk = divide(at_risk * (1.0 - earlier), table.event_free()[:-1])
    exposure = np.diff(np.interp(edges, times, np.append(0.0, np.cumsum(at_risk * np.diff(times)))))
    so_far = np.append(0.0, np.cumsum(table.failed[cause]))[steps_by(table.times, edges[1:])]
    return np.where(exposure > 0, divide(np.diff(so_far, prepend=0.0), exposure), np.nan)


def _hazard_label(kind: str) -> str:
    return f"{kind.replace('_', '-').capitalize()} hazard"


class HazardDisplay(CurveDisplay):
    """The hazards of a `GompertzCIF` or a `ClaytonJointCR`, or the rates that are observed.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import HazardDisplay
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
        panels: bool | None = None,
    ) -> Self:
        """Draw a few subjects' hazards.

        `kind` is "subdistribution" or "cause_specific", or for `ClaytonJointCR` also "marginal".
        See `IncidenceDisplay` for the other arguments.
        """
        inner, X = fitted(model, X)
        predict = needs(inner.estimator, "predict_hazard", "GompertzCIF and ClaytonJointCR")
        rows, grid = row_names(len(inner.rows(X)), names), plot_times(inner, times)
        curve = from_arrays(grid, predict(X, grid, kind))
        shown = shown_causes(inner.fit.labels, cause, cause_names)
        panels = has_panels(panels, ax)
        label = axis_label(_hazard_label(kind), inner.fit.labels, shown, rows, panels)
        return cls(arranged(curve, rows, shown, panels), "Time", label).plot(ax)

    @classmethod
    def from_target(
        cls,
        y: Any,
        *,
        groups: Any = None,
        kind: str = "subdistribution",
        n_bins: int = 8,
        name: str = "observed",
        cause: Any = None,
        sample_weight: Any = None,
        cause_names: Any = None,
        panels: bool | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw each group's observed rates, to set a model's hazards against.

        A rate is the events per unit of time at risk, in each of `n_bins` periods that have about
        equally many events of the cause. `kind` is "subdistribution" or "cause_specific". See
        `IncidenceDisplay.from_target` for the other arguments.
        """
        check_choice("kind", kind, ("subdistribution", "cause_specific"))
        levels = np.arange(1, check_count("n_bins", n_bins, 1)) / n_bins
        found = Groups.of(y, groups, sample_weight, name)

        def curve(group: int, k: int) -> Curve:
            own, edges = found.members[group], np.array(found.span(group))
            if (cases := own.code == k + 1).any():
                edges = np.union1d(
                    edges, weighted_quantile(own.time[cases], own.weight[cases], levels)
                )
            rates = _rates(own, k, edges, kind == "subdistribution")
            return Curve("", edges, np.append(rates, rates[-1:]), steps=True)

        shown = shown_causes(found.events.labels, cause, cause_names)
        panels = has_panels(panels, ax)
        label = axis_label(_hazard_label(kind), found.events.labels, shown, found.names, panels)
        return cls(
            arranged(curve, found.names, shown, panels), "Time", label, variable_name(groups)
        ).plot(ax)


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
    >>> from skcr.plotting import ResidualLifeDisplay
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
            Curve(
                name, grid, life[k], limits and (limits[0][k], limits[1][k]), **style(k, len(rows))
            )
            for k, name in enumerate(rows)
        ]
        return cls(
            curves, f"Time of {event}", f"{statistic.capitalize()} time from {event} to death"
        ).plot(ax)
