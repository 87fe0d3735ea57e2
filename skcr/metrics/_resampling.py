"""The bootstrap of the measures that have no closed-form error: concordance, and the distances of
the smooth calibration curve from the predictions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from skcr._common import Array
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import concordance
from skcr.metrics._smooth import SmoothCurve, quantiles
from skcr.nonparametric._censoring import CensoringWeights

DISTANCES = ["ici", "e50", "e90", "emax"]
# A resample's curve is kept at this many quantiles of the predictions, and at their two ends.
_POINTS = 100
# A limit is found to this share of its search's range.
_PRECISION = 1e-4


def distances(gap: Array, weight: Array) -> Array:
    """The mean, the median, the 90% quantile and the maximum of |gap|."""
    size = np.abs(gap)
    return np.array(
        [np.average(size, weights=weight), *quantiles(size, weight, [0.5, 0.9]), size.max()]
    )


def _distance(name: str, profiles: Array) -> Array:
    """One of the `DISTANCES`, from gaps at the `_POINTS` and the two ends, along the last axis."""
    size = np.abs(profiles)
    if name == "emax":
        return size.max(axis=-1)
    if name == "ici":
        return size[..., 1:-1].mean(axis=-1)
    return np.sort(size[..., 1:-1], axis=-1)[..., _POINTS * int(name[1:]) // 100]


@dataclass(frozen=True)
class Resampler:
    """Draws subjects with replacement, each as often as its weight says that it was seen."""

    scored: Scored
    curve: SmoothCurve | None

    @cached_property
    def _by_risk(self) -> Array:
        return np.argsort(self.scored.risk[:, 0], kind="stable")

    def profile(self, gap: Array, weight: Array) -> Array:
        """The gaps at the lowest prediction, at evenly spaced quantiles, and at the highest."""
        share = np.cumsum(weight[self._by_risk]) / weight.sum()
        points = np.searchsorted(share, (np.arange(_POINTS) + 0.5) / _POINTS)
        return gap[self._by_risk[np.r_[0, points, -1]]]

    def __call__(self, seed: int) -> Array:
        """A resample's concordance, its `DISTANCES`, and its `profile`; NaN for what it lacks."""
        scored, events = self.scored, self.scored.weights.events
        whole = events.weight.sum()
        counts = np.random.default_rng(seed).multinomial(
            max(round(whole), 1), events.weight / whole
        )
        weight, kept = counts.astype(np.float64), np.flatnonzero(counts)
        own = CensoringWeights(replace(events.take(kept), weight=weight[kept]))
        out = np.full(1 + len(DISTANCES) + _POINTS + 2, np.nan)
        out[0] = concordance(Scored(own, scored.cases[kept], scored.risk[kept], scored.times))
        if self.curve is not None and (observed := self.curve.refitted(weight)) is not None:
            gap = observed - self.curve.risk
            out[1:] = *distances(gap[kept], weight[kept]), *self.profile(gap, weight)
        return out


def distance_limits(
    name: str, estimate: float, profile: Array, resampled: Array, level: float
) -> tuple[float, float]:
    """Confidence limits for one of the `DISTANCES`, from the `resampled` profiles.

    Noise adds to a distance, so the resamples' own percentiles are too high, and never reach the 0
    of a calibrated model. Instead the fitted gaps are scaled, and the resamples' noise is added to
    them. A limit is the scaled distance at which `estimate` would be at the edge of what is seen.
    """
    noise, own = resampled - profile, float(_distance(name, profile))
    shape = profile / own if own > 0 else np.ones(len(profile))
    # The gaps are differences of probabilities.
    top = min(1.0, estimate + 2.0 * np.abs(noise).max())

    def limit(share: float) -> float:
        def excess(truth: float) -> float:
            return float(np.quantile(_distance(name, truth * shape + noise), share)) - estimate

        if excess(0.0) >= 0:
            return 0.0
        return top if excess(top) <= 0 else brentq(excess, 0.0, top, xtol=_PRECISION * top)

    return min(limit((1 + level) / 2), estimate), max(limit((1 - level) / 2), estimate)
