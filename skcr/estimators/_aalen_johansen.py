"""The nonparametric estimate of cumulative incidence."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import Supports
from skcr.estimators._base import RiskEstimator
from skcr.estimators._docs import estimator
from skcr.estimators._methods import predict_cumulative_hazard
from skcr.likelihoods._hazard_models import CauseSpecificHazards
from skcr.results._curves import Centred
from skcr.results._fit import Fit
from skcr.results._hazard_curves import HazardCurves
from skcr.results._steps import Steps


@estimator
class AalenJohansen(RiskEstimator):
    """The Aalen–Johansen estimate, with Kaplan–Meier as slice 0 and Nelson–Aalen as its hazards.

    Columns of `X` other than `strata` are checked, and have no effect. There are no coefficients,
    so `summary` is empty.

    Parameters
    ----------
    %(strata)s
    %(risks)s
    robust : bool, default=False
        Read weights as sampling weights in `predict_interval`.

    Attributes
    ----------
    %(risk_attributes)s

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
    Markov chains based on censored observations. Scandinavian Journal of Statistics, 5, 141–150.

    Examples
    --------
    >>> import skcr
    >>> y = skcr.make_target(time=[2, 3, 5, 7, 11], event=[0, 1, 2, 2, 0])
    >>> skcr.AalenJohansen().fit(None, y).predict_cumulative_incidence(None, 11)[0, :, 0]
    array([0.25, 0.25, 0.5 ])
    """

    strata: Any = None
    cause: Any = None
    horizon: Any = None
    causes: Any = None
    robust: bool = False

    _supports = Supports(
        entry=True, changes=True, clusters=True, intervals=True, risk_sets=True, covariates=False
    )

    def _estimate(self, data: Data) -> Fit:
        """Cox's hazards without coefficients are Nelson–Aalen's (Haile's equations 2.9 to 2.11)."""
        cohort = replace(data.cohort(), rows=Rows(np.empty((len(data.rows), 0)), data.rows.stratum))
        hazards = CauseSpecificHazards(np.empty((len(data.target.labels), 0), dtype=np.intp), False)
        none = Centred(np.empty(0), np.empty(0, dtype=bool), np.empty((0, 0)), np.empty((0, 0)))
        steps = Steps.of(cohort, hazards.fits(cohort, none.value))
        return Fit.of(data, HazardCurves(hazards, steps, cohort, none))

    predict_cumulative_hazard = predict_cumulative_hazard
