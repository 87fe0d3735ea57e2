"""Any survival model of scikit-survival or lifelines, fitted to each cause's hazard."""

import copy
import inspect
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcr._arrays import blocks, divide
from skcr._common import Array, listing
from skcr.base._design import Rows
from skcr.base._docs import documented
from skcr.base._estimator import Training
from skcr.base._risks import Predictor
from skcr.base._wrapper import Wrapper
from skcr.nonparametric._life_table import life_table
from skcr.nonparametric._product_integral import after, walk
from skcr.targets._build import structured
from skcr.targets._records import Events
from skcr.targets._vectors import steps_by

_PREFIX = "estimator__"


def _is_lifelines(estimator: Any) -> bool:
    return any(cls.__module__.startswith("lifelines.") for cls in type(estimator).__mro__)


def _settings(fitter: Any) -> dict[str, Any]:
    """A lifelines fitter's arguments, which it keeps as attributes."""
    names = inspect.signature(type(fitter).__init__).parameters
    return {name: vars(fitter)[name] for name in names if name in vars(fitter)}


def _is_smooth(estimator: Any) -> bool:
    """Whether the hazard is continuous, and not a step function."""
    families = {cls.__name__ for cls in type(estimator).__mro__}
    spline = vars(estimator).get("baseline_estimation_method", "breslow") != "breslow"
    return "ParametricRegressionFitter" in families or spline


def _fine_grid(event_times: Array, breakpoints: Any) -> Array:
    """Steps of 2% around the data, for integrating a smooth hazard, and coarser ones outside."""
    first, last = event_times[event_times > 0][[0, -1]]
    fine = np.exp(np.arange(np.log(first), np.log(30 * last), 0.02))
    breaks = np.array([] if breakpoints is None else breakpoints, dtype=np.float64)
    outside = first * 1.5 ** np.arange(-50, 0), fine[-1] * 1.5 ** np.arange(50)
    return np.unique(np.concatenate([fine, *outside, breaks[np.isfinite(breaks)]]))


def _step_values(values: Array, steps: Array, times: Array) -> Array:
    return after(values, steps_by(steps, times))


