"""The search along a penalty's path, against single fits, GridSearchCV and Coxnet."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

import skcr
from skcr import CauseSpecificCox as Cox
from skcr import FineGray
from skcr.model_selection import CauseStratifiedKFold, PenaltySearchCV, compare_models
from tests.estimators.test_wide import wide
from tests.helpers import REGRESSIONS, TIMES, each, first_events, make, needs, problem

CV, ALPHAS = CauseStratifiedKFold(2), [0.1, 0.03, 0.01]


def single(model, alphas, X, y, **per_row):
    return [clone(model).set_params(alpha=alpha).fit(X, y, **per_row).coef_ for alpha in alphas]


def assert_like_grid_search(search, X, y, **per_row):
    grid = {next(iter(search.best_params_)): list(search.alphas_)}
    peer = GridSearchCV(search.estimator, grid, cv=CV, scoring=search.scoring).fit(X, y, **per_row)
    assert set(peer.cv_results_) <= set(search.cv_results_)
    for name in (name for name in peer.cv_results_ if name.endswith("test_score")):
        assert_allclose(search.cv_results_[name], peer.cv_results_[name], atol=1e-7, err_msg=name)
    assert search.best_params_ == peer.best_params_
    assert_allclose(search.predict(X), peer.predict(X), atol=1e-9)


@each(REGRESSIONS)
def test_every_path_is_the_single_fits_and_starts_where_the_last_coefficient_goes(cls):
    (X, y), model = problem(cls, 150, 4 * (cls is skcr.ClaytonJointCR)), make(cls, l1_ratio=0.7)
    search = PenaltySearchCV(model, alphas=4, cv=2).fit(X, y)
    assert_allclose(np.diff(np.log(search.alphas_)), np.log(1e-4) / 3)
    assert_allclose(search.coef_path_, single(model, search.alphas_, X, y), atol=2e-6)
    assert not search.coef_path_[0].any()
    # Here Clayton's model has a rival maximum, which the first penalty has to be raised past.
    below = 1 / 1.2 if cls is skcr.ClaytonJointCR else 0.995
    assert np.any(single(model, [below * search.alphas_[0]], X, y))
    train, test = next(CV.split(X, y))
    last = model.set_params(alpha=search.alphas_[2]).fit(X.iloc[train], y[train])
    expected = last.score(X.iloc[test], y[test])
    assert search.cv_results_["split0_test_score"][2] == pytest.approx(expected, abs=1e-7)


@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        Cox(strata="centre", shared="a", proportional_baselines=True, penalty_factor={"b": 0}),
        Cox(l1_ratio=1, time_varying={"a": [0.4]}, covariates={2: ["a", "stage"]}, cause=2),
        FineGray(l1_ratio=1, censoring="cox"),
        skcr.GompertzCIF(l1_ratio=1, method="weighted"),
        skcr.PseudoObservationGEE(link="logit"),
    ],
)
def test_options_weights_and_categories_give_what_a_grid_search_does(model):
    X, y = problem(Cox, 150)
    X = X.assign(centre=np.arange(150) % 2, stage=pd.Categorical(list("abc") * 50))
    weight = np.arange(150) % 4
    search = PenaltySearchCV(model, alphas=[0.0, *ALPHAS], cv=2).fit(X, y, sample_weight=weight)
    assert search.alphas_.tolist() == [*ALPHAS, 0.0]
    expected = single(model, search.alphas_, X, y, sample_weight=weight)
    assert_allclose(search.coef_path_, expected, atol=2e-6)
    with config_context(enable_metadata_routing=True):
        search.estimator = clone(model).set_fit_request(sample_weight=True)
        search.estimator.set_score_request(sample_weight=True)
        assert_like_grid_search(search, X, y, sample_weight=weight)


@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
def test_a_path_along_a_binding_constraint_is_the_single_fits():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    model = skcr.GompertzCIF(l1_ratio=1)
    search = PenaltySearchCV(model, alphas=4, cv=2).fit(X, y)
    assert "active_constraint" in search.diagnostics_["code"].tolist()
    assert_allclose(search.coef_path_, single(model, search.alphas_, X, y), atol=1e-6)
    assert np.any(single(model, [0.995 * search.alphas_[0]], X, y))


@needs("sksurv")
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_a_wide_path_is_coxnets(l1_ratio):
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    X, y = wide(80, 200)
    X = ((X - X.mean()) / X.std(ddof=0)).to_numpy()
    search = PenaltySearchCV(Cox(l1_ratio=l1_ratio, ties="breslow"), alphas=20, cv=2).fit(X, y)
    assert search.alphas_[-1] == pytest.approx(search.alphas_[0] / 100)
    firsts = []
    for k, cause in enumerate(search.causes_):
        peer, own = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio), skcr.to_sksurv(y, cause=cause)
        firsts.append(clone(peer).set_params(alpha_min_ratio=0.9).fit(X, own).alphas_[0])
        peer.set_params(alphas=search.alphas_[:9], tol=1e-14).fit(X, own)
        assert_allclose(search.coef_path_[:9, k], peer.coef_.T, atol=2e-5)
    assert search.alphas_[0] == pytest.approx(max(firsts), rel=1e-6)


def test_a_wide_ridge_path_starts_as_glmnets_and_has_a_score_of_zero():
    X, y = wide(40, 100)
    lasso, ridge = (PenaltySearchCV(Cox(l1_ratio=r), alphas=4, cv=2).fit(X, y) for r in (1, 0))
    assert ridge.alphas_[0] == pytest.approx(1000 * lasso.alphas_[0])
    assert_allclose(ridge.coef_path_, single(Cox(), ridge.alphas_, X, y), atol=1e-6)
    model = ridge.best_estimator_
    score = model.residuals(X, y, "score").sum(axis=0) / 40
    assert_allclose(score, ridge.alpha_ * model.coef_ * X.var(ddof=0).to_numpy(), atol=1e-7)


def by_time(X, y):
    return np.abs(np.corrcoef(X.T, y["time"])[-1, :-1])


def interval_width(model, X, y):
    return -np.ptp(skcr.predict_interval(model, X[:2], 0.5), axis=0).sum()


@pytest.mark.parametrize(
    "scoring", [None, skcr.metrics.make_scorer("auc", cause=2), interval_width]
)
def test_a_pipelines_transformers_see_only_each_folds_training_rows(scoring):
    X, y = wide()
    X.iloc[::7, 1] = np.nan
    inner = make_pipeline(SelectKBest(by_time, k=50), FineGray(l1_ratio=1))
    search = PenaltySearchCV(make_pipeline(SimpleImputer(), inner), alphas=[0.1, 0.06], cv=2)
    search.set_params(scoring=scoring).fit(X, y)
    assert_like_grid_search(search, X, y)
    assert search.coef_path_.shape == (2, 2, 50)
    assert not hasattr(search.estimator[0], "statistics_")


def test_weights_reach_a_pipelines_last_step_by_either_name_and_by_routing():
    (X, y), weight = problem(Cox, 100), np.arange(100) % 3
    bare = PenaltySearchCV(Cox(), alphas=ALPHAS, cv=2)
    expected = clone(bare).fit(X, y, sample_weight=weight).cv_results_["mean_test_score"]
    search = clone(bare).set_params(estimator=make_pipeline(SimpleImputer(), Cox()))
    for name in ("sample_weight", "causespecificcox__sample_weight"):
        assert_allclose(search.fit(X, y, **{name: weight}).cv_results_["mean_test_score"], expected)
    with config_context(enable_metadata_routing=True):
        found = cross_validate(
            search, X, y, cv=[(np.arange(100),) * 2], params={"sample_weight": weight},
            return_estimator=True,
        )  # fmt: skip
    assert_allclose(found["estimator"][0].cv_results_["mean_test_score"], expected)
    assert found["test_score"][0] == pytest.approx(search.score(X, y, sample_weight=weight))


def test_spells_and_delayed_entry_search_as_the_uncut_subjects_do():
    X, time, event = first_events(120)
    entry, rows = time * (np.arange(120) % 3) / 5, np.repeat(np.arange(120), 2)
    middle = (entry + time) / 2
    cut = skcr.make_target(
        entry=np.c_[entry, middle].ravel(),
        time=np.c_[middle, time].ravel(),
        event=np.c_[0 * event, event].ravel(),
        subject=rows,
    )
    search = PenaltySearchCV(FineGray(l1_ratio=1), alphas=4, cv=3)
    whole = clone(search).fit(X, skcr.make_target(entry=entry, time=time, event=event))
    search.fit(X.iloc[rows], cut)
    assert_allclose(search.coef_path_, whole.coef_path_, atol=1e-7)
    assert_allclose(search.cv_results_["mean_test_score"], whole.cv_results_["mean_test_score"])


@pytest.mark.parametrize(("name", "cv"), [("groups", 2), ("cluster", 2), ("groups", GroupKFold(2))])
def test_groups_and_clusters_stay_whole(name, cv):
    (X, y), group, tested = problem(Cox, 90), np.arange(90) // 3, []

    def note_rows(model, X, y):
        tested.append(np.bincount(group[X.index]))
        return 0.0

    search = PenaltySearchCV(Cox(), alphas=[0.1], cv=cv, scoring=note_rows).fit(
        X, y, **{name: group}
    )
    assert set(np.concatenate(tested)) == {0, 3}
    expected = Cox(alpha=0.1).fit(X, y, cluster=group if name == "cluster" else None)
    pd.testing.assert_frame_equal(search.summary(), expected.summary())


def test_the_one_standard_error_rule_takes_the_strongest_penalty_within_it():
    X, y = problem(Cox)
    search = PenaltySearchCV(Cox(l1_ratio=1), alphas=20, cv=4, rule="1se").fit(X, y)
    scores = np.array([search.cv_results_[f"split{k}_test_score"] for k in range(4)])
    best = scores.mean(axis=0).argmax()
    enough = scores.mean(axis=0) >= scores[:, best].mean() - scores[:, best].std(ddof=1) / 2
    assert search.alpha_ == search.alphas_[enough].max() > search.alphas_[best]
    assert search.best_estimator_.alpha == search.alpha_


def test_a_fold_without_a_rare_cause_gives_it_no_risk():
    X, time, event = first_events(80)
    y = skcr.make_target(time=time, event=np.where(np.arange(80) == 5, 3, event))
    search = PenaltySearchCV(Cox(cause=3), alphas=ALPHAS, cv=2).fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_it_is_stored_stripped_run_in_parallel_and_taken_by_the_other_tools(capsys):
    X, y = problem(Cox, 100)
    search = PenaltySearchCV(Cox(l1_ratio=1), alphas=3, cv=2, scoring="concordance")
    with pytest.raises(NotFittedError):
        search.predict(X)
    with parallel_config(backend="threading"):
        other = clone(search).set_params(n_jobs=2, progress=True).fit(X, y)
    assert "3/3" in capsys.readouterr().err
    risks = search.fit(X, y).best_estimator_.predict_cumulative_incidence(X, TIMES)
    assert_array_equal(other.cv_results_["mean_test_score"], search.cv_results_["mean_test_score"])
    stored = pickle.dumps(search)
    assert not re.search(rb"skcr\.\w+\._", stored)
    for copy in (other, pickle.loads(stored), skcr.without_training_data(search)):
        assert_array_equal(copy.predict_cumulative_incidence(X, TIMES), risks)
    train, test = next(CV.split(X, y))
    by_hand = clone(search).fit(X.iloc[train], y[train]).score(X.iloc[test], y[test])
    assert cross_val_score(search, X, y, cv=CV)[0] == by_hand
    piped = clone(search).set_params(estimator=make_pipeline(SimpleImputer(), FineGray()))
    weights = {"sample_weight": 1 + np.arange(100) % 2}
    found = compare_models({"bare": search, "piped": piped}, X, y, cv=2, **weights)
    assert {"bare", "piped"} <= set(found.summary().reset_index()["model"])
    resampled = skcr.inference.bootstrap(piped, X, y, n_resamples=3, random_state=0, **weights)
    assert resampled.n_failed == 0


@pytest.mark.parametrize(
    ("settings", "match"),
    [
        ({"estimator": skcr.AalenJohansen()}, "estimator that has alpha"),
        ({"estimator": Cox(penalty_factor=[0, 0])}, "no penalised column"),
        ({"estimator": Cox(l1_ratio=2)}, "l1_ratio"),
        ({"alphas": 0}, "alphas"),
        ({"alphas": 0.1}, "alphas"),
        ({"alphas": [0.1, -1]}, "alphas"),
        ({"rule": "min"}, "rule"),
        ({"scoring": "r2"}, "scoring"),
        ({"scoring": ["auc"]}, "one scorer"),
        ({"scoring": lambda *_: np.nan, "alphas": 2}, "finite score"),
        ({"cv": [(np.arange(40), np.arange(40, 60))], "rule": "1se"}, "too few"),
    ],
)
def test_what_cannot_be_searched_is_refused_and_leaves_no_fit(settings, match):
    search = PenaltySearchCV(Cox()).set_params(**settings)
    with pytest.raises(ValueError, match=match):
        search.fit(*problem(Cox, 60))
    assert not hasattr(search, "alphas_")


def test_fits_that_do_not_converge_are_counted_in_a_warning():
    with pytest.warns(ConvergenceWarning) as caught:
        PenaltySearchCV(Cox(max_iter=1), alphas=[0.01], cv=2).fit(*problem(Cox, 60))
    assert "3 of the search's 3 fits" in str(caught[0].message)


@needs("matplotlib")
def test_the_plot_has_the_scores_and_the_standardised_path():
    from matplotlib import pyplot

    X, y = wide()
    search = PenaltySearchCV(Cox(l1_ratio=1), alphas=[0.2, 0.15, 0.1], cv=2).fit(X, y)
    display = skcr.plotting.PenaltyPathDisplay.from_estimator(search, n_labels=1)
    path = (search.coef_path_ * X.std(ddof=0).to_numpy()).reshape(3, -1)
    scores, *lines = (line.get_ydata() for line in display.lines_)
    assert_allclose(scores, search.cv_results_["mean_test_score"])
    assert_allclose(np.transpose(lines), path[:, path.any(axis=0)])
    assert [ax.get_legend().get_texts()[0].get_text() for ax in display.axes_[1:]] == ["g1", "g2"]
    with pytest.raises(ValueError, match="needs a fitted PenaltySearchCV"):
        skcr.plotting.PenaltyPathDisplay.from_estimator(search.best_estimator_)
    pyplot.close("all")


def test_the_first_penalty_is_not_raised_in_pursuit_of_an_association_that_runs_off():
    (X, y), cls = problem(skcr.ClaytonJointCR, 150), skcr.ClaytonJointCR
    free, fixed = (
        PenaltySearchCV(cls(l1_ratio=1, association=each), alphas=2, cv=2).fit(X, y).alphas_[0]
        for each in ("estimate", 1)
    )
    assert "runs_off" in set(cls(alpha=free, l1_ratio=1).fit(X, y).diagnostics_["code"])
    assert free < 3 * fixed


def test_a_penalty_whose_cube_overflows_is_one_like_any_other():
    (X, y), alphas = problem(Cox, 150), [1e300, 1e200, 1e120, 0.1]
    search = PenaltySearchCV(Cox(), alphas=alphas, cv=CV).fit(X, y)
    assert_allclose(search.coef_path_, single(Cox(), alphas, X, y), atol=1e-7)
