"""A model's mean curves against the nonparametric ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from skcr._common import Array, check_choice
from skcr.data._splittable import splittable
from skcr.data._subjects import unchanged
from skcr.nonparametric._states import StateEstimate
from skcr.plotting import _means
from skcr.plotting._curves import Curve, CurveDisplay, Panel, key
from skcr.plotting._groups import Groups, one_outcome
from skcr.plotting._incidence import by_panel
from skcr.plotting._subjects import (
    band_of,
    delta_band,
    given_times,
    has_steps,
    limits_of,
    plot_times,
    shown_causes,
    state_names,
    step_grid,
)
from skcr.results._composition import fitted
from skcr.results._model import Fitted

_KINDS = {
    "incidence": "Cumulative incidence",
    "event_free": "Event-free probability",
    "overall_survival": "Overall survival",
    "states": "Probability",
}
_DOTTED = 2
# Each of the limits of overall survival costs several passes over the rows.
_SURVIVAL_BAND_POINTS = 200
# The intervals in which a smooth model's hazards are averaged over those at risk.
_INTERVALS = 400


@dataclass
class _Quantity:
    """What is compared: the slices of `predict` that are `shown`, with their names, and
    `observed(group, slice)` by the method called `reference`.
    """

    label: str
    predict: _means.Predict
    shown: dict[int, str]
    observed: Callable[[int, int], Curve]
    reference: str
    groups: Groups

    def __post_init__(self) -> None:
        self.observed = cache(self.observed)

    def end(self, group: int) -> float:
        """The last time at which anything that is shown is observed in a group."""
        return max(self.observed(group, place).x[-1] for place in self.shown)


def _alive(estimator: Any, X: Any, times: Array) -> Array:
    return 1.0 - _means.states(estimator, X, times)[:, -1:]


def _observed_state(found: Groups, overall: bool, group: int, state: int) -> Curve:
    estimate, level, band = StateEstimate(found.members[group]), found.level, None
    steps = estimate.times[np.diff(estimate.probabilities).any(axis=0)]
    grid = step_grid(steps, 0.0, estimate.times[-1], found.times, found.every_step)
    values = 1.0 - estimate.at(grid)[-1] if overall else estimate.at(grid)[state]
    if level is not None:

        def limits(times: Array) -> tuple[Array, Array]:
            return limits_of(*estimate.overall_survival(times), level)

        band = band_of(values, grid, limits, _SURVIVAL_BAND_POINTS)
    return Curve("", grid, values, band, steps=True)


def _outcomes(model: Fitted, y: Any, read: Any, cause: Any, cause_names: Any) -> _Quantity:
    given = model.target(y).matched(model.fit.labels)[0]
    shown = shown_causes(model.fit.labels, cause, cause_names, "outcome")
    found = {k: read(one_outcome(given.time[:, k], given.event[:, k])) for k in shown}
    return _Quantity(
        "Survival probability",
        _means.probabilities,
        shown,
        lambda group, k: found[k].event_free(group),
        "Kaplan–Meier",
        next(iter(found.values())),
    )


def _quantity(model: Fitted, found: Groups, kind: str, cause: Any, cause_names: Any) -> _Quantity:
    labels, label = model.fit.labels, _KINDS[kind]
    if cause is not None and kind != "incidence":
        raise ValueError(f"kind={kind!r} is not about one cause. Leave cause out.")
    if kind == "event_free":

        def free(group: int, place: int) -> Curve:
            return found.event_free(group)

        return _Quantity(label, _means.probabilities, {0: ""}, free, "Kaplan–Meier", found)
    if model.fit.both is not None:
        raise ValueError(
            "A model with both= has no incidence to compare for the rows with two causes at once. "
            "Use kind='event_free'."
        )
    coded = replace(found, grouped=replace(found.grouped, events=found.events.with_causes(labels)))
    if kind == "incidence":
        shown = {k + 1: name for k, name in shown_causes(labels, cause, cause_names).items()}

        def risk(group: int, place: int) -> Curve:
            return coded.incidence(group, place - 1)

        return _Quantity(label, _means.probabilities, shown, risk, "Aalen–Johansen", coded)
    overall = kind == "overall_survival"
    if not overall and found.level is not None:
        raise ValueError("kind='states' has bands only for the model. Use bands='model'.")
    shown = {0: ""} if overall else dict(enumerate(state_names(labels, cause_names)))
    predict, observed = (
        _alive if overall else _means.states,
        partial(_observed_state, coded, overall),
    )
    return _Quantity(label, predict, shown, observed, "Aalen–Johansen", coded)


def _by_risk_sets(model: Fitted, X: Any, found: Groups, rows: Array) -> bool:
    """Whether subjects enter late, or change their covariates."""
    events = found.events
    if events.delayed or events.subject is None or X is None:
        return events.delayed
    coded = model.rows(X).take(rows)
    return not unchanged(events, coded.design, coded.stratum).all()


def _fitted_curves(
    model: Fitted, X: Any, rows: Array, quantity: _Quantity, level: float | None
) -> Callable[[int, int], Curve]:
    """The model's curve for a group and a slice. `rows` has the place in `X` of each target row."""
    found, events = quantity.groups, quantity.groups.events
    weights = (found.grouped.position == np.arange(len(found.names))[:, None]) * events.weight
    spans = [found.span(group) for group in range(len(weights))]
    if _by_risk_sets(model, X, found, rows):
        n_rows = 1 if X is None else len(rows)
        start, end, given = np.min(spans), np.max(spans), given_times(found.times)
        inside = model.fit.curves.step_times() if has_steps(model) else None
        inside = np.linspace(start, end, _INTERVALS + 1) if inside is None else inside
        whole = step_grid(np.append(inside, spans), start, end, None, True)
        whole, steps = _means.affordable(model, whole, n_rows)
        whole = np.union1d(whole, [] if given is None else np.clip(given, start, end))
        grid = step_grid(whole, start, end, found.times, found.every_step)
        expected = partial(
            _means.expected_among_those_at_risk, X, rows, weights, events, whole, steps
        )

        def mean(estimator: Any, times: Array) -> Array:
            return expected(estimator)[..., np.searchsorted(whole, times)]
    else:
        past_events, first = quantity.predict is not _means.probabilities, events.spells.first
        # By default a group's two curves end together.
        spans = [
            (0.0, quantity.end(g) if found.times is None else np.inf) for g in range(len(spans))
        ]
        times = np.max(spans) if found.times is None else found.times
        grid = plot_times(model, times, found.every_step or found.times is None, past_events)
        grid = np.union1d(grid, spans) if found.times is None else grid
        rows, weights = _means.distinct(model, X, rows[first], weights[:, first])
        grid, steps = _means.affordable(model, grid, 1 if X is None else len(rows))
        mean = partial(_means.group_means, quantity.predict, X, rows, weights)
    values = mean(model.estimator, grid)
    limits = None if level is None else delta_band(model, mean, values, grid, level)

    def curve(group: int, place: int) -> Curve:
        own = (grid >= spans[group][0]) & (grid <= spans[group][1])
        band = limits and (limits[0][group, place, own], limits[1][group, place, own])
        return Curve("", grid[own], values[group, place, own], band, steps=steps)

    return curve


