"""From `X` to a centred and scaled design matrix and strata, at fit and at prediction."""

from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from skcr._arrays import by_column, mean_squares, take_rows, weighted_gram
from skcr._common import Array, listing, refuse_rows
from skcr._public import record
from skcr.data._tables import (
    check_finite,
    column_of,
    declared_levels,
    find_columns,
    input_names,
    level_codes,
    numbers,
)
from skcr.targets._labels import as_list

MAX_COEFFICIENTS = 10_000
# Up to this many rows, taking a column out of a frame costs more than checking it.
_SHORT_TABLE = 20_000


@record("rows")
class Rows:
    """Subjects as a model sees them: `design` has the shape (rows, columns)."""

    design: Array
    stratum: Array

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, rows: Any) -> "Rows":
        return Rows(take_rows(self.design, rows), self.stratum[rows])


class NewRows(Rows):
    """Subjects that are coded when asked for, so that predicting in blocks copies no whole X."""

    _table: Any
    _columns: "Columns"

    def __init__(self, table: Any, stratum: Array, columns: "Columns") -> None:
        vars(self).update(_table=table, stratum=stratum, _columns=columns)

    @cached_property
    def design(self) -> Array:  # type: ignore[override]
        return self.take(slice(None)).design

    def take(self, rows: Any) -> Rows:
        some = getattr(self._table, "iloc", self._table)[rows]
        return Rows(self._columns.new_design(some), self.stratum[rows])


def check_size(n_coefficients: int) -> None:
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model would have {n_coefficients} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS}. Select columns, or merge the levels of categories. With an L1 "
            "penalty, CauseSpecificCox and FineGray count only the columns that it keeps."
        )


