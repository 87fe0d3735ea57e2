"""One person in several rows: the right values, where the first release gave wrong ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr import CauseSpecificCox, FineGray, make_target
from skcr.estimators._base import supports_of
from skcr.exceptions import DataWarning, FitWarning
from skcr.inference import proportionality_test
from tests.helpers import REGRESSIONS, each, first_events, influence_errors, make, standard_errors


def cut(X, time, event, at, *, named=True):
    """Each row that lasts past `at` in two spells."""
    time, event, long = np.asarray(time), np.asarray(event), np.flatnonzero(np.asarray(time) > at)
    rows = np.r_[long, np.arange(len(time))]
    y = make_target(
        entry=np.r_[0 * long, at * (time > at)],
        time=np.r_[at + 0 * long, time],
        event=np.r_[0 * long, event],
        subject=rows if named else None,
    )
    return np.asarray(X)[rows], y


@pytest.mark.parametrize("at", [1, 1.5, 3.5 - 1e-9])
@pytest.mark.filterwarnings("ignore:Rows of y enter")
def test_fine_gray_is_unchanged_by_cutting_rows_with_or_without_subjects(at):
    time, event = [0.5, 0.6, 0.7, 1.5, 2, 2.5, 3, 3.5], [2, 2, 1, 1, 2, 1, 1, 0]
    X = np.array([1, 1, 0, 1, 0, 0, 1, 0])[:, None]
    for named in (True, False):
        model = FineGray().fit(*cut(X, time, event, at, named=named))
        assert model.coef_[0, 0] == pytest.approx(-0.173212, abs=1e-6)


def test_fine_gray_with_entry_and_known_censoring_times_is_consistent():
    random, n = np.random.default_rng(0), 60_000
    x = random.integers(2, size=n)
    chance, u = 1 - 0.6 ** np.exp(0.5 * x), random.random(n)
    first = u < chance
    own = -np.log(1 - (1 - (1 - np.minimum(u, chance * 0.999999)) ** np.exp(-0.5 * x)) / 0.4)
    time, entry = (
        np.where(first, own, random.exponential(0.5, n)),
        random.uniform(-0.2, 1, n).clip(0),
    )
    end = entry + random.uniform(0.5, 3, n)
    seen, event = time > entry, np.where(first, 1, 2) * (time <= end)
    y = make_target(
        time=np.minimum(time, end)[seen],
        event=event[seen],
        entry=entry[seen],
        censor_time=end[seen],
    )
    model = FineGray().fit(x[seen, None], y)
    assert abs(model.coef_[0, 0] - 0.5) < 2.5 * model.coef_se_[0, 0] < 0.05


def test_matched_pairs_need_pooled_censoring():
    random, n = np.random.default_rng(1), 20_000
    x, first, end = np.arange(n) % 2, random.random(n) < 0.4, random.exponential(1.0, n)
    time = random.exponential(np.where(first, 1.0, np.exp(-2.0 * x)))
    y = make_target(time=np.minimum(time, end), event=np.where(first, 1, 2) * (time < end))
    X = pd.DataFrame({"x": x, "pair": [f"p{i // 2}" for i in range(n)]})
    pooled = FineGray(strata="pair", censoring="pooled").fit(X, y)
    with pytest.warns(FitWarning, match="censoring='pooled'"):
        own = FineGray(strata="pair").fit(X, y)
    # x has no effect on cause 1. The manual says why pooling leaves a little of the bias.
    assert own.coef_[0, 0] < -0.1
    assert abs(pooled.coef_[0, 0]) < abs(own.coef_[0, 0]) / 2


def test_errors_with_pooled_censoring_are_the_brute_force_influence():
    X, time, event = first_events(50)
    X, y = X.assign(s=np.arange(50) % 2), make_target(time=time, event=event)
    model = FineGray(strata="s", censoring="pooled", robust=True)
    expected = influence_errors(model, X, y, X[:2], [0.5])
    # Fine and Gray's formula for the estimated weights is exact only in the limit.
    assert_allclose(standard_errors(model.fit(X, y), X[:2], [0.5]), expected, rtol=5e-3)


def test_copies_in_a_cluster_do_not_strengthen_the_test_of_proportionality():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    tests = []
    for rows in (np.arange(len(y)), np.tile(np.arange(len(y)), 4)):
        model = CauseSpecificCox(ties="breslow").fit(X.iloc[rows], y[rows], cluster=rows)
        tests.append(proportionality_test(model, X.iloc[rows], y[rows]))
    assert_allclose(*tests, rtol=1e-8)


def test_sampling_weights_are_clustered_copies_in_the_test_of_proportionality():
    X, time, event = first_events()
    y, weight = make_target(time=time, event=event), 1 + np.arange(len(time)) % 3
    rows = np.repeat(np.arange(len(y)), weight)
    weighted = FineGray(robust=True).fit(X, y, weight)
    copied = FineGray().fit(X.iloc[rows], y[rows], cluster=rows)
    expected = proportionality_test(copied, X.iloc[rows], y[rows])
    assert_allclose(proportionality_test(weighted, X, y), expected, rtol=1e-7)


@each([cls for cls in REGRESSIONS if supports_of(cls).entry])
def test_a_penalty_on_rows_that_look_cut_warns(cls):
    X, y = cut(*first_events(), 0.3, named=False)
    with pytest.warns(DataWarning, match=r"make_target\(subject="):
        make(cls, alpha=0.1).fit(X, y)


def test_a_cluster_may_not_split_a_subject():
    X, y = cut(*first_events(), 0.3)
    with pytest.raises(ValueError, match="cluster changes within a subject"):
        CauseSpecificCox().fit(X, y, cluster=np.arange(len(y)))


def test_changing_covariates_warn_in_fine_gray_and_are_refused_by_pseudo_observations():
    X, y = cut(*first_events(), 0.3)
    X[:, 0] += y["entry"]
    with pytest.warns(FitWarning, match="carry a subject's last values"):
        assert "changing_covariates" in FineGray().fit(X, y).diagnostics_["code"].tolist()
    with pytest.raises(ValueError, match="change within a subject"):
        skcr.PseudoObservationGEE().fit(X, y)


def test_metrics_and_tests_take_each_subject_once():
    X, time, event = first_events()
    (spells, y), whole = cut(X, time, event, 0.3), make_target(time=time, event=event)
    risk, own = (1 / (1 + np.exp(np.asarray(each)[:, :1])) for each in (X, spells))
    # A subject's later rows do not count.
    own[y["entry"] > 0] = 0.123
    for metric in (skcr.metrics.brier_score, skcr.metrics.cumulative_dynamic_auc):
        assert_allclose(metric(y, own, [0.8], cause=1), metric(whole, risk, [0.8], cause=1))
    for test in (skcr.gray_test, skcr.logrank_test):
        expected = test(whole, X["a"] > 0, cause=1).statistic
        assert test(y, spells[:, 1] > 0, cause=1).statistic == pytest.approx(expected)
