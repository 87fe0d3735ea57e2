"""The mean of a model's curves over many rows, as the data would show it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skcr._arrays import blocks, divide
from skcr._common import Array
from skcr._parallel import take
from skcr.nonparametric._product_integral import integrate_jumps
from skcr.plotting._subjects import has_steps, needs
from skcr.results._composition import fitted
from skcr.results._model import Fitted
from skcr.targets._records import Events
from skcr.targets._vectors import later, thin

# From an estimator, rows of `X` and times to an array of shape (rows, slices, T).
Predict = Callable[[Any, Any, Array], Array]

# A mean of step curves has every step while rows × steps is within this, and else so many points.
_MOST_CELLS, _FEWER_POINTS = 5 * 10**7, 400
_BLOCK = 2 * 10**6


def probabilities(estimator: Any, X: Any, times: Array) -> Array:
    return fitted(estimator)[0].probabilities(X, times)


def states(estimator: Any, X: Any, times: Array) -> Array:
    owners = "ShenThallMultistate and AalenJohansen"
    return needs(estimator, "predict_state_probabilities", owners)(X, times)


def affordable(model: Fitted, grid: Array, n_rows: int) -> tuple[Array, bool]:
    """The times of a mean curve, and whether to draw it in steps.

    Where every step would cost too much, a line joins some of the points, and so shows no steps
    that the curve does not have.
    """
    if has_steps(model) and n_rows * len(grid) > _MOST_CELLS and len(grid) > _FEWER_POINTS:
        return thin(grid, _FEWER_POINTS), False
    return grid, has_steps(model)


def distinct(model: Fitted, X: Any, rows: Array, weights: Array) -> tuple[Array, Array]:
    """One of each kind among the `rows` of `X`, and the `weights` (groups, rows) of each kind."""
    if X is None or model.supports.table == "learner":
        return rows, weights
    coded = model.rows(X).take(rows)
    values = np.column_stack([coded.design, coded.stratum])
    _, first, kind = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return rows[first], np.array([np.bincount(kind.ravel(), own) for own in weights])


def group_means(
    predict: Predict, X: Any, rows: Array, weights: Array, estimator: Any, times: Array
) -> Array:
    """Means over the `rows` of `X`, by `weights` of shape (groups, rows): (groups, slices, T)."""
    if X is None:
        return np.repeat(predict(estimator, None, times), len(weights), axis=0)
    shares = weights / weights.sum(axis=1, keepdims=True)
    return np.sum(
        [
            np.tensordot(shares[:, own], predict(estimator, take(X, rows[own]), times), 1)
            for own in blocks(len(rows), len(times), _BLOCK)
        ],
        axis=0,
    )


def expected_among_those_at_risk(
    X: Any, rows: Array, weights: Array, events: Events, grid: Array, steps: bool, estimator: Any
) -> Array:
    """What Aalen–Johansen's slices would be if the model were right: (groups, K + 1, grid).

    Under delayed entry, or covariates that change, the mean of curves from time 0 is not what
    Aalen–Johansen estimates. So between neighbours in `grid`, which begins at the first entry,
    the model's hazards are averaged over the rows at risk, and those are product-integrated.
    """
    when = grid if steps else np.append(grid[0], (grid[1:] + grid[:-1]) / 2)
    entry = np.zeros(len(events)) if events.entry is None else events.entry
    failing, at_risk = [], []
    for own in blocks(len(rows), len(grid), _BLOCK):
        slices = probabilities(estimator, None if X is None else take(X, rows[own]), grid)
        free = np.insert(slices[:, :1, :-1], 0, 1.0, axis=2)
        hazards = np.minimum(divide(np.diff(slices[:, 1:], prepend=0.0), free), 1.0)
        entered = later(when, entry[own, None]) | (entry[own, None] == 0)
        # Where the model leaves a row no chance of being event-free, it gives it no hazard.
        watched = entered & ~later(when, events.time[own, None]) & (free[:, 0] > 0)
        failing.append(np.tensordot(weights[:, own], watched[:, None] * hazards, 1))
        at_risk.append(weights[:, own] @ watched)
    jumps = divide(np.sum(failing, axis=0), np.sum(at_risk, axis=0)[:, None])
    risks = np.array([integrate_jumps(own)[0] for own in jumps])
    return np.hstack([np.maximum(1.0 - risks.sum(axis=1, keepdims=True), 0.0), risks])
