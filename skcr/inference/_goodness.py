"""Does a parametric model fit? Its mean curves against Aalen–Johansen or Kaplan–Meier."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import prediction_blocks
from skcr._common import Array, check_count, refuse_rows
from skcr._parallel import take
from skcr.data._columns import Rows
from skcr.data._frames import to_pandas
from skcr.data._splittable import splittable
from skcr.data._tables import as_table, column_of, input_names
from skcr.distributions._margin import log_time
from skcr.distributions._pairs import PLACKETT
from skcr.estimators._base import supports_of
from skcr.inference._bootstrap import refuse_frozen, replicate
from skcr.inference._follow_up import OutcomeCensoring, follow_up, one_cause
from skcr.inference._g_formula import mean_risks
from skcr.inference._resamples import Sample
from skcr.likelihoods._pairwise import pairs
from skcr.nonparametric._life_table import life_table
from skcr.results._composition import fitted, is_ours, row_arguments, templates, unwrap
from skcr.results._model import Fitted
from skcr.targets._build import make_multivariate_target
from skcr.targets._read import read_events, read_outcomes, require_events, warn_if_cut
from skcr.targets._records import Events
from skcr.targets._units import Units, with_field
from skcr.targets._vectors import later

# The curves are compared at these quantiles of the event times.
_LEVELS = np.arange(1, 100, 2) / 100


@dataclass(frozen=True)
class GoodnessOfFit:
    """The distance on the data, the distances on simulated `samples`, and the p-value."""

    statistic: float
    pvalue: float
    samples: Array
    n_failed: int


def _distance(model: Any, sample: Sample) -> float:
    events = read_events(sample.y)
    times = events.event_quantile(_LEVELS)
    gap = mean_risks(model, sample.X, times, events.labels) - life_table(events).incidence(times)
    return float(np.sqrt(np.mean(gap**2)))


def _simulate(sample: Sample, events: Events, model: Any, random: Any) -> Sample:
    estimator, X = unwrap(model, sample.X)
    return replace(
        sample, y=estimator.sample(X, follow_up=follow_up(events, random), random_state=random)
    )


def _mean_survival(model: Fitted, rows: Rows, members: tuple[int, ...], times: Array) -> Array:
    """The mean chance of being free of one outcome, or of both of a pair."""
    log_t, total = log_time(times), np.zeros(len(times))
    for block in prediction_blocks(len(rows), len(times)):
        part = rows.take(block)
        with np.errstate(all="ignore"):
            margins = model.fit.curves.margins(part).at_times()
            hazards = [margins[k].cumulative(log_t) for k in members]
            if len(members) == 1:
                log_survival = -hazards[0]
            else:
                pair = pairs(len(model.fit.labels)).index((members[0], members[1]))
                association = margins.association(pair)
                log_survival = np.minimum(PLACKETT.log_joint(association, *hazards), 0.0)
        total += np.broadcast_to(np.exp(log_survival), (len(part), len(times))).sum(axis=0)
    return total / len(rows)


def _outcome_distance(model: Any, sample: Sample) -> float:
    """From Kaplan–Meier, for each outcome and for the first event of each pair."""
    (inner, X), target = fitted(model, sample.X), read_outcomes(sample.y)
    rows, count, gaps = inner.rows(X, len(target)), len(target.labels), []
    for members in [*((k,) for k in range(count)), *pairs(count)]:
        time, event = target.time[:, members], target.event[:, members]
        first = time.min(axis=1)
        events = one_cause(first, (event & ~later(time, first[:, None])).any(axis=1))
        if events.observed.any():
            times = events.event_quantile(_LEVELS)
            observed = 1.0 - life_table(events).incidence(times)[0]
            gaps.append(_mean_survival(inner, rows, members, times) - observed)
    return float(np.sqrt(np.mean(np.square(gaps))))


def _simulate_outcomes(
    sample: Sample, censoring: OutcomeCensoring, model: Any, random: Any
) -> Sample:
    (estimator, X), ends = unwrap(model, sample.X), censoring.draw(random)
    drawn = read_outcomes(estimator.sample(X, follow_up=ends.max(axis=1), random_state=random))
    time, event = censoring.apply(drawn, ends)
    return replace(sample, y=make_multivariate_target(event=event, time=time, names=drawn.labels))


def _drawer(simulate: Callable[[Any, Any], Sample], model: Any) -> Callable[[Any], Sample]:
    if not fitted(model)[0].fit.converged:
        raise ValueError(
            "The fit did not converge, so there is no model to test. Raise max_iter, or use a "
            "simpler model."
        )
    return partial(simulate, model)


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


def _first_events(model: Any, X: Any, y: Any) -> Sample:
    """Competing-risks or multistate data in a form that can be simulated."""
    events = require_events(read_events(y))
    warn_if_cut(events, "goodness_of_fit")
    if events.delayed or any(getattr(each, "both", None) is not None for each in templates(model)):
        raise ValueError(
            "goodness_of_fit cannot simulate delayed entry or simultaneous events. Compare the "
            "model with a larger one by likelihood_ratio_test, or by score_test if it is weighted."
        )
    return _joined(Sample(splittable(X, events), y), Units.of_subjects(events))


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

    For `PlackettDale` the curves are the survival of each outcome and of the first event of each
    pair, against Kaplan–Meier, so a wrong association counts too. If one outcome ends the follow-up
    of another in the data, as death does that of relapse, it does so in the simulation as well.

    Parameters
    ----------
    model : a parametric estimator, or a pipeline or search that ends in one
        `GompertzCIF`, `ClaytonJointCR`, `ShenThallMultistate` or `PlackettDale`. A copy is fitted.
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
    >>> from skcr.inference import goodness_of_fit
    >>> X, y = skcr.datasets.load_melanoma(return_X_y=True)
    >>> goodness_of_fit(skcr.GompertzCIF(), X, y, n_resamples=9, random_state=0).samples.shape
    (9,)
    """
    for inner in templates(model):
        if not (is_ours(inner) and hasattr(inner, "sample")):
            raise ValueError(
                f"goodness_of_fit needs a parametric model, and not {type(inner).__name__}. For "
                "Cox and Fine–Gray, use proportionality_test."
            )
    refuse_frozen(model, "goodness_of_fit")
    if any(each is not None for each in row_arguments(model, X, y, None, None)):
        raise ValueError(
            "goodness_of_fit simulates independent rows of equal weight. Give a fitter that was "
            "fitted without weights_col and cluster_col."
        )
    y, count = to_pandas(y), check_count("n_resamples", n_resamples, 2)
    if supports_of(templates(model)[0]).target == "multivariate":
        target = read_outcomes(y)
        sample, distance = Sample(splittable(X, target), y), _outcome_distance
        simulate = partial(_simulate_outcomes, sample, OutcomeCensoring.of(target))
    else:
        sample, distance = _first_events(model, X, y), _distance
        simulate = partial(_simulate, sample, read_events(sample.y))
    drawer = partial(_drawer, simulate)
    result = replicate(model, sample, distance, drawer, count, n_jobs, random_state, progress)
    pvalue = (1 + (result.samples >= result.estimate).sum()) / (1 + len(result.samples))
    return GoodnessOfFit(float(result.estimate), float(pvalue), result.samples, result.n_failed)
