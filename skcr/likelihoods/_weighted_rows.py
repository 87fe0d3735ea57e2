"""The rows of the weighted likelihood on their grid of times, and coarser versions of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcr._arrays import divide, stable_order
from skcr._common import Array
from skcr.nonparametric._life_table import life_table
from skcr.targets._records import Events

# A hazard this near to 1 leaves no one event-free.
_EXHAUSTED = 1.0 - 1e-12


def _distinct(positions: Array) -> tuple[Array, Array]:
    """What `np.unique` gives with its inverse, without a sort."""
    present = np.bincount(positions) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1).take(positions)


@dataclass(frozen=True)
class WeightedRows:
    """Rows in the order of their exits, on the grid of the distinct times, which begins with 0.

    `order` has each row's place in the data, and `design` is transposed, with ones first. `entry`
    and `exit` are positions in the grid. `observable[j]` is W just before its time j. Where
    Kaplan–Meier's curve reaches 0 and others enter later, it begins again, and no row is carried
    across: `ends[j]` is then the last position to which a row that leaves at j is carried.
    `inverse` is 1 / W at each row's exit.
    """

    order: Array
    design: Array
    weight: Array
    code: Array
    entry: Array | None
    exit: Array
    times: Array
    observable: Array
    ends: Array | None
    inverse: Array

    @classmethod
    def of(cls, design: Array, events: Events) -> "WeightedRows":
        table, (_, exit, enter, _) = life_table(events), events.ranked
        hazard = divide(table.failed.sum(axis=0), table.at_risk)
        event_free = np.cumprod(np.where(hazard < _EXHAUSTED, 1.0 - hazard, 1.0))
        observable = np.append(0.0, table.at_risk / np.append(1.0, event_free[:-1]))
        breaks, ends = 1 + np.flatnonzero(hazard[: exit.max()] >= _EXHAUSTED), None
        if len(breaks):
            ends = np.append(breaks, len(hazard))[np.searchsorted(breaks, range(len(observable)))]
        order, columns = stable_order(exit), np.ones((1 + design.shape[1], len(exit)))
        design.T.take(order, axis=1, out=columns[1:], mode="clip")
        weight, code = events.weight[order], events.code[order]
        entry, times = None if enter is None else enter[order], np.append(0.0, table.times)
        exit = exit[order] + 1
        inverse = 1.0 / observable[exit]
        return cls(order, columns, weight, code, entry, exit, times, observable, ends, inverse)

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The distinct positions of entry, and which of them each row has."""
        return _distinct(np.empty(0, dtype=np.intp) if self.entry is None else self.entry)

    @cached_property
    def breaks(self) -> tuple[Array, Array]:
        """The distinct `ends`, and which of them each row has."""
        return _distinct(np.empty(0, dtype=np.intp) if self.ends is None else self.ends[self.exit])

    def binned(self, size: int) -> "WeightedRows":
        """All the rows, on the nearest of about `size` times, with the mean of W between those.

        The times that are kept lie densest at both ends, where a baseline is least certain.
        """
        last = len(self.times) - 1
        spread = np.rint(last * np.sin(np.linspace(0.0, np.pi / 2, size)) ** 2).astype(np.intp)
        # No exit may move to time 0, nor an event before the first or past the last of its cause.
        codes = np.flatnonzero(np.bincount(self.code))
        outer = [self.exit[self.code == code][[0, -1]] for code in codes]
        breaks = [] if self.ends is None else [np.unique(self.ends)]
        kept = np.unique(np.concatenate([spread, *outer, *breaks]))
        # A time halfway between two goes up and down in turn: always down would bias the slopes.
        middles = (kept[:-1] + kept[1:] + 1 + np.arange(len(kept) - 1) % 2) // 2
        edges = np.concatenate([[0], middles, [last + 1]])
        nearest = np.repeat(np.arange(len(kept), dtype=np.int32), np.diff(edges))
        area = np.add.reduceat(self.observable[1:] * np.diff(self.times), kept[:-1])
        return replace(
            self,
            entry=None if self.entry is None else nearest[self.entry].astype(np.intp),
            exit=nearest[self.exit].astype(np.intp),
            times=self.times[kept],
            observable=np.append(0.0, divide(area, np.diff(self.times[kept]))),
            ends=None if self.ends is None else nearest[self.ends[kept]].astype(np.intp),
        )

    def thinned(self, rows: Array, weight: Array) -> "WeightedRows":
        """Some rows with new weights, on the same grid."""
        weight, rows = weight[np.argsort(rows)], np.sort(rows)
        return replace(
            self,
            order=self.order[rows],
            design=self.design[:, rows],
            weight=weight,
            code=self.code[rows],
            entry=None if self.entry is None else self.entry[rows],
            exit=self.exit[rows],
            inverse=self.inverse[rows],
        )
