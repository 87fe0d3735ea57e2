"""The contract that every estimator keeps. They are found by looking in the package."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.estimators._base import supports_of
from skcr.metrics import integrated_brier_score
from skcr.model_selection import CauseStratifiedKFold, compare_models
from tests.helpers import (
    ESTIMATORS,
    PARAMETRIC,
    REGRESSIONS,
    RISK_MODELS,
    TIMES,
    WITH_INTERVALS,
    WRAPPERS,
    curves,
    each,
    first_events,
    make,
    problem,
    target,
)

WEIGHTED = [cls for cls in ESTIMATORS if cls is not skcr.CauseSpecificLearner]
MAY_PASS_ONE = (skcr.FineGray, skcr.PseudoObservationGEE, skcr.PseudoObservationRegressor)


def test_all_ten_estimators_are_found():
    assert (
        np.min(np.subtract([len(ESTIMATORS), len(RISK_MODELS), len(PARAMETRIC)], [10, 9, 4])) >= 0
    )


@each(RISK_MODELS)
def test_curves_are_probabilities_that_never_fall(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    risk = model.predict_cumulative_incidence(X[:30], np.r_[0, model.times_, 1e6, np.inf])
    assert risk.shape == (30, 3, len(model.times_) + 3)
    assert len(model.times_) <= 100
    assert risk.min() >= 0
    assert risk.max() <= 1
    assert (risk[:, 1:, 0] == 0).all()
    assert (np.diff(risk[:, 1:]) >= 0).all()
    assert_allclose(risk[:, 0], np.maximum(1 - risk[:, 1:].sum(axis=1), 0), atol=1e-12)
    if cls not in MAY_PASS_ONE:
        assert_allclose(risk.sum(axis=1), 1, atol=1e-12)


@each(ESTIMATORS)
def test_times_may_be_a_scalar_unsorted_or_repeated(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    whole = curves(model, X[:4])
    assert_allclose(curves(model, X[:4], TIMES[[2, 0, 2]]), whole[..., [2, 0, 2]], atol=1e-8)
    assert_allclose(curves(model, X[:1], TIMES[1]), whole[:1, :, [1]], atol=1e-8)
    assert curves(model, X[:4], None).shape[-1] == len(model.times_)


@each(RISK_MODELS)
def test_predict_and_score_are_about_the_cause_and_the_horizon(cls):
    X, y = problem(cls)
    default = make(cls).fit(X, y)
    assert default.horizon_ == np.median(y["time"][first_events()[2] > 0])
    assert_allclose(default.predict(X), curves(default, X, default.horizon_)[:, 1, 0])
    assert default.set_params(horizon=0.6).horizon_ == 0.6
    assert_allclose(default.predict(X), curves(default, X, 0.6)[:, 1, 0])
    cause, grid = default.causes_[1], np.linspace(0, 0.8, 100)
    model = make(cls, cause=cause, horizon=0.8).fit(X, y)
    risk = curves(model, X, grid)
    assert_allclose(model.predict(X), risk[:, 2, -1], atol=1e-8)
    assert_allclose(model.predict_survival_function(X, grid), risk[:, 0])
    scores = [-integrated_brier_score(y, risk, grid, cause=c) for c in model.causes_]
    assert model.score(X, y) == pytest.approx(scores[1], abs=1e-12)
    assert model.set_params(cause=None).score(X, y) == pytest.approx(np.mean(scores), abs=1e-12)


@each(ESTIMATORS)
def test_no_covariates_give_one_row(cls):
    _, y = problem(cls)
    model = make(cls).fit(None, y)
    assert (len(curves(model, None)), model.n_features_in_) == (1, 0)
    assert model.predict(None).shape == (1,)
    assert np.isfinite(model.score(None, y))


@each([*WRAPPERS, skcr.CauseSpecificCox, skcr.PseudoObservationGEE])
def test_without_covariates_a_step_model_is_aalen_johansen(cls):
    _, y = problem(cls)
    expected = curves(skcr.AalenJohansen().fit(None, y), None)
    assert_allclose(curves(make(cls).fit(None, y), None), expected, atol=1e-8)


@each(WEIGHTED)
def test_a_weight_is_the_row_repeated_and_zero_drops_it(cls):
    X, y = problem(cls)
    weight = np.random.default_rng(0).integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), weight)
    weighted, repeated = make(cls).fit(X, y, weight), make(cls).fit(X.iloc[rows], y[rows])
    assert_allclose(curves(weighted, X[:9]), curves(repeated, X[:9]), atol=1e-6)
    assert_array_equal(weighted.times_, repeated.times_)
    assert weighted.score(X, y, weight) == pytest.approx(repeated.score(X.iloc[rows], y[rows]))
    assert_allclose(weighted.summary()["se"], repeated.summary()["se"], rtol=1e-5)
    if cls in WITH_INTERVALS:
        limits = [model.predict_interval(X[:3], TIMES) for model in (weighted, repeated)]
        assert_allclose(*limits, atol=1e-6)


@each([cls for cls in WITH_INTERVALS if supports_of(cls).clusters])
def test_sampling_weights_change_no_estimate_and_their_scale_no_error(cls):
    X, y = problem(cls)
    weight = np.random.default_rng(0).integers(1, 4, len(y))
    plain, robust = make(cls).fit(X, y, weight), make(cls, robust=True).fit(X, y, weight)
    assert_array_equal(curves(plain, X[:3]), curves(robust, X[:3]))
    # Each row twice, as one cluster, is the row with twice the sampling weight.
    twice = np.repeat(np.arange(len(y)), 2)
    clustered = make(cls).fit(X.iloc[twice], y[twice], weight[twice], cluster=twice)
    doubled = make(cls, robust=True).fit(X, y, 2 * weight)
    assert_allclose(clustered.covariance_, doubled.covariance_, rtol=1e-4, atol=1e-8)
    limits = [model.predict_interval(X[:3], TIMES) for model in (clustered, doubled, plain)]
    assert_allclose(limits[0], limits[1], atol=1e-6)
    width = [np.mean(upper - lower) for lower, upper in limits]
    assert width[1] > 1.2 * width[2]


@each(WITH_INTERVALS)
def test_intervals_hold_the_estimate_and_widen_with_the_level(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    risk, narrow = curves(model, X[:8]), model.predict_interval(X[:8], TIMES, level=0.5)
    lower, upper = model.predict_interval(X[:8], TIMES)
    assert lower.shape == upper.shape == risk.shape
    assert (
        np.diff([0 * risk, lower, narrow[0], risk, narrow[1], upper, risk**0], axis=0) >= 0
    ).all()
    assert np.median(upper - lower) > 0.03


@each(REGRESSIONS)
def test_the_summary_agrees_with_the_attributes(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    table = model.summary(level=0.9)
    assert " ".join(table) == "estimate se lower upper z p ratio ratio_lower ratio_upper note"
    assert table.index.equals(model.params_.index)
    assert table.index.equals(model.covariance_.columns)
    assert_allclose(table["se"], np.sqrt(np.diag(model.covariance_)))
    assert_allclose(table["ratio"], np.exp(model.params_))
    assert model.coef_names_.tolist() == model.feature_names_in_.tolist() == ["b", "a"]
    own = table.xs("a", level="term")
    assert_allclose(own[["estimate", "se"]].T, [model.coef_[:, 1], model.coef_se_[:, 1]])
    assert_allclose(own["upper"], own["estimate"] + 1.6448536269514722 * own["se"])
    assert_allclose(own["z"], own["estimate"] / own["se"])
    assert model.converged_


@each(REGRESSIONS)
def test_a_part_can_have_its_own_columns(cls):
    X, y = problem(cls)
    part = make(cls).fit(X, y).params_.index[0][0]
    by_name = make(cls, covariates={part: ["a"]}).fit(X, y)
    by_position = make(cls, covariates={part: [1]}).fit(X.to_numpy(), y)
    assert (by_name.coef_ == 0).ravel().tolist() == [True] + [False] * (by_name.coef_.size - 1)
    assert (part, "b") not in by_name.params_.index
    assert_allclose(by_name.coef_, by_position.coef_)


@each(REGRESSIONS)
def test_the_lasso_selects_and_no_penalty_depends_on_units(cls):
    X, y = problem(cls)
    assert not make(cls, alpha=10, l1_ratio=1).fit(X, y).coef_.any()
    model = make(cls, alpha=0.02, l1_ratio=0.5).fit(X, y)
    rescaled = clone(model).fit(X * [1e4, 1e-3] + 7, y)
    assert_allclose(rescaled.coef_ * [1e4, 1e-3], model.coef_, atol=1e-6)
    assert np.abs(model.coef_).sum() < np.abs(make(cls).fit(X, y).coef_).sum()
    assert all("L1" in note for note in model.summary().xs("a", level="term")["note"])


@each(REGRESSIONS)
def test_an_unfinished_fit_says_so(cls):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = make(cls, max_iter=1).fit(*problem(cls))
    assert not model.converged_
    assert "did not converge" in model.summary()["note"].iloc[0]


@each(REGRESSIONS)
def test_fractional_frequencies_get_a_note(cls):
    X, y = problem(cls)
    assert "fractional" in make(cls).fit(X, y, np.full(len(y), 1.5)).summary()["note"].iloc[0]


@each(RISK_MODELS)
def test_a_listed_cause_without_events_keeps_its_slice_at_zero(cls):
    X, y = problem(cls)
    plain = make(cls).fit(X, y)
    model = make(cls, causes=[*plain.causes_, -7]).fit(X, y)
    assert model.causes_[0] == -7
    assert not curves(model, X[:5], [*TIMES, np.inf])[:, 1].any()
    assert_allclose(curves(model, X[:5])[:, [0, 2, 3]], curves(plain, X[:5]), atol=1e-6)


@each([cls for cls in RISK_MODELS if cls is not skcr.ShenThallMultistate])
def test_score_matches_causes_by_label(cls):
    X, time, event = first_events()
    y, seen = target(cls, time, event), event != 1
    model = make(cls, horizon=0.8).fit(X[seen], y[seen])
    grid = np.linspace(0, 0.8, 100)
    risk = curves(model, X, grid)[:, 1]
    scores = [integrated_brier_score(y, r, grid, cause=c) for c, r in ((1, 0 * risk), (2, risk))]
    assert model.score(X, y) == pytest.approx(-np.mean(scores))


@each(RISK_MODELS)
def test_a_multistate_target_is_read_as_its_first_event(cls):
    X, time, event = first_events()
    model = make(cls).fit(X, target(skcr.ShenThallMultistate, time, event))
    assert (model.causes_.tolist(), model.causes_.dtype) == ([1, "death"], object)
    if cls is not skcr.ShenThallMultistate:
        plain = make(cls).fit(X, target(cls, time, event))
        assert_allclose(curves(model, X[:5]), curves(plain, X[:5]))


@each(ESTIMATORS)
def test_a_pickle_names_only_public_classes_and_predicts_the_same(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    stored = pickle.dumps(model, protocol=2)
    named = {arg for op, arg, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    assert {n for n in named if n.startswith(("skcr", "pandas"))} == {f"skcr {cls.__name__}"}
    assert_array_equal(curves(pickle.loads(stored), X[:5]), curves(model, X[:5]))


@each(ESTIMATORS)
def test_a_failed_fit_leaves_the_estimator_as_it_was(cls):
    X, y = problem(cls)
    model = make(cls)
    with pytest.raises(ValueError, match="missing"):
        model.fit(X, y, np.full(len(y), np.nan))
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="missing"):
        model.fit(X.assign(c=1.0), y, np.full(len(y), np.nan))
    assert_array_equal(model.predict(X), before)
    assert not hasattr(model.fit(X.to_numpy(), y), "feature_names_in_")


@each(RISK_MODELS)
def test_predictions_reach_through_nested_pipelines_and_searches(cls):
    X, y = problem(cls)
    search = GridSearchCV(make_pipeline(make(cls)), {}, cv=CauseStratifiedKFold(2))
    nested = make_pipeline(StandardScaler(), "passthrough", search).fit(X, y)
    expected = curves(make(cls).fit(X, y), X[:5])
    assert_allclose(skcr.predict_cumulative_incidence(nested, X[:5], TIMES), expected, atol=1e-6)


@each(PARAMETRIC)
def test_row_log_likelihoods_add_up_and_samples_can_be_refitted(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    assert model.log_likelihood(X, y).sum() == pytest.approx(model.log_likelihood_, abs=1e-8)
    drawn = model.sample(X, follow_up=np.linspace(1, 2, len(y)), random_state=0)
    assert_array_equal(drawn, model.sample(X, follow_up=np.linspace(1, 2, len(y)), random_state=0))
    assert make(cls).fit(X, drawn).params_.index.equals(model.params_.index)
    if cls is not skcr.PlackettDale:
        count = len(model.params_)
        assert model.aic_ == pytest.approx(2 * count - 2 * model.log_likelihood_)
        assert model.bic_ == pytest.approx(np.log(len(y)) * count - 2 * model.log_likelihood_)


@each(WRAPPERS)
def test_a_wrapper_refuses_clusters_and_points_to_the_bootstrap(cls):
    X, y = problem(cls)
    with pytest.raises(ValueError, match="bootstrap"):
        make(cls).fit(X, y, cluster=np.arange(len(y)))
    with pytest.raises(ValueError, match="bootstrap"):
        make(cls).fit(X, y).predict_interval(X)


def test_all_nine_risk_models_run_in_one_comparison():
    X, y = problem(skcr.ShenThallMultistate, 400)
    table = compare_models({cls.__name__: make(cls) for cls in RISK_MODELS}, X, y, cv=2).summary()
    assert isinstance(table, pd.DataFrame)
    assert table.shape[0] == 2 * (len(RISK_MODELS) + 1)
    assert not table["failed_folds"].any()
    scores = table["integrated_brier"].groupby("model").mean()
    assert scores["AalenJohansen"] == pytest.approx(scores["no covariates"])
    assert (
        scores[[c.__name__ for c in RISK_MODELS if supports_of(c).covariates]]
        < scores["no covariates"]
    ).all()
