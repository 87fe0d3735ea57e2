"""What the reports and the tables share: their index, their notes and their normal intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skcr._common import Array, plain
from skcr.results._estimates import normal_quantile


def index_of(rows: Sequence[Sequence[Any]], names: Sequence[str | None]) -> pd.MultiIndex:
    """An index whose levels are in the order of appearance, so that look-ups do not warn."""
    levels, codes = [], []
    for labels in zip(*rows, strict=True):
        seen: dict[Any, int] = {}
        codes.append([seen.setdefault(plain(label), len(seen)) for label in labels])
        levels.append(pd.Index(list(seen), tupleize_cols=False))
    return pd.MultiIndex(levels, codes, names=names)


def weight_notes(weight: Array) -> list[str]:
    """The notes that a table with standard errors needs about its weights."""
    note = "Fractional weights were read as frequencies: errors do not hold for sampling weights."
    return [note] * bool((weight != np.round(weight)).any())


def normal_limits(
    estimate: Any, se: Any, level: float, low: float = -np.inf, high: float = np.inf
) -> tuple[Any, Any]:
    """The ends of a normal interval, kept from `low` to `high`."""
    spread = normal_quantile(level) * se
    return np.maximum(estimate - spread, low), np.minimum(estimate + spread, high)


def p_of_difference(difference: Any, se: Any) -> Array:
    """The two-sided p of a normal test; 1 where there is no difference at all."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 1.0, 2.0 * ndtr(-np.abs(np.divide(difference, se))))
