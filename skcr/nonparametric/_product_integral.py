"""Cumulative incidence from the jumps of cause-specific hazards."""

from functools import cache, cached_property, partial
from itertools import combinations_with_replacement
from math import comb, factorial
from typing import Any

import numpy as np
from scipy import sparse

from skcr._arrays import WIDE, accumulate, blocks
from skcr._common import Array

_ACCURACY = 1e-12
# Subjects × jumps below which the plain product is fast enough.
_SMALL = 250_000
# A hazard after which no one is left, to the last digit.
_ALL_GONE = 40.0
_HIGHEST_DEGREE, _MOST_TERMS = 12, 2000
# Measured costs of a merged block for one subject, of each of its terms, of a block's NumPy calls,
# and of preparing one more degree.
_BLOCK_COST, _TERM_COST, _CALL_COST, _DEGREE_COST = 0.25, 0.008, 80.0, 2500.0
# What one unit of those costs, in the plain product's time for one subject and jump.
_DEARER = 3.0
# The numbers in one pass over the merged blocks, which stay in cache.
_CACHED = 160_000
_RUN, _FEW_CAUSES = 12, 4


def before(values: Array, first: float) -> Array:
    """The running values just before each step."""
    return np.concatenate([np.full((*values.shape[:-1], 1), first), values[..., :-1]], axis=-1)


def integrate_jumps(jumps: Array) -> tuple[Array, Array]:
    """The incidences after each jump and the event-free probability before it.

    `jumps` has the shape (causes, ..., times). Jumps that add up to more than 1 at one time are
    scaled to 1.
    """
    total = jumps.sum(axis=0)
    free = before(np.cumprod(np.maximum(1.0 - total, 0.0), axis=-1), 1.0)
    return np.cumsum(jumps * (free / np.maximum(total, 1.0)), axis=-1), free


def after(curves: Array, stops: Array) -> Array:
    """Curves after `stops` jumps each, and 0 before the first."""
    if not curves.shape[-1]:
        return np.zeros((*curves.shape[:-1], len(stops)))
    return curves[..., np.maximum(stops - 1, 0)] * (stops > 0)


class ProductIntegral:
    """Incidences for subjects whose jumps are `risk[k] · jumps[k]`, after `stops` jumps.

    The plain product costs subjects × jumps. For many of both, small consecutive jumps are merged
    into blocks. The chance of failing from a cause within a block is a polynomial in the risks,
    whose coefficients are the same for everyone, and a few of its terms give it to 1e-12.
    """

    def __init__(self, jumps: Array, stops: Array, product_limit: bool, n_subjects: int) -> None:
        self.jumps, self.stops = jumps[:, : stops.max()], stops
        self.product_limit, self.n_subjects = product_limit, n_subjects
        self._merged: dict[int, _Merged | None] = {}

    def __call__(self, risk: Array) -> Array:
        """From risks of shape (causes, subjects) to incidences (causes, subjects, stops)."""
        if self.n_subjects * self.jumps.shape[1] <= _SMALL:
            return self._plain(risk)
        # Higher risks need shorter blocks, so subjects go by the power of 4 above their risks. Most
        # are below the first, and it is faster to take all there than to pick those out.
        level = np.ceil(np.log2(np.maximum(risk.max(axis=0), 1.0)) / 2).astype(int)
        usual = min(level.max(), 1)
        out = self._up_to(usual, np.minimum(risk, 4.0), 1.0)
        for each in np.unique(level[level > usual]):
            rows = np.flatnonzero(level == each)
            out[:, rows] = self._up_to(each, risk[:, rows], len(rows) / len(level))
        return out

    def _up_to(self, level: int, risk: Array, share: float) -> Array:
        if level not in self._merged:
            self._merged[level] = self._merge(4.0**level, self.n_subjects * share, risk.shape[1])
        merged = self._merged[level]
        return self._plain(risk) if merged is None else merged(risk)

    @cached_property
    def _plain(self) -> "_Plain":
        return _Plain(self.jumps, self.stops, self.product_limit)

    def _merge(self, top: float, n_subjects: float, at_once: int) -> "_Merged | None":
        """The cheapest merging for risks up to `top`; None if the plain product is cheaper."""
        jumps = self.jumps * top
        if top > 4:
            # Each subject has a risk above top / 4, and so has nothing left to lose after this.
            lowest = np.cumsum(jumps[jumps.any(axis=1)], axis=1).min(axis=0)
            jumps = jumps[:, : np.searchsorted(lowest, 4 * _ALL_GONE) + 1]
        total, (n_causes, n_jumps) = jumps.sum(axis=0), jumps.shape
        stops = self.stops.clip(0, n_jumps)
        between = np.diff(np.append(0.0, np.cumsum(total))[np.unique(stops)], prepend=0.0)
        degree, n_terms, reach = _degrees(n_causes)
        n_blocks = np.ceil(between / _width(total, reach)[:, None]).sum(axis=1).clip(0, n_jumps)
        per_block = _BLOCK_COST + n_terms * _TERM_COST + min(_CALL_COST / at_once, 1.0)
        prepare = n_terms * (n_jumps + n_subjects / 10) + degree * _DEGREE_COST
        cost = _DEARER * (n_subjects * n_blocks * per_block + prepare)
        if cost.min(initial=np.inf) >= n_subjects * self.jumps.shape[1]:
            return None
        best = cost.argmin()
        return _Merged(jumps, stops, self.product_limit, top, int(degree[best]), reach[best])


