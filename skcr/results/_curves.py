"""What every kind of curves does: take coded rows and times to probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import field
from functools import cache, partial
from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.distributions._jet import total
from skcr.results._conditional import ahead, at_times_and_start, conditional
from skcr.results._estimates import normal_quantile

# From some subjects to an array for them, at times that were fixed before.
Predictor = Callable[[Rows], Array]


# An event-free probability below this has no interval of its own: it has rounded or been cut to 0.
_EXHAUSTED = 1e-9
# Dividing by a smaller one would magnify the error of the shortcuts that are taken for many rows:
# in a step curve, and in a smooth one.
_RARE, _RARE_IF_SMOOTH = 0.02, 0.1
# A hazard is unknown if a move along an unknown direction changes its logarithm by more than this,
# and by more than this share of its standard error.
_DRIFT, _DRIFT_SHARE = 1e-3, 0.05


@record("centred")
class Centred:
    """The parameters that curves are computed from, for centred columns of unit variance.

    Those that are not `free`, and those on a bound, have 0 in the two matrices. The columns of
    `unknown` are the directions that the data do not determine.
    """

    value: Array
    free: Array
    covariance: Array
    inverse_information: Array
    unknown: Array = field(default_factory=lambda: np.empty((0, 0)))


class Curves(ABC):
    """A fit's curves. Its methods take sorted, distinct times, and prepare a `Predictor`."""

    # Whether each cause's curve is free of the other causes' hazards.
    separate: Any = False
    # Whether the hazards, which it then gives as `cumulative_hazard`, can leave no one event-free.
    exhaustible = False

    @abstractmethod
    def incidence(self, times: Array, n_rows: int) -> Predictor:
        """Predicts shape (rows, K, T), for `n_rows` rows in all."""

    def variance(self, times: Array) -> Predictor:
        """Predicts the variances of `probabilities`, for an estimator that declares intervals."""
        raise TypeError(f"{type(self).__name__} has no variance.")

    def conditional_variance(self, times: Array) -> Callable[[Rows, Array], Array]:
        """The same, given no event by each row's own start. The rows have few distinct starts."""
        raise TypeError(f"{type(self).__name__} has no variance.")

    def without_rows(self) -> "Curves":
        """The same curves, with nothing of the training rows but their steps."""
        return self

    def log_hazard_variance(self, times: Array, covariance: Array | None = None) -> Predictor:
        """Predicts the variance of each log cumulative hazard, shape (rows, K, T); or what it would
        be if only the centred parameters were uncertain, with `covariance`.
        """
        raise TypeError(f"{type(self).__name__} has no hazards.")

    def drift(self, times: Array, unknown: Array) -> Predictor:
        """Predicts the squared move of each log hazard along the directions that are `unknown`."""
        return self.log_hazard_variance(times, unknown @ unknown.T)

    def step_times(self) -> Array | None:
        """The times at which the curves jump; None if they are smooth."""
        return None

    def conditional_probabilities(self, times: Array, rows: Rows, after: Array) -> Array:
        """The `probabilities`, given no event by each row's start."""
        prepare = partial(self.probabilities, n_rows=len(rows))
        slices, at_start = at_times_and_start(prepare, rows, times, after)
        least = _RARE_IF_SMOOTH if self.step_times() is None else _RARE
        if len(rare := np.flatnonzero(at_start[:, 0, 0] < least)):
            prepare = partial(self.probabilities, n_rows=1)
            slices[rare], at_start[rare] = at_times_and_start(
                prepare, rows.take(rare), times, after[rare]
            )
        return conditional(np.where(ahead(times, after), slices, at_start), at_start)

    def probabilities(self, times: Array, n_rows: int) -> Predictor:
        """Predicts shape (rows, K + 1, T): the event-free probability, then the incidences."""
        incidence = self.incidence(times, n_rows)

        def predict(rows: Rows) -> Array:
            risks = incidence(rows)
            # Laid out as the risks are, so that no pass here transposes them.
            out = np.empty_like(risks, shape=(len(rows), risks.shape[1] + 1, len(times)))
            np.clip(risks, 0.0, 1.0, out=out[:, 1:])
            if (out[:, 1:, 1:] < out[:, 1:, :-1]).any():
                # Rounding can undo the last digit of a curve that has levelled off.
                out[:, 1:] = np.maximum.accumulate(out[:, 1:], axis=2)
            np.maximum(1.0 - total(out[:, 1:].swapaxes(0, 1)), 0.0, out=out[:, 0])
            return out

        return predict


