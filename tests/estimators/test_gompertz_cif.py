from functools import partial

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.base import clone

import skcr
from skcr import GompertzCIF
from skcr.datasets import load_melanoma, load_mgus2, load_transplant
from skcr.exceptions import FitWarning
from tests.helpers import density, published_baseline, published_survival, standard_errors
from tests.reference import cohort

MGUS, MELANOMA, TRANSPLANT = (
    load(return_X_y=True) for load in (load_mgus2, load_melanoma, load_transplant)
)
FREE = {"constrained": False}


def bent_transplant():
    with pytest.warns(FitWarning, match="weighted"):
        return GompertzCIF().fit(*TRANSPLANT)


@pytest.mark.parametrize(
    ("data", "settings", "log_likelihood", "coef", "se"),
    [
        (MGUS, {}, -3472.5155, [-0.0880, -0.4066, 0.5884, 0.3545], None),
        (
            MGUS,
            FREE,
            -3470.7171,
            [-0.0363, -0.2952, 0.6095, 0.3912],
            [0.0773, 0.1658, 0.0353, 0.0658],
        ),
        (
            MELANOMA,
            {},
            -283.3661,
            [0.0943, 0.7474, 0.7972, -0.0825],
            [0.0825, 0.1541, 0.2284, 0.2552],
        ),
        (MELANOMA, {"link": "logit"}, -282.1625, [0.0741, 0.9715, 0.8683, -0.0929], None),
        (TRANSPLANT, {}, -596.186, [-0.2251, -0.1262, 0.7894, 0.1976], None),
        (TRANSPLANT, FREE, -478.8149, [-0.7033, -0.2585, -1.1038, -0.3197], None),
    ],
)
def test_the_reference_fits_are_reached(data, settings, log_likelihood, coef, se):
    bent = data is TRANSPLANT and not settings
    model = bent_transplant() if bent else GompertzCIF(**settings).fit(*data)
    decades = np.where(model.coef_names_ == "age", 10, 1)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-3)
    assert_allclose((model.coef_ * decades).ravel(), coef, atol=2e-4)
    if se:
        assert_allclose((model.coef_se_ * decades).ravel(), se, atol=2e-4)


def test_the_reference_fit_without_covariates_is_reached():
    model = GompertzCIF().fit(None, MGUS[1])
    table = model.summary()
    assert model.log_likelihood_ == pytest.approx(-3666.0787, abs=1e-3)
    assert_allclose(table["ratio"].iloc[[0, 2]], [0.00781, 0.09067], atol=1e-5)
    assert_allclose(table["estimate"].iloc[[1, 3]], [-0.0384, -0.0365], atol=1e-4)


@pytest.fixture(scope="module")
def melanoma_fits():
    names = ("exponential", "weibull", "gompertz", "gompertz3", "gompertz4")
    fits = {name: GompertzCIF(baseline=name).fit(*MELANOMA) for name in names}
    return fits | {"estimate": GompertzCIF(link="estimate").fit(*MELANOMA)}


def test_the_best_of_several_maxima_is_found(melanoma_fits):
    found = {name: model.log_likelihood_ for name, model in melanoma_fits.items()}
    assert found["estimate"] == pytest.approx(-278.905, abs=1e-3)
    assert found["gompertz3"] == pytest.approx(-279.346, abs=1e-3)
    assert found["gompertz4"] > -275.15
    assert found["exponential"] < min(found["weibull"], found["gompertz"])
    assert_allclose(
        melanoma_fits["estimate"].params_.xs("(link)", level="term"), [2.96, 37], rtol=0.01
    )
    assert "ridge" in melanoma_fits["gompertz4"].summary()["note"].sum()
    assert GompertzCIF(baseline="gompertz4").fit(None, MGUS[1]).log_likelihood_ > -3653.2


