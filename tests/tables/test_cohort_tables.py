"""The tables of a target, against R's survfit and cuminc (tests/reference/tables.R)."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import skcr
from skcr import make_target
from skcr.exceptions import DataWarning
from skcr.tables import describe_target, incidence_table, restricted_mean_table
from tests.helpers import standard_errors
from tests.reference import FOLDER, TIMES

R = json.loads((FOLDER / "tables.json").read_text())
HORIZON = 3.2
TABLES = {
    "incidence": lambda y, **more: incidence_table(y, [0, *TIMES], **more),
    "means": lambda y, **more: restricted_mean_table(y, HORIZON, **more),
}


def spells(frame, entry=0.0):
    """The rows cut in two, shuffled, and each one's row of `frame`."""
    entry = entry + 0 * frame.time
    cut, rows = (entry + frame.time) / 2, np.tile(frame.index, 2)
    y = make_target(
        entry=np.r_[entry, cut],
        time=np.r_[cut, frame.time],
        event=np.r_[0 * frame.event, frame.event],
        subject=rows,
    )
    order = np.random.default_rng(0).permutation(len(y))
    return y[order], rows[order]


@pytest.mark.parametrize("kind", ["plain", "late"])
def test_risks_errors_and_numbers_at_risk_are_survfits(data, kind):
    table = incidence_table(
        data.y if kind == "plain" else data.late, TIMES, groups=data.frame.group
    )
    assert table.index.names == ["group", "cause", "time"]
    for group, answers in enumerate(R[data.name]["groups"], 1):
        own, expected = table.loc[group], answers[kind]
        assert_allclose(own["estimate"], np.ravel(expected["risk"][1:]), atol=1e-9)
        assert_allclose(own["se"], np.ravel(expected["se"][1:]), atol=1e-9)
        rows = data.frame.query("group == @group")
        entry = rows.entry * (kind == "late")
        assert own.loc[1, "at_risk"].tolist() == [
            ((entry < t) & (t <= rows.time)).sum() for t in TIMES
        ]
        assert own.loc[2, "events"].tolist() == [
            ((rows.event == 2) & (rows.time <= t)).sum() for t in TIMES
        ]


def test_grays_p_is_cumincs_with_weights_too_and_is_left_out_where_there_is_none(data):
    for name, weight in (("gray", None), ("weighted_gray", data.frame.w)):
        table = incidence_table(data.y, 1, groups=data.frame.group, sample_weight=weight)
        assert_allclose(table["p"], R[data.name][name] * 3, atol=1e-8)
    late = incidence_table(data.late, 1, groups=data.frame.group)
    assert "p" not in late
    assert "delayed entry" in late.attrs["notes"][0]
    assert "p" not in incidence_table(data.y, 1)


def test_with_gaps_and_changing_weights_the_intervals_are_the_estimators(data):
    y, _ = spells(data.frame, data.frame.entry)
    random = np.random.default_rng(1)
    y["entry"] += (y["time"] - y["entry"]) * 0.3 * (random.random(len(y)) < 0.3)
    weight, times = random.uniform(0.5, 2, len(y)), [3.5, 0.7, 2]
    table = incidence_table(y, times, level=0.9, sample_weight=weight).loc["all"]
    model = skcr.AalenJohansen().fit(None, y, weight)
    assert_allclose(table["se"], standard_errors(model, None, times)[0, 1:].ravel(), atol=1e-8)
    for name, limit in zip(
        ("lower", "upper"), model.predict_interval(None, times, 0.9), strict=True
    ):
        assert_allclose(table[name], limit[0, 1:].ravel())
    assert "Fractional" in table.attrs["notes"][0]


@pytest.mark.parametrize("kind", ["plain", "late"])
def test_restricted_means_and_their_errors_are_survfits(data, kind):
    y, answers = data.y if kind == "plain" else data.late, R[data.name]["groups"]
    table = restricted_mean_table(y, HORIZON, groups=data.frame.group)
    assert table.loc[1].index.tolist() == ["event-free", 1, 2]
    mean, se = (
        np.array([each[kind]["means"][name] for each in answers]) for name in ("mean", "se")
    )
    assert_allclose(table["estimate"], mean.ravel(), atol=1e-9)
    assert_allclose(table["se"], se.ravel(), atol=1e-9)
    assert_allclose(table.loc[3, "difference"], mean[2] - mean[0], atol=1e-9)
    assert_allclose(table.loc[3, "difference_se"] ** 2, se[2] ** 2 + se[0] ** 2, atol=1e-9)
    assert table.loc[1, "p"].isna().all()
    if kind == "plain":
        assert_allclose(table.loc[(2, "event-free")][:2], answers[1]["event_free"], atol=1e-9)


def test_a_difference_has_p_of_alpha_where_its_interval_ends_at_zero(data):
    p = restricted_mean_table(data.y, HORIZON, groups=data.frame.z).loc[(1, 1), "p"]
    row = restricted_mean_table(data.y, HORIZON, groups=data.frame.z, level=1 - p).loc[(1, 1)]
    assert row[["difference_lower", "difference_upper"]].abs().min() == pytest.approx(0, abs=1e-9)


def test_the_description_counts_subjects_and_has_the_reverse_kaplan_meier_median(data):
    frame = data.frame
    table = describe_target(data.y, groups=frame.group)
    counts = pd.crosstab(frame.group, frame.event)
    assert_allclose(table[["censored", "events_1", "events_2"]], counts)
    assert_allclose(table["subjects"], counts.sum(axis=1))
    assert_allclose(table["rate_2"], counts[2] / frame.groupby("group").time.sum())
    assert_allclose(table["median_follow_up"], [g["follow_up"] for g in R[data.name]["groups"]])
    assert_allclose(describe_target(data.late)["person_time"], (frame.time - frame.entry).sum())
    y, rows = spells(frame)
    assert_frame_equal(describe_target(y, groups=frame.group[rows]), table)


