import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from sklearn.base import clone

import skcr
from skcr import GompertzCIF
from skcr.datasets import load_diabetic, load_melanoma, load_mgus2
from skcr.exceptions import DataWarning
from skcr.inference import likelihood_ratio_test, score_test
from tests.helpers import PARAMETRIC, curves, each, first_events, make, problem

MGUS, MELANOMA = load_mgus2(return_X_y=True), load_melanoma(return_X_y=True)


def spline(**settings):
    return GompertzCIF(baseline="spline", **settings)


def knots_of(model):
    return list(model.params_.attrs["skcr"]["knots"].values())


def truncated_powers(u, knots):
    """Royston and Parmar's own basis, and its derivative."""
    share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])

    def power(p):
        each = np.maximum(u[:, None] - knots, 0) ** p
        return each[:, 1:-1] - share * each[:, :1] - (1 - share) * each[:, -1:]

    return np.column_stack([u**0, u, power(3)]), np.column_stack([0 * u, u**0, 3 * power(2)])


def royston_parmar(X, time, failed, entry, n_knots, odds):
    """The maximum by a general optimiser: the log-likelihood, the coefficients and their errors."""
    knots = np.quantile(np.log(time[failed]), np.linspace(0, 1, n_knots + 2))
    basis, slope = truncated_powers(np.log(time), knots)
    at_entry = truncated_powers(np.log(np.maximum(entry, 1e-300)), knots)[0]
    width = basis.shape[1]

    def loss(p):
        eta, before = (each @ p[:width] + X @ p[width:] for each in (basis, at_entry))
        cumulative = (lambda eta: np.log1p(np.exp(eta))) if odds else np.exp
        log_hazard = eta - odds * cumulative(eta) - np.log(time)
        events = log_hazard[failed] + np.log(slope[failed] @ p[:width])
        return (cumulative(eta) - cumulative(before) * (entry > 0)).sum() - events.sum()

    def gradient(p):
        return np.array([loss(p + 1e-30j * step).imag for step in np.eye(len(p))]) * 1e30

    def hessian(p):
        return np.array([gradient(p + s) - gradient(p - s) for s in 1e-6 * np.eye(len(p))]) / 2e-6

    start = np.r_[-2, 1, np.zeros(n_knots + X.shape[1])]
    with np.errstate(all="ignore"):
        best = minimize(
            lambda p: np.nan_to_num(loss(p), nan=1e9),
            start,
            jac=gradient,
            hess=hessian,
            method="trust-exact",
        )
    return -best.fun, best.x[width:], np.sqrt(np.diag(np.linalg.inv(hessian(best.x))))[width:]


@pytest.mark.parametrize(
    ("n_knots", "link", "late"), [(1, 0, False), (3, 0, False), (3, 1, False), (2, 0, True)]
)
def test_one_cause_has_the_maximum_of_royston_and_parmars_own_form(n_knots, link, late):
    X, time, failed = (MGUS[0] - [70, 0]).to_numpy() / [10, 1], MGUS[1]["time"], MGUS[1]["observed"]
    entry = np.random.default_rng(0).uniform(0.01, 0.08, len(time)) * late
    y = skcr.make_target(time=time, event=failed * 1, entry=entry)
    model = spline(knots=n_knots, link=link).fit(X, y)
    highest, coef, se = royston_parmar(X, time, failed, entry, n_knots, link)
    assert model.log_likelihood_ == pytest.approx(highest, abs=1e-6)
    assert_allclose([model.coef_[0], model.coef_se_[0]], [coef, se], atol=1e-6)


@each(PARAMETRIC)
def test_no_knots_is_weibull_and_more_are_no_worse(cls):
    X, y = problem(cls)
    weibull = make(cls, baseline="weibull").fit(X, y)
    none, three = (make(cls, baseline="spline", knots=k).fit(X, y) for k in (0, 3))
    assert none.log_likelihood_ == pytest.approx(weibull.log_likelihood_, abs=1e-7)
    assert_allclose(curves(none, X[:3]), curves(weibull, X[:3]), atol=1e-6)
    assert three.log_likelihood_ > weibull.log_likelihood_
    terms = three.params_.index.get_level_values("term")[:5].tolist()
    assert terms == ["(log_level)", *(f"(slope_{j})" for j in range(4))]
    assert_allclose(curves(pickle.loads(pickle.dumps(three)), X[:3]), curves(three, X[:3]), 0, 0)


def test_hazards_peaks_limits_and_samples_agree_with_the_curves():
    X, y = MELANOMA
    model, times = spline(constrained=False).fit(X, y), np.geomspace(1e-3, 30, 20_001)
    risk, hazard = curves(model, X[:1], times)[0, 1], model.predict_hazard(X[:1], times)[0, 0]
    integral = cumulative_trapezoid(hazard, times, initial=0)
    assert_allclose(integral - np.log1p(-risk[0]), -np.log1p(-risk), atol=1e-6)
    assert model.predict_hazard_peak(X[:1])[0, 0] == pytest.approx(times[hazard.argmax()], 1e-3)
    assert_allclose(model.predict_cure_fraction(X[:1]), 0)
    assert_allclose(curves(model, X[:1], 0)[0, :, 0], [1, 0, 0])
    drawn = model.sample(X.iloc[[0] * 10_000], follow_up=4, random_state=0)
    assert_allclose(
        np.bincount(drawn["event"]) / 10_000, curves(model, X[:1], 4)[0, :, 0], atol=0.015
    )


