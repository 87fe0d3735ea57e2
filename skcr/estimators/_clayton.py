"""Dependent competing risks: latent times joined by a Clayton copula."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcr._common import Array, check_choice, check_number, listing
from skcr._public import record
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import regression_supports
from skcr.diagnostics._codes import Diagnostic, raise_warnings
from skcr.distributions._clayton import joint_cumulative, kendall_tau, spearman_rho
from skcr.distributions._jet import Value, log, total, value_of
from skcr.distributions._margin import log_time
from skcr.distributions._parameters import Shape, Term
from skcr.distributions._special import HUGE
from skcr.estimators._association import association_table, is_estimated
from skcr.estimators._base import FromFit, RiskEstimator, fit_of, problem_of
from skcr.estimators._checks import extrapolated_cure
from skcr.estimators._clayton_edge import judge_edge
from skcr.estimators._docs import estimator
from skcr.estimators._methods import by_label, log_likelihood, predict_cure_fraction, sample
from skcr.estimators._parametric import Association, ParametricProblem, parametric_problem
from skcr.estimators._reported import PARAMETERS
from skcr.likelihoods._joint import Factor, JointModel
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._rows import Boundary, Contribution, log_row
from skcr.results._estimates import ASSOCIATION
from skcr.results._fit import Fit
from skcr.solver._profile import profile_is_flat
from skcr.solver._search import Search
from skcr.targets._labels import as_list
from skcr.targets._records import Events

_PART = "copula"
_LARGEST = 1e4
# Kendall's τ is 0.98 here. Beyond it the latent times are in effect one.
_RUN_OFF = 100.0
# The standard error of log(1 + λ) up to which the other terms' intervals cover in simulation.
_PRECISE = 0.15
# Past this Λ a margin's survival is 0 in any case, and differences of Λ would be noise.
_SPENT = 1e6
# This near to λ = 1, independence is closer than the bracket's rounding.
_INDEPENDENT = 1e-8
_LARGEST_POWER = 600.0


def _row(margins: Margins, log_t: Array, failed: Array, threshold: float) -> Value:
    """Censored: S_J. Cause k: f_k (S_J / S_k)^λ. Both: λ f_1 f_2 (S_1 S_2)^(−λ) S_J^(2λ − 1).

    The first two are Haile's equation 5.7, and the last the mixed derivative of her 2.23.
    With m events, each is Π (h_k S_k^(1−λ)) · S_J^(1 + m(λ − 1)), and for m = 2 a further λ.
    """
    n_events = failed.sum(axis=0)

    def rest(association: Value, *cumulative: Value) -> Value:
        joint = joint_cumulative(association, cumulative, threshold)
        joint = joint if threshold else np.minimum(joint, HUGE)
        own = total(each * flag for each, flag in zip(cumulative, failed, strict=True))
        row = (association - 1.0) * own + ((1.0 - association) * n_events - 1.0) * joint
        return row + log(association) * (n_events > 1) if n_events.max() > 1 else row

    seen = [(k, log_t, flag) for k, flag in enumerate(failed)]
    return log_row(margins, seen, rest, margins.association())


def _at_entry(margins: Margins, log_t: Array, threshold: float) -> Value:
    return joint_cumulative(margins.association(), margins.cumulative(log_t), threshold)


@record("clayton_risks")
class ClaytonRisks(JointModel):
    """Each cause has a latent time, and Clayton's copula joins them: Haile's equation 5.5."""

    sharp = True

    def factors(self, layout: Layout, target: Events) -> list[Factor]:
        log_t, rows = self.exit_log_time(layout, target), target.observed | (target.time > 0)
        failed = np.array([target.cases(label) for label in target.labels], dtype=np.float64)
        terms = [Contribution(_row, rows, {"log_t": log_t, "failed": failed}, continues=True)]
        if target.entry is not None:
            data = {"log_t": log_time(target.entry)}
            terms.append(Contribution(_at_entry, target.entry > 0, data, continues=True))
        # For λ < 1, the bracket of S_J is 1 − Σ (1 − S_k^(1−λ)).
        boundary = Boundary(
            rows & ~target.observed,
            target.observed,
            target.entry,
            power=lambda margins: 1.0 - margins.association(),
            all_logged=lambda margins: value_of(margins.association()) > 0.0,
        )
        return [Factor(self.cause_parts(layout), [0], terms, boundary)]

    def first_event(self, margins: Margins, log_t: Array) -> tuple[Array, list[Array]]:
        """The densities are the integrands of Haile's equation 5.11."""
        association, rates = margins.association(), margins.rates(log_t)
        cumulative = [np.minimum(rate.cumulative, _SPENT) for rate in rates]
        joint = joint_cumulative(association, cumulative)
        alive = joint < 700.0
        densities = [
            np.where(alive, rate.log_hazard - own + association * (own - joint), -np.inf)
            for rate, own in zip(rates, cumulative, strict=True)
        ]
        return np.exp(-joint), densities

    def plain_first_event(
        self, margins: Margins, cumulative: Sequence[Array], hazards: Sequence[Array]
    ) -> tuple[Array, list[Array]]:
        delta = value_of(margins.association()) - 1.0
        if abs(delta) < _INDEPENDENT:
            return super().plain_first_event(margins, cumulative, hazards)
        # With a steeper δ someone is still left at the cut-off, so there it has to overflow.
        most = _LARGEST_POWER if delta < _LARGEST_POWER / 30 else np.inf
        powers = [np.exp(np.minimum(delta * each, most)) for each in cumulative]
        inside = total(powers) - (len(powers) - 1.0)
        free = np.exp(np.log(np.maximum(inside, 0.0) if delta < 0 else inside) * (-1.0 / delta))
        common = free / inside
        return free, [
            hazard * power * common for hazard, power in zip(hazards, powers, strict=True)
        ]

    def hazards(self, kind: str, margins: Margins, times: Array) -> Array:
        """At sorted times, shape (rows, K, T). Only the margins' outlast the event-free."""
        association, log_t = margins.association(), log_time(times)
        rates = [(each.cumulative(log_t), each.log_hazard(log_t)) for each in margins.at_times()]
        zero = np.zeros((margins.n_rows, len(times)))
        own, marginal = (
            np.stack([each + zero for each in both]) for both in zip(*rates, strict=True)
        )
        if kind == "marginal":
            return np.exp(marginal).swapaxes(0, 1)
        joint = joint_cumulative(association, list(own))
        # f_k (S_J / S_k)^λ / S_J.
        log_hazard = np.where(
            np.isfinite(joint), marginal + (association - 1.0) * (own - joint), -np.inf
        )
        if kind == "cause_specific":
            # The margin with the largest Λ has all the hazard. Past overflow, no one knows which.
            lost = own > np.sqrt(HUGE)
            lost &= (lost.sum(axis=0) > 1) & (association > 1.0) & (np.exp(marginal) > 0)
            return np.where(lost, np.nan, np.exp(log_hazard)).swapaxes(0, 1)
        # 1 − F_k is S_J and the others' incidences, a sum in which nothing cancels.
        others = (1.0 - np.eye(len(own))) @ self.incidence(margins, times)
        joint = np.where(joint > _SPENT, np.inf, joint)
        share = np.logaddexp(0.0, np.where(others > 0, np.log(others) + joint[:, None], -np.inf))
        return np.exp(log_hazard.swapaxes(0, 1) - share)


