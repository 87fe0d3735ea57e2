"""A target parted into groups, in the order that the user declared."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import group_members, stable_order
from skcr._common import Array, check_lengths, plain, refuse_rows, warn
from skcr.data._frames import to_pandas
from skcr.data._subjects import unchanged
from skcr.exceptions import DataWarning
from skcr.nonparametric._influence import ROUNDING
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._tests import MAX_GROUPS
from skcr.targets._read import read_events, weighted_rows
from skcr.targets._records import Events
from skcr.targets._vectors import as_vector


def _column(groups: Any) -> pd.Series:
    values = to_pandas(groups)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(as_vector(values, "groups"))
    column = pd.Series(values)
    if isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype):
        # Only Arrow's own array shows the order of its levels.
        return to_pandas(column.array.__arrow_array__())
    return column


def ordered_groups(groups: Any) -> tuple[list[Any], Array]:
    """The groups' labels, and each row's position among them.

    A category keeps its declared order, and anything else is sorted. Labels are compared exactly.
    """
    column = _column(groups)
    remedy = "Give each row a group, or drop those rows."
    refuse_rows(column.isna().to_numpy(), "groups", "is missing (NaN)", remedy)
    try:
        position, found = pd.factorize(column, sort=True)
    except TypeError:  # Labels of several types, which have no order.
        position, found = pd.factorize(column)
    return [plain(label) for label in found], position


@dataclass(frozen=True)
class Grouped:
    """The rows that have weight, and the `position` of each among the groups that have any."""

    events: Events
    labels: list[Any]
    position: Array

    @classmethod
    def of(cls, y: Any, groups: Any, sample_weight: Any = None) -> "Grouped":
        """Without `groups`, the one group is "all"."""
        given = read_events(y, sample_weight)
        labels, position = ["all"], np.zeros(len(given), dtype=np.intp)
        if groups is not None:
            labels, position = ordered_groups(groups)
            check_lengths(y=given, groups=position)
        if given.subject is not None:
            remedy = "Give each subject's first group in all its rows."
            refuse_rows(~unchanged(given, position), "groups", "changes within a subject", remedy)
        present = np.bincount(position := position[given.weight > 0]) > 0
        used, position = np.flatnonzero(present), (np.cumsum(present) - 1)[position]
        if len(used) > MAX_GROUPS:
            raise ValueError(
                f"groups has {len(used)} distinct values, and the limit is {MAX_GROUPS}. Cut a "
                "number into a few groups first, as with pandas.qcut."
            )
        return cls(weighted_rows(given), [labels[each] for each in used], position)

    def in_time_order(self) -> "Grouped":
        """In this order, look-ups by time stay in cache."""
        order = stable_order(self.events.time)
        return Grouped(self.events.take(order), self.labels, self.position[order])

    def __iter__(self) -> Iterator[Events]:
        """Each group's rows, with the causes of all the groups."""
        if len(self.labels) == 1:
            return iter([self.events])
        return (self.events.take(rows) for rows in group_members(self.position))

    def warn_if_emptied(self, time: float = np.inf) -> None:
        """Warn of the groups whose event-free curve is 0 by `time`, though others enter later."""
        if not self.events.has_entries:
            return
        emptied = []
        for label, events in zip(self.labels, self, strict=True):
            table = life_table(events)
            none_left = table.times[:-1][table.event_free()[1:-1] <= ROUNDING]
            if len(none_left) and none_left[0] <= time:
                emptied.append(f"{label!r} at {none_left[0]:g}")
        if emptied:
            warn(
                f"Under delayed entry, all who are at risk fail in group {', '.join(emptied)}, and "
                "those who enter later then count for nothing. Start at a time when more are at "
                "risk: drop the rows that end by it, and raise the earlier entries to it.",
                DataWarning,
            )
