"""Test that a covariate's effect does not change with time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import chdtrc

from skcr._common import Array, check_choice
from skcr.data._read import Cohort
from skcr.estimators._methods import cohort_of
from skcr.estimators._regression import Equations
from skcr.inference._nesting import check_converged, check_testable
from skcr.inference._score import efficient_score
from skcr.likelihoods._partial_assembly import PartialFit, gather
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._tests import quadratic_form
from skcr.results._composition import fitted
from skcr.results._fit import row_sums
from skcr.results._steps import StepCurves

_OVERALL = "(overall)"


def _time_function(cohort: Cohort, fit: PartialFit, transform: str) -> Array:
    """The function of time that multiplies the covariates, at a likelihood's event times."""
    events, rank = cohort.target, fit.sets.keys % fit.sets.span
    values, failed = events.ranked.times, np.isin(events.code - 1, fit.causes)
    if transform == "km":
        # As in cox.zph: pooled over strata, and just before each time.
        table = life_table(replace(events, code=failed * 1))
        values = 1.0 - table.event_free()
    elif transform == "log":
        if not events.time[failed].all():
            raise ValueError("transform='log' cannot take events at time 0. Use 'km'.")
        values = np.log(values)
    # Over all of the cause's events, so that it is one function across periods.
    at_events = values[events.ranked.exit[failed]]
    centre = np.average(at_events, weights=events.weight[failed])
    return (values[rank] - centre) / (np.abs(at_events - centre).max() or 1.0)


def _equations(
    cohort: Cohort, fits: list[PartialFit], size: int, transform: str, robust: bool
) -> Equations:
    """Of the model with the further covariates x · g(t), which take the second `size` slots."""
    score, information = np.zeros(2 * size), np.zeros((2 * size, 2 * size))
    functions = {id(fit): _time_function(cohort, fit, transform) for fit in fits}
    for fit in fits:
        plain, timed, g = fit.slots, size + fit.slots, functions[id(fit)]
        information[np.ix_(plain, plain)] += fit.information()
        cross = fit.information(g)
        information[np.ix_(plain, timed)] += cross
        information[np.ix_(timed, plain)] += cross
        information[np.ix_(timed, timed)] += fit.information(g**2)
    timed_scores = gather(fits, size, lambda fit, layer: fit.scores(layer, functions[id(fit)]))
    score[size:] = cohort.target.weight @ timed_scores
    if not robust:
        return Equations(score, information, information)
    scores = np.hstack([gather(fits, size, PartialFit.scores), timed_scores])
    return Equations(score, information, cohort.sampling.variance([(slice(None), scores)]))


def _determined(unknown: Array, group: Array) -> Array:
    """The combinations of a group's coefficients, as columns, without those that are unknown.

    If a reference level has no events, the other levels run off together. Only their differences
    are then left to test, which is one degree of freedom less.
    """
    if not unknown.size:
        return np.eye(len(group))
    within = orth(unknown)[group]
    shares, combinations = np.linalg.eigh(within @ within.T)
    return combinations[:, shares < 1 - 1e-6]


def proportionality_test(model: Any, X: Any, y: Any, *, transform: str = "km") -> pd.DataFrame:
    """Score tests of adding x · g(t) to a Cox or a Fine–Gray model.

    For Cox they are those of R's ``cox.zph``. For Fine–Gray, and with clusters or ``robust=True``,
    the variance is the sandwich, with the censoring weights taken as known.

    Where a column's p-value is small, give it an effect in each of a few periods with the model's
    `time_varying`, or make it a stratum. A column with periods is tested within them.

    Parameters
    ----------
    model : fitted `CauseSpecificCox` or `FineGray`, or a pipeline or search that ends in one
    X, y
        The training data, with the weights and clusters of the fit.
    transform : {"km", "identity", "log"}
        g(t): one minus the cause's Kaplan–Meier estimate, t, or log t.

    Returns
    -------
    DataFrame indexed by (part, term)
        ``statistic``, ``df`` and ``pvalue`` for each column of `X`, with a category's levels
        together, and for all of a cause's columns as "(overall)". A coefficient with no
        finite estimate is not tested.

    Examples
    --------
    >>> import skcr
    >>> from skcr.inference import proportionality_test
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> proportionality_test(skcr.CauseSpecificCox().fit(X, y), X, y)["df"].tolist()
    [1, 1, 2, 1, 1, 2]
    """
    check_choice("transform", transform, ("km", "identity", "log"))
    inner, X = fitted(model, X)
    curves, columns = inner.fit.curves, inner.fit.columns
    if not (isinstance(curves, StepCurves) and inner.supports.coefficients):
        raise ValueError(
            f"This test is for CauseSpecificCox and FineGray, not {inner.name}. "
            "For a parametric model, compare links, or use goodness_of_fit."
        )
    known = check_testable(inner.estimator, inner.fit.specification).row_sums
    if not np.allclose(row_sums(cohort_of(inner, X, y, None).target), known, rtol=1e-11):
        raise ValueError(
            "X and y are not the model's training data. Pass those, in the same order."
        )
    cohort, size = curves.training_rows(), curves.model.slots.size
    moving = np.diag(curves.centred.inverse_information) > 0
    check_converged(inner)
    robust = inner.supports.sandwich or cohort.sampling.survey
    with np.errstate(all="ignore"):
        fits = curves.model.fits(cohort, curves.centred.value)
        equations = _equations(cohort, fits, size, transform, robust)
    directions, source, rows = np.eye(2 * size), columns.sources(), {}
    for cause, slots in zip(
        inner.fit.labels.tolist(), curves.model.slots[:, : len(source)], strict=True
    ):
        groups = {columns.names[j]: slots[source == j] for j in np.unique(source)}
        groups[_OVERALL] = slots
        for name, group in groups.items():
            if len(group := group[moving[group]]):
                tested = directions[:, size + group] @ _determined(curves.centred.unknown, group)
                nuisance = directions[:, :size][:, moving]
                score, _, variance = efficient_score(equations, nuisance, tested)
                statistic, df = quadratic_form(score, variance)
                rows[cause, name] = statistic, df, chdtrc(df, statistic) if df else np.nan
    if not rows:
        raise ValueError("The model has no estimated coefficient to test. Fit it with covariates.")
    index = pd.MultiIndex.from_tuples(list(rows), names=["part", "term"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "pvalue"])
