"""Reach the estimator inside a pipeline or a search, which do not forward our methods."""

from collections.abc import Iterator, Mapping
from inspect import signature
from typing import Any

from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skcr._common import Array
from skcr.results._model import Fitted


def is_frozen(model: Any) -> bool:
    return isinstance(model, FrozenEstimator)


def _is_pipeline(model: Any) -> bool:
    return hasattr(model, "steps") and hasattr(model, "named_steps") and not is_frozen(model)


def _is_search(model: Any) -> bool:
    """Whether it has a `best_estimator_`, or will have once it is fitted."""
    if is_frozen(model) or is_ours(model) or isinstance(model, type):
        return False
    tunes = hasattr(model, "refit") or (hasattr(model, "cv") and hasattr(model, "scoring"))
    unfitted = tunes and hasattr(model, "estimator") and not hasattr(model, "get_support")
    return unfitted or hasattr(model, "best_estimator_")


def predicts(model: Any) -> bool:
    """Whether it gives incidence in our shape, and does not just pass the call on.

    A lifelines-style fitter gives a frame.
    """
    if not hasattr(type(model), "predict_cumulative_incidence") or _is_fitter(model):
        return False
    if not _is_search(model):
        return True
    try:
        templates(_searched(model))
    except ValueError:  # It tunes something else, such as a classifier, and makes curves of that.
        return True
    return False


def _searched(search: Any) -> Any:
    return search.estimator if hasattr(search, "estimator") else search.best_estimator_


def is_ours(estimator: Any) -> bool:
    return hasattr(type(estimator), "__skcr_fitted__")


def _is_fitter(model: Any) -> bool:
    return hasattr(type(model), "print_summary")


def as_pipeline(model: Any) -> Any:
    """A lifelines-style fitter as a pipeline of its formula and its estimator; else `model`."""
    return model.__skcr_pipeline__() if hasattr(type(model), "__skcr_pipeline__") else model


def formula_of(model: Any) -> Any:
    """The formula step of a fitter, or of the pipeline that stands for one; else None."""
    model = as_pipeline(model.estimator if is_frozen(model) else model)
    first: Any = model.steps[0][1] if _is_pipeline(model) else None
    return first.__skcr_formula__() if hasattr(type(first), "__skcr_formula__") else None


def row_arguments(model: Any, X: Any, y: Any, weight: Any, cluster: Any) -> tuple[Any, Any]:
    """The weights and clusters of a refit. By default a fitter's are the columns that it had."""
    if hasattr(type(model), "__skcr_row_arguments__"):
        return model.__skcr_row_arguments__(X, y, weight, cluster)
    return weight, cluster


def _not_ours(model: Any) -> ValueError:
    if isinstance(model, type):
        return ValueError(f"{model.__name__} is a class. Give an instance: {model.__name__}().")
    remedy = "For another library's hazard model, use CauseSpecificLearner."
    if hasattr(model, "predict_cumulative_incidence"):
        remedy = "To score it, use compare_models, or give its predictions to skcr.metrics."
    return ValueError(
        f"{type(model).__name__} is not a skcr estimator, nor a pipeline or a search that ends in "
        f"one. {remedy}"
    )


def _selected(selector: Any, X: Any) -> Any:
    """The columns that a selector's estimator was given."""
    if not hasattr(selector, "support_"):
        return X  # Unlike RFE, SelectFromModel does not fit again to the columns that it keeps.
    if hasattr(selector.estimator_, "feature_names_in_"):  # From scikit-learn 1.10 on.
        return _safe_indexing(X, selector.get_support(), axis=1)
    return selector.transform(X)


def innermost(model: Any, X: Any) -> tuple[Any, Any]:
    """As `unwrap`, for an estimator of any library that predicts incidence."""
    while not predicts(model := as_pipeline(model)):
        if is_frozen(model):
            model = model.estimator
        elif _is_pipeline(model):
            if X is not None:
                for _, step in model.steps[:-1]:
                    X = X if step is None or step == "passthrough" else step.transform(X)
            model = model.steps[-1][1]
        elif _is_search(model):
            if not hasattr(model, "best_estimator_"):
                check_is_fitted(model)
                raise ValueError("The search kept no model. Fit it with refit=True.")
            model = model.best_estimator_
        elif hasattr(model, "estimator_") and hasattr(model, "get_support"):
            model, X = model.estimator_, None if X is None else _selected(model, X)
        else:
            raise _not_ours(model)
    return model, X


