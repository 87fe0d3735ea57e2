import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr.exceptions import DataWarning, FitWarning
from skcr.plotting import (
    CumulativeHazardDisplay,
    HazardDisplay,
    IncidenceDisplay,
    StackedDisplay,
    SurvivalDisplay,
)
from skcr.plotting._axes import wrapped
from tests.helpers import first_events
from tests.plotting.reading import assert_readable, at, band, legend, looks, table, written

X, TIME, EVENT = first_events(120)
Y, ARM = skcr.make_target(time=TIME, event=EVENT), np.where(X["a"] > 0, "b", "a")
TIED = skcr.make_target(time=[1, 1, 1, 2, 2, 3, 3, 4], event=[1, 2, 0, 1, 0, 2, 1, 0])
LONG = [
    f"$Those$ in group {number}, who were referred to the regional centre" for number in range(6)
]
WITH_TABLES = [IncidenceDisplay, SurvivalDisplay, CumulativeHazardDisplay]


def counted(ticks, rows):
    return {round(tick, 6): str(rows(tick).sum()) for tick in ticks}


@pytest.mark.parametrize("layout", [None, "constrained", "tight", "tight_layout()"])
def test_counts_follow_the_ticks_of_the_users_axes_under_any_layout(pyplot, layout):
    figure, ax = pyplot.subplots(layout=None if layout == "tight_layout()" else layout)
    IncidenceDisplay.from_target(Y, groups=ARM, cause=2, events=True, ax=ax)
    for ticks, limit in (([0, 0.25, 0.7, 9], 1.0), (np.arange(11) / 8, 1.25)):
        ax.set(xticks=ticks, xlim=(0, limit))
        if layout == "tight_layout()":
            figure.tight_layout()
        shown = [tick for tick in ticks if tick <= limit]
        assert table(ax) == [
            ("At risk", {}),
            *((arm, counted(shown, lambda t, a=arm: (a == ARM) & (t <= TIME))) for arm in "ab"),
            ("Events", {}),
            *(
                (arm, counted(shown, lambda t, a=arm: (a == ARM) & (EVENT == 2) & (t >= TIME)))
                for arm in "ab"
            ),
        ]
        assert_readable(figure)


def test_a_saved_file_has_the_counts_of_ticks_that_were_set_just_before(pyplot):
    display = IncidenceDisplay.from_target(skcr.make_target(time=range(1, 1001), event=[1] * 1000))
    figure = pickle.loads(pickle.dumps(display.figure_))
    figure.set_layout_engine("none")
    figure.axes[0].set_xticks(np.arange(12) * 80 + 4)
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    assert [file.getvalue().count(f">{997 - 80 * j}<") for j in range(12)] == [1] * 12


def test_counts_that_would_run_into_each_other_leave_out_some_ticks():
    display = IncidenceDisplay.from_target(Y, sample_weight=np.full(120, 10**5))
    display.ax_.set_xticks(np.arange(20) / 10)
    assert 3 < len(table(display.ax_)[0][1]) < 20
    assert_readable(display.figure_)


def test_the_numbers_at_risk_count_rows_after_their_entry_and_subjects_once():
    spells = {"entry": [0, 0, 2, 0, 2, 0, 2], "time": [1.5, 2, 4, 2, 6, 2, 6]}
    y = skcr.make_target(**spells, event=[1, 0, 1, 0, 2, 0, 0], subject=[0, 1, 1, 2, 2, 3, 3])
    for weight, counts in ((None, "4 3 3 2"), ([1, 2, 9, 1, 9, 1, 9], "5 4 4 2")):
        ax = IncidenceDisplay.from_target(y, sample_weight=weight).ax_
        ax.set_xticks([0, 2, 3, 6])
        assert list(table(ax)[0][1].values()) == counts.split()