def probability_interval(estimate: Array, variance: Array, level: float) -> Array:
    """Limits from a normal interval on log(−log p), stacked along a new second axis.

    An estimate that was cut to 0 or 1 gets a normal interval on p itself.
    """
    spread = normal_quantile(level) * np.sqrt(np.maximum(variance, 0.0))
    inside = (estimate > 0) & (estimate < 1)
    safe, cut = np.where(inside, estimate, 0.5), np.where(inside, 0.0, np.nan_to_num(spread))
    width = np.where(inside, spread / (safe * -np.log(safe)), 0.0)
    width = np.minimum(np.nan_to_num(width, nan=700.0), 700.0)
    lower = np.clip(estimate ** np.exp(width) - cut, 0.0, estimate)
    return np.stack([lower, np.clip(estimate ** np.exp(-width) + cut, estimate, 1.0)], axis=1)


def confidence_limits(
    curves: Any, times: Array, n_rows: int, level: float, *, given_start: bool = False
) -> Callable[..., Array]:
    """Predicts limits for the probabilities, of shape (rows, 2, slices, T); NaN where unknown.

    With `given_start` it also takes each row's start, and they are conditional.
    """
    if given_start:
        predict = partial(curves.conditional_probabilities, times)
        variance = curves.conditional_variance(times)
    else:
        predict, variance = curves.probabilities(times, n_rows), curves.variance(times)
    centred = getattr(curves, "centred", None)
    spread = cache(lambda: curves.log_hazard_variance(times))
    unknown = None if centred is None or not centred.unknown.size else centred.unknown
    drift = None if unknown is None else curves.drift(times, unknown)
    exhaustible = curves.exhaustible and centred is not None and centred.value.size

    def limits(rows: Rows, *after: Array) -> Array:
        estimate = predict(rows, *after)
        own_variance = variance(rows, *after)
        out = probability_interval(estimate, own_variance, level)
        if exhaustible and len(own := np.flatnonzero((estimate[:, 0] < _EXHAUSTED).any(axis=1))):
            some = rows.take(own)
            out[own] = _without_rounding(estimate[own], own_variance[own], level)
            shrink = np.exp(-normal_quantile(level) * np.sqrt(np.abs(spread()(some))))
            hazard = curves.cumulative_hazard(times)(some)
            if after:
                hazard -= at_times_and_start(curves.cumulative_hazard, some, times, after[0][own])[
                    1
                ]
            lowest = np.nan_to_num(np.maximum(hazard, 0.0) * shrink)
            out[own] = _widened(out[own], estimate[own], lowest, curves.separate)
        if drift is not None:
            lost = ~(drift(rows) <= np.maximum(_DRIFT**2, _DRIFT_SHARE**2 * spread()(rows)))
            some_lost = lost.any(axis=1, keepdims=True)
            lost = lost if curves.separate else np.broadcast_to(some_lost, lost.shape)
            lost = lost if lost.shape == estimate.shape else np.hstack([some_lost, lost])
            out = np.where(lost[:, None], np.nan, out)
        return out

    return limits


def _without_rounding(estimate: Array, variance: Array, level: float) -> Array:
    """Where no one is left, what rounding leaves of 0 or 1 would get all of [0, 1] for limits."""
    whole = np.rint(estimate)
    rounded = (estimate[:, :1] < _EXHAUSTED) & (np.abs(estimate - whole) < _EXHAUSTED)
    limits = probability_interval(np.where(rounded, whole, estimate), variance, level)
    return np.stack([np.minimum(limits[:, 0], estimate), np.maximum(limits[:, 1], estimate)], 1)


def _widened(limits: Array, estimate: Array, lowest: Array, separate: bool) -> Array:
    """Where no one is left event-free, the delta method sees no slope. Allow for the hazards
    being as low as `lowest`, their own lower limits.
    """
    exhausted, (lower, upper) = estimate[:, :1] < _EXHAUSTED, limits.swapaxes(0, 1)
    if separate:
        least = -np.expm1(-lowest)
        left = 1.0 - least.sum(axis=1, keepdims=True)
        least = np.where(estimate[:, 1:] > 1.0 - _EXHAUSTED, least, 1.0)
    else:
        left = np.exp(-lowest.sum(axis=1, keepdims=True))
        least = lower[:, 1:] * (1.0 - left * exhausted)
    np.minimum(lower[:, 1:], least, out=lower[:, 1:])
    np.maximum(upper[:, :1], left * exhausted, out=upper[:, :1])
    return limits
