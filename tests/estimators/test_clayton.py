import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import skcr
from skcr import ClaytonJointCR, GompertzCIF
from skcr.datasets import load_melanoma, load_mgus2, load_transplant, make_competing_risks
from tests.helpers import density, published_survival
from tests.reference import cohort

MGUS = load_mgus2(return_X_y=True)


@pytest.fixture(scope="module")
def mgus():
    return ClaytonJointCR().fit(*MGUS)


def test_the_reference_fits_are_reached(mgus):
    row = mgus.association_summary().iloc[0]
    assert mgus.log_likelihood_ == pytest.approx(-3468.0489, abs=1e-3)
    assert_allclose(
        [row["estimate"], row["se"], row["kendall_tau"]],
        [2.3149, 0.4158, 1.3149 / 3.3149],
        atol=2e-4,
    )
    assert row["note"] == ""
    assert_allclose((mgus.coef_ * [10, 1]).ravel(), [0.3754, 0.1230, 0.6462, 0.3616], atol=2e-4)
    assert_allclose((mgus.coef_se_ * [10, 1]).ravel(), [0.1030, 0.1804, 0.0354, 0.0691], atol=2e-4)
    model = ClaytonJointCR().fit(*load_transplant(return_X_y=True))
    assert model.log_likelihood_ == pytest.approx(-512.7598, abs=1e-3)
    assert_allclose(model.association_summary()[["estimate", "se"]], [[0.9977, 0.0634]], atol=2e-4)
    assert_allclose(model.coef_.ravel(), [-0.4476, -0.2399, -0.0977, -0.1529], atol=2e-4)


def test_the_profile_passes_through_the_fit_and_the_two_special_cases(mgus):
    profile = mgus.profile_association(*MGUS, [1, 0, mgus.association_])
    assert_allclose(profile, [-3471.9857, -3472.5155, -3468.0489], atol=1e-3)
    assert profile.index[0] == 1


@pytest.mark.parametrize("name", ["melanoma", "mgus2"])
def test_a_weakly_identified_association_has_no_interval(name):
    model = ClaytonJointCR().fit(None, getattr(skcr.datasets, f"load_{name}")().target)
    row = model.association_summary().iloc[0]
    assert row[["se", "lower", "upper", "tau_lower", "rho_upper", "p"]].isna().all()
    assert ("runs off" if name == "melanoma" else "bound") in row["note"]


def test_an_imprecise_association_is_noted_beside_every_other_term():
    for n_rows, noted in ((300, True), (1384, False)):
        notes = ClaytonJointCR().fit(MGUS[0][:n_rows], MGUS[1][:n_rows]).summary()["note"]
        assert notes[:-1].str.contains("may be too narrow").tolist() == [noted] * 8


def test_a_flat_profile_is_noticed():
    X, y = make_competing_risks(150, n_features=1, effect=0.1, random_state=3, return_X_y=True)
    model = ClaytonJointCR(baseline="weibull").fit(X, y)
    assert model.log_likelihood_ - model.profile_association(X, y, [40]).item() < 1.92
    assert model.association_summary()["upper"].isna().all()


@pytest.mark.parametrize(
    "data", [MGUS, load_melanoma(return_X_y=True), (cohort("untied").X, cohort("untied").late)]
)
def test_association_zero_is_the_direct_model(data):
    joint, direct, X = (
        ClaytonJointCR(association=0).fit(*data),
        GompertzCIF().fit(*data),
        data[0][:6],
    )
    assert_allclose(joint.params_, direct.params_, atol=1e-6)
    assert_allclose(joint.covariance_, direct.covariance_, rtol=1e-4, atol=1e-9)
    assert_allclose(
        *(m.predict_cumulative_incidence(X, [1, 20, np.inf]) for m in (joint, direct)), atol=1e-6
    )