def _panel(
    quantity: _Quantity, model: Callable[[int, int], Curve], name: str, shown: dict[int, str]
) -> list[Curve]:
    """Each pair of curves has a colour and a symbol; the model's is solid, and the other dotted."""
    groups, curves = quantity.groups.names, []
    pairs = [(group, place) for group in range(len(groups)) for place in shown]
    for number, (group, place) in enumerate(pairs):
        title = ", ".join(filter(None, (groups[group], shown[place])))
        labels = [title, ""]
        if groups == [""]:
            labels = [": ".join(filter(None, (title, each))) for each in (name, quantity.reference)]
        look: dict[str, Any] = {"colour": number, "symbol": number if len(pairs) > 1 else -1}
        curves.append(replace(model(group, place), label=labels[0], **look))
        look |= {"dashes": _DOTTED, "hollow": False}
        curves.append(replace(quantity.observed(group, place), label=labels[1], **look))
    keys = [key(name, colour=-1), key(quantity.reference, colour=-1, dashes=_DOTTED)]
    return curves if groups == [""] else curves + keys


class FitDisplay(CurveDisplay):
    """A model's mean predicted curves, against the nonparametric estimates.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import FitDisplay
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> len(FitDisplay.from_estimator(skcr.GompertzCIF().fit(X, y), X, y).lines_)
    4
    """

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        times: Any = None,
        cause: Any = None,
        sample_weight: Any = None,
        name: str = "model",
        cause_names: Any = None,
        ax: Any = None,
        groups: Any = None,
        kind: str | None = None,
        bands: str | None = None,
        level: float = 0.95,
        panels: bool | None = None,
        every_step: bool = True,
    ) -> Self:
        """Draw the mean over the subjects in `X` beside the estimate from `y`.

        Under delayed entry, or with covariates that change, the model's curve comes from its mean
        hazards among those at risk, which is what Aalen–Johansen estimates there.

        Parameters
        ----------
        model : fitted estimator, Pipeline or search
        X, y, sample_weight
            As for `score`.
        name : str, default="model"
            The model's, in the legend.
        groups : array-like of shape (n,), optional
            Compare within each of these.
        kind : {"incidence", "event_free", "overall_survival", "states"}, optional
            By default the incidence of each cause, and for `PlackettDale` the survival of each
            outcome. The last two are for `ShenThallMultistate`.
        bands : {"observed", "model", "both"}, optional
            Pointwise bands around the nonparametric curves, or around a parametric model's. The
            latter take `X` as fixed.
        level : float, default=0.95
        panels : bool, optional
            Give each cause, state or outcome its own axes. By default, if there are `groups` and
            no `ax`, or if `ax` holds several.
        times, cause, cause_names, ax, every_step
            As for `IncidenceDisplay.from_estimator`.
        """
        inner, X = fitted(model, X)
        if bands is not None:
            check_choice("bands", bands, ("observed", "model", "both"))
        if bands in ("model", "both") and (has_steps(inner) or not inner.supports.intervals):
            raise ValueError(
                f"bands={bands!r} is for parametric models, and not for {inner.name}. Use "
                "bands='observed'."
            )
        read = partial(
            Groups.of,
            groups=groups,
            sample_weight=sample_weight,
            times=times,
            every_step=every_step,
            level=level if bands in ("observed", "both") else None,
        )
        if inner.supports.target == "multivariate":
            if kind is not None:
                raise ValueError(f"{inner.name} has only its outcomes' survival. Leave kind out.")
            quantity = _outcomes(inner, y, read, cause, cause_names)
        else:
            check_choice("kind", kind := "incidence" if kind is None else kind, _KINDS)
            quantity = _quantity(inner, read(y), kind, cause, cause_names)
        given = inner.target(y, sample_weight)
        inner.rows(X, len(given))
        X = None if X is None else splittable(X, given)
        own_level = level if bands in ("model", "both") else None
        mean = _fitted_curves(inner, X, np.flatnonzero(given.weight), quantity, own_level)
        if panels is None:
            panels = np.size(ax) > 1 or (ax is None and groups is not None)
        drawn, note = [], quantity.groups.note({})
        for own in by_panel(quantity.shown, panels):
            title = next(iter(own.values())) if panels else ""
            names = dict.fromkeys(own, "") if panels else own
            drawn.append(Panel(_panel(quantity, mean, name, names), title, note))
        return cls(drawn, "Time", quantity.label).plot(ax)
