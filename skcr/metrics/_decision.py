"""Decision curves: what acting on a prediction gains."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import count_up_to, distinct, divide, group_members
from skcr._common import Array, refuse_rows, warn
from skcr.exceptions import DataWarning
from skcr.metrics._inputs import Scored, horizon_reader
from skcr.nonparametric._product_integral import integrate_jumps
from skcr.targets._vectors import as_numbers, later

# Those treated may all be lost before the horizon. That is worth a warning once their unknown
# outcomes could add this many true positives for each subject.
_UNKNOWN_OUTCOMES = 0.01


def _thresholds(thresholds: Any) -> Array:
    if thresholds is None:
        return np.arange(1, 100) / 100
    values = as_numbers([thresholds] if np.ndim(thresholds) == 0 else thresholds, "thresholds")
    if not len(values):
        raise ValueError("thresholds is empty. Give at least one risk, or None.")
    remedy = "A threshold is a risk, such as 0.1 for 10%."
    refuse_rows(~((values >= 0) & (values < 1)), "thresholds", "is not in [0, 1)", remedy, values)
    return values


def _treated(scored: Scored, thresholds: Array) -> Array:
    """For each of the rising `thresholds`, of those whose risk reaches it: their share of all,
    their Aalen–Johansen estimate, and the chance that is left open if they are lost too early.
    """
    events, horizon = scored.weights.events, scored.times
    failed = events.observed & ~later(events.time, horizon)
    # Only the times of events matter, so each row is counted at the last one that it sees.
    ranks = distinct(events.ranked.exit[failed])
    seen = count_up_to(ranks, events.ranked.exit)
    cell = (failed * (2 - scored.cases)) * (len(ranks) + 1) + seen
    reached = np.searchsorted(thresholds, scored.risk[:, 0], side="right")
    counts, out = np.zeros((3, len(ranks) + 1)), np.zeros((3, len(thresholds)))
    followed = False
    # From the highest threshold down, each adds its rows to those who are treated already.
    for rows in reversed(group_members(reached)):
        np.add.at(counts.reshape(-1), cell[rows], events.weight[rows])
        followed = followed or not later(horizon, events.time[rows].max())[0]
        at_risk = np.cumsum(counts.sum(axis=0)[::-1])[::-1]
        risks = integrate_jumps(divide(counts * [[0], [1], [1]], at_risk)[1:])[0][:, -1]
        left_open = 0.0 if followed else 1.0 - risks.sum()
        out[:, : reached[rows[0]]] = [[at_risk[0] / events.weight.sum()], [risks[0]], [left_open]]
    return out


def net_benefit(
    y: Any,
    risk: Any,
    *,
    cause: Any,
    horizon: Any,
    thresholds: Any = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """The net benefit of treating those whose predicted risk reaches a threshold.

    At the threshold q it is P(risk ≥ q) · (F − (1 − F) · q / (1 − q)), where F is Aalen–Johansen's
    estimate among those treated: the true positives for each subject, less the false ones at the
    odds q / (1 − q). Treating no one has a net benefit of 0.

    Parameters
    ----------
    y : target of shape (n,)
        Without delayed entry.
    risk, cause, horizon, sample_weight
        As for `validation_report`.
    thresholds : float or array-like, optional
        From 0 up to, but without, 1. By default 0.01, 0.02, …, 0.99. If all who reach one are lost
        before `horizon`, F is their last estimate; there is a warning where that could matter.

    Returns
    -------
    DataFrame
        Indexed by threshold, with the columns ``model`` and ``treat_all``.

    Examples
    --------
    >>> from skcr import make_target
    >>> from skcr.metrics import net_benefit
    >>> y = make_target(time=[1, 2, 3, 4], event=[1, 2, 1, 0])
    >>> table = net_benefit(y, [0.9, 0.5, 0.3, 0.1], cause=1, horizon=3, thresholds=0.2)
    >>> table.round(4).to_numpy()
    array([[0.4375, 0.375 ]])
    """
    given = _thresholds(thresholds)
    scored = horizon_reader(y, cause, horizon, sample_weight).read(risk)
    if scored.weights.events.delayed:
        raise ValueError(
            "net_benefit cannot take delayed entry: those who lived to enter do not show what "
            "share of everyone would be treated. Use the subjects who were followed from time 0, "
            "or count time and risks from entry."
        )
    rising, place = np.unique(given, return_inverse=True)
    share, incidence, left_open = _treated(scored, rising)[:, place]
    if (doubtful := share * left_open > _UNKNOWN_OUTCOMES).any():
        warn(
            f"From the threshold {given[doubtful].min():g} on, no one who would be treated is "
            f"followed until horizon={scored.times[0]:g}. Their last risk is carried forward, so "
            "the net benefit there may be too low. Use lower thresholds, or an earlier horizon.",
            DataWarning,
        )
    odds, overall = given / (1.0 - given), scored.case_weights()[0].sum()
    columns = {
        "model": share * (incidence - (1.0 - incidence) * odds) + 0.0,
        "treat_all": overall - (1.0 - overall) * odds,
    }
    return pd.DataFrame(columns, pd.Index(given, name="threshold"))
