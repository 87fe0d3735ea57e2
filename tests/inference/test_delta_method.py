import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.datasets import load_colon, load_melanoma, load_mgus2, load_transplant
from skcr.exceptions import FitWarning
from skcr.inference import delta_method
from tests.helpers import PARAMETRIC, TIMES, curves, each, make, problem, standard_errors


@each(PARAMETRIC)
@pytest.mark.parametrize("baseline", ["gompertz", "spline"])
def test_parameters_and_risks_get_the_errors_that_the_model_gives_them(cls, baseline):
    X, y = problem(cls)
    fixed = {"association": 2} if cls is skcr.ClaytonJointCR else {}
    model = make(cls, baseline=baseline, **fixed).fit(X, y)
    before, table = model.params_, model.summary()
    found = delta_method(model, lambda m: m.params_)
    pd.testing.assert_series_equal(found.estimate, before)
    assert_allclose(found.se, table["se"].fillna(0), rtol=1e-5, atol=1e-9)
    risks = delta_method(model, lambda m: curves(m, X[:2]))
    assert_allclose(risks.se, standard_errors(model, X[:2], TIMES), rtol=2e-3)
    pd.testing.assert_series_equal(model.params_, before)


def test_a_cure_fraction_and_a_peak_have_the_errors_of_their_closed_forms():
    model = skcr.GompertzCIF(constrained=False).fit(None, load_mgus2().target)
    (log_kappa, rho), V = model.params_[1], model.covariance_.loc[1, 1].to_numpy()
    cured = np.exp(np.exp(log_kappa) / rho)
    slope = cured * np.log(cured) * np.array([1, -1 / rho])
    found = delta_method(model, lambda m: m.predict_cure_fraction(None)[0, 1])
    assert (found.estimate, found.se) == pytest.approx((cured, np.sqrt(slope @ V @ slope)), 1e-5)
    assert found.interval(0.9) == pytest.approx(cured + 1.644854 * found.se * np.array([-1, 1]))
    # The risk at infinity has the interval of one less the cure fraction.
    assert standard_errors(model, None, np.inf)[0, 1, 0] == pytest.approx(found.se, 1e-4)

    model = skcr.GompertzCIF(baseline={1: "gompertz3"}).fit(None, load_melanoma().target)
    (_, rho, eta), V = model.params_[1], model.covariance_.loc[1, 1].to_numpy()
    slope = np.array([0, np.log(eta) / rho**2, -1 / (eta * rho)])
    found = delta_method(model, lambda m: m.predict_hazard_peak(None)[0])
    assert found.se[0] == pytest.approx(np.sqrt(slope @ V @ slope), 1e-4)
    assert np.isnan(found.se[1])  # That cause has no peak.


def test_it_reaches_through_a_pipeline_and_a_search_and_keeps_labels():
    X, y = load_melanoma(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), skcr.GompertzCIF(horizon=5))
    search = GridSearchCV(pipeline, {"gompertzcif__link": ["cloglog"]}, cv=2).fit(X, y)
    found = delta_method(search, lambda m: pd.DataFrame({"risk": m.predict(X[:2])}, ["a", "b"]))
    expected = standard_errors(skcr.GompertzCIF().fit(X, y), X[:2], 5)[:, 1, 0]
    assert_allclose(found.se.loc[["a", "b"], "risk"], expected, rtol=1e-5)
    assert found.interval()[0].columns.tolist() == ["risk"]


def test_what_depends_on_an_unknown_parameter_has_no_error():
    y = skcr.make_target(time=range(1, 13), event=[1, 1, 2, 1, 0, 1, 2, 0, 1, 2, 0, 0])
    X = np.array([[0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 0]]).T
    with pytest.warns(FitWarning, match="separates"):
        model = skcr.GompertzCIF(method="weighted").fit(X, y)
    found = delta_method(model, lambda m: 1 - curves(m, [[0], [1]], 5)[:, 1:, 0])
    assert np.isnan(found.se).tolist() == [[False, False], [False, True]]
    assert np.isnan(delta_method(model, lambda m: m.coef_[:, 0]).se).tolist() == [False, True]
    with pytest.warns(FitWarning, match="bent"):
        bent = skcr.GompertzCIF().fit(*load_transplant(return_X_y=True))
    with pytest.warns(ConvergenceWarning):
        short = skcr.GompertzCIF(max_iter=1).fit(*load_melanoma(return_X_y=True))
    assert np.isnan([delta_method(m, lambda m: m.coef_).se for m in (bent, short)]).all()


def test_an_association_without_an_interval_passes_that_on():
    model = skcr.ClaytonJointCR().fit(None, load_melanoma().target)
    assert np.isnan(model.association_summary()["se"].iloc[0])
    assert np.isnan(delta_method(model, lambda m: m.association_).se)


def test_a_treatments_effect_on_overall_survival_is_near_kaplan_and_meiers():
    X, y = load_colon(return_X_y=True)
    model, arms = skcr.ShenThallMultistate(link="logit").fit(X[["treated"]], y), [0, 1]
    patients = pd.DataFrame({"treated": arms})
    effect = delta_method(
        model, lambda m: np.diff(m.predict_overall_survival(patients, 5)[:, 0])[0]
    )
    deaths = skcr.make_target(time=y["death_time"], event=y["death"])
    fits = [skcr.AalenJohansen().fit(None, deaths[X["treated"] == arm]) for arm in arms]
    observed = np.diff([fit.predict_survival_function(None, 5)[0, 0] for fit in fits])[0]
    error = np.hypot(*(standard_errors(fit, None, 5)[0, 0, 0] for fit in fits))
    assert abs(effect.estimate - observed) < 1.5 * error
    # A model is more precise than two separate curves, and not by much.
    assert 0.6 * error < effect.se < error


def test_other_models_and_other_statistics_are_refused():
    X, y = load_melanoma(return_X_y=True)
    model, random = skcr.GompertzCIF().fit(X, y), np.random.default_rng(0)
    with pytest.raises(ValueError, match="FineGray is not one"):
        delta_method(skcr.FineGray().fit(X, y), lambda m: m.coef_)
    for statistic, message in (
        ("coef_", "function"),
        (lambda m: m.summary(), "numbers"),
        (lambda m: None, "numbers"),
        (lambda m: random.uniform(), "seed"),
    ):
        with pytest.raises(ValueError, match=message):
            delta_method(model, statistic)


def test_a_statistic_that_does_not_follow_the_parameters_warns():
    model, grid = skcr.GompertzCIF().fit(None, load_melanoma().target), np.arange(1.0, 12.0)
    for statistic in (
        lambda m: grid[np.argmax(curves(m, None, grid)[0, 1] > 0.2)],
        lambda m: curves(model, None, 5),
    ):
        with pytest.warns(FitWarning, match="did not change"):
            delta_method(model, statistic)
    # One constant among other values is no mistake.
    assert (delta_method(model, lambda m: curves(m, None, [0, 5])[0, 1]).se > 0).tolist() == [0, 1]
