"""Compare models on the same folds and times."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skcr._common import Array, check_lengths, generator
from skcr._parallel import describe, draw_seeds, run, seed_unset, take
from skcr.estimators._aalen_johansen import AalenJohansen
from skcr.metrics._brier import accuracy, brier, null_brier
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import auc, concordance
from skcr.metrics._scorers import Scoring
from skcr.model_selection._comparison import REFERENCE, Comparison, FoldResult
from skcr.model_selection._split import make_folds
from skcr.nonparametric._censoring import CensoringWeights
from skcr.results._composition import fit_copy, template
from skcr.targets._read import read_events, require_events, weighted_rows
from skcr.targets._vectors import as_times, thin


@dataclass(frozen=True)
class _Data:
    X: Any
    y: Any
    weight: Any
    times: Array
    causes: list[Any]


def _evaluate(data: _Data, task: tuple[str, Any, Array, Array]) -> FoldResult:
    name, model, train, test = task
    X, started = None if name == REFERENCE else data.X, time.perf_counter()
    try:
        refitted = fit_copy(
            model, take(X, train), take(data.y, train), sample_weight=take(data.weight, train)
        )
        seconds = time.perf_counter() - started
        scoring = Scoring.of(refitted, take(X, test), take(data.y, test), take(data.weight, test))
        weights, by_cause = scoring.weights, scoring.by_cause(data.times, data.causes)
    except Exception as error:  # Whatever a user's model raises is reported in the summary.
        return FoldResult({}, np.nan, describe(error))
    late = weights.events.delayed
    scores = {"brier": [brier(each) for each in by_cause], "auc": [auc(each) for each in by_cause]}
    scores["ipa"] = [
        accuracy(b, null_brier(s)) for b, s in zip(scores["brier"], by_cause, strict=True)
    ]
    last = [Scored(weights, each.cases, each.risk[:, -1:], data.times[-1:]) for each in by_cause]
    scores["concordance"] = [np.array([np.nan if late else concordance(each)]) for each in last]
    doubt = "" if scoring.model.fit.converged else "did not converge, and was scored as it stood"
    return FoldResult(
        {metric: np.array(values) for metric, values in scores.items()}, seconds, doubt
    )


def _common_times(whole: CensoringWeights, folds: list[CensoringWeights], times: Any) -> Array:
    """Times at which every test fold can be scored."""
    shortest = min(folds, key=CensoringWeights.last_usable)
    if times is not None:
        grid = np.unique(as_times(times))
        for fold in (shortest, *folds):
            fold.check(grid, "times, in one of the test folds,")
        return grid
    grid = thin(whole.grid(min(float(whole.grid(None)[-1]), shortest.last_usable())), 34)
    grid = grid[np.all([fold.usable(grid) for fold in folds], axis=0)]
    if not len(grid):
        raise ValueError(
            "The test folds have no time under observation in common. Use fewer folds."
        )
    return grid


def compare_models(
    models: Mapping[str, Any],
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    times: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: Any = "auto",
    sample_weight: Any = None,
    groups: Any = None,
) -> Comparison:
    """Cross-validate models on the same folds and times, beside one with no covariates.

    Parameters
    ----------
    models : dict from a name to an estimator, Pipeline or search
        They are copied, and stay as they are.
    X, y
        As for `fit`.
    cv : int, splitter or iterable of (train, test), default=5
        A number means `CauseStratifiedKFold`, shuffled if `random_state` is given.
    times : array-like, optional
        By default 34 times up to the 90% quantile of the event times, or up to where the shortest
        test fold is followed. The last is the horizon.
    n_jobs : int, optional
    random_state : int, optional
        Shuffles the folds, and seeds any model whose own ``random_state`` is None.
    progress : "auto" or bool
        "auto" shows a bar after two seconds, in a terminal or a notebook.
    sample_weight, groups : array-like of shape (n,), optional
        Weights for fitting and scoring, and groups that stay in one fold.

    Returns
    -------
    Comparison
        With ``summary()``, ``differences()`` and ``plot()``. A model that fails on a fold is
        reported in the summary.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> models = {"Cox": skcr.CauseSpecificCox(), "Fine–Gray": skcr.FineGray()}
    >>> compare_models(models, X, y).summary().shape[0]
    6
    """
    if not isinstance(models, Mapping) or not models or REFERENCE in models:
        raise ValueError(
            "models must be a dict from names to models, such as {'Cox': CauseSpecificCox()}. "
            f"The name {REFERENCE!r} is taken by the reference."
        )
    both = {getattr(template(model), "both", None) for model in models.values()} - {None}
    if both:
        raise ValueError(
            "compare_models cannot score simultaneous events, since its reference has none. Use "
            "cross_validate with skcr.metrics.make_scorer for models with both=."
        )
    events = read_events(y, sample_weight)
    check_lengths(X=X if X is None or not hasattr(X, "shape") else range(X.shape[0]), y=events)
    whole = CensoringWeights(require_events(weighted_rows(events)))
    seed = None if random_state is None else draw_seeds(generator(random_state), 1)[0]
    seed = random_state if isinstance(random_state, int) else seed
    folds = make_folds(cv, X, y, groups, seed)
    tested = [CensoringWeights(weighted_rows(events.take(test))) for _, test in folds]
    grid = _common_times(whole, tested, times)
    data = _Data(
        X, y, None if sample_weight is None else events.weight, grid, whole.events.labels.tolist()
    )
    named = {name: m if seed is None else seed_unset(clone(m), seed) for name, m in models.items()}
    named[REFERENCE] = AalenJohansen()
    tasks = [(name, model, *fold) for name, model in named.items() for fold in folds]
    results = run(partial(_evaluate, data), tasks, n_jobs, progress, "fits")
    by_model = {
        name: results[k * len(folds) : (k + 1) * len(folds)] for k, name in enumerate(named)
    }
    overlap = float(np.mean([len(test) / len(train) for train, test in folds]))
    return Comparison(by_model, data.causes, grid, overlap)
