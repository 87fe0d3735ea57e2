"""Frames and columns of any library, read through narwhals. Past here there is only pandas."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def to_pandas(values: Any) -> Any:
    """A frame or a column as pandas has it, with its categories; anything else as it is."""
    if isinstance(values, np.ndarray | pd.DataFrame | pd.Series):
        return values
    found = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(found, nw.Series):
        return _column(found)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({each.name: _column(each) for each in found.iter_columns()}, copy=False)
    return values


def _column(column: Any) -> pd.Series:
    """Levels keep a declared order. Others are sorted, so that the rows' order does not show."""
    values = column.to_numpy()
    if column.dtype in (nw.Categorical, nw.Enum):
        levels = column.cat.get_categories().to_list()
        levels = levels if nw.is_ordered_categorical(column) else sorted(set(levels) - {None})
        # Arrow hands over a missing value as one of the levels.
        values = pd.Categorical(np.where(column.is_null().to_numpy(), None, values), levels)
    return pd.Series(values, name=column.name or None, copy=False)
