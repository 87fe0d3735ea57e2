"""Check and line up what every metric is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcr._arrays import stable_order
from skcr._common import Array, listing, plain, refuse_rows
from skcr.nonparametric._censoring import CensoringWeights
from skcr.targets._labels import as_list, find, positions
from skcr.targets._read import (
    by_subject,
    discount_never_at_risk,
    read_events,
    require_events,
)
from skcr.targets._vectors import as_time, as_times


@dataclass(frozen=True)
class Scored:
    """One cause's predictions, shape (rows, times), beside what happened to those rows."""

    weights: CensoringWeights
    cases: Array
    risk: Array
    times: Array

    def case_weights(self, column: int = 0) -> tuple[Array, Array]:
        """Each row's weight as a case by one of the times, and as a control."""
        failed, event_free = (each[:, 0] for each in self.weights.states(self.times[[column]]))
        case = failed * self.cases
        return case, failed - case + event_free


class RiskReader:
    """Reads `y` once, and then any number of predictions for it.

    `times=None` asks for one column of risks, and for no check on follow-up. With `by_time` the
    subjects are put in the order of their times, which keeps look-ups by time in cache.
    """

    def __init__(
        self,
        y: Any,
        times: Any,
        cause: Any,
        causes: Any,
        y_train: Any,
        sample_weight: Any,
        name: str,
        *,
        by_time: bool = False,
    ) -> None:
        given = read_events(y, sample_weight)
        # Weights from y_train make up for rows censored at time 0, and so need them counted.
        given = discount_never_at_risk(given) if y_train is None else given
        train = None if y_train is None else by_subject(read_events(y_train), "the metric")[0]
        if train is None and causes is None:
            require_events(given)
        labels = list(given.labels) if causes is None else as_list(causes)
        if causes is not None and len(set(positions(labels, labels))) < len(labels):
            raise ValueError(f"causes must list each cause once; got [{listing(labels)}].")
        grid = np.array([np.inf]) if times is None else as_times(times, name)
        self.given, self.train, self.labels, self.grid = given, train, labels, grid
        self.cause, self.name, self.checked, self.by_time = cause, name, times is not None, by_time

    @cached_property
    def _subjects(self) -> tuple[CensoringWeights, Array | slice]:
        """Their weights, and the rows that have their predictions."""
        events, first = by_subject(self.given, "the metric")
        if self.by_time:
            order = stable_order(events.time)
            events, first = events.take(order), first[order]
        weights = CensoringWeights(events, self.train)
        if self.checked:
            weights.check(self.grid, self.name)
        return weights, slice(None) if np.array_equal(first, np.arange(len(self.given))) else first

    def _risks(self, risk: Any, probabilities: bool) -> Array:
        given, train, labels, grid = self.given, self.train, self.labels, self.grid
        cause, name = self.cause, self.name
        values = np.asarray(risk)
        if values.dtype.kind not in "biuf":
            values = values.astype(np.float64)
        if values.ndim == 3:
            if values.shape[1] != len(labels) + 1:
                raise ValueError(
                    f"risk has slices for {values.shape[1] - 1} causes, but there are "
                    f"{len(labels)}: {listing(labels)}. Say which they are with "
                    "causes=model.causes_."
                )
            values = values[:, find(cause, labels, "cause") + 1]
        else:
            known = [*labels, *(() if train is None else train.labels), *given.labels]
            find(cause, dict.fromkeys(known), "cause")
            values = values[:, None] if values.ndim == 1 else values
        if values.shape == (1, len(grid)):
            values = np.broadcast_to(values, (len(given), len(grid)))
        if values.shape != (len(given), len(grid)):
            raise ValueError(
                f"risk has the shape {np.shape(risk)}, but y has {len(given)} rows and {name} has "
                f"{len(grid)} value(s). Give one row per row of y, and one column per time."
            )
        low, high = values.min(axis=1), values.max(axis=1)
        remedy = "Give a prediction for every row."
        refuse_rows(
            ~(np.isfinite(low) & np.isfinite(high)), "risk", "is missing or infinite", remedy
        )
        if probabilities:
            remedy = "This metric needs probabilities, not risk scores."
            refuse_rows((low < -1e-9) | (high > 1 + 1e-9), "risk", "is outside [0, 1]", remedy)
        return values

    def read(self, risk: Any, *, probabilities: bool = True) -> Scored:
        values, (weights, rows) = self._risks(risk, probabilities), self._subjects
        return Scored(weights, weights.events.cases(self.cause), values[rows], self.grid)


def read_scored(
    y: Any,
    risk: Any,
    times: Any,
    cause: Any,
    causes: Any,
    y_train: Any,
    sample_weight: Any,
    *,
    probabilities: bool,
) -> Scored:
    reader = RiskReader(y, times, cause, causes, y_train, sample_weight, "times")
    return reader.read(risk, probabilities=probabilities)


def horizon_reader(y: Any, cause: Any, horizon: Any, sample_weight: Any) -> RiskReader:
    """Of the risks of `cause` by one time, which is within follow-up."""
    time = as_time(horizon, "horizon")
    return RiskReader(y, time, cause, None, None, sample_weight, "horizon", by_time=True)


def require_cases_and_controls(scored: Scored, cause: Any) -> None:
    """Raise unless some subjects have had the cause by the horizon, and some are known not to."""
    case, control = scored.case_weights()
    if case.any() and control.any():
        return
    times = scored.weights.events.time[scored.cases]
    fault, remedy = "no case", "Use a cause that y has."
    if case.any():
        fault, remedy = "no controls, and only cases", "Use an earlier horizon."
    elif len(times):
        remedy = f"The first is at {times.min():g}: use a later horizon."
    raise ValueError(
        f"y has {fault} of cause={plain(cause)!r} by horizon={scored.times[0]:g}, so "
        f"predictions cannot be judged there. {remedy}"
    )
