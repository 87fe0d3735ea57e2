"""What the curves of the pseudo-observation models share: the rule between their own times."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.nonparametric._life_table import life_table
from skcr.results._curves import Curves, Predictor
from skcr.targets._records import Events
from skcr.targets._vectors import as_time, as_times, later, steps_by


@record("pseudo_times")
class PseudoTimes:
    """A model's own `times`, and Aalen–Johansen's curves before and after each of `event_times`."""

    times: Array
    event_times: Array
    marginal: Array

    @classmethod
    def of(cls, events: Events, times: Any, horizon: Any) -> "PseudoTimes":
        """With the given `times`, or else the deciles of the event times and the `horizon`."""
        last = float(events.time.max())
        own = events.event_quantile(np.arange(1, 10) / 10) if times is None else as_times(times)
        if times is None and horizon is not None and as_time(horizon, "horizon") <= last:
            own = np.append(own, as_time(horizon, "horizon"))
        if later(own, np.array(last)).any():
            raise ValueError(
                f"times has {own.max():g}, which is past the end of follow-up. The last usable "
                f"time is {last!r}."
            )
        table = life_table(events)
        event_times = table.times[table.failed.any(axis=0)]
        return cls(np.unique(own), event_times, table.incidence(np.append(-1.0, event_times)))

    def marginal_at(self, times: Array | None = None) -> Array:
        return self.marginal[:, steps_by(self.event_times, self.times if times is None else times)]

    def blend(self, times: Array) -> Array:
        """Weights of shape (K, own times + 1, T), on the values at the own times and then on 1."""
        n_causes, before = len(self.marginal), steps_by(self.times, times)
        knots = np.column_stack([np.zeros(n_causes), self.marginal_at(), np.ones(n_causes)])
        low, high = knots[:, before], knots[:, before + 1]
        share = np.clip(divide(self.marginal_at(times) - low, high - low), 0.0, 1.0)
        weights, columns = np.zeros((*knots.shape, len(times))), np.arange(len(times))
        weights[:, before, columns], weights[:, before + 1, columns] = 1.0 - share, share
        return weights[:, 1:]


@dataclass(frozen=True)
class PseudoCurves(Curves):
    """A regression on pseudo-observations at a few times.

    At those times a subject's risk is the fitted value, cut to [0, 1] and never below its value
    at an earlier one. Elsewhere it moves in step with the cause's Aalen–Johansen curve: from 0 up
    to the first value, from each value to the next, and from the last value toward 1.
    """

    own: PseudoTimes

    @abstractmethod
    def fitted_values(self, rows: Rows) -> Array:
        """Shape (rows, K, own times)."""

    def step_times(self) -> Array:
        return self.own.event_times

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        blend = self.own.blend(times)

        def predict(rows: Rows) -> Array:
            values = np.maximum.accumulate(np.clip(self.fitted_values(rows), 0.0, 1.0), axis=2)
            return (values.transpose(1, 0, 2) @ blend[:, :-1]).transpose(1, 0, 2) + blend[:, -1]

        return predict
