"""What the fitters that delegate to an estimator share: the fit, and what it leaves."""

from copy import copy, deepcopy
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from lifelines.statistics import proportional_hazard_test
from lifelines.utils import CensoringType
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from skcr._common import Array, check_number
from skcr.data._frames import to_pandas
from skcr.estimators._base import fit_of
from skcr.lifelines._answers import Unavailable, asked_by, refused_attribute, without_rows
from skcr.lifelines._covariates import Covariates
from skcr.lifelines._frames import as_frame, check_columns
from skcr.lifelines._pipeline import FormulaStep
from skcr.lifelines._settings import NO_MEANING, in_terms, penalty, refuse_arguments
from skcr.results._model import Fitted
from skcr.results._storage import Stored
from skcr.targets._build import make_target
from skcr.targets._labels import as_groups, as_list
from skcr.targets._vectors import as_times, as_weights

_RIGHT_CENSORED = (
    "These models take right-censored rows only. For one event type, GompertzRegressionFitter and "
    "OddsRateRegressionFitter take left- and interval-censored ones."
)


class Fitter(Stored):
    """It reads a frame, fits its estimator, and remembers which column had which part."""

    _estimator: ClassVar[Any]
    _builder: ClassVar[Any] = staticmethod(make_target)

    # The first release stored none of these.
    label: str | None = None
    _cluster_col: Any = None
    _id_col: Any = None
    _timeline: Array | None = None
    # The training rows' `y`, `weight`, `cluster` and `index`.
    _outcomes: dict[str, Any] | None = None

    def __init__(
        self, alpha: float = 0.05, penalizer: Any = 0.0, l1_ratio: float = 0.0, **parameters: Any
    ) -> None:
        self.alpha = check_number("alpha", alpha, 0.0, 1.0, strict=True)
        self.penalizer, self.l1_ratio = penalizer, l1_ratio
        self.label = parameters.pop("label", None)
        theirs = {name: parameters.pop(name) for name in NO_MEANING if name in parameters}
        if theirs.get("baseline_estimation_method") == "breslow" and self._has_steps:
            del theirs["baseline_estimation_method"]
        refuse_arguments(self, theirs)
        self._estimator(**parameters)
        self._parameters = parameters

    @property
    def _has_steps(self) -> bool:
        return hasattr(self._estimator, "ties")

    def _target(self, df: pd.DataFrame, columns: dict[str, Any], options: dict[str, Any]) -> Array:
        for argument, names in columns.items():
            # The time of a non-fatal event is missing where there was none.
            check_columns(df, as_list(names), complete=argument != "time" or "death" not in columns)
        given = {"event": np.ones(len(df), dtype=int)}
        given |= {argument: df[names] for argument, names in columns.items()}
        try:
            return self._builder(**given, **options)
        except ValueError as error:
            used = ", ".join(f"{argument} is {names!r}" for argument, names in columns.items())
            raise ValueError(f"{error} (In df, {used}.)") from None

    def _new_estimator(self, parameters: dict[str, Any], names: list[str] | None) -> Any:
        settings = penalty(self.penalizer, parameters, names) | {"l1_ratio": self.l1_ratio}
        return self._estimator(**parameters | settings)

    def _fit(
        self,
        df: Any,
        columns: dict[str, Any],
        options: dict[str, Any],
        *,
        formula: str | None,
        weights_col: Any,
        cluster_col: Any,
        id_col: Any,
        robust: bool,
        strata: Any = None,
        timeline: Any = None,
        show_progress: bool = False,
        **theirs: Any,
    ) -> Self:
        """`columns` and `options` are the arguments of the target's builder."""
        refuse_arguments(self, theirs)
        df, columns = as_frame(df), {name: col for name, col in columns.items() if col is not None}
        timeline = None if timeline is None else np.unique(as_times(timeline, "timeline"))
        strata = as_list(self._parameters.get("strata") if strata is None else strata)
        others = [name for name in (weights_col, cluster_col, id_col) if name is not None]
        check_columns(df, others)
        if id_col is not None and "subject" not in columns and df[id_col].duplicated().any():
            raise ValueError(
                f"{type(self).__name__} takes one row for each subject, and id_col={id_col!r} has "
                "repeats. For rows that may be dependent, use cluster_col."
            )
        y = self._target(df, columns, options)
        taken = [name for names in columns.values() for name in as_list(names)]
        covariates = Covariates.of(df, formula, taken + others, strata)
        X, strata = covariates(df), [str(name) for name in strata]
        names = [] if X is None else [name for name in X.columns if name not in strata]
        estimator = self._new_estimator(in_terms(self._parameters, covariates), names)
        estimator.set_params(**{"robust": True} if robust else {})
        estimator.set_params(**{"strata": strata} if strata else {})
        weight = None if weights_col is None else as_weights(df[weights_col], y).copy()
        cluster = None if cluster_col is None else as_groups(df[cluster_col], "cluster", y)
        self.estimator_ = estimator.fit(X, y, weight, cluster)
        self._covariates, self._columns, self._options = covariates, columns, options
        self._weights_col, self._cluster_col, self._id_col = weights_col, cluster_col, id_col
        self._n_rows, self._timeline = len(df), timeline
        self._outcomes = {"y": y, "weight": weight, "cluster": cluster, "index": np.array(df.index)}
        vars(self).pop("_kept", None)
        if show_progress:
            end = "Converged" if estimator.converged_ else "Stopped without converging"
            print(f"{end} after {np.max(estimator.n_iter_)} steps.")
        return self

    def fit_right_censoring(self, *args: Any, **keywords: Any) -> Self:
        """The same as `fit`."""
        return self.fit(*args, **keywords)  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        """Programs ask `hasattr` which censoring a fitter takes, so the others stay absent."""
        if name in ("fit_left_censoring", "fit_interval_censoring"):
            raise Unavailable(_RIGHT_CENSORED)
        return object.__getattribute__(self, name)  # Raises, with a property's own reason.

    @property
    def _model(self) -> Fitted:
        if "estimator_" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return fit_of(self.estimator_)

    def _training(self, what: str) -> dict[str, Any]:
        if self._model and self._outcomes is None:
            raise without_rows(what)
        return self._outcomes  # type: ignore[return-value]

    def _training_target(self, what: str) -> Any:
        outcomes = self._training(what)
        return self._model.target(outcomes["y"], outcomes["weight"])

    def _training_frame(self, what: str) -> pd.DataFrame:
        n_rows = len(self._training(what)["y"])
        return self._covariates.training(n_rows)

    def _read(self, df: Any) -> tuple[pd.DataFrame, Array, Any]:
        """The estimator's `X`, `y` and weights, from a frame with the columns of the fit."""
        df, weights_col = as_frame(df), self.weights_col
        weight = df[weights_col] if weights_col is not None and weights_col in df else None
        return self._covariates.for_rows(df), self._target(df, self._columns, self._options), weight

    def __repr__(self) -> str:
        parts = [f'"{self.label}"'] if self.label else []
        parts += (
            [f"fitted with {self._n_rows} total observations"] if "_n_rows" in vars(self) else []
        )
        return f"<skcr.lifelines.{type(self).__name__}{': ' * bool(parts)}{', '.join(parts)}>"

    def _holding(self, estimator: Any) -> Self:
        """A copy with another fit of the estimator, and without this one's outcomes."""
        other = copy(self)
        other.estimator_, other._outcomes, other._covariates = estimator, None, self._covariates
        vars(other).pop("_kept", None)
        return other

    def __skcr_pipeline__(self) -> Any:
        """The same model for skcr's tools. Before a fit there is no formula, only an estimator."""
        if "estimator_" not in vars(self):
            return self._new_estimator(deepcopy(self._parameters), None)
        step = FormulaStep(self._covariates, self._holding)
        return Pipeline([("formula", step), ("model", self.estimator_)])

    def __skcr_row_arguments__(self, X: Any, y: Any, weight: Any, cluster: Any) -> tuple[Any, Any]:
        """The weights and clusters for a refit: those given, or else the fit's columns of `X`."""
        if "estimator_" not in vars(self):
            return weight, cluster
        y, name = to_pandas(y), type(self).__name__
        fields = y.columns if isinstance(y, pd.DataFrame) else np.asarray(y).dtype.names or ()
        for field, argument in (("entry", "entry_col"), ("subject", "id_col")):
            if field in self._columns and field not in fields:
                raise ValueError(
                    f"This {name} was fitted with {argument}, and y has no {field}. Build y with "
                    f"make_target(..., {field}=df[{self._columns[field]!r}])."
                )

        def column(given: Any, called: Any) -> Any:
            if given is not None or called is None:
                return given
            check_columns(df := as_frame(X), [called])
            return df[called]

        return column(weight, self._weights_col), column(cluster, self._cluster_col)

    def _column(self, argument: str) -> Any:
        return self._model and self._columns.get(argument)

    duration_col = property(lambda self: self._column("time"), doc="As given to `fit`.")
    event_col = property(lambda self: self._column("event"), doc="As given to `fit`.")
    entry_col = property(lambda self: self._column("entry"), doc="As given to `fit`.")
    weights_col = property(lambda self: self._model and self._weights_col, doc="As given to `fit`.")
    cluster_col = property(lambda self: self._model and self._cluster_col, doc="As given to `fit`.")
    id_col = property(lambda self: self._model and self._id_col, doc="As given to `fit`.")
    formula = property(lambda self: self._model and self._covariates.formula, doc="As in `fit`.")
    robust = property(lambda self: self._model.estimator.robust, doc="As given to `fit`.")

    @property
    def strata(self) -> Any:
        """The column of the strata, a list of several, or None."""
        fitted = "estimator_" in vars(self)
        names = self._covariates.strata if fitted else as_list(self._parameters.get("strata"))
        return names[0] if len(names) == 1 else list(names) or None

    @property
    def knots(self) -> Any:
        """The estimator's count of interior knots; None without a spline baseline."""
        estimator = self._estimator(**self._parameters)
        baseline = getattr(estimator, "baseline", None)
        families = baseline.values() if isinstance(baseline, dict) else [baseline]
        return estimator.knots if "spline" in families else None

    @property
    def baseline_estimation_method(self) -> Any:
        """The estimator's `baseline`, or "breslow" for one in steps."""
        return "breslow" if self._has_steps else self._estimator(**self._parameters).baseline

    n_baseline_knots = refused_attribute(NO_MEANING["n_baseline_knots"])
    breakpoints = refused_attribute(NO_MEANING["breakpoints"])
    model = refused_attribute("The model is a scikit-learn estimator here. Use estimator_.")
    regressors = refused_attribute(
        "There are no blocks of regressors here. Use formula, or estimator_.coef_names_."
    )

    @property
    def _censoring_type(self) -> CensoringType:
        """lifelines' calibration plot asks this, and then reads two columns of a frame itself."""
        plain = set(self._columns) == {"time", "event"} and self.weights_col is None
        if not plain or as_list(self._options.get("censored")) != [0]:
            raise Unavailable(
                "This helper of lifelines takes every event code but 0 for an event, and knows no "
                "entries or weights. Use skcr.plotting.CalibrationDisplay."
            )
        return CensoringType.RIGHT

    @property
    def _is_cox(self) -> bool:
        """Whether this is Cox's model with constant effects. With one cause, Fine–Gray is too."""
        fit = self._model.fit
        constant = self._has_steps and fit.curves.model.periods is None
        return constant and (len(fit.labels) == 1 or not fit.curves.separate)

    @property
    def _suits_lifelines_test(self) -> bool:
        """Its test of proportionality takes events as equal, and errors as the information's."""
        fit = self._model.fit
        plain = self._is_cox and fit.estimates.naive is None and self._weights_col is None
        return plain and not fit.regression().penalised

    def _by_row(self, values: Array, name: Any) -> Any:
        outcomes, target = self._training("It"), self._training_target("It")
        index = pd.Index(outcomes["index"])
        if values.ndim == 2:
            return pd.DataFrame(values, index, name, copy=True)
        if target.time.ndim == 2:
            return pd.Series(values, index, name=name, copy=True)
        X = self._covariates.for_rows(self._training_frame("It")) if self.strata else None
        stratum = np.zeros(len(index)) if X is None else self._model.rows(X).stratum
        order = np.lexsort((target.observed, target.time, stratum))
        return pd.Series(values[order], index[order], name=name)

    @property
    def durations(self) -> pd.Series:
        """The training rows' times, sorted as lifelines sorts them."""
        return self._by_row(self._training_target("durations").time, self.duration_col)

    @property
    def event_observed(self) -> pd.Series:
        """Whether each training row has an event of any cause, in the order of `durations`."""
        target = self._training_target("event_observed")
        # That test begins by reading this, even when it is given its residuals.
        if asked_by(proportional_hazard_test) and not (
            self._suits_lifelines_test and len(self._model.fit.labels) == 1
        ):
            raise ValueError(
                "lifelines' proportional_hazard_test is right only for a Cox model of one cause, "
                "without weights, robust errors, clusters, a penalty or time_varying. Use "
                "check_assumptions, or skcr.inference.proportionality_test."
            )
        observed = target.event if target.time.ndim == 2 else target.observed
        return self._by_row(observed, "E" if self.event_col is None else self.event_col)

    @property
    def weights(self) -> pd.Series:
        """The training rows' weights, in the order of `durations`."""
        name = "weights" if self.weights_col is None else self.weights_col
        return self._by_row(self._training_target("weights").weight, name)

    @property
    def entries(self) -> pd.Series | None:
        """The training rows' entries, in the order of `durations`; None without `entry_col`."""
        if self.entry_col is None:
            return None
        return self._by_row(self._training("entries")["y"]["entry"], self.entry_col)

    @property
    def _distinct_times(self) -> Array:
        """The training rows' times; or without those rows, the times that the curves keep."""
        fit = self._model.fit
        if self._outcomes is not None:
            return np.unique(self._training_target("timeline").time)
        steps = fit.curves.step_times()
        return np.unique(fit.times if steps is None else steps)

    @property
    def timeline(self) -> pd.Index:
        """The `timeline` that `fit` was given, or else the distinct training times."""
        return pd.Index(self._distinct_times if self._timeline is None else self._timeline)
