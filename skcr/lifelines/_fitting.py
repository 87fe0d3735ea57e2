"""Fit one of lifelines' likelihoods: start from the core's fit, and finish with its solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from autograd import hessian, value_and_grad
from lifelines.exceptions import ConvergenceError, ConvergenceWarning

from skcr._common import Array, muted, warn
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
# An upper bound is far past the data at this multiple of the largest lower bound, and a
# time is long after the data at that multiple of such a bound.
_FAR, _LONG = 2.0, 10.0
# A parameter is unknown if a flat direction moves it by this share of its size.
_DRIFT = 1e-3


class Maximum(NamedTuple):
    """Where a fit ended. `covariance` takes the `fixed` and the `unknown` parameters as known."""

    parameters: Array
    log_likelihood: float
    covariance: Array
    fixed: Array
    unknown: Array
    converged: bool


def _guesses(lower: Array, upper: Array, entry: Array) -> list[tuple[Array, Array]]:
    """Times and events that stand in for intervals: their midpoints.

    The midpoint of an interval that ends far past the data says little. Such a row is then taken
    as censored, and in further guesses as an event soon after the data, or long after.
    """
    start, bounded = np.maximum(lower, entry), upper < NO_BOUND

    def guess(event: Array, end: float = np.inf) -> tuple[Array, Array]:
        return np.where(event, (start + np.minimum(upper, end)) / 2, lower), event

    reach = _FAR * start.max()
    near = upper <= reach
    if np.array_equal(near, bounded) or not near.any():
        return [guess(bounded)]
    return [guess(near), guess(bounded, reach), guess(bounded, _LONG * reach)]


def core_fits(
    settings: dict[str, Any], X: Any, bounds: Any, observed: Any, entry: Any, weight: Any
) -> list[GompertzCIF]:
    """The core's fit; for left- and interval-censored rows, its fits to guesses at their times.

    `bounds` is lifelines' pair (lower, upper), with None for the side that the censoring lacks.
    """
    lower, upper = (None if side is None else np.asarray(side, dtype=np.float64) for side in bounds)
    observed, entry = np.asarray(observed, dtype=bool), np.asarray(entry, dtype=np.float64)
    if lower is None:
        lower = np.where(observed, upper, 0.0)  # type: ignore[arg-type]

    def fit(time: Array, event: Array) -> GompertzCIF:
        if entry.any():
            # An interval can start before entry, and a row at time 0 has no entry before it.
            before = np.minimum(entry, time * (1 - 1e-9))
            y = make_target(time=time + INSTANT, event=event, entry=before)
        else:
            y = make_target(time=time * (time > INSTANT), event=event)
        return GompertzCIF(**settings).fit(X, y, sample_weight=weight)

    if upper is None:
        return [fit(lower, observed)]
    with muted():
        return [fit(*guess) for guess in _guesses(lower, upper, entry)]


def finish(
    loss: Callable[[Any], Any], starts: list[Array], unit: Array, ranges: Array, total_weight: float
) -> Maximum:
    """Minimise a mean loss from each start, and keep the best.

    `unit` is each parameter's natural size, and `ranges` has shape (2, parameters).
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
    # Of those that are equally good, take one that converged.
    best: Solution = min(
        minima, key=lambda each: np.nan_to_num(each.value, nan=np.inf) + 1e-9 * bool(each.failure)
    )
    if not np.isfinite(best.value):
        raise ConvergenceError(f"The fit failed: {FAILURES[best.failure]}. Use a simpler fitter.")
    if best.failure:
        warn(
            f"The fit did not converge: {FAILURES[best.failure]}. Use a simpler fitter.",
            ConvergenceWarning,
        )
    found, fixed = curvature(best, space, total_weight), space.pinned(best.x)
    drift = np.abs(found.flat).max(axis=1, initial=0.0) > _DRIFT * np.maximum(1.0, np.abs(best.x))
    return Maximum(
        best.x * unit,
        -best.value * total_weight,
        found.inverse * np.outer(unit, unit),
        fixed,
        (drift | bool(best.failure)) & ~fixed,
        not best.failure,
    )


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
