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
from skcr.data._frames import fingerprints, to_pandas
from skcr.targets._labels import as_list, key, positions, shown

MAX_LEVELS = 1000
_IMPUTE = "Put an imputer such as sklearn.impute.SimpleImputer before the model, or drop the rows."
# What is meant as a number, although it may have another form of minus, a comma or a bound.
_NUMERAL = r"\s*[<>≤≥~$€£]?\s*[-+−–(]?[.,]?\d[\d.,'\s]*([eE][-+−]?\d+)?\s*[-%)]?\s*"
_DECIMAL_COMMA = (
    "with a decimal comma, read the file with decimal=',' (pandas) or decimal_comma=True (polars)."
)


def as_table(X: Any, *, min_columns: int = 1) -> Array | pd.DataFrame:
    """A pandas frame, or a two-dimensional array. It may share memory with `X`."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return X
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
    wanted = as_list(wanted)
    place = dict(zip(names[::-1], range(len(names))[::-1], strict=True)) if wanted else {}
    for column in wanted:
        if isinstance(column, str) and column in place:
            found.append(place[column])
        elif (
            isinstance(column, Integral)
            and not isinstance(column, bool)
            and -len(names) <= int(column) < len(names)
        ):
            found.append(int(column) % len(names))
            if str(column) in place and names[found[-1]] != str(column):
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
    column = to_pandas(column)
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


def find_levels(column: pd.Series, levels: list[Any]) -> Array:
    """Each row's position among `levels`, in any letter case; -1 if it is missing or none."""
    codes, found = pd.factorize(column)
    return np.append(positions(map(_level, found), levels), -1)[codes]


def level_codes(
    column: pd.Series,
    levels: list[Any],
    name: str,
    pool: Array | None = None,
    *,
    allow_missing: bool = False,
) -> Array:
    """As `find_levels`, but refuse what is missing, and what is neither a level nor in `pool`."""
    known, title = find_levels(column, levels), f"Column {name!r} of X"
    if (known < 0).any():
        missing = column.isna().to_numpy()
        refuse_rows(missing & (not allow_missing), title, "is missing (NaN)", _IMPUTE)
        unseen = (known < 0) & ~missing
        if pool is not None:
            unseen[unseen] = ~np.isin(fingerprints(column[unseen]), pool)
        remedy = f"The levels at fit were {listing(levels)}; declare all in the category's dtype."
        refuse_rows(unseen, title, "has an unseen category", remedy, column.array)
    return known


def refuse_spoiled_numbers(column: pd.Series, name: str, share: float = 0.5) -> None:
    """If this `share` of a text column is meant as numbers, name the cells that spoil it."""
    codes, found = pd.factorize(column.astype(str).where(column.notna()))
    distinct = pd.Series(found, dtype=object)
    readable = pd.to_numeric(distinct, errors="coerce").notna().to_numpy()
    meant = readable | distinct.str.fullmatch(_NUMERAL).to_numpy(dtype=bool)
    if len(found) and meant[codes[codes >= 0]].mean() >= share:
        remedy = (
            f"Correct such cells, and convert the column to numbers; {_DECIMAL_COMMA} "
            "If the values name groups, give the column a categorical type."
        )
        spoiled, title = np.append(~readable, False)[codes], f"Column {name!r} of X"
        refuse_rows(spoiled, title, "is text and not a number", remedy, column.array)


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
    if is_text(column):
        text = np.frompyfunc(lambda value: isinstance(value, str | bytes), 1, 1)
        refuse_spoiled_numbers(column, name)
        remedy = (
            f'For groups, use X[{name!r}].astype("category"). For numbers, convert it; '
            + _DECIMAL_COMMA
        )
        refuse_rows(text(values).astype(bool), f"Column {name!r} of X", "is text", remedy, values)
    return np.where(pd.isna(values), np.nan, values).astype(np.float64)


def is_text(column: pd.Series) -> bool:
    """Whether a column that is no category has any text."""
    if column.dtype.kind in "biufmMc" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    values = column.dropna().to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(values)
    return kind.startswith(("string", "bytes", "mixed")) and any(
        isinstance(value, str | bytes) for value in values
    )


def as_numeric(table: Array | pd.DataFrame) -> Array | None:
    """A table as floats, with NaN for what is missing; None unless all of it is numbers."""
    if isinstance(table, np.ndarray):
        return table.astype(np.float64, copy=False)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(dtype=np.float64)
    out = np.empty(table.shape, order="F")
    for position, (_, column) in enumerate(table.items()):
        if isinstance(column.dtype, pd.CategoricalDtype) or is_text(column):
            return None
        try:
            out[:, position] = numbers(column, "")
        except (TypeError, ValueError):  # Dates, lists and the like.
            return None
    return out


def check_finite(matrix: Array, names: list[str], *, allow_missing: bool = False) -> None:
    """Raise for the first column with a missing or infinite value."""
    if not np.isinf(matrix).any() if allow_missing else np.isfinite(matrix.sum()):
        return
    for column, name in zip(matrix.T, names, strict=True):
        missing = np.isnan(column) & (not allow_missing)
        refuse_rows(missing, f"Column {name!r} of X", "is missing (NaN)", _IMPUTE)
        remedy = "Look for a division by 0 or a logarithm of 0."
        refuse_rows(np.isinf(column), f"Column {name!r} of X", "is infinite (inf)", remedy)
