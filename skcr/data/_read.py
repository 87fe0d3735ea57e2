"""The one way from a user's `X`, `y`, weights and clusters to `Data`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcr._arrays import by_column, stable_order, weighted_gram
from skcr._common import Array, check_lengths, listing, refuse_rows
from skcr._public import record
from skcr.data._columns import MAX_COEFFICIENTS, Columns, Rows, check_size
from skcr.data._frames import collected, pooled_levels
from skcr.data._other_columns import coding_for
from skcr.data._subjects import (
    first_weights,
    idle_outliers,
    merge_spells,
    subject_shares,
    unchanged,
)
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

# Squared columns for each row, from which screening them is faster than solving for all at once.
_WIDE = 50


@record("sampling")
class Sampling:
    """How rows were sampled, which decides how their influences add up to a variance.

    With `survey` a weight is an inverse probability of selection, and without it a count of
    repeats. `cluster` numbers the independent units; without it, each row is one. Where a
    unit is a subject with several rows, `repeats` is the weight of its first.
    """

    weight: Array
    survey: bool = False
    cluster: Array | None = None
    repeats: Array | None = None

    def units(self) -> sparse.csc_array:
        """The matrix that takes rows' influences to terms whose squares sum to the variance."""
        starts = np.arange(len(self.weight) + 1)
        unit = starts[:-1] if self.cluster is None else self.cluster
        repeats = self.weight if self.repeats is None else self.repeats
        factor = self.weight if self.survey else self.weight / np.sqrt(repeats)
        return sparse.csc_array((factor, unit, starts))

    def variance(self, pieces: Iterable[tuple[Array | slice, Array]]) -> Array:
        """Σ u uᵀ over independent units, from (rows, influences) pieces that hold each row once."""
        if self.cluster is None:
            square = self.weight**2 if self.survey else self.weight
            return reduce(np.add, (weighted_gram(own, square[rows]) for rows, own in pieces))
        units = self.units()
        sums = reduce(np.add, (units[:, rows] @ own for rows, own in pieces))
        return sums.T @ sums

    def terms(self) -> Callable[[Array], Array]:
        """Takes one influence of each row, which it may overwrite, to the product with `units`."""
        factor = self.weight
        if not self.survey:
            factor = factor / np.sqrt(self.weight if self.repeats is None else self.repeats)
        if (cluster := self.cluster) is not None:
            return lambda own: np.bincount(cluster, np.multiply(own, factor, out=own))
        if (factor == 1).all():
            return lambda own: own
        return lambda own: np.multiply(own, factor, out=own)


@record("cohort")
class Cohort:
    """The rows that have weight, coded. `kept` marks them among those that were given.

    If they are in another order than those, `origin` has the position of each.
    """

    rows: Rows
    target: Any
    sampling: Sampling
    kept: Array
    origin: Array | None = field(default=None, kw_only=True)

    def positions(self) -> Array:
        """Of the rows, among those that were given."""
        return np.flatnonzero(self.kept) if self.origin is None else self.origin


@dataclass(frozen=True)
class Data(Cohort):
    """What a model is fitted to: a cohort, how its columns were coded, and their correlations.

    It has none of those if it is `wide`: the columns are so many that a penalty has to do the work.
    """

    columns: Columns
    correlation: Array
    # Whether the covariance has to be a sandwich.
    sandwich: bool
    # Whether any subject's covariates change.
    changing: bool
    wide: bool = False

    def cohort(self) -> Cohort:
        return Cohort(self.rows, self.target, self.sampling, self.kept, origin=self.origin)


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


def _sampling(target: Any, groups: Array | None, robust: bool) -> Sampling:
    """The independent units are the clusters, or else the subjects."""
    if groups is None and target.subject is None:
        return Sampling(target.weight, robust)
    if groups is None:
        return Sampling(
            target.weight, robust, pd.factorize(target.subject)[0], first_weights(target)
        )
    if (groups == groups[0]).all():
        raise ValueError("cluster has a single value. Give each independent unit its own.")
    return Sampling(target.weight, True, pd.factorize(groups)[0])


