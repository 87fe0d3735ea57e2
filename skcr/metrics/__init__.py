"""Scores for predicted risks. They take plain arrays, from any library."""

from skcr.metrics._brier import brier_score, index_of_prediction_accuracy, integrated_brier_score
from skcr.metrics._calibration import calibration_curve
from skcr.metrics._ranking import concordance_index, cumulative_dynamic_auc
from skcr.metrics._scorers import make_scorer

make_scorer.__module__ = __name__

__all__ = [
    "brier_score",
    "calibration_curve",
    "concordance_index",
    "cumulative_dynamic_auc",
    "index_of_prediction_accuracy",
    "integrated_brier_score",
    "make_scorer",
]