def test_association_one_is_a_separate_fit_for_each_cause(data):
    joint = ClaytonJointCR(association=1, baseline={2: "weibull"}, link={1: "logit"}).fit(
        data.X, data.late
    )
    for cause, settings in ((1, {"link": "logit"}), (2, {"baseline": "weibull"})):
        y = skcr.make_target(
            time=data.frame.time, event=data.frame.event == cause, entry=data.frame.entry
        )
        alone = GompertzCIF(**settings).fit(data.X, y)
        assert_allclose(
            joint.summary().loc[cause, ["estimate", "se"]],
            alone.summary()[["estimate", "se"]],
            atol=1e-7,
        )
        assert_allclose(
            joint.predict_marginal_survival(data.X, 2)[:, cause - 1],
            alone.predict_survival_function(data.X, 2),
            atol=1e-7,
        )
    assert joint.association_summary()["note"].tolist() == ["fixed, not estimated"]


def with_association(n_causes, association, baseline="weibull", link="cloglog"):
    """Margins fitted under independence, and then joined."""
    X, y = make_competing_risks(
        300, n_features=2, n_causes=n_causes, effect=1, shape=1.5, random_state=1, return_X_y=True
    )
    model = ClaytonJointCR(baseline=baseline, link=link, association=1).fit(X, y)
    model._fit.curves.centred.value[-1] = association
    return model, X


@pytest.mark.parametrize(
    ("n_causes", "association"), [(2, 0.2), (2, 3.0), (2, 400.0), (3, 0.6), (3, 5.0)]
)
@pytest.mark.parametrize(("baseline", "c"), [("weibull", 0.0), ("gompertz", 2.0)])
def test_incidences_match_quad_up_to_infinity(n_causes, association, baseline, c):
    model, X = with_association(n_causes, association, baseline, c)
    laws = [
        published_survival(model, k + 1, {"x0": X[0, 0], "x1": X[0, 1]}, c) for k in range(n_causes)
    ]

    def bracket(t):
        return sum(law(t) ** (1 - association) for law in laws) - (n_causes - 1)

    def term(t):
        joint = max(bracket(t), 0) ** (1 / mp.mpf(1 - association))
        return float(density(laws[0], t) * (joint / laws[0](t)) ** association)

    end = brentq(lambda t: float(bracket(t)), 1e-3, 50) if association < 1 else 60.0
    cuts = np.minimum([0, 0.3, 1, 3, 10, 60], end)
    expected = np.cumsum(
        [quad(term, a, b, epsabs=1e-8, limit=200)[0] for a, b in itertools.pairwise(cuts)]
    )
    found = model.predict_cumulative_incidence(X[:1], [0.3, 1, np.inf])[0, 1]
    assert_allclose(found, expected[[0, 1, -1]], atol=1e-6)
    assert model.predict_cure_fraction(X[:1])[0, 1] == pytest.approx(1 - expected[-1], abs=1e-6)


@pytest.mark.parametrize(("n_causes", "association"), [(2, 0.5), (3, 3.0)])
def test_a_large_sample_has_the_predicted_frequencies_and_recovers_the_model(n_causes, association):
    model, X = with_association(n_causes, association)
    X = np.tile(X, (60, 1))
    y = model.sample(X, follow_up=1.5, random_state=0)
    expected = model.predict_cumulative_incidence(X[:300], 0.8).mean(axis=0)[:, 0]
    assert_allclose(np.bincount(y["event"] * (y["time"] <= 0.8)) / len(y), expected, atol=0.012)
    table = ClaytonJointCR(baseline="weibull").fit(X, y).summary()
    assert (np.abs(table["estimate"] - [*model.params_, association]) < 3.5 * table["se"]).all()


