import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import skcr
from skcr import make_multistate_target, make_multivariate_target, make_target


def test_a_target_has_a_field_for_each_argument_that_was_given():
    y = make_target(time=[2, 3], event=[0, 5], censored=5, entry=[0, 1], censor_time=[9, 3])
    assert type(y) is np.ndarray
    assert y.dtype.metadata is None
    assert y.dtype.names == ("event", "time", "observed", "entry", "censor_time")
    assert y.tolist() == [(0, 2.0, True, 0.0, 9.0), (5, 3.0, False, 1.0, 3.0)]
    assert make_target(time=[1], event=[1]).dtype.names == ("event", "time", "observed")


def test_text_labels_are_merged_under_their_commonest_spelling():
    y = make_target(time=range(5), event=["Zed", "zed ", "zed", "ALIVE", "b"], censored=" alive")
    assert y["event"].tolist() == ["zed", "zed", "zed", "ALIVE", "b"]
    assert skcr.AalenJohansen().fit(None, y).causes_.tolist() == ["b", "zed"]


def test_text_labels_need_no_censored_row_if_that_is_declared():
    assert make_target(time=[1, 2], event=["a", "b"], censored=[])["observed"].all()
    event = pd.Categorical(["a", "b"], ["none", "a", "b"])
    assert make_target(time=[1, 2], event=event, censored="none")["observed"].all()


@pytest.mark.parametrize(
    "y",
    [
        make_target(time=[1, 2], event=pd.Series(["é", 0], dtype=object)),
        make_target(time=[1, 2], event=pd.array([True, False], dtype="boolean")),
        make_multistate_target(
            event=["a", "-"], time=[1, None], death=[1, 0], death_time=[2, 3], censored="-"
        ),
        make_multivariate_target(event=[[1, 0]], time=[[1, 2]], names=["left", "<b>"]),
    ],
)
def test_a_target_is_saved_without_a_pickle(y):
    file = io.BytesIO()
    np.save(file, y, allow_pickle=False)
    file.seek(0)
    assert_array_equal(np.load(file, allow_pickle=False), y, strict=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": [1, np.nan, None]}, r"time is missing \(NaN\) in 2 rows; the first is row 1"),
        ({"time": [1, 2, np.inf]}, "time is infinite in 1 row; the first is row 2.*last contact"),
        ({"time": [1, -2, 3]}, r"time is negative in 1 row; the first is row 1 \(-2.0\)"),
        ({"time": ["1", "1,5", "2"]}, r"time is text.* row 1 \('1,5'\).*decimal=','"),
        ({"time": ["1.234", "2", "3"]}, "time is text in 3 rows"),
        ({"time": pd.date_range("2020", periods=3)}, "time is a date in 3 rows.*Subtract"),
        ({"time": [datetime.date(2020, 1, 1)] * 3}, "time is a date"),
        ({"time": [True, False, True]}, "swapped"),
        ({"time": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "time is masked in 1 row"),
        ({"time": [1, 2]}, "event has 3, time has 2"),
        ({"event": [1, None, 0]}, "event is missing.* row 1"),
        ({"event": pd.array([1, pd.NA, 0], dtype="Int64")}, "event is missing.* row 1"),
        ({"event": ["a", " ", "0"]}, "event is missing.* row 1"),
        ({"event": ["dead", "alive", "ill"]}, "labels found are 'alive', 'dead', 'ill'"),
        ({"censored": "alive"}, "labels found are 0, 1, 2"),
        ({"entry": [0, 2, 4]}, "entry is at or after time in 2 rows; the first is row 1"),
        ({"censor_time": [1, 1, 9]}, "censor_time is before time in 1 row; the first is row 1"),
        ({"time": np.ones(60), "event": np.arange(60) / 7}, "59 causes.*swapped"),
    ],
)
def test_a_bad_target_is_refused_with_the_argument_count_and_row(changes, message):
    with pytest.raises(ValueError, match=message):
        make_target(**{"time": [1, 2, 3], "event": [1, 2, 0]} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"death_time": [0.5, 4]}, "death_time is before time in 1 row; the first is row 0"),
        ({"time": [np.nan, np.nan]}, "time is missing.* in 1 row; the first is row 0"),
        ({"event": ["Death", "0"]}, "label 'death'"),
        ({"death": [2, 1]}, "death is neither 0 nor 1"),
    ],
)
def test_a_bad_multistate_target_is_refused(changes, message):
    good = {"event": [1, 0], "time": [1, -5], "death": [1, 1], "death_time": [3, 4]}
    assert make_multistate_target(**good)["time"].tolist() == [1, 4]
    with pytest.raises(ValueError, match=message):
        make_multistate_target(**good | changes)


@pytest.mark.parametrize(
    ("event", "time", "names", "message"),
    [
        (np.ones((3, 2)), np.ones((3, 3)), None, r"event has \(3, 2\) and time has \(3, 3\)"),
        (np.ones(3), np.ones(3), None, "single outcome"),
        (np.ones((2, 31)), np.ones((2, 31)), None, "limit is 30"),
        (np.ones((1, 2)), np.ones((1, 2)), ["a", "A"], "distinct"),
        ([[1, 1]], [[1, -1]], ["a", "b"], "time of outcome 'b' is negative"),
        (pd.DataFrame({"a": [1], "b": [0]}), pd.DataFrame({"b": [1], "a": [2]}), None, "orders"),
    ],
)
def test_a_bad_multivariate_target_is_refused(event, time, names, message):
    with pytest.raises(ValueError, match=message):
        make_multivariate_target(event=event, time=time, names=names)


def test_other_libraries_targets_are_read():
    time, event = np.array([1.0, 2, 3, 4]), np.array([1, 0, 2, 1])

    def risk(y):
        return skcr.AalenJohansen().fit(None, y).predict_cumulative_incidence(None, 4)[0, :, 0]

    y = make_target(time=time, event=event)
    for name in ("duration", "time"):
        assert risk(pd.DataFrame({"event": event, name: time})).tolist() == [0, 0.625, 0.375]
    assert_array_equal(risk(pd.DataFrame(y)), risk(y))
    renamed = np.array(skcr.to_sksurv(y, cause=1).tolist(), [("status", "?"), ("days", "f8")])
    assert renamed.tolist() == [(True, 1), (False, 2), (False, 3), (True, 4)]
    assert risk(renamed).tolist() == [0, 1]
    with pytest.raises(ValueError, match="delayed entry"):
        skcr.to_sksurv(make_target(time=time, event=event, entry=time / 2))


@pytest.mark.parametrize("name", ["start", "tstart", "Entry", "entry_time", "age at entry"])
def test_an_entry_time_under_another_name_is_not_passed_over(name):
    y = pd.DataFrame({"event": [1, 0, 1, 2], "time": [2, 3, 4, 5], name: [0, 0, 2, 2], "id": 7})
    for form in (y, y.to_records(index=False)):
        with pytest.raises(ValueError, match=f"{name!r}.* call it 'entry'"):
            skcr.AalenJohansen().fit(None, form)
    model = skcr.AalenJohansen().fit(None, y.rename(columns={name: "entry"}))
    assert model.predict_cumulative_incidence(None, 4)[0, 1, 0] == 0.75
