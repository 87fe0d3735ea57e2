"""One task of a penalty search: fit any transformers, follow the path, and score along it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skcr._common import Array, muted
from skcr._parallel import take
from skcr.estimators._base import RiskEstimator, fit_of, supports_of, with_settings
from skcr.estimators._path_of import path_of
from skcr.estimators._paths import Path, Point
from skcr.estimators._plackett_dale import PlackettDale
from skcr.metrics._repeated import MOST_KEPT, RepeatedBrier
from skcr.metrics._scorers import Scorer, Scoring
from skcr.results._composition import unwrap
from skcr.results._model import Fitted
from skcr.results._refit import keep_folds_whole
from skcr.targets._units import Fold

# A fold's partial likelihood is solved to this multiple of `tol`. By default that leaves its risks
# within 1e-6, and its score, in which the errors cancel, within 1e-7.
_LOOSER = 50


def last_step(model: Any) -> tuple[str, Any]:
    """The estimator that a pipeline ends in, and the prefix of its parameters' names."""
    prefix = ""
    while isinstance(model, Pipeline):
        name, model = model.steps[-1]
        prefix += f"{name}__"
    return prefix, model


@dataclass(frozen=True)
class Training:
    """What a search is fitted to. `params` are for the steps of a pipeline before its last."""

    X: Any
    y: Any
    weight: Any
    cluster: Any
    groups: Array | None
    params: dict[str, Any]

    def take(self, rows: Array) -> "Training":
        params = {
            name: take(value, rows) if np.ndim(value) and len(value) == len(self.y) else value
            for name, value in self.params.items()
        }
        per_row = (self.X, self.y, self.weight, self.cluster, self.groups)
        X, y, weight, cluster, groups = (take(each, rows) for each in per_row)
        return Training(X, y, weight, cluster, groups, params)

    def transformed(self, model: Any) -> tuple[Any, "Training"]:
        """A copy of `model` with fitted transformers, and the rows as its last step sees them."""
        model = step = clone(model)
        X, y, params = self.X, keep_folds_whole(model, self.y, self.groups), self.params
        while isinstance(step, Pipeline):
            prefix = f"{step.steps[-1][0]}__"
            if len(step) > 1:
                front = step[:-1]
                own = {name: params[name] for name in params if not name.startswith(prefix)}
                X = front.fit_transform(X, y, **own, **self._requested(front))
                step.steps[:-1] = front.steps
            params = {n.removeprefix(prefix): v for n, v in params.items() if n.startswith(prefix)}
            step = step.steps[-1][1]
        return model, replace(self, X=X)

    def _requested(self, front: Pipeline) -> dict[str, Any]:
        """The weights and groups that transformers have asked metadata routing for."""
        if not get_config()["enable_metadata_routing"]:
            return {}
        given = {"sample_weight": self.weight, "cluster": self.cluster, "groups": self.groups}
        asked = front.get_metadata_routing().consumes("fit_transform", given)
        return {name: given[name] for name in asked if given[name] is not None}

    def path(self, estimator: Any) -> Path:
        with muted():  # The last fit says whatever there is to say of the data.
            return path_of(estimator, self.X, self.y, self.weight, self.cluster)


class Traced(NamedTuple):
    """For each penalty: the coefficients on all rows, or a fold's score; and more about the fit."""

    values: Array
    converged: Array
    fit_time: Array
    score_time: Array


def _own_scorer(estimator: Any, scoring: Any) -> Scorer | None:
    """The scorer of ours that `scoring` stands for. Those need nothing but predictions."""
    if scoring is not None:
        return scoring if isinstance(scoring, Scorer) else None
    if type(estimator).score is RiskEstimator.score:
        return Scorer("integrated_brier")
    return Scorer("log_likelihood") if type(estimator) is PlackettDale else None


