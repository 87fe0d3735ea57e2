"""Quadrature for many subjects on one grid, whose cost does not grow with the number of times.

A few extreme subjects set the range and the degrees of polynomials through each density. Every
subject's result is then checked against the exact probability that has gone, and by the last
coefficients of its own polynomials, since errors can cancel in that total.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import legendre_p_all

from skcr._arrays import BLOCK, accumulate, blocks
from skcr._common import Array
from skcr.distributions._quadrature import REACH, Flow

# Where the extreme subjects are looked at, to find the range with all but a trace of their mass.
_SURVEY, _TRACE = np.r_[-REACH, np.linspace(-6.0, 6.0, 121), REACH], 1e-9
# A panel's coefficients are found from so many nodes. It is halved if it needs nearly all of them.
_PROBES, _MOST_NODES, _MOST_HALVINGS = 72, 64, 6
# What the coefficients that are left out may add up to; and how far a subject's total may be off.
_TAIL, _TOLERANCE = 3e-8, 5e-8
# The cuts at which that is checked. Where less than this is left, it is made exact at all of them.
_CHECKS, _LITTLE_LEFT = 5, 1e-3
# So many of a subject's last coefficients in a panel must each be below this.
_N_LAST, _LAST = 3, 1e-7
# A linear predictor beyond this many interquartile ranges from the median must not set the grid.
_OUTLYING = 4.0


@cache
def _rule(n_nodes: int) -> tuple[Array, Array]:
    """Gauss–Legendre's nodes, and the matrix from values there to the coefficients of their
    integral from −1.
    """
    nodes, weights = legendre.leggauss(n_nodes)
    coefficients = (legendre.legvander(nodes, n_nodes - 1) * weights[:, None]).T
    return nodes, legendre.legint(coefficients * (np.arange(n_nodes)[:, None] + 0.5), lbnd=-1)


class Edges(NamedTuple):
    """The rows whose linear predictors are extreme, and a mask of those that are no further out."""

    rows: Array
    inside: Array

    @classmethod
    def of(cls, linear: Array) -> "Edges":
        """From linear predictors of shape (parts, rows)."""
        some = np.sort(linear[:, :: 1 + linear.shape[1] // 200], axis=1)
        low, middle, high = some[:, np.arange(1, 4) * some.shape[1] // 4].T[:, :, None]
        inside = (np.abs(linear - middle) <= np.maximum(_OUTLYING * (high - low), 3.0)).all(axis=0)
        if not len(rows := np.flatnonzero(inside)):
            return cls(rows, inside)
        own = linear.take(rows, axis=1)
        directions = np.vstack([own, own.sum(axis=0), own.sum(axis=0) - 2.0 * own])
        return cls(rows[np.unique([directions.argmin(axis=1), directions.argmax(axis=1)])], inside)


def _panels(flow: Flow, rows: Array, cuts: Array, sharp: bool) -> list[tuple[float, float, int]]:
    """The start, half-width and degree of panels that serve these rows; none if that fails."""
    inside = _SURVEY[(cuts[0] < _SURVEY) & (cuts[-1] > _SURVEY)]
    survey = np.concatenate([[max(cuts[0], -REACH)], inside, [min(cuts[-1], REACH)]])
    remaining = flow(rows, survey[:, None])[0]
    # Where no one is left at a finite time, the density has a kink, which no other row shares.
    smooth = (remaining[-1] > 0) | (cuts[-1] >= REACH)
    rows, remaining = rows[smooth], remaining[:, smooth]
    begun = ~(remaining[:1] - remaining < _TRACE).all(axis=1)
    ended = (remaining - remaining[-1:] < _TRACE).all(axis=1)
    if not (begun.any() and ended.any()):
        return []
    low, high = survey[max(int(begun.argmax()) - 1, 0)], survey[ended.argmax()]
    # The long stretch before the first time has no cut inside, and so needs half the nodes.
    edges = np.array([low, cuts[1], high] if low < cuts[1] < high and not sharp else [low, high])
    starts, halves, (probes, integral) = edges[:-1], np.diff(edges) / 2, _rule(_PROBES)
    found: list[tuple[float, float, int]] = []
    for _ in range(_MOST_HALVINGS + 1):
        points = (starts[:, None] + halves[:, None] * (1.0 + probes)).reshape(-1, 1)
        densities = np.hstack(np.broadcast_arrays(*flow(rows, points)[1]))
        coefficients = integral @ densities.reshape(len(starts), _PROBES, -1)
        tails = np.cumsum(np.abs(coefficients)[:, ::-1], axis=1).max(axis=2) * halves[:, None]
        degrees = _PROBES + 1 - np.count_nonzero(tails < _TAIL, axis=1)
        fine = degrees <= _MOST_NODES
        found += zip(starts[fine], halves[fine], degrees[fine], strict=True)
        if fine.all():
            return found
        starts, halves = starts[~fine], halves[~fine]
        starts, halves = np.append(starts, starts + halves), np.tile(halves / 2, 2)
        if len(starts) > 2 * _MOST_HALVINGS:
            break
    return []


def _nodes_and_weights(
    start: float, half: float, degree: int, cuts: Array, sharp: bool
) -> tuple[Array, Array, Array]:
    """One panel's nodes, and their weights in the integrals up to each cut and in the last
    coefficients, if those should vanish. Weights have the nodes along their second axis.
    """
    places = ((cuts - start) / half - 1.0).clip(-1.0, 1.0)
    # Over a whole panel, Gauss's rule is exact to twice the degree.
    in_full = sharp or (np.abs(places) < 1.0 - 1e-12).any()
    nodes, integral = _rule(int(2 + (degree if in_full else degree // 2)))
    if in_full:
        so_far, last = legendre_p_all(len(nodes), places)[0].T @ integral, integral[-_N_LAST:]
    else:
        so_far, last = (places > 0)[:, None] * integral.sum(axis=0), integral[:0]
    return start + half * (1.0 + nodes), half * (so_far - so_far[0]), half * last


def _diagonal(parts: Sequence[Array]) -> Array:
    """As SciPy's `block_diag`, which takes as long as the quadrature of a hundred subjects."""
    out, row, column = np.zeros([sum(each.shape[axis] for each in parts) for axis in (0, 1)]), 0, 0
    for each in parts:
        out[row : (row := row + len(each)), column : (column := column + each.shape[1])] = each
    return out


