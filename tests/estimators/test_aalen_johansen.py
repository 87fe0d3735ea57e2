import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcr import AalenJohansen, make_target
from tests.helpers import standard_errors
from tests.reference import SUBJECTS, TIMES


@pytest.mark.parametrize(
    ("time", "event", "entry", "times", "expected"),
    [
        (
            [1, 1, 1, 2, 2, 3, 3, 4],
            [1, 2, 0, 1, 0, 2, 1, 0],
            None,
            [1, 2, 3],
            [[0.125, 0.275, 0.475], [0.125, 0.125, 0.325]],
        ),
        ([2, 3, 5, 7, 11], [0, 1, 2, 2, 0], None, [1, 11, 99], [[0, 0.25, 0.25], [0, 0.5, 0.5]]),
        ([0, 0, 1, 2], [1, 0, 2, 1], None, [0, 2], [[0.25, 0.625], [0, 0.375]]),
        ([2, 3, 4, 5], [1, 0, 1, 2], [0, 0, 2, 2], [2, 4, 5], [[0.5, 0.75, 0.75], [0, 0, 0.25]]),
        ([0.1 + 0.2, 0.3, 1], [1, 0, 2], None, [0.3], [[1 / 3], [0]]),
    ],
)
def test_small_cases_have_their_exact_answers(time, event, entry, times, expected):
    model = AalenJohansen().fit(None, make_target(time=time, event=event, entry=entry))
    assert_allclose(model.predict_cumulative_incidence(None, times)[0, 1:], expected, atol=1e-14)


def test_risks_and_errors_match_survfit(data):
    cases = {
        "plain": (AalenJohansen().fit(None, data.y), None),
        "stratum": (AalenJohansen(strata="s").fit(data.Xs, data.y), SUBJECTS[1:2]),
        "late": (AalenJohansen().fit(None, data.late), None),
        "robust": (AalenJohansen(robust=True).fit(None, data.y, data.frame.w), None),
    }
    for name, (model, X) in cases.items():
        expected = data.r["aalen_johansen"][name]
        assert_allclose(
            model.predict_cumulative_incidence(X, TIMES)[0], expected["risk"], atol=1e-9
        )
        assert_allclose(standard_errors(model, X, TIMES)[0], expected["se"], atol=1e-8)


def test_the_cumulative_hazard_is_nelson_aalen(data):
    found = AalenJohansen().fit(data.X, data.y).predict_cumulative_hazard(data.X[:2], TIMES)
    assert_allclose(found, [data.r["aalen_johansen"]["hazard"]] * 2, atol=1e-9)


def test_strata_are_fitted_apart_and_an_unseen_one_is_refused(data):
    X = data.Xs.assign(z=np.array(["no", "yes"])[data.frame.z])
    seen = ((X.z == "no") | (X.s == 0)).to_numpy()
    model = AalenJohansen(strata=["z", "s"]).fit(X[seen], data.late[seen])
    own = ((X.z == "no") & (X.s == 1)).to_numpy()
    expected = AalenJohansen().fit(None, data.late[own])
    assert_allclose(
        model.predict_interval(X[own][:1], TIMES), expected.predict_interval(None, TIMES)
    )
    with pytest.raises(ValueError, match=r"unseen stratum.*z=yes, s=1"):
        model.predict(X)
