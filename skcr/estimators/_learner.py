"""Any survival model of scikit-survival or lifelines, fitted to each cause's hazard."""

import copy
import inspect
from dataclasses import field
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skcr._arrays import divide
from skcr._common import Array, listing
from skcr.data._read import Data
from skcr.data._supports import Supports
from skcr.estimators._base import FromFit, RiskEstimator
from skcr.estimators._docs import estimator
from skcr.nonparametric._life_table import life_table
from skcr.results._composition import weight_keywords
from skcr.results._fit import Fit
from skcr.results._learner_curves import LearnerCurves, features, is_lifelines
from skcr.targets._build import structured
from skcr.targets._records import Events

_PREFIX = "estimator__"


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


def _check_learner(learner: Any, events: Events) -> None:
    lifelines = is_lifelines(learner)
    method = "predict_cumulative_hazard" + ("" if lifelines else "_function")
    last = learner.steps[-1][1] if hasattr(learner, "steps") else learner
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


def _fit_copy(learner: Any, X: Any, events: Events, failed: Array) -> Any:
    # lifelines' Cox model takes entry, but leaves it out of its baseline hazard.
    if events.has_entries and not _is_smooth(learner):
        raise ValueError(
            f"{type(learner).__name__} cannot predict under delayed entry, and y has entry "
            "times. Use CauseSpecificCox, or one of lifelines' parametric fitters."
        )
    if not is_lifelines(learner):
        keywords = weight_keywords(learner, events.weight)
        return clone(learner).fit(X, structured(event=failed, time=events.time), **keywords)
    columns: dict[str, Any] = {"duration_col": events.time, "event_col": failed}
    columns |= {"weights_col": events.weight} if (events.weight != 1).any() else {}
    columns |= {"entry_col": events.entry} if events.has_entries else {}
    frame = X.assign(**{f"_{name}": value for name, value in columns.items()})
    if type(learner).__name__ == "AalenAdditiveFitter":
        # It takes rows out of its risk set only if their time is that of an event. Moving the
        # others back to the last event before them changes no true risk set, and mends that.
        steps = np.unique(events.time[failed])
        last = np.searchsorted(steps, events.time, side="right") - 1
        frame = frame.assign(_duration_col=steps[last])[last >= 0]
    return copy.deepcopy(learner).fit(frame, **{name: f"_{name}" for name in columns})


@estimator
class CauseSpecificLearner(RiskEstimator):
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

    References
    ----------
    Prentice, R. L., Kalbfleisch, J. D., Peterson, A. V., Flournoy, N., Farewell, V. T. and
    Breslow, N. E. (1978). The analysis of failure times in the presence of competing risks.
    Biometrics, 34, 541–554.

    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
    Markov chains based on censored observations. Scandinavian Journal of Statistics, 5, 141–150.

    Examples
    --------
    >>> from lifelines import WeibullAFTFitter
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.CauseSpecificLearner(WeibullAFTFitter()).fit(X, y)
    >>> model.predict_cumulative_incidence(X[:4], [5, 10]).shape
    (4, 3, 2)
    """

    estimator: Any = field(kw_only=False)
    cause: Any = None
    horizon: Any = None
    causes: Any = None

    _supports = Supports(entry=True, changes=True)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with those of a lifelines fitter as ``estimator__<name>``."""
        params = super().get_params(deep)
        if deep and is_lifelines(self.estimator):
            params |= {_PREFIX + name: value for name, value in _settings(self.estimator).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of a lifelines fitter are set on a copy of it."""
        nested = {name: params[name] for name in params if name.startswith(_PREFIX)}
        fitter = params.get("estimator", self.estimator)
        if nested and is_lifelines(fitter):
            changes = {name.removeprefix(_PREFIX): params.pop(name) for name in nested}
            if unknown := set(changes) - set(_settings(fitter)):
                raise ValueError(
                    f"{type(fitter).__name__} has no parameter {listing(unknown)}. "
                    f"It has {listing(_settings(fitter))}."
                )
            params["estimator"] = type(fitter)(**(_settings(fitter) | changes))
        return super().set_params(**params)

    def _estimate(self, data: Data) -> Fit:
        events, design, lifelines = data.target, data.rows.design, is_lifelines(self.estimator)
        _check_learner(self.estimator, events)
        table = life_table(events)
        jumps = table.failed.any(axis=0)
        grid, marginal = table.times[jumps], divide(table.failed, table.at_risk)[:, jumps]
        if smooth := lifelines and _is_smooth(self.estimator) and design.size > 0:
            grid = _fine_grid(grid, vars(self.estimator).get("breakpoints"))
        names = data.columns.design_names() if lifelines or data.columns.named else None
        X = features(design, names)
        learners = [
            _fit_copy(self.estimator, X, events, events.code == k + 1) if learn else None
            for k, learn in enumerate(events.present() & (design.size > 0))
        ]
        curves = LearnerCurves(learners, names, smooth, grid, marginal)
        curves.hazards(design[:1], grid[:1])  # A learner that cannot predict fails here.
        return Fit.of(data, curves)

    estimators_ = FromFit(lambda fit: fit.curves.learners)
