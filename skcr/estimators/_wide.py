"""Cox and Fine–Gray on many columns: find the few that a penalty keeps, and report on all."""

from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from skcr._common import Array, plain
from skcr.data._columns import MAX_COEFFICIENTS
from skcr.diagnostics._codes import Diagnostic
from skcr.estimators._regression import Usage
from skcr.likelihoods._hazard_models import HazardModel, Selection
from skcr.likelihoods._partial_assembly import PartialFit, PartialRegression
from skcr.likelihoods._partial_subsets import SubsetLoss
from skcr.results._estimates import among_zeros
from skcr.results._fit import Fit
from skcr.solver._lasso import ElasticNetPath
from skcr.solver._newton import Space


class Start(NamedTuple):
    """A point at or near the minimum, the steps that it took, and why it is none."""

    x: Array
    n_iter: int = 0
    failure: str = ""


class PartialPath:
    """The paths of some `groups` of partial likelihoods, which share no coefficient, as one."""

    def __init__(self, model: Any, groups: list[list[PartialRegression]], unit: Space) -> None:
        self.paths = []
        for group in groups:
            loss, own = SubsetLoss(group, len(unit.free)), np.zeros(len(unit.free), dtype=bool)
            own[loss.slots] = True
            self.paths.append(ElasticNetPath(loss, unit.only(own), model.tol, model.max_iter))

    def moved_to(self, multiple: float) -> Self:
        """At a multiple of the unit's penalty."""
        for path in self.paths:
            path.move_to(multiple)
        return self

    @property
    def x(self) -> Array:
        return np.sum([path.x for path in self.paths], axis=0)

    @property
    def failure(self) -> str:
        return next((path.failure for path in self.paths if path.failure), "")

    def null_gradient(self) -> Array:
        return np.sum([path.null_gradient for path in self.paths], axis=0)

    def fits(self) -> list[PartialFit]:
        return [fit for path in self.paths for fit in path.point.fits]

    def start(self) -> Start:
        return Start(self.x, max(path.n_iter for path in self.paths), self.failure)


def select(
    hazards: HazardModel, space: Space, x: Array, usage: Usage
) -> tuple[HazardModel, Array, Array]:
    """The model of the columns that the L1 penalty leaves at `x`; a mask of them; and its slots."""
    needed: Any = (space.free & ~space.pinned(x))[hazards.slots[:, : usage.used.shape[1]]].any(
        axis=0
    )
    needed[0] |= not needed.any()
    hazards = hazards.selected(needed)
    selection = cast(Selection, hazards.selection)
    if len(selection.slots) > MAX_COEFFICIENTS:
        raise ValueError(
            f"The penalty keeps {len(selection.columns)} columns, which have "
            f"{len(selection.slots)} coefficients, and the limit is {MAX_COEFFICIENTS}. Raise "
            "alpha or l1_ratio."
        )
    needed[selection.columns] = True
    return hazards, needed, selection.slots


def with_dropped_columns(fit: Fit, usage: Usage, kept: Array) -> Fit:
    """A fit to the `kept` columns, with the others among its estimates at 0."""
    some, labels = fit.estimates, fit.regression().parts
    names, cells = np.array(fit.columns.design_names(), dtype=object), fit.columns.in_design()
    # Each part begins with any term that is no coefficient, which counts as the column −1.
    listed = np.column_stack([np.zeros(len(labels), dtype=bool), usage.used])
    own_part = np.array([labels.index(part) for part in some.parts], dtype=np.intp)
    own_place = np.where(some.column < 0, 0, np.searchsorted(cells, some.column) + 1)
    listed[own_part, own_place] = True
    part, place = np.nonzero(listed)
    covered = listed.cumsum().reshape(listed.shape)[own_part, own_place] - 1
    terms = names[place - 1]
    terms[covered] = some.terms
    parts, column = [labels[k] for k in part.tolist()], np.append(-1, cells)[place]
    estimates = among_zeros(some, covered, parts, terms.tolist(), column)
    held = zip(*np.nonzero(usage.used & ~usage.free & ~kept), strict=True)
    found = [Diagnostic(usage.held[k, j], plain(labels[k]), names[j]) for k, j in held]
    return replace(fit, estimates=estimates).with_diagnostics(found)
