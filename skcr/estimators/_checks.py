"""Checks of a fit against its own data. Each gives the diagnostics that it finds."""

from itertools import repeat
from typing import Any

import numpy as np

from skcr._arrays import divide
from skcr._common import Array, plain
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._margin import LINK_TERM, log_time
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._product_integral import after
from skcr.results._curves import conditional
from skcr.results._fit import Fit
from skcr.solver._search import subsample
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by

# The quantiles of the event times at which curves are compared.
_LEVELS = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.97])
# A mean curve is far from the data beyond this gap, and beyond so many standard errors.
_FAR, _ERRORS = 0.04, 2.5
# The rows that stand for all: a few at first, and many where those come this near to being far.
_FEW, _MANY, _SUSPECT = 48, 2000, 0.6
# The few are chosen among at most so many.
_POOL = 10_000
# The hazard at one time from which ties matter, given this many events there.
_HEAVY_TIES, _MANY_TIED = 0.05, 10
# The share of the eventual risk that may come after the end of follow-up.
_BEYOND = 0.5
# The time before the first entry is long beyond this share of the median event time.
_LONG_UNSEEN = 1 / 3
# The risk in such a time that matters. It is added to every later risk, however small those are.
_UNSEEN_RISK = 0.01


def _scattered(size: int) -> Array:
    """A point in each of `size` equal parts of (0, 1), out of step with any pattern in the rows."""
    return (np.arange(size) + np.random.default_rng(0).random(size)) / size


def _representatives(fit: Fit, data: Data, size: int) -> tuple[Rows, Array]:
    """Subjects' first rows, evenly spaced in their predicted risk, and their shares."""
    target, rows, weight = data.target, data.rows, data.target.weight
    if target.subject is not None:
        rows, weight = rows.take(target.spells.first), weight[target.spells.first]
    if size == _FEW and len(rows) > _POOL:
        # Ranking all the rows would cost a tenth of a large fit.
        ends = np.cumsum(weight)
        pool = np.searchsorted(ends, ends[-1] * _scattered(_POOL))
        rows, weight = rows.take(pool), np.ones(_POOL)
    if fit.specification is None:
        design, direction = np.nan_to_num(rows.design), np.ones(rows.design.shape[1])
    else:
        design = rows.design
        first, *others = fit.by_coefficient(fit.estimates.value, 0.0)[:, fit.columns.in_design()]
        direction = np.nan_to_num((first - 0.5 * sum(others)) * fit.columns.scale)
    rank = design @ direction + 1e3 * rows.stratum
    chosen, share = subsample(np.zeros(len(rows), dtype=np.intp), rank, weight, size)
    return rows.take(chosen), share / share.sum()


def _observed(events: Events, times: Array) -> tuple[Array, Array]:
    """Aalen–Johansen's slices, and about their standard errors."""
    table = life_table(events)
    risks = table.incidence(times)
    variance = np.cumsum(table.failed * divide(table.event_free()[:-1], table.at_risk) ** 2, axis=1)
    variance = after(variance, steps_by(table.times, times)) * (1.0 - risks)
    return np.vstack([1.0 - risks.sum(axis=0), risks]), np.sqrt(
        np.abs([variance.sum(axis=0), *variance])
    )


def far_from_data(fit: Fit, data: Data, code: str = "far_from_data") -> list[Diagnostic]:
    """The causes or outcomes whose mean fitted curve is far from the nonparametric one."""
    target, labels, start = data.target, list(fit.labels), 0.0
    if data.changing:
        return []
    times = np.unique(target.event_quantile(_LEVELS))
    if isinstance(target, Events):
        (observed, error), start = (
            _observed(target, times),
            first_entry(target) if target.delayed else 0.0,
        )
        # Rows with two causes at once have no slice, and only the total can be compared.
        slices, labels = (slice(1, None), labels) if target.both is None else (slice(1), [None])
    else:
        each = (
            Events(*own)
            for own in zip(
                target.time.T, repeat(target.weight), repeat(np.ones(1)), target.event.T * 1
            )
        )
        observed, error = np.array([_observed(own, times) for own in each])[:, :, 0].swapaxes(0, 1)
        slices = slice(None)
    limit, grid = (
        np.maximum(_FAR, _ERRORS * error)[slices],
        np.union1d(times, [start] * (start > 0)),
    )
    for size in (_FEW, _MANY):
        rows, share = _representatives(fit, data, size)
        curves = fit.curves.probabilities(grid, len(rows))(rows)
        if start > 0:
            # Aalen–Johansen's curves begin at the first entry.
            curves = conditional(curves[..., 1:], curves[..., :1])
        gap = np.abs(np.tensordot(share, np.nan_to_num(curves), 1) - observed)[slices]
        if (gap < _SUSPECT * limit).all():
            break
    worst = np.where(gap > limit, gap, 0.0).argmax(axis=1)
    return [
        Diagnostic(code, plain(label), details={"gap": float(gap[k, j]), "time": float(times[j])})
        for k, (label, j) in enumerate(zip(labels, worst, strict=True))
        if gap[k, j] > limit[k, j]
    ]


def has_heavy_ties(events: Events) -> bool:
    """Whether times are so coarse that formulas for continuous time may not hold."""
    if np.bincount(events.ranked.exit, events.weight * events.observed).max() < _MANY_TIED:
        return False
    table = life_table(events)
    failed = table.failed.sum(axis=0)
    return bool(((failed >= _MANY_TIED) & (failed > _HEAVY_TIES * table.at_risk)).any())


def extrapolated_cure(fit: Fit, data: Data) -> list[Diagnostic]:
    """Whether most of a parametric model's eventual risk lies beyond the data."""
    (rows, share), end = _representatives(fit, data, _FEW), float(data.target.time.max())
    margins, log_t = fit.curves.margins(rows).at_times(), log_time(np.array([end, np.inf]))
    seen, eventual = 1.0 - share @ np.maximum(fit.curves.model.first_event(margins, log_t)[0], 0.0)
    details = {"share": float(1.0 - seen / eventual), "time": end}
    return [Diagnostic("extrapolated_cure", details=details)] * (details["share"] > _BEYOND)


def runaway_links(fit: Fit) -> list[Diagnostic]:
    """The parts whose estimated link has no finite estimate."""
    lost = [each for each in fit.diagnostics if each.code in ("runs_off", "flat")]
    return [Diagnostic("link_runs_off", each.part) for each in lost if each.term == LINK_TERM.name]


def first_entry(target: Any) -> float:
    return 0.0 if target.entry is None else float(target.entry.min())


def before_first_entry(fit: Fit, data: Data) -> Diagnostic:
    """A parametric curve from time 0 extrapolates until someone enters. That matters where it puts
    much of the risk there, or some and over a long time, as on the scale of age.
    """
    (rows, share), time = _representatives(fit, data, _FEW), first_entry(data.target)
    event_free = fit.curves.model.first_event(fit.curves.margins(rows), log_time(np.array(time)))[0]
    risk = float(1.0 - share @ np.maximum(event_free, 0.0))
    matters = risk > _BEYOND or (risk > _UNSEEN_RISK and time > _LONG_UNSEEN * fit.median_time)
    code = "risk_before_entry" if matters else "before_first_entry"
    return Diagnostic(code, details={"time": time, "risk": risk})


def changing_covariates(data: Data) -> list[Diagnostic]:
    """A model of cumulative incidence needs covariates even after a competing event."""
    return [Diagnostic("changing_covariates")] * bool(
        data.changing and data.target.present().sum() > 1
    )
