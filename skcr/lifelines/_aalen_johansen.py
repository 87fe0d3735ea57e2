"""lifelines' Aalen–Johansen fitter, with exact ties."""

from copy import copy, deepcopy
from typing import Any, Self

import lifelines
import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from skcr._common import Array, check_number, require
from skcr.estimators._aalen_johansen import AalenJohansen
from skcr.estimators._base import fit_of
from skcr.lifelines._answers import FromRows, refused_attribute, refused_method
from skcr.lifelines._subclass import Subclass
from skcr.nonparametric._influence import ROUNDING, incidence_with_errors
from skcr.nonparametric._life_table import life_table
from skcr.results._curves import probability_interval
from skcr.results._stripping import without_training_data
from skcr.targets._build import make_target
from skcr.targets._labels import as_list, find, shown
from skcr.targets._read import discount_never_at_risk, read_events, weighted_rows
from skcr.targets._records import Events
from skcr.targets._vectors import TIE, as_times, steps_by

_ONLY_INCIDENCE = (
    "This fitter estimates one cause's risk, and 1 minus that is not the survival of anyone. Use "
    "cumulative_density_; its estimator_ predicts the event-free probability and the hazards."
)


def _event_table(events: Events, cause: Any, name: str) -> pd.DataFrame:
    """lifelines' table, with a row for time 0 and for each time at which a row enters or leaves."""
    table, entry = (
        life_table(events),
        np.zeros(len(events)) if events.entry is None else events.entry,
    )
    # An entry that is an exit but for rounding is at that exit.
    before = np.append(0.0, table.times)[steps_by(table.times, entry)]
    entry = np.where(np.isclose(entry, before, rtol=TIE, atol=0.0), before, entry)
    times = np.unique(np.r_[0.0, table.times, entry])
    exit = np.searchsorted(times, table.times)[events.ranked.exit]

    def count(places: Array, rows: Any = True) -> Array:
        return np.bincount(places, events.weight * rows, len(times))

    removed, entrance = count(exit), count(np.searchsorted(times, entry))
    # Those who enter at a time are not at risk of what happens then, unless that time is 0.
    at_risk = np.cumsum((removed - entrance)[::-1])[::-1]
    at_risk += entrance * ((times == 0) | (removed == 0))
    columns = {"removed": removed, "observed": count(exit, events.observed)}
    columns |= {name: count(exit, events.cases(cause)), "censored": count(exit, ~events.observed)}
    columns |= {"entrance": entrance, "at_risk": np.maximum(at_risk, 0.0)}
    out = pd.DataFrame(columns, pd.Index(times, name="event_at"))
    return out if (events.weight % 1).any() else out.astype(int)


