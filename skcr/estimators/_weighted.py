"""`GompertzCIF`'s weighted method, and the check of its joint likelihood against that method."""

from dataclasses import fields, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr.diagnostics._codes import UNKNOWN, Diagnostic
from skcr.estimators._checks import first_entry
from skcr.estimators._knots import with_outer_events
from skcr.estimators._parametric import ParametricProblem, margin_settings
from skcr.estimators._regression import Equations
from skcr.likelihoods._joint import Factor, Part
from skcr.likelihoods._weighted import NEGLIGIBLE_STEP, WeightedLikelihood, weighted_scores
from skcr.likelihoods._weighted_rows import WeightedRows
from skcr.results._fit import Fit
from skcr.results._parametric_curves import all_unknown
from skcr.solver._constrained import minimise_constrained
from skcr.solver._newton import Evaluation, Solution, merge_solutions, newton_step, stepped
from skcr.solver._search import Search, subsample

# A subsample has at least so many rows, and so many for each parameter. Its maximum is then near
# enough for three or four steps on all the rows, which pays where they are this multiple of it.
_SAMPLE_ROWS, _ROWS_PER_PARAMETER, _SAMPLE_PAYS = 3000, 100, 5
# On so many times, the maximum is within about 1e-5 of that on all, and a pass costs only what the
# rows do. It is sought to this tolerance, and one more short step is taken on trust.
_BINS, _BINNED_TOL = 2048, 1e-2
# Within this multiple of the tolerance, Newton's next step is certain to meet it.
_NEARLY = 10.0
# A joint fit is bent if a coefficient is this many standard errors from the weighted one.
_BENT = 3.0
# From this many rows on, that is judged on binned times, which changes its fifth digit.
_MANY = 20_000
# Under another link, if a mean curve is far from Aalen–Johansen's, and by this much.
_BENT_CURVE = 0.05
# The scoring step is as good as unlimited.
_LONGEST_STEP = 1e3


def _finished(search: Search, x: Array) -> Solution:
    """The maximum from nearby. A last step too short to change the covariance needs no pass."""
    loss, space, tol, steps = search.loss, search.space, search.tol, search.max_iter
    found = minimise_constrained(loss, x, space, tol * _NEARLY, steps)
    if found.failure:
        return found
    if np.abs((x := stepped(found, space)) - found.x).max() < NEGLIGIBLE_STEP:
        return replace(found, x=x)
    rest = minimise_constrained(loss, found.x, space, tol, steps - found.n_iter)
    return replace(rest, n_iter=found.n_iter + rest.n_iter)


