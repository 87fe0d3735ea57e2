"""What the estimators with coefficients share: columns by part, penalties, and reporting a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcr._common import Array, check_count, check_number, listing, plain, warn
from skcr.base._design import aliased, within_groups
from skcr.base._estimates import NO_EVENTS, SEPARATES, Entry, report
from skcr.base._estimator import Estimator, Training
from skcr.base._storage import record
from skcr.distributions._parameters import Term
from skcr.fitting._covariance import Curvature
from skcr.fitting._newton import Evaluation, Solution, Space
from skcr.targets._labels import find

ALIASED = "constant or collinear with earlier columns: held at 0"
EMPTY_LEVEL = "a level has no training rows: held at 0, like the reference level"


def by_part(setting: Any, parts: list[Any], name: str, default: Any) -> list[Any]:
    """One value for each part, from one for all or from a dict by part."""
    if not isinstance(setting, dict):
        return [setting] * len(parts)
    given = {find(part, parts, f"A key of {name}, part", "parts"): v for part, v in setting.items()}
    if len(given) < len(setting):
        raise ValueError(f"{name} names one part twice: {listing(setting)}.")
    return [given.get(position, default) for position in range(len(parts))]


def merge_solutions(solutions: list[tuple[Array, Solution]], x: Array) -> Solution:
    """One solution from those of independent problems, each with the mask of its own slots."""
    x, gradient, hessian = x.copy(), np.zeros(len(x)), np.zeros((len(x), len(x)))
    for own, solution in solutions:
        x[own] = solution.x[own]
        if len(solution.at.gradient):
            gradient, hessian = gradient + solution.at.gradient, hessian + solution.at.hessian
    found = [solution for _, solution in solutions]
    return Solution(
        x,
        sum(solution.value for solution in found),
        Evaluation(sum(solution.at.value for solution in found), gradient, hessian),
        max(solution.n_iter for solution in found),
        next((solution.failure for solution in found if solution.failure), ""),
        any(solution.on_ridge for solution in found),
    )


@dataclass(frozen=True)
class Usage:
    """For each part and design column: whether the part has it, and why it is held at 0, if so."""

    used: Array
    held: Array

    @property
    def free(self) -> Array:
        return self.used & (self.held == "")


@record("fit")
@dataclass
class Fit:
    """The solver's parameters with their covariance, and what tests between fits need."""

    parts: list[Any]
    x: Array
    free: Array
    covariance: Array
    inverse_information: Array
    n_parameters: float
    penalised: bool
    constrained: bool
    # The total weight, and sums that tell whether two fits have the same rows and columns.
    row_sums: Array
    column_sums: Array
    # Terms that the settings fix, as (part, term, value).
    fixed: list[tuple[Any, str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Equations:
    """A score, minus its derivative, and its variance as the rows' own scores give it."""

    score: Array
    information: Array
    meat: Array


@dataclass(frozen=True)
class ScoreSetting:
    """A model that is set up but not fitted, with its `equations` at any parameters."""

    start: Array
    space: Space
    parts: list[Any]
    fixed: list[tuple[Any, str, float]]
    equations: Callable[[Array], Equations]


def row_sums(target: Any) -> Array:
    return np.array([target.weight.sum(), target.weight @ target.row_hash])


class Regression(Estimator):
    """An estimator with a coefficient for each part and column."""

    alpha: float
    l1_ratio: float
    covariates: Any
    robust: bool
    max_iter: int
    tol: float
    _always_sandwich: ClassVar[bool] = False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("alpha", self.alpha, 0.0)
        check_number("l1_ratio", self.l1_ratio, 0.0, 1.0)
        check_number("tol", self.tol, 0.0, strict=True)
        check_count("max_iter", self.max_iter, 1)
        if not (self.covariates is None or isinstance(self.covariates, dict)):
            raise ValueError(
                "covariates must be a dict from a part of the model to its columns, such as "
                f"{{1: ['age']}}; got {self.covariates!r}."
            )

    def _n_parts(self, target: Any) -> int:
        return len(target.labels)

    def _wants_sandwich(self, data: Training) -> bool:
        return self._always_sandwich or data.sampling.survey

    def _usage(
        self, data: Training, parts: list[Any], empty: Any, subsets: list[Any] | None = None
    ) -> Usage:
        """Which columns each part can estimate, on the rows of its subset (None: on all)."""
        design, weight, stratum = data.rows.design, data.target.weight, data.rows.stratum
        used = np.ones((len(parts), design.shape[1]), dtype=bool)
        held = np.full(used.shape, "", dtype=object)
        idle = self._columns.empty_levels()
        whole = within_groups(design, weight, stratum) if stratum.any() else data.correlation
        for part, columns in enumerate(by_part(self.covariates, parts, "covariates", None)):
            if columns is not None:
                used[part] = self._columns.select(columns, "covariates")
            if empty[part]:
                held[part] = NO_EVENTS
                continue
            rows, gram = subsets[part] if subsets else None, whole
            if rows is not None:
                gram = within_groups(design[rows], weight[rows], stratum[rows])
            held[part, aliased(gram, used[part] & ~idle, self.alpha > 0)] = ALIASED
            held[part, idle] = EMPTY_LEVEL
        return Usage(used, held)

    def _coefficient_entries(
        self, position: int, part: Any, usage: Usage, x: Array, slots: Array
    ) -> list[Entry]:
        """A part's coefficients in the units of `X`. `slots` has one for each design column."""
        columns = self._columns
        names, cells = columns.design_names(), columns.in_design()
        return [
            Entry(
                plain(part),
                Term(names[j]),
                x[slots[j]] / columns.scale[j],
                {int(slots[j]): 1.0 / columns.scale[j]},
                cell=(position, int(cells[j])),
                held=usage.held[position, j],
            )
            for j in np.flatnonzero(usage.used[position])
        ]

    def _at_origin(self, x: Array, intercept: int, slots: Array) -> tuple[float, dict[int, float]]:
        """A linear predictor at X = 0, and its gradient."""
        shift = -self._columns.center / self._columns.scale
        gradient = {intercept: 1.0} | dict(zip(slots.tolist(), shift.tolist(), strict=True))
        return float(x[intercept] + x[slots] @ shift), gradient

    def _publish(
        self,
        data: Training,
        parts: list[Any],
        entries: list[Entry],
        solution: Solution,
        space: Space,
        curvature: Curvature,
        sandwich: Array | None,
        *,
        endless: Array | None = None,
        constrained: bool = False,
    ) -> None:
        """Set the attributes of a fit, and warn about what needs it."""
        x, weight = solution.x, data.target.weight
        if not np.isfinite(solution.value):
            raise ValueError(
                f"{type(self).__name__} cannot be fitted: {solution.failure}. Look for extreme "
                "times or weights, or use a simpler model."
            )
        general = []
        if solution.failure:
            general.append("the fit did not converge")
        if constrained:
            general.append("active constraint: the total risk reaches 1 in some training rows")
        if not data.sampling.survey and (weight != np.round(weight)).any():
            general.append("fractional weights were read as frequencies; see robust=True")
        endless = np.zeros(len(x), dtype=bool) if endless is None else endless
        self._estimates = estimates = report(entries, x, space, curvature, sandwich, endless)
        for notes in estimates.notes:
            notes.extend(general)
        self.coef_names_ = np.array(self._columns.expanded()[0], dtype=object)
        self.coef_ = np.zeros((len(parts), len(self.coef_names_)))
        self.coef_se_ = np.full(self.coef_.shape, np.nan)
        for entry, se in zip(entries, estimates.se(), strict=True):
            if entry.cell:
                self.coef_[entry.cell], self.coef_se_[entry.cell] = entry.value, se
        self.converged_, self.n_iter_ = not solution.failure, max(solution.n_iter, 1)
        self._fitted = Fit(
            [plain(part) for part in parts],
            x,
            space.free,
            curvature.inverse if sandwich is None else sandwich,
            curvature.inverse,
            curvature.n_parameters,
            self.alpha > 0,
            constrained,
            row_sums(data.target),
            self._column_sums(data),
        )
        self._warn(data, entries, solution)

    def _column_sums(self, data: Training) -> Array:
        weight = data.target.weight
        return (weight * data.target.row_hash) @ data.rows.design / weight.sum()

    def _warn(self, data: Training, entries: list[Entry], solution: Solution) -> None:
        def named(note: str) -> list[str]:
            pairs = zip(entries, self._estimates.notes, strict=True)
            return list(dict.fromkeys(entry.term.name for entry, notes in pairs if note in notes))

        if columns := [name for name in named(ALIASED) if name not in named(SEPARATES)]:
            warn(
                f"X has constant or collinear columns: {listing(columns)}. Their coefficients are "
                "held at 0, without a standard error. Drop them to silence this."
            )
        if solution.failure:
            # A coefficient that spans this much on the log scale is on its way to infinity.
            reach = np.ptp(data.rows.design, axis=0) * self._columns.scale
            reach = dict(zip(self._columns.design_names(), reach, strict=True))
            for row, entry in enumerate(entries):
                wild = entry.cell and abs(entry.value) * reach[entry.term.name] > 300
                if wild and SEPARATES not in self._estimates.notes[row]:
                    self._estimates.distrust(row, SEPARATES)
                    self.coef_se_[entry.cell] = np.nan
        separation = ""
        if columns := named(SEPARATES):
            separation = (
                f"The column {listing(columns)} separates events from non-events, so its "
                "coefficient has no finite estimate. Set alpha > 0, merge levels, or drop it."
            )
        if solution.failure:
            remedy = separation or "Raise max_iter, set alpha > 0, or use a simpler model."
            message = f"{type(self).__name__} did not converge: {solution.failure}. {remedy}"
            warn(message, ConvergenceWarning)
        elif separation:
            warn(separation)

    def _set_criteria(self, log_likelihood: float, n_parameters: float, log_size: float) -> None:
        self.log_likelihood_ = float(log_likelihood)
        self.aic_ = float(2.0 * n_parameters - 2.0 * log_likelihood)
        self.bic_ = float(log_size * n_parameters - 2.0 * log_likelihood)
