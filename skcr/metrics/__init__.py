"""Scores for predicted risks. They take plain arrays, from any library."""

from skcr._public import publish as _publish
from skcr.metrics._accuracy import compare_predictions
from skcr.metrics._brier import brier_score, index_of_prediction_accuracy, integrated_brier_score
from skcr.metrics._calibration import calibration_curve
from skcr.metrics._decision import net_benefit
from skcr.metrics._ranking import concordance_index, cumulative_dynamic_auc
from skcr.metrics._report import validation_report
from skcr.metrics._scorers import make_scorer

# A stored search holds its scorer.
_publish(__name__, "make_scorer")

__all__ = [
    "brier_score",
    "calibration_curve",
    "compare_predictions",
    "concordance_index",
    "cumulative_dynamic_auc",
    "index_of_prediction_accuracy",
    "integrated_brier_score",
    "make_scorer",
    "net_benefit",
    "validation_report",
]
