"""A fit claims no more than the data hold, and a test compares only what can be compared."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import skcr
from skcr import CauseSpecificCox, FineGray, make_target
from skcr.exceptions import FitWarning
from skcr.inference import bootstrap, likelihood_ratio_test, score_test, wald_test
from tests.helpers import REGRESSIONS, TIMES, each, first_events, make, problem


@pytest.fixture(scope="module")
def mgus2():
    return skcr.datasets.load_mgus2(return_X_y=True)


def codes(model):
    return model.diagnostics_["code"].tolist()


@each([CauseSpecificCox, FineGray, skcr.GompertzCIF])
@pytest.mark.filterwarnings("ignore:.*separates")
def test_a_risk_that_depends_on_a_separated_column_has_no_upper_limit(cls):
    y = make_target(time=range(1, 13), event=[1, 1, 2, 1, 0, 1, 2, 0, 1, 2, 0, 0])
    X = np.array([[0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 0]]).T
    upper = cls().fit(X, y).predict_interval([[1]], 10)[1][0, 2, 0]
    # No events among five people leave room for a risk of a third.
    assert np.isnan(upper) or upper > 0.3


def test_an_interval_near_a_risk_of_one_is_as_wide_as_the_bootstraps():
    X, time, event = first_events(80)
    y, subject = make_target(time=time, event=event > 0), X[:1] * 0 + X.max() * 3
    model = CauseSpecificCox().fit(X, y)
    subject = subject * np.sign(model.coef_[0])
    (risk,) = model.predict_cumulative_incidence(subject, 0.9)[0, 1]
    resampled = bootstrap(
        model,
        X,
        y,
        lambda m: m.predict_cumulative_incidence(subject, 0.9),
        n_resamples=100,
        random_state=0,
    )
    assert risk > 0.999
    lowest = model.predict_interval(subject, 0.9)[0][0, 1, 0]
    assert 1 - lowest > (1 - resampled.interval()[0][0, 1, 0]) / 2 > 0


@each(REGRESSIONS)
def test_a_fit_that_did_not_converge_has_no_criteria_errors_or_tests(cls):
    X, y = problem(cls)
    with pytest.warns(ConvergenceWarning):
        model = make(cls, max_iter=1).fit(X, y)
    assert np.isnan(getattr(model, "aic_", np.nan))
    assert model.summary()[["se", "p"]].isna().all(axis=None)
    assert np.isnan(model.predict_interval(X[:2], TIMES)).all()
    assert np.isnan(wald_test(model, "a").pvalue)


def test_terms_that_run_off_with_the_link_have_no_errors():
    X, y = skcr.datasets.load_melanoma(return_X_y=True)
    table = skcr.GompertzCIF(baseline="gompertz4").fit(X, y).summary()
    lost = table["note"].str.contains("^runs off|; runs off|flat direction")
    assert lost.any()
    assert table.loc[lost, "se"].isna().all()


def test_simultaneous_events_that_bend_claytons_fit_warn(mgus2):
    X, y = mgus2
    event = y["event"].copy()
    event[np.flatnonzero(event == 2)[::43]] = 3
    with pytest.warns(FitWarning, match="Fix λ"):
        skcr.ClaytonJointCR(both=3).fit(X, make_target(time=y["time"], event=event))


def test_totals_over_one_are_reported():
    X, y = skcr.datasets.load_transplant(return_X_y=True)
    assert "total_over_one" in codes(skcr.GompertzCIF(constrained=False).fit(X, y))


def test_margins_far_from_kaplan_meier_are_reported():
    random = np.random.default_rng(0)
    time = np.where(random.random((400, 2)) < 0.5, 0.1, 5) * random.uniform(1, 1.2, (400, 2))
    y = skcr.make_multivariate_target(event=np.ones((400, 2), dtype=bool), time=time)
    assert codes(skcr.PlackettDale().fit(None, y)).count("far_from_data") == 2


def test_a_cure_fraction_far_beyond_follow_up_is_reported():
    time = np.random.default_rng(0).exponential(10, 600)
    y = make_target(time=np.minimum(time, 1), event=time < 1)
    assert "extrapolated_cure" in codes(skcr.GompertzCIF(baseline="exponential").fit(None, y))


def test_clayton_fits_heavily_censored_data():
    X, y = skcr.datasets.make_competing_risks(
        6000, n_features=3, censoring=0.7, effect=0.3, random_state=5, return_X_y=True
    )
    model, independent = (skcr.ClaytonJointCR(association=a).fit(X, y) for a in ("estimate", 1))
    assert model.log_likelihood_ >= independent.log_likelihood_


def test_a_wild_row_in_no_risk_set_changes_nothing(mgus2):
    X, y = mgus2
    more = make_target(time=np.r_[y["time"], 0.01], event=np.r_[y["event"], 0])
    model = CauseSpecificCox().fit(np.r_[X.to_numpy(float), [[99999, 1]]], more)
    assert_allclose(model.coef_[:, 0], [0.013039, 0.064824], atol=1e-6)


def test_a_study_that_ends_for_all_is_scored_at_its_end():
    y = make_target(time=[1, 1, 2, 2, 3, 3, 3, 3, 3, 3], event=[1, 2, 1, 2, 1, 1, 1, 0, 0, 0])
    risk = np.array([0.9, 0.2, 0.8, 0.3, 0.1, 0.4, 0, 0.5, 0.6, 0.7])[:, None]
    assert skcr.metrics.cumulative_dynamic_auc(y, risk, [3], cause=1) == pytest.approx([0.48])
    assert skcr.metrics.brier_score(y, risk, [3], cause=1) == pytest.approx([0.345])


def test_efrons_risks_on_coarse_times_warn(mgus2):
    y = make_target(time=5 * np.ceil(mgus2[1]["time"] / 5), event=mgus2[1]["event"])
    with pytest.warns(FitWarning, match="ties"):
        CauseSpecificCox().fit(None, y)
    free = CauseSpecificCox(ties="breslow").fit(None, y).predict_survival_function(None, 5)
    assert free.item() == pytest.approx(0.647, abs=5e-4)


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        ({"strata": "s", "covariates": {1: ["a"]}}, {"strata": "t"}),
        ({"shared": ["a", "s"]}, {"shared": ["b"]}),
    ],
)
def test_models_that_are_not_nested_are_refused(smaller, larger):
    X, y = problem(CauseSpecificCox)
    X = X.assign(s=np.arange(len(y)) % 2, t=np.arange(len(y)) // 2 % 2)
    small, large = (CauseSpecificCox(**each).fit(X, y) for each in (smaller, larger))
    with pytest.raises(ValueError, match="not a special case"):
        likelihood_ratio_test(small, large)
    with pytest.raises(ValueError, match="not a special case"):
        score_test(small, large, X, y)


def test_bic_has_one_sample_size_whatever_is_shared(mgus2):
    sizes = []
    for shared, n_parameters in ((None, 4), ("male", 3)):
        model = CauseSpecificCox(shared=shared).fit(*mgus2)
        sizes.append(np.exp((model.bic_ + 2 * model.log_likelihood_) / n_parameters))
    assert_allclose(sizes, np.sqrt(115 * 860))


def test_no_option_is_passed_over_in_silence(mgus2):
    with pytest.raises(ValueError, match="not a dict"):
        CauseSpecificCox(shared={"age": [1, 2]}).fit(*mgus2)
    assert "tested in 1, 2 together" in wald_test(CauseSpecificCox(cause=1).fit(*mgus2), "age").note


def test_residuals_are_those_of_the_rows_that_are_given():
    X, y = problem(CauseSpecificCox)
    X, other = (X.assign(s=each) for each in (np.arange(len(y)) % 2, np.arange(len(y)) // 120))
    residuals = CauseSpecificCox(strata="s").fit(X, y).residuals(other, y)
    # Martingale residuals add up to 0 in each stratum of their own rows.
    assert_allclose(residuals.reshape(2, 120, 2).sum(axis=1), 0, atol=1e-9)


def test_a_small_risk_in_a_long_time_that_no_one_saw_warns():
    # Everyone is seen from 40, and the true risk by then is 1 − exp(−(40/80)^5) = 0.03.
    age = 80 * np.random.default_rng(0).weibull(5, 3000)
    age = age[age > 40]
    y = make_target(time=age, event=1 + np.arange(len(age)) % 2, entry=np.full(len(age), 40))
    with pytest.warns(FitWarning, match="mean risk of 0.03 there"):
        skcr.ClaytonJointCR(baseline="weibull", association=1).fit(None, y)


def test_a_coefficient_that_runs_off_does_not_make_the_others_unknown(mgus2):
    X, y = mgus2
    X = X.assign(spared=(y["event"] != 1) & (np.arange(len(y)) % 40 == 0))
    with pytest.warns(FitWarning, match="'spared' separates"):
        model = skcr.GompertzCIF().fit(X, y)
    assert np.isnan(model.coef_se_).tolist() == [[False, False, True], [False, False, False]]


@pytest.mark.parametrize("model", [skcr.GompertzCIF(), skcr.ClaytonJointCR(association=1)])
def test_rounding_gives_no_wide_limits_where_no_one_is_left(model):
    """Weibull hazards leave no one event-free in the end, whatever their parameters."""
    X, y = skcr.datasets.load_melanoma(return_X_y=True)
    lower, upper = model.set_params(baseline="weibull").fit(X, y).predict_interval(X, np.inf)
    assert not lower[:, 0].any()
    assert upper[:, 0].max() < 1e-6


@pytest.mark.parametrize("model", [skcr.CauseSpecificCox(), skcr.GompertzCIF(method="weighted")])
def test_copies_of_a_column_under_the_lasso_are_no_separation(model):
    X, y = skcr.datasets.make_competing_risks(300, n_features=2, random_state=0, return_X_y=True)
    model.set_params(alpha=0.005, l1_ratio=1.0)
    once = model.fit(X, y).coef_
    twice = model.fit(X[:, [0, 1, 0]], y).coef_
    assert "separation" not in set(model.diagnostics_["code"])
    assert_allclose(twice[:, 0] + twice[:, 2], once[:, 0], atol=1e-5)
