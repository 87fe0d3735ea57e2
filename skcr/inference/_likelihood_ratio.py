"""The likelihood-ratio test, with its adjustment for composite likelihoods and clusters."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from skcr._common import Array
from skcr.inference._nesting import (
    BENT,
    NO_SANDWICH,
    check_coefficients,
    check_converged,
    compare_structure,
    match_columns,
    not_nested,
    testable,
)
from skcr.inference._period_nesting import in_common_periods, later_periods, same_periods
from skcr.inference._wald import CONSTRAINED, count_bounds, refer, sandwich_doubts
from skcr.nonparametric._tests import TestResult, quadratic_form
from skcr.results._estimates import ASSOCIATION, Estimates
from skcr.results._fit import Fit
from skcr.targets._labels import key


def _coefficients(fit: Fit, renumber: Array) -> dict[tuple[str, int], int]:
    """The estimated coefficients, from (part, design column after `renumber`) to their row."""
    estimates = fit.estimates
    place = np.searchsorted(fit.columns.in_design(), estimates.column)
    rows = np.flatnonzero((estimates.column >= 0) & ~estimates.held)
    return {(key(estimates.parts[row]), int(renumber[place[row]])): int(row) for row in rows}


def _slope_contrasts(fit: Fit, slopes: dict[int, Array]) -> Array:
    """The combinations of a fit's estimates that are 0 if its splines are a smaller model's."""
    estimates, contrasts = fit.estimates, [np.empty((0, len(fit.estimates.value)))]
    for k, matrix in slopes.items():
        if len(matrix) > matrix.shape[1]:
            first = estimates.position[fit.regression().parts[k], "(slope_0)"]
            contrasts.append(
                null_space(matrix.T).T @ np.eye(len(matrix), len(estimates.value), first)
            )
    return np.concatenate(contrasts)


def _adjustment(estimates: Estimates, rows: Array, nulls: Array, contrasts: Array) -> float:
    """Chandler and Bate's factor: the sandwich Wald statistic over the naive one."""
    gap, slope = estimates.distance(rows, nulls)
    gap = np.append(gap / slope, contrasts @ estimates.value)
    tested = np.vstack([rows[:, None] == np.arange(len(estimates.value)), contrasts])
    used = tested.any(axis=0)
    block, tested = np.ix_(used, used), tested[:, used]
    if estimates.naive is None or np.isnan(estimates.covariance[block]).any():
        return np.nan
    robust, naive = (
        quadratic_form(gap, tested @ each[block] @ tested.T)[0]
        for each in (estimates.covariance, estimates.naive)
    )
    return robust / naive if naive else 1.0


def likelihood_ratio_test(smaller: Any, larger: Any) -> TestResult:
    """Test a fitted model against a larger one that contains it, fitted to the same rows.

    The reference is χ², or an equal mixture of two where one parameter is on its bound, as for
    c = 0. If `larger` has a sandwich covariance, as `PlackettDale` always does, the statistic is
    rescaled by Chandler and Bate's factor so that it is χ² again.

    Parameters
    ----------
    smaller, larger : fitted estimators, pipelines or searches
        Parametric models or `CauseSpecificCox`, without a penalty. With two causes, `GompertzCIF`
        is `ClaytonJointCR` at λ = 0.

    Returns
    -------
    result with ``statistic``, ``df``, ``pvalue`` and ``note``
        ``note`` says when the p-value is approximate.

    Examples
    --------
    >>> import skcr
    >>> from skcr.inference import likelihood_ratio_test
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> independent = skcr.ClaytonJointCR(association=1).fit(X, y)
    >>> round(likelihood_ratio_test(independent, skcr.ClaytonJointCR().fit(X, y)).statistic, 2)
    7.87
    """
    first, second = testable(smaller)[0], testable(larger)[0]
    for model in (first, second):
        if model.fit.regression().settings.get("method") == "weighted":
            raise ValueError(
                f"{model.name} with method='weighted' has no likelihood to compare. Use wald_test "
                "or score_test."
            )
        if "aic" not in model.fit.statistics:
            raise ValueError(f"{model.name} has no likelihood to compare. Use wald_test.")
    check_converged(second)
    small, large, estimates = first.fit, second.fit, second.fit.estimates
    layout = getattr(large.curves, "layout", None)
    structure = compare_structure(first, second.estimator, large.regression(), layout)
    contrasts = _slope_contrasts(large, structure.slopes)
    df = round(large.statistics["n_parameters"] - small.statistics["n_parameters"])
    if df <= 0:
        raise not_nested("it does not have fewer parameters")
    columns, centred = match_columns(small, large.columns, large.regression()), large.curves.centred
    named, slots = in_common_periods(small, large.columns, large.curves.named_slots())
    free = {name: slot for name, slot in slots.items() if centred.free[slot]}
    proven = check_coefficients(small, large.regression(), columns, named, free)
    own = _coefficients(small, columns + later_periods(small.columns) * (columns >= 0))
    other = _coefficients(large, np.arange(len(large.columns.center)))
    nulls = {row: 0.0 for cell, row in other.items() if cell not in own}
    for row, (part, term) in enumerate(zip(estimates.parts, estimates.terms, strict=True)):
        if (key(part), term) in structure.nulls and not estimates.held[row]:
            nulls[row] = structure.nulls[key(part), term]
    rows, values = np.array(list(nulls), dtype=np.intp), np.array(list(nulls.values()))
    n_bounds, doubts = count_bounds(large, rows, values)
    doubts += [CONSTRAINED] * small.has("active_constraint")
    doubts += ["the null leaves a parameter unidentified"] * structure.irregular
    doubts += [BENT] * (small.has("bent_likelihood") or large.has("bent_likelihood"))
    doubts += sandwich_doubts(large, rows)
    doubts += [NO_SANDWICH] * (small.estimates.naive is not None and estimates.naive is None)
    if large.runs_off:
        doubts.append("the larger model's maximum is at infinity")
    remarks: tuple[str, ...] = ()
    if not proven:
        remarks = ("valid only if the smaller model's columns are combinations of the larger's",)
    maximised = "log_likelihood"
    if large.regression().settings.get("method") == "two_stage":
        tested = {estimates.terms[row] == ASSOCIATION for row in rows}
        tested |= {False} if len(contrasts) else set()
        if tested == {True, False}:
            raise ValueError(
                "The two stages maximise different likelihoods. Test margins and associations "
                "separately, or use wald_test or score_test."
            )
        if tested == {False}:
            maximised = "margin_log_likelihood"
    gain = large.statistics[maximised] - small.statistics[maximised]
    if gain < -1e-3:
        raise not_nested(f"its log-likelihood is higher, by {-gain:.3g}")
    statistic = 2.0 * gain if gain > 1e-8 else 0.0
    if estimates.naive is not None and statistic:
        fixes_terms = len(rows) + len(contrasts) >= df and set(own) <= set(other)
        fixes_terms = fixes_terms and same_periods(small, large, columns)
        factor = _adjustment(estimates, rows, values, contrasts) if fixes_terms else np.nan
        if np.isnan(factor):
            raise ValueError(
                "With a sandwich covariance, the smaller model must fix terms of the larger one, "
                "and those need standard errors. Use score_test or bootstrap."
            )
        statistic *= factor
        remarks = ("adjusted for the sandwich covariance",)
    return refer(statistic, df, n_bounds, doubts, remarks)
