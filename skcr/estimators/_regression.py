"""What the estimators with coefficients share: columns by part, and the report of a solution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skcr._common import Array, check_number, listing, plain
from skcr.data._collinear import Spread
from skcr.data._columns import Columns, check_size
from skcr.data._read import Data
from skcr.diagnostics._codes import FAILURES, HELD, Diagnostic
from skcr.distributions._parameters import Term
from skcr.estimators._few_units import few_units
from skcr.results._curves import Centred, Curves
from skcr.results._estimates import Entry, estimates_of
from skcr.results._fit import Fit, Specification, column_sketch, row_sums
from skcr.solver._curvature import Curvature, curvature
from skcr.solver._newton import Solution, Space
from skcr.targets._labels import find
from skcr.targets._vectors import as_numbers

# A term depends on a flat direction if that moves it by this share of its own scale.
_DRIFT = 1e-3
# A standard error of this many times a term's scale says next to nothing.
_LOOSE = 30.0
# A term goes with one that runs off if an e-fold change in that moves it by this many errors.
_GOES_WITH = 0.1
# In a fit that did not converge, an effect that spans this much is on its way to infinity.
_RUNAWAY = 300.0
_MANY_SLOTS = 100


def by_part(setting: Any, parts: list[Any], name: str, default: Any) -> list[Any]:
    """One value for each part, from one for all or from a dict by part."""
    if not isinstance(setting, dict):
        return [setting] * len(parts)
    given = {find(part, parts, f"A key of {name}, part", "parts"): v for part, v in setting.items()}
    if len(given) < len(setting):
        raise ValueError(f"{name} names one part twice: {listing(setting)}.")
    return [given.get(position, default) for position in range(len(parts))]


class Usage(NamedTuple):
    """For each part and design column: whether the part has it, and any code that holds it at 0."""

    used: Array
    held: Array

    @property
    def free(self) -> Array:
        return self.used & (self.held == "")


def column_usage(
    model: Any, data: Data, parts: list[Any], empty: Any, subsets: Any = None
) -> Usage:
    """Which columns each part can estimate, on the rows of its subset (None: on all)."""
    if not (model.covariates is None or isinstance(model.covariates, dict)):
        raise ValueError(
            "covariates must be a dict from a part of the model to its columns, such as "
            f"{{1: ['age']}}; got {model.covariates!r}."
        )
    used = np.ones((len(parts), data.rows.design.shape[1]), dtype=bool)
    held, idle = np.full(used.shape, "", dtype=object), data.columns.empty_levels()
    whole, shrunk = Spread(data), shrunk_columns(model, data, len(parts))
    for part, columns in enumerate(by_part(model.covariates, parts, "covariates", None)):
        if columns is not None:
            used[part] = data.columns.select(columns, "covariates")
        if empty[part]:
            held[part] = "no_events"
            continue
        rows = subsets[part] if subsets else None
        spread = whole if rows is None else Spread(data, rows)
        held[part, spread.aliased(used[part] & ~idle, shrunk)] = "collinear"
        held[part, idle] = "empty_level"
    return Usage(used, held)


def shrunk_columns(model: Any, data: Data, n_parts: int) -> Array:
    """Which columns of the design have a penalty. The others must not be too many."""
    shrunk = model.alpha * penalty_factors(model, data.columns) > 0
    check_size(n_parts * int((~shrunk).sum()))
    return shrunk


def penalty_factors(model: Any, columns: Columns) -> Array:
    """What `alpha` is multiplied by, for each column of the design."""
    given, factors = getattr(model, "penalty_factor", None), np.ones(len(columns.center))
    if given is None:
        return factors
    if isinstance(given, pd.Series):
        given = given.to_dict()
    elif not isinstance(given, Mapping):
        if np.shape(given) != (len(columns.names),):
            raise ValueError(
                "penalty_factor must be a dict from columns to factors, such as {'age': 0}, or "
                f"one number for each of the {len(columns.names)} columns of X."
            )
        values = as_numbers(given, "penalty_factor")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("penalty_factor must hold finite numbers of at least 0.")
        return values[columns.sources()]
    # Columns with one factor are looked up together, as there may be thousands.
    by_factor: dict[float, list[Any]] = {}
    for column, factor in given.items():
        checked = check_number(f"penalty_factor[{column!r}]", factor, 0.0)
        by_factor.setdefault(checked, []).append(column)
    named = np.zeros(len(factors), dtype=bool)
    for factor, own in by_factor.items():
        chosen = columns.select(own, "penalty_factor")
        if (chosen & named).any():
            raise ValueError("penalty_factor gives one column two factors. Name each once.")
        factors[chosen], named = factor, named | chosen
    return factors


def penalty_space(model: Any, data: Data, free: Array, penalised: Array) -> Space:
    """`penalised` marks the slots of the design's columns, which come in order, part by part.

    The solver's loss is per unit of the rows' weight, and `alpha` is per subject.
    """
    factors = np.zeros(len(free))
    factors[penalised] = np.resize(penalty_factors(model, data.columns), penalised.sum())
    alpha = model.alpha * data.target.size / data.target.weight.sum()
    return Space.of(free, factors, alpha, model.l1_ratio)


def specify(model: Any, data: Data, parts: Any, settings: Any, **more: Any) -> Specification:
    weight, names = data.target.weight, [plain(part) for part in parts]
    sums = (weight * data.target.row_hash) @ data.rows.design / weight.sum()
    more["sketch"] = None if model.alpha > 0 else column_sketch(data)
    return Specification(names, settings, model.alpha > 0, row_sums(data.target), sums, **more)


class Equations(NamedTuple):
    """A score, minus its derivative, and its variance as the rows' own scores give it."""

    score: Array
    information: Array
    meat: Array