def test_the_curves_are_those_worked_out_by_hand():
    times = [0.5, 1, 2, 3, 4]
    first, second = IncidenceDisplay.from_target(TIED).lines_
    assert_allclose(at(first, times), [0, 0.125, 0.275, 0.475, 0.475])
    assert_allclose(at(second, times), [0, 0.125, 0.125, 0.325, 0.325])
    assert_allclose(
        at(SurvivalDisplay.from_target(TIED).lines_[0], times), [1, 0.75, 0.6, 0.2, 0.2]
    )
    naive = SurvivalDisplay.from_target(TIED, cause=1, complement=True).lines_[0]
    assert_allclose(at(naive, [1, 2, 3]), 1 - np.cumprod([7 / 8, 4 / 5, 2 / 3]))
    hazard = CumulativeHazardDisplay.from_target(TIED, cause=1)
    assert_allclose(at(hazard.lines_[0], [1, 2, 3]), np.cumsum([1 / 8, 1 / 5, 1 / 3]))
    # The infinitesimal jackknife's variance is Σ d(Y − d)/Y³.
    spread = 1.959964 * np.sqrt(7 / 8**3 + 4 / 5**3) / 0.325
    assert_allclose(band(hazard.ax_, 0, 2.5), 0.325 * np.exp([-spread, spread]), rtol=1e-6)


def test_kaplan_meiers_band_is_greenwoods_on_the_log_log_scale():
    spread = 1.644854 * np.sqrt(2 / (8 * 6) + 1 / (5 * 4)) / -np.log(0.6)
    found = band(SurvivalDisplay.from_target(TIED, level=0.9).ax_, 0, 2.5)
    assert_allclose(found, 0.6 ** np.exp([spread, -spread]), rtol=1e-6)


@pytest.mark.parametrize("robust", [False, True])
def test_weighted_bands_are_the_estimators(robust):
    weight = np.exp(X["b"] / 2)
    display = IncidenceDisplay.from_target(
        Y, groups=ARM, cause=2, sample_weight=weight, robust=robust
    )
    model = skcr.AalenJohansen(robust=robust).fit(None, Y[ARM == "b"], weight[ARM == "b"])
    assert_allclose(
        band(display.ax_, 1, 0.5), np.array(model.predict_interval(None, 0.5))[:, 0, 2, 0]
    )
    assert ("Weights are read as frequencies" in written(display.ax_)) is not robust


@pytest.mark.parametrize("cls", WITH_TABLES)
def test_weights_are_copies_and_cutting_rows_into_spells_changes_nothing(cls):
    weight, twice = np.arange(120) % 3, np.tile(np.arange(120), 2)
    copies, cut = np.repeat(np.arange(120), weight), TIME * 0.4
    spells = skcr.make_target(
        time=np.r_[cut, TIME],
        event=np.r_[0 * EVENT, EVENT],
        entry=np.r_[0 * cut, cut],
        subject=twice,
    )
    options = {"events": True, "p_value": True, "cause": 1, "censor_marks": True}
    expected = cls.from_target(Y[copies], groups=ARM[copies], **options)
    found = cls.from_target(spells, groups=ARM[twice], sample_weight=weight[twice], **options)
    assert written(found.ax_) == written(expected.ax_)
    assert_allclose(found.lines_[1].get_xydata(), expected.lines_[1].get_xydata())
    assert_allclose(band(found.ax_, 0, 0.5), band(expected.ax_, 0, 0.5))
    assert_allclose(
        found.ax_.collections[1].get_offsets(), expected.ax_.collections[1].get_offsets()
    )


def test_each_panel_has_its_own_cause_test_and_events():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    options = {"groups": X["male"], "p_value": True, "panels": True, "level": None}
    display = IncidenceDisplay.from_target(y, events=True, cause_names={1: "_PCM"}, **options)
    assert [ax.get_title() for ax in display.ax_] == ["_PCM", "cause 2"]
    # cmprsk::cuminc has the statistic 1.195 for the first cause.
    assert [written(ax)[0] for ax in display.ax_] == [
        "Gray's test p = 0.274",
        "Gray's test p < 0.001",
    ]
    assert sum(int(cells[35]) for _, cells in table(display.ax_[0])[-2:]) == 115
    p = skcr.logrank_test(y, X["male"], cause=1).pvalue
    hazards = CumulativeHazardDisplay.from_target(y, cause=1, **options)
    assert written(hazards.ax_)[0] == f"Log-rank test p = {p:.3f}"


