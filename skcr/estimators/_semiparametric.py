"""What Cox and Fine–Gray share: maximising partial likelihoods, and residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.data._columns import Rows, check_size
from skcr.data._periods import Periods, with_periods
from skcr.data._read import Cohort, Data
from skcr.distributions._parameters import Term
from skcr.estimators._regression import Equations, Problem, Usage, penalty_space, specify
from skcr.likelihoods._hazard_models import HazardModel
from skcr.likelihoods._partial_assembly import PartialFit, PartialLoss
from skcr.results._curves import Curves
from skcr.results._estimates import Entry
from skcr.results._fit import Fit, strata_sum
from skcr.results._steps import Steps
from skcr.solver._newton import Solution, Space, merge_solutions, minimise
from skcr.solver._secant import Secant

# Entries of the design from which steps without the exact Hessian pay, and the most such steps.
_LARGE, _SECANT_STEPS = 50_000, 20


def solve(model: Any, loss: PartialLoss, space: Space, data: Data) -> Solution:
    """Minimise a partial likelihood's loss, from 0."""
    start, steps = np.zeros(len(space.free)), 0
    if data.rows.design.size > _LARGE:
        secant = Secant(loss.gradient, loss.guess(data.correlation, len(start)))
        most = min(model.max_iter // 2, _SECANT_STEPS)
        near = minimise(secant, start, space, tol=model.tol / 2, max_iter=most)
        start, steps = near.x, near.n_iter
    found = minimise(loss, start, space, tol=model.tol, max_iter=model.max_iter - steps)
    return replace(found, n_iter=steps + found.n_iter)


def by_period(model: Any, data: Data, usage: Usage) -> tuple[Data, Usage, Periods | None]:
    """With a column of the design for each period of `time_varying`.

    A coefficient is held at 0 if its cause has no event in its period, where it has no effect.
    """
    if model.time_varying is None or model.time_varying == {}:
        return data, usage, None
    columns, events = with_periods(data.columns, model.time_varying), data.target
    periods, repeats = columns.periods(), columns.repeats
    check_size(len(events.labels) * len(repeats))
    held, informed = (
        usage.held[:, repeats],
        np.zeros((len(events.labels), len(repeats)), dtype=bool),
    )
    period = periods.of(events.ranked.times)[events.ranked.exit]
    for number, own in enumerate(periods.columns):
        failing = np.bincount(events.code[period == number], minlength=len(informed) + 1)[1:] > 0
        informed[np.ix_(failing, own)] = True
    held[~informed & (held == "")] = "empty_period"
    rows = Rows(np.asfortranarray(data.rows.design[:, repeats]), data.rows.stratum)
    return replace(data, columns=columns, rows=rows), Usage(usage.used[:, repeats], held), periods


@dataclass(frozen=True)
class PartialProblem(Problem):
    """A regression on risk sets, set up on its training rows. Its parts are the causes."""

    hazards: HazardModel

    @classmethod
    def of(
        cls,
        model: Any,
        data: Data,
        usage: Usage,
        hazards: HazardModel,
        free: Array,
        **settings: Any,
    ) -> "PartialProblem":
        """`free` is in the shape of the slots. Nested models must agree in the `settings`."""
        slots, everything = hazards.slots, np.arange(free.size)
        penalised = everything % max(free.shape[1], 1) < usage.used.shape[1]
        space = penalty_space(model, data, np.isin(everything, slots[free]), penalised)
        settings |= {"ties": model.ties, "strata": strata_sum(data.target, data.rows.stratum)}
        specification = specify(model, data, data.target.labels, settings)
        return cls(model, data, specification, usage, space, np.zeros(free.size), hazards)

    def named_slots(self) -> dict[tuple[int, Any], int]:
        return self.hazards.named_slots()

    def _meat(self, cohort: Cohort, fits: list[PartialFit]) -> Array:
        return cohort.sampling.variance([(slice(None), self.hazards.row_scores(cohort, fits))])

    def equations(self, x: Array) -> Equations:
        loss = PartialLoss(self.hazards.regressions(self.data))
        _, gradient, information = loss(x, True).scaled(loss.total_weight)
        return Equations(-gradient, information, self._meat(self.data, loss.fits(x)))

    def fit(self, cohort: Cohort, curves: Callable[..., Curves]) -> Fit:
        """Maximise on `cohort`, which is the training rows in any order."""
        hazards, regressions = self.hazards, self.hazards.regressions(cohort)
        # Causes that share no coefficient are solved one by one.
        groups = [list(own) for _, own in groupby(regressions, lambda each: each.causes)]
        groups = [regressions] if len(np.unique(hazards.slots)) < hazards.slots.size else groups
        solutions, fits = [], []
        for group in groups:
            own = np.isin(
                np.arange(len(self.start)), np.concatenate([each.slots for each in group])
            )
            loss = PartialLoss(group)
            solutions.append((own, solve(self.model, loss, self.space.only(own), self.data)))
            fits += loss.fits(solutions[-1][1].x)
        solution = merge_solutions(solutions, self.start)
        found, sandwich = self.curvature(solution), None
        if self.data.sandwich:
            sandwich = found.inverse @ self._meat(cohort, fits) @ found.inverse
        entries = []
        for k, slots in enumerate(hazards.slots):
            entries += self._baseline_entries(k, solution.x)
            entries += self.coefficient_entries(k, solution.x, slots)
        curves = partial(curves, hazards, Steps.of(cohort, fits), self.data.cohort())
        fit = self.report(entries, solution, found, sandwich, curves)
        return fit.with_statistics(log_likelihood=sum(each.log_likelihood for each in fits))

    def _baseline_entries(self, cause: int, x: Array) -> list[Entry]:
        """With proportional baselines, the log ratio of a cause's to the first's, at X = 0."""
        slots = self.hazards.slots
        if slots.shape == self.usage.used.shape:
            return []
        present = self.data.target.present()
        first = int(present.argmax())
        (own, plus), (base, minus) = (
            self.at_origin(x, slots[k, -1], slots[k, :-1]) for k in (cause, first)
        )
        gradient = {slot: plus.get(slot, 0.0) - minus.get(slot, 0.0) for slot in plus | minus}
        label, codes = self.specification.parts[cause], ("no_events",) * (not present[cause])
        return [Entry(label, Term("(baseline)"), own - base, gradient, codes=codes)] * (
            cause != first
        )
