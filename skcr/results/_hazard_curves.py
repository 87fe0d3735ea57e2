"""Risks and their variances from cause-specific hazards, for Aalen–Johansen and Cox."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skcr._arrays import blocks
from skcr._common import Array
from skcr._public import record
from skcr.likelihoods._partial_assembly import PartialFit
from skcr.likelihoods._risk_sets import Timeline
from skcr.nonparametric._product_integral import ProductIntegral, slopes
from skcr.results._curves import Predictor
from skcr.results._steps import StepCurves, by_stratum


@record("hazard_curves")
class HazardCurves(StepCurves):
    """Each cause's hazard, from which the risks follow by the product integral.

    F_k(t) = ∫ S(u−) dH_k(u), as on Andersen's slide "Estimation of cumulative incidences from
    hazards". Without `product_limit`, S is exp(−H).
    """

    product_limit: bool = True

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        def build(stratum: int) -> Callable[[Array], Array]:
            share = len(self.steps.starts) - 1
            n_subjects = max(n_rows // share, 1) if self.model.slots.size else 1
            integral = ProductIntegral(
                *self.steps.until(stratum, times), self.product_limit, n_subjects
            )
            return self._once_each(lambda d: integral(self.relative_risk(d)).transpose(1, 0, 2))

        return by_stratum(build)

    def _once_each(self, predict: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Without coefficients, one subject stands for a whole stratum."""
        if self.model.slots.size:
            return predict
        one = predict(np.empty((1, 0)))
        return lambda design: np.broadcast_to(one, (len(design), *one.shape[1:]))

    def variance(self, times: Array) -> Predictor:
        """The sum of the training rows' squared influences, through jumps and coefficients."""
        fits, units, through_coefficients = self.influences()
        keys = Timeline.of(self.cohort).distinct(self.cohort.target.observed)
        through_jumps = [sparse.csc_array(units @ fit.jump_influence_matrix()) for fit in fits]
        covariance = through_coefficients.T @ through_coefficients

        def build(stratum: int) -> Callable[[Array], Array]:
            spans = [fit.sets.span_of(stratum) for fit in fits]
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
                own = np.einsum("iq,iq->q", influence, influence)
                return own + (mixed * by_coefficients).sum(axis=0)

            jumps, stops = self.steps.until(stratum, times)
            width = max(matrix.shape[0], jumps.size) * (len(jumps) + 1)

            def predict(design: Array) -> Array:
                distinct, back = np.unique(design, axis=0, return_inverse=True)
                distinct = distinct if design.size else design[:1]
                out = np.zeros((len(distinct), len(jumps) + 1, len(times)))
                for block in blocks(len(distinct), width, 200_000):
                    gradients = self._gradients(distinct[block], stratum, stops, fits, keys)
                    for column, gradient in zip(np.flatnonzero(stops), gradients, strict=True):
                        out[block, :, column] = variance(*gradient).reshape(len(jumps) + 1, -1).T
                return out[back.ravel()]

            return self._once_each(predict)

        return by_stratum(build)

    def _gradients(
        self, design: Array, stratum: int, stops: Array, fits: list[PartialFit], keys: Array
    ) -> Any:
        """For each stop past the first jump, the derivatives of the slices of some subjects.

        They are by each likelihood's jumps, followed by the sums that `jump_influence_matrix`
        needs, and by the coefficients. Their columns are (slice, subject).
        """
        if not stops.any():
            return
        span, risk = self.steps.span(stratum), self.relative_risk(design)
        full = self.model.design(design)
        jumps = risk[:, :, None] * self.steps.jumps[:, None, span][..., : stops.max()]
        spans = [fit.sets.span_of(stratum) for fit in fits]
        places = [
            np.searchsorted(keys[span], fit.sets.keys[own])
            for fit, own in zip(fits, spans, strict=True)
        ]
        for slope in slopes(jumps, stops[stops > 0], self.product_limit):
            width = slope.shape[2] * len(design)
            by_jumps, by_coefficients = [], np.zeros((self.model.slots.size, width))
            for fit, own, place in zip(fits, spans, places, strict=True):
                place = place[place < slope.shape[1]]
                past = slice(own.start, own.start + len(place))
                both = np.zeros((2, own.stop - own.start, width))
                for cause, slots in zip(fit.causes, fit.layer_slots, strict=True):
                    by_layer = slope[cause, place] * risk[cause]
                    both[0, : len(place)] += by_layer.reshape(len(place), width)
                    level = np.tensordot(fit.jumps[past], by_layer, 1)
                    by_coefficients[slots] += (full.T[:, None] * level).reshape(-1, width)
                by_coefficients[fit.slots] -= fit.jump_slopes[past].T @ both[0, : len(place)]
                np.cumsum(both[0] * fit.jump_variance[own, None], axis=0, out=both[1])
                by_jumps.append(both.reshape(-1, width))
            yield np.concatenate(by_jumps), by_coefficients
