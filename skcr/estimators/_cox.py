"""Cox regression on each cause-specific hazard."""

from typing import Any

import numpy as np

from skcr._common import Array, check_choice, plain
from skcr.base._docs import documented
from skcr.base._estimates import NO_EVENTS, Entry
from skcr.base._estimator import Training
from skcr.base._hazards import HazardModel
from skcr.base._regression import Usage
from skcr.base._semiparametric import Semiparametric
from skcr.base._steps import Cohort
from skcr.distributions._parameters import Term
from skcr.fitting._partial import Layer, PartialLikelihood
from skcr.fitting._risk_sets import RiskSets


@documented
class CauseSpecificCox(Semiparametric, HazardModel):
    """A Cox model for each cause's hazard, h_k(t | x) = h_k0(t) · exp(xβ_k).

    Estimates are those of R's ``survival::coxph``, and risks those of ``riskRegression::CSC``.
    For time-varying covariates, give one (entry, time] row for each spell, and the subjects as
    ``cluster=``. The parts are the causes.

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
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s
    log_likelihood_, aic_, bic_ : float
        Of the partial likelihood. As in R, the sample size in BIC is the number of events.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.CauseSpecificCox().fit(X, y).coef_.round(3)
    array([[ 0.013, -0.025],
           [ 0.065,  0.393]])
    """

    def __init__(
        self,
        *,
        ties: str = "efron",
        strata: Any = None,
        shared: Any = None,
        proportional_baselines: bool = False,
        product_limit: bool = True,
        cause: Any = None,
        horizon: Any = None,
        causes: Any = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        covariates: dict[Any, Any] | None = None,
        robust: bool = False,
        max_iter: int = 200,
        tol: float = 1e-8,
    ) -> None:
        self.ties = ties
        self.strata = strata
        self.shared = shared
        self.proportional_baselines = proportional_baselines
        self.product_limit = product_limit
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _start(self, data: Training) -> None:
        super()._start(data)
        check_choice("proportional_baselines", self.proportional_baselines, (True, False))
        check_choice("product_limit", self.product_limit, (True, False))
        self._proportional = bool(self.proportional_baselines)
        self._product_limit = bool(self.product_limit)

    def _design(self, design: Array) -> Array:
        """With proportional baselines, a last column of ones carries each cause's factor."""
        return np.column_stack([design, np.ones(len(design))]) if self._proportional else design

    def _arrange(self, usage: Usage, present: Array) -> tuple[Array, Array]:
        free = usage.free
        if self._proportional:
            free = np.column_stack([free, present & (np.cumsum(present) > 1)])
        slots = np.arange(free.size).reshape(free.shape)
        if self.shared is not None:
            shared = self._columns.select(self.shared, "shared")
            if (usage.used[:, shared].sum(axis=0) < min(2, len(slots))).any():
                raise ValueError(
                    "shared names a column that covariates= gives to at most one cause."
                )
            for column in np.flatnonzero(shared):
                users = np.flatnonzero(free[:, column])
                slots[users, column] = slots[users[:1], column]
        return slots, np.isin(np.arange(free.size), slots[free])

    def _own_entries(self, position: int, x: Array, present: Array) -> list[Entry]:
        first = int(present.argmax())
        if not self._proportional or position == first:
            return []
        (own, gradient), (base, minus) = (
            self._at_origin(x, self._slots[k, -1], self._slots[k, :-1]) for k in (position, first)
        )
        gradient = {s: gradient.get(s, 0.0) - minus.get(s, 0.0) for s in gradient | minus}
        cause, held = plain(self.causes_[position]), NO_EVENTS * (not present[position])
        return [Entry(cause, Term("(baseline)"), own - base, gradient, held=held)]

    def _likelihoods(self, cohort: Cohort) -> list[PartialLikelihood]:
        if not self._proportional:
            return self._by_cause(cohort, self._efron)
        events, timeline = cohort.events, cohort.timeline()
        layers = [
            Layer(k, events.code == k + 1, self._slots[k])
            for k in np.flatnonzero(events.present()).tolist()
        ]
        sets = RiskSets(timeline, timeline.distinct(events.observed))
        design = self._design(cohort.rows.design)
        return [PartialLikelihood(sets, design, events.weight, layers, self._efron)]

    def _fit(self, data: Training) -> None:
        super()._fit(data)
        events, count = data.target, self._fitted.n_parameters
        failures = np.bincount(events.code, events.weight, len(self.causes_) + 1)[1:]
        log_size = np.log(failures.sum())
        if self.shared is None and not self._proportional and (self.coef_ != 0).any():
            # Separate models: the sum of their own criteria.
            own = (self.coef_ != 0).sum(axis=1)
            log_size = np.average(np.log(np.maximum(failures, 1e-300)), weights=own)
        self._set_criteria(self.log_likelihood_, count, log_size)
