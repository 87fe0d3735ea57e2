"""Codings of `X` for models that need no complete table of numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Columns, NewRows, Rows
from skcr.data._supports import Supports
from skcr.data._tables import (
    MAX_LEVELS,
    as_numeric,
    check_finite,
    column_of,
    declared_levels,
    find_levels,
    is_text,
    level_codes,
    numbers,
    refuse_spoiled_numbers,
)

# Text is taken for numbers that were misread if it has so many distinct values, and this share of
# its cells are numerals. Labels such as the stages "1", "2", "3" and "4a" are fewer.
_MANY_VALUES, _MOSTLY = 20, 0.9


@record("strata_columns")
class StrataColumns(Columns):
    """Only the strata are read. The other columns may hold anything."""

    @classmethod
    def _levels_of(cls, column: pd.Series, name: str, stratum: bool) -> list[Any] | None:
        return declared_levels(column, name, stratum=True) if stratum else None

    def in_design(self) -> Array:
        return np.empty(0, dtype=np.intp)

    def code(self, table: Any) -> tuple[Array, Array]:
        none = np.empty((len(table), 0))
        return none, np.column_stack([none, *(self._values(table, j) for j in self.strata)])

    def read(self, table: Any) -> Rows:
        return Rows(np.empty((len(table), 0)), self._strata_of(table))


@dataclass(frozen=True)
class _ColumnForColumn(Columns):
    """The design has one column for each of `X`, and NaN where a value is missing."""

    def expanded(self) -> tuple[list[str], Array]:
        return self.names, np.arange(len(self.names))

    def code(self, table: Any) -> tuple[Array, Array]:
        if (design := as_numeric(table) if self._all_numbers() else None) is None:
            design = np.empty(table.shape, order="F")
            for position in range(len(self.names)):
                design[:, position] = self._values(table, position)
        return design, np.empty((len(table), 0))

    def _level_values(self, table: Any, position: int) -> Array:
        """Each row's position among a category's levels, or NaN."""
        column, levels = column_of(table, position), self.levels[position] or []
        pool = self.pools.get(position)
        codes = level_codes(column, levels, self.names[position], pool, allow_missing=True)
        return np.where(codes < 0, np.nan, codes)


@record("raw_columns")
class RawColumns(_ColumnForColumn):
    """Numbers, and levels as their positions. Text is a category that declares no levels, so a
    value that the training rows lack counts as missing.
    """

    # The positions of the columns that were text.
    text: tuple[int, ...] = ()

    @classmethod
    def _levels_of(cls, column: pd.Series, name: str, stratum: bool) -> list[Any] | None:
        if is_text(column):
            if column.nunique() > _MANY_VALUES:
                refuse_spoiled_numbers(column, name, _MOSTLY)
                if pd.to_numeric(column.dropna(), errors="coerce").notna().all():
                    numbers(column, name)  # Raises: only the user knows what "1.234" is.
            column = column.astype(str).where(column.notna()).astype("category")
        return declared_levels(column, name, stratum=False)

    @classmethod
    def of(cls, table: Any, strata: Any) -> "RawColumns":
        found = super().of(table, strata)
        text = [j for j, own in enumerate(found.levels) if own and is_text(column_of(table, j))]
        return replace(found, text=tuple(text))

    def _values(self, table: Any, position: int) -> Array:
        if (levels := self.levels[position]) is None:
            return numbers(column_of(table, position), self.names[position])
        if position not in self.text:
            return self._level_values(table, position)
        codes = find_levels(column_of(table, position), levels)
        return np.where(codes < 0, np.nan, codes)

    def code(self, table: Any) -> tuple[Array, Array]:
        design, strata = super().code(table)
        check_finite(design, self.names, allow_missing=True)
        return design, strata

    def read(self, table: Any) -> Rows:
        for position, name in enumerate(self.names):
            check_finite(self._values(table, position)[:, None], [name], allow_missing=True)
        return NewRows(table, self._strata_of(table), self)

    def new_design(self, table: Any) -> Array:
        return self.code(table)[0]


@dataclass(frozen=True)
class TableRows(Rows):
    """Subjects for another library's model: they are the rows `place` of the user's `table`."""

    table: Any
    place: Array
    # Those of each category that becomes dummies.
    levels: list[list[Any] | None]

    def take(self, rows: Any) -> "TableRows":
        return replace(
            self, design=self.design[rows], stratum=self.stratum[rows], place=self.place[rows]
        )

    def column(self, position: int) -> pd.Series:
        return column_of(self.table, position).iloc[self.place].reset_index(drop=True)


@record("learner_columns")
class LearnerColumns(_ColumnForColumn):
    """Any table, which is handed on. The design has its numbers, and the positions of levels
    that become dummies. Of any other column it tells only which rows are equal.
    """

    # The positions of those other columns: text, dates, and categories that stay categories.
    other: tuple[int, ...] = ()

    @classmethod
    def _levels_of(cls, column: pd.Series, name: str, stratum: bool) -> list[Any] | None:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return None
        too_many = len(column.cat.categories) > MAX_LEVELS
        return None if too_many else declared_levels(column, name, stratum=False)

    @classmethod
    def of(cls, table: Any, strata: Any) -> "LearnerColumns":
        found = super().of(table, strata)
        other = [
            j
            for j, dtype in enumerate(getattr(table, "dtypes", ()))
            if dtype.kind not in "biuf" and found.levels[j] is None
            if as_numeric(table.iloc[:, [j]]) is None
        ]
        return replace(found, other=tuple(other))

    def keeping(self, categories: list[int]) -> "LearnerColumns":
        """With some `categories` left to the learner, whatever their levels."""
        levels = [None if j in categories else own for j, own in enumerate(self.levels)]
        return replace(self, levels=levels, other=tuple(sorted({*self.other, *categories})))

    def _values(self, table: Any, position: int) -> Array:
        if self.levels[position] is not None:
            return self._level_values(table, position)
        column = column_of(table, position)
        if position in self.other:
            return pd.factorize(column.astype(str))[0]
        return numbers(column, self.names[position])

    def training_rows(self, rows: Rows, table: Any, used: Array) -> Rows:
        return TableRows(rows.design, rows.stratum, table, used, self.levels)

    def read(self, table: Any) -> Rows:
        place = np.arange(len(table))
        return TableRows(self.code(table)[0], np.zeros_like(place), table, place, self.levels)


def coding_for(supports: Supports) -> type[Columns]:
    """The coding that an estimator's declaration asks for."""
    if not supports.covariates:
        return StrataColumns
    return {"numbers": Columns, "raw": RawColumns, "learner": LearnerColumns}[supports.table]
