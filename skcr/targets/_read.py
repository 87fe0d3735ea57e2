"""Recognise and check whatever was passed as `y`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from skcr._common import Array, listing, warn
from skcr.data._frames import to_pandas
from skcr.diagnostics._codes import CODES
from skcr.exceptions import DataWarning
from skcr.targets._build import (
    DEATH,
    as_indicator,
    check_cause_count,
    check_order,
    check_stages,
    make_multistate_target,
    make_target,
)
from skcr.targets._labels import as_list, encode, find, key, positions, sorted_labels
from skcr.targets._records import Events, Outcomes
from skcr.targets._spells import as_subjects, check_spells
from skcr.targets._vectors import as_durations, as_weights

_FORMS = (
    "Build it with skcr.make_target(time=..., event=...). A scikit-survival array, or a frame "
    "with the columns `event` and `time` or `duration`, will also do."
)
# What people call the time of entry. Passed over, it would bias every estimate.
_ENTRY = re.compile(r"(t|time)?(entry|enter|start)(time|age)?|age(at)?entry")


def _field_names(y: Any) -> list[str]:
    if y is None:
        raise ValueError(f"This requires y to be passed, but the target y is None. {_FORMS}")
    names = (
        y.columns if hasattr(y, "columns") else getattr(getattr(y, "dtype", None), "names", None)
    )
    if names is None or (isinstance(y, np.ndarray) and y.ndim != 1):
        raise ValueError(f"y is not a survival target. {_FORMS}")
    if not len(y):
        raise ValueError("y has no rows. A target needs at least one.")
    return list(names)


def is_multivariate(y: Any) -> bool:
    """Whether `y` comes from `make_multivariate_target`."""
    return isinstance(y, np.ndarray) and "time" in _field_names(y) and bool(y.dtype["time"].names)


def _as_built(y: Any) -> dict[str, Any]:
    """The columns of any accepted `y`, under the names that our builders give them."""
    names = _field_names(y := to_pandas(y))
    if is_multivariate(y):
        raise ValueError(
            "y has several outcomes per subject, and is not a competing-risks target. Fit it "
            "with PlackettDale, or build a target of first events with make_target."
        )
    if isinstance(y, np.ndarray) and len(names) == 2:
        flags = [name for name in names if y.dtype[name].kind == "b"]
        if len(flags) == 1:
            (other,) = set(names) - set(flags)
            return {"event": y[flags[0]], "time": y[other], "observed": y[flags[0]]}
    clocks = [name for name in ("time", "duration") if name in names]
    if "event" not in names or len(clocks) != 1:
        raise ValueError(f"y has the fields {listing(names)}. {_FORMS}")
    others = [name for name in names if _ENTRY.fullmatch(re.sub(r"[\W_]", "", key(name)))]
    if others and "entry" not in names:
        raise ValueError(
            f"y has the field {others[0]!r}, which would not be read. If it is the time of "
            "delayed entry, call it 'entry'; if not, leave it out."
        )
    known = ("event", "observed", "entry", "censor_time", "subject", "death", "death_time")
    columns = {"time": y[clocks[0]]} | {name: y[name] for name in known if name in names}
    if "death_time" not in columns or "death" not in columns:
        columns = {name: columns[name] for name in columns if not name.startswith("death")}
    elif "entry" in columns or "censor_time" in columns:
        raise ValueError("A multistate y cannot have entry or censor_time. Leave those fields out.")
    if "subject" in columns and "entry" not in columns and not isinstance(y, np.ndarray):
        # Without entry times these are no spells, and such a column is a mere identifier.
        del columns["subject"]
    if "observed" in columns:
        return columns
    built = (make_multistate_target if "death" in columns else make_target)(**columns)
    return {name: built[name] for name in _field_names(built)}


def read_events(y: Any, sample_weight: Any = None, *, both: Any = None) -> Events:
    """Check a competing-risks or multistate target. Rows of weight 0 are kept."""
    columns = _as_built(y)
    time = as_durations(columns["time"], "time")
    observed = np.asarray(columns["observed"])
    if observed.dtype.kind != "b":
        observed = as_indicator(observed, "observed")
    found, position = encode(columns["event"], "event")
    is_cause = np.bincount(position, observed, len(found)) > 0
    labels = found[is_cause]
    check_cause_count(len(labels))
    code = np.cumsum(is_cause)[position] * observed
    extra: dict[str, Any] = {
        name: as_durations(columns[name], name, finite=name != "censor_time")
        for name in ("entry", "censor_time", "death_time")
        if name in columns
    }
    check_order(time, extra.get("entry"), extra.get("censor_time"))
    if "subject" in columns:
        extra["subject"] = as_subjects(columns["subject"])[1]
        check_spells(extra["subject"], time, extra.get("entry"), observed)
    if "death" in columns:
        extra["death"] = as_indicator(columns["death"], "death")
        time = np.where(observed, time, extra["death_time"])
        check_stages(labels, time, extra["death_time"])
        labels = np.array([*labels.tolist(), DEATH], dtype=object)
        code[~observed & extra["death"]] = len(labels)
    events = Events(time, as_weights(sample_weight, time), labels, code, **extra)
    return events if both is None else _mark_both(events, both)


def subject_names(y: Any) -> Array:
    """The identifier of each row's subject, in a target that has them."""
    return as_subjects(_as_built(y)["subject"])[0]


