"""Pseudo-observations: the exact jackknife of Aalen–Johansen."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skcr._arrays import BLOCK, blocks, divide
from skcr._common import Array, check_result_size
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._product_integral import integrate_jumps
from skcr.targets._read import fix_causes, read_events, require_events
from skcr.targets._records import Events
from skcr.targets._vectors import as_times, steps_by


def _by_block(events: Events, times: Array) -> Iterator[tuple[slice, Array]]:
    """n F̂ − (n − 1) F̂₋ᵢ for each cause, time and row of a block: shape (K, T, rows).

    Leaving a row out lowers each risk set up to its own time by one, whichever row it is. So one
    pass with the lowered risk sets serves all rows, and after its own time each rejoins the
    original hazards. With weights, one copy is left out, or the smallest weight if that is less.
    """
    table, unit = life_table(events), min(1.0, float(events.weight.min()))
    copies, stops = events.weight.sum() / unit, steps_by(table.times, times)
    fewer = table.at_risk - unit
    fewer[fewer < 1e-9 * unit] = 0.0
    start = np.zeros((len(events.labels), 1))
    whole = np.hstack([start, integrate_jumps(divide(table.failed, table.at_risk))[0]])
    free = table.event_free()
    lowered, lowered_free = integrate_jumps(divide(table.failed, fewer))
    lowered = np.hstack([start, lowered])
    reached = whole[:, stops, None]
    waiting = reached + (copies - 1.0) * (reached - lowered[:, stops, None])
    for rows in blocks(len(events), len(whole) * len(times), 4 * BLOCK):
        own = events.ranked.exit[rows]
        is_own = events.code[rows] == np.arange(1, len(whole) + 1)[:, None]
        jump = divide(table.failed.take(own, axis=1) - unit * is_own, fewer.take(own))
        before = lowered_free.take(own)
        ratio = divide(before * (1.0 - jump.sum(axis=0)), free.take(own + 1))
        # After its own time, a row's curve without it is `level + ratio · F̂`.
        level = lowered.take(own, axis=1) + before * jump - ratio * whole.take(own + 1, axis=1)
        level *= copies - 1.0
        factor = 1.0 + (copies - 1.0) * (1.0 - ratio)
        # Products with 0 and 1 are exact, and faster than a choice that has no pattern.
        done, values = own < stops[:, None], reached * factor
        values -= level[:, None]
        values *= done
        values += waiting * ~done
        yield rows, values


def _check_size(events: Events, times: Array) -> None:
    check_result_size(len(events), len(events.labels) + 1, len(times), remedy="Merge rare causes")


def pseudo_risks(events: Events, times: Array) -> Array:
    """The pseudo-observations of each cause: shape (K, T, n)."""
    _check_size(events, times)
    out = np.empty((len(events.labels), len(times), len(events)))
    for rows, values in _by_block(events, times):
        out[..., rows] = values
    return out


def jackknife(events: Events, times: Array) -> Array:
    """The same in the shape (n, K + 1, T), with slice 0 for the event-free."""
    _check_size(events, times)
    out = np.empty((len(events), len(events.labels) + 1, len(times)))
    for rows, values in _by_block(events, times):
        out[rows, 0], out[rows, 1:] = 1.0 - values.sum(axis=0).T, values.transpose(2, 0, 1)
    return out


def pseudo_observations(y: Any, times: Any, *, causes: Any = None) -> Array:
    """The jackknife pseudo-observations of the Aalen–Johansen estimate, in O(n log n).

    Without censoring, they are each row's indicators of its state. They equal R's
    ``prodlim::jackknife``, and not the infinitesimal version of ``survival::pseudo``.

    Parameters
    ----------
    y : target of shape (n,)
        Without delayed entry.
    times : float or array-like of shape (T,)
        Past the last observation, the values stay as they were there.
    causes : list of labels, optional
        Fixes the causes, which are sorted. One that `y` does not have gets zeros.

    Returns
    -------
    array of shape (n, K + 1, T)
        Slice 0 is for being event-free. With `subject` there is one row for each subject, in the
        order of their first rows in `y`.

    Examples
    --------
    >>> from skcr import make_target, pseudo_observations
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 0, 1, 2])
    >>> pseudo_observations(y, 3)[:, 1, 0].round(2)
    array([ 1. ,  0.5,  1.5, -0.5])
    """
    events = fix_causes(require_events(read_events(y)), causes)
    if events.delayed:
        raise ValueError("Pseudo-observations are biased under delayed entry. Use FineGray.")
    return jackknife(events if events.subject is None else events.joined(), as_times(times))
