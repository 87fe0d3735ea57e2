"""The data of a cross-validation."""

from dataclasses import dataclass
from typing import Any

from skcr._common import Array
from skcr._parallel import take
from skcr.data._splittable import splittable
from skcr.results._refit import fit_copy
from skcr.targets._labels import as_groups


@dataclass(frozen=True)
class Folded:
    """What a user gave, in a form whose rows can be taken."""

    X: Any
    y: Any
    weight: Array | None
    groups: Array | None

    @classmethod
    def of(cls, X: Any, y: Any, weight: Array | None, groups: Any) -> "Folded":
        group = None if groups is None else as_groups(groups, "groups", y)
        return cls(splittable(X, y), y, weight, group)

    def take(self, rows: Array) -> "Folded":
        return Folded(*(take(each, rows) for each in (self.X, self.y, self.weight, self.groups)))

    def fit(self, model: Any) -> Any:
        """A copy of `model`, fitted to these rows."""
        return fit_copy(model, self.X, self.y, self.groups, sample_weight=self.weight)
