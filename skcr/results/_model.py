"""A fitted estimator, as its own methods, metrics, inference, plots and fitters all use it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from skcr._arrays import PREDICTION_BLOCK, in_blocks, prediction_blocks
from skcr._common import Array, check_lengths, check_result_size, listing, plain, refuse_rows, warn
from skcr.data._columns import Rows
from skcr.data._read import read_target
from skcr.data._supports import Supports
from skcr.data._tables import as_table, input_names
from skcr.distributions._jet import total
from skcr.exceptions import DataWarning, FitWarning
from skcr.results._conditional import groups_by_start
from skcr.results._curves import Predictor, confidence_limits
from skcr.results._estimates import normal_quantile
from skcr.results._fit import Fit
from skcr.targets._labels import find, positions
from skcr.targets._vectors import as_row_times, as_time, as_times

# The most distinct starts that are predicted at once. Each is a further time for all those rows,
# which costs little in a step curve.
_SMOOTH_STARTS, _STEP_STARTS = 32, 400


def _count(X: Any, after: Any) -> int | None:
    """Without `X`, there is a row for each start."""
    return None if X is not None or after is None else len(as_times(after, "after"))


def _is_lost(predictions: Array) -> Array:
    return np.isnan(predictions.reshape(len(predictions), -1)[:, 0])


def _warn_if_no_one_is_left(lost: Array) -> None:
    if lost.any():
        warn(
            f"In {lost.sum()} of {len(lost)} rows, the first being row {lost.argmax()}, the model "
            "gives no chance of being event-free at `after`, so the risks from then on are NaN. "
            "Use an earlier time, or a model of cause-specific hazards.",
            FitWarning,
        )


def label_position(estimator: Any, labels: Array, label: Any = None, argument: str = "") -> int:
    """The position of a cause or an outcome; by default, of the one that the estimator is about."""
    kind = "cause" if hasattr(estimator, "cause") else "outcome"
    label = plain(getattr(estimator, kind) if label is None else label)
    if label is None:
        return 0
    # An outcome with a name may also be given by its position.
    numbered = kind == "outcome" and labels.dtype.kind == "U" and positions([label], labels) < 0
    if numbered and isinstance(label, int) and 0 <= label < len(labels):
        return label
    return find(label, labels, argument or kind, f"{kind}s")


@dataclass(frozen=True)
class Fitted:
    """An estimator, what it declares, and its fit. `fitted(model)` gives one.

    Of the estimator it reads only what may be set after the fit: `cause` and `horizon`.
    """

    estimator: Any
    supports: Supports
    fit: Fit

    @property
    def name(self) -> str:
        return type(self.estimator).__name__

    @property
    def horizon(self) -> float:
        given = self.estimator.horizon
        return self.fit.median_time if given is None else as_time(given, "horizon")

    def position(self, label: Any = None, argument: str = "") -> int:
        return label_position(self.estimator, self.fit.labels, label, argument)

    def times(self, times: Any) -> Array:
        return self.fit.times if times is None else as_times(times)

    def target(self, y: Any, sample_weight: Any = None) -> Any:
        """`y`, read as at the fit."""
        return read_target(self.supports, self.estimator, y, sample_weight, self.fit.both)

    def rows(self, X: Any, n_rows: int | None = None) -> Rows:
        """Check `X` against the training columns. None gives `n_rows` rows, or one."""
        columns = self.fit.columns
        if X is None:
            if columns.names if self.supports.covariates else columns.strata:
                raise ValueError(
                    f"X is None, but the model needs the columns {listing(columns.names)}."
                )
            count = n_rows or 1
            return Rows(np.zeros((count, len(columns.center))), np.zeros(count, dtype=np.intp))
        table = as_table(X, min_columns=min(len(columns.names), 1))
        if n_rows is not None:
            check_lengths(X=table, y=range(n_rows))
        if not (columns.names or self.supports.covariates):
            return self.rows(None, len(table))
        found = input_names(table)
        named = isinstance(table, pd.DataFrame) and table.columns.tolist() == found
        if found != columns.names or named != columns.named:
            validate_data(self.estimator, table, reset=False, skip_check_array=True)
        if found != columns.names and sorted(found) == sorted(columns.names):
            raise ValueError(f"X has its columns in another order. Use {listing(columns.names)}.")
        with np.errstate(all="ignore"):
            return columns.read(table)

    def by_rows(self, X: Any, shape: tuple[int, ...], predict: Predictor) -> Array:
        """What `predict` gives for the rows of `X`, each of which gets `shape`."""
        rows = self.rows(X)
        return in_blocks(len(rows), shape, lambda block: predict(rows.take(block)))

    @property
    def n_slices(self) -> int:
        return len(self.fit.labels) + (self.supports.target != "multivariate")

    def _predictor(self, times: Array, n_rows: int) -> Predictor:
        """Predicts the curves' probabilities at any times."""
        distinct, back = np.unique(times, return_inverse=True)
        with np.errstate(all="ignore"):
            predict = self.fit.curves.probabilities(distinct, n_rows)
        return predict if np.array_equal(distinct, times) else lambda rows: predict(rows)[..., back]

    def follow_up(self, rows: Rows) -> Array:
        """For each row, the end of the training follow-up: in its stratum, if that is known."""
        if (cohort := getattr(self.fit.curves, "cohort", None)) is None:
            return np.full(len(rows), self.fit.follow_up)
        ends = np.zeros(cohort.rows.stratum.max() + 1)
        np.maximum.at(ends, cohort.rows.stratum, cohort.target.time)
        return ends[rows.stratum]

    def _warn_of_late_starts(self, rows: Rows, after: Any, times: Array, out: Array) -> None:
        """A step curve has no steps after follow-up, which would read as no risk."""
        if self.fit.curves.step_times() is None:
            return
        starts, ends = as_row_times(after, "after", len(out)), self.follow_up(rows)
        if (late := (starts >= ends) & (starts < times.max()) & ~_is_lost(out)).any():
            warn(
                f"In {late.sum()} of {len(late)} rows, the first being row {late.argmax()}, "
                f"`after` is past the end of the training follow-up, at about "
                f"{ends[late.argmax()]:.3g}. The data say nothing of later risks, "
                "which are given as 0. Check the unit of time, or use a parametric model.",
                DataWarning,
            )

    def _given_start(
        self,
        rows: Rows,
        after: Any,
        shape: tuple[int, ...],
        predict: Callable[[Rows, Array], Array],
    ) -> Array:
        """Fill an array with what `predict` gives for rows and their starts."""
        if self.supports.target == "multivariate":
            raise ValueError(
                f"{self.name} has no single event-free state, and cannot take after=. Use "
                "predict_conditional_survival."
            )
        starts, out = as_row_times(after, "after", len(rows)), np.empty((len(rows), *shape))
        refuse_rows(np.isinf(starts), "after", "is infinite", "Give the time of the last visit.")
        n_starts = _SMOOTH_STARTS if self.fit.curves.step_times() is None else _STEP_STARTS
        width = self.n_slices * (shape[-1] + min(n_starts, len(np.unique(starts))))
        with np.errstate(all="ignore"):
            for own in groups_by_start(starts, n_starts, max(PREDICTION_BLOCK // width, 1)):
                out[own] = predict(rows.take(own), starts[own])
        return out

    def probabilities(
        self, X: Any, times: Any, slices: int | slice = slice(None), after: Any = None
    ) -> Array:
        """Some slices of the predictions, of shape (n, slices, T)."""
        grid, rows = self.times(times), self.rows(X, _count(X, after))
        shape = (*np.empty(self.n_slices)[slices].shape, len(grid))
        check_result_size(len(rows), *shape)
        if after is None:
            predict = self._predictor(grid, len(rows))
            return in_blocks(len(rows), shape, lambda block: predict(rows.take(block))[:, slices])
        distinct, back = np.unique(grid, return_inverse=True)
        given = partial(self.fit.curves.conditional_probabilities, distinct)
        out = self._given_start(rows, after, shape, lambda *own: given(*own)[:, slices][..., back])
        _warn_if_no_one_is_left(_is_lost(out))
        self._warn_of_late_starts(rows, after, grid, out)
        return out

    def interval(self, X: Any, times: Any, level: float, after: Any = None) -> tuple[Array, Array]:
        self.supports.check(self.estimator, intervals=True)
        normal_quantile(level)
        distinct, back = np.unique(self.times(times), return_inverse=True)
        rows, shape = self.rows(X, _count(X, after)), (2, self.n_slices, len(back))
        check_result_size(len(rows), *shape)
        if not self.fit.converged:
            both = np.full((len(rows), *shape), np.nan)
            return both[:, 0], both[:, 1]
        with np.errstate(all="ignore"):
            limits = confidence_limits(
                self.fit.curves, distinct, len(rows), level, given_start=after is not None
            )
        if after is None:
            both = in_blocks(len(rows), shape, lambda block: limits(rows.take(block))[..., back])
        else:
            both = self._given_start(rows, after, shape, lambda *own: limits(*own)[..., back])
            if np.isnan(both).any():
                self.probabilities(X, 0.0, 0, after)  # Warns if no one is left.
            self._warn_of_late_starts(rows, after, distinct, both)
        return both[:, 0], both[:, 1]

    def risks_of(self, rows: Rows, times: Array, causes: Any) -> Iterator[tuple[slice, Array]]:
        """Blocks of shape (rows, causes, T), with risk zero for a cause that was never seen."""
        own, rising = positions(causes, self.fit.labels), (times[1:] > times[:-1]).all()
        distinct, back = (times, slice(None)) if rising else np.unique(times, return_inverse=True)
        with np.errstate(all="ignore"):
            predict = self.fit.curves.incidence(distinct, len(rows))
        for block in prediction_blocks(len(rows), len(times) * len(self.fit.labels)):
            with np.errstate(all="ignore"):
                risk = predict(rows.take(block))
            risk = risk if risk.min() >= 0 and risk.max() <= 1 else np.clip(risk, 0.0, 1.0)
            risk, in_order = risk[..., back], own.tolist() == list(range(risk.shape[1]))
            yield block, risk if in_order else risk[:, own] * (own >= 0)[:, None]

    def mean_risks(self, X: Any, times: Array, causes: Any, weight: Array | None = None) -> Array:
        """The mean predicted risk of each of `causes`: shape (causes, T)."""
        rows = self.rows(X)
        share = np.full(len(rows), 1 / len(rows)) if weight is None else weight / weight.sum()
        by_block = self.risks_of(rows, times, causes)
        return total(np.tensordot(share[block], risk, 1) for block, risk in by_block)
