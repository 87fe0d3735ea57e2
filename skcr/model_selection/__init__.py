"""Folds, out-of-fold predictions, and the comparison of models."""

from skcr._public import publish as _publish
from skcr.model_selection._compare import compare_models
from skcr.model_selection._cross_validation import cross_val_cumulative_incidence
from skcr.model_selection._penalty_search import PenaltySearchCV
from skcr.model_selection._split import CauseStratifiedKFold

# A stored search holds its splitter.
_publish(__name__, "CauseStratifiedKFold", "PenaltySearchCV")

__all__ = [
    "CauseStratifiedKFold",
    "PenaltySearchCV",
    "compare_models",
    "cross_val_cumulative_incidence",
]
