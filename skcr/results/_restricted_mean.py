"""Areas under the predicted curves: the mean time event-free, and the time lost to each cause."""

from typing import Any

import numpy as np

from skcr._arrays import prediction_blocks
from skcr._common import Array, check_result_size, warn
from skcr.exceptions import DataWarning
from skcr.results._composition import competing_risks
from skcr.results._model import Fitted
from skcr.targets._vectors import TIE, as_time

# Gauss–Legendre's rule on panels: equal ones, and toward 0, where a hazard may be infinite and a
# long horizon has all its events, ones that shrink by a fixed ratio.
_NODES, _EQUAL_PANELS, _SHRINKING_PANELS, _RATIO = 6, 24, 24, 0.6


def _rule(model: Fitted, horizon: float) -> tuple[Array, Array]:
    """The times at which to take the curves, and their weights."""
    steps = model.fit.curves.step_times()
    if steps is not None:
        ends = np.unique(np.r_[0.0, steps[steps < horizon], horizon])
        return ends[:-1], np.diff(ends)
    small = _RATIO ** np.arange(_SHRINKING_PANELS)
    ends = horizon * np.union1d(np.linspace(0.0, 1.0, _EQUAL_PANELS + 1), small)
    (nodes, weights), half = np.polynomial.legendre.leggauss(_NODES), np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1.0 + nodes)).ravel(), (half * weights).ravel()


def predict_restricted_mean(model: Any, X: Any, horizon: Any) -> Array:
    """The expected time event-free up to `horizon`, and the time that is lost to each cause.

    These are the areas under the slices of `predict_cumulative_incidence`. They add up to
    `horizon` wherever the slices add up to 1.

    Parameters
    ----------
    model : fitted competing-risks estimator, Pipeline or search
    X : array or frame of shape (n, columns), or None
    horizon : float
        Step curves stay level after the end of follow-up, so a later horizon warns.

    Returns
    -------
    array of shape (n, K + 1)

    Examples
    --------
    >>> import skcr
    >>> y = skcr.make_target(time=[1, 2, 4, 4], event=[1, 2, 0, 0])
    >>> skcr.predict_restricted_mean(skcr.AalenJohansen().fit(None, y), None, 4)
    array([[2.75, 0.75, 0.5 ]])
    """
    inner, X = competing_risks(model, X)
    rows, end = inner.rows(X), as_time(horizon, "horizon")
    if not 0 < end < np.inf:
        raise ValueError(f"horizon must be a positive, finite time; got {horizon!r}.")
    check_result_size(len(rows), inner.n_slices)
    (times, weights), out = _rule(inner, end), np.empty((len(rows), inner.n_slices))
    with np.errstate(all="ignore"):
        predict = inner.fit.curves.probabilities(times, len(rows))
        still_free = np.empty(len(rows), dtype=bool)
        for block in prediction_blocks(len(rows), len(times) * inner.n_slices):
            curves = predict(rows.take(block))
            out[block], still_free[block] = curves @ weights, curves[:, 0, -1] > 1e-9
    # A stratum's follow-up gets the same slack as the whole one, which is rounded up.
    followed = min(
        1.01 * inner.follow_up(rows)[still_free].min(initial=np.inf), inner.fit.follow_up
    )
    late = still_free.any() and end > followed * (1 + TIE)
    if late and inner.fit.curves.step_times() is not None:
        warn(
            f"horizon={end:g} is past the end of the training follow-up, at about {followed:.3g}. "
            "The curves stay level from there, which overstates the time event-free. Use an "
            "earlier horizon, or a parametric model.",
            DataWarning,
        )
    return out
