"""How one model lies within another: which of the larger one's terms the smaller one fixes."""

from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.data._columns import Columns
from skcr.distributions._baselines import BASELINES, SPLINE
from skcr.distributions._pairs import PAIR_COPULAS
from skcr.estimators._clayton import ClaytonJointCR
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.inference._period_nesting import Named
from skcr.likelihoods._margins import Layout
from skcr.results._composition import fitted
from skcr.results._estimates import ASSOCIATION
from skcr.results._fit import Fit, Specification
from skcr.results._model import Fitted
from skcr.targets._labels import key

# Clayton's λ, whose lowest value is set by the data.
CLAYTON = "copula", ASSOCIATION
BENT = "the joint likelihood is bent"
NO_SANDWICH = "it ignores cluster= or robust=, which only the smaller model has"


def check_testable(model: Any, specification: Specification | None) -> Specification:
    """Raise unless `model` has coefficients and no penalty."""
    if specification is None:
        raise ValueError(f"{type(model).__name__} has no coefficients to test. Use bootstrap.")
    if specification.penalised:
        raise ValueError(
            "A penalised fit has no valid test. Fit it with alpha=0, or use bootstrap."
        )
    return specification


def testable(model: Any, X: Any = None) -> tuple[Fitted, Any]:
    """As `fitted`, for a regression without a penalty."""
    inner, X = fitted(model, X)
    check_testable(inner.estimator, inner.fit.specification)
    if inner.fit.has("given_parameters"):
        raise ValueError(
            f"This {inner.name} came from from_parameters, and supports no test. Fit it to data."
        )
    return inner, X


def not_nested(reason: str) -> ValueError:
    return ValueError(
        f"The first model is not a special case of the second: {reason}. Give the smaller one "
        "first, or compare them by AIC or compare_models."
    )


def match_columns(smaller: Fit, columns: Columns, larger: Specification) -> Array:
    """Each design column of `smaller` among a larger model's, or -1. Values decide, not names."""

    def marks(columns: Columns, sums: Array) -> Array:
        scale = np.where(np.isfinite(columns.scale), columns.scale, 1.0)
        return np.column_stack([sums, columns.center / scale, np.log(scale)])

    own = marks(smaller.columns, smaller.regression().column_sums)
    other = marks(columns, larger.column_sums)
    if not len(other):
        return np.full(len(own), -1)
    # A column that was only shifted or rescaled is the same one, and has the same first mark.
    same = np.abs(own[:, None, 0] - other[:, 0]) < 1e-10
    tie_break = np.abs(own[:, None, 1:] - other[:, 1:]).sum(axis=2)
    return np.where(same.any(axis=1), np.where(same, tie_break, np.inf).argmin(axis=1), -1)


def check_converged(model: Fitted) -> None:
    if not model.fit.converged:
        raise ValueError(
            f"The {model.name} did not converge, so it supports no test. Raise max_iter, or use a "
            "simpler model."
        )


def check_coefficients(
    smaller: Fit, larger: Specification, columns: Array, named: Named, free: Named
) -> bool:
    """Raise unless a larger model's coefficients can do all that those of `smaller` can.

    `columns` comes from `match_columns`, `named` has the smaller model's slots, and `free` the
    larger one's that are free.
    Returns whether that is proven, which for columns that are not the same needs a sketch.
    """
    centred, sketch, proven = smaller.curves.centred, smaller.regression().sketch, True
    own = {name: slot for name, slot in named.items() if centred.free[slot]}
    own = {(part, j): slot for (part, j), slot in own.items() if not isinstance(j, str)}
    shared: dict[int, set[Any]] = {}
    mapped = {(part, columns[j]): slot for (part, j), slot in own.items()}
    for name, slot in free.items():
        shared.setdefault(slot, set()).add(mapped.get(name))
    if any(len(slots) > 1 for slots in shared.values()):
        raise not_nested(
            "the second has one coefficient for causes or periods in which the first has several"
        )
    for part, j in own:
        if (part, columns[j]) not in free:
            span = [0, *(1 + name for k, name in free if k == part and not isinstance(name, str))]
            if (
                sketch is None
                or larger.sketch is None
                or np.linalg.matrix_rank(larger.sketch[:, span]) >= np.count_nonzero(sketch[:, 0])
            ):
                proven = False
                continue
            basis, column = larger.sketch[:, span], sketch[:, 1 + j]
            if (
                np.abs(basis @ np.linalg.lstsq(basis, column, rcond=None)[0] - column).max()
                > 1e-5 * np.abs(column).max()
            ):
                raise not_nested(
                    f"the second lacks its column {smaller.columns.design_names()[j]!r}"
                )
    return proven


