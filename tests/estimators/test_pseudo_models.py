import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

import skcr
from skcr import PseudoObservationGEE, PseudoObservationRegressor
from tests.helpers import standard_errors
from tests.reference import SUBJECTS, TIMES

LINKS = ["cloglog", "log", "logit", "identity"]


@pytest.mark.parametrize("link", LINKS)
def test_estimates_and_errors_match_geese(data, link):
    for name, times in (("several", TIMES), ("one", 2)):
        table = PseudoObservationGEE(link=link, times=times).fit(data.X, data.y).summary()
        expected = data.r["pseudo"][name][link]
        assert_allclose(table["estimate"], np.ravel([fit["coef"] for fit in expected]), atol=1e-6)
        assert_allclose(table["se"], np.ravel([fit["se"] for fit in expected]), atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_without_covariates_the_errors_are_those_of_a_mean(data, link):
    pseudo = skcr.pseudo_observations(data.y, TIMES)
    model = PseudoObservationGEE(link=link, times=TIMES).fit(None, data.y)
    assert_allclose(
        standard_errors(model, None, TIMES)[0], pseudo.std(axis=0) / np.sqrt(160), rtol=1e-6
    )


def test_errors_of_risks_follow_from_the_covariance(data):
    model = PseudoObservationGEE(link="identity", times=2).fit(data.X, data.y)
    design = np.c_[np.ones(3), SUBJECTS[["x", "z"]]]
    gradients = [np.c_[design, design], np.c_[design, 0 * design], np.c_[0 * design, design]]
    expected = [np.sqrt(np.diag(g @ model.covariance_.to_numpy() @ g.T)) for g in gradients]
    assert_allclose(standard_errors(model, SUBJECTS[["x", "z"]], 2)[:, :, 0].T, expected, rtol=1e-6)


def test_between_its_times_a_curve_moves_in_step_with_aalen_johansen(data):
    times = [0, 0.5, 1, 1.5, 2, 3]
    risk = (
        PseudoObservationGEE(times=[1, 2])
        .fit(data.X, data.y)
        .predict_cumulative_incidence(data.X[:1], times)[0, 1]
    )
    marginal = (
        skcr.AalenJohansen().fit(None, data.y).predict_cumulative_incidence(None, times)[0, 1]
    )
    assert_allclose(
        risk, np.interp(marginal, [0, marginal[2], marginal[4], 1], [0, risk[2], risk[4], 1])
    )


def test_times_before_any_event_get_a_note_and_times_after_follow_up_an_error(data):
    model = PseudoObservationGEE(times=[1e-9, 2]).fit(data.X, data.y)
    assert_allclose(model.coef_, PseudoObservationGEE(times=2).fit(data.X, data.y).coef_)
    assert "no one" in model.summary()["note"].iloc[0]
    with pytest.raises(ValueError, match=f"last usable time is {data.frame.time.max()}"):
        PseudoObservationGEE(times=99).fit(data.X, data.y)


def test_linear_regression_is_the_identity_link(data):
    models = (
        PseudoObservationRegressor(LinearRegression(), times=2),
        PseudoObservationGEE(link="identity", times=2),
    )
    assert_allclose(
        *(m.fit(data.X, data.y).predict_cumulative_incidence(data.X, TIMES) for m in models),
        atol=1e-8,
    )


def test_nested_parameters_are_searched_and_weights_are_not_ignored(data):
    search = GridSearchCV(PseudoObservationRegressor(Ridge()), {"estimator__alpha": [1e9, 1]}, cv=3)
    assert search.fit(data.X, data.y).best_params_ == {"estimator__alpha": 1}
    with pytest.raises(ValueError, match="KNeighborsRegressor cannot take sample_weight"):
        PseudoObservationRegressor(KNeighborsRegressor()).fit(data.X, data.y, data.frame.w)


def test_an_error_that_relies_on_a_wrong_link_has_a_note_with_the_bootstraps_ratio():
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, 1))
    # The risk is level for most, and then climbs steeply.
    time = random.exponential(size=1500) / (0.3 + 0.02 * np.exp(2.5 * x[:, 0]))
    y = skcr.make_target(time=np.minimum(time, 1.0), event=time < 1.0)
    model = skcr.PseudoObservationGEE(times=0.3).fit(x, y)
    (message,) = model.diagnostics_.query("code == 'link_misfit'")["message"]
    found = skcr.inference.bootstrap(model, x, y, n_resamples=100, random_state=0)
    ratio = found.se[-1] / model.coef_se_[0, 0]
    assert float(message.split()[-4]) == pytest.approx(ratio, rel=0.2)


def test_a_loose_tolerance_still_takes_its_last_step():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    loose, tight = (PseudoObservationGEE(link="logit", tol=tol).fit(X, y) for tol in (1e-3, 1e-12))
    assert_allclose((loose.coef_ - tight.coef_) / tight.coef_se_, 0, atol=0.01)
    assert PseudoObservationGEE(link="logit", tol=1e-3, max_iter=4).fit(X, y).n_iter_ <= 4
