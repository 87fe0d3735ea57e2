"""What is observed in each group of a target: its nonparametric curves, counts and tests."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import divide
from skcr._common import Array, check_choice
from skcr.data._frames import to_pandas
from skcr.estimators._aalen_johansen import AalenJohansen
from skcr.metrics._frames import weight_notes
from skcr.nonparametric._influence import incidence_with_errors, running
from skcr.nonparametric._life_table import counts_at, life_table
from skcr.nonparametric._tests import gray_p, log_rank_p
from skcr.plotting._curves import Counts, Curve
from skcr.plotting._subjects import MAX_ROWS, band_of, limits_of, step_grid
from skcr.results._composition import fitted
from skcr.results._estimates import normal_quantile
from skcr.results._model import Fitted
from skcr.tables._groups import Grouped
from skcr.tables._terms import p_text
from skcr.targets._build import make_target
from skcr.targets._read import require_events
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by

FREQUENCIES = "Weights are read as frequencies"


def only(events: Events, cases: Array) -> Events:
    """The rows with `cases` as their one cause."""
    return replace(events, code=cases * 1, labels=np.ones(1), both=None)


def one_outcome(time: Array, event: Array) -> Array:
    """A target with a single cause, from a time and an indicator."""
    return make_target(time=time, event=event * 1)


def _count(events: Events, failed: bool, times: Array) -> Array:
    at_risk, so_far = counts_at(events, times)
    return so_far[0] if failed else at_risk


def variable_name(groups: Any) -> str:
    """The name of the column that `groups` is, without which a legend of 1 and 2 says nothing."""
    column = to_pandas(groups)
    names = list(column) if isinstance(column, pd.DataFrame) else [getattr(column, "name", "")]
    return names[0] if isinstance(names[0], str) else ""


def p_note(test: str, p: float) -> str:
    if np.isnan(p):
        return f"{test} has no p"
    text = p_text(p)
    return f"{test} p {f'< {text[1:]}' if text[0] == '<' else f'= {text}'}"


@dataclass(frozen=True)
class Groups:
    """A target's groups, and how their step curves are to be drawn.

    Without groups there is one, whose name may be empty. `level` is None for no bands.
    """

    grouped: Grouped
    names: list[str]
    times: Any = None
    every_step: bool = True
    level: float | None = None
    robust: bool = False
    censor_marks: bool = False

    @classmethod
    def of(
        cls, y: Any, groups: Any, sample_weight: Any, name: str = "", **drawing: Any
    ) -> "Groups":
        grouped = Grouped.of(y, groups, sample_weight)
        require_events(grouped.events)
        if len(grouped.labels) > MAX_ROWS:
            raise ValueError(
                f"groups has {len(grouped.labels)} distinct values, and a plot can tell {MAX_ROWS} "
                "apart. Merge some, or cut a number into a few groups, as with pandas.qcut."
            )
        names = [f"{each:g}" if isinstance(each, float) else str(each) for each in grouped.labels]
        if len(set(names)) < len(names):
            names = [repr(label) for label in grouped.labels]
        names = [""] if groups is None else names
        found = cls(grouped, [", ".join(filter(None, (str(name), n))) for n in names], **drawing)
        check_choice("robust", found.robust, (True, False))
        if found.level is not None:
            normal_quantile(found.level)
        grouped.warn_if_emptied()
        return found

    @property
    def events(self) -> Events:
        return self.grouped.events

    @cached_property
    def members(self) -> list[Events]:
        return list(self.grouped)

    def span(self, group: int) -> tuple[float, float]:
        """When the group is under observation. Its curves say nothing of other times."""
        own = self.members[group]
        return 0.0 if own.entry is None else float(own.entry.min()), float(own.time.max())

    def grid(self, group: int) -> Array:
        own = self.members[group]
        return step_grid(own.time[own.observed], *self.span(group), self.times, self.every_step)

    def _curve(self, group: int, grid: Array, values: Array, band: Any) -> Curve:
        own = self.members[group]
        marks = np.unique(own.time[own.censored]) if self.censor_marks else None
        return Curve("", grid, values, band, steps=True, marks=marks)

    @cached_property
    def _model(self) -> Fitted:
        """Aalen–Johansen's estimator, with the groups as strata and the causes numbered from 1."""
        events, causes = self.events, np.arange(len(self.events.labels)) + 1
        y = make_target(
            time=events.time, event=events.code, entry=events.entry, subject=events.subject
        )
        model = AalenJohansen(strata=0, causes=causes, robust=self.robust)
        return fitted(model.fit(self.grouped.position[:, None], y, events.weight))[0]

    def _probability(self, group: int, place: int, grid: Array, value: Array, se: Array) -> Curve:
        """The curve of the slice at `place`, with errors `se` that read weights as frequencies."""
        band, level = None, self.level
        if level is not None and self.robust and len(grid):
            interval = partial(self._model.interval, np.array([[group]]), level=level)
            band = band_of(value, grid, lambda times: np.array(interval(times))[:, 0, place])
        elif level is not None:
            band = limits_of(value, se, level)
        return self._curve(group, grid, value, band)

    def incidence(self, group: int, cause: int) -> Curve:
        """Aalen–Johansen's curve of the cause at a position."""
        own, grid = self.members[group], self.grid(group)
        estimate, se = incidence_with_errors(own, grid)
        return self._probability(group, cause + 1, grid, estimate[cause], se[cause])

    def event_free(self, group: int) -> Curve:
        """Kaplan–Meier's curve for an event of any cause."""
        own, grid = self.members[group], self.grid(group)
        (estimate,), (se,) = incidence_with_errors(only(own, own.observed), grid)
        return self._probability(group, 0, grid, 1.0 - estimate, se)

    def cumulative_hazard(self, group: int, cause: int) -> Curve:
        """Nelson–Aalen's curve of the cause at a position."""
        table, grid, band = life_table(self.members[group]), self.grid(group), None
        jumps, steps = divide(table.failed[cause], table.at_risk), steps_by(table.times, grid)
        hazard = running(jumps)[steps]
        if self.level is not None and self.events.entry is None and not self.robust:
            # The estimator's variance, which here is a sum over the jumps.
            se = np.sqrt(running(divide(jumps * np.abs(1.0 - jumps), table.at_risk))[steps])
            factor = np.exp(normal_quantile(self.level) * divide(se, hazard))
            band = hazard / factor, hazard * factor
        elif self.level is not None and len(grid):
            limits = partial(hazard_limits, self._model, np.array([[group]]), self.level)
            band = band_of(hazard, grid, lambda times: limits(times)[:, 0, cause], top=np.inf)
        return self._curve(group, grid, hazard, band)

    def counts(self, heading: str, cases: Callable[[Events], Array] | None = None) -> list[Counts]:
        """A block of the table: the subjects at risk, or those among the `cases` so far."""
        counters = [
            partial(_count, own if cases is None else only(own, cases(own)), cases is not None)
            for own in self.members
        ]
        if self.names == [""]:
            return [Counts(heading, counters[0])]
        by_group = zip(self.names, counters, range(len(counters)), strict=True)
        return [Counts(heading), *(Counts(*row) for row in by_group)]

    def table(self, at_risk: bool, events: bool, causes: dict[Any, str]) -> tuple[Counts, ...]:
        """The numbers at risk, and the events of each of `causes`, from a label to its name."""
        rows = self.counts("At risk") if at_risk else []
        for label, name in causes.items() if events else ():
            heading = "Events" if len(causes) == 1 else f"Events: {name}"
            rows += self.counts(heading, partial(Events.cases, label=label))
        return tuple(rows)

    def _check_test(self) -> None:
        if len(self.names) < 2:
            raise ValueError("p_value=True needs two or more groups to compare. Give groups=.")
        if self.robust:
            raise ValueError(
                "p_value=True cannot take robust=True: the test does not hold for sampling "
                "weights. Use a regression with robust=True, and wald_test."
            )

    def gray(self, cause: int) -> str:
        self._check_test()
        if self.events.delayed:
            raise ValueError(
                "p_value=True cannot take delayed entry, under which Gray's test does not hold. "
                "Use FineGray with wald_test, or CumulativeHazardDisplay and its log-rank test."
            )
        return p_note("Gray's test", gray_p(self.events, self.grouped.position, cause))

    def log_rank(self, cause: int | None = None) -> str:
        self._check_test()
        events, group = self.events, self.grouped.position
        cases = events.observed if cause is None else events.code == cause + 1
        return p_note("Log-rank test", log_rank_p(events, group, cases))

    def note(self, tests: dict[str, str]) -> str:
        """The `tests`, by the name of what they are of; and what they and the bands assume."""
        lines = [text if len(tests) == 1 else f"{name}: {text}" for name, text in tests.items()]
        inference = bool(tests) or self.level is not None
        doubtful = inference and not self.robust and bool(weight_notes(self.events.weight))
        return "\n".join(lines + [FREQUENCIES] * doubtful)


def hazard_limits(model: Fitted, X: Any, level: float, times: Array) -> Array:
    """Limits for cumulative hazards, from a normal interval on their logarithms.

    The shape is (2, rows, causes, T). They are NaN where the limits of the risks are.
    """
    rows, curves = model.rows(X), model.fit.curves
    with np.errstate(all="ignore"):
        spread = normal_quantile(level) * np.sqrt(np.abs(curves.log_hazard_variance(times)(rows)))
        limits = curves.cumulative_hazard(times)(rows) * np.exp([-spread, spread])
    if curves.centred.unknown.size or not model.fit.converged:
        return np.where(np.isnan(model.interval(X, times, level)[0][:, 1:]), np.nan, limits)
    return limits
