"""What the pseudo-observation models share: their own times, and the rule between them."""

from typing import Any

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr.base._estimator import Training
from skcr.base._risks import RiskModel
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._pseudo import jackknife
from skcr.targets._vectors import as_times, later, steps_by, thin


class PseudoModel(RiskModel):
    """A regression on pseudo-observations at a few times.

    At those times a subject's risk is the fitted value, cut to [0, 1] and never below its value
    at an earlier one. Elsewhere it moves in step with the cause's Aalen–Johansen curve: from 0 up
    to the first value, from each value to the next, and from the last value toward 1.
    """

    times: Any

    def _pseudo_observations(self, data: Training) -> Array:
        """Choose the times, and return shape (rows, K, times)."""
        events = data.target
        if self.times is None:
            own = events.event_quantile(np.arange(1, 10) / 10)
            if self.horizon is not None and self.horizon_ <= events.time.max():
                own = np.append(own, self.horizon_)
        else:
            own = as_times(self.times)
        if later(own, events.time.max()).any():
            raise ValueError(
                f"times has {own.max():g}, which is past the end of follow-up. The last usable "
                f"time is {float(events.time.max())!r}."
            )
        self._own_times = own = np.unique(own)
        self.times_ = thin(own)
        table = life_table(events)
        self._event_times = table.times[table.failed.any(axis=0)]
        self._marginal = table.incidence(np.append(-1.0, self._event_times))
        return jackknife(events, own)[:, 1:]

    def _marginal_at(self, times: Array) -> Array:
        return self._marginal[:, steps_by(self._event_times, times)]

    def _blend(self, times: Array) -> Array:
        """Weights of shape (K, own times + 1, T), on the values at the own times and then on 1."""
        n_causes, n_own = len(self.causes_), len(self._own_times)
        before = steps_by(self._own_times, times)
        knots = np.column_stack(
            [np.zeros(n_causes), self._marginal_at(self._own_times), np.ones(n_causes)]
        )
        low, high = knots[:, before], knots[:, before + 1]
        share = np.clip(divide(self._marginal_at(times) - low, high - low), 0.0, 1.0)
        weights, columns = np.zeros((n_causes, n_own + 2, len(times))), np.arange(len(times))
        weights[:, before, columns], weights[:, before + 1, columns] = 1.0 - share, share
        return weights[:, 1:]

    def _interpolate(self, fitted: Array, blend: Array) -> Array:
        """From shape (rows, K, own times) to (rows, K, T)."""
        values = np.maximum.accumulate(np.clip(fitted, 0.0, 1.0), axis=2)
        return (values.transpose(1, 0, 2) @ blend[:, :-1]).transpose(1, 0, 2) + blend[:, -1]
