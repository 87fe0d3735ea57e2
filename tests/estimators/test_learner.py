import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr import CauseSpecificLearner
from tests.reference import TIMES, cohort

lifelines = pytest.importorskip("lifelines")
sksurv = pytest.importorskip("sksurv")
from sksurv.ensemble import RandomSurvivalForest  # noqa: E402
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis  # noqa: E402
from sksurv.svm import FastSurvivalSVM  # noqa: E402

DATA = cohort("untied")


def risks(estimator, y=DATA.y, times=TIMES, **fit):
    model = CauseSpecificLearner(estimator).fit(DATA.X, y, **fit)
    return model.predict_cumulative_incidence(DATA.X, times)


def test_either_librarys_cox_model_gives_our_cox_risks():
    expected = (
        skcr.CauseSpecificCox().fit(DATA.X, DATA.y).predict_cumulative_incidence(DATA.X, TIMES)
    )
    assert_allclose(
        risks(make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())), expected, atol=1e-7
    )
    assert_allclose(risks(lifelines.CoxPHFitter()), expected, atol=1e-4)  # lifelines stops early.


def test_a_smooth_hazard_is_integrated_with_weights_and_entry():
    model = CauseSpecificLearner(lifelines.WeibullAFTFitter()).fit(DATA.X, DATA.late, DATA.frame.w)
    row = DATA.X[:1]
    # For each cause, H = (t / scale)^shape.
    laws = [
        (f.predict_percentile(row, p=np.exp(-1)).item(), np.exp(f.params_["rho_"].item()))
        for f in model.estimators_
    ]

    def density(t):
        (scale, shape), free = laws[0], np.exp(-sum((t / a) ** b for a, b in laws))
        return shape / t * (t / scale) ** shape * free

    expected = [quad(density, 0, t)[0] for t in (0.37, 3, np.inf)]
    assert_allclose(
        model.predict_cumulative_incidence(row, [0.37, 3, np.inf])[0, 1], expected, atol=1e-5
    )
    assert model.estimators_[0].weights.sum() == DATA.frame.w.sum()
    assert model.estimators_[0].entry.sum() == pytest.approx(DATA.frame.entry.sum())


@pytest.mark.filterwarnings("ignore")  # The learners' own warnings are not under test.
@pytest.mark.parametrize(
    "estimator",
    [
        RandomSurvivalForest(20, min_samples_leaf=15, random_state=0),
        lifelines.AalenAdditiveFitter(),
        lifelines.PiecewiseExponentialRegressionFitter([1.0, 2.0]),
        lifelines.CoxPHFitter(strata=["z"]),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_any_hazard_model_gives_rising_curves_near_aalen_johansen(estimator):
    times = np.linspace(0, 3, 40)
    risk = risks(estimator, times=times)
    assert (np.diff(risk[:, 1:]) >= 0).all()
    assert_allclose(risk.sum(axis=1), 1)
    marginal = skcr.AalenJohansen().fit(None, DATA.y).predict_cumulative_incidence(None, times)
    assert_allclose(risk.mean(axis=0)[:, -1], marginal[0, :, -1], atol=0.06)


def test_a_lifelines_parameter_is_searched_on_copies():
    fitter = lifelines.CoxPHFitter()
    search = GridSearchCV(
        CauseSpecificLearner(fitter), {"estimator__penalizer": [100.0, 0.01]}, cv=3
    )
    assert search.fit(DATA.X, DATA.y).best_estimator_.estimators_[0].penalizer == 0.01
    assert fitter.penalizer == 0
    with pytest.raises(ValueError, match="no parameter 'penalty'"):
        search.estimator.set_params(estimator__penalty=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "y", "weight", "message"),
    [
        (Ridge(), DATA.y, None, "cannot predict a cumulative hazard"),
        (FastSurvivalSVM(), DATA.y, None, "cannot predict a cumulative hazard"),
        (CoxnetSurvivalAnalysis(), DATA.y, None, "cannot predict a cumulative hazard.*baseline"),
        (lifelines.WeibullFitter(), DATA.y, None, "cannot predict a cumulative hazard"),
        (CoxPHSurvivalAnalysis(), DATA.y, DATA.frame.w, "cannot take sample_weight"),
        (lifelines.AalenAdditiveFitter(), DATA.late, None, "delayed entry"),
        (lifelines.CoxPHFitter(), DATA.late, None, "delayed entry"),
    ],
)
def test_what_a_learner_cannot_do_is_refused(estimator, y, weight, message):
    with pytest.raises(ValueError, match=message):
        risks(estimator, y, sample_weight=weight)
