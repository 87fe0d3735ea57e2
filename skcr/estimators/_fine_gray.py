"""Fine and Gray's regression on the subdistribution hazard of each cause."""

from typing import Any

import numpy as np

from skcr._common import Array
from skcr.data._collinear import Spread
from skcr.data._read import Cohort, Data
from skcr.data._supports import Exclusion, regression_supports
from skcr.diagnostics._codes import FAILURES, Diagnostic
from skcr.estimators._base import RiskEstimator
from skcr.estimators._checks import changing_covariates, far_from_data, has_heavy_ties
from skcr.estimators._docs import estimator
from skcr.estimators._methods import residuals
from skcr.estimators._regression import column_usage, penalty_space, shrunk_columns
from skcr.estimators._semiparametric import PartialProblem, by_period, solve
from skcr.estimators._wide import PartialPath
from skcr.likelihoods._hazard_models import SubdistributionHazards, censoring_regression
from skcr.likelihoods._partial_assembly import PartialLoss
from skcr.results._fit import Fit
from skcr.results._steps import SubdistributionCurves
from skcr.solver._newton import Solution

# The bias of a stratum's own G falls as 1 / its size, and shows once there are many strata.
_SMALL_STRATUM, _MANY_STRATA = 30, 10


def _censoring_coefficients(model: Any, data: Data) -> Array:
    """Of a Cox model of censoring on all the columns, under the model's own penalty."""
    everything = np.ones(data.rows.design.shape[1], dtype=bool)
    free = ~Spread(data).aliased(everything, shrunk_columns(model, data, 1))
    space = penalty_space(model, data, free, everything)
    regressions = [censoring_regression(data, data.rows.design)]
    solution: Solution | PartialPath
    if data.wide:
        solution = PartialPath(model, [regressions], space).moved_to(1.0)
    else:
        solution = solve(model, PartialLoss(regressions), space, data)
    if solution.failure:
        raise ValueError(
            f"The Cox model of censoring did not converge: {FAILURES[solution.failure]}. "
            "Use censoring='km', or set alpha > 0."
        )
    return solution.x


def _judge_weights(fit: Fit, cohort: Cohort) -> list[Diagnostic]:
    """Whether known censoring times went unused, or strata are too small for their own weights."""
    events, hazards, n_strata = cohort.target, fit.curves.model, len(fit.columns.seen)
    unused = events.censor_time is not None and hazards.observation(cohort).delayed
    found = [Diagnostic("censor_time_unused")] * unused
    estimated = (unused or events.censor_time is None) and (events.censored.any() or events.delayed)
    small = n_strata >= _MANY_STRATA and events.size < _SMALL_STRATUM * n_strata
    if small and estimated and events.present().sum() > 1 and not hazards.pooled:
        details = {"count": n_strata, "size": events.size / n_strata}
        found.append(Diagnostic("small_strata", details=details))
    return found


class _FineGrayProblem(PartialProblem):
    def curves(self, *fields: Any) -> SubdistributionCurves:
        return SubdistributionCurves(*fields)

    def judged(self, fit: Fit) -> Fit:
        code = "coarse_times" if has_heavy_ties(self.data.target) else "far_from_data"
        found = changing_covariates(self.data)
        found += far_from_data(fit, self.data, code)
        return fit.with_diagnostics(found + _judge_weights(fit, self.data))


@estimator
class FineGray(RiskEstimator):
    """Proportional subdistribution hazards: F_k(t | x) = 1 − exp(−H_k0(t) · exp(xβ_k)).

    This is equation 2.15 of Haile's dissertation, which `GompertzCIF` cites.
    Estimates and their sandwich variance are those of R's ``cmprsk::crr``. A row that failed from
    another cause stays at risk, weighted by its chance of still being observed, or until its
    ``censor_time`` if the target has one. Each cause is fitted by itself, so a subject's risks can
    add up to more than 1; slice 0 is then 0. The parts are the causes.

    Parameters
    ----------
    ties : {"breslow", "efron"}, default="breslow"
    %(strata)s
    censoring : {"km", "pooled", "cox"}, default="km"
        The model of censoring: Kaplan–Meier in each stratum, Kaplan–Meier over all strata, which
        small ones such as matched pairs need, or Cox on all of `X` under the same penalty. "cox"
        takes time in proportion to rows × events, and the variance treats its weights as known.
    time_varying : dict, optional
        From a column to the times at which its effect changes: ``{"age": [2, 5]}`` gives age a
        coefficient in (0, 2], one in (2, 5], and one after that.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s
    log_likelihood_ : float
        The weighted pseudo-likelihood that was maximised. It supports no test, AIC or BIC.

    References
    ----------
    Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a
    competing risk. Journal of the American Statistical Association, 94, 496–509.

    Geskus, R. B. (2011). Cause-specific cumulative incidence estimation and the Fine and Gray
    model under both left truncation and right censoring. Biometrics, 67, 39–49.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.FineGray().fit(X, y).coef_[0].round(3)
    array([-0.017, -0.26 ])
    """

    ties: str = "breslow"
    strata: Any = None
    censoring: str = "km"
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
        sandwich=True,
        in_time_order_from=0,
        choices={"ties": ("breslow", "efron"), "censoring": ("km", "pooled", "cox")},
        exclusions=(
            Exclusion("censoring", "cox", "entry", "Use censoring='km'."),
            Exclusion("censoring", "cox", "censor_time", "Use censoring='km'."),
        ),
    )

    def _problem(self, data: Data) -> PartialProblem:
        modelled = self.censoring == "cox" and data.target.censored.any()
        censoring = _censoring_coefficients(self, data) if modelled else None
        usage = column_usage(self, data, list(data.target.labels), ~data.target.present())
        data, usage, periods = by_period(self, data, usage)
        slots = np.arange(usage.used.size).reshape(usage.used.shape)
        hazards = SubdistributionHazards(
            slots, self.ties == "efron", censoring, self.censoring == "pooled", periods=periods
        )
        kind = (
            "cox" if modelled else "pooled" if hazards.pooled and data.rows.stratum.any() else "km"
        )
        return _FineGrayProblem.of(self, data, usage, hazards, usage.free, censoring=kind)

    def _estimate(self, data: Data) -> Fit:
        return self._problem(data).fit()

    residuals = residuals
