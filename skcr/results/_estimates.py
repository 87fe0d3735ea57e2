"""A fit's parameters as they are reported: values, covariance, status, and the summary table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skcr._common import Array, check_number, plain
from skcr._public import record
from skcr.diagnostics._codes import CODES, ESTIMATED, FIXED, HELD, Diagnostic, message
from skcr.distributions._parameters import Term

ASSOCIATION = "(association)"

# A scale's transform, the inverse, and the transform's derivative.
_SCALES: dict[str, Any] = {
    "linear": (np.positive, np.positive, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "log1p": (np.log1p, np.expm1, lambda value: 1.0 / (1.0 + value)),
}


def normal_quantile(level: float) -> float:
    return float(ndtri(0.5 + check_number("level", level, 0.0, 1.0, strict=True) / 2))


@record("estimates")
class Estimates:
    """The reported parameters, each of which is estimated, fixed or unknown.

    Only the estimated ones have a `covariance`, and the others NaN. docs/storage.md has the fields.
    """

    parts: list[Any]
    terms: list[str]
    value: Array
    covariance: Array
    naive: Array | None
    status: Array
    held: Array
    column: Array
    null: Array
    scales: list[str]
    lower: Array
    upper: Array

    def index(self) -> pd.MultiIndex:
        # Levels in the order of appearance keep the index sorted, so that look-ups do not warn.
        (part_codes, parts), (term_codes, terms) = (
            pd.factorize(np.array(labels, dtype=object)) for labels in (self.parts, self.terms)
        )
        return pd.MultiIndex(
            [list(parts), list(terms)], [part_codes, term_codes], names=["part", "term"]
        )

    @cached_property
    def position(self) -> dict[tuple[Any, Any], int]:
        return {name: row for row, name in enumerate(zip(self.parts, self.terms, strict=True))}

    def rows(self, found: Diagnostic) -> list[int]:
        """The parameters that a diagnostic is about."""
        if found.term is not None:
            return [self.position[found.part, found.term]]
        return [row for row, part in enumerate(self.parts) if found.part in (None, part)]

    def judged(self, diagnostics: Sequence[Diagnostic]) -> "Estimates":
        """With the status that `diagnostics` give. A held parameter stays fixed."""
        status, held, covariance = self.status.copy(), self.held.copy(), self.covariance.copy()
        for found in diagnostics:
            if CODES[found.code].status != ESTIMATED:
                status[self.rows(found)] = CODES[found.code].status
                held[self.rows(found)] |= found.code in HELD
        status[held] = FIXED
        covariance[status != ESTIMATED] = covariance[:, status != ESTIMATED] = np.nan
        return replace(self, status=status, held=held, covariance=covariance)

    def notes(self, diagnostics: Sequence[Diagnostic]) -> Array:
        notes: list[list[str]] = [[] for _ in self.terms]
        for found in diagnostics:
            for row in self.rows(found) if CODES[found.code].note else ():
                notes[row].append(message(found))
        return np.array(["; ".join(own) for own in notes], dtype=object)

    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    def distance(self, rows: Array, nulls: Array) -> tuple[Array, Array]:
        """How far some estimates are from `nulls` on the scale of tests, and that scale's slope.

        The scale is the term's own, except for a cross-ratio, which is tested by its logarithm.
        """
        value = self.value[rows]
        ratio = np.array(
            [(self.terms[r], self.scales[r]) == (ASSOCIATION, "log") for r in rows], bool
        )
        gap, slope = value - nulls, np.ones(len(rows))
        gap[ratio], slope[ratio] = np.log(value[ratio] / nulls[ratio]), 1.0 / value[ratio]
        return gap, slope

    def summary(self, level: float, diagnostics: Sequence[Diagnostic]) -> pd.DataFrame:
        quantile, se = normal_quantile(level), self.se()
        lower, upper = np.empty((2, len(se)))
        with np.errstate(all="ignore"):
            for name in set(self.scales):
                forward, back, slope = _SCALES[name]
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
        return pd.DataFrame(table | {"note": self.notes(diagnostics)}, index=self.index())


class Entry(NamedTuple):
    """One reported parameter, as a function of the centred ones: its value and gradient by slot.

    A coefficient has its `column` in `coef_`. `codes` are the diagnostics known before the fit.
    """

    part: Any
    term: Term
    value: float
    gradient: dict[int, float]
    column: int = -1
    codes: tuple[str, ...] = ()


def estimates_of(entries: list[Entry], covariance: Array, naive: Array | None = None) -> Estimates:
    """The entries, all taken as estimated."""
    return Estimates(
        parts=[plain(entry.part) for entry in entries],
        terms=[entry.term.name for entry in entries],
        value=np.array([entry.value for entry in entries], dtype=np.float64),
        covariance=(covariance + covariance.T) / 2,
        naive=naive,
        status=np.full(len(entries), ESTIMATED),
        held=np.zeros(len(entries), dtype=bool),
        column=np.array([entry.column for entry in entries], dtype=np.intp),
        null=np.array([entry.term.null for entry in entries]),
        scales=[entry.term.scale for entry in entries],
        lower=np.array([entry.term.lower for entry in entries]),
        upper=np.array([entry.term.upper for entry in entries]),
    )
