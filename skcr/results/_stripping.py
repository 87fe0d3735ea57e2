"""A copy of a fitted model that can be given away: it has none of the training rows."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skcr._common import Array, warn
from skcr.exceptions import DataWarning
from skcr.results._composition import fitted
from skcr.results._fit import Fit
from skcr.results._learner_curves import LearnerCurves, fitter_settings, is_lifelines

_HOOK = "__skcr_without_training_data__"
# Where scikit-learn and scikit-survival keep some or all of the rows that they were fitted to.
_ROWS = {"_fit_X", "X_fit_", "fit_X_", "X_train_", "support_vectors_", "component_indices_"}
# A survival tree has every time of follow-up, and in each leaf the outcomes of a few subjects.
_ROWS |= {"is_event_time_"}
# Where lifelines' fitters keep outcomes and predictions, which further predictions do not need.
_OUTCOMES = ("durations", "event_observed", "weights", "entry", "_predicted_")
# With fewer training rows than this, an array may have their number by chance.
_TELLING = 30


def _objects(model: Any) -> Iterator[Any]:
    """Every object that `model` holds, short of the insides of those that can strip themselves."""
    stack, seen = [model], set()
    while stack:
        if id(each := stack.pop()) in seen or isinstance(each, type):
            continue
        seen.add(id(each))
        if isinstance(each, dict):
            stack += each.values()
        elif isinstance(each, list | tuple):
            stack += each
        elif isinstance(each, np.ndarray):
            stack += list(each.flat) if each.dtype == object else []
        elif isinstance(each, MethodType):
            stack.append(each.__self__)
        elif isinstance(each, partial):
            stack += [each.func, each.args, each.keywords]
        elif hasattr(each, "__dict__") and not isinstance(each, pd.DataFrame | pd.Series):
            yield each
            if not hasattr(type(each), _HOOK) and not hasattr(each, "__name__"):
                stack += vars(each).values()


def _lengths(name: str, value: Any) -> list[tuple[int, ...]]:
    """That of an attribute, and of any table or list of levels inside it."""
    inside = value.values() if isinstance(value, dict) else value if type(value) is list else ()
    # Other arrays in a list, such as a network's layers, may be as long as the rows by chance.
    kinds = (pd.DataFrame, pd.Series) + (np.ndarray,) * (name in ("categories_", "kw_args"))
    shapes = (
        getattr(v, "shape", None) for v in (value, *(v for v in inside if isinstance(v, kinds)))
    )
    return [shape[:1] for shape in shapes if isinstance(shape, tuple)]


def refuse_kept_rows(model: Any, n_rows: int, n_columns: int = 0) -> None:
    """Raise if another library's object in `model` has something for each training row."""
    telling = n_rows >= _TELLING and n_rows != n_columns
    for each in _objects(model):
        ours = hasattr(type(each), _HOOK) or type(each).__module__.startswith("skcr")
        for name, value in () if ours or hasattr(each, "split") else vars(each).items():
            by_row = telling and (n_rows,) in _lengths(name, value)
            # A booster's trees and its progress may be as many as the rows by chance.
            by_row = by_row and not name.endswith(("estimators_", "score_", "scores_"))
            if by_row or (name in _ROWS and value is not None):
                raise ValueError(
                    f"The {type(each).__name__} in this model keeps training rows, in {name}, and "
                    "they cannot be taken out. Use another in its place, and fit again."
                )


def _warn_of_lone_leaves(curves: Any) -> None:
    """A scikit-learn tree may give a subject a leaf of its own."""
    trees = (vars(each).get("tree_") for each in _objects(curves))
    if any(np.any(getattr(tree, "n_node_samples", 0) == 1) for tree in trees):
        warn(
            "A tree in this model has a leaf with a single training row, whose value shows that "
            "subject's outcome. Raise the learner's min_samples_leaf, and fit again.",
            DataWarning,
        )


def unfitted(learner: Any) -> Any:
    """The learner that a wrapper was given, less anything that it had been fitted to before."""
    if not is_lifelines(learner):
        return clone(learner, safe=False)
    is_fitted = {"_model", "durations"} & vars(learner).keys()
    return type(learner)(**fitter_settings(learner)) if is_fitted else learner


def _keep_only_steps(learner: Any, grid: Array) -> None:
    """Take out of our own copy of a learner its outcomes, and its baseline's times of censoring."""
    for each in list(_objects(learner)):
        own = vars(each)
        if is_lifelines(each) and "durations" in own:
            own |= {name: None for name in own if name.startswith(_OUTCOMES)} | {"timeline": grid}
            if (hazard := own.get("baseline_hazard_")) is not None:
                steps = hazard.index[hazard.gt(0).any(axis=1)]
                tables = ("baseline_hazard_", "baseline_cumulative_hazard_", "baseline_survival_")
                own |= {name: own[name].loc[steps] for name in tables} | {"timeline": steps.values}
        elif {"cum_baseline_hazard_", "baseline_survival_", "unique_times_"} <= own.keys():
            steps = np.diff(own["cum_baseline_hazard_"].y, prepend=0.0) > 0
            own["unique_times_"] = own["unique_times_"][steps]
            for name in ("cum_baseline_hazard_", "baseline_survival_"):
                own[name] = type(own[name])(own[name].x[steps], own[name].y[steps])


def stripped_fit(fit: Fit) -> Fit:
    """Without the rows, and without the sketch, whose groups may have a single row."""
    specification = fit.specification and replace(fit.specification, sketch=None)
    curves = deepcopy(fit.curves.without_rows())
    if isinstance(curves, LearnerCurves):
        _keep_only_steps(curves.learners, curves.grid)
    for each in _objects(curves):
        if "_sample_weight" in vars(each):  # A forest needs it only to draw its samples again.
            each._sample_weight = None
    refuse_kept_rows(curves, fit.n_rows, len(fit.columns.center))
    _warn_of_lone_leaves(curves)
    return replace(fit, curves=curves, specification=specification, late_starts=None)


def without_training_data(model: Any) -> Any:
    """A copy that predicts and summarises, and holds no row of `X` and no subject's follow-up.

    It still has the times at which its curves step, or up to 100 event times as ``times_``.
    What needs the rows then raises an error: residuals, `proportionality_test`, and the intervals
    of `AalenJohansen`, `CauseSpecificCox` and `FineGray`.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or lifelines-style fitter
        It stays as it is. A step that cannot work without its rows, such as ``KNNImputer``, is
        refused.

    Returns
    -------
    a model of the same class

    Examples
    --------
    >>> import pickle
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.CauseSpecificCox().fit(X, y)
    >>> small = skcr.without_training_data(model)
    >>> len(pickle.dumps(small)) < len(pickle.dumps(model)) / 5
    True
    """
    if hasattr(type(model), _HOOK):
        if hasattr(model, "__sklearn_is_fitted__"):
            check_is_fitted(model)
        return getattr(model, _HOOK)()
    fit = fitted(model)[0].fit
    refuse_kept_rows(model, fit.n_rows, getattr(model, "n_features_in_", 0))
    own = (each for each in _objects(model) if hasattr(type(each), _HOOK))
    copies = {id(each): getattr(each, _HOOK)() for each in own}
    # A search lists its candidates in masked arrays, which would copy them without `copies`.
    for results in (vars(each).get("cv_results_") for each in _objects(model)):
        for column in filter(
            np.ma.isMaskedArray, results.values() if type(results) is dict else ()
        ):
            copies[id(column)] = np.ma.array(deepcopy(column.data, copies), mask=column.mask.copy())
    return deepcopy(model, copies)