class _Plain:
    """As `integrate_jumps`, with the subjects along the contiguous axis.

    Without `product_limit` the event-free probability is exp(−H), and no jump is scaled.
    A running product waits for each factor in turn, so the jumps are cut into runs of `_RUN` that
    advance together: jump j is in the row (j mod `_RUN`, j div `_RUN`).
    """

    def __init__(self, jumps: Array, stops: Array, product_limit: bool) -> None:
        (n_causes, n_jumps), self.product_limit = jumps.shape, product_limit
        number = np.arange(-(-n_jumps // _RUN) * _RUN).reshape(-1, _RUN).T.ravel()
        padded = np.zeros((len(number), n_causes))
        padded[:n_jumps] = jumps.T
        self.jumps = padded.take(number, axis=0)
        ends = np.sort(stops)
        self.back = slice(None) if (ends == stops).all() else np.searchsorted(ends, stops)
        interval = np.searchsorted(ends, np.minimum(number, n_jumps - 1), side="right")
        rows = (interval[:, None] * n_causes + np.arange(n_causes)).ravel()
        starts, shape = np.arange(len(number) + 1) * n_causes, (len(stops) * n_causes, len(number))
        # From values at the jumps to their sums times each cause's jumps, since the stop before.
        self.between_stops = sparse.csc_array((self.jumps.ravel(), rows, starts), shape)

    def __call__(self, risk: Array) -> Array:
        if not self.jumps.size:
            return np.zeros((*risk.shape, self.between_stops.shape[0] // len(risk)))
        parts = [
            self._of(risk[:, rows]) for rows in blocks(risk.shape[1], len(self.jumps), _CACHED)
        ]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)).transpose(1, 2, 0)

    def _of(self, risk: Array) -> Array:
        """Shape (stops, causes, subjects)."""
        n_runs, n_subjects = len(self.jumps) // _RUN, risk.shape[1]
        free = np.empty((_RUN + 1, n_runs, n_subjects))
        share, factors = (own.reshape(-1, n_subjects) for own in (free[:-1], free[1:]))
        # BLAS is slow at a product over so few terms.
        product = partial(np.einsum, "jk,ki->ji") if len(risk) <= _FEW_CAUSES else np.matmul
        product(self.jumps, np.negative(risk, order="C"), out=factors)
        # The jumps that may add up to more than 1.
        large = np.flatnonzero((self.jumps @ risk.max(axis=1) > 1.0) & self.product_limit)
        if len(large):
            factors[large] /= (scale := np.maximum(-factors[large], 1.0))
        if self.product_limit:
            factors += 1.0
        else:
            np.exp(factors, out=factors)
        free[0, 0] = 1.0
        np.multiply.accumulate(free[1:, :-1].prod(axis=0), axis=0, out=free[0, 1:])
        accumulate(np.multiply, free[:-1])
        if len(large):
            share[large] /= scale
        gained = accumulate(np.add, (self.between_stops @ share).reshape(-1, *risk.shape))
        gained *= risk
        return gained[self.back]


@cache
def _degrees(n_causes: int) -> Array:
    """The degrees to choose from, their numbers of terms, and the hazard that each can span."""
    options = [
        (degree, n_terms, (_ACCURACY * factorial(degree + 1)) ** (1 / degree))
        for degree in range(2, _HIGHEST_DEGREE + 1)
        if (n_terms := comb(n_causes + degree - 1, n_causes)) <= _MOST_TERMS
    ]
    return np.reshape(options, (-1, 3)).T


def _width(total: Array, reach: Any) -> Array:
    """The hazard after which a block ends, so that its last jump keeps it within `reach`."""
    return reach - np.minimum(total.max(initial=0.0), reach / 2)


@cache
def _terms(n_causes: int, degree: int) -> tuple[Array, Array]:
    """The products of `degree` risks, as powers; and for each cause, the position of each term
    without that cause among those of one degree less, or one past them if it lacks the cause.
    """
    found = combinations_with_replacement(range(n_causes), degree)
    powers = np.array([np.bincount(np.array(term, int), minlength=n_causes) for term in found])
    lower = [] if degree == 0 else _terms(n_causes, degree - 1)[0].tolist()
    place = {tuple(term): number for number, term in enumerate(lower)}
    without = powers - np.eye(n_causes, dtype=int)[:, None]
    return powers, np.array(
        [[place.get(tuple(t), len(lower)) for t in own] for own in without.tolist()]
    )


class _Merged:
    """Blocks of `jumps` that each add up to `reach` at most, with polynomials of `degree`."""

    def __init__(
        self, jumps: Array, stops: Array, product_limit: bool, top: float, degree: int, reach: float
    ) -> None:
        self.product_limit, self.top, self.degree = product_limit, top, degree
        total, n_jumps = jumps.sum(axis=0), jumps.shape[1]
        large = total > reach / 2
        # Each chunk begins a block. They are as long as the memory for their terms allows.
        n_chunks = min(len(jumps) * len(_terms(len(jumps), degree - 1)[0]) // 2 + 1, 64)
        chunks = list(blocks(n_jumps, budget=max(2048, -(-n_jumps // n_chunks))))
        is_start = np.append(large, True) | np.append(True, large)
        is_start[stops] = is_start[[chunk.start for chunk in chunks]] = True
        # Further blocks are needed only where the hazard since the last of those is too much.
        so_far = before(np.cumsum(total * ~large), 0.0)
        so_far -= np.maximum.accumulate(so_far * is_start[:-1])
        is_start[1:-1] |= np.diff(np.floor(so_far / _width(total, reach))) > 0
        block = np.cumsum(is_start) - 1
        self.stops, self.exhausting = block[stops], block[:-1][total > 1.0]
        self.coefficients = np.concatenate(
            [self._expand(jumps[:, c], large[c], np.flatnonzero(is_start[c])) for c in chunks],
            axis=1,
        )

    def _expand(self, jumps: Array, large: Array, starts: Array) -> Array:
        """Each block's coefficients: shape (causes, blocks, terms)."""
        lengths, small = np.diff(starts, append=len(large)), jumps * ~large

        def so_far(values: Array) -> Array:
            running = np.cumsum(values, axis=1)
            running -= values
            running -= np.repeat(running[:, starts], lengths, axis=1)
            return running

        # The coefficient of each term in the event-free probability since the block began.
        free, out = np.ones((1, len(large))), [np.add.reduceat(jumps[:, None], starts, axis=2)]
        factors = -small if self.product_limit else -so_far(small)
        for degree in range(1, self.degree):
            lower = np.vstack([free, np.zeros(len(large))])[_terms(len(jumps), degree)[1]]
            free = np.einsum("kj,ktj->tj", factors, lower)
            free = so_far(free) if self.product_limit else free / degree
            out.append(np.add.reduceat(jumps[:, None] * free, starts, axis=2))
        return np.concatenate(out, axis=1).transpose(0, 2, 1).copy()

    def _powers(self, risk: Array) -> Array:
        out = [np.ones((1, risk.shape[1]))]
        for degree in range(1, self.degree):
            powers, lower = _terms(len(risk), degree)
            cause = powers.argmax(axis=1)
            out.append(out[-1][lower[cause, np.arange(len(cause))]] * risk[cause])
        return np.concatenate(out)

    def __call__(self, risk: Array) -> Array:
        n_causes, n_blocks = self.coefficients.shape[:2]
        out = np.empty((n_causes, len(self.stops), risk.shape[1]))
        size = max(_CACHED // (n_causes * n_blocks), WIDE)
        for rows in np.array_split(np.arange(risk.shape[1]), -(-risk.shape[1] // size)):
            own = slice(rows[0], rows[-1] + 1)
            out[:, :, own] = self._after_each_block(risk[:, own] / self.top)[:, self.stops]
        return out.swapaxes(1, 2)

    def _after_each_block(self, risk: Array) -> Array:
        """Shape (causes, 1 + blocks, subjects)."""
        out = np.empty((len(risk), 1 + self.coefficients.shape[1], risk.shape[1]))
        out[:, 0], chance, powers = 0.0, out[:, 1:], self._powers(risk)
        for k, own in enumerate(chance):
            np.matmul(self.coefficients[k], powers * risk[k], out=own)
        free = np.empty(out.shape[1:])
        free[0], left = 1.0, free[1:]
        if self.product_limit:
            chance.sum(axis=0, out=left)
            if len(own := self.exhausting):
                chance[:, own] /= np.maximum(left[own], 1.0)
                left[own] = np.minimum(left[own], 1.0)
            np.subtract(1.0, left, out=left)
        else:
            # The constant term of a block's polynomial is the sum of its jumps.
            np.exp(-self.coefficients[:, :, 0].T @ risk, out=left)
        chance *= accumulate(np.multiply, free)[:-1]
        for own in chance:
            accumulate(np.add, own)
        return out
