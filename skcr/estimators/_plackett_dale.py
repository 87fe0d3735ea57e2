"""Several correlated survival times per subject, by pairwise pseudo-likelihood."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_choice, generator, listing, plain
from skcr.base._association import association_table, pair_associations
from skcr.base._docs import documented
from skcr.base._estimates import normal_quantile
from skcr.base._estimator import Training, in_blocks, probability_interval
from skcr.base._parametric import Association, Maximum, Parametric, Part, Piece, Problem
from skcr.base._parametric_risks import at_times, check_ends, sample_rows
from skcr.base._regression import Equations
from skcr.distributions._jet import Value, by_case, fused, total
from skcr.distributions._margin import log_time
from skcr.distributions._pairs import PLACKETT, draw_uniforms
from skcr.distributions._quadrature import crossing
from skcr.fitting._climb import climb
from skcr.fitting._covariance import Curvature
from skcr.fitting._layout import Laws
from skcr.fitting._likelihood import Contribution
from skcr.fitting._newton import Evaluation
from skcr.metrics._scorers import mean_log_likelihood
from skcr.targets._build import as_indicator, make_multivariate_target
from skcr.targets._labels import as_list, find, positions
from skcr.targets._read import read_outcomes
from skcr.targets._records import Outcomes
from skcr.targets._vectors import as_row_times

# A pair's copula term when neither, the first, the second or both have failed.
_PATTERNS = (
    PLACKETT.log_joint,
    PLACKETT.log_conditional,
    lambda log_theta, a, b: PLACKETT.log_conditional(log_theta, b, a),
    PLACKETT.log_density,
)


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations(range(count), 2))


def _pairwise(laws: Laws, log_t: Array, failed: Array) -> Value:
    """Σ over pairs of log C, log(∂C/∂u · f) or log(∂²C/∂u∂v · f · f)."""
    rates = [margin.rates(own) for margin, own in zip(laws.margins(), log_t, strict=True)]

    def terms() -> Any:
        for (cumulative, log_hazard), flag in zip(rates, failed, strict=True):
            yield (log_hazard - cumulative) * (flag * (len(rates) - 1.0))
        for number, (a, b) in enumerate(_pairs(len(rates))):
            copula = fused(partial(by_case, failed[a] + 2 * failed[b], _PATTERNS))
            yield copula(laws.association(number), rates[a].cumulative, rates[b].cumulative)

    return total(terms())


def _margin(laws: Laws, log_t: Array, failed: Array, outcome: int) -> Value:
    """An outcome's share of the pairwise likelihood under independence: it is in k − 1 pairs."""
    cumulative, log_hazard = laws.margin(outcome).rates(log_t)
    return (log_hazard * failed - cumulative) * (len(laws) - 1.0)


