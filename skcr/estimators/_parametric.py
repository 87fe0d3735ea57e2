"""What the four parametric estimators share: setting up margins, the search, and their terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array, check_choice, check_number, plain
from skcr.data._read import Data
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._baselines import BASELINES, Spline
from skcr.distributions._jet import Jet, Value, total
from skcr.distributions._margin import LINK, LINK_TERM, LINKS
from skcr.distributions._parameters import Shape, Term
from skcr.estimators._checks import before_first_entry, far_from_data, first_entry, runaway_links
from skcr.estimators._knots import place_knots, with_outer_events
from skcr.estimators._regression import (
    Equations,
    Problem,
    by_part,
    column_usage,
    penalty_space,
    specify,
)
from skcr.likelihoods._assembly import Likelihood
from skcr.likelihoods._joint import Factor, JointModel, Part
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._pairwise import Pairwise
from skcr.results._estimates import ASSOCIATION, Entry
from skcr.results._fit import Fit
from skcr.results._parametric_curves import MarginalCurves, ParametricCurves
from skcr.solver._constrained import LAST_THRESHOLD, active_constraints, lagrangian_hessian
from skcr.solver._curvature import Curvature
from skcr.solver._newton import Solution, Space, merge_solutions
from skcr.solver._search import Group, Parameter, Search, subsample
from skcr.targets._vectors import weighted_quantile

# The intercept that is shown for a part without events: its exponential is exactly 0.
_NO_HAZARD = -1000.0
# exp overflows a little above this.
_LARGEST_EXPONENT = 700.0
# A subsample has at least so many rows, and so many for each parameter, which ranks maxima well.
# It pays where the data have this multiple of its rows.
_SAMPLE_ROWS, _ROWS_PER_PARAMETER, _SAMPLE_PAYS = 1000, 30, 3
# In a score test, the curvature per unit of weight that in effect closes a constrained direction.
_CLOSED = 1e7


class Association(NamedTuple):
    """A copula's parameter. `fixed` is on the scale of `shape`, and `held` a diagnostic's code."""

    part: Any
    shape: Shape
    term: Term
    report: Callable[[Value], Value]
    fixed: float | None
    held: str


@dataclass(frozen=True)
class ParametricProblem(Problem):
    """A joint model of margins, set up on its training rows. `shapes` has the bounded slots,
    and `findings` what was noticed in setting it up.
    """

    joint: JointModel
    layout: Layout
    parts: list[Part]
    associations: Sequence[Association]
    shapes: dict[int, Shape]
    findings: list[Diagnostic]

    def named_slots(self) -> dict[tuple[int, Any], int]:
        return self.layout.named_slots()

    @cached_property
    def factors(self) -> list[Factor]:
        return self.joint.factors(self.layout, self.data.target)

    def likelihood(self, contributions: Any = None, boundary: Any = None) -> Likelihood:
        """Of some contributions on the training rows; by default, the whole likelihood."""
        design, target = self.data.rows.design, self.data.target
        contributions = contributions or self.joint.contributions(self.layout, target)
        return Likelihood(self.layout, design, target.weight, contributions, boundary)

    def search_over(self, factor: Factor, loss: Any, sample: Any) -> Search:
        """The search for a factor's parameters. `sample` is `loss`, or a subsample of it."""
        layout = self.layout
        space = self.space.only(layout.mask(factor.parts, factor.associations))

        def group(slots: Iterable[int], reset: Array | None = None) -> Group:
            own = {slot: _searched(self.shapes[slot]) for slot in slots if space.free[slot]}
            return Group(own, reset)

        groups = [group(layout.shapes(k), layout.linear_slots[k]) for k in factor.parts]
        groups += [group([slot]) for slot in layout.association_slots[factor.associations]]
        return Search(loss, sample, space, self.start, groups, self.model.tol, self.model.max_iter)

    def search(self, factor: Factor) -> Search:
        layout, design, weight = self.layout, self.data.rows.design, self.data.target.weight
        sample = likelihood = self.likelihood(factor.contributions, factor.boundary)
        free = self.space.free & layout.mask(factor.parts, factor.associations)
        size = max(_SAMPLE_ROWS, _ROWS_PER_PARAMETER * int(free.sum()))
        if len(weight) > _SAMPLE_PAYS * size:
            parts = [self.parts[k] for k in factor.parts]
            kind = total((1 + k) * part.failed for k, part in enumerate(parts))
            # Covariates break ties in time, so that the order of the rows does not. Irrational
            # factors keep rows apart, and the sum stays below a tenth of the shortest time.
            jitter = np.tanh(design @ np.sqrt(np.arange(2, 2 + design.shape[1])) / 10)
            rank = parts[0].time + layout.earliest * 0.1 * jitter
            chosen = subsample(kind, rank, weight, size)
            splines = [self.parts[k] for k in factor.parts if len(layout.baseline(k).knots)]
            sample = likelihood.take(*with_outer_events(*chosen, splines, weight))
        search = self.search_over(factor, likelihood, sample)
        if any(len(layout.baseline(k).knots) for k in factor.parts):
            # From the Weibull model that it contains, a spline model cannot end below it.
            search.hints.append(self._weibull_maximum(factor))
        return search

    def toward_direct(self, x: Array) -> Array:
        """From independent causes toward their incidences, as margins: each hazard then falls as
        exp(−the others' H).
        """
        layout, moved = self.layout, x.copy()
        rates = np.exp(x[layout.starts[:-1]]) / layout.units
        for k, others in enumerate((rates.sum() - rates) * layout.units):
            moved[layout.starts[k]] -= others / 2
            moved[[slot for slot, shape in layout.shapes(k).items() if shape.rate]] -= 1.5 * others
        return np.where(self.space.free, moved, x)

    def _weibull_maximum(self, factor: Factor) -> Array:
        """The best point at which each spline has only one slope."""
        layout, own = self.layout, np.ones(self.layout.size, dtype=bool)
        splines = {k: each for k, each in enumerate(layout.families) if isinstance(each, Spline)}
        for k in splines:
            own[layout.shape_slots(k)[:-1]] = False
        x, source = self.start.copy(), np.cumsum(own) - 1
        weibull = replace(
            self,
            layout=replace(layout, knots=[[] for _ in self.parts]),
            space=Space(**{name: each[own] for name, each in vars(self.space).items()}),
            start=self.start[own],
            shapes={int(source[slot]): each for slot, each in self.shapes.items() if own[slot]},
        )
        x[own] = weibull.search(factor).best().x
        for k, spline in splines.items():
            slots = layout.shape_slots(k)
            x[slots] = spline.shapes_of(np.full(len(slots), x[slots[-1]]))
        return x

    def maximise(self) -> Solution:
        """The best maxima of factors that have no boundary, as one."""
        searches = map(self.search, self.factors)
        return merge_solutions([(each.space.free, each.best()) for each in searches], self.start)

    def fit(self, search: Search | None = None) -> Fit:
        """The fit at the maximum of a sole factor's `search`, or else of each factor."""
        solution, constraints = search.best() if search else self.maximise(), None
        if search and search.best().constrained and np.isfinite(solution.value):
            constraints = active_constraints(search.loss, solution.x, self.space.free)
            at = solution.at._replace(hessian=self._constrained_hessian(search))
            solution = replace(solution, at=at)
        found, sandwich = self.curvature(solution, constraints), None
        if self.data.sandwich:
            meat = self.meat(solution.x, search.best().threshold if search else 0.0)
            sandwich = found.inverse @ meat @ found.inverse
        return self.fit_at(solution, found, sandwich, found.n_parameters)

    def fit_at(self, solution: Solution, found: Curvature, sandwich: Any, n_counted: float) -> Fit:
        """With `n_counted` parameters in the information criteria."""
        x, layout, weight = solution.x, self.layout, self.data.target.weight.sum()
        at_limit = [
            s for s, shape in self.shapes.items() if self.space.free[s] and x[s] in shape.limits
        ]
        kind = MarginalCurves if isinstance(self.joint, Pairwise) else ParametricCurves
        curves, entries = partial(kind, self.joint, layout), self.entries(x)
        fit = self.report(entries, solution, found, sandwich, curves, at_limit)
        moved = sum(
            int((part.failed & (part.time == 0)).sum())
            for k, part in enumerate(self.parts)
            if not layout.baseline(k).regular_at_zero
        )
        fit = fit.with_diagnostics(
            self.findings + events_at_zero(moved, layout.earliest) + far_from_data(fit, self.data)
        )
        fit = fit.with_diagnostics(runaway_links(fit))
        if first_entry(self.data.target) > layout.origin:
            fit = fit.with_diagnostics([before_first_entry(fit, self.data)])
        fit = fit.with_statistics(log_likelihood=float(-solution.at.value * weight))
        fit = fit.with_statistics(rows_look_cut=self.data.target.looks_cut)
        return fit.with_criteria(n_counted, np.log(self.data.target.size))

    def _constrained_hessian(self, search: Search) -> Array:
        """The information of a fit against the boundary, where the gradient is not 0.

        Without covariates only the last time can touch the boundary, and the Lagrangian's Hessian
        is exact. With them, chance decides which rows touch it, and that Hessian gives too narrow
        intervals. The likelihood's own gives wider ones. It depends on the coordinates, and is
        taken with log κ in place of our intercept.
        """
        best, free = search.best(), self.space.free
        if not self.usage.free.any():
            return lagrangian_hessian(search.loss, best, free)
        hessian, margins = best.at.hessian.copy(), Margins(self.layout, best.x, free)
        for part, intercept in enumerate(self.layout.starts[:-1]):
            level = margins.constants(part)[2]
            for (i, j), bend in level.hessian.items() if isinstance(level, Jet) else ():
                hessian[i, j] = hessian[j, i] = hessian[i, j] + best.at.gradient[intercept] * bend
        return hessian

    def meat(self, x: Array, threshold: float) -> Array:
        """The variance of the score, from the rows' own scores."""
        return self.data.sampling.variance(self.likelihood().scores(x, self.space.free, threshold))

    def equations(self, x: Array) -> Equations:
        free, (*_, contributions, boundary) = self.space.free, self.factors[0]
        _, gradient, information = self.likelihood().evaluate(x, free, LAST_THRESHOLD)
        if boundary is not None:
            active = active_constraints(self.likelihood(contributions, boundary), x, free)
            information = information + _CLOSED * self.data.target.weight.sum() * active.T @ active
        return Equations(-gradient, information, self.meat(x, LAST_THRESHOLD))

    def entries(self, x: Array) -> list[Entry]:
        """The reported parameters at `x`."""
        layout, entries = self.layout, []
        margins = Margins(layout, x, np.ones(len(x), dtype=bool))
        fixed = [(part, term) for part, term, _ in self.specification.fixed]
        for k, label in enumerate(self.specification.parts):
            intercept = layout.starts[k]
            slots = layout.linear_slots[k, 1:]
            baseline = layout.baseline(k)
            *shapes, c = map(margins.scalar, layout.shapes(k))
            # The linear predictor at X = 0 is one variable at first, then spread over its slots.
            origin, spread = self.at_origin(x, intercept, slots)
            log_factor = Jet.variable(origin, intercept) - margins.constants(k)[2]
            terms = baseline.report(log_factor, layout.units[k], *shapes)
            terms |= {} if (label, LINK_TERM.name) in fixed else {LINK_TERM: c}
            for term, value in terms.items():
                codes = (
                    baseline.cautions * (term is not LINK_TERM) + ("no_events",) * layout.empty[k]
                )
                slope = value.gradient.get(intercept, 0.0)
                gradient = value.gradient | {slot: slope * each for slot, each in spread.items()}
                entries.append(Entry(label, term, value.value, gradient, codes=codes))
            entries += self.coefficient_entries(k, x, slots)
        for number, each in enumerate(self.associations):
            if each.fixed is None:
                value = each.report(margins.association(number))
                codes = (each.held,) * bool(each.held)
                entries.append(
                    Entry(each.part, each.term, value.value, value.gradient, codes=codes)
                )
        return entries


