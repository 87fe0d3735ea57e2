"""Cox regression on each cause-specific hazard."""

from functools import partial
from typing import Any

import numpy as np

from skcr.data._periods import PeriodColumns
from skcr.data._read import Data
from skcr.data._supports import regression_supports
from skcr.estimators._base import RiskEstimator
from skcr.estimators._checks import far_from_data, has_heavy_ties
from skcr.estimators._docs import estimator
from skcr.estimators._methods import predict_cumulative_hazard, residuals
from skcr.estimators._regression import column_usage
from skcr.estimators._semiparametric import PartialProblem, by_period
from skcr.likelihoods._hazard_models import CauseSpecificHazards
from skcr.results._fit import Fit
from skcr.results._hazard_curves import HazardCurves


class _CoxProblem(PartialProblem):
    def curves(self, *fields: Any) -> HazardCurves:
        return partial(HazardCurves, product_limit=bool(self.model.product_limit))(*fields)

    def judged(self, fit: Fit) -> Fit:
        events = self.data.target
        if has_heavy_ties(events):
            plain = self.model.ties == "breslow" and self.model.product_limit
            code = "far_from_data" if plain else "coarse_times"
            fit = fit.with_diagnostics(far_from_data(fit, self.data, code))
        counts = np.bincount(events.code, events.weight)[1:]
        return fit.with_criteria(fit.statistics["n_parameters"], np.log(counts[counts > 0]).mean())


@estimator
class CauseSpecificCox(RiskEstimator):
    """A Cox model for each cause's hazard, h_k(t | x) = h_k0(t) · exp(xβ_k).

    Estimates are those of R's ``survival::coxph``, and risks those of ``riskRegression::CSC``.
    For time-varying covariates, give one (entry, time] row for each spell, and `subject` to
    `make_target`. The parts are the causes.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default="efron"
    %(strata)s
    shared : column or list of columns, optional
        Columns whose coefficient is the same for every cause.
    proportional_baselines : bool, default=False
        Give all causes one baseline. Each cause after the first gets a term ``(baseline)``: the
        logarithm of its hazard over the first cause's, at X = 0.
    product_limit : bool, default=True
        Take the event-free probability as Π(1 − dH). False takes exp(−H) inside the integral, and
        slice 0 is then what the causes leave, floored at zero.
    time_varying : dict, optional
        From a column to the times at which its effect changes: ``{"age": [2, 5]}`` gives age a
        coefficient in (0, 2], one in (2, 5], and one after that.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s
    log_likelihood_, aic_, bic_ : float
        Of the partial likelihood. As in R, the sample size in BIC is the number of events. With
        several causes it is the geometric mean of theirs, whichever columns they share.

    References
    ----------
    Cox, D. R. (1972). Regression models and life tables (with discussion). Journal of the Royal
    Statistical Society, Series B, 34, 187–220.

    Prentice, R. L., Kalbfleisch, J. D., Peterson, A. V., Flournoy, N., Farewell, V. T. and
    Breslow, N. E. (1978). The analysis of failure times in the presence of competing risks.
    Biometrics, 34, 541–554.

    Andersen, P. K. (2018). Regression models for competing risks. Lecture in the DSBS course
    Survival Analysis in Clinical Trials.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.CauseSpecificCox().fit(X, y).coef_.round(3)
    array([[ 0.013, -0.025],
           [ 0.065,  0.393]])
    """

    ties: str = "efron"
    strata: Any = None
    shared: Any = None
    proportional_baselines: bool = False
    product_limit: bool = True
    time_varying: dict[Any, Any] | None = None
    cause: Any = None
    horizon: Any = None
    causes: Any = None
    alpha: float = 0.0
    l1_ratio: float = 0.0
    covariates: dict[Any, Any] | None = None
    robust: bool = False
    max_iter: int = 200
    tol: float = 1e-08
    penalty_factor: Any = None

    _supports = regression_supports(
        entry=True,
        changes=True,
        risk_sets=True,
        in_time_order_from=250_000,
        choices={
            "ties": ("efron", "breslow"),
            "proportional_baselines": (False, True),
            "product_limit": (True, False),
        },
    )

    def _problem(self, data: Data) -> PartialProblem:
        present, proportional = data.target.present(), bool(self.proportional_baselines)
        usage = column_usage(self, data, list(data.target.labels), ~present)
        shared = data.columns.select(self.shared, "shared")
        if (usage.used[:, shared].sum(axis=0) < min(2, len(present))).any():
            raise ValueError("shared names a column that covariates= gives to at most one cause.")
        common = set(data.columns.sources()[shared])
        data, usage, periods = by_period(self, data, usage)
        if isinstance(data.columns, PeriodColumns):
            shared = shared[data.columns.repeats]
            if proportional and present.sum() > 1 and not common >= set(data.columns.cuts):
                raise ValueError(
                    "With proportional_baselines=True, a column in time_varying has to be shared "
                    "too; otherwise the model would depend on where the column has its 0."
                )
            # What is shared is known from the other causes' events.
            known = shared & usage.free.any(axis=0)
            usage.held[(usage.held == "empty_period") & known] = ""
        free = usage.free
        if proportional:
            free = np.column_stack([free, present & (np.cumsum(present) > 1)])
        slots = np.arange(free.size).reshape(free.shape)
        for column in np.flatnonzero(shared):
            users = np.flatnonzero(free[:, column])
            slots[users, column] = slots[users[:1], column]
        hazards = CauseSpecificHazards(slots, self.ties == "efron", proportional, periods=periods)
        return _CoxProblem.of(self, data, usage, hazards, free, proportional_baselines=proportional)

    def _estimate(self, data: Data) -> Fit:
        return self._problem(data).fit()

    predict_cumulative_hazard = predict_cumulative_hazard
    residuals = residuals