@documented
class PlackettDale(Parametric):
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

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_diabetic(return_X_y=True)
    >>> skcr.PlackettDale().fit(X, y).association_.round(2)
    array([3.27])
    """

    _default_margin = ("weibull", "cloglog")
    _always_sandwich = True

    def __init__(
        self,
        *,
        baseline: Any = "weibull",
        link: Any = "cloglog",
        association: Any = "estimate",
        method: str = "joint",
        outcome: Any = None,
        horizon: Any = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        covariates: dict[Any, Any] | None = None,
        robust: bool = False,
        max_iter: int = 200,
        tol: float = 1e-8,
    ) -> None:
        self.baseline = baseline
        self.link = link
        self.association = association
        self.method = method
        self.outcome = outcome
        self.horizon = horizon
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _training_target(self, y: Any, sample_weight: Any) -> tuple[Outcomes, Array]:
        check_choice("method", self.method, ("joint", "two_stage"))
        given = read_outcomes(y, sample_weight)
        target = given.take(given.weight > 0)
        if len(empty := target.labels[~target.event.any(axis=0)]):
            raise ValueError(
                f"y has no events for the outcome {listing(empty)}, so its survival cannot be "
                "estimated. Leave that outcome out."
            )
        self.outcomes_, self._two_stage = target.labels, self.method == "two_stage"
        self._outcome(self.outcome, "outcome")
        return target, given.weight > 0

    def _outcome(self, label: Any, name: str) -> int:
        """An outcome's position, from its name or, if the names are text, from that position."""
        if label is None:
            return 0
        by_position = isinstance(plain(label), int) and self.outcomes_.dtype.kind == "U"
        if (
            by_position
            and 0 <= label < len(self.outcomes_)
            and positions([label], self.outcomes_) < 0
        ):
            return int(label)
        return find(label, self.outcomes_, name, "outcomes")

    def _scored_target(self, y: Any) -> tuple[Outcomes, Array]:
        given = read_outcomes(y)
        order = positions(self.outcomes_, given.labels)
        if (order < 0).any() or len(given.labels) != len(order):
            raise ValueError(
                f"y has the outcomes {listing(given.labels)}, but the model has "
                f"{listing(self.outcomes_)}. Build y with the same names."
            )
        target = Outcomes(given.time[:, order], given.weight, self.outcomes_, given.event[:, order])
        return target, np.zeros(len(given), dtype=bool)

    def _parts(self, target: Outcomes) -> list[Part]:
        return [
            Part(*each) for each in zip(target.labels, target.time.T, target.event.T, strict=True)
        ]

    def _pair_names(self) -> list[str]:
        return [f"{a} & {b}" for a, b in combinations(self.outcomes_, 2)]

    def _associations(self, target: Outcomes) -> list[Association]:
        names = self._pair_names()
        return pair_associations(self.association, names, names, PLACKETT, [""] * len(names))

    def _data(self, target: Outcomes) -> dict[str, Array]:
        log_t = [
            self._log_time(part.time, part.failed, k) for k, part in enumerate(self._parts(target))
        ]
        return {"log_t": np.array(log_t), "failed": target.event.T.astype(np.int8)}

    def _pieces(self, target: Outcomes) -> list[Piece]:
        """The first stage: each margin by itself."""
        data, rows = self._data(target), np.ones(len(target), dtype=bool)
        return [
            Piece(
                [k],
                [],
                [Contribution(partial(_margin, outcome=k), rows, {n: data[n][k] for n in data})],
            )
            for k in range(len(target.labels))
        ]

    def _whole(self, target: Outcomes) -> list[Piece]:
        rows = np.ones(len(target), dtype=bool)
        return [Piece([], [], [Contribution(_pairwise, rows, self._data(target))])]

    def _maximise(self, problem: Problem) -> Maximum:
        data, space, layout = problem.data, problem.space, self._layout
        margins = super()._maximise(problem).solution
        self._margin_log_likelihood = float(-margins.at.value * data.target.weight.sum())
        likelihood = self._likelihood(data.rows.design, data.target, self._whole(data.target))
        thetas = layout.mask(associations=range(layout.n_associations))
        tol = self.tol if self._two_stage else max(self.tol, 0.1)
        pairs = climb(likelihood, margins.x, space.only(thetas), tol=tol, max_iter=self.max_iter)
        if not self._two_stage:
            return Maximum(climb(likelihood, pairs.x, space, tol=self.tol, max_iter=self.max_iter))
        if not np.isfinite(pairs.value):
            return Maximum(pairs)
        # Each stage inverts its own information; `_sandwich` links the two.
        at = Evaluation(pairs.at.value, pairs.at.gradient, margins.at.hessian + pairs.at.hessian)
        failure, n_iter = margins.failure or pairs.failure, margins.n_iter + pairs.n_iter
        on_ridge = margins.on_ridge or pairs.on_ridge
        return Maximum(replace(pairs, at=at, failure=failure, n_iter=n_iter, on_ridge=on_ridge))

    def _stages(self, problem: Problem, x: Array) -> tuple[Array, Array, Array]:
        """For two stages: the score, minus its derivative, and the joint variance of it and of the
        pairwise score. The margins solve the first stage's equations, and θ moves with them.
        """
        data, free, layout = problem.data, problem.space.free, self._layout
        thetas = layout.mask(associations=range(layout.n_associations))
        whole, first = (
            self._likelihood(data.rows.design, data.target, pieces)
            for pieces in (self._whole(data.target), self._pieces(data.target))
        )
        scores = zip(whole.scores(x, free, 0.0), first.scores(x, free, 0.0), strict=True)
        meat = data.sampling.variance(
            (rows, np.hstack([np.where(thetas, full, own), full]))
            for (rows, full), (_, own) in scores
        )
        full, own = (each.totals(each.laws(x, free)).loss(1.0) for each in (whole, first))
        score = -np.where(thetas, full.gradient, own.gradient)
        return score, np.where(thetas[:, None], full.hessian, own.hessian), meat

    def _equations(self, problem: Problem, x: Array) -> Equations:
        if not self._two_stage:
            return super()._equations(problem, x)
        score, information, meat = self._stages(problem, x)
        return Equations(score, information, meat[: len(x), : len(x)])

    def _sandwich(self, problem: Problem, maximum: Maximum, found: Curvature) -> Array:
        x, bread, size = maximum.solution.x, found.inverse, self._layout.size
        if self._two_stage:
            _, information, joint = self._stages(problem, x)
            thetas = np.arange(size) >= self._layout.starts[-1]
            bread = bread - bread @ (information * np.outer(thetas, ~thetas)) @ bread
            meat, with_score = joint[:size, :size], joint[:size, size:]
        else:
            meat = with_score = self._meat(problem, x, 0.0)
        # Varin and Vidoni's count: the covariance of the estimate with the pairwise score.
        self._effective_parameters = float(np.trace(bread @ with_score))
        return bread @ meat @ bread.T

    def _fit(self, data: Training) -> None:
        super()._fit(data)
        self.association_ = np.exp(self._fitted.x[self._layout.starts[-1] :])
        log_size = np.log(data.target.weight.sum())
        self._set_criteria(self.log_likelihood_, self._effective_parameters, log_size)

    def association_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each pair's θ, Kendall's τ and Spearman's ρ, with intervals built on log θ, and a Wald
        test of independence.
        """
        self._times(None)
        names = self._pair_names()
        return association_table(self, names, PLACKETT.kendall_tau, PLACKETT.spearman_rho, level)

    def _survival(self, laws: Laws, times: Array) -> Array:
        log_t = log_time(times)
        return np.stack([np.exp(-each) for each in at_times(laws).cumulative(log_t)], axis=1)

    def predict_survival_function(self, X: Any, times: Any = None) -> Array:
        """The survival of each outcome: shape (n, k, T)."""
        grid, rows = self._times(times), self._rows(X)
        shape = (len(self.outcomes_), len(grid))
        return in_blocks(len(rows), shape, lambda b: self._survival(self._laws(rows.take(b)), grid))

    def predict(self, X: Any) -> Array:
        """The risk of `outcome` (or of the first outcome) by ``horizon_``: shape (n,)."""
        self._times(None)
        outcome = self._outcome(self.outcome, "outcome")
        return 1.0 - self.predict_survival_function(X, self.horizon_)[:, outcome, 0]

    def predict_interval(
        self, X: Any, times: Any = None, level: float = 0.95
    ) -> tuple[Array, Array]:
        """Pointwise limits for `predict_survival_function`, each of shape (n, k, T)."""
        normal_quantile(level)
        grid, rows = self._times(times), self._rows(X)

        def limits(block: slice) -> Array:
            some, curves = rows.take(block), partial(self._survival, times=grid)
            variance = self._delta_variance(some, curves)
            return probability_interval(curves(self._laws(some)), variance, level)

        both = in_blocks(len(rows), (2, len(self.outcomes_), len(grid)), limits)
        return both[:, 0], both[:, 1]

    def predict_cumulative_incidence(self, X: Any, times: Any = None) -> Array:
        """Always an error: the outcomes do not compete."""
        raise ValueError(
            "PlackettDale has no cumulative incidence, because its outcomes do not compete. Use "
            "predict_survival_function, or for competing risks GompertzCIF or ClaytonJointCR."
        )

    def _pair(self, first: int, second: int) -> int:
        if first == second:
            raise ValueError(f"Name two different outcomes among {listing(self.outcomes_)}.")
        return _pairs(len(self.outcomes_)).index((min(first, second), max(first, second)))

    def predict_joint_survival(self, X: Any, times: Any = None, *, outcomes: Any = None) -> Array:
        """P(first outcome > times[i] and second outcome > times[j]): shape (n, T, T).

        `outcomes` names the two, and may be left out if the model has only two.
        """
        log_t, rows = log_time(self._times(times)), self._rows(X)
        names = as_list(self.outcomes_ if outcomes is None else outcomes)
        if len(names) != 2:
            raise ValueError(f"outcomes must name two of {listing(self.outcomes_)}.")
        first, second = (self._outcome(name, "outcomes") for name in names)
        pair = self._pair(first, second)

        def predict(block: slice) -> Array:
            laws = at_times(self._laws(rows.take(block)))
            a, b = (laws.margin(k).cumulative(log_t) for k in (first, second))
            log_joint = PLACKETT.log_joint(laws.association(pair), a[:, :, None], b[:, None, :])
            return np.exp(np.minimum(log_joint, 0.0))

        return in_blocks(len(rows), (len(log_t), len(log_t)), predict)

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
        log_t = log_time(self._times(times))
        rows = self._rows(X, np.size(given_time) if X is None else None)
        own, other = self._outcome(outcome, "outcome"), self._outcome(given, "given")
        pair, log_known = (
            self._pair(own, other),
            log_time(as_row_times(given_time, "given_time", len(rows))),
        )
        happened = as_indicator(np.atleast_1d(given_event), "given_event")
        happened = as_row_times(happened * 1.0, "given_event", len(rows)).astype(np.intp)
        forms = (lambda p, a, b: PLACKETT.log_joint(p, a, b) + a, PLACKETT.log_conditional)

        def predict(block: slice) -> Array:
            laws = at_times(self._laws(rows.take(block)))
            # Beyond this the survival is 0 to rounding, and C / u is at its limit.
            a = np.minimum(laws.margin(other).cumulative(log_known[block, None]), 200.0)
            b = laws.margin(own).cumulative(log_t)
            log_survival = by_case(happened[block, None], forms, laws.association(pair), a, b)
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
        rows, ends = sample_rows(self, X, follow_up)
        laws, times, events = self._laws(rows), [], []
        levels = draw_uniforms(
            self.association_, len(self.outcomes_), len(rows), generator(random_state)
        )
        with np.errstate(all="ignore"):
            for k, level in enumerate(levels):

                def above(rows: Array, w: Array, k: int = k, level: Array = level) -> Array:
                    cumulative = laws.take(rows).margin(k).cumulative(self._log_t(w))
                    return np.exp(-cumulative) - level[rows]

                failed = np.exp(-laws.margin(k).cumulative(log_time(ends))) < level
                time = np.array(ends)
                time[failed] = np.exp(self._log_t(crossing(above, np.flatnonzero(failed))))
                check_ends(time)
                times.append(np.minimum(time, ends))
                events.append(failed)
        return make_multivariate_target(
            event=np.transpose(events), time=np.transpose(times), names=self.outcomes_
        )
