import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr import metrics, plotting
from tests.helpers import RISK_MODELS, TIMES, each, make, problem


def drawn(display, line=0):
    display.figure_.canvas.draw()
    return display.lines_[line].get_ydata()


@each(RISK_MODELS)
def test_the_displays_draw_the_models_own_numbers(cls, pyplot):
    X, y = problem(cls)
    model = make_pipeline(StandardScaler(), make(cls)).fit(X, y)
    risk, ax = skcr.predict_cumulative_incidence(model, X, TIMES), pyplot.subplots()[1]
    display = plotting.IncidenceDisplay.from_estimator(
        model, X[:2], times=TIMES, every_step=False, ax=ax
    )
    assert display.ax_ is ax
    assert_allclose(drawn(display, 3), risk[1, 2])
    assert_allclose(
        drawn(plotting.FitDisplay.from_estimator(model, X, y, times=TIMES, every_step=False)),
        risk[:, 1].mean(axis=0),
    )
    found = drawn(plotting.ScoreDisplay.from_estimator(model, X, y, times=TIMES, metric="auc"))
    assert_allclose(found, metrics.cumulative_dynamic_auc(y, risk, TIMES, cause=1))
    found = drawn(
        plotting.CalibrationDisplay.from_estimator(model, X, y, horizon=TIMES[1], n_bins=3), 1
    )
    assert_allclose(
        found, metrics.calibration_curve(y, risk[:, 1, 1], cause=1, horizon=TIMES[1], n_bins=3)[0]
    )
    areas = plotting.StackedDisplay.from_estimator(model, X[:9], times=TIMES).ax_.collections
    assert areas[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)


def test_labels_stay_text():
    X, y = problem(skcr.FineGray)
    y = skcr.make_target(
        time=y["time"], event=np.array(["-", "_hidden", r"$\bad{$"])[y["event"]], censored="-"
    )
    model = skcr.FineGray().fit(X.set_axis([r"$\x{$", "_a"], axis=1), y)
    for display in (
        plotting.ForestDisplay.from_estimator(model),
        plotting.IncidenceDisplay.from_target(y),
    ):
        display.figure_.canvas.draw()
        assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == [
            r"$\bad{$",
            "_hidden",
        ]


def test_the_displays_of_particular_models():
    X, y = skcr.datasets.load_mgus2(return_X_y=True)
    direct, joint = skcr.GompertzCIF().fit(X, y), skcr.ClaytonJointCR().fit(X, y)
    found = drawn(
        plotting.HazardDisplay.from_estimator(direct, X[:1], times=TIMES, kind="cause_specific")
    )
    assert_allclose(found, direct.predict_hazard(X[:1], TIMES, "cause_specific")[0, 0])
    profile = plotting.ProfileDisplay.from_estimator(joint, X, y, values=[1, 2])
    assert_allclose(
        [drawn(profile)[0], drawn(profile, 1)[0]], [-3471.9857, -3468.0489 - 1.9207], atol=1e-3
    )
    interval = plotting.ForestDisplay.from_estimator(joint).ax_.lines[2].get_xdata()
    assert_allclose(
        interval, joint.summary().loc[(1, "age"), ["ratio_lower", "ratio_upper"]].tolist()
    )
    X, y = skcr.datasets.load_colon(return_X_y=True)
    model = skcr.ShenThallMultistate(link=1).fit(X, y)
    life = plotting.ResidualLifeDisplay.from_estimator(
        model,
        X,
        y,
        subjects=X[:1],
        event="relapse",
        event_times=[1, 2],
        n_resamples=5,
        random_state=0,
    )
    assert drawn(life)[1] == pytest.approx(
        model.predict_residual_life(X[:1], event="relapse", event_time=2).item()
    )
    assert len(life.ax_.collections) == 1
    with pytest.raises(ValueError, match="is for GompertzCIF"):
        plotting.HazardDisplay.from_estimator(model, X[:1])


def test_a_comparison_draws_the_score_over_time():
    comparison = skcr.model_selection.compare_models(
        {"Cox": skcr.CauseSpecificCox()}, *problem(skcr.FineGray), cv=2
    )
    assert drawn(comparison.plot(), 1)[-1] == pytest.approx(
        comparison.summary().loc[("Cox", 2), "brier"]
    )
