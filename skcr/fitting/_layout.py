"""Where each margin's parameters sit in the solver's vector, and margins built from that vector.

A margin owns a run of slots: an intercept, one for every column, its baseline's shapes and the
link. The associations follow. Whatever is fixed or unused keeps its slot, and is not free.
The intercept is log H at the margin's own unit of time, for the mean subject. That makes it
nearly independent of the shapes, and lets a restart change them without moving the curve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.distributions._baselines import BASELINES, Baseline
from skcr.distributions._jet import Jet, Value, is_constant
from skcr.distributions._margin import LINK, Margin, NoEvents
from skcr.distributions._parameters import Shape


@dataclass(frozen=True)
class Layout:
    """Each part's family, unit of time, and whether it has no events."""

    baselines: list[str]
    units: list[float]
    empty: list[bool]
    n_columns: int
    n_associations: int = 0

    def baseline(self, part: int) -> Baseline:
        return BASELINES[self.baselines[part]]

    def shapes(self, part: int) -> tuple[Shape, ...]:
        return (*self.baseline(part).shapes, LINK)

    @cached_property
    def starts(self) -> list[int]:
        """The slot of each part's intercept, then that of the first association."""
        sizes = [1 + self.n_columns + len(self.shapes(part)) for part in range(len(self.units))]
        return [0, *np.cumsum(sizes).tolist()]

    @property
    def size(self) -> int:
        return self.starts[-1] + self.n_associations

    @cached_property
    def linear_slots(self) -> Array:
        """The slots of the intercept and the coefficients: shape (parts, 1 + columns)."""
        return np.add.outer(self.starts[:-1], np.arange(1 + self.n_columns))

    def shape_slots(self, part: int) -> range:
        return range(self.starts[part] + 1 + self.n_columns, self.starts[part + 1])

    def association_slot(self, number: int) -> int:
        return self.starts[-1] + number

    def mask(self, parts: Any = (), associations: Any = ()) -> Array:
        """The slots of some parts and associations."""
        mask = np.zeros(self.size, dtype=bool)
        for part in parts:
            mask[self.starts[part] : self.starts[part + 1]] = True
        mask[[self.association_slot(number) for number in associations]] = True
        return mask


class Laws:
    """The margins and associations of some rows, at one value of the parameters.

    Parameters that are `free` come as Jets, named by slot; a linear predictor is named by the
    slot of its intercept. `linear` has shape (parts, rows).
    """

    def __init__(
        self,
        layout: Layout,
        x: Array,
        linear: Array,
        free: Array | None = None,
        shared: dict[int, Any] | None = None,
    ) -> None:
        self.layout, self.x, self.linear, self.free = layout, x, linear, free
        # What does not depend on the rows is worked out once, and shared between blocks.
        self._shared = {} if shared is None else shared

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def n_rows(self) -> int:
        return self.linear.shape[1]

    def with_linear(self, linear: Array) -> "Laws":
        return Laws(self.layout, self.x, linear, self.free, self._shared)

    def take(self, rows: Any) -> "Laws":
        return self.with_linear(self.linear[:, rows])

    def scalar(self, slot: int) -> Value:
        value = float(self.x[slot])
        return Jet.variable(value, slot) if self.free is not None and self.free[slot] else value

    def association(self, number: int = 0) -> Value:
        return self.scalar(self.layout.association_slot(number))

    def constants(self, part: int) -> tuple[tuple[Value, ...], Value, Value]:
        """A part's baseline constants, its link, and its unscaled log H at its unit of time."""
        if part not in self._shared:
            *shapes, c = map(self.scalar, self.layout.shape_slots(part))
            baseline = self.layout.baseline(part)
            constants = baseline.constants(*shapes)
            self._shared[part] = constants, c, next(baseline.logs(0.0, *constants))
        return self._shared[part]

    def margin(self, part: int) -> Margin | NoEvents:
        if self.layout.empty[part]:
            return NoEvents()
        constants, c, level = self.constants(part)
        slot, linear = self.layout.starts[part], self.linear[part]
        if self.free is not None and self.free[slot]:
            linear = Jet.variable(linear, slot)
        log_factor = linear if is_constant(level, 0.0) else linear - level
        log_unit = float(np.log(self.layout.units[part]))
        return Margin(self.layout.baseline(part), constants, c, log_factor, log_unit)

    def cumulative(self, log_t: Array) -> list[Value]:
        """−log S of every margin."""
        return [margin.cumulative(log_t) for margin in self.margins()]

    def margins(self) -> list[Margin | NoEvents]:
        return [self.margin(part) for part in range(len(self))]
