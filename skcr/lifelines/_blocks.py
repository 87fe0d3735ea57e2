"""Read and fit a margin as one of lifelines' regressions, with a block for each parameter."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import grad
from autograd.misc import flatten
from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import DataframeSlicer

from skcr._common import Array, listing
from skcr.data._columns import Columns
from skcr.distributions._margin import Rates
from skcr.lifelines import _formulas
from skcr.lifelines._covariates import Covariates, formula_errors
from skcr.lifelines._fitting import RANGES, core_fits, finish
from skcr.lifelines._frames import as_frame, as_numbers, check_columns
from skcr.lifelines._inputs import COLUMNS, checked, read_rows
from skcr.lifelines._subclass import Subclass


class BlockRegression(Subclass, ParametricRegressionFitter):
    """A block of coefficients for each term. lifelines needs the blocks in alphabetical order."""

    _settings: ClassVar[dict[str, str]]
    # From each block to the core's term for its intercept; and the block that has the covariates.
    _blocks: ClassVar[dict[str, str]]
    _scale: ClassVar[str]
    # The first release stored neither.
    _covariates: Covariates | None = None
    _converged = True
    variance_matrix_: pd.DataFrame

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
        with formula_errors():
            super()._fit(likelihood, df, *args, **keywords)
        unknown = self.standard_errors_.isna().to_numpy()
        self.variance_matrix_ = self.variance_matrix_.mask(unknown | unknown[:, None])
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
