"""What folds and resamples keep whole: subjects, and groups of subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import repack_fields
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from skcr._common import Array, refuse_rows
from skcr._parallel import take
from skcr.data._frames import to_pandas
from skcr.targets._labels import as_groups
from skcr.targets._read import is_multivariate, read_events, read_outcomes

Fold = tuple[Array, Array]


@dataclass(frozen=True)
class Units:
    """Sets of rows, numbered from 0 in the order in which they first appear.

    `number` has each row's unit. `first` and `last` have the row at which each begins and ends.
    """

    number: Array
    first: Array
    last: Array

    @classmethod
    def of_groups(cls, group: Array) -> "Units":
        number = pd.factorize(group)[0]
        first = np.unique(number, return_index=True)[1]
        return cls(number, first, first)

    @classmethod
    def of_subjects(cls, target: Any) -> "Units":
        """Of a checked target. Where it names no subjects, each row is one."""
        if target.subject is None:
            return cls.of_groups(np.arange(len(target)))
        number = pd.factorize(target.subject)[0]
        order = np.argsort(number[target.spells.first])
        return cls(number, target.spells.first[order], target.spells.last[order])

    def __len__(self) -> int:
        return len(self.first)

    @property
    def are_rows(self) -> bool:
        return len(self.first) == len(self.number)

    def rows(self, units: Array) -> Array:
        """The rows of some units, in the order of `units`, which may have repeats."""
        sizes = np.bincount(self.number)
        starts, lengths = (np.cumsum(sizes) - sizes)[units], sizes[units]
        shift = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return np.argsort(self.number, kind="stable")[np.arange(len(shift)) + shift]

    def group_of_each(self, groups: Any, name: str) -> Array:
        """Each subject's group, from the argument `name`, which has one for each row."""
        group = as_groups(groups, name, self.number)
        remedy = f"{name} may join subjects, and may not split one: give its rows one value."
        own = group[self.first]
        refuse_rows(group != own[self.number], name, "changes within a subject", remedy)
        return own

    def split_by(self, folds: list[Fold]) -> bool:
        """Whether a fold trains and tests on one unit."""
        return any(np.isin(self.number[test], self.number[train]).any() for train, test in folds)

    def torn_by(self, folds: list[Fold]) -> bool:
        """Whether a side of a fold has some of a unit's rows and not all."""
        sides = (np.unique(side) for fold in folds for side in fold)
        sizes = np.bincount(self.number)
        return any(sizes[np.unique(self.number[side])].sum() > len(side) for side in sides)


def read_any(y: Any, sample_weight: Any = None) -> Any:
    """Check a target of any kind."""
    return (read_outcomes if is_multivariate(y) else read_events)(y, sample_weight)


def with_field(y: Any, name: str, values: Array) -> Any:
    """A copy of a user's target, with one field set or added."""
    if isinstance(y := to_pandas(y), pd.DataFrame):
        return y.assign(**{name: values})
    fields = {field: y[field] for field in y.dtype.names}
    if len(fields) == 2 and not is_multivariate(y):
        # Only an array of two fields may call them anything.
        flag, clock = sorted(fields, key=lambda field: y.dtype[field].kind != "b")
        if y.dtype[flag].kind == "b":
            fields = {"event": y[flag], "time": y[clock], "observed": y[flag]}
    fields[name] = values
    out = np.empty(len(y), [(field, column.dtype) for field, column in fields.items()])
    for field, column in fields.items():
        out[field] = column
    return out


def without_fields(y: Any, *names: str) -> Any:
    """A user's target, as an array or a pandas frame, less any of the fields `names`."""
    if isinstance(y, pd.DataFrame):
        return y.drop(columns=list(names), errors="ignore")
    return repack_fields(y[[field for field in y.dtype.names if field not in names]])


def ignores_groups(splitter: Any) -> bool:
    """Whether it is one of scikit-learn's splitters that make no use of `groups`."""
    known = type(splitter).__module__.startswith("sklearn.")
    return known and not get_routing_for_object(splitter).consumes("split", ["groups"])


def _positions(folds: Any) -> list[Fold]:
    sides = ([np.asarray(side) for side in fold] for fold in folds)
    pairs = ([np.flatnonzero(s) if s.dtype.kind == "b" else s for s in fold] for fold in sides)
    return [(train, test) for train, test in pairs]


def split_units(cv: Any, X: Any, y: Any, units: Units, groups: Array | None) -> list[Fold]:
    """The rows of the folds of `cv`, which is shown one row for each of `units`.

    `groups` has a value for each row. Folds that were fixed beforehand are of rows, and are
    returned as they are.
    """
    splitter = check_cv(cv)
    X = np.zeros((len(units.number), 1)) if X is None else X
    fixed = isinstance(cv, PredefinedSplit) or not (hasattr(cv, "split") or np.isscalar(cv))
    if ignores_groups(splitter):
        groups = None
    if not (units.are_rows or (fixed and cv is not None)):
        shown = take(X, units.first), take(y, units.last), take(groups, units.first)
        folds = _positions(splitter.split(*shown))
        # A splitter of the user's may hold rows' positions, whatever it is shown.
        if all(side.max(initial=0) < len(units) for fold in folds for side in fold):
            return [(units.rows(train), units.rows(test)) for train, test in folds]
    return _positions(splitter.split(X, y, groups))


def split_subjects(cv: Any, X: Any, y: Any, groups: Array | None) -> list[Fold]:
    """The folds of `cv`, which must keep each subject of `y` whole."""
    subjects = Units.of_subjects(target := read_any(y))
    if groups is not None:
        subjects.group_of_each(groups, "groups")
    elif target.subject is not None and not type(cv).__module__.startswith("skcr."):
        groups = subjects.number  # GroupKFold and its like then need no other groups.
    folds = split_units(cv, X, y, subjects, groups)
    if not subjects.are_rows and (subjects.split_by(folds) or subjects.torn_by(folds)):
        raise ValueError(
            "cv splits the rows of a subject. Keep each subject whole in every fold, or give a "
            "number or a splitter such as CauseStratifiedKFold, which is then applied to subjects."
        )
    return folds
