"""Values and both derivatives against mpmath, at and near the points where formulas cancel."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcr.distributions._baselines import BASELINES
from skcr.distributions._clayton import joint_cumulative, spearman_rho
from skcr.distributions._jet import Jet
from skcr.distributions._margin import Margin, log_time
from skcr.distributions._pairs import PAIR_COPULAS, PLACKETT
from skcr.distributions._special import damped, damped_exp, growth, log_growth
from tests.helpers import density, published_baseline

NEAR_ZERO = [0.0, 1e-13, -1e-7, 1e-4, -4.9e-3, 5.1e-3, 0.3]


def check(function, exact, point, rtol=1e-9, atol=1e-13):
    """`function` on Jets against the numerical derivatives of `exact`, at 80 digits."""
    with np.errstate(all="ignore"):
        jet = function(*(Jet.variable(np.array([v], float), i) for i, v in enumerate(point)))
    with mp.workdps(120):
        at, n = [mp.mpf(v) + mp.mpf(10) ** -40 for v in point], len(point)

        def slope(*which):
            return float(
                mp.diff(exact, at, [which.count(i) for i in range(n)], h=mp.mpf(10) ** -25)
            )

        found, expected = [jet.value], [slope()]
        for i in range(n):
            found += [jet.gradient.get(i, 0), *(jet.hessian.get((i, j), 0) for j in range(i, n))]
            expected += [slope(i), *(slope(i, j) for j in range(i, n))]
    assert_allclose([np.ravel(v)[0] for v in found], expected, rtol=rtol, atol=atol)


@pytest.mark.parametrize("rate", [*NEAR_ZERO, -30, 30])
def test_growth_is_smooth_through_zero(rate):
    check(growth, lambda r, x: mp.expm1(r * x) / r, [rate, 2.0])
    check(log_growth, lambda r, v: mp.log(mp.expm1(r * mp.exp(v)) / r), [rate, np.log(2)])


@pytest.mark.parametrize("c", [*NEAR_ZERO, 37])
def test_damping_is_smooth_through_zero_and_finite_far_out(c):
    check(damped, lambda c, x: mp.log1p(c * x) / c, [c, 2.0])
    for log_x in [np.log(2), -40] + [900] * (c > 0.1):
        check(damped_exp, lambda c, v: mp.log1p(c * mp.exp(v)) / c, [abs(c), log_x])


FAMILIES = [
    ("exponential", ()),
    ("weibull", (0.5,)),
    ("weibull", (18.0,)),
    *[("gompertz", (rho,)) for rho in (1e-9, -0.7, 2.0)],
    *[("gompertz3", shapes) for shapes in ((0.5, -0.8), (-1.0, 0.4), (0.3, 1e-9))],
    *[("gompertz4", shapes) for shapes in ((0.5, -0.4, 0.3), (-1.0, 1e-9, 3.0), (9.0, 0.2, 7.0))],
]


@pytest.mark.parametrize(("name", "shapes"), FAMILIES)
@pytest.mark.parametrize("c", [0.0, 1.0, 14.6])
def test_a_margin_is_its_published_formula(name, shapes, c):
    family, unit, times = BASELINES[name], 3.0, np.array([0.4, 2.0, 3.5])
    terms = {term.name: value for term, value in family.report(-0.7, unit, *shapes).items()}

    def cumulative(t):
        return mp.log1p(c * published_baseline(terms, t)) / c if c else published_baseline(terms, t)

    with np.errstate(all="ignore"):
        margin = Margin(family, family.constants(*shapes), c, -0.7, np.log(unit))
        found, ends = (
            margin.rates(np.log(times)),
            margin.cumulative(log_time(np.array([0, 1e9, np.inf]))),
        )
    assert_allclose(found.cumulative, [float(cumulative(mp.mpf(t))) for t in times], rtol=1e-10)
    assert_allclose(
        np.exp(found.log_hazard), [-float(density(cumulative, t)) for t in times], rtol=1e-9
    )
    assert ends[0] < 1e-100
    assert found.cumulative[-1] <= ends[1] <= ends[2] * (1 + 1e-12) < np.inf


@pytest.mark.parametrize("rho", [0.0, 1e-6, -0.8])
@pytest.mark.parametrize("bend", [0.0, -1e-6, 0.6])
@pytest.mark.parametrize("damping", [1e-8, 0.999, 1.001, 30.0])
def test_the_largest_family_has_exact_derivatives_through_zero(rho, bend, damping):
    family = BASELINES["gompertz4"]

    def log_cumulative(rho, bend, damping):
        def g(t):
            return mp.expm1(rho * t) / rho

        share = -mp.expm1(-damping)
        rate, inner = bend * g(1) / mp.exp(rho), mp.log1p(mp.expm1(damping) * g(1.7) / g(1)) / share
        return mp.log(mp.expm1(rate * inner) / rate)

    def ours(*shapes):
        return next(family.logs(np.log([1.7]), *family.constants(*shapes)))

    check(ours, log_cumulative, [rho, bend, damping], atol=1e-10)


def plackett(theta, u, v):
    s = 1 + (theta - 1) * (u + v)
    return 2 * theta * u * v / (s + mp.sqrt(s**2 - 4 * theta * (theta - 1) * u * v))


@pytest.mark.parametrize("theta", [1e-4, 0.5, 1.0, 1 + 1e-9, 4.0, 1e6])
@pytest.mark.parametrize("point", [(0.1, 0.2), (2.0, 0.01), (0.7, 0.7001), (9.0, 20.0)])
def test_plackett_is_accurate_over_its_whole_range(theta, point):
    def exact(du, dv):
        def value(p, a, b):
            with mp.workdps(200):
                copula = lambda u, v: plackett(mp.exp(p), u, v)  # noqa: E731
                return mp.log(
                    mp.diff(copula, (mp.exp(-a), mp.exp(-b)), (du, dv), h=mp.mpf(10) ** -55)
                )

        return value

    for function, orders in (
        (PLACKETT.log_joint, (0, 0)),
        (PLACKETT.log_conditional, (1, 0)),
        (PLACKETT.log_density, (1, 1)),
    ):
        check(function, exact(*orders), [np.log(theta), *point], rtol=1e-7, atol=1e-8)


def test_fgm_is_its_published_formula():
    fgm, (alpha, u, v) = PAIR_COPULAS["fgm"], (0.8, 0.3, 0.6)
    a, arguments = alpha * (1 - 2 * (1 - u)), (alpha, -np.log(u), -np.log(v))
    assert np.exp(fgm.log_conditional(*arguments)) == pytest.approx(v * (1 - a * (1 - v)))
    assert np.exp(fgm.log_density(*arguments)) == pytest.approx(1 + a * (1 - 2 * (1 - v)))


@pytest.mark.parametrize("association", [0.5, 1 - 1e-9, 1.0, 1.004, 3.0, 900.0])
def test_clayton_is_smooth_through_independence_and_finite_when_steep(association):
    def exact(lam, *cumulative):
        return mp.log(sum(mp.exp((lam - 1) * each) for each in cumulative) - 2) / (lam - 1)

    point = [association, 0.9, 0.901, 0.2]
    check(lambda lam, *rest: joint_cumulative(lam, rest), exact, point, atol=1e-11)


def test_plackett_rank_correlations_match_the_reference_table():
    thetas = [0.545, 0.857, 4.79, 8.821, 10.567]
    taus = [-0.13422, -0.03428, 0.33690, 0.45423, 0.48665]
    rhos = [-0.19987, -0.05140, 0.48292, 0.62780, 0.66464]
    assert_allclose([PLACKETT.kendall_tau(theta) for theta in thetas], taus, atol=5e-6)
    assert_allclose([PLACKETT.spearman_rho(theta) for theta in thetas], rhos, atol=5e-6)
    assert (PLACKETT.kendall_tau(1.0), PLACKETT.spearman_rho(1.0)) == (0, 0)
    # For large θ, 1 − τ tends to π² / (4 √θ).
    assert 1 - PLACKETT.kendall_tau(1e6) == pytest.approx(np.pi**2 / 4e3, rel=5e-3)


def test_clayton_spearman_matches_its_closed_forms():
    found = [spearman_rho(value) for value in (0.0, 0.5, 1.0, 2.0)]
    assert_allclose(found, [-1, -7 / 15, 0, 4 * np.pi**2 - 39], atol=1e-7)