@pytest.mark.parametrize("name", ["exponential", "weibull", "gompertz3", "gompertz4", "estimate"])
def test_rows_and_hazards_follow_the_published_formulas(melanoma_fits, name):
    model, (X, y) = melanoma_fits[name], (part[::23] for part in MELANOMA)
    expected, hazards = [], []
    for (_, x), (event, t, _) in zip(X.iterrows(), y, strict=True):
        laws = [published_survival(model, cause, x) for cause in (1, 2)]
        free = laws[0](t) + laws[1](t) - 1
        expected.append(mp.log(density(laws[event - 1], t) if event else free))
        hazards.append(
            [density(laws[0], 2) / laws[0](2), density(laws[0], 2) / (laws[0](2) + laws[1](2) - 1)]
        )
    assert_allclose(model.log_likelihood(X, y), np.array(expected, float), atol=1e-7)
    found = [
        model.predict_hazard(X, 2, kind=kind)[:, 0, 0]
        for kind in ("subdistribution", "cause_specific")
    ]
    assert_allclose(np.transpose(found), np.array(hazards, float), rtol=1e-7)


def test_the_larger_families_are_gompertz_at_their_neutral_values():
    margin = pytest.importorskip("skcr.distributions._baselines").BASELINES
    log_t, rho = np.log([0.1, 1.0, 7.0]), -0.4
    g1 = np.expm1(rho) / rho
    # η = 0; and α = θ = 1, for which w = κ, here 0.3.
    neutral = {
        "gompertz3": (rho, 0.0),
        "gompertz4": (rho, 0.3 * np.exp(rho) / (1 + 0.3 * g1), np.log1p(0.3 * g1)),
    }
    for name, shapes in neutral.items():
        family = margin[name]
        with np.errstate(all="ignore"):
            log_cumulative = next(family.logs(log_t, *family.constants(*shapes)))
            factor = np.log(0.3 * g1) - next(family.logs(0.0, *family.constants(*shapes)))
            terms = {
                term.name: value for term, value in family.report(factor, 1.0, *shapes).items()
            }
        assert_allclose(np.exp(factor + log_cumulative), 0.3 * np.expm1(rho * np.exp(log_t)) / rho)
        assert_allclose(
            list(terms.values()),
            [np.log(0.3), rho, *([0] if name == "gompertz3" else [1, 0])],
            atol=1e-12,
        )


def test_the_hazard_peak_is_the_subjects_own(melanoma_fits):
    X, y = MELANOMA
    terms = melanoma_fits["gompertz3"].params_[1]
    peak = melanoma_fits["gompertz3"].predict_hazard_peak(X[:2])[:, 0]
    assert_allclose(peak, np.log(1 / terms["(eta)"]) / terms["(rho)"])
    assert np.isnan(melanoma_fits["gompertz"].predict_hazard_peak(X)).all()
    assert np.isnan(melanoma_fits["estimate"].predict_hazard_peak(X)).all()
    # The log-logistic hazard peaks where the odds are φ − 1.
    model = GompertzCIF(baseline={1: "weibull"}, link="logit").fit(X, y)
    terms, risk = model.params_[1], np.exp(X[:5] @ model.coef_[0])
    expected = np.exp(terms["(log_scale)"]) * ((terms["(shape)"] - 1) / risk) ** (
        1 / terms["(shape)"]
    )
    assert_allclose(model.predict_hazard_peak(X[:5])[:, 0], expected)


def test_the_cure_fraction_is_the_limit_of_a_falling_hazard():
    model = GompertzCIF(**FREE).fit(None, MGUS[1])
    terms = model.params_.unstack()
    cured = np.exp(np.exp(terms["(log_kappa)"]) / terms["(rho)"])
    assert_allclose(model.predict_cure_fraction(None)[0], [max(cured.sum() - 1, 0), *cured])


