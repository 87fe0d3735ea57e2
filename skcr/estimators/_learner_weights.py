"""Take weights to a scikit-learn estimator, however it is put together; or refuse them."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from skcr._common import Array
from skcr._parallel import take

_REMEDY = "Repeat the rows, or choose an estimator that takes weights."
# Rows are repeated in place of weights only up to this mean weight.
_MOST_COPIES = 20


def parts_of(learner: Any) -> list[Any]:
    """A learner, and all the estimators that it is made of."""
    nested = learner.get_params().values() if hasattr(learner, "get_params") else ()
    return [learner, *(each for each in nested if _is_estimator(each))]


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type)


def comes_from(estimator: Any, *modules: str) -> bool:
    return any(cls.__module__.startswith(modules) for cls in type(estimator).__mro__)


def _takes_keywords(estimator: Any) -> bool:
    parameters = inspect.signature(estimator.fit).parameters.values()
    return any(each.kind is each.VAR_KEYWORD for each in parameters)


def _receivers(learner: Any) -> Iterator[Any]:
    """The models that have to get the weights: not transformers, nor what only passes them on."""
    if hasattr(learner, "steps"):
        yield from _receivers(learner.steps[-1][1])
        return
    inner = []
    if not has_fit_parameter(learner, "sample_weight") and _takes_keywords(learner):
        settings = learner.get_params(deep=False)
        members = [each[1] for each in settings.get("estimators", ()) if isinstance(each, tuple)]
        inner = [each for each in (*settings.values(), *members) if _is_estimator(each)]
    predictors = [each for each in inner if hasattr(each, "predict")]
    for each in predictors:
        yield from _receivers(each)
    if not predictors:
        yield learner


def _keyword(learner: Any) -> str | None:
    """The name under which `fit` takes the weights; None if only metadata routing can."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        inner = _keyword(last)
        return inner and f"{name}__{inner}"
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):
        return _keyword(learner.estimator)
    hides_pipeline = any(hasattr(each, "steps") for each in parts_of(learner))
    plain = has_fit_parameter(learner, "sample_weight") or not comes_from(learner, "sklearn.")
    return "sample_weight" if plain or not hides_pipeline else None


def _fit_by_routing(learner: Any, X: Any, y: Array, weight: Array) -> Any:
    """The models ask for the weights. A transformer gets them only if its user said so."""
    with config_context(enable_metadata_routing=True):
        receivers = list(_receivers(learner))
        for part in parts_of(learner):
            wanted = any(part is each for each in receivers)
            for method in ("fit", "score"):
                if hasattr(part, f"set_{method}_request"):
                    asked = getattr(part.get_metadata_routing(), method, None)
                    undecided = getattr(asked, "requests", {}).get("sample_weight", False) is None
                    if undecided or (wanted and method == "fit"):
                        getattr(part, f"set_{method}_request")(sample_weight=wanted)
        return learner.fit(X, y, sample_weight=weight)


def _fit_to_copies(learner: Any, X: Any, y: Array, weight: Array, name: str) -> Any:
    """scikit-survival's boosting takes weights, but leaves them out of its risk sets and of its
    baseline hazard. Repeated rows mean the same, unless they fall on both sides of a split.
    """
    splits = any(
        hasattr(each, "refit") or getattr(each, "n_iter_no_change", None)
        for each in parts_of(learner)
    )
    if splits or (weight != weight.round()).any() or weight.mean() > _MOST_COPIES:
        raise ValueError(
            f"{name} cannot take sample_weight: it leaves weights out of its baseline hazard. "
            "Only small whole numbers can be given as repeated rows, and not with a search or "
            "early stopping. Use CauseSpecificBoosting, or a forest."
        )
    rows = np.repeat(np.arange(len(y)), weight.astype(np.intp))
    return learner.fit(take(X, rows), y[rows])


def fit_weighted(learner: Any, X: Any, y: Array, weight: Array, *, probe: bool) -> Any:
    """Fit a copy of `learner`. With `probe`, make sure that ``**keywords`` use the weights."""
    copy, unequal = clone(learner), weight.min() < weight.max()
    if (weight == 1).all():
        return copy.fit(X, y)
    unnamed = [each for each in _receivers(copy) if not has_fit_parameter(each, "sample_weight")]
    for each in _receivers(copy):
        name = type(each).__name__
        if any(each is other for other in unnamed) and not _takes_keywords(each):
            raise ValueError(f"{name} cannot take sample_weight. {_REMEDY}")
        if unequal and comes_from(each, "sksurv.ensemble.boosting"):
            return _fit_to_copies(copy, X, y, weight, name)
    keyword = _keyword(copy)
    if keyword is None or get_config()["enable_metadata_routing"]:
        copy = _fit_by_routing(copy, X, y, weight.copy())
    else:
        copy = copy.fit(X, y, **{keyword: weight.copy()})
    if probe and unnamed and unequal and not y.dtype.names:
        fitted = np.ravel(copy.predict(X))
        ignored = np.array_equal(fitted, np.ravel(clone(learner).fit(X, y).predict(X)))
        # No weight moves a model that goes through every point.
        if ignored and not np.allclose(fitted, y):
            name = type(unnamed[0]).__name__
            raise ValueError(f"{name} cannot take sample_weight: it has no effect. {_REMEDY}")
    return copy
