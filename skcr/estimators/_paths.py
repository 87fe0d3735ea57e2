"""An estimator's fits to one set of rows under falling penalties, each started from the last."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.data._read import Data
from skcr.estimators._base import estimate, problem_on, read_data, with_settings
from skcr.estimators._parametric import ParametricProblem
from skcr.estimators._pseudo_gee import GEEProblem, PseudoObservationGEE
from skcr.estimators._regression import Problem
from skcr.estimators._semiparametric import PartialProblem
from skcr.likelihoods._risk_sets import Timeline
from skcr.results._curves import Centred
from skcr.results._fit import Fit
from skcr.results._steps import Steps
from skcr.solver._constrained import AugmentedLagrangian, minimise_constrained
from skcr.solver._continuation import Continuation, PlainStage, RowStage
from skcr.solver._newton import Space

# A penalty under which no coefficient of a column with unit variance could leave 0.
_PROHIBITIVE = 1e6
# The first penalty is raised by this share, which is above the error in the gradient that gives it.
_EXACT, _INEXACT = 1e-9, 1e-5
# Where a likelihood can have rival maxima, every so many fits come from the whole search. Two fits
# are at one maximum if their centred parameters agree to this, relative to any that exceed 1.
_ANCHORS, _SAME = 5, 1e-4
# A model of censoring under the same penalty moves the first penalty, which is renewed so often.
_RENEWALS = 20


class Point(NamedTuple):
    """One fit of a path. Unless it was asked to be complete, `fit` serves for predictions only."""

    coef: Array
    fit: Fit
    converged: bool

    @classmethod
    def of(cls, fit: Fit) -> "Point":
        return cls(fit.by_coefficient(fit.estimates.value, 0.0), fit, fit.converged)


def _multiple(unit: Space, alpha: float) -> Space:
    return replace(unit, l1=alpha * unit.l1, l2=alpha * unit.l2)


def _without_variance(x: Array, free: Array) -> Centred:
    return Centred(x, free, np.empty((0, 0)), np.empty((0, 0)))


class Path(ABC):
    """`problem` is set up for alpha = 1. `afresh` gives the plain fit for any alpha."""

    _margin = _INEXACT

    def __init__(self, problem: Any, afresh: Callable[[float], Fit]) -> None:
        self.problem, self.afresh = problem, afresh

    @abstractmethod
    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]: ...

    @abstractmethod
    def _null_gradient(self) -> Array:
        """Of the loss, where all that is penalised is 0 and the rest is at its minimum."""

    def steepest(self) -> float:
        """The smallest alpha · l1_ratio that leaves no penalised coefficient; NaN without any."""
        space = self.problem.space
        strength = (space.l1 + space.l2) * space.free
        if not strength.any():
            return np.nan
        with np.errstate(all="ignore"):
            slopes = np.abs(self._null_gradient()[strength > 0]) / strength[strength > 0]
        return float(slopes.max()) * (1.0 + self._margin)

    def points(self, alphas: Array, complete: bool) -> Iterator[Point]:
        """At falling `alphas`. At 0 other columns may be held, so that one is fitted afresh."""
        warm = self._warm(alphas[alphas > 0], complete)
        for alpha in alphas.tolist():
            with np.errstate(all="ignore"):
                point = next(warm) if alpha else Point.of(self.afresh(alpha))
            yield point

    @cached_property
    def _cells(self) -> Array:
        return self.problem.data.columns.in_design()

    def _coefficients(self, centred: Array) -> Array:
        """From the shape (parts, columns of the design) to `coef_`."""
        columns = self.problem.data.columns
        out = np.zeros((len(centred), len(columns.expanded()[0])))
        out[:, self._cells] = centred / columns.scale
        return out

    def _problem_at(self, alpha: float) -> Any:
        problem: Problem = self.problem
        model = with_settings(problem.model, alpha=alpha)
        return replace(problem, model=model, space=_multiple(problem.space, alpha))


class _PartialPath(Path):
    """Cox and Fine–Gray, whose losses are convex."""

    _margin = _EXACT

    def _null_gradient(self) -> Array:
        return self.problem.path().null_gradient()

    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]:
        problem: PartialProblem = self.problem
        path, hazards, bare = problem.path(), problem.hazards, None
        slots, steps = hazards.slots[:, : len(self._cells)], Steps.of(problem.data, [])
        keys = Timeline.of(problem.data).distinct(problem.data.target.observed)
        places = [np.searchsorted(keys, fit.sets.keys) for fit in path.fits()]
        for alpha in alphas.tolist():
            x = path.moved_to(alpha).x
            if path.failure:
                yield Point.of(self.afresh(alpha))
            elif complete:
                yield Point.of(self._problem_at(alpha).fit(path.start()))
            else:
                jumps = np.zeros(steps.jumps.shape)
                for fit, own in zip(path.fits(), places, strict=True):
                    for cause in fit.causes:
                        jumps[cause, own] = fit.jumps
                centred = _without_variance(x, problem.space.free)
                curves = problem.curves(hazards, replace(steps, jumps=jumps), None, centred)
                bare = replace(bare, curves=curves) if bare else Fit.of(problem.data, curves)
                yield Point(self._coefficients(x[slots]), bare, True)


class _CensoringPath(_PartialPath):
    """Fine–Gray with a Cox model of censoring. That has the same penalty, so each alpha has its own
    weights, and only the data are read once.
    """

    def __init__(self, problem: Any, afresh: Callable[[float], Fit], data: Data) -> None:
        super().__init__(problem, afresh)
        self.data = data

    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]:
        return (Point.of(self.afresh(alpha)) for alpha in alphas.tolist())

    def steepest(self) -> float:
        model, found = self.problem.model, _PROHIBITIVE
        for _ in range(_RENEWALS):
            alpha = found / max(model.l1_ratio, 1.0 / _PROHIBITIVE)
            with np.errstate(all="ignore"):
                problem = problem_on(with_settings(model, alpha=alpha), self.data)
            unit = replace(problem, space=self.problem.space)
            before, found = found, _PartialPath(unit, self.afresh).steepest()
            if not abs(found - before) > _EXACT * found:
                break
        return found * (1.0 + _INEXACT)


class _GEEPath(Path):
    def _continuation(self) -> Continuation:
        problem: GEEProblem = self.problem
        stages = [PlainStage(loss, problem.mask(loss)) for loss in problem.causes]
        return Continuation(stages, problem.start, problem.model.tol, problem.model.max_iter)

    def _null_gradient(self) -> Array:
        problem: GEEProblem = self.problem
        x = self._continuation().move_to(
            problem.space.only(problem.space.l1 + problem.space.l2 == 0)
        )
        return np.sum([loss(x, True).gradient for loss in problem.causes], axis=0)

    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]:
        problem: GEEProblem = self.problem
        path, bare = self._continuation(), None
        for alpha in alphas.tolist():
            x = path.move_to(_multiple(problem.space, alpha))
            if path.failed:
                yield Point.of(self.afresh(alpha))
            elif complete:
                yield Point.of(self._problem_at(alpha).fit(x))
            else:
                curves = problem.curves(_without_variance(x, problem.space.free))
                bare = replace(bare, curves=curves) if bare else Fit.of(problem.data, curves)
                slots = problem.slots[:, len(problem.own.times) :]
                yield Point(self._coefficients(x[slots]), bare, True)


class _ParametricPath(Path):
    """A warm start follows one maximum, and a likelihood may have several. So some fits are made
    afresh, and where the path has strayed from one, so are all those since the one before.
    """

    def _losses(self) -> list[tuple[Any, Array]]:
        """What is minimised in turn, and over which slots."""
        problem: ParametricProblem = self.problem
        searches = [problem.search(factor) for factor in problem.factors]
        losses = [(each.loss, each.space.free) for each in searches]
        rest = problem.space.free & ~np.any([free for _, free in losses], axis=0)
        if getattr(problem.model, "method", None) == "joint":
            return [(problem.likelihood(), problem.space.free)]
        return [*losses, (problem.likelihood(), rest)] if rest.any() else losses

    def _from(self, fit: Fit, losses: list[tuple[Any, Array]]) -> Continuation:
        model, stages = self.problem.model, [RowStage(*each) for each in losses]
        return Continuation(stages, fit.curves.centred.value, model.tol, model.max_iter)

    def _null_gradient(self) -> Array:
        problem: ParametricProblem = self.problem
        null = with_settings(problem.model, alpha=_PROHIBITIVE, l1_ratio=1.0)
        x, gradient = (
            estimate(null, problem.data).curves.centred.value,
            np.zeros(len(problem.start)),
        )
        held = problem.space.only(problem.space.l1 + problem.space.l2 == 0)
        for loss, free in self._losses():
            found = minimise_constrained(loss, x, held.only(free), null.tol, null.max_iter)
            # The constraints that bind take up a part of the slope.
            gradient += AugmentedLagrangian(loss, free, found)(found.x, True).gradient * free
        return gradient

    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]:
        problem: ParametricProblem = self.problem
        first, *rest = alphas.tolist()
        anchor, losses = self.afresh(first), self._losses()
        yield Point.of(anchor)
        rivals = any(
            each.nested for slot, each in problem.shapes.items() if problem.space.free[slot]
        )
        stride = 1 if complete else _ANCHORS if rivals else len(alphas)
        path = self._from(anchor, losses)
        for stretch in (rest[i : i + stride] for i in range(0, len(rest), stride)):
            found, checked = [], rivals or complete
            for alpha in [] if complete else stretch:
                x = path.move_to(_multiple(problem.space, alpha))
                found.append(None if path.failed else x)
            last = self.afresh(stretch[-1]) if checked else None
            if last and (complete or not _same(found[-1], last.curves.centred.value)):
                found, path = [None] * len(stretch), self._from(last, losses)
            for alpha, own in zip(stretch, found, strict=True):
                if last and alpha == stretch[-1]:
                    yield Point.of(last)
                elif own is None:
                    yield Point.of(self.afresh(alpha))
                else:
                    centred = _without_variance(own, problem.space.free)
                    bare = replace(anchor, curves=replace(anchor.curves, centred=centred))
                    yield Point(
                        self._coefficients(own[problem.layout.linear_slots[:, 1:]]), bare, True
                    )


def _same(x: Array | None, other: Array) -> bool:
    return x is not None and bool((np.abs(x - other) <= _SAME * np.maximum(1.0, np.abs(x))).all())


def path_of(model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Path:
    """The path of a penalised estimator on some rows. Its own `alpha` plays no part."""
    unit = with_settings(model, alpha=1.0)
    with np.errstate(all="ignore"):
        data = read_data(unit, X, y, sample_weight, cluster)
        gee = isinstance(model, PseudoObservationGEE)
        problem = GEEProblem.of(unit, data) if gee else problem_on(unit, data)

    def afresh(alpha: float) -> Fit:
        own = with_settings(model, alpha=alpha)
        with np.errstate(all="ignore"):
            return estimate(own, data if alpha else read_data(own, X, y, sample_weight, cluster))

    if isinstance(problem, PartialProblem):
        if problem.specification.settings.get("censoring") == "cox":
            return _CensoringPath(problem, afresh, data)
        return _PartialPath(problem, afresh)
    return (_GEEPath if gee else _ParametricPath)(problem, afresh)
