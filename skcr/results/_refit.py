"""Fit a copy of a user's model, so that weights and groups reach every part that needs them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from skcr._common import Array, muted
from skcr.results._composition import (
    as_pipeline,
    candidates,
    is_frozen,
    predicts,
    stays_as_fitted,
    templates,
)
from skcr.targets._units import (
    Fold,
    Units,
    ignores_groups,
    split_subjects,
    split_units,
    with_field,
)

# scikit-learn keeps `groups` from a search that is inside another. This field of `y` gets there.
_GROUP_FIELD = "(group)"


def parts(model: Any, depth: int = 0) -> Iterator[tuple[Any, int]]:
    """Each estimator in `model` that a fit may fit, and the number of searches around it.

    It includes a search's candidates. It does not look inside a model that predicts incidence.
    """
    if isinstance(model, Mapping | list | tuple):
        for each in model.values() if isinstance(model, Mapping) else model:
            yield from parts(each, depth)
    elif hasattr(model, "get_params") and not (isinstance(model, type) or is_frozen(model)):
        yield model, depth
        if not predicts(model):
            yield from parts(model.get_params(deep=False), depth + _has_folds(model))


def _has_folds(model: Any) -> bool:
    """Whether it cross-validates another estimator, as a search and RFECV do."""
    return hasattr(model, "cv") and hasattr(model, "estimator") and not predicts(model)


def has_hidden_folds(estimator: Any) -> bool:
    """Whether an estimator, or the learner that it wraps, makes folds that no group reaches."""
    return any(name == "cv" or name.endswith("__cv") for name in estimator.get_params())


def seeded_copy(model: Any, seed: int | None) -> Any:
    """An unfitted copy, with `seed` for every random_state that is None, so that a run repeats."""
    model = clone(as_pipeline(model), safe=False)
    for part, _ in [] if seed is None else list(parts(model)):
        params = part.get_params(deep=predicts(part))
        unset = [name for name in params if name.endswith("random_state") and params[name] is None]
        if unset:
            part.set_params(**dict.fromkeys(unset, seed))
        for splitter in (params[name] for name in params if name.split("__")[-1] == "cv"):
            if getattr(splitter, "shuffle", True) and getattr(splitter, "random_state", 0) is None:
                splitter.random_state = seed
    return model


def _has_field(y: Any, name: str) -> bool:
    return name in (y.columns if hasattr(y, "columns") else y.dtype.names)


@dataclass(frozen=True, eq=False)
class WholeFolds:
    """A search's `cv`, made to keep subjects and groups whole."""

    cv: Any
    groups: Array | None

    def _folds(self, X: Any, y: Any) -> list[Fold]:
        groups = np.asarray(y[_GROUP_FIELD]) if _has_field(y, _GROUP_FIELD) else self.groups
        if groups is None:
            return split_subjects(self.cv, X, y, None)
        units, folds = Units.of_groups(groups), None
        if hasattr(self.cv, "split") and not ignores_groups(self.cv):
            folds = split_subjects(self.cv, X, y, groups)
        if folds is None or units.split_by(folds):
            folds = split_units(self.cv, X, y, units, groups)
        if units.split_by(folds):
            raise ValueError(
                "The cv of a search inside the model puts rows of one group, or copies of one "
                "subject, on both sides. Give it a number or a splitter, and not fixed folds."
            )
        return folds

    def split(self, X: Any, y: Any, groups: Any = None) -> Iterator[Fold]:
        with muted():  # The caller has said whatever there is to say of `y`.
            return iter(self._folds(X, y))

    def get_n_splits(self, X: Any, y: Any, groups: Any = None) -> int:
        return len(list(self.split(X, y)))


class _WeightedPipeline(Pipeline):
    """A pipeline that takes plain `sample_weight`, as a search's scorer needs it to be called."""

    def fit(self, X: Any, y: Any = None, **per_row: Any) -> Any:
        name, last = self.steps[-1]
        keywords = _unrouted_keywords(last, per_row)
        return super().fit(X, y, **{f"{name}__{key}": value for key, value in keywords.items()})


