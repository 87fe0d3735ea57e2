"""Compare models whose effects change at different times, period by period."""

from typing import Any

import numpy as np

from skcr._common import Array
from skcr.data._columns import Columns
from skcr.data._periods import PeriodColumns
from skcr.results._fit import Fit

# From (part, column of the design or a term's name) to a slot.
Named = dict[tuple[Any, Any], int]


def in_common_periods(smaller: Fit, columns: Columns, larger: Named) -> tuple[Named, Named]:
    """Both models' slots, with a part for each cause and each period that has its events.

    An effect that lasts for several periods is then a slot that those parts share.
    """
    own = smaller.curves.named_slots()
    varying = [each for each in (smaller.columns, columns) if isinstance(each, PeriodColumns)]
    if not varying:
        return own, larger
    cuts, steps = (
        np.unique(np.concatenate([each.periods().cuts for each in varying])),
        smaller.curves.steps,
    )
    cause, step = np.nonzero(steps.jumps)
    parts = np.unique([cause, varying[0].periods(cuts).of(steps.times)[step]], axis=1).T.tolist()

    def refined(named: Named, coding: Columns) -> Named:
        acting = np.tile(np.arange(len(coding.center)), (len(cuts) + 1, 1))
        acting = coding.periods(cuts).columns if isinstance(coding, PeriodColumns) else acting
        return {name: slot for name, slot in named.items() if isinstance(name[1], str)} | {
            ((k, period), first): named[k, j]
            for k, period in parts
            for first, j in zip(acting[0].tolist(), acting[period].tolist(), strict=True)
        }

    return refined(own, smaller.columns), refined(larger, columns)


def later_periods(columns: Columns) -> Array:
    """For each column of the design, how many periods of its own column come before it."""
    repeats = (
        columns.repeats if isinstance(columns, PeriodColumns) else np.arange(len(columns.center))
    )
    return np.arange(len(repeats)) - np.searchsorted(repeats, repeats)


def same_periods(smaller: Fit, larger: Fit, matched: Array) -> bool:
    """Whether the columns that both have, as `matched`, have the same periods in both."""

    def cuts(fit: Fit, column: int) -> list[float]:
        own = fit.columns.cuts if isinstance(fit.columns, PeriodColumns) else {}
        return own.get(fit.columns.sources()[column], [])

    varying = any(isinstance(fit.columns, PeriodColumns) for fit in (smaller, larger))
    return not varying or all(cuts(smaller, j) == cuts(larger, k) for j, k in enumerate(matched))
