"""What every estimator shares: one way through `fit`, and attributes that read its result."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skcr._common import Array, check_choice, check_count, check_number, warn
from skcr.data._read import Data, read
from skcr.data._supports import Supports
from skcr.diagnostics._codes import CODES, diagnostics_table, raise_warnings
from skcr.exceptions import DataWarning
from skcr.metrics._scorers import Scorer
from skcr.results._fit import Fit
from skcr.results._model import Fitted, label_position
from skcr.results._selection import coefficients
from skcr.results._storage import restore_state, stored_state
from skcr.results._stripping import stripped_fit, unfitted
from skcr.targets._split_subjects import late_starts
from skcr.targets._vectors import as_time

# The checks of the settings that several estimators have.
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "horizon": lambda name, value: value is None or as_time(value, name),
    "robust": partial(check_choice, choices=(True, False)),
    "alpha": partial(check_number, low=0.0),
    "l1_ratio": partial(check_number, low=0.0, high=1.0),
    "tol": partial(check_number, low=0.0, strict=True),
    "max_iter": partial(check_count, low=1),
}


class FromFit:
    """A fitted attribute, read from the fit. As with any attribute, it can be assigned to.

    Where `value` raises `AttributeError`, the estimator does not have it.
    """

    def __init__(self, value: Callable[[Fit], Any], doc: str = "") -> None:
        self.value, self.__doc__ = value, doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        fit = fit_of(estimator).fit
        try:
            return self.value(fit)
        except AttributeError as error:
            message = f"This {type(estimator).__name__} has no {self.name}. {error}"
            raise AttributeError(message.strip()) from None


def _statistic(name: str, fit: Fit) -> Any:
    if name not in fit.statistics:
        raise AttributeError
    if name == "bic" and fit.statistics.get("rows_look_cut"):
        warn(CODES["cut_rows"].advice.format(what="BIC"), DataWarning)
    return fit.statistics[name]


def statistic(name: str) -> FromFit:
    """A fitted attribute that is one of the fit's statistics."""
    return FromFit(partial(_statistic, name))


def _feature_names(fit: Fit) -> Array:
    if not fit.columns.named:
        raise AttributeError("X had no column names at the fit.")
    return np.array(fit.columns.names, dtype=object)


def _coefficient_names(fit: Fit) -> Array:
    fit.regression()
    return np.array(fit.columns.expanded()[0], dtype=object)


