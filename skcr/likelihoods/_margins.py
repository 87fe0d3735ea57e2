"""Where each margin's parameters stand in the vector of all, and margins built from that vector.

A margin owns a run of slots: an intercept, one for every column, its baseline's shapes and the
link. The associations follow. Whatever is fixed or unused keeps its slot, and is not free.
The intercept is log H at the margin's own unit of time, for the mean subject. That makes it
nearly independent of the shapes, and lets a restart change them without moving the curve.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.distributions._baselines import BASELINES, SPLINE, Baseline, LateSpline, Spline, Weibull
from skcr.distributions._jet import Jet, Value, is_constant
from skcr.distributions._margin import LINK, LateMargin, Margin, NoEvents, Rates, log_time
from skcr.distributions._parameters import Shape
from skcr.distributions._quadrature import REACH
from skcr.distributions._spline import SlopeBasis

# The first rows, which show whether rows repeat.
_GLANCE = 200


@record("layout")
class Layout:
    """Each part's family, its unit of time, and whether it has no events.

    An event at time 0 counts as one at `earliest`, where a family has no density at 0.
    `knots` has the times of each spline's knots, the boundary's included. The margins begin at
    `origin`; a positive one is for predictions, and carries no derivatives. If everyone entered
    `late`, splines have other shapes.
    """

    baselines: list[str]
    units: list[float]
    empty: list[bool]
    n_columns: int
    n_associations: int
    earliest: float
    knots: list[list[float]] = field(default_factory=list)
    origin: float = 0.0
    late: bool = False

    @cached_property
    def families(self) -> list[Baseline]:
        spline = LateSpline if self.late else Spline
        return [
            spline(np.log(self.knots[k]) - np.log(unit)) if name == SPLINE else BASELINES[name]
            for k, (name, unit) in enumerate(zip(self.baselines, self.units, strict=True))
        ]

    @cached_property
    def log_units(self) -> list[float]:
        return np.log(self.units).tolist()

    def baseline(self, part: int) -> Baseline:
        return self.families[part]

    def slope_basis(self, part: int) -> SlopeBasis | None:
        """The basis of d log H / d log t, if the part's log H is a spline in log t or a line."""
        family = self.baseline(part)
        if isinstance(family, Spline):
            return family.basis
        return SlopeBasis(np.empty(0)) if isinstance(family, Weibull) else None

    def shape_slots(self, part: int) -> list[int]:
        """The slots of a part's baseline, but for its intercept."""
        return list(self.shapes(part))[:-1]

    def shapes(self, part: int) -> dict[int, Shape]:
        """A part's shapes and its link, by slot."""
        first = self.starts[part] + 1 + self.n_columns
        return dict(enumerate((*self.baseline(part).shapes, LINK), first))

    @cached_property
    def starts(self) -> list[int]:
        """The slot of each part's intercept, then that of the first association."""
        sizes = [self.n_columns + len(family.shapes) + 2 for family in self.families]
        return [0, *np.cumsum(sizes).tolist()]

    @property
    def size(self) -> int:
        return self.starts[-1] + self.n_associations

    @cached_property
    def linear_slots(self) -> Array:
        """The slots of the intercept and the coefficients: shape (parts, 1 + columns)."""
        return np.add.outer(self.starts[:-1], np.arange(1 + self.n_columns))

    @property
    def association_slots(self) -> Array:
        return np.arange(self.starts[-1], self.size)

    def mask(self, parts: Any, associations: Any) -> Array:
        """The slots of some parts and associations."""
        owner = np.searchsorted(self.starts, np.arange(self.size), side="right") - 1
        mask = np.isin(owner, parts)
        mask[self.association_slots[associations]] = True
        return mask

    def named_slots(self) -> dict[tuple[int, Any], int]:
        """Each slot by its part or association, and its column or its name."""
        named = {(k, "association"): slot for k, slot in enumerate(self.association_slots)}
        for k, slots in enumerate(self.linear_slots):
            named |= {(k, "intercept"): slots[0]} | coefficient_slots(k, slots[1:])
            named |= {(k, shape.name): slot for slot, shape in self.shapes(k).items()}
        return named

    def event_log_time(self, part: int, time: Array, failed: Array) -> Array:
        """log t, with events at 0 moved where the part's density there is 0 or infinite."""
        if not self.baseline(part).regular_at_zero:
            time = np.where(failed & (time == 0), self.earliest, time)
        return log_time(time)

    @cached_property
    def _log_reference(self) -> float:
        return float(np.log(self.units)[~np.array(self.empty)].mean())

    def log_t(self, w: Array) -> Array:
        """From the variable of quadrature and root finding to log time."""
        return self._log_reference + np.sinh(w)

    def w(self, times: Array) -> Array:
        """From time to that variable."""
        return np.clip(np.arcsinh(log_time(times) - self._log_reference), -REACH, REACH)


