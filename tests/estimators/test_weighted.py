import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import skcr
from skcr import GompertzCIF
from skcr.datasets import load_melanoma, load_mgus2, load_transplant, make_competing_risks
from skcr.exceptions import DataWarning, FitWarning
from skcr.inference import likelihood_ratio_test, score_test, wald_test
from tests.helpers import curves, first_events, standard_errors

MGUS, MELANOMA, TRANSPLANT = (
    load(return_X_y=True) for load in (load_mgus2, load_melanoma, load_transplant)
)
BASELINES = ["exponential", "weibull", "gompertz", "gompertz3", "gompertz4", "spline"]


def weighted(**settings):
    return GompertzCIF(method="weighted", **settings)


def codes(model):
    return set(model.diagnostics_["code"])


def late_rows(n=120):
    """Tied times, entries and weights."""
    (X, time, event), random = first_events(n), np.random.default_rng(0)
    time = np.ceil(time * 20) / 20 + 0.5
    entry = np.round(0.5 + (time - 0.55) * random.uniform(size=n) ** 3, 2)
    return X.to_numpy(), time, event, entry, random.integers(1, 4, n) * 1.0


def literal_rows(p, cause, X, time, event, entry, weight):
    """Each row's term for a Gompertz baseline, with a loop for every sum."""
    grid, free, W = np.unique(np.r_[time, entry]), 1.0, {}
    for t in grid[1:]:
        at_risk = weight[(entry < t) & (t <= time)].sum()
        W[t] = at_risk / free
        free *= 1 - weight[(time == t) & (event > 0)].sum() / at_risk
    rises = np.diff(np.expm1(p[1] * grid) / p[1])
    counted = [
        [1.0 * (a < t) if t <= s else W[t] / W[s] * (e not in (0, cause)) for t in grid[1:]]
        for a, s, e in zip(entry, time, event, strict=True)
    ]
    linear = p[0] + X @ p[2:]
    return (event == cause) * (linear + p[1] * time) - np.exp(linear) * (counted @ rises)


def slopes(function, p):
    return np.array([function(p + 1e-30j * step).imag for step in np.eye(len(p))]).T * 1e30


def test_mgus2_has_the_reference_values():
    model = weighted().fit(*MGUS)
    assert_allclose(model.coef_, [[-0.01728, -0.26272], [0.05840, 0.37183]], atol=5e-6)
    assert_allclose(model.coef_se_, [[0.00573, 0.18624], [0.00368, 0.06691]], atol=5e-6)


@pytest.mark.parametrize("reading", ["counts", "survey", "clusters"])
def test_the_estimates_and_the_sandwich_are_the_literal_ones(reading):
    X, time, event, entry, weight = data = late_rows(60)
    y, cluster = skcr.make_target(time=time, event=event, entry=entry), np.arange(60) // 4
    model = weighted(robust=reading == "survey")
    model.fit(X, y, weight, cluster if reading == "clusters" else None)
    influences = []
    for cause in (1, 2):
        p = model.params_[cause].to_numpy()

        def scores(p, cause=cause):
            return slopes(lambda q: literal_rows(q, cause, *data), p)

        assert_allclose(weight @ scores(p), 0, atol=1e-6)
        hessian = [weight @ (scores(p + s) - scores(p - s)) / 2e-5 for s in 1e-5 * np.eye(4)]
        influences.append(scores(p) @ np.linalg.inv(hessian))
    units = np.hstack(influences) * (np.sqrt(weight) if reading == "counts" else weight)[:, None]
    units = units.reshape(15, 4, -1).sum(axis=1) if reading == "clusters" else units
    assert_allclose(model.covariance_, units.T @ units, rtol=1e-5, atol=1e-8)


def test_a_penalty_is_on_the_scaled_coefficients_per_unit_of_weight():
    X, time, event, entry, weight = data = late_rows(40)
    y = skcr.make_target(time=time, event=event, entry=entry)
    scale = np.sqrt(np.diag(np.cov(X.T, aweights=weight, ddof=0)))

    def loss(p):
        return (
            0.05 * ((p[2:] * scale) ** 2).sum() - weight @ literal_rows(p, 1, *data) / weight.sum()
        )

    best = minimize(loss, [0, -1, 0, 0], jac=lambda p: slopes(loss, p), tol=1e-9)
    assert_allclose(weighted(alpha=0.1).fit(X, y, weight).params_[1], best.x, atol=1e-6)
    assert not weighted(alpha=1, l1_ratio=1).fit(X, y, weight).coef_.any()


