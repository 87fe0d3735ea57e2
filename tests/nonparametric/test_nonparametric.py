from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import skcr
from skcr.nonparametric._product_integral import ProductIntegral
from tests.reference import TIMES

SMALL = skcr.make_target(time=[1, 1, 1, 2, 2, 3, 3, 4, 5, 5], event=[1, 2, 0, 1, 1, 2, 1, 0, 1, 2])
GROUP = [1, 0, 1, 0, 1, 1, 0, 0, 1, 0]


def test_small_tied_case_has_its_known_answers():
    expected = [1, 0, 3 / 7, 23 / 21, 23 / 21, -1 / 14, 23 / 21, -1 / 14, -1 / 14, -1 / 14]
    assert_allclose(skcr.pseudo_observations(SMALL, 3)[:, 1, 0], expected, atol=1e-12)
    assert skcr.gray_test(SMALL, GROUP, cause=1).statistic == pytest.approx(0.631761, abs=1e-6)


def test_pseudo_observations_match_prodlim(data):
    found = skcr.pseudo_observations(data.y, TIMES)[:40, 1:].swapaxes(0, 1)
    assert_allclose(found, data.r["pseudo"]["values"], atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_pseudo_observations_are_the_leave_one_out_loop(seed):
    random = np.random.default_rng(seed)
    y = skcr.make_target(
        time=random.integers(0, 3 + seed, 14), event=[1, 2, *random.integers(0, 4, 12)]
    )
    times, causes = [0, 1.5, 3, 99], [1, 2, 3]

    def estimate(y):
        return (
            skcr.AalenJohansen(causes=causes)
            .fit(None, y)
            .predict_cumulative_incidence(None, times)[0]
        )

    expected = [14 * estimate(y) - 13 * estimate(np.delete(y, row)) for row in range(14)]
    assert_allclose(skcr.pseudo_observations(y, times, causes=causes), expected, atol=1e-11)


def test_gray_test_matches_cuminc(data):
    frame, expected = data.frame, data.r["gray"]
    two = [skcr.gray_test(data.y, frame.z, cause=k) for k in (1, 2)]
    three = [skcr.gray_test(data.y, frame.group, cause=k, strata=frame.s, rho=1) for k in (1, 2)]
    assert_allclose(
        [r.statistic for r in two + three], expected["two"] + expected["three"], atol=1e-8
    )
    assert (three[0].df, three[0].pvalue) == (2, pytest.approx(chi2.sf(expected["three"][0], 2)))


def test_logrank_test_matches_survdiff(data):
    frame, expected = data.frame, data.r["logrank"]
    assert skcr.logrank_test(data.y, frame.z).statistic == pytest.approx(expected["any"])
    found = skcr.logrank_test(data.y, frame.group, cause=1, strata=frame.s)
    assert found.statistic == pytest.approx(expected["three"])
    if data.name == "untied":  # Without ties it is Cox's score test, which R has for entry.
        late = skcr.logrank_test(data.late, frame.z, cause=1)
        assert late.statistic == pytest.approx(expected["late"])


def test_groups_that_cannot_be_compared_are_refused(data):
    with pytest.raises(ValueError, match="1 distinct"):
        skcr.gray_test(SMALL, [1] * 10, cause=1)
    with pytest.raises(ValueError, match="same variable"):
        skcr.logrank_test(SMALL, GROUP, strata=GROUP)
    with pytest.raises(ValueError, match="delayed entry"):
        skcr.gray_test(data.late, data.frame.z, cause=1)
    with pytest.raises(ValueError, match="delayed entry"):
        skcr.pseudo_observations(data.late, 1)


@pytest.mark.parametrize("product_limit", [True, False])
@pytest.mark.parametrize("n_causes", [1, 2, 5])
def test_merged_jumps_give_the_plain_product(product_limit, n_causes, monkeypatch):
    monkeypatch.setattr("skcr.nonparametric._product_integral._DEARER", 1.0)
    random, size = np.random.default_rng(0), 20_000
    jumps = (random.integers(n_causes, size=size) == np.arange(n_causes)[:, None]) / np.arange(
        size, 0, -1
    )
    risk, stops = np.exp(random.normal(0, 2.5, (n_causes, 40))), np.array([0, 1, 700, 19_000, size])
    own = risk[:, :, None] * jumps[:, None]
    if product_limit:
        own /= np.maximum(own.sum(axis=0), 1)
    steps = np.maximum(1 - own.sum(axis=0), 0) if product_limit else np.exp(-own.sum(axis=0))
    free = np.cumprod(np.c_[np.ones(40), steps], axis=1)[:, :-1]
    expected = np.concatenate([np.zeros((n_causes, 40, 1)), np.cumsum(own * free, axis=2)], axis=2)
    integral = ProductIntegral(jumps, stops, product_limit, 10**6)
    assert_allclose(integral(risk), expected[:, :, stops], rtol=1e-11, atol=1e-11)
    assert sum(merged is not None for merged in integral._merged.values()) >= 2
    for_few = ProductIntegral(jumps, stops[::-1], product_limit, 1)
    assert_allclose(for_few(risk), expected[:, :, stops[::-1]], rtol=1e-11, atol=1e-11)


def test_a_result_prints_as_a_line_for_a_paper_and_its_repr_keeps_every_digit():
    y = skcr.make_target(time=[1, 1, 1, 2, 2, 3, 3, 4, 5, 5], event=[1, 2, 0, 1, 1, 2, 1, 0, 1, 2])
    result = skcr.gray_test(y, [1, 0, 1, 0, 1, 1, 0, 0, 1, 0], cause=1)
    # cuminc gives 0.631761.
    assert str(result) == "chi-squared = 0.632, df = 1, p = 0.427"
    assert repr(result.statistic) in repr(result)
    assert str(replace(result, pvalue=0.0, note="approximate")).endswith("< 1e-300 (approximate)")
