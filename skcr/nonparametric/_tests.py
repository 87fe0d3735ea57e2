"""Gray's test and the log-rank test, and the result that all tests return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from skcr._arrays import count_up_to, distinct, divide, group_members
from skcr._common import Array, check_number, refuse_rows
from skcr.data._subjects import unchanged
from skcr.nonparametric._product_integral import before
from skcr.targets._labels import as_groups, find
from skcr.targets._read import read_events, require_events
from skcr.targets._records import Events

MAX_GROUPS = 1000


@dataclass(frozen=True)
class TestResult:
    """A χ² test. `note` says if the p-value is approximate, or not that of a plain χ²."""

    statistic: float
    df: int
    pvalue: float
    note: str = ""
    __test__ = False

    def __str__(self) -> str:
        # A p-value this small is stored as 0.
        p = "p < 1e-300" if self.pvalue < 1e-300 else f"p = {self.pvalue:.3g}"
        text = f"chi-squared = {self.statistic:.3f}, df = {self.df}, {p}"
        return f"{text} ({self.note})" if self.note else text


def quadratic_form(vector: Array, covariance: Array) -> tuple[float, int]:
    """vᵀ C⁻ v and the rank of C, whatever the units of the entries."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    vector, covariance = divide(vector, scale), divide(covariance, np.outer(scale, scale))
    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-11 * values.max(initial=0.0)
    return float(((vector @ vectors[:, keep]) ** 2 / values[keep]).sum()), int(keep.sum())


def chi_squared(statistic: float, df: int, note: str = "") -> TestResult:
    return TestResult(float(statistic), df, float(chdtrc(df, statistic)), note)


# (at risk, failures from the cause, failures from other causes), each of shape (groups, times)
# -> the groups' scores and their covariance.
_Score = Callable[[Array, Array, Array], tuple[Array, Array]]


def _compare(y: Any, groups: Any, cause: Any, strata: Any, score: _Score) -> TestResult:
    events = require_events(read_events(y))
    group = as_groups(groups, "groups", events)
    n_groups = int(group.max()) + 1
    if not 2 <= n_groups <= MAX_GROUPS:
        raise ValueError(f"groups has {n_groups} distinct value(s), and needs 2 to {MAX_GROUPS}.")
    stratum = np.zeros(len(events), dtype=np.intp)
    for column in [] if strata is None else np.asarray(strata).reshape(len(strata), -1).T:
        own = as_groups(column, "strata", events)
        stratum = pd.factorize(stratum * (own.max() + 1) + own)[0]
    cases = (
        events.observed if cause is None else events.code == find(cause, events.labels, "cause") + 1
    )
    statistic, df = _statistic(events, group, stratum, cases, score)
    if not df:
        raise ValueError(
            "The groups cannot be compared: no event happens while two of them are at risk in one "
            "stratum. Check that groups and strata are not the same variable."
        )
    return chi_squared(statistic, df)


def _statistic(
    events: Events, group: Array, stratum: Array, cases: Array, score: _Score
) -> tuple[float, int]:
    """The χ² and its degrees of freedom, with weights as frequencies."""
    (_, exit, enter, _), n_groups = events.ranked, int(group.max()) + 1
    total, covariance = np.zeros(n_groups), np.zeros((n_groups, n_groups))
    for rows in group_members(stratum):
        observed, weight = events.observed[rows], events.weight[rows]
        if not len(times := distinct(exit[rows][observed])):
            continue
        count, shape = partial(count_up_to, times), (n_groups, len(times) + 1)
        last = (first := group[rows] * shape[1]) + count(exit[rows])
        # By group, at the last event time that each row sees.
        leaving, failed, others = (
            np.bincount(last, weight * marked, shape[0] * shape[1]).reshape(shape)
            for marked in (True, cases[rows], observed & ~cases[rows])
        )
        if enter is not None:
            missed = first + count(enter[rows] - 1)
            leaving -= np.bincount(missed, weight, leaving.size).reshape(shape)
        at_risk = np.cumsum(leaving[:, :0:-1], axis=1)[:, ::-1]
        own_score, own_covariance = score(at_risk, failed[:, 1:], others[:, 1:])
        total, covariance = total + own_score, covariance + own_covariance
    return quadratic_form(total, covariance)


def _log_rank(at_risk: Array, failed: Array, others: Array) -> tuple[Array, Array]:
    size, deaths = at_risk.sum(axis=0), failed.sum(axis=0)
    share, spread = at_risk / size, deaths * divide(size - deaths, size - 1)
    return (failed - share * deaths).sum(axis=1), np.diag(share @ spread) - (
        share * spread
    ) @ share.T


