"""Each saving of the search is checked against the long way round."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import skcr
from skcr.distributions._roots import newton_crossing
from skcr.estimators._base import problem_of
from skcr.likelihoods import _assembly, _totals
from skcr.solver import _constrained, _search
from skcr.solver._constrained import AugmentedLagrangian, minimise_constrained
from skcr.solver._sequential import constrained_step

pytestmark = pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def search_of(model, name):
    X, y = getattr(skcr.datasets, f"load_{name}")(return_X_y=True)
    problem = problem_of(model, X, y, 1 + np.arange(len(y)) % 2, None)
    return problem.search(problem.factors[-1])


@pytest.mark.parametrize("seed", range(5))
def test_a_step_under_linear_constraints_is_that_of_scipy(seed):
    random = np.random.default_rng(seed)
    root, slope = random.normal(size=(8, 5)), 3 * random.normal(size=5)
    hessian, gradients = root.T @ root, random.normal(size=(7, 5))
    values = random.uniform(0, 0.3, 7) - gradients @ random.normal(size=5)
    step, multipliers = constrained_step(hessian, slope, values, gradients)
    expected = minimize(
        lambda d: d @ (slope + 0.5 * hessian @ d),
        np.zeros(5),
        jac=lambda d: slope + hessian @ d,
        constraints={"type": "ineq", "fun": lambda d: values + gradients @ d},
        options={"ftol": 1e-13},
    )
    assert_allclose(step, expected.x, atol=1e-6)
    assert multipliers.max() > 0 <= multipliers.min()
    assert_allclose(slope + hessian @ step, multipliers @ gradients, atol=1e-9)


def test_there_is_no_step_under_contradictory_constraints_or_on_a_saddle():
    opposed = np.array([[1.0, 0.0], [-1.0, 0.0]])
    assert constrained_step(np.eye(2), np.ones(2), -np.ones(2), opposed) is None
    assert constrained_step(np.diag([1.0, -1.0]), np.ones(2), np.ones(2), opposed) is None


@pytest.mark.parametrize("name", ["transplant", "myeloid"])
@pytest.mark.parametrize("alpha", [0.0, 0.002])
def test_a_leap_ends_where_the_stages_do(monkeypatch, name, alpha):
    search = search_of(skcr.GompertzCIF(alpha=alpha, l1_ratio=0.5), name)
    leap, leaps = _constrained.leap, []
    monkeypatch.setattr(_constrained, "leap", lambda *a: leaps.append(leap(*a)) or leaps[-1])
    leapt = minimise_constrained(search.loss, search.start, search.space, 1e-8, 200)
    monkeypatch.setattr(_constrained, "_LEAPS", 0)
    staged = minimise_constrained(search.loss, search.start, search.space, 1e-8, 200)
    assert staged.constrained
    assert_allclose(leaps[-1][0].x, staged.x, atol=1e-6)
    assert_allclose(leapt.x, staged.x, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (skcr.GompertzCIF(link="estimate"), "transplant"),
        (skcr.ClaytonJointCR(association=0.1), "transplant"),
        (skcr.ShenThallMultistate(), "colon"),
        (skcr.ShenThallMultistate(copula="plackett"), "colon"),
    ],
)
def test_rows_in_one_block_give_what_they_give_by_kind(monkeypatch, model, name):
    found = []
    for size, rows in ((np.inf, 10_000), (0, 200)):
        monkeypatch.setattr(_assembly, "_WORTH_SORTING", size)
        monkeypatch.setattr(_totals, "_ROWS", rows)
        search = search_of(model, name)
        stage = AugmentedLagrangian(search.loss, search.space.free)
        found.append(stage(search.start + 0.05 * search.space.free, True))
    for pooled, by_kind in zip(*found, strict=True):
        assert np.isfinite(pooled).all()
        assert_allclose(pooled, by_kind, rtol=1e-9, atol=1e-12)


def test_a_remembered_point_serves_no_other_multipliers():
    used, fresh = (search_of(skcr.GompertzCIF(), "transplant") for _ in range(2))
    x, stages = used.best().x, [AugmentedLagrangian(s.loss, s.space.free) for s in (used, fresh)]
    before = AugmentedLagrangian(used.loss, used.space.free)(x, True)
    for stage in stages:
        stage.multipliers = np.full(len(stage.multipliers), 50.0)
    first, second = (stage(x, True) for stage in stages)
    assert first.value > before.value + 0.01
    assert_allclose(first.hessian, second.hessian, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (skcr.ShenThallMultistate(), "colon"),
        (skcr.ShenThallMultistate(), "myeloid"),
        (skcr.ClaytonJointCR(), "colon"),
        (skcr.ClaytonJointCR(), "myeloid"),
    ],
)
def test_the_shortcuts_save_steps_and_lose_no_maximum(monkeypatch, model, name):
    evaluate, calls = _assembly.Likelihood.evaluate, []
    monkeypatch.setattr(
        _assembly.Likelihood, "evaluate", lambda *given: calls.append(1) or evaluate(*given)
    )
    short, n_short = search_of(model, name).best(), len(calls)
    monkeypatch.setattr(_search.Lookout, "__call__", lambda *given: False)
    monkeypatch.setattr(_search.Search, "_is_beaten", lambda *given: False)
    monkeypatch.setattr(_search, "RIDGE_BEGINS", np.inf)
    assert short.value <= search_of(model, name).best().value + 1e-9
    assert n_short < 0.8 * (len(calls) - n_short)


def test_newtons_roots_are_brents_even_from_a_plateau():
    rates, levels = np.array([0.01, 1.0, 40.0, 3.0]), np.array([0.48, 0.3, 1e-9, 1 - 1e-6])

    def falling(rows, w):
        value = 1 / (1 + np.exp(rates[rows] * w))
        return value - levels[rows], -rates[rows] * value * (1 - value)

    ends = np.full(4, 20.0)
    found = newton_crossing(falling, np.arange(4), -ends, ends, np.array([np.nan, 19, -19, 50]))
    expected = [brentq(lambda w, k=k: falling(k, w)[0], -20, 20, xtol=1e-14) for k in range(4)]
    assert_allclose(found, expected, atol=1e-9)
