import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.exceptions import FitWarning
from skcr.plotting import (
    CumulativeHazardDisplay,
    FitDisplay,
    ForestDisplay,
    HazardDisplay,
    StackedDisplay,
    SurvivalDisplay,
)
from tests.helpers import TIMES, first_events, make, problem
from tests.plotting.reading import assert_readable, at, band, legend, written

X, TIME, EVENT = first_events(160)
Y, HIGH = skcr.make_target(time=TIME, event=EVENT), (X["a"] > 0).to_numpy()


def test_each_groups_weighted_mean_is_drawn_against_its_own_estimate():
    weight = np.arange(160) % 3
    model = make_pipeline(StandardScaler(), skcr.CauseSpecificCox()).fit(X, Y)
    display = FitDisplay.from_estimator(
        model, X, Y, groups=HIGH, sample_weight=weight, bands="observed"
    )
    assert legend(display) == ["False", "True", "model", "Aalen–Johansen"]
    risk = skcr.predict_cumulative_incidence(model, X[HIGH], TIMES)[:, 2]
    assert_allclose(at(display.lines_[6], TIMES), np.average(risk, 0, weight[HIGH]))
    own = skcr.AalenJohansen().fit(None, Y[HIGH], weight[HIGH])
    assert_allclose(
        at(display.lines_[7], TIMES), own.predict_cumulative_incidence(None, TIMES)[0, 2]
    )
    assert_allclose(
        band(display.ax_[1], 1, 0.5), np.array(own.predict_interval(None, 0.5))[:, 0, 2, 0]
    )
    assert_readable(display.figure_)


def test_a_subject_counts_once_in_the_mean_however_many_rows_it_has():
    again, cut = np.flatnonzero(HIGH), TIME[HIGH] / 2
    rows = np.r_[again, np.arange(160)]
    spells = skcr.make_target(
        time=np.r_[cut, TIME],
        event=np.r_[0 * again, EVENT],
        entry=np.r_[0 * cut, TIME * HIGH / 2],
        subject=rows,
    )
    model = skcr.FineGray().fit(X, Y)
    found = FitDisplay.from_estimator(model, X.iloc[rows], spells).lines_[0]
    assert_allclose(
        at(found, TIMES), model.predict_cumulative_incidence(X, TIMES)[:, 1].mean(axis=0)
    )


def test_under_delayed_entry_a_saturated_model_lies_on_aalen_johansen():
    # One stratum enters late, so the mean of the rows' curves is not the pooled estimate.
    y = skcr.make_target(time=TIME, event=EVENT, entry=0.3 * (HIGH & (TIME > 0.3)))
    model = skcr.AalenJohansen(strata=0).fit(HIGH[:, None] * 1, y)
    expected, observed = FitDisplay.from_estimator(model, HIGH[:, None] * 1, y, cause=1).lines_
    assert_allclose(at(expected, TIMES), at(observed, TIMES))
    mean = model.predict_cumulative_incidence(HIGH[:, None] * 1, TIMES)[:, 1].mean(axis=0)
    assert np.abs(mean - at(observed, TIMES)).max() > 0.005


def test_under_delayed_entry_a_smooth_curve_is_conditional_on_the_first_entry():
    y = skcr.make_target(time=TIME + 1, event=EVENT, entry=np.ones(160))
    model = skcr.GompertzCIF().fit(None, Y)
    line = FitDisplay.from_estimator(model, None, y, cause=2).lines_[0]
    assert line.get_xdata()[0] == 1
    expected = model.predict_cumulative_incidence(None, line.get_xdata(), after=1)[0, 2]
    assert_allclose(line.get_ydata(), expected, atol=1e-10)


def test_a_models_band_without_covariates_is_its_own_interval():
    model, times = skcr.GompertzCIF().fit(None, Y), [0.2, 0.6, 1.0]
    display = FitDisplay.from_estimator(model, None, Y, times=times, cause=2, bands="model")
    limits = np.array(model.predict_interval(None, 0.6))[:, 0, 2, 0]
    assert_allclose(band(display.ax_, 0, 0.6 + 1e-9), limits, rtol=1e-5)


def test_overall_survival_and_the_states_of_a_multistate_model():
    y = problem(skcr.ShenThallMultistate, 160)[1]
    arm = HIGH[:, None] * 1.0
    model = make(skcr.ShenThallMultistate, association=0).fit(arm, y)
    options = {"groups": HIGH, "times": TIMES}
    display = FitDisplay.from_estimator(
        model, arm, y, kind="overall_survival", bands="both", **options
    )
    assert_allclose(display.lines_[2].get_ydata(), model.predict_overall_survival([[1]], TIMES)[0])
    observed = skcr.AalenJohansen().fit(None, y[HIGH]).predict_state_probabilities(None, TIMES)[0]
    assert_allclose(at(display.lines_[3], TIMES), 1 - observed[-1])
    subject = SurvivalDisplay.from_estimator(model, [[1]], kind="overall_survival", times=TIMES)
    assert_allclose(band(subject.ax_, 0, 0.5), band(display.ax_, 2, 0.5))
    states = FitDisplay.from_estimator(model, arm, y, kind="states", **options)
    assert [ax.get_title() for ax in states.ax_] == ["event-free", "alive after cause 1", "dead"]
    assert_allclose(at(states.lines_[7], TIMES), observed[1])
    margin = SurvivalDisplay.from_estimator(model, [[1]], kind="marginal", times=TIMES).lines_[2]
    assert_allclose(margin.get_ydata(), model.predict_marginal_survival([[1]], TIMES)[0, 2])
    with pytest.raises(ValueError, match="bands only for the model"):
        FitDisplay.from_estimator(model, arm, y, kind="states", bands="both")


