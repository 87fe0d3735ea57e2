"""The margins as lifelines' parametric regression fitters."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import grad
from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType, DataframeSlicer

from skcr._common import Array, listing
from skcr.data._columns import Columns
from skcr.distributions._margin import Rates
from skcr.distributions._quadrature import mean_life
from skcr.lifelines import _formulas
from skcr.lifelines._fitting import RANGES, core_fit, finish, survival_levels, time_at
from skcr.lifelines._frames import (
    as_frame,
    check_columns,
    check_levels,
    formula_columns,
    formula_errors,
    formula_levels,
)
from skcr.lifelines._inputs import COLUMNS, checked, read_rows
from skcr.results._storage import Stored
from skcr.targets._vectors import as_row_times, as_times


def _in_days(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: v if v is None else as_times(v, name) for name, v in keywords.items()}


class _Regression(Stored, ParametricRegressionFitter):
    """A block of coefficients for each term. lifelines needs the blocks in alphabetical order."""

    _settings: ClassVar[dict[str, str]]
    # From each block to the core's term for its intercept; and the block that has the covariates.
    _blocks: ClassVar[dict[str, str]]
    _scale: ClassVar[str]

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
        needed: set[Any] = set()
        for spec in blocks.values():
            needed.update(
                formula_columns(spec) if isinstance(spec, str) else others if spec is None else spec
            )
        self._needed = sorted(needed, key=str)
        self._levels = formula_levels(df, self._needed)
        return {"df": df, "regressors": blocks}

    def _fit(self, *args: Any, **keywords: Any) -> Any:
        for cached in ("_ll_null_", "_concordance_index_"):
            self.__dict__.pop(cached, None)
        with formula_errors():
            super()._fit(*args, **keywords)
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
    ) -> dict[str, Array]:
        # Every column but the intercept goes to the core, which names those it cannot estimate.
        constant = self._constant[self._scale]
        varying = ~constant | (np.cumsum(constant) > 1)
        settings: Any = self._settings | {"alpha": float(np.mean(self.penalizer))}
        X = Xs[self._scale].loc[:, varying] if varying.any() else None
        core = core_fit(settings, X, Ts, E, entries, weights)
        self._reference, values, start = core.horizon_, core.params_.droplevel("part"), {}
        for name, term in self._blocks.items():
            value = np.log(max(values[term], 0.05)) if self._on_log_scale(name) else values[term]
            start[name] = np.zeros(len(self._constant[name]))
            for column in np.flatnonzero(self._constant[name])[:1]:
                start[name][column] = value / Xs[name].iloc[0, column]
        start[self._scale][varying] = core.coef_[0]
        self._held = np.zeros(len(varying), dtype=bool)
        self._held[varying] = (core.coef_[0] == 0) & np.isnan(core.coef_se_[0]) & constant.any()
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
            self._covariance = None
            rest = fit_options, show_progress, user_supplied_initial_point
            return super()._fit_model(likelihood, Ts, Xs, E, weights, entries, *rest)
        starts, unflatten = self._prepare_initial_points(
            user_supplied_initial_point, Ts, E, entries, weights, Xs
        )
        if user_supplied_initial_point is not None:
            starts.append(
                np.concatenate([self._initial_point_dicts[0][n] for n in sorted(self._blocks)])
            )
        self._neg_likelihood = partial(
            self._create_neg_likelihood_with_penalty_function, likelihood=likelihood
        )
        self._neg_likelihood_with_penalty_function = partial(
            self._neg_likelihood, penalty=self._add_penalty
        )
        names, unbounded = Xs.columns.get_level_values(0), (-np.inf, np.inf)
        terms = [None if self._on_log_scale(name) else self._blocks[name] for name in names]
        ranges = np.array([RANGES.get(str(term), unbounded) for term in terms])
        ranges[np.flatnonzero(names == self._scale)[self._held]] = 0.0
        data = Ts, E, weights, entries, DataframeSlicer(Xs)
        x, log_likelihood, self._covariance = finish(
            lambda x: self._neg_likelihood_with_penalty_function(x, *data),
            starts,
            np.where(names == "rho_", 1.0 / self._reference, 1.0),
            ranges.T,
            weights.sum(),
        )
        if show_progress:
            print(f"log-likelihood: {log_likelihood:.4f}")
        return unflatten(x), log_likelihood, np.linalg.pinv(np.nan_to_num(self._covariance))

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
        rows = self._read_rows(df, names, kind == "left")
        self._checked(rows)
        return super().score(rows, scoring_method)

    def _checked(self, df: Any) -> pd.DataFrame:
        df = as_frame(df).rename(columns=str)
        check_columns(df, self._needed)
        check_levels(df, self._levels)
        formula_levels(df, [name for name in self._needed if name not in self._levels])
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
    def BIC_(self) -> float:
        """With every coefficient counted; lifelines counts only the blocks."""
        return float(len(self.params_) * np.log(np.sum(self.weights)) - 2.0 * self.log_likelihood_)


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
