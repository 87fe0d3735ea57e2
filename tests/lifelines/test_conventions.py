"""With one cause, tied times and times off the timeline follow lifelines, unless it is wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import skcr

lifelines = pytest.importorskip("lifelines")
from lifelines.datasets import load_rossi  # noqa: E402
from lifelines.statistics import proportional_hazard_test  # noqa: E402

from skcr.lifelines import CauseSpecificCoxFitter  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
ROSSI = load_rossi()[["week", "arrest", "age", "prio", "wexp"]]
ROWS = ROSSI.assign(
    w=1 + ROSSI.index % 3, id=ROSSI.index, two=ROSSI["arrest"] * (1 + ROSSI["wexp"])
)
NEW, CLOSE = ROSSI[:40], {"rtol": 1e-4, "atol": 1e-5}


def fit(df=ROWS, event="arrest", settings=None, cls=CauseSpecificCoxFitter, **keywords):
    return cls(**settings or {}).fit(df, "week", event, formula="age + prio", **keywords)


@pytest.mark.filterwarnings("ignore:DataFrame Index is not unique")
@pytest.mark.parametrize("keywords", [{}, {"strata": "wexp"}, {"weights_col": "w"}], ids=str)
def test_hazards_with_ties_and_between_times_are_those_of_lifelines(keywords):
    fitters = fit(**keywords), fit(cls=lifelines.CoxPHFitter, **keywords)
    starts = np.linspace(1.0, 45.0, len(NEW))
    for answer in (
        lambda f: f.baseline_hazard_,
        lambda f: f.baseline_survival_,
        lambda f: f.predict_cumulative_hazard(NEW, [1.0, 2.5, 29.0, 41.3, 60.0]),
        lambda f: f.predict_cumulative_hazard(NEW, conditional_after=starts),
        lambda f: f.compute_residuals(ROWS, "martingale").sort_index(),
        lambda f: f.compute_residuals(ROWS, "deviance").sort_index(),
    ):
        assert_frame_equal(*map(answer, fitters), check_like=True, **CLOSE)
    for given in ({}, {"conditional_after": starts}):
        ours, theirs = (f.predict_percentile(NEW, 0.85, **given) for f in fitters)
        assert 0 < np.isfinite(theirs).sum() < len(NEW)
        assert_series_equal(ours, theirs)
    assert not fitters[0].predict_cumulative_hazard(NEW, 0.5).any(axis=None)


def test_cutting_rows_into_spells_leaves_the_hazards_and_residuals():
    whole = ROWS.assign(start=0.0)
    half = whole["week"] // 2
    cut = pd.concat([whole.assign(week=half, arrest=0)[half > 0], whole.assign(start=half)])
    one, other = fit(), fit(cut, entry_col="start", id_col="id")
    assert_allclose(*(f.predict_cumulative_hazard(NEW, one.timeline) for f in (one, other)))
    summed = other.compute_residuals(cut, "martingale")["martingale"].groupby(level=0).sum()
    assert_allclose(summed, one.compute_residuals(ROWS, "martingale")["martingale"].sort_index())


def test_a_copy_without_rows_keeps_the_baseline_and_a_refit_does_not():
    fitter = fit()
    stripped = pickle.loads(pickle.dumps(skcr.without_training_data(fitter)))
    assert_allclose(*(f.predict_cumulative_hazard(NEW, [10, 52]) for f in (fitter, stripped)))
    fitter.fit(ROWS[:200], "week", "arrest", formula="age + prio")
    assert_frame_equal(fitter.baseline_hazard_, fit(ROWS[:200]).baseline_hazard_)


def test_means_and_waits_are_right_where_the_first_duration_is_late():
    df = pd.DataFrame({"T": np.arange(100.0, 111.0)})
    fitter = CauseSpecificCoxFitter().fit(df, "T")
    # exp(−H) is a little above the share that is left, whose area is the mean of 105.
    assert 105 < fitter.predict_expectation(df[:1]).item() < 106
    # From 104, the hazard adds 1/6, 1/5 and 1/4 by 107, and then 1/3 in the next unit.
    wait = 3 + 3 * (np.log(2) - 1 / 6 - 1 / 5 - 1 / 4)
    assert fitter.predict_median(df[:1], conditional_after=104) == pytest.approx(wait)


@pytest.mark.parametrize("strata", [None, "wexp"])
def test_check_assumptions_prints_the_tests_of_lifelines(strata, capsys):
    fit(strata=strata).check_assumptions(ROWS)
    out, theirs = capsys.readouterr().out, fit(cls=lifelines.CoxPHFitter, strata=strata)
    expected = proportional_hazard_test(theirs, ROWS, ["km", "rank"]).summary["test_statistic"]
    printed = [float(line.split()[-3]) for line in out.splitlines()[5:9]]
    assert_allclose(printed, expected, atol=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"event": "two", "settings": {"cause": 2}},
        {"event": "two"},
        {"weights_col": "w"},
        {"robust": True},
        {"settings": {"time_varying": {"age": [20]}}},
    ],
    ids=str,
)
def test_lifelines_test_is_refused_where_it_would_be_wrong(keywords, capsys):
    fitter = fit(**keywords)
    with pytest.raises(ValueError, match="right only for a Cox model of one cause"):
        proportional_hazard_test(fitter, ROWS)
    assert fitter.event_observed.sum() == ROWS["arrest"].sum()
    fitter.check_assumptions(ROWS)
    assert "Score tests" in capsys.readouterr().out


def test_folds_that_split_a_subject_warn():
    whole = ROWS[:150].assign(start=0.0)
    half = whole["week"] / 2
    spells = [whole.assign(week=half, arrest=0), whole.assign(start=half)]
    df, keywords = pd.concat(spells, ignore_index=True), {"entry_col": "start", "id_col": "id"}
    with pytest.warns(skcr.exceptions.DataWarning, match="compare_models"):
        lifelines.utils.k_fold_cross_validation(
            CauseSpecificCoxFitter(),
            df,
            "week",
            "arrest",
            2,
            seed=0,
            fitter_kwargs=keywords | {"formula": "age"},
        )
    # Neither the training rows nor other subjects do.
    fitter = fit(df[df["id"] < 75], **keywords)
    assert fitter.score(df, "log_likelihood") < 0


def test_the_style_of_error_bars_is_refused_with_a_remedy():
    with pytest.raises(TypeError, match="ForestDisplay"):
        fit().plot(c="k")
