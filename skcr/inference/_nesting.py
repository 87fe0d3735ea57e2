"""How one model lies within another: which of the larger one's terms the smaller one fixes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.base._association import TERM
from skcr.base._parametric import Parametric
from skcr.base._regression import Regression
from skcr.distributions._baselines import BASELINES
from skcr.estimators._clayton import ClaytonJointCR
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.targets._labels import key


def check_testable(model: Any) -> None:
    """Raise unless `model` has coefficients and no penalty. It may be unfitted."""
    if not isinstance(model, Regression):
        raise ValueError(f"{type(model).__name__} has no coefficients to test. Use bootstrap.")
    if model._fitted.penalised if hasattr(model, "_fitted") else model.alpha > 0:
        raise ValueError(
            "A penalised fit has no valid test. Fit it with alpha=0, or use bootstrap."
        )


def check_same_rows(first: Array, second: Array) -> None:
    if not np.allclose(first, second, rtol=1e-11, atol=0.0):
        sizes = f"{first[0]:g} and {second[0]:g} rows"
        raise ValueError(
            f"The two fits are to different rows, times or weights ({sizes}). Use the same y for "
            "both, and drop rows with missing values from both."
        )


def not_nested(reason: str) -> ValueError:
    return ValueError(
        f"The first model is not a special case of the second: {reason}. Give the smaller one "
        "first, or compare them by AIC or compare_models."
    )


def match_columns(smaller: Any, larger: Any, larger_sums: Array) -> Array:
    """Each design column of `smaller` among those of `larger`, or -1. Values decide, not names."""

    def marks(model: Any, sums: Array) -> Array:
        scale = np.where(np.isfinite(model._columns.scale), model._columns.scale, 1.0)
        return np.column_stack([sums, model._columns.center / scale, np.log(scale)])

    own, other = marks(smaller, smaller._fitted.column_sums), marks(larger, larger_sums)
    if not len(other):
        return np.full(len(own), -1)
    # A column that was only shifted or rescaled is the same one, and has the same first mark.
    gap = np.abs(own[:, None, 0] - other[:, 0])
    same = gap < 1e-10
    tie_break = np.abs(own[:, None, 1:] - other[:, 1:]).sum(axis=2)
    return np.where(same.any(axis=1), np.where(same, tie_break, np.inf).argmin(axis=1), -1)


@dataclass
class Structure:
    """What the larger model adds, apart from coefficients."""

    # (key of the part, term) -> its value under the smaller model.
    nulls: dict[tuple[str, str], float] = field(default_factory=dict)
    # The null is only a limit of the larger family, or leaves a parameter unidentified.
    irregular: bool = False


def compare_structure(
    smaller: Any, larger: Any, larger_fixed: list[Any], parts: list[Any]
) -> Structure:
    """Raise unless the baselines, links and copulas of `smaller` are cases of those of `larger`."""
    fixed = {(key(part), term): value for part, term, value in smaller._fitted.fixed}
    if isinstance(smaller, GompertzCIF) and isinstance(larger, ClaytonJointCR) and len(parts) == 2:
        fixed["copula", TERM] = 0.0
    elif type(smaller) is not type(larger):
        raise not_nested(f"one is a {type(smaller).__name__} and one a {type(larger).__name__}")
    if len(smaller.coef_) != len(parts):
        raise not_nested("their causes differ")
    for setting in ("_efron", "_two_stage", "_censoring_coefficients"):
        own, other = (getattr(model, setting, None) for model in (smaller, larger))
        if (own is None) != (other is None) or (isinstance(own, bool) and own != other):
            raise not_nested("their ties, method or censoring differ")
    if hasattr(smaller, "_cohort"):
        own, other = (np.bincount(model._cohort.rows.stratum) for model in (smaller, larger))
        if not np.array_equal(np.sort(own), np.sort(other)):
            raise not_nested("their strata differ")
        if getattr(smaller, "_proportional", None) != getattr(larger, "_proportional", None):
            raise not_nested("proportional baselines have a partial likelihood of their own")
    if getattr(smaller, "_copula_name", None) != getattr(larger, "_copula_name", None):
        if (smaller._fitted.x[smaller._layout.starts[-1] :] != 0).any():
            raise not_nested("their copulas differ")
        fixed |= {name: larger._copula.term.null for name in fixed if name[1] == TERM}
    for part, term, value in larger_fixed:
        if fixed.pop((key(part), term), None) != value:
            raise not_nested(
                f"the second fixes {term} of {part!r} at {value:g}, and the first does not"
            )
    structure = Structure(fixed)
    if isinstance(smaller, Parametric):
        for part, own, other in zip(
            parts, smaller._layout.baselines, larger._layout.baselines, strict=True
        ):
            if own != other and own not in BASELINES[other].contains:
                raise not_nested(f"{own!r} is not a case of {other!r}")
            values = {} if own == other else BASELINES[other].contains[own]
            structure.irregular |= values is None
            structure.nulls |= {(key(part), term): value for term, value in (values or {}).items()}
    return structure
