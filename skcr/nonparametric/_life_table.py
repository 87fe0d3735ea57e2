"""The life table of a target, and the Aalen–Johansen estimate from it."""

from dataclasses import dataclass

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr.data._subjects import first_weights
from skcr.nonparametric._product_integral import after, integrate_jumps
from skcr.targets._records import Events
from skcr.targets._vectors import TIE, steps_by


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
    return tabulate(times, len(events.labels), events.weight, events.code, exit, enter)


def tabulate(
    times: Array, n_causes: int, weight: Array, code: Array, exit: Array, enter: Array | None
) -> LifeTable:
    """The table of rows that are at risk at `times[enter : exit + 1]`, and then end in `code`."""
    size, width = len(times), n_causes + 1
    counts = np.bincount(code * size + exit, weight, width * size).reshape(width, -1)

    def from_here_on(change: Array) -> Array:
        return np.cumsum(change[::-1])[::-1]

    at_risk = from_here_on(counts.sum(axis=0))
    if enter is not None:
        at_risk -= from_here_on(np.bincount(enter, weight, size + 1))[1:]
        # Count rows as well, so that an empty risk set is exactly 0 whatever the weights.
        change = np.bincount(exit, minlength=size) - np.bincount(enter, minlength=size + 1)[1:]
        at_risk *= from_here_on(change) > 0
    return LifeTable(times, at_risk, counts[1:], counts[0], np.append(at_risk[1:], 0.0))


def counts_at(events: Events, times: Array) -> tuple[Array, Array]:
    """The subjects at risk at each time, and those who have had each cause by it.

    The shapes are (times,) and (causes, times). A subject counts by its first row's weight. A row
    is at risk on (entry, time], and at time 0 if it enters then.
    """
    weight = events.weight if events.subject is None else first_weights(events)
    known, exit, enter, _ = events.ranked
    if enter is not None:
        enter = np.where(events.entry == 0, 0, enter)
    table = tabulate(known, len(events.labels), weight, events.code, exit, enter)
    at_risk = np.append(table.at_risk, 0.0)[np.searchsorted(known, times * (1 - TIE))]
    return at_risk, after(np.cumsum(table.failed, axis=1), steps_by(known, times))