def test_median_follow_up_is_halfway_along_a_flat_half_and_unknown_without_censoring():
    table = describe_target(
        make_target(time=[1, 2, 4, 8, 1], event=[0, 0, 0, 0, 1]), groups=list("aaaab")
    )
    assert_allclose(table["median_follow_up"], [3, np.nan])
    assert "'b'" in table.attrs["notes"][0]


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("late", [False, True])
def test_weights_are_repeats_and_spells_are_their_subjects(data, table, late):
    frame, y = data.frame, data.late if late else data.y
    weight = frame.w * (frame.id % 9 > 0)
    repeated = np.repeat(frame.index, weight)
    expected = table(y[repeated], groups=frame.z[repeated])
    assert_frame_equal(table(y, groups=frame.z, sample_weight=weight), expected, rtol=1e-9)
    cut, rows = spells(frame, frame.entry * late)
    found = table(cut, groups=frame.z[rows], sample_weight=weight[rows])
    assert_frame_equal(found, expected, rtol=1e-9)


def containers():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    values, order = ["<b>", "$z$", "01", "$z$"], ["01", "unused", "<b>", "$z$"]
    category = pd.Categorical(values, order, ordered=True)
    declared = [category, pd.Series(category, [7, 7, 1, 0]), pd.DataFrame({"g": category})]
    declared += [polars.Series(values, dtype=polars.Enum(order)), arrow.chunked_array([category])]
    declared += [pd.Series(pd.arrays.ArrowExtensionArray(arrow.array(category)))]
    yield from ((each, ["01", "<b>", "$z$"]) for each in declared)
    yield from ((each, ["$z$", "01", "<b>"]) for each in (values, polars.Series(values)))
    yield [10, 9, 2, 9], [2, 9, 10]
    yield np.array([True, False, True, False]), [False, True]
    yield ["a", 1, "a", 1], [1, "a"]
    yield (
        pd.cut([5, 15, 5, 150], [0, 10, 100, 200]),
        list(pd.IntervalIndex.from_breaks([0, 10, 100, 200])),
    )
    yield pd.to_datetime(["2021", "2020"] * 2), [pd.Timestamp("2020"), pd.Timestamp("2021")]


def test_groups_of_any_type_keep_their_labels_and_their_declared_order():
    y = make_target(time=[1, 2, 3, 4], event=[1, 1, 1, 1])
    for groups, labels in containers():
        assert describe_target(y, groups=groups).index.tolist() == labels
        for table in TABLES.values():
            assert table(y, groups=groups).index.unique("group").tolist() == labels


def test_the_numbers_at_risk_leave_out_those_who_enter_at_the_time():
    y = make_target(entry=[0, 0, 2, 0, 2, 0, 2], time=[1.5, 2, 4, 2, 6, 2, 6], event=[1] + [0] * 6)
    assert incidence_table(y, [0, 2, 2.1, 6])["at_risk"].tolist() == [4, 3, 3, 2]


def test_past_follow_up_there_is_a_warning_or_a_refusal():
    y, groups = make_target(time=[1, 2, 3, 9], event=[1, 0, 1, 0]), list("aabb")
    with pytest.warns(DataWarning, match="follow-up in group 'a' at 2"):
        assert incidence_table(y, 5, groups=groups)["estimate"].tolist() == [0.5, 0.5]
    with pytest.warns(DataWarning, match="follow-up in group 'a' at 2"):
        assert restricted_mean_table(y, 5, groups=groups)["estimate"].tolist() == [3, 2, 4, 1]
    for horizon in (10, np.inf):
        with pytest.raises(ValueError, match=r"last usable time is 9\.0"):
            restricted_mean_table(y, horizon)
    everyone = incidence_table(make_target(time=[1, 2], event=[1, 1]), np.inf)
    assert everyone.to_numpy().tolist() == [[1, 0, 1, 1, 0, 2]]


def test_a_risk_set_that_fails_whole_before_others_enter_is_warned_of():
    y = make_target(entry=[0, 2, 2], time=[1, 5, 6], event=[1, 0, 0])
    with pytest.warns(DataWarning, match="all who are at risk fail in group 'all' at 1"):
        incidence_table(y, 4)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0, 1, None], "groups is missing"),
        ([0, 1], "Lengths differ"),
        ([0, 1, 1], "within a subject"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    y = make_target(entry=[0, 1, 0], time=[1, 4, 4], event=[0, 1, 0], subject=[1, 1, 2])
    for table in (describe_target, *TABLES.values()):
        with pytest.raises(ValueError, match=message):
            table(y, groups=groups)


def test_a_group_without_person_time_has_no_rate_and_says_so():
    with pytest.warns(DataWarning, match="Every time is 0 in group 'a'"):
        table = describe_target(make_target(time=[0, 4], event=[1, 1]), groups=["a", "b"])
    assert_allclose(table["rate_1"], [np.nan, 0.25])


@pytest.mark.parametrize("table", [incidence_table, restricted_mean_table])
def test_a_table_says_when_its_groups_enter_and_warns_if_that_is_too_late(table):
    y = make_target(entry=[0, 0, 0, 5, 5, 5], time=[2, 6, 9, 6, 7, 9], event=[1, 1, 0, 1, 1, 0])
    groups = list("aaabbb")
    assert "first entry, in group 'b' at 5." in table(y, 8, groups=groups).attrs["notes"][0]
    with pytest.warns(DataWarning, match="before the first entry in group 'b' at 5"):
        table(y, 4, groups=groups)
