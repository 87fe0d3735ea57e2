"""Fitters in lifelines' style that delegate to the estimators."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from skcr._common import Array, check_choice, check_number, listing
from skcr.estimators._base import fit_of, supports_of
from skcr.estimators._clayton import ClaytonJointCR
from skcr.estimators._cox import CauseSpecificCox
from skcr.estimators._fine_gray import FineGray
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.estimators._plackett_dale import PlackettDale
from skcr.estimators._shen_thall import ShenThallMultistate
from skcr.lifelines._covariates import Covariates
from skcr.lifelines._frames import as_frame, check_columns
from skcr.metrics._scorers import make_scorer
from skcr.plotting._parameters import ForestDisplay
from skcr.results._storage import Stored
from skcr.targets._build import make_multistate_target, make_multivariate_target, make_target
from skcr.targets._labels import as_list

_SCORERS = {"log_likelihood": "log_likelihood", "concordance_index": "concordance"}


class _Fitter(Stored):
    """What the six fitters share."""

    _estimator: ClassVar[Any]
    _builder: ClassVar[Any] = staticmethod(make_target)

    def __init__(
        self, alpha: float = 0.05, penalizer: float = 0.0, l1_ratio: float = 0.0, **parameters: Any
    ) -> None:
        self.alpha = check_number("alpha", alpha, 0.0, 1.0, strict=True)
        self.penalizer, self.l1_ratio = penalizer, l1_ratio
        self._estimator(**parameters)
        self._parameters = parameters

    def _target(self, df: pd.DataFrame, columns: dict[str, Any], options: dict[str, Any]) -> Array:
        for argument, names in columns.items():
            # The time of a non-fatal event is missing where there was none.
            check_columns(df, as_list(names), complete=argument != "time" or "death" not in columns)
        try:
            return self._builder(
                **{argument: df[names] for argument, names in columns.items()}, **options
            )
        except ValueError as error:
            used = ", ".join(f"{argument} is {names!r}" for argument, names in columns.items())
            raise ValueError(f"{error} (In df, {used}.)") from None

    def _fit(
        self,
        df: Any,
        columns: dict[str, Any],
        options: dict[str, Any],
        formula: str | None,
        weights_col: Any,
        cluster_col: Any,
        robust: bool,
        strata: Any = None,
    ) -> Self:
        df, columns = as_frame(df), {name: col for name, col in columns.items() if col is not None}
        parameters = self._parameters | {"alpha": self.penalizer, "l1_ratio": self.l1_ratio}
        parameters |= {"robust": True} if robust else {}
        strata = as_list(parameters.get("strata") if strata is None else strata)
        estimator = self._estimator(**parameters)
        if strata:
            estimator.set_params(strata=[str(name) for name in strata])
        extra = {"sample_weight": weights_col, "cluster": cluster_col}
        extra = {name: column for name, column in extra.items() if column is not None}
        check_columns(df, list(extra.values()))
        y = self._target(df, columns, options)
        taken = [name for names in columns.values() for name in as_list(names)]
        covariates = Covariates.of(df, formula, [*taken, *extra.values()], strata)
        self.estimator_ = estimator.fit(
            covariates(df), y, **{name: df[c] for name, c in extra.items()}
        )
        self._covariates, self._columns, self._options = covariates, columns, options
        self._weights_col, self._n_rows = weights_col, len(df)
        return self

    @property
    def _model(self) -> Any:
        if "estimator_" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.estimator_

    @property
    def summary(self) -> pd.DataFrame:
        """The estimator's summary, with lifelines' column names and the estimator's ``note``."""
        table, level = self._model.summary(1.0 - self.alpha), f"{100 * (1.0 - self.alpha):g}%"
        names = {"estimate": "coef", "ratio": "exp(coef)", "se": "se(coef)"}
        names |= {side: f"coef {side} {level}" for side in ("lower", "upper")}
        names |= {f"ratio_{side}": f"exp(coef) {side} {level}" for side in ("lower", "upper")}
        out = table[list(names)].rename(columns=names).rename_axis(["param", "covariate"])
        p, null = table["p"].array, fit_of(self._model).fit.estimates.null
        with np.errstate(divide="ignore"):
            tests = {"cmp to": null, "z": table["z"].array, "p": p, "-log2(p)": -np.log2(p)}
        return out.assign(**tests, note=table["note"].array)

    @property
    def params_(self) -> pd.Series:
        """The estimates."""
        return self.summary["coef"]

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors."""
        return self.summary["se(coef)"].rename("se")

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """Their intervals, at the level 1 − `alpha`."""
        names = [f"{100 * (1.0 - self.alpha):g}% {side}-bound" for side in ("lower", "upper")]
        return self.summary.iloc[:, 3:5].set_axis(names, axis=1)

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """Their covariance."""
        return self._model.covariance_

    @property
    def log_likelihood_(self) -> float:
        """The estimator's log-likelihood, or its partial or pseudo-likelihood."""
        return self._model.log_likelihood_

    @property
    def AIC_(self) -> float:
        """The estimator's ``aic_``, which Fine–Gray does not have."""
        return self._model.aic_

    def __repr__(self) -> str:
        fitted = (
            f": fitted with {self._n_rows} total observations" if "estimator_" in vars(self) else ""
        )
        return f"<skcr.lifelines.{type(self).__name__}{fitted}>"

    def print_summary(self, decimals: int = 2, columns: Any = None, **more: Any) -> None:
        """Print the model and its table. Further keywords are printed in the heading."""
        table = self.summary if columns is None else self.summary[columns]
        if "note" in table and not table["note"].any():
            table = table.drop(columns="note")
        heading = {
            f"{name} col": listing(as_list(column)) for name, column in self._columns.items()
        }
        heading["model"] = " ".join(repr(self._model).split())
        heading["number of observations"] = str(self._n_rows)
        heading |= {"log-likelihood": f"{self.log_likelihood_:.{decimals}f}"}
        heading |= {"AIC": f"{self.AIC_:.{decimals}f}"} if hasattr(self, "AIC_") else {}
        heading |= more
        width, smallest = max(map(len, heading)), 0.5 * 10.0**-decimals
        formats = {"p": lambda p: f"<{smallest:g}" if p < smallest else f"{p:.{decimals}f}"}
        text = table.to_string(float_format=f"{{:.{decimals}f}}".format, formatters=formats)
        lines = [f"{name:>{width}} = {value}" for name, value in heading.items()]
        print(repr(self), *lines, "---", text, sep="\n")

    def plot(self, hazard_ratios: bool = False, ax: Any = None) -> Any:
        """A forest plot of the coefficients, or of their exponentials. Returns the axes."""
        level = 1.0 - self.alpha
        return ForestDisplay.from_estimator(
            self._model, level=level, ratio=hazard_ratios, ax=ax
        ).ax_

    def score(self, df: pd.DataFrame, scoring_method: str | None = None) -> float:
        """The estimator's `score`, or else "log_likelihood" or "concordance_index"."""
        model, df = self._model, as_frame(df)
        weighted = self._weights_col is not None and self._weights_col in df
        arguments = self._covariates(df), self._target(df, self._columns, self._options)
        weight = df[self._weights_col] if weighted else None
        if scoring_method is None:
            return model.score(*arguments, weight)
        check_choice("scoring_method", scoring_method, _SCORERS)
        return make_scorer(_SCORERS[scoring_method])(model, *arguments, weight)

    def _curves(
        self, method: str, df: Any, times: Any, position: int | None = None
    ) -> pd.DataFrame:
        df, times = as_frame(df), fit_of(self._model).times(times)
        values = getattr(self._model, method)(self._covariates(df), times)
        values = values if position is None else values[:, position]
        return pd.DataFrame(
            np.array(np.broadcast_to(values, (len(df), len(times))).T), times, df.index
        )


