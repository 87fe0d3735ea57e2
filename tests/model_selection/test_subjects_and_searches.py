"""Subjects, groups, weights and containers, through folds and the searches inside them."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit
from sklearn.pipeline import Pipeline, make_pipeline

import skcr
from skcr import CauseSpecificCox, FineGray, metrics
from skcr.exceptions import DataWarning
from skcr.inference import average_risk_difference, bootstrap
from skcr.model_selection import (
    CauseStratifiedKFold,
    compare_models,
    cross_val_cumulative_incidence,
)
from tests.helpers import TIMES, one_warning, problem
from tests.model_selection.spies import Spy, cut

X, Y = problem(FineGray, 120)
CUT_X, CUT_Y, ORIGIN = cut(X, Y)
WEIGHT = 1 + np.arange(120) % 4
SCORES = ["integrated_brier", "brier", "ipa", "auc", "concordance"]


def scores(model, X, y, **keywords):
    table = compare_models({"m": model}, X, y, **{"cv": 2, "times": TIMES} | keywords).summary()
    assert table["error"].tolist() == [""] * 4
    return table[SCORES]


def test_stratified_folds_of_spells_are_those_of_their_subjects():
    splitter = CauseStratifiedKFold(4, shuffle=True, random_state=0)
    for whole, spells in zip(splitter.split(X, Y), splitter.split(CUT_X, CUT_Y), strict=True):
        assert_array_equal(spells[1], np.flatnonzero(np.isin(ORIGIN, whole[1])))
    with pytest.raises(ValueError, match="groups changes within a subject"):
        next(splitter.split(CUT_X, CUT_Y, np.arange(len(CUT_Y))))


@pytest.mark.parametrize("cv", [3, KFold(3, shuffle=True, random_state=0)])
def test_cutting_rows_into_spells_changes_no_prediction_and_no_score(cv):
    model = CauseSpecificCox(alpha=0.05)
    whole = cross_val_cumulative_incidence(model, X, Y, TIMES, cv=cv, sample_weight=WEIGHT)
    spells = {"cv": cv, "sample_weight": WEIGHT[ORIGIN]}
    found = cross_val_cumulative_incidence(model, CUT_X, CUT_Y, TIMES, **spells)
    assert_allclose(found, whole[ORIGIN], atol=1e-8)
    expected = scores(model, X, Y, cv=cv, sample_weight=WEIGHT)
    assert_allclose(scores(model, CUT_X, CUT_Y, **spells), expected, atol=1e-8)


class OddAndEven:
    """A splitter that holds positions of rows, whatever it is shown."""

    def split(self, X, y, groups=None):
        return PredefinedSplit(np.arange(len(CUT_Y)) % 2).split()


@pytest.mark.parametrize(
    "cv", [list(KFold(2).split(CUT_X)), PredefinedSplit(np.arange(len(CUT_Y)) % 2), OddAndEven()]
)
def test_folds_that_split_a_subject_are_refused(cv):
    with pytest.raises(ValueError, match="splits the rows of a subject"):
        cross_val_cumulative_incidence(FineGray(), CUT_X, CUT_Y, 1, cv=cv)
    with pytest.raises(ValueError, match="splits the rows of a subject"):
        compare_models({"m": FineGray()}, CUT_X, CUT_Y, cv=cv)


def test_rows_that_look_cut_get_one_warning_from_each_tool():
    X_cut, y, _ = cut(X.assign(z=np.arange(120) % 2), Y, named=False)
    model = CauseSpecificCox()
    for use in (
        lambda: list(CauseStratifiedKFold().split(X_cut, y)),
        lambda: cross_val_cumulative_incidence(model, X_cut, y, 1, cv=2),
        lambda: compare_models({"m": model}, X_cut, y, cv=2),
        lambda: bootstrap(model, X_cut, y, n_resamples=2),
        lambda: average_risk_difference(
            model, X_cut, y, treatment="z", times=1, cause=1, n_resamples=2
        ),
    ):
        one_warning(use, "subject")
    with pytest.warns(DataWarning, match="subject"), pytest.raises(ValueError, match="delayed"):
        skcr.inference.goodness_of_fit(skcr.GompertzCIF(), X_cut, y)


def search(cv=2, **keywords):
    pipeline = Pipeline([("spy", Spy()), ("model", CauseSpecificCox(ties="breslow"))])
    return GridSearchCV(pipeline, {"model__alpha": [0.01]}, cv=cv, error_score="raise", **keywords)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cv", [2, GroupKFold(2), CauseStratifiedKFold(2)])
def test_an_inner_search_keeps_groups_subjects_and_copies_on_one_side(cv, routing):
    groups, _ = np.arange(120) % 30, Spy.leaks()
    with sklearn.config_context(enable_metadata_routing=routing):
        scores(search(cv), X.assign(id=groups), Y, groups=groups, sample_weight=WEIGHT)
        assert Spy.leaks() == [False] * 6
        scores(search(cv), CUT_X.assign(id=ORIGIN), CUT_Y)
        assert Spy.leaks() == [False] * 6
        bootstrap(search(cv), CUT_X.assign(id=ORIGIN), CUT_Y, n_resamples=2, random_state=0)
        assert Spy.leaks() == [False] * 6
        bootstrap(search(cv), X.assign(id=groups), Y, n_resamples=2, cluster=groups)
        assert Spy.leaks() == [False] * 6


def test_copies_stay_together_in_a_search_within_a_search():
    nested, _ = GridSearchCV(search(), {}, cv=2, error_score="raise"), Spy.leaks()
    bootstrap(nested, X.assign(id=range(120)), Y, n_resamples=2, random_state=0)
    assert Spy.leaks() == [False] * 24


@pytest.mark.parametrize("routing", ["off", "on", "requested"])
@pytest.mark.parametrize("scoring", [None, metrics.make_scorer("integrated_brier")])
def test_weights_reach_the_fits_and_the_scores_of_an_inner_search(routing, scoring):
    train, test = np.arange(60), np.arange(60, 120)
    plain = CauseSpecificCox(ties="breslow", alpha=0.01).fit(X[:60], Y[train], WEIGHT[train])
    with sklearn.config_context(enable_metadata_routing=routing != "off"):
        model = search([(train, test)], scoring=scoring)
        if routing == "requested":
            model.estimator[-1].set_fit_request(sample_weight=True)
        found = bootstrap(
            model.set_params(cv=KFold(2)),
            X.assign(id=0),
            Y,
            lambda fitted: fitted.cv_results_["split1_test_score"],
            sample_weight=WEIGHT,
            n_resamples=2,
        )
    assert found.estimate == pytest.approx(plain.score(X[60:], Y[test], WEIGHT[test]))


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_may_choose_the_last_step(routing):
    pipeline, alphas = Pipeline([("model", "passthrough")]), [1e3, 0.1]
    grid = {"model": [CauseSpecificCox(alpha=alpha) for alpha in alphas]}
    settings = {"cv": 2, "scoring": metrics.make_scorer("integrated_brier")}
    model = GridSearchCV(pipeline, grid, **settings)
    direct = GridSearchCV(CauseSpecificCox(), {"alpha": alphas}, **settings)
    shared = {"sample_weight": WEIGHT}
    with sklearn.config_context(enable_metadata_routing=routing):
        for use in (
            lambda m: scores(m, X, Y, **shared),
            lambda m: bootstrap(m, X, Y, n_resamples=2, random_state=0, **shared).samples,
            lambda m: cross_val_cumulative_incidence(m, X, Y, 1, cv=2),
        ):
            assert_allclose(use(model), use(direct))


def test_weights_reach_a_selector_that_cross_validates():
    scorer = metrics.make_scorer("integrated_brier")
    model = RFECV(FineGray(), min_features_to_select=2, cv=2, scoring=scorer)
    found = bootstrap(model, X, Y, sample_weight=WEIGHT, n_resamples=2, random_state=0)
    assert_allclose(found.estimate, FineGray().fit(X, Y, WEIGHT).params_)


@pytest.mark.parametrize("wrap", [FrozenEstimator, lambda m: make_pipeline(FrozenEstimator(m))])
def test_a_frozen_model_is_scored_as_it_stands_and_never_refitted(wrap):
    table = X.assign(z=np.arange(120) % 2)
    model = make_pipeline(FineGray()).fit(table[:50], Y[:50])
    risk = skcr.predict_cumulative_incidence(model, table, TIMES)
    shared = {"cv": KFold(2), "sample_weight": WEIGHT}
    assert_allclose(cross_val_cumulative_incidence(wrap(model), table, Y, TIMES, **shared), risk)
    by_half = [
        metrics.integrated_brier_score(Y[s], risk[s], TIMES, cause=1, sample_weight=WEIGHT[s])
        for s in (slice(60), slice(60, None))
    ]
    assert scores(wrap(model), table, Y, **shared).iloc[0, 0] == pytest.approx(np.mean(by_half))
    effect = {"treatment": "z", "times": TIMES, "cause": 1}
    treated = skcr.predict_cumulative_incidence(model, table.assign(z=1), TIMES)[:, 1].mean(axis=0)
    found = average_risk_difference(wrap(model), table, Y, n_resamples=0, **effect)
    assert_allclose(found["risk_treated"], treated)
    with pytest.raises(ValueError, match="FrozenEstimator cannot be refitted"):
        average_risk_difference(wrap(model), table, Y, **effect)
    with pytest.raises(ValueError, match="FrozenEstimator cannot be refitted"):
        bootstrap(wrap(model), table, Y)


def test_a_fold_that_did_not_converge_is_not_a_plain_success():
    model = CauseSpecificCox(max_iter=1)
    with pytest.warns(ConvergenceWarning) as caught:
        cross_val_cumulative_incidence(model, X, Y, 1, cv=2)
    assert "in 2 of 2 folds" in str(caught[-1].message)
    with pytest.warns(ConvergenceWarning):
        found = compare_models({"hasty": model}, X, Y, cv=2)
    assert "did not converge" in found.summary().loc[("hasty", 1), "error"]
    assert "did not converge" in repr(found)
    with pytest.warns(ConvergenceWarning), pytest.raises(ValueError, match="did not converge"):
        bootstrap(model, X, Y, n_resamples=3)


def every_answer(X, y, treatment):
    model, shared = CauseSpecificCox(alpha=0.1), {"n_resamples": 2, "random_state": 0}
    effect = average_risk_difference(model, X, y, treatment=treatment, times=1, cause=1, **shared)
    answers = (
        cross_val_cumulative_incidence(model, X, y, TIMES, cv=2),
        scores(model, X, y),
        bootstrap(model, X, y, lambda fitted: fitted.coef_, **shared).samples,
        effect,
    )
    return np.concatenate([np.ravel(each) for each in answers])


@pytest.mark.filterwarnings("ignore:.*constant:skcr.exceptions.DataWarning")
@pytest.mark.parametrize("kind", ["polars", "lazy", "arrow", "lists"])
def test_every_container_gives_the_answers_of_pandas(kind):
    arm = pd.Categorical(["placebo", "active"] * 60, ["placebo", "active"], ordered=True)
    # One level is in a single row, and so is missing from a fold.
    table = X.assign(arm=arm, site=pd.Categorical(["rare"] + ["a", "b", "b"] * 39 + ["a"] * 2))
    y = pd.DataFrame({"event": Y["event"], "time": Y["time"]})
    if kind == "lists":
        table = X.assign(arm=arm.codes)
        given = table.to_numpy().tolist(), Y
    elif kind == "arrow":
        arrow = pytest.importorskip("pyarrow")
        given = arrow.Table.from_pandas(table), arrow.Table.from_pandas(y)
    else:
        polars = pytest.importorskip("polars")
        frame = polars.DataFrame({name: table[name].tolist() for name in table})
        frame = frame.cast({"arm": polars.Enum(["placebo", "active"]), "site": polars.Categorical})
        given = frame, polars.DataFrame({name: y[name].to_numpy() for name in y})
        given = [each.lazy() for each in given] if kind == "lazy" else given
    assert_allclose(every_answer(*given, 2), every_answer(table, Y, "arm"), atol=1e-10)