@documented
class CauseSpecificLearner(Wrapper):
    """Make a competing-risks model of any hazard model, by fitting a copy to each cause.

    Other causes count as censored in each copy, and the copies' hazards are combined by the product
    integral. A cumulative hazard that dips, as Aalen's additive model's can, is held at its
    highest value so far.

    Parameters
    ----------
    estimator : scikit-survival model or lifelines regression fitter
        It has to predict a cumulative hazard. Its parameters can be searched as
        ``estimator__<name>``, for lifelines too.
    %(risks)s

    Attributes
    ----------
    estimators_ : list of K fitted copies
        None for a cause without events, and without covariates, where this is Aalen–Johansen.
    %(risk_attributes)s

    Examples
    --------
    >>> from lifelines import WeibullAFTFitter
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.CauseSpecificLearner(WeibullAFTFitter()).fit(X, y)
    >>> model.predict_cumulative_incidence(X[:4], [5, 10]).shape
    (4, 3, 2)
    """

    def __init__(
        self,
        estimator: Any,
        *,
        cause: Any = None,
        horizon: Any = None,
        causes: Any = None,
    ) -> None:
        self.estimator = estimator
        self.cause = cause
        self.horizon = horizon
        self.causes = causes

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with those of a lifelines fitter as ``estimator__<name>``."""
        params = super().get_params(deep)
        if deep and _is_lifelines(self.estimator):
            params |= {_PREFIX + name: value for name, value in _settings(self.estimator).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of a lifelines fitter are set on a copy of it."""
        nested = {name: params[name] for name in params if name.startswith(_PREFIX)}
        fitter = params.get("estimator", self.estimator)
        if nested and _is_lifelines(fitter):
            changes = {name.removeprefix(_PREFIX): params.pop(name) for name in nested}
            if unknown := set(changes) - set(_settings(fitter)):
                raise ValueError(
                    f"{type(fitter).__name__} has no parameter {listing(unknown)}. "
                    f"It has {listing(_settings(fitter))}."
                )
            params["estimator"] = type(fitter)(**(_settings(fitter) | changes))
        return super().set_params(**params)

    def _fit(self, data: Training) -> None:
        self._check_cluster(data)
        events, lifelines = data.target, _is_lifelines(self.estimator)
        method = "predict_cumulative_hazard" + ("" if lifelines else "_function")
        last = self.estimator.steps[-1][1] if hasattr(self.estimator, "steps") else self.estimator
        # lifelines' Cox fitter gets its methods only when it is fitted.
        usable = hasattr(last, method) or type(last).__name__ == "CoxPHFitter"
        if not usable or (lifelines and "df" not in inspect.signature(last.fit).parameters):
            raise ValueError(
                f"{type(last).__name__} cannot predict a cumulative hazard from covariates. Use a "
                "lifelines regression fitter, or a scikit-survival model with "
                "predict_cumulative_hazard_function; for a regressor, PseudoObservationRegressor."
            )
        if len(events) < 2:
            raise ValueError("y has only one sample with weight. A learner needs at least two.")
        table = life_table(events)
        jumps = table.failed.any(axis=0)
        self._grid, self._marginal = (
            table.times[jumps],
            divide(table.failed, table.at_risk)[:, jumps],
        )
        self._smooth = lifelines and _is_smooth(self.estimator) and data.rows.design.size > 0
        if self._smooth:
            self._grid = _fine_grid(self._grid, vars(self.estimator).get("breakpoints"))
        fit = self._fit_lifelines if lifelines else self._fit_sksurv
        self.estimators_ = [
            fit(data.rows.design, events, events.code == k + 1) if learn else None
            for k, learn in enumerate(events.present() & (data.rows.design.size > 0))
        ]
        self._hazards(data.rows.design[:1], self._grid[:1])

    def _refuse_entry(self) -> None:
        raise ValueError(
            f"{type(self.estimator).__name__} cannot predict under delayed entry, and y has entry "
            "times. Use CauseSpecificCox, or one of lifelines' parametric fitters."
        )

    def _fit_sksurv(self, design: Array, events: Events, failed: Array) -> Any:
        if events.delayed:
            self._refuse_entry()
        target, keywords = (
            structured(event=failed, time=events.time),
            self._weight_keywords(events.weight),
        )
        return clone(self.estimator).fit(self._features(design), target, **keywords)

    def _frame(self, design: Array) -> pd.DataFrame:
        return pd.DataFrame(design, columns=self._columns.design_names())

    def _fit_lifelines(self, design: Array, events: Events, failed: Array) -> Any:
        columns: dict[str, Any] = {"duration_col": events.time, "event_col": failed}
        if (events.weight != 1).any():
            columns["weights_col"] = events.weight
        if events.delayed:
            # lifelines' Cox model takes entry, but leaves it out of its baseline hazard.
            if not self._smooth:
                self._refuse_entry()
            columns["entry_col"] = events.entry
        frame = self._frame(design).assign(**{f"_{name}": value for name, value in columns.items()})
        if type(self.estimator).__name__ == "AalenAdditiveFitter":
            # It takes rows out of its risk set only if their time is that of an event. Moving the
            # others back to the last event before them changes no true risk set, and mends that.
            steps = np.unique(events.time[failed])
            last = np.searchsorted(steps, events.time, side="right") - 1
            frame = frame.assign(_duration_col=steps[last])[last >= 0]
        return copy.deepcopy(self.estimator).fit(frame, **{name: f"_{name}" for name in columns})

    def _hazard(self, fitted: Any, design: Array, times: Array) -> Array:
        """One copy's cumulative hazard: shape (rows, times)."""
        if _is_lifelines(fitted):
            keywords = {"times": times} if self._smooth else {}
            table = fitted.predict_cumulative_hazard(self._frame(design), **keywords)
            # A stratified fitter groups its columns by stratum.
            values = table[np.arange(len(design))].ffill().fillna(0.0).to_numpy().T
            return values if self._smooth else _step_values(values, table.index.to_numpy(), times)
        features = self._features(design)
        if hasattr(fitted, "steps"):
            features = fitted[:-1].transform(features) if len(fitted) > 1 else features
            fitted = fitted[-1]
        try:
            values = fitted.predict_cumulative_hazard_function(features, return_array=True)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(
                f"{type(fitted).__name__} cannot predict a cumulative hazard: {error}"
            ) from error
        return _step_values(values, fitted.unique_times_, times)

    def _hazards(self, design: Array, times: Array) -> Array:
        """All causes' cumulative hazards at sorted times: shape (K, rows, times)."""
        out = np.zeros((len(self.causes_), len(design), len(times)))
        for k, fitted in enumerate(self.estimators_):
            if fitted is not None:
                out[k] = self._hazard(fitted, design, times)
            elif not self._smooth:
                out[k] = _step_values(np.cumsum(self._marginal[k]), self._grid, times)
        # A risk that overflowed, times a baseline that is still 0.
        out[np.isnan(out) & np.isinf(out).any(axis=2, keepdims=True)] = 0.0
        if np.isnan(out).any():
            raise ValueError(f"{type(self.estimator).__name__} predicted NaN. Check its fit.")
        return np.maximum.accumulate(np.clip(out, 0.0, 1e100), axis=2)

    def _combine(self, design: Array, times: Array) -> Array:
        grid = self._grid
        if not self._smooth:
            jumps = np.diff(self._hazards(design, grid), axis=2, prepend=0.0)
            return after(walk(jumps)[0], steps_by(grid, times))

        def chances(rise: Array) -> Array:
            """Of each cause within an interval, over which the hazards keep their proportions."""
            whole = rise.sum(axis=0)
            return rise * divide(-np.expm1(-whole), whole)

        # The last, partial step starts from the grid, so that no time's result depends on others.
        inside = np.clip(times, grid[0], grid[-1])
        points, stops = np.union1d(grid, inside), steps_by(grid, inside)
        hazards = self._hazards(design, points)
        on_grid = hazards[:, :, np.searchsorted(points, grid)]
        so_far = after(walk(chances(np.diff(on_grid, axis=2, prepend=0.0)))[0], stops)
        rest = np.maximum(
            hazards[:, :, np.searchsorted(points, inside)] - after(on_grid, stops), 0.0
        )
        return (so_far + (1.0 - so_far.sum(axis=0)) * chances(rest)) * (times >= grid[0])

    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        def predict(rows: Rows) -> Array:
            width = len(self._grid) * len(self.causes_)
            pieces = [
                self._combine(rows.design[b], times) for b in blocks(len(rows), width, 2_000_000)
            ]
            return np.concatenate(pieces, axis=1).transpose(1, 0, 2)

        return predict
