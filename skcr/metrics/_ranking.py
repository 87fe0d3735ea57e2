"""How well risks rank subjects: the time-dependent AUC, and Wolbers's concordance."""

from typing import Any

import numpy as np

from skcr._arrays import BLOCK, sort_order, stable_order
from skcr._common import Array
from skcr.metrics._inputs import RiskReader, Scored, read_scored
from skcr.nonparametric._influence import running
from skcr.targets._vectors import as_time, later


def auc(scored: Scored) -> Array:
    out = np.full(len(scored.times), np.nan)
    for column in range(len(out)):
        case, control = scored.case_weights(column)
        if case.any() and control.any():
            order, rises = sort_order(scored.risk[:, column])
            rank = np.cumsum(rises)
            signed = (case - control).take(order)
            tied = np.bincount(rank, np.maximum(-signed, 0.0))
            beaten = (np.cumsum(tied) - tied / 2).take(rank)
            out[column] = np.maximum(signed, 0.0) @ beaten / (case.sum() * control.sum())
    return out


def by_risk(scored: Scored) -> tuple[Array, Array, Array]:
    """Each row's rank among the distinct risks, and each rank's share of the cases and controls."""
    order, rises = sort_order(scored.risk[:, 0])
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.cumsum(rises) - 1
    cases, controls = (np.bincount(rank, each / each.sum()) for each in scored.case_weights())
    return rank, cases, controls


def roc(scored: Scored) -> tuple[Array, Array, Array]:
    """The false and true positive rates of "risk ≥ threshold", and the falling thresholds.

    It is at the one time of `scored`, which has cases and controls. Its area is the `auc`.
    """
    _, cases, controls = by_risk(scored)
    false, true = (np.minimum(running(each[::-1]), 1.0) for each in (controls, cases))
    return false, true, np.append(np.inf, np.unique(scored.risk[:, 0])[::-1])


def _weight_below(rank: Array, weight: Array, ends: Array, limits: Array) -> Array:
    """For each query, Σ weight over the first `ends` entries whose rank is below `limits`.

    One stable split of the entries for each bit of the rank, from the highest: O(n log n).
    """
    n_bits = int(max(rank.max(initial=0), limits.max(initial=0))).bit_length()
    if n_bits and len(rank) + len(ends) > BLOCK:
        # The two halves of the ranks never meet again, and one at a time they fit in cache.
        half, out = 1 << (n_bits - 1), np.empty(len(ends))
        low, high = np.flatnonzero(rank < half), np.flatnonzero(rank >= half)
        under, over = np.flatnonzero(limits < half), np.flatnonzero(limits >= half)
        low_ends = np.append(0, np.cumsum(rank < half))[ends]
        out[under] = _weight_below(rank[low], weight[low], low_ends[under], limits[under])
        out[over] = np.append(0.0, np.cumsum(weight[low]))[low_ends[over]] + _weight_below(
            rank[high] - half, weight[high], (ends - low_ends)[over], limits[over] - half
        )
        return out
    total, starts = np.zeros(len(ends)), np.zeros(len(ends), dtype=ends.dtype)
    order = np.arange(len(ends))
    for bit in reversed(range(n_bits)):
        low, high = (rank >> bit) & 1 == 0, (limits >> bit) & 1 == 1
        lows, n_high = np.append(0, np.cumsum(low)), int(high.sum())
        moved = np.append(np.flatnonzero(low), np.flatnonzero(~low))
        rank, weight = rank[moved], weight[moved]
        # The queries are split alike, which keeps their look-ups in order.
        moved = np.append(np.flatnonzero(~high), np.flatnonzero(high))
        total, order = total[moved], order[moved]
        starts, ends, limits = starts[moved], ends[moved], limits[moved]
        low_starts, low_ends, split = lows[starts], lows[ends], len(ends) - n_high
        sums = np.append(0.0, np.cumsum(weight[: lows[-1]]))
        total[split:] += sums[low_ends[split:]] - sums[low_starts[split:]]
        for position, among_low in ((starts, low_starts), (ends, low_ends)):
            position[:split] = among_low[:split]
            position[split:] += lows[-1] - among_low[split:]
    out = np.empty(len(total))
    out[order] = total
    return out


