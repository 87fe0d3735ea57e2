"""The bootstrap of any statistic of any model."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array, check_count, check_number, generator, warn
from skcr._parallel import describe, draw_seeds, run
from skcr.estimators._base import supports_of
from skcr.exceptions import FitWarning
from skcr.inference._resamples import Resampler, Sample
from skcr.results._composition import fitted, formula_of, stays_as_fitted, templates, unwrap
from skcr.results._refit import fit_copy, seeded_copy
from skcr.targets._read import warn_if_cut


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
        return percentile_limits(self.samples, level)


def percentile_limits(samples: Array, level: float) -> tuple[Array, Array]:
    tail = 0.5 - check_number("level", level, 0.0, 1.0, strict=True) / 2
    with np.errstate(invalid="ignore"):
        limits = np.quantile(samples, [tail, 1.0 - tail], axis=0)
    # Nothing lies between a number and infinity, so there the limit is one of the samples.
    nearest = np.quantile(samples, [tail, 1.0 - tail], axis=0, method="inverted_cdf")
    lower, upper = np.where(np.isinf(samples).any(axis=0), nearest, limits)
    return lower, upper


# A function of a fitted model and of the data that it was fitted to.
Statistic = Callable[[Any, Sample], Any]
# A resample's statistic, or the reason why there is none; and whether its fit ran off.
Attempt = tuple[Array | str, bool]
NOT_CONVERGED = "the fit did not converge"


def fit_sample(model: Any, sample: Sample, seed: int) -> Any:
    clustered = all(supports_of(unwrap(each)[0]).clusters for each in templates(model))
    per_row = {"sample_weight": sample.weight, "cluster": sample.cluster if clustered else None}
    return fit_copy(seeded_copy(model, seed), sample.X, sample.y, sample.groups, **per_row)


def refuse_frozen(model: Any, caller: str, remedy: str = "") -> None:
    if any(stays_as_fitted(model)):
        raise ValueError(
            f"{caller} refits the model to each resample, and a FrozenEstimator cannot be "
            f"refitted. Give the estimator that it holds{remedy}."
        )


def _refit_statistic(statistic: Statistic, model: Any, sample: Sample, seed: int) -> Attempt:
    refitted = fit_sample(model, sample, seed)
    fit = fitted(refitted)[0].fit
    if not fit.converged:
        return NOT_CONVERGED, False
    return np.asarray(statistic(refitted, sample), dtype=np.float64), fit.runs_off


def _attempt(
    evaluate: Callable[[Sample, int], Attempt],
    draw: Callable[[Any], Sample],
    estimate: Array,
    seed: int,
) -> Attempt:
    try:
        value, runs_off = evaluate(draw(np.random.default_rng(seed)), seed)
    except Exception as error:  # Whatever a user's code raises is counted and reported.
        return describe(error), False
    if isinstance(value, str):
        return value, False
    if value.shape != estimate.shape:
        return f"the statistic has the shape {value.shape}, and not {estimate.shape}", False
    if (np.isnan(value) & ~np.isnan(estimate)).any():
        return "the statistic is undefined", False
    return value, runs_off


def _without_runaways(attempts: list[Attempt]) -> list[Array | str]:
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
    evaluate: Callable[[Any, Sample, int], Attempt] | None = None,
) -> BootstrapResult:
    """Fit `model` to `sample` and to draws. `drawer(fitted)` gives the function that draws.

    `evaluate(model, draw, seed)` replaces the fit to a draw and its `statistic`.
    """
    first, *seeds = draw_seeds(generator(random_state), n_resamples + 1)
    refitted = fit_sample(model, sample, first)
    estimate = np.asarray(statistic(refitted, sample), dtype=np.float64)
    model = seeded_copy(model, None)
    for estimator in templates(model) if seeds else []:
        if hasattr(estimator, "causes") and estimator.causes is None:
            # A resample that lacks a rare cause then keeps its slice.
            estimator.set_params(causes=fitted(refitted)[0].fit.labels.tolist())
    of_draw = partial(evaluate or partial(_refit_statistic, statistic), model)
    attempt = partial(_attempt, of_draw, drawer(refitted), estimate)
    results = _without_runaways(run(attempt, seeds, n_jobs, progress, "resamples", quiet=True))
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


def _parameters(model: Any) -> Array:
    estimates = fitted(model)[0].fit.estimates
    if not estimates.terms:
        raise ValueError("The model has no parameters. Give bootstrap a statistic, such as a risk.")
    return np.where(estimates.held, np.nan, estimates.value)


def _of_model(statistic: Callable[[Any], Any], model: Any, sample: Sample) -> Any:
    formula = formula_of(model)
    return statistic(model if formula is None else formula.fitter_of(unwrap(model)[0]))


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
        It need not be fitted, and stays as it is. A search is run anew on each resample, with
        the copies of a subject on one side of each of its folds.
    X, y
        As for `fit`. A subject is drawn with all its rows.
    statistic : callable, optional
        From a fitted model to a number or an array. By default the values of ``params_``, with NaN
        for a term that is not estimated.
    n_resamples : int, default=200
    sample_weight : array-like of shape (n,), optional
        Whole weights count subjects, who are drawn one by one. Fractional ones, and any with
        `cluster` or a robust model, stay with their rows.
    cluster : array-like of shape (n,), optional
        Draw whole clusters. They may join subjects, and may not split one.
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
    >>> from skcr.inference import bootstrap
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> bootstrap(skcr.FineGray(), X, y, n_resamples=20, random_state=0).samples.shape
    (20, 4)
    """
    if not (statistic is None or callable(statistic)):
        raise ValueError(f"statistic must be a function of a fitted model; got {statistic!r}.")
    function = partial(_of_model, statistic or _parameters)
    count = check_count("n_resamples", n_resamples, 2)
    refuse_frozen(model, "bootstrap")
    resampler = Resampler.of(model, X, y, sample_weight, cluster)
    if resampler.sample.cluster is None:
        warn_if_cut(resampler.target, "bootstrap")
    settings = count, n_jobs, random_state, progress
    return replicate(model, resampler.sample, function, lambda _: resampler.draw, *settings)