def _unrouted_keywords(model: Any, per_row: dict[str, Any]) -> dict[str, Any]:
    """Without metadata routing, the keywords of `model.fit` for the per-row arguments."""
    if isinstance(model, _WeightedPipeline):
        return per_row
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return {f"{name}__{key}": v for key, v in _unrouted_keywords(last, per_row).items()}
    if predicts(model) or not hasattr(model, "estimator"):
        return per_row
    return _unrouted_keywords(model.estimator, per_row)


def _requests(estimator: Any, method: str) -> dict[str, Any]:
    """What one of an estimator's own methods asks of metadata routing; None is unset."""
    routing: Any = getattr(estimator, "get_metadata_routing", dict)()
    return getattr(routing, method).requests if isinstance(routing, MetadataRequest) else {}


def _asks_about(part: Any, name: str) -> bool:
    """Whether the user has said how to route `name` to this estimator, or kept it from a scorer."""
    scoring = getattr(part, "scoring", None)
    scorers = scoring.values() if isinstance(scoring, Mapping) else [scoring]
    declined = any(_requests(scorer, "score").get(name) is False for scorer in scorers)
    return declined or _requests(part, "fit").get(name) is not None


def _fit_routed(model: Any, X: Any, y: Any, per_row: dict[str, Any]) -> None:
    """Follow the user's requests. The final estimators ask for what the user left unset."""
    for final in templates(model):
        for method in ("fit", "score"):
            requests = _requests(final, method)
            unset = [name for name in per_row if requests.get(name, False) is None]
            if unset:
                getattr(final, f"set_{method}_request")(**dict.fromkeys(unset, True))
    for part, _ in list(parts(model)):
        # Routes are laid before a search replaces a placeholder such as "passthrough".
        if _has_folds(part) and isinstance(part.estimator, Pipeline):
            name, last = part.estimator.steps[-1]
            if not hasattr(last, "fit"):
                part.estimator.set_params(**{name: clone(candidates(part)[name][0])})
    model.fit(X, y, **per_row)


def _fit_unrouted(model: Any, X: Any, y: Any, per_row: dict[str, Any]) -> None:
    for part, _ in list(parts(model)):
        if _has_folds(part) and type(part.estimator) is Pipeline:
            part.estimator = _WeightedPipeline(**part.estimator.get_params(deep=False))
    with config_context(enable_metadata_routing=False):
        model.fit(X, y, **_unrouted_keywords(model, per_row))


def keep_folds_whole(model: Any, y: Any, groups: Array | None) -> Any:
    """Make the searches in `model` keep subjects and `groups` whole, and give the `y` to fit."""
    searches = [(part, depth) for part, depth in parts(model) if _has_folds(part)]
    if groups is not None and any(depth for _, depth in searches):
        y = with_field(y, _GROUP_FIELD, groups)
    if groups is not None or _has_field(y, "subject"):
        for search, _ in searches:
            search.cv = WholeFolds(search.cv, groups)
    return y


def fit_copy(model: Any, X: Any, y: Any, groups: Array | None = None, **per_row: Any) -> Any:
    """Fit a copy of `model`, with the weights or clusters that are not None.

    Any search inside it keeps subjects whole, and the rows that have one value of `groups`.
    """
    model = clone(as_pipeline(model), safe=False)
    found = list(parts(model))
    y = keep_folds_whole(model, y, groups)
    given = {name: value for name, value in per_row.items() if value is not None}
    if not given or all(stays_as_fitted(model)):
        model.fit(X, y)
    elif _has_folds(model) and hasattr(model, "get_support"):  # RFECV takes them in no other way.
        with config_context(enable_metadata_routing=True):
            _fit_routed(model, X, y, given)
    elif get_config()["enable_metadata_routing"] and any(
        _asks_about(part, name) for part, _ in found for name in given
    ):
        _fit_routed(model, X, y, given)
    else:
        _fit_unrouted(model, X, y, given)
    return model
