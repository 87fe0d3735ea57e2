"""Aalen–Johansen for a multistate target, against R's survfit (tests/reference/tables.R)."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr import AalenJohansen, make_multistate_target
from skcr.nonparametric._states import StateEstimate
from skcr.targets._read import read_events
from tests.reference import FOLDER

R = json.loads((FOLDER / "tables.json").read_text())["myeloid"]
TIMES = np.array([30, 90, 365, 1500]) / 365.25
X, y = skcr.datasets.load_myeloid(return_X_y=True)


def test_states_are_survfits_in_each_stratum():
    model = AalenJohansen(strata="arm_b").fit(X, y)
    expected = np.array([R["B" if arm else "A"]["states"] for arm in X.arm_b])[..., ::-1]
    assert_allclose(model.predict_state_probabilities(X, TIMES[::-1]), expected, atol=1e-9)
    assert_allclose(model.predict_overall_survival(X, TIMES[::-1]), 1 - expected[:, -1], atol=1e-9)
    states = model.predict_state_probabilities(X[:9])
    assert_allclose(states[:, 0], model.predict_survival_function(X[:9]))
    assert_allclose(states.sum(axis=1), 1)


def test_overall_survival_has_survfits_errors():
    survival, se = StateEstimate(read_events(y)).overall_survival(np.append(TIMES, 0))
    assert_allclose(survival, [*(1 - np.array(R["all"]["states"][-1])), 1], atol=1e-9)
    assert_allclose(se, [*R["all"]["se"][-1], 0], atol=1e-9)


def test_weights_are_repeats():
    weight = np.arange(len(y)) % 3
    found = AalenJohansen().fit(None, y, weight).predict_state_probabilities(None, TIMES)
    repeated = StateEstimate(read_events(np.repeat(y, weight)))
    assert_allclose(found[0], repeated.at(TIMES))
    weighted = StateEstimate(read_events(y[weight > 0], weight[weight > 0]))
    assert_allclose(weighted.overall_survival(TIMES), repeated.overall_survival(TIMES))


@pytest.mark.parametrize("seed", range(5))
def test_without_censoring_the_states_are_shares_with_binomial_errors(seed):
    """Times are tied, states run empty, and some die on the day of their event or at 0."""
    random = np.random.default_rng(seed)
    event, time = random.integers(0, 3, 14), random.integers(0, 6, 14)
    end, times = time + (event > 0) * random.integers(0, 3, 14), np.arange(9.0)
    target = make_multistate_target(event=event, time=time, death=[1] * 14, death_time=end)
    state = np.where(end[:, None] <= times, 3, (time[:, None] <= times) * event[:, None])
    shares = np.array([(state == each).mean(axis=0) for each in range(4)])
    model = AalenJohansen(causes=[1, 2, "death"]).fit(None, target)
    assert_allclose(model.predict_state_probabilities(None, times)[0], shares, atol=1e-14)
    se = StateEstimate(read_events(target)).overall_survival(times)[1]
    assert_allclose(se, np.sqrt(shares[3] * (1 - shares[3]) / 14), atol=1e-14)


def test_a_stored_model_has_its_states_or_makes_them_from_its_cohort():
    model = AalenJohansen().fit(None, y)
    state = model.__getstate__()
    curves = state["_fit"]["curves"]
    del curves["states"]
    curves["_skcr_record"] = "hazard_curves"
    older = AalenJohansen.__new__(AalenJohansen)
    older.__setstate__(state)
    for copy in (older, pickle.loads(pickle.dumps(model))):
        assert_allclose(
            copy.predict_state_probabilities(None, TIMES)[0], R["all"]["states"], atol=1e-9
        )


def test_first_events_are_refused():
    model = AalenJohansen().fit(None, skcr.make_target(time=[1, 2], event=[1, 2]))
    for predict in (model.predict_state_probabilities, model.predict_overall_survival):
        with pytest.raises(ValueError, match="make_multistate_target"):
            predict(None, 1)


def test_the_states_need_no_training_rows():
    bare = pickle.loads(pickle.dumps(skcr.without_training_data(AalenJohansen().fit(None, y))))
    assert_allclose(bare.predict_state_probabilities(None, TIMES)[0], R["all"]["states"], atol=1e-9)
