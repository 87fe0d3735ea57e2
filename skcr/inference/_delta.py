"""The delta method, for any smooth function of a parametric fit."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, warn
from skcr.diagnostics._codes import CODES, UNKNOWN
from skcr.estimators._reported import association_slots, moved_to, set_fit
from skcr.exceptions import FitWarning
from skcr.results._composition import fitted
from skcr.results._estimates import normal_quantile
from skcr.results._fit import Fit
from skcr.results._parametric_curves import ParametricCurves

# The step of central differences, which balances their error against that of quadrature.
_STEP = 1e-4
# A statistic depends on an unknown direction if a unit along it moves the statistic by this share
# of its standard error, and by more than this share of its size, which rounding could.
_DRIFT, _ROUNDING = 0.05, 1e-9
# Everything is a little correlated with an association. From here on it rests on it.
_CORRELATED = 0.5
# A direction leaves a parameter alone if its part in it is smaller than this.
_ALONE = 1e-3


@dataclass(frozen=True)
class DeltaResult:
    """A statistic and its standard error, as floats, arrays, Series or frames like the statistic.

    Attributes
    ----------
    estimate
    se
        NaN where the statistic depends on an unknown parameter, or is not finite.
    """

    estimate: Any
    se: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Normal limits (lower, upper), each like `estimate`. They may leave its natural range."""
        spread = normal_quantile(level) * self.se
        return self.estimate - spread, self.estimate + spread


def _like(template: Any, values: Array) -> Any:
    if isinstance(template, pd.Series):
        return pd.Series(values, template.index, name=template.name)
    if isinstance(template, pd.DataFrame):
        return pd.DataFrame(values, template.index, template.columns)
    return values.reshape(np.shape(template))[()]


def _numbers(value: Any) -> Array:
    try:
        if value is not None:
            return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"statistic must return numbers, and returned a {type(value).__name__} that has others. "
        "Return a float, or an array, a Series or a frame of floats."
    )


def _gradient(at: Callable[[Fit], Array], fit: Fit, slots: Array, size: int) -> Array:
    """By the centred parameters: shape (parameters, size), with 0 but in `slots`."""
    layout, x = fit.curves.layout, fit.curves.centred.value
    shapes = {s: each for k in range(len(layout.empty)) for s, each in layout.shapes(k).items()}
    gradient = np.zeros((len(x), size))
    for slot in slots:
        step = _STEP * max(1.0, abs(x[slot]))
        room = x[slot] - shapes[slot].lower if slot in shapes else np.inf
        # Near a bound the curves can turn on the scale of the distance to it.
        up, down = (min(step, room / 100),) * 2 if room > 0 else (step, 0.0)
        above, below = (at(moved_to(fit, x + s * (np.arange(len(x)) == slot))) for s in (up, -down))
        gradient[slot] = (above - below) / (up + down)
    return gradient


def _standard_errors(at: Callable[[Fit], Array], fit: Fit, estimate: Array) -> Array:
    centred, estimates, x = fit.curves.centred, fit.estimates, fit.curves.centred.value
    unknown = centred.unknown if centred.unknown.size else np.empty((len(x), 0))
    slots = np.flatnonzero((np.diag(centred.covariance) > 0) | unknown.any(axis=1))
    gradient = _gradient(at, fit, slots, len(estimate))
    shared = centred.covariance @ gradient
    se = np.sqrt(np.maximum((gradient * shared).sum(axis=0), 0.0))
    limit = np.maximum(_DRIFT * se, _ROUNDING * np.abs(estimate))
    lost = (np.abs(unknown.T @ gradient) > limit).any(axis=0) | ~np.isfinite(estimate + se)
    # Far out along a separation a risk has rounded to 0 or 1, and shows no slope. Go back.
    shapes = np.delete(np.arange(len(x)), fit.curves.layout.linear_slots.ravel())
    for direction in unknown.T if fit.has("separation") else ():
        if (np.abs(direction[shapes]) < _ALONE * np.abs(direction).max()).all():
            back = x - direction * (direction @ x) / (direction @ direction) / 2
            back[shapes] = x[shapes]
            lost |= ~(np.abs(at(moved_to(fit, back)) - estimate) <= np.maximum(se, limit))
    doubtful = estimates.status == UNKNOWN
    for row, slot in association_slots(fit).items():
        if doubtful[row] and (variance := centred.covariance[slot, slot]) > 0:
            lost |= np.abs(shared[slot]) > _CORRELATED * se * np.sqrt(variance)
    if doubtful.any():
        # Whatever reads an unknown term itself. Unequal factors keep differences from cancelling.
        values = estimates.value + doubtful * np.sqrt(np.arange(2, 2 + len(doubtful)))
        lost |= at(replace(fit, estimates=replace(estimates, value=values))) != estimate
    return np.where(lost, np.nan, se)


