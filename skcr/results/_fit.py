"""The frozen result of a fit: all that an estimator keeps. docs/storage.md has the fields."""

from dataclasses import field, replace
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np
import pandas as pd

from skcr._arrays import bin_sums
from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Columns
from skcr.data._read import Data
from skcr.diagnostics._codes import Diagnostic
from skcr.results._curves import Curves
from skcr.results._estimates import Estimates, estimates_of

# A sketch can tell models apart that have fewer columns than this.
_SKETCH_ROWS = 64


@record("specification")
class Specification:
    """What a regression is, and what it was fitted to: tests between models compare these."""

    parts: list[Any]
    # Two likelihoods can be compared only if these are equal.
    settings: dict[str, Any]
    penalised: bool
    # The total weight, and sums that tell whether two fits have the same rows and columns.
    row_sums: Array
    column_sums: Array
    baselines: list[str] = field(default_factory=list)
    # Terms that the settings fix, as (part, term, value).
    fixed: list[tuple[Any, str, float]] = field(default_factory=list)
    sketch: Array | None = None


def column_sketch(data: Data) -> Array:
    """Weighted means of a constant and of the columns, in groups of rows set by their outcomes.

    A linear relation between columns holds in the sketch too, and one that does not hold there is
    false. So it shows whether one model's columns are combinations of another's.
    """
    group, weight = (data.target.row_hash * _SKETCH_ROWS).astype(np.intp), data.target.weight
    sums = (bin_sums(group, _SKETCH_ROWS, weight, each) for each in (None, data.rows.design))
    return np.column_stack(list(sums)) / weight.sum()


def row_sums(target: Any) -> Array:
    return np.array([target.weight.sum(), target.weight @ target.row_hash])


def strata_sum(target: Any, stratum: Array) -> float:
    """A number that is the same for two fits if they part the same rows into the same strata."""
    if not stratum.any():
        return float(target.weight @ target.row_hash) ** 2
    return float(np.square(np.bincount(stratum, target.weight * target.row_hash)).sum())


def _rounded_up(time: float) -> float:
    """To three significant digits."""
    return float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(repr(time)))


@record("fit")
class Fit:
    """A fitted model. Only a regression has a `specification` and any `estimates`."""

    columns: Columns
    labels: Array
    times: Array
    median_time: float
    curves: Any
    estimates: Estimates
    diagnostics: tuple[Diagnostic, ...] = ()
    statistics: dict[str, Any] = field(default_factory=dict)
    specification: Specification | None = None
    both: Any = None
    # The longest follow-up, rounded up so that it is no subject's own time; and the number of rows.
    follow_up: float = np.inf
    n_rows: int = 0
    # Hashes by which a score can tell that its subjects' later spells were among the training rows.
    late_starts: Array | None = None

    @classmethod
    def of(cls, data: Data, curves: Curves, **fields: Any) -> "Fit":
        """A fit to `data` that has `curves`, and any of the other `fields`."""
        times, median = data.target.default_times(), float(data.target.event_quantile(0.5))
        fields = {"times": times, "estimates": estimates_of([], np.empty((0, 0)))} | fields
        fields |= {
            "follow_up": _rounded_up(float(data.target.time.max())),
            "n_rows": len(data.rows),
        }
        return cls(data.columns, data.target.labels, median_time=median, curves=curves, **fields)

    def with_diagnostics(self, found: list[Diagnostic]) -> "Fit":
        estimates = self.estimates.judged(found)
        return replace(self, estimates=estimates, diagnostics=(*self.diagnostics, *found))

    def with_statistics(self, **statistics: Any) -> "Fit":
        return replace(self, statistics=self.statistics | statistics)

    def with_criteria(self, n_parameters: float, log_size: float) -> "Fit":
        """With AIC and BIC, which are unknown unless the fit reached its maximum."""
        deviance = -2.0 * self.statistics["log_likelihood"] if self.converged else np.nan
        aic, bic = (float(deviance + cost * n_parameters) for cost in (2.0, log_size))
        return self.with_statistics(aic=aic, bic=bic)

    def has(self, *codes: str) -> bool:
        return any(found.code in codes for found in self.diagnostics)

    @property
    def converged(self) -> bool:
        return not self.has("not_converged")

    @property
    def runs_off(self) -> bool:
        """Whether the maximum is at infinity."""
        return self.has("runs_off", "separation", "association_runs_off")

    def summary(self, level: float) -> pd.DataFrame:
        return self.estimates.summary(level, self.diagnostics)

    def regression(self) -> Specification:
        """Raises what `hasattr` understands, for a model without coefficients."""
        if self.specification is None:
            raise AttributeError("The model has no coefficients.")
        return self.specification

    def by_coefficient(self, values: Array, missing: float) -> Array:
        """Values of the estimates in the shape of `coef_`."""
        parts, column = self.regression().parts, self.estimates.column
        out = np.full((len(parts), len(self.columns.expanded()[0])), missing)
        rows = np.flatnonzero(column >= 0)
        number, own = {part: k for k, part in enumerate(parts)}, self.estimates.parts
        out[[number[own[row]] for row in rows.tolist()], column[rows]] = values[rows]
        return out
