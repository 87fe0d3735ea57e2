"""Non-fatal events, death, and survival after an event."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import in_blocks
from skcr._common import Array, check_choice
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import regression_supports
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._margin import log_time
from skcr.distributions._pairs import PAIR_COPULAS
from skcr.distributions._quadrature import mean_life
from skcr.estimators._association import association_table, pair_associations
from skcr.estimators._base import FromFit, RiskEstimator, fit_of, statistic
from skcr.estimators._docs import estimator
from skcr.estimators._methods import log_likelihood, sample
from skcr.estimators._parametric import ParametricProblem, parametric_problem
from skcr.estimators._reported import PARAMETERS
from skcr.likelihoods._margins import Margins
from skcr.likelihoods._multistate import Multistate, log_residual, residual_time
from skcr.results._fit import Fit
from skcr.results._model import Fitted
from skcr.targets._build import DEATH
from skcr.targets._labels import find, shown
from skcr.targets._vectors import as_row_times

# The share of non-fatal events with a death at the same time that bends survival after them.
_MANY_SAME_DAY = 0.05


def _states(model: Fitted, X: Any, times: Any, states: int | slice) -> Array:
    (distinct, back), curves = np.unique(model.times(times), return_inverse=True), model.fit.curves

    def predict(rows: Rows) -> Array:
        found = curves.margins(rows).once_each(lambda own: curves.model.states(own, distinct))
        return found[:, states][..., back]

    return model.by_rows(X, (*np.empty(model.n_slices)[states].shape, len(back)), predict)


def _after_event(
    model: Fitted, X: Any, event: Any, event_time: Any, shape: tuple[int, ...], formula: Any
) -> Array:
    """`formula` of the margins, the event's number and −log S_j1 at the time of the event."""
    rows, curves = model.rows(X, np.size(event_time) if X is None else None), model.fit.curves
    number = find(event, model.fit.labels[:-1], "event", "non-fatal events")
    if curves.layout.empty[2 * number + 1]:
        raise ValueError(f"No one had event={event!r} in the training data. Ask about another.")
    when = as_row_times(event_time, "event_time", len(rows))

    def predict(block: slice) -> Array:
        margins = curves.margins(rows.take(block))
        return formula(margins, number, margins[2 * number + 1].cumulative(log_time(when[block])))

    return in_blocks(len(rows), shape, predict)


