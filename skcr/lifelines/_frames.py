"""Check the columns of a user's frame, and keep some of them as plain data."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, listing, plain, refuse_rows
from skcr.data._frames import to_pandas
from skcr.data._tables import MAX_LEVELS, check_finite, declared_levels, numbers
from skcr.targets._labels import positions

_DECIMAL_COMMA = r"\s*[-+]?\d+,\d+\s*"


def as_frame(df: Any) -> pd.DataFrame:
    """A frame, from a frame or from one subject's row."""
    if isinstance(df := to_pandas(df), pd.Series):
        return df.to_frame().T.infer_objects()
    if not isinstance(df, pd.DataFrame):
        raise ValueError(f"df must be a data frame; got {type(df).__name__}. Convert it.")
    return df


def check_columns(df: pd.DataFrame, names: Any, *, complete: bool = True) -> None:
    """Raise unless `df` has these columns and, if `complete`, a value in every row of them."""
    if absent := [name for name in names if name not in df.columns]:
        raise ValueError(
            f"df has no column {listing(absent)}. Its columns are {listing(df.columns, 30)}."
        )
    if repeated := [name for name in df.columns[df.columns.duplicated()] if name in names]:
        raise ValueError(f"df has more than one column called {listing(repeated)}. Rename them.")
    for name in names if complete else ():
        missing = df[name].isna().to_numpy()
        refuse_rows(
            missing, f"Column {name!r} of df", "is missing (NaN)", "Fill in or drop those rows."
        )


def plain_level(value: Any) -> Any:
    """A level as a number or as text, which is what an interval of `pd.cut` becomes."""
    return plain(value) if isinstance(plain(value), str | int | float) else str(value)


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or "dictionary" in str(column.dtype)


def levels_of(column: pd.Series, name: Any, *, stratum: bool = False) -> list[Any] | None:
    """The levels of a category or of text, with the reference first; None for numbers."""
    found = declared_levels(column, name, stratum=True)
    if found is None:
        return None
    if len(found) > MAX_LEVELS and not stratum:
        raise ValueError(
            f"Column {name!r} of df has {len(found)} levels, and the limit is {MAX_LEVELS}. If it "
            "holds numbers, convert it to them; if it identifies subjects, use id_col or strata."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Levels keep their spelling, which the names of a formula's terms show.
        spelled = [plain_level(level) for level in column.cat.categories]
    else:
        spelled = found if is_category(column) else sorted(map(str, column.unique()))
    # Numbers with a decimal comma are text too, but are never meant as levels.
    commas = any(re.fullmatch(_DECIMAL_COMMA, str(level)) for level in spelled)
    if commas and not (stratum or is_category(column)):
        return None
    return spelled if len(spelled) == len(found) else found


def as_category(column: pd.Series, levels: list[Any], name: Any) -> pd.Categorical:
    """A column of any dtype as a category with the `levels`, which can be compared by order."""
    codes, found = pd.factorize(column)
    known = positions(map(plain_level, found), [plain_level(level) for level in levels])[codes]
    remedy = f"The levels at fit were {listing(levels)}."
    refuse_rows(known < 0, f"Column {name!r} of df", "has an unseen category", remedy, column.array)
    return pd.Categorical.from_codes(known, levels, ordered=True)


def as_numbers(column: pd.Series, name: Any) -> Array:
    """A column as finite floats."""
    values = numbers(column, name)
    check_finite(values[:, None], [name])
    return values


def widest(column: pd.Series, name: Any) -> Array:
    """A column as booleans, 64-bit integers or floats, whichever kind it holds."""
    kind = {"boolean": np.bool_, "integer": np.int64}.get(pd.api.types.infer_dtype(column))
    return as_numbers(column, name) if kind is None else column.to_numpy(dtype=kind)
