"""The curves of the parametric models, with their variances by the delta method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.distributions._margin import log_time
from skcr.likelihoods._joint import MANY
from skcr.likelihoods._margins import Layout, Margins
from skcr.results._conditional import ahead, split_grid, with_event_free
from skcr.results._curves import Centred, Curves, Predictor

# The step of central differences, which balances their error against that of quadrature.
_STEP = 1e-4
# With linear predictors cut to this, an extreme subject's curves turn where quadrature looks.
_EXTREME = 1e6
# The length of a wholly unknown direction: far beyond any standard error.
_FAR = 1e3


@record("parametric_curves")
class ParametricCurves(Curves):
    """Margins, and the `model` that joins them."""

    model: Any
    layout: Layout
    centred: Centred
    exhaustible = True

    def margins(self, rows: Rows) -> Margins:
        """The fitted margins of some subjects."""
        coefficients = self.centred.value[self.layout.linear_slots]
        linear = coefficients[:, :1] + coefficients[:, 1:] @ rows.design.T
        return Margins(self.layout, self.centred.value, None, np.clip(linear, -_EXTREME, _EXTREME))

    @property
    def associations(self) -> Array:
        return self.centred.value[self.layout.association_slots]

    def cumulative_hazard(self, times: Array) -> Predictor:
        return lambda rows: self._hazards(times, self.margins(rows))

    def named_slots(self) -> dict[tuple[int, Any], int]:
        return self.layout.named_slots()

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        incidence = self.model.incidence if n_rows < MANY else self.model.incidence_of_many
        return lambda rows: self.margins(rows).once_each(partial(incidence, times=times))

    def variance(self, times: Array) -> Predictor:
        def slices(margins: Margins) -> Array:
            many = margins.n_rows >= MANY
            curves = (self.model.incidence_of_many if many else self.model.incidence)(
                margins, times
            )
            return np.concatenate([-curves.sum(axis=1, keepdims=True), curves], axis=1)

        return partial(self.delta_variance, slices)

    def conditional_variance(self, times: Array) -> Callable[[Rows, Array], Array]:
        def predict(rows: Rows, after: Array) -> Array:
            grid, split = split_grid(times, after)

            def slices(margins: Margins) -> Array:
                risks, at_start = split(self.model.incidence(margins, grid))
                gained = (risks - at_start) * ahead(times, after)
                return with_event_free(gained / (1.0 - at_start.sum(axis=1, keepdims=True)))

            return self.delta_variance(slices, rows)

        return predict

    @property
    def separate(self) -> bool:
        return self.model.separate

    def _hazards(self, times: Array, margins: Margins) -> Array:
        by_part = margins.at_times().cumulative(log_time(times))
        by_cause = [by_part[part] for part in self.model.cause_parts(self.layout)]
        return np.stack(np.broadcast_arrays(*by_cause), axis=1) * (times > 0)

    def log_hazard_variance(self, times: Array, covariance: Array | None = None) -> Predictor:
        def logs(margins: Margins) -> Array:
            return np.log(np.maximum(self._hazards(times, margins), 1e-300))

        return partial(self.delta_variance, logs, covariance=covariance)

    def delta_variance(
        self, curves: Callable[[Margins], Array], rows: Rows, covariance: Any = None
    ) -> Array:
        """The variance of `curves`, of shape (rows, slices, T).

        A subject's curves depend on only a few numbers: its linear predictors and the shapes.
        Central differences in those also follow a curve through quadrature and its stop at 1.
        """
        layout, margins, x = self.layout, self.margins(rows), self.centred.value
        design = np.column_stack([np.ones(len(rows)), rows.design])
        covariance = self.centred.covariance if covariance is None else covariance
        uncertain, slopes, gradients = np.diag(covariance) > 0, [], []
        for k, slots in enumerate(layout.linear_slots):
            if uncertain[slots].any():
                step = _STEP * (np.arange(len(margins)) == k)[:, None]
                up, down = (curves(margins.with_linear(margins.linear + s)) for s in (step, -step))
                slopes.append((up - down) / (2 * _STEP))
                gradients.append((slots, design))
        uncertain[layout.linear_slots] = False
        lower = {
            s: shape.lower for k in range(len(margins)) for s, shape in layout.shapes(k).items()
        }
        for slot in np.flatnonzero(uncertain).tolist():
            size = min(_STEP * max(1.0, abs(x[slot])), x[slot] - lower.get(slot, -np.inf))
            step = size * (np.arange(len(x)) == slot)
            up, down = (curves(Margins(layout, x + s, None, margins.linear)) for s in (step, -step))
            slopes.append((up - down) / (2 * size))
            gradients.append((np.array([slot]), design[:, :1]))
        variance = np.zeros_like(slopes[0] if slopes else curves(margins))
        for a, (first, left) in enumerate(gradients):
            for b, (second, right) in enumerate(gradients[: a + 1]):
                shared = np.einsum("ij,ij->i", left @ covariance[np.ix_(first, second)], right)
                variance += (slopes[a] * slopes[b]) * ((1 + (a != b)) * shared[:, None, None])
        return variance


@record("marginal_curves")
class MarginalCurves(ParametricCurves):
    """Margins whose outcomes do not compete. Its probabilities are each one's survival."""

    exhaustible = False

    @staticmethod
    def _survival(times: Array, margins: Margins) -> Array:
        return np.exp(-np.stack(margins.at_times().cumulative(log_time(times)), axis=1))

    def probabilities(self, times: Array, n_rows: int) -> Predictor:
        return lambda rows: self._survival(times, self.margins(rows))

    def variance(self, times: Array) -> Predictor:
        return partial(self.delta_variance, partial(self._survival, times))


def all_unknown(centred: Centred) -> Centred:
    """The same parameters, with nothing known of their spread."""
    return replace(centred, unknown=_FAR * np.eye(len(centred.free))[:, centred.free])