class _RisksFitter(_Fitter):
    def fit(
        self,
        df: pd.DataFrame,
        duration_col: Any,
        event_col: Any,
        *,
        formula: str | None = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        censored: Any = 0,
        robust: bool = False,
        strata: Any = None,
    ) -> Self:
        """Fit the estimator to a frame, which stays as it is.

        Parameters
        ----------
        df : DataFrame
        duration_col, event_col : column names
            The event column holds the causes' labels, and `censored`.
        formula : str, optional
            For formulaic, such as ``"age * C(sex) + bs(size, df=4)"``. By default every column
            that has no other part to play is a covariate.
        weights_col, entry_col, cluster_col : column names, optional
        id_col : column name, optional
            The subject of each row, where subjects have several spells (entry, duration].
        censored : label or list of labels, default=0
        robust : bool, default=False
        strata : column name or list of them, optional
            For Cox and Fine–Gray.

        Returns
        -------
        self
        """
        columns = {"time": duration_col, "event": event_col, "entry": entry_col, "subject": id_col}
        return self._fit(
            df, columns, {"censored": censored}, formula, weights_col, cluster_col, robust, strata
        )

    def predict_cumulative_incidence(
        self, df: Any, times: Any = None, cause: Any = None
    ) -> pd.DataFrame:
        """The risk of `cause`, by default the estimator's: times down the rows, subjects across."""
        position = fit_of(self._model).position(cause)
        return self._curves("predict_cumulative_incidence", df, times, position + 1)

    def predict_survival_function(self, df: Any, times: Any = None) -> pd.DataFrame:
        """The event-free probability: times down the rows, subjects across."""
        return self._curves("predict_survival_function", df, times)


