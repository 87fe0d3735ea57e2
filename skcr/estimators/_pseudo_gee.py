"""Generalised estimating equations on pseudo-observations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skcr._arrays import BLOCK, blocks, divide
from skcr._common import Array, plain
from skcr._public import record
from skcr.data._columns import Rows, check_size
from skcr.data._read import Data, Sampling
from skcr.data._supports import regression_supports
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._jet import Jet, total
from skcr.distributions._parameters import Term
from skcr.estimators._base import RiskEstimator
from skcr.estimators._checks import far_from_data
from skcr.estimators._docs import estimator
from skcr.estimators._few_units import levels_without_cases
from skcr.estimators._regression import Problem, column_usage, penalty_space, specify
from skcr.likelihoods._estimating_equations import GEE_LINKS, SquaredError
from skcr.nonparametric._pseudo import pseudo_risks
from skcr.results._conditional import conditional_slopes, slice_signs, split_grid
from skcr.results._curves import Centred, Predictor
from skcr.results._estimates import Entry
from skcr.results._fit import Fit
from skcr.results._pseudo_curves import PseudoCurves, PseudoTimes
from skcr.solver._newton import (
    ABANDONED,
    RADIUS,
    Evaluation,
    Solution,
    Step,
    merge_solutions,
    minimise,
    newton_step,
    solve_definite,
)
from skcr.targets._vectors import thin

# A sample of so many rows, and so many for each parameter, gives a start that saves about half the
# steps on all the rows. That pays where they are this multiple of it.
_SAMPLE_ROWS, _ROWS_PER_PARAMETER, _SAMPLE_PAYS, _SAMPLE_TOL = 3000, 100, 5, 1e-2
# No ordinary parameter moves this far from its start, with columns of unit variance.
_PLAUSIBLE = 2.0
# Steps of Fisher's scoring from the marginal risks, and their longest, which needs no line search.
_SCORING_STEPS, _FIRST_RADIUS = 2, 1.0
# With an error that is too small by this factor, a 95% interval covers in 84%.
_MISFIT = 1.4


@record("gee_curves")
class GEECurves(PseudoCurves):
    """Each cause's parameters are an intercept for each own time, then its coefficients."""

    link: str
    centred: Centred
    separate = True

    def _linear(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The linear predictors (rows, K, own times), whose intercept holds at each time, and which
        times have one. A curve cannot fall, so the highest intercept so far is the one that holds.
        """
        n_times, unsettled = len(self.own.times), _unsettled(self.own)
        table = self.centred.value.reshape(len(unsettled), -1)
        intercepts = np.where(unsettled, table[:, :n_times], -np.inf)
        highest = np.maximum.accumulate(intercepts, axis=1)
        source = np.maximum.accumulate((intercepts == highest) * np.arange(n_times), axis=1)
        linear = (rows.design @ table[:, n_times:].T)[:, :, None]
        return linear + np.where(unsettled, highest, 0.0), source, unsettled

    def fitted_values(self, rows: Rows) -> Array:
        linear, _, unsettled = self._linear(rows)
        return np.where(unsettled, GEE_LINKS[self.link][1](linear), self.own.marginal_at().round())

    def variance(self, times: Array) -> Predictor:
        gradients = self._gradients(times, GEE_LINKS[self.link][1])
        return lambda rows: self._slice_variances(gradients(rows), len(times))

    def conditional_variance(self, times: Array) -> Callable[[Rows, Array], Array]:
        def predict(rows: Rows, after: Array) -> Array:
            grid, split = split_grid(times, after)
            slopes = conditional_slopes(*split(self.incidence(grid, len(rows))(rows)), times, after)
            by_time = self._gradients(grid, GEE_LINKS[self.link][1])(rows)
            at_start = by_time(np.searchsorted(grid, after))

            def gradient(column: int) -> Array:
                own = by_time(np.searchsorted(grid, times[column])), at_start
                return total(s[..., column] @ g for s, g in zip(slopes, own, strict=True))[:, 1:]

            return self._slice_variances(gradient, len(times))

        return predict

    def log_hazard_variance(self, times: Array, covariance: Array | None = None) -> Predictor:
        """Of the linear predictor, which under the default link is that."""
        gradients = self._gradients(times, GEE_LINKS["identity"][1])
        return lambda rows: self._slice_variances(gradients(rows), len(times), covariance)[:, 1:]

    def _slice_variances(
        self, gradient: Callable[[Any], Array], n_times: int, covariance: Array | None = None
    ) -> Array:
        """The delta method, from the risks' gradients at each time: shape (rows, K + 1, T)."""
        covariance = self.centred.covariance if covariance is None else covariance
        signs = slice_signs(len(self.own.marginal))
        by_time = (signs @ gradient(column) for column in range(n_times))
        return np.stack([((own @ covariance) * own).sum(axis=2) for own in by_time], axis=2)

    def _gradients(self, times: Array, mean: Any) -> Callable[[Rows], Callable[[Any], Array]]:
        """For some rows and the number of a time, or one for each row: (rows, K, parameters).

        The shape of the curve between the own times is taken as known.
        """
        blend = self.own.blend(times)
        n_causes, n_times = len(blend), len(self.own.times)

        def of_rows(rows: Rows) -> Callable[[Any], Array]:
            linear, source, unsettled = self._linear(rows)
            slope = mean(Jet.variable(linear, 0)).gradient[0] * unsettled
            slope = np.broadcast_to(slope, linear.shape)

            def gradient(column: Any) -> Array:
                out = np.zeros((len(rows), n_causes, n_causes, len(self.centred.value) // n_causes))
                for k in range(n_causes):
                    by_time = slope[:, k] * blend[k, :-1].T[column]
                    out[:, k, k, :n_times] = by_time @ np.eye(n_times)[source[k]]
                    out[:, k, k, n_times:] = by_time.sum(axis=1)[:, None] * rows.design
                return out.reshape(len(rows), n_causes, -1)

            return gradient

        return of_rows


def _unsettled(own: PseudoTimes) -> Array:
    """By cause and time. Where the marginal risk is 0 or 1, so is everyone's: there is no model."""
    marginal = own.marginal_at()
    return (marginal > 0) & (marginal < 1 - 1e-12)


def _bread_and_meat(
    causes: list[SquaredError], x: Array, sampling: Sampling
) -> tuple[Array, Array]:
    """DᵀD and the variance of the scores, from one pass over the rows."""
    if not causes:
        return np.zeros((len(x), len(x))), np.zeros((len(x), len(x)))
    parts = [(each, np.zeros((len(each.slots), len(each.slots)))) for each in causes]

    def scores() -> Iterator[tuple[slice, Array]]:
        for rows in blocks(len(causes[0].design), min(len(x), 64), 2 * BLOCK):
            out = np.zeros((len(x), rows.stop - rows.start))
            for equations, lower in parts:
                equations.add_scores(x, rows, out, lower)
            yield rows, out.T

    meat = sampling.variance(scores())
    return total(each.among_all(len(x), 0.0, 0.0, lower).hessian for each, lower in parts), meat


def _entries(problem: Problem, own: PseudoTimes, slots: Array, x: Array) -> list[Entry]:
    names, n_times, entries = [f"{time:g}" for time in own.times], len(own.times), []
    names = names if len(set(names)) == n_times else [repr(float(time)) for time in own.times]
    for k, (cause, unsettled) in enumerate(
        zip(problem.specification.parts, _unsettled(own), strict=True)
    ):
        # At X = 0, each intercept is shifted alike.
        first = int(slots[k, 0])
        origin, slopes = problem.at_origin(x, first, slots[k, n_times:])
        del slopes[first]
        for slot, (name, fitted) in enumerate(zip(names, unsettled.tolist(), strict=True), first):
            term, value = Term(f"(intercept at {name})"), float(origin + (x[slot] - x[first]))
            codes = ("settled",) * (not fitted)
            entries.append(Entry(cause, term, value, {slot: 1.0} | slopes, codes=codes))
        entries += problem.coefficient_entries(k, x, slots[k, n_times:])
    return entries


@dataclass(frozen=True)
class GEEProblem(Problem):
    """The equations of each cause that has any, and the `slots` of each cause's parameters."""

    own: PseudoTimes
    slots: Array
    causes: list[SquaredError]

    @classmethod
    def of(cls, model: Any, data: Data) -> "GEEProblem":
        design, events = data.rows.design, data.target
        own = PseudoTimes.of(events, model.times, model.horizon)
        response, unsettled, n_times = (
            pseudo_risks(events, own.times),
            _unsettled(own),
            len(own.times),
        )
        check_size(len(unsettled) * (n_times + design.shape[1]))
        usage = column_usage(model, data, list(events.labels), ~unsettled.any(axis=1))
        free = np.hstack([unsettled, usage.free])
        slots, start = np.arange(free.size).reshape(free.shape), np.zeros(free.size)
        space = penalty_space(model, data, free.ravel(), slots.ravel() % free.shape[1] >= n_times)
        marginal = np.clip(own.marginal_at(), 1e-15, 1 - 1e-15)
        start[slots[:, :n_times]] = GEE_LINKS[model.link][0](marginal)
        causes = [
            SquaredError(
                model.link,
                design,
                response[k] if times.all() else response[k, times],
                events.weight,
                np.append(slots[k, :n_times][times], slots[k, n_times:]),
            )
            for k, times in enumerate(unsettled)
            if times.any()
        ]
        specification = specify(model, data, events.labels, {"link": model.link})
        return cls(model, data, specification, usage, space, start, own, slots, causes)

    def mask(self, cause: SquaredError) -> Array:
        return np.bincount(cause.slots, minlength=len(self.start)) > 0

    def _solve(self, loss: SquaredError, start: Array) -> Solution:
        space, model = self.space.only(self.mask(loss)), self.model
        solve = partial(minimise, space=space, max_iter=model.max_iter)
        stride = len(loss.weight) // max(_SAMPLE_ROWS, _ROWS_PER_PARAMETER * len(loss.slots))
        if stride >= _SAMPLE_PAYS and model.link != "identity" and start is self.start:
            rows = np.arange(0, len(loss.weight), stride)
            rough = solve(loss.take(rows, loss.weight[rows]), start, tol=_SAMPLE_TOL)
            # A sample may lack the few events that keep a coefficient finite.
            if not rough.failure and np.abs(rough.x - start).max() < _PLAUSIBLE:
                start = rough.x
        # Far from the minimum, DᵀD steers better than the Hessian.
        n_first = min(_SCORING_STEPS, model.max_iter // 2) * (start is self.start)
        for _ in range(n_first):
            first = newton_step(start, loss.scoring(start), space, _FIRST_RADIUS)
            start = np.clip(start + first.move, first.low, first.high)
        last: list[Array] = []

        def nearly_there(x: Array, value: float, step: Step) -> bool:
            """The next step squares the error. If it is short, it needs no evaluation."""
            last[:] = [x + step.move]
            return bool(step.decrement <= model.tol and step.size <= np.sqrt(model.tol))

        until, steps = None if space.l1.any() else nearly_there, model.max_iter - n_first
        found = solve(loss, start, tol=model.tol, max_iter=steps, until=until)
        there = found.failure == ABANDONED
        if until and not found.failure:  # At a loose `tol`, the step that is left still matters.
            there = until(found.x, found.value, newton_step(found.x, found.at, space, RADIUS))
        found = replace(found, x=last[0], failure="") if there else found
        return replace(found, n_iter=min(n_first + found.n_iter + there, model.max_iter))

    def _misfit(
        self, entries: list[Entry], hessian: Array, meat: Array, sandwich: Array
    ) -> list[Diagnostic]:
        """The coefficients whose errors lean on the link being right.

        DᵀD is the slope of the equations only if the errors are unrelated to the columns. The
        sandwich with their true slope holds without that, and is what a bootstrap finds.
        """
        free = np.ix_(self.space.free, self.space.free)
        inverse, slope = np.zeros_like(hessian), hessian[free] * self.data.target.weight.sum()
        found = solve_definite(slope, np.eye(len(slope)))
        inverse[free] = np.linalg.pinv(slope, hermitian=True) if found is None else found
        ratio = np.sqrt(divide(np.diag(inverse @ meat @ inverse), np.diag(sandwich)))
        return [
            Diagnostic("link_misfit", plain(each.part), each.term.name, {"ratio": float(own)})
            for each in entries
            if each.column >= 0 and (own := ratio[next(iter(each.gradient))]) > _MISFIT
        ]

    def curves(self, centred: Centred) -> GEECurves:
        return GEECurves(self.own, self.model.link, centred)

    def fit(self, start: Array | None = None) -> Fit:
        start, size = self.start if start is None else start, len(self.start)
        solutions = [(self.mask(loss), self._solve(loss, start)) for loss in self.causes]
        nothing = Solution(start, 0.0, Evaluation(0.0), 0)
        solution = merge_solutions([(np.zeros(size, dtype=bool), nothing), *solutions], start)
        expected, meat = _bread_and_meat(self.causes, solution.x, self.data.sampling)
        hessian = solution.at.hessian
        solution = replace(solution, at=solution.at._replace(hessian=expected))
        found = self.curvature(solution)
        entries = _entries(self, self.own, self.slots, solution.x)
        sandwich, times = found.inverse @ meat @ found.inverse, thin(self.own.times)
        fit = self.report(entries, solution, found, sandwich, self.curves, times=times)
        fit = fit.with_diagnostics(levels_without_cases(entries, self.data, times[-1]))
        if solutions and fit.converged and not (self.model.alpha or found.flat.size):
            fit = fit.with_diagnostics(self._misfit(entries, hessian, meat, sandwich))
        return fit.with_diagnostics(far_from_data(fit, self.data))


@estimator
class PseudoObservationGEE(RiskEstimator):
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

    References
    ----------
    Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for correlated
    pseudo-observations, with applications to multi-state models. Biometrika, 90, 15–27.

    Klein, J. P. and Andersen, P. K. (2005). Regression modeling of competing risks data based on
    pseudovalues of the cumulative incidence function. Biometrics, 61, 223–229.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.PseudoObservationGEE(link="log", times=10).fit(X, y).coef_.shape
    (2, 2)
    """

    link: str = "cloglog"
    times: Any = None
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

    _supports = regression_supports(sandwich=True, choices={"link": tuple(GEE_LINKS)})

    def _estimate(self, data: Data) -> Fit:
        return GEEProblem.of(self, data).fit()
