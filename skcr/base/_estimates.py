"""A fit's parameters as they are reported: values, covariance, notes, and the summary table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skcr._common import Array, check_number
from skcr.base._storage import record
from skcr.distributions._parameters import Term
from skcr.fitting._covariance import Curvature
from skcr.fitting._newton import Space

ON_BOUND = "on its bound: no standard error"
RUNS_OFF = "runs off: the maximum is at infinity, on a ridge, and this value is where it stopped"
FLAT = "flat direction or ridge: the data do not determine it"
SEPARATES = "flat direction: the column separates events from non-events, so this runs off"
NO_EVENTS = "no events in this part: its risk is held at zero, and this value means nothing"

# A scale's transform, the inverse, and the transform's derivative.
SCALES: dict[str, Any] = {
    "linear": (np.positive, np.positive, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "log1p": (np.log1p, np.expm1, lambda value: 1.0 / (1.0 + value)),
}


def normal_quantile(level: float) -> float:
    return float(ndtri(0.5 + check_number("level", level, 0.0, 1.0, strict=True) / 2))


@dataclass
class Entry:
    """One reported parameter, as a function of the solver's: its value and gradient by slot."""

    part: Any
    term: Term
    value: float
    gradient: dict[int, float]
    # For a coefficient, its place in `coef_`.
    cell: tuple[int, int] | None = None
    # Why it was not estimated, if it was not.
    held: str = ""
    notes: list[str] = field(default_factory=list)


@record("estimates")
@dataclass
class Estimates:
    """The reported parameters. Those without a standard error have NaN in `covariance`."""

    parts: list[Any]
    terms: list[str]
    value: Array
    covariance: Array
    # The inverse information, where `covariance` is a sandwich.
    naive: Array | None
    estimated: Array
    # Each one's column in `coef_`, or -1.
    column: Array
    null: Array
    scales: list[str]
    lower: Array
    upper: Array
    notes: list[list[str]]

    def index(self) -> pd.MultiIndex:
        # Levels in the order of appearance keep the index sorted, so that look-ups do not warn.
        (part_codes, parts), (term_codes, terms) = (
            pd.factorize(np.array(labels, dtype=object)) for labels in (self.parts, self.terms)
        )
        return pd.MultiIndex(
            [list(parts), list(terms)], [part_codes, term_codes], names=["part", "term"]
        )

    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    def distance(self, rows: Array, nulls: Array) -> tuple[Array, Array]:
        """How far some estimates are from `nulls` on the scale of tests, and that scale's slope.

        The scale is the term's own, except for a cross-ratio, which is tested by its logarithm.
        """
        value = self.value[rows]
        ratio = np.array(
            [(self.terms[r], self.scales[r]) == ("(association)", "log") for r in rows], bool
        )
        gap, slope = value - nulls, np.ones(len(rows))
        gap[ratio], slope[ratio] = np.log(value[ratio] / nulls[ratio]), 1.0 / value[ratio]
        return gap, slope

    def runs_off(self) -> bool:
        """Whether the maximum is at infinity."""
        return any("runs off" in note for notes in self.notes for note in notes)

    def distrust(self, row: int, note: str) -> None:
        """Withdraw a parameter's standard error."""
        self.covariance[row] = self.covariance[:, row] = np.nan
        self.notes[row].append(note)

    def summary(self, level: float) -> pd.DataFrame:
        quantile, se = normal_quantile(level), self.se()
        lower, upper = np.empty((2, len(se)))
        with np.errstate(all="ignore"):
            for name in set(self.scales):
                forward, back, slope = SCALES[name]
                rows = np.array(self.scales) == name
                centre, spread = forward(self.value[rows]), se[rows] * slope(self.value[rows])
                lower[rows] = back(centre - quantile * spread)
                upper[rows] = back(centre + quantile * spread)
            gap, slope = self.distance(np.arange(len(se)), self.null)
            z = gap / (slope * se)
            lower, upper = np.maximum(lower, self.lower), np.minimum(upper, self.upper)
            table = {"estimate": self.value, "se": se, "lower": lower, "upper": upper, "z": z}
            table |= {"p": 2.0 * ndtr(-np.abs(z)), "ratio": np.exp(self.value)}
            table |= {"ratio_lower": np.exp(lower), "ratio_upper": np.exp(upper)}
        notes = np.array(["; ".join(notes) for notes in self.notes], dtype=object)
        return pd.DataFrame(table | {"note": notes}, index=self.index())