class AalenJohansenFitter(Subclass, lifelines.AalenJohansenFitter):
    """`AalenJohansen` for one cause, with the arguments and attributes of lifelines' fitter.

    Parameters
    ----------
    jitter_level, seed
        They have nothing to act on: tied times are handled exactly, and never jittered.
    alpha : float, default=0.05
        Intervals have the level 1 − alpha.
    calculate_variance : bool, default=True
    label : str, optional

    Attributes
    ----------
    cumulative_density_ : DataFrame
        The risk of the event of interest.
    variance_ : Series
    confidence_interval_ : DataFrame
        The lower and the upper limit, from a normal interval on log(−log risk).
    event_table : DataFrame
    estimator_ : AalenJohansen
        It has all the causes.

    Examples
    --------
    >>> from skcr.lifelines import AalenJohansenFitter
    >>> fitter = AalenJohansenFitter().fit([1, 1, 1, 2, 2, 3, 3, 4], [1, 2, 0, 1, 0, 2, 1, 0], 1)
    >>> fitter.predict([1, 2, 3]).round(3).tolist()
    [0.125, 0.275, 0.475]
    """

    event_table = FromRows()
    _label: str | None

    def fit(
        self,
        durations: Any,
        event_observed: Any,
        event_of_interest: Any,
        timeline: Any = None,
        entry: Any = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Any = None,
        weights: Any = None,
        *,
        censored: Any = 0,
        subject: Any = None,
    ) -> Self:
        """Estimate the risk of `event_of_interest`. If that fails, the fitter stays as it was.

        Parameters
        ----------
        durations, event_observed : array-like of shape (n,)
            The second holds the causes' labels, and `censored`.
        event_of_interest : label
        timeline : array-like, optional
            The times of the results. By default those of ``event_table``.
        entry, weights : array-like of shape (n,), optional
            Weights are frequencies.
        label : str, optional
        alpha : float, optional
        ci_labels : pair of str, optional
            The names of the lower and the upper limit.
        censored, subject
            As for `make_target`.

        Returns
        -------
        self
        """
        alpha = check_number("alpha", self.alpha if alpha is None else alpha, 0.0, 1.0, strict=True)
        label = label or self._label or "AJ_estimate"
        if ci_labels is None:
            ci_labels = [f"{label}_{side}_{1 - alpha:g}" for side in ("lower", "upper")]
        if len(ci_labels) != 2:
            raise ValueError("ci_labels needs two names: the lower limit's, and the upper one's.")
        columns = {"time": durations, "event": event_observed, "entry": entry, "subject": subject}
        y = make_target(**columns, censored=censored)
        given = read_events(y, weights)
        # A group of subjects may well lack a cause, whose risk is then 0; but not a misspelt one.
        causes, cause = given.labels.tolist(), shown(event_of_interest)
        numbered = isinstance(cause, int) and given.labels.dtype.kind in "iub"
        if numbered and cause not in causes + as_list(censored):
            causes.append(cause)
        cause = causes[find(cause, causes, "event_of_interest")]
        estimator = AalenJohansen(cause=cause, causes=causes).fit(None, y, weights)
        events = weighted_rows(discount_never_at_risk(given)).with_causes(estimator.causes_)
        name = int(cause) if isinstance(cause, bool) else cause
        table = _event_table(events, cause, f"observed_{name}")
        times = table.index.to_numpy() if timeline is None else np.unique(as_times(timeline))
        position, index = find(cause, events.labels, "cause"), pd.Index(times, name="event_at")
        risk, se = (each[position] for each in incidence_with_errors(events, times))

        CensoringType.set_censoring_type(self, CensoringType.RIGHT)
        self._estimation_method = self._estimate_name = "cumulative_density_"
        self._label, self.label_cmprisk = label, f"observed_{name}"
        self.estimator_, self.event_table, self.timeline = estimator, table, times
        self.durations, self.event_observed = given.time.copy(), given.cases(cause) * 1
        self.weights, self.entry = given.weight.copy(), None if entry is None else y["entry"]
        self.cumulative_density_ = pd.DataFrame({f"CIF_{name}": risk}, index)
        self.variance_ = self.confidence_interval_ = None
        if self._calc_var:
            self.variance_ = pd.Series(se**2, index, name="variance")
            limits = probability_interval(risk, se**2, 1.0 - alpha)
            self.confidence_interval_ = pd.DataFrame(limits, index, list(ci_labels))
        self.confidence_interval_cumulative_density_ = self.confidence_interval_
        return self

    def _totals(self) -> Array:
        if "event_table" not in vars(self):
            return super()._totals()
        return self.event_table[["censored", "observed"]].sum().to_numpy(dtype=float)

    def _counted(self) -> Any:
        """A competing event is not counted as a censoring."""
        if "estimator_" not in vars(self):
            return self
        other = copy(self)
        other.weights, other.event_observed = self._totals(), np.array([0, 1])
        return other

    def cumulative_density_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        """The risk by each of `times`, which need not be in the timeline."""
        model, grid = fit_of(self.estimator_), as_times(times)
        risk = model.probabilities(None, grid, model.position() + 1)[0]
        return pd.Series(risk, grid, name=label or self._label)

    def predict(self, times: Any, interpolate: bool = False) -> Any:
        """The risk by `times`: a Series, or a number for one time."""
        if interpolate:
            return super().predict(times, interpolate)
        risk = self.cumulative_density_at_times(times, self.cumulative_density_.columns[0])
        return risk.squeeze()

    def percentile(self, p: float) -> float:
        """When the risk reaches 1 − `p`; inf if it never does."""
        level, curves = 1.0 - check_number("p", p, 0.0, 1.0), fit_of(self.estimator_).fit.curves
        risk = self.cumulative_density_at_times(np.append(0.0, curves.step_times()))
        return float(np.min(risk.index[risk >= level - ROUNDING].to_numpy(), initial=np.inf))

    def plot_cumulative_density(self, **kwargs: Any) -> Any:
        """Draw the risk with its band, as lifelines does. Returns the axes."""
        kwargs |= {} if self._calc_var else {"ci_show": False}
        if kwargs.get("ax") is None:
            kwargs["ax"] = require("matplotlib.pyplot", "plot").gca()
        super().plot_cumulative_density(**kwargs)
        return kwargs["ax"]

    plot = plot_cumulative_density

    survival_function_ = conditional_time_to_event_ = refused_attribute(_ONLY_INCIDENCE)
    survival_function_at_times = plot_survival_function = refused_method(_ONLY_INCIDENCE)
    cumulative_hazard_at_times = plot_cumulative_hazard = refused_method(_ONLY_INCIDENCE)
    hazard_at_times = plot_hazard = plot_density = refused_method(_ONLY_INCIDENCE)

    def __skcr_pipeline__(self) -> AalenJohansen:
        return vars(self).get("estimator_", AalenJohansen())

    def __skcr_without_training_data__(self) -> Self:
        """Its curves keep only their steps, and so none of the times of censoring or entry."""
        other = self._without_rows()
        other.estimator_ = without_training_data(self.estimator_)
        other.__dict__.pop("event_table", None)
        times = np.unique(np.append(0.0, fit_of(self.estimator_).fit.curves.step_times()))
        is_own = "event_table" in vars(self) and np.array_equal(
            self.timeline, self.event_table.index
        )
        other.timeline = times if is_own else self.timeline
        for name in ("cumulative_density_", "variance_", "confidence_interval_"):
            if (curve := getattr(self, name)) is not None:
                setattr(other, name, curve.loc[other.timeline].rename_axis("event_at"))
        other.confidence_interval_cumulative_density_ = other.confidence_interval_
        return deepcopy(other)
