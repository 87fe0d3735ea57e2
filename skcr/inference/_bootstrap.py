"""The bootstrap of any statistic of any model."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skcr._common import Array, check_count, check_number, generator, warn
from skcr._parallel import describe, draw_seeds, run, seed_unset, take
from skcr.estimators._base import supports_of
from skcr.exceptions import FitWarning
from skcr.results._composition import fit_copy, fitted, template, unwrap
from skcr.targets._labels import as_groups
from skcr.targets._vectors import as_weights


@dataclass(frozen=True)
class BootstrapResult:
    """A statistic on the data and on resamples of it.

    Attributes
    ----------
    estimate : array
        The statistic of the model fitted to all the data.
    samples : array of shape (resamples that worked, *estimate.shape)
    n_failed : int
        Resamples whose fit raised or did not converge, or whose statistic was undefined or ran
        off to infinity with an estimate.
    errors : dict
        From each reason for a failure to its count.
    """

    estimate: Array
    samples: Array
    n_failed: int
    errors: dict[str, int]

    @property
    def se(self) -> Array:
        """The standard deviation of the samples."""
        with np.errstate(invalid="ignore"):
            return self.samples.std(axis=0, ddof=1)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Percentile limits (lower, upper), each in the shape of `estimate`."""
        tail = 0.5 - check_number("level", level, 0.0, 1.0, strict=True) / 2
        method: Any = "inverted_cdf" if np.isinf(self.samples).any() else "linear"
        lower, upper = np.quantile(self.samples, [tail, 1.0 - tail], axis=0, method=method)
        return lower, upper


@dataclass(frozen=True)
class Sample:
    """What a model is fitted to."""

    X: Any
    y: Any
    weight: Array | None = None
    cluster: Array | None = None


# A function of a fitted model and of the data that it was fitted to.
Statistic = Callable[[Any, Sample], Any]


def fit_sample(model: Any, sample: Sample, seed: int) -> Any:
    cluster = sample.cluster if supports_of(unwrap(template(model))[0]).clusters else None
    model = seed_unset(clone(model), seed)
    return fit_copy(model, sample.X, sample.y, sample_weight=sample.weight, cluster=cluster)