@estimator
class ShenThallMultistate(RiskEstimator):
    """K non-fatal events that compete with death, and survival after each (Shen and Thall).

    Death without an earlier event, each non-fatal event, and death after each event have their
    own margin. A copula joins an event's time to the time from it to death. `y` comes from
    `make_multistate_target`. The parts are "death", then each event's label and "after <label>".

    Parameters
    ----------
    %(margins)s
    copula : {"fgm", "plackett"}, default="fgm"
        Farlie–Gumbel–Morgenstern's α lies in [−1, 1], and reaches a Kendall's τ of only ±2/9.
        Plackett's θ > 0 has no such limit.
    association : "estimate", float, list or dict, default="estimate"
        α or θ, for all non-fatal events or by event.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    parts_ : array of shape (2K + 1,)
    association_ : array of shape (K,)
    n_same_day_deaths_ : int
        Deaths at the time of the event. The event counts, and the death is left out.
    %(risk_attributes)s
    %(regression_attributes)s
    %(criteria)s

    References
    ----------
    Shen, Y. and Thall, P. F. (1998). Parametric likelihoods for multiple non-fatal competing
    risks and death. Statistics in Medicine, 17, 999–1015.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_colon(return_X_y=True)
    >>> skcr.ShenThallMultistate().fit(X, y).association_.round(3)
    array([0.863])
    """

    baseline: Any = "weibull"
    link: Any = "estimate"
    copula: str = "fgm"
    association: Any = "estimate"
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
    knots: Any = 3

    _supports = regression_supports(
        "multistate", subjects=False, choices={"copula": tuple(PAIR_COPULAS)}
    )

    def _problem(self, data: Data) -> ParametricProblem:
        if not data.target.present()[:-1].any():
            raise ValueError(
                "No one in y has a non-fatal event, only 'death'. Check the censored= label of "
                "the target, or use GompertzCIF for death alone."
            )
        joint, events = Multistate(self.copula), list(data.target.labels[:-1])
        after = joint.parts(data.target)[2::2]
        held = ["no_later_deaths" * (not part.failed.any()) for part in after]
        labels = [part.label for part in after]
        associations = pair_associations(self.association, events, labels, joint.pair, held)
        return parametric_problem(self, data, joint, associations, copula=self.copula)

    def _estimate(self, data: Data) -> Fit:
        fit, target = self._problem(data).fit(), data.target
        ill = target.weight * (target.observed & ~target.cases(DEATH))
        count, events = float(ill @ (target.death & (residual_time(target) == 0))), float(ill.sum())
        found = Diagnostic("same_day_deaths", details={"count": count, "events": events})
        fit = fit.with_diagnostics([found] * (count > _MANY_SAME_DAY * events))
        return fit.with_statistics(n_same_day_deaths=shown(count))

    params_ = PARAMETERS
    parts_ = FromFit(lambda fit: np.array(fit.regression().parts, dtype=object))
    association_ = FromFit(lambda fit: fit.curves.model.pair.report(fit.curves.associations))
    n_same_day_deaths_ = statistic("n_same_day_deaths")
    log_likelihood, sample = log_likelihood, sample

    def association_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each event's α or θ, Kendall's τ and Spearman's ρ with intervals, and a Wald test of
        independence.
        """
        fit = fit_of(self).fit
        parts, copula = fit.regression().parts[2::2], fit.curves.model.pair
        return association_table(fit, parts, copula.kendall_tau, copula.spearman_rho, level)

    def predict_state_probabilities(self, X: Any, times: Any = None) -> Array:
        """The chance of each state at each time: shape (n, K + 2, T).

        The states are event-free, alive after each non-fatal event, and dead.
        """
        return _states(fit_of(self), X, times, slice(None))

    def predict_overall_survival(self, X: Any, times: Any = None) -> Array:
        """The chance of being alive, with or without an event: shape (n, T)."""
        dead = _states(fit_of(self), X, times, -1)
        return np.subtract(1.0, dead, out=dead)

    def predict_marginal_survival(self, X: Any, times: Any = None) -> Array:
        """The survival of each part's own time, in the order of ``parts_``: shape (n, parts, T).

        Death and the non-fatal events have latent times, as if the others were gone. For a part
        "after" an event, `times` count from that event, whenever it came.
        """
        model = fit_of(self)
        log_t, curves = log_time(model.times(times)), model.fit.curves

        def predict(rows: Rows) -> Array:
            cumulative = np.broadcast_arrays(*curves.margins(rows).at_times().cumulative(log_t))
            return np.exp(-np.stack(cumulative, axis=1))

        return model.by_rows(X, (len(curves.layout.empty), len(log_t)), predict)

    def predict_residual_survival(
        self, X: Any, times: Any = None, *, event: Any, event_time: Any
    ) -> Array:
        """Survival after a non-fatal event.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
            Counted from the event.
        event : label
        event_time : float or array-like of shape (n,)
            When the event happened.

        Returns
        -------
        array of shape (n, T)
        """
        model = fit_of(self)
        log_r, copula = log_time(model.times(times)), model.fit.curves.model.pair

        def survival(margins: Margins, number: int, first: Array) -> Array:
            log_survival = log_residual(copula, margins.at_times(), number, first[:, None], log_r)
            return np.exp(np.minimum(log_survival, 0))

        return _after_event(model, X, event, event_time, (len(log_r),), survival)

    def predict_residual_life(
        self, X: Any, *, event: Any, event_time: Any, statistic: str = "median"
    ) -> Array:
        """The median or mean time from a non-fatal event to death: shape (n,).

        `event` and `event_time` are as for `predict_residual_survival`. The result is inf where it
        does not exist: under a cured fraction, and for the mean under too heavy a tail.
        """
        check_choice("statistic", statistic, ("median", "mean"))

        model = fit_of(self)
        joint = model.fit.curves.model

        def life(margins: Margins, number: int, first: Array) -> Array:
            def log_survival(rows: Array, log_r: Array) -> Array:
                return log_residual(joint.pair, margins.take(rows), number, first[rows], log_r)

            median = joint.residual_quantile(margins, number, first, 0.5)
            return median if statistic == "median" else mean_life(log_survival, median)

        return _after_event(model, X, event, event_time, (), life)