def coefficient_slots(part: int, slots: Array) -> dict[tuple[int, Any], int]:
    """A part's slots by (part, column of the design)."""
    return {(part, column): slot for column, slot in enumerate(slots)}


@dataclass
class Margins:
    """The margins and associations of some rows, at the parameters `x`. Index it by part.

    `linear` has the rows' linear predictors, of shape (parts, rows). Parameters that are `free`
    come as Jets, named by slot; a linear predictor is named by the slot of its intercept.
    """

    layout: Layout
    x: Array
    free: Array | None = None
    linear: Array = field(default_factory=lambda: np.empty((0, 0)))
    # What does not depend on the rows is worked out once, and shared between blocks.
    shared: dict[int, Any] = field(default_factory=dict)
    # By part, the link and the log(H · exp(xβ)) that `logs` last gave for these rows.
    latest: dict[int, tuple[Value, Value]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.layout.empty)

    @property
    def n_rows(self) -> int:
        return self.linear.shape[1]

    def with_linear(self, linear: Array) -> "Margins":
        return Margins(self.layout, self.x, self.free, linear, self.shared)

    def take(self, rows: Any) -> "Margins":
        return self.with_linear(self.linear[:, rows])

    def once_each(self, predict: Callable[["Margins"], Array]) -> Array:
        """What `predict` gives each row. Where rows repeat, as in a trial's arms, it sees one of
        each kind.
        """
        key = self.linear.sum(axis=0)
        if self.n_rows > _GLANCE and 2 * len(np.unique(key[:_GLANCE])) < _GLANCE:
            first, back = np.unique(key, return_index=True, return_inverse=True)[1:]
            if np.array_equal(self.linear[:, first[back]], self.linear):
                return predict(self.take(first))[back]
        return predict(self)

    def at_times(self) -> "Margins":
        """The same rows, shaped to broadcast against a vector of times."""
        return self.with_linear(self.linear[:, :, None])

    def scalar(self, slot: int) -> Value:
        value = float(self.x[slot])
        return Jet.variable(value, slot) if self.free is not None and self.free[slot] else value

    def association(self, number: int = 0) -> Value:
        return self.scalar(self.layout.starts[-1] + number)

    def constants(self, part: int) -> tuple[tuple[Value, ...], Value, Value]:
        """A part's baseline constants, its link, and what its intercept has beside the factor."""
        if part not in self.shared:
            starts, width = self.layout.starts, 1 + self.layout.n_columns
            *shapes, c = map(self.scalar, range(starts[part] + width, starts[part + 1]))
            baseline = self.layout.baseline(part)
            constants = baseline.constants(*shapes)
            self.shared[part] = constants, c, baseline.level(*constants)
        return self.shared[part]

    def __getitem__(self, part: int) -> Margin | NoEvents:
        if self.layout.empty[part]:
            return NoEvents()
        constants, c, level = self.constants(part)
        slot, linear = self.layout.starts[part], self.linear[part]
        if self.free is not None and self.free[slot]:
            linear = Jet.variable(linear, slot)
        log_factor = linear if is_constant(level, 0.0) else linear - level
        log_unit = self.layout.log_units[part]
        fields = self.layout.baseline(part), constants, c, log_factor, log_unit
        origin = self.layout.origin
        return LateMargin(*fields, float(np.log(origin))) if origin else Margin(*fields)

    def __iter__(self) -> Iterator[Margin | NoEvents]:
        return map(self.__getitem__, range(len(self)))

    def logs(self, part: int, log_t: Array) -> tuple[Value, Value, Iterator[Value]]:
        """A part's link, its log(H · exp(xβ)), and its log(h · exp(xβ)) for whoever goes on."""
        margin = self[part]
        logs = margin.logs(log_t)
        self.latest[part] = margin.c, next(logs)
        return *self.latest[part], logs

    def links_and_logs(self, log_t: Array) -> list[Value]:
        """Every link, then every log(H · exp(xβ)). `logs` must have had no other `log_t`."""
        pairs = [self.latest.get(k) or self.logs(k, log_t)[:2] for k in range(len(self))]
        return [pair[side] for side in (0, 1) for pair in pairs]

    def cumulative(self, log_t: Array) -> list[Value]:
        """−log S of every margin."""
        return [margin.cumulative(log_t) for margin in self]

    def rates(self, log_t: Array) -> list[Rates]:
        return [margin.rates(log_t) for margin in self]
