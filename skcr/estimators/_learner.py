"""Any survival model of scikit-survival or lifelines, fitted to each cause's hazard."""

import copy
import inspect
from dataclasses import field, replace
from typing import Any, Self

import numpy as np

from skcr._arrays import blocks, divide
from skcr._common import Array, listing
from skcr.data._read import Data
from skcr.data._supports import Supports
from skcr.diagnostics._codes import Diagnostic
from skcr.estimators._base import FromFit, RiskEstimator
from skcr.estimators._checks import far_from_data
from skcr.estimators._docs import estimator
from skcr.estimators._wrapping import Trainer, checked_rows, disagreements, with_input_tags
from skcr.nonparametric._life_table import life_table
from skcr.results._fit import Fit
from skcr.results._learner_curves import LearnerCurves, fitter_settings, is_lifelines
from skcr.targets._build import structured
from skcr.targets._records import Events

_PREFIX = "estimator__"
# Rows × steps of the hazards that are predicted at once for the check against the data.
_CHECK_BLOCK = 2_000_000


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
    last = learner
    while hasattr(last, "steps") or hasattr(last, "refit"):
        last = last.steps[-1][1] if hasattr(last, "steps") else last.estimator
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


def _fit_lifelines(learner: Any, X: Any, events: Events, failed: Array) -> Any:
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


def _fit_copy(trainer: Trainer, events: Events, failed: Array) -> Any:
    learner = trainer.learner
    # lifelines' Cox model takes entry, but leaves it out of its baseline hazard.
    if events.has_entries and not _is_smooth(learner):
        raise ValueError(
            f"{type(learner).__name__} cannot predict under delayed entry, and y has entry times, "
            "or spells that differ within a subject. Use CauseSpecificCox, CauseSpecificBoosting "
            "or one of lifelines' parametric fitters."
        )
    if not is_lifelines(learner):
        return trainer.fit(structured(event=failed, time=events.time))
    return trainer.call(lambda X: _fit_lifelines(learner, X, events, failed))


def _disagreements(curves: LearnerCurves, data: Data) -> list[Diagnostic]:
    """The causes whose hazards, summed over the time at risk, are not their numbers of events."""
    rows, weight = checked_rows(data.target)
    events, expected = data.target.take(rows), np.zeros(len(curves.learners))
    entry = np.zeros(len(rows)) if events.entry is None else events.entry
    first = curves.grid[0] * curves.smooth  # A smooth hazard may be undefined at time 0.
    for part in blocks(len(rows), len(curves.grid), _CHECK_BLOCK):
        times, place = np.unique([entry[part], events.time[part]], return_inverse=True)
        hazards = curves.hazards(data.rows.take(rows[part]), np.maximum(times, first))
        own = np.arange(hazards.shape[1])
        at_entry, at_exit = (hazards[:, own, each] for each in place.reshape(2, -1))
        expected += (at_exit - at_entry * (entry[part] > 0)) @ weight[part]
    observed, variance = (
        np.bincount(events.code, each, len(expected) + 1)[1:, None] for each in (weight, weight**2)
    )
    return disagreements(events.labels, expected[:, None], observed, np.sqrt(variance))


@estimator
class CauseSpecificLearner(RiskEstimator):
    """Make a competing-risks model of any hazard model, by fitting a copy to each cause.

    Other causes count as censored in each copy, and the copies' hazards are combined by the product
    integral. A cumulative hazard that dips, as Aalen's additive model's can, is held at its
    highest value so far. The learner decides what `X` may hold. If it expects far more or fewer
    events than the training rows have, there is a warning.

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

    _supports = Supports(entry=True, changes=True, table="learner")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with those of a lifelines fitter as ``estimator__<name>``."""
        params = super().get_params(deep)
        if deep and is_lifelines(self.estimator):
            params |= {
                _PREFIX + name: value for name, value in fitter_settings(self.estimator).items()
            }
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of a lifelines fitter are set on a copy of it."""
        nested = {name: params[name] for name in params if name.startswith(_PREFIX)}
        fitter = params.get("estimator", self.estimator)
        if nested and is_lifelines(fitter):
            changes = {name.removeprefix(_PREFIX): params.pop(name) for name in nested}
            if unknown := set(changes) - set(fitter_settings(fitter)):
                raise ValueError(
                    f"{type(fitter).__name__} has no parameter {listing(unknown)}. "
                    f"It has {listing(fitter_settings(fitter))}."
                )
            params["estimator"] = type(fitter)(**(fitter_settings(fitter) | changes))
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        return with_input_tags(super().__sklearn_tags__(), self.estimator)

    def _estimate(self, data: Data) -> Fit:
        events, learner, lifelines = data.target, self.estimator, is_lifelines(self.estimator)
        _check_learner(learner, events)
        trainer, table = Trainer(learner, data), life_table(events)
        jumps = table.failed.any(axis=0)
        grid, marginal = table.times[jumps], divide(table.failed, table.at_risk)[:, jumps]
        if smooth := lifelines and _is_smooth(learner) and trainer.has_columns:
            grid = _fine_grid(grid, vars(learner).get("breakpoints"))
        learners = [
            _fit_copy(trainer, events, events.code == k + 1) if learn else None
            for k, learn in enumerate(events.present() & trainer.has_columns)
        ]
        form = trainer.form
        curves = LearnerCurves(learners, form.names, smooth, grid, marginal, form.table)
        fit = Fit.of(replace(data, columns=form.columns), curves)
        if not trainer.has_columns:
            return fit
        return fit.with_diagnostics(_disagreements(curves, data) or far_from_data(fit, data))

    estimators_ = FromFit(lambda fit: fit.curves.learners)