@dataclass(frozen=True)
class Problem:
    """A regression that is set up on its training rows. `model` is the estimator: its settings."""

    model: Any
    data: Data
    specification: Specification
    usage: Usage
    space: Space
    start: Array

    def coefficient_entries(self, part: int, x: Array, slots: Array) -> list[Entry]:
        """A part's coefficients in the units of `X`. `slots` has one for each design column."""
        label, columns, held = self.specification.parts[part], self.data.columns, self.usage.held
        names, cells, slopes = columns.design_names(), columns.in_design(), 1.0 / columns.scale
        own = np.flatnonzero(self.usage.used[part])
        values = x[slots[own]] * slopes[own]
        by_column = (own, slots[own], values, slopes[own], cells[own], held[part, own])
        listed = zip(*(each.tolist() for each in by_column), strict=True)
        return [
            Entry(label, Term(names[j]), value, {slot: slope}, cell, (code,) if code else ())
            for j, slot, value, slope, cell, code in listed
        ]

    def at_origin(
        self, x: Array, intercept: int, slots: Array, columns: Array | slice = slice(None)
    ) -> tuple[float, dict[int, float]]:
        """A linear predictor at X = 0, and its gradient. `slots` are those of some `columns`."""
        shift = -(self.data.columns.center / self.data.columns.scale)[columns]
        gradient = {intercept: 1.0} | dict(zip(slots.tolist(), shift.tolist(), strict=True))
        return float(x[intercept] + x[slots] @ shift), gradient

    def curvature(self, solution: Solution, constraints: Array | None = None) -> Curvature:
        if not np.isfinite(solution.value):
            raise ValueError(
                f"{type(self.model).__name__} cannot be fitted: {FAILURES[solution.failure]}. Look "
                "for extreme times or weights, or use a simpler model."
            )
        return curvature(solution, self.space, float(self.data.target.weight.sum()), constraints)

    def report(
        self,
        entries: list[Entry],
        solution: Solution,
        found: Curvature,
        sandwich: Array | None,
        curves: Callable[[Centred], Curves],
        at_limit: Any = (),
        **fields: Any,
    ) -> Fit:
        """The fit at a solution. The slots `at_limit` are on bounds that stand for infinity."""
        x, weight, free = solution.x, self.data.target.weight, self.space.free
        jacobian = np.zeros((len(entries), len(x)))
        cells = [row * len(x) + slot for row, each in enumerate(entries) for slot in each.gradient]
        jacobian.put(cells, [slope for each in entries for slope in each.gradient.values()])
        jacobian *= free
        # Each coefficient depends on one slot, which pays once there are many.
        left = sparse.csr_array(jacobian) if len(x) > _MANY_SLOTS else jacobian
        naive = left @ (left @ found.inverse).T
        covariances = [naive] if sandwich is None else [left @ (left @ sandwich).T, naive]
        # Where a parameter is on its way to infinity, the others follow it along their profile.
        far = [slot for slot in at_limit if abs(x[slot]) >= 1.0]
        follow = (np.arange(len(x))[:, None] == far) - found.inverse @ solution.at.hessian[
            :, far
        ] * weight.sum()
        follow = np.nan_to_num(follow * x[far])
        moved = _GOES_WITH * np.sqrt(np.abs(np.diag(naive))) < np.abs(jacobian @ follow).T
        runs_off = jacobian[:, list(at_limit)].any(axis=1) | moved.any(axis=0)
        diagnostics = self._judge(entries, jacobian, naive, solution, found, runs_off)
        if solution.failure:
            diagnostics.append(Diagnostic("not_converged", details={"failure": solution.failure}))
        if getattr(solution, "constrained", False):
            diagnostics.append(Diagnostic("active_constraint"))
        if not self.data.sampling.survey and (weight != np.round(weight)).any():
            diagnostics.append(Diagnostic("fractional_weights"))
        if sandwich is not None and not self.data.wide:
            diagnostics += few_units(entries, self.data)
        by_subject = self.model.alpha > 0 or (
            sandwich is not None and self.data.sampling.cluster is None
        )
        if by_subject and self.data.target.looks_cut:
            diagnostics.append(Diagnostic("cut_rows", details={"what": "the fit"}))
        covariance = found.inverse if sandwich is None else sandwich
        centred = Centred(x, free, covariance, found.inverse, np.hstack([found.flat, follow]))
        estimates = estimates_of(entries, *covariances)
        fields |= {"estimates": estimates, "specification": self.specification}
        fit = Fit.of(self.data, curves(centred), **fields).with_diagnostics(diagnostics)
        return fit.with_statistics(n_iter=max(solution.n_iter, 1), n_parameters=found.n_parameters)

    def _judge(
        self,
        entries: list[Entry],
        jacobian: Array,
        naive: Array,
        solution: Solution,
        found: Curvature,
        runs_off: Array,
    ) -> list[Diagnostic]:
        """Find the entries whose figures are not to be trusted."""
        x, space, diagnostics = solution.x, self.space, []
        scale, pinned = np.maximum(1.0, np.abs(x)), space.pinned(x)
        size = np.linalg.norm(jacobian * scale, axis=1)
        drifts: Array = np.abs(jacobian @ found.flat) > _DRIFT * size[:, None]
        # A flat direction that leaves the shapes alone is a separation, and any other a ridge.
        shaped = np.isfinite(space.lower) | np.isfinite(space.upper)
        separating: Any = (np.abs(found.flat.T / scale)[:, shaped] < _DRIFT).all(axis=1)
        lost = {entries[row].part for row in np.flatnonzero(runs_off)}
        reach = np.ptp(self.data.rows.design, axis=0) if solution.failure else None
        in_design, depends = self.data.columns.in_design(), jacobian != 0
        resting, drifting = np.asarray([~(depends & ~pinned).any(axis=1), drifts.any(axis=1)])
        loose = (np.sqrt(np.abs(np.diag(naive))) > _LOOSE * size).tolist()
        firsts = depends.argmax(axis=1).tolist() if len(x) else [0] * len(entries)
        for row, (entry, slot) in enumerate(zip(entries, firsts, strict=True)):
            codes, coefficient = list(entry.codes), entry.column >= 0
            if held := any(code in HELD for code in codes):
                pass
            elif runs_off[row]:
                codes.append("runs_off")
            elif resting[row]:
                codes.append("lasso_zero" if coefficient else "on_bound")
            elif drifting[row]:
                apart = coefficient and drifts[row, separating].any() and entry.part not in lost
                # Under an L1 penalty nothing runs off, but copies of a column can trade places.
                unbounded = abs(x[slot]) > _DRIFT and not space.l1[slot]
                codes.append("separation" if apart and unbounded else "flat")
            elif entry.part in lost:
                codes.append("other_term_runs_off")
            elif loose[row]:
                codes.append("nearly_flat")
            if coefficient and not held and not resting[row]:
                if space.l1[slot] or space.l2[slot]:
                    codes.append("lasso" if space.l1[slot] else "ridge")
                span = 0.0 if reach is None else reach[np.searchsorted(in_design, entry.column)]
                if abs(x[slot]) * span > _RUNAWAY and "separation" not in codes:
                    codes.append("separation")
            diagnostics += [Diagnostic(code, plain(entry.part), entry.term.name) for code in codes]
        return diagnostics