def test_a_curve_runs_from_its_groups_first_entry_to_the_end_of_its_follow_up():
    y = skcr.make_target(time=[3, 4, 9, 5, 6], event=[1, 1, 0, 1, 0], entry=[1, 2, 2, 4, 4])
    first, second = IncidenceDisplay.from_target(y, groups=list("aaabb")).lines_
    assert_allclose(first.get_xydata(), [[1, 0], [3, 1 / 3], [4, 2 / 3], [9, 2 / 3]])
    assert_allclose(second.get_xydata(), [[4, 0], [5, 0.5], [6, 0.5]])
    with pytest.warns(DataWarning, match="all who are at risk fail"):
        IncidenceDisplay.from_target(skcr.make_target(time=[2, 5], event=[1, 1], entry=[1, 3]))


def test_times_give_the_span_of_a_step_curve_and_leave_it_every_step():
    _, time, event = first_events(1500)
    y = skcr.make_target(time=time, event=event)
    model = skcr.AalenJohansen().fit(None, y)
    steps = np.r_[0, np.sort(time[(event > 0) & (time < 1.5)]), 1.5]
    risk = model.predict_cumulative_incidence(None, steps)[0, 1]
    assert len(steps) > 600
    for times in (1.5, [0, 1, 1.5]):
        of_model = IncidenceDisplay.from_estimator(model, times=times, cause=1)
        for display in (of_model, IncidenceDisplay.from_target(y, times=times, cause=1)):
            assert_allclose(display.lines_[0].get_xydata(), np.c_[steps, risk])
    between = (steps[300:310] + steps[301:311]) / 2
    limits = np.array(model.predict_interval(None, between))[:, 0, 1].T
    assert_allclose([band(of_model.ax_, 0, t) for t in between], limits, atol=2e-4)
    coarse = IncidenceDisplay.from_target(y, times=[0, 1, 1.5], every_step=False)
    assert coarse.lines_[0].get_xdata().tolist() == [0, 1, 1.5]


def test_a_conditional_curve_begins_at_its_start():
    model = skcr.AalenJohansen().fit(None, TIED)
    (line,) = IncidenceDisplay.from_estimator(model, cause=1, after=1.5).lines_
    assert_allclose(at(line, [1, 1.5, 2, 3]), [np.nan, 0, 0.15 / 0.75, 0.35 / 0.75])


def test_a_curve_with_unknown_limits_says_so():
    y = skcr.make_target(time=range(1, 13), event=[1, 1, 2, 1, 0, 1, 2, 0, 1, 2, 0, 0])
    with pytest.warns(FitWarning):
        model = skcr.CauseSpecificCox().fit(np.array([[0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 0]]).T, y)
    for cls in (IncidenceDisplay, CumulativeHazardDisplay):
        display = cls.from_estimator(model, [[0], [1]], cause=2)
        assert legend(display) == ["row 0", "row 1 (interval unknown)"]


@pytest.mark.parametrize("options", [{"cause": 1}, {"panels": True}, {}])
def test_six_groups_with_long_names_can_be_read_and_differ_in_grey(options):
    groups = np.tile(LONG, 20)
    display = IncidenceDisplay.from_target(Y, groups=groups, p_value=True, **options)
    assert_readable(display.figure_)
    lines = [line for line in display.lines_ if line.axes is display.figure_.axes[0]]
    assert len(set(map(str, looks(lines)))) == len(lines)


