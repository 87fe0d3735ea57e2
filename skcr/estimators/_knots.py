"""Where each part's spline has its knots."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from skcr._common import Array, check_count, plain
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._baselines import SPLINE
from skcr.distributions._spline import quantile_knots
from skcr.estimators._regression import by_part
from skcr.likelihoods._joint import Part

# The events that a part needs for each parameter of its baseline: a level, and knots + 1 slopes.
_EVENTS_PER_PARAMETER = 5
# The derivatives of a row take the square of this in arrays, and no hazard needs nearly as many.
_MOST_KNOTS = 30


def knot_settings(model: Any, labels: list[Any]) -> list[int | list[float]]:
    """For each part, a number of interior knots, or the times of all its knots."""
    return [_checked(each) for each in by_part(model.knots, labels, "knots", type(model).knots)]


def _checked(setting: Any) -> int | list[float]:
    knots: int | list[float]
    if np.ndim(setting) == 0:
        knots = count = check_count("knots", setting, 0)
    else:
        times = np.asarray(setting)
        usable = times.ndim == 1 and len(times) > 1 and times.dtype.kind in "iuf"
        if not (usable and np.isfinite(times).all() and (np.diff(times, prepend=0) > 0).all()):
            raise ValueError(
                "knots must be a number of interior knots, or rising positive times with the two "
                f"boundary knots among them; got {setting!r}."
            )
        knots, count = times.astype(np.float64).tolist(), len(times) - 2
    if count > _MOST_KNOTS:
        raise ValueError(f"knots asks for {count} interior knots. Use at most {_MOST_KNOTS}.")
    return knots


def place_knots(
    model: Any, parts: Sequence[Part], baselines: list[str], weight: Array, earliest: float
) -> tuple[list[list[float]], list[Diagnostic]]:
    """The times of each part's knots, and what there is to say of them. Other families have none.

    An event at time 0 counts as one at `earliest`.
    """
    labels = [plain(part.label) for part in parts]
    placed: list[list[float]] = []
    default = isinstance(model.knots, Integral) and model.knots == type(model).knots
    found = [Diagnostic("knots_unused")] * (SPLINE not in baselines and not default)
    settings = knot_settings(model, labels)
    for part, label, baseline, asked in zip(parts, labels, baselines, settings, strict=True):
        if baseline != SPLINE or not part.failed.any():
            placed.append([])
        elif isinstance(asked, list):
            placed.append(asked)
        else:
            time, own = part.time[part.failed], weight[part.failed]
            # Sampling weights may be tiny, and each row is still an event.
            events = max(float(own.sum()), len(own))
            affordable = max(int(events // _EVENTS_PER_PARAMETER) - 2, 0)
            knots = quantile_knots(np.where(time > 0, time, earliest), own, min(asked, affordable))
            placed.append(knots.tolist() if len(knots) > 1 else [])
            if (used := max(len(knots) - 2, 0)) < asked:
                code = "fewer_knots" if affordable < asked else "merged_knots"
                found.append(Diagnostic(code, label, details={"used": used, "asked": asked}))
    return placed, found


def with_outer_events(
    rows: Array, share: Array, parts: Sequence[Part], weight: Array
) -> tuple[Array, Array]:
    """A subsample, with each part's first and last event, which keep its outer slopes above 0."""
    failed = [(part.time, np.flatnonzero(part.failed)) for part in parts]
    outer = [own[pick(time[own])] for time, own in failed for pick in (np.argmin, np.argmax)]
    more = np.setdiff1d(np.array(outer, dtype=np.intp), rows)
    return np.append(rows, more), np.append(share, weight[more])