def test_each_outcomes_mean_survival_is_drawn_against_kaplan_meier():
    X, y = problem(skcr.PlackettDale, 160)
    model = skcr.PlackettDale().fit(X, y)
    lines = FitDisplay.from_estimator(model, X, y, times=TIMES).lines_
    assert_allclose(
        lines[2].get_ydata(), model.predict_survival_function(X, TIMES)[:, 1].mean(axis=0)
    )
    second = skcr.make_target(time=y["time"]["1"], event=y["event"]["1"] * 1)
    survival = skcr.AalenJohansen().fit(None, second).predict_survival_function(None, TIMES)[0]
    assert_allclose(at(lines[3], TIMES), survival)


@pytest.mark.parametrize("kind", ["subdistribution", "cause_specific", "marginal"])
def test_claytons_hazards_are_drawn(kind):
    model = skcr.ClaytonJointCR(association=2).fit(X, Y)
    display = HazardDisplay.from_estimator(model, X[:2], kind=kind, times=TIMES, panels=True)
    assert_allclose(display.lines_[3].get_ydata(), model.predict_hazard(X[:2], TIMES, kind)[1, 1])


def test_cumulative_hazards_follow_effects_by_period_and_a_stack_takes_weights():
    model = skcr.CauseSpecificCox(time_varying={"a": [0.4]}).fit(X, Y)
    display = CumulativeHazardDisplay.from_estimator(model, X[:1], cause=2)
    hazard = model.predict_cumulative_hazard(X[:1], TIMES)[0, 1]
    assert_allclose(at(display.lines_[0], TIMES), hazard)
    assert np.sqrt(np.prod(band(display.ax_, 0, TIMES[1]))) == pytest.approx(hazard[1])
    stack = StackedDisplay.from_estimator(model, X[:2], sample_weight=[3, 1])
    risk = model.predict_cumulative_incidence(X[:2], 0.5)[:, 1, 0]
    assert band(stack.ax_, 0, 0.5)[1] == pytest.approx(risk @ [0.75, 0.25])


def beside(ax):
    """From each text at the right of a forest plot to its height."""
    return {text.get_text(): text.xy[1] for text in ax.texts}


def test_a_forest_has_reference_levels_and_each_marks_numbers_beside_it():
    stage = pd.cut(X["b"], [-9, -0.5, 0.5, 9], labels=["_I", "$II$", "III"])
    model = skcr.CauseSpecificCox().fit(X[["a"]].assign(stage=stage), Y)
    display = ForestDisplay.from_estimator(model, cause=2, labels={"a": "Age", "stage: III": "3"})
    ax = display.ax_
    rows = {text.get_text().strip(): text.get_position()[1] for text in ax.get_yticklabels()}
    assert list(rows) == ["Age", "stage", "_I", "$II$", "3"]
    assert beside(ax)["reference"] == rows["_I"]
    numbers = (
        model.summary().loc[(2, "stage_III"), ["ratio", "ratio_lower", "ratio_upper"]].tolist()
    )
    assert beside(ax)["{:.2f} ({:.2f} to {:.2f})".format(*numbers)] == rows["3"]
    drawn = [line.get_xdata() for line in ax.lines if line.get_ydata()[0] == rows["3"]]
    assert_allclose(np.concatenate(drawn), numbers)
    assert_readable(display.figure_)


def test_models_side_by_side_are_named_with_what_they_estimate(pyplot):
    search = GridSearchCV(skcr.FineGray(), {"ties": ["efron"]}, cv=2).fit(X[["a"]], Y)
    models = {"Cox": skcr.CauseSpecificCox(time_varying={"b": [0.4]}).fit(X, Y), "FG": search}
    display = ForestDisplay.from_estimator(models, panels=True)
    assert legend(display) == ["Cox (hazard ratio)", "FG (subdistribution hazard ratio)"]
    labels = [text.get_text() for text in display.ax_[0].get_yticklabels()]
    assert labels == ["b (0, 0.4]", "b (0.4, inf)", "a"]
    ratio = np.exp(search.best_estimator_.coef_[1, 0])
    assert display.ax_[1].lines[-2].get_xdata() == pytest.approx(ratio)
    assert_readable(display.figure_)
    figure, axes = pyplot.subplots(1, 2, figsize=(12, 4))
    ForestDisplay.from_estimator(models, cause=1, variables="a", ax=axes)
    assert [ax.get_title()[:2] for ax in axes] == ["Co", "FG"]
    assert_readable(figure)
    with pytest.raises(ValueError, match="labels has 'c'"):
        ForestDisplay.from_estimator(models, labels={"c": "x"})


@pytest.mark.parametrize("numbers", [True, False])
def test_a_coefficient_that_runs_off_has_no_mark(numbers):
    with pytest.warns(FitWarning):
        model = skcr.CauseSpecificCox().fit((EVENT == 0)[:, None] * 1.0, Y)
    ax = ForestDisplay.from_estimator(model, cause=1, numbers=numbers).ax_
    assert np.isnan([line.get_xdata() for line in ax.lines[1:]]).all()
    assert written(ax)[0].startswith("no estimate")
    assert ("separates" in " ".join(written(ax))) is numbers
