"""Generalised estimating equations on pseudo-observations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from skcr._arrays import blocks
from skcr._common import Array, check_choice, plain
from skcr.base._design import Rows, check_size
from skcr.base._docs import documented
from skcr.base._estimates import Entry
from skcr.base._estimator import Training
from skcr.base._pseudo import PseudoModel
from skcr.base._regression import Regression, merge_solutions
from skcr.base._risks import Predictor, slice_variances
from skcr.distributions._jet import Jet, Value, expm1
from skcr.distributions._parameters import Term
from skcr.distributions._special import capped_exp
from skcr.fitting._covariance import curvature
from skcr.fitting._newton import Evaluation, Space, minimise

# Each link, and its inverse.
_LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Value], Value]]] = {
    "cloglog": (lambda risk: np.log(-np.log1p(-risk)), lambda eta: -expm1(-capped_exp(eta))),
    "log": (np.log, capped_exp),
    "logit": (logit, lambda eta: 1.0 / (1.0 + capped_exp(-eta))),
    "identity": (np.positive, lambda eta: eta),
}
_SETTLED = "no one, or everyone, has had this cause by this time: this value means nothing"


@dataclass(frozen=True)
class _Equations:
    """Half the squared error of one cause. Its slots are the intercepts, then the coefficients."""

    mean: Callable[[Value], Value]
    design: Array
    response: Array
    weight: Array
    slots: Array

    def _blocks(self, x: Array, derivatives: bool) -> Iterator[tuple[slice, Array, Any]]:
        n_times, own = self.response.shape[1], x[self.slots]
        for rows in blocks(len(self.design), n_times):
            eta = (self.design[rows] @ own[n_times:])[:, None] + own[:n_times]
            mean = self.mean(Jet.variable(eta, 0) if derivatives else eta)
            yield rows, (mean.value if derivatives else mean) - self.response[rows], mean

    def __call__(self, x: Array, derivatives: bool, expected: bool = False) -> Evaluation:
        """With `expected`, the Hessian is DᵀD, as the GEE's sandwich has it."""
        value, gradient, hessian = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        times, columns = np.split(self.slots, [self.response.shape[1]])
        total_weight = self.weight.sum()
        for rows, error, mean in self._blocks(x, derivatives):
            share, design = self.weight[rows] / total_weight, self.design[rows]
            value += 0.5 * float(share @ np.einsum("it,it->i", error, error))
            if derivatives:
                slope = mean.gradient[0]
                bend = slope * slope + error * (0.0 if expected else mean.hessian.get((0, 0), 0.0))
                pull, bend = error * slope * share[:, None], bend * share[:, None]
                gradient[self.slots] += np.append(pull.sum(axis=0), pull.sum(axis=1) @ design)
                cross = bend.T @ design
                hessian[times, times] += bend.sum(axis=0)
                hessian[np.ix_(times, columns)] += cross
                hessian[np.ix_(columns, times)] += cross.T
                hessian[np.ix_(columns, columns)] += (design.T * bend.sum(axis=1)) @ design
        return Evaluation(value, gradient, hessian)

    def add_scores(self, x: Array, rows: slice, out: Array) -> None:
        some = replace(self, design=self.design[rows], response=self.response[rows])
        for block, error, mean in some._blocks(x, True):
            pull = error * mean.gradient[0]
            out[block, self.slots] = np.hstack(
                [pull, some.design[block] * pull.sum(axis=1)[:, None]]
            )


