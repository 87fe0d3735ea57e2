"""`after=`, restricted means and `penalty_factor`, in every estimator that has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.exceptions import FitWarning
from tests.helpers import REGRESSIONS, RISK_MODELS, TIMES, each, first_events, make, problem

AFTER = np.array([0.0, 0.4, 0.1, 0.6])


def given(curves, at_start, times, after):
    risks = (curves[:, 1:] - at_start[:, 1:]) / at_start[:, :1] * (times > after[:, None, None])
    return np.hstack([1 - risks.sum(axis=1, keepdims=True), risks])


@each(RISK_MODELS)
def test_conditional_risk_is_its_definition(cls):
    X, y = problem(cls)
    model, few = make(cls).fit(X, y), X[:4] / 2
    at_start = model.predict_cumulative_incidence(few, AFTER)[np.arange(4), :, np.arange(4), None]
    expected = given(model.predict_cumulative_incidence(few, TIMES), at_start, TIMES, AFTER)
    found = model.predict_cumulative_incidence(few, TIMES[::-1], after=AFTER)
    assert_allclose(found[..., ::-1], expected, atol=1e-6)
    assert_allclose(model.predict_survival_function(few, TIMES, after=0.4)[1], expected[1, 0], 1e-6)


def test_many_starts_give_what_each_gives_alone():
    X, y = problem(skcr.GompertzCIF)
    model, after = skcr.GompertzCIF().fit(X, y), np.linspace(1, 0, len(X))
    together = model.predict_cumulative_incidence(X / 2, TIMES, after)
    for row in (0, 100, 239):
        alone = model.predict_cumulative_incidence(X[row : row + 1] / 2, TIMES, after[row])
        assert_allclose(together[row], alone[0], atol=1e-12)


def test_conditional_aalen_johansen_is_the_estimate_among_those_still_at_risk():
    _, time, event = first_events()
    whole, late = (
        skcr.AalenJohansen().fit(None, skcr.make_target(time=time[own], event=event[own]))
        for own in (time > 0, time > 0.4)
    )
    limits = whole.predict_interval(None, TIMES, after=[0.4, 0])
    assert_allclose(np.array(limits)[:, :1], late.predict_interval(None, TIMES), atol=1e-9)
    assert_allclose(np.array(limits)[:, 1:], whole.predict_interval(None, TIMES), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (skcr.CauseSpecificCox(ties="breslow", time_varying={"a": [0.5]}), 1e-5),
        (skcr.CauseSpecificCox(ties="breslow", product_limit=False), 1e-5),
        (skcr.CauseSpecificCox(ties="breslow", proportional_baselines=True), 1e-5),
        # The formula for the estimated weights is exact only in the limit.
        (skcr.FineGray(time_varying={"a": [0.5]}), 5e-3),
        (skcr.GompertzCIF(baseline="exponential", constrained=False), 1e-4),
    ],
    ids=repr,
)
def test_conditional_errors_are_the_brute_force_influence(model, tolerance):
    (X, y), cluster = problem(skcr.FineGray, 90), np.arange(90) // 3
    few = X[:4] / 2

    def nudged(unit, step):
        model.fit(X, y, 1 + step * (cluster == unit), cluster)
        return model.predict_cumulative_incidence(few, TIMES, AFTER)

    influence = np.array([(nudged(unit, 1e-4) - nudged(unit, -1e-4)) / 2e-4 for unit in range(30)])
    lower, upper = model.fit(X, y, cluster=cluster).predict_interval(few, TIMES, 1e-5, AFTER)
    errors = (upper - lower) / (1e-5 * np.sqrt(2 * np.pi))
    assert_allclose(errors, np.sqrt((influence**2).sum(axis=0)), tolerance, 1e-9)


def test_the_conditional_errors_of_the_gee_follow_from_its_covariance():
    X, y = problem(skcr.FineGray)
    model = skcr.PseudoObservationGEE(times=[0.3, 0.9]).fit(X, y)

    def risks(params):
        table = params.reshape(2, 4)
        F = 1 - np.exp(-np.exp(table[:, :2] + table[:, 2:] @ X[:1].to_numpy().T))
        return (F[:, 1] - F[:, 0]) / (1 - F[:, 0].sum())

    at, steps = model.params_.to_numpy(), 1e-6 * np.eye(8)
    slopes = np.array([(risks(at + step) - risks(at - step)) / 2e-6 for step in steps])
    lower, upper = model.predict_interval(X[:1], 0.9, 1e-5, after=0.3)
    errors = (upper - lower)[0, 1:, 0] / (1e-5 * np.sqrt(2 * np.pi))
    assert_allclose(errors**2, np.diag(slopes.T @ model.covariance_.to_numpy() @ slopes), 1e-5)


def test_a_start_at_which_no_one_is_left_gives_nan_and_warns():
    model = skcr.AalenJohansen().fit(None, skcr.make_target(time=[1, 2, 3], event=[1, 2, 1]))
    for predict in (
        model.predict_cumulative_incidence,
        lambda *a, **k: model.predict_interval(*a, **k)[0],
    ):
        with pytest.warns(FitWarning, match="In 1 of 2 rows, the first being row 1"):
            risks = predict(None, 5, after=[1, 3])
        assert np.isfinite(risks[0]).all()
        assert np.isnan(risks[1]).all()


@pytest.mark.parametrize(
    ("after", "message"),
    [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite"), ([1, 2], "2 values")],
)
def test_a_bad_start_is_refused(after, message):
    X, y = problem(skcr.FineGray, 60)
    with pytest.raises(ValueError, match=f"after .*{message}"):
        skcr.FineGray().fit(X, y).predict_cumulative_incidence(X, 1, after)


def test_plackett_dale_refuses_a_start():
    X, y = problem(skcr.PlackettDale, 60)
    with pytest.raises(ValueError, match="predict_conditional_survival"):
        skcr.PlackettDale().fit(X, y).predict_interval(X, 1, after=0.5)


@each(RISK_MODELS)
def test_a_restricted_mean_is_the_area_under_the_curves(cls):
    X, y = problem(cls)
    model, few = make(cls).fit(X, y), X[:3]
    if hasattr(model, "sample"):
        area = quad_vec(lambda t: model.predict_cumulative_incidence(few, t)[..., 0], 0, 1.2, 1e-8)[
            0
        ]
    else:
        ends = np.r_[0, np.sort(y["time"][y["time"] < 1.2]), 1.2]
        area = model.predict_cumulative_incidence(few, ends[:-1]) @ np.diff(ends)
    assert_allclose(skcr.predict_restricted_mean(model, few, 1.2), area, atol=1e-6)


def test_functions_reach_through_a_search_over_a_pipeline():
    X, y = problem(skcr.FineGray)
    pipeline = make_pipeline(StandardScaler(), skcr.CauseSpecificCox())
    search = GridSearchCV(pipeline, {"causespecificcox__alpha": [0]}, cv=2).fit(X, y)
    plain = skcr.CauseSpecificCox().fit(X, y)
    assert_allclose(
        skcr.predict_interval(search, X, TIMES, after=0.3),
        plain.predict_interval(X, TIMES, after=0.3),
        1e-6,
    )
    means = [skcr.predict_restricted_mean(each, X, 1.0) for each in (search, plain)]
    assert_allclose(*means, 1e-6)


def test_a_restricted_mean_past_follow_up_warns_for_step_curves():
    X, y = problem(skcr.FineGray, 60)
    with pytest.warns(skcr.exceptions.DataWarning, match="past the"):
        skcr.predict_restricted_mean(skcr.FineGray().fit(X, y), X, 100)


@each(REGRESSIONS)
def test_a_penalty_factor_scales_a_columns_penalty(cls):
    X, y = problem(cls)
    lasso = make(cls, alpha=10, l1_ratio=1, penalty_factor={"a": 0}).fit(X, y)
    assert not lasso.coef_[:, 0].any()
    assert_allclose(lasso.coef_[:, 1], make(cls).fit(X[["a"]], y).coef_[:, 0], atol=1e-5)
    doubled = make(cls, alpha=0.02, l1_ratio=0.3, penalty_factor=[2, 2]).fit(X, y)
    assert_allclose(doubled.coef_, make(cls, alpha=0.04, l1_ratio=0.3).fit(X, y).coef_, atol=1e-7)


@pytest.mark.parametrize(
    "factor", [{"c": 1}, {"a": -1}, {"a": np.inf}, [1], [1, -1], {"a": 1, 1: 2}]
)
def test_a_bad_penalty_factor_is_refused(factor):
    with pytest.raises(ValueError, match="penalty_factor"):
        skcr.FineGray(alpha=1, penalty_factor=factor).fit(*problem(skcr.FineGray, 60))


@pytest.mark.parametrize("cls", [skcr.AalenJohansen, skcr.CauseSpecificCox])
def test_a_start_past_follow_up_warns_for_step_curves(cls):
    y = skcr.make_target(time=[1, 2, 3, 4, 4], event=[1, 2, 1, 0, 0])
    model = cls().fit(None, y)
    model.predict_cumulative_incidence(None, 6, after=3.5)
    model.predict_cumulative_incidence(None, 2, after=5)
    for predict in (model.predict_cumulative_incidence, model.predict_interval):
        with pytest.warns(skcr.exceptions.DataWarning, match="1 of 2 rows.*past the end"):
            predict(None, 6, after=[1, 5])


@pytest.mark.parametrize("cls", [skcr.AalenJohansen, skcr.CauseSpecificCox, skcr.FineGray])
def test_a_start_past_the_follow_up_of_one_stratum_is_warned_of(cls):
    y = skcr.make_target(time=[1, 2, 3, 4, 5, 6, 7, 8], event=[1, 2, 0, 1, 2, 1, 2, 0])
    model = cls(strata=0).fit(np.array([[0]] * 3 + [[1]] * 5), y)
    with pytest.warns(skcr.exceptions.DataWarning, match="1 of 2 rows.*row 1.*at about 3[.] "):
        model.predict_cumulative_incidence([[1], [0]], 7, after=3.5)
    skcr.predict_restricted_mean(model, [[1]], 7)
    with pytest.warns(skcr.exceptions.DataWarning, match="horizon=7 is past the end"):
        skcr.predict_restricted_mean(model, [[1], [0]], 7)