def test_curves_added_to_the_same_axes_differ_and_get_their_own_rows(pyplot):
    figure, ax = pyplot.subplots()
    ax.set_ylim(0, 0.9)
    for arm in "ab":
        display = IncidenceDisplay.from_target(Y[arm == ARM], cause=1, name=arm, ax=ax)
    assert legend(display) == ["a", "b"]
    assert looks(ax.lines)[0] != looks(ax.lines)[1]
    assert [name for name, cells in table(ax) if cells] == ["a", "b"]
    assert ax.get_ylim() == (0, 0.9)
    assert_readable(figure)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_groups_keep_their_declared_order_in_any_container(library):
    module, groups = (
        pytest.importorskip(library),
        pd.Series(pd.Categorical(ARM, ["z", "b", "a"], True)),
    )
    frame = pd.DataFrame({"time": TIME, "event": EVENT})
    if library == "polars":
        groups, frame = (
            module.Series(ARM, dtype=module.Enum(["z", "b", "a"])),
            module.DataFrame(dict(frame)).lazy(),
        )
    elif library == "pyarrow":
        groups, frame = module.array(groups), module.table(frame)
    assert legend(IncidenceDisplay.from_target(frame, groups=groups, cause=1)) == ["b", "a"]


def test_overall_survival_and_states_follow_subjects_past_their_first_event():
    y = skcr.make_multistate_target(
        event=[1, 1, 0, 0], time=[1, 2, 0, 0], death=[1, 0, 1, 0], death_time=[3, 6, 4, 5]
    )
    display = SurvivalDisplay.from_target(y, kind="overall_survival")
    assert_allclose(at(display.lines_[0], [2, 3, 4, 6]), [1, 0.75, 0.5, 0.5])
    assert table(display.ax_)[0][1][3] == "4"
    model = skcr.AalenJohansen().fit(None, y)
    (line,) = SurvivalDisplay.from_estimator(model, kind="overall_survival").lines_
    assert_allclose(at(line, [2, 3, 4]), [1, 0.75, 0.5])
    stacked = StackedDisplay.from_estimator(model, states=True)
    assert_allclose(band(stacked.ax_, 1, 3.5), [0.25, 0.5])


def test_each_outcome_has_its_own_curve_and_risk_set():
    y = skcr.make_multivariate_target(
        event=[[1, 0], [1, 1]], time=[[1, 4], [2, 3]], names=["left", "right"]
    )
    display = SurvivalDisplay.from_target(y)
    assert_allclose([at(line, 1.5) for line in display.lines_], [0.5, 1])
    found = [(name, cells[3]) for name, cells in table(display.ax_)]
    assert found == [("At risk: left", "0"), ("At risk: right", "2")]


def test_observed_rates_are_events_over_the_time_at_risk():
    y = skcr.make_target(time=[1, 2, 4, 8], event=[2, 1, 1, 0])
    # For the subdistribution, the subject who had the other cause stays at risk to the end.
    for kind, rates in (("cause_specific", [1 / 9, 1 / 6]), ("subdistribution", [1 / 11, 1 / 11])):
        (line,) = HazardDisplay.from_target(y, cause=1, kind=kind, n_bins=2).lines_
        assert_allclose(line.get_xydata()[:2], np.c_[[0, 3], rates])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p_value": True}, "needs two or more groups"),
        ({"groups": ARM, "p_value": True, "robust": True}, "cannot take robust"),
        ({"groups": TIME}, "120 distinct values"),
        ({"cause": []}, "cause is empty"),
        ({"level": 95}, "level must be"),
        ({"times": [1, np.inf]}, "cannot be drawn"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_is_made(pyplot, options, message):
    with pytest.raises(ValueError, match=message):
        IncidenceDisplay.from_target(Y, **options)
    assert not pyplot.get_fignums()


def test_grays_test_under_delayed_entry_and_the_wrong_number_of_axes_are_refused(pyplot):
    late = skcr.make_target(time=TIME, event=EVENT, entry=TIME * (X["b"] > 0) / 2)
    with pytest.raises(ValueError, match="cannot take delayed entry"):
        IncidenceDisplay.from_target(late, groups=ARM, p_value=True)
    with pytest.raises(ValueError, match="ax has 1 axes, and the plot has 2 panels"):
        IncidenceDisplay.from_target(Y, panels=True, ax=pyplot.subplots()[1])


def test_room_is_made_in_a_grid_and_in_axes_that_the_user_has_placed(pyplot):
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 8))
    for ax in axes.flat:
        IncidenceDisplay.from_target(Y, groups=ARM, cause=1, name="an arm", ax=ax)
    assert_readable(figure)
    figure = pyplot.figure()
    IncidenceDisplay.from_target(Y, groups=ARM, ax=figure.add_axes((0.1, 0.1, 0.8, 0.8)))
    assert_readable(figure)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_six_long_names_fit_in_a_figure_of_the_usual_size(pyplot, layout):
    figure, ax = pyplot.subplots(layout=layout)
    display = IncidenceDisplay.from_target(Y, groups=np.tile(LONG, 20), ax=ax)
    assert_readable(figure)
    assert legend(display) == [*LONG, "cause 1", "cause 2"]