class Structure(NamedTuple):
    """What the larger model adds, apart from coefficients."""

    # (key of the part, term) -> its value under the smaller model.
    nulls: dict[tuple[str, str], float]
    # The null is only a limit of the larger family, or leaves a parameter unidentified.
    irregular: bool
    # By the position of a part with a spline: the matrix from the smaller model's slopes to its.
    slopes: dict[int, Array]


def _slope_embedding(own: Layout, other: Layout, part: int, label: Any) -> Array | None:
    """How a spline or a Weibull baseline lies in another; None for any other pair of families."""
    simple, basis = own.slope_basis(part), other.slope_basis(part)
    if (
        simple is None
        or basis is None
        or SPLINE not in (own.baselines[part], other.baselines[part])
    ):
        return None
    if (matrix := basis.embedding(simple)) is None:
        raise not_nested(f"its spline for {label!r} has knots that the second lacks")
    return matrix


def compare_structure(
    smaller: Fitted, estimator: Any, larger: Specification, layout: Layout | None = None
) -> Structure:
    """Raise unless `smaller` has the rows of a larger model, and baselines, links and copulas that
    are cases of its. `layout` is the larger model's, if that is parametric.
    """
    check_converged(smaller)
    own, irregular = smaller.fit.regression(), False
    if not np.allclose(own.row_sums, larger.row_sums, rtol=1e-11, atol=0.0):
        raise ValueError(
            f"The two fits are to different rows, times or weights ({own.row_sums[0]:g} and "
            f"{larger.row_sums[0]:g} rows). Use the same y for both, and drop rows with missing "
            "values from both."
        )
    nulls = {(key(part), term): value for part, term, value in own.fixed}
    direct = isinstance(smaller.estimator, GompertzCIF) and len(own.parts) == 2
    if direct and isinstance(estimator, ClaytonJointCR):
        nulls[CLAYTON] = 0.0
    elif type(smaller.estimator) is not type(estimator):
        raise not_nested(f"one is a {smaller.name} and one a {type(estimator).__name__}")
    if len(own.parts) != len(larger.parts):
        raise not_nested("their causes differ")
    if own.settings.get("method") != larger.settings.get("method"):
        raise not_nested("they differ in method")
    for name, value in larger.settings.items():
        if own.settings[name] == value or (
            name == "strata" and np.isclose(own.settings[name], value, 1e-11, 0.0)
        ):
            continue
        # At independence all copulas are one.
        if name != "copula" or smaller.fit.curves.associations.any():
            raise not_nested(f"they differ in {name}")
        nulls |= {each: PAIR_COPULAS[value].term.null for each in nulls if each[1] == ASSOCIATION}
    for part, term, value in larger.fixed:
        if nulls.pop((key(part), term), None) != value:
            raise not_nested(
                f"the second fixes {term} of {part!r} at {value:g}, and the first does not"
            )
    slopes = {}
    for k, (simple, family) in enumerate(zip(own.baselines, larger.baselines, strict=True)):
        assert layout is not None
        part = larger.parts[k]
        if (matrix := _slope_embedding(smaller.fit.curves.layout, layout, k, part)) is not None:
            slopes[k] = matrix
            continue
        if simple != family and simple not in BASELINES[family].contains:
            raise not_nested(f"{simple!r} is not a case of {family!r}")
        values = BASELINES[family].contains.get(simple, {})
        irregular |= values is None
        nulls |= {(key(part), term): value for term, value in (values or {}).items()}
        if family == SPLINE:  # An exponential model has every slope at 1.
            nulls |= {(key(part), f"({each.name})"): 1.0 for each in layout.baseline(k).shapes}
    return Structure(nulls, irregular, slopes)
