"""A checked target, as the rest of the package sees it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from skcr._arrays import stable_order
from skcr._common import Array, listing
from skcr._public import record
from skcr.targets._labels import positions
from skcr.targets._spells import Spells, entries_pair_off
from skcr.targets._vectors import TIE, later, thin, weighted_quantile


class RankedTimes(NamedTuple):
    """The distinct times of a target. Row i is at risk at `times[enter[i] : exit[i] + 1]`."""

    times: Array
    exit: Array
    enter: Array | None
    censor: Array | None


def _hash(columns: list[Array]) -> Array:
    """A number between 0 and 1 for each row, which is the same for equal rows."""
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed *= np.uint64(0xD1342543DE82EF95)
        mixed += (column + 0.0).view(np.uint64)
        mixed ^= mixed >> np.uint64(29)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(12)).view(np.int64) / 2.0**52


@dataclass(frozen=True)
class Target(ABC):
    """What every kind of target has: times, a weight for each row, and labels."""

    time: Array
    weight: Array
    labels: Array

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Any) -> Self:
        """The target at some of its rows."""
        per_row = {
            field.name: value[rows]
            for field in fields(self)
            if field.name != "labels" and (value := getattr(self, field.name)) is not None
        }
        return replace(self, **per_row)

    @property
    @abstractmethod
    def observed(self) -> Array:
        """Which entries of `time` are events."""

    @abstractmethod
    def _columns(self) -> list[Array]: ...

    @cached_property
    def row_hash(self) -> Array:
        """Weighted sums of this tell whether two targets have the same rows, in any order."""
        return _hash(self._columns())

    @abstractmethod
    def kinds(self) -> Array:
        """Each row's pattern of events, as a number."""

    @abstractmethod
    def default_times(self) -> Array:
        """At most 100 of the distinct times of events, the first and the last among them."""

    def event_quantile(self, levels: Any) -> Array:
        """Quantiles of the times of events."""
        cells, width = np.flatnonzero(self.observed), self.time[:1].size
        weight = self.weight.take(cells // width if width > 1 else cells)
        return weighted_quantile(self.time.take(cells), weight, levels)


@record("events")
class Events(Target):
    """Each row's first event: `code` is 0 where censored, and k for `labels[k - 1]`."""

    code: Array
    entry: Array | None = None
    censor_time: Array | None = None
    # Multistate targets: death or last contact, with or without an earlier event.
    death: Array | None = None
    death_time: Array | None = None
    # Rows with both of two causes at one instant. Their `code` is 1.
    both: Array | None = None
    # Whose spell each row is. The numbers need not be consecutive.
    subject: Array | None = None

    @property
    def observed(self) -> Array:
        return self.code > 0

    @property
    def delayed(self) -> bool:
        """Whether anyone enters after time 0, or comes back after a gap."""
        return self.entry is not None and bool(self.entry[~self.continues].any())

    @property
    def has_entries(self) -> bool:
        """Whether any row begins after time 0, be it only a further spell."""
        return self.entry is not None and bool(self.entry.any())

    @property
    def censored(self) -> Array:
        """The rows at whose end a subject leaves without an event."""
        censored = ~self.observed
        if self.subject is not None:
            censored[self.spells.previous[self.continues]] = False
        return censored

    @cached_property
    def spells(self) -> Spells:
        """Without `subject`, each row is a subject."""
        if self.subject is None:
            return Spells(np.arange(len(self)), np.arange(len(self)), np.full(len(self), -1))
        return Spells.of(self.subject, self.time)

    @property
    def continues(self) -> Array:
        """The rows that begin just when their subject's previous one ends."""
        if self.subject is None or self.entry is None:
            return np.zeros(len(self), dtype=bool)
        previous = self.spells.previous
        return (previous >= 0) & ~later(self.entry, self.time[previous])

    @property
    def looks_cut(self) -> bool:
        """Whether the rows seem to be spells, although they do not say whose."""
        if self.subject is not None or self.entry is None:
            return False
        times, exit, enter, _ = self.ranked
        late = np.asarray(enter)[self.entry > 0] - 1
        return entries_pair_off(late, exit[~self.observed], len(times))

    @property
    def size(self) -> float:
        """The number of subjects, each counted by the weight of its first row."""
        return float(self.weight[... if self.subject is None else self.spells.first].sum())

    def spanning(self, first: Array, last: Array) -> "Events":
        """Rows that begin as the rows `first`, with their weights, and end as the rows `last`."""
        entry = None if self.entry is None or not self.entry[first].any() else self.entry[first]
        return replace(self.take(last), entry=entry, weight=self.weight[first])

    def joined(self) -> "Events":
        """One row for each subject, from its first entry to its outcome at the end."""
        return replace(self.spanning(self.spells.first, self.spells.last), subject=None)

    def cases(self, label: Any) -> Array:
        """The rows with an event of this cause; none if the target does not have it."""
        position = positions([label], self.labels)[0]
        if position < 0:
            return np.zeros(len(self), dtype=bool)
        found = self.code == position + 1
        return found if self.both is None else found | self.both

    def with_causes(self, causes: Array) -> "Events":
        """The same rows, coded against a list that has every cause that occurs."""
        code = np.append(0, positions(self.labels, causes) + 1)[self.code]
        lost = self.observed & (code == 0)
        if lost.any():
            raise ValueError(
                f"y has the cause {listing(self.labels[np.unique(self.code[lost]) - 1])} in "
                f"{lost.sum()} rows (the first is row {lost.argmax()}), but the causes are "
                f"{listing(causes)}. List every cause in causes=, or mark it as censored."
            )
        return replace(self, code=code, labels=causes)

    def matched(self, causes: Array) -> tuple["Events", Array]:
        """Coded against a model's causes, and the rows with another one, which become censored."""
        unknown = np.append(False, positions(self.labels, causes) < 0)[self.code]
        return replace(self, code=self.code * ~unknown).with_causes(causes), unknown

    def present(self) -> Array:
        """Which causes have an event."""
        found = np.bincount(self.code, minlength=len(self.labels) + 1)[1:] > 0
        return found if self.both is None else found | self.both.any()

    @cached_property
    def ranked(self) -> RankedTimes:
        """Rank all times together, with those that differ by rounding as one."""
        given = (self.time, self.entry, self.censor_time)
        pooled = np.concatenate([column for column in given if column is not None])
        pooled = pooled.take(order := stable_order(pooled))
        new = np.append(True, pooled[1:] > pooled[:-1] * (1 + TIE))
        rank = np.empty(len(pooled), dtype=np.intp)
        rank[order] = np.cumsum(new) - 1
        ranks = iter(rank.reshape(-1, len(self)))
        exit = next(ranks)
        enter = None if self.entry is None else np.minimum(next(ranks) + 1, exit)
        censor = None if self.censor_time is None else np.maximum(next(ranks), exit)
        return RankedTimes(pooled[new], exit, enter, censor)

    def _columns(self) -> list[Array]:
        optional = (self.entry, self.death, self.death_time, self.both)
        return [self.time, self.code, *(each for each in optional if each is not None)]

    def kinds(self) -> Array:
        extra = self.death if self.both is None else self.both
        return self.code if extra is None else 2 * self.code + extra

    def default_times(self) -> Array:
        found = np.zeros(len(self.ranked.times), dtype=bool)
        found[self.ranked.exit.take(np.flatnonzero(self.observed))] = True
        return self.ranked.times[thin(np.flatnonzero(found))]


@dataclass(frozen=True)
class Outcomes(Target):
    """Several times per row: `time` and `event` have one column for each of `labels`."""

    event: Array
    # What only first events can have.
    entry, censor_time, subject, delayed, looks_cut = None, None, None, False, False

    @property
    def size(self) -> float:
        return float(self.weight.sum())

    @property
    def observed(self) -> Array:
        return self.event

    def matched(self, outcomes: Array) -> tuple["Outcomes", Array]:
        """In the order of a model's outcomes; and the rows that it rules out, which are none."""
        order = positions(outcomes, self.labels)
        if (order < 0).any() or len(self.labels) != len(order):
            raise ValueError(
                f"y has the outcomes {listing(self.labels)}, but the model has "
                f"{listing(outcomes)}. Build y with the same names."
            )
        target = Outcomes(self.time[:, order], self.weight, outcomes, self.event[:, order])
        return target, np.zeros(len(self), dtype=bool)

    def _columns(self) -> list[Array]:
        return [*self.time.T, *self.event.T]

    def kinds(self) -> Array:
        return self.event @ (1 << np.arange(len(self.labels)))

    def default_times(self) -> Array:
        return thin(np.unique(self.time[self.event]))
