"""What is given as a model, and is not one of ours."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from tests.helpers import needs, problem

X, Y = problem(skcr.FineGray, 80)
USES = {
    "wald": lambda model: skcr.inference.wald_test(model, "a"),
    "ratio": lambda model: skcr.inference.likelihood_ratio_test(model, model),
    "bootstrap": lambda model: skcr.inference.bootstrap(model, X, Y, id, n_resamples=2),
    "scorer": lambda model: skcr.metrics.make_scorer("auc")(model, X, Y),
    "folds": lambda model: skcr.model_selection.cross_val_cumulative_incidence(model, X, Y, 1),
}


class Foreign(BaseEstimator):
    def fit(self, X, y):
        return self

    def predict_cumulative_incidence(self, X, times):
        return np.asarray(X)[:, :1, None] * np.ones((3, len(times)))


@pytest.mark.parametrize("use", USES)
def test_another_librarys_model_and_a_class_are_refused_with_a_remedy(use):
    with pytest.raises(ValueError, match=r"Foreign is not a skcr estimator.*skcr\.metrics"):
        USES[use](Foreign())
    with pytest.raises(ValueError, match=r"Give an instance: FineGray\(\)"):
        USES[use](skcr.FineGray)


def test_a_pipeline_is_reached_through_to_another_librarys_incidence():
    pipeline = make_pipeline(StandardScaler(), Foreign()).fit(X, Y)
    found = skcr.predict_cumulative_incidence(pipeline, X, [1, 2])
    assert found[:, 2, 1] == pytest.approx((X["b"] - X["b"].mean()) / X["b"].std(ddof=0))


@needs("lifelines")
def test_a_lifelines_style_fitter_points_to_its_estimator():
    from skcr.lifelines import FineGrayFitter

    fitter = FineGrayFitter().fit(X.assign(T=Y["time"], E=Y["event"]), "T", "E")
    for use in (*USES.values(), lambda model: skcr.predict_cumulative_incidence(model, X, 1)):
        with pytest.raises(ValueError, match="its estimator_"):
            use(fitter)
    assert skcr.inference.wald_test(fitter.estimator_, "a").df == 2
