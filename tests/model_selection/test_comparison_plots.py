"""The figures of a comparison show its own numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr.model_selection import compare_models

pyplot = pytest.importorskip("matplotlib.pyplot")
MODELS = {"_Cox $x$": skcr.CauseSpecificCox(), "broken": skcr.FineGray(tol=-1)}
COX, NULL = "_Cox $x$", "no covariates"


@pytest.fixture(scope="module")
def comparison():
    yield compare_models(MODELS, *skcr.datasets.load_mgus2(return_X_y=True))
    pyplot.close("all")


def test_each_cause_has_a_panel_unless_one_axes_is_given(comparison):
    display, table = comparison.plot("auc", cause_names={2: "death"}), comparison.summary()
    display.figure_.canvas.draw()
    assert [ax.get_title() for ax in display.axes_] == ["cause 1", "death"]
    for cause, ax in zip((1, 2), display.axes_, strict=True):
        assert_allclose([line.get_ydata()[-1] for line in ax.lines], table["auc"][:, cause])
    texts = display.figure_.legends[0].get_texts()
    assert [text.get_text() for text in texts] == [COX, "broken (failed on 5 folds)", NULL]
    together = comparison.plot("auc", ax=(ax := pyplot.subplots()[1]))
    assert together.ax_ is ax
    for each in (display, together):
        assert_allclose([line.get_ydata()[-1] for line in each.lines_], table["auc"])


def test_differences_are_drawn_with_their_intervals_and_marked_if_clear(comparison):
    display = comparison.plot_differences(versus=NULL, level=0.9)
    display.figure_.canvas.draw()
    gaps = comparison.differences(level=0.9).loc[COX].loc[NULL]
    for cause, ax in zip((1, 2), display.axes_, strict=True):
        limits = ax.collections[0].get_segments()[0][:, 0]
        assert_allclose(limits, gaps.loc[cause, ["lower", "upper"]])
    # Covariates clearly help to predict death, and not progression.
    clear_1, unclear_1, clear_2, _ = (line.get_xdata() for line in display.lines_)
    assert len(clear_1) == 0
    assert_allclose([unclear_1[0], *clear_2], gaps["difference"])
    assert not display.ax_.get_yticklabels()[0].get_parse_math()


@pytest.mark.parametrize(("metric", "sign"), [("brier", 1), ("auc", -1)])
def test_by_default_differences_are_from_the_best(comparison, metric, sign):
    (gap,) = comparison.plot_differences(metric, cause=2).lines_[0].get_xdata()
    scores = comparison.summary()[metric][:, 2]
    assert gap == pytest.approx(scores[NULL] - scores[COX])
    assert np.sign(gap) == sign
    with pytest.raises(ValueError, match="versus='Cox' is not a model"):
        comparison.plot_differences(versus="Cox")


def test_differences_on_a_users_row_of_axes_are_named_once_and_within_the_figure(comparison):
    figure, axes = pyplot.subplots(1, 2)
    comparison.plot_differences(ax=axes)
    figure.canvas.draw()
    assert [ax.get_yticklabels()[0].get_text() for ax in axes] == [COX, ""]
    assert axes[0].get_tightbbox().x0 >= 0