class Estimator(RegressorMixin, BaseEstimator, metaclass=ABCMeta):
    """The base of all estimators.

    A subclass declares `_supports` and writes `_estimate`. A likelihood model also has `_problem`,
    through which score tests reach it unfitted.
    """

    _supports: ClassVar[Supports]
    _fit: Fit

    @abstractmethod
    def _estimate(self, data: Data) -> Fit:
        """Fit the model. It sets nothing on `self`."""

    def _problem(self, data: Data) -> Any:
        """The likelihood, set up on `data` and not yet maximised."""
        raise ValueError(f"{type(self).__name__} has no likelihood. Use wald_test.")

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
        with np.errstate(all="ignore"):
            fit = self._estimate(data := read_data(self, X, y, sample_weight, cluster))
        if data.target.subject is not None and data.target.delayed:
            fit = replace(fit, late_starts=late_starts(y))
        raise_warnings(fit.diagnostics, type(self).__name__)
        for name in [
            name for name in vars(self) if isinstance(getattr(type(self), name, 0), FromFit)
        ]:
            delattr(self, name)  # What was assigned belongs to the fit before.
        self._fit = fit
        return self

    def __skcr_fitted__(self) -> Fitted:
        check_is_fitted(self)
        return Fitted(self, self._supports, self._fit)

    def __skcr_without_training_data__(self) -> Self:
        bare: Any = object.__new__(type(self))
        vars(bare).update(vars(self))
        if "_fit" in vars(self):
            bare._fit = stripped_fit(self._fit)
        if "estimator" in vars(self):
            bare.estimator = unfitted(bare.estimator)
        return deepcopy(bare)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        tags.input_tags.string = not self._supports.covariates
        tags.input_tags.allow_nan = tags.input_tags.string or self._supports.table == "raw"
        return tags

    __getstate__, __setstate__ = stored_state, restore_state

    n_features_in_ = FromFit(lambda fit: len(fit.columns.names))
    feature_names_in_ = FromFit(_feature_names)
    times_ = FromFit(lambda fit: fit.times.copy())
    converged_ = FromFit(lambda fit: fit.converged)
    coef_ = FromFit(coefficients)
    coef_se_ = FromFit(lambda fit: fit.by_coefficient(fit.estimates.se(), np.nan))
    coef_names_ = FromFit(_coefficient_names)
    n_iter_, log_likelihood_, aic_ = map(statistic, ("n_iter", "log_likelihood", "aic"))
    bic_ = statistic("bic")
    params_ = FromFit(
        lambda fit: pd.Series(fit.estimates.value.copy(), fit.estimates.index(), name="estimate"),
        "The estimates, indexed by (part, term).",
    )
    diagnostics_ = FromFit(
        lambda fit: diagnostics_table([*fit.diagnostics, *fit.estimates.lasso_zeros()]),
        "What to beware of, with the columns code, part, term and message; empty for a clean fit.",
    )

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of `params_`, with NaN for a term that has no standard error."""
        index = self.params_.index
        return pd.DataFrame(self._fit.estimates.whole_covariance(), index, index, copy=False)

    @property
    def horizon_(self) -> float:
        """The time of `predict`, which is `horizon`, or else the median training event time."""
        return fit_of(self).horizon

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
        return fit_of(self).fit.summary(level)

    def predict_interval(
        self, X: Any, times: Any = None, level: float = 0.95, after: Any = None
    ) -> tuple[Array, Array]:
        """Pointwise confidence limits for `predict_cumulative_incidence`.

        They come from a normal interval on log(−log p), and so lie within [0, 1]. Those of
        `PlackettDale` are for its `predict_survival_function`.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
        level : float, default=0.95
        after : float or array-like of shape (n,), optional
            As in `predict_cumulative_incidence`.

        Returns
        -------
        lower, upper : arrays in the shape of the prediction
        """
        return fit_of(self).interval(X, times, level, after)


class RiskEstimator(Estimator):
    """An estimator of the cumulative incidence of each cause."""

    causes_ = FromFit(lambda fit: fit.labels.copy())

    def predict_cumulative_incidence(self, X: Any, times: Any = None, after: Any = None) -> Array:
        """The probability of being event-free, and of having had each cause, by each time.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
            In any order. By default ``times_``.
        after : float or array-like of shape (n,), optional
            A time at which the subject is known to be event-free. `times` keep their origin, and
            the risk by a time up to `after` is 0.

        Returns
        -------
        array of shape (n, K + 1, T)
            Slice 0 is the event-free probability, and slice k the risk of ``causes_[k - 1]``.
        """
        return fit_of(self).probabilities(X, times, after=after)

    def predict_survival_function(self, X: Any, times: Any = None, after: Any = None) -> Array:
        """The event-free probability, shape (n, T): slice 0 of `predict_cumulative_incidence`."""
        return fit_of(self).probabilities(X, times, 0, after)

    def predict(self, X: Any) -> Array:
        """The risk of `cause` (or of the first cause) by ``horizon_``: shape (n,)."""
        model = fit_of(self)
        return model.probabilities(X, model.horizon, model.position() + 1)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the integrated Brier score of `cause`, or its mean over the causes.

        It is averaged over 100 times from 0 to `horizon`, or else to the 90% quantile of the
        event times of `y`, and never past the follow-up of `y`. Higher is better.
        """
        return Scorer("integrated_brier")(self, X, y, sample_weight)


def fit_of(estimator: Estimator) -> Fitted:
    return estimator.__skcr_fitted__()


def supports_of(estimator: Any) -> Supports:
    """The declaration of one of our estimators, or of its class."""
    return estimator._supports


def read_data(model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Data:
    """Check an estimator's settings, and read what it is to be fitted to."""
    for name, check in _CHECKS.items():
        if hasattr(model, name):
            check(name, getattr(model, name))
    for name, choices in model._supports.choices.items():
        check_choice(name, getattr(model, name), choices)
    data = read(model, model._supports, X, y, sample_weight, cluster)
    label_position(model, data.target.labels)
    return data


def problem_of(model: Estimator, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Any:
    """An estimator's likelihood on some data, as a `Problem`. The estimator is not changed."""
    return model._problem(read_data(model, X, y, sample_weight, cluster))


def estimate(model: Estimator, data: Data) -> Fit:
    """What `fit` would keep, for data that have been read. It does not warn."""
    with np.errstate(all="ignore"):
        return model._estimate(data)


def problem_on(model: Estimator, data: Data) -> Any:
    """As `problem_of`, for data that have been read."""
    return model._problem(data)


def with_settings(model: Estimator, fit: Fit | None = None, **settings: Any) -> Any:
    """A shallow copy of an estimator, with other `settings`, that has `fit` as its result."""
    other: Any = object.__new__(type(model))
    other.__dict__.update({n: v for n, v in vars(model).items() if n != "_fit"} | settings)
    if fit is not None:
        other._fit = fit
    return other
