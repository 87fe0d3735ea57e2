"""The three builders of `y`."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_lengths, listing, refuse_rows
from skcr.data._frames import to_pandas
from skcr.targets._labels import (
    as_list,
    encode,
    is_censored,
    key,
    positions,
    shown,
    sorted_labels,
    unused_label,
)
from skcr.targets._spelling import warn_of_misspellings
from skcr.targets._spells import as_subjects, check_spells
from skcr.targets._vectors import (
    as_durations,
    as_numbers,
    as_vector,
    check_durations,
    later,
    titled,
)

MAX_CAUSES = 50
MAX_OUTCOMES = 30
DEATH = "death"


def structured(**fields: Array) -> Array:
    """A structured array with a copy of each field."""
    out = np.empty(len(fields["time"]), [(name, value.dtype) for name, value in fields.items()])
    for name, value in fields.items():
        out[name] = value
    return out


def check_cause_count(count: int) -> None:
    if count > MAX_CAUSES:
        raise ValueError(
            f"event has {count} causes, and the limit is {MAX_CAUSES}. Are `time` and `event` "
            "swapped? If not, merge rare causes."
        )


def check_order(time: Array, entry: Array | None, censor_time: Array | None) -> None:
    """Raise unless entry < time <= censor_time."""
    if entry is not None:
        remedy = "A row is at risk on (entry, time]: correct or drop those rows."
        refuse_rows(~later(time, entry), "entry", "is at or after time", remedy, entry)
    if censor_time is not None:
        remedy = "It is when follow-up would have ended, so it cannot be before the row's time."
        refuse_rows(later(time, censor_time), "censor_time", "is before time", remedy, censor_time)


def check_stages(causes: Array, time: Array, death_time: Array) -> None:
    """Raise unless non-fatal events have their own names and come before death."""
    if positions([DEATH], causes)[0] >= 0:
        raise ValueError(
            "event has the label 'death', but holds non-fatal events only. Record deaths in "
            "death= and death_time=, and give those rows the censored label in event."
        )
    remedy = "Death or last contact cannot precede the event; both times share one origin."
    refuse_rows(later(time, death_time), "death_time", "is before time", remedy, death_time)


def as_indicator(values: Any, name: str) -> Array:
    """Booleans, from True and False or from 1 and 0."""
    labels, codes = encode(values, name)
    meaning = positions(labels, [0, 1, "false", "true"])
    remedy = "Use 1 or True where it happened, and 0 or False where it did not."
    refuse_rows(
        (meaning < 0)[codes], titled(values, name), "is neither 0 nor 1", remedy, labels[codes]
    )
    return (meaning % 2 == 1)[codes]


def _label_missing(event: Any, censored: Any) -> tuple[Any, list[Any]]:
    """If `censored` has a missing value or a blank, give the rows without a label an unused one.

    That label, if there is one, is returned in a list.
    """
    marks = [None] if censored is None else as_list(censored)
    if not any(pd.isna(mark) is True or not key(mark) for mark in marks):
        return event, []
    values = as_vector(event, "event")
    codes, found = pd.factorize(values)
    missing = np.array([not key(label) for label in found] + [True])[codes]
    if not missing.any():
        return event, []
    label = unused_label(sorted_labels([each for each in found if key(each)]))
    filled = pd.Series(np.where(missing, label, values.astype(object))).infer_objects()
    return filled.rename(getattr(event, "name", None)), [label]


def _events(event: Any, censored: Any) -> tuple[Array, Array, Array]:
    """Each row's label, whether it is an event, and the causes."""
    event, added = _label_missing(event, censored)
    censored = [*as_list(censored), *added]
    labels, codes = encode(event, "event")
    if not len(codes):
        raise ValueError("event is empty. A target needs at least one row.")
    check_cause_count(len(labels) - min(len(labels), len(as_list(censored))))
    declared = getattr(getattr(to_pandas(event), "dtype", None), "categories", ())
    is_cause = ~is_censored(labels, censored, declared)
    check_cause_count(int(is_cause.sum()))
    own = positions(labels, added) < 0
    warn_of_misspellings(
        labels[own], np.bincount(codes)[own], is_cause[own], titled(event, "event")
    )
    return labels[codes], is_cause[codes], labels[is_cause]


def make_target(
    *,
    time: Any,
    event: Any,
    censored: Any = 0,
    entry: Any = None,
    censor_time: Any = None,
    subject: Any = None,
) -> Array:
    """Build `y` for a competing-risks model.

    Parameters
    ----------
    time : array-like of shape (n,)
        Time to the event or to censoring. A timedelta is read as days.
    event : array-like of shape (n,)
        What happened, as any labels. Text is matched without case or surrounding space.
        Labels that look like misspellings of one another get a warning.
    censored : label or list of labels, default=0
        The labels that mean censoring. Pass ``[]`` for text labels with no censored row, and
        ``np.nan`` if censored rows have no label: they then get one that no cause has.
    entry : array-like of shape (n,), optional
        Delayed entry: the row is at risk on (entry, time].
    censor_time : array-like of shape (n,), optional
        When follow-up would have ended, if that is known for every row. `FineGray` uses it in
        place of censoring weights; other models' likelihoods do not depend on it.
    subject : array-like of shape (n,), optional
        Who each row belongs to, as numbers or text. A subject's rows are spells (entry, time], as
        for covariates that change. They may have gaps but may not overlap, and only the last may
        end in an event. Counts, penalties, sandwiches, folds and resamples then go by subject.

    Returns
    -------
    structured array of shape (n,)
        With the fields ``event`` (the label), ``time`` (float) and ``observed`` (False where
        censored), and ``entry``, ``censor_time`` (floats) and ``subject`` if they were given.

    Examples
    --------
    >>> from skcr import make_target
    >>> y = make_target(time=[2, 5, 7], event=["relapse", "alive", "Death"], censored="alive")
    >>> y["observed"]
    array([ True, False,  True])
    """
    label, observed, _ = _events(event, censored)
    times = {"time": as_durations(time, "time")}
    if entry is not None:
        times["entry"] = as_durations(entry, "entry")
    if censor_time is not None:
        times["censor_time"] = as_durations(censor_time, "censor_time", finite=False)
    check_lengths(event=label, **times)
    check_order(times["time"], times.get("entry"), times.get("censor_time"))
    if subject is not None:
        times["subject"], number = as_subjects(subject)
        check_lengths(event=label, subject=number)
        check_spells(number, times["time"], times.get("entry"), observed)
    return structured(event=label, time=times.pop("time"), observed=observed, **times)


