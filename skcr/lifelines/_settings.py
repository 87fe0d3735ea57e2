"""From the arguments of a fitter to the parameters of its estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import listing
from skcr.lifelines._covariates import Covariates
from skcr.targets._labels import as_list
from skcr.targets._vectors import as_numbers

_SMOOTH = "For a smooth baseline, use GompertzCIFFitter(baseline='spline', knots=3)."
# The arguments of lifelines' Cox fitter that have no meaning here, and why.
NO_MEANING = {
    "baseline_estimation_method": f"Each model has its own kind of baseline. {_SMOOTH}",
    "n_baseline_knots": f"A spline's interior knots are counted by knots=. {_SMOOTH}",
    "breakpoints": f"No model has a piecewise constant baseline. {_SMOOTH}",
    "initial_point": "The estimator chooses its own starts. Leave it out.",
    "batch_mode": "There is one algorithm, however many times are tied. Leave it out.",
    "fit_options": "The solver sets its own steps. Give max_iter or tol to the constructor.",
}


def refuse_arguments(fitter: Any, given: dict[str, Any]) -> None:
    """Raise for any of lifelines' arguments that asks for something, and for any other name."""
    for name, value in given.items():
        if name not in NO_MEANING:
            raise TypeError(f"{type(fitter).__name__} has no argument {name!r}.")
        if value is not None:
            raise ValueError(f"{type(fitter).__name__} cannot take {name}. {NO_MEANING[name]}")


def penalty(penalizer: Any, parameters: dict[str, Any], names: list[str] | None) -> dict[str, Any]:
    """The estimator's penalty. lifelines' `penalizer` may be a number for each of the `names`."""
    if np.ndim(penalizer) == 0:
        return {"alpha": penalizer}
    if parameters.get("penalty_factor") is not None:
        raise ValueError("Give penalizer as one number with penalty_factor, or leave that out.")
    values = as_numbers(penalizer, "penalizer")
    if names is not None and len(values) != len(names):
        raise ValueError(
            f"penalizer has {len(values)} values. Give one number, or one for each of the "
            f"{len(names)} covariates: {listing(names)}."
        )
    factors = values if names is None else dict(zip(names, values.tolist(), strict=True))
    return {"alpha": float(values.any()), "penalty_factor": factors}


def in_terms(parameters: dict[str, Any], covariates: Covariates) -> dict[str, Any]:
    """The parameters that name columns, with each replaced by the formula's terms for it."""

    def terms(names: Any) -> Any:
        if names is None or isinstance(names, Mapping):
            return names
        return [term for name in as_list(names) for term in covariates.terms_of(name)]

    if covariates.formula is None:
        return parameters
    out = dict(parameters)
    for name, value in parameters.items():
        if name == "shared":
            out[name] = terms(value)
        elif name == "covariates" and isinstance(value, Mapping):
            out[name] = {part: terms(names) for part, names in value.items()}
        elif name in ("time_varying", "penalty_factor") and isinstance(value, Mapping | pd.Series):
            out[name] = {term: each for column, each in value.items() for term in terms([column])}
    return out
