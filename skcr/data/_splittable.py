"""A user's table, in a form whose rows can be taken for folds and resamples."""

from typing import Any

import narwhals.stable.v2 as nw

from skcr._common import check_lengths
from skcr.data._frames import to_pandas


def splittable(X: Any, y: Any) -> Any:
    """`X` in memory, such that any subset of its rows has the levels of the whole table.

    A polars frame stays one, since the steps of a pipeline may be written for it.
    """
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame) and frame.implementation.is_polars():
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        for name in [name for name, dtype in frame.schema.items() if dtype == nw.Categorical]:
            levels = to_pandas(frame[name].to_native()).cat.categories.tolist()
            frame = frame.with_columns(frame[name].cast(nw.String).cast(nw.Enum(levels)))
        X = frame.to_native()
    else:
        X = to_pandas(X)
    check_lengths(X=range(X.shape[0]) if hasattr(X, "shape") else X, y=y)
    return X