def test_the_constraint_holds_in_training_rows_and_stops_predictions():
    (X, y), rows = TRANSPLANT, np.arange(811)
    times, position = np.unique(y["time"], return_inverse=True)
    free, held = GompertzCIF(**FREE).fit(X, y), bent_transplant()
    totals = free.predict_cumulative_incidence(X, times)[:, 1:].sum(axis=1)[rows, position]
    assert totals.max() == pytest.approx(1.84, abs=0.01)
    assert "active constraint" in held.summary()["note"].iloc[0]
    stopped = held.predict_cumulative_incidence(X, [50, np.inf])
    assert_allclose(stopped.sum(axis=1), 1)
    object.__setattr__(held._fit.curves.model, "constrained", False)
    totals = held.predict_cumulative_incidence(X, times)[:, 1:].sum(axis=1)[rows, position]
    assert totals.max() == pytest.approx(1, abs=1e-8)


def literal(parameters, X, y):
    """Each row's log-likelihood and total risk, for two Gompertz causes."""
    log_kappa, rho, *beta = np.reshape(parameters, (2, -1)).T
    risk = np.exp(log_kappa + X @ np.array(beta))

    def cumulative(t):
        return risk * np.expm1(rho * t[:, None]) / rho

    total = -np.expm1(-cumulative(y["time"])).sum(axis=1)
    log_f = np.log(risk) + rho * y["time"][:, None] - cumulative(y["time"])
    rows = np.where(
        y["observed"],
        log_f[np.arange(len(y)), y["event"] - 1],
        np.log(np.maximum(1 - total, 1e-300)),
    )
    if "entry" in y.dtype.names:
        rows -= np.log(np.maximum(1 + np.expm1(-cumulative(y["entry"])).sum(axis=1), 1e-300))
    return rows, total


def numerical(function, x, step=1e-4):
    return np.array(
        [(function(x + s) - function(x - s)) / (2 * step) for s in step * np.eye(len(x))]
    ).T


@pytest.mark.parametrize("late", [False, True])
def test_the_constrained_maximum_and_covariance_match_a_general_optimiser(late, monkeypatch):
    # These data press hard on the constraint, and the formula is to be seen all the same.
    monkeypatch.setattr("skcr.estimators._weighted._BENT", np.inf)
    data = cohort("untied")
    X, y = data.X.to_numpy(), (data.late if late else data.y).copy()
    y["event"], y["observed"] = (
        np.where(y["observed"] | (y["time"] < 3), y["event"], 1),
        y["observed"] | (y["time"] >= 3),
    )
    model = GompertzCIF().fit(X, y)
    x = model.params_.to_numpy()
    assert literal(x, X, y)[0].sum() == pytest.approx(model.log_likelihood_, abs=1e-8)
    inside = {"type": "ineq", "fun": lambda p: 1 - literal(p, X, y)[1]}
    best = minimize(
        lambda p: -literal(p, X, y)[0].mean(),
        x - 0.02,
        method="SLSQP",
        constraints=inside,
        tol=1e-13,
    )
    assert_allclose(x, best.x, atol=1e-5)
    V = np.linalg.inv(-numerical(lambda p: numerical(lambda q: literal(q, X, y)[0].sum(), p), x))
    A = numerical(lambda p: literal(p, X, y)[1], x)[literal(x, X, y)[1] > 1 - 1e-7]
    assert len(A)
    assert_allclose(model.covariance_, V - V @ A.T @ np.linalg.solve(A @ V @ A.T, A @ V), atol=2e-6)


@pytest.mark.parametrize("baseline", ["exponential", "weibull", "gompertz"])
def test_without_covariates_a_constrained_covariance_is_how_the_estimates_follow_a_row(baseline):
    # Raising a row's weight moves the estimates by the covariance times that row's score.
    y, random = cohort("untied").y, np.random.default_rng(0)
    y, weight = y[y["observed"]], random.integers(1, 4, y["observed"].sum()) * 1.0
    model = GompertzCIF(baseline=baseline, tol=1e-12).fit(None, y, weight)
    assert model.summary()["note"].str.contains("active constraint").all()

    def log_density(parameters, row):
        terms = pd.Series(parameters, model.params_.index)[y["event"][row]]
        hazard = partial(published_baseline, terms)
        return float(mp.log(density(lambda t: mp.exp(-hazard(t)), y["time"][row])))

    for row in (3, 40):
        step = 0.01 * (np.arange(len(y)) == row)
        up, down = (clone(model).fit(None, y, weight + s).params_ for s in (step, -step))
        score = numerical(partial(log_density, row=row), model.params_.to_numpy(), 1e-6)
        assert_allclose(model.covariance_ @ score, (up - down) / 0.02, rtol=1e-4, atol=1e-7)


