"""The margins as lifelines' parametric regression fitters."""

from copy import deepcopy
from typing import Any, ClassVar, Self

import autograd.numpy as anp
import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.statistics import StatisticalResult
from lifelines.utils import CensoringType
from scipy.special import chdtrc

from skcr._common import Array, check_choice
from skcr.distributions._quadrature import mean_life
from skcr.lifelines import _formulas
from skcr.lifelines._answers import Unavailable, chi_squared_result
from skcr.lifelines._blocks import BlockRegression
from skcr.lifelines._concordance import harrell
from skcr.lifelines._covariates import formula_errors
from skcr.lifelines._fitting import survival_levels, time_at
from skcr.lifelines._formulas import NO_BOUND
from skcr.lifelines._frames import as_frame
from skcr.targets._vectors import as_row_times, as_times


def _in_days(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: v if v is None else as_times(v, name) for name, v in keywords.items()}


class _Regression(BlockRegression):
    """What a fitted one predicts and reports."""

    def _fit(self, likelihood: Any, df: pd.DataFrame, *args: Any, **keywords: Any) -> Any:
        for cached in ("_ll_null_", "_concordance_index_"):
            self.__dict__.pop(cached, None)
        rows = df[self._needed]
        super()._fit(likelihood, df, *args, **keywords)
        if CensoringType.is_right_censoring(self):
            outcomes = self.durations, self.event_observed, self.weights, self.entry
            self._concordance_index_ = self._concordance(rows, *map(np.asarray, outcomes))
        return self

    def predict_cumulative_hazard(self, df: Any, **keywords: Any) -> pd.DataFrame:
        """As in lifelines, with an error that names a missing column or value."""
        return super().predict_cumulative_hazard(self._checked(df), **_in_days(keywords))

    def predict_hazard(self, df: Any, **keywords: Any) -> pd.DataFrame:
        """As in lifelines, with an error that names a missing column or value."""
        return super().predict_hazard(self._checked(df), **_in_days(keywords))

    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """As in lifelines, with the rows read as at fit."""
        kind = CensoringType.str_censoring_type(self)
        clocks = ["lower_bound_col", "upper_bound_col"] if kind == "interval" else ["duration_col"]
        # lifelines adds an event column of its own to an interval fit that has none.
        optional = [n for n in ("event_col", "entry_col", "weights_col") if getattr(self, n) in df]
        names = {name: getattr(self, name) for name in clocks + optional}
        check_choice("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        rows = self._checked(self._read_rows(df, names, kind == "left"))
        if scoring_method == "log_likelihood":
            if kind == "interval":
                rows[self.upper_bound_col] = rows[self.upper_bound_col].clip(upper=NO_BOUND)
            return super().score(rows, scoring_method)
        self._check_right_censored()
        defaults = {"duration_col": 0.0, "event_col": True, "weights_col": 1.0, "entry_col": 0.0}
        outcomes = (
            rows[names[name]].to_numpy() if name in names else np.full(len(rows), default)
            for name, default in defaults.items()
        )
        return self._concordance(rows, *outcomes)

    def _check_right_censored(self) -> None:
        if not CensoringType.is_right_censoring(self):
            raise Unavailable(
                "Concordance needs to know who failed first, which left- and interval-censored "
                "rows do not say. Compare AIC_, or score the log-likelihood."
            )

    def _concordance(
        self, df: pd.DataFrame, time: Array, event: Array, weight: Array, entry: Array
    ) -> float:
        """Rows are ranked by their median, and those that have none by their risk."""
        if all(self._constant[name].all() for name in self._blocks if name != self._scale):
            # The curves do not cross, so the linear predictor gives that order.
            design = np.asarray(self.regressors.transform_df(df)[self._scale])
            risk = (design * self.params_[self._scale].to_numpy()).sum(axis=1)
        else:
            cumulative, rows = self._remaining(df, None), np.arange(len(df))
            median = time_at(cumulative, np.full(len(df), np.log(2.0)), self._reference)
            at_end = cumulative(rows, np.full(len(df), np.log(time.max())))
            with np.errstate(divide="ignore"):
                risk = np.where(np.isfinite(median), 1.0 / median, -1.0 / at_end)
        return harrell(time, event.astype(bool), risk, weight, entry)

    @property
    def concordance_index_(self) -> float:
        """Harrell's concordance on the training rows, with their weights and entries."""
        self._check_right_censored()
        if "_concordance_index_" not in vars(self):
            raise Unavailable("This fitter was stored without its concordance. Use score(df).")
        return self._concordance_index_

    def log_likelihood_ratio_test(self) -> StatisticalResult:
        """As in lifelines, with only the estimated coefficients counted; NaN without a maximum."""
        df = len(self.params_) - self._ll_null_dof - int(self._held.sum())
        gain = max(self.log_likelihood_ - self._ll_null, 0.0) if self._converged else np.nan
        return chi_squared_result(2.0 * gain, df, chdtrc(df, 2.0 * gain) if df else np.nan)

    def _checked(self, df: Any) -> pd.DataFrame:
        df = self._as_at_fit(as_frame(df).rename(columns=str))
        with formula_errors():
            self.regressors.transform_df(df)
        return df

    def _remaining(self, df: pd.DataFrame, conditional_after: Any) -> Any:
        """The hazard accumulated over a further time, as a function of rows and its logarithm."""
        params = {name: self.params_.loc[name].to_numpy() for name in self._blocks}
        terms = self._row_terms(params, self.regressors.transform_df(df))
        start = as_row_times(
            0.0 if conditional_after is None else conditional_after, "conditional_after", len(df)
        )
        log_start = _formulas.logs_of(start)

        def cumulative(rows: Array, log_t: Array) -> Array:
            own = [term[rows] for term in terms]
            return _formulas.rates_at(self._settings, log_t, *own).cumulative

        so_far = cumulative(np.arange(len(df)), log_start)
        return lambda rows, log_t: (
            cumulative(rows, np.logaddexp(log_start[rows], log_t)) - so_far[rows]
        )

    def predict_percentile(
        self, df: Any, *, p: float = 0.5, conditional_after: Any = None
    ) -> pd.Series:
        """The time at which each row's survival falls to `p`; inf if it never does."""
        df = self._checked(df)
        levels = np.broadcast_to(survival_levels(p), len(df))
        return pd.Series(
            time_at(self._remaining(df, conditional_after), levels, self._reference), df.index
        )

    def predict_expectation(self, X: Any, conditional_after: Any = None) -> pd.Series:
        """Each row's mean time; inf under a cured fraction or too heavy a tail."""
        X = self._checked(X)
        median = self.predict_percentile(X, conditional_after=conditional_after).to_numpy()
        remaining = self._remaining(X, conditional_after)
        with np.errstate(all="ignore"):
            return pd.Series(
                mean_life(lambda rows, log_t: -remaining(rows, log_t), median), X.index
            )

    @property
    def AIC_(self) -> float:
        """With the coefficients that were estimated; NaN if the fit did not converge."""
        return self._criterion(2.0)

    @property
    def BIC_(self) -> float:
        """With every estimated coefficient counted; lifelines counts only the blocks."""
        return self._criterion(np.log(self._totals().sum()))

    def _criterion(self, cost: float) -> float:
        count = len(self.params_) - self._held.sum()
        return float(cost * count - 2.0 * self.log_likelihood_) if self._converged else np.nan

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Any = None, **kwargs: Any
    ) -> None:
        """As in lifelines, with or without the training rows."""
        ParametricRegressionFitter.print_summary(
            self._counted(), decimals, style, columns, **kwargs
        )

    def __skcr_without_training_data__(self) -> Self:
        other = self._without_rows()
        other._ll_null_ = self._ll_null
        other._covariates = self._covariates and self._covariates.without_rows()
        # The likelihoods that lifelines keeps are methods of this fitter, which has the rows.
        kind = CensoringType.str_censoring_type(self)
        other._bind(getattr(other, f"_log_likelihood_{kind}_censoring"))
        return deepcopy(other)


