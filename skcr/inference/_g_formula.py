"""The average effect of a treatment on risk, by the g-formula."""

from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcr._common import Array, check_count, check_number, listing
from skcr._parallel import take
from skcr.data._tables import as_table, column_of, find_columns, input_names
from skcr.inference._bootstrap import Sample, resample_statistic
from skcr.results._composition import competing_risks
from skcr.targets._labels import as_list, find
from skcr.targets._vectors import as_times

_QUANTITIES = ("risk_control", "risk_treated", "difference", "ratio")


def mean_risks(model: Any, X: Any, times: Array, causes: Any, weight: Array | None = None) -> Array:
    inner, X = competing_risks(model, X)
    return inner.mean_risks(X, times, causes, weight)


def _assign(X: Any, position: int, source: Any) -> Any:
    """A copy of `X` in which every row has the treatment of the one-row table `source`."""
    if isinstance(X, pd.DataFrame):
        X = X.copy()
        X.isetitem(position, source.iloc[:, position].array.take(np.zeros(len(X), dtype=np.intp)))
    elif isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        column = nw.from_native(source)[:, position][np.zeros(len(X), dtype=np.intp)]
        X = frame.with_columns(column).to_native()
    else:
        X = np.array(X)
        X[:, position] = source[0][position]
    return X


def _standardise(
    position: int, arms: list[Any], times: Array, cause: Any, model: Any, sample: Sample
) -> Array:
    find(cause, competing_risks(model, None)[0].fit.labels, "cause")
    control, treated = (
        mean_risks(model, _assign(sample.X, position, arm), times, [cause], sample.weight)[0]
        for arm in arms
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([control, treated, treated - control, treated / control])


def average_risk_difference(
    model: Any,
    X: Any,
    y: Any,
    *,
    treatment: Any,
    times: Any,
    cause: Any,
    values: Any = None,
    level: float = 0.95,
    n_resamples: int = 200,
    sample_weight: Any = None,
    cluster: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: Any = "auto",
) -> pd.DataFrame:
    """The mean predicted risk with everyone treated, against that with no one treated.

    It is a causal effect only if `X` holds all confounders and the model is right. Build
    interactions with the treatment inside a pipeline, so that they follow it when it is set.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A copy is fitted to `X` and `y`.
    X, y
        As for `fit`.
    treatment : str or int
        A column of `X`, by name or position.
    times : float or array-like of shape (T,)
    cause : label
    values : (control, treated), optional
        Two values of the column. By default its only two, in the order of its levels.
    level : float, default=0.95
    n_resamples : int, default=200
        0 gives the estimates alone.
    sample_weight, cluster, n_jobs, random_state, progress
        As for `bootstrap`.

    Returns
    -------
    DataFrame indexed by time
        ``risk_control``, ``risk_treated``, ``difference`` and ``ratio``, each with percentile
        limits as ``<name>_lower`` and ``<name>_upper``; and ``n_failed`` resamples.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_colon(return_X_y=True)
    >>> model = skcr.CauseSpecificCox()
    >>> effect = average_risk_difference(
    ...     model, X, y, treatment="treated", times=5, cause="relapse", n_resamples=0
    ... )
    >>> effect["difference"].round(2).tolist()
    [-0.16]
    """
    check_number("level", level, 0.0, 1.0, strict=True)
    grid, table = as_times(times), None if X is None else as_table(X)
    positions = find_columns(treatment, [] if table is None else input_names(table), "treatment")
    if len(positions) != 1:
        raise ValueError(f"treatment must be one column; got {treatment!r}.")
    codes, found = pd.factorize(column_of(table, positions[0]), sort=True)
    wanted = found if values is None else as_list(values)
    chosen = [find(each, found, "values", "values of the treatment") for each in wanted[:3]]
    if len(set(chosen)) != 2 or len(chosen) != 2:
        raise ValueError(
            f"treatment has the values {listing(found)}. Name two with values=(control, treated)."
        )
    arms = [take(X, np.flatnonzero(codes == code)[:1]) for code in chosen]
    statistic = partial(_standardise, positions[0], arms, grid, cause)
    count = check_count("n_resamples", n_resamples, 0)
    result = resample_statistic(
        model, X, y, statistic, count, sample_weight, cluster, n_jobs, random_state, progress
    )
    lower, upper = result.interval(level) if count else np.full((2, *result.estimate.shape), np.nan)
    columns = {
        name + suffix: array[row]
        for row, name in enumerate(_QUANTITIES)
        for suffix, array in (("", result.estimate), ("_lower", lower), ("_upper", upper))
    }
    return pd.DataFrame(columns, pd.Index(grid, name="time")).assign(n_failed=result.n_failed)
