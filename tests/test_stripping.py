"""`without_training_data` keeps the answers, and none of the rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr import without_training_data
from skcr.estimators._base import supports_of
from tests.helpers import ESTIMATORS, TIMES, curves, each, make, problem


def stored(model, values):
    """How many of the values are in the model's pickle, in either order of bytes."""
    data = pickle.dumps(model)
    forms = [[np.array(v, kind).tobytes() for kind in ("<f8", ">f8")] for v in np.ravel(values)]
    return sum(any(form in data for form in own) for own in forms)


def private_values(X, y):
    """The columns, raw and scaled, and the times of censoring."""
    values = [X.to_numpy().ravel(), ((X - X.mean()) / X.std(ddof=0)).to_numpy().ravel()]
    if "observed" in y.dtype.names:
        died = y["death"] if "death" in y.dtype.names else False
        values.append(y["time"][~(y["observed"] | died)])
    return np.concatenate(values)


@each(ESTIMATORS)
def test_a_stripped_model_answers_alike_and_holds_no_row(cls):
    X, y = problem(cls, 120)
    model = make(cls).fit(X, y)
    before, small = pickle.dumps(model), pickle.loads(pickle.dumps(without_training_data(model)))
    assert pickle.dumps(model) == before
    assert_array_equal(curves(small, X, None), curves(model, X, None))
    assert small.summary().equals(model.summary())
    assert small.score(X, y) == model.score(X, y)
    assert stored(small, private_values(X, y)) == 0
    if supports_of(cls).intervals and not supports_of(cls).risk_sets:
        assert_array_equal(small.predict_interval(X, TIMES), model.predict_interval(X, TIMES))


def test_the_search_for_values_finds_them_in_a_whole_model():
    X, y = problem(skcr.FineGray, 120)
    assert stored(skcr.FineGray().fit(X, y), private_values(X, y)) > 50


@each([skcr.CauseSpecificCox, skcr.FineGray])
def test_what_needs_the_rows_says_so(cls):
    X, y = problem(cls, 120)
    small = without_training_data(cls().fit(X, y))
    for use in (
        lambda: small.predict_interval(X, 1),
        lambda: small.residuals(X, y),
        lambda: skcr.inference.proportionality_test(small, X, y),
    ):
        with pytest.raises(ValueError, match="without_training_data has removed"):
            use()
    assert small.fit(X, y).residuals(X, y).shape == (120, 2)


def test_a_search_over_a_pipeline_is_stripped_inside():
    X, y = problem(skcr.FineGray, 120)
    pipeline = make_pipeline(StandardScaler(), skcr.FineGray())
    search = GridSearchCV(pipeline, {"finegray__alpha": [0, 0.1]}, cv=2).fit(X, y)
    small = without_training_data(search)
    assert stored(small, private_values(X, y)) == 0 < stored(search, private_values(X, y))
    assert_array_equal(small.predict(X), search.predict(X))
    assert small.best_params_ == search.best_params_


def test_a_part_that_lives_on_its_rows_is_refused():
    X, y = problem(skcr.FineGray, 120)
    for model, name in (
        (make_pipeline(KNNImputer(), skcr.FineGray()), "KNNImputer"),
        (skcr.PseudoObservationRegressor(estimator=KNeighborsRegressor()), "KNeighborsRegressor"),
    ):
        with pytest.raises(ValueError, match=f"{name} in this model keeps training rows"):
            without_training_data(model.fit(X, y))
    with pytest.raises(NotFittedError):
        without_training_data(skcr.FineGray())


@pytest.mark.parametrize(
    "name", ["cox", "stratified", "spline", "weibull", "additive", "boosting", "pipeline"]
)
@pytest.mark.filterwarnings("ignore")
def test_another_librarys_learner_keeps_only_its_steps(name):
    lifelines, ensemble = (pytest.importorskip(each) for each in ("lifelines", "sksurv.ensemble"))
    boosting = ensemble.GradientBoostingSurvivalAnalysis(n_estimators=3)
    learner = {
        "cox": lifelines.CoxPHFitter(),
        "stratified": lifelines.CoxPHFitter(strata="s"),
        "spline": lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=2),
        "weibull": lifelines.WeibullAFTFitter(),
        "additive": lifelines.AalenAdditiveFitter(),
        "boosting": boosting,
        "pipeline": make_pipeline(StandardScaler(), boosting),
    }[name]
    X, y = problem(skcr.FineGray, 120)
    table = X.assign(s=np.arange(120) % 2)
    model = skcr.CauseSpecificLearner(learner).fit(table, y)
    small = without_training_data(model)
    assert_array_equal(curves(small, table), curves(model, table))
    assert stored(small, private_values(X, y)) == 0
    assert len(pickle.dumps(small)) < len(pickle.dumps(model)) - 8 * len(y)


def test_a_survival_forest_is_refused():
    forest = pytest.importorskip("sksurv.ensemble").RandomSurvivalForest(2, random_state=0)
    model = skcr.CauseSpecificLearner(forest).fit(*problem(skcr.FineGray, 120))
    with pytest.raises(ValueError, match="keeps training rows"):
        without_training_data(model)
