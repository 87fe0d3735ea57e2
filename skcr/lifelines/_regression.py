"""The margins as lifelines' parametric regression fitters."""

from abc import abstractmethod
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar, Self

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import grad
from autograd.misc import flatten
from lifelines.fitters import ParametricRegressionFitter
from lifelines.statistics import StatisticalResult
from lifelines.utils import CensoringType, DataframeSlicer
from scipy.special import chdtrc

from skcr._common import Array, check_choice, listing
from skcr.data._columns import Columns
from skcr.distributions._margin import Rates
from skcr.distributions._quadrature import mean_life
from skcr.lifelines import _formulas
from skcr.lifelines._answers import Unavailable, chi_squared_result
from skcr.lifelines._concordance import harrell
from skcr.lifelines._covariates import Covariates, formula_errors
from skcr.lifelines._fitting import RANGES, core_fits, finish, survival_levels, time_at
from skcr.lifelines._formulas import NO_BOUND
from skcr.lifelines._frames import as_frame, as_numbers, check_columns
from skcr.lifelines._inputs import COLUMNS, checked, read_rows
from skcr.lifelines._subclass import Subclass
from skcr.targets._vectors import as_row_times, as_times


def _in_days(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: v if v is None else as_times(v, name) for name, v in keywords.items()}


