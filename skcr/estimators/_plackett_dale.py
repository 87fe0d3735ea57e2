"""Several correlated survival times per subject, by pairwise pseudo-likelihood."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import in_blocks
from skcr._common import Array, listing
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import regression_supports
from skcr.distributions._jet import by_case
from skcr.distributions._margin import log_time
from skcr.distributions._pairs import PLACKETT
from skcr.estimators._association import association_table, pair_associations
from skcr.estimators._base import Estimator, FromFit, fit_of
from skcr.estimators._docs import estimator
from skcr.estimators._methods import log_likelihood, sample
from skcr.estimators._parametric import ParametricProblem, parametric_problem
from skcr.estimators._regression import Equations
from skcr.estimators._reported import PARAMETERS
from skcr.likelihoods._pairwise import Pairwise, pairs
from skcr.metrics._scorers import mean_log_likelihood
from skcr.results._fit import Fit
from skcr.solver._constrained import minimise_constrained
from skcr.solver._newton import merge_solutions, stepped
from skcr.targets._build import as_indicator
from skcr.targets._labels import as_list
from skcr.targets._vectors import as_row_times

# The tolerance of the cross-ratios where they are only a start for the joint fit.
_START_TOL = 0.1


class _TwoStages(ParametricProblem):
    """The margins solve their own equations, and each θ solves the pairwise ones at those."""

    def stages(self, x: Array) -> Equations:
        """The meat is the joint variance of this score and of the pairwise score."""
        free, thetas = self.space.free, np.arange(len(x)) >= self.layout.starts[-1]
        whole = self.likelihood()
        first = self.likelihood([each for factor in self.factors for each in factor.contributions])
        scores = zip(whole.scores(x, free, 0.0), first.scores(x, free, 0.0), strict=True)
        meat = self.data.sampling.variance(
            (rows, np.hstack([np.where(thetas, full, own), full]))
            for (rows, full), (_, own) in scores
        )
        full, own = (each.evaluate(x, free, 0.0) for each in (whole, first))
        score = -np.where(thetas, full.gradient, own.gradient)
        return Equations(score, np.where(thetas[:, None], full.hessian, own.hessian), meat)

    def equations(self, x: Array) -> Equations:
        found = self.stages(x)
        return found._replace(meat=found.meat[: len(x), : len(x)])


def _pair_names(outcomes: Array) -> list[str]:
    return [f"{a} & {b}" for a, b in combinations(outcomes, 2)]


def _pair(outcomes: Array, first: int, second: int) -> int:
    if first == second:
        raise ValueError(f"Name two different outcomes among {listing(outcomes)}.")
    return pairs(len(outcomes)).index((min(first, second), max(first, second)))


@estimator
class PlackettDale(Estimator):
    """Correlated survival times: a margin for each, and a Plackett copula for each pair.

    This is the model of Tibaldi and colleagues, fitted by pairwise pseudo-likelihood, so the
    covariance is always the sandwich. `y` comes from `make_multivariate_target`. The parts are
    the outcomes, and "<first> & <second>" for a pair's cross-ratio θ.

    Parameters
    ----------
    %(margins)s
    association : "estimate", float, list or dict, default="estimate"
        θ, for all pairs, in the order (0, 1), (0, 2), …, or by the pair's name.
    method : {"joint", "two_stage"}, default="joint"
        "two_stage" fits the margins and then each θ. It needs censoring that is independent of
        all the outcomes, and is biased where death censors relapse.
    outcome : label, optional
        The outcome that `predict` is about. By default the first.
    horizon : float, optional
        The time of `predict`. By default the median training event time.
    %(regression)s

    Attributes
    ----------
    outcomes_ : array of shape (k,)
    association_ : array of shape (pairs,)
    times_ : array
    horizon_ : float
    %(regression_attributes)s
    log_likelihood_, aic_, bic_ : float
        Of the pseudo-likelihood. The criteria count the effective number of parameters.

    References
    ----------
    Tibaldi, F., Torres Barbosa, F. and Molenberghs, G. Modelling associations between time-to-
    event responses in pilot cancer clinical trials using a Plackett–Dale model. Technical Report
    0238, IAP Statistics Network.

    Plackett, R. L. (1965). A class of bivariate distributions. Journal of the American
    Statistical Association, 60, 516–522.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_diabetic(return_X_y=True)
    >>> skcr.PlackettDale().fit(X, y).association_.round(2)
    array([3.27])
    """

    baseline: Any = "weibull"
    link: Any = "cloglog"
    association: Any = "estimate"
    method: str = "joint"
    outcome: Any = None
    horizon: Any = None
    alpha: float = 0.0
    l1_ratio: float = 0.0
    covariates: dict[Any, Any] | None = None
    robust: bool = False
    max_iter: int = 200
    tol: float = 1e-08
    penalty_factor: Any = None
    knots: Any = 3

    _supports = regression_supports(
        "multivariate", sandwich=True, subjects=False, choices={"method": ("joint", "two_stage")}
    )

    def _problem(self, data: Data) -> ParametricProblem:
        names = _pair_names(data.target.labels)
        associations = pair_associations(
            self.association, names, names, PLACKETT, [""] * len(names)
        )
        problem = parametric_problem(self, data, Pairwise(), associations, method=self.method)
        return _TwoStages(**vars(problem)) if self.method == "two_stage" else problem

    def _estimate(self, data: Data) -> Fit:
        """The covariance is the sandwich of Tibaldi's equations 14 and 15."""
        problem = self._problem(data)
        margins, whole, size = problem.maximise(), problem.likelihood(), problem.layout.size
        thetas = np.arange(size) >= problem.layout.starts[-1]
        refine = partial(minimise_constrained, whole, max_iter=self.max_iter)
        if isinstance(problem, _TwoStages):
            pairwise = refine(margins.x, problem.space.only(thetas), self.tol)
            solution = merge_solutions([(~thetas, margins), (thetas, pairwise)], problem.start)
            # Each stage inverts its own information, and the bread then links the two.
            at, n_iter = (
                solution.at._replace(value=pairwise.at.value),
                margins.n_iter + pairwise.n_iter,
            )
            solution = replace(solution, at=at, n_iter=n_iter)
            found, (_, information, joint) = problem.curvature(solution), problem.stages(solution.x)
            link = information * np.outer(thetas, ~thetas)
            bread = found.inverse - found.inverse @ link @ found.inverse
            meat, with_score = joint[:size, :size], joint[:size, size:]
        else:
            own = problem.space.only(thetas)
            near = refine(margins.x, own, max(self.tol, _START_TOL))
            safe = not (near.failure or near.n_shortened or near.on_ridge)
            solution = refine(stepped(near, own) if safe else near.x, problem.space, self.tol)
            found = problem.curvature(solution)
            bread, meat = found.inverse, (with_score := problem.meat(solution.x, 0.0))
        # Varin and Vidoni's count: the covariance of the estimate with the pairwise score.
        fit = problem.fit_at(solution, found, bread @ meat @ bread.T, np.trace(bread @ with_score))
        return fit.with_statistics(
            margin_log_likelihood=float(-margins.at.value * data.target.weight.sum())
        )

    params_ = PARAMETERS
    outcomes_ = FromFit(lambda fit: fit.labels.copy())
    association_ = FromFit(lambda fit: np.exp(fit.curves.associations))
    log_likelihood = log_likelihood

    def association_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each pair's θ, Kendall's τ and Spearman's ρ, with intervals built on log θ, and a Wald
        test of independence.
        """
        fit, names = fit_of(self).fit, _pair_names(self.outcomes_)
        return association_table(fit, names, PLACKETT.kendall_tau, PLACKETT.spearman_rho, level)

    def predict_survival_function(self, X: Any, times: Any = None) -> Array:
        """The survival of each outcome: shape (n, k, T)."""
        return fit_of(self).probabilities(X, times)

    def predict(self, X: Any) -> Array:
        """The risk of `outcome` (or of the first outcome) by ``horizon_``: shape (n,)."""
        model = fit_of(self)
        return 1.0 - model.probabilities(X, model.horizon, model.position())[:, 0]

    def predict_cumulative_incidence(self, X: Any, times: Any = None) -> Array:
        """Always an error: the outcomes do not compete."""
        raise ValueError(
            "PlackettDale has no cumulative incidence, because its outcomes do not compete. Use "
            "predict_survival_function, or for competing risks GompertzCIF or ClaytonJointCR."
        )

    def predict_joint_survival(self, X: Any, times: Any = None, *, outcomes: Any = None) -> Array:
        """P(first outcome > times[i] and second outcome > times[j]): shape (n, T, T).

        `outcomes` names the two, and may be left out if the model has only two.
        """
        model = fit_of(self)
        log_t = log_time(model.times(times))
        names = as_list(self.outcomes_ if outcomes is None else outcomes)
        if len(names) != 2:
            raise ValueError(f"outcomes must name two of {listing(self.outcomes_)}.")
        first, second = (model.position(name, "outcomes") for name in names)
        pair = _pair(self.outcomes_, first, second)

        def predict(rows: Rows) -> Array:
            margins = model.fit.curves.margins(rows).at_times()
            a, b = (margins[k].cumulative(log_t) for k in (first, second))
            log_joint = PLACKETT.log_joint(margins.association(pair), a[:, :, None], b[:, None, :])
            return np.exp(np.minimum(log_joint, 0.0))

        return model.by_rows(X, (len(log_t), len(log_t)), predict)

    def predict_conditional_survival(
        self,
        X: Any,
        times: Any = None,
        *,
        outcome: Any,
        given: Any,
        given_time: Any,
        given_event: Any = True,
    ) -> Array:
        """The survival of one outcome, given what is known of another.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
            From the origin, and not from `given_time`.
        outcome, given : labels
        given_time : float or array-like of shape (n,)
        given_event : bool or array-like of shape (n,), default=True
            True: `given` happened at `given_time`. False: it had not happened by then.

        Returns
        -------
        array of shape (n, T)
        """
        model = fit_of(self)
        log_t = log_time(model.times(times))
        rows = model.rows(X, np.size(given_time) if X is None else None)
        own, other = model.position(outcome, "outcome"), model.position(given, "given")
        pair = _pair(self.outcomes_, own, other)
        log_known = log_time(as_row_times(given_time, "given_time", len(rows)))
        happened = as_indicator(np.atleast_1d(given_event), "given_event")
        happened = as_row_times(happened * 1.0, "given_event", len(rows)).astype(np.intp)
        forms = (lambda p, a, b: PLACKETT.log_joint(p, a, b) + a, PLACKETT.log_conditional)

        def predict(block: slice) -> Array:
            margins = model.fit.curves.margins(rows.take(block)).at_times()
            # Beyond this the survival is 0 to rounding, and C / u is at its limit.
            a = np.minimum(margins[other].cumulative(log_known[block, None]), 200.0)
            b = margins[own].cumulative(log_t)
            log_survival = by_case(happened[block, None], forms, margins.association(pair), a, b)
            return np.exp(np.minimum(log_survival, 0.0))

        return in_blocks(len(rows), (len(log_t),), predict)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean over subjects of the pairwise log-likelihood. Higher is better."""
        return mean_log_likelihood(self, X, y, sample_weight)

    def sample(self, X: Any, *, follow_up: Any, random_state: Any = None) -> Array:
        """Draw a target from the fitted model, censored at `follow_up` (a number, or one per row).

        Two outcomes follow the Plackett copula exactly. Pairs do not determine a law of three or
        more, so those come from the Gaussian copula with each pair's Spearman's ρ. That matches
        the margins and ρ, and matches θ and Kendall's τ only roughly.
        """
        return sample(self, X, follow_up=follow_up, random_state=random_state)
