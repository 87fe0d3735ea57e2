"""Risks and their variances from cause-specific hazards, for Aalen–Johansen and Cox."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skcr._arrays import blocks
from skcr._common import Array
from skcr.base._estimator import in_blocks
from skcr.base._risks import Predictor
from skcr.base._steps import Cohort, StepModel, by_stratum, own_times
from skcr.fitting._partial import Layer, PartialFit, PartialLikelihood
from skcr.fitting._risk_sets import RiskSets
from skcr.nonparametric._product_integral import ProductIntegral, slopes


class HazardModel(StepModel):
    """A model of each cause's hazard, whose risks follow by the product integral."""

    _product_limit: bool = True

    def _by_cause(self, cohort: Cohort, efron: bool) -> list[PartialLikelihood]:
        """A partial likelihood for each cause that has events."""
        events, timeline, models = cohort.events, cohort.timeline(), []
        design = self._design(cohort.rows.design)
        for k in np.flatnonzero(events.present()).tolist():
            layer = Layer(k, events.code == k + 1, self._slots[k])
            sets = RiskSets(timeline, timeline.distinct(layer.failed))
            models.append(PartialLikelihood(sets, design, events.weight, [layer], efron))
        return models

    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        def build(stratum: int) -> Callable[[Array], Array]:
            share = len(self._steps.starts) - 1
            n_subjects = max(n_rows // share, 1) if self._slots.size else 1
            integral = ProductIntegral(
                *self._steps.until(stratum, times), self._product_limit, n_subjects
            )
            return self._once_each(lambda d: integral(self._relative_risk(d)).transpose(1, 0, 2))

        return by_stratum(build)

    def _once_each(self, predict: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Without coefficients, one subject stands for a whole stratum."""
        if self._slots.size:
            return predict
        one = predict(np.empty((1, 0)))
        return lambda design: np.broadcast_to(one, (len(design), *one.shape[1:]))

    def _variance(self, times: Array) -> Predictor:
        """The sum of the training rows' squared influences, through jumps and coefficients."""
        fits, units = self._fits(self._cohort), self._cohort.sampling.units()
        through_jumps = [sparse.csc_array(units @ fit.jump_influence_matrix()) for fit in fits]
        through_coefficients = units @ self._coefficient_influence(fits)
        covariance = through_coefficients.T @ through_coefficients

        def build(stratum: int) -> Callable[[Array], Array]:
            spans = [own_times(fit, stratum) for fit in fits]
            columns = [
                matrix[:, np.r_[span, span.start + fit.sets.size : span.stop + fit.sets.size]]
                for matrix, span, fit in zip(through_jumps, spans, fits, strict=True)
            ]
            matrix = sparse.hstack(columns, format="csr")
            crossed = (matrix.T @ through_coefficients).T
            matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]

            def variance(by_jumps: Array, by_coefficients: Array) -> Array:
                influence = matrix @ by_jumps
                mixed = 2.0 * crossed @ by_jumps + covariance @ by_coefficients
                return np.einsum("iq,iq->q", influence, influence) + (mixed * by_coefficients).sum(
                    axis=0
                )

            jumps, stops = self._steps.until(stratum, times)
            width = max(matrix.shape[0], jumps.size) * (len(jumps) + 1)

            def predict(design: Array) -> Array:
                distinct, back = np.unique(design, axis=0, return_inverse=True)
                distinct = distinct if design.size else design[:1]
                out = np.zeros((len(distinct), len(jumps) + 1, len(times)))
                for block in blocks(len(distinct), width, 200_000):
                    gradients = self._gradients(distinct[block], stratum, stops, fits)
                    for column, gradient in zip(np.flatnonzero(stops), gradients, strict=True):
                        out[block, :, column] = variance(*gradient).reshape(len(jumps) + 1, -1).T
                return out[back.ravel()]

            return self._once_each(predict)

        return by_stratum(build)

    def _gradients(self, design: Array, stratum: int, stops: Array, fits: list[PartialFit]) -> Any:
        """For each stop past the first jump, the derivatives of the slices of some subjects.

        They are by each likelihood's jumps, followed by the sums that `jump_influence_matrix`
        needs, and by the coefficients. Their columns are (slice, subject).
        """
        if not stops.any():
            return
        span, risk, full = (
            self._steps.span(stratum),
            self._relative_risk(design),
            self._design(design),
        )
        jumps = risk[:, :, None] * self._steps.jumps[:, None, span][..., : stops.max()]
        spans = [own_times(fit, stratum) for fit in fits]
        places = [
            np.searchsorted(self._steps.keys[span], fit.sets.keys[own])
            for fit, own in zip(fits, spans, strict=True)
        ]
        for slope in slopes(jumps, stops[stops > 0], self._product_limit):
            width = slope.shape[2] * len(design)
            by_jumps, by_coefficients = [], np.zeros((len(self._coefficients), width))
            for fit, own, place in zip(fits, spans, places, strict=True):
                place = place[place < slope.shape[1]]
                past = slice(own.start, own.start + len(place))
                both = np.zeros((2, own.stop - own.start, width))
                for layer in fit.model.layers:
                    by_layer = slope[layer.cause, place] * risk[layer.cause]
                    both[0, : len(place)] += by_layer.reshape(len(place), width)
                    level = np.tensordot(fit.jumps[past], by_layer, 1)
                    by_coefficients[layer.slots] += (full.T[:, None] * level).reshape(-1, width)
                by_coefficients[fit.model.slots] -= fit.jump_slopes[past].T @ both[0, : len(place)]
                np.cumsum(both[0] * fit.jump_variance[own, None], axis=0, out=both[1])
                by_jumps.append(both.reshape(-1, width))
            yield np.concatenate(by_jumps), by_coefficients

    def predict_cumulative_hazard(self, X: Any, times: Any = None) -> Array:
        """The cumulative hazard of each cause: shape (n, K, T)."""
        grid, rows = self._times(times), self._rows(X)
        predict = self._cumulative_hazard(grid)
        return in_blocks(len(rows), (len(self.causes_), len(grid)), lambda b: predict(rows.take(b)))