@documented
class PseudoObservationGEE(Regression, PseudoModel):
    """Regression on the risks at a few times: link(F_k(t_j | x)) = a_kj + xβ_k.

    It solves estimating equations on pseudo-observations, with working independence, a constant
    variance and the sandwich, as R's ``geepack::geese`` does. Censoring must not depend on `X`.
    Between and beyond its own times, a curve moves in step with the Aalen–Johansen curve. Risks can
    add up to more than 1; slice 0 is then 0. The parts are the causes.

    Parameters
    ----------
    link : {"cloglog", "log", "logit", "identity"}, default="cloglog"
        exp(β) is a subdistribution hazard ratio, a risk ratio or an odds ratio; under "identity",
        β is a risk difference.
    times : float or array-like, optional
        By default the nine deciles of the event times, and `horizon`. Each has a term
        ``(intercept at <time>)``, at X = 0.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.PseudoObservationGEE(link="log", times=10).fit(X, y).coef_.shape
    (2, 2)
    """

    _always_sandwich = True

    def __init__(
        self,
        *,
        link: str = "cloglog",
        times: Any = None,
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
        self.link = link
        self.times = times
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _fit(self, data: Training) -> None:
        check_choice("link", self.link, _LINKS)
        self._link, (link, mean) = self.link, _LINKS[self.link]
        response, design, weight = (
            self._pseudo_observations(data),
            data.rows.design,
            data.target.weight,
        )
        marginal, n_times = self._marginal_at(self._own_times), len(self._own_times)
        # Where the marginal risk is 0 or 1, so is everyone's, and the intercept is infinite.
        self._open = (marginal > 0) & (marginal < 1 - 1e-12)
        check_size(len(marginal) * (n_times + design.shape[1]))
        usage = self._usage(data, list(self.causes_), ~self._open.any(axis=1))
        free = np.hstack([self._open, usage.free])
        slots = np.arange(free.size).reshape(free.shape)
        space = Space.of(
            free.ravel(), (slots % free.shape[1] >= n_times).ravel(), self.alpha, self.l1_ratio
        )
        start = np.zeros(free.size)
        start[slots[:, :n_times]] = link(np.clip(marginal, 1e-15, 1 - 1e-15))
        causes, solutions = [], []
        for k, times in enumerate(self._open):
            own = np.append(slots[k, :n_times][times], slots[k, n_times:])
            causes.append(_Equations(mean, design, response[:, k, times], weight, own))
            mask = np.isin(slots.ravel(), own)
            found = minimise(
                causes[-1], start, space.only(mask), tol=self.tol, max_iter=self.max_iter
            )
            solutions.append((mask, replace(found, at=causes[-1](found.x, True, expected=True))))
        solution = merge_solutions(solutions, start)
        x, found_curvature = solution.x, curvature(solution, space, float(weight.sum()))

        def scores() -> Iterator[tuple[slice, Array]]:
            for rows in blocks(len(design), len(x), 500_000):
                out = np.zeros((rows.stop - rows.start, len(x)))
                for equations in causes:
                    equations.add_scores(x, rows, out)
                yield rows, out

        bread, entries = found_curvature.inverse, []
        names = [f"{time:g}" for time in self._own_times]
        names = names if len(set(names)) == n_times else [repr(float(t)) for t in self._own_times]
        for k, cause in enumerate(self.causes_):
            for j, name in enumerate(names):
                value, gradient = self._at_origin(x, int(slots[k, j]), slots[k, n_times:])
                held = _SETTLED * (not self._open[k, j])
                entries.append(
                    Entry(plain(cause), Term(f"(intercept at {name})"), value, gradient, held=held)
                )
            entries += self._coefficient_entries(k, cause, usage, x, slots[k, n_times:])
        sandwich = bread @ data.sampling.variance(scores()) @ bread
        self._publish(data, list(self.causes_), entries, solution, space, found_curvature, sandwich)

    def _linear(self, rows: Rows) -> tuple[Array, Array]:
        """The linear predictors (rows, K, own times), and whose intercept holds at each time.

        A curve cannot fall, so the highest intercept so far is the one that holds.
        """
        n_times = len(self._own_times)
        table = self._fitted.x.reshape(len(self.causes_), -1)
        intercepts = np.where(self._open, table[:, :n_times], -np.inf)
        highest = np.maximum.accumulate(intercepts, axis=1)
        source = np.maximum.accumulate((intercepts == highest) * np.arange(n_times), axis=1)
        linear = (rows.design @ table[:, n_times:].T)[:, :, None] + np.where(
            self._open, highest, 0.0
        )
        return linear, source

    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        blend, mean = self._blend(times), _LINKS[self._link][1]
        settled = self._marginal_at(self._own_times).round()
        return lambda rows: self._interpolate(
            np.where(self._open, mean(self._linear(rows)[0]), settled), blend
        )

    def _variance(self, times: Array) -> Predictor:
        """By the delta method. The shape of the curve between the own times is taken as known."""
        blend, n_causes, n_times = self._blend(times), len(self.causes_), len(self._own_times)
        covariance = self._fitted.covariance

        def predict(rows: Rows) -> Array:
            linear, source = self._linear(rows)
            slope = _LINKS[self._link][1](Jet.variable(linear, 0)).gradient[0] * self._open
            slope = np.broadcast_to(slope, linear.shape)

            def gradient(column: int, k: int) -> Array:
                by_time = slope[:, k] * blend[k, :-1, column]
                out = np.zeros((len(rows), n_causes, len(covariance) // n_causes))
                out[:, k, :n_times] = by_time @ np.eye(n_times)[source[k]]
                out[:, k, n_times:] = by_time.sum(axis=1)[:, None] * rows.design
                return out.reshape(len(rows), -1)

            return slice_variances(gradient, n_causes, [covariance] * len(times))

        return predict
