"""Censor simulated data as the observed data were censored."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.nonparametric._life_table import life_table
from skcr.targets._records import Events, Outcomes
from skcr.targets._vectors import later


def one_cause(time: Array, event: Any) -> Events:
    """A target in which the mask `event` marks the rows that end in its only cause."""
    return Events(time, np.ones(len(time)), np.ones(1), event.astype(np.intp))


def follow_up(events: Events, random: Any) -> Array:
    """When each row would have been censored: as seen, or else drawn given that it was later."""
    if events.censor_time is not None:
        return np.minimum(events.censor_time, np.finfo(float).max)
    if events.death is not None and events.death_time is not None:
        events = one_cause(events.death_time, events.death)
    table = life_table(events)
    uncensored = table.uncensored()
    level = uncensored[events.ranked.exit] * random.uniform(size=len(events))
    drawn = table.times[np.minimum(np.searchsorted(-uncensored[1:], -level), len(table.times) - 1)]
    # Where the last rows all had events, follow-up is not known to end at all.
    drawn = np.where(level < uncensored[-1], 1e3 * table.times[-1], drawn)
    return np.where(events.observed, np.maximum(drawn, events.time), events.time)


@dataclass(frozen=True)
class OutcomeCensoring:
    """How the several outcomes of a subject come to be censored."""

    # Entry (i, j) says that an event of outcome j ends the follow-up of i, as death does relapse's.
    ended_by: Array
    # Follow-up apart from that: one record if all of a subject's outcomes share it, else one each.
    records: list[Events]

    @classmethod
    def of(cls, target: Outcomes) -> "OutcomeCensoring":
        time, event, count = target.time, target.event, len(target.labels)
        ended_by, lost = np.zeros((count, count), dtype=bool), ~event
        for i in range(count):
            own = time[:, [i]]
            cut_short = ~event[:, [i]] & event & ~later(time, own)
            ended_by[i] = cut_short.any(axis=0) & ~later(own, time).any(axis=0)
            lost[:, i] &= ~cut_short[:, ended_by[i]].any(axis=1)
        last = time.max(axis=1)
        if (lost & later(last[:, None], time)).any():
            return cls(ended_by, [one_cause(time[:, i], ~lost[:, i]) for i in range(count)])
        return cls(ended_by, [one_cause(last, ~lost.any(axis=1))])

    def draw(self, random: Any) -> Array:
        """The ends of follow-up: shape (n, outcomes), or (n, 1) if the outcomes share them."""
        return np.column_stack([follow_up(record, random) for record in self.records])

    def apply(self, drawn: Outcomes, ends: Array) -> tuple[Array, Array]:
        """The times and events of `drawn` that would be seen."""
        followed = np.minimum(drawn.time, ends)
        time = np.column_stack(
            [
                np.minimum(followed[:, i], followed[:, others].min(axis=1, initial=np.inf))
                for i, others in enumerate(self.ended_by)
            ]
        )
        return time, drawn.event & (time == drawn.time)
