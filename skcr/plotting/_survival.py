"""Survival curves and cumulative hazards: Kaplan–Meier's, Nelson–Aalen's, and a model's."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from skcr._common import Array, check_choice
from skcr.plotting._axes import has_panels
from skcr.plotting._curves import Curve, CurveDisplay
from skcr.plotting._groups import Groups, hazard_limits, one_outcome, only, variable_name
from skcr.plotting._incidence import by_panel, model_probabilities, with_table
from skcr.plotting._subjects import (
    arranged,
    axis_label,
    band_of,
    delta_band,
    from_arrays,
    has_steps,
    needs,
    plot_times,
    row_names,
    shown_causes,
)
from skcr.results._composition import fitted
from skcr.targets._read import is_multivariate, read_events, read_outcomes

_KINDS = {
    "event_free": "Event-free probability",
    "overall_survival": "Overall survival",
    "marginal": "Marginal survival",
}


def _deaths(y: Any) -> Array:
    events = read_events(y)
    if events.death is None or events.death_time is None:
        raise ValueError(
            "kind='overall_survival' needs the deaths that follow events, and y has only first "
            "events. Build y with make_multistate_target."
        )
    return one_outcome(events.death_time, events.death)


def _censoring_others(found: Groups, cause: int) -> Groups:
    events = only(found.events, found.events.code == cause + 1)
    return replace(found, grouped=replace(found.grouped, events=events))


def _complement(curve: Curve) -> Curve:
    band = curve.band and (1.0 - curve.band[1], 1.0 - curve.band[0])
    return replace(curve, y=1.0 - curve.y, band=band)


def _refuse_cause(cause: Any, kind: str) -> None:
    if cause is not None:
        raise ValueError(f"kind={kind!r} is not about one cause. Leave cause out.")


class SurvivalDisplay(CurveDisplay):
    """Survival curves: Kaplan–Meier's with the numbers at risk, or a model's.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import SurvivalDisplay
    >>> X, y = skcr.datasets.load_colon(return_X_y=True)
    >>> display = SurvivalDisplay.from_target(y, groups=X["treated"], kind="overall_survival")
    >>> len(display.lines_)
    2
    """

    @classmethod
    def from_target(
        cls,
        y: Any,
        *,
        groups: Any = None,
        kind: str = "event_free",
        cause: Any = None,
        complement: bool = False,
        times: Any = None,
        level: float | None = 0.95,
        name: str = "",
        sample_weight: Any = None,
        robust: bool = False,
        at_risk: bool = True,
        events: bool = False,
        p_value: bool = False,
        censor_marks: bool = False,
        panels: bool | None = None,
        every_step: bool = True,
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw Kaplan–Meier curves for each of `groups`.

        Parameters
        ----------
        y : target of shape (n,)
            A multivariate target gets a curve for each outcome.
        kind : {"event_free", "overall_survival"}
            The time to an event of any cause; or, for a multistate target, the time to death.
        cause : label or list of labels, optional
            Count the other causes as censored. That curve is no probability where causes
            compete: 1 less it overstates the risk. For a multivariate target, the outcomes to draw.
        complement : bool, default=False
            Draw 1 − Kaplan–Meier.
        p_value : bool, default=False
            Write the p of the log-rank test.

        The other arguments are those of `IncidenceDisplay.from_target`.
        """
        check_choice("kind", kind, list(_KINDS)[:2])
        drawing = {"times": times, "every_step": every_step, "censor_marks": censor_marks}
        drawing |= {"name": name, "level": level, "robust": robust}
        read: Any = partial(Groups.of, groups=groups, sample_weight=sample_weight, **drawing)
        label, shown = _KINDS[kind], {0: ""}
        if kind == "overall_survival":
            _refuse_cause(cause, kind)
            found = {0: read(_deaths(y))}
        elif is_multivariate(y):
            given, label = read_outcomes(y), "Survival probability"
            shown = shown_causes(given.labels, cause, cause_names, "outcome")
            found = {k: read(one_outcome(given.time[:, k], given.event[:, k])) for k in shown}
        elif cause is None:
            found = {0: read(y)}
        else:
            whole, label = read(y), "Kaplan–Meier, other causes censored"
            shown = shown_causes(whole.events.labels, cause, cause_names)
            found = {k: _censoring_others(whole, k) for k in shown}

        def curve(group: int, k: int) -> Curve:
            survival = found[k].event_free(group)
            return _complement(survival) if complement else survival

        first, drawn, panels = next(iter(found.values())), [], has_panels(panels, ax)
        for own in by_panel(shown, panels):
            # Each outcome has its own risk set, and the causes of one target share theirs.
            sets = own if is_multivariate(y) else {next(iter(own)): ""}
            table = []
            for k, title in sets.items() if at_risk else ():
                table += found[k].counts(f"At risk: {title}" if len(sets) > 1 else "At risk")
            for k, title in own.items() if events else ():
                heading = f"Events: {title}" if len(own) > 1 else "Events"
                table += found[k].counts(heading, lambda rows: rows.observed)
            note = first.note({name: found[k].log_rank() for k, name in own.items() if p_value})
            # Where the legend names only groups, a title names the cause.
            titled = panels or (len(shown) == 1 and any(first.names))
            (panel,) = arranged(curve, first.names, own, titled)
            drawn.append(replace(panel, note=note, table=tuple(table)))
        return cls(
            drawn, "Time", f"1 − {label}" if complement else label, variable_name(groups)
        ).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any = None,
        *,
        kind: str = "event_free",
        cause: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        names: Any = None,
        cause_names: Any = None,
        panels: bool | None = None,
        every_step: bool = True,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's survival curves for a few subjects.

        Parameters
        ----------
        kind : {"event_free", "overall_survival", "marginal"}
            The first is `predict_survival_function`, which for `PlackettDale` is each outcome's
            survival. The others are `predict_overall_survival` and `predict_marginal_survival`,
            with bands for the parametric models.
        cause : label or list of labels, optional
            The outcomes of `PlackettDale`, or the margins, to draw.

        The other arguments are those of `IncidenceDisplay.from_estimator`.
        """
        check_choice("kind", kind, _KINDS)
        inner, X = fitted(model, X)
        rows, label, shown = row_names(len(inner.rows(X)), names), _KINDS[kind], {0: ""}
        grid = plot_times(inner, times, every_step, states=kind == "overall_survival")
        if kind == "marginal":
            needs(inner.estimator, "predict_marginal_survival", "models with latent times")
            shown = shown_causes(inner.fit.regression().parts, cause, cause_names)
        elif kind == "event_free" and inner.supports.target == "multivariate":
            shown = shown_causes(inner.fit.labels, cause, cause_names, "outcome")
            label = "Survival probability"
        else:
            _refuse_cause(cause, kind)
        if kind == "event_free":
            values, limits = model_probabilities(inner, X, grid, level)
        else:
            method = f"predict_{kind.removesuffix('_survival')}_survival"
            needs(inner.estimator, method, "ShenThallMultistate and AalenJohansen")

            def predict(estimator: Any, times: Array) -> Array:
                return getattr(estimator, method)(X, times).reshape(len(rows), -1, len(times))

            values, limits = predict(inner.estimator, grid), None
            if level is not None and not has_steps(inner):
                limits = delta_band(inner, predict, values, grid, level)
        curve = from_arrays(grid, values, limits, has_steps(inner))
        return cls(arranged(curve, rows, shown, has_panels(panels, ax)), "Time", label).plot(ax)


class CumulativeHazardDisplay(CurveDisplay):
    """Cumulative cause-specific hazards: Nelson–Aalen's with the numbers at risk, or a model's.

    The slope of a curve is the rate of its cause among those who are still event-free.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import CumulativeHazardDisplay
    >>> y = skcr.make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> CumulativeHazardDisplay.from_target(y, cause=1).lines_[0].get_ydata()
    array([0.  , 0.25, 0.25, 0.75, 0.75])
    """

    @classmethod
    def from_target(
        cls,
        y: Any,
        *,
        groups: Any = None,
        cause: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        name: str = "",
        sample_weight: Any = None,
        robust: bool = False,
        at_risk: bool = True,
        events: bool = False,
        p_value: bool = False,
        censor_marks: bool = False,
        panels: bool | None = None,
        every_step: bool = True,
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw Nelson–Aalen curves for each of `groups`.

        The arguments are those of `IncidenceDisplay.from_target`. The test is each cause's
        log-rank test, and the bands come from a normal interval on the logarithm.
        """
        drawing = {"times": times, "every_step": every_step, "censor_marks": censor_marks}
        found = Groups.of(y, groups, sample_weight, name, level=level, robust=robust, **drawing)
        labels, panels = found.events.labels, has_panels(panels, ax)
        shown, drawn = shown_causes(labels, cause, cause_names), []
        for own in by_panel(shown, panels):
            note = found.note({name: found.log_rank(k) for k, name in own.items() if p_value})
            (panel,) = arranged(found.cumulative_hazard, found.names, own, panels)
            drawn.append(with_table(replace(panel, note=note), found, at_risk, events, labels, own))
        label = axis_label("Cumulative hazard", labels, shown, found.names, panels)
        return cls(drawn, "Time", label, variable_name(groups)).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any = None,
        *,
        cause: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        names: Any = None,
        cause_names: Any = None,
        panels: bool | None = None,
        every_step: bool = True,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's `predict_cumulative_hazard` for a few subjects.

        The arguments are those of `IncidenceDisplay.from_estimator`.
        """
        inner, X = fitted(model, X)
        owners = "CauseSpecificCox and AalenJohansen"
        predict = needs(inner.estimator, "predict_cumulative_hazard", owners)
        rows, grid = row_names(len(inner.rows(X)), names), plot_times(inner, times, every_step)
        hazard, limits = predict(X, grid), None
        if level is not None and inner.supports.intervals:
            limits = band_of(hazard, grid, partial(hazard_limits, inner, X, level), top=np.inf)
        curve = from_arrays(grid, hazard, limits, has_steps(inner))
        shown = shown_causes(inner.fit.labels, cause, cause_names)
        panels = has_panels(panels, ax)
        label = axis_label("Cumulative hazard", inner.fit.labels, shown, rows, panels)
        return cls(arranged(curve, rows, shown, panels), "Time", label).plot(ax)
