"""Aalen–Johansen's estimate for a multistate target: event-free, alive after each event, dead."""

import numpy as np
from scipy.linalg import solve_banded

from skcr._arrays import divide
from skcr._common import Array
from skcr.nonparametric._influence import ROUNDING, hazard_influence, standard_error
from skcr.nonparametric._life_table import tabulate
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by


def _carried(kept: Array, added: Array) -> Array:
    """The solution of x[t] = kept[t] · x[t − 1] + added[t], from 0. `kept` may have zeros."""
    bands = np.stack([np.ones(len(kept)), np.append(-kept[1:], 0.0)])
    return solve_banded((1, 0), bands, added, check_finite=False)


class StateEstimate:
    """The chance of each state, from a multistate target without rows of weight 0.

    A death on the day of an event goes straight from event-free to dead. `probabilities` has the
    shape (K + 2, times + 1): before the first of `times`, and after each.
    """

    def __init__(self, events: Events) -> None:
        if events.death is None or events.death_time is None:
            raise ValueError(
                "Overall survival needs the deaths that follow events, and y has only first "
                "events. Build y with make_multistate_target."
            )
        self.events, n_causes = events, len(events.labels)
        both = np.append(events.time, events.death_time)
        ranked = Events(both, both, events.labels, np.zeros(len(both), dtype=np.intp)).ranked
        self.times, (first, last) = ranked.times, ranked.exit.reshape(2, -1)
        code = np.where(events.death & (first == last), n_causes, events.code)
        # Each stage is the time spent in one state: its rows, and how and when they leave it.
        self._stages: list[tuple[Array, tuple[Array, Array, Array | None]]] = [
            (np.arange(len(events)), (code, first, None))
        ]
        for cause in range(1, n_causes):
            rows = np.flatnonzero((code == cause) & (last > first))
            self._stages.append((rows, (events.death[rows] * 1, last[rows], first[rows] + 1)))
        self._tables = [
            tabulate(self.times, 1 if state else n_causes, events.weight[rows], *course)
            for state, (rows, course) in enumerate(self._stages)
        ]
        self._jumps = [np.minimum(divide(each.failed, each.at_risk), 1.0) for each in self._tables]
        free = self._tables[0].event_free()
        *falling_ill, dying = self._jumps[0] * free[:-1]
        alive = []
        for arriving, (hazard,) in zip(falling_ill, self._jumps[1:], strict=True):
            alive.append(np.append(0.0, _carried(1.0 - hazard, arriving)))
            dying = dying + alive[-1][:-1] * hazard
        dead = np.append(0.0, np.cumsum(dying))
        self.probabilities = np.stack([free, *alive, np.where(dead > 1 - ROUNDING, 1.0, dead)])

    def at(self, times: Array) -> Array:
        """Shape (K + 2, times)."""
        return self.probabilities[:, steps_by(self.times, times)]

    def _survival_error(self, n_steps: int) -> float:
        """The standard error of overall survival after so many of `times`."""
        influence, counted = np.zeros(len(self.events)), np.arange(len(self.times)) < n_steps
        # Each `survives` is the chance of being alive at the end, from a state just after a time.
        from_cause = []
        for state in range(1, len(self._stages)):
            kept = 1.0 - self._jumps[state][0] * counted
            survives = np.append(np.cumprod(kept[::-1])[-2::-1], 1.0)
            rows, course = self._stages[state]
            slopes = -self.probabilities[state, :-1] * survives * counted
            influence[rows] += hazard_influence(self._tables[state], slopes, *course)
            from_cause.append(survives)
        onward, jumps = np.stack([*from_cause, np.zeros(len(counted))]), self._jumps[0] * counted
        kept = np.append(1.0 - jumps.sum(axis=0)[1:], 0.0)
        added = np.append((jumps * onward).sum(axis=0)[1:], 1.0)
        survives = _carried(kept[::-1], added[::-1])[::-1]
        slopes = self.probabilities[0, :-1] * (onward - survives) * counted
        influence += hazard_influence(self._tables[0], slopes, *self._stages[0][1])
        return standard_error(self.events, influence)

    def overall_survival(self, times: Array) -> tuple[Array, Array]:
        """The chance of being alive, and its standard error. The errors take rows × times."""
        dead = self.probabilities[-1]
        # Survival and its error change only at a death.
        steps = np.searchsorted(dead, dead[steps_by(self.times, times)])
        distinct, back = np.unique(steps, return_inverse=True)
        errors = np.array([self._survival_error(n_steps) for n_steps in distinct])
        return 1.0 - dead[steps], errors[back] * (dead[steps] < 1)
