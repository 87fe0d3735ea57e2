"""scikit-learn's own estimator checks, and its tools."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import RFECV
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import learning_curve
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer
from sklearn.utils import estimator_checks

import skcr
from skcr.model_selection import CauseStratifiedKFold
from tests.helpers import ESTIMATORS, TIMES, each, make, problem, target

# The checks that cannot apply, each with its reason.
EXCUSED = {
    "check_supervised_y_2d": "a column of numbers is not a survival target, so there is no warning",
}
EXCUSED_FOR = {
    skcr.CauseSpecificLearner: {
        name: "the scikit-survival model inside takes no weights, so they are refused"
        for name in (
            "check_sample_weight_equivalence_on_dense_data",
            "check_sample_weights_list",
            "check_sample_weights_not_overwritten",
        )
    },
}


def as_target(cls, y):
    """The checks give numbers. Each becomes a time and an event, the same wherever it stands."""
    if y is None or getattr(getattr(y, "dtype", None), "names", None):
        return y
    values = np.asarray(y).ravel()
    if values.dtype.kind == "c" or not len(values):
        return y
    values = values.astype(float)
    event = np.where(np.modf(np.abs(values) * 7.7 + 0.2)[0] < 0.6, 1, 2)
    time = 2 + np.arctan(values) + 0 * values
    if cls is skcr.PlackettDale:
        times = np.column_stack([time, 2 + np.sin(5 * time)])
        return skcr.make_multivariate_target(event=np.ones(times.shape), time=times)
    if cls is skcr.ShenThallMultistate:
        ones, end = np.ones(len(time)), time + 2 + np.sin(5 * time)
        return skcr.make_multistate_target(event=ones, time=time, death=ones, death_time=end)
    return target(cls, time, event)


def adapt(cls):
    def fit(self, X, y, sample_weight=None):
        return cls.fit(self, X, as_target(cls, y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return cls.score(self, X, as_target(cls, y), sample_weight)

    name = f"Adapted{cls.__name__}"
    globals()[name] = type(name, (cls,), {"fit": fit, "score": score, "__module__": __name__})
    return globals()[name]


@each(ESTIMATORS)
def test_estimator_checks(cls):
    # The checks' tiny data have more columns than rows, or exact ties: a ridge keeps the maximum
    # unique, and fixed shapes keep it finite.
    simple = {"alpha": 0.1, "baseline": "exponential"}
    simple |= {"association": 0 if cls is skcr.ShenThallMultistate else 1}
    parameters = make(cls).get_params(deep=False)
    parameters |= {name: value for name, value in simple.items() if name in parameters}
    if cls is skcr.CauseSpecificLearner:
        parameters["estimator"].set_params(alpha=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = estimator_checks.check_estimator(
            adapt(cls)(**parameters),
            expected_failed_checks=EXCUSED | EXCUSED_FOR.get(cls, {}),
            on_fail=None,
        )
        estimator_checks.check_dataframe_column_names_consistency("", adapt(cls)(**parameters))
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.fixture(scope="module")
def signal_and_noise():
    data = skcr.datasets.make_competing_risks(600, n_features=1, effect=1.2, random_state=0)
    noise = np.random.default_rng(1).normal(size=(600, 2))
    return pd.DataFrame(np.c_[data.data, noise], columns=["signal", "u", "v"]), data.target


@each([skcr.GompertzCIF, skcr.CauseSpecificCox, skcr.FineGray, skcr.PseudoObservationGEE])
def test_importance_and_elimination_find_the_signal(cls, signal_and_noise):
    X, y = signal_and_noise
    found = permutation_importance(cls().fit(X, y), X, y, n_repeats=2, random_state=0)
    assert found.importances_mean[0] > 10 * np.abs(found.importances_mean[1:]).max()
    scorer = skcr.metrics.make_scorer("integrated_brier")
    selector = RFECV(cls(), cv=CauseStratifiedKFold(2), scoring=scorer).fit(X, y)
    assert selector.support_[0]
    expected = cls().fit(selector.transform(X), y)
    assert_allclose(
        skcr.predict_cumulative_incidence(selector, X[:3], TIMES),
        expected.predict_cumulative_incidence(selector.transform(X[:3]), TIMES),
    )


@each(ESTIMATORS)
def test_partial_dependence_is_the_mean_prediction_and_learning_curves_run(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    found = partial_dependence(model, X, ["a"], grid_resolution=3)
    expected = [model.predict(X.assign(a=value)).mean() for value in found["grid_values"][0]]
    assert_allclose(found["average"][0], expected)
    folds = list(CauseStratifiedKFold(2).split(X, y))
    scores = learning_curve(make(cls), X, y, train_sizes=[0.8, 1.0], cv=folds)[2]
    train, test = folds[0]
    assert scores[1, 0] == pytest.approx(
        make(cls).fit(X.iloc[train], y[train]).score(X.iloc[test], y[test])
    )


def test_splines_in_a_column_transformer_fit_at_least_as_well_as_a_line():
    mgus2 = skcr.datasets.load_mgus2()
    columns = ColumnTransformer(
        [
            ("age", SplineTransformer(n_knots=3, include_bias=False), ["age"]),
            ("sex", OneHotEncoder(drop="first", sparse_output=False), ["sex"]),
        ]
    ).set_output(transform="pandas")
    pipeline = make_pipeline(columns, skcr.CauseSpecificCox()).fit(mgus2.frame, mgus2.target)
    line = skcr.CauseSpecificCox().fit(mgus2.data, mgus2.target)
    assert pipeline[-1].log_likelihood_ > line.log_likelihood_
    assert pipeline[-1].coef_names_[-1] == "sex__sex_M"
    assert skcr.predict_cumulative_incidence(pipeline, mgus2.frame[:2], 5).shape == (2, 3, 1)
