"""The bootstrap, the g-formula and the goodness-of-fit test."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import skcr
from skcr import AalenJohansen, CauseSpecificCox, GompertzCIF
from skcr.exceptions import DataWarning, FitWarning
from skcr.inference import average_risk_difference, bootstrap, goodness_of_fit
from tests.helpers import ESTIMATORS, each, make, problem, standard_errors
from tests.model_selection.spies import cut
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


def test_resamples_of_spells_are_those_of_their_subjects():
    X, y = problem(CauseSpecificCox, 120)
    X, model = X.assign(z=np.arange(120) % 2), skcr.FineGray(alpha=0.02)
    X_cut, y_cut, origin = cut(X, y)
    for name, values in [("cluster", np.arange(120) // 2), ("sample_weight", 1 + origin[:120] % 4)]:
        for whole, spells in [({}, {}), ({name: values}, {name: values[origin]})]:
            shared = {"n_resamples": 3, "random_state": 0}
            assert_allclose(
                bootstrap(model, X_cut, y_cut, **shared, **spells).samples,
                bootstrap(model, X, y, **shared, **whole).samples,
                atol=1e-7,
            )
            shared |= {"treatment": "z", "times": 1, "cause": 1}
            assert_allclose(
                average_risk_difference(model, X_cut, y_cut, **shared, **spells),
                average_risk_difference(model, X, y, **shared, **whole),
                atol=1e-7,
            )
    with pytest.raises(ValueError, match="cluster changes within a subject"):
        bootstrap(model, X_cut, y_cut, cluster=np.arange(len(y_cut)))


def test_the_g_formula_averages_over_first_rows_and_warns_of_a_treatment_that_changes():
    X, y = problem(CauseSpecificCox, 120)
    X, y, _ = cut(X.assign(z=np.arange(120) % 2), y)
    X, later = X.assign(a=X["a"] + (y["entry"] > 0)), y["entry"] > 0
    shared = {"treatment": "z", "times": 1, "cause": 2, "n_resamples": 0}
    risk = CauseSpecificCox().fit(X, y).predict_cumulative_incidence(X[~later].assign(z=1), 1)
    found = average_risk_difference(CauseSpecificCox(), X, y, **shared)
    assert found["risk_treated"].item() == pytest.approx(risk[:, 2].mean())
    with pytest.warns(DataWarning, match="treatment changes within 40 subject"):
        average_risk_difference(CauseSpecificCox(), X.assign(z=X["z"] * later), y, **shared)


@pytest.mark.parametrize(
    "model", [CauseSpecificCox(), skcr.FineGray(), AalenJohansen(strata="arm")], ids=repr
)
def test_resamples_with_no_events_among_the_controls_count(model):
    arm = pd.Categorical(np.repeat(["placebo", "active"], 100), ["placebo", "active"])
    event = np.r_[1, 1, [2] * 20, [0] * 78, [1] * 25, [2] * 20, [0] * 55]
    time = np.where(event, np.random.default_rng(0).uniform(0, 4, 200), 6)
    X, y = pd.DataFrame({"arm": arm}), skcr.make_target(time=time, event=event)
    found = average_risk_difference(
        model, X, y, treatment="arm", times=5, cause=1, n_resamples=40, random_state=0
    )
    # A resample lacks both events with a chance of e⁻² = 0.14.
    row = found.iloc[0]
    assert (row["n_failed"], row["risk_control_lower"], row["ratio_upper"]) == (0, 0, np.inf)
    assert 1 < row["ratio_lower"] < row["ratio"] == pytest.approx(12.5, rel=0.05)
    assert found.attrs == {"control": "placebo", "treated": "active"}
    assert "treated: active, control: placebo" in repr(found)


def test_a_bootstrap_on_threads_is_quiet_and_mutes_no_later_warning():
    X, y = problem(CauseSpecificCox, 80)

    def noisy(model):
        warnings.warn("from the statistic", UserWarning, stacklevel=1)
        return model.coef_

    with warnings.catch_warnings(record=True) as caught, joblib.parallel_config("threading"):
        warnings.simplefilter("always")
        before = list(warnings.filters)
        found = bootstrap(CauseSpecificCox(), X, y, noisy, n_resamples=20, n_jobs=4, random_state=0)
        assert warnings.filters == before
        warnings.warn("later", UserWarning, stacklevel=1)
    assert [str(each.message) for each in caught] == ["from the statistic", "later"]
    alone = bootstrap(CauseSpecificCox(), X, y, lambda m: m.coef_, n_resamples=20, random_state=0)
    assert_allclose(found.samples, alone.samples)


def test_goodness_of_fit_joins_spells_and_refuses_covariates_that_change():
    X, y = problem(GompertzCIF, 120)
    X_cut, y_cut, _ = cut(X, y)
    shared = {"n_resamples": 2, "random_state": 0}
    model = skcr.ClaytonJointCR(baseline="weibull", association=0)
    whole, spells = (goodness_of_fit(model, *data, **shared) for data in [(X, y), (X_cut, y_cut)])
    assert_allclose([spells.statistic, *spells.samples], [whole.statistic, *whole.samples], 1e-6)
    with pytest.raises(ValueError, match="'a' of X changes within a subject"):
        goodness_of_fit(model, X_cut.assign(a=y_cut["entry"]), y_cut)


@pytest.mark.parametrize(
    ("values", "unknown"),
    [
        ((0, 1), ["risk_control_upper", "difference_lower", "ratio_lower"]),
        ((1, 0), ["risk_treated_upper", "difference_upper", "ratio_upper"]),
    ],
)
def test_an_arm_with_no_events_in_the_data_has_no_upper_limit(values, unknown):
    y = skcr.make_target(time=DATA.y["time"], event=DATA.y["event"] * DATA.X.z)
    shared = {"treatment": "z", "times": 2, "cause": 1, "n_resamples": 5, "random_state": 0}
    with pytest.warns(FitWarning, match="No subject with the treatment 0"):
        found = average_risk_difference(
            AalenJohansen(strata="z"), DATA.X, y, values=values, **shared
        )
    assert found.columns[found.iloc[0].isna()].tolist() == unknown


def test_an_arm_has_no_upper_limit_before_its_first_event():
    arm = np.repeat([0, 1], 60)
    time, event = np.full(120, 5.0), np.zeros(120, dtype=int)
    time[:6], time[60:75] = 4.0, np.linspace(1, 4, 15)
    event[:6] = event[60:75] = 1
    X, y = pd.DataFrame({"arm": arm}), skcr.make_target(time=time, event=event)
    asked = {"treatment": "arm", "times": [0.5, 3, 5], "cause": 1, "n_resamples": 10}
    with pytest.warns(FitWarning, match="treatment 0 has the cause 1 by time 3"):
        table = average_risk_difference(AalenJohansen(strata="arm"), X, y, random_state=0, **asked)
    assert table["risk_control_upper"].isna().tolist() == [False, True, False]
    assert table["difference_lower"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("model", [AalenJohansen(), CauseSpecificCox(covariates={2: ["age"]})])
def test_the_g_formula_warns_of_a_model_that_does_not_use_the_treatment(model):
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    with pytest.warns(FitWarning, match="do not depend on 'male'"):
        average_risk_difference(
            model,
            X,
            skcr.make_target(time=y["time"], event=2 * y["observed"]),
            treatment="male",
            times=5,
            cause=2,
            n_resamples=2,
        )
