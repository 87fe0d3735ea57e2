"""Reach the estimator inside a pipeline or a search, which do not forward our methods."""

from typing import Any

from sklearn import get_config
from sklearn.base import clone
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skcr._common import Array
from skcr.results._model import Fitted


def _is_pipeline(model: Any) -> bool:
    return hasattr(model, "steps") and hasattr(model, "named_steps")


def _is_search(model: Any) -> bool:
    return hasattr(model, "refit") and hasattr(model, "estimator")


def _predicts(model: Any) -> bool:
    """Whether it gives incidence in our shape. A lifelines-style fitter gives a frame."""
    return hasattr(type(model), "predict_cumulative_incidence") and not _is_fitter(model)


def _is_fitter(model: Any) -> bool:
    return hasattr(type(model), "print_summary")


def _not_ours(model: Any) -> ValueError:
    if isinstance(model, type):
        return ValueError(f"{model.__name__} is a class. Give an instance: {model.__name__}().")
    remedy = "For another library's hazard model, use CauseSpecificLearner."
    if hasattr(model, "predict_cumulative_incidence"):
        remedy = (
            "Give the estimator that it wraps, which is its estimator_ once it is fitted."
            if _is_fitter(model)
            else "To score its predictions, give them to the functions of skcr.metrics."
        )
    return ValueError(
        f"{type(model).__name__} is not a skcr estimator, nor a pipeline or a search that ends in "
        f"one. {remedy}"
    )


def _selected(selector: Any, X: Any) -> Any:
    """The columns that a selector's estimator was given: from scikit-learn 1.10 on, as a frame."""
    if hasattr(selector.estimator_, "feature_names_in_"):
        return _safe_indexing(X, selector.get_support(), axis=1)
    return selector.transform(X)


def _innermost(model: Any, X: Any) -> tuple[Any, Any]:
    while not _predicts(model):
        if _is_pipeline(model):
            if X is not None:
                for _, step in model.steps[:-1]:
                    X = X if step is None or step == "passthrough" else step.transform(X)
            model = model.steps[-1][1]
        elif _is_search(model):
            check_is_fitted(model)
            if not hasattr(model, "best_estimator_"):
                raise ValueError("The search kept no model. Fit it with refit=True.")
            model = model.best_estimator_
        elif hasattr(model, "estimator_") and hasattr(model, "get_support"):
            model, X = model.estimator_, None if X is None else _selected(model, X)
        elif type(model).__name__ == "FrozenEstimator":
            model = model.estimator
        else:
            raise _not_ours(model)
    return model, X


def unwrap(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The skcr estimator inside a fitted model, and `X` as that estimator sees it."""
    model, X = _innermost(model, X)
    if not hasattr(type(model), "__skcr_fitted__"):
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


def template(model: Any) -> Any:
    """The innermost estimator of a model that need not be fitted."""
    while not _predicts(model):
        if _is_pipeline(model):
            model = model.steps[-1][1]
        elif hasattr(model, "estimator"):
            model = model.estimator
        else:
            return unwrap(model)[0]
    return model


def fit_keywords(model: Any, **per_row: Any) -> dict[str, Any]:
    """The keywords under which `model.fit` passes per-row arguments to its estimator."""
    given = {name: value for name, value in per_row.items() if value is not None}
    if get_config()["enable_metadata_routing"]:
        return given
    if _is_pipeline(model):
        name, last = model.steps[-1]
        return {f"{name}__{key}": value for key, value in fit_keywords(last, **given).items()}
    if _is_search(model):
        return fit_keywords(model.estimator, **given)
    return given


def fit_copy(model: Any, X: Any, y: Any, **per_row: Any) -> Any:
    """Fit a copy of `model`, with the weights or clusters that are not None."""
    return clone(model).fit(X, y, **fit_keywords(model, **per_row))


def prepare_input(model: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """As `unwrap`, but a pipeline need not be fitted: copies of its transformers are."""
    while _is_pipeline(model):
        X, model = clone(model[:-1]).fit_transform(X, y) if len(model) > 1 else X, model[-1]
    return unwrap(model, X)


def predict_cumulative_incidence(model: Any, X: Any, times: Any = None) -> Array:
    """Cumulative incidence from an estimator, or from a pipeline or a search that holds one.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        They may be nested in any order.
    X : array or frame of shape (n, columns), or None
    times : float or array-like of shape (T,), optional
        By default the estimator's ``times_``.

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
    estimator, X = _innermost(model, X)
    return estimator.predict_cumulative_incidence(X, times)


def weight_keywords(estimator: Any, weight: Array) -> dict[str, Any]:
    """The keywords that take the weights to a scikit-learn estimator."""
    if (weight == 1).all():
        return {}
    inner = estimator
    while _is_pipeline(inner) or _is_search(inner):
        inner = inner.steps[-1][1] if _is_pipeline(inner) else inner.estimator
    if not has_fit_parameter(inner, "sample_weight"):
        raise ValueError(
            f"{type(inner).__name__} cannot take sample_weight. Repeat the rows, or choose "
            "an estimator that takes weights."
        )
    return fit_keywords(estimator, sample_weight=weight)
