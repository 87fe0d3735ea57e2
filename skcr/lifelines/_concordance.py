"""Harrell's concordance, which lifelines reports. The estimators' weighs for censoring."""

import numpy as np

from skcr._common import Array
from skcr.metrics._ranking import _weight_below
from skcr.targets._vectors import TIE


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def harrell(
    time: Array, case: Array, risk: Array, weight: Array, entry: Array, stratum: Array | int = 0
) -> float:
    """The share of pairs in which a case has a higher risk than a row that is then still at risk.

    Pairs are within a stratum, and count as the product of their weights. Tied risks count a half,
    and cases at one time are not compared. An `entry` of 0 is no delay. NaN without any pair.
    """
    rank = _ranks(risk)
    leaves, enters = _ranks(np.append(time, np.where(entry > 0, entry, -1.0))).reshape(2, -1)
    # Moments in order, one stratum after another. At one time, the cases come first.
    offset = stratum * (4 * len(time))
    leaves, enters = offset + 2 * leaves + ~case, offset + 2 * enters + 1
    beaten = whole = 0.0
    # At risk are those who leave later, less those who enter later.
    for moments, sign in ((leaves, 1.0), (enters, -1.0)):
        order = np.argsort(moments)[::-1]
        later = len(time) - np.searchsorted(moments[order[::-1]], leaves[case], side="right")
        limits = np.append(rank[case], rank[case] + 1)
        below = _weight_below(rank[order], weight[order], np.tile(later, 2), limits)
        beaten += sign * (weight[case] @ below.reshape(2, -1).mean(axis=0))
        whole += sign * (weight[case] @ np.append(0.0, np.cumsum(weight[order]))[later])
    rounding = 1e-12 * weight[case].sum() * weight.sum()
    return float(beaten / whole) if whole > rounding else np.nan


def harrell_by_period(
    cuts: Array,
    time: Array,
    case: Array,
    risks: list[Array],
    weight: Array,
    entry: Array,
    stratum: Array,
) -> float:
    """As `harrell`, with each pair compared by the `risks` of the case's period."""
    count, period = len(risks), np.searchsorted(cuts * (1 + TIE), time)
    cases = np.concatenate([case & (period == number) for number in range(count)])
    strata = np.concatenate([stratum * count + number for number in range(count)])
    time, weight, entry = (np.tile(each, count) for each in (time, weight, entry))
    return harrell(time, cases, np.concatenate(risks), weight, entry, strata)
