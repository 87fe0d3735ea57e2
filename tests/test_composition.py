"""Models inside pipelines, searches and frozen models, and what is not one of ours."""

import itertools

import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.results._composition import fitted, predict_interval, weight_keywords
from tests.helpers import needs, problem

X, Y = problem(skcr.FineGray, 160)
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
def test_a_lifelines_style_fitter_stands_for_its_estimator():
    from skcr.lifelines import FineGrayFitter

    fitter = FineGrayFitter().fit(X.assign(T=Y["time"], E=Y["event"]), "T", "E")
    ours, theirs = (
        skcr.predict_cumulative_incidence(each, X, 1) for each in (fitter, fitter.estimator_)
    )
    assert (ours == theirs).all()
    for name in ("wald", "scorer", "folds"):
        assert str(USES[name](fitter)) == str(USES[name](fitter.estimator_))


class OwnSearch(BaseEstimator):
    """A search that is not scikit-learn's, and that passes predictions on."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y):
        self.best_estimator_ = clone(self.estimator).fit(X, y)
        return self

    def predict_cumulative_incidence(self, X, times):
        return skcr.predict_cumulative_incidence(self.best_estimator_, X, times)


WRAPS = {
    "pipeline": lambda model: make_pipeline(StandardScaler(), "passthrough", model),
    "search": lambda model: GridSearchCV(model, {}, cv=2, scoring=skcr.metrics.make_scorer("auc")),
    "own search": OwnSearch,
    "frozen": lambda model: FrozenEstimator(model.fit(X.to_numpy(), Y)),
}


# scikit-learn cannot search over a model that is frozen.
NESTINGS = [pair for pair in itertools.product(WRAPS, repeat=2) if pair != ("search", "frozen")]


@pytest.mark.parametrize(("outer", "inner"), NESTINGS)
def test_any_nesting_is_reached_through(outer, inner):
    rows, alone = X.to_numpy(), skcr.CauseSpecificCox().fit(X.to_numpy(), Y)
    model = WRAPS[outer](WRAPS[inner](skcr.CauseSpecificCox())).fit(rows, Y)
    # A frozen model is given scaled rows, although it was fitted to raw ones.
    seen = (
        StandardScaler().fit_transform(rows) if (outer, inner) == ("pipeline", "frozen") else rows
    )
    assert fitted(model)[0].name == "CauseSpecificCox"
    found = skcr.predict_cumulative_incidence(model, rows, [0.5, 1])
    assert found == pytest.approx(alone.predict_cumulative_incidence(seen, [0.5, 1]))
    limits = np.array(predict_interval(model, rows, [0.5, 1], 0.8))
    assert limits == pytest.approx(np.array(alone.predict_interval(seen, [0.5, 1], 0.8)))


def test_another_librarys_model_has_no_condition_and_no_interval():
    with pytest.raises(ValueError, match="cannot take after="):
        skcr.predict_cumulative_incidence(Foreign(), X, [1], after=0.5)
    with pytest.raises(ValueError, match="Foreign is not a skcr estimator"):
        predict_interval(Foreign(), X, [1])


@pytest.mark.parametrize("ensemble", [VotingRegressor, StackingRegressor])
def test_an_ensemble_takes_weights_if_its_members_do(ensemble):
    weight = np.array([1.0, 2.0])
    found = weight_keywords(ensemble([("a", LinearRegression()), ("b", "drop")]), weight)
    assert list(found) == ["sample_weight"]
    with pytest.raises(ValueError, match="cannot take sample_weight"):
        weight_keywords(ensemble([("a", KNeighborsRegressor())]), weight)


def test_a_condition_reaches_the_estimator_inside():
    model = WRAPS["search"](WRAPS["pipeline"](skcr.CauseSpecificCox())).fit(X, Y)
    risk = skcr.predict_cumulative_incidence(model, X, [0.3, 1])
    found = skcr.predict_cumulative_incidence(model, X, [1], after=0.3)
    assert found[:, 1:, 0] == pytest.approx((risk[:, 1:, 1] - risk[:, 1:, 0]) / risk[:, :1, 0])
    after = np.linspace(0, 0.5, len(X))
    expected = skcr.CauseSpecificCox().fit(X, Y).predict_interval(X, [1], 0.9, after=after)
    assert np.array(predict_interval(model, X, [1], 0.9, after)) == pytest.approx(
        np.array(expected)
    )