def no_estimates() -> Estimates:
    none = np.empty(0)
    return Estimates([], [], none, np.empty((0, 0)), None, none, none, none, [], none, none, [])


def report(
    entries: list[Entry],
    x: Array,
    space: Space,
    curvature: Curvature,
    sandwich: Array | None,
    endless: Array,
) -> Estimates:
    """Carry the solver's covariance over to the entries, and note those not to be trusted.

    `endless` marks the slots that sit on a bound which stands in for infinity.
    """
    jacobian = np.zeros((len(entries), len(x)))
    for slopes, entry in zip(jacobian, entries, strict=True):
        slopes[list(entry.gradient)] = list(entry.gradient.values())
    jacobian *= space.free
    naive = jacobian @ curvature.inverse @ jacobian.T
    covariance = naive if sandwich is None else jacobian @ sandwich @ jacobian.T
    estimates = Estimates(
        parts=[entry.part for entry in entries],
        terms=[entry.term.name for entry in entries],
        value=np.array([entry.value for entry in entries], dtype=np.float64),
        covariance=(covariance + covariance.T) / 2,
        naive=None if sandwich is None else naive,
        estimated=np.array([not entry.held for entry in entries], dtype=bool),
        column=np.array([entry.cell[1] if entry.cell else -1 for entry in entries], dtype=np.intp),
        null=np.array([entry.term.null for entry in entries]),
        scales=[entry.term.scale for entry in entries],
        lower=np.array([entry.term.lower for entry in entries]),
        upper=np.array([entry.term.upper for entry in entries]),
        notes=[list(entry.notes) for entry in entries],
    )
    scale, pinned = np.maximum(1.0, np.abs(x)), space.pinned(x)
    size = np.linalg.norm(jacobian * scale, axis=1)
    drift = np.abs(jacobian @ curvature.flat).max(axis=1, initial=0.0) > 1e-3 * size
    loose = np.sqrt(np.abs(np.diag(naive))) > 30.0 * size
    # A flat direction that leaves the shapes alone is a separation, and any other a ridge.
    shaped = np.isfinite(space.lower) | np.isfinite(space.upper)
    separating = np.abs(curvature.flat[shaped].T / scale[shaped]).max(axis=1, initial=0.0) < 1e-3
    separated = (
        np.abs(jacobian @ curvature.flat[:, separating]).max(axis=1, initial=0) > 1e-3 * size
    )
    lost = {entry.part for entry, row in zip(entries, jacobian, strict=True) if row[endless].any()}
    for row, entry in enumerate(entries):
        slots = np.flatnonzero(jacobian[row])
        if entry.held:
            estimates.distrust(row, entry.held)
        elif endless[slots].any():
            estimates.distrust(row, RUNS_OFF)
        elif pinned[slots].all():
            estimates.distrust(row, "set to 0 by the L1 penalty" if entry.cell else ON_BOUND)
        elif drift[row]:
            apart = entry.cell and separated[row] and entry.part not in lost
            estimates.distrust(row, SEPARATES if apart and abs(x[slots[0]]) > 1e-3 else FLAT)
        elif entry.part in lost:
            estimates.notes[row].append("another term of this part runs off, and is taken as known")
        elif loose[row]:
            estimates.notes[row].append("nearly flat direction: the data hardly determine it")
        if entry.cell and not entry.held and not pinned[slots].all():
            if space.l1[slots].any():
                estimates.notes[row].append("L1 penalty: the interval and p ignore the selection")
            elif space.l2[slots].any():
                estimates.notes[row].append(
                    "ridge penalty: the interval and p ignore the shrinkage"
                )
    return estimates
