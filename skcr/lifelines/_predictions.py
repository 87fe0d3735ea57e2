"""The predictions of the fitters that delegate, with times down the rows and subjects across."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import in_blocks
from skcr._common import Array, check_number, muted, refuse_rows, warn
from skcr.data._periods import PeriodColumns
from skcr.exceptions import FitWarning
from skcr.lifelines._answers import Unavailable
from skcr.lifelines._baselines import Baselines
from skcr.lifelines._own_times import Curve, area_from, counted_from, time_of_level, time_on_line
from skcr.results._conditional import NO_ONE_LEFT
from skcr.targets._labels import shown
from skcr.targets._vectors import TIE, as_row_times, as_times


def _starts(conditional_after: Any, n_rows: int) -> Array:
    starts = as_row_times(np.ravel(conditional_after), "conditional_after", n_rows)
    refuse_rows(np.isinf(starts), "conditional_after", "is infinite", "Give the last visit's time.")
    return starts


def _warn_if_no_one_is_left(lost: Array) -> None:
    if lost.any():
        warn(
            f"In {lost.sum()} of {len(lost)} rows, the first being row {lost.argmax()}, the model "
            "gives no chance of being event-free at conditional_after, so the result is NaN. Use "
            "an earlier time.",
            FitWarning,
        )


class Predictions(Baselines):
    """Where a method takes `cause`, that is by default the estimator's, or else the first."""

    def _times(self, times: Any) -> Array:
        return self.timeline.to_numpy() if times is None else as_times(times)

    def _part(self, position: int) -> int:
        """Which part of the model has the coefficients of a cause."""
        curves = self._model.fit.curves
        return position if self._has_steps else curves.model.cause_parts(curves.layout)[position]

    def _default_times(self, times: Any, conditional_after: Any) -> Array:
        """Unconditional probabilities have the estimator's short grid, unless `fit` had another."""
        if conditional_after is None and self._timeline is None:
            return self._model.times(times)
        return self._times(times)

    def _probability(self, df: Any, times: Any, position: int, conditional_after: Any) -> Any:
        """A slice of the estimator's probabilities."""
        (X, names), model = self._subjects(df), self._model
        times = self._default_times(times, conditional_after)
        if conditional_after is None:
            return pd.DataFrame(model.probabilities(X, times, position).T, times, names)
        starts = _starts(conditional_after, len(X))

        def curve(rows: Array, grid: Array) -> Array:
            return model.probabilities(X.iloc[rows], grid, position, starts[rows])

        with muted():
            values = counted_from(model.fit, curve, starts, times)
        _warn_if_no_one_is_left(np.isnan(values[:, 0]))
        return pd.DataFrame(values.T, times, names)

    def _limits(
        self, df: Any, times: Any, position: int, conditional_after: Any, level: float | None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        (X, names), model = self._subjects(df), self._model
        times = self._default_times(times, conditional_after)
        level = 1.0 - self.alpha if level is None else level
        if conditional_after is None:
            both = np.stack(model.interval(X, times, level), axis=1)[:, :, position]
        else:
            starts = _starts(conditional_after, len(X))

            def curve(rows: Array, grid: Array) -> Array:
                limits = model.interval(X.iloc[rows], grid, level, starts[rows])
                return np.stack(limits, axis=1)[:, :, position]

            with muted():
                both = counted_from(model.fit, curve, starts, times, costly=True)
            if np.isnan(both).any():
                self._probability(df, 0.0, 0, starts)  # Warns if no one is left.
        return pd.DataFrame(both[:, 0].T, times, names), pd.DataFrame(both[:, 1].T, times, names)

    def _hazard_curve(self, X: Any, cause: Any, cumulative: bool = True) -> Curve:
        position, rows = self._model.position(cause), self._model.rows(X)

        def curve(own: Array, grid: Array) -> Array:
            predict = self._hazards(grid, cumulative)
            return in_blocks(
                len(own), grid.shape, lambda b: predict(rows.take(own[b]))[:, position]
            )

        return curve

    def predict_cumulative_hazard(
        self, df: Any, times: Any = None, conditional_after: Any = None, cause: Any = None
    ) -> pd.DataFrame:
        """The cumulative hazard that the coefficients of `cause` act on.

        It is cause-specific for Cox, that of the subdistribution for Fine–Gray and `GompertzCIF`,
        and that of the margin for a copula model. `times` count from `conditional_after`.
        """
        (X, names), times, fit = self._subjects(df), self._times(times), self._model.fit
        curve, knots = self._hazard_curve(X, cause), self._line_knots
        if conditional_after is None:
            values = counted_from(fit, curve, np.zeros(len(X)), times, knots=knots)
        else:
            starts = _starts(conditional_after, len(X))
            both = counted_from(fit, curve, starts, np.append(0, times), knots=knots)
            with np.errstate(invalid="ignore"):
                values = np.maximum(both[:, 1:] - both[:, :1], 0.0)
        return pd.DataFrame(values.T, times, names)

    def predict_hazard(
        self, df: Any, times: Any = None, conditional_after: Any = None, cause: Any = None
    ) -> pd.DataFrame:
        """The slope of `predict_cumulative_hazard`, for a parametric model."""
        if self._has_steps:
            raise Unavailable(
                "A baseline in steps has no hazard between its jumps. Use "
                "predict_cumulative_hazard, or GompertzCIFFitter(baseline='spline')."
            )
        (X, names), times = self._subjects(df), self._times(times)
        starts = _starts(0.0 if conditional_after is None else conditional_after, len(X))
        values = counted_from(self._model.fit, self._hazard_curve(X, cause, False), starts, times)
        return pd.DataFrame(values.T, times, names)

    def _terms(self, X: Any, position: int) -> Array:
        """Each column's share of a cause's linear predictor: shape (n, columns)."""
        fit = self._model.fit
        coefficients = self.estimator_.coef_[self._part(position), fit.columns.in_design()]
        units = np.where(np.isfinite(fit.columns.scale), fit.columns.scale, 0.0)
        return (self._model.rows(X).design - self._mean_row) * (coefficients * units)

    def predict_log_partial_hazard(self, df: Any, cause: Any = None) -> pd.Series:
        """(x − x̄)β for `cause`, where x̄ is the mean of the training rows."""
        (X, names), model = self._subjects(df), self._model
        if isinstance(model.fit.columns, PeriodColumns):
            raise Unavailable(
                "With time_varying, a subject has another partial hazard in each period. Use "
                "predict_cumulative_hazard, or hazard_ratios_."
            )
        position, labels = model.position(cause), model.fit.labels
        name = shown(labels[position]) if len(labels) > 1 else None
        return pd.Series(self._terms(X, position).sum(axis=1), names, name=name)

    def predict_partial_hazard(self, df: Any, cause: Any = None) -> pd.Series:
        """exp((x − x̄)β) for `cause`. Under the logit link it multiplies the odds."""
        with np.errstate(over="ignore"):
            return np.exp(self.predict_log_partial_hazard(df, cause))

    def _spared(self, X: Any, cause: Any) -> Curve:
        """The chance of no event, or of none of `cause`. With one cause, lifelines' exp(−H)."""
        model = self._model
        if not self._competing or len(model.fit.labels) == 1:
            hazard = self._hazard_curve(X, cause)
            return lambda rows, grid: np.exp(-hazard(rows, grid))
        if cause is None:
            return lambda rows, grid: model.probabilities(X.iloc[rows], grid, 0)
        position = model.position(cause) + 1
        return lambda rows, grid: 1.0 - model.probabilities(X.iloc[rows], grid, position)

    def _at_start(self, X: Any, starts: Array, cause: Any) -> tuple[Array, Array]:
        """`_spared` at each row's start, and the chance of being at risk then."""
        curves = (self._spared(X, each) for each in (cause, None if self._competing else cause))
        spared, left = (counted_from(self._model.fit, c, starts, np.zeros(1))[:, 0] for c in curves)
        _warn_if_no_one_is_left(left <= NO_ONE_LEFT)
        return spared, np.where(left > NO_ONE_LEFT, left, np.nan)

    def predict_percentile(
        self, df: Any, p: float = 0.5, conditional_after: Any = None, cause: Any = None
    ) -> Any:
        """When the event-free probability falls to `p`; or when the risk of `cause` reaches 1 − p.

        The time counts from `conditional_after`, and is inf if the curve never gets there. As in
        lifelines, the result is a Series, or a number for a single subject.
        """
        (X, names), p = self._subjects(df), check_number("p", p, 0.0, 1.0)
        starts, levels = np.zeros(len(X)), np.full(len(X), p)
        if conditional_after is not None:
            starts = _starts(conditional_after, len(X))
            spared, left = self._at_start(X, starts, cause)
            levels = spared - (1.0 - p) * left
        if conditional_after is not None and self._line_knots is not None and 0.0 < p < 1.0:
            times = self._wait_on_timeline(X, p, starts)
        else:
            times = time_of_level(self._model.fit, self._spared(X, cause), levels) - starts
        times = np.where(np.isnan(levels), np.nan, np.maximum(times, 0.0))
        return pd.Series(times, names, name=p).squeeze()

    def _wait_on_timeline(self, X: Any, p: float, starts: Array) -> Array:
        """lifelines' conditional percentile: rounded up to a time of `timeline`.

        A wait outside the timeline stays as it is. On the scale of age, lifelines turns every wait
        into at least the youngest age.
        """
        fit, hazard, knots = self._model.fit, self._hazard_curve(X, None), self._distinct_times
        levels = counted_from(fit, hazard, starts, np.zeros(1), knots=knots)[:, 0] - np.log(p)
        wait, timeline = time_on_line(fit, hazard, knots, levels) - starts, self._times(None)
        place = np.minimum(np.searchsorted(timeline * (1 + TIE), wait), len(timeline) - 1)
        return np.where((timeline[0] <= wait) & (wait <= timeline[-1]), timeline[place], wait)

    def predict_median(self, df: Any, conditional_after: Any = None, cause: Any = None) -> Any:
        """`predict_percentile` at one half."""
        return self.predict_percentile(df, 0.5, conditional_after, cause)

    def predict_expectation(self, df: Any, conditional_after: Any = None) -> pd.Series:
        """The mean time event-free, over as long as `timeline` lasts: a restricted mean.

        That span counts from `conditional_after`. After follow-up, a step curve stays level.
        """
        (X, names), model = self._subjects(df), self._model
        span, starts, left = float(self.timeline[-1]), np.zeros(len(X)), np.ones(len(X))
        if conditional_after is not None:
            starts = _starts(conditional_after, len(X))
            left = self._at_start(X, starts, None)[1]
        return pd.Series(area_from(model.fit, self._spared(X, None), starts, span) / left, names)
