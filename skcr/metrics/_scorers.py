"""Scorers for scikit-learn's cross-validation and searches."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest

from skcr._common import Array, check_choice, listing, warn
from skcr._parallel import take
from skcr.data._columns import Rows
from skcr.data._splittable import splittable
from skcr.exceptions import DataWarning
from skcr.metrics._brier import brier, brier_terms, time_average
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import auc, concordance
from skcr.nonparametric._censoring import CensoringWeights
from skcr.results._composition import competing_risks, fitted, innermost, is_ours, unwrap
from skcr.results._model import Fitted
from skcr.results._other_models import OtherModel, listed_causes
from skcr.targets._labels import find, positions
from skcr.targets._read import by_subject, read_events, warn_if_cut
from skcr.targets._split_subjects import warn_if_split
from skcr.targets._vectors import as_times

_NAMES = ("integrated_brier", "auc", "concordance", "log_likelihood")


@dataclass(frozen=True)
class Scoring:
    """A fitted model beside the rows that it is scored on, and their censoring weights."""

    model: Fitted
    rows: Rows
    weights: CensoringWeights

    @classmethod
    def of(cls, model: Any, X: Any, y: Any, sample_weight: Any) -> "Scoring":
        """Of the subjects that have weight, each by its first row of `X`."""
        inner, X = competing_risks(model, X)
        given = inner.target(y, sample_weight)
        warn_if_split(inner.fit.late_starts, y, given)
        rows, (events, first) = inner.rows(X, len(given)), by_subject(given, "the score")
        rows = rows if np.array_equal(first, np.arange(len(given))) else rows.take(first)
        return cls(inner, rows, CensoringWeights(events))

    def times(self) -> Array:
        """The times of `score`."""
        return self.weights.grid(
            None if self.model.estimator.horizon is None else self.model.horizon
        )

    def causes(self, cause: Any) -> list[Any]:
        """`cause`, or else every cause that the model or the scored rows have."""
        own, labels = self.model.fit.labels, self.weights.events.labels
        unseen = labels[positions(labels, own) < 0]
        if len(unseen) == len(labels) > 1:
            warn(
                f"The model has none of the causes of y ({listing(unseen)}), and gives them risk "
                f"zero. Its own are {listing(own)}: label both targets alike.",
                DataWarning,
            )
        known = [*own, *unseen]
        return known if cause is None else [known[find(cause, known, "cause")]]

    def by_cause(self, times: Array, causes: list[Any]) -> list[Scored]:
        """The predictions for each of `causes`, matched by label."""
        risk = np.concatenate([own for _, own in self.model.risks_of(self.rows, times, causes)])
        cases = map(self.weights.events.cases, causes)
        return [Scored(self.weights, own, risk[:, k], times) for k, own in enumerate(cases)]

    def integrated_brier(self, times: Array, cause: Any) -> float:
        causes = self.causes(cause)
        cases = np.array([self.weights.events.cases(each) for each in causes])
        sums = np.zeros((len(causes), len(times)))
        for block, risk in self.model.risks_of(self.rows, times, causes):
            sums += brier_terms(self.weights, times, cases, risk, block.start)
        return float(time_average(sums, times).mean())


@dataclass(frozen=True)
class OtherScoring:
    """As `Scoring`, for another library's model."""

    model: OtherModel
    X: Any
    weights: CensoringWeights

    @classmethod
    def of(cls, model: Any, X: Any, y: Any, sample_weight: Any) -> "OtherScoring":
        given, listed = read_events(y, sample_weight), listed_causes(model)
        events, first = by_subject(given, "the score")
        other = OtherModel(model, [given.labels if listed is None else listed])
        return cls(other, take(splittable(X, given), first), CensoringWeights(events))

    def times(self) -> Array:
        return self.weights.grid(None)

    def causes(self, cause: Any) -> list[Any]:
        own, labels = self.model.readings[0], self.weights.events.labels
        unseen = labels[positions(labels, own) < 0]
        if len(unseen) == len(labels) > 1:
            raise ValueError(
                f"The model has the causes {listing(own)}, and y has {listing(labels)}. Label "
                "both targets alike."
            )
        known = [*own, *unseen]
        return known if cause is None else [known[find(cause, known, "cause")]]

    def by_cause(self, times: Array, causes: list[Any]) -> list[Scored]:
        events, known = self.weights.events, self.causes(None)
        risk = self.model.probabilities(self.X, len(events), times, known)
        slices = zip(causes, positions(causes, known) + 1, strict=True)
        return [Scored(self.weights, events.cases(cause), risk[:, k], times) for cause, k in slices]

    def integrated_brier(self, times: Array, cause: Any) -> float:
        scores = np.array([brier(each) for each in self.by_cause(times, self.causes(cause))])
        return float(time_average(scores, times).mean())


