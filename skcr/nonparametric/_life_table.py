"""The life table of a target, and the Aalen–Johansen estimate from it."""

from dataclasses import dataclass

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr.nonparametric._product_integral import after, integrate_jumps
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by


@dataclass(frozen=True)
class LifeTable:
    """Weighted counts at each of the sorted `times`. Events come before censorings."""

    times: Array
    at_risk: Array
    # Shape (causes, times).
    failed: Array
    censored: Array
    # At risk just after each time, those who enter then included.
    staying: Array

    def event_free(self) -> Array:
        """Kaplan–Meier, before the first time and after each: one longer than `times`."""
        hazard = np.minimum(divide(self.failed.sum(axis=0), self.at_risk), 1.0)
        return np.append(1.0, np.cumprod(1.0 - hazard))

    def uncensored(self) -> Array:
        """Kaplan–Meier for censoring, in that shape. Rows that fail at a time have left by it."""
        return np.append(1.0, np.cumprod(1.0 - divide(self.censored, self.censored + self.staying)))

    def incidence(self, times: Array) -> Array:
        """Aalen–Johansen: shape (causes, times)."""
        return after(
            integrate_jumps(divide(self.failed, self.at_risk))[0], steps_by(self.times, times)
        )


def life_table(events: Events) -> LifeTable:
    times, exit, enter, _ = events.ranked
    size, width = len(times), len(events.labels) + 1
    counts = np.bincount(events.code * size + exit, events.weight, width * size).reshape(width, -1)

    def from_here_on(change: Array) -> Array:
        return np.cumsum(change[::-1])[::-1]

    at_risk = from_here_on(counts.sum(axis=0))
    if enter is not None:
        at_risk -= from_here_on(np.bincount(enter, events.weight, size + 1))[1:]
        # Count rows as well, so that an empty risk set is exactly 0 whatever the weights.
        change = np.bincount(exit, minlength=size) - np.bincount(enter, minlength=size + 1)[1:]
        at_risk *= from_here_on(change) > 0
    return LifeTable(times, at_risk, counts[1:], counts[0], np.append(at_risk[1:], 0.0))