@pytest.mark.parametrize("baseline", BASELINES)
def test_with_one_cause_it_is_the_likelihood_with_a_sandwich(baseline):
    X, y = MELANOMA[0], skcr.make_target(time=MELANOMA[1]["time"], event=MELANOMA[1]["event"] == 1)
    model = weighted(baseline=baseline).fit(X, y)
    joint = GompertzCIF(baseline=baseline, robust=True).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(joint.log_likelihood_, abs=1e-5)
    assert_allclose([model.coef_, model.coef_se_], [joint.coef_, joint.coef_se_], atol=1e-5)


@pytest.mark.parametrize("baseline", ["gompertz", "spline"])
def test_spells_and_repeats_change_nothing(baseline):
    X, time, event, entry, weight = late_rows()
    y, model = skcr.make_target(time=time, event=event, entry=entry), weighted(baseline=baseline)
    expected = model.fit(X, y, weight).summary()[["estimate", "se"]]
    rows = np.repeat(np.arange(120), weight.astype(int))
    assert_allclose(model.fit(X[rows], y[rows]).summary()[["estimate", "se"]], expected, 1e-5)
    cut, rows = (entry + time) / 2, np.tile(np.arange(120), 2)
    y = skcr.make_target(
        entry=np.r_[entry, cut], time=np.r_[cut, time], event=np.r_[0 * event, event], subject=rows
    )
    assert_allclose(
        model.fit(X[rows], y, weight[rows]).summary()[["estimate", "se"]], expected, 1e-5
    )


@pytest.mark.parametrize("data", [MGUS, MELANOMA, TRANSPLANT])
def test_with_a_spline_it_follows_fine_gray_and_aalen_johansen(data):
    model, fine_gray = (
        weighted(baseline="spline").fit(*data),
        skcr.FineGray(ties="efron").fit(*data),
    )
    assert (np.abs(model.coef_ - fine_gray.coef_) < 0.5 * fine_gray.coef_se_).all()
    assert "far_from_data" not in codes(model)


