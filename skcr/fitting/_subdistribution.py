"""Fine and Gray's risk sets, in which a row that failed from another cause is carried on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcr._common import Array, blocks
from skcr.fitting._risk_sets import (
    Onward,
    RiskSets,
    Runs,
    Timeline,
    bin_sums,
    last_before,
    look_up,
    per_row,
)


@dataclass(frozen=True)
class Carried(Onward):
    """Carried rows whose weights come from `source`."""

    source: "Observation"


class Observation:
    """The chance of being under observation just before each row's time, up to a factor.

    It is Kaplan–Meier's G for censoring, in which a row that fails at t is still at risk of the
    censorings at t. With delayed entry it is G times the reversed product limit for entry
    (Geskus). Where the risk set runs empty, one of the two is 0 and no row is carried across:
    a new `stretch` begins.
    """

    def __init__(self, timeline: Timeline, censored: Array, weight: Array) -> None:
        self.timeline, self.censored, self.weight = timeline, censored, weight
        self.sets = RiskSets(timeline, timeline.distinct(censored))
        self.at_risk = self.sets.sums(weight)
        self.hazard = bin_sums(self.sets.last, self.sets.size, weight * censored) / self.at_risk
        keys, factors = self.sets.keys, 1.0 - self.hazard
        signs = np.ones(len(keys))
        if timeline.enter is not None:
            # Entry at a time counts just after it, beside the rows that are at risk from then on.
            late = timeline.enter % timeline.span > 0
            entries, when = np.unique(timeline.enter[late], return_inverse=True)
            present = RiskSets(timeline, entries).sums(weight)
            keys = np.append(keys, entries - 1)
            factors = np.append(factors, 1.0 - np.bincount(when, weight[late]) / present)
            signs = np.append(signs, -np.ones(len(entries)))
            order = np.argsort(keys, kind="stable")
            keys, factors, signs = keys[order], factors[order], signs[order]
        empty = factors < 1e-12
        self._keys, self._gaps = keys, np.append(0, np.cumsum(empty))
        logs = signs * np.log(np.where(empty, 1.0, factors))
        self._log_chance = Runs(keys // timeline.span + self._gaps[1:]).cumsum(logs)

    def before(self, keys: Array) -> tuple[Array, Array]:
        """The chance just before each key, and its stretch."""
        span = self.timeline.span
        index = last_before(self._keys, np.maximum(keys - 1, 0), span)
        index[keys % span == 0] = len(self._keys)
        gaps = self._gaps[np.searchsorted(self._keys, keys)] if self._gaps[-1] else 0
        return np.exp(look_up(self._log_chance, index)), keys // span + gaps

    def carry(self, keys: Array, competing: Array) -> Carried:
        """The `competing` rows at the event times `keys`, with the weights G(t−) / G(s−)."""
        time_factor, time_stretch = self.before(keys)
        row_chance, row_stretch = self.before(self.timeline.exit)
        first = np.searchsorted(keys, self.timeline.exit, side="right").astype(np.int32)
        carried = competing & (np.append(time_stretch, -1)[first] == row_stretch)
        first[~carried] = len(keys)
        return Carried(first, Runs(time_stretch), carried / row_chance, time_factor, self)

    def influence(
        self, carry: Onward, keys: Array, terms: list[tuple[Array, Array | None, Array]]
    ) -> Array:
        """Each row's influence, through G, on Σ over terms, carried rows i and event times j of
        row[i] · design[i] · time[j] · G(t_j−) / G(s_i−). A term is (row, design, time).

        A censoring at u counts for the pairs with s < u <= t, as in Fine and Gray's paper.
        The result has shape (rows, columns of the design or of the time factor).
        """
        sets, span = self.sets, self.timeline.span
        onward = np.searchsorted(sets.keys, self.timeline.exit, side="right").astype(np.int32)
        onward[np.append(sets.keys // span, -1)[onward] != self.timeline.exit // span] = sets.size
        later = np.searchsorted(keys, sets.keys)
        later[np.append(keys // span, -1)[later] != sets.keys // span] = len(keys)
        through = np.zeros((sets.size, 1))
        for row, design, time in terms:
            rows = sets.runs.cumsum(bin_sums(onward, sets.size, row * carry.row_factor, design))
            times = carry.runs.cumsum(time * per_row(carry.time_factor, time), backward=True)
            times = look_up(times, later)
            through = through + np.atleast_2d(rows.T).T * np.atleast_2d(times.T).T
        change = through / self.at_risk[:, None]
        out = sets.spread(change * self.hazard[:, None])
        out[self.censored] -= change[sets.last[self.censored]]
        return out


@dataclass(frozen=True)
class CoxCarry:
    """Carried rows whose weights exp(−(H(t−) − H(s−)) · risk) come from a Cox model of censoring.

    These weights are no product of a row's factor and a time's, so they are formed block by
    block: the time is that of rows × event times, and the memory that of a block.
    """

    rows: Array
    row_keys: Array
    row_hazard: Array
    risk: Array
    keys: Array
    hazard: Array
    span: int
    n_rows: int

    def _weights(self) -> Iterator[tuple[Array, slice, Array]]:
        for part in blocks(len(self.rows), len(self.keys), 500_000):
            own = self.row_keys[part]
            ends = np.searchsorted(self.keys, [own.min(), (own.max() // self.span + 1) * self.span])
            times = slice(*ends)
            keys = self.keys[times, None]
            gap = np.minimum(self.row_hazard[part] - self.hazard[times, None], 0.0)
            carried = (keys > own) & (keys < (own // self.span + 1) * self.span)
            yield self.rows[part], times, np.exp(gap * self.risk[part]) * carried

    def sums(self, weight: Array, design: Array | None = None) -> Array:
        out = np.zeros((len(self.keys), *(() if design is None else design.shape[1:])))
        for rows, times, matrix in self._weights():
            out[times] += matrix @ (
                weight[rows] if design is None else weight[rows, None] * design[rows]
            )
        return out

    def spread(self, values: Array) -> Array:
        out = np.zeros((self.n_rows, *values.shape[1:]))
        for rows, times, matrix in self._weights():
            out[rows] = matrix.T @ values[times]
        return out


def cox_carry(
    timeline: Timeline, keys: Array, competing: Array, sets: RiskSets, jumps: Array, risk: Array
) -> CoxCarry:
    """The `competing` rows at `keys`, given the censoring model's risk sets, jumps and risks."""
    hazard, span = sets.runs.cumsum(jumps), timeline.span

    def before(at: Array) -> Array:
        return look_up(hazard, last_before(sets.keys, np.maximum(at - 1, 0), span)) * (
            at % span > 0
        )

    rows = np.flatnonzero(competing)
    own = timeline.exit[rows]
    row_hazard = before(timeline.exit)[rows]
    return CoxCarry(rows, own, row_hazard, risk[rows], keys, before(keys), span, len(competing))
