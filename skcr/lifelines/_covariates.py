"""From a frame and a formula to the columns that an estimator takes."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from skcr._common import Array, listing, plain
from skcr._public import record
from skcr.lifelines._expressions import Use, parse, uses
from skcr.lifelines._frames import (
    as_category,
    as_numbers,
    check_columns,
    is_category,
    levels_of,
    widest,
)

# Threads that change the filters of warnings at once can leave them changed.
_FILTERS = threading.RLock()


@contextmanager
def formula_errors() -> Iterator[None]:
    """formulaic only warns of an unseen level, and then takes it for the first."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(f"The formula cannot be applied to df: {error}") from error


def _expand(specification: Any, df: pd.DataFrame) -> Any:
    """formulaic would drop a row in which a term is missing, or code it as the first level."""
    with formula_errors(), np.errstate(all="ignore"):
        try:
            return specification.get_model_matrix(df, context={}, na_action="raise")
        except ValueError as error:
            if "null values" not in str(error):
                raise
            raise ValueError(
                f"A term of the formula is missing (NaN) in some rows of df: {error} Look for the "
                "logarithm of a negative number, or for a level that is not mapped."
            ) from error


@record("formula")
class Covariates:
    """The columns for an estimator: those of `formula`, or else `columns`; and the strata.

    It keeps their training `values` as plain data and rebuilds formulaic's state from them, so that
    a stored fitter does not depend on formulaic's version. The columns that have `levels` are
    categories, except those that came as `text`. A copy without rows has what was `learned`.
    """

    formula: str | None
    columns: list[Any]
    strata: list[Any]
    values: dict[Any, Array]
    levels: dict[Any, list[Any]]
    text: list[Any] = field(default_factory=list)
    learned: dict[str, Any] | None = None

    @classmethod
    def of(
        cls, df: pd.DataFrame, formula: str | None, taken: list[Any], strata: list[Any]
    ) -> "Covariates":
        """Without a formula, the columns are those of `df` that are not `taken`."""
        if formula is None:
            columns = [name for name in df.columns if name not in taken + strata]
        else:
            columns = sorted({use.column for use in uses(parse(formula), df.columns)})
        check_columns(df, columns + strata)
        values, levels = {}, {}
        for name in columns + strata:
            if (found := levels_of(df[name], name, stratum=name in strata)) is None:
                values[name] = widest(df[name], name).copy()
            else:
                values[name] = np.array(as_category(df[name], found, name), dtype=object)
                levels[name] = found
        text = [name for name in levels if not is_category(df[name])]
        return cls(formula, columns, strata, values, levels, text)

    def without_rows(self) -> "Covariates":
        """A copy that keeps what the formula learned, such as knots and means, and no row."""
        learned = self.learned
        if learned is None and self._has_terms:
            categories = {
                factor: [plain(level) for level in state["categories"]]
                for factor, (_, state) in self._specification.encoder_state.items()
                if "categories" in state
            }
            learned = {"transforms": deepcopy(self._specification.transform_state)}
            learned |= {"categories": categories, "terms": self._terms, "across": self.across_rows}
        empty = {name: np.empty(0, values.dtype) for name, values in self.values.items()}
        return replace(self, values=empty, learned=learned)

    @property
    def _has_terms(self) -> bool:
        return self.formula is not None and bool(self.columns)

    @cached_property
    def _uses(self) -> list[Use]:
        return [] if self.formula is None else list(uses(parse(self.formula), self.columns))

    def _column(self, column: pd.Series, name: Any) -> Any:
        if name in self.levels:
            category = as_category(column, self.levels[name], name)
            return pd.Series(category, dtype=object) if name in self.text else category
        if name not in self.values:
            return widest(column, name)
        numbers = as_numbers(column, name)
        if not any(use.exact and use.column == name for use in self._uses):
            return numbers
        with np.errstate(invalid="ignore"):
            narrow = numbers.astype(self.values[name].dtype)
        return narrow if np.array_equal(narrow, numbers) else numbers

    def as_at_fit(self, df: pd.DataFrame) -> pd.DataFrame:
        """The `columns` as the formula saw them at the fit, whatever dtypes they come in.

        formulaic decides anew what is a category, and does arithmetic in a column's own dtype.
        """
        check_columns(df, self.columns)
        columns = {name: self._column(df[name], name) for name in self.columns}
        return pd.DataFrame(columns, pd.RangeIndex(len(df)))

    def training(self, n_rows: int | None = None) -> pd.DataFrame:
        """The columns and the strata of the training frame, which had `n_rows` rows."""
        df = pd.DataFrame(self.values, None if n_rows is None else pd.RangeIndex(n_rows))
        for name, levels in self.levels.items():
            df[name] = as_category(df[name], levels, name)
        return df

    @cached_property
    def _training_columns(self) -> pd.DataFrame:
        return self.as_at_fit(self.training())

    @cached_property
    def _specification(self) -> Any:
        if self.learned is None:
            return _expand(parse(self.formula), self._training_columns).model_spec
        encoders = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
            for factor, levels in self.learned["categories"].items()
        }
        transforms = deepcopy(self.learned["transforms"])
        return ModelSpec(parse(self.formula), transform_state=transforms, encoder_state=encoders)

    @cached_property
    def _terms(self) -> dict[str, list[str]]:
        """From each term of the formula to the columns that it makes."""
        if self.learned is not None:
            return self.learned["terms"]
        return {str(each.term): list(each.columns) for each in self._specification.structure}

    @cached_property
    def across_rows(self) -> list[str]:
        """The terms, such as I(age - age.mean()), in which a row's value depends on the others.

        They show when a row with the least or the most of a column is taken alone.
        """
        if self.learned is not None:
            return self.learned["across"]
        called = sorted({use.column for use in self._uses if use.in_call})
        if not called:
            return []
        training = self._training_columns
        ranks = training[called].rank().to_numpy()
        whole = _expand(self._specification, training).astype(float)
        differs, rounding = np.zeros(whole.shape[1], dtype=bool), 1e-9 * whole.abs().max().array
        for row in {*ranks.argmin(axis=0), *ranks.argmax(axis=0)}:
            try:
                alone = _expand(self._specification, training.iloc[[row]]).astype(float)
            except ValueError:
                return [str(self.formula)]
            differs |= ~np.isclose(alone.iloc[0], whole.iloc[row], rtol=0.0, atol=rounding)
        return list(whole.columns[differs])

    def expanded(self, df: pd.DataFrame) -> pd.DataFrame:
        """The formula's terms for the rows of `df`, without an intercept."""
        given = self.as_at_fit(df)
        is_training = self.learned is None and given.equals(self._training_columns)
        if not is_training and self.across_rows:
            raise ValueError(
                f"The formula's {listing(self.across_rows)} is computed from all the rows at "
                "once, so it would mean something else for other rows than at the fit. Use "
                "center(x) or scale(x), which remember the fit, or write the number in the formula."
            )
        X = pd.DataFrame(_expand(self._specification, given))
        return X.drop(columns="Intercept", errors="ignore")

    def terms_of(self, name: Any) -> list[Any]:
        """What the estimator calls a column of the frame or a term of the formula.

        A column stands for the terms that use it alone, such as a category's levels.
        """
        if not (self._has_terms and isinstance(name, str)):
            return [name]
        if any(name in made for made in self._terms.values()):
            return [name]
        found = [
            made
            for term in parse(self.formula)
            if str(term) == name or {use.column for use in uses([term], self.columns)} == {name}
            for made in self._terms[str(term)]
        ]
        return found or [name]

    def dummies(self) -> dict[str, tuple[str, str, str]]:
        """From a column that compares a level with the reference to (term, level, reference)."""
        learned = self.without_rows().learned
        out: dict[str, tuple[str, str, str]] = {}
        for term, levels in {} if learned is None else learned["categories"].items():
            names = {f"{term}[T.{level}]": str(level) for level in levels}
            made = [name for name in self._terms.get(term, []) if name in names]
            if made and len(made) == len(names) - 1:
                (reference,) = (level for name, level in names.items() if name not in made)
                out |= {name: (term, names[name], reference) for name in made}
        return out

    def for_rows(self, df: pd.DataFrame) -> pd.DataFrame:
        """The estimator's `X` for predictions: it has its rows even if it has no column."""
        X = self(df)
        return pd.DataFrame(index=range(len(df))) if X is None else X

    def __call__(self, df: pd.DataFrame) -> pd.DataFrame | None:
        """The estimator's `X`; None if it has no column."""
        check_columns(df, self.columns + self.strata)
        X = self.expanded(df) if self._has_terms else df[self.columns].reset_index(drop=True)
        strata = df[[name for name in self.strata if name not in X]].reset_index(drop=True)
        X = pd.concat([X, strata], axis=1)
        return X.rename(columns=str) if X.shape[1] else None
