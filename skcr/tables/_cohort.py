"""Tables of a target by group: who was followed, their risks, and the time that they lost."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, listing, warn
from skcr.exceptions import DataWarning
from skcr.metrics._frames import index_of, normal_limits, p_of_difference, weight_notes
from skcr.nonparametric._influence import ROUNDING, incidence_with_errors, restricted_means
from skcr.nonparametric._life_table import counts_at, life_table
from skcr.nonparametric._tests import gray_p
from skcr.results._curves import probability_interval
from skcr.results._estimates import normal_quantile
from skcr.tables._groups import Grouped
from skcr.targets._labels import positions
from skcr.targets._read import require_events, warn_if_cut
from skcr.targets._records import Events
from skcr.targets._vectors import as_time, as_times, later

EVENT_FREE = "event-free"


def _median_follow_up(length: Array, censored: Array) -> float:
    """The median of the reverse Kaplan–Meier curve; halfway along a stretch where it is a half."""
    table = life_table(Events(length, np.ones(len(length)), np.array([1]), censored * 1))
    followed = table.event_free()[1:]
    reached, passed = (table.times[followed < 0.5 + margin] for margin in (1e-9, -1e-9))
    if not len(reached):
        return np.nan
    return float(reached[0] + (passed[0] if len(passed) else table.times[-1])) / 2


def _description(events: Events) -> dict[str, Any]:
    length = events.time if events.entry is None else events.time - events.entry
    if events.subject is not None:
        length = np.bincount(events.subject, length)[events.subject[events.spells.last]]
    code = events.code[events.spells.last]
    censored, *counts = np.bincount(code, minlength=len(events.labels) + 1)
    by_cause, person_time = dict(zip(events.labels, counts, strict=True)), length.sum()
    rates = {f"rate_{cause}": count / (person_time or np.nan) for cause, count in by_cause.items()}
    return {
        "subjects": len(code),
        **{f"events_{cause}": count for cause, count in by_cause.items()},
        "censored": censored,
        "person_time": person_time,
        **rates,
        "median_follow_up": _median_follow_up(length, code == 0),
    }


def describe_target(y: Any, *, groups: Any = None) -> pd.DataFrame:
    """Describe a cohort: its subjects, their events, and for how long they were followed.

    Parameters
    ----------
    y : target of shape (n,)
        A multistate target is read as its first events.
    groups : array-like of shape (n,), optional
        A category keeps its declared order, and other labels are sorted. A subject stays in one
        group. By default the one group is ``"all"``.

    Returns
    -------
    DataFrame
        A row for each group, with the columns ``subjects``, ``events_<cause>``, ``censored``,
        ``person_time``, ``rate_<cause>`` (events per unit of person-time) and
        ``median_follow_up``. That is the reverse Kaplan–Meier median of the time under
        observation, and is NaN if too few subjects are censored for the curve to reach a half.

    Examples
    --------
    >>> import skcr
    >>> from skcr.tables import describe_target
    >>> y = skcr.datasets.load_mgus2().target
    >>> describe_target(y)[["subjects", "events_1", "events_2", "censored"]]
    ... # doctest: +NORMALIZE_WHITESPACE
           subjects  events_1  events_2  censored
    group
    all        1384       115       860       409
    """
    grouped = Grouped.of(y, groups)
    warn_if_cut(grouped.events, "describe_target")
    index = pd.Index(grouped.labels, name="group", tupleize_cols=False)
    table = pd.DataFrame([_description(events) for events in grouped], index)
    if len(unseen := table.index[table["person_time"] == 0]):
        warn(f"Every time is 0 in group {listing(unseen)}, which has no rates.", DataWarning)
    unknown = table.index[table["median_follow_up"].isna()]
    note = f"Too few subjects are censored to give a median follow-up in {listing(unknown)}."
    table.attrs["notes"] = [note] * bool(len(unknown))
    return table


def _ends_before(events: Events, time: float) -> bool:
    """Whether follow-up ends before `time`, with some subjects still event-free."""
    past = later(np.asarray(time), events.time.max())
    return bool(past and life_table(events).event_free()[-1] > ROUNDING)


def _warn_of_follow_up(grouped: Grouped, time: float, name: str) -> None:
    """Warn of the groups whose data do not carry their curves as far as `time`."""
    short, unseen = [], []
    for label, events in zip(grouped.labels, grouped, strict=True):
        if _ends_before(events, time):
            short.append(f"{label!r} at {events.time.max():g}")
        if events.entry is not None and 0 < time <= events.entry.min():
            unseen.append(f"{label!r} at {events.entry.min():g}")
    if short:
        warn(
            f"{name} reaches {time:g}, past the end of follow-up in group {', '.join(short)}. The "
            "last risks are carried forward, and may be too low. Use an earlier time.",
            DataWarning,
        )
    if unseen:
        warn(
            f"{name} ends at {time:g}, before the first entry in group {', '.join(unseen)}. No one "
            "was at risk by then, so the risks of 0 say nothing. Use a later time.",
            DataWarning,
        )
    grouped.warn_if_emptied(time)


def _entry_notes(grouped: Grouped) -> list[str]:
    """From when the groups' curves count, if that is not time 0."""
    firsts = [0.0 if events.entry is None else events.entry.min() for events in grouped]
    late = [f"{g!r} at {t:g}" for g, t in zip(grouped.labels, firsts, strict=True) if t > 0]
    note = f"The figures are for those event-free at the first entry, in group {', '.join(late)}."
    return [note] * bool(late)


