"""Effects that change with time: a column has one coefficient for each of its periods."""

from collections.abc import Mapping
from dataclasses import field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Columns
from skcr.data._tables import find_columns
from skcr.targets._vectors import TIE, as_times


@record("periods")
class Periods:
    """The periods between all columns' `cuts`, and the `columns` of the design that act in each."""

    cuts: Array
    columns: Array

    def of(self, times: Array) -> Array:
        """The period of each time. A cut belongs to the period that it ends."""
        return np.searchsorted(self.cuts * (1 + TIE), times)


def _period_names(cuts: list[float]) -> list[str]:
    ends = [f"{cut:g}" for cut in cuts]
    ends = ends if len(set(ends)) == len(ends) else [repr(cut) for cut in cuts]
    return [f"({a}, {b}]" for a, b in pairwise(["0", *ends])] + [f"({ends[-1]}, inf)"]


@record("period_columns")
class PeriodColumns(Columns):
    """Columns of which some, by their position in `X`, have `cuts`.

    The design repeats such a column for each of its periods.
    """

    cuts: dict[int, list[float]] = field(default_factory=dict)

    @cached_property
    def constant(self) -> Columns:
        """The same names and levels, without periods."""
        return Columns(**{each.name: getattr(self, each.name) for each in fields(Columns)})

    @cached_property
    def repeats(self) -> Array:
        """For each column of the design, which one it is of the design without periods."""
        counts = [len(self.cuts.get(j, ())) + 1 for j in self.constant.sources()]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def _expanded(self) -> tuple[list[str], Array]:
        pairs = [
            (f"{name} {period}" if period else name, j)
            for name, j in zip(*self.constant.expanded(), strict=True)
            for period in (_period_names(self.cuts[j]) if j in self.cuts else [""])
        ]
        return [name for name, _ in pairs], np.array([j for _, j in pairs], dtype=np.intp)

    def code(self, table: Any) -> tuple[Array, Array]:
        design, strata = self.constant.code(table)
        return design[:, self.repeats], strata

    def periods(self, cuts: Array | None = None) -> Periods:
        """Between its own cuts, or between `cuts` that include them."""
        cuts = np.unique(np.concatenate(list(self.cuts.values()))) if cuts is None else cuts
        sources, ends = self.constant.sources(), np.append(cuts, np.inf)
        within = np.column_stack([np.searchsorted(self.cuts.get(j, []), ends) for j in sources])
        return Periods(cuts, np.searchsorted(self.repeats, np.arange(len(sources))) + within)


def with_periods(columns: Columns, time_varying: Any) -> PeriodColumns:
    """The coding `columns`, with the periods that a user asks for."""
    if not isinstance(time_varying, Mapping):
        raise ValueError(
            "time_varying must be a dict from a column to the times at which its effect changes, "
            f"such as {{'age': [2, 5]}}; got {time_varying!r}."
        )
    cuts: dict[int, list[float]] = {}
    for column, given in time_varying.items():
        (position,) = find_columns([column], columns.names, "time_varying")
        if position in columns.strata:
            raise ValueError(f"time_varying names {column!r}, a stratum, which has no coefficient.")
        if position in cuts:
            raise ValueError(f"time_varying names the column {columns.names[position]!r} twice.")
        times = as_times(given, f"time_varying[{column!r}]")
        if not (np.diff(times, prepend=0.0) > 0).all() or np.isinf(times[-1]):
            raise ValueError(
                f"time_varying[{column!r}] must be finite, positive and increasing; got "
                f"{times.tolist()}. Give only the cuts between periods, such as [2, 5]."
            )
        cuts[position] = times.tolist()
    settings = {each.name: getattr(columns, each.name) for each in fields(Columns)}
    repeats = PeriodColumns(**settings, cuts=cuts).repeats
    settings |= {"center": columns.center[repeats], "scale": columns.scale[repeats]}
    out = PeriodColumns(**settings, cuts=cuts)
    if len(set(names := out.expanded()[0])) < len(names):
        raise ValueError("X has a column with the name of another's period. Rename it.")
    return out
