"""Cox and Fine–Gray with more columns than rows."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import skcr
from skcr import CauseSpecificCox as Cox
from skcr import FineGray
from skcr.exceptions import DataWarning, FitWarning
from tests.helpers import TIMES, each


def wide(n=60, p=70, seed=0, **more):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p)) * random.uniform(0.5, 3, p) + random.normal(size=p)
    latent = random.exponential(size=(n, 3)) / np.exp(0.8 * (X / X.std(axis=0))[:, :3])
    time = np.round(latent.min(axis=1) / np.median(latent), 2) + 0.01
    more = {name: value(time) for name, value in more.items()}
    y = skcr.make_target(time=time, event=latent.argmin(axis=1), **more)
    return pd.DataFrame(X).add_prefix("g"), y


CASES = {
    "lasso": (Cox(), {}),
    "net": (Cox(l1_ratio=0.4, robust=True, penalty_factor={"g5": 0, "g1": 0.5}), {}),
    "ridge": (Cox(l1_ratio=0.0, penalty_factor={"g5": 0}), {}),
    "shared": (Cox(shared=["g1", "g7", "g30"], proportional_baselines=True), {}),
    "periods": (Cox(time_varying={"g1": [0.4], "g9": [0.3, 0.6]}, shared="g1"), {}),
    "strata": (Cox(strata="centre", covariates={1: ["g1", "g4", "stage"]}), {}),
    "entry": (FineGray(ties="efron"), {"entry": lambda time: time * (np.arange(60) % 3 / 4)}),
    "fine-gray": (FineGray(strata="centre", time_varying={"g2": [0.4]}), {}),
    "censoring": (FineGray(censoring="cox", time_varying={"g2": [0.4]}), {}),
}


@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_screening_changes_nothing_that_a_fit_to_all_columns_at_once_gives(case, monkeypatch):
    (model, more), weight = CASES[case], 1 + np.arange(60) % 2
    X, y = wide(p=100 if case == "ridge" else 70, **more)
    X = X.assign(centre=np.arange(60) // 30, stage=pd.Categorical(list("abc") * 20))
    model = clone(model).set_params(alpha=0.07)
    model.l1_ratio = model.l1_ratio or 1.0 * (case != "ridge")
    screened = clone(model).fit(X, y, sample_weight=weight)
    monkeypatch.setattr("skcr.data._read._is_wide", lambda *_: False)
    plain = model.fit(X, y, sample_weight=weight)
    assert (screened._fit.estimates.covered is None) == (case == "ridge")
    screened = pickle.loads(pickle.dumps(screened))
    pd.testing.assert_frame_equal(screened.summary(), plain.summary(), rtol=1e-5, atol=1e-7)
    pd.testing.assert_frame_equal(screened.covariance_, plain.covariance_, rtol=1e-5, atol=1e-8)
    findings = (set(map(tuple, each.diagnostics_.to_numpy())) for each in (screened, plain))
    assert next(findings) == next(findings)
    for result in (
        lambda each: [each.coef_, each.coef_se_],
        lambda each: [each.log_likelihood_, getattr(each, "aic_", 0), each.score(X, y)],
        lambda each: each.predict_interval(X[:3], TIMES, after=[0, 0.1, 0.3]),
        lambda each: each.residuals(X, y),
        lambda each: [each.residuals(X, y, kind) for kind in ("score", "schoenfeld", "dfbeta")],
    ):
        assert_allclose(result(screened), result(plain), rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
@pytest.mark.parametrize("l1_ratio", [1.0, 0.02])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimality_conditions_hold_by_breslows_score_written_out(seed, l1_ratio):
    X, y = wide(40, 400, seed)
    X["copy"], alpha = X["g1"], 0.02 / l1_ratio**0.5
    model = Cox(alpha=alpha, l1_ratio=l1_ratio, ties="breslow").fit(X, y)
    Z = ((X - X.mean()) / X.std(ddof=0)).to_numpy()
    for cause, b in zip(model.causes_, model.coef_ * X.std(ddof=0).to_numpy(), strict=True):
        failed = y["event"] == cause
        at_risk = (y["time"] >= y["time"][failed, None]) * np.exp(Z @ b)
        score = (Z[failed] - at_risk @ Z / at_risk.sum(axis=1, keepdims=True)).sum(axis=0) / 40
        pull = (score - alpha * (1 - l1_ratio) * b) / (alpha * l1_ratio)
        assert_allclose(pull[b != 0], np.sign(b[b != 0]), atol=1e-4)
        assert np.abs(pull).max() < 1 + 1e-4


@each([Cox, FineGray])
def test_thousands_of_columns_need_no_square_matrix_unless_there_is_no_l1_penalty(cls):
    X, y = wide(50, 6000)
    X = X.to_numpy()
    tracemalloc.start()
    model = cls(alpha=0.2, l1_ratio=1).fit(X, y)
    table, (lower, upper) = model.summary(), model.predict_interval(X[:2], TIMES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 4
    assert len(pickle.dumps(model)) < 2 * X.nbytes
    assert (lower < upper).all()
    assert ((table["estimate"] == 0) == table["note"].str.startswith("set to 0")).all()
    assert (model.diagnostics_["code"] == "lasso_zero").sum() == (model.coef_ == 0).sum()
    for settings in ({"alpha": 0.2}, {"alpha": 0.2, "l1_ratio": 1, "penalty_factor": [0] * 6000}):
        with pytest.raises(ValueError, match="12000 coefficients"):
            cls(**settings).fit(X, y)


@each([Cox, FineGray])
def test_a_wide_fit_reports_constants_absent_causes_no_columns_and_no_convergence(cls):
    X, y = wide()
    with pytest.warns(DataWarning, match="'g8'"):
        model = cls(alpha=5.0, l1_ratio=1, causes=[1, 2, 3]).fit(X.assign(g8=2.0), y)
    assert not model.coef_.any()
    assert model.diagnostics_["code"].value_counts().to_dict() == {
        "lasso_zero": 138,
        "no_events": 70,
        "collinear": 2,
    }
    bare = cls(causes=[1, 2, 3]).fit(None, y)
    assert_allclose(model.predict_interval(X[:1], TIMES), bare.predict_interval(None, TIMES))
    with pytest.warns(ConvergenceWarning):
        assert not cls(alpha=0.01, l1_ratio=1, max_iter=1).fit(X, y).converged_
    with pytest.warns(FitWarning, match="'safe' separates"):
        cls(alpha=0.1, l1_ratio=1, penalty_factor={"safe": 0}).fit(
            X.assign(safe=y["event"] == 0), y
        )


@pytest.mark.parametrize("settings", [{}, {"ties": "efron", "time_varying": {"g1": [0.5]}}])
def test_a_sandwich_built_for_many_rows_is_that_for_few(settings, monkeypatch):
    (X, y), cluster = wide(300, 4), np.arange(300) // 2
    few = FineGray(**settings).fit(X, y, cluster=cluster)
    interval = few.predict_interval(X[:2], TIMES)
    monkeypatch.setattr("skcr.likelihoods._partial_assembly._MANY_ROWS", 0)
    monkeypatch.setattr("skcr.likelihoods._meat._MANY_UNITS", 0)
    many = FineGray(**settings).fit(X, y, cluster=cluster)
    assert_allclose(many.covariance_, few.covariance_, rtol=1e-6, atol=1e-10)
    assert_allclose(many.predict_interval(X[:2], TIMES), interval)