def unwrap(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The skcr estimator inside a fitted model, and `X` as that estimator sees it."""
    model, X = innermost(model, X)
    if not is_ours(model):
        raise _not_ours(model)
    return model, X


def fitted(model: Any, X: Any = None) -> tuple[Fitted, Any]:
    """As `unwrap`, with the estimator as a `Fitted`. It raises if there is no fit yet."""
    estimator, X = unwrap(model, X)
    return estimator.__skcr_fitted__(), X


def competing_risks(model: Any, X: Any = None) -> tuple[Fitted, Any]:
    """As `fitted`, for what needs cumulative incidence."""
    inner, X = fitted(model, X)
    if inner.supports.target == "multivariate":
        inner.estimator.predict_cumulative_incidence(X)  # Raises, with the reason.
    return inner, X


def candidates(search: Any) -> dict[str, list[Any]]:
    """The values that a search lists for each parameter, where they are estimators."""
    space = getattr(search, "param_grid", getattr(search, "param_distributions", {}))
    found: dict[str, list[Any]] = {}
    for grid in [space] if isinstance(space, Mapping) else space:
        for name, values in grid.items():
            listed = values if isinstance(values, list | tuple) else []
            found.setdefault(name, []).extend(each for each in listed if hasattr(each, "fit"))
    return found


def _finals(model: Any, swaps: dict[str, list[Any]]) -> Iterator[tuple[Any, bool]]:
    """Each estimator that may end up last, and whether it is frozen.

    `swaps` has what a search may put in place of the parts of `model`, by their parameter names.
    """
    if is_frozen(model := as_pipeline(model)):
        yield innermost(model, None)[0], True
        return
    if predicts(model):
        yield model, False
        return
    if _is_pipeline(model):
        name, inner = model.steps[-1]
    elif _is_search(model) or (hasattr(model, "estimator") and not isinstance(model, type)):
        name, inner = "estimator", _searched(model)
        swaps = swaps | {f"{name}__{key}": each for key, each in candidates(model).items()}
    else:
        raise _not_ours(model)
    options = swaps.get(name, [])
    placeholder = options and (inner is None or isinstance(inner, str))
    prefix = f"{name}__"
    deeper = {key.removeprefix(prefix): swaps[key] for key in swaps if key.startswith(prefix)}
    for option in options if placeholder else [inner, *options]:
        yield from _finals(option, deeper)


def templates(model: Any) -> list[Any]:
    """The innermost estimator of a model that need not be fitted; of a search, each candidate."""
    return [estimator for estimator, _ in _finals(model, {})]


def stays_as_fitted(model: Any) -> list[bool]:
    """For each of the `templates`, whether it is frozen, so that a fit leaves it as it is."""
    return [frozen for _, frozen in _finals(model, {})]


def fit_keywords(model: Any, **per_row: Any) -> dict[str, Any]:
    """The keywords under which `model.fit` passes per-row arguments to its estimator."""
    given = {name: value for name, value in per_row.items() if value is not None}
    if get_config()["enable_metadata_routing"]:
        return given
    if _is_pipeline(model):
        name, last = model.steps[-1]
        return {f"{name}__{key}": value for key, value in fit_keywords(last, **given).items()}
    if _is_search(model):
        return fit_keywords(_searched(model), **given)
    return given


def prepare_input(model: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """As `unwrap`, but a pipeline need not be fitted: copies of its transformers are."""
    while _is_pipeline(model := as_pipeline(model)):
        X, model = clone(model[:-1]).fit_transform(X, y) if len(model) > 1 else X, model[-1]
    return unwrap(model, X)


def _condition(method: Any, after: Any) -> dict[str, Any]:
    """`after` as a keyword of `method`, if it was given."""
    if after is None:
        return {}
    if "after" not in signature(method).parameters:
        raise ValueError(
            f"{method.__qualname__} cannot take after=. Subtract each risk at that time from the "
            "later ones, and divide by the event-free probability at that time."
        )
    return {"after": after}


def predict_cumulative_incidence(model: Any, X: Any, times: Any = None, after: Any = None) -> Array:
    """Cumulative incidence from an estimator, or from a pipeline or a search that holds one.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        They may be nested in any order.
    X : array or frame of shape (n, columns), or None
    times : float or array-like of shape (T,), optional
        By default the estimator's ``times_``.
    after : float or array-like of shape (n,), optional
        A time at which the subject is known to be event-free. `times` keep their origin, and the
        risk at a time up to `after` is 0.

    Returns
    -------
    array of shape (n, K + 1, T)
        Slice 0 is the event-free probability, and slice k the risk of ``causes_[k - 1]``.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = make_pipeline(StandardScaler(), skcr.FineGray()).fit(X, y)
    >>> skcr.predict_cumulative_incidence(model, X[:4], [5, 10]).shape
    (4, 3, 2)
    """
    estimator, X = innermost(model, X)
    if is_ours(estimator):
        competing_risks(estimator)
    predict = estimator.predict_cumulative_incidence
    return predict(X, times, **_condition(predict, after))


def predict_interval(
    model: Any, X: Any, times: Any = None, level: float = 0.95, after: Any = None
) -> tuple[Array, Array]:
    """Pointwise confidence limits from an estimator, or from a pipeline or a search that holds one.

    They are those of the final estimator, and so take the steps before it and the search's choice
    as given. `skcr.inference.bootstrap` allows for those too.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        They may be nested in any order.
    X : array or frame of shape (n, columns), or None
    times : float or array-like of shape (T,), optional
        By default the estimator's ``times_``.
    level : float, default=0.95
    after : float or array-like of shape (n,), optional
        A time at which the subject is known to be event-free. `times` keep their origin, and the
        risk at a time up to `after` is 0.

    Returns
    -------
    lower, upper : arrays of shape (n, K + 1, T)
        In the order of `predict_cumulative_incidence`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import skcr
    >>> from skcr import predict_interval
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = make_pipeline(StandardScaler(), skcr.CauseSpecificCox()).fit(X, y)
    >>> lower, upper = predict_interval(model, X[:4], [5, 10])
    >>> upper.shape
    (4, 3, 2)
    """
    estimator, X = unwrap(model, X)
    predict = estimator.predict_interval
    return predict(X, times, level, **_condition(predict, after))


def _takes_weights(estimator: Any) -> bool:
    """scikit-learn's voting and stacking models take them among any keywords, and pass them on."""
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.ensemble import StackingRegressor, VotingRegressor

    if _is_pipeline(estimator):
        return _takes_weights(estimator.steps[-1][1])
    if _is_search(estimator):
        return _takes_weights(_searched(estimator))
    if isinstance(estimator, VotingRegressor | StackingRegressor):
        members = (member for _, member in estimator.estimators if member != "drop")
        return all(has_fit_parameter(member, "sample_weight") for member in members)
    if isinstance(estimator, TransformedTargetRegressor):
        inner = estimator.regressor
        return inner is None or has_fit_parameter(inner, "sample_weight")
    return has_fit_parameter(estimator, "sample_weight")


def weight_keywords(estimator: Any, weight: Array) -> dict[str, Any]:
    """The keywords that take the weights to a scikit-learn estimator."""
    if (weight == 1).all():
        return {}
    if not _takes_weights(estimator):
        inner = estimator
        while _is_pipeline(inner) or _is_search(inner):
            inner = inner.steps[-1][1] if _is_pipeline(inner) else _searched(inner)
        raise ValueError(
            f"{type(inner).__name__} cannot take sample_weight. Repeat the rows, or choose "
            "an estimator that takes weights."
        )
    return fit_keywords(estimator, sample_weight=weight)