@pytest.mark.parametrize("baseline", ["spline", "gompertz"])
@pytest.mark.parametrize("gap", [0.0, 50.0])
def test_blocks_bins_and_the_subsample_change_nothing(monkeypatch, baseline, gap):
    X, time, event, entry, weight = late_rows(900)
    time = time + np.arange(900) * 1e-5
    # With a gap, the first rows have all failed before the others enter.
    early = np.arange(900) < 200
    event, factor = np.where(early, np.maximum(event, 1), event), np.where(early, 1 / (1 + gap), 1)
    y = skcr.make_target(time=time * factor, event=event, entry=entry * factor)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        expected = weighted(baseline=baseline).fit(X, y, weight)
    assert not gap or "no_one_left" in codes(expected)
    monkeypatch.setattr("skcr.likelihoods._weighted._BLOCK", 100)
    monkeypatch.setattr("skcr.likelihoods._fixed_times._BLOCK", 70)
    monkeypatch.setattr("skcr.estimators._weighted._BINS", 40)
    monkeypatch.setattr("skcr.estimators._weighted._SAMPLE_ROWS", 150)
    monkeypatch.setattr("skcr.estimators._weighted._ROWS_PER_PARAMETER", 1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = weighted(baseline=baseline).fit(X, y, weight)
    assert found.converged_
    assert_allclose([found.coef_, found.coef_se_], [expected.coef_, expected.coef_se_], atol=1e-7)


def test_curves_start_at_the_first_entry():
    X, time, event, entry, _ = late_rows()
    y = skcr.make_target(time=time, event=event, entry=entry)
    model, subject = weighted(constrained=False).fit(X, y), [[0, 0]]
    log_kappa, rho = model.params_[1].iloc[:2]
    expected = -np.expm1(-np.exp(log_kappa) * (np.exp(rho) - np.exp(rho * 0.5)) / rho)
    assert_allclose(curves(model, subject, [0, 0.3, 0.5, 1])[0, 1], [0, 0, 0, expected])
    assert not model.predict_hazard(subject, 0.3).any()
    assert not standard_errors(model, subject, 0.3).any()
    drawn = model.sample(subject * 5000, follow_up=1, random_state=0)
    assert drawn["time"].min() > 0.5
    assert (drawn["event"] == 1).mean() == pytest.approx(expected, abs=0.02)
    assert not codes(model) & {"before_first_entry", "risk_before_entry"}


def test_a_spline_converges_where_late_entry_draws_its_slopes_to_zero():
    # The hazard is 3 / t · log(t / 36): H is a polynomial in log t, which is the family's limit.
    random = np.random.default_rng(2)
    entry, X = random.uniform(40, 60, 1500), random.normal(size=(1500, 1))
    spent = random.exponential(size=1500) * np.exp(-0.5 * X[:, 0]) / 1.5
    time = 36 * np.exp(np.sqrt(np.log(entry / 36) ** 2 + spent))
    y = skcr.make_target(time=np.minimum(time, 120), event=time < 120, entry=entry)
    model, cox = weighted(baseline="spline").fit(X, y), skcr.CauseSpecificCox(robust=True).fit(X, y)
    assert model.n_iter_ < 30
    assert_allclose([model.coef_, model.coef_se_], [cox.coef_, cox.coef_se_], atol=2e-3)
    lower, upper = model.predict_interval([[0]], 70)
    assert (
        lower[0, 0, 0]
        < np.exp(1.5 * (np.log(40 / 36) ** 2 - np.log(70 / 36) ** 2))
        < upper[0, 0, 0]
    )


def test_no_one_is_carried_across_an_emptied_cohort():
    X, time, event, entry, _ = late_rows()
    y = skcr.make_target(
        time=np.r_[0.4, time], event=np.r_[2, event], entry=np.r_[0.4 - 1e-9, entry]
    )
    with pytest.warns(FitWarning, match="Everyone at risk"):
        model = weighted().fit(np.vstack([[0, 0], X]), y)
    assert_allclose(model.params_[1], weighted().fit(X, y[1:]).params_[1], atol=1e-6)


def test_events_at_zero_are_moved_under_a_spline():
    X, y = MGUS
    zero, moved = y.copy(), y.copy()
    zero["time"][:3], moved["time"][:3] = 0, y["time"].min() / 2
    with pytest.warns(DataWarning, match="time 0"):
        model = weighted(baseline="spline").fit(X, zero)
    assert_allclose(model.params_, weighted(baseline="spline").fit(X, moved).params_, atol=1e-7)


def test_what_has_no_meaning_is_refused_and_the_sandwich_tests_work():
    X, y = MGUS
    for link in ("logit", "estimate", {2: 0.5}):
        with pytest.raises(ValueError, match="method='weighted' cannot take link"):
            weighted(link=link).fit(X, y)
    small, large = weighted().fit(X[["age"]], y), weighted().fit(X, y)
    assert not hasattr(large, "aic_")
    assert not hasattr(large, "bic_")
    with pytest.raises(ValueError, match="method='weighted' has no likelihood"):
        likelihood_ratio_test(small, large)
    with pytest.raises(ValueError, match="differ in method"):
        score_test(small, GompertzCIF(), X, y)
    score, wald = score_test(small, weighted(), X, y), wald_test(large, "male")
    assert (score.df, score.statistic) == (2, pytest.approx(wald.statistic, rel=0.1))


@pytest.mark.parametrize("link", ["cloglog", "logit"])
def test_a_bent_joint_fit_warns_and_has_no_errors(link):
    X, y = TRANSPLANT
    with pytest.warns(FitWarning, match='method="weighted"'):
        model = GompertzCIF(link=link).fit(X, y)
    assert np.isnan(model.covariance_).all(axis=None)
    assert np.isnan(model.predict_interval(X[:2], 1)).all()
    assert np.isnan(wald_test(model, "year").pvalue)
    assert np.isfinite(model.predict(X)).all()


@pytest.mark.parametrize(("data", "distance"), [(MGUS, 1.5), (MELANOMA, 1.4), (TRANSPLANT, 4.6)])
def test_the_joint_fit_warns_only_far_from_the_weighted_one(data, distance):
    with warnings.catch_warnings(record=True, action="always") as caught:
        joint, model = GompertzCIF().fit(*data), weighted().fit(*data)
    assert (np.abs(joint.coef_ - model.coef_) / model.coef_se_).max().round(1) == distance
    assert len(caught) == np.isnan(joint.coef_se_).all() == (distance > 3)


@pytest.mark.parametrize("model", [GompertzCIF(), skcr.ClaytonJointCR(association=1)])
def test_a_curve_from_before_the_first_entry_points_to_after(model):
    X, y = make_competing_risks(600, n_features=1, censoring=0.6, random_state=0, return_X_y=True)

    def fit(entry):
        seen = y["time"] > entry
        late = skcr.make_target(
            time=y["time"][seen], event=y["event"][seen], entry=np.full(seen.sum(), entry)
        )
        return model.fit(X[seen], late).diagnostics_.set_index("code")["message"]

    assert "before_first_entry" not in fit(0.0)
    assert "after=" in fit(0.001)["before_first_entry"]
    with pytest.warns(FitWarning, match="after="):
        assert "risk_before_entry" in fit(np.quantile(y["time"], 0.4))
