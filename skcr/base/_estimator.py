"""What every estimator shares: reading its input, an all-or-nothing `fit`, and `summary`."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skcr._arrays import blocks, by_column
from skcr._common import Array, check_choice, check_lengths, check_result_size, listing
from skcr.base._design import Columns, Rows, check_size
from skcr.base._estimates import Estimates, no_estimates, normal_quantile
from skcr.base._storage import Stored
from skcr.base._tables import as_table
from skcr.fitting._covariance import Sampling
from skcr.targets._labels import as_groups
from skcr.targets._vectors import as_time, as_times

# Numbers in one block of predictions.
_PREDICTION_BLOCK = 500_000


@dataclass(frozen=True)
class Training:
    """The training rows that have weight. `kept` marks them among those that were given."""

    rows: Rows
    target: Any
    sampling: Sampling
    correlation: Array
    kept: Array


def in_blocks(n_rows: int, shape: tuple[int, ...], predict: Callable[[slice], Array]) -> Array:
    """Fill an array of shape (n_rows, *shape) block by block, so that it is all the memory used."""
    check_result_size(n_rows, *shape)
    out = np.empty((n_rows, *shape))
    with np.errstate(all="ignore"):
        for rows in prediction_blocks(n_rows, int(np.prod(shape))):
            out[rows] = predict(rows)
    return out


def prediction_blocks(n_rows: int, width: int) -> Iterator[slice]:
    return blocks(n_rows, max(width, 16), _PREDICTION_BLOCK)


def probability_interval(estimate: Array, variance: Array, level: float) -> Array:
    """Limits from a normal interval on log(−log p), stacked along a new second axis."""
    spread = normal_quantile(level) * np.sqrt(np.maximum(variance, 0.0))
    inside = (estimate > 0) & (estimate < 1)
    safe = np.where(inside, estimate, 0.5)
    width = np.where(inside, spread / (safe * -np.log(safe)), 0.0)
    width = np.minimum(np.nan_to_num(width, nan=700.0), 700.0)
    lower, upper = estimate ** np.exp(width), estimate ** np.exp(-width)
    return np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)], axis=1)


class Estimator(Stored, RegressorMixin, BaseEstimator, metaclass=ABCMeta):
    """The base of all estimators."""

    horizon: Any
    _columns: Columns
    _estimates: Estimates
    _fitted_names: list[str]
    _standardises: ClassVar[bool] = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags

    @abstractmethod
    def _training_target(self, y: Any, sample_weight: Any) -> tuple[Any, Array]:
        """The checked target at the rows that have weight, and a mask of those rows."""

    @abstractmethod
    def _fit(self, data: Training) -> None:
        """Estimate the model."""

    def _n_parts(self, target: Any) -> int:
        """How many coefficients each column gets in one system."""
        return 1

    def _check_parameters(self) -> None:
        if self.horizon is not None:
            as_time(self.horizon, "horizon")
        check_choice("robust", getattr(self, "robust", False), (True, False))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
            Category and boolean columns are coded against their first level.
        y : target of shape (n,)
        sample_weight : array-like of shape (n,), optional
            Frequencies: 2 is the row twice, and 0 drops it. With ``robust=True`` or `cluster`
            they are sampling weights, which changes standard errors and no estimate.
        cluster : array-like of shape (n,), optional
            Rows with one value may be dependent. It gives the sandwich covariance.

        Returns
        -------
        self
        """
        work = self._unfitted()
        before = set(vars(work))
        with np.errstate(all="ignore"):
            work._fit(work._prepare(X, y, sample_weight, cluster))
        work._fitted_names = sorted(set(vars(work)) - before | {"_fitted_names"})
        self.__dict__ = work.__dict__
        return self

    def _unfitted(self) -> Self:
        """A shallow copy with the same parameters and routing, and nothing fitted."""
        work = object.__new__(type(self))
        fitted = getattr(self, "_fitted_names", ())
        work.__dict__.update({k: v for k, v in vars(self).items() if k not in fitted})
        return work

    def _prepare(self, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Training:
        """Check everything, and learn what does not depend on the model."""
        self._check_parameters()
        table = None if X is None else as_table(X)
        target, kept = self._training_target(y, sample_weight)
        check_lengths(X=table, y=kept)
        if table is None:
            table, self.n_features_in_ = np.empty((len(kept), 0)), 0
        else:
            validate_data(self, table, skip_check_array=True)
        self._columns = Columns.of(table, getattr(self, "strata", None))
        check_size(self._n_parts(target) * len(self._columns.in_design()))
        design, strata = self._columns.code(table)
        groups = None if cluster is None else as_groups(cluster, "cluster", kept)
        if not kept.all():
            design, strata = design[kept], strata[kept]
            groups = None if groups is None else pd.factorize(groups[kept])[0]
        if groups is not None and not groups.any():
            raise ValueError("cluster has a single value. Give each independent unit its own.")
        design, stratum = by_column(design), self._columns.learn_strata(strata)
        correlation = self._columns.learn(design, target.weight, self._standardises)
        survey = bool(getattr(self, "robust", False)) or groups is not None
        self.times_ = target.default_times()
        self._median_time = float(target.event_quantile(0.5))
        self._estimates, self.converged_ = no_estimates(), True
        sampling = Sampling(target.weight, survey, groups)
        return Training(Rows(design, stratum), target, sampling, correlation, kept)

    @property
    def horizon_(self) -> float:
        """The time of `predict`: `horizon`, or else the median training event time."""
        check_is_fitted(self)
        return self._median_time if self.horizon is None else as_time(self.horizon, "horizon")

    def _rows(self, X: Any, n_rows: int | None = None) -> Rows:
        """Check `X` against the training columns. None gives `n_rows` rows, or one."""
        check_is_fitted(self)
        names = self._columns.names
        if X is None:
            if not self._takes_none():
                raise ValueError(f"X is None, but the model needs the columns {listing(names)}.")
            count = n_rows or 1
            return Rows(
                np.zeros((count, len(self._columns.center))), np.zeros(count, dtype=np.intp)
            )
        table = as_table(X, min_columns=min(len(names), 1))
        if n_rows is not None:
            check_lengths(X=table, y=range(n_rows))
        if not names and self._takes_any():
            return self._rows(None, len(table))
        validate_data(self, table, reset=False, skip_check_array=True)
        if isinstance(table, pd.DataFrame):
            found = [str(name) for name in table.columns]
            if found != names and sorted(found) == sorted(names):
                raise ValueError(f"X has its columns in another order. Use {listing(names)}.")
        with np.errstate(all="ignore"):
            return self._columns.read(table)

    def _takes_none(self) -> bool:
        return not self._columns.names

    def _takes_any(self) -> bool:
        return False

    def _times(self, times: Any) -> Array:
        check_is_fitted(self)
        return self.times_ if times is None else as_times(times)

    @property
    def params_(self) -> pd.Series:
        """The estimates, indexed by (part, term)."""
        check_is_fitted(self)
        estimates = self._estimates
        return pd.Series(estimates.value.copy(), estimates.index(), name="estimate")

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of `params_`, with NaN for a term that has no standard error."""
        index = self.params_.index
        return pd.DataFrame(self._estimates.covariance.copy(), index, index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A table of the parameters, indexed like `params_`.

        Parameters
        ----------
        level : float, default=0.95
            The confidence of the intervals.

        Returns
        -------
        DataFrame
            The columns are ``estimate``, ``se``, ``lower``, ``upper``, ``z``, ``p``, then
            ``ratio`` = exp(estimate) with ``ratio_lower`` and ``ratio_upper``, and ``note``,
            which says when a figure is not to be trusted. ``z`` and ``p`` test 0, except that
            they test 1 for ``(shape)`` and ``(alpha)``, and independence for ``(association)``.
        """
        check_is_fitted(self)
        return self._estimates.summary(level)
