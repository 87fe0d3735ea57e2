"""Risks from another library's models of each cause's hazard."""

import inspect
from typing import Any

import numpy as np

from skcr._arrays import blocks, divide
from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.nonparametric._product_integral import after, integrate_jumps
from skcr.results._curves import Curves, Predictor
from skcr.results._learner_table import LearnerTable, explaining, learner_table, require_numbers
from skcr.targets._vectors import steps_by


def fitter_settings(fitter: Any) -> dict[str, Any]:
    """A lifelines fitter's arguments, which it keeps as attributes."""
    names = inspect.signature(type(fitter).__init__).parameters
    return {name: vars(fitter)[name] for name in names if name in vars(fitter)}


def is_lifelines(estimator: Any) -> bool:
    return any(cls.__module__.startswith("lifelines.") for cls in type(estimator).__mro__)


def _step_values(values: Array, steps: Array, times: Array) -> Array:
    return after(values, steps_by(steps, times))


def _innermost(fitted: Any, X: Any) -> tuple[Any, Any]:
    """The model inside pipelines and searches, and `X` as it sees it."""
    while hasattr(fitted, "steps") or hasattr(fitted, "best_estimator_"):
        if hasattr(fitted, "steps"):
            for _, step in fitted.steps[:-1]:
                X = X if step is None or step == "passthrough" else step.transform(X)
        fitted = fitted[-1] if hasattr(fitted, "steps") else fitted.best_estimator_
    return fitted, X


@record("learner_curves")
class LearnerCurves(Curves):
    """A learner for each cause, or None, whose hazards are combined over the times of `grid`.

    Without covariates, the hazards are Nelson–Aalen's jumps `marginal`.
    """

    learners: list[Any]
    names: list[str] | None
    smooth: bool
    grid: Array
    marginal: Array
    table: LearnerTable | None = None

    def step_times(self) -> Array | None:
        return None if self.smooth else self.grid

    def _hazard(self, fitted: Any, rows: Rows, times: Array) -> Array:
        """One copy's cumulative hazard: shape (rows, times)."""
        X = learner_table(rows, self.names, self.table)
        if is_lifelines(fitted):
            keywords = {"times": times} if self.smooth else {}
            table = fitted.predict_cumulative_hazard(X, **keywords)
            # A stratified fitter groups its columns by stratum.
            values = table[np.arange(len(rows))].ffill().fillna(0.0).to_numpy().T
            return values if self.smooth else _step_values(values, table.index.to_numpy(), times)
        fitted, X = _innermost(fitted, X)
        try:
            values = fitted.predict_cumulative_hazard_function(X, return_array=True)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(
                f"{type(fitted).__name__} cannot predict a cumulative hazard: {error}"
            ) from error
        return _step_values(values, fitted.unique_times_, times)

    def hazards(self, rows: Rows, times: Array) -> Array:
        """All causes' cumulative hazards at sorted times: shape (K, rows, times)."""
        out = np.zeros((len(self.learners), len(rows), len(times)))
        for k, fitted in enumerate(self.learners):
            if fitted is not None:
                if is_lifelines(fitted) and not np.isfinite(rows.design).all():
                    # lifelines takes no missing value, but may predict from one in silence.
                    require_numbers(rows, self.table.kept if self.table else ())
                with explaining(fitted, rows):
                    out[k] = self._hazard(fitted, rows, times)
                    # A risk that overflowed, times a baseline that is still 0.
                    out[k, np.isnan(out[k]) & np.isinf(out[k]).any(axis=1, keepdims=True)] = 0.0
                    if np.isnan(out[k]).any():
                        raise ValueError("The learner predicted NaN. Check its fit.")
            elif not self.smooth:
                out[k] = _step_values(np.cumsum(self.marginal[k]), self.grid, times)
        return np.maximum.accumulate(np.clip(out, 0.0, 1e100), axis=2)

    def _combine(self, rows: Rows, times: Array) -> Array:
        grid = self.grid
        if not self.smooth:
            jumps = np.diff(self.hazards(rows, grid), axis=2, prepend=0.0)
            return after(integrate_jumps(jumps)[0], steps_by(grid, times))

        def chances(rise: Array) -> Array:
            """Of each cause within an interval, over which the hazards keep their proportions."""
            whole = rise.sum(axis=0)
            return rise * divide(-np.expm1(-whole), whole)

        # The last, partial step starts from the grid, so that no time's result depends on others.
        inside = np.clip(times, grid[0], grid[-1])
        points, stops = np.union1d(grid, inside), steps_by(grid, inside)
        hazards = self.hazards(rows, points)
        on_grid = hazards[:, :, np.searchsorted(points, grid)]
        so_far = after(integrate_jumps(chances(np.diff(on_grid, axis=2, prepend=0.0)))[0], stops)
        rest = np.maximum(
            hazards[:, :, np.searchsorted(points, inside)] - after(on_grid, stops), 0.0
        )
        return (so_far + (1.0 - so_far.sum(axis=0)) * chances(rest)) * (times >= grid[0])

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        def predict(rows: Rows) -> Array:
            parts = blocks(len(rows), len(self.grid) * len(self.learners), 2_000_000)
            pieces = [self._combine(rows.take(part), times) for part in parts]
            return np.concatenate(pieces, axis=1).transpose(1, 0, 2)

        return predict
