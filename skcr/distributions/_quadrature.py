"""Integrals and inverses over time, for many subjects at once.

Both work in w = asinh(log t). That is like log t near the data, where it straightens a singular
start and a spike alike, and brings the heaviest tails within a short range.
"""

from collections.abc import Callable

import numpy as np

from skcr._arrays import blocks, divide
from skcr._common import Array

# |log t| = 2.4e8 at the ends of the range.
REACH = 20.0

# The 7-point Kronrod extension of the 4-point Lobatto rule, on [0, 1]. Its nodes include the
# ends, so that a jump anywhere in a panel shows as a difference between the two rules.
_NODES = 0.5 + 0.5 * np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_TOLERANCE = 1e-7
_MAX_DEPTH = 48
# An interval that needs this many panels at once is being split by rounding noise.
_MAX_PANELS = 64

# (rows, w), which broadcast together -> the probability still to come, and the densities in w of
# the ways in which it goes.
Flow = Callable[[Array, Array], tuple[Array, list[Array]]]


def split_mass(flow: Flow, n_rows: int, cuts: Array) -> Array:
    """The probability that goes each way between the `cuts`: shape (ways, rows, intervals).

    The total in a panel is known exactly, and quadrature only shares it out. So a spike that the
    nodes miss is noticed, and the results are never negative and add up to the exact total.
    """
    start, width = cuts[:-1], np.diff(cuts)
    # All rows have the same nodes at first, so what depends on time alone is worked out once.
    first = [
        _apply_rule(flow, np.arange(n_rows)[block, None], start[None], width[None])
        for block in blocks(n_rows, len(_NODES) * len(start))
    ]
    out = np.concatenate([shares for shares, _ in first], axis=1)
    rows, intervals = np.nonzero(np.concatenate([rough for _, rough in first]))
    for block in blocks(len(rows), 2 * len(_NODES)):
        own, interval = rows[block], intervals[block]
        out[:, own, interval] = _by_halving(flow, own, start[interval], width[interval])
    return out


def _apply_rule(flow: Flow, rows: Array, start: Array, width: Array) -> tuple[Array, Array]:
    """The probability that goes each way in some panels, and which panels are too wide for it."""
    w = start + np.multiply.outer(_NODES, width)
    remaining, ways = flow(rows, w)
    density = np.stack(np.broadcast_arrays(*ways, remaining)[:-1], axis=1)
    density[~(density < 1e300)] = 0.0
    fine, coarse = width * np.tensordot([_KRONROD, _LOBATTO], density, 1)
    mass, found = np.maximum(remaining[0] - remaining[-1], 0.0), fine.sum(axis=0)
    error = np.maximum(np.abs(fine - coarse).max(axis=0), np.abs(found - mass))
    # Where no node saw anything, the mass is below the tolerance, and is shared evenly.
    shares = np.where(found > 0, divide(fine, found), 1.0 / len(ways)) * mass
    return shares, (error > _TOLERANCE) & (mass > _TOLERANCE / 10)


def _by_halving(flow: Flow, rows: Array, start: Array, width: Array) -> Array:
    """Halve each interval until the rule holds in all its panels: shape (ways, intervals)."""
    owner, split, result = np.arange(len(rows)), np.ones(len(rows), dtype=bool), np.zeros(1)
    for depth in range(1, _MAX_DEPTH + 1):
        owner, width = np.tile(owner[split], 2), np.tile(width[split] / 2, 2)
        start = np.tile(start[split], 2)
        start[len(start) // 2 :] += width[len(start) // 2 :]
        shares, split = _apply_rule(flow, rows[owner], start, width)
        split &= (np.bincount(owner, split)[owner] <= _MAX_PANELS) & (depth < _MAX_DEPTH)
        result = result + np.stack([np.bincount(owner, way, len(rows)) for way in shares * ~split])
        if not split.any():
            break
    return result


def crossing(
    function: Callable[[Array, Array], Array],
    rows: Array,
    low: Array | float = -REACH,
    high: Array | float = REACH,
) -> Array:
    """The w at which `function(rows, w)` falls to 0: `high` if it never does, `low` if at once."""
    from scipy.optimize.elementwise import find_root  # Slow to import, and seldom needed.

    out = np.empty(len(rows))
    lows, highs = np.broadcast_to(low, out.shape), np.broadcast_to(high, out.shape)
    for block in blocks(len(rows)):
        found = find_root(
            lambda w, rows: function(rows, w),
            (lows[block], highs[block]),
            args=(rows[block],),
            tolerances={"xatol": 1e-14, "xrtol": 1e-14, "fatol": 0.0},
        )
        no_change = np.where(found.f_bracket[1] > 0, highs[block], lows[block])
        out[block] = np.where(found.status == -1, no_change, found.x)
    return out


def mean_life(log_survival: Callable[[Array, Array], Array], median: Array) -> Array:
    """∫ S(t) dt for each row, from `log_survival(rows, log t)`; inf where it diverges."""
    from scipy.integrate import tanhsinh

    out = np.where(median > 0, np.inf, 0.0)
    rows = np.flatnonzero(np.isfinite(median) & (median > 0))
    # The integral exists if t · S(t) goes to 0. Far out, its logarithm is a line in log t.
    far = 1e9
    rows = rows[log_survival(rows, np.full(len(rows), far)) + far < -1e3]

    def integrand(w: Array, rows: Array) -> Array:
        rows, log_ratio = rows.astype(np.intp), np.sinh(w)
        log_t = np.log(median[rows]) + log_ratio
        return np.exp(log_survival(rows, log_t) + log_ratio) * np.cosh(w)

    cuts = np.array([-4.5, -1.0, 0.0, 1.0, 3.0, np.arcsinh(far)])[:, None]
    for block in blocks(len(rows), budget=256):
        own = rows[block]
        found = tanhsinh(
            integrand, cuts[:-1], cuts[1:], args=(own,), minlevel=3, atol=1e-11, rtol=1e-11
        )
        out[own] = median[own] * found.integral.sum(axis=0)
    return out
