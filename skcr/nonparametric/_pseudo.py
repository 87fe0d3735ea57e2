"""Pseudo-observations: the exact jackknife of Aalen–Johansen."""

from typing import Any

import numpy as np

from skcr._arrays import blocks, divide
from skcr._common import Array, check_result_size
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._product_integral import integrate_jumps
from skcr.targets._read import fix_causes, read_events, require_events
from skcr.targets._records import Events
from skcr.targets._vectors import as_times, steps_by


def jackknife(events: Events, times: Array) -> Array:
    """n F̂ − (n − 1) F̂₋ᵢ for each row, cause and time, with slice 0 for the event-free.

    Leaving a row out lowers each risk set up to its own time by one, whichever row it is. So one
    pass with the lowered risk sets serves all rows, and after its own time each rejoins the
    original hazards. With weights, one copy is left out, or the smallest weight if that is less.
    """
    shape = (len(events), len(events.labels) + 1, len(times))
    check_result_size(*shape, remedy="Merge rare causes")
    table, unit = life_table(events), min(1.0, float(events.weight.min()))
    copies, stops = events.weight.sum() / unit, steps_by(table.times, times)
    fewer = table.at_risk - unit
    fewer[fewer < 1e-9 * unit] = 0.0
    start = np.zeros((len(events.labels), 1))
    whole = np.hstack([start, integrate_jumps(divide(table.failed, table.at_risk))[0]])
    free = table.event_free()
    lowered, lowered_free = integrate_jumps(divide(table.failed, fewer))
    lowered = np.hstack([start, lowered])
    out = np.empty(shape)
    for rows in blocks(len(events), shape[1] * shape[2], 200_000):
        own = events.ranked.exit[rows]
        is_own = events.code[rows] == np.arange(1, shape[1])[:, None]
        jump = divide(table.failed[:, own] - unit * is_own, fewer[own])
        at_own = lowered[:, own] + lowered_free[own] * jump
        ratio = divide(lowered_free[own] * (1.0 - jump.sum(axis=0)), free[own + 1])
        rejoined = (at_own - ratio * whole[:, own + 1]).T[:, :, None] + ratio[
            :, None, None
        ] * whole[:, stops]
        without = np.where((own[:, None] < stops)[:, None], rejoined, lowered[:, stops])
        out[rows, 1:] = whole[:, stops] + (copies - 1.0) * (whole[:, stops] - without)
        out[rows, 0] = 1.0 - out[rows, 1:].sum(axis=1)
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
