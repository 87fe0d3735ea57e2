"""Several rows for one subject: their order, their checks, and how to tell that there are some."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcr._common import Array, refuse_rows
from skcr.targets._vectors import as_vector, later, titled

# Where true late entries hide it, rows look cut if this many entries, and this share of all, are
# at times with exactly as many censorings.
_MANY_PAIRS, _SHARE_PAIRED = 10, 1 / 3


class Spells(NamedTuple):
    """Row numbers: each subject's first and last, and for each row its subject's previous, or -1.

    Subjects are in the order of their numbers.
    """

    first: Array
    last: Array
    previous: Array

    @classmethod
    def of(cls, subject: Array, time: Array) -> "Spells":
        order = np.lexsort((time, subject))
        begins = np.diff(subject[order], prepend=-1) != 0
        previous = np.empty(len(order), dtype=np.intp)
        previous[order] = np.where(begins, -1, np.roll(order, 1))
        return cls(order[begins], order[np.roll(begins, -1)], previous)


def as_subjects(values: Any) -> tuple[Array, Array]:
    """Each row's identifier, as a number or as text, and its subject, numbered from 0."""
    codes, found = pd.factorize(as_vector(values, "subject"))
    remedy = "Give each row its subject, or drop those rows."
    refuse_rows(codes < 0, titled(values, "subject"), "is missing (NaN)", remedy)
    found = pd.Series(found).infer_objects().to_numpy()
    found = found if found.dtype.kind in "biuf" else found.astype(str)
    # 1 and "1" are one identifier once they are text.
    return found[codes], pd.factorize(found)[0][codes]


def check_spells(subject: Array, time: Array, entry: Array | None, observed: Array) -> None:
    """Raise unless each subject's spells follow one another, and only the last has an event."""
    previous = Spells.of(subject, time).previous
    start, follows = np.zeros(len(time)) if entry is None else entry, previous >= 0
    remedy = (
        "A subject's rows are spells (entry, time] that follow one another: give each its entry. "
        "For rows that are only related, such as two eyes, use cluster= in fit."
    )
    fault = "has spells that overlap"
    refuse_rows(follows & later(time[previous], start), "subject", fault, remedy)
    remedy = "Only a subject's last spell may end in an event. Drop what follows the first event."
    refuse_rows(follows & observed[previous], "subject", "has a spell after an event", remedy)


def entries_pair_off(enter: Array, censored: Array, n_times: int) -> bool:
    """Whether rows enter just when others are censored. Both are given as ranks of times."""
    entering, leaving = (np.bincount(each, minlength=n_times) for each in (enter, censored))
    matched = entering[entering == leaving].sum()
    enough = matched >= max(_MANY_PAIRS, _SHARE_PAIRED * len(enter))
    return bool(len(enter) and (enough or (entering <= leaving).all()))
