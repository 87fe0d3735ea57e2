"""A parametric fit's reported parameters, away from the data that it was fitted to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array
from skcr.distributions._margin import LINK_TERM
from skcr.estimators._base import FromFit
from skcr.likelihoods._margins import Margins
from skcr.results._estimates import ASSOCIATION
from skcr.results._fit import Fit

# The key of `params_.attrs` under which a table of parameters says what its terms refer to.
CONTEXT = "skcr"


def context(fit: Fit) -> dict[str, Any]:
    """What the parameters alone do not say, as plain values: knots, the origin and the columns."""
    layout, columns = fit.curves.layout, fit.columns
    found = {"horizon": fit.median_time, "origin": layout.origin, "earliest": layout.earliest}
    parts = [str(part) for part in fit.regression().parts]
    found["knots"] = {part: list(each) for part, each in zip(parts, layout.knots, strict=False)}
    found["units"] = dict(zip(parts, map(float, layout.units), strict=True))
    levels = [level for each in columns.levels for level in each or ()]
    # pandas writes attrs out as JSON, which has no other types.
    if all(isinstance(level, str | int | float) for level in levels):
        found["columns"] = {
            "names": list(columns.names),
            "named": columns.named,
            "levels": [each and list(each) for each in columns.levels],
        }
    return found


def parameters(fit: Fit) -> pd.Series:
    """`params_`, with its `context`."""
    series = pd.Series(fit.estimates.value.copy(), fit.estimates.index(), name="estimate")
    series.attrs[CONTEXT] = context(fit)
    return series


PARAMETERS = FromFit(
    parameters, "The estimates, indexed by (part, term). `from_parameters` takes such a Series."
)


def moved_to(fit: Fit, x: Array) -> Fit:
    """The fit with other centred parameters, and the reported ones that go with them."""
    layout, centred, columns = fit.curves.layout, fit.curves.centred, fit.columns
    estimates, margins = fit.estimates, Margins(layout, x)
    values: dict[tuple[Any, str], float] = {}
    for k, part in enumerate(fit.regression().parts):
        intercept, *slots = layout.linear_slots[k]
        coefficients, (*shapes, c) = x[slots] / columns.scale, map(margins.scalar, layout.shapes(k))
        log_factor = x[intercept] - coefficients @ columns.center - margins.constants(k)[2]
        terms = layout.baseline(k).report(log_factor, layout.units[k], *shapes) | {LINK_TERM: c}
        values |= {(part, term.name): value for term, value in terms.items()}
        values |= {(part, n): v for n, v in zip(columns.design_names(), coefficients, strict=True)}
    reported = [
        values.get(name, own) for name, own in zip(estimates.position, estimates.value, strict=True)
    ]
    for row, slot in association_slots(fit).items():
        reported[row] = np.exp(x[slot]) if estimates.scales[row] == "log" else x[slot]
    return replace(
        fit,
        curves=replace(fit.curves, centred=replace(centred, value=x)),
        estimates=replace(estimates, value=np.array(reported, dtype=np.float64)),
    )


def association_slots(fit: Fit) -> dict[int, int]:
    """From the row of each estimated association to its slot."""
    estimates, slots = fit.estimates, fit.curves.layout.association_slots
    rows = np.flatnonzero((np.array(estimates.terms) == ASSOCIATION) & ~estimates.held)
    return dict(zip(rows.tolist(), slots[fit.curves.centred.free[slots]].tolist(), strict=True))


def set_fit(estimator: Any, fit: Fit) -> Any:
    """Make `fit` that of an estimator which is the caller's own copy."""
    estimator._fit = fit
    return estimator