def selects(model: Any, supports: Supports) -> bool:
    """Whether a model can do without most of its columns: Cox and Fine–Gray with an L1 penalty."""
    return supports.coefficients and supports.risk_sets and model.alpha * model.l1_ratio > 0


def _is_wide(model: Any, supports: Supports, n_rows: int, n_columns: int, n_parts: int) -> bool:
    if selects(model, supports):
        too_many = n_parts * n_columns > MAX_COEFFICIENTS
        return too_many or n_columns > n_rows or n_columns**2 > _WIDE * n_rows
    return supports.coefficients and supports.risk_sets and model.alpha > 0 and n_columns > n_rows


def read(model: Any, supports: Supports, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Data:
    """Check and code the input of a fit, and refuse what `supports` does not declare.

    Of `model`, which is not changed, it reads the settings that say how to take the data:
    `strata`, `causes`, `both`, `robust`, and the penalty's `alpha` and `l1_ratio`.
    """
    table = None if X is None else as_table(X := collected(X))
    given = read_target(supports, model, y, sample_weight, getattr(model, "both", None))
    target, kept = _training_target(model, given)
    check_lengths(X=table, y=kept)
    groups = None if cluster is None else as_groups(cluster, "cluster", kept)
    if groups is not None and given.subject is not None:
        remedy = "A cluster may join subjects, and may not split one."
        refuse_rows(~unchanged(given, groups), "cluster", "changes within a subject", remedy)
    supports.check(
        model,
        entry=target.delayed,
        censor_time=target.censor_time is not None,
        subjects=target.subject is not None,
        weights=sample_weight is not None,
        clusters=cluster is not None,
    )
    table = np.empty((len(kept), 0)) if table is None else table
    columns = coding_for(supports).of(table, getattr(model, "strata", None))
    columns = replace(columns, pools=pooled_levels(X))
    n_parts = 2 * len(target.labels) - 1 if supports.target == "multistate" else len(target.labels)
    if supports.coefficients and not selects(model, supports):
        check_size(n_parts * len(columns.in_design()))
    (design, strata), used, changing = columns.code(table), np.flatnonzero(kept), False
    if target.subject is not None:
        same = unchanged(target, design[used], strata[used])
        changing, same = not same.all(), same & unchanged(target, target.weight)
        supports.check(model, changes=not same.all())
        if not supports.risk_sets:
            target, first = merge_spells(target, same)
            used = used[first]
    if in_time_order := len(target) >= supports.in_time_order_from:
        order = stable_order(target.time)
        target, used = target.take(order), used.take(order)
    # Without delayed entry, a regression on first events is one on pseudo-observations.
    by_events = supports.risk_sets or (supports.target == "first events" and not supports.entry)
    if supports.coefficients and by_events and (idle := idle_outliers(target, design, used)).any():
        target, used = target.take(~idle), used[~idle]
    if len(used) < len(kept) or in_time_order:
        design, strata = by_column(design, used), strata[used]
    elif supports.covariates:
        design = by_column(design)
    share = subject_shares(target) if supports.coefficients else None
    wide = _is_wide(model, supports, len(design), design.shape[1], n_parts)
    columns, rows, correlation = columns.learn(design, strata, share, wide=wide)
    rows = columns.training_rows(rows, table, used)
    robust = bool(getattr(model, "robust", False))
    sampling = _sampling(target, None if groups is None else groups[used], robust)
    sandwich = sampling.survey or supports.sandwich
    kept = kept if len(used) == len(kept) else np.bincount(used, minlength=len(kept)) > 0
    origin = used.astype(np.min_scalar_type(len(kept))) if in_time_order else None
    return Data(
        rows, target, sampling, kept, columns, correlation, sandwich, changing, wide, origin=origin
    )
