"""Out-of-fold predictions."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcr._common import Array, check_result_size, listing, warn
from skcr._parallel import run, take
from skcr.data._frames import to_pandas
from skcr.model_selection._folded import Folded
from skcr.model_selection._other_libraries import check_input, fit_other
from skcr.model_selection._split import make_folds
from skcr.results._composition import (
    competing_risks,
    is_ours,
    row_arguments,
    stays_as_fitted,
    templates,
)
from skcr.results._other_models import listed_causes
from skcr.targets._labels import key, positions
from skcr.targets._read import fix_causes, read_events, warn_if_cut
from skcr.targets._records import Events
from skcr.targets._units import Fold
from skcr.targets._vectors import as_times


def _predict_fold(
    model: Any, data: Folded, times: Array, causes: Array, fold: Fold
) -> tuple[Array, bool]:
    """The test rows' predictions, and whether the fit converged."""
    train, test = fold
    X = take(data.X, test)
    if not all(map(is_ours, templates(model))):
        other = fit_other(None, model, data.take(train), causes)
        return other.probabilities(X, len(test), times, causes), True
    inner, X = competing_risks(data.take(train).fit(model), X)
    out = np.zeros((len(test), len(causes) + 1, len(times)))
    out[:, np.append(0, positions(inner.fit.labels, causes) + 1)] = inner.probabilities(X, times)
    return out, inner.fit.converged


def _all_causes(model: Any, events: Events) -> Array:
    """Those of `y`, and those that any fit of `model` may have besides."""
    found = list(events.labels)
    for estimator, frozen in zip(templates(model), stays_as_fitted(model), strict=True):
        if frozen and (listed := listed_causes(estimator)) is not None:
            if (positions(events.labels, listed) < 0).all():
                raise ValueError(
                    f"The frozen model has the causes {listing(listed)}, and y has "
                    f"{listing(events.labels)}. Label both targets alike."
                )
            found += list(listed)
        elif is_ours(estimator):
            found += list(fix_causes(events, getattr(estimator, "causes", None)).labels)
    return fix_causes(events, list({key(cause): cause for cause in found}.values())).labels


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
    """Predict each row from a model that was fitted without its subject.

    Parameters
    ----------
    model : estimator, Pipeline or search
        It may be another library's, as in `compare_models`.
    X, y
        As for `fit`.
    times : float or array-like of shape (T,)
    cv : int, splitter or iterable of (train, test), default=5
        A number means `CauseStratifiedKFold`. Each row must be in exactly one test fold.
        If `y` names subjects, a splitter is applied to them.
    n_jobs : int, optional
    sample_weight, groups : array-like of shape (n,), optional
        Weights for the fits, and groups that stay in one fold. Both reach a search in `model`.
    progress : "auto" or bool

    Returns
    -------
    array of shape (n, K + 1, T)
        The slices are those of the sorted causes of all of `y`, or of the model's ``causes=``.

    Examples
    --------
    >>> import skcr
    >>> from skcr.model_selection import cross_val_cumulative_incidence
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> cross_val_cumulative_incidence(skcr.FineGray(), X, y, [2, 5]).shape
    (205, 3, 2)
    """
    sample_weight, groups = row_arguments(model, X, y, sample_weight, groups)
    y, grid = to_pandas(y), as_times(times)
    events = read_events(y, sample_weight, both=getattr(templates(model)[0], "both", None))
    if not all(map(is_ours, templates(model))):
        check_input(type(templates(model)[0]).__name__, model, events)
    causes = _all_causes(model, events)
    check_result_size(len(events), len(causes) + 1, len(grid))
    data = Folded.of(X, y, None if sample_weight is None else events.weight, groups)
    if groups is None:
        warn_if_cut(events, "cross_val_cumulative_incidence")
    folds = make_folds(cv, data.X, y, data.groups, None)
    if not np.array_equal(np.sort(np.concatenate([test for _, test in folds])), range(len(events))):
        raise ValueError("cv must put every row in exactly one test fold. Use a k-fold splitter.")
    predict = partial(_predict_fold, model, data, grid, causes)
    out = np.empty((len(events), len(causes) + 1, len(grid)))
    results = run(predict, folds, n_jobs, progress, "folds")
    for (_, test), (values, _) in zip(folds, results, strict=True):
        out[test] = values
    # The fit's own warning does not come back from another process.
    if stopped := [number for number, (_, converged) in enumerate(results) if not converged]:
        warn(
            f"The fit did not converge in {len(stopped)} of {len(folds)} folds "
            f"({listing(stopped)}, counting from 0), so their predictions are not to be trusted. "
            "Raise max_iter, or simplify the model.",
            ConvergenceWarning,
        )
    return out