def _scale_to_exact(flow: Flow, rows: Array, cuts: Array, gone: Array) -> Array:
    """Share out the exact mass of each interval as `gone` does. Rounding is shared evenly."""
    remaining, steps = flow(rows, cuts[:, None])[0], np.maximum(np.diff(gone, axis=1), 1e-300)
    steps *= np.maximum(remaining[:-1] - remaining[1:], 0.0) / steps.sum(axis=0)
    return np.cumsum(steps, axis=1)


def mass_gone(flow: Flow, edges: Edges, cuts: Array, out: Array, sharp: bool = False) -> Array:
    """Fill `out` with what has gone each way since the first cut: shape (ways, cuts, rows).

    It returns the rows for which that failed. `flow` need not guard against overflow.
    With `sharp`, the densities can turn abruptly, at a time that differs from row to row, in a
    way that need not show in their total.
    """
    if not (panels := _panels(flow, edges.rows, cuts, sharp) if len(edges.rows) else []):
        return np.arange(len(edges.inside))
    *rule, lasts = zip(*(_nodes_and_weights(*p, cuts, sharp) for p in panels), strict=True)
    (nodes, weights), last = map(np.hstack, rule), _diagonal(lasts)
    checked = sorted({number * (len(cuts) - 1) // (_CHECKS - 1) for number in range(_CHECKS)})
    points, settled = np.append(nodes, cuts[checked])[:, None], edges.inside.copy()
    left = np.empty(len(settled))
    for block in blocks(len(settled), len(points), 3 * BLOCK // 2):
        remaining, densities = flow(np.arange(block.start, block.stop), points)
        remaining, gone = remaining[len(nodes) :], out[:, :, block]
        for own, density in zip(gone, densities, strict=True):
            np.matmul(weights, density[: len(nodes)], out=own)
            settled[block] &= (np.abs(last @ density[: len(nodes)]) < _LAST).all(axis=0)
        error = gone[:, checked].sum(axis=0) - (remaining[0] - remaining)
        settled[block] &= np.abs(error).max(axis=0) < _TOLERANCE
        left[block] = remaining[-1]
    for own in out:
        accumulate(np.maximum, own)
    if len(rows := np.flatnonzero(settled & (left < _LITTLE_LEFT))):
        out[:, 1:, rows] = _scale_to_exact(flow, rows, cuts, out[:, :, rows])
    return np.flatnonzero(~settled)