def test_the_sandwich_and_the_intervals_follow_from_the_literal_likelihood():
    X, y = MELANOMA[0].to_numpy() / [10, 1], MELANOMA[1]
    plain, robust = GompertzCIF().fit(X, y), GompertzCIF(robust=True).fit(X, y)
    x, V = plain.params_.to_numpy(), plain.covariance_.to_numpy()
    scores = numerical(lambda p: literal(p, X, y)[0], x, 1e-5)
    assert_allclose(robust.covariance_, V @ scores.T @ scores @ V, rtol=1e-5, atol=1e-8)
    at_five = skcr.make_target(time=[5] * 3, event=[1] * 3)
    slope = numerical(lambda p: literal(p, X[:3], at_five)[1], x, 1e-5)
    assert_allclose(
        standard_errors(plain, X[:3], 5)[:, 0, 0], np.sqrt(np.diag(slope @ V @ slope.T)), rtol=1e-6
    )


def test_delayed_entry_needs_the_constraint():
    with pytest.raises(ValueError, match="constrained=True"):
        GompertzCIF(**FREE).fit(None, cohort("untied").late)


def test_samples_have_the_predicted_frequencies_even_past_the_stop():
    model, subject = (
        bent_transplant(),
        pd.DataFrame({"blood_group_o": [1], "year": [1990]}),
    )
    drawn = model.sample(subject.iloc[[0] * 20_000], follow_up=100, random_state=0)
    assert model.predict_survival_function(subject, 99) < 1e-12
    for t, risk in zip(
        [0.5, 99], model.predict_cumulative_incidence(subject, [0.5, 99])[0].T, strict=True
    ):
        assert_allclose(
            np.bincount(drawn["event"] * (drawn["time"] <= t)) / 20_000, risk, atol=0.012
        )


def test_only_the_terms_of_a_family_with_rival_maxima_carry_its_caution():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    notes = GompertzCIF(baseline={1: "gompertz3"}).fit(X, y).summary()["note"]
    noted = notes.index[notes.str.contains("too narrow")].tolist()
    assert noted == [(1, "(log_kappa)"), (1, "(rho)"), (1, "(eta)")]


@pytest.mark.parametrize(("family", "noted"), [("gompertz3", False), ("gompertz4", True)])
def test_the_caution_names_risks_only_where_their_intervals_fall_short(family, noted):
    _, y = skcr.datasets.load_melanoma(return_X_y=True)
    notes = GompertzCIF(baseline={1: family}).fit(None, y).summary()["note"]
    assert ("risks' may be too narrow" in notes[1, "(rho)"]) == noted


@pytest.mark.parametrize(
    ("baseline", "link", "terms", "limit"),
    [
        ("gompertz3", "cloglog", {"(eta)": 0.1}, 0.0),
        ("gompertz", 2.0, {}, 0.5 / 2),
        ("gompertz4", "logit", {"(alpha)": 0.4, "(log_theta)": -1.0}, 0.5 * 0.4),
    ],
)
def test_a_hazard_has_its_limit_at_infinity(baseline, link, terms, limit):
    """Where H grows as exp(a t), the hazard under the link c tends to a / c."""
    table = {(1, term): v for term, v in ({"(log_kappa)": -3.0, "(rho)": 0.5} | terms).items()}
    model = skcr.from_parameters(skcr.GompertzCIF(baseline=baseline, link=link), table)
    assert_allclose(model.predict_hazard(None, [1e3, 1e20, np.inf]), limit, rtol=1e-6)
