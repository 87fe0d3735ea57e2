"""Direct parametric regression on cumulative incidence."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array, check_choice
from skcr._public import record
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import Exclusion, Supports, regression_supports
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._jet import Value, total
from skcr.distributions._margin import Rates, log_time, remainder
from skcr.distributions._peak import hazard_peak
from skcr.distributions._roots import newton_crossing
from skcr.distributions._special import continued_log
from skcr.estimators._base import RiskEstimator, fit_of
from skcr.estimators._checks import changing_covariates, extrapolated_cure
from skcr.estimators._docs import estimator
from skcr.estimators._methods import by_label, log_likelihood, predict_cure_fraction, sample
from skcr.estimators._parametric import ParametricProblem, parametric_problem
from skcr.estimators._reported import PARAMETERS
from skcr.estimators._weighted import WeightedProblem, check_weighted_links, judge_joint
from skcr.likelihoods._joint import Factor, JointModel
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._rows import Boundary, Contribution, independent, log_row
from skcr.results._fit import Fit
from skcr.solver._search import Search
from skcr.targets._records import Events

_NO_MAXIMUM = 'The joint likelihood has no maximum: use constrained=True, or method="weighted".'

# With fewer steps a fit may be cut short, and its result depends on the start. That is then the
# plain one of constant hazards.
_ENOUGH_STEPS = 30


def _row(margins: Margins, log_t: Array, failed: Array, threshold: float) -> Value:
    """log f_k(t) for an event of cause k, and log(1 − Σ F_k(t)) for a censored row."""
    censored = 1.0 - total(failed)
    some_censored = bool(np.count_nonzero(censored))
    # Among rows that all have an event, a cause without one adds nothing.
    seen = [(k, log_t, own) for k, own in enumerate(failed) if some_censored or own.any()]

    def rest(*cumulative: Value) -> Value:
        terms = [each * -own for (*_, own), each in zip(seen, cumulative, strict=True)]
        if some_censored:
            terms.append(continued_log(remainder(cumulative, censored), threshold))
        return total(terms)

    return log_row(margins, seen, independent if margins.layout.empty.count(False) == 1 else rest)


def _at_entry(margins: Margins, log_t: Array, threshold: float) -> Value:
    return -_row(margins, log_t, np.zeros((len(margins), 1)), threshold)


@record("direct_incidence")
class DirectIncidence(JointModel):
    """Each margin's F is the cumulative incidence of its cause: Haile's equation 2.18."""

    constrained: bool
    separate = True

    def factors(self, layout: Layout, target: Events) -> list[Factor]:
        """f_k(t) for an event of cause k, and S(t) if censored: Haile's equation 2.5."""
        causes, log_t = self.cause_parts(layout), self.exit_log_time(layout, target)
        failed = np.array([target.code == k + 1 for k in causes], dtype=np.float64)
        rows, data = target.observed | (target.time > 0), {"log_t": log_t, "failed": failed}
        terms = [Contribution(_row, rows, data, continues=True, kind=target.code)]
        if target.entry is not None:
            data = {"log_t": log_time(target.entry)}
            terms.append(Contribution(_at_entry, target.entry > 0, data, continues=True))
        constrained = target.observed & self.constrained
        boundary = Boundary(rows & ~target.observed, constrained, target.entry)
        return [Factor(causes, [], terms, boundary if layout.empty.count(False) > 1 else None)]

    def first_event(self, margins: Margins, log_t: Array) -> tuple[Array, list[Array]]:
        rates = margins.rates(log_t)
        free = remainder([rate.cumulative for rate in rates])
        return free, [rate.log_hazard - rate.cumulative for rate in rates]

    def incidence(self, margins: Margins, times: Array) -> Array:
        def risks(margins: Margins, log_t: Array) -> Array:
            values = (-np.expm1(-each) for each in margins.cumulative(log_t))
            return np.stack(np.broadcast_arrays(*values), axis=1)

        curves = risks(margins.at_times(), log_time(times))
        curves[:, :, times == 0] = 0.0
        over = np.flatnonzero(curves[:, :, -1].sum(axis=1) > 1.0)
        if self.constrained and len(over):
            own = margins.take(over)
            last = risks(own, self._log_stop(own, times, curves[over].sum(axis=1)))
            last /= last.sum(axis=1, keepdims=True)
            curves[over] = np.minimum(curves[over], last[:, :, None])
        return curves

    def _log_stop(self, margins: Margins, times: Array, totals: Array) -> Array:
        """log t where each row's total reaches 1. The `totals` at the `times` bracket that."""
        layout, rows = margins.layout, np.arange(margins.n_rows)
        times, totals = np.append(0.0, times), np.column_stack([np.zeros(len(rows)), totals])
        after = (totals > 1.0).argmax(axis=1)
        low, high = totals[rows, after - 1], totals[rows, after]
        guess = times[after - 1] + np.diff(times)[after - 1] * (1.0 - low) / (high - low)

        def event_free(rows: Array, w: Array) -> tuple[Array, Array]:
            free, log_densities = self.first_event(margins.take(rows), log_t := layout.log_t(w))
            return free, total(np.exp(each + log_t) for each in log_densities) * -np.cosh(w)

        ends = layout.w(times)
        w = newton_crossing(event_free, rows, ends[after - 1], ends[after], layout.w(guess))
        return layout.log_t(w)

    def hazards(self, kind: str, margins: Margins, log_t: Array) -> list[Array]:
        rates = [Rates(margin.cumulative(log_t), margin.log_hazard(log_t)) for margin in margins]
        if margins.layout.empty.count(False) == 1:
            return [np.exp(rate.log_hazard) for rate in rates]
        free = remainder([rate.cumulative for rate in rates])
        if kind == "subdistribution":
            going = (free >= 0) | (not self.constrained)
            return [np.where(going, np.exp(rate.log_hazard), 0.0) for rate in rates]
        return [np.where(free > 0, np.exp(log_h - own) / free, 0.0) for own, log_h in rates]


