"""Check what another library's fitted model predicts, and match its slices to causes."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from skcr._common import Array, listing
from skcr.results._composition import innermost
from skcr.targets._labels import positions

# Probabilities in single precision may be this far outside [0, 1].
_ROUNDING = 1e-6
# A learner's curves may wiggle. A mean curve that goes this far the wrong way is in a wrong slice.
_WRONG_WAY = 0.1


class UnusablePrediction(ValueError):
    """A fault of a model's interface, which no other fold would mend."""


def listed_causes(model: Any) -> Array | None:
    """The causes of a fitted model's slices, if it says: as we do, or as hazardous does."""
    estimator = innermost(model, None)[0]
    if hasattr(estimator, "causes_"):
        return np.asarray(estimator.causes_)
    return np.asarray(estimator.event_ids_)[1:] if hasattr(estimator, "event_ids_") else None


@dataclass(frozen=True)
class OtherModel:
    """A fitted model, and the lists of causes that its slices may stand for.

    The number of slices decides among those `readings`. `name` is the user's, for messages.
    """

    model: Any
    readings: list[Array]
    name: Any = None

    def _fault(self, fault: str) -> UnusablePrediction:
        kind = type(innermost(self.model, None)[0]).__name__
        who = kind if self.name is None else f"The model {self.name!r} ({kind})"
        return UnusablePrediction(
            f"{who} is not a skcr estimator, and its predict_cumulative_incidence {fault}. It must "
            "give probabilities of shape (rows, causes + 1, times): slice 0 is event-free, and the "
            "rest follow the model's causes_, or else the sorted causes. Wrap it in a class that "
            "does so, or give its predictions to skcr.metrics."
        )

    def _shaped(self, X: Any, n_rows: int, times: Array) -> tuple[Array, Array]:
        """The predictions at sorted `times`, and the causes of their slices."""
        asked = times
        # With as many times as slices or rows, swapped axes would not show.
        while len(asked) in (n_rows, *(len(own) + 1 for own in self.readings)):
            asked = np.append(asked[0] / 2, asked)
        estimator, X = innermost(self.model, X)
        predict = estimator.predict_cumulative_incidence
        parameter = signature(predict).parameters.get("times")
        by_name = parameter is not None and parameter.kind is not parameter.POSITIONAL_ONLY
        given = predict(X, times=asked.copy()) if by_name else predict(X, asked.copy())
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise self._fault(f"gave a {type(given).__name__} that has no shape") from None
        if X is None and values.shape[:1] == (1,):
            values = np.broadcast_to(values, (n_rows, *values.shape[1:]))
        shapes = [(n_rows, len(own) + 1, len(asked)) for own in self.readings]
        if values.shape not in shapes:
            raise self._fault(f"gave the shape {values.shape}, and not {shapes[0]}")
        return values[:, :, -len(times) :], self.readings[shapes.index(values.shape)]

    def probabilities(self, X: Any, n_rows: int, times: Array, causes: Any) -> Array:
        """Shape (rows, causes + 1, times), with risk zero for a cause that the model never saw."""
        distinct, back = np.unique(times, return_inverse=True)
        values, own = self._shaped(X, n_rows, distinct)
        slices = positions(causes, own) + 1
        if not slices.any():
            raise self._fault(f"is for the causes {listing(own)}, and not {listing(causes)}")
        if not np.isfinite(values).all():
            raise ValueError("predict_cumulative_incidence gave missing or infinite values.")
        if values.min() < -_ROUNDING or values.max() > 1 + _ROUNDING:
            raise self._fault(f"gave values from {values.min():.3g} to {values.max():.3g}")
        change = (values[:, :, -1] - values[:, :, 0]).mean(axis=0)
        if change[0] > _WRONG_WAY or change[1:].min() < -_WRONG_WAY:
            raise self._fault("gave an event-free probability that rises, or a risk that falls")
        seen = np.append(True, slices > 0)[:, None]
        return np.clip(values[:, np.append(0, slices)][:, :, back], 0.0, 1.0) * seen