class WeightedProblem(ParametricProblem):
    """Each cause solves its own weighted equations, and the covariance is their sandwich."""

    @classmethod
    def of(cls, problem: ParametricProblem) -> "WeightedProblem":
        """The same margins and data. Its curves start at the earliest entry."""
        given = {field.name: getattr(problem, field.name) for field in fields(problem)}
        layout = replace(problem.layout, origin=first_entry(problem.data.target))
        return replace(cls(**given), layout=layout, data=replace(problem.data, sandwich=True))

    @cached_property
    def rows(self) -> WeightedRows:
        target = self.data.target
        if not target.time.all():
            moved = np.exp(self.joint.exit_log_time(self.layout, target))
            target = replace(target, time=np.where(target.time > 0, target.time, moved))
        return WeightedRows.of(self.data.rows.design, target)

    @property
    def present(self) -> list[int]:
        """The causes that have events."""
        return np.flatnonzero(~np.array(self.layout.empty)).tolist()

    @cached_property
    def causes(self) -> dict[int, WeightedLikelihood]:
        return {k: WeightedLikelihood(self.layout, self.rows, k) for k in self.present}

    @cached_property
    def factors(self) -> list[Factor]:
        return [Factor([k], [], []) for k in self.causes]

    @cached_property
    def binned(self) -> WeightedRows:
        """The rows on few times, for a start."""
        return self.rows.binned(_BINS) if len(self.rows.times) > 2 * _BINS else self.rows

    @cached_property
    def sample(self) -> WeightedRows | None:
        n_parameters = self.layout.size // len(self.parts)
        size = max(_SAMPLE_ROWS, _ROWS_PER_PARAMETER * n_parameters)
        if len(self.rows.weight) <= _SAMPLE_PAYS * size:
            return None
        rows = self.binned
        chosen = subsample(rows.code, self.rows.exit, rows.weight, size)
        causes = [Part(k, rows.exit, rows.code == k + 1) for k in self.causes]
        return rows.thinned(*with_outer_events(*chosen, causes, rows.weight))

    def search(self, factor: Factor) -> Search:
        (k,) = factor.parts
        whole = sample = self.causes[k]
        if self.sample is not None:
            sample = WeightedLikelihood(self.layout, self.sample, k)
        return self.search_over(factor, whole, sample)

    def _best(self, factor: Factor) -> tuple[Array, Solution]:
        """A cause's slots and maximum. On many times, most of the steps are taken on a few."""
        search, (k,) = self.search(factor), factor.parts
        space, rivals = search.space, any(each.restarts for each in self.layout.baseline(k).shapes)
        if not (self.sample is None or self.binned is self.rows or rivals):
            loss: Any = WeightedLikelihood(self.layout, self.binned, k)
            near = replace(search, loss=loss, tol=_BINNED_TOL).best()
            if not near.failure:
                found = _finished(search, stepped(near, space))
                if not found.failure:
                    return space.free, replace(found, n_iter=near.n_iter + 1 + found.n_iter)
        return space.free, search.best()

    def maximise(self) -> Solution:
        return merge_solutions([self._best(factor) for factor in self.factors], self.start)

    def meat(self, x: Array, threshold: float = 0.0) -> Array:
        causes = list(self.causes.values())
        return self.data.sampling.variance(weighted_scores(causes, x, self.space.free))

    def evaluate(self, x: Array) -> Evaluation:
        found = (each.evaluate(x, self.space.free) for each in self.causes.values())
        return reduce(Evaluation.plus, found)

    def equations(self, x: Array) -> Equations:
        _, gradient, information = self.evaluate(x)
        return Equations(-gradient, information, self.meat(x))

    def fit(self, search: Search | None = None) -> Fit:
        """A weighted likelihood is no likelihood of the data, and gives no criteria."""
        fit, found = super().fit(), []
        if self.rows.ends is not None:
            first = float(self.rows.times[self.rows.ends[0]])
            found.append(Diagnostic("no_one_left", details={"time": first}))
        if self.data.target.censor_time is not None:
            found.append(Diagnostic("censor_time_unused"))
        kept = {k: v for k, v in fit.statistics.items() if k not in ("aic", "bic")}
        return replace(fit, statistics=kept).with_diagnostics(found)

    def distance(self, x: Array, slots: Array) -> float:
        """The most standard errors by which one scoring step from `x` moves one of `slots`."""
        rows, free = self.binned if len(self.rows.weight) > _MANY else self.rows, self.space.free
        causes = [WeightedLikelihood(self.layout, rows, k) for k in self.present]
        at = reduce(Evaluation.plus, (each.evaluate(x, free) for each in causes))
        at = at.scaled(1.0 / self.data.target.weight.sum())
        if not np.isfinite(at.value + at.hessian.sum()):
            return np.inf
        move = newton_step(x, at, self.space, _LONGEST_STEP).move
        inverse = self.curvature(Solution(x, at.value, at, 0)).inverse
        meat = self.data.sampling.variance(weighted_scores(causes, x, free))
        errors = np.sqrt(np.diag(inverse @ meat @ inverse))
        return float(np.abs(divide(move[slots], errors[slots])).max(initial=0.0))


def check_weighted_links(model: Any, labels: list[Any]) -> None:
    if any(c != 0.0 for c in margin_settings(model, labels)[1]):
        raise ValueError(
            f"GompertzCIF with method='weighted' cannot take link={model.link!r}: only "
            "proportional hazards have this weighting. Use link='cloglog', or method='likelihood'."
        )


def finite_slots(fit: Fit) -> Array:
    """Those of the coefficients that are not running off, which any step would move on."""
    unknown = fit.by_coefficient(fit.estimates.status == UNKNOWN, 0.0)
    return fit.curves.layout.linear_slots[:, 1:][unknown[:, fit.columns.in_design()] == 0]


def judge_joint(fit: Fit, problem: ParametricProblem) -> Fit:
    """A joint fit, without its covariance if the constraint or delayed entry has bent it.

    Proportional hazards cannot hold for every cause at once. Where few are censored, a handful of
    rows then bend every coefficient to keep their total under 1, and no formula gives the spread.
    """
    layout, centred = problem.layout, fit.curves.centred
    exposed = fit.has("active_constraint") or problem.data.target.has_entries
    if not (exposed and fit.converged and layout.empty.count(False) > 1):
        return fit
    sizes = {}
    if all(c == 0.0 for c in margin_settings(problem.model, list(fit.labels))[1]):
        if problem.usage.free.any():
            size = WeightedProblem.of(problem).distance(centred.value, finite_slots(fit))
            sizes["coefficient"] = size, _BENT
    else:
        gaps = [each.details["gap"] for each in fit.diagnostics if each.code == "far_from_data"]
        sizes["curve"] = max(gaps, default=0.0), _BENT_CURVE
    for each in fit.diagnostics if fit.has("active_constraint") else ():
        if each.code == "risk_before_entry":
            sizes["entry"] = each.details["risk"], 0.0
    for evidence, (size, limit) in sizes.items():
        if size > limit:
            found = Diagnostic("bent_likelihood", details={"evidence": evidence, "size": size})
            curves = replace(fit.curves, centred=all_unknown(centred))
            return replace(fit, curves=curves).with_diagnostics([found])
    return fit
