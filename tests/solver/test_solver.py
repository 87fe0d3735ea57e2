import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, rosen, rosen_der, rosen_hess
from sklearn.linear_model import ElasticNet

import skcr
from skcr.estimators._base import problem_of
from skcr.solver._newton import Evaluation, Space, minimise
from tests.helpers import PARAMETRIC, each, first_events, make, problem, target


def squares(seed, n=60, p=12):
    random = np.random.default_rng(seed)
    A = random.normal(size=(n, p)) + random.normal(size=(n, 1))
    b = A @ random.normal(size=p) + random.normal(size=n)

    def loss(x, derivatives):
        error = A @ x - b
        return Evaluation(error @ error / (2 * n), A.T @ error / n, A.T @ A / n)

    return A, b, loss


def solve(loss, start, space, max_iter=100):
    with np.errstate(all="ignore"):
        return minimise(loss, start, space, tol=1e-8, max_iter=max_iter)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("l1_ratio", [0.3, 1.0])
def test_the_elastic_net_is_that_of_scikit_learn(seed, l1_ratio):
    A, b, loss = squares(seed)
    found = solve(loss, np.zeros(12), Space.of(np.ones(12, bool), np.ones(12), 0.4, l1_ratio))
    expected = ElasticNet(0.4, l1_ratio=l1_ratio, fit_intercept=False, tol=1e-14, max_iter=10**5)
    assert_allclose(found.x, expected.fit(A, b).coef_, atol=1e-8)
    assert ((found.x == 0) == (expected.coef_ == 0)).all()


@pytest.mark.parametrize("seed", range(5))
def test_bounds_are_met_exactly_and_agree_with_scipy(seed):
    A, b, loss = squares(seed)
    space = Space(
        np.ones(12, bool), np.full(12, -0.3), np.full(12, 0.7), np.zeros(12), np.zeros(12)
    )
    found, expected = solve(loss, np.zeros(12), space), lsq_linear(A, b, (-0.3, 0.7), "bvls")
    assert_allclose(found.x, expected.x, atol=1e-9)
    assert (space.pinned(found.x) == (expected.active_mask != 0)).all()


def test_a_curved_valley_is_followed_and_an_early_stop_is_reported():
    def loss(x, derivatives):
        return Evaluation(rosen(x), rosen_der(x), rosen_hess(x))

    space, start = Space.of(np.ones(3, bool), np.zeros(3), 0.0, 0.0), np.array([-1.2, 1.0, 0.5])
    found = solve(loss, start, space)
    assert_allclose(found.x, 1, atol=1e-8)
    assert not found.failure
    assert "max_iter" in solve(loss, start, space, max_iter=3).failure


@each(PARAMETRIC)
def test_the_assembled_derivatives_are_those_of_the_summed_rows(cls):
    X, y = problem(cls, 60)
    if cls in (skcr.GompertzCIF, skcr.ClaytonJointCR):
        y = target(cls, y["time"], y["event"], entry=y["time"] / 3)
    model = make(cls, baseline="gompertz4", link="estimate")
    with np.errstate(all="ignore"):
        setup = problem_of(model, X, y, np.arange(60) % 3 + 1, None)
        data, whole = setup.data, setup.likelihood()
        x = setup.start + np.random.default_rng(0).uniform(0.05, 0.2, len(setup.start))

        def at(x):
            return whole.evaluate(x, setup.space.free, 0.1)

        pairs = [(at(x + step), at(x - step)) for step in 1e-5 * np.eye(len(x))]
        here, scores = at(x), np.concatenate([s for _, s in whole.scores(x, setup.space.free, 0.1)])
    assert_allclose(
        here.gradient, [(a.value - b.value) / 2e-5 for a, b in pairs], rtol=1e-5, atol=1e-5
    )
    assert_allclose(
        here.hessian, [(a.gradient - b.gradient) / 2e-5 for a, b in pairs], rtol=1e-5, atol=1e-4
    )
    assert_allclose(data.target.weight @ scores, -here.gradient, atol=1e-8)


@each(PARAMETRIC)
def test_a_search_on_a_subsample_ends_where_one_on_all_rows_does(cls):
    X, y = problem(cls, 400)
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(400), 10))
    many, few = make(cls).fit(X.iloc[rows], y[rows]), make(cls).fit(X, y)
    assert many.log_likelihood_ == pytest.approx(10 * few.log_likelihood_, abs=1e-5)


def test_the_penalty_is_on_standardised_columns_and_the_mean_log_likelihood():
    X, time, event = first_events()
    y, alpha = target(None, time, event), 0.05
    model = skcr.GompertzCIF(alpha=alpha, constrained=False).fit(X, y)
    # At the optimum, the slope of the mean log-likelihood balances that of the ridge.
    for name, column in zip(X, model.coef_.T, strict=True):
        slot = model._fit.curves.layout.linear_slots[0, 1 + X.columns.get_loc(name)]
        values = []
        for step in (1e-5, -2e-5, 1e-5):
            model._fit.curves.centred.value[slot] += step
            values.append(model.log_likelihood(X, y).mean())
        slope = (values[0] - values[1]) / 2e-5
        assert slope == pytest.approx(alpha * column[0] * X[name].std(ddof=0), abs=1e-7)


def test_on_many_rows_the_constraint_is_still_met_exactly(monkeypatch):
    # This fit is bent, which would withhold the covariance.
    monkeypatch.setattr("skcr.estimators._weighted._BENT", np.inf)
    X, y = skcr.datasets.load_transplant(return_X_y=True)
    rows = np.repeat(np.arange(len(y)), 6)
    many, few = skcr.GompertzCIF().fit(X.iloc[rows], y[rows]), skcr.GompertzCIF().fit(X, y)
    assert_allclose(many.params_, few.params_, rtol=1e-6)
    assert_allclose(6 * many.covariance_, few.covariance_, rtol=1e-4, atol=1e-9)


def test_on_many_rows_a_contained_model_on_its_own_peak_is_not_missed():
    # With these covariates the profile of λ has one peak at 0 and another above 1.
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    many = X.iloc[np.tile(np.arange(len(y)), 4)]
    drawn = skcr.GompertzCIF().fit(X, y).sample(many, follow_up=20, random_state=0)
    direct, joint = (cls().fit(many, drawn) for cls in (skcr.GompertzCIF, skcr.ClaytonJointCR))
    assert joint.log_likelihood_ >= direct.log_likelihood_ - 1e-6


@each([skcr.CauseSpecificCox, skcr.FineGray])
def test_secant_steps_on_many_rows_end_at_the_same_maximum(cls):
    X, y = problem(cls)
    rows = np.repeat(np.arange(len(y)), 110)
    many, few = make(cls).fit(X.iloc[rows], y[rows]), make(cls).fit(X, y)
    assert_allclose([many.coef_, many.coef_se_ * 110**0.5], [few.coef_, few.coef_se_], atol=1e-7)


def test_the_reported_value_is_exact_after_a_start_that_is_astronomically_bad():
    def loss(x, derivatives):
        return Evaluation(float(x[0] ** 2 + 3.0 + 1e100 * (x[0] > 0.5)), 2 * x, 2 * np.eye(1))

    found = solve(loss, np.ones(1), Space.of(np.ones(1, bool), np.zeros(1), 0.0, 0.0))
    assert found.value == 3.0