def parametric_problem(
    model: Any,
    data: Data,
    joint: JointModel,
    associations: Sequence[Association] = (),
    **settings: Any,
) -> ParametricProblem:
    """Set up the margins that `model` asks for. Nested models must agree in the `settings`."""
    target, weight, parts = data.target, data.target.weight, joint.parts(data.target)
    if not (target.time > 0).any():
        raise ValueError("Every time in y is 0. A parametric model needs positive times.")
    shortest = float(target.time[target.time > 0].min())
    labels, empty = [plain(part.label) for part in parts], [not part.failed.any() for part in parts]
    baselines, links = margin_settings(model, labels)
    usage = column_usage(model, data, labels, empty, [part.rows for part in parts])
    units = [_unit(part, weight, shortest) for part in parts]
    knots, findings = place_knots(model, parts, baselines, weight, shortest / 2)
    sizes = usage.used.shape[1], len(associations)
    layout = Layout(
        baselines, units, empty, *sizes, shortest / 2, knots, late=first_entry(target) > 0
    )
    start, free = np.zeros(layout.size), layout.mask(np.flatnonzero(~np.array(empty)), [])
    free[layout.linear_slots[:, 1:]], shapes = usage.free, {}
    for k, part in enumerate(parts):
        exposure = weight @ (part.time if target.entry is None else part.time - target.entry)
        rate = weight @ part.failed / exposure * units[k]
        start[layout.starts[k]] = _NO_HAZARD if empty[k] else np.log(rate)
        fastest = _LARGEST_EXPONENT * units[k] / max(part.time.max(), units[k])
        for slot, shape in layout.shapes(k).items():
            capped = replace(shape, upper=fastest, limits=(*shape.limits, fastest))
            shapes[slot], start[slot] = capped if shape.rate else shape, shape.start
            if shape is LINK and links[k] is not None:
                start[slot], free[slot] = links[k], False
    for slot, each in zip(layout.association_slots.tolist(), associations, strict=True):
        shapes[slot], free[slot] = each.shape, each.fixed is None and not each.held
        start[slot] = each.shape.start if each.fixed is None else each.fixed
    penalised = np.isin(np.arange(layout.size), layout.linear_slots[:, 1:])
    space = penalty_space(model, data, free, penalised)
    for slot in filter(free.__getitem__, shapes):
        space.lower[slot], space.upper[slot] = shapes[slot].lower, shapes[slot].upper
    logged = [slot for slot, shape in shapes.items() if shape.logged]
    space = replace(space, logged=np.isin(np.arange(layout.size), logged))
    fixed = [(k, LINK_TERM.name, c) for k, c in zip(labels, links, strict=True) if c is not None]
    fixed += [
        (a.part, ASSOCIATION, float(a.report(a.fixed))) for a in associations if a.fixed is not None
    ]
    specification = specify(model, data, labels, settings, baselines=baselines, fixed=fixed)
    common = model, data, specification, usage, space, start
    return ParametricProblem(*common, joint, layout, parts, associations, shapes, findings)


