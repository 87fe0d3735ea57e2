"""Predictions for many subjects on one grid, against each subject's own adaptive quadrature."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

import skcr
from skcr.likelihoods import _joint

TIMES = [0, 1e-6, *np.linspace(0.01, 3, 30), 50, np.inf]
# Shen and Thall's leukaemia fit, which has a spike: (shape, scale, link) of each part.
LEUKAEMIA = {
    "death": (1.228, 0.276, 1.798),
    1: (17.991, 0.070, 14.646),
    "after 1": (1.543, 1.062, 2.271),
    2: (3.486, 0.264, 1.321),
    "after 2": (1.124, 0.361, 0.845),
}


def subjects():
    x = np.random.default_rng(0).normal(size=120)
    return pd.DataFrame({"x": np.r_[x, 8, -8, 1e6, -1e6]})


def clayton(association, rho, link):
    params = {}
    for part, (kappa, slope) in {1: (-0.5, 0.8), 2: (-1.5, -0.5)}.items():
        params |= {(part, "(log_kappa)"): kappa, (part, "(rho)"): rho / part, (part, "x"): slope}
    model = skcr.ClaytonJointCR(association=association, link=link)
    return skcr.from_parameters(model, pd.Series(params))


def shen_thall(copula, association):
    params = {}
    for slope, (part, (shape, scale, link)) in enumerate(LEUKAEMIA.items()):
        params |= {(part, "(log_scale)"): np.log(scale), (part, "(shape)"): shape}
        params |= {(part, "(link)"): link, (part, "x"): 0.3 * (slope - 2)}
    model = skcr.ShenThallMultistate(copula=copula, association=association)
    return skcr.from_parameters(model, pd.Series(params))


def in_small_batches(predict, X):
    size = _joint.MANY - 1
    return np.concatenate([predict(X[start : start + size]) for start in range(0, len(X), size)])


@pytest.mark.parametrize("association", [0, 0.5, 1, 1 + 1e-7, 3, 300])
@pytest.mark.parametrize(("rho", "link"), [(0.5, "cloglog"), (-0.7, "logit"), (0.1, 1e-7)])
@pytest.mark.parametrize("n_times", [20, len(TIMES)])
def test_claytons_risks_do_not_depend_on_the_batch(association, rho, link, n_times):
    model, X, times = clayton(association, rho, link), subjects(), TIMES[:n_times]
    together = model.predict_cumulative_incidence(X, times)
    alone = in_small_batches(lambda own: model.predict_cumulative_incidence(own, times), X)
    assert_allclose(together, alone, atol=5e-7)
    assert_allclose(together.sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize(("copula", "association"), [("fgm", -0.7), ("plackett", 8)])
def test_the_states_of_a_spiked_model_do_not_depend_on_the_batch(copula, association, monkeypatch):
    monkeypatch.setattr("skcr.likelihoods._multistate._MANY", _joint.MANY)
    model, X = shen_thall(copula, association), subjects()
    for predict in (model.predict_cumulative_incidence, model.predict_state_probabilities):
        alone = in_small_batches(lambda own, f=predict: f(own, TIMES[::6]), X)
        assert_allclose(predict(X, TIMES[::6]), alone, atol=5e-7)


def test_only_the_outliers_need_a_grid_of_their_own(monkeypatch):
    sizes, careful = [], _joint.split_mass
    monkeypatch.setattr(_joint, "split_mass", lambda f, n, c: sizes.append(n) or careful(f, n, c))
    clayton(3, 0.5, "cloglog").predict_cumulative_incidence(subjects(), TIMES[:20])
    assert 2 <= sum(sizes) <= 4


def test_a_rare_start_does_not_magnify_the_error():
    model, X = clayton(3, 0.5, "cloglog"), subjects()[:120] / 4
    assert model.predict_survival_function(X, 5.0).min() < 1e-7
    alone = in_small_batches(lambda own: model.predict_cumulative_incidence(own, 5.2, 5.0), X)
    assert_allclose(model.predict_cumulative_incidence(X, 5.2, 5.0), alone, atol=1e-6)


def test_repeated_rows_get_what_each_gets_alone():
    X, y = skcr.datasets.load_myeloid(return_X_y=True)
    model = skcr.ShenThallMultistate(link="cloglog").fit(X, y)
    kinds, back = np.unique(X.to_numpy(), axis=0, return_inverse=True)
    alone, times = type(X)(kinds, columns=X.columns), np.quantile(y["time"], [0.3, 0.8])
    for predict in (model.predict_cumulative_incidence, model.predict_state_probabilities):
        assert_allclose(predict(X, times), predict(alone, times)[back.ravel()], atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "slope", "times"), [(1.5, 1.0, [4.0]), (3.0, 0.3, [0.5, 1, 2, 3, 4, 5, 6, 8, 12])]
)
def test_each_subjects_hazard_may_change_causes_at_a_time_of_its_own(shape, slope, times):
    """That happens where the cumulative hazards cross, and can leave the total risk right."""
    params = {(1, "(log_scale)"): 0, (1, "(shape)"): 1, (1, "x"): 0}
    params |= {(2, "(log_scale)"): 1, (2, "(shape)"): shape, (2, "x"): slope}
    model = skcr.from_parameters(skcr.ClaytonJointCR(baseline="weibull", association=10), params)
    x = np.linspace(-2, 2, 300)

    def density(t):
        joint = np.logaddexp(9 * t, 9 * (t / np.e) ** shape * np.exp(slope * x))
        return np.exp(9 * t - (joint + np.log1p(-np.exp(-joint))) * 10 / 9)

    steps = [quad_vec(density, *ends, epsabs=1e-10)[0] for ends in pairwise([0, *times])]
    risks = model.predict_cumulative_incidence(pd.DataFrame({"x": x}), times)
    assert_allclose(risks[:, 1], np.cumsum(steps, axis=0).T, rtol=0, atol=2e-7)


def test_states_with_constant_baseline_hazards_and_a_link_are_the_integrals():
    params = {(part, "(log_scale)"): 0.0 for part in ("death", 1, "after 1")}
    params |= {("death", "x"): 0.0, (1, "x"): 0.5, ("after 1", "x"): -0.5}
    model = skcr.ShenThallMultistate(baseline="exponential", link="logit", association=0)
    x = np.linspace(-2, 2, 50)
    onset, after = np.exp(0.5 * x), np.exp(-0.5 * x)
    alive, _ = quad_vec(
        lambda u: onset / (1 + onset * u) ** 2 / (1 + u) / (1 + after * (2 - u)), 0, 2
    )
    found = skcr.from_parameters(model, params).predict_state_probabilities(
        pd.DataFrame({"x": x}), [2.0]
    )
    assert_allclose(found[:, 1, 0], alive, rtol=0, atol=2e-7)


@pytest.mark.parametrize(("theta", "slope", "end"), [(0.02, 4, 2), (50, 1, 0.5)])
def test_each_subjects_survival_after_an_event_may_drop_at_a_time_of_its_own(theta, slope, end):
    """A strong association does that, and leaves the total of the living and the dead right."""
    params = {("death", "(log_scale)"): 2, (1, "(log_scale)"): 0, ("after 1", "(log_scale)"): 0}
    params |= {("death", "x"): 0, (1, "x"): 0, ("after 1", "x"): slope}
    model = skcr.ShenThallMultistate(
        baseline="exponential", link="cloglog", copula="plackett", association=theta
    )
    x = np.linspace(-2, 2, 50)

    def density(u):
        a, b = np.exp(-u), np.exp(-(end - u) * np.exp(slope * x))
        inner = 1 + (theta - 1) * (a + b)
        root = np.sqrt(inner**2 - 4 * theta * (theta - 1) * a * b)
        return a * np.exp(-u / np.e**2) * (1 - (inner - 2 * theta * b) / root) / 2

    found = skcr.from_parameters(model, params).predict_state_probabilities(
        pd.DataFrame({"x": x}), [end]
    )
    assert_allclose(found[:, 1, 0], quad_vec(density, 0, end, epsabs=1e-10)[0], rtol=0, atol=2e-7)