def test_simultaneous_events_contribute_the_mixed_derivative_and_count_for_each_cause():
    data = cohort("untied")
    event = np.where((data.frame.event == 1) & (data.frame.id % 4 == 0), 3, data.frame.event)
    y = skcr.make_target(time=data.frame.time, event=event)
    model = ClaytonJointCR(both=3, association=2.5, horizon=2).fit(data.X, y)
    assert model.causes_.tolist() == [1, 2]
    row = np.flatnonzero(event == 3)[0]
    first, second = (published_survival(model, k, data.X.iloc[row]) for k in (1, 2))
    t = y["time"][row]
    mixed = mp.diff(
        lambda a, b: (first(a) ** -1.5 + second(b) ** -1.5 - 1) ** (-1 / mp.mpf(1.5)),
        (t, t),
        (1, 1),
    )
    assert model.log_likelihood(data.X, y)[row] == pytest.approx(float(mp.log(mixed)))
    grid = np.linspace(0, 2, 100)
    risk = model.predict_cumulative_incidence(data.X, grid)
    scores = [
        skcr.metrics.integrated_brier_score(
            skcr.make_target(time=y["time"], event=np.where(event == 3, k, event)),
            risk,
            grid,
            cause=k,
        )
        for k in (1, 2)
    ]
    assert model.score(data.X, y) == pytest.approx(-np.mean(scores))
    with pytest.raises(ValueError, match="exactly two"):
        ClaytonJointCR(both=9).fit(data.X, y)
    with pytest.raises(ValueError, match=r"with 3 causes.*0\.5"):
        ClaytonJointCR(association=0.2).fit(data.X, y)


@pytest.mark.parametrize("association", [0.5, 1, 3])
def test_the_three_hazards_are_the_slopes_of_the_curves(association):
    X, y = skcr.datasets.load_melanoma(return_X_y=True)
    model, times = skcr.ClaytonJointCR(association=association).fit(X, y), np.array([6, 2, 6.0])
    up, here, down = (
        model.predict_cumulative_incidence(X[:3], times + s) for s in (0.01, 0, -0.01)
    )
    density = (up - down)[:, 1:] / 0.02
    latent = np.log([model.predict_marginal_survival(X[:3], times + s) for s in (-1e-4, 1e-4)])
    expected = {
        "subdistribution": density / (1 - here[:, 1:]),
        "cause_specific": density / here[:, :1],
        "marginal": (latent[0] - latent[1]) / 2e-4,
    }
    for kind, values in expected.items():
        assert_allclose(model.predict_hazard(X[:3], times, kind=kind), values, rtol=1e-4)
        assert (model.predict_hazard(X[:3], [0, 1e4, np.inf], kind=kind) >= 0).all()


def test_late_hazards_belong_to_the_margin_that_is_spent_first():
    table = {(k, "(log_scale)"): k for k in (1, 2)} | {(k, "(shape)"): 2 for k in (1, 2)}
    model = skcr.from_parameters(skcr.ClaytonJointCR(baseline="weibull", association=3), table)
    hazards = model.predict_hazard(None, [1e5, np.inf], kind="cause_specific")[0]
    assert_allclose(hazards, [[2e5 / np.exp(2), np.nan], [0, np.nan]])
    assert not model.predict_hazard(None, [1e5, np.inf]).any()


def test_exponential_margins_at_independence_are_poisson_regression():
    from sklearn.linear_model import PoissonRegressor

    X, y = skcr.datasets.load_melanoma(return_X_y=True)
    edges = np.array([0, 3, np.inf])
    patient, period = np.nonzero(y["time"][:, None] > edges[:-1])
    entry, time = edges[period], np.minimum(y["time"][patient], edges[period + 1])
    event = y["event"][patient] * (time == y["time"][patient])
    rows = X.iloc[patient].assign(later=period)
    model = skcr.ClaytonJointCR(baseline="exponential", association=1)
    model.fit(rows, skcr.make_target(entry=entry, time=time, event=event, subject=patient))
    poisson = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    poisson.fit(rows, (event == 1) / (time - entry), sample_weight=time - entry)
    assert_allclose(model.coef_[0], poisson.coef_, atol=1e-7)
