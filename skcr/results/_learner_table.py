"""The table that another library's model is given, at the fit and at prediction."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array
from skcr._parallel import describe
from skcr._public import record
from skcr.data._other_columns import TableRows
from skcr.data._tables import check_finite, column_of, declared_levels, input_names, numbers


@record("learner_table")
class LearnerTable:
    """What becomes of the columns of `X`, by position. Any that is not listed becomes floats.

    Attributes
    ----------
    dummies : dict
        The number of levels of each category that is coded against its first.
    kept : dict
        The type, at the fit, of each column that is handed on as it is.
    """

    dummies: dict[int, int]
    kept: dict[int, Any]

    def columns(self, rows: TableRows) -> Iterator[Any]:
        for position, values in enumerate(rows.design.T):
            if position in self.kept:
                yield _as_at_fit(rows.column(position), values, self.kept[position])
            elif position in self.dummies:
                missing = rows.column(position).isna().to_numpy()
                for level in range(1, self.dummies[position]):
                    yield np.where(missing, np.nan, values == level)
            else:
                yield values


def _as_at_fit(column: pd.Series, values: Array, dtype: Any) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        given = column.astype(object)
        unseen = given[given.notna() & ~given.isin(dtype.categories)].unique().tolist()
        levels = [*dtype.categories, *unseen] if unseen else dtype.categories
        return pd.Categorical(given, levels, ordered=dtype.ordered)
    if dtype.kind in "biu":
        return column if column.dtype == dtype else values
    if dtype.kind in "mM":
        return column
    # scikit-learn's imputers know NaN for missing, and neither None nor pandas' NA.
    return pd.Series(np.where(column.isna(), np.nan, column.to_numpy(dtype=object)), dtype=object)


def learner_table(rows: Any, names: list[str] | None, table: LearnerTable | None) -> Any:
    """A new table, which the learner may overwrite. It is a frame if there are `names`, so that
    an inner pipeline can pick columns by name, or if it has more than numbers.
    """
    if table is None or not (table.dummies or table.kept):
        design = rows.design.copy(order="K")
        return design if names is None else pd.DataFrame(design, columns=names, copy=False)
    frame = pd.DataFrame(dict(enumerate(table.columns(rows))), pd.RangeIndex(len(rows)), copy=True)
    if names is not None:
        return frame.set_axis(names, axis=1)
    return frame if table.kept else frame.to_numpy(dtype=np.float64, copy=True)


def require_numbers(rows: Any, but: Container[int] = ()) -> None:
    """Raise for what our own regressions could not take, in any column `but` some."""
    if not isinstance(rows, TableRows):
        return
    for position, name in enumerate(input_names(rows.table)):
        if position in but:
            continue
        column = column_of(rows.table, position)
        levels = rows.levels[position] or declared_levels(column, name, stratum=False)
        values = np.where(column.isna(), np.nan, 0.0) if levels else numbers(column, name)
        check_finite(values[:, None], [name])


@contextmanager
def explaining(learner: Any, rows: Any) -> Iterator[None]:
    """If the learner fails on a table that is not complete numbers, say where it is not."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError, ArithmeticError) as error:
        try:
            require_numbers(rows)
        except ValueError as fault:
            raise ValueError(
                f"{type(learner).__name__} failed, perhaps because of what is in X. {fault} "
                f"Its own error was {describe(error)}"
            ) from error
        except TypeError:
            pass  # Cells of a kind that we know nothing about.
        raise
