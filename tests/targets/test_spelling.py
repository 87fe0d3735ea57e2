"""Labels that are missing on purpose, or misspelled by accident."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr.exceptions import DataWarning

TIME = [1, 1, 1, 2, 2, 3, 3, 4]
NAN = np.nan


@pytest.mark.parametrize(
    ("event", "censored", "causes"),
    [
        ([1, 2, NAN, 1, NAN, 2, 1, NAN], NAN, [1, 2]),
        ([0, 1, None, 0, None, 1, 0, None], None, [0, 1]),
        ([1, 2, 9, 1, NAN, 2, 1, NAN], [9, NAN], [1, 2]),
        (pd.array([1, 2, None, 1, None, 2, 1, None], dtype="Int8"), pd.NA, [1, 2]),
        (pd.Categorical(["a", "b", NAN, "a", NAN, "b", "a", NAN]), NAN, ["a", "b"]),
        (["a", "censored", "", "a", " ", "censored", "a", None], "", ["a", "censored"]),
    ],
)
def test_censored_rows_may_have_no_label(event, censored, causes):
    y = skcr.make_target(time=TIME, event=event, censored=censored)
    model = skcr.AalenJohansen().fit(None, y)
    assert model.causes_.tolist() == causes
    assert not y.dtype.hasobject
    risk = model.predict_cumulative_incidence(None, [1, 2, 3])[0, 1:]
    assert_allclose(risk, [[0.125, 0.275, 0.475], [0.125, 0.125, 0.325]])  # By hand, and from R.


def test_a_multistate_event_may_be_missing_where_there_was_none():
    y = skcr.make_multistate_target(
        event=["relapse", NAN], time=[2, NAN], death=[1, 0], death_time=[3, 6], censored=NAN
    )
    assert (y["observed"].tolist(), y["time"].tolist()) == ([True, False], [2, 6])


def test_a_missing_label_is_not_taken_for_censoring_unasked():
    with pytest.raises(ValueError, match=r"missing.*row 1.*censored=np.nan"):
        skcr.make_target(time=[1, 2, 3], event=[1, NAN, 0])


def build(common, rare, censored="alive"):
    event = [common] * 30 + [rare] + ["alive"] * 30
    return skcr.make_target(time=np.arange(1, 62), event=event, censored=censored)


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("relapse", "relapse."),
        ("relapse", "<b>relapse</b>"),
        ("relapse", "relaspe"),
        ("relapse", "relapsed"),
        ("relapse", "relapce"),
        ("other death", "other  death"),
        ("non-relapse death", "non relapse_death"),
        ("décès", "deces"),
        ("cause 1", "cause1"),
        ("1", "1.0"),
        ("alive", "alive,"),
    ],
)
def test_a_likely_misspelling_is_named_with_its_twin(common, rare):
    with pytest.warns(DataWarning, match=rf"'{rare}' \(1 row\) and '{common}'") as caught:
        y = build(common, rare)
    assert [warning.filename for warning in caught] == [__file__]
    assert y["event"][30] == rare


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("cause 1", "cause 2"),
        ("cause1", "cause11"),
        ("cause 1.1", "cause 11"),
        ("type A", "type B"),
        ("causeA", "causeB"),
        ("stage II", "stage III"),
        ("stageII", "stageIII"),
        ("aGVHD", "cGVHD"),
        ("STEMI", "NSTEMI"),
        ("ER+", "ER-"),
        ("<5", ">5"),
        ("1", "-1"),
        ("relapse", "no relapse"),
        ("hypertension", "hypotension"),
    ],
)
def test_labels_that_differ_on_purpose_raise_no_alarm(common, rare):
    assert len(skcr.AalenJohansen().fit(None, build(common, rare)).causes_) == 2


def test_two_spellings_of_censoring_raise_no_alarm():
    assert build("relapse", "alive.", ["alive", "alive."])["observed"].sum() == 30