def _search(problem: ParametricProblem) -> Search:
    """Where there is one maximum, the search may as well begin near it."""
    search, layout = problem.search(*problem.factors), problem.layout
    rivals = any(shape.nested and problem.space.free[s] for s, shape in problem.shapes.items())
    plain = set(layout.baselines) == {"gompertz"} and not problem.data.target.has_entries
    if plain and not rivals and search.max_iter >= _ENOUGH_STEPS:
        search.start = problem.toward_direct(problem.start)
    return search


class _ByMethod(Supports):
    """The exclusions are the joint likelihood's. The weighted method has none."""

    def check(self, model: Any, **asked: bool) -> None:
        own = replace(self, exclusions=()) if model.method == "weighted" else self
        Supports.check(own, model, **asked)


@estimator
class GompertzCIF(RiskEstimator):
    """Direct regression on the cumulative incidence of each cause (Jeong and Fine; Haile).

    F_k(t | x) = 1 − (1 + c · H_k(t) · exp(xβ_k))^(−1/c). A row contributes f_k(t) for an event of
    cause k, and 1 − Σ F_k(t) if it is censored. The parts are the causes. That joint likelihood is
    fragile where few are censored and under delayed entry, and warns when it is bent. Then use
    ``method="weighted"``.

    Parameters
    ----------
    %(margins)s
    constrained : bool, default=True
        Keep Σ F_k <= 1 in every training row, and stop a subject's predicted curves when their
        total reaches 1. False is the published estimator, which cannot take delayed entry.
        Under the weighted method it only stops the predicted curves.
    method : {"likelihood", "weighted"}, default="likelihood"
        "weighted" fits each cause alone, by Fine and Gray's weighting, and needs no model of the
        other causes. It takes only the cloglog link, and its covariance is the sandwich. Its curves
        start at the earliest entry. It has no AIC, BIC or likelihood-ratio test.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s
    %(criteria)s
        The weighted method has only the first: the maximum of its weighted objective.

    References
    ----------
    Jeong, J.-H. and Fine, J. P. (2007). Parametric regression on cumulative incidence function.
    Biostatistics, 8, 184–196.

    Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a
    competing risk. Journal of the American Statistical Association, 94, 496–509.

    Haile, S. R. (2008). Inference on competing risks in breast cancer data. PhD dissertation,
    University of Pittsburgh.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.GompertzCIF(cause=1, horizon=10).fit(X, y)
    >>> round(model.log_likelihood_, 2)
    -3472.52
    >>> skcr.GompertzCIF(method="weighted", baseline="spline").fit(X, y).coef_.round(3)
    array([[-0.017, -0.263],
           [ 0.059,  0.375]])
    """

    baseline: Any = "gompertz"
    link: Any = "cloglog"
    constrained: bool = True
    method: str = "likelihood"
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

    _supports = _ByMethod(
        **regression_supports.keywords,
        entry=True,
        changes=True,
        choices={"constrained": (True, False), "method": ("likelihood", "weighted")},
        exclusions=(
            Exclusion("constrained", False, "entry", _NO_MAXIMUM),
            Exclusion("constrained", False, "changes", _NO_MAXIMUM),
        ),
    )

    def _problem(self, data: Data) -> ParametricProblem:
        joint = DirectIncidence(bool(self.constrained))
        if self.method == "likelihood":
            return parametric_problem(self, data, joint)
        check_weighted_links(self, list(data.target.labels))
        return WeightedProblem.of(parametric_problem(self, data, joint, method=self.method))

    def _estimate(self, data: Data) -> Fit:
        problem = self._problem(data)
        if isinstance(problem, WeightedProblem):
            fit = problem.fit()
        else:
            fit = judge_joint(problem.fit(_search(problem)), problem)
        found = extrapolated_cure(fit, data)
        if not self.constrained:
            at_exit = fit.curves.margins(data.rows).cumulative(log_time(data.target.time))
            total = 1.0 - float(np.min(remainder(at_exit)))
            found += [Diagnostic("total_over_one", details={"total": total})] * (total > 1.0)
        return fit.with_diagnostics(found + changing_covariates(data))

    params_ = PARAMETERS
    log_likelihood, sample, predict_cure_fraction = log_likelihood, sample, predict_cure_fraction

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
        model = fit_of(self)
        return by_label(model, X, times, partial(model.fit.curves.model.hazards, kind))

    def predict_hazard_peak(self, X: Any) -> Array:
        """When each subject's subdistribution hazard peaks: shape (n, K), NaN without a peak.

        Under an odds-rate link this differs between subjects. It is the peak of the margin, and
        takes no account of the stop at a total of 1. Of a spline's several, it is the highest.
        """
        model = fit_of(self)

        def peaks(rows: Rows) -> Array:
            return np.column_stack(
                [hazard_peak(each, len(rows)) for each in model.fit.curves.margins(rows)]
            )

        return model.by_rows(X, (len(model.fit.labels),), peaks)