def margin_settings(model: Any, labels: list[Any]) -> tuple[list[str], list[float | None]]:
    """Each part's baseline, and its link's c; None where that is to be estimated."""
    baselines = by_part(model.baseline, labels, "baseline", type(model).baseline)
    for name in baselines:
        check_choice("baseline", name, BASELINES)
    links: list[float | None] = []
    for link in by_part(model.link, labels, "link", type(model).link):
        if isinstance(link, str):
            check_choice("link", link, [*LINKS, "estimate"])
            links.append(LINKS.get(link))
        else:
            links.append(check_number("link", link, LINK.lower, LINK.upper))
    return baselines, links


def events_at_zero(count: int, moved_to: float) -> list[Diagnostic]:
    return [Diagnostic("events_at_zero", details={"count": count, "time": moved_to})] * (count > 0)


def _searched(shape: Shape) -> Parameter:
    return Parameter(
        shape.name, shape.start, shape.nested, shape.restarts, shape.separate, shape.hyperbolic
    )


def _unit(part: Part, weight: Array, fallback: float) -> float:
    """The median of a part's positive event times, else of its positive times."""
    for rows in (part.failed & (part.time > 0), part.time > 0):
        if rows.any():
            return float(weighted_quantile(part.time[rows], weight[rows], 0.5))
    return fallback
