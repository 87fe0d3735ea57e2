"""What the competing-risks estimators share: one prediction, and one score."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from skcr._common import Array, check_result_size, listing, warn
from skcr.base._design import Rows
from skcr.base._estimates import normal_quantile
from skcr.base._estimator import Estimator, in_blocks, prediction_blocks, probability_interval
from skcr.metrics._brier import brier_terms, time_average
from skcr.nonparametric._censoring import CensoringWeights
from skcr.targets._labels import find, positions
from skcr.targets._read import (
    discount_never_at_risk,
    fix_causes,
    read_events,
    require_events,
    weighted_rows,
)
from skcr.targets._records import Events
from skcr.targets._vectors import as_time

# From some subjects to an array for them, at times that were fixed before.
Predictor = Callable[[Rows], Array]


def slice_variances(
    gradient: Callable[[int, int], Array], n_causes: int, covariances: list[Array]
) -> Array:
    """The delta method: shape (rows, K + 1, T), from each time's covariance of the parameters.

    `gradient(time, cause)` has the shape (rows, parameters). Slice 0 has minus their sum.
    """
    by_time = []
    for column, covariance in enumerate(covariances):
        own = [gradient(column, cause) for cause in range(n_causes)]
        by_time.append([((g @ covariance) * g).sum(axis=1) for g in (np.sum(own, axis=0), *own)])
    return np.transpose(by_time)


class RiskModel(Estimator):
    """An estimator of the cumulative incidence of each cause."""

    cause: Any
    causes: Any

    @abstractmethod
    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        """Predicts shape (rows, K, T) at sorted, distinct times, for `n_rows` rows in all."""

    def _variance(self, times: Array) -> Predictor:
        """Predicts the variances of the K + 1 slices."""
        raise ValueError(
            f"{type(self).__name__} has no analytic intervals. Use skcr.inference.bootstrap, "
            "with a statistic that predicts."
        )

    def _events(self, y: Any, sample_weight: Any = None) -> Events:
        """Read `y` as this model does."""
        return read_events(y, sample_weight, both=getattr(self, "both", None))

    def _training_target(self, y: Any, sample_weight: Any) -> tuple[Events, Array]:
        given = discount_never_at_risk(self._events(y, sample_weight))
        events = fix_causes(require_events(weighted_rows(given)), self.causes)
        self.causes_ = events.labels
        self._cause_position()
        return events, given.weight > 0

    def _cause_position(self) -> int:
        return 0 if self.cause is None else find(self.cause, self.causes_, "cause")

    def _slices(self, times: Array, n_rows: int) -> Predictor:
        """Predicts shape (rows, K + 1, T) at any times."""
        distinct, back = np.unique(times, return_inverse=True)
        incidence = self._incidence(distinct, n_rows)

        def predict(rows: Rows) -> Array:
            out = np.empty((len(rows), len(self.causes_) + 1, len(distinct)))
            np.clip(incidence(rows), 0.0, 1.0, out=out[:, 1:])
            if (out[:, 1:, 1:] < out[:, 1:, :-1]).any():
                # Rounding can undo the last digit of a curve that has levelled off.
                out[:, 1:] = np.maximum.accumulate(out[:, 1:], axis=2)
            np.maximum(1.0 - out[:, 1:].sum(axis=1), 0.0, out=out[:, 0])
            return out if np.array_equal(distinct, times) else out[:, :, back]

        return predict

    def _predict(self, X: Any, times: Array, slices: int | slice) -> Array:
        rows = self._rows(X)
        shape = np.empty((len(self.causes_) + 1, 0))[slices].shape[:-1]
        check_result_size(len(rows), *shape, len(times))
        with np.errstate(all="ignore"):
            predict = self._slices(times, len(rows))
        return in_blocks(
            len(rows), (*shape, len(times)), lambda b: predict(rows.take(b))[:, slices]
        )

    def predict_cumulative_incidence(self, X: Any, times: Any = None) -> Array:
        """The probability of being event-free, and of having had each cause, by each time.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
            In any order. By default ``times_``.

        Returns
        -------
        array of shape (n, K + 1, T)
            Slice 0 is the event-free probability, and slice k the risk of ``causes_[k - 1]``.
        """
        return self._predict(X, self._times(times), slice(None))

    def predict_survival_function(self, X: Any, times: Any = None) -> Array:
        """The event-free probability, shape (n, T): slice 0 of `predict_cumulative_incidence`."""
        return self._predict(X, self._times(times), 0)

    def predict(self, X: Any) -> Array:
        """The risk of `cause` (or of the first cause) by ``horizon_``: shape (n,)."""
        return self._predict(X, np.array([self.horizon_]), self._cause_position() + 1)[:, 0]

    def predict_interval(
        self, X: Any, times: Any = None, level: float = 0.95
    ) -> tuple[Array, Array]:
        """Pointwise confidence limits for `predict_cumulative_incidence`.

        They come from a normal interval on log(−log p), and so lie within [0, 1].

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
        level : float, default=0.95

        Returns
        -------
        lower, upper : arrays of shape (n, K + 1, T)
        """
        normal_quantile(level)
        distinct, back = np.unique(self._times(times), return_inverse=True)
        rows = self._rows(X)
        shape = (2, len(self.causes_) + 1, len(back))
        check_result_size(len(rows), *shape)
        with np.errstate(all="ignore"):
            variance, predict = self._variance(distinct), self._slices(distinct, len(rows))

        def limits(block: slice) -> Array:
            some = rows.take(block)
            return probability_interval(predict(some), variance(some), level)[..., back]

        both = in_blocks(len(rows), shape, limits)
        return both[:, 0], both[:, 1]

    def _scored(self, X: Any, y: Any, sample_weight: Any) -> tuple[Rows, CensoringWeights]:
        """The rows that have weight, and their censoring weights."""
        given = self._events(y, sample_weight)
        rows, events = self._rows(X, len(given)), weighted_rows(given)
        rows = rows if len(events) == len(given) else rows.take(given.weight > 0)
        return rows, CensoringWeights(events)

    def _scored_causes(self, events: Events, cause: Any) -> list[Any]:
        """`cause`, or else every cause that the model or the scored rows have."""
        unseen = events.labels[positions(events.labels, self.causes_) < 0]
        if len(unseen) == len(events.labels) > 1:
            warn(
                f"The model has none of the causes of y ({listing(unseen)}), and gives them risk "
                f"zero. Its own are {listing(self.causes_)}: label both targets alike."
            )
        known = [*self.causes_, *unseen]
        return known if cause is None else [known[find(cause, known, "cause")]]

    def _risks_of(self, rows: Rows, times: Array, causes: Any) -> Iterator[tuple[slice, Array]]:
        """Blocks of shape (rows, causes, T), with risk zero for a cause that was never seen."""
        slices = positions(causes, self.causes_) + 1
        with np.errstate(all="ignore"):
            predict = self._slices(times, len(rows))
        for block in prediction_blocks(len(rows), len(times) * (len(self.causes_) + 1)):
            with np.errstate(all="ignore"):
                risk = predict(rows.take(block))
            risk[:, 0] = 0.0
            yield block, risk[:, slices]

    def _integrated_brier(
        self, rows: Rows, weights: CensoringWeights, times: Array, cause: Any
    ) -> float:
        causes = self._scored_causes(weights.events, cause)
        cases = np.array([weights.events.cases(each) for each in causes])
        total = np.zeros((len(causes), len(times)))
        for block, risk in self._risks_of(rows, times, causes):
            total += brier_terms(weights, times, cases, risk, block.start)
        return float(time_average(total, times).mean())

    def _score_times(self, weights: CensoringWeights) -> Array:
        return weights.grid(None if self.horizon is None else as_time(self.horizon, "horizon"))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the integrated Brier score of `cause`, or its mean over the causes.

        It is averaged over 100 times from 0 to `horizon`, or else to the 90% quantile of the
        event times of `y`, and never past the follow-up of `y`. Higher is better.
        """
        self._times(None)
        rows, weights = self._scored(X, y, sample_weight)
        return -self._integrated_brier(rows, weights, self._score_times(weights), self.cause)