def test_cells_that_the_user_removes_stay_away():
    ax = IncidenceDisplay.from_target(Y).ax_
    for text in list(ax.texts):
        text.remove()
    ax.set_xticks([0, 1])
    assert table(ax) == []


@pytest.mark.parametrize("Display", [*WITH_TABLES, HazardDisplay])
def test_the_legend_is_headed_by_the_name_of_the_groups_column(Display):
    stage = pd.Series(np.where(X["a"] > 0, 4, 3), name="_$stage$")
    for groups, expected in ((stage, "_$stage$"), (stage.to_frame(), "_$stage$"), (ARM, "")):
        title = Display.from_target(Y, groups=groups, cause=1).ax_.get_legend().get_title()
        assert title.get_text() == expected and not title.get_parse_math()


def test_the_legend_loses_its_heading_when_other_groups_join_it():
    ax = IncidenceDisplay.from_target(Y, groups=pd.Series(ARM, name="arm"), cause=1).ax_
    IncidenceDisplay.from_target(Y, groups=pd.Series(X["a"] > 1, name="high"), cause=1, ax=ax)
    assert ax.get_legend().get_title().get_text() == ""


def test_a_numbered_group_stands_clear_of_its_first_count():
    ax = IncidenceDisplay.from_target(Y, groups=np.where(X["a"] > 0, 4, 3), cause=1).ax_
    ax.figure.canvas.draw()
    _, name, count, *_ = ax.texts
    assert name.get_text() == "3"
    gap = count.get_window_extent().x0 - name.get_window_extent().x1
    assert gap > 2 * name.get_window_extent().width


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_legend_covers_no_curve_once_the_users_axes_shrink_for_the_table(pyplot, layout):
    figure, ax = pyplot.subplots(layout=layout)
    groups = np.resize([f"Group {number}, who came by referral" for number in range(6)], len(Y))
    display = IncidenceDisplay.from_target(Y, groups=groups, cause=1, events=True, ax=ax)
    assert_readable(figure)
    box = ax.get_legend().get_window_extent()
    for line in display.lines_:
        path = line.get_transform().transform_path(line.get_path())
        assert not path.intersects_bbox(box, filled=False)


def test_a_long_label_leaves_no_word_alone_on_its_last_line():
    assert wrapped("Predicted risk of cause 1 by time 120", 35) == (
        "Predicted risk of\ncause 1 by time 120"
    )


def test_the_tables_of_the_users_panels_are_level_and_no_legend_covers_a_p(pyplot):
    figure, axes = pyplot.subplots(1, 2, figsize=(6.7, 3.5))
    IncidenceDisplay.from_target(Y, groups=pd.Series(ARM, name="arm"), p_value=True, ax=axes)
    assert_readable(figure)
    first, second = (ax.texts[-1].get_window_extent().y0 for ax in axes)
    assert first == pytest.approx(second)