def _gray(at_risk: Array, failed: Array, others: Array, rho: float) -> tuple[Array, Array]:
    """Gray (1988), equations 2.2 to 2.10, with the hypergeometric allowance for ties."""
    free = np.cumprod(1.0 - divide(failed + others, at_risk), axis=1)
    free_before, deaths = before(free, 1.0), failed.sum(axis=0)
    # h is the number who would be under observation if no one had had an event.
    h = divide(at_risk, free_before)
    whole = h.sum(axis=0)
    pooled_jump = deaths / whole
    pooled = np.cumsum(pooled_jump)
    left = 1.0 - before(pooled, 0.0)
    weight = np.where(left > 0, np.abs(left) ** rho, float(rho == 0))
    sub_risk = h * (1.0 - before(np.cumsum(divide(failed, h), axis=1), 0.0))
    score = (failed - deaths * divide(sub_risk, sub_risk.sum(axis=0))) @ weight
    covariance = np.zeros((len(h), len(h)))
    for k in range(len(h)):
        direct = weight * h[k] * ((np.arange(len(h)) == k)[:, None] - h / whole)
        running = np.cumsum(direct * divide(pooled_jump, left), axis=1)
        to_come, ratio = running[:, -1:] - running, divide(1.0 - pooled, free[k])
        own_ties = 1.0 - divide(np.maximum(deaths - 1, 0), whole * free_before[k] - 1)
        other_ties = 1.0 - divide(np.maximum(others[k] - 1, 0), at_risk[k] - 1)
        for effect, variance in (
            (direct + (1.0 - ratio) * to_come, own_ties * divide(pooled_jump, h[k])),
            (ratio * to_come, other_ties * divide(others[k], h[k] ** 2)),
        ):
            covariance += (effect * variance) @ effect.T
    return score, covariance


def gray_p(events: Events, group: Array, cause: int) -> float:
    """Gray's p for the cause at a position, with weights; NaN if the groups cannot be compared.

    `events` have no delayed entry and no rows of weight 0, and `group` is numbered from 0.
    """
    events, group = (
        (events, group) if events.subject is None else (events.joined(), group[events.spells.first])
    )
    one_stratum, cases = np.zeros_like(group), events.code == cause + 1
    statistic, df = _statistic(events, group, one_stratum, cases, partial(_gray, rho=0.0))
    return chi_squared(statistic, df).pvalue if df else np.nan


def log_rank_p(events: Events, group: Array, cases: Array) -> float:
    """The log-rank p for the hazard of `cases`, like `gray_p`. It takes delayed entry."""
    statistic, df = _statistic(events, group, np.zeros_like(group), cases, _log_rank)
    return chi_squared(statistic, df).pvalue if df else np.nan


def gray_test(y: Any, groups: Any, *, cause: Any, strata: Any = None, rho: float = 0) -> TestResult:
    """Test whether groups have the same cumulative incidence of a cause, as ``cmprsk::cuminc``.

    Parameters
    ----------
    y : target of shape (n,)
        Without delayed entry.
    groups : array-like of shape (n,)
    cause : label
    strata : array-like of shape (n,) or (n, columns), optional
        Groups are compared within these.
    rho : float, default=0
        Times are weighted by (1 − F)^rho, so a positive value stresses early differences.

    Returns
    -------
    result with ``statistic``, ``df`` and ``pvalue``

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> print(skcr.gray_test(y, X["male"], cause=1))
    chi-squared = 1.195, df = 1, p = 0.274
    """
    power, events = check_number("rho", rho, -np.inf), require_events(read_events(y))
    if events.delayed:
        raise ValueError("gray_test cannot take delayed entry. Use FineGray with wald_test.")
    find(cause, events.labels, "cause")
    if events.subject is not None:
        group, remedy = as_groups(groups, "groups", events), "Use logrank_test, or the first group."
        refuse_rows(~unchanged(events, group), "groups", "changes within a subject", remedy)
    return _compare(y, groups, cause, strata, partial(_gray, rho=power))


def logrank_test(y: Any, groups: Any, *, cause: Any = None, strata: Any = None) -> TestResult:
    """Test whether groups have the same hazard, as ``survival::survdiff``.

    It takes the arguments of `gray_test`, and delayed entry. With `cause` it tests that cause's
    hazard, and without it the hazard of any event.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.logrank_test(y, X["male"], cause=1).df
    1
    """
    return _compare(y, groups, cause, strata, _log_rank)
