"""What the two wrappers share: the table that suits a learner, and the check of its answer."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import get_tags

from skcr._common import Array, plain
from skcr.data._other_columns import LearnerColumns
from skcr.data._read import Data
from skcr.data._tables import column_of, declared_levels
from skcr.diagnostics._codes import Diagnostic
from skcr.estimators._learner_weights import comes_from, fit_weighted, parts_of
from skcr.results._learner_curves import is_lifelines
from skcr.results._learner_table import LearnerTable, explaining, learner_table, require_numbers
from skcr.targets._labels import as_list
from skcr.targets._records import Events
from skcr.targets._vectors import thin

# What LightGBM or XGBoost refuses in a column's name.
_REFUSED = re.compile(r'[\[\]{}<",:]')
# The most training rows that a learner is checked on.
_CHECKED = 2000
# A learner disagrees with the data beyond this ratio of events, and so many standard errors.
_RATIO, _ERRORS = 1.25, 3.0


class Form(NamedTuple):
    """One way to hand `X` to a learner."""

    columns: LearnerColumns
    table: LearnerTable
    names: list[str] | None


def _codes_categories(part: Any) -> bool:
    """Whether it is an encoder, or a model that was told to treat categories as such."""
    settings = part.get_params(deep=False) if hasattr(part, "get_params") else {}
    listed = [settings.get(name) for name in ("categorical_features", "categorical_feature")]
    if settings.get("enable_categorical") or settings.get("cat_features") is not None:
        return True
    if any(each is not None and str(each) not in ("auto", "from_dtype") for each in listed):
        return True
    return hasattr(part, "transform") and "Encoder" in type(part).__name__


def _accepted_names(names: list[str]) -> list[str]:
    """Without the refused characters, and distinct even though LightGBM writes _ for a space."""
    cleaned = pd.Index([_REFUSED.sub("_", name) for name in names])
    repeated = cleaned.str.replace(" ", "_").duplicated(keep=False)
    return [f"{name}_{j}" if repeated[j] else name for j, name in enumerate(cleaned)]


def _forms(learner: Any, data: Any) -> Iterator[Form]:
    """The likeliest form first. Categories are dummies, unless the learner codes them itself."""
    columns, parts = data.columns, parts_of(learner)
    dtypes = list(getattr(data.rows.table, "dtypes", ()))
    categories = [j for j, levels in enumerate(columns.levels) if levels is not None]
    whole = [
        j for j, each in enumerate(dtypes) if isinstance(each, np.dtype) and each.kind in "biu"
    ]
    # Each choice is the categories that stay as they are, and the numbers that keep their type.
    choices: list[tuple[list[int], list[int]]] = [([], []), (categories, whole)]
    if is_lifelines(learner):
        strata = as_list(vars(learner).get("strata"))
        choices = [([j for j in categories if columns.names[j] in strata], [])]
    picky = any(comes_from(part, "lightgbm", "xgboost") for part in parts)
    if any(map(_codes_categories, parts)):
        choices.reverse()
    elif not picky:
        # Levels too many for dummies must not reach a learner that would read them as numbers.
        for j in columns.other:
            declared_levels(column_of(data.rows.table, j), columns.names[j], stratum=False)
    for (own, typed), rename in product(choices, (True, False) if picky else (False,)):
        left = columns.keeping(own)
        dummies = {j: len(levels) for j, levels in enumerate(left.levels) if levels is not None}
        table = LearnerTable(dummies, {j: dtypes[j] for j in (*left.other, *typed)})
        if is_lifelines(learner):
            # It groups by its strata, and would make empty groups of a category's unused levels.
            table = LearnerTable(dummies, dict.fromkeys(left.other, np.dtype(object)))
        names = [
            label
            for name, levels in zip(left.names, left.levels, strict=True)
            for label in ([name] if levels is None else [f"{name}_{v}" for v in levels[1:]])
        ]
        if len(set(names)) < len(names):
            repeated = pd.Index(names)[pd.Index(names).duplicated()][0]
            raise ValueError(f"X has more than one column called {repeated!r}. Rename them.")
        names = _accepted_names(names) if rename else names
        yield Form(left, table, names if columns.named or is_lifelines(learner) else None)


def _misses_a_column(error: BaseException | None) -> bool:
    """Whether a learner looked for a column that this form of the table does not have."""
    while error is not None and not isinstance(error, KeyError | AttributeError):
        error = error.__cause__
    return error is not None


class Trainer:
    """Fits copies of a learner. The first fit settles the `form` of the table for all."""

    def __init__(self, learner: Any, data: Data) -> None:
        self.learner, self.rows, self.weight = learner, data.rows, data.target.weight
        self.others = _forms(learner, data)
        self.form, self.settled = next(self.others), False
        dummies = self.form.table.dummies
        self.has_columns = any(dummies.get(j, 2) > 1 for j in range(data.rows.design.shape[1]))
        if is_lifelines(learner):
            # lifelines would take a column of text, if its cells look like numbers.
            strata = as_list(vars(learner).get("strata"))
            require_numbers(self.rows, [j for j, n in enumerate(data.columns.names) if n in strata])

    def call(self, fit: Callable[[Any], Any]) -> Any:
        """What `fit` makes of the table."""
        with explaining(self.learner, self.rows):
            first: Exception | None = None
            while True:
                try:
                    fitted = fit(learner_table(self.rows, self.form.names, self.form.table))
                except Exception as error:
                    if self.settled or not _misses_a_column(error):
                        raise
                    first = first or error
                    if (form := next(self.others, None)) is None:
                        raise first from first.__cause__
                    self.form = form
                else:
                    self.settled = True
                    return fitted

    def fit(self, y: Array) -> Any:
        """A copy of a scikit-learn estimator, fitted to `y` with the rows' weights."""
        fit = partial(fit_weighted, self.learner, probe=not self.settled)
        return self.call(lambda X: fit(X, y.copy(), self.weight))


def with_input_tags(tags: Any, learner: Any) -> Any:
    """A wrapper takes missing values if its learner does."""
    if hasattr(learner, "__sklearn_tags__"):
        tags.input_tags.allow_nan = get_tags(learner).input_tags.allow_nan
    return tags


def checked_rows(events: Events) -> tuple[Array, Array]:
    """Rows that stand for all, evenly spaced in their outcomes, and their weights."""
    rows = thin(np.lexsort((events.time, events.code)), _CHECKED)
    return rows, events.weight[rows] * (len(events) / len(rows))


def disagreements(
    labels: Array, expected: Array, observed: Array, error: Array
) -> list[Diagnostic]:
    """The causes with far more or fewer events than expected. Shapes are (causes, times)."""
    gap = np.abs(expected - observed)
    far = (gap > _ERRORS * error) & (gap > (_RATIO - 1) * np.minimum(expected, observed))
    far &= error > 0
    worst = np.where(far, gap, 0.0).argmax(axis=1)
    return [
        Diagnostic(
            "learner_disagrees",
            plain(labels[k]),
            details={"expected": float(expected[k, j]), "observed": float(observed[k, j])},
        )
        for k, j in enumerate(worst)
        if far[k, j]
    ]
