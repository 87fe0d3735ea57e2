"""Wald, likelihood-ratio, score and proportionality tests."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr import CauseSpecificCox, ClaytonJointCR, FineGray, GompertzCIF, PlackettDale
from skcr.inference import likelihood_ratio_test, proportionality_test, score_test, wald_test
from tests.helpers import PARAMETRIC, each, make, problem

MGUS = skcr.datasets.load_mgus2(return_X_y=True)
MELANOMA = skcr.datasets.load_melanoma(return_X_y=True)
BLADDER = skcr.datasets.load_bladder(return_X_y=True)


def test_wald_is_the_quadratic_form_over_parts_and_levels(data):
    X = data.X.assign(group=data.frame.group.astype("category"))
    model = FineGray().fit(X, data.y)
    terms = [(cause, f"group_{level}") for cause in (1, 2) for level in (2, 3)]
    gap = model.params_[terms].to_numpy() - 0.1
    statistic = gap @ np.linalg.solve(model.covariance_.loc[terms, terms], gap)
    for form in ("group", terms, 2):
        found = wald_test(make_pipeline(model), form, null=0.1)
        assert_allclose(
            [found.statistic, found.df, found.pvalue], [statistic, 4, chi2.sf(statistic, 4)]
        )
    assert wald_test(model, (1, "x")).pvalue == pytest.approx(model.summary()["p"].iloc[0])
    assert wald_test(CauseSpecificCox(shared="z").fit(X, data.y), "z").df == 1
    with pytest.raises(ValueError, match="no term 'age'"):
        wald_test(model, "age")


def test_the_rules_for_bounds_and_unidentified_nulls():
    def test(smaller, larger, data=MELANOMA):
        fits = smaller.fit(*data), larger.fit(*data)
        found = likelihood_ratio_test(*fits)
        assert found.statistic == pytest.approx(
            2 * (fits[1].log_likelihood_ - fits[0].log_likelihood_)
        )
        return (
            found.df,
            found.pvalue / chi2.sf(found.statistic, found.df),
            "approximate" in found.note,
        )

    assert test(GompertzCIF(), GompertzCIF(baseline="gompertz3")) == (2, 1, False)
    assert test(GompertzCIF(link="logit"), GompertzCIF(link="estimate")) == (2, 1, False)
    assert test(GompertzCIF(), GompertzCIF(link={1: "estimate"})) == (1, 0.5, False)
    assert test(GompertzCIF(), GompertzCIF(link="estimate")) == (2, 1, True)
    assert test(GompertzCIF(), GompertzCIF(baseline={1: "gompertz4"})) == (2, 1, True)
    assert test(ClaytonJointCR(association=1), ClaytonJointCR(), MGUS) == (1, 1, False)
    assert test(GompertzCIF(), ClaytonJointCR(), MGUS) == (1, 1, True)
    assert test(GompertzCIF(covariates={1: []}), GompertzCIF(), MGUS) == (2, 1, True)


def test_fits_that_cannot_be_compared_are_refused():
    X, y = MELANOMA
    larger = GompertzCIF().fit(X, y)
    for smaller, message in [
        (GompertzCIF().fit(None, y[1:]), "different rows"),
        (GompertzCIF().fit(None, np.r_[y[1:], y[1:2]]), "different rows"),
        (GompertzCIF(alpha=0.1).fit(X[["age"]], y), "penalised"),
        (GompertzCIF(baseline="weibull").fit(None, y), "'weibull' is not a case of 'gompertz'"),
        (GompertzCIF(link="logit").fit(None, y), r"fixes \(link\)"),
        (CauseSpecificCox().fit(None, y), "CauseSpecificCox"),
        (FineGray().fit(None, y), "wald_test"),
        (larger, "fewer parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(smaller, larger)
    assert likelihood_ratio_test(GompertzCIF().fit(None, y[::-1]), larger).df == 4


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_score_test_of_cox_matches_coxph(data, ties):
    smaller, larger = CauseSpecificCox(ties=ties).fit(None, data.y), CauseSpecificCox(ties=ties)
    found = score_test(smaller, make_pipeline(StandardScaler(), larger), data.X, data.y)
    assert (found.statistic, found.df) == (pytest.approx(data.r[ties]["score"]), 4)
    assert not hasattr(larger, "coef_")


@each([*PARAMETRIC, CauseSpecificCox])
@pytest.mark.parametrize("robust", [False, True])
def test_the_three_tests_agree_near_the_null(cls, robust):
    X, y = problem(cls, 2500)
    wide = np.c_[np.random.default_rng(1).normal(size=len(y)), X]
    smaller, larger = (
        make(cls, robust=robust).fit(X.to_numpy(), y),
        make(cls, robust=robust).fit(wide, y),
    )
    found = [
        wald_test(larger, 0),
        likelihood_ratio_test(smaller, larger),
        score_test(smaller, larger, wide, y),
    ]
    assert {result.df for result in found} == {len(larger.coef_)}
    assert_allclose([result.statistic for result in found], found[0].statistic, rtol=0.1)


def test_score_tests_of_shapes_links_associations_and_sharing_agree_with_the_ratio():
    X, y = problem(GompertzCIF, 3000)
    independent = {"association": 1, "baseline": "exponential"}
    for smaller, larger in [
        (ClaytonJointCR(**independent), ClaytonJointCR(association=1, baseline="weibull")),
        (ClaytonJointCR(**independent), ClaytonJointCR(baseline="exponential")),
        (ClaytonJointCR(**independent), ClaytonJointCR(**independent, link={1: "estimate"})),
        (CauseSpecificCox(shared="noise"), CauseSpecificCox()),
    ]:
        X = X.assign(noise=np.random.default_rng(2).normal(size=len(y)))
        found, ratio = (
            score_test(smaller.fit(X, y), larger, X, y),
            likelihood_ratio_test(smaller, larger.fit(X, y)),
        )
        assert (found.df, found.note) == (ratio.df, ratio.note)
        assert found.statistic == pytest.approx(ratio.statistic, rel=0.1, abs=0.01)


@pytest.mark.parametrize("method", ["joint", "two_stage"])
def test_the_composite_ratio_is_scaled_down_to_the_other_tests(method):
    X = pd.DataFrame({"thiotepa": np.arange(3000) % 2})
    y = PlackettDale().fit(None, BLADDER[1]).sample(None, follow_up=[50] * 3000, random_state=0)
    smaller, larger = (
        PlackettDale(method=method).fit(None, y),
        PlackettDale(method=method).fit(X, y),
    )
    wald, adjusted = wald_test(larger, "thiotepa").statistic, likelihood_ratio_test(smaller, larger)
    assert "adjusted" in adjusted.note
    assert_allclose(
        [adjusted.statistic, score_test(smaller, larger, X, y).statistic], wald, rtol=0.15
    )
    if method == "joint":
        assert 2 * (larger.log_likelihood_ - smaller.log_likelihood_) > 2 * wald
    found = wald_test(larger, [("first & second", "(association)")], null=1)
    assert found.pvalue == pytest.approx(larger.association_summary()["p"].iloc[0])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_proportionality_matches_cox_zph(data, ties):
    model = CauseSpecificCox(ties=ties).fit(data.X, data.y)
    for transform, expected in data.r[ties]["zph"].items():
        found = proportionality_test(model, data.X, data.y, transform=transform)
        assert_allclose(found["statistic"], np.ravel(expected), atol=1e-6)
    model = CauseSpecificCox(ties=ties, strata="s").fit(data.Xs, data.late)
    assert_allclose(
        proportionality_test(model, data.Xs, data.late)["statistic"],
        np.ravel(data.r[ties]["zph_late"]),
        atol=1e-6,
    )
    with pytest.raises(ValueError, match="training data"):
        proportionality_test(model, data.Xs, data.y)


def test_fine_gray_proportionality_is_the_robust_score_test_on_split_rows(data):
    frame = data.frame[:60]
    y = skcr.make_target(time=frame.time, event=frame.event, censor_time=frame.end)
    model, end = FineGray().fit(frame[["x"]], y), frame.time.where(frame.event < 2, frame.end)
    steps = np.r_[0, np.unique(frame.time[frame.event == 1])]
    rows = pd.DataFrame(
        [
            (i, a, b, frame.event[i] == 1 and frame.time[i] == b, frame.x[i], frame.x[i] * b)
            for i in frame.index
            for a, b in itertools.pairwise(steps)
            if b <= end[i]
        ],
        columns=["id", "entry", "time", "event", "x", "timed"],
    )
    split, cox = (
        skcr.make_target(**rows[["entry", "time", "event"]]),
        CauseSpecificCox(ties="breslow"),
    )
    expected = score_test(
        cox.fit(rows[["x"]], split), cox, rows[["x", "timed"]], split, cluster=rows["id"]
    )
    found = proportionality_test(model, frame[["x"]], y, transform="identity")
    assert found.loc[(1, "x"), "statistic"] == pytest.approx(expected.statistic)


@pytest.mark.parametrize("cls", [CauseSpecificCox, FineGray])
@pytest.mark.parametrize("spared", ["a", "c"], ids=["the reference", "another level"])
def test_proportionality_does_not_count_a_level_that_separates(spared, cls):
    # In the limit of such a fit, that level's subjects have left every risk set.
    X, y = MGUS[0][:300], MGUS[1][:300]
    y = skcr.make_target(time=y["time"], event=y["event"] == 2)
    group = np.resize([level for level in "abc" if level != spared], 300)
    group[np.flatnonzero(~y["observed"])[:3]] = spared
    X, rest = X.assign(group=pd.Categorical(group)), group != spared
    with pytest.warns(skcr.exceptions.FitWarning, match="may be the reference"):
        model = cls().fit(X, y)
    others = X[rest].assign(group=pd.Categorical(group[rest]))
    limit = cls().fit(others, y[rest])
    assert_allclose(
        proportionality_test(model, X, y, transform="identity"),
        proportionality_test(limit, others, y[rest], transform="identity"),
        rtol=1e-5,
    )
