"""The bootstrap of the measures that have no closed-form error: concordance, and the distances of
the smooth calibration curve from the predictions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from skcr._arrays import stable_order
from skcr._common import Array
from skcr.metrics._frames import normal_limits
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import concordance
from skcr.metrics._smooth import SmoothCurve, quantiles
from skcr.nonparametric._censoring import CensoringWeights

DISTANCES = ["ici", "e50", "e90", "emax"]
# A resample's curve is kept at this many quantiles of the predictions, and at their two ends.
_POINTS = 100
# A limit is found to this share of the estimate.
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
        return stable_order(self.scored.risk[:, 0])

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
    name: str, estimate: float, se: float, profile: Array, resampled: Array, level: float
) -> tuple[float, float]:
    """Confidence limits for one of the `DISTANCES`, from the `resampled` profiles.

    Noise adds to a small distance and hides some of its spread, so neither normal limits nor
    percentiles would reach the 0 of a calibrated model. So the fitted gaps are scaled, and the
    resamples' noise is added, to find the distances that could have given `estimate`. That tries
    only one shape of the gaps, so the normal limits are kept where they are wider.
    """
    noise, own = resampled - profile, float(_distance(name, profile))
    shape = profile / own if own > 0 else np.ones(len(profile))

    def limit(share: float, low: float, high: float) -> float:
        """The distance in a range whose estimates are below this one in `share` of samples."""

        def excess(truth: float) -> float:
            return float(np.quantile(_distance(name, truth * shape + noise), share)) - estimate

        if excess(low) >= 0:
            return low
        return high if excess(high) <= 0 else brentq(excess, low, high, xtol=_PRECISION * estimate)

    low, high = normal_limits(estimate, se, level, 0.0, 1.0)
    # What noise alone can give is never ruled out from above. Up to there only the lower limit can
    # miss, and so it has both tails.
    floor, lower = (
        min(float(np.quantile(_distance(name, noise), level)), 1.0),
        limit(level, 0.0, low),
    )
    if lower > floor:
        lower = limit((1 + level) / 2, floor, low)
    return lower, limit((1 - level) / 2, max(high, floor), 1.0)