class GompertzCIFFitter(_RisksFitter):
    """`GompertzCIF` on a frame. The fitted estimator is ``estimator_``.

    Parameters
    ----------
    alpha : float, default=0.05
        As in lifelines, intervals have the level 1 − alpha.
    penalizer, l1_ratio : float, default=0
        The estimator's `alpha` and `l1_ratio`.
    **parameters
        Its other parameters, such as `baseline` or `cause`.

    Examples
    --------
    >>> import skcr
    >>> df = skcr.datasets.load_melanoma().frame
    >>> fitter = GompertzCIFFitter().fit(df, "time", "status", formula="age + ulcer", censored=2)
    >>> fitter.predict_cumulative_incidence(df[:3], [365, 1825], cause=1).shape
    (2, 3)
    """

    _estimator = GompertzCIF


class ClaytonJointCRFitter(_RisksFitter):
    """`ClaytonJointCR` on a frame. It takes the arguments of `GompertzCIFFitter`."""

    _estimator = ClaytonJointCR


class CauseSpecificCoxFitter(_RisksFitter):
    """`CauseSpecificCox` on a frame. It takes the arguments of `GompertzCIFFitter`."""

    _estimator = CauseSpecificCox


class FineGrayFitter(_RisksFitter):
    """`FineGray` on a frame. It takes the arguments of `GompertzCIFFitter`."""

    _estimator = FineGray


class ShenThallMultistateFitter(_RisksFitter):
    """`ShenThallMultistate` on a frame. It takes the arguments of `GompertzCIFFitter`."""

    _estimator, _builder = ShenThallMultistate, staticmethod(make_multistate_target)

    def fit(  # type: ignore[override]
        self,
        df: pd.DataFrame,
        duration_col: Any,
        event_col: Any,
        *,
        death_col: Any,
        death_time_col: Any,
        formula: str | None = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        censored: Any = 0,
        robust: bool = False,
    ) -> Self:
        """As `GompertzCIFFitter.fit`, with the first two columns for the non-fatal event.

        `death_col` is 1 for a death, and `death_time_col` the time of death or last contact.
        """
        supports_of(self._estimator).check(self, entry=entry_col is not None)
        columns = {"time": duration_col, "event": event_col}
        columns |= {"death": death_col, "death_time": death_time_col}
        return self._fit(
            df, columns, {"censored": censored}, formula, weights_col, cluster_col, robust
        )

    def predict_overall_survival(self, df: Any, times: Any = None) -> pd.DataFrame:
        """The chance of being alive: times down the rows, subjects across."""
        return self._curves("predict_overall_survival", df, times)


class PlackettDaleFitter(_Fitter):
    """`PlackettDale` on a frame. It takes the arguments of `GompertzCIFFitter`."""

    _estimator, _builder = PlackettDale, staticmethod(make_multivariate_target)

    def fit(
        self,
        df: pd.DataFrame,
        duration_col: Any,
        event_col: Any,
        *,
        names: Any = None,
        formula: str | None = None,
        weights_col: Any = None,
        entry_col: Any = None,
        cluster_col: Any = None,
        robust: bool = False,
    ) -> Self:
        """As `GompertzCIFFitter.fit`, with a list of duration columns and a list of event columns.

        The outcomes are called `names`, by default after the duration columns.
        """
        supports_of(self._estimator).check(self, entry=entry_col is not None)
        columns = {"time": as_list(duration_col), "event": as_list(event_col)}
        return self._fit(df, columns, {"names": names}, formula, weights_col, cluster_col, robust)

    def predict_survival_function(
        self, df: Any, times: Any = None, outcome: Any = None
    ) -> pd.DataFrame:
        """The survival of `outcome`, by default the estimator's: times down, subjects across."""
        position = fit_of(self._model).position(outcome)
        return self._curves("predict_survival_function", df, times, position)

    def predict_cumulative_incidence(self, df: Any, times: Any = None, cause: Any = None) -> Any:
        """Always an error: the outcomes do not compete."""
        return self._model.predict_cumulative_incidence(df)
