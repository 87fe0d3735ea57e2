"""A baseline at many fixed, rising times, with its derivatives by the shapes, block by block."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.distributions._baselines import Baseline, Spline
from skcr.distributions._jet import Jet, Value
from skcr.distributions._special import HUGE

# Times in a block: its few arrays then stay in cache.
_BLOCK = 16384
# A slope of 0 is taken as this, so that its logarithm is finite.
_LEAST_SLOPE = 1e-100


class Expansion(NamedTuple):
    """A function at some `times`. `rows` has its value, then its derivative by each shape.

    `curvature` takes a weight for each time, and gives the weighted sum of the Hessians.
    """

    times: slice
    rows: Array
    curvature: Callable[[Array], Array]


def _expanded(function: Value, shapes: Sequence[int], times: slice) -> Expansion:
    jet = function if isinstance(function, Jet) else Jet(function, {}, {})
    rows = np.empty((1 + len(shapes), times.stop - times.start))
    rows[0] = jet.value
    for row, slot in enumerate(shapes, 1):
        rows[row] = jet.gradient.get(slot, 0.0)

    def curvature(weight: Array) -> Array:
        out = np.zeros((len(shapes), len(shapes)))
        for (a, b), bend in jet.hessian.items():
            i, j = shapes.index(a), shapes.index(b)
            out[i, j] = out[j, i] = weight @ bend if np.ndim(bend) else weight.sum() * bend
        return out

    return Expansion(times, rows, curvature)


class AtTimes:
    """Any family, by its formula.

    The methods take its `constants`, the `level` to subtract, and the slots of the `shapes` to
    differentiate by.
    """

    def __init__(self, family: Baseline, log_t: Array) -> None:
        self.family, self.log_t, self.finite = family, log_t, log_t
        # At time 0, H is 0 whatever the shapes, and a formula's derivatives may not exist.
        self.n_zeros = int(np.searchsorted(log_t, -HUGE / 2))
        if self.n_zeros:
            self.finite = np.append(np.zeros(self.n_zeros), log_t[self.n_zeros :])

    def log_cumulative(
        self, constants: Sequence[Value], level: Value, shapes: Sequence[int]
    ) -> Iterator[Expansion]:
        """log H, from the last block to the first."""
        for j in reversed(list(blocks(len(self.log_t), 1, _BLOCK))):
            own = _expanded(next(self.family.logs(self.finite[j], *constants)) - level, shapes, j)
            own.rows[0, : max(self.n_zeros - j.start, 0)] = -HUGE
            yield own

    def log_hazard(
        self, constants: Sequence[Value], level: Value, shapes: Sequence[int]
    ) -> Iterator[Expansion]:
        for j in blocks(len(self.log_t), 1, _BLOCK):
            _, log_hazard = self.family.logs(self.log_t[j], *constants)
            yield _expanded(log_hazard - level, shapes, j)


class SplineAtTimes(AtTimes):
    """A spline. No block spans a knot, so one product of matrices gives all the `rows` of one."""

    def __init__(self, family: Spline, log_t: Array) -> None:
        super().__init__(family, log_t)
        self.basis = family.basis
        edges = [0, *np.searchsorted(log_t, self.basis.knots).tolist(), len(log_t)]
        self.pieces = [
            (own, piece, self.basis.powers(log_t[own], piece))
            for piece, (start, stop) in enumerate(pairwise(edges))
            for own in (slice(j, min(j + _BLOCK, stop)) for j in range(start, stop, _BLOCK))
        ]

    def _combined(
        self, derivative: int, slopes: Sequence[Value], level: Value, shapes: Sequence[int]
    ) -> Iterator[Expansion]:
        """log H less the `level`, or with `derivative` = 1 its slope, from the last block."""
        terms = [_expanded(each, shapes, slice(0, 1)) for each in (*slopes, -level)]
        first = np.hstack([each.rows for each in terms])
        second = np.stack([each.curvature(np.ones(1)) for each in terms], axis=-1)
        own = self.basis.polynomials[derivative]
        polynomials = np.concatenate([own, np.zeros_like(own[:1])])
        polynomials[-1, 0] = 1.0

        def curvature(polynomial: Array, powers: Array, weight: Array) -> Array:
            return second @ (polynomial @ (powers @ weight))

        for times, piece, powers in self.pieces[::-1]:
            powers = powers[: polynomials.shape[1]]
            polynomial = polynomials[:, : len(powers), piece]
            rows = (first @ polynomial) @ powers
            yield Expansion(times, rows, partial(curvature, polynomial, powers))

    def log_cumulative(
        self, constants: Sequence[Value], level: Value, shapes: Sequence[int]
    ) -> Iterator[Expansion]:
        return self._combined(0, constants, level, shapes)

    def log_hazard(
        self, constants: Sequence[Value], level: Value, shapes: Sequence[int]
    ) -> Iterator[Expansion]:
        """log h = log H − log t + log slope."""

        def curvature(cumulative: Expansion, slope: Expansion, weight: Array) -> Array:
            relative = slope.rows[1:]
            own = slope.curvature(weight / slope.rows[0]) - (relative * weight) @ relative.T
            return cumulative.curvature(weight) + own

        slopes = self._combined(1, constants, 0.0, shapes)
        for own, slope in zip(self.log_cumulative(constants, level, shapes), slopes, strict=True):
            np.maximum(slope.rows[0], _LEAST_SLOPE, out=slope.rows[0])
            slope.rows[1:] /= slope.rows[0]
            own.rows[0] += np.log(slope.rows[0]) - self.log_t[own.times]
            own.rows[1:] += slope.rows[1:]
            yield own._replace(curvature=partial(curvature, own, slope))


def at_times(family: Baseline, log_t: Array) -> AtTimes:
    return SplineAtTimes(family, log_t) if isinstance(family, Spline) else AtTimes(family, log_t)