class _Regression(Subclass, ParametricRegressionFitter):
    """A block of coefficients for each term. lifelines needs the blocks in alphabetical order."""

    _settings: ClassVar[dict[str, str]]
    # From each block to the core's term for its intercept; and the block that has the covariates.
    _blocks: ClassVar[dict[str, str]]
    _scale: ClassVar[str]
    # The first release stored neither.
    _covariates: Covariates | None = None
    _converged = True

    fit = checked(ParametricRegressionFitter.fit)
    fit_left_censoring = checked(ParametricRegressionFitter.fit_left_censoring)
    fit_interval_censoring = checked(ParametricRegressionFitter.fit_interval_censoring)

    @abstractmethod
    def _row_terms(self, params: Any, Xs: Any) -> list[Any]:
        """The arguments of the formula, with one value for each row."""

    @property
    def _fitted_parameter_names(self) -> list[str]:
        return sorted(self._blocks)

    def _block(self, params: Any, Xs: Any, name: str) -> Any:
        """A term's value. A positive one is the exponential of its block if that has covariates."""
        linear = anp.dot(np.asarray(Xs[name]), params[name])
        return anp.exp(linear) if self._on_log_scale(name) else linear

    def _on_log_scale(self, name: str) -> bool:
        return self._blocks[name] in RANGES and not self._constant[name].all()

    def _rates(self, params: Any, T: Any, Xs: Any) -> Rates:
        return _formulas.rates_at(
            self._settings, _formulas.logs_of(T), *self._row_terms(params, Xs)
        )

    def _cumulative_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        return self._rates(params, T, Xs).cumulative

    def _survival_function(self, params: Any, T: Any, Xs: Any) -> Any:
        return _formulas.survival(self._cumulative_hazard(params, T, Xs), T)

    def _log_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        return self._rates(params, T, Xs).log_hazard

    def _hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        with np.errstate(over="ignore"):
            return anp.exp(self._log_hazard(params, T, Xs))

    def _read_rows(self, df: Any, arguments: dict[str, Any], left_censored: bool) -> pd.DataFrame:
        """A copy of `df` with its target checked, and without the rows of weight 0."""
        names = {name: arguments[col] for name, col in COLUMNS.items() if col in arguments}
        df = as_frame(df).copy()
        check_columns(df, list(names.values()))
        given = {name: df[column] for name, column in names.items()}
        for name, values in read_rows(given, self._settings["baseline"], left_censored).items():
            df[names[name]] = values
        df = df.rename(columns=lambda name: name if name in names.values() else str(name))
        return df[df[names["weights"]].to_numpy() > 0] if "weights" in names else df

    def _read(self, arguments: dict[str, Any], left_censored: bool) -> dict[str, Any]:
        df = self._read_rows(arguments["df"], arguments, left_censored)
        given = arguments.get("regressors", {})
        given = {self._scale: given} if isinstance(given, str) else dict(given)
        if unknown := set(given) - set(self._blocks):
            raise ValueError(
                f"regressors has {listing(unknown)}. Use {listing(sorted(self._blocks))}."
            )
        special = [arguments.get(column) for column in COLUMNS.values()]
        others = [name for name in df.columns if name not in special]
        if self._scale not in given:
            # Only a formula makes a category of text.
            check_columns(df, others)
            Columns.of(df[others], None).code(df[others])
            given[self._scale] = " + ".join(["1", *(f"`{name}`" for name in others)])
        blocks = {name: given.get(name, "1") for name in sorted(self._blocks)}
        formulas = [f"({spec})" for spec in blocks.values() if isinstance(spec, str)]
        covariates = Covariates.of(df, " + ".join(formulas) or "1", [], [])
        self._covariates = covariates if covariates.across_rows else covariates.without_rows()
        listed = [spec for spec in blocks.values() if not isinstance(spec, str)]
        needed = {name for spec in listed for name in (others if spec is None else spec)}
        self._needed = sorted(needed | set(covariates.columns), key=str)
        return {"df": self._as_at_fit(df), "regressors": blocks}

    def _as_at_fit(self, df: pd.DataFrame) -> pd.DataFrame:
        """A copy of `df` whose covariates are checked, and have the types of the fit."""
        check_columns(df, self._needed)
        known = self._covariates or Covariates(None, self._needed, [], {}, self._levels)
        if known.formula is not None and known.columns:
            known.expanded(df)
        df = df.copy()
        for name, column in known.as_at_fit(df).items():
            df[name] = column.array
        for name in set(self._needed) - set(known.columns):
            df[name] = as_numbers(df[name], name)
        return df

    def _fit(self, likelihood: Any, df: pd.DataFrame, *args: Any, **keywords: Any) -> Any:
        for cached in ("_ll_null_", "_concordance_index_"):
            self.__dict__.pop(cached, None)
        rows = df[self._needed]
        with formula_errors():
            super()._fit(likelihood, df, *args, **keywords)
        unknown = self.standard_errors_.isna().to_numpy()
        self.variance_matrix_ = self.variance_matrix_.mask(unknown | unknown[:, None])
        if CensoringType.is_right_censoring(self):
            outcomes = self.durations, self.event_observed, self.weights, self.entry
            self._concordance_index_ = self._concordance(rows, *map(np.asarray, outcomes))
        nulls = [
            1.0 * (name == "shape_" and not self._on_log_scale(name))
            for name, _ in self.params_.index
        ]
        self._compare_to_values = np.array(nulls)
        return self

    def _pre_fit_model(self, Ts: Any, E: Any, Xs: pd.DataFrame) -> None:
        self._constant = {name: (Xs[name].nunique() == 1).to_numpy() for name in self._blocks}
        # As in the core, the baseline and the link are never penalised.
        self._cols_to_not_penalize = Xs.nunique() == 1

    def _rescaled(self, Xs: pd.DataFrame, weights: Array) -> pd.DataFrame:
        """The columns at unit weighted variance, on which the core's penalty acts too.

        lifelines scales them without the weights, and not at all if their spread is below 1e-8.
        """
        centred = Xs - np.average(Xs, axis=0, weights=weights)
        spread = np.sqrt(np.average(centred**2, axis=0, weights=weights))
        spread[self._cols_to_not_penalize] = 1.0
        self._norm_std: pd.Series = self._norm_std * spread
        return Xs / spread

    def _create_initial_point(
        self, Ts: Any, E: Any, entries: Any, weights: Any, Xs: Any
    ) -> list[dict[str, Array]]:
        # Every column but the intercept goes to the core, which names those it cannot estimate.
        constant = self._constant[self._scale]
        varying = ~constant | (np.cumsum(constant) > 1)
        settings: Any = self._settings | {"alpha": float(np.mean(self.penalizer))}
        X = Xs[self._scale].loc[:, varying] if varying.any() else None
        cores = core_fits(settings, X, Ts, E, entries, weights)
        self._reference, self._held = cores[0].horizon_, np.zeros(len(varying), dtype=bool)
        idle = (cores[0].coef_[0] == 0) & np.isnan(cores[0].coef_se_[0])
        self._held[varying] = idle & constant.any()
        return [self._start(core, Xs, varying) for core in cores]

    def _start(self, core: Any, Xs: Any, varying: Array) -> dict[str, Array]:
        values, start = core.params_.droplevel("part"), {}
        for name, term in self._blocks.items():
            value = np.log(max(values[term], 0.05)) if self._on_log_scale(name) else values[term]
            start[name] = np.zeros(len(self._constant[name]))
            for column in np.flatnonzero(self._constant[name])[:1]:
                start[name][column] = value / Xs[name].iloc[0, column]
        start[self._scale][varying] = core.coef_[0]
        return start

    def _fit_model(
        self,
        likelihood: Any,
        Ts: Any,
        Xs: pd.DataFrame,
        E: Any,
        weights: Any,
        entries: Any,
        fit_options: Any,
        show_progress: bool = False,
        user_supplied_initial_point: Any = None,
    ) -> tuple[Any, float, Array]:
        Xs = self._rescaled(Xs, weights)
        if fit_options or (self.l1_ratio > 0 and np.any(self.penalizer)):
            # SciPy's options and lifelines' lasso belong to lifelines' own optimiser.
            self._covariance, self._converged = None, True
            rest = fit_options, show_progress, user_supplied_initial_point
            return super()._fit_model(likelihood, Ts, Xs, E, weights, entries, *rest)
        starts, unflatten = self._prepare_initial_points(
            user_supplied_initial_point, Ts, E, entries, weights, Xs
        )
        if user_supplied_initial_point is not None:
            starts += [flatten(start)[0] for start in self._initial_point_dicts]
        self._bind(likelihood)
        names, unbounded = Xs.columns.get_level_values(0), (-np.inf, np.inf)
        terms = [None if self._on_log_scale(name) else self._blocks[name] for name in names]
        ranges = np.array([RANGES.get(str(term), unbounded) for term in terms])
        ranges[np.flatnonzero(names == self._scale)[self._held]] = 0.0
        data = Ts, E, weights, entries, DataframeSlicer(Xs)
        found = finish(
            lambda x: self._neg_likelihood_with_penalty_function(x, *data),
            starts,
            np.where(names == "rho_", 1.0 / self._reference, 1.0),
            ranges.T,
            weights.sum(),
        )
        self._covariance, self._converged = found.covariance.copy(), found.converged
        without = np.flatnonzero(found.fixed | found.unknown)
        self._covariance[without, without] = np.nan
        if show_progress:
            print(f"log-likelihood: {found.log_likelihood:.4f}")
        return unflatten(found.parameters), found.log_likelihood, np.linalg.pinv(found.covariance)

    def _bind(self, likelihood: Any) -> None:
        loss = partial(self._create_neg_likelihood_with_penalty_function, likelihood=likelihood)
        self._neg_likelihood = loss
        self._neg_likelihood_with_penalty_function = partial(loss, penalty=self._add_penalty)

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

    def _compute_variance_matrix(self) -> Array:
        if self._covariance is None:
            return super()._compute_variance_matrix()
        return self._covariance / np.outer(self._norm_std, self._norm_std)

    def _compute_sandwich_errors(
        self, Ts: Any, E: Any, weights: Any, entries: Any, Xs: Any
    ) -> Array:
        """The core's sandwich. A row's score is the derivative of the whole score by its weight."""
        x, naive = self.params_.to_numpy(), self.variance_matrix_.to_numpy()

        def score(weights: Any, position: int) -> Any:
            whole = grad(self._neg_likelihood)(x, Ts, E, weights, entries, DataframeSlicer(Xs))
            return whole[position] * anp.sum(weights)

        with np.errstate(all="ignore"):
            scores = (
                np.array([grad(score)(weights, position) for position in range(len(x))]) * weights
            )
        influence = np.nan_to_num(naive) @ scores
        return np.where(np.isnan(naive), np.nan, influence @ influence.T)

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


class GompertzRegressionFitter(_Regression):
    """Gompertz proportional hazards: H(t | x) = κ(x) (exp(ρt) − 1) / ρ.

    The blocks of ``regressors`` are ``log_kappa_``, whose coefficients are log hazard ratios, and
    ``rho_``. By default the first has an intercept and every other column, and the second only an
    intercept. A single formula is taken as the first's.

    Examples
    --------
    >>> import skcr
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