def delta_method(model: Any, statistic: Callable[[Any], Any]) -> DeltaResult:
    """The standard error of any smooth function of a parametric fit, without refitting.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        `GompertzCIF`, `ClaytonJointCR`, `ShenThallMultistate` or `PlackettDale`.
    statistic : callable
        Takes a fitted model like `model`, and returns a float, an array, a Series or a frame. It
        is called twice for each parameter, on a copy with that parameter moved a little. The
        statistic must use the model that it is given, and not the original. The copy's
        predictions, ``params_``, ``coef_`` and ``association_`` follow; its standard errors
        and its log-likelihood do not.

    Returns
    -------
    result with ``estimate``, ``se`` and ``interval(level)``
        The error is NaN where the statistic depends on a parameter that is unknown. A parameter on
        its bound, a pipeline's transformers and a search's choice are taken as known. For limits
        that keep to a range, transform the statistic, as by its logarithm, and map them back.
        A statistic that does not change with any parameter gets a warning.

    Examples
    --------
    >>> import skcr
    >>> from skcr.inference import delta_method
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> model = skcr.GompertzCIF(baseline={1: "gompertz3"}).fit(X, y)
    >>> peak = delta_method(model, lambda fit: fit.predict_hazard_peak(X[:1])[0, 0])
    >>> print(f"{peak.estimate:.1f} ± {peak.se:.1f} years")
    3.3 ± 0.5 years
    """
    inner = fitted(model)[0]
    if not isinstance(inner.fit.curves, ParametricCurves):
        raise ValueError(
            f"delta_method needs a parametric model, and {inner.name} is not one. Use bootstrap."
        )
    if not callable(statistic):
        raise ValueError(
            "statistic must be a function of a fitted model, such as lambda m: m.coef_."
        )
    fit, copy = inner.fit, deepcopy(model)
    estimator = fitted(copy)[0].estimator
    template = statistic(copy)
    estimate = _numbers(template)

    def at(moved: Fit) -> Array:
        set_fit(estimator, moved)
        value = _numbers(statistic(copy))
        if value.shape != estimate.shape:
            raise ValueError(
                f"statistic gave the shape {estimate.shape} and then {value.shape}. It must give "
                "the same shape for every model."
            )
        return value.ravel()

    se = np.full(estimate.size, np.nan)
    if not any(CODES[d.code].status == UNKNOWN and d.part is None for d in fit.diagnostics):
        with np.errstate(all="ignore"):
            if not np.array_equal(at(fit), estimate.ravel(), equal_nan=True):
                raise ValueError(
                    "statistic gave two values for one model. If it is random, fix its seed."
                )
            se = _standard_errors(at, fit, estimate.ravel())
        if not np.nan_to_num(se).any() and (se == 0).any():
            warn(
                "statistic did not change with the model's parameters, so its standard error is 0. "
                "It must use the model that it is given, and be smooth: a time that is read off a "
                "grid is not. If it is not smooth, or its parameter is on a bound, use bootstrap.",
                FitWarning,
            )
    return DeltaResult(_like(template, estimate), _like(template, se.reshape(estimate.shape)))
