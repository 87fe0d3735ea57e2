"""From a frame, column names and a formula to the columns that an estimator takes."""

import ast
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from skcr._common import Array, listing, refuse_rows
from skcr.base._storage import record

_QUOTED = r"`([^`]*)`"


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


def _expand(specification: Any, df: pd.DataFrame, **keywords: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return specification.get_model_matrix(df.reset_index(drop=True), context={}, **keywords)
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(f"The formula cannot be applied to df: {error}") from error


@record("formula")
@dataclass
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
        check_columns(df, columns)
        categories = [name for name in columns if isinstance(df[name].dtype, pd.CategoricalDtype)]
        levels = {name: df[name].cat.categories.tolist() for name in categories}
        return cls(
            formula,
            columns,
            strata,
            {name: np.array(df[name].tolist()) for name in columns},
            levels,
        )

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
            for name, values in self.values.items():
                if values.dtype.kind == "U":
                    unseen = ~X[name].isin(self.levels.get(name, np.unique(values))).to_numpy()
                    remedy = "Only the levels at fit have a coefficient."
                    refuse_rows(
                        unseen,
                        f"Column {name!r} of df",
                        "has an unseen category",
                        remedy,
                        X[name].array,
                    )
            X = pd.DataFrame(_expand(self._specification, X)).drop(
                columns="Intercept", errors="ignore"
            )
        X = pd.concat(
            [X, df[[name for name in self.strata if name not in X]].reset_index(drop=True)], axis=1
        )
        return X.rename(columns=str) if X.shape[1] else None