def _association(model: Any, target: Events) -> Association:
    n_causes, fixed = int(target.present().sum()), None
    lowest = max(0.0, (n_causes - 2) / max(n_causes - 1, 1))
    if target.both is not None and target.both.any():
        lowest = 1e-6  # At λ = 0 simultaneous events cannot happen.
    nested = (1.0,) if lowest else (1.0, 0.0)
    restarts = ({"association": 5.0}, {"association": 50.0})
    shape = Shape(
        "association",
        1.0,
        lowest,
        _LARGEST,
        (_LARGEST,),
        nested,
        restarts,
        separate=True,
        hyperbolic=True,
    )
    if not is_estimated(model.association):
        name = f"association, with {n_causes} causes,"
        fixed = check_number(name, model.association, lowest, _LARGEST)
    term = Term(ASSOCIATION, 1.0, "log1p", lower=lowest)
    return Association(_PART, shape, term, lambda value: value, fixed, "one_cause" * (n_causes < 2))


def _maximise(problem: ParametricProblem, *hints: Array) -> Fit:
    """The fit. A fixed λ also starts from the maximum under independence, and from `hints`."""
    search = problem.search(*problem.factors)
    search.moves["association", 0.0] = problem.toward_direct
    if not problem.space.free[-1] and problem.start[-1] != 1.0:
        independent = replace(problem, start=np.append(problem.start[:-1], 1.0))
        starts = independent.search(*problem.factors).best().x, *hints
        search.hints += [np.where(problem.space.free, x, problem.start) for x in starts]
    fit = replace(problem.fit(search), both=problem.model.both)
    if not problem.space.free[-1]:
        return fit
    both, fit = problem.data.target.both, _judge_association(fit, search)
    bent = fit.curves.associations[0] > _RUN_OFF or fit.has("far_from_data", "not_converged")
    if both is not None and both.any() and bent:
        return fit.with_diagnostics([Diagnostic("simultaneous_events")])
    return fit


def _judge_association(fit: Fit, search: Search) -> Fit:
    """Withdraw λ's interval if it cannot be trusted, and say what that means for the rest."""
    centred, estimates = fit.curves.centred, fit.estimates
    association, found = centred.value[-1], []
    if np.isfinite(estimates.se()[-1]):
        if association > _RUN_OFF:
            found = [Diagnostic("association_runs_off", _PART, ASSOCIATION)]
        elif profile_is_flat(search, len(centred.value) - 1, centred.inverse_information):
            found = [Diagnostic("association_flat", _PART, ASSOCIATION)]
    if found or not estimates.se()[-1] <= _PRECISE * (1.0 + association):
        found += [Diagnostic("association_imprecise", part) for part in fit.regression().parts]
    return fit.with_diagnostics(found)


