"""The basis of Royston and Parmar's spline, in a form that cannot fall.

log H is a natural cubic spline in u = log t. Its slope is written in quadratic B-splines, of which
the first two and the last two share a coefficient, and is constant outside the boundary knots.
With no coefficient below zero, no slope is.
"""

from functools import cached_property

import numpy as np

from skcr._common import Array
from skcr.distributions._jet import Jet, Value, total, value_of
from skcr.targets._vectors import TIE


class SlopeBasis:
    """The functions whose coefficients are the slopes, and their integrals from u = 0.

    `knots` are rising values of u, the boundary's included. With fewer than three there is one
    function, the constant.
    """

    def __init__(self, knots: Array) -> None:
        self.knots = np.asarray(knots if len(knots) > 2 else [], dtype=np.float64)
        self.size = max(len(knots) - 1, 1)
        # Where each piece's polynomial is expanded. The first piece lies before the first knot.
        self._anchors = np.append(self.knots[:1] if self.size > 1 else 0.0, self.knots)

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """Of the integrals and of the functions: shapes (functions, powers, pieces)."""
        slopes = np.zeros((self.size, 3, len(self._anchors)))
        slopes[0, 0, 0] = slopes[-1, 0, -1] = 1.0
        if self.size > 1:
            from scipy.interpolate import BSpline  # Slow to import, and seldom needed.

            shared = np.pad(np.eye(self.size), ((1, 1), (0, 0)), mode="edge")
            spline = BSpline(np.pad(self.knots, 2, mode="edge"), shared, 2)
            for power, factorial in enumerate((1, 1, 2)):
                slopes[:, power, 1:-1] = spline(self.knots[:-1], power).T / factorial
        integrals = np.zeros((self.size, 4, len(self._anchors)))
        integrals[:, 1:] = slopes / np.arange(1, 4)[:, None]
        across = _horner(integrals[..., :-1].swapaxes(0, 1), np.diff(self._anchors))
        integrals[:, 0, 1:] = np.cumsum(across, axis=1)
        piece, offset = self._locate(0.0)
        integrals[:, 0] -= _horner(integrals[..., piece].T, offset)[:, None]
        return integrals, slopes

    def _locate(self, u: Value) -> tuple[Array, Value]:
        piece = np.searchsorted(self.knots, value_of(u), side="right")
        return piece, u - self._anchors[piece]

    def powers(self, u: Array, piece: int) -> Array:
        """What a piece's `polynomials` multiply at `u`, by rows. The outer pieces are lines."""
        out = np.empty((4 if 0 < piece < len(self.knots) else 2, len(u)))
        out[0], out[1] = 1.0, u - self._anchors[piece]
        for power in range(2, len(out)):
            np.multiply(out[power - 1], out[1], out=out[power])
        return out

    def functions(self, u: Value, derivative: int) -> list[Value]:
        """Each integral at `u`, or with `derivative` = 1 each function."""
        piece, offset = self._locate(u)
        return [_horner(own.take(piece, axis=1), offset) for own in self.polynomials[derivative]]

    def combined(self, u: Value, derivative: int, slopes: tuple[Value, ...]) -> Value:
        """The sum of `functions`, each times its slope."""
        if any(isinstance(slope, Jet) for slope in slopes):
            return total(s * f for s, f in zip(slopes, self.functions(u, derivative), strict=True))
        piece, offset = self._locate(u)
        polynomial = np.tensordot(slopes, self.polynomials[derivative], 1)
        return _horner(polynomial.take(piece, axis=1), offset)

    def embedding(self, simpler: "SlopeBasis") -> Array | None:
        """The matrix that takes the slopes of a `simpler` basis to ours; None if there is none."""
        if simpler.size == 1:
            return np.ones((self.size, 1))
        if simpler.size > self.size:
            return None
        # Three points of each piece fix its quadratic.
        cuts = np.union1d(self.knots, simpler.knots)
        u = np.interp(np.arange(2 * len(cuts) - 1) / 2, np.arange(len(cuts)), cuts)
        own, other = (np.transpose(each.functions(u, 1)) for each in (self, simpler))
        matrix = np.linalg.lstsq(own, other, rcond=None)[0]
        return matrix if np.abs(own @ matrix - other).max() < 1e-8 else None


def _horner(coefficients: Array, x: Value) -> Value:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = x * value + coefficient
    return value


def quantile_knots(time: Array, weight: Array, n_interior: int) -> Array:
    """The first and last of some positive times, and equally spaced quantiles of their logarithms.

    These are the usual interpolated quantiles, with the least weight at any one time counted as one
    observation. So a weight is a repeat, and the weights' scale does not matter. Tied knots are
    merged.
    """
    times, position = np.unique(time, return_inverse=True)
    counts = np.bincount(position, weight)
    ends = np.cumsum(counts / counts.min())
    # A time that is repeated holds all the ranks from its first repeat to its last.
    ranks = np.column_stack([np.append(0.0, ends[:-1]), ends - 1.0]).ravel()
    wanted = np.linspace(0.0, ranks[-1], n_interior + 2)
    knots = np.exp(np.interp(wanted, np.maximum.accumulate(ranks), np.log(times).repeat(2)))
    knots[[0, -1]] = times[[0, -1]]
    return knots[np.append(True, knots[1:] > knots[:-1] * (1.0 + TIE))]
