"""Take `X` apart into columns, and read each as numbers or as levels."""

from collections.abc import Mapping
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils import check_array

from skcr._common import Array, listing, refuse_rows
from skcr.data._frames import to_pandas
from skcr.targets._labels import as_list, key, positions, shown

MAX_LEVELS = 1000
_IMPUTE = "Put an imputer such as sklearn.impute.SimpleImputer before the model, or drop the rows."


def as_table(X: Any, *, min_columns: int = 1) -> Array | pd.DataFrame:
    """A pandas frame, or a two-dimensional array. It may share memory with `X`."""
    X = to_pandas(X)
    if isinstance(X, pd.DataFrame) and X.size:
        return X
    if isinstance(X, pd.DataFrame):
        X = np.empty(X.shape)
    if issparse(X):
        raise TypeError(
            "X is sparse, and must be dense. Use X.toarray(); in a pipeline, use "
            "OneHotEncoder(sparse_output=False) or ColumnTransformer(sparse_threshold=0)."
        )
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    table = check_array(
        X, dtype=None, ensure_all_finite=False, ensure_min_features=min_columns, input_name="X"
    )
    if table.dtype.kind in "US" and isinstance(X, list | tuple):
        table = np.asarray(X, dtype=object)
    return table if table.dtype.kind in "biuf" else pd.DataFrame(table)


def input_names(table: Array | pd.DataFrame) -> list[str]:
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.RangeIndex):
        return [f"x{position}" for position in range(table.shape[1])]
    return [str(name) for name in table.columns]


def column_of(table: Array | pd.DataFrame, position: int) -> pd.Series:
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position]
    return pd.Series(table[:, position])


def find_columns(wanted: Any, names: list[str], argument: str) -> list[int]:
    """The positions of columns that are given by name or by position."""
    found = []
    if isinstance(wanted, Mapping):
        raise ValueError(f"{argument} takes columns, and not a dict. Give a list of their names.")
    for column in as_list(wanted):
        if isinstance(column, str) and column in names:
            found.append(names.index(column))
        elif (
            isinstance(column, Integral)
            and not isinstance(column, bool)
            and -len(names) <= int(column) < len(names)
        ):
            found.append(int(column) % len(names))
            if str(column) in names and names[found[-1]] != str(column):
                raise ValueError(
                    f"{argument} has {column}, which is the name of one column of X and the "
                    f"position of another. Give {str(column)!r} for the first, or "
                    f"{names[found[-1]]!r} for the second."
                )
        else:
            known = f"the columns {listing(names)}" if names else "no columns"
            raise ValueError(
                f"{argument} names the column {column!r}, but X has {known}. Give a name or a "
                "position from 0; in a pipeline, set_output(transform='pandas') keeps the names."
            )
    return sorted(set(found))


def declared_levels(column: pd.Series, name: str, *, stratum: bool) -> list[Any] | None:
    """A category's levels, used or not, with the reference first; None for a number."""
    if isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype):
        column = column.astype(object).astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = list(column.cat.categories)
    elif stratum and pd.api.types.infer_dtype(column) == "string":
        found = sorted(column.dropna().unique())
    else:
        return None
    if len(found) > MAX_LEVELS and not stratum:
        raise ValueError(
            f"Column {name!r} of X has {len(found)} levels, and the limit is {MAX_LEVELS}. If it "
            "holds numbers, convert it to them; if it identifies groups, use cluster= or strata=."
        )
    levels = list(dict.fromkeys(map(_level, found)))
    alike = pd.Index(map(key, levels)).duplicated(keep=False)
    if alike.any():
        # "Male" and "male" are one level, and the genotypes "AA" and "aa" are two.
        raise ValueError(
            f"Column {name!r} of X has levels that differ only in letter case or form: "
            f"{listing(compress(levels, alike))}. If they are one level, spell them alike, as with "
            ".str.lower(). If they are not, give them names that differ in more."
        )
    return levels


def _level(value: Any) -> Any:
    """A level as plain data."""
    value = shown(value)
    return value if isinstance(value, str | int | float) else str(value)


def level_codes(column: pd.Series, levels: list[Any], name: str) -> Array:
    """Each row's position among `levels`, in any letter case."""
    codes, found = pd.factorize(column)
    refuse_rows(codes < 0, f"Column {name!r} of X", "is missing (NaN)", _IMPUTE)
    known = positions(map(_level, found), levels)[codes]
    if (known < 0).any():
        remedy = f"The levels at fit were {listing(levels)}; declare all in the category's dtype."
        refuse_rows(
            known < 0, f"Column {name!r} of X", "has an unseen category", remedy, column.array
        )
    return known


def numbers(column: pd.Series, name: str) -> Array:
    """A column as floats, with NaN for what is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"Column {name!r} of X has the type {column.dtype}. Convert it to real numbers, such "
            "as days since an origin."
        )
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = column.to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(values)
    if kind.startswith(("date", "time", "period")):
        raise ValueError(f"Column {name!r} of X holds dates. Convert it to days since an origin.")
    if kind.startswith(("string", "bytes", "mixed")):
        is_text = np.frompyfunc(lambda value: isinstance(value, str | bytes), 1, 1)
        remedy = (
            f'For groups, use X[{name!r}].astype("category"). For numbers, convert it; with a '
            "decimal comma, read the file with decimal=',' (pandas) or decimal_comma=True (polars)."
        )
        refuse_rows(
            is_text(values).astype(bool), f"Column {name!r} of X", "is text", remedy, values
        )
    return np.where(pd.isna(values), np.nan, values).astype(np.float64)


def check_finite(matrix: Array, names: list[str]) -> None:
    """Raise for the first column with a missing or infinite value."""
    if np.isfinite(matrix.sum()):
        return
    for column, name in zip(matrix.T, names, strict=True):
        refuse_rows(np.isnan(column), f"Column {name!r} of X", "is missing (NaN)", _IMPUTE)
        remedy = "Look for a division by 0 or a logarithm of 0."
        refuse_rows(np.isinf(column), f"Column {name!r} of X", "is infinite (inf)", remedy)