def _attempt(
    model: Any, statistic: Statistic, draw: Callable[[Any], Sample], estimate: Array, seed: int
) -> tuple[Array | str, bool]:
    """A resample's statistic, or the reason why there is none, and whether its fit ran off."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sample = draw(np.random.default_rng(seed))
            refitted = fit_sample(model, sample, seed)
            fit = fitted(refitted)[0].fit
            if not fit.converged:
                return "the fit did not converge", False
            value = np.asarray(statistic(refitted, sample), dtype=np.float64)
    except Exception as error:  # Whatever a user's code raises is counted and reported.
        return describe(error), False
    if value.shape != estimate.shape:
        return f"the statistic has the shape {value.shape}, and not {estimate.shape}", False
    if (np.isnan(value) & ~np.isnan(estimate)).any():
        return "the statistic is undefined", False
    return value, fit.runs_off


def _without_runaways(attempts: list[tuple[Array | str, bool]]) -> list[Array | str]:
    """Fail the statistics that an estimate took with it on its way to infinity.

    Such a value only tells where the solver stopped. A risk, which stays finite, is kept.
    """
    regular = np.array([value for value, off in attempts if not (off or isinstance(value, str))])
    if len(regular) < 10:
        return [value for value, _ in attempts]
    with np.errstate(invalid="ignore"):
        centre, reach = regular.mean(axis=0), 10.0 * regular.std(axis=0) + 1e-9
        return [
            "an estimate ran off to infinity"
            if off and (np.abs(value - centre) > reach).any()
            else value
            for value, off in attempts
        ]


def replicate(
    model: Any,
    sample: Sample,
    statistic: Statistic,
    drawer: Callable[[Any], Callable[[Any], Sample]],
    n_resamples: int,
    n_jobs: Any,
    random_state: Any,
    progress: Any,
) -> BootstrapResult:
    """Fit `model` to `sample` and to draws. `drawer(fitted)` gives the function that draws."""
    first, *seeds = draw_seeds(generator(random_state), n_resamples + 1)
    refitted = fit_sample(model, sample, first)
    estimate = np.asarray(statistic(refitted, sample), dtype=np.float64)
    model = clone(model)
    if hasattr(template(model), "causes") and template(model).causes is None:
        # A resample that lacks a rare cause then keeps its slice.
        template(model).set_params(causes=fitted(refitted)[0].fit.labels.tolist())
    attempt = partial(_attempt, model, statistic, drawer(refitted), estimate)
    results = _without_runaways(run(attempt, seeds, n_jobs, progress, "resamples"))
    errors = Counter(result for result in results if isinstance(result, str))
    samples = np.array([result for result in results if not isinstance(result, str)])
    if errors:
        reason = errors.most_common(1)[0][0]
        message = f"{errors.total()} of {n_resamples} resamples failed, most often thus: {reason}"
        if len(samples) < 2:
            raise ValueError(f"{message}. Use a simpler model or statistic.")
        warn(f"{message}. The result rests on the other {len(samples)}.", FitWarning)
    return BootstrapResult(
        estimate, samples.reshape(-1, *estimate.shape), errors.total(), dict(errors)
    )


def _resample(sample: Sample, frequencies: bool, random: Any) -> Sample:
    n_rows, weight, cluster = len(sample.y), sample.weight, None
    if frequencies and weight is not None:
        # A row of weight 2 is two subjects, and each is drawn by itself.
        counts = random.multinomial(int(weight.sum()), weight / weight.sum())
        rows = np.flatnonzero(counts)
        return Sample(take(sample.X, rows), take(sample.y, rows), counts[rows] * 1.0)
    live = np.arange(n_rows) if weight is None else np.flatnonzero(weight)
    if sample.cluster is None:
        rows = random.choice(live, len(live))
    else:
        order = live[np.argsort(sample.cluster[live], kind="stable")]
        sizes = np.unique(sample.cluster[live], return_counts=True)[1]
        chosen = random.integers(len(sizes), size=len(sizes))
        cluster = np.repeat(np.arange(len(sizes)), sizes[chosen])
        within = np.arange(len(cluster)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[cluster]
        rows = order[(np.cumsum(sizes) - sizes)[chosen][cluster] + within]
    return Sample(take(sample.X, rows), take(sample.y, rows), take(weight, rows), cluster)


def resample_statistic(
    model: Any,
    X: Any,
    y: Any,
    statistic: Statistic,
    n_resamples: int,
    sample_weight: Any,
    cluster: Any,
    *settings: Any,
) -> BootstrapResult:
    """The nonparametric bootstrap. `settings` are `n_jobs`, `random_state` and `progress`."""
    weight = None if sample_weight is None else as_weights(sample_weight, y)
    sample = Sample(X, y, weight, None if cluster is None else as_groups(cluster, "cluster", y))
    survey = cluster is not None or getattr(template(model), "robust", False)
    frequencies = weight is not None and not survey and bool((weight == weight.round()).all())
    draw = partial(_resample, sample, frequencies)
    return replicate(model, sample, statistic, lambda _: draw, n_resamples, *settings)


def _parameters(model: Any) -> Array:
    estimates = fitted(model)[0].fit.estimates
    if not estimates.terms:
        raise ValueError("The model has no parameters. Give bootstrap a statistic, such as a risk.")
    return np.where(estimates.held, np.nan, estimates.value)


def _of_model(statistic: Callable[[Any], Any], model: Any, sample: Sample) -> Any:
    return statistic(model)


def bootstrap(
    model: Any,
    X: Any,
    y: Any,
    statistic: Callable[[Any], Any] | None = None,
    *,
    n_resamples: int = 200,
    sample_weight: Any = None,
    cluster: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: Any = "auto",
) -> BootstrapResult:
    """Refit copies of a model to resamples, and collect a statistic of each.

    Parameters
    ----------
    model : estimator, Pipeline or search
        It need not be fitted, and stays as it is. A search is run anew on each resample.
    X, y
        As for `fit`.
    statistic : callable, optional
        From a fitted model to a number or an array. By default the values of ``params_``, with NaN
        for a term that is not estimated.
    n_resamples : int, default=200
    sample_weight : array-like of shape (n,), optional
        Whole weights count subjects, who are drawn one by one. Fractional ones, and any with
        `cluster` or a robust model, stay with their rows.
    cluster : array-like of shape (n,), optional
        Draw whole clusters.
    n_jobs : int, optional
    random_state : int, optional
        One seed gives the same result for any `n_jobs` or joblib backend.
    progress : "auto" or bool

    Returns
    -------
    BootstrapResult
        With ``estimate``, ``samples``, ``se``, ``interval(level)``, ``n_failed`` and ``errors``.
        Failed resamples also give one warning.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> bootstrap(skcr.FineGray(), X, y, n_resamples=20, random_state=0).samples.shape
    (20, 4)
    """
    if not (statistic is None or callable(statistic)):
        raise ValueError(f"statistic must be a function of a fitted model; got {statistic!r}.")
    function = partial(_of_model, statistic or _parameters)
    count = check_count("n_resamples", n_resamples, 2)
    return resample_statistic(
        model, X, y, function, count, sample_weight, cluster, n_jobs, random_state, progress
    )