@record("columns")
class Columns:
    """How the columns of `X` are coded. The design leaves out those that define strata."""

    names: list[str]
    # Whether `X` came with these names, as scikit-learn judges it.
    named: bool
    levels: list[list[Any] | None]
    strata: list[int]
    # The combinations of the strata's values, one to a row.
    seen: Array = field(default_factory=lambda: np.empty((1, 0)))
    center: Array = field(default_factory=lambda: np.empty(0))
    scale: Array = field(default_factory=lambda: np.empty(0))
    # By position, what `pooled_levels` gives: levels that a fold of a polars frame may lack.
    pools: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def _levels_of(cls, column: pd.Series, name: str, stratum: bool) -> list[Any] | None:
        return declared_levels(column, name, stratum=stratum)

    @classmethod
    def of(cls, table: Any, strata: Any) -> Self:
        names = input_names(table)
        chosen = find_columns(strata, names, "strata")
        levels: list[list[Any] | None] = [None] * len(names)
        seen = BaseEstimator()
        if isinstance(table, pd.DataFrame):
            for j, dtype in enumerate(table.dtypes):
                if dtype.kind not in "biuf" or isinstance(dtype, pd.CategoricalDtype):
                    levels[j] = cls._levels_of(table.iloc[:, j], names[j], j in chosen)
            validate_data(seen, table, skip_check_array=True)
        columns = cls(names, hasattr(seen, "feature_names_in_"), levels, chosen)
        expanded = columns.expanded()[0]
        if len(set(expanded)) < len(expanded):
            repeated = pd.Index(expanded)[pd.Index(expanded).duplicated()].unique()
            raise ValueError(f"X has more than one column called {listing(repeated)}. Rename them.")
        return columns

    def expanded(self) -> tuple[list[str], Array]:
        """The names of the coefficients, and the column of `X` that each comes from."""
        return self._expanded

    @cached_property
    def _expanded(self) -> tuple[list[str], Array]:
        if not self._categories:
            return self.names, np.arange(len(self.names))
        pairs = [
            (label, position)
            for position, (name, levels) in enumerate(zip(self.names, self.levels, strict=True))
            for label in ([name] if levels is None else [f"{name}_{v}" for v in levels[1:]])
        ]
        return [label for label, _ in pairs], np.array([j for _, j in pairs], dtype=np.intp)

    @cached_property
    def _categories(self) -> list[int]:
        return [j for j, levels in enumerate(self.levels) if levels is not None]

    def in_design(self) -> Array:
        """The coefficients that have a column in the design."""
        source = self.expanded()[1]
        return (
            np.flatnonzero(~np.isin(source, self.strata)) if self.strata else np.arange(len(source))
        )

    def sources(self) -> Array:
        """The column of `X` that each column of the design comes from."""
        return self.expanded()[1][self.in_design()]

    def design_names(self) -> list[str]:
        names = self.expanded()[0]
        return [names[j] for j in self.in_design().tolist()]

    def select(self, wanted: Any, argument: str) -> Array:
        """The design's columns that come from the `wanted` columns of `X`, or are so called."""
        if isinstance(wanted, Mapping):
            find_columns(wanted, self.names, argument)  # Raises.
        if not (wanted := as_list(wanted)):
            return np.zeros(len(self.in_design()), dtype=bool)
        labels = self.design_names()
        dummies = {name for name in wanted if isinstance(name, str)} & set(labels) - set(self.names)
        whole = [name for name in wanted if not (isinstance(name, str) and name in dummies)]
        chosen = find_columns(whole, self.names, argument)
        if set(chosen) & set(self.strata):
            raise ValueError(f"{argument} names a column of strata, which has no coefficient.")
        return np.isin(self.sources(), chosen) | np.array([n in dummies for n in labels], bool)

    def _values(self, table: Any, position: int) -> Array:
        """A column, checked: its numbers, or each row's position among its levels.

        A level that is only in the pool has the position -1, and so is coded like the reference.
        """
        column, name = column_of(table, position), self.names[position]
        levels, pool = self.levels[position], self.pools.get(position)
        values = (
            numbers(column, name) if levels is None else level_codes(column, levels, name, pool)
        )
        check_finite(values[:, None], [name])
        return values

    def _all_numbers(self) -> bool:
        return not (self.strata or self._categories)

    def _plain(self, table: Any) -> tuple[Array, Array]:
        """Which columns hold NumPy's numbers and are no strata; and those, checked all at once."""
        plain = np.ones(len(self.names), dtype=bool)
        if isinstance(table, pd.DataFrame):
            plain[:] = [isinstance(t, np.dtype) and t.kind in "biuf" for t in table.dtypes.tolist()]
        plain[self.strata + self._categories] = False
        some = table if plain.all() else getattr(table, "iloc", table)[:, plain]
        values = some.to_numpy(np.float64) if isinstance(some, pd.DataFrame) else some
        if not np.isfinite(values.sum()):
            for position in range(len(self.names)):
                self._values(table, position)  # Raises at the first column that has any fault.
        return plain, values

    def code(self, table: Any) -> tuple[Array, Array]:
        """The design in the units of `X` (it may be `X` itself), and the strata's values."""
        plain, values = self._plain(table)
        if plain.all():
            return values, np.empty((len(table), 0))
        source = self.sources()
        design = np.empty((len(table), len(source)), order="F")
        design[:, plain[source]], strata = values, np.empty((len(table), len(self.strata)))
        for position in np.flatnonzero(~plain).tolist():
            values, levels = self._values(table, position), self.levels[position]
            if position in self.strata:
                strata[:, self.strata.index(position)] = values
                continue
            coded = values[:, None] if levels is None else values[:, None] == range(1, len(levels))
            design[:, slice(*np.searchsorted(source, [position, position + 1]))] = coded
        return design, strata

    def learn(
        self, design: Array, strata: Array, weight: Any, *, wide: bool = False
    ) -> tuple["Columns", Rows, Array]:
        """This coding with the training rows' strata, those rows, and unless they are `wide`,
        their correlations.

        With a `weight`, it also centres and scales `design`, in place.
        """
        stratum, n_columns = _combinations(strata), design.shape[1]
        seen = strata[np.unique(stratum, return_index=True)[1] if self.strata else [0]]
        center, scale, gram = np.zeros(n_columns), np.ones(n_columns), np.empty((0, 0))
        if weight is not None:
            share = weight / weight.sum()
            center = share @ design
            design -= center
            gram = gram if wide else weighted_gram(design, share)
            squares = mean_squares(design, share) if wide else np.diag(gram)
            if not np.isfinite(squares).all():
                name = self.design_names()[int(np.argmin(np.isfinite(squares)))]
                raise ValueError(f"Column {name!r} of X is too large to square. Change its unit.")
            # The rounding of the mean is itself an offset, which a constant column would show.
            flat = np.flatnonzero(np.sqrt(squares) <= 1e-4 * np.abs(center))
            offset = np.bincount(flat, share @ design[:, flat], n_columns)
            spread = np.sqrt(np.maximum(squares - offset**2, 0.0))
            scale = np.where(spread <= 1e-13 * np.abs(center), np.inf, spread)
            design *= 1.0 / scale
            gram = gram if wide else gram / scale / scale[:, None]
        return replace(self, seen=seen, center=center, scale=scale), Rows(design, stratum), gram

    def training_rows(self, rows: Rows, table: Any, used: Array) -> Rows:
        """What an estimator gets of the `used` rows of `table`, which were coded as `rows`."""
        return rows

    def read(self, table: Any) -> Rows:
        """New subjects, coded as the training rows were."""
        # All rows are checked at once, so that an error counts them and names the first.
        if isinstance(table, np.ndarray) and self._all_numbers():
            check_finite(table, self.names)
        else:
            # A long table is not copied for this, and a wide one not taken apart.
            together = len(table) <= _SHORT_TABLE
            apart = ~self._plain(table)[0] if together else np.ones(len(self.names), dtype=bool)
            for position in np.flatnonzero(apart).tolist():
                self._values(table, position)
        return NewRows(table, self._strata_of(table), self)

    def new_design(self, table: Any) -> Array:
        scaled = by_column(self.code(table)[0])
        with np.errstate(all="ignore"):
            scaled -= self.center
            scaled *= 1.0 / self.scale
        # Far beyond any data, but small enough for sums and products to stay finite.
        return np.clip(scaled, -1e30, 1e30, out=scaled)

    def _strata_of(self, table: Any) -> Array:
        stratum = np.broadcast_to(np.intp(0), len(table))
        if self.strata:
            strata = np.column_stack([self._values(table, position) for position in self.strata])
            both = _combinations(np.concatenate([self.seen, strata]))
            known = np.full(both.max() + 1, -1)
            known[both[: len(self.seen)]] = np.arange(len(self.seen))
            stratum = known[both[len(self.seen) :]]
            if (stratum < 0).any():
                for j in self.strata:  # A level of a pool has no name, and no baseline.
                    replace(self, pools={})._values(table, j)
                first = self.stratum_name(strata[int(stratum.argmin())])
                remedy = f"That one is {first}. Only strata with training rows have a baseline."
                refuse_rows(stratum < 0, "X", "has an unseen stratum", remedy)
        return stratum

    def stratum_name(self, values: Array) -> str:
        shown = [
            f"{value:g}" if (levels := self.levels[j]) is None else str(levels[int(value)])
            for j, value in zip(self.strata, values, strict=True)
        ]
        return ", ".join(f"{self.names[j]}={v}" for j, v in zip(self.strata, shown, strict=True))

    def empty_levels(self) -> Array:
        """The dummies that are idle because a declared level has no training rows.

        If that is the reference level, the first level that has rows stands in for it.
        """
        source, idle = self.sources(), np.zeros(len(self.center), dtype=bool)
        for position in self._categories:
            if len(own := np.flatnonzero(source == position)):
                idle[own] = self.center[own] == 0
                if self.center[own].sum() > 1 - 1e-12 and (self.center[own] > 0).sum() > 1:
                    idle[own[np.argmax(self.center[own] > 0)]] = True
        return idle


def _combinations(values: Array) -> Array:
    """Number the distinct rows of a matrix in sorted order."""
    codes = np.zeros(len(values), dtype=np.intp)
    for column in values.T:
        own, found = pd.factorize(column, sort=True)
        codes = pd.factorize(codes * len(found) + own, sort=True)[0]
    return codes