@estimator
class ClaytonJointCR(RiskEstimator):
    """Dependent competing risks: a latent time for each cause, joined by a Clayton copula (Haile).

    S_J(t) = (Σ S_k(t)^(1−λ) − (K − 1))^(1/(1−λ)). λ = 1 is independence, and with two causes
    λ = 0 is `GompertzCIF`. Only the parametric form and the covariates identify λ: read the notes
    in `association_summary`, and look at `profile_association`. The parts are the causes, and
    "copula" for λ.

    Parameters
    ----------
    %(margins)s
    association : "estimate" or float, default="estimate"
        λ, from (K − 2)/(K − 1) to 10,000.
    both : label, optional
        With two causes, the label of rows that have both at one instant. It is not a cause.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    association_ : float
    %(risk_attributes)s
    %(regression_attributes)s
    %(criteria)s

    References
    ----------
    Haile, S. R. (2008). Inference on competing risks in breast cancer data. PhD dissertation,
    University of Pittsburgh.

    Clayton, D. (1978). A model for association in bivariate life tables and its application in
    epidemiological studies of familial tendency in chronic disease incidence. Biometrika, 65,
    141–151.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> round(skcr.ClaytonJointCR().fit(X, y).association_, 2)
    2.31
    """

    baseline: Any = "gompertz"
    link: Any = "cloglog"
    association: Any = "estimate"
    both: Any = None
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
        entry=True,
        changes=True,
    )

    def _problem(self, data: Data) -> ParametricProblem:
        if self.both is not None and len(data.target.labels) != 2:
            raise ValueError(
                f"both={self.both!r} needs exactly two other causes, but y has "
                f"[{listing(data.target.labels)}]. Check the label, or list the two in causes=."
            )
        return parametric_problem(self, data, ClaytonRisks(), [_association(self, data.target)])

    def _estimate(self, data: Data) -> Fit:
        problem = self._problem(data)
        fit = judge_edge(_maximise(problem), problem)
        return fit.with_diagnostics(extrapolated_cure(fit, data))

    params_ = PARAMETERS
    association_ = FromFit(lambda fit: float(fit.curves.associations[0]))
    log_likelihood, sample, predict_cure_fraction = log_likelihood, sample, predict_cure_fraction

    def association_summary(self, level: float = 0.95) -> pd.DataFrame:
        """λ, Kendall's τ and Spearman's ρ with intervals, and the Wald test of independence.

        There is no interval where λ runs off or its profile likelihood is flat: see ``note``.
        """
        return association_table(fit_of(self).fit, [_PART], kendall_tau, spearman_rho, level)

    def predict_hazard(self, X: Any, times: Any = None, kind: str = "subdistribution") -> Array:
        """The hazard of each cause.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
        kind : {"subdistribution", "cause_specific", "marginal"}
            The slope of the cause's incidence F_k over 1 − F_k, or over the event-free
            probability; or the hazard of its latent time, which depends strongly on λ. For λ < 1
            the event-free probability can reach 0, and the first two are 0 from then on. For
            λ > 1 the second is NaN once two cumulative hazards have overflowed, as at ``np.inf``.

        Returns
        -------
        array of shape (n, K, T)
        """
        check_choice("kind", kind, ("subdistribution", "cause_specific", "marginal"))
        model = fit_of(self)
        (distinct, back), curves = (
            np.unique(model.times(times), return_inverse=True),
            model.fit.curves,
        )

        def predict(rows: Rows) -> Array:
            return curves.model.hazards(kind, curves.margins(rows), distinct)[..., back]

        return model.by_rows(X, (len(model.fit.labels), len(back)), predict)

    def predict_marginal_survival(self, X: Any, times: Any = None) -> Array:
        """The survival of each latent time, as if the other causes were gone: shape (n, K, T).

        At ``times=np.inf`` it is the cured fraction of that latent time.
        """
        hazards = by_label(fit_of(self), X, times, Margins.cumulative)
        return np.exp(np.negative(hazards, out=hazards), out=hazards)

    def profile_association(
        self, X: Any, y: Any, values: Any, sample_weight: Any = None
    ) -> pd.Series:
        """The highest log-likelihood at each fixed λ.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        values : array-like of floats

        Returns
        -------
        Series indexed by λ
            A 95% interval is where it lies within 1.92 of its maximum.
        """
        model, profile = fit_of(self), []
        model.rows(X)
        for value in as_list(values):
            fixed = clone(self).set_params(association=check_number("values", value, 0.0))
            with np.errstate(all="ignore"):
                problem = problem_of(fixed, X, y, sample_weight, None)
                same = np.array_equal(problem.data.target.labels, model.fit.labels)
                fit = _maximise(problem, *[model.fit.curves.centred.value] * same)
            raise_warnings(fit.diagnostics, model.name)
            profile.append(fit.statistics["log_likelihood"])
        index = pd.Index(as_list(values), dtype=float, name="association")
        return pd.Series(profile, index, name="log_likelihood")
