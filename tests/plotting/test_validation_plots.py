import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_curve

import skcr
from skcr import metrics
from skcr.plotting import CalibrationDisplay, DecisionCurveDisplay, RocCurveDisplay
from tests.helpers import first_events
from tests.plotting.reading import assert_readable, legend, looks, written

X, TIME, EVENT = first_events(240)
Y, AT = skcr.make_target(time=TIME, event=EVENT), {"cause": 1, "horizon": 0.6}
MODEL = skcr.FineGray(**AT).fit(X, Y)
RISK, WEIGHT = MODEL.predict(X), np.arange(240) % 3
DISPLAYS = [CalibrationDisplay, DecisionCurveDisplay, RocCurveDisplay]


def test_calibration_has_groups_with_intervals_a_smooth_curve_and_a_histogram():
    display = CalibrationDisplay.from_predictions(Y, RISK, n_bins=2, **AT)
    smooth = metrics.calibration_curve(Y, RISK, strategy="smooth", **AT)
    assert_allclose(display.lines_[2].get_data(), smooth[::-1])
    low = np.median(RISK) >= RISK
    limits = np.array(skcr.AalenJohansen().fit(None, Y[low]).predict_interval(None, 0.6))[
        :, 0, 1, 0
    ]
    bar = display.ax_.collections[0].get_segments()[0]
    assert_allclose(bar, np.c_[[RISK[low].mean()] * 2, limits])
    heights, edges, _ = display.ax_.patches[0].get_data()
    assert_allclose(heights / heights.sum(), np.histogram(RISK, edges)[0] / 240)
    asked = CalibrationDisplay.from_predictions(Y, RISK, strategy="smooth", **AT)
    assert_allclose(asked.lines_[1].get_data(), smooth[::-1])


def test_calibration_says_what_it_could_not_draw():
    y = skcr.make_target(time=[1, 1, 2, 5, 6, 7], event=[0, 0, 1, 1, 0, 0])
    display = CalibrationDisplay.from_predictions(
        y, [0, 0, 1, 1, 1, 1], cause=1, horizon=5, n_bins=3
    )
    assert written(display.ax_)[0].splitlines() == [
        "1 of 2 groups not followed to the horizon",
        "No smooth curve could be trusted",
    ]


def test_without_censoring_the_roc_curve_is_scikit_learns():
    y, score = skcr.make_target(time=TIME, event=np.maximum(EVENT, 1)), X["a"].round(1)
    expected = roc_curve((EVENT < 2) & (TIME <= 0.6), score, drop_intermediate=False)[:2]
    line = RocCurveDisplay.from_predictions(y, score, **AT).lines_[0]
    assert_allclose(line.get_data(), expected, atol=1e-12)


def test_the_area_under_the_roc_curve_is_the_reports():
    display = RocCurveDisplay.from_estimator(MODEL, X, Y, sample_weight=WEIGHT, name="_m")
    auc = metrics.validation_report(Y, RISK, sample_weight=WEIGHT, n_resamples=0, **AT).loc["auc"]
    false, true = display.lines_[0].get_data()
    assert np.diff(false) @ (true[1:] + true[:-1]) / 2 == pytest.approx(auc["estimate"])
    assert legend(display) == [
        "_m: AUC {estimate:.2f} (95% CI {lower:.2f} to {upper:.2f})".format(**auc)
    ]


def test_a_decision_curve_is_the_net_benefit_beside_its_two_references():
    options = {"cause": 2, "horizon": 0.6, "sample_weight": WEIGHT}
    display = DecisionCurveDisplay.from_estimator(MODEL, X, Y, **options)
    model, everyone, no_one = display.lines_
    risk = MODEL.predict_cumulative_incidence(X, 0.6)[:, 2, 0]
    expected = metrics.net_benefit(Y, risk, thresholds=model.get_xdata(), **options)
    assert_allclose(np.c_[model.get_ydata(), everyone.get_ydata()], expected, atol=1e-12)
    assert not no_one.get_ydata().any()
    DecisionCurveDisplay.from_predictions(Y, risk / 2, name="half", ax=display.ax_, **options)
    assert legend(display) == ["model", "treat all", "treat none", "half"]
    late = skcr.make_target(time=TIME, event=EVENT, entry=TIME * (WEIGHT == 1) / 2)
    with pytest.raises(ValueError, match="cannot take delayed entry"):
        DecisionCurveDisplay.from_estimator(MODEL, X, late)


@pytest.mark.parametrize("cls", DISPLAYS)
def test_six_models_with_long_names_can_be_read_and_differ_in_grey(cls):
    risks = {f"$Model$ {n}, as it was first published elsewhere": RISK / (1 + n) for n in range(6)}
    display = cls.from_predictions(Y, risks, **AT)
    assert_readable(display.figure_)
    lines = [line for line in display.lines_ if line.get_color() != "#666666"]
    # Calibration gives each model a panel with a title.
    lines = lines[:2] if cls is CalibrationDisplay else lines
    assert len(set(map(str, looks(lines)))) == len(lines)


@pytest.mark.parametrize("cls", DISPLAYS)
def test_constant_risks_are_drawn_and_a_horizon_past_follow_up_is_refused(cls):
    for value in (0.0, 1.0):
        lines = cls.from_predictions(Y, np.full(240, value), **AT).lines_
        assert all(np.isfinite(line.get_xydata()).all() for line in lines)
    with pytest.raises(ValueError, match="past the end of follow-up"):
        cls.from_predictions(Y, RISK, cause=1, horizon=1e3)


@pytest.mark.parametrize("cls", DISPLAYS[1:])
def test_a_horizon_before_the_first_case_is_refused(cls):
    with pytest.raises(ValueError, match="no case of cause=1"):
        cls.from_predictions(Y, RISK, cause=1, horizon=1e-9)
