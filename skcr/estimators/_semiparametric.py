"""What Cox and Fine–Gray share: maximising partial likelihoods, and residuals."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.data._columns import MAX_COEFFICIENTS, Rows, check_size
from skcr.data._periods import Periods, with_periods
from skcr.data._read import Data
from skcr.distributions._parameters import Term
from skcr.estimators._regression import Equations, Problem, Usage, penalty_space, specify
from skcr.estimators._wide import PartialPath, Start, select, with_dropped_columns
from skcr.likelihoods._hazard_models import HazardModel
from skcr.likelihoods._meat import Meat
from skcr.likelihoods._partial_assembly import Baseline, PartialLoss, PartialRegression
from skcr.results._estimates import Entry
from skcr.results._fit import Fit, strata_sum
from skcr.results._steps import StepCurves, Steps
from skcr.solver._newton import Solution, Space, merge_solutions, minimise
from skcr.solver._secant import Secant

# Entries of the design from which steps without the exact Hessian pay, and the most such steps.
_LARGE, _SECANT_STEPS = 50_000, 20
# With so few coefficients, a step costs its calls, and one for all causes is the cheaper.
_FEW_SLOTS = 60


def solve(
    model: Any, loss: PartialLoss, space: Space, data: Data, near: Start | None = None
) -> Solution:
    """Minimise a partial likelihood's loss, from 0 or from a point that is `near` the minimum."""
    start, steps, failure = near or Start(np.zeros(len(space.free)))
    if near is None and data.rows.design.size > _LARGE:
        secant = Secant(loss.gradient, loss.guess(data.correlation, len(start)))
        most = min(model.max_iter // 2, _SECANT_STEPS)
        rough = minimise(secant, start, space, tol=model.tol / 2, max_iter=most)
        start, steps = rough.x, rough.n_iter
    left = 0 if failure else model.max_iter - steps
    found = minimise(loss, start, space, tol=model.tol, max_iter=left)
    return replace(found, n_iter=steps + found.n_iter, failure=failure or found.failure)


def by_period(model: Any, data: Data, usage: Usage) -> tuple[Data, Usage, Periods | None]:
    """With a column of the design for each period of `time_varying`.

    A coefficient is held at 0 if its cause has no event in its period, where it has no effect.
    """
    if model.time_varying is None or model.time_varying == {}:
        return data, usage, None
    columns, events = with_periods(data.columns, model.time_varying), data.target
    periods, repeats = columns.periods(), columns.repeats
    too_many = len(events.labels) * len(repeats) > MAX_COEFFICIENTS
    if not model.alpha * model.l1_ratio:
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
    data = replace(data, columns=columns, rows=rows, wide=data.wide or too_many)
    return data, Usage(usage.used[:, repeats], held), periods


@dataclass(frozen=True)
class PartialProblem(Problem, ABC):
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

    @abstractmethod
    def curves(self, *fields: Any) -> StepCurves:
        """The estimator's kind of curves, from the fields that all such have."""

    @abstractmethod
    def judged(self, fit: Fit) -> Fit:
        """With the estimator's own diagnostics and statistics."""

    def named_slots(self) -> dict[tuple[int, Any], int]:
        return self.hazards.named_slots()

    def equations(self, x: Array) -> Equations:
        loss, meat = PartialLoss(self.hazards.regressions(self.data)), Meat(self.data, len(x))
        _, gradient, information = loss(x, True).scaled(loss.total_weight)
        meat.add(self.hazards, loss.fits(x))
        return Equations(-gradient, information, meat.total())

    def _groups(self) -> Iterator[list[PartialRegression]]:
        """Causes that share no coefficient are solved one by one, and set up only then."""
        slots, by_baseline = self.hazards.slots, self.hazards.by_baseline(self.data)
        if (slots.ravel() != np.arange(slots.size)).any():
            return iter([list(chain.from_iterable(by_baseline))])
        return by_baseline

    def path(self) -> PartialPath:
        """The maxima under multiples of the penalty."""
        groups = list(self._groups())
        if len(self.start) <= _FEW_SLOTS:
            groups = [list(chain.from_iterable(groups))]
        return PartialPath(self.model, groups, self.space)

    def fit(self, near: Start | None = None) -> Fit:
        """The fit at the maximum, which may be known to be `near` some point."""
        return self.judged(self._fit_or_select(near))

    def _fit_or_select(self, near: Start | None) -> Fit:
        if not self.data.wide:
            return self._fit(near)
        near = near or self.path().moved_to(1.0).start()
        if not self.space.l1.any():
            check_size(len(self.start))
            return self._fit(near)
        hazards, kept, slots = select(self.hazards, self.space, near.x, self.usage)
        selected = replace(
            self,
            usage=Usage(self.usage.used & kept, self.usage.held),
            space=replace(
                self.space, **{n: v[slots] for n, v in vars(self.space).items() if np.ndim(v)}
            ),
            start=self.start[slots],
            hazards=hazards,
        )
        fit = selected._fit(near._replace(x=near.x[slots]))
        return with_dropped_columns(fit, self.usage, kept)

    def _maximise(
        self, near: Start | None, meat: Meat | None, group: list[PartialRegression]
    ) -> tuple[tuple[Array, Solution], list[Baseline]]:
        """Of a group, only what is as short as its events is kept."""
        own = np.zeros(len(self.start), dtype=bool)
        own[np.concatenate([each.slots for each in group])] = True
        loss, start = PartialLoss(group), near and near._replace(x=near.x * own)
        solution = solve(self.model, loss, self.space.only(own), self.data, start)
        fits = loss.fits(solution.x)
        if meat is not None:
            meat.add(self.hazards, fits)
        return (own, solution), [each.baseline() for each in fits]

    def _fit(self, near: Start | None) -> Fit:
        meat = Meat(self.data, len(self.start)) if self.data.sandwich else None
        solutions, by_group = zip(
            *map(partial(self._maximise, near, meat), self._groups()), strict=True
        )
        solution, baselines = merge_solutions(list(solutions), self.start), list(chain(*by_group))
        found, entries = self.curvature(solution), []
        sandwich = None if meat is None else found.inverse @ meat.total() @ found.inverse
        for k, slots in enumerate(self._slots_by_column()):
            entries += self._baseline_entries(k, solution.x)
            entries += self.coefficient_entries(k, solution.x, slots)
        steps = Steps.of_baselines(self.data, baselines)
        curves = partial(self.curves, self.hazards, steps, self.data.cohort())
        fit = self.report(entries, solution, found, sandwich, curves)
        return fit.with_statistics(log_likelihood=sum(each.log_likelihood for each in baselines))

    def _columns(self) -> Array | slice:
        """The columns of the design that have slots."""
        return slice(None) if self.hazards.selection is None else self.hazards.selection.columns

    def _slots_by_column(self) -> Array:
        slots = np.zeros(self.usage.used.shape, dtype=np.intp)
        slots[:, self._columns()] = self.hazards.slots[:, : slots[0, self._columns()].size]
        return slots

    def _baseline_entries(self, cause: int, x: Array) -> list[Entry]:
        """With proportional baselines, the log ratio of a cause's to the first's, at X = 0."""
        if not self.specification.settings.get("proportional_baselines"):
            return []
        slots, present = self.hazards.slots, self.data.target.present()
        first = int(present.argmax())
        (own, plus), (base, minus) = (
            self.at_origin(x, slots[k, -1], slots[k, :-1], self._columns()) for k in (cause, first)
        )
        gradient = {slot: plus.get(slot, 0.0) - minus.get(slot, 0.0) for slot in plus | minus}
        label, codes = self.specification.parts[cause], ("no_events",) * (not present[cause])
        return [Entry(label, Term("(baseline)"), own - base, gradient, codes=codes)] * (
            cause != first
        )
