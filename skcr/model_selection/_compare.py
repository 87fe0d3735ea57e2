"""Compare models on the same folds and times."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array, generator, listing, muted
from skcr._parallel import describe, draw_seeds, run, take
from skcr.data._frames import to_pandas
from skcr.estimators._aalen_johansen import AalenJohansen
from skcr.metrics._brier import accuracy, brier, null_brier
from skcr.metrics._inputs import Scored
from skcr.metrics._ranking import auc, concordance
from skcr.model_selection._comparison import REFERENCE, Comparison, FoldResult
from skcr.model_selection._folded import Folded
from skcr.model_selection._other_libraries import check_input, fit_other
from skcr.model_selection._split import make_folds
from skcr.nonparametric._censoring import CensoringWeights
from skcr.results._composition import competing_risks, is_ours, row_arguments, templates
from skcr.results._other_models import UnusablePrediction
from skcr.results._refit import seeded_copy
from skcr.targets._labels import positions
from skcr.targets._read import by_subject, read_events, require_events
from skcr.targets._records import Events
from skcr.targets._units import Units
from skcr.targets._vectors import as_times, thin


def _test_subjects(events: Events, test: Array) -> tuple[CensoringWeights, Array]:
    """The outcomes of a test fold's subjects, and the position of each one's first row."""
    with muted():  # Whether rows look like spells is judged on all of them.
        subjects, first = by_subject(events.take(test), "compare_models")
    return CensoringWeights(subjects), test[first]


def _own_risks(model: Any, X: Any, n_rows: int, times: Array, causes: Array) -> tuple[Array, str]:
    """Our own model's risks, of shape (rows, causes, times), and any doubt about its fit."""
    inner, X = competing_risks(model, X)
    if (positions(causes, inner.fit.labels) < 0).all():
        raise ValueError(
            f"The model has the causes {listing(inner.fit.labels)}, and y has {listing(causes)}. "
            "Label both targets alike."
        )
    risk = np.concatenate([own for _, own in inner.risks_of(inner.rows(X, n_rows), times, causes)])
    return risk, "" if inner.fit.converged else "did not converge, and was scored as it stood"


def _scores(
    weights: CensoringWeights, risk: Array, times: Array, causes: Array
) -> dict[str, Array]:
    """Each score, of shape (causes, times); concordance is at the last time alone."""
    cases = map(weights.events.cases, causes)
    by_cause = [Scored(weights, own, risk[:, k], times) for k, own in enumerate(cases)]
    late = weights.events.delayed
    scores = {"brier": [brier(each) for each in by_cause], "auc": [auc(each) for each in by_cause]}
    scores["ipa"] = [
        accuracy(b, null_brier(s)) for b, s in zip(scores["brier"], by_cause, strict=True)
    ]
    last = [Scored(weights, each.cases, each.risk[:, -1:], times[-1:]) for each in by_cause]
    scores["concordance"] = [np.array([np.nan if late else concordance(each)]) for each in last]
    return {metric: np.array(values) for metric, values in scores.items()}


def _evaluate(
    data: Folded, events: Events, times: Array, causes: Array, task: tuple[str, Any, Array, Array]
) -> FoldResult:
    name, model, train, test = task
    data = replace(data, X=None) if name == REFERENCE else data
    weights, first = _test_subjects(events, test)
    X, started = take(data.X, first), time.perf_counter()
    try:
        if all(map(is_ours, templates(model))):
            refitted = data.take(train).fit(model)
            seconds = time.perf_counter() - started
            risk, doubt = _own_risks(refitted, X, len(first), times, causes)
        else:
            other = fit_other(name, model, data.take(train), causes)
            seconds = time.perf_counter() - started
            risk, doubt = other.probabilities(X, len(first), times, causes)[:, 1:], ""
    except UnusablePrediction as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # Whatever a user's model raises is reported in the summary.
        return FoldResult({}, np.nan, describe(error))
    return FoldResult(_scores(weights, risk, times, causes), seconds, doubt)


def _check_model(name: Any, model: Any, events: Events) -> None:
    estimators = templates(model)
    if any(getattr(estimator, "both", None) is not None for estimator in estimators):
        raise ValueError(
            "compare_models cannot score simultaneous events, since its reference has none. Use "
            "cross_validate with skcr.metrics.make_scorer for models with both=."
        )
    if not all(map(is_ours, estimators)):
        check_input(name, model, events)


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
        They are copied, and stay as they are. A ``FrozenEstimator`` is scored as it stands. Another
        library's model needs ``fit(X, y)``, and ``predict_cumulative_incidence(X, times)`` of shape
        (n, K + 1, T). It is given `y` as it is or, if it refuses that, as hazardous has it, with
        one row for each subject.
    X, y
        As for `fit`.
    cv : int, splitter or iterable of (train, test), default=5
        A number means `CauseStratifiedKFold`, shuffled if `random_state` is given. If `y` names
        subjects, a splitter is applied to them, and each is scored on its first row of `X`.
    times : array-like, optional
        By default 34 times up to the 90% quantile of the event times, or up to where the shortest
        test fold is followed. The last is the horizon.
    n_jobs : int, optional
    random_state : int, optional
        Shuffles the folds, and seeds any model whose own ``random_state`` is None.
    progress : "auto" or bool
        "auto" shows a bar after two seconds, in a terminal or a notebook.
    sample_weight, groups : array-like of shape (n,), optional
        Weights for fitting and scoring, and groups that stay in one fold. Both reach a search.

    Returns
    -------
    Comparison
        It prints as a short table, and has ``summary()``, ``differences()``, ``plot()`` and
        ``plot_differences()``. A model that fails on a fold is reported in the summary.

    Examples
    --------
    >>> import skcr
    >>> from skcr.model_selection import compare_models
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
    y = to_pandas(y)
    events = read_events(y, sample_weight)
    for name, model in models.items():
        _check_model(name, model, events)
        own_weight, own_groups = row_arguments(model, X, y, sample_weight, groups)
        if own_weight is not sample_weight or own_groups is not groups:
            raise ValueError(
                f"The fitter {name!r} has a weights_col or a cluster_col, and all the models are "
                "fitted and scored alike. Pass those columns as sample_weight= and groups=."
            )
    data = Folded.of(X, y, None if sample_weight is None else events.weight, groups)
    whole = CensoringWeights(require_events(by_subject(events, "compare_models")[0]))
    seed = None if random_state is None else draw_seeds(generator(random_state), 1)[0]
    seed = random_state if isinstance(random_state, int) else seed
    folds = make_folds(cv, data.X, y, data.groups, seed)
    grid = _common_times(whole, [_test_subjects(events, test)[0] for _, test in folds], times)
    named = {name: seeded_copy(model, seed) for name, model in models.items()}
    named[REFERENCE] = AalenJohansen()
    tasks = [(name, model, *fold) for name, model in named.items() for fold in folds]
    causes = whole.events.labels
    results = run(partial(_evaluate, data, events, grid, causes), tasks, n_jobs, progress, "fits")
    by_model = {
        name: results[k * len(folds) : (k + 1) * len(folds)] for k, name in enumerate(named)
    }
    first = Units.of_subjects(events).first
    sizes = np.array([[np.isin(side, first).sum() for side in fold] for fold in folds])
    return Comparison(by_model, causes.tolist(), grid, float(np.mean(sizes[:, 1] / sizes[:, 0])))
