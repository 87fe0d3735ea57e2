"""The average effect of a treatment on risk, by the g-formula."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcr._common import Array, check_count, check_number, listing, plain, warn
from skcr._parallel import take
from skcr.data._tables import as_table, column_of, declared_levels, find_columns, input_names
from skcr.exceptions import DataWarning, FitWarning
from skcr.inference._bootstrap import (
    NOT_CONVERGED,
    Attempt,
    BootstrapResult,
    fit_sample,
    percentile_limits,
    refuse_frozen,
    replicate,
)
from skcr.inference._resamples import Resampler, Sample
from skcr.results._composition import competing_risks, fitted, templates
from skcr.targets._labels import as_list, find, positions
from skcr.targets._read import read_events, warn_if_cut
from skcr.targets._units import Units
from skcr.targets._vectors import as_times

# With no events in an arm, the likelihood is greatest at a risk of 0, and the solver stops just
# short of that. A risk that predicts fewer events than this in the whole sample is that limit.
_NO_EVENTS = 1e-2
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


@dataclass(frozen=True)
class _Arms:
    """The control arm and the treated one."""

    column: int
    labels: list[Any]
    # A one-row table from each, and a mask of each one's rows, of shape (2, rows).
    examples: list[Any]
    rows: Array
    # Whether the treatment is a dose, whose effect other values tell of too.
    dose: bool

    @classmethod
    def of(cls, X: Any, treatment: Any, values: Any) -> "_Arms":
        table = None if X is None else as_table(X)
        names = [] if table is None else input_names(table)
        columns = find_columns(treatment, names, "treatment")
        if table is None or len(columns) != 1:
            raise ValueError(f"treatment must be one column; got {treatment!r}.")
        column = column_of(table, columns[0])
        levels = declared_levels(column, names[columns[0]], stratum=False)
        codes, distinct = pd.factorize(column, sort=levels is None)
        found = order = list(distinct)
        if levels is not None:
            order = [found[k] for k in np.argsort(positions(found, levels))]
        wanted = order if values is None else as_list(values)
        chosen = [find(each, found, "values", "values of the treatment") for each in wanted[:3]]
        if len(set(chosen)) != 2 or len(chosen) != 2:
            raise ValueError(
                f"treatment has the values {listing(order)}. Name two with "
                "values=(control, treated)."
            )
        rows = codes == np.array(chosen)[:, None]
        examples = [take(X, np.flatnonzero(own)[:1]) for own in rows]
        dose = levels is None and len(found) > 2 and column.dtype.kind in "iuf"
        return cls(columns[0], [plain(found[k]) for k in chosen], examples, rows, dose)


@dataclass(frozen=True)
class _Standardisation:
    """The mean risks under control and under treatment, of shape (2, times)."""

    arms: _Arms
    times: Array
    cause: Any
    # The rows with an event of `cause`.
    cases: Array

    def counts(self, sample: Sample) -> tuple[Array, Array]:
        """The rows that have weight in each arm, and the cases among them."""
        origin = np.arange(len(self.cases)) if sample.origin is None else sample.origin
        origin = origin if sample.weight is None else origin[sample.weight > 0]
        in_arm = self.arms.rows[:, origin]
        return in_arm.sum(axis=1), (in_arm & self.cases[origin]).sum(axis=1)

    def __call__(self, model: Any, sample: Sample) -> Array:
        fit = competing_risks(model, None)[0].fit
        find(self.cause, fit.labels, "cause")
        sizes, cases = self.counts(sample)
        if not (self.arms.dose or sizes.all()):
            raise ValueError(f"No subject has the treatment {self.arms.labels[sizes.argmin()]!r}.")
        events = read_events(sample.y, sample.weight)
        live = np.flatnonzero(events.weight)
        first = live[Units.of_subjects(events.take(live)).first]
        X, weight = take(sample.X, first), events.weight[first]
        tables = (_assign(X, self.arms.column, example) for example in self.arms.examples)
        risks = np.array(
            [mean_risks(model, x, self.times, [self.cause], weight)[0] for x in tables]
        )
        at_limit = (cases == 0) & (risks.max(axis=1) * len(first) < _NO_EVENTS) & fit.runs_off
        return np.where(at_limit[:, None], 0.0, risks)

    def of_resample(self, model: Any, sample: Sample, seed: int) -> Attempt:
        """Risks stay finite where an estimate runs off, so such a resample counts too."""
        if not self.cases[sample.origin].any():
            return np.zeros((2, len(self.times))), False
        refitted = fit_sample(model, sample, seed)
        risks, fit = self(refitted, sample), fitted(refitted)[0].fit
        return risks if fit.converged else NOT_CONVERGED, False


def _with_contrasts(risks: Array) -> Array:
    """The `_QUANTITIES`, in place of the two arms along the last axis but one."""
    control, treated = risks[..., 0, :], risks[..., 1, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([control, treated, treated - control, treated / control], axis=-2)


def _limits(samples: Array, estimate: Array, level: float) -> Array:
    """A ratio of 0 to 0 could be anything: it counts as 0 for one limit, and as ∞ for the other."""
    if not len(samples):
        return np.full((2, *estimate.shape), np.nan)
    lower = percentile_limits(np.where(np.isnan(samples), 0.0, samples), level)[0]
    upper = percentile_limits(np.where(np.isnan(samples), np.inf, samples), level)[1]
    return np.where(np.isnan(estimate), np.nan, [lower, upper])


def _unbound_empty_arms(
    risks: _Standardisation, sample: Sample, result: BootstrapResult, lower: Array, upper: Array
) -> None:
    """Where an arm has no events, no resample has any, and none shows how high its risk may be.

    That holds too at the times before an arm's first event, if the model gives it its own curve.
    """
    never = (risks.counts(sample)[1] == 0) & (not risks.arms.dose)
    zero = (result.estimate == 0) & (result.samples == 0).all(axis=0)
    empty = never[:, None] | (zero & (result.estimate[::-1] > 0))
    for arm in np.flatnonzero(empty.any(axis=1)):
        upper[arm, empty[arm]] = np.nan
        (upper if arm else lower)[2:, empty[arm]] = np.nan  # The difference and the ratio.
        by = "" if never[arm] else f" by time {risks.times[empty[arm]].max():g}"
        warn(
            f"No subject with the treatment {risks.arms.labels[arm]!r} has the cause "
            f"{risks.cause!r}{by}, so the bootstrap cannot bound that arm's risk from above. The "
            "limits that depend on it are NaN. Report the numbers of events.",
            FitWarning,
        )


def _warn_if_unused(result: BootstrapResult, treatment: Any) -> None:
    risks = np.concatenate([result.estimate[None], result.samples])
    if result.estimate.any() and (risks[:, 0] == risks[:, 1]).all():
        warn(
            f"The model's risks do not depend on {treatment!r}, so the difference is 0 whatever "
            "the data say. Give the model that column, without an L1 penalty; for AalenJohansen, "
            "name it in strata=.",
            FitWarning,
        )


def _warn_if_switched(arms: _Arms, resampler: Resampler) -> None:
    subjects = Units.of_subjects(resampler.target.take(resampler.live))
    in_arm = arms.rows[:, resampler.live]
    switched = (in_arm != in_arm[:, subjects.first[subjects.number]]).any(axis=0)
    if switched.any():
        warn(
            f"The treatment changes within {len(np.unique(subjects.number[switched]))} subject(s). "
            "The risks are those of being in one arm from the start and throughout, with the other "
            "columns as in each subject's first row. That is no causal effect if a confounder "
            "changes over time. For the effect of the first treatment, carry it forward.",
            DataWarning,
        )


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
        A copy is fitted to `X` and `y`. A ``FrozenEstimator`` needs ``n_resamples=0``.
    X, y
        As for `fit`. The mean is over subjects, each with its first row of `X`.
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
        limits as ``<name>_lower`` and ``<name>_upper``; and ``n_failed`` resamples. The heading
        names the two arms, and so do ``attrs["control"]`` and ``attrs["treated"]``. A resample with
        no events in an arm counts, so a limit of the ratio may be 0 or infinite. If the data
        themselves have none in an arm, the limits that depend on its highest risk are NaN.

    Examples
    --------
    >>> import skcr
    >>> from skcr.inference import average_risk_difference
    >>> X, y = skcr.datasets.load_colon(return_X_y=True)
    >>> model = skcr.CauseSpecificCox()
    >>> effect = average_risk_difference(
    ...     model, X, y, treatment="treated", times=5, cause="relapse", n_resamples=0
    ... )
    >>> effect["difference"].round(2).tolist()
    [-0.16]
    """
    check_number("level", level, 0.0, 1.0, strict=True)
    grid, count = as_times(times), check_count("n_resamples", n_resamples, 0)
    if count:
        refuse_frozen(model, "average_risk_difference", ", or n_resamples=0 for estimates alone")
    resampler = Resampler.of(model, X, y, sample_weight, cluster)
    sample, arms = resampler.sample, _Arms.of(resampler.sample.X, treatment, values)
    events = read_events(y, both=getattr(templates(model)[0], "both", None))
    warn_if_cut(events, "average_risk_difference")
    _warn_if_switched(arms, resampler)
    risks = _Standardisation(arms, grid, cause, events.cases(cause))
    settings = count, n_jobs, random_state, progress
    result = replicate(model, sample, risks, lambda _: resampler.draw, *settings, risks.of_resample)
    estimate = _with_contrasts(result.estimate)
    lower, upper = _limits(_with_contrasts(result.samples), estimate, level)
    _warn_if_unused(result, treatment)
    if count:
        _unbound_empty_arms(risks, sample, result, lower, upper)
    columns = {
        name + suffix: array[row]
        for row, name in enumerate(_QUANTITIES)
        for suffix, array in (("", estimate), ("_lower", lower), ("_upper", upper))
    }
    table = pd.DataFrame(columns, pd.Index(grid, name="time")).assign(n_failed=result.n_failed)
    control, treated = arms.labels
    table.columns.name = f"treated: {treated}, control: {control}"
    table.attrs = {"control": control, "treated": treated}
    return table
