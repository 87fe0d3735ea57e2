"""Does a parametric model fit? Its mean curves against Aalen–Johansen."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_count, refuse_rows
from skcr._parallel import take
from skcr.data._frames import to_pandas
from skcr.data._splittable import splittable
from skcr.data._tables import as_table, column_of, input_names
from skcr.inference._bootstrap import refuse_frozen, replicate
from skcr.inference._g_formula import mean_risks
from skcr.inference._resamples import Sample
from skcr.nonparametric._life_table import life_table
from skcr.results._composition import templates, unwrap
from skcr.targets._read import read_events, require_events, warn_if_cut
from skcr.targets._records import Events
from skcr.targets._units import Units, with_field


@dataclass(frozen=True)
class GoodnessOfFit:
    """The distance on the data, the distances on simulated `samples`, and the p-value."""

    statistic: float
    pvalue: float
    samples: Array
    n_failed: int


def _distance(model: Any, sample: Sample) -> float:
    events = read_events(sample.y)
    times = events.event_quantile(np.arange(1, 100, 2) / 100)
    gap = mean_risks(model, sample.X, times, events.labels) - life_table(events).incidence(times)
    return float(np.sqrt(np.mean(gap**2)))


def _follow_up(events: Events, random: Any) -> Array:
    """When each row would have been censored: as seen, or else drawn given that it was later."""
    if events.censor_time is not None:
        return np.minimum(events.censor_time, np.finfo(float).max)
    if events.death is not None and events.death_time is not None:
        events = Events(events.death_time, events.weight, np.ones(1), events.death * 1)
    table = life_table(events)
    uncensored = table.uncensored()
    level = uncensored[events.ranked.exit] * random.uniform(size=len(events))
    drawn = table.times[np.minimum(np.searchsorted(-uncensored[1:], -level), len(table.times) - 1)]
    # Where the last rows all had events, follow-up is not known to end at all.
    drawn = np.where(level < uncensored[-1], 1e3 * table.times[-1], drawn)
    return np.where(events.observed, np.maximum(drawn, events.time), events.time)


def _simulate(sample: Sample, events: Events, model: Any, random: Any) -> Sample:
    estimator, X = unwrap(model, sample.X)
    return replace(
        sample, y=estimator.sample(X, follow_up=_follow_up(events, random), random_state=random)
    )


def _joined(sample: Sample, subjects: Units) -> Sample:
    """One row for each subject. Nothing tells how covariates would go on past a subject's end."""
    if subjects.are_rows:
        return sample
    table = np.empty((0, 0)) if sample.X is None else as_table(sample.X)
    for position, name in enumerate(input_names(table)):
        codes = pd.factorize(column_of(table, position))[0]
        refuse_rows(
            codes != codes[subjects.first[subjects.number]],
            f"Column {name!r} of X",
            "changes within a subject",
            "goodness_of_fit cannot simulate covariates that change. Compare the model with a "
            "larger one by likelihood_ratio_test.",
        )
    y = with_field(take(sample.y, subjects.last), "entry", np.zeros(len(subjects)))
    return Sample(take(sample.X, subjects.first), y)


def goodness_of_fit(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: Any = "auto",
) -> GoodnessOfFit:
    """Test a parametric model's mean incidence curves against the Aalen–Johansen estimate.

    The statistic is the root mean square of their gap, over the causes and 50 quantiles of the
    event times. Its null distribution comes from simulating the fitted model, under the data's own
    censoring, and refitting. It tests the shape of the curves, and hardly the covariates' effects.
    Coarsely rounded times count as a lack of fit.

    Parameters
    ----------
    model : `GompertzCIF`, `ClaytonJointCR` or `ShenThallMultistate`, or a pipeline or search
        A copy is fitted to `X` and `y`.
    X, y
        As for `fit`, without delayed entry or simultaneous events. A subject's spells are joined,
        and its covariates may not change.
    n_resamples, n_jobs, random_state, progress
        As for `bootstrap`.

    Returns
    -------
    result with ``statistic``, ``pvalue``, ``samples`` and ``n_failed``

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> goodness_of_fit(skcr.GompertzCIF(), X, y, n_resamples=9, random_state=0).samples.shape
    (9,)
    """
    for inner in templates(model):
        if not (hasattr(inner, "sample") and hasattr(inner, "cause")):
            raise ValueError(
                "goodness_of_fit needs a parametric competing-risks model, and not "
                f"{type(inner).__name__}. For Cox and Fine–Gray, use proportionality_test."
            )
    refuse_frozen(model, "goodness_of_fit")
    events = require_events(read_events(y := to_pandas(y)))
    warn_if_cut(events, "goodness_of_fit")
    if events.delayed or any(getattr(each, "both", None) is not None for each in templates(model)):
        raise ValueError(
            "goodness_of_fit cannot simulate delayed entry or simultaneous events. Compare the "
            "model with a larger one by likelihood_ratio_test."
        )
    sample = _joined(Sample(splittable(X, events), y), Units.of_subjects(events))
    events, count = read_events(sample.y), check_count("n_resamples", n_resamples, 2)
    drawer = partial(partial, _simulate, sample, events)
    result = replicate(model, sample, _distance, drawer, count, n_jobs, random_state, progress)
    pvalue = (1 + (result.samples >= result.estimate).sum()) / (1 + len(result.samples))
    return GoodnessOfFit(float(result.estimate), float(pvalue), result.samples, result.n_failed)
