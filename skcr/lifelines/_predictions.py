"""The predictions of the fitters that delegate, with times down the rows and subjects across."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import in_blocks
from skcr._common import Array, check_number, check_result_size, muted, refuse_rows, warn
from skcr.data._columns import Rows
from skcr.data._periods import PeriodColumns
from skcr.distributions._margin import log_time
from skcr.exceptions import FitWarning
from skcr.lifelines._answers import Unavailable
from skcr.lifelines._fitter import Fitter
from skcr.lifelines._frames import as_frame
from skcr.lifelines._own_times import Curve, area_from, counted_from, time_of_level
from skcr.results._conditional import NO_ONE_LEFT
from skcr.results._curves import Predictor
from skcr.targets._labels import shown
from skcr.targets._vectors import as_row_times, as_times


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


class Predictions(Fitter):
    """Where a method takes `cause`, that is by default the estimator's, or else the first."""

    def _subjects(self, df: Any) -> tuple[pd.DataFrame, pd.Index]:
        """The estimator's `X`, checked, and the subjects' names."""
        model, covariates = self._model, self._covariates
        if isinstance(df, np.ndarray) and covariates.formula is None and not covariates.strata:
            fits = df.ndim == 2 and df.shape[1] == len(covariates.columns)
            df = pd.DataFrame(df, columns=covariates.columns) if fits else df
        df = as_frame(df)
        model.rows(X := covariates.for_rows(df))
        return X, df.index

    def _times(self, times: Any) -> Array:
        return self.timeline.to_numpy() if times is None else as_times(times)

    @property
    def _competing(self) -> bool:
        return self._model.supports.target != "multivariate"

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

    def _hazards(self, times: Array, cumulative: bool) -> Predictor:
        """Predicts the hazards that the coefficients multiply: shape (rows, causes, T)."""
        curves = self._model.fit.curves
        if cumulative:
            return curves.cumulative_hazard(times)

        def predict(rows: Rows) -> Array:
            rates = curves.margins(rows).at_times().rates(log_time(times))
            logs = [rates[part].log_hazard for part in curves.model.cause_parts(curves.layout)]
            return np.exp(np.stack([np.broadcast_to(h, (len(rows), len(times))) for h in logs], 1))

        return predict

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
        curve = self._hazard_curve(X, cause)
        if conditional_after is None:
            values = counted_from(fit, curve, np.zeros(len(X)), times)
        else:
            both = counted_from(fit, curve, _starts(conditional_after, len(X)), np.append(0, times))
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

    @property
    def _mean_row(self) -> Array:
        """The design's row at which lifelines takes the baseline: the training rows' plain mean."""
        if "mean_row" in (kept := vars(self).get("_kept", {})):
            return kept["mean_row"]
        if self._outcomes is None or (self._weights_col is None and self._id_col is None):
            return np.zeros(len(self._model.fit.columns.center))
        return self._model.rows(self._subjects(self._training_frame("It"))[0]).design.mean(axis=0)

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
        times = time_of_level(self._model.fit, self._spared(X, cause), levels)
        times = np.where(np.isnan(levels), np.nan, np.maximum(times - starts, 0.0))
        return pd.Series(times, names, name=p).squeeze()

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

    def _baseline(self, name: str, values: Any, by_cause: bool = True) -> pd.DataFrame:
        """`values(rows, times)`, of shape (rows, causes, T), for the mean row in each stratum."""
        model, times = self._model, self._distinct_times
        columns, labels = model.fit.columns, [shown(label) for label in model.fit.labels]
        check_result_size(len(columns.seen), len(labels), len(times), remedy="Use fewer strata")
        rows = Rows(np.tile(self._mean_row, (len(columns.seen), 1)), np.arange(len(columns.seen)))
        with np.errstate(all="ignore"):
            table = values(rows, times)
        strata = [
            tuple(
                shown(value) if (levels := columns.levels[j]) is None else levels[int(value)]
                for j, value in zip(columns.strata, seen, strict=True)
            )
            for seen in columns.seen
        ]
        names = [each[0] if len(each) == 1 else each or name for each in strata]
        names = pd.Index(names, tupleize_cols=False)
        frames = [pd.DataFrame(own.T, times, names) for own in table.swapaxes(0, 1)]
        if not by_cause or self._about_one:
            return frames[model.position() if by_cause else 0]
        both = pd.concat(frames, axis=1, keys=labels)
        return both if columns.strata else both.droplevel(1, axis=1)

    @property
    def _about_one(self) -> bool:
        """Whether there is one cause, or the constructor has named one."""
        named = getattr(self.estimator_, "cause" if self._competing else "outcome")
        return named is not None or len(self._model.fit.labels) == 1

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """`predict_cumulative_hazard` at the mean of the training rows, at their distinct times.

        There is a column for each stratum; and for each cause, unless the constructor named one.
        """
        name = "baseline cumulative hazard"
        return self._baseline(name, lambda rows, times: self._hazards(times, True)(rows))

    @property
    def baseline_hazard_(self) -> pd.DataFrame:
        """The jumps of `baseline_cumulative_hazard_`, or for a parametric model its slope."""

        def values(rows: Rows, times: Array) -> Array:
            hazards = self._hazards(times, self._has_steps)(rows)
            return np.diff(hazards, prepend=0.0) if self._has_steps else hazards

        return self._baseline("baseline hazard", values)

    @property
    def baseline_survival_(self) -> pd.DataFrame:
        """The event-free probability at the mean of the training rows. With one cause, exp(−H)."""
        name, fit = "baseline survival", self._model.fit
        if not self._competing or len(fit.labels) == 1:
            return self._baseline(name, lambda rows, t: np.exp(-self._hazards(t, True)(rows)))
        return self._baseline(
            name, lambda rows, t: fit.curves.probabilities(t, len(rows))(rows)[:, :1], False
        )
