"""Frames and columns of any library, read through narwhals. Past here there is only pandas."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcr._common import Array

# A pool of polars' categories that is larger than this holds identifiers, and is not kept.
_MAX_POOL = 10_000


def collected(values: Any) -> Any:
    """The frame that a lazy one stands for; anything else as it is."""
    if isinstance(values, np.ndarray | pd.DataFrame | pd.Series):
        return values
    found = nw.from_native(values, allow_series=True, pass_through=True)
    return found.collect().to_native() if isinstance(found, nw.LazyFrame) else values


def to_pandas(values: Any) -> Any:
    """A frame or a column as pandas has it, with its categories; anything else as it is."""
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, pd.DataFrame | pd.Series):
        return _without_dictionaries(values)
    values = _as_arrow_table(collected(values))
    found = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(found, nw.Series):
        return _column(found)
    if isinstance(found, nw.DataFrame):
        declared = _pandas_categories(values)
        columns = {each.name: _column(each, each.name in declared) for each in found.iter_columns()}
        frame = pd.DataFrame(columns, copy=False)
        return frame.drop(columns=_pandas_index(values), errors="ignore")
    return values


def _as_arrow_table(values: Any) -> Any:
    """Arrow's single batches and arrays, in the chunked forms that narwhals reads."""
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(values, arrow.RecordBatch):
        return arrow.Table.from_batches([values])
    return arrow.chunked_array([values]) if arrow and isinstance(values, arrow.Array) else values


def _pandas_metadata(values: Any) -> dict[str, Any]:
    """What an Arrow table remembers of the pandas frame that it was made from."""
    return getattr(getattr(values, "schema", None), "pandas_metadata", None) or {}


def _pandas_categories(values: Any) -> set[str]:
    columns = _pandas_metadata(values).get("columns", [])
    return {each["field_name"] for each in columns if each["pandas_type"] == "categorical"}


def _pandas_index(values: Any) -> list[str]:
    """Arrow stores a frame's index as columns, which were no covariates."""
    stored = _pandas_metadata(values).get("index_columns", [])
    return [name for name in stored if isinstance(name, str) and name.startswith("__index_level_")]


def _is_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _without_dictionaries(values: pd.DataFrame | pd.Series) -> Any:
    """With pandas' own categories in place of Arrow's."""
    if isinstance(values, pd.Series):
        if not _is_dictionary(values.dtype):
            return values
        levels = to_pandas(sys.modules["pyarrow"].array(values)).array
        return pd.Series(levels, values.index, name=values.name)
    if positions := [j for j, dtype in enumerate(values.dtypes) if _is_dictionary(dtype)]:
        values = values.copy(deep=False)
        for j in positions:
            values.isetitem(j, _without_dictionaries(values.iloc[:, j]).array)
    return values


def _column(column: Any, declared: bool = False) -> pd.Series:
    """Levels keep a declared order. Others are sorted, so that the rows' order does not show."""
    values = column.to_numpy()
    if column.dtype in (nw.Categorical, nw.Enum):
        levels = [each for each in column.cat.get_categories().to_list() if each is not None]
        ordered = nw.is_ordered_categorical(column)
        levels = levels if ordered or declared else sorted(set(levels))
        # Arrow hands over a missing value as one of the levels.
        values = np.where(column.is_null().to_numpy(), None, values)
        values = pd.Categorical(values, levels, ordered=ordered)
    return pd.Series(values, name=column.name or None, copy=False)


def fingerprints(levels: Any) -> Array:
    """A number for each level, which is the same in every session."""
    return pd.util.hash_array(np.array([str(level) for level in levels], dtype=object))


def pooled_levels(frame: Any) -> dict[int, Array]:
    """For each `Categorical` column of a polars frame, the `fingerprints` of its possible levels.

    Such a column lists no levels: its type has a pool of them, which other columns share. A level
    of the pool that the rows lack is thus like one that pandas declares and a fold lacks.
    """
    polars = sys.modules.get("polars")
    if not (polars and isinstance(frame, polars.DataFrame)):
        return {}
    pools = {
        position: dtype.categories.to_series().drop_nulls()
        for position, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, polars.Categorical) and hasattr(dtype, "categories")
    }
    return {j: np.sort(fingerprints(pool)) for j, pool in pools.items() if len(pool) <= _MAX_POOL}
