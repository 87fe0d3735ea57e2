"""Cumulative incidence from the jumps of cause-specific hazards, and its derivatives by them."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from math import comb, factorial

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array

_ACCURACY = 1e-12
# Subjects × jumps below which the plain product is fast enough.
_SMALL = 3e6


def before(values: Array, first: float) -> Array:
    """The running values just before each step."""
    return np.concatenate([np.full((*values.shape[:-1], 1), first), values[..., :-1]], axis=-1)


def integrate_jumps(jumps: Array, product_limit: bool = True) -> tuple[Array, Array]:
    """The incidences after each jump and the event-free probability before it.

    `jumps` has the shape (causes, ..., times). Jumps that add up to more than 1 at one time are
    scaled to 1. Without `product_limit` the event-free probability is exp(−H), and they are not.
    """
    total = jumps.sum(axis=0)
    if product_limit:
        free = before(np.cumprod(np.maximum(1.0 - total, 0.0), axis=-1), 1.0)
        share = free / np.maximum(total, 1.0)
    else:
        share = free = np.exp(-before(np.cumsum(total, axis=-1), 0.0))
    return np.cumsum(jumps * share, axis=-1), free


def after(curves: Array, stops: Array) -> Array:
    """Curves after `stops` jumps each, and 0 before the first."""
    if not curves.shape[-1]:
        return np.zeros((*curves.shape[:-1], len(stops)))
    return curves[..., np.maximum(stops - 1, 0)] * (stops > 0)


def slopes(jumps: Array, stops: Array, product_limit: bool) -> Iterator[Array]:
    """For each stop, the derivatives of the K + 1 slices by the earlier jumps of each cause.

    `jumps` has the shape (causes, subjects, times), and each result (causes, times, slices,
    subjects). A jump adds to its own cause, and takes a share from all that comes later.
    """
    incidence, free = integrate_jumps(jumps, product_limit)
    total = jumps.sum(axis=0)
    own, later, offset = free, np.ones(total.shape), incidence
    if product_limit:
        scaled = total > 1.0 - 1e-12
        own = free / np.maximum(total, 1.0)
        later = ~scaled / np.where(scaled, 1.0, 1.0 - total)
        offset = incidence * later - scaled * own * jumps / np.maximum(total, 1.0)
    offset, own, later = offset.transpose(2, 0, 1), own.T, later.T[:, None]
    n_causes = len(jumps)
    for stop in stops:
        common = offset[:stop] - later[:stop] * incidence[..., stop - 1]
        out = np.empty((n_causes, stop, n_causes + 1, jumps.shape[1]))
        out[:, :, 1:] = common
        out[:, :, 0] = -common.sum(axis=1) - own[:stop]
        for cause in range(n_causes):
            out[cause, :, cause + 1] += own[:stop]
        yield out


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
        out = np.empty((*risk.shape, len(self.stops)))
        # Higher risks need shorter blocks, so subjects go by the power of 4 above their risks.
        level = np.ceil(np.log2(np.maximum(risk.max(axis=0), 1.0)) / 2).astype(int)
        for each in np.unique(level):
            rows = np.flatnonzero(level == each)
            if each not in self._merged:
                self._merged[each] = self._merge(
                    4.0**each, self.n_subjects * len(rows) / len(level)
                )
            merged = self._merged[each]
            out[:, rows] = self._plain(risk[:, rows]) if merged is None else merged(risk[:, rows])
        return out

    def _plain(self, risk: Array) -> Array:
        out = np.empty((*risk.shape, len(self.stops)))
        for rows in blocks(risk.shape[1], self.jumps.size, 65_536):
            jumps = risk[:, rows, None] * self.jumps[:, None]
            out[:, rows] = after(integrate_jumps(jumps, self.product_limit)[0], self.stops)
        return out

    def _merge(self, top: float, n_subjects: float) -> "_Merged | None":
        """The cheapest merging for risks up to `top`; None if the plain product is cheaper."""
        jumps = self.jumps * top
        if top > 1:
            # Each subject has a risk above top / 4, and so has nothing left to lose after this.
            lowest = np.cumsum(jumps[jumps.any(axis=1)], axis=1).min(axis=0)
            jumps = jumps[:, : np.searchsorted(lowest, 4 * 40.0) + 1]
        total, (n_causes, n_jumps) = jumps.sum(axis=0), jumps.shape
        options = {(0, 0.0): n_subjects * self.jumps.shape[1]}
        for degree in range(2, 13):
            n_terms = comb(n_causes + degree - 1, n_causes)
            reach = (_ACCURACY * factorial(degree + 1)) ** (1 / degree)
            n_blocks = min(n_jumps, 2 * np.minimum(total / reach, 1.0).sum() + len(self.stops))
            if n_terms <= 2000:
                work = n_subjects * n_blocks * (1 + n_terms / 50)
                options[degree, reach] = work + n_terms * (n_jumps + n_subjects + 2000)
        degree, reach = min(options, key=options.__getitem__)
        if not degree:
            return None
        return _Merged(
            jumps, np.minimum(self.stops, n_jumps), self.product_limit, top, degree, reach
        )


class _Merged:
    """Blocks of `jumps` that each add up to `reach` at most, with polynomials of `degree`."""

    def __init__(
        self, jumps: Array, stops: Array, product_limit: bool, top: float, degree: int, reach: float
    ) -> None:
        self.product_limit, self.top = product_limit, top
        total, (n_causes, n_jumps) = jumps.sum(axis=0), jumps.shape
        large = total > reach / 2
        bucket = np.floor(np.cumsum(total * ~large) / (reach / 2))
        chunks = list(blocks(n_jumps, budget=max(8192, n_jumps // 32)))
        is_start = np.append(np.diff(bucket, prepend=-1) > 0, True)
        is_start[:-1] |= large
        is_start[1:] |= large
        is_start[stops] = is_start[[chunk.start for chunk in chunks]] = True
        self.stops = np.cumsum(is_start)[stops] - 1
        # A term is a sorted tuple of causes: (0, 0, 1) stands for risk[0]² · risk[1].
        self.terms = [
            term
            for d in range(degree)
            for term in combinations_with_replacement(range(n_causes), d)
        ]
        self.coefficients = np.concatenate(
            [self._expand(jumps[:, c], large[c], np.flatnonzero(is_start[c])) for c in chunks],
            axis=2,
        )

    def _expand(self, jumps: Array, large: Array, starts: Array) -> Array:
        """Each block's coefficients: shape (causes, terms, blocks)."""
        lengths, small = np.diff(starts, append=len(large)), jumps * ~large

        def so_far(values: Array) -> Array:
            running = np.cumsum(values) - values
            return running - np.repeat(running[starts], lengths)

        # The coefficient of each term in the event-free probability since the block began.
        free: dict[tuple[int, ...], Array] = {(): np.ones(len(large))}
        out = np.empty((len(jumps), len(self.terms), len(starts)))
        for number, term in enumerate(self.terms):
            if term and self.product_limit:
                lower = {k: term[:i] + term[i + 1 :] for i, k in enumerate(term)}
                free[term] = -so_far(np.sum([small[k] * free[t] for k, t in lower.items()], axis=0))
            elif len(term) == 1:
                free[term] = -so_far(small[term[0]])
            elif term:
                free[term] = free[term[:-1]] * free[term[-1:]] / term.count(term[-1])
            out[:, number] = np.add.reduceat(jumps * free[term], starts, axis=1)
        return out

    def __call__(self, risk: Array) -> Array:
        risk = risk / self.top
        out = np.empty((*risk.shape, len(self.stops)))
        position = {term: number for number, term in enumerate(self.terms)}
        powers = np.ones((len(self.terms), risk.shape[1]))
        for number, term in enumerate(self.terms[1:], 1):
            np.multiply(powers[position[term[:-1]]], risk[term[-1]], out=powers[number])
        for rows in blocks(risk.shape[1], self.coefficients[:, 0].size, 65_536):
            chance = powers[:, rows].T @ self.coefficients
            chance *= risk[:, rows, None]
            if self.product_limit:
                incidence = integrate_jumps(chance)[0]
            else:
                # The constant term of a block's polynomial is the sum of its jumps.
                hazard = np.cumsum(risk[:, rows].T @ self.coefficients[:, 0], axis=1)
                incidence = np.cumsum(chance * np.exp(-before(hazard, 0.0)), axis=2)
            out[:, rows] = after(incidence, self.stops)
        return out
