"""Scorers for scikit-learn's cross-validation and searches."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from skcr._common import Array, check_choice
from skcr._composition import unwrap
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import auc, concordance
from skcr.targets._vectors import as_times, as_weights

_NAMES = ("integrated_brier", "auc", "concordance", "log_likelihood")


def competing_risks(model: Any, X: Any) -> tuple[Any, Any]:
    """As `unwrap`, for what needs cumulative incidence."""
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "_scored"):
        estimator.predict_cumulative_incidence(X)
    estimator._times(None)
    return estimator, X


def scored_by_cause(
    estimator: Any, rows: Any, weights: Any, times: Array, causes: list[Any]
) -> list[Scored]:
    """A model's predictions for each of `causes`, matched by label."""
    risk = np.concatenate([block for _, block in estimator._risks_of(rows, times, causes)])
    return [
        Scored(weights, weights.events.cases(c), risk[:, k], times) for k, c in enumerate(causes)
    ]


def concordances(scored: Scored) -> Array:
    """At each time, of the risks by that time."""
    return np.array(
        [
            concordance(replace(scored, risk=scored.risk[:, [j]], times=scored.times[[j]]))
            for j in range(len(scored.times))
        ]
    )


def mean_log_likelihood(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "log_likelihood"):
        raise ValueError(
            f"{type(estimator).__name__} has no likelihood for new rows. Use a parametric model, "
            "or the scorer 'integrated_brier'."
        )
    values = estimator.log_likelihood(X, y)
    weight = as_weights(sample_weight, values)
    return float(np.average(values[weight > 0], weights=weight[weight > 0]))


@dataclass(frozen=True)
class Scorer:
    """An object and not a function, because only an object can request `sample_weight`."""

    name: str
    cause: Any = None
    times: Any = None

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        if self.name == "log_likelihood":
            return mean_log_likelihood(estimator, X, y, sample_weight)
        model, X = competing_risks(estimator, X)
        rows, weights = model._scored(X, y, sample_weight)
        cause = model.cause if self.cause is None else self.cause
        if self.times is None:
            times = model._score_times(weights)[None if self.name == "integrated_brier" else -1 :]
        else:
            weights.check(times := np.array(self.times))
        if self.name == "integrated_brier":
            return -model._integrated_brier(rows, weights, times, cause)
        causes, metric = (
            model._scored_causes(weights.events, cause),
            auc if self.name == "auc" else concordances,
        )
        values = np.array(
            [metric(each) for each in scored_by_cause(model, rows, weights, times, causes)]
        )
        if np.isnan(values).all():
            raise ValueError(
                "The scored rows have no case by that time. Use later times or fewer folds."
            )
        return float(np.nanmean(values))

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored search holds its scorer, and should name only what is public."""
        return partial(make_scorer, cause=self.cause, times=self.times), (self.name,)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search asks this when metadata routing is off."""
        return True


def make_scorer(name: str, *, cause: Any = None, times: Any = None) -> Scorer:
    """A scorer for ``cross_validate`` and every search, alone or in a dict. Greater is better.

    Parameters
    ----------
    name : {"integrated_brier", "auc", "concordance", "log_likelihood"}
        The first is negated. The last is the mean over rows, for the parametric models.
    cause : label, optional
        By default the model's own `cause`, and without that the mean over the causes.
    times : float or array-like, optional
        By default the times of the model's `score` for "integrated_brier", and the last of those
        for "auc" and "concordance". Those two are averaged over the times and causes with a case.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> scorer = make_scorer("auc", cause=2, times=10)
    >>> cross_val_score(skcr.FineGray(), X, y, scoring=scorer).shape
    (5,)
    """
    check_choice("name", name, _NAMES)
    if name == "log_likelihood" and (cause is not None or times is not None):
        raise ValueError(
            "The log-likelihood is of all causes and times. Leave out cause and times."
        )
    return Scorer(name, cause, None if times is None else tuple(as_times(times).tolist()))
