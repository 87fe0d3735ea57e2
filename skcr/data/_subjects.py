"""What a fit needs to know of subjects that have several rows."""

from functools import reduce
from typing import Any

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.targets._records import Events

# A row in no risk set is an outlier this many standard deviations from those that are in one.
_OUTLYING = 50.0
# The rows that are looked at first.
_SOME = 2000


def unchanged(events: Events, *columns: Array) -> Array:
    """The rows that are a subject's first, or have the same `columns` as its previous one."""
    previous = events.spells.previous
    same = np.ones(len(events), dtype=bool)
    for values in (each.reshape(len(each), each.size // len(each)) for each in columns):
        before = values[previous]
        same &= ((values == before) | (np.isnan(values) & np.isnan(before))).all(axis=1)
    return same | (previous < 0)


def merge_spells(events: Events, same: Array) -> tuple[Events, Array]:
    """Make one row of spells that follow each other and are the `same`; and each one's first."""
    order = np.lexsort((events.time, np.asarray(events.subject)))
    begins = ~(events.continues & same)[order]
    first, last = order[begins], order[np.roll(begins, -1)]
    return events.spanning(np.sort(first), last[np.argsort(first)]), np.sort(first)


def first_weights(events: Events) -> Array:
    """For each row, the weight of its subject's first row."""
    subject = np.unique(np.asarray(events.subject), return_inverse=True)[1]
    return events.weight[events.spells.first][subject]


def subject_shares(target: Any) -> Array:
    """What each row counts for: its subject's weight, times its share of the subject's time."""
    if target.subject is None or target.entry is None:
        return target.weight
    length = target.time - target.entry
    return first_weights(target) * length / np.bincount(target.subject, length)[target.subject]


def meets_an_event(events: Events) -> Array:
    """The rows that are at risk at the time of some event."""
    _, exit, enter, _ = events.ranked
    if enter is None:
        return exit >= exit.take(np.flatnonzero(events.observed)).min()
    so_far = np.append(0, np.cumsum(np.bincount(exit, events.observed)))
    return so_far[exit + 1] > so_far[enter]


def _outside(values: Array, others: Array) -> Array:
    return (values < others.min(axis=0)) | (values > others.max(axis=0))


def idle_outliers(events: Events, design: Array, rows: Array) -> Array:
    """The rows that meet no event, and have a value far beyond those of the rows that do.

    Such a row, say with the age 99999, says nothing about the risks. Left in, it would make all
    the others look alike in the column's scale. `rows` has each one's place in `design`.
    """
    outlying, idle = np.zeros(len(events), dtype=bool), ~meets_an_event(events)
    few, active = design[rows[idle]], rows[~idle]
    # The range of some of the rows usually settles it.
    if len(few) and _outside(few, design[active[:: 1 + len(active) // _SOME]]).any():
        weight = events.weight[~idle]
        share = np.bincount(active, weight, len(design)) / weight.sum()
        center = share @ design
        squares = (share[own] @ (design[own] - center) ** 2 for own in blocks(*design.shape))
        spread = np.sqrt(reduce(np.add, squares))
        far = (spread > 1e-9 * np.abs(center)) & (np.abs(few - center) > _OUTLYING * spread)
        if far.any():
            outlying[idle] = (far & _outside(few, design[active])).any(axis=1)
    return outlying
