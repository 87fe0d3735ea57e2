"""Fit one of lifelines' likelihoods: start from the core's fit, and finish with its solver."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from autograd import hessian, value_and_grad
from lifelines.exceptions import ConvergenceError, ConvergenceWarning

from skcr._common import Array, warn
from skcr.diagnostics._codes import FAILURES
from skcr.distributions._quadrature import REACH, crossing
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.lifelines._formulas import NO_BOUND
from skcr.lifelines._inputs import INSTANT
from skcr.solver._curvature import curvature
from skcr.solver._newton import Evaluation, Solution, Space, minimise
from skcr.targets._build import make_target

# The ranges of the terms that have one.
RANGES = {"(shape)": (1e-3, 1e4), "(link)": (0.0, 1e4)}


def core_fit(
    settings: dict[str, Any], X: Any, bounds: Any, observed: Any, entry: Any, weight: Any
) -> GompertzCIF:
    """The core's fit, with left- and interval-censored rows taken as events at their midpoints.

    `bounds` is lifelines' pair (lower, upper), with None for the side that the censoring lacks.
    """
    lower, upper = (None if side is None else np.asarray(side, dtype=np.float64) for side in bounds)
    observed, entry = np.asarray(observed, dtype=bool), np.asarray(entry, dtype=np.float64)
    if lower is None:
        lower = np.where(observed, upper, 0.0)  # type: ignore[arg-type]
    time, event = lower, observed
    if upper is not None:
        event = upper < NO_BOUND
        time = np.where(event, (np.maximum(lower, entry) + upper) / 2, lower)
    if entry.any():
        # An interval can start before entry, and a row at time 0 has no entry before it.
        y = make_target(
            time=time + INSTANT, event=event, entry=np.minimum(entry, time * (1 - 1e-9))
        )
    else:
        y = make_target(time=time * (time > INSTANT), event=event)
    with warnings.catch_warnings():
        if upper is not None:
            warnings.simplefilter("ignore")
        return GompertzCIF(**settings).fit(X, y, sample_weight=weight)


def finish(
    loss: Callable[[Any], Any], starts: list[Array], unit: Array, ranges: Array, total_weight: float
) -> tuple[Array, float, Array]:
    """Minimise a mean loss. Returns the parameters, the log-likelihood and the covariance.

    `unit` is each parameter's natural size, and `ranges` has shape (2, parameters). A parameter on
    a bound or in a flat direction has NaN as its variance.
    """

    def scaled(x: Any) -> Any:
        return loss(x * unit)

    def objective(x: Array, derivatives: bool) -> Evaluation:
        if not derivatives:
            return Evaluation(float(scaled(x)))
        value, gradient = value_and_grad(scaled)(x)
        curved = hessian(scaled)(x)
        return Evaluation(float(value), gradient, (curved + curved.T) / 2)

    everything = np.ones(len(unit), dtype=bool)
    space = replace(Space.of(everything, everything, 0.0, 0.0), lower=ranges[0], upper=ranges[1])
    with np.errstate(all="ignore"):
        minima = [minimise(objective, x / unit, space, tol=1e-8, max_iter=200) for x in starts]
    best: Solution = min(minima, key=lambda solution: solution.value)
    if not np.isfinite(best.value):
        raise ConvergenceError(f"The fit failed: {FAILURES[best.failure]}. Use a simpler fitter.")
    if best.failure:
        warn(
            f"The fit did not converge: {FAILURES[best.failure]}. Use a simpler fitter.",
            ConvergenceWarning,
        )
    found = curvature(best, space, total_weight)
    drift = np.abs(found.flat).max(axis=1, initial=0.0) > 1e-3 * np.maximum(1.0, np.abs(best.x))
    covariance = found.inverse * np.outer(unit, unit)
    unknown = np.flatnonzero(space.pinned(best.x) | drift)
    covariance[unknown, unknown] = np.nan
    return best.x * unit, -best.value * total_weight, covariance


def time_at(cumulative: Callable[[Array, Array], Array], levels: Array, reference: float) -> Array:
    """When `cumulative(rows, log t)` reaches each row's level; inf if it never does."""
    with np.errstate(all="ignore"):
        w = crossing(
            lambda rows, w: levels[rows] - cumulative(rows, np.log(reference) + np.sinh(w)),
            np.arange(len(levels)),
        )
        never = (w >= REACH) | np.isinf(levels)
        return np.where(never, np.inf, reference * np.exp(np.sinh(w)) * (levels > 0))


def survival_levels(p: Any) -> Array:
    """−log p, for survival probabilities."""
    values = np.atleast_1d(np.asarray(p, dtype=np.float64))
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"p is a survival probability, and must be from 0 to 1; got {p!r}.")
    with np.errstate(divide="ignore"):
        return -np.log(values)
