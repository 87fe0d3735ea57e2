import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

lifelines = pytest.importorskip("lifelines")
from skcr.lifelines import AalenJohansenFitter  # noqa: E402

RANDOM = np.random.default_rng(0)
TIME, EVENT = RANDOM.exponential(size=80), RANDOM.integers(0, 3, 80)
EVENT[TIME.argmax()] = 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "more", [{}, {"weights": RANDOM.integers(1, 4, 80)}, {"entry": TIME * (EVENT == 1) / 3}]
)
def test_without_ties_it_is_lifelines_own(more):
    ours, theirs = (
        cls().fit(TIME, EVENT, 2, label="arm", **more)
        for cls in (AalenJohansenFitter, lifelines.AalenJohansenFitter)
    )
    assert {name for name in vars(theirs) if name[0] != "_"} <= set(vars(ours))
    assert_frame_equal(ours.event_table, theirs.event_table)
    assert_frame_equal(ours.cumulative_density_, theirs.cumulative_density_)
    assert_allclose(ours.timeline, theirs.timeline)
    assert_series_equal(ours.predict([0.5, 1.0]), theirs.predict([0.5, 1.0]))
    if "entry" in more:  # The jackknife is then not Greenwood's formula.
        expected = np.array(ours.estimator_.predict_interval(None, ours.timeline))[:, 0, 2]
        assert_allclose(ours.confidence_interval_.T, expected, atol=1e-9)
        return
    assert_series_equal(ours.variance_, theirs.variance_)
    # lifelines has the lower limit first too, but calls it the upper one.
    assert ours.confidence_interval_.columns.tolist() == ["arm_lower_0.95", "arm_upper_0.95"]
    assert_allclose(ours.confidence_interval_, theirs.confidence_interval_.fillna(0), atol=1e-9)


def test_ties_events_at_zero_and_entries_at_an_event_are_exact():
    labels = np.array(["alive", "relapse", "death"])[[1, 2, 0, 1, 0, 2, 1, 0]]
    fitter = AalenJohansenFitter(calculate_variance=False)
    fitter.fit([1, 1, 1, 2, 2, 3, 3, 4], labels, "death", timeline=[3, 1.5], censored="alive")
    assert fitter.cumulative_density_["CIF_death"].to_dict() == pytest.approx(
        {1.5: 0.125, 3: 0.325}
    )
    assert (fitter.variance_, fitter.percentile(0.875), fitter.percentile(0.5)) == (None, 1, np.inf)
    assert fitter.fit([0, 0, 1, 2], [1, 0, 2, 1], 1).predict(0) == 0.25
    fitter.fit([2, 3, 4, 5], [1, 0, 1, 2], 1, entry=[0, 0, 2, 2])
    assert_allclose(fitter.predict([2, 4]), [0.5, 0.75])
    assert fitter.event_table["at_risk"].tolist() == [2, 2, 3, 2, 1]


def test_spells_are_their_subjects_and_a_group_may_lack_the_cause():
    whole = AalenJohansenFitter().fit(TIME, EVENT, 1, timeline=[0.5, 1])
    spells = {"entry": np.r_[0 * TIME, TIME / 2], "subject": np.tile(np.arange(80), 2)}
    cut = AalenJohansenFitter().fit(
        np.r_[TIME / 2, TIME], np.r_[0 * EVENT, EVENT], 1, [0.5, 1], **spells
    )
    assert_frame_equal(cut.confidence_interval_, whole.confidence_interval_)
    assert not AalenJohansenFitter().fit(TIME, EVENT, 3).cumulative_density_.any(axis=None)
    for cause in (0, "relapse"):
        with pytest.raises(ValueError, match=r"event_of_interest=.* one of 1, 2"):
            whole.fit(TIME, EVENT, cause)
    assert whole.label_cmprisk == "observed_1"


def test_lifelines_plot_has_the_curve_its_band_and_the_counts():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fitter = AalenJohansenFitter().fit(pd.Series(TIME), pd.Series(EVENT), 1)
    ax = fitter.plot(ax=pyplot.subplots()[1], at_risk_counts=True, show_censors=True)
    assert_allclose(ax.lines[-1].get_ydata(), fitter.cumulative_density_["CIF_1"])
    assert len(ax.collections) == 1
    pyplot.close("all")
    with pytest.raises(ValueError, match="not the survival"):
        fitter.plot_survival_function()