def concordance(scored: Scored) -> float:
    """At the one time of `scored`; NaN without a comparable pair."""
    weights, events = scored.weights, scored.weights.events
    if events.delayed:
        raise ValueError(
            "Concordance is not defined under delayed entry. Use cumulative_dynamic_auc or "
            "brier_score."
        )
    order = stable_order(weights.exit)
    exit = weights.exit[order]
    is_case = scored.cases[order]
    of_event = weights.of_event[order]
    rising, rises = sort_order(scored.risk[order, 0])
    rank = np.empty(len(order), dtype=np.int32)
    rank[rising] = np.cumsum(rises) - 1
    rows = np.flatnonzero(is_case & ~later(events.time[order], scored.times))
    if not len(rows):
        return np.nan
    done = np.searchsorted(exit, exit[rows], side="right")
    competing = events.observed[order] & ~is_case
    beaten = whole = 0.0
    # A case is compared with those still event-free, and with those who had another cause first.
    for ranks, weight, ends, factor in (
        (
            rank[::-1],
            events.weight[order][::-1],
            len(exit) - done,
            weights.share(events.time[order][rows]),
        ),
        (rank[competing], of_event[competing], np.append(0, np.cumsum(competing))[done], 1.0),
    ):
        limits = np.append(rank[rows], rank[rows] + 1)
        below = _weight_below(ranks, weight, np.tile(ends, 2), limits).reshape(2, -1).mean(axis=0)
        beaten += (of_event[rows] * factor) @ below
        whole += (of_event[rows] * factor) @ np.append(0.0, np.cumsum(weight))[ends]
    return float(beaten / whole) if whole else np.nan


def cumulative_dynamic_auc(
    y: Any,
    risk: Any,
    times: Any,
    *,
    cause: Any,
    causes: Any = None,
    y_train: Any = None,
    sample_weight: Any = None,
) -> Array:
    """The chance that a case by each time has a higher risk than anyone who is not a case.

    It takes the arguments of `brier_score`, but `risk` may be any score that rises with risk.
    Ties count a half. It returns shape (T,), with NaN at a time without cases or without controls.

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import cumulative_dynamic_auc
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> cumulative_dynamic_auc(y, [[0.9], [0.5], [0.3], [0.1]], 3, cause=1)
    array([0.75])
    """
    return auc(
        read_scored(y, risk, times, cause, causes, y_train, sample_weight, probabilities=False)
    )


def concordance_index(
    y: Any,
    risk: Any,
    *,
    cause: Any,
    horizon: Any = None,
    causes: Any = None,
    y_train: Any = None,
    sample_weight: Any = None,
) -> float:
    """Wolbers's concordance, weighted for censoring. Higher is better, and 0.5 is chance.

    Each case is paired with everyone who outlasts it, and with everyone who had another cause no
    later than it. The result is the share of pairs in which the case has the higher risk, with
    ties as a half. Delayed entry is refused.

    Parameters
    ----------
    y : target of shape (n,)
    risk : array of shape (n,)
        Any score that rises with the risk of `cause`.
    cause : label
    horizon : float, optional
        Count only the cases up to this time. By default all.
    causes, y_train, sample_weight
        As for `brier_score`.

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import concordance_index
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> concordance_index(y, [0.9, 0.5, 0.3, 0.1], cause=1)
    0.8
    """
    time = None if horizon is None else as_time(horizon, "horizon")
    time = None if time == np.inf else time
    reader = RiskReader(y, time, cause, causes, y_train, sample_weight, "horizon", by_time=True)
    scored = reader.read(risk, probabilities=False)
    if time is None and y_train is not None:
        scored.weights.check(scored.weights.events.time[scored.cases], "The case times of y")
    value = concordance(scored)
    if np.isnan(value):
        raise ValueError(f"y has no case of cause={cause!r} to compare. Use a later horizon.")
    return value
