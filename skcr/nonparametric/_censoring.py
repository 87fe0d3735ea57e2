"""Weights that let the rows still seen stand in for the censored ones and those not yet entered."""

from typing import Any

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr.nonparametric._influence import hazard_influence, over_survivors, running
from skcr.nonparametric._life_table import life_table
from skcr.targets._records import Events
from skcr.targets._vectors import TIE, later, steps_by


class CensoringWeights:
    """Inverse-probability weights of `events`, which have no rows of weight 0.

    A row with an event at T weighs S(T−)/Y(T), and the rows under observation after t share S(t).
    Without delayed entry these are 1/G(T−) and 1/G(t), over n. With `train`, G comes from there.

    Where follow-up ends for everyone, those censored at its end are event-free at it, with the
    weight 1/G(t−). Their `exit` is one past the last time.
    """

    def __init__(self, events: Events, train: Events | None = None) -> None:
        self.events, self.table = events, life_table(events)
        table, self.end = self.table, float(events.time.max())
        self.train = None if train is None else life_table(train)
        exit = events.ranked.exit
        self.last = int(exit.max())
        self.exit = exit + ((exit == self.last) & ~events.observed)
        remaining = table.censored[self.last] if self.end > 0 else 0.0
        if train is None or self.train is None:
            free = table.event_free()
            at_event = divide(free[:-1], table.at_risk)
            # Indexed by the number of distinct times that have passed.
            staying = np.append(
                0.0 if events.entry is not None else table.at_risk[0], table.staying
            )
            staying[self.last + 1 :] = remaining
            self._shares = divide(free, staying)
            self._usable = (staying > 0) | (free < 1e-14)
        else:
            if events.entry is not None or train.entry is not None:
                raise ValueError(
                    "y_train cannot be used with delayed entry: the weights then have to come "
                    "from y itself. Leave y_train out."
                )
            self.end = min(self.end, float(train.time.max()))
            self._shares = divide(1.0 / events.weight.sum(), self.train.uncensored())
            self._usable = self._shares > 0
            at_event = self._shares[np.searchsorted(self.train.times, table.times * (1 - TIE))]
        self.of_event = events.weight * events.observed * at_event[exit]
        self._at_end = at_event[self.last] if remaining else 0.0

    def _steps(self, times: Array) -> Array:
        return steps_by((self.train or self.table).times, times)

    def share(self, times: Array) -> Array:
        """What each unit of weight that is still event-free counts for."""
        shares = self._shares[self._steps(times)]
        return np.where(self._ends(times), self._at_end, shares) if self.train else shares

    def _ends(self, times: Array) -> Array:
        return (steps_by(self.table.times, times) > self.last) & (self._at_end > 0)

    def usable(self, times: Array) -> Array:
        """Whether the weights exist at each time."""
        return (self._usable[self._steps(times)] | self._ends(times)) & ~later(
            times, np.asarray(self.end)
        )

    def last_usable(self) -> float:
        """The last time in the data at which they do, and 0 if there is none."""
        times = self.table.times
        return float(times[self.usable(times)].max(initial=0.0))

    def check(self, times: Array, name: str = "times") -> None:
        bad = ~self.usable(times)
        if not bad.any():
            return
        first, usable = float(times[bad][0]), self.table.times[self.usable(self.table.times)]
        entered = usable[usable > first]
        if not len(entered):
            last = f"The last usable time is {float(usable[-1])!r}." if len(usable) else ""
            raise ValueError(
                f"{name} has {bad.sum()} value(s) past the end of follow-up; the first is "
                f"{first:g}. {last or 'Score rows with a longer follow-up.'}"
            )
        raise ValueError(
            f"No row is under observation at {name}={first:g}, because of delayed entry. "
            f"The next usable time is {float(entered[0])!r}."
        )

    def states(self, times: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        """The weights of rows that have had an event by each time, and of those still event-free.

        Each has the shape (rows, times), and is 0 for the rows that are not in that state.
        """
        exit, enter = self.exit, self.events.ranked.enter
        steps = np.minimum(steps_by(self.table.times, times), self.last + 1)
        done = exit[rows, None] < steps
        watched = ~done if enter is None else ~done & (enter[rows, None] <= steps)
        share = self.share(times)
        return done * self.of_event[rows, None], watched * share * self.events.weight[rows, None]

    def influence(self, time: Array, values: Array) -> Array:
        """Each row's influence on Σ weight · `values`, with the weights at one `time`.

        A row counts through its own weight, and through the S and Y in everyone's. So this allows
        for the weights being estimated, which has to be from the rows themselves.
        """
        table, events, (_, exit, enter, _) = self.table, self.events, self.events.ranked
        failed, event_free = (each[:, 0] for each in self.states(time))
        by_time = np.bincount(exit, failed * values, len(table.times))
        at_end, watched = event_free @ values, event_free > 0
        # A hazard lowers S, and so the weights of all later events and of the event-free.
        onward = by_time.sum() - np.cumsum(by_time) + at_end
        counted = np.arange(len(by_time)) < steps_by(table.times, time)
        slopes = -onward * counted * over_survivors(table)
        # Each row at risk dilutes the weight of the events at that time, and of the event-free.
        diluted = running(divide(by_time, table.at_risk))
        dilution = diluted[exit + 1] - (0.0 if enter is None else diluted[enter])
        dilution += watched * divide(at_end, events.weight @ watched)
        own = (failed + event_free) * values / events.weight
        return own - dilution + hazard_influence(table, slopes, events.code, exit, enter)

    def by_time(self, times: Array, rows: slice, order: Any) -> tuple[Array, Array]:
        """The sum of the two `states`, and whether each row has left, in a memory `order`."""
        enter, steps = self.events.ranked.enter, steps_by(self.table.times, times)
        steps = np.minimum(steps, self.last + 1)
        done = np.less(self.exit[rows, None], steps, order=order)
        weight = np.multiply(self.events.weight[rows, None], self.share(times), order=order)
        if enter is not None:
            weight *= np.less_equal(enter[rows, None], steps, order=order)
        if order == "C":
            np.copyto(weight, self.of_event[rows, None], where=done)
        else:  # Down a column, `done` has no pattern, and a choice costs more than two products.
            weight *= ~done
            weight += np.multiply(done, self.of_event[rows, None], order=order)
        return weight, done

    def grid(self, horizon: float | None) -> Array:
        """The times at which `score` evaluates: they depend on the scored rows alone."""
        events = self.events
        if horizon is None:
            horizon = float(events.event_quantile(0.9)) if events.observed.any() else self.end
        if not self.usable(np.array([horizon]))[0]:
            horizon = min(horizon, self.last_usable())
        start = 0.0 if events.entry is None else float(events.entry.min())
        times = np.unique(np.linspace(min(start, horizon), horizon, 100))
        usable = self.usable(times)
        if not usable.any():
            self.check(times[-1:], "horizon")
        return times[usable]
