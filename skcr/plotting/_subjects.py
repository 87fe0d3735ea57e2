"""Choose the subjects, causes and times that a plot shows, and lay their curves out in panels."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.inference import delta_method
from skcr.plotting._curves import Curve, Panel, key, style
from skcr.results._curves import probability_interval
from skcr.results._model import Fitted
from skcr.results._state_curves import StateCurves
from skcr.targets._labels import as_list, find
from skcr.targets._vectors import as_times

MAX_ROWS = 12
_SMOOTH_POINTS = 201
# A legend lists this many pairs of a row and a cause. Beyond that it lists rows, and then causes.
_MOST_PAIRS = 6
# The limits at one time cost a pass over the training rows, so a band has at most this many.
_BAND_POINTS = 500
# The delta method predicts twice for each parameter, and its bands are smooth.
_DELTA_POINTS = 30


def needs(estimator: Any, method: str, owners: str) -> Any:
    if not hasattr(estimator, method):
        raise ValueError(f"This plot is for {owners}, and not for {type(estimator).__name__}.")
    return getattr(estimator, method)


def has_steps(model: Fitted) -> bool:
    return model.fit.curves.step_times() is not None


def given_times(times: Any) -> Array | None:
    """`times`, sorted. A single one means from 0 to that time."""
    if times is None:
        return None
    grid = np.unique(as_times(times))
    if np.isinf(grid[-1]):
        raise ValueError("times has inf, which cannot be drawn. Give finite times.")
    return grid


def step_grid(steps: Array, start: float, end: float, times: Any, every_step: bool) -> Array:
    """The times from `start` to `end` at which to draw a step curve, within the span of `times`."""
    given = given_times(times)
    if given is not None and not every_step:
        return given[(given >= start) & (given <= end)]
    if given is not None:
        start, end = max(start, given[0] * (len(given) > 1)), min(end, given[-1])
    inside = steps[(steps > start) & (steps < end)]
    return np.union1d([start, end], inside) if start <= end else np.empty(0)


def plot_times(model: Fitted, times: Any, every_step: bool = True, states: bool = False) -> Array:
    """The times of a model's curves. By default they end at the last training event.

    The curves of `states` have steps at the deaths that follow events, too.
    """
    given, curves = given_times(times), model.fit.curves
    steps = (
        curves.states.times if states and isinstance(curves, StateCurves) else curves.step_times()
    )
    if steps is not None:
        end = steps.max() if given is None else given[-1]
        return step_grid(steps, 0.0, end, times, every_step)
    if given is not None and len(given) > 1:
        return given
    return np.linspace(0.0, (model.fit.times if given is None else given)[-1], _SMOOTH_POINTS)


def band_of(
    estimate: Array,
    grid: Array,
    limits: Callable[[Array], Any],
    most: int = _BAND_POINTS,
    top: float = 1.0,
) -> tuple[Array, Array]:
    """The `limits` around an `estimate` whose last axis is the `grid`.

    They are exact at up to `most` of the times, which are densest at the two ends, where the width
    changes fastest. In between, their distance from the estimate is interpolated.
    """
    if len(grid) <= most:
        lower, upper = limits(grid)
        return lower, upper
    spread = (1.0 - np.cos(np.linspace(0.0, np.pi, most))) / 2
    exact = np.unique((spread * (len(grid) - 1)).round().astype(np.intp))
    distance = np.array(limits(grid[exact])) - estimate[..., exact]
    filled = np.apply_along_axis(
        lambda known: np.interp(np.arange(len(grid)), exact, known), -1, distance
    )
    lower, upper = np.clip(estimate + filled, 0.0, top)
    return lower, upper


def limits_of(estimate: Array, se: Array, level: float) -> tuple[Array, Array]:
    """Limits for probabilities, as `predict_interval` makes them; NaN where `se` is."""
    both = probability_interval(estimate[None], se[None] ** 2, level)[0]
    lower, upper = np.where(np.isnan(se), np.nan, both)
    return lower, upper


def delta_band(
    model: Fitted, predict: Callable[[Any, Array], Array], values: Array, grid: Array, level: float
) -> tuple[Array, Array]:
    """A band around the probabilities `predict(estimator, grid)` of a parametric model."""

    def limits(times: Array) -> tuple[Array, Array]:
        found = delta_method(model.estimator, lambda estimator: predict(estimator, times))
        return limits_of(np.asarray(found.estimate), np.asarray(found.se), level)

    return band_of(values, grid, limits, _DELTA_POINTS)


def row_names(n_rows: int, names: Any) -> list[str]:
    if n_rows > MAX_ROWS:
        raise ValueError(
            f"X has {n_rows} rows, and each would get its own curves. Pass at most {MAX_ROWS} "
            "subjects; FitDisplay and StackedDisplay show the mean of many."
        )
    if names is None:
        return [f"row {row}" for row in range(n_rows)] if n_rows > 1 else [""]
    if len(as_list(names)) != n_rows:
        raise ValueError(f"names has {len(as_list(names))} entries, and X has {n_rows} rows.")
    return [str(name) for name in as_list(names)]


def shown_causes(causes: Any, cause: Any, cause_names: Any, kind: str = "cause") -> dict[int, str]:
    """From the position of each cause to draw to its name."""
    names = [each if isinstance(each, str) else f"{kind} {each}" for each in causes]
    for label, name in (cause_names or {}).items():
        names[find(label, causes, "A key of cause_names, cause")] = name
    chosen = causes if cause is None else as_list(cause)
    if not len(chosen):
        raise ValueError("cause is empty. Name at least one, or leave it out to draw them all.")
    return {k: str(names[k]) for k in (find(each, causes, "cause") for each in chosen)}


def state_names(causes: Array, cause_names: Any) -> list[str]:
    """The states of a multistate target, whose last cause is death."""
    *non_fatal, _ = shown_causes(causes, None, cause_names).values()
    return ["event-free", *(f"alive after {name}" for name in non_fatal), "dead"]


def named(given: Any, name: str, argument: str) -> dict[str, Any]:
    """One model or one set of predictions under its `name`, or a dict of them."""
    if argument == "model" and isinstance(given, list | tuple):
        raise ValueError('model must be one model, or a dict such as {"Cox": model}.')
    if not isinstance(given, Mapping):
        return {str(name): given}
    if not given or name:
        raise ValueError(
            f"A dict as {argument} needs at least one entry, and its keys are the names: leave "
            "name out."
        )
    return {str(own): each for own, each in given.items()}


def arranged(
    curve: Callable[[int, int], Curve], rows: list[str], causes: dict[int, str], panels: bool
) -> list[Panel]:
    """`curve(row, cause)` for each row and cause, with its label and its look.

    Colours tell rows apart, or causes if there is a single row. Where one panel has several of
    each, dashes tell the causes apart and symbols the rows.
    """
    if panels:
        return [
            Panel(
                [
                    replace(curve(row, k), label=name, **style(row, len(rows)))
                    for row, name in enumerate(rows)
                ],
                title,
            )
            for k, title in causes.items()
        ]
    curves = []
    for row, name in enumerate(rows):
        for place, (k, cause) in enumerate(causes.items()):
            label = ", ".join(filter(None, (name, cause if len(causes) > 1 or not name else "")))
            if len(rows) == 1:
                look = style(k if len(causes) > 1 else 0, len(causes))
            elif len(causes) == 1:
                look = style(row, len(rows))
            else:
                look = {"colour": row, "dashes": place, "symbol": row}
            curves.append(replace(curve(row, k), label=label, **look))
    if min(len(rows), len(causes)) > 1 and len(curves) > _MOST_PAIRS:
        curves = [replace(each, listed=False) for each in curves]
        curves += [key(name, colour=row, symbol=row) for row, name in enumerate(rows)]
        curves += [key(name, colour=-1, dashes=place) for place, name in enumerate(causes.values())]
    return [Panel(curves)]


def axis_label(
    quantity: str, causes: Array, shown: dict[int, str], rows: list[str], panels: bool
) -> str:
    """Where the legend of `arranged` names only rows, the axis names the cause."""
    unnamed = len(shown) == 1 < len(causes) and any(rows) and not panels
    return f"{quantity} of {next(iter(shown.values()))}" if unnamed else quantity


def from_arrays(
    grid: Array, values: Array, limits: Any = None, steps: bool = False
) -> Callable[[int, int], Curve]:
    """The `curve` of `arranged`, from values and limits of shape (rows, causes, T)."""

    def curve(row: int, k: int) -> Curve:
        band = None if limits is None else (limits[0][row, k], limits[1][row, k])
        return Curve("", grid, values[row, k], band, steps=steps)

    return curve
