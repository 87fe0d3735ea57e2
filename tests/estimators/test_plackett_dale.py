import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kendalltau, spearmanr

import skcr
from skcr import GompertzCIF, PlackettDale
from tests.distributions.test_derivatives import plackett
from tests.helpers import density, influence_errors, published_survival, standard_errors

EYES = skcr.datasets.load_diabetic(return_X_y=True)
BLADDER = skcr.datasets.load_bladder(return_X_y=True)


@pytest.fixture(scope="module")
def eyes():
    return PlackettDale().fit(*EYES)


@pytest.fixture(scope="module")
def bladder():
    return PlackettDale().fit(*BLADDER)


def test_the_reference_fits_are_reached(eyes, bladder):
    assert_allclose(
        [eyes.log_likelihood_, bladder.log_likelihood_], [-824.6537, -1525.3544], atol=1e-3
    )
    assert_allclose(
        np.c_[eyes.coef_, eyes.coef_se_], [[-0.4499, 0.2879], [0.3675, 0.2014]], atol=2e-4
    )
    row = eyes.association_summary().iloc[0]
    assert_allclose([row["estimate"], row["se"] / row["estimate"]], [3.274, 0.2967], atol=2e-4)
    assert_allclose(
        [row["lower"], row["z"]],
        [3.274 * np.exp(-1.96 * 0.2967), np.log(3.274) / 0.2967],
        atol=2e-3,
    )
    assert_allclose(bladder.coef_[:, 0], [-0.4735, -0.6786, -0.4951, -0.4522], atol=2e-4)
    assert_allclose(bladder.coef_se_[:, 0], [0.3179, 0.4090, 0.4695, 0.5005], atol=2e-4)
    assert_allclose(bladder.association_, [12.834, 11.781, 7.569, 364.7, 130.2, 615.4], rtol=5e-4)
    assert bladder.association_summary().index[1] == "first & third"


@pytest.mark.parametrize("settings", [{"association": 1}, {"method": "two_stage"}])
def test_independence_and_the_first_stage_are_the_margins_own_fits(settings):
    (X, y), links = BLADDER, {"first": "logit"}
    model = PlackettDale(link=links, **settings).fit(X, y)
    for name in model.outcomes_:
        own = skcr.make_target(time=y["time"][name], event=y["event"][name])
        alone = GompertzCIF(baseline="weibull", link=links.get(name, 0), robust=True).fit(X, own)
        assert_allclose(
            model.summary().loc[name, ["estimate", "se"]],
            alone.summary()[["estimate", "se"]],
            atol=1e-6,
        )


@pytest.mark.parametrize("method", ["joint", "two_stage"])
def test_the_sandwich_is_the_brute_force_influence(method):
    X, y = (part[:45] for part in EYES)
    model = PlackettDale(method=method, robust=True)
    nudged = [
        [model.fit(X, y, 1 + step * (np.arange(45) == i)).params_ for step in (1e-4, -1e-4)]
        for i in range(45)
    ]
    influence = np.array([(up - down) / 2e-4 for up, down in nudged])
    assert_allclose(model.fit(X, y).covariance_, influence.T @ influence, rtol=2e-4, atol=1e-6)
    expected = influence_errors(model, X, y, X[:2], [10, 40])
    assert_allclose(standard_errors(model.fit(X, y), X[:2], [10, 40]), expected, rtol=1e-4)


def test_rows_and_predictions_follow_from_the_joint_survival(eyes):
    X, y = (part[:25] for part in EYES)

    def joint(row):
        first, second = (published_survival(eyes, name, X.iloc[row]) for name in eyes.outcomes_)
        return first, lambda a, b: plackett(eyes.association_[0], first(a), second(b))

    rows = [
        mp.log(
            abs(
                mp.diff(
                    joint(i)[1], row["time"].tolist(), np.array(row["event"].tolist(), int).tolist()
                )
            )
        )
        for i, row in enumerate(y)
    ]
    assert_allclose(eyes.log_likelihood(X, y), np.array(rows, float), atol=1e-9)
    assert eyes.score(X, y) == pytest.approx(float(sum(rows) / 25))
    first, both = joint(0)
    found = eyes.predict_joint_survival(X[:1], [0, 10, 30], outcomes=("treated", "control"))[0]
    assert_allclose(found, [[float(both(a, b)) for b in (0, 10, 30)] for a in (0, 10, 30)])
    assert_allclose(eyes.predict_joint_survival(X[:1], [0, 10, 30], outcomes=(1, 0))[0], found.T)
    found = eyes.predict_conditional_survival(
        X.iloc[[0, 0]],
        30,
        outcome="control",
        given="treated",
        given_time=10,
        given_event=[True, False],
    )
    expected = [density(lambda a: both(a, 30), 10) / density(first, 10), both(10, 30) / first(10)]
    assert_allclose(found[:, 0], np.array(expected, float))


def test_two_outcomes_are_drawn_from_the_copula_and_more_match_spearman(eyes, bladder):
    y = eyes.sample(EYES[0].iloc[[0] * 20_000], follow_up=np.inf, random_state=0)["time"]
    assert kendalltau(y["treated"], y["control"])[0] == pytest.approx(
        eyes.association_summary()["kendall_tau"].item(), abs=0.012
    )
    expected = eyes.predict_joint_survival(EYES[0][:1], [20, 200])[0, 0, 1]
    assert np.mean((y["treated"] > 20) & (y["control"] > 200)) == pytest.approx(expected, abs=0.01)
    y = bladder.sample(BLADDER[0].iloc[[0] * 20_000], follow_up=np.inf, random_state=0)["time"]
    found = spearmanr(np.array(y.tolist()))[0][np.triu_indices(4, 1)]
    assert_allclose(found, bladder.association_summary()["spearman_rho"], atol=0.015)


def test_the_criteria_count_effective_parameters(eyes, bladder):
    # One pair is a true likelihood. With four outcomes, each margin is counted three times over.
    assert (eyes.aic_ / 2 + eyes.log_likelihood_) == pytest.approx(len(eyes.params_), rel=0.1)
    count = bladder.aic_ / 2 + bladder.log_likelihood_
    assert count > 1.5 * len(bladder.params_)
    assert bladder.bic_ == pytest.approx(np.log(85) * count - 2 * bladder.log_likelihood_)


def test_identical_outcomes_give_a_finite_fit_and_a_note():
    time, event = (
        np.c_[EYES[1][field]["treated"], EYES[1][field]["treated"]] for field in ("time", "event")
    )
    model = PlackettDale().fit(EYES[0], skcr.make_multivariate_target(event=event, time=time))
    assert "runs off" in model.association_summary()["note"].item()
    assert np.isfinite([*model.params_, *model.predict(EYES[0])]).all()


def test_the_wrong_question_or_target_names_the_right_model(eyes):
    with pytest.raises(ValueError, match="predict_survival_function"):
        skcr.predict_cumulative_incidence(eyes, EYES[0], 1)
    with pytest.raises(ValueError, match="PlackettDale"):
        GompertzCIF().fit(*EYES)
    with pytest.raises(ValueError, match="make_multivariate_target"):
        PlackettDale().fit(*skcr.datasets.load_melanoma(return_X_y=True))
    y = EYES[1].copy()
    y["event"]["control"] = False
    with pytest.raises(ValueError, match="no events for the outcome 'control'"):
        PlackettDale().fit(None, y)
