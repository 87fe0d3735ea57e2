"""The path of a parametric model, whose likelihood may have constraints and rival maxima."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.distributions._parameters import Shape
from skcr.estimators._base import estimate, with_settings
from skcr.estimators._parametric import ParametricProblem
from skcr.estimators._paths import PROHIBITIVE, RENEWALS, Path, Point, multiple, without_variance
from skcr.results._fit import Fit
from skcr.solver._constrained import AugmentedLagrangian, minimise_constrained
from skcr.solver._continuation import Continuation, RowStage

# Where a likelihood can have rival maxima, every so many fits come from the whole search. Two fits
# are at one maximum if their centred parameters agree to this, relative to any that exceed 1.
_ANCHORS, _SAME = 5, 1e-4
# As in the search for a maximum: the relative standard error below which a parameter has no rival.
_SHARP = 0.15
# The factor by which the first penalty is raised past a rival maximum.
_RAISE = 1.2


class ParametricPath(Path):
    """A warm start follows one maximum, and some likelihoods have several. For those, every few
    fits are made afresh. The path between two such is trusted only if the data pin down in both
    whatever can have rival values, and if it leads from one to the other.
    """

    @cached_property
    def _losses(self) -> list[tuple[Any, Array]]:
        """What is minimised in turn, and over which slots."""
        problem: ParametricProblem = self.problem
        searches = [problem.search(factor) for factor in problem.factors]
        losses = [(each.loss, each.space.free) for each in searches]
        rest = problem.space.free & ~np.any([free for _, free in losses], axis=0)
        if getattr(problem.model, "method", None) == "joint":
            return [(problem.likelihood(), problem.space.free)]
        return [*losses, (problem.likelihood(), rest)] if rest.any() else losses

    @cached_property
    def _rivals(self) -> dict[int, Shape]:
        """The free parameters in which the likelihood can have several maxima."""
        shapes, free = self.problem.shapes, self.problem.space.free
        return {slot: shape for slot, shape in shapes.items() if free[slot] and shape.nested}

    def steepest(self) -> float:
        """A rival maximum may keep coefficients under a stronger penalty than the nearest does.

        One that runs off does so under any: as Clayton's λ grows, ever smaller ones have an effect.
        """
        found, space = super().steepest(), self.problem.space
        for _ in range(RENEWALS if found > 0 and self._rivals and space.l1.any() else 0):
            fit = self.afresh(found / self.problem.model.l1_ratio)
            if fit.runs_off or not fit.curves.centred.value[space.l1 > 0].any():
                break
            found *= _RAISE
        return found

    def _null_gradient(self) -> Array:
        problem: ParametricProblem = self.problem
        null = with_settings(problem.model, alpha=PROHIBITIVE, l1_ratio=1.0)
        x, gradient = (
            estimate(null, problem.data).curves.centred.value,
            np.zeros(len(problem.start)),
        )
        held = problem.space.only(problem.space.l1 + problem.space.l2 == 0)
        for loss, free in self._losses:
            found = minimise_constrained(loss, x, held.only(free), null.tol, null.max_iter)
            # The constraints that bind take up a part of the slope.
            gradient += AugmentedLagrangian(loss, free, found)(found.x, True).gradient * free
        return gradient

    def _is_sharp(self, fit: Fit) -> bool:
        centred = fit.curves.centred
        error = np.sqrt(np.diag(centred.inverse_information)) / (1.0 + np.abs(centred.value))
        return fit.converged and all(
            shape.separate and 0 < error[slot] <= _SHARP for slot, shape in self._rivals.items()
        )

    def _followed(self, anchor: Fit, alphas: list[float]) -> list[Array | None]:
        """The maxima from a fit onward; None where one was not found."""
        model, stages = self.problem.model, [RowStage(*each) for each in self._losses]
        path = Continuation(stages, anchor.curves.centred.value, model.tol, model.max_iter)
        moves = (path.move_to(multiple(self.problem.space, alpha)) for alpha in alphas)
        return [None if path.failed else x for x in moves]

    def _point(self, anchor: Fit, alpha: float, x: Array | None) -> Point:
        if x is None:
            return Point.of(self.afresh(alpha))
        curves = replace(anchor.curves, centred=without_variance(x, self.problem.space.free))
        coef = self._coefficients(x[self.problem.layout.linear_slots[:, 1:]])
        return Point(coef, replace(anchor, curves=curves), True)

    def _warm(self, alphas: Array, complete: bool) -> Iterator[Point]:
        first, *rest = alphas.tolist()
        yield Point.of(anchor := self.afresh(first))
        if not (complete or self._rivals):
            yield from map(partial(self._point, anchor), rest, self._followed(anchor, rest))
            return
        for stretch in (rest[i : i + _ANCHORS] for i in range(0, len(rest), _ANCHORS)):
            last = self.afresh(stretch[-1])
            sharp = not complete and self._is_sharp(anchor) and self._is_sharp(last)
            found = self._followed(anchor, stretch) if sharp else [None]
            trusted = _same(found[-1], last.curves.centred.value)
            for number, alpha in enumerate(stretch[:-1]):
                yield self._point(anchor, alpha, found[number] if trusted else None)
            yield Point.of(anchor := last)


def _same(x: Array | None, other: Array) -> bool:
    return x is not None and bool((np.abs(x - other) <= _SAME * np.maximum(1.0, np.abs(x))).all())
