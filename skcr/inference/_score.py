"""The score test, which needs only the smaller model's fit."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from skcr._common import Array
from skcr._composition import prepare_input, unwrap
from skcr.base._association import TERM
from skcr.base._parametric import Parametric
from skcr.base._regression import Equations, row_sums
from skcr.base._semiparametric import Semiparametric
from skcr.inference._nesting import (
    check_same_rows,
    check_testable,
    compare_structure,
    match_columns,
    not_nested,
)
from skcr.inference._wald import CONSTRAINED, refer
from skcr.nonparametric._tests import TestResult, quadratic_form


def _slot_pairs(smaller: Any, larger: Any, columns: Array) -> list[tuple[int, int]]:
    """Each slot of the smaller model's parameters, with the larger model's slot for it."""
    pairs: list[tuple[int, int]] = []
    if isinstance(smaller, Semiparametric):
        columns = np.append(columns, -1)[: smaller._slots.shape[1]]
        for own, other in zip(smaller._slots, larger._slots, strict=True):
            kept = np.flatnonzero(
                (columns >= 0) | (np.arange(len(own)) == len(smaller._columns.center))
            )
            pairs += zip(own[kept], other[columns[kept]], strict=True)
        return pairs
    own, other = smaller._layout, larger._layout
    for part in range(len(own.units)):
        kept = np.flatnonzero(np.append(0, columns) >= 0)
        pairs += zip(
            own.linear_slots[part, kept],
            other.linear_slots[part, np.append(0, columns + 1)[kept]],
            strict=True,
        )
        slot_of = {
            s.name: slot
            for s, slot in zip(other.shapes(part), other.shape_slots(part), strict=True)
        }
        pairs += [
            (slot, slot_of[s.name])
            for s, slot in zip(own.shapes(part), own.shape_slots(part), strict=True)
        ]
    return pairs + [
        (own.association_slot(k), other.association_slot(k)) for k in range(own.n_associations)
    ]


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
    >>> X, y = skcr.datasets.load_diabetic(return_X_y=True)
    >>> score_test(skcr.PlackettDale().fit(None, y), skcr.PlackettDale(), X, y).df
    2
    """
    smaller, (larger, X) = unwrap(smaller)[0], prepare_input(larger, X, y)
    smaller._times(None)
    larger = larger._unfitted()
    for model in (smaller, larger):
        check_testable(model)
        if not isinstance(model, Parametric | Semiparametric):
            raise ValueError(f"{type(model).__name__} has no likelihood. Use wald_test.")
    with np.errstate(all="ignore"):
        data = larger._prepare(X, y, sample_weight, cluster)
        check_same_rows(smaller._fitted.row_sums, row_sums(data.target))
        setting = larger._for_score_test(data)
        structure = compare_structure(smaller, larger, setting.fixed, setting.parts)
        if structure.irregular:
            raise ValueError("The null leaves a parameter unidentified. Use likelihood_ratio_test.")
        columns = match_columns(smaller, larger, larger._column_sums(data))
        x, space, fit = setting.start.copy(), setting.space, smaller._fitted
        if ("copula", TERM) in structure.nulls:
            x[-1] = structure.nulls["copula", TERM]
        embedding = np.zeros((len(x), len(fit.x)))
        for own, other in _slot_pairs(smaller, larger, columns):
            x[other], embedding[other, own] = fit.x[own], 1.0
        embedding = embedding[:, fit.free]
        if not embedding.any(axis=0).all() or embedding[~space.free].any():
            raise not_nested("it has a column or a term that the second lacks")
        tested = (
            np.eye(len(x))[:, space.free] @ null_space(embedding[space.free].T)
            if embedding.size
            else np.eye(len(x))[:, space.free]
        )
        if not tested.size:
            raise not_nested("it does not have fewer parameters")
        equations = setting.equations(x)
    nuisance = embedding[:, np.diag(fit.inverse_information)[fit.free] > 0]
    score, variance, empirical = efficient_score(equations, nuisance, tested)
    if not np.isfinite(score.sum() + variance.sum() + empirical.sum()):
        raise ValueError("The larger model has no finite slope here. Use likelihood_ratio_test.")
    remarks: tuple[str, ...] = ()
    if larger._wants_sandwich(data):
        variance = empirical
    elif np.linalg.eigvalsh(variance).min() <= 0:
        variance, remarks = (
            empirical,
            ("approximate: the information is not positive here; prefer likelihood_ratio_test",),
        )
    at_bound = space.pinned(x) & (np.abs(tested).max(axis=1) > 1e-9)
    by_data = bool(at_bound[-1]) and ("copula", TERM) in structure.nulls
    doubts = [CONSTRAINED] * fit.constrained + [
        "the data set the bound of the association"
    ] * by_data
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
