"""Read what is passed to lifelines' `fit` methods as the core reads it.

lifelines takes any non-zero event code for an event and a timedelta for nanoseconds, refuses a
time of 0, and leaves a fitter half changed when it fails.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from skcr._common import Array, check_lengths, refuse_rows
from skcr.diagnostics._codes import raise_warnings
from skcr.distributions._baselines import BASELINES
from skcr.estimators._parametric import events_at_zero
from skcr.targets._build import as_indicator, check_order
from skcr.targets._vectors import as_durations, as_times, as_weights

# Stands in for a time of 0.
INSTANT = 1e-300
# The arguments with one value for each row, and the names that they have as columns of a frame.
COLUMNS = {
    "durations": "duration_col",
    "lower_bound": "lower_bound_col",
    "upper_bound": "upper_bound_col",
    "event_observed": "event_col",
    "entry": "entry_col",
    "weights": "weights_col",
}


def read_rows(given: dict[str, Any], baseline: str, left_censored: bool) -> dict[str, Array]:
    """The arguments that are named in `COLUMNS`, checked, as arrays."""
    rows = {
        name: as_durations(values, name, finite=name != "upper_bound")
        for name, values in given.items()
        if name not in ("event_observed", "weights")
    }
    time = rows.get("durations", rows.get("upper_bound", np.empty(0)))
    if "event_observed" in given:
        rows["event_observed"] = as_indicator(given["event_observed"], "event_observed")
    check_lengths(**rows)
    if "weights" in given:
        rows["weights"] = as_weights(given["weights"], time)
    if "entry" in rows:
        # Entry at 0 is no delay, even for a row that leaves at 0.
        check_order(np.where(rows["entry"] > 0, time, np.inf), rows["entry"], None)
    if "lower_bound" in rows:
        lower, remedy = rows["lower_bound"], "Correct those rows."
        refuse_rows(lower > time, "lower_bound", "is above upper_bound", remedy, lower)
        exact = lower == time
    else:
        exact = rows.get("event_observed", np.ones(len(time), dtype=bool))
    if left_censored:
        remedy = "Nothing happens before time 0: mark the event as observed."
        refuse_rows((time == 0) & ~exact, "durations", "is left-censored at 0", remedy)
    moved, start = exact & (time == 0), INSTANT
    if moved.any() and time.any() and not BASELINES[baseline].regular_at_zero:
        start = time[time > 0].min() / 2
        raise_warnings(events_at_zero(int(moved.sum()), start))
    for name in {"durations", "lower_bound", "upper_bound"} & set(rows):
        rows[name] = np.where(time == 0, np.where(moved, start, INSTANT), rows[name])
    return rows


def checked(fit: Callable[..., Any]) -> Callable[..., Any]:
    """One of lifelines' `fit` methods, behind the fitter's `_read`. It is all or nothing."""
    signature = inspect.signature(fit)

    @functools.wraps(fit)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(self, *args, **kwargs).arguments
        arguments = {name: value for name, value in arguments.items() if value is not None}
        del arguments["self"]
        if "ancillary" in arguments:
            raise ValueError(
                "ancillary has no effect here. Give each block's formula in regressors."
            )
        before = dict(vars(self))
        try:
            if "timeline" in arguments:
                arguments["timeline"] = as_times(arguments["timeline"], "timeline")
            return fit(self, **arguments | self._read(arguments, "left" in fit.__name__))
        except BaseException:
            self.__dict__ = before
            raise

    return wrapper
