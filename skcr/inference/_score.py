"""The score test, which needs only the smaller model's fit."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from skcr._common import Array
from skcr.distributions._baselines import Spline
from skcr.estimators._base import problem_of
from skcr.estimators._regression import Equations
from skcr.inference._nesting import (
    BENT,
    CLAYTON,
    NO_SANDWICH,
    check_coefficients,
    check_testable,
    compare_structure,
    match_columns,
    not_nested,
    testable,
)
from skcr.inference._period_nesting import in_common_periods
from skcr.inference._wald import CONSTRAINED, refer
from skcr.likelihoods._margins import Margins
from skcr.nonparametric._tests import TestResult, quadratic_form
from skcr.results._composition import prepare_input, row_arguments
from skcr.results._fit import Fit
from skcr.targets._read import warn_if_cut


def _embed(fit: Fit, problem: Any, slopes: dict[int, Array]) -> tuple[Array, Array]:
    """A smaller fit as a point of a larger model, and its free parameters as directions there."""
    columns = match_columns(fit, problem.data.columns, problem.specification)
    centred, x = fit.curves.centred, problem.start.copy()
    named, slots = in_common_periods(fit, problem.data.columns, problem.named_slots())
    free = {name: slot for name, slot in slots.items() if problem.space.free[slot]}
    check_coefficients(fit, problem.specification, columns, named, free)
    embedding = np.zeros((len(x), len(centred.value)))
    for (part, name), own in named.items():
        other = slots.get((part, name if isinstance(name, str) else columns[name]))
        if other is not None:
            x[other], embedding[other, own] = centred.value[own], 1.0
    for part, matrix in slopes.items():
        rows, sources = problem.layout.shape_slots(part), fit.curves.layout.shape_slots(part)
        constants, _, level = Margins(fit.curves.layout, centred.value).constants(part)
        family, intercept = problem.layout.baseline(part), problem.layout.starts[part]
        if isinstance(family, Spline):
            x[rows], matrix = family.shapes_of(matrix @ constants), family.directions(matrix)
        else:
            x[rows] = constants
        x[intercept] += Margins(problem.layout, x).constants(part)[2] - level
        embedding[np.ix_(rows, sources)] = matrix
    embedding = embedding[:, centred.free]
    if not embedding.any(axis=0).all() or embedding[~problem.space.free].any():
        raise not_nested("it has a column or a term that the second lacks")
    return x, embedding


def efficient_score(
    equations: Equations, nuisance: Array, tested: Array
) -> tuple[Array, Array, Array]:
    """The score along `tested` less what `nuisance` explains, and its two variances.

    Both are matrices whose columns are directions. The variances are from the information and
    from the rows' own scores.
    """
    slope = equations.information
    explained = tested.T @ slope @ nuisance @ np.linalg.pinv(nuisance.T @ slope @ nuisance, 1e-14)
    adjust = tested.T - explained @ nuisance.T
    return adjust @ equations.score, adjust @ slope @ adjust.T, adjust @ equations.meat @ adjust.T


def score_test(
    smaller: Any, larger: Any, X: Any, y: Any, *, sample_weight: Any = None, cluster: Any = None
) -> TestResult:
    """Test a fitted model against a larger one, from the larger one's slope at the smaller fit.

    It uses the observed information, or the sandwich if `larger` would have one.

    Parameters
    ----------
    smaller : fitted estimator, Pipeline or search
        A parametric model, `CauseSpecificCox` or `FineGray`, without a penalty.
    larger : estimator or Pipeline
        It need not be fitted, and stays as it is.
    X, y, sample_weight, cluster
        What `larger` would be fitted to: the rows of `smaller`, with all the columns.

    Returns
    -------
    result with ``statistic``, ``df``, ``pvalue`` and ``note``

    Examples
    --------
    >>> import skcr
    >>> from skcr.inference import score_test
    >>> X, y = skcr.datasets.load_diabetic(return_X_y=True)
    >>> score_test(skcr.PlackettDale().fit(None, y), skcr.PlackettDale(), X, y).df
    2
    """
    sample_weight, cluster = row_arguments(larger, X, y, sample_weight, cluster)
    model, (larger, X) = testable(smaller)[0], prepare_input(larger, X, y)
    fit, centred = model.fit, model.fit.curves.centred
    with np.errstate(all="ignore"):
        problem = problem_of(larger, X, y, sample_weight, cluster)
        specification = check_testable(larger, problem.specification)
        layout = getattr(problem, "layout", None)
        structure = compare_structure(model, larger, specification, layout)
        if structure.irregular:
            raise ValueError("The null leaves a parameter unidentified. Use likelihood_ratio_test.")
        (x, embedding), space = _embed(fit, problem, structure.slopes), problem.space
        x[-1:] = structure.nulls.get(CLAYTON, x[-1:])
        tested = np.eye(len(x))[:, space.free]
        tested = tested @ null_space(embedding[space.free].T) if embedding.size else tested
        if not tested.size:
            raise not_nested("it does not have fewer parameters")
        equations = problem.equations(x)
    nuisance = embedding[:, np.diag(centred.inverse_information)[centred.free] > 0]
    if problem.data.sandwich and problem.data.sampling.cluster is None:
        warn_if_cut(problem.data.target, "the test")
    score, variance, empirical = efficient_score(equations, nuisance, tested)
    if not np.isfinite(score.sum() + variance.sum() + empirical.sum()):
        raise ValueError("The larger model has no finite slope here. Use likelihood_ratio_test.")
    remarks: tuple[str, ...] = ()
    if problem.data.sandwich:
        variance = empirical
    elif np.linalg.eigvalsh(variance).min() <= 0:
        variance = empirical
        remarks = (
            "approximate: the information is not positive here; prefer likelihood_ratio_test",
        )
    at_bound = space.pinned(x) & (np.abs(tested).max(axis=1) > 1e-9)
    by_data = bool(at_bound[-1]) and CLAYTON in structure.nulls
    doubts = [CONSTRAINED] * fit.has("active_constraint") + [BENT] * fit.has("bent_likelihood")
    doubts += ["the data set the bound of the association"] * by_data
    doubts += [NO_SANDWICH] * (fit.estimates.naive is not None and not problem.data.sandwich)
    statistic, df = quadratic_form(score, variance)
    n_bounds = int(at_bound.sum()) - by_data
    if n_bounds == 1:
        # A slope that points out of the range is no evidence against the null.
        (slot,) = np.flatnonzero(at_bound)[:1]
        inverse = np.linalg.pinv(variance)
        step = tested[slot] @ inverse @ score
        if (step < 0) == (x[slot] <= space.lower[slot]):
            statistic -= step**2 / (tested[slot] @ inverse @ tested[slot])
            statistic = statistic if statistic > 1e-9 else 0.0
    return refer(statistic, df, n_bounds, doubts, remarks)
