"""Direct parametric regression on cumulative incidence."""

from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array, check_choice
from skcr.base._docs import documented
from skcr.base._estimator import Training, in_blocks
from skcr.base._parametric import Piece, Problem
from skcr.base._parametric_risks import ParametricRisks, at_times
from skcr.distributions._jet import Value, total
from skcr.distributions._margin import log_time, remainder
from skcr.distributions._peak import hazard_peak
from skcr.distributions._quadrature import crossing
from skcr.distributions._special import continued_log
from skcr.fitting._layout import Laws
from skcr.fitting._likelihood import Contribution, Edge
from skcr.targets._records import Events


def _log_density(laws: Laws, log_t: Array, cause: int) -> Value:
    """log f_k(t)."""
    cumulative, log_hazard = laws.margin(cause).rates(log_t)
    return log_hazard - cumulative


def _log_event_free(laws: Laws, log_t: Array, threshold: float, sign: float = 1.0) -> Value:
    """log S(t), with S = 1 − Σ F_k."""
    if laws.layout.empty.count(False) == 1:
        return total(laws.cumulative(log_t)) * -sign
    return continued_log(remainder(laws.cumulative(log_t)), threshold) * sign


@documented
class GompertzCIF(ParametricRisks):
    """Direct regression on the cumulative incidence of each cause (Jeong and Fine; Haile).

    F_k(t | x) = 1 − (1 + c · H_k(t) · exp(xβ_k))^(−1/c). A row contributes f_k(t) for an event of
    cause k, and 1 − Σ F_k(t) if it is censored. The parts are the causes.

    Parameters
    ----------
    %(margins)s
    constrained : bool, default=True
        Keep Σ F_k <= 1 in every training row, and stop a subject's predicted curves when their
        total reaches 1. False is the published estimator, which cannot take delayed entry.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s
    %(criteria)s

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.GompertzCIF(cause=1, horizon=10).fit(X, y)
    >>> round(model.log_likelihood_, 2)
    -3472.52
    """

    def __init__(
        self,
        *,
        baseline: Any = "gompertz",
        link: Any = "cloglog",
        constrained: bool = True,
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
        self.baseline = baseline
        self.link = link
        self.constrained = constrained
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _set_up(self, data: Training) -> Problem:
        check_choice("constrained", self.constrained, (True, False))
        self._stops = bool(self.constrained)
        if not self._stops and data.target.delayed:
            raise ValueError(
                "With delayed entry, the likelihood of constrained=False has no maximum. "
                "Use constrained=True."
            )
        return super()._set_up(data)

    def _pieces(self, target: Events) -> list[Piece]:
        causes, data = list(range(len(target.labels))), {"log_t": self._event_log_time(target)}
        censored = ~target.observed & (target.time > 0)
        terms = [
            Contribution(partial(_log_density, cause=k), target.code == k + 1, data) for k in causes
        ]
        terms.append(Contribution(_log_event_free, censored, data, continues=True))
        edge = Edge(Laws.cumulative, censored, target.observed & self._stops, data)
        if target.entry is not None:
            edge = edge.with_entry(target.entry)
            formula = partial(_log_event_free, sign=-1.0)
            terms.append(Contribution(formula, target.entry > 0, edge.entry_data, continues=True))
        return [Piece(causes, [], terms, edge if self._layout.empty.count(False) > 1 else None)]

    def _first_event(self, laws: Laws, log_t: Array) -> tuple[Array, list[Array]]:
        rates = [margin.rates(log_t) for margin in laws.margins()]
        free = remainder([rate.cumulative for rate in rates])
        return free, [rate.log_hazard - rate.cumulative for rate in rates]

    def _curves(self, laws: Laws, times: Array) -> Array:
        def incidence(laws: Laws, log_t: Array) -> Array:
            values = (-np.expm1(-each) for each in laws.cumulative(log_t))
            return np.stack(np.broadcast_arrays(*values), axis=1)

        curves = incidence(at_times(laws), log_time(times))
        curves[:, :, times == 0] = 0.0
        over = np.flatnonzero(curves[:, :, -1].sum(axis=1) > 1.0)
        if self._stops and len(over):
            w = crossing(
                lambda rows, w: remainder(laws.take(rows).cumulative(self._log_t(w))), over
            )
            last = incidence(laws.take(over), self._log_t(w))
            last /= last.sum(axis=1, keepdims=True)
            curves[over] = np.minimum(curves[over], last[:, :, None])
        return curves

    def predict_cure_fraction(self, X: Any) -> Array:
        """The chance that events never happen: shape (n, K + 1).

        Column 0 is the chance of no event at all, and column k is 1 − F_k(∞).
        """
        return self._cure_fraction(X)

    def predict_hazard(self, X: Any, times: Any = None, kind: str = "subdistribution") -> Array:
        """The hazard of each cause.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
        kind : {"subdistribution", "cause_specific"}
            f_k / (1 − F_k), or f_k / (1 − Σ F). Once the total has reached 1, no one is left at
            risk: the second is then 0, and so is the first where the curves are stopped.

        Returns
        -------
        array of shape (n, K, T)
        """
        check_choice("kind", kind, ("subdistribution", "cause_specific"))

        def hazards(laws: Laws, log_t: Array) -> list[Array]:
            rates = [margin.rates(log_t) for margin in laws.margins()]
            if laws.layout.empty.count(False) == 1:
                return [np.exp(rate.log_hazard) for rate in rates]
            free = remainder([rate.cumulative for rate in rates])
            if kind == "subdistribution":
                going = (free >= 0) | (not self._stops)
                return [np.where(going, np.exp(rate.log_hazard), 0.0) for rate in rates]
            return [np.where(free > 0, np.exp(log_h - cum) / free, 0.0) for cum, log_h in rates]

        return self._by_cause(X, times, hazards)

    def predict_hazard_peak(self, X: Any) -> Array:
        """When each subject's subdistribution hazard peaks: shape (n, K), NaN without a peak.

        Under an odds-rate link this differs between subjects. It is the peak of the margin, and
        takes no account of the stop at a total of 1.
        """
        rows = self._rows(X)

        def peaks(block: slice) -> Array:
            laws = self._laws(rows.take(block))
            return np.column_stack([hazard_peak(each, laws.n_rows) for each in laws.margins()])

        return in_blocks(len(rows), (len(self.causes_),), peaks)
