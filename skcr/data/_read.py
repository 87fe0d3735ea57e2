"""The one way from a user's `X`, `y`, weights and clusters to `Data`."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcr._arrays import by_column, weighted_gram
from skcr._common import Array, check_lengths, listing
from skcr._public import record
from skcr.data._columns import Columns, Rows, check_size
from skcr.data._supports import Supports
from skcr.data._tables import as_table
from skcr.targets._labels import as_groups
from skcr.targets._read import (
    discount_never_at_risk,
    fix_causes,
    read_events,
    read_outcomes,
    require_events,
    weighted_rows,
)
from skcr.targets._records import Events


@record("sampling")
class Sampling:
    """How rows were sampled, which decides how their influences add up to a variance.

    With `survey` a weight is an inverse probability of selection, and without it a count of
    repeats. `cluster` numbers the independent units; without it, each row is one.
    """

    weight: Array
    survey: bool = False
    cluster: Array | None = None

    def units(self) -> sparse.csc_array:
        """The matrix that takes rows' influences to terms whose squares sum to the variance."""
        starts = np.arange(len(self.weight) + 1)
        unit = starts[:-1] if self.cluster is None else self.cluster
        factor = self.weight if self.survey else np.sqrt(self.weight)
        return sparse.csc_array((factor, unit, starts))

    def variance(self, pieces: Iterable[tuple[Array | slice, Array]]) -> Array:
        """Σ u uᵀ over independent units, from (rows, influences) pieces that hold each row once."""
        if self.cluster is None:
            square = self.weight**2 if self.survey else self.weight
            return reduce(np.add, (weighted_gram(own, square[rows]) for rows, own in pieces))
        units = self.units()
        sums = reduce(np.add, (units[:, rows] @ own for rows, own in pieces))
        return sums.T @ sums


@record("cohort")
class Cohort:
    """The rows that have weight, coded. `kept` marks them among those that were given."""

    rows: Rows
    target: Any
    sampling: Sampling
    kept: Array

    def in_time_order(self) -> "Cohort":
        """The same rows, for sums in which their order does not show."""
        order, cluster = np.argsort(self.target.time), self.sampling.cluster
        target, cluster = self.target.take(order), None if cluster is None else cluster[order]
        sampling = Sampling(target.weight, self.sampling.survey, cluster)
        return Cohort(self.rows.take(order), target, sampling, self.kept)


@dataclass(frozen=True)
class Data(Cohort):
    """What a model is fitted to: a cohort, how its columns were coded, and their correlations."""

    columns: Columns
    correlation: Array
    # Whether the covariance has to be a sandwich.
    sandwich: bool

    def cohort(self) -> Cohort:
        return Cohort(self.rows, self.target, self.sampling, self.kept)


def read_target(supports: Supports, model: Any, y: Any, sample_weight: Any, both: Any) -> Any:
    """The kind of target that `model` takes. Rows of weight 0 are kept."""
    if supports.target == "multivariate":
        return read_outcomes(y, sample_weight)
    events = read_events(y, sample_weight, both=both)
    if supports.target == "multistate" and events.death is None:
        raise ValueError(
            f"{type(model).__name__} needs the deaths that follow events. Build y with "
            "make_multistate_target, or use GompertzCIF or ClaytonJointCR for first events."
        )
    return events


def _training_target(model: Any, given: Any) -> tuple[Any, Array]:
    """The rows of a target that have weight, and a mask of them."""
    if isinstance(given, Events):
        given = discount_never_at_risk(given)
        return fix_causes(require_events(weighted_rows(given)), model.causes), given.weight > 0
    target = given.take(given.weight > 0)
    if len(empty := target.labels[~target.event.any(axis=0)]):
        raise ValueError(
            f"y has no events for the outcome {listing(empty)}, so its survival cannot be "
            "estimated. Leave that outcome out."
        )
    return target, given.weight > 0


def read(model: Any, supports: Supports, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Data:
    """Check and code the input of a fit, and refuse what `supports` does not declare.

    Of `model`, which is not changed, it reads the settings that say how to take the data:
    `strata`, `causes`, `both` and `robust`.
    """
    table = None if X is None else as_table(X)
    given = read_target(supports, model, y, sample_weight, getattr(model, "both", None))
    target, kept = _training_target(model, given)
    check_lengths(X=table, y=kept)
    groups = None if cluster is None else as_groups(cluster, "cluster", kept)
    supports.check(
        model,
        entry=target.delayed,
        censor_time=target.censor_time is not None,
        weights=sample_weight is not None,
        clusters=cluster is not None,
    )
    table = np.empty((len(kept), 0)) if table is None else table
    columns = Columns.of(table, getattr(model, "strata", None))
    n_parts = 2 * len(target.labels) - 1 if supports.target == "multistate" else len(target.labels)
    check_size((n_parts if supports.coefficients else 1) * len(columns.in_design()))
    design, strata = columns.code(table)
    if not kept.all():
        design, strata = design[kept], strata[kept]
        groups = None if groups is None else pd.factorize(groups[kept])[0]
    if groups is not None and not groups.any():
        raise ValueError("cluster has a single value. Give each independent unit its own.")
    weight = target.weight if supports.coefficients else None
    design = by_column(design) if supports.covariates else design
    columns, rows, correlation = columns.learn(design, strata, weight)
    survey = bool(getattr(model, "robust", False)) or groups is not None
    sampling = Sampling(target.weight, survey, groups)
    return Data(rows, target, sampling, kept, columns, correlation, survey or supports.sandwich)
