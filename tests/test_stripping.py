"""`without_training_data` keeps the answers, and none of the rows."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OrdinalEncoder, StandardScaler

import skcr
from skcr import without_training_data
from skcr.estimators._base import supports_of
from skcr.exceptions import DataWarning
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


@pytest.mark.parametrize("library", ["lifelines", "sksurv.linear_model"])
def test_a_learner_that_was_fitted_before_it_was_wrapped_loses_those_rows(library):
    module, (X, y) = pytest.importorskip(library), problem(skcr.FineGray, 120)
    if library == "lifelines":
        frame = X.assign(t=y["time"], e=y["observed"])
        learner = module.CoxPHFitter(penalizer=0.1).fit(frame, "t", "e")
    else:
        learner = module.CoxPHSurvivalAnalysis(alpha=3).fit(X, skcr.to_sksurv(y, cause=1))
    model = skcr.CauseSpecificLearner(learner).fit(X, y)
    small, censored = without_training_data(model), np.sort(y["time"][~y["observed"]])[1:-1]
    assert stored(small, censored) == 0 < stored(model.estimator, censored)
    assert_array_equal(curves(small.fit(X, y), X), curves(model, X))


def test_a_fitted_candidate_of_a_search_loses_its_rows():
    X, y = problem(skcr.FineGray, 120)
    grid = {"finegray": [skcr.CauseSpecificCox().fit(X, y)]}
    search = GridSearchCV(make_pipeline(skcr.FineGray()), grid, cv=2).fit(X, y)
    assert stored(without_training_data(search), private_values(X, y)) == 0
    assert stored(search.cv_results_, private_values(X, y)) > 0


def with_score(X, predict):
    return np.column_stack([X, predict(X) ** 2])


def less_means(X, train):
    return X - train.mean()


def test_rows_are_found_behind_a_method_and_inside_a_container():
    X, y = problem(skcr.FineGray, 120)
    first = skcr.CauseSpecificCox().fit(X, y)
    step = FunctionTransformer(partial(with_score, predict=first.predict))
    model = make_pipeline(step, skcr.FineGray()).fit(X, y)
    small = without_training_data(model)
    assert stored(small, private_values(X, y)) == 0
    assert_array_equal(small.predict(X), model.predict(X))
    for step in (FunctionTransformer(less_means, kw_args={"train": X}), OrdinalEncoder()):
        with pytest.raises(ValueError, match="keeps training rows"):
            without_training_data(make_pipeline(step, skcr.FineGray()).fit(X, y))


def test_a_forest_drops_its_weights_and_warns_of_leaves_with_one_subject():
    X, y = problem(skcr.FineGray, 120)
    weights, forest = 1 + np.sqrt(np.arange(2, 122) + 0.1), RandomForestRegressor(2, random_state=0)
    model = skcr.PseudoObservationRegressor(forest, times=[np.median(y["time"])])
    with pytest.warns(DataWarning, match="single training row"):
        without_training_data(model.fit(X, y))
    model.set_params(estimator__min_samples_leaf=10).fit(X, y, sample_weight=weights)
    small = without_training_data(model)
    assert stored(small, weights) == 0
    assert_array_equal(curves(small, X), curves(model, X))