def incidence_table(
    y: Any, times: Any, *, groups: Any = None, level: float = 0.95, sample_weight: Any = None
) -> pd.DataFrame:
    """Aalen–Johansen's risk of each cause by chosen times, with Gray's test between groups.

    Parameters
    ----------
    y : target of shape (n,)
    times : float or array-like of shape (T,)
        Past the end of a group's follow-up its last risks are given, with a warning.
    groups : array-like of shape (n,), optional
        As for `describe_target`.
    level : float, default=0.95
        The confidence of the intervals, which are those of ``AalenJohansen.predict_interval``.
    sample_weight : array-like of shape (n,), optional
        Frequencies: 2 is the row twice.

    Returns
    -------
    DataFrame
        Indexed by (group, cause, time), with the columns ``estimate``, ``se``, ``lower``,
        ``upper``, the subjects ``at_risk`` at the time, and the ``events`` of the cause up to it.
        With two or more groups, ``p`` is that of Gray's test of the cause over all of follow-up.
        The test does not hold under delayed entry, and the column is then left out.

    Examples
    --------
    >>> import skcr
    >>> from skcr.tables import incidence_table
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> table = incidence_table(y, [5, 10], groups=X["male"].map({0: "women", 1: "men"}))
    >>> table.loc[("women", 1, 10), ["estimate", "at_risk", "p"]].round(3).tolist()
    [0.074, 214.0, 0.274]
    """
    normal_quantile(level)
    grid, grouped = pd.unique(as_times(times)), Grouped.of(y, groups, sample_weight).in_time_order()
    events = require_events(grouped.events)
    _warn_of_follow_up(grouped, grid.max(), "times")
    by_group = []
    for own in grouped:
        (estimate, se), (at_risk, failed) = incidence_with_errors(own, grid), counts_at(own, grid)
        lower, upper = probability_interval(estimate, se**2, level).swapaxes(0, 1)
        by_group.append(np.broadcast_arrays(estimate, se, lower, upper, at_risk, failed))
    table = pd.DataFrame(
        np.moveaxis(np.array(by_group), 1, -1).reshape(-1, 6),
        index_of(list(product(grouped.labels, events.labels, grid)), ["group", "cause", "time"]),
        ["estimate", "se", "lower", "upper", "at_risk", "events"],
    )
    notes = weight_notes(events.weight)
    if not notes and events.size < 2**53:
        table = table.astype({"at_risk": np.int64, "events": np.int64})
    notes += _entry_notes(grouped)
    if len(grouped.labels) > 1 and events.delayed:
        notes.append("Gray's test does not hold under delayed entry. Use FineGray with wald_test.")
    elif len(grouped.labels) > 1:
        p = np.array([gray_p(events, grouped.position, k) for k in range(len(events.labels))])
        table["p"] = np.tile(np.repeat(p, len(grid)), len(grouped.labels))
        if np.isnan(p).any():
            notes.append(
                f"Gray's test has no p for cause {listing(events.labels[np.isnan(p)])}: none of "
                "its events happens while two groups are at risk."
            )
            warn(notes[-1], DataWarning)
    table.attrs["notes"] = notes
    return table


def restricted_mean_table(
    y: Any, horizon: Any, *, groups: Any = None, level: float = 0.95, sample_weight: Any = None
) -> pd.DataFrame:
    """The mean time up to a horizon that is event-free, and that is lost to each cause.

    These are the areas under Aalen–Johansen's curves from 0, and add up to `horizon`. Under delayed
    entry, the time before a group's first entry counts as event-free.

    Parameters
    ----------
    y : target of shape (n,)
    horizon : float
        Within follow-up. Past that of some groups only, their curves are carried forward, with a
        warning.
    groups, level, sample_weight
        As for `incidence_table`. The intervals are normal ones.

    Returns
    -------
    DataFrame
        Indexed by (group, state), where the states are ``"event-free"`` and the causes, with the
        columns ``estimate``, ``se``, ``lower`` and ``upper``. With two or more groups it has each
        one's ``difference`` from the first, with ``difference_se``, ``difference_lower``,
        ``difference_upper`` and ``p``, which are NaN in the first group's own rows.

    Examples
    --------
    >>> import skcr
    >>> from skcr.tables import restricted_mean_table
    >>> y = skcr.make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> restricted_mean_table(y, 4)["estimate"].tolist()
    [2.5, 1.0, 0.5]
    """
    normal_quantile(level)
    end, grouped = as_time(horizon, "horizon"), Grouped.of(y, groups, sample_weight).in_time_order()
    events = require_events(grouped.events)
    if np.isinf(end) or _ends_before(events, end):
        raise ValueError(
            f"horizon={end:g} is past the end of follow-up. The last usable time is "
            f"{float(events.time.max())!r}."
        )
    if positions([EVENT_FREE], events.labels)[0] >= 0:
        raise ValueError(
            f"y has a cause called {EVENT_FREE!r}, which is the name of the first state. If those "
            "rows had no event, name the label in censored=; if they had one, rename it."
        )
    _warn_of_follow_up(grouped, end, "horizon")
    estimate, se = np.swapaxes([restricted_means(own, end) for own in grouped], 0, 1)
    lower, upper = normal_limits(estimate, se, level, 0.0, end)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    if len(grouped.labels) > 1:
        gap, gap_se = estimate - estimate[0], np.hypot(se, se[0])
        gap[0] = gap_se[0] = np.nan
        lower, upper = normal_limits(gap, gap_se, level, -end, end)
        columns |= {"difference": gap, "difference_se": gap_se, "difference_lower": lower}
        columns |= {"difference_upper": upper, "p": p_of_difference(gap, gap_se)}
    rows = list(product(grouped.labels, [EVENT_FREE, *events.labels]))
    table = pd.DataFrame(
        {name: each.ravel() for name, each in columns.items()}, index_of(rows, ["group", "state"])
    )
    table.attrs["notes"] = weight_notes(events.weight) + _entry_notes(grouped)
    return table
