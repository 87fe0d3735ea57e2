"""What the four parametric estimators share: margins, the search, and the reported terms."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skcr._common import Array, check_choice, check_number, plain, warn
from skcr.base._design import Rows
from skcr.base._estimates import NO_EVENTS, Entry
from skcr.base._estimator import Training
from skcr.base._regression import (
    Equations,
    Regression,
    ScoreSetting,
    Usage,
    by_part,
    merge_solutions,
)
from skcr.distributions._baselines import BASELINES
from skcr.distributions._jet import Jet, Value
from skcr.distributions._margin import LINK_TERM, LINKS, log_time
from skcr.distributions._parameters import Shape, Term
from skcr.distributions._special import HUGE
from skcr.fitting._climb import LAST_THRESHOLD, Summit, active_constraints, lagrangian_hessian
from skcr.fitting._covariance import Curvature, curvature
from skcr.fitting._delta import delta_variance
from skcr.fitting._layout import Laws, Layout
from skcr.fitting._likelihood import Contribution, Edge, Likelihood
from skcr.fitting._newton import Solution, Space
from skcr.fitting._search import Group, Search, subsample
from skcr.targets._vectors import weighted_quantile

# The intercept that is shown for a part without events: its exponential is exactly 0.
_NO_HAZARD = -1000.0
_LARGEST_EXPONENT = 700.0


@dataclass(frozen=True)
class Part:
    """The times that inform one margin. `rows` marks those that have one; None is all."""

    label: Any
    time: Array
    failed: Array
    rows: Array | None = None


@dataclass(frozen=True)
class Association:
    """A copula's parameter. `fixed` is on the solver's scale; `held` says why it is idle."""

    part: Any
    shape: Shape
    term: Term
    report: Callable[[Value], Value]
    fixed: float | None = None
    held: str = ""


@dataclass(frozen=True)
class Piece:
    """A factor of the likelihood that shares no parameter with the others."""

    parts: list[int]
    associations: list[int]
    contributions: list[Contribution]
    edge: Edge | None = None


@dataclass(frozen=True)
class Problem:
    """A model set up on its training rows."""

    data: Training
    parts: list[Part]
    associations: list[Association]
    usage: Usage
    space: Space
    start: Array
    shapes: dict[int, Shape]


@dataclass(frozen=True)
class Maximum:
    """A solution, with what its covariance needs."""

    solution: Solution
    constraints: Array | None = None
    threshold: float = 0.0


class Parametric(Regression):
    """A model whose row likelihood combines parametric margins."""

    baseline: Any
    link: Any
    _default_margin: ClassVar[tuple[str, str]] = ("gompertz", "cloglog")

    @abstractmethod
    def _parts(self, target: Any) -> list[Part]: ...

    @abstractmethod
    def _pieces(self, target: Any) -> list[Piece]: ...

    @abstractmethod
    def _scored_target(self, y: Any) -> tuple[Any, Array]:
        """`y` coded as at fit, and the rows whose event the model does not have."""

    def _associations(self, target: Any) -> list[Association]:
        return []

    def _margin_settings(self, labels: list[Any]) -> tuple[list[str], list[float | None]]:
        baselines = by_part(self.baseline, labels, "baseline", self._default_margin[0])
        for name in baselines:
            check_choice("baseline", name, BASELINES)
        links: list[float | None] = []
        for link in by_part(self.link, labels, "link", self._default_margin[1]):
            if isinstance(link, str):
                check_choice("link", link, [*LINKS, "estimate"])
                links.append(LINKS.get(link))
            else:
                links.append(check_number("link", link, 0.0, 1e4))
        return baselines, links

    def _log_time(self, time: Array, failed: Array, part: int) -> Array:
        """log t, with events at 0 moved where the part's density there is 0 or infinite."""
        if not self._layout.baseline(part).regular_at_zero:
            time = np.where(failed & (time == 0), self._earliest, time)
        return log_time(time)

    def _set_up(self, data: Training) -> Problem:
        target, weight = data.target, data.target.weight
        if not (target.time > 0).any():
            raise ValueError("Every time in y is 0. A parametric model needs positive times.")
        self._earliest = float(target.time[target.time > 0].min()) / 2
        parts, associations = self._parts(target), self._associations(target)
        labels, empty = [part.label for part in parts], [not part.failed.any() for part in parts]
        baselines, links = self._margin_settings(labels)
        usage = self._usage(data, labels, empty, [part.rows for part in parts])
        units = [_unit(part, weight, 2 * self._earliest) for part in parts]
        self._layout = layout = Layout(
            baselines, units, empty, data.rows.design.shape[1], len(associations)
        )
        self._log_reference = float(np.log(units)[~np.array(empty)].mean())
        start, free = np.zeros(layout.size), np.zeros(layout.size, dtype=bool)
        shapes, moved = {}, 0
        for k, part in enumerate(parts):
            intercept, *slots = layout.linear_slots[k]
            fastest = _LARGEST_EXPONENT * units[k] / max(part.time.max(), units[k])
            for slot, shape in zip(layout.shape_slots(k), layout.shapes(k), strict=True):
                capped = replace(shape, upper=fastest, endless=(*shape.endless, fastest))
                shapes[slot] = capped if shape.rate else shape
            start[layout.shape_slots(k)] = [shape.start for shape in layout.shapes(k)]
            free[layout.mask([k])], free[slots] = not empty[k], usage.free[k]
            if links[k] is not None:
                start[layout.shape_slots(k)[-1]], free[layout.shape_slots(k)[-1]] = links[k], False
            entry = getattr(target, "entry", None)
            exposure = weight @ (part.time if entry is None else part.time - entry) / units[k]
            start[intercept] = _NO_HAZARD if empty[k] else np.log(weight @ part.failed / exposure)
            if not layout.baseline(k).regular_at_zero:
                moved += int((part.failed & (part.time == 0)).sum())
        for number, association in enumerate(associations):
            slot, fixed = layout.association_slot(number), association.fixed
            shapes[slot], free[slot] = association.shape, fixed is None and not association.held
            start[slot] = association.shape.start if fixed is None else fixed
        if moved:
            warn_of_moved_events(moved, self._earliest)
        penalised = np.isin(np.arange(layout.size), layout.linear_slots[:, 1:])
        space = Space.of(free, penalised, self.alpha, self.l1_ratio)
        for slot, shape in shapes.items():
            if free[slot]:
                space.lower[slot], space.upper[slot] = shape.lower, shape.upper
        return Problem(data, parts, associations, usage, space, start, shapes)

    def _likelihood(self, design: Array, target: Any, pieces: list[Piece]) -> Likelihood:
        contributions = [each for piece in pieces for each in piece.contributions]
        edge = pieces[0].edge if len(pieces) == 1 else None
        return Likelihood(self._layout, design, target.weight, contributions, edge)

    def _search(self, problem: Problem, piece: Piece) -> Search:
        layout, design, target = self._layout, problem.data.rows.design, problem.data.target
        space = problem.space.only(layout.mask(piece.parts, piece.associations))
        likelihood = self._likelihood(design, target, [piece])

        def group(slots: Any, linear: Array | None = None) -> Group:
            return Group({s: problem.shapes[s] for s in slots if space.free[s]}, linear)

        groups = [group(layout.shape_slots(k), layout.linear_slots[k]) for k in piece.parts]
        groups += [group([layout.association_slot(number)]) for number in piece.associations]
        size, sample = max(1000, 30 * int(space.free.sum())), None
        if len(target) > 3 * size:
            parts = [problem.parts[k] for k in piece.parts]
            kind = sum((1 + k) * part.failed for k, part in enumerate(parts))
            # Covariates break ties in time, so that the order of the rows does not.
            jitter = np.tanh(design @ np.sqrt(np.arange(2, 2 + design.shape[1])) / 10)
            rank = parts[0].time + self._earliest * 0.1 * jitter
            sample = likelihood.take(*subsample(np.asarray(kind), rank, target.weight, size))
        return Search(
            likelihood,
            space,
            problem.start,
            groups,
            sample=sample,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def _maximise(self, problem: Problem) -> Maximum:
        pieces = self._pieces(problem.data.target)
        return self._combine(problem, (self._search(problem, piece) for piece in pieces))

    def _combine(self, problem: Problem, searches: Iterable[Search]) -> Maximum:
        """The best maxima of independent pieces, as one. Only a sole piece has an edge."""
        found: list[tuple[Array, Solution]] = []
        for search in searches:
            summit = search.best()
            found.append((search.space.free, summit))
        solution, constraints = merge_solutions(found, problem.start), None
        if summit.constrained and np.isfinite(solution.value):
            constraints = active_constraints(search.likelihood, solution.x, problem.space.free)
            hessian = self._edge_hessian(problem, search.likelihood, summit)
            solution = replace(solution, at=solution.at._replace(hessian=hessian))
        return Maximum(solution, constraints, summit.threshold)

    def _edge_hessian(self, problem: Problem, likelihood: Likelihood, summit: Summit) -> Array:
        """The information of a fit against the edge, where the gradient is not 0.

        Without covariates only the last time can touch the edge, and the Lagrangian's Hessian is
        exact. With them, chance decides which rows touch it, and that Hessian gives too narrow
        intervals. The likelihood's own gives wider ones. It depends on the coordinates, and is
        taken with log κ in place of our intercept.
        """
        free = problem.space.free
        if not problem.usage.free.any():
            return lagrangian_hessian(likelihood, summit, free)
        hessian, laws = summit.at.hessian.copy(), likelihood.laws(summit.x, free)
        for part, intercept in enumerate(self._layout.starts[:-1]):
            level = laws.constants(part)[2]
            for (i, j), bend in level.hessian.items() if isinstance(level, Jet) else ():
                hessian[i, j] = hessian[j, i] = hessian[i, j] + summit.at.gradient[intercept] * bend
        return hessian

    def _meat(self, problem: Problem, x: Array, threshold: float) -> Array:
        """The variance of the score, from the rows' own scores."""
        data = problem.data
        likelihood = self._likelihood(data.rows.design, data.target, self._whole(data.target))
        return data.sampling.variance(likelihood.scores(x, problem.space.free, threshold))

    def _sandwich(self, problem: Problem, maximum: Maximum, found: Curvature) -> Array:
        meat = self._meat(problem, maximum.solution.x, maximum.threshold)
        return found.inverse @ meat @ found.inverse

    def _equations(self, problem: Problem, x: Array) -> Equations:
        data, free = problem.data, problem.space.free
        whole = self._likelihood(data.rows.design, data.target, self._whole(data.target))
        at = whole.totals(whole.laws(x, free), LAST_THRESHOLD).loss(1.0)
        information, (first, *_) = at.hessian, self._pieces(data.target)
        if first.edge is not None:
            # A stiff spring on each row that is at the edge leaves only the open directions.
            edge = self._likelihood(data.rows.design, data.target, [first])
            active = active_constraints(edge, x, free)
            information = information + 1e7 * data.target.weight.sum() * active.T @ active
        return Equations(-at.gradient, information, self._meat(problem, x, LAST_THRESHOLD))

    def _for_score_test(self, data: Training) -> ScoreSetting:
        problem = self._set_up(data)
        parts, fixed = (
            [part.label for part in problem.parts],
            self._entries(problem, problem.start)[1],
        )
        return ScoreSetting(
            problem.start, problem.space, parts, fixed, partial(self._equations, problem)
        )

    def _fit(self, data: Training) -> None:
        problem = self._set_up(data)
        self._finish(problem, self._maximise(problem))

    def _finish(self, problem: Problem, maximum: Maximum) -> None:
        data, solution, space = problem.data, maximum.solution, problem.space
        x, total_weight = solution.x, float(data.target.weight.sum())
        found = curvature(solution, space, total_weight, maximum.constraints)
        wanted = self._wants_sandwich(data) and np.isfinite(solution.value)
        sandwich = self._sandwich(problem, maximum, found) if wanted else None
        endless = np.zeros(len(x), dtype=bool)
        for slot, shape in problem.shapes.items():
            endless[slot] = space.free[slot] and x[slot] in shape.endless
        entries, fixed = self._entries(problem, x)
        self._publish(
            data,
            [part.label for part in problem.parts],
            entries,
            solution,
            space,
            found,
            sandwich,
            endless=endless,
            constrained=maximum.constraints is not None,
        )
        self._fitted.fixed = fixed
        self._room = np.minimum(x - space.lower, space.upper - x)
        self._set_criteria(
            -solution.at.value * total_weight, found.n_parameters, np.log(total_weight)
        )

    def _entries(self, problem: Problem, x: Array) -> tuple[list[Entry], list[Any]]:
        """The reported parameters, and the (part, term, value) of those that the settings fix."""
        layout, entries, fixed = self._layout, [], []
        laws = Laws(layout, x, np.empty((0, 0)), np.ones(len(x), dtype=bool))
        links = self._margin_settings([part.label for part in problem.parts])[1]

        def entry(part: Any, term: Term, value: Jet, held: str) -> Entry:
            gradient = {slot: float(slope) for slot, slope in value.gradient.items()}
            return Entry(plain(part), term, float(value.value), gradient, held=held)

        for k, part in enumerate(problem.parts):
            intercept, slots = layout.starts[k], layout.linear_slots[k, 1:]
            (*shapes, c), level = map(laws.scalar, layout.shape_slots(k)), laws.constants(k)[2]
            # The linear predictor at X = 0 is one variable at first, then spread over its slots.
            origin, spread = self._at_origin(x, intercept, slots)
            log_factor = Jet.variable(origin, intercept) - level
            terms = layout.baseline(k).report(log_factor, layout.units[k], *shapes)
            if links[k] is None:
                terms[LINK_TERM] = c
            else:
                fixed.append((plain(part.label), LINK_TERM.name, links[k]))
            for term, value in terms.items():
                entries.append(entry(part.label, term, value, NO_EVENTS * layout.empty[k]))
                entries[-1].notes += layout.baseline(k).cautions * (term is not LINK_TERM)
                slope = entries[-1].gradient.get(intercept, 0.0)
                entries[-1].gradient |= {slot: slope * each for slot, each in spread.items()}
            entries += self._coefficient_entries(k, part.label, problem.usage, x, slots)
        for number, each in enumerate(problem.associations):
            value = each.report(laws.association(number))
            if each.fixed is None:
                entries.append(entry(each.part, each.term, value, each.held))
            else:
                fixed.append((each.part, each.term.name, float(value.value)))
        return entries, fixed

    def _log_t(self, w: Array) -> Array:
        """From the variable of quadrature and root finding to log time."""
        return self._log_reference + np.sinh(w)

    def _laws(self, rows: Rows) -> Laws:
        """The fitted margins of some subjects."""
        x = self._fitted.x
        coefficients = x[self._layout.linear_slots]
        linear = coefficients[:, :1] + coefficients[:, 1:] @ rows.design.T
        # An extreme subject's curves then still turn within the range that quadrature covers.
        return Laws(self._layout, x, np.clip(linear, -1e6, 1e6))

    def _delta_variance(self, rows: Rows, curves: Callable[[Laws], Array]) -> Array:
        covariance = self._fitted.covariance
        return delta_variance(curves, self._laws(rows), rows.design, covariance, self._room)

    def log_likelihood(self, X: Any, y: Any) -> Array:
        """The log-likelihood of each row, shape (n,); −inf where the model rules the row out."""
        self._times(None)
        target, impossible = self._scored_target(y)
        rows = self._rows(X, len(target))
        with np.errstate(all="ignore"):
            likelihood = self._likelihood(rows.design, target, self._whole(target))
            values = likelihood.row_values(self._fitted.x)
        return np.where(impossible | ~(values > -np.sqrt(HUGE)), -np.inf, values)

    def _whole(self, target: Any) -> list[Piece]:
        """The whole likelihood, without the edge that only the search has to watch."""
        return [replace(piece, edge=None) for piece in self._pieces(target)]


def warn_of_moved_events(count: int, time: float) -> None:
    warn(
        f"{count} event(s) at time 0, where a Weibull density is 0 or infinite, were "
        f"placed at {time:g}, half the smallest positive time."
    )


def _unit(part: Part, weight: Array, fallback: float) -> float:
    """The median of a part's positive event times, else of its positive times."""
    for rows in (part.failed & (part.time > 0), part.time > 0):
        if rows.any():
            return float(weighted_quantile(part.time[rows], weight[rows], 0.5))
    return fallback
