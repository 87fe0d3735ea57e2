"""What the true subclasses of lifelines' fitters share: a copy without the training rows."""

from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from skcr._common import Array
from skcr.lifelines._answers import FromRows
from skcr.results._storage import Stored

# The times in the timeline of such a copy.
_TIMES = 101


class Subclass(Stored):
    """It comes before lifelines' class among a fitter's bases."""

    durations, lower_bound, upper_bound = FromRows(), FromRows(), FromRows()
    event_observed, entry, weights = FromRows(), FromRows(), FromRows()
    # Each column's median or commonest value, which may be an identifier.
    _central_values = FromRows()
    timeline: Array
    _kept_totals: Array

    def _totals(self) -> Array:
        """The weight of the training rows that are censored, and of the others."""
        if "weights" not in vars(self) and "_kept_totals" in vars(self):
            return self._kept_totals
        return np.bincount(np.asarray(self.event_observed) > 0, self.weights, 2)

    def _without_rows(self) -> Self:
        """A shallow copy. Its timeline is even, and ends at a round number."""
        if "timeline" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        other = copy(self)
        other._kept_totals = self._totals()
        for name, member in vars(Subclass).items():
            if isinstance(member, FromRows):
                vars(other).pop(name, None)
        if "weights" in vars(self):
            end = self.timeline[np.isfinite(self.timeline)].max(initial=0.0) or 1.0
            unit = 10.0 ** np.floor(np.log10(end) - 1)
            other.timeline = np.linspace(0.0, np.ceil(end / unit) * unit, _TIMES)
        return other

    def _counted(self) -> Any:
        """This fitter for lifelines' printing, which needs only totals of the rows."""
        if "weights" in vars(self) or "_kept_totals" not in vars(self):
            return self
        other = copy(self)
        other.weights, other.event_observed = self._kept_totals, np.array([0, 1])
        return other

    def __repr__(self) -> str:
        return super(Subclass, self._counted()).__repr__()
