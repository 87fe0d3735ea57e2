"""The hazards of the fitters that delegate, and their baseline curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_result_size
from skcr.data._columns import Rows
from skcr.distributions._margin import log_time
from skcr.lifelines._fitter import Fitter
from skcr.lifelines._frames import as_frame
from skcr.results._curves import Predictor
from skcr.results._steps import Steps
from skcr.targets._labels import shown


class Baselines(Fitter):
    """Where lifelines can fit the same model, hazards follow its conventions."""

    def _subjects(self, df: Any) -> tuple[pd.DataFrame, pd.Index]:
        """The estimator's `X`, checked, and the subjects' names."""
        model, covariates = self._model, self._covariates
        if isinstance(df, np.ndarray) and covariates.formula is None and not covariates.strata:
            fits = df.ndim == 2 and df.shape[1] == len(covariates.columns)
            df = pd.DataFrame(df, columns=covariates.columns) if fits else df
        df = as_frame(df)
        model.rows(X := covariates.for_rows(df))
        return X, df.index

    @property
    def _competing(self) -> bool:
        return self._model.supports.target != "multivariate"

    @property
    def _like_lifelines(self) -> bool:
        """Whether lifelines' Cox fitter has this very model."""
        return self._is_cox and len(self._model.fit.labels) == 1

    @property
    def _hazard_source(self) -> Any:
        """The estimator's curves. For a model that lifelines has, with its baseline: Breslow's."""
        curves = self._model.fit.curves
        if not (self._like_lifelines and curves.model.efron):
            return curves
        kept = vars(self).setdefault("_kept", {})
        if "jumps" not in kept:
            cohort = curves.training_rows()
            fits = replace(curves.model, efron=False).fits(cohort, curves.centred.value)
            kept["jumps"] = Steps.of(cohort, fits).jumps
        return replace(curves, steps=replace(curves.steps, jumps=kept["jumps"]))

    @property
    def _line_knots(self) -> Array | None:
        """The times between which lifelines reads a cumulative hazard off a straight line."""
        return self._distinct_times if self._like_lifelines and self._outcomes else None

    def _hazards(self, times: Array, cumulative: bool) -> Predictor:
        """Predicts the hazards that the coefficients multiply: shape (rows, causes, T)."""
        curves = self._hazard_source
        if cumulative:
            return curves.cumulative_hazard(times)

        def predict(rows: Rows) -> Array:
            margins, log_t = curves.margins(rows).at_times(), log_time(times)
            logs = [margins[k].log_hazard(log_t) for k in curves.model.cause_parts(curves.layout)]
            return np.exp(np.stack([np.broadcast_to(h, (len(rows), len(times))) for h in logs], 1))

        return predict

    @property
    def _mean_row(self) -> Array:
        """The design's row at which lifelines takes the baseline: the training rows' plain mean."""
        if "mean_row" in (kept := vars(self).get("_kept", {})):
            return kept["mean_row"]
        if self._outcomes is None or (self._weights_col is None and self._id_col is None):
            return np.zeros(len(self._model.fit.columns.center))
        return self._model.rows(self._subjects(self._training_frame("It"))[0]).design.mean(axis=0)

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