def weights_for(scoring: Any, weight: Any) -> dict[str, Any]:
    """The keyword that gives a scorer the weights, unless it has declined them."""
    declined = isinstance(scoring, Scorer) and scoring.weight_request is False
    return {} if weight is None or declined else {"sample_weight": weight}


class _Judge:
    """Scores the fits of one path on one set of rows, which for our own scorers it reads once."""

    def __init__(self, model: Any, scoring: Any, test: Training) -> None:
        self.model, self.scoring, self.test = model, scoring, test
        self.scorer = _own_scorer(last_step(model)[1], scoring)
        self.keywords = weights_for(scoring, test.weight)
        self._score: Callable[[Fitted], float] | None = None
        self.X = unwrap(model, test.X)[1] if self.scorer else test.X

    def __call__(self, estimator: Any) -> float:
        if self.scorer is None:
            return self._by_another(estimator)
        if self.scorer.name == "log_likelihood":
            return self.scorer(estimator, self.X, self.test.y, **self.keywords)
        if self._score is None:
            self._score = self._prepare(self.scorer, estimator)
        return self._score(fit_of(estimator))

    def _prepare(self, scorer: Scorer, estimator: Any) -> Callable[[Fitted], float]:
        """The fits of a path have the same coding, causes and horizon."""
        read = Scoring.of(estimator, self.X, self.test.y, self.keywords.get("sample_weight"))
        read = replace(read, rows=read.rows.take(slice(None)))
        brier = scorer.name == "integrated_brier"
        if scorer.times is None:
            scorer = replace(scorer, times=tuple(read.times()[None if brier else -1 :]))
        read.weights.check(times := np.array(scorer.times))
        if brier and len(read.rows) * len(times) * read.model.n_slices <= MOST_KEPT:
            loss = RepeatedBrier(
                read, times, estimator.cause if scorer.cause is None else scorer.cause
            )
            return lambda model: -loss(model)
        return lambda model: scorer.of(replace(read, model=model), estimator.cause)

    def _by_another(self, estimator: Any) -> float:
        prefix, test = last_step(self.model)[0], self.test
        model = self.model.set_params(**{prefix[:-2]: estimator}) if prefix else estimator
        if self.scoring is None:
            return estimator.score(unwrap(model, test.X)[1], test.y, **self.keywords)
        return float(self.scoring(model, test.X, test.y, **self.keywords))


@dataclass(frozen=True)
class Tracer:
    """Follows the path on a fold's training rows and scores it, or else on all rows.

    `last` is the final estimator for all rows, which `whole` has as it sees them.
    """

    model: Any
    given: Training
    last: Any
    whole: Training
    alphas: Array
    scoring: Any
    # The settings that a fold's estimator gets.
    settings: dict[str, Any]

    def __call__(self, fold: Fold | None) -> Traced:
        began = perf_counter()
        if fold is None:
            points = self.whole.path(self.last).points(self.alphas, complete=False)
            return _trace(points, lambda alpha, point: point.coef, self.alphas, began)
        model, train = self.given.take(fold[0]).transformed(self.model)
        estimator = with_settings(last_step(model)[1], **self.settings)
        judge = _Judge(model, self.scoring, self.given.take(fold[1]))
        rough = judge.scorer is not None and supports_of(estimator).risk_sets
        path = train.path(with_settings(estimator, tol=estimator.tol * (_LOOSER if rough else 1)))
        points = path.points(self.alphas, complete=judge.scorer is None)

        def score(alpha: float, point: Point) -> float:
            return judge(with_settings(estimator, point.fit, alpha=alpha))

        return _trace(points, score, self.alphas, began)


def _trace(
    points: Iterator[Point], value: Callable[[float, Point], Any], alphas: Array, began: float
) -> Traced:
    rows = []
    for alpha in alphas.tolist():
        with muted():
            point = next(points)
        fitted = perf_counter()
        found = value(alpha, point)
        rows.append((found, point.converged, fitted - began, (began := perf_counter()) - fitted))
    return Traced(*map(np.array, zip(*rows, strict=True)))
