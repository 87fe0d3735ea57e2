"""Choose the subjects, causes and times that a plot of predictions shows."""

from typing import Any

import numpy as np

from skcr._common import Array
from skcr.base._pseudo import PseudoModel
from skcr.base._steps import StepModel
from skcr.targets._labels import as_list, find, key
from skcr.targets._vectors import as_times, thin

_MAX_ROWS = 12


def has_steps(estimator: Any) -> bool:
    return isinstance(estimator, StepModel | PseudoModel) or not getattr(estimator, "_smooth", True)


def plot_times(estimator: Any, times: Any) -> Array:
    """The given times, or a grid from 0 to the last training event that shows every step."""
    if times is not None:
        grid = np.unique(as_times(times))
        if np.isinf(grid[-1]):
            raise ValueError("times has inf, which cannot be drawn. Give finite times.")
        return grid
    if isinstance(estimator, StepModel):
        return np.union1d(0.0, thin(np.unique(estimator._steps.times), 400))
    return np.linspace(0.0, getattr(estimator, "_event_times", estimator.times_)[-1], 201)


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
    renamed = {
        key(causes[find(c, causes, "A key of cause_names, cause")]): n
        for c, n in (cause_names or {}).items()
    }
    chosen = (
        range(len(causes)) if cause is None else [find(c, causes, "cause") for c in as_list(cause)]
    )
    return {
        k: str(
            renamed.get(
                key(causes[k]), causes[k] if isinstance(causes[k], str) else f"cause {causes[k]}"
            )
        )
        for k in chosen
    }


def styles(rows: list[str], causes: dict[int, str]) -> list[tuple[int, int, dict[str, Any]]]:
    """For each row and cause: colours tell rows apart, or causes if there is a single row."""
    return [
        (
            row,
            k,
            {
                "label": ", ".join(
                    filter(None, (name, cause if len(causes) > 1 or not name else ""))
                ),
                "colour": row if len(rows) > 1 else k,
                "dashes": place if len(rows) > 1 else 0,
            },
        )
        for row, name in enumerate(rows)
        for place, (k, cause) in enumerate(causes.items())
    ]