def _mark_both(events: Events, both: Any) -> Events:
    """Take the label for simultaneous events out of the causes."""
    rows = events.cases(both)
    labels = events.labels[positions(events.labels, [both]) < 0]
    single = replace(events, code=events.code * ~rows).with_causes(labels)
    return replace(single, code=single.code + rows, both=rows)


def discount_never_at_risk(events: Events) -> Events:
    """Give no weight to rows censored at time 0, unless some event is at time 0 too.

    Left in, they would dilute pseudo-observations and the penalty, and move calibration's bins.
    """
    at_start, failed = events.time == 0, events.weight * events.observed
    if at_start.any() and failed.any() and not failed[at_start].any():
        return replace(events, weight=events.weight * ~at_start)
    return events


def weighted_rows(events: Events) -> Events:
    """Without the rows of weight 0, and without the causes that only they have."""
    if events.weight.all():
        return events
    events = events.take(events.weight > 0)
    keep = events.present()
    if events.death is not None:
        keep[-1] = True
    return events.with_causes(events.labels[keep])


def require_events(events: Events) -> Events:
    if not events.observed.any():
        raise ValueError(
            f"y has no events: all {len(events)} rows are censored. Check the censored= label "
            "of the target, and the weights."
        )
    return events


def fix_causes(events: Events, causes: Any) -> Events:
    """Code a target against the sorted `causes`, if those are given."""
    if causes is None:
        return events
    given = as_list(causes)
    if not given or len({key(cause) for cause in given}) < len(given):
        raise ValueError(f"causes must list each cause once; got [{listing(given)}].")
    check_cause_count(len(given))
    # The data's own spelling is the one to show.
    spelling = {key(label): label for label in events.labels}
    given = [spelling.get(key(cause), cause) for cause in given]
    if events.death is None:
        return events.with_causes(sorted_labels(given))
    non_fatal = sorted_labels(cause for cause in given if key(cause) != DEATH)
    return events.with_causes(np.array([*non_fatal.tolist(), DEATH], dtype=object))


def read_outcomes(y: Any, sample_weight: Any = None) -> Outcomes:
    """Check a multivariate target. Rows of weight 0 are kept."""
    _field_names(y)
    if not is_multivariate(y):
        raise ValueError(
            "y has one time per subject, and PlackettDale needs several: build it with "
            "make_multivariate_target. For competing risks, use GompertzCIF, ClaytonJointCR, "
            "CauseSpecificCox or FineGray."
        )
    names = y.dtype["time"].names
    time = np.column_stack([as_durations(y["time"][n], f"time of outcome {n!r}") for n in names])
    event = np.column_stack([y["event"][name] for name in names])
    numbered = all(name.isascii() and name.isdigit() and str(int(name)) == name for name in names)
    labels = np.array([int(name) for name in names] if numbered else names)
    return Outcomes(time, as_weights(sample_weight, time), labels, event)


def to_sksurv(y: Any, *, cause: Any = None) -> Array:
    """Convert a target to scikit-survival's two-field array.

    Parameters
    ----------
    y : target of shape (n,)
        Without delayed entry, which scikit-survival cannot represent.
    cause : label, optional
        The event of interest; other causes count as censored. By default any event counts.

    Returns
    -------
    structured array of shape (n,)
        With the fields ``event`` (bool) and ``time`` (float).

    Examples
    --------
    >>> from skcr import make_target, to_sksurv
    >>> to_sksurv(make_target(time=[1, 2, 3], event=[2, 1, 0]), cause=1)["event"]
    array([False,  True, False])
    """
    events = read_events(y)
    if events.has_entries:
        raise ValueError(
            "y has delayed entry or spells, which a scikit-survival target cannot hold. Use a "
            "model that takes entry, such as CauseSpecificCox."
        )
    out = np.empty(len(events), [("event", "?"), ("time", "f8")])
    out["time"] = events.time
    out["event"] = (
        events.observed if cause is None else events.code == find(cause, events.labels, "cause") + 1
    )
    return out


def warn_if_cut(events: Any, what: str) -> None:
    """Warn that `what` takes each row for a subject, if the rows look like subjects' spells."""
    if isinstance(events, Events) and events.looks_cut:
        warn(CODES["cut_rows"].advice.format(what=what), DataWarning)


def by_subject(events: Events, what: str) -> tuple[Events, Array]:
    """One row for each subject that has weight, and the number of the subject's first row.

    `what` names the caller, for a warning about rows that look like spells of unnamed subjects.
    """
    rows, events = np.flatnonzero(events.weight), weighted_rows(events)
    warn_if_cut(events, what)
    return (
        (events, rows) if events.subject is None else (events.joined(), rows[events.spells.first])
    )
