"""Standard errors by the infinitesimal jackknife, as R's ``survfit`` has them.

A row's influence is the derivative of an estimate by the row's weight. Weights are frequencies,
and the influences of a subject's rows are added up before they are squared.
"""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from skcr._arrays import divide
from skcr._common import Array
from skcr.data._subjects import first_weights
from skcr.nonparametric._life_table import LifeTable, life_table
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by

# A probability this close to 0 is 0, but for rounding.
ROUNDING = 1e-12


def running(values: Array) -> Array:
    """The sums of the first 0, 1, 2, … values along the last axis."""
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)


def over_survivors(table: LifeTable) -> Array:
    """1 / (1 − hazard) at each time; 0 where all who are at risk fail, and nothing comes later."""
    left = 1.0 - divide(table.failed.sum(axis=0), table.at_risk)
    return divide(1.0, left * (left > ROUNDING))


def hazard_influence(
    table: LifeTable, slopes: Array, code: Array, exit: Array, enter: Array | None
) -> Array:
    """Each row's influence on a function of the hazard jumps of `table`.

    `slopes` has the function's derivatives by the jumps, in the shape (causes, times) or one for
    all causes. A row raises the jump at its own event, and lowers all for which it is at risk.
    """
    own = np.broadcast_to(divide(slopes, table.at_risk), table.failed.shape)
    expected = running(divide((own * table.failed).sum(axis=0), table.at_risk))
    influence = np.where(code > 0, own[code - 1, exit], 0.0) - expected[exit + 1]
    return influence if enter is None else influence + expected[enter]


def _factors(events: Events) -> Array:
    """What takes each row's influence to its term in the variance."""
    if events.subject is None:
        return np.sqrt(events.weight)
    return events.weight / np.sqrt(first_weights(events))


def standard_error(events: Events, influence: Array) -> float:
    terms = _factors(events) * influence
    terms = terms if events.subject is None else np.bincount(events.subject, terms)
    return float(np.sqrt(terms @ terms))


def _earlier_in_subject(events: Events, values: Array) -> Array:
    """For each row, the sum of `values` over its subject's earlier rows."""
    out = np.zeros(len(values))
    if events.subject is not None:
        order = np.argsort(events.time)
        out[order] = pd.Series(values[order]).groupby(events.subject[order]).cumsum().to_numpy()
        out -= values
    return out


def incidence_with_errors(events: Events, times: Array) -> tuple[Array, Array]:
    """Aalen–Johansen's estimate and its standard errors, each of shape (causes, times).

    It takes O(n log n), however many `times` there are. A subject's influence on F(t) is
    a − b·F(t) − c·E(t), where E sums what is expected of a row at risk, and (a, b, c) changes only
    when one of the subject's rows begins or ends. So running sums of their products give the
    variance at all times. `events` have no rows of weight 0.
    """
    table, (_, exit, enter, _) = life_table(events), events.ranked
    size, steps, factor = len(table.times), steps_by(table.times, times), _factors(events)
    begin = np.zeros(len(events), dtype=np.intp) if enter is None else enter
    jumps, free = divide(table.failed, table.at_risk), table.event_free()[:-1]
    inverse, curves = over_survivors(table), running(jumps * free)

    def terms(slopes: Array) -> tuple[Array, Array, Array]:
        """A subject's sum before and after each row; E before the row; and E at `times`."""
        whole = factor * hazard_influence(table, slopes, events.code, exit, enter)
        expected = running(divide((slopes * jumps).sum(axis=0), table.at_risk))
        earlier = _earlier_in_subject(events, whole)
        return np.stack([earlier, earlier + whole]), factor * expected[begin], expected[steps]

    b_ends, b_missed, b_expected = terms(inverse)
    variance = np.zeros((len(curves), len(times)))
    for cause, curve in enumerate(curves):
        own = np.arange(len(curves))[:, None] == cause
        a_ends, a_missed, a_expected = terms(own * free + curve[1:] * inverse)
        before, after = ((a_ends[end], b_ends[end], 0.0) for end in (0, 1))
        during = (a_ends[0] + a_missed, b_ends[0] + b_missed, factor)
        at = curve[steps]
        multipliers = (1.0, -at, at * b_expected - a_expected)
        for i, j in combinations_with_replacement(range(3), 2):
            product = during[i] * during[j]
            change = np.bincount(begin, product - before[i] * before[j], size)
            change += np.bincount(exit, after[i] * after[j] - product, size)
            twice = 1 + (i != j)
            variance[cause] += twice * multipliers[i] * multipliers[j] * running(change)[steps]
    estimate = np.minimum(curves[:, steps], 1.0)
    estimate[estimate > 1.0 - ROUNDING] = 1.0
    return estimate, np.sqrt(np.maximum(variance, 0.0)) * ((estimate > 0) & (estimate < 1))


def restricted_means(events: Events, horizon: float) -> tuple[Array, Array]:
    """The mean time up to `horizon` that is event-free, and lost to each cause; and their errors.

    Each has the shape (causes + 1,).
    """
    table, (_, exit, enter, _) = life_table(events), events.ranked
    free, remaining = table.event_free()[:-1], np.maximum(horizon - table.times, 0.0)
    # An event at t loses the time that remains, and so does each later one that it forestalls.
    lost = divide(table.failed, table.at_risk) * free * remaining
    later = (np.cumsum(lost[:, ::-1], axis=1)[:, ::-1] - lost) * over_survivors(table)
    influences = [
        hazard_influence(table, own[:, None] * free * remaining - after, events.code, exit, enter)
        for own, after in zip(np.eye(len(lost)), later, strict=True)
    ]
    errors = [standard_error(events, each) for each in (np.sum(influences, axis=0), *influences)]
    return np.append(horizon - lost.sum(), lost.sum(axis=1)), np.array(errors)
