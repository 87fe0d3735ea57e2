"""An estimator's fits to one set of rows under falling penalties, each started from the last."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.data._read import Data
from skcr.estimators._base import problem_on, with_settings
from skcr.estimators._pseudo_gee import GEEProblem
from skcr.estimators._regression import Problem
from skcr.estimators._semiparametric import PartialProblem
from skcr.likelihoods._risk_sets import Timeline
from skcr.results._curves import Centred
from skcr.results._fit import Fit
from skcr.results._steps import Steps
from skcr.solver._continuation import Continuation, PlainStage
from skcr.solver._newton import Space

# A penalty under which no coefficient of a column with unit variance could leave 0.
PROHIBITIVE = 1e6
# The first penalty is raised by this share, which is above the error in the gradient that gives it.
_EXACT, _INEXACT = 1e-9, 1e-5
# Where the first penalty has no formula, it is renewed at most so often.
RENEWALS = 20


class Point(NamedTuple):
    """One fit of a path. Unless it was asked to be complete, `fit` serves for predictions only."""

    coef: Array
    fit: Fit
    converged: bool

    @classmethod
    def of(cls, fit: Fit) -> "Point":
        return cls(fit.by_coefficient(fit.estimates.value, 0.0), fit, fit.converged)


def multiple(unit: Space, alpha: float) -> Space:
    return replace(unit, l1=alpha * unit.l1, l2=alpha * unit.l2)


def without_variance(x: Array, free: Array) -> Centred:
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
        return replace(problem, model=model, space=multiple(problem.space, alpha))


class HazardPath(Path):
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
                centred = without_variance(x, problem.space.free)
                curves = problem.curves(hazards, replace(steps, jumps=jumps), None, centred)
                bare = replace(bare, curves=curves) if bare else Fit.of(problem.data, curves)
                yield Point(self._coefficients(x[slots]), bare, True)


class CensoringPath(HazardPath):
    """Fine–Gray with a Cox model of censoring. That has the same penalty, so each alpha has its own
    weights, and only the data are read once.
    """

    def __init__(self, problem: Any, afresh: Callable[[float], Fit], data: Data) -> None:
        super().__init__(problem, afresh)
        self.data = data

    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]:
        return (Point.of(self.afresh(alpha)) for alpha in alphas.tolist())

    def steepest(self) -> float:
        model, found = self.problem.model, PROHIBITIVE
        for _ in range(RENEWALS):
            alpha = found / max(model.l1_ratio, 1.0 / PROHIBITIVE)
            with np.errstate(all="ignore"):
                problem = problem_on(with_settings(model, alpha=alpha), self.data)
            unit = replace(problem, space=self.problem.space)
            before, found = found, HazardPath(unit, self.afresh).steepest()
            if not abs(found - before) > _EXACT * found:
                break
        return found * (1.0 + _INEXACT)


class GEEPath(Path):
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
            x = path.move_to(multiple(problem.space, alpha))
            if path.failed:
                yield Point.of(self.afresh(alpha))
            elif complete:
                yield Point.of(self._problem_at(alpha).fit(x))
            else:
                curves = problem.curves(without_variance(x, problem.space.free))
                bare = replace(bare, curves=curves) if bare else Fit.of(problem.data, curves)
                slots = problem.slots[:, len(problem.own.times) :]
                yield Point(self._coefficients(x[slots]), bare, True)
