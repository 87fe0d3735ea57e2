"""Aalen–Johansen's curves for a multistate target, which follow subjects past their first event."""

from collections.abc import Callable
from dataclasses import field, fields

import numpy as np

from skcr._arrays import group_members
from skcr._common import Array
from skcr._public import record
from skcr.data._read import Cohort
from skcr.nonparametric._states import StateEstimate
from skcr.results._curves import Predictor
from skcr.results._hazard_curves import HazardCurves
from skcr.results._steps import by_stratum
from skcr.targets._vectors import steps_by


@record("state_steps")
class StateSteps:
    """The `probabilities` of the states from each of `times` on: shape (K + 2, times).

    Each stratum's times begin at one of `starts`, with −inf.
    """

    times: Array
    starts: Array
    probabilities: Array

    @classmethod
    def of(cls, cohort: Cohort) -> "StateSteps":
        times, probabilities = [], []
        for rows in group_members(cohort.rows.stratum):
            found = StateEstimate(cohort.target.take(rows))
            # The times of censoring are left out: they are the subjects' data, and change nothing.
            changes = np.append(True, np.diff(found.probabilities).any(axis=0))
            times.append(np.append(-np.inf, found.times)[changes])
            probabilities.append(found.probabilities[:, changes])
        starts = np.cumsum([0, *map(len, times)])
        return cls(np.concatenate(times), starts, np.hstack(probabilities))

    def predictor(self, times: Array, states: int | slice) -> Predictor:
        """Predicts some of the states: shape (rows, states, T)."""

        def build(stratum: int) -> Callable[[Array], Array]:
            start, stop = self.starts[stratum : stratum + 2]
            own = self.probabilities[states, start + steps_by(self.times[start:stop], times) - 1]
            return lambda design: np.broadcast_to(own, (len(design), *own.shape))

        return by_stratum(build)


@record("state_curves")
class StateCurves(HazardCurves):
    """The curves of the first events, and the steps of all the `states`."""

    states: StateSteps = field(kw_only=True)


def with_states(curves: HazardCurves) -> HazardCurves:
    """Aalen–Johansen's curves, with the states if their cohort has a multistate target."""
    cohort = curves.cohort
    if isinstance(curves, StateCurves) or cohort is None or cohort.target.death is None:
        return curves
    own = {each.name: getattr(curves, each.name) for each in fields(curves)}
    return StateCurves(**own, states=StateSteps.of(cohort))