class GompertzRegressionFitter(_Regression):
    """Gompertz proportional hazards: H(t | x) = κ(x) (exp(ρt) − 1) / ρ.

    The blocks of ``regressors`` are ``log_kappa_``, whose coefficients are log hazard ratios, and
    ``rho_``. By default the first has an intercept and every other column, and the second only an
    intercept. A single formula is taken as the first's.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import GompertzRegressionFitter
    >>> df = skcr.datasets.load_mgus2().frame[["futime", "death", "age"]]
    >>> fitter = GompertzRegressionFitter().fit(df, "futime", "death")
    >>> round(float(fitter.params_["log_kappa_", "age"]), 2)
    0.06
    """

    _settings, _scale = {"baseline": "gompertz"}, "log_kappa_"
    _blocks: ClassVar = {"log_kappa_": "(log_kappa)", "rho_": "(rho)"}

    def _row_terms(self, params: Any, Xs: Any) -> list[Any]:
        return [self._block(params, Xs, name) for name in self._blocks]


class OddsRateRegressionFitter(_Regression):
    """The odds-rate regression S(t | x) = (1 + c (t/λ)^φ exp(xβ))^(−1/c).

    The blocks of ``regressors`` are ``scale_``, ``shape_`` and ``link_``. In ``scale_`` the
    intercept is log λ and the other coefficients are β, so that a positive one raises the risk. By
    default it has every other column, and the other blocks only an intercept, which is φ or c. If
    one of those is given covariates, it is on the log scale. A single formula is that of the scale.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import OddsRateRegressionFitter
    >>> df = skcr.datasets.load_melanoma().frame.eval("died = status == 1")
    >>> fitter = OddsRateRegressionFitter().fit(df[["time", "died", "ulcer"]], "time", "died")
    >>> fitter.predict_survival_function(df[:1], [1825]).round(2).to_numpy()
    array([[0.61]])
    """

    _settings, _scale = {"baseline": "weibull", "link": "estimate"}, "scale_"
    _blocks: ClassVar = {"scale_": "(log_scale)", "shape_": "(shape)", "link_": "(link)"}

    def _row_terms(self, params: Any, Xs: Any) -> list[Any]:
        design, constant = np.asarray(Xs["scale_"]), self._constant["scale_"]
        log_scale, linear = (
            anp.dot(design * mask, params["scale_"]) for mask in (constant, ~constant)
        )
        shape, link = (self._block(params, Xs, name) for name in ("shape_", "link_"))
        # (t / λ)^φ · exp(xβ) has the scale λ · exp(−xβ / φ).
        return [log_scale - linear / shape, shape, link]
