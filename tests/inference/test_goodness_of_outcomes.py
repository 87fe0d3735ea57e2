"""The goodness-of-fit test of several outcomes per subject."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

import skcr
from skcr import PlackettDale, make_multivariate_target
from skcr.inference import goodness_of_fit
from skcr.inference._follow_up import OutcomeCensoring
from skcr.targets._read import read_outcomes

SHARED = {"n_resamples": 19, "random_state": 0}


def plackett_times(theta, n, random):
    """Unit exponential times, by solving ∂C/∂u = w for v (Nelsen's algorithm)."""
    u, w = random.uniform(size=(2, n))
    a = w * (1 - w)
    b, c = theta + a * (theta - 1) ** 2, 2 * a * (u * theta**2 + 1 - u) + theta * (1 - 2 * a)
    d = np.sqrt(theta * (theta + 4 * a * u * (1 - u) * (1 - theta) ** 2))
    return -np.log(np.column_stack([u, (c - (1 - 2 * w) * d) / (2 * b)]))


def censored(time, kind, random):
    ends = random.uniform(0.5, 3, (len(time), 2 if kind == "separate" else 1)) * np.ones(2)
    if kind == "terminal":
        ends[:, 0] = np.minimum(ends[:, 0], time[:, 1])
    return make_multivariate_target(event=time <= ends, time=np.minimum(time, ends))


def test_the_statistic_is_the_gap_from_kaplan_meier_of_the_margins_and_the_first_event():
    X, y = skcr.datasets.load_diabetic(return_X_y=True)
    model, target, gaps = PlackettDale().fit(X, y), read_outcomes(y), []
    first = target.time.min(axis=1)
    either = (target.event & (target.time == first[:, None])).any(axis=1)
    for k, (time, event) in enumerate(
        [*zip(target.time.T, target.event.T, strict=True), (first, either)]
    ):
        times = np.quantile(time[event], np.arange(1, 100, 2) / 100, method="inverted_cdf")
        steps = np.unique(time[event])
        falls = np.array([1 - (event & (time == t)).sum() / (time >= t).sum() for t in steps])
        if k < 2:
            fitted = model.predict_survival_function(X, times)[:, k].mean(axis=0)
        else:
            fitted = np.diag(model.predict_joint_survival(X, times).mean(axis=0))
        gaps.append(fitted - [falls[steps <= t].prod() for t in times])
    found = goodness_of_fit(make_pipeline(PlackettDale()), X, y, n_resamples=2)
    assert found.statistic == pytest.approx(np.sqrt(np.mean(np.square(gaps))))


def test_the_true_model_is_accepted_and_a_wrong_margin_or_association_is_not():
    random = np.random.default_rng(1)
    time = plackett_times(8, 400, random)
    y, model = censored(time, "shared", random), PlackettDale(baseline="exponential")
    assert goodness_of_fit(model, None, y, **SHARED).pvalue > 0.1
    assert (
        goodness_of_fit(model, None, censored(time**2, "shared", random), **SHARED).pvalue == 0.05
    )
    assert goodness_of_fit(model.set_params(association=1), None, y, **SHARED).pvalue == 0.05
    with pytest.warns(ConvergenceWarning), pytest.raises(ValueError, match="did not converge"):
        goodness_of_fit(PlackettDale(max_iter=1), None, y)


@pytest.mark.parametrize("kind", ["shared", "separate", "terminal"])
def test_simulated_outcomes_are_censored_as_the_data_were(kind):
    random = np.random.default_rng(0)
    given = read_outcomes(censored(plackett_times(8, 20_000, random), kind, random))
    censoring, time = OutcomeCensoring.of(given), plackett_times(8, 20_000, random)
    assert_array_equal(censoring.ended_by, [[False, kind == "terminal"], [False, False]])
    drawn = read_outcomes(make_multivariate_target(event=time > 0, time=time))
    time, event = censoring.apply(drawn, censoring.draw(random))
    patterns = [np.bincount(each @ [1, 2]) / len(each) for each in (event, given.event)]
    assert patterns[0] == pytest.approx(patterns[1], abs=0.015)
    assert time.mean(axis=0) == pytest.approx(given.time.mean(axis=0), abs=0.02)
