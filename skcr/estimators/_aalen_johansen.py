"""The nonparametric estimate of cumulative incidence."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.base._design import Rows
from skcr.base._docs import documented
from skcr.base._estimator import Training
from skcr.base._hazards import HazardModel
from skcr.base._steps import Cohort, Steps
from skcr.fitting._partial import PartialLikelihood


@documented
class AalenJohansen(HazardModel):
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

    Examples
    --------
    >>> import skcr
    >>> y = skcr.make_target(time=[2, 3, 5, 7, 11], event=[0, 1, 2, 2, 0])
    >>> skcr.AalenJohansen().fit(None, y).predict_cumulative_incidence(None, 11)[0, :, 0]
    array([0.25, 0.25, 0.5 ])
    """

    _standardises = False

    def __init__(
        self,
        *,
        strata: Any = None,
        cause: Any = None,
        horizon: Any = None,
        causes: Any = None,
        robust: bool = False,
    ) -> None:
        self.strata = strata
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.robust = robust

    def _design(self, design: Array) -> Array:
        return design[:, :0]

    def _takes_none(self) -> bool:
        return not self._columns.strata

    def _takes_any(self) -> bool:
        return True

    def _likelihoods(self, cohort: Cohort) -> list[PartialLikelihood]:
        return self._by_cause(cohort, efron=False)

    def _fit(self, data: Training) -> None:
        rows = Rows(np.empty((len(data.rows), 0)), data.rows.stratum)
        self._cohort = Cohort.of(replace(data, rows=rows))
        self._coefficients, self._slots = (
            np.empty(0),
            np.empty((len(self.causes_), 0), dtype=np.intp),
        )
        self._steps = Steps.of(self._cohort, self._fits(self._cohort))
