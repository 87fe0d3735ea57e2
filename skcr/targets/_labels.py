"""Labels of causes, outcomes and groups: when two are the same, and how they are shown."""

import unicodedata
from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_lengths, listing, plain, refuse_rows
from skcr.targets._vectors import as_vector, titled

# Whole numbers below this are counted, which is faster than hashing them.
_SMALL_CODES = 1000


def shown(label: Any) -> Any:
    """A label as a plain Python value: 1 for 1.0, and text without surrounding space."""
    label = plain(label)
    if isinstance(label, bytes):
        label = label.decode()
    if isinstance(label, float) and label.is_integer() and abs(label) < 2**62:
        return int(label)
    return unicodedata.normalize("NFC", label).strip() if isinstance(label, str) else label


def key(label: Any) -> str:
    """What two labels share if they are one label."""
    if type(label) in (int, np.int64):
        return str(label)
    label = shown(label)
    text = str(int(label) if isinstance(label, bool) else label)
    return unicodedata.normalize("NFKC", text).casefold()


def as_list(labels: Any) -> list[Any]:
    """One label or several, as a list."""
    if labels is None:
        return []
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
        return [labels]
    return list(labels)


def sorted_labels(labels: Iterable[Any]) -> Array:
    """Distinct labels in order, as an array of numbers or of text."""
    values = [shown(label) for label in labels]
    if all(isinstance(value, int | float) for value in values):
        return np.sort(np.array(values))
    return np.array(sorted(map(str, values), key=key))


def encode(values: Any, name: str) -> tuple[Array, Array]:
    """The sorted distinct labels, and each row's position among them."""
    array = as_vector(values, name)
    if array.dtype.kind in "mM" and name == "event":
        raise ValueError("event holds dates or durations. Are `time` and `event` swapped?")
    whole = np.ascontiguousarray(array) if array.dtype.kind == "i" else np.empty(0, dtype=int)
    if len(whole) and whole.min() >= 0 and whole.max() < _SMALL_CODES:
        seen = np.bincount(whole) > 0
        return np.flatnonzero(seen).astype(whole.dtype), (seen.cumsum() - 1).take(whole)
    name, (codes, found) = titled(values, name), pd.factorize(array)
    missing = codes < 0
    remedy = "Give each row a label, or drop those rows."
    if name.partition(" (")[0] == "event":
        remedy += " If they are the censored ones, build the target with censored=np.nan."
    if array.dtype.kind in "biufmM":
        refuse_rows(missing, name, "is missing (NaN)", remedy)
        if found.dtype.kind == "f" and np.all((found == found.round()) & (abs(found) < 2**62)):
            found = found.astype(np.int64)
        labels, position = np.unique(found, return_inverse=True)
        return labels, position[codes]
    keys = [key(label) for label in found]
    blank = np.array([not name for name in keys] + [True])
    refuse_rows(blank[codes], name, "is missing (NaN or blank)", remedy)
    spellings: dict[str, dict[Any, int]] = {}
    for label, same, count in zip(found, keys, np.bincount(codes), strict=True):
        counts = spellings.setdefault(same, {})
        counts[shown(label)] = counts.get(shown(label), 0) + count
    # Equal counts go by the alphabet, so that the order of the rows does not decide.
    labels = sorted_labels(
        max(sorted(counts, key=str), key=counts.__getitem__) for counts in spellings.values()
    )
    return labels, positions(found, labels)[codes]


def positions(labels: Iterable[Any], among: Iterable[Any]) -> Array:
    """The position of each label among others, or -1."""
    known = {key(label): index for index, label in enumerate(among)}
    return np.array([known.get(key(label), -1) for label in labels], dtype=np.intp)


def find(label: Any, among: Iterable[Any], name: str, kind: str = "causes") -> int:
    """The position of the label that the argument `name` gives."""
    options = list(among)
    position = int(positions([label], options)[0])
    if position < 0:
        raise ValueError(
            f"{name}={plain(label)!r} is not among the {kind}. Use one of {listing(options)}."
        )
    return position


def as_groups(values: Any, name: str, y: Any) -> Array:
    """Each row's group, numbered from 0. Identifiers are compared exactly."""
    array = as_vector(values, name)
    check_lengths(**{"y": y, name: array})
    codes = pd.factorize(array)[0]
    refuse_rows(codes < 0, name, "is missing (NaN)", "Give each row a group, or drop those rows.")
    return codes


def is_censored(labels: Array, censored: Any, declared: Iterable[Any] = ()) -> Array:
    """Which `labels` mean censoring. `declared` holds a categorical's levels, used or not."""
    marks = as_list(censored)
    found = positions(labels, marks) >= 0
    numeric = labels.dtype.kind in "biuf" and all(isinstance(shown(m), Number) for m in marks)
    if marks and not (found.any() or numeric or (positions(declared, marks) >= 0).any()):
        raise ValueError(
            f"No label of event is the censored label ({listing(marks)}); the labels found are "
            f"{listing(labels)}. Name the one that means censored with censored=, or pass "
            "censored=[] if no row is censored."
        )
    return found


def unused_label(causes: Array) -> Any:
    """A label for censoring that is none of the `causes`."""
    taken = {key(cause) for cause in causes}
    label: Any = "censored" if causes.dtype.kind in "UO" else 0
    while key(label) in taken:
        label = label + "_" if isinstance(label, str) else label - 1
    return label
