"""From a frame, column names and a formula to the columns that an estimator takes."""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from skcr._common import Array, listing, refuse_rows
from skcr._public import record
from skcr.data._frames import to_pandas
from skcr.data._tables import check_finite, declared_levels, numbers

_QUOTED = r"`([^`]*)`"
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
    for name in names if complete else ():
        missing = df[name].isna().to_numpy()
        refuse_rows(
            missing, f"Column {name!r} of df", "is missing (NaN)", "Fill in or drop those rows."
        )


def formula_columns(formula: str) -> list[str]:
    """The columns that a formula reads. formulaic's own list misses those inside center(x)."""
    try:
        factors = [factor for term in Formula(formula) for factor in term.factors]
    except FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error}") from error
    names = {factor.expr for factor in factors if factor.eval_method.value == "lookup"}
    for factor in factors:
        if factor.eval_method.value == "python":
            names |= set(re.findall(_QUOTED, factor.expr))
            nodes = list(ast.walk(ast.parse(re.sub(_QUOTED, "0", factor.expr))))
            used = [n.func for n in nodes if isinstance(n, ast.Call)]
            used += [n.value for n in nodes if isinstance(n, ast.Attribute)]
            contrasts = {name for name in TRANSFORMS if name[0].isupper() and len(name) > 1}
            names |= {n.id for n in nodes if isinstance(n, ast.Name) and n not in used} - contrasts
    return sorted(names)


def formula_levels(df: pd.DataFrame, columns: list[Any]) -> dict[Any, list[Any]]:
    """Check the columns that a formula reads, and give the levels of text and categories."""
    check_columns(df, columns)
    levels = {}
    for name in columns:
        column, declared = df[name], isinstance(df[name].dtype, pd.CategoricalDtype)
        if declared_levels(column, name, stratum=True) is not None:
            found = column.cat.categories.tolist() if declared else sorted(column.unique())
            # Numbers with a decimal comma are text too, but are never meant as levels.
            if declared or not any(re.fullmatch(_DECIMAL_COMMA, level) for level in found):
                levels[name] = found
                continue
        check_finite(numbers(column, name)[:, None], [name])
    return levels


def check_levels(df: pd.DataFrame, levels: dict[Any, list[Any]]) -> None:
    for name, known in levels.items():
        unseen, remedy = ~df[name].isin(known), f"The levels at fit were {listing(known)}."
        fault = "has an unseen category"
        refuse_rows(unseen.to_numpy(), f"Column {name!r} of df", fault, remedy, df[name].array)


@contextmanager
def formula_errors() -> Iterator[None]:
    """formulaic only warns of an unseen level, and then takes it for the first."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(f"The formula cannot be applied to df: {error}") from error


def _expand(specification: Any, df: pd.DataFrame, **keywords: Any) -> Any:
    with formula_errors():
        return specification.get_model_matrix(df.reset_index(drop=True), context={}, **keywords)


@record("formula")
class Covariates:
    """The columns for an estimator: those of `formula`, or else `columns`; and the strata.

    It keeps the formula's training columns as plain data and rebuilds formulaic's state from them,
    so that a stored fitter does not depend on formulaic's version.
    """

    formula: str | None
    columns: list[Any]
    strata: list[Any]
    values: dict[str, Array]
    levels: dict[str, list[Any]]

    @classmethod
    def of(
        cls, df: pd.DataFrame, formula: str | None, taken: list[Any], strata: list[Any]
    ) -> "Covariates":
        if formula is None:
            return cls(
                None, [name for name in df.columns if name not in taken + strata], strata, {}, {}
            )
        if "~" in formula:
            raise ValueError("formula has only the covariates, such as 'age + C(sex)', and no '~'.")
        columns = formula_columns(formula)
        levels = formula_levels(df, columns)
        values = {name: np.array(df[name].tolist()) for name in columns}
        return cls(formula, columns, strata, values, levels)

    @cached_property
    def _specification(self) -> Any:
        frame = pd.DataFrame(self.values).astype(
            {n: pd.CategoricalDtype(v) for n, v in self.levels.items()}
        )
        return _expand(Formula(self.formula), frame, na_action="ignore").model_spec

    def __call__(self, df: pd.DataFrame) -> pd.DataFrame | None:
        check_columns(df, self.columns + self.strata)
        X = df[self.columns].reset_index(drop=True)
        if self.formula is not None and self.columns:
            check_levels(X, self.levels)
            formula_levels(X, [name for name in self.columns if name not in self.levels])
            X = pd.DataFrame(_expand(self._specification, X)).drop(
                columns="Intercept", errors="ignore"
            )
        X = pd.concat(
            [X, df[[name for name in self.strata if name not in X]].reset_index(drop=True)], axis=1
        )
        return X.rename(columns=str) if X.shape[1] else None
