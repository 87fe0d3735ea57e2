"""Survival analysis with competing risks, for scikit-learn."""

from importlib import import_module as _import_module
from typing import Any as _Any

from skcr import exceptions as exceptions
from skcr._public import publish as _publish
from skcr.estimators._aalen_johansen import AalenJohansen
from skcr.estimators._boosting import CauseSpecificBoosting
from skcr.estimators._clayton import ClaytonJointCR
from skcr.estimators._cox import CauseSpecificCox
from skcr.estimators._fine_gray import FineGray
from skcr.estimators._from_parameters import from_parameters
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.estimators._learner import CauseSpecificLearner
from skcr.estimators._plackett_dale import PlackettDale
from skcr.estimators._pseudo_gee import PseudoObservationGEE
from skcr.estimators._pseudo_regressor import PseudoObservationRegressor
from skcr.estimators._shen_thall import ShenThallMultistate
from skcr.nonparametric._pseudo import pseudo_observations
from skcr.nonparametric._tests import gray_test, logrank_test
from skcr.results._composition import predict_cumulative_incidence, predict_interval
from skcr.results._restricted_mean import predict_restricted_mean
from skcr.results._stripping import without_training_data
from skcr.targets._build import make_multistate_target, make_multivariate_target, make_target
from skcr.targets._read import to_sksurv

__version__ = "0.2.0"

__all__ = [
    "AalenJohansen",
    "CauseSpecificBoosting",
    "CauseSpecificCox",
    "CauseSpecificLearner",
    "ClaytonJointCR",
    "FineGray",
    "GompertzCIF",
    "PlackettDale",
    "PseudoObservationGEE",
    "PseudoObservationRegressor",
    "ShenThallMultistate",
    "from_parameters",
    "gray_test",
    "logrank_test",
    "make_multistate_target",
    "make_multivariate_target",
    "make_target",
    "predict_cumulative_incidence",
    "predict_interval",
    "predict_restricted_mean",
    "pseudo_observations",
    "to_sksurv",
    "without_training_data",
]

_publish(__name__, *__all__)

_ON_FIRST_USE = (
    "datasets",
    "inference",
    "lifelines",
    "metrics",
    "model_selection",
    "plotting",
    "tables",
)


def __getattr__(name: str) -> _Any:
    if name in _ON_FIRST_USE:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
