"""Out-of-fold predictions."""

from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array, check_result_size
from skcr._parallel import run, take
from skcr.model_selection._split import make_folds
from skcr.results._composition import competing_risks, fit_copy, template
from skcr.targets._labels import positions
from skcr.targets._read import fix_causes, read_events
from skcr.targets._vectors import as_times


def _predict_fold(
    model: Any, X: Any, y: Any, weight: Any, times: Array, causes: Array, fold: tuple[Array, Array]
) -> Array:
    train, test = fold
    refitted = fit_copy(model, take(X, train), take(y, train), sample_weight=take(weight, train))
    inner, rows = competing_risks(refitted, take(X, test))
    own = inner.probabilities(rows, times)
    out = np.zeros((len(own), len(causes) + 1, len(times)))
    out[:, np.append(0, positions(inner.fit.labels, causes) + 1)] = own
    return out


def cross_val_cumulative_incidence(
    model: Any,
    X: Any,
    y: Any,
    times: Any,
    *,
    cv: Any = 5,
    n_jobs: int | None = None,
    sample_weight: Any = None,
    groups: Any = None,
    progress: Any = "auto",
) -> Array:
    """Predict each row from a model that was fitted without it.

    Parameters
    ----------
    model : estimator, Pipeline or search
    X, y
        As for `fit`.
    times : float or array-like of shape (T,)
    cv : int, splitter or iterable of (train, test), default=5
        A number means `CauseStratifiedKFold`. Each row must be in exactly one test fold.
    n_jobs : int, optional
    sample_weight, groups : array-like of shape (n,), optional
        Weights for the fits, and groups that stay in one fold.
    progress : "auto" or bool

    Returns
    -------
    array of shape (n, K + 1, T)
        The slices are those of the sorted causes of all of `y`, or of the model's ``causes=``.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> cross_val_cumulative_incidence(skcr.FineGray(), X, y, [2, 5]).shape
    (205, 3, 2)
    """
    inner, grid = template(model), as_times(times)
    events = read_events(y, sample_weight, both=getattr(inner, "both", None))
    causes = fix_causes(events, getattr(inner, "causes", None)).labels
    check_result_size(len(events), len(causes) + 1, len(grid))
    folds = make_folds(cv, X, y, groups, None)
    if not np.array_equal(np.sort(np.concatenate([test for _, test in folds])), range(len(events))):
        raise ValueError("cv must put every row in exactly one test fold. Use a k-fold splitter.")
    weight = None if sample_weight is None else events.weight
    predict = partial(_predict_fold, model, X, y, weight, grid, causes)
    out = np.empty((len(events), len(causes) + 1, len(grid)))
    for (_, test), values in zip(
        folds, run(predict, folds, n_jobs, progress, "folds"), strict=True
    ):
        out[test] = values
    return out