def make_multistate_target(
    *, event: Any, time: Any, death: Any, death_time: Any, censored: Any = 0
) -> Array:
    """Build `y` for non-fatal events followed by death.

    Competing-risks estimators and metrics read it as its first event: a non-fatal one, or
    ``"death"`` without one.

    Parameters
    ----------
    event : array-like of shape (n,)
        The non-fatal event, or `censored` where there was none.
    time : array-like of shape (n,)
        Time of the non-fatal event. It is ignored, and may be missing, where there was none.
    death : array-like of shape (n,)
        True or 1 for a death, False or 0 for a subject last seen alive.
    death_time : array-like of shape (n,)
        Time of death or last contact, from the same origin as `time`.
    censored : label or list of labels, default=0
        The labels of `event` that mean no non-fatal event.

    Returns
    -------
    structured array of shape (n,)
        With the fields ``event`` (the label), ``time`` (float; ``death_time`` where there was no
        event), ``observed`` (whether there was one), ``death`` (bool) and ``death_time`` (float).

    Examples
    --------
    >>> from skcr import make_multistate_target
    >>> y = make_multistate_target(event=[1, 0], time=[2, None], death=[1, 0], death_time=[3, 6])
    >>> y["time"]
    array([2., 6.])
    """
    label, observed, causes = _events(event, censored)
    start = as_numbers(time, "time", durations=True)
    died, end = as_indicator(death, "death"), as_durations(death_time, "death_time")
    check_lengths(event=label, time=start, death=died, death_time=end)
    start = check_durations(np.where(observed, start, end), titled(time, "time"))
    check_stages(causes, start, end)
    return structured(event=label, time=start, observed=observed, death=died, death_time=end)


def _table(values: Any, name: str) -> tuple[list[Any], list[Any] | None]:
    """The columns of a frame or an array, and a frame's names for them."""
    if isinstance(values := to_pandas(values), pd.DataFrame):
        return [column for _, column in values.items()], list(values.columns)
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have the shape (rows, outcomes); got {array.shape}.")
    return list(array.reshape(len(array), -1).T), None


def make_multivariate_target(*, event: Any, time: Any, names: Any = None) -> Array:
    """Build `y` for several correlated survival times per subject.

    Parameters
    ----------
    event : array or frame of shape (n, k)
        True or 1 where the outcome happened, False or 0 where it is censored.
    time : array or frame of shape (n, k)
        The matching times, with the outcomes in the same order.
    names : list of k labels, optional
        By default the column names of `time`, else those of `event`, else 0 to k − 1.

    Returns
    -------
    structured array of shape (n,)
        With the fields ``event`` (bool) and ``time`` (float), each of which has one field per
        outcome: ``y["time"]["left"]``.

    Examples
    --------
    >>> from skcr import make_multivariate_target
    >>> y = make_multivariate_target(
    ...     event=[[1, 0], [1, 1]], time=[[3, 9], [4, 5]], names=["left", "right"]
    ... )
    >>> y["time"]["right"]
    array([9., 5.])
    """
    events, event_names = _table(event, "event")
    times, time_names = _table(time, "time")
    shapes = [(len(columns[0]) if columns else 0, len(columns)) for columns in (events, times)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The shapes differ: event has {shapes[0]} and time has {shapes[1]}. "
            "Give both one row per subject and one column per outcome."
        )
    if len(times) < 2:
        raise ValueError(
            "event and time have a single outcome, and at least two are needed. "
            "For one time per subject, use make_target."
        )
    if len(times) > MAX_OUTCOMES:
        raise ValueError(
            f"There are {len(times)} outcomes, and the limit is {MAX_OUTCOMES}. Are rows and "
            "columns swapped? If not, analyse the outcomes in groups."
        )
    if event_names and time_names != event_names and set(time_names or ()) == set(event_names):
        raise ValueError(
            "event and time have the same columns in different orders. Use event[time.columns]."
        )
    chosen = (time_names or event_names or range(len(times))) if names is None else as_list(names)
    labels = [str(shown(name)) for name in chosen]
    if len({key(label) for label in labels} - {""}) != len(times) or len(labels) != len(times):
        raise ValueError(f"names must be {len(times)} distinct labels; got {listing(labels)}.")
    y = np.empty(
        shapes[0][0],
        [("event", [(name, "?") for name in labels]), ("time", [(name, "f8") for name in labels])],
    )
    for label, happened, when in zip(labels, events, times, strict=True):
        y["event"][label] = as_indicator(happened, f"event of outcome {label!r}")
        y["time"][label] = as_durations(when, f"time of outcome {label!r}")
    return y
