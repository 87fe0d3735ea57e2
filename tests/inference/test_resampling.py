"""The bootstrap, the g-formula and the goodness-of-fit test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import skcr
from skcr import AalenJohansen, CauseSpecificCox, GompertzCIF
from skcr.inference import average_risk_difference, bootstrap, goodness_of_fit
from tests.helpers import ESTIMATORS, each, make, problem, standard_errors
from tests.reference import TIMES, cohort

DATA = cohort("untied")


def risk_at_two(model):
    return model.predict_cumulative_incidence(None, 2)[0, :, 0]


@pytest.mark.parametrize("kind", ["rows", "frequencies", "sampling weights", "clusters"])
def test_the_bootstrap_agrees_with_the_analytic_error_for_each_way_of_sampling(kind):
    y, keywords = DATA.y, {"sample_weight": DATA.frame.w * 3} if kind[0] in "fs" else {}
    if kind == "clusters":
        y, keywords = (
            np.repeat(y, DATA.frame.w),
            {"cluster": np.repeat(DATA.frame.id, DATA.frame.w)},
        )
    model = AalenJohansen(robust=kind == "sampling weights")
    found = bootstrap(model, None, y, risk_at_two, n_resamples=400, random_state=0, **keywords)
    assert_allclose(
        found.se, standard_errors(model.fit(None, y, **keywords), None, 2)[0, :, 0], rtol=0.1
    )
    assert_allclose(found.estimate, risk_at_two(model))
    assert_allclose(found.interval(0.8), np.percentile(found.samples, [10, 90], axis=0))


@each(ESTIMATORS)
def test_any_model_can_be_bootstrapped_in_a_pipeline(cls):
    X, y = problem(cls)
    found = bootstrap(
        make_pipeline(make(cls)), X, y, lambda m: m.predict(X[:2]), n_resamples=3, random_state=0
    )
    assert (found.samples.shape, found.n_failed) == ((3, 2), 0)
    assert np.ptp(found.samples, axis=0).all()


def test_failed_resamples_are_counted_and_reported():
    y = DATA.y.copy()
    y["event"][0], y["observed"][0] = 3, True
    with pytest.warns(UserWarning, match=r"of 30 resamples failed.*undefined"):
        found = bootstrap(
            GompertzCIF(baseline="exponential"), None, y, n_resamples=30, random_state=0
        )
    # A resample lacks the one row of cause 3 with a chance of 1/e.
    assert 5 < found.n_failed == 30 - len(found.samples) == sum(found.errors.values()) < 18
    assert (
        bootstrap(AalenJohansen(), None, y, risk_at_two, n_resamples=30, random_state=0).n_failed
        == 0
    )


def test_the_g_formula_matches_ate(data):
    # At the last tied time, R lets one subject's jumps pass 1, and we scale them.
    count = 3 if data.name == "untied" else 2
    shared = {"times": TIMES[:count], "cause": 1, "n_resamples": 0}
    words = data.X.assign(z=np.where(data.X.z, "a drug", "placebo"))
    coded = make_column_transformer((OneHotEncoder(drop="first"), ["z"]), remainder="passthrough")
    model = CauseSpecificCox(ties="breslow")
    for found in (
        average_risk_difference(model, data.X, data.y, treatment="z", **shared),
        average_risk_difference(model, data.X.to_numpy(), data.y, treatment=1, **shared),
        average_risk_difference(
            model, data.X.astype({"z": "category"}), data.y, treatment="z", **shared
        ),
        average_risk_difference(
            make_pipeline(coded, model),
            words,
            data.y,
            treatment="z",
            values=("placebo", "a drug"),
            **shared,
        ),
    ):
        expected = np.array(list(data.r["g_formula"].values()))[:, :count]
        assert_allclose(
            found[["risk_control", "risk_treated", "difference", "ratio"]].T, expected, atol=1e-7
        )


def test_the_g_formula_interval_is_that_of_two_independent_groups():
    model = AalenJohansen(strata="z")
    row = average_risk_difference(
        model, DATA.X, DATA.y, treatment="z", times=2, cause=1, n_resamples=300, random_state=0
    ).iloc[0]
    se = np.hypot(
        *standard_errors(model.fit(DATA.X, DATA.y), DATA.X[:2].assign(z=[0, 1]), 2)[:, 1, 0]
    )
    assert row["difference_upper"] - row["difference_lower"] == pytest.approx(3.92 * se, rel=0.12)
    with pytest.raises(ValueError, match="values="):
        average_risk_difference(model, DATA.X, DATA.y, treatment="x", times=2, cause=1)


def test_goodness_of_fit_accepts_the_true_family_and_rejects_a_missed_peak():
    random, model = np.random.default_rng(0), GompertzCIF()
    true = model.fit(None, DATA.y).sample(
        None, follow_up=random.uniform(1, 6, 500), random_state=random
    )
    time, end = random.lognormal(0, 0.5, 500), random.uniform(2, 8, 500)
    time[::2] = np.inf
    peaked = skcr.make_target(time=np.minimum(time, end), event=time < end)
    found = [
        goodness_of_fit(model, None, y, n_resamples=39, random_state=0) for y in (true, peaked)
    ]
    assert found[0].pvalue > 0.1
    assert found[1].pvalue == 1 / 40
    with pytest.raises(ValueError, match="proportionality_test"):
        goodness_of_fit(CauseSpecificCox(), DATA.X, DATA.y)


def test_goodness_of_fit_takes_a_multistate_model():
    X, y = skcr.datasets.load_colon(return_X_y=True)
    model = skcr.ShenThallMultistate(baseline="exponential", link=0, association=0)
    assert goodness_of_fit(make_pipeline(model), X, y, n_resamples=9, random_state=0).pvalue == 0.1


def test_a_coefficient_that_runs_off_is_a_failure_and_a_risk_is_not():
    # Of these rows, two fail from cause 1, and a resample without both is separated.
    rows = np.r_[
        np.flatnonzero(DATA.frame.event == 1)[:2], np.flatnonzero(DATA.frame.event == 0)[:20]
    ]
    X, y = np.isin(np.arange(160), rows)[:, None], skcr.to_sksurv(DATA.y, cause=1)
    shared = {"n_resamples": 60, "random_state": 0}
    with pytest.warns(UserWarning, match="ran off to infinity"):
        found = bootstrap(CauseSpecificCox(), X, y, lambda model: model.coef_, **shared)
    assert found.se.item() < 1
    assert not bootstrap(
        CauseSpecificCox(), X, y, lambda m: m.predict(X[rows[:1]]), **shared
    ).n_failed