def concordances(scored: Scored) -> Array:
    """At each time, of the risks by that time."""
    columns = [[j] for j in range(len(scored.times))]
    at_one_time = (replace(scored, risk=scored.risk[:, j], times=scored.times[j]) for j in columns)
    return np.array([concordance(each) for each in at_one_time])


def mean_log_likelihood(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "log_likelihood"):
        raise ValueError(
            f"{type(estimator).__name__} has no likelihood for new rows. Use a parametric model, "
            "or the scorer 'integrated_brier'."
        )
    values = estimator.log_likelihood(X, y)
    inner = fitted(estimator)[0]
    warn_if_split(inner.fit.late_starts, y, target := inner.target(y, sample_weight))
    values, target = values[target.weight > 0], target.take(target.weight > 0)
    warn_if_cut(target, "the mean log-likelihood")
    return float(target.weight @ values / target.size)


@dataclass(unsafe_hash=True)
class Scorer:
    """An object and not a function, because only an object can request `sample_weight`."""

    name: str
    cause: Any = None
    times: Any = None
    weight_request: bool | str | None = field(default=True, repr=False, hash=False)

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        if self.name == "log_likelihood":
            return mean_log_likelihood(estimator, X, y, sample_weight)
        inner = innermost(estimator, None)[0]
        scoring = (Scoring if is_ours(inner) else OtherScoring).of(estimator, X, y, sample_weight)
        return self.of(scoring, inner.cause if is_ours(inner) else None)

    def of(self, scoring: Scoring | OtherScoring, own_cause: Any) -> float:
        """The score of predictions, on rows that have been read."""
        cause = own_cause if self.cause is None else self.cause
        if self.times is None:
            times = scoring.times()[None if self.name == "integrated_brier" else -1 :]
        else:
            scoring.weights.check(times := np.array(self.times))
        if self.name == "integrated_brier":
            return -scoring.integrated_brier(times, cause)
        metric = auc if self.name == "auc" else concordances
        values = np.array([metric(each) for each in scoring.by_cause(times, scoring.causes(cause))])
        if np.isnan(values).all():
            raise ValueError(
                "The scored rows have no case by that time. Use later times or fewer folds."
            )
        return float(np.nanmean(values))

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored search holds its scorer, and should name only what is public."""
        make = partial(make_scorer, cause=self.cause, times=self.times)
        return make, (self.name,), {"weight_request": self.weight_request}

    def set_score_request(self, *, sample_weight: bool | str | None = True) -> Self:
        """Say whether metadata routing gives this scorer the weights, as it does by default.

        Parameters
        ----------
        sample_weight : bool, str or None, default=True
            False scores without weights, a name takes the metadata of that name as the weights,
            and None makes it an error to pass any.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs metadata routing. Turn it on with "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        replace(self, weight_request=sample_weight).get_metadata_routing()  # It checks the value.
        self.weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search asks this when metadata routing is off."""
        return True


def make_scorer(name: str, *, cause: Any = None, times: Any = None) -> Scorer:
    """A scorer for ``cross_validate`` and every search, alone or in a dict. Greater is better.

    All but the log-likelihood also score another library's model, if it has a
    ``predict_cumulative_incidence(X, times)`` of shape (n, K + 1, T).

    Parameters
    ----------
    name : {"integrated_brier", "auc", "concordance", "log_likelihood"}
        The first is negated. The last is the mean over subjects, for the parametric models.
    cause : label, optional
        By default the model's own `cause`, and without that the mean over the causes.
    times : float or array-like, optional
        By default the times of the model's `score` for "integrated_brier", and the last of those
        for "auc" and "concordance". Those two are averaged over the times and causes with a case.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> import skcr
    >>> from skcr.metrics import make_scorer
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
