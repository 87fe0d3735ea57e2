"""Choose the subjects, causes and times that a plot of predictions shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.results._model import Fitted
from skcr.targets._labels import as_list, find
from skcr.targets._vectors import as_times, thin

_MAX_ROWS = 12


def has_steps(model: Fitted) -> bool:
    return model.fit.curves.step_times() is not None


def plot_times(model: Fitted, times: Any) -> Array:
    """The given times, or a grid from 0 to the last training event that shows every step."""
    if times is not None:
        grid = np.unique(as_times(times))
        if np.isinf(grid[-1]):
            raise ValueError("times has inf, which cannot be drawn. Give finite times.")
        return grid
    if has_steps(model):
        return np.union1d(0.0, thin(np.unique(model.fit.curves.step_times()), 400))
    return np.linspace(0.0, model.fit.times[-1], 201)


def row_names(n_rows: int, names: Any) -> list[str]:
    if n_rows > _MAX_ROWS:
        raise ValueError(
            f"X has {n_rows} rows, and each would get its own curves. Pass at most {_MAX_ROWS} "
            "subjects; FitDisplay and StackedDisplay show the mean of many."
        )
    if names is None:
        return [f"row {row}" for row in range(n_rows)] if n_rows > 1 else [""]
    if len(as_list(names)) != n_rows:
        raise ValueError(f"names has {len(as_list(names))} entries, and X has {n_rows} rows.")
    return [str(name) for name in as_list(names)]


def shown_causes(causes: Any, cause: Any, cause_names: Any) -> dict[int, str]:
    """From the position of each cause to draw to its name."""
    names = [each if isinstance(each, str) else f"cause {each}" for each in causes]
    for label, name in (cause_names or {}).items():
        names[find(label, causes, "A key of cause_names, cause")] = name
    chosen = causes if cause is None else as_list(cause)
    return {k: str(names[k]) for k in (find(each, causes, "cause") for each in chosen)}


def styles(rows: list[str], causes: dict[int, str]) -> Iterator[tuple[int, int, dict[str, Any]]]:
    """For each row and cause: colours tell rows apart, or causes if there is a single row."""
    for row, name in enumerate(rows):
        for place, (k, cause) in enumerate(causes.items()):
            label = ", ".join(filter(None, (name, cause if len(causes) > 1 or not name else "")))
            colour, dashes = (row, place) if len(rows) > 1 else (k, 0)
            yield row, k, {"label": label, "colour": colour, "dashes": dashes}