def test_of_two_peaks_the_higher_is_given():
    random = np.random.default_rng(0)
    time = np.exp(np.r_[random.normal(0, 0.2, 100), random.normal(1.2, 0.1, 500)])
    y = skcr.make_target(time=np.r_[time, [9] * 300], event=[1] * 600 + [0] * 300)
    model, times = (
        spline(knots=[0.5, 1, 1.5, 2.5, 3.3, 4.5]).fit(None, y),
        np.geomspace(0.3, 9, 9000),
    )
    hazard = model.predict_hazard(None, times)[0, 0]
    assert (np.diff(np.sign(np.diff(hazard))) < 0).sum() > 1
    assert model.predict_hazard_peak(None)[0, 0] == pytest.approx(times[hazard.argmax()], 1e-3)


def test_the_hazard_stays_positive_across_a_gap_in_the_events():
    random = np.random.default_rng(0)
    time = np.r_[random.uniform(1, 2, 150), random.uniform(200, 210, 150)]
    model = spline(knots=5).fit(None, skcr.make_target(time=time, event=np.ones(300)))
    assert "on_bound" in set(model.diagnostics_["code"])
    assert (model.predict_hazard(None, np.geomspace(0.1, 500, 2000)) >= 0).all()


def test_knots_follow_weights_as_repeats_and_times_in_any_unit():
    X, time, event = first_events()
    y, weight = skcr.make_target(time=time, event=event), np.arange(240) % 3 + 1
    rows = np.repeat(np.arange(240), weight)
    weighted, repeated = spline().fit(X, y, weight), spline().fit(X.iloc[rows], y[rows])
    expected = np.quantile(np.log(time[rows][event[rows] == 1]), np.linspace(0, 1, 5))
    assert_allclose(np.log([knots_of(m)[0] for m in (weighted, repeated)]), [expected] * 2)
    seconds = spline(robust=True).fit(
        X, skcr.make_target(time=time * 3e7, event=event), weight / 1e3
    )
    assert_allclose([weighted.coef_, seconds.coef_], [repeated.coef_] * 2, atol=1e-7)


@pytest.mark.parametrize(("n_events", "used"), [(1, 0), (14, 0), (15, 1), (24, 2), (25, 3)])
def test_each_parameter_needs_five_events(n_events, used):
    time = np.random.default_rng(0).exponential(size=60)
    model = spline().fit(None, skcr.make_target(time=time, event=np.arange(60) < n_events))
    assert len(model.params_) == used + 2
    assert ("fewer_knots" in set(model.diagnostics_["code"])) == (used < 3)


def test_tied_knots_are_merged_and_events_at_zero_moved():
    time = np.r_[np.zeros(5), np.full(70, 2.0), np.linspace(3, 9, 25)]
    with pytest.warns(DataWarning, match="time 0"):
        model = spline().fit(None, skcr.make_target(time=time, event=np.ones(100)))
    assert_allclose(knots_of(model)[0], [1, 2, 2**0.75 * 3**0.25, 9])
    assert "merged_knots" in set(model.diagnostics_["code"])


@pytest.mark.parametrize("knots", [-1, 2.5, True, "3", None, [2], [2, 1], [0, 1], 31, {9: 1}])
def test_other_knots_are_refused(knots):
    with pytest.raises(ValueError, match="knots"):
        spline(knots=knots).fit(*MELANOMA)


def test_knots_without_a_spline_are_noted():
    assert GompertzCIF(knots=2).fit(*MELANOMA).diagnostics_["code"].tolist() == ["knots_unused"]


@pytest.mark.parametrize("late", [False, True])
def test_a_spline_contains_weibull_and_splines_with_some_of_its_knots(late):
    random = np.random.default_rng(1)
    X, entry = random.normal(size=(2500, 1)), random.uniform(0.05, 0.1, 2500) * late
    time = entry + random.exponential(size=2500) * np.exp(-0.3 * X[:, 0])
    y = skcr.make_target(time=time, event=np.ones(2500), entry=entry)
    larger = spline().fit(X, y)
    for smaller, df in (
        (GompertzCIF(baseline="exponential"), 4),
        (GompertzCIF(baseline="weibull"), 3),
        (spline(knots=1), 2),
    ):
        ratio, score = (
            likelihood_ratio_test(smaller.fit(X, y), larger),
            score_test(smaller, clone(larger), X, y),
        )
        assert ratio.df == score.df == df
        assert ratio.statistic == pytest.approx(
            2 * (larger.log_likelihood_ - smaller.log_likelihood_)
        )
        # Where the smaller model is true, the tests agree in large samples.
        assert score.statistic == pytest.approx(ratio.statistic, rel=0.2)
    for smaller, reason in (
        (spline(knots=2), "knots that the second lacks"),
        (GompertzCIF(), "not a case"),
    ):
        with pytest.raises(ValueError, match=reason):
            likelihood_ratio_test(smaller.fit(X, y), larger)
        with pytest.raises(ValueError, match=reason):
            score_test(smaller, larger, X, y)


def test_a_sandwich_adjusts_the_test_of_weibull_within_a_spline():
    X, y = load_diabetic(return_X_y=True)
    rows = np.repeat(np.arange(len(y)), 3)

    def statistic(rows):
        small, large = (
            skcr.PlackettDale(baseline=name).fit(X.iloc[rows], y[rows], cluster=rows)
            for name in ("weibull", "spline")
        )
        return likelihood_ratio_test(small, large).statistic

    assert statistic(rows) == pytest.approx(statistic(np.unique(rows)), 1e-5)
