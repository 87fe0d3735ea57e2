"""The Wald test, and the reference distribution of tests on a bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from skcr._common import Array, listing
from skcr.diagnostics._codes import FIXED
from skcr.inference._nesting import CLAYTON, testable
from skcr.nonparametric._tests import TestResult, quadratic_form
from skcr.results._composition import formula_of
from skcr.results._fit import Fit
from skcr.targets._labels import as_list, key

CONSTRAINED = "a constraint is active"
_THIN = ("few_clusters", "few_at_level", "level_without_cases")


def refer(
    statistic: float, df: int, n_bounds: int, doubts: list[str], remarks: Sequence[str] = ()
) -> TestResult:
    """Refer a statistic to χ², or for one parameter on its bound to an equal mixture of two."""
    notes, pvalue = list(remarks), float(chdtrc(df, statistic))
    if n_bounds == 1:
        fewer = chdtrc(df - 1, statistic) if df > 1 else statistic <= 0
        pvalue = (pvalue + float(fewer)) / 2
        notes.append(f"the null is on a bound: p is from half χ²({df - 1}) and half χ²({df})")
    elif n_bounds:
        doubts = [*doubts, "several parameters are on their bounds"]
    if doubts:
        notes.append("the p-value is approximate: " + ", and ".join(dict.fromkeys(doubts)))
    return TestResult(float(statistic), df, pvalue, "; ".join(notes))


def count_bounds(fit: Fit, rows: Any, nulls: Array) -> tuple[int, list[str]]:
    """How many nulls are on a fixed bound, and doubts about those on a bound that the data set."""
    estimates = fit.estimates
    on_bound = (nulls <= estimates.lower[rows]) | (nulls >= estimates.upper[rows])
    # Near its lowest value, Clayton's λ is limited by the rows' total risk.
    clayton = [(estimates.parts[row], estimates.terms[row]) == CLAYTON for row in rows]
    by_data = on_bound & np.array(clayton, dtype=bool)
    doubts = ["the data set the bound of the association"] * bool(by_data.any())
    return int((on_bound & ~by_data).sum()), doubts + [CONSTRAINED] * fit.has("active_constraint")


def sandwich_doubts(fit: Fit, rows: Any) -> list[str]:
    """Whether the sandwich of the estimates in `rows` has too little to go on."""
    thin = (each for each in fit.diagnostics if each.code in _THIN)
    doubted = {row for each in thin for row in fit.estimates.rows(each)}
    return ["the sandwich rests on too few subjects, clusters or events"] * bool(
        doubted.intersection(rows)
    )


def _find_rows(fit: Fit, terms: Any, formula: Any = None) -> list[int]:
    estimates, names = fit.estimates, fit.columns.names
    is_pair = isinstance(terms, tuple) and len(terms) == 2 and isinstance(terms[1], str)
    parts, source = [key(part) for part in estimates.parts], fit.columns.expanded()[1]
    columns = [names[source[j]] if j >= 0 else None for j in estimates.column]
    rows: list[int] = []
    for wanted in [terms] if is_pair and key(terms[0]) in parts else as_list(terms):
        part, name = wanted if isinstance(wanted, tuple | list) else (None, wanted)
        if isinstance(name, int | np.integer) and -len(names) <= name < len(names):
            name = names[name]
        meant = {name} if formula is None else set(formula.terms_of(name))
        found = [
            row
            for row, called in enumerate(zip(estimates.terms, columns, strict=True))
            if meant.intersection(called) and (part is None or key(part) == parts[row])
        ]
        if not found:
            raise ValueError(
                f"The model has no term {wanted!r}. Its terms are "
                f"{listing(dict.fromkeys(estimates.terms), 30)}, and its parts "
                f"{listing(dict.fromkeys(estimates.parts))}."
            )
        rows += found
    if not rows:
        raise ValueError("terms is empty. Give a column's name, or a list of (part, term).")
    return rows


def wald_test(model: Any, terms: Any, *, null: Any = 0) -> TestResult:
    """Test that some parameters have given values, from the model's own covariance.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        Without a penalty.
    terms : str, or list of str or (part, term)
        A name alone means that column or term in every part, and all levels of a category.
    null : float, or one for each parameter, default=0
        In the units of ``params_``. Plackett's θ is tested on the log scale.

    Returns
    -------
    result with ``statistic``, ``df``, ``pvalue`` and ``note``
        A name alone is tested in every part, whatever the model's `cause`, and ``note`` then
        says so. The statistic and the p-value are NaN if a parameter has no standard error, and
        ``note`` says why.

    Examples
    --------
    >>> import skcr
    >>> from skcr.inference import wald_test
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> wald_test(skcr.CauseSpecificCox().fit(X, y), "male").df
    2
    """
    inner = testable(model)[0]
    fit = inner.fit
    estimates, rows = fit.estimates, np.array(_find_rows(fit, terms, formula_of(model)))
    nulls = np.asarray(null, dtype=np.float64)
    if nulls.shape not in ((), rows.shape) or not np.isfinite(nulls).all():
        raise ValueError(
            f"null must be one finite number, or one for each of the {len(rows)} terms."
        )
    nulls, remarks = np.broadcast_to(nulls, rows.shape), []
    tested = dict.fromkeys(estimates.parts[row] for row in rows)
    if (
        len(tested) > 1
        and getattr(inner.estimator, "cause", getattr(inner.estimator, "outcome", None)) is not None
    ):
        remarks.append(f"tested in {listing(tested)} together; for one part, give (part, term)")
    if held := {estimates.terms[row] for row in rows if estimates.held[row]}:
        remarks.append(f"left out, as not estimated: {listing(sorted(held))}")
        rows, nulls = rows[~estimates.held[rows]], nulls[~estimates.held[rows]]
    with np.errstate(all="ignore"):
        gap, slope = estimates.distance(rows, nulls)
    if ((nulls < estimates.lower[rows]) | (nulls > estimates.upper[rows]) | np.isinf(gap)).any():
        raise ValueError("null is outside the range of a term. For independence of a pair, θ is 1.")
    n_bounds, doubts = count_bounds(fit, rows, nulls)
    doubts += sandwich_doubts(fit, rows)
    # An estimate that sits on its null, at a bound, adds nothing to the statistic.
    resting = (gap == 0) & (estimates.status[rows] == FIXED)
    used = rows[~resting]
    if unknown := [row for row in used if np.isnan(estimates.covariance[row, row])]:
        reason = f"{estimates.terms[unknown[0]]}: {estimates.notes(fit.diagnostics)[unknown[0]]}"
        return TestResult(np.nan, len(rows), np.nan, f"{reason}; use likelihood_ratio_test")
    if not len(rows):
        return TestResult(np.nan, 0, np.nan, remarks[0])
    statistic, df = quadratic_form(
        (gap / slope)[~resting], estimates.covariance[np.ix_(used, used)]
    )
    return refer(statistic, df + int(resting.sum()), n_bounds, doubts, remarks)
