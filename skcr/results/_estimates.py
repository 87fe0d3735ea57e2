"""A fit's parameters as they are reported: values, covariance, status, and the summary table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skcr._common import Array, check_number, check_result_size, plain
from skcr._public import record
from skcr.diagnostics._codes import CODES, ESTIMATED, FIXED, HELD, Diagnostic, message
from skcr.distributions._parameters import Term

ASSOCIATION = "(association)"
_ZERO = "lasso_zero"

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
    After a selection among many columns, the matrices have only the rows that are `covered`. The
    others are `held`, or else set to 0 by the L1 penalty, and have no diagnostic stored for that.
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
    covered: Array | None = None

    @property
    def _covered(self) -> Array | slice:
        return slice(None) if self.covered is None else self.covered

    def _dropped(self) -> Array:
        dropped = ~self.held
        dropped[self._covered] = False
        return np.flatnonzero(dropped)

    def lasso_zeros(self) -> list[Diagnostic]:
        """The diagnostics that are not stored."""
        return [Diagnostic(_ZERO, self.parts[r], self.terms[r]) for r in self._dropped().tolist()]

    def whole_covariance(self) -> Array:
        if self.covered is None:
            return self.covariance.copy()
        remedy = "Use coef_se_ or summary(), or fit again to the columns that were kept"
        check_result_size(len(self.value), len(self.value), remedy=remedy)
        out = np.full((len(self.value), len(self.value)), np.nan)
        out[np.ix_(self.covered, self.covered)] = self.covariance
        return out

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
        if not diagnostics:
            return self
        status, held, covariance = self.status.copy(), self.held.copy(), self.covariance.copy()
        for found in diagnostics:
            if CODES[found.code].status != ESTIMATED:
                status[self.rows(found)] = CODES[found.code].status
                held[self.rows(found)] |= found.code in HELD
        status[held] = FIXED
        without = status[self._covered] != ESTIMATED
        covariance[without] = covariance[:, without] = np.nan
        return replace(self, status=status, held=held, covariance=covariance)

    def notes(self, diagnostics: Sequence[Diagnostic]) -> Array:
        notes: list[list[str]] = [[] for _ in self.terms]
        for row in self._dropped().tolist():
            notes[row].append(CODES[_ZERO].note)
        for found in diagnostics:
            for row in self.rows(found) if CODES[found.code].note else ():
                notes[row].append(message(found))
        return np.array(["; ".join(own) for own in notes], dtype=object)

    def se(self) -> Array:
        se = np.full(len(self.value), np.nan)
        se[self._covered] = np.sqrt(np.maximum(np.diag(self.covariance), 0.0))
        return se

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


def among_zeros(
    some: Estimates, covered: Array, parts: list[Any], terms: list[str], column: Array
) -> Estimates:
    """Estimates as the `covered` rows of a longer list, whose others are coefficients of 0."""

    def spread(values: Any, rest: Any) -> Array:
        out = np.full(len(terms), rest, dtype=np.asarray(values).dtype)
        out[covered] = values
        return out

    plain_term = Term("")
    return replace(
        some,
        parts=parts,
        terms=terms,
        value=spread(some.value, 0.0),
        status=spread(some.status, FIXED),
        held=spread(some.held, False),
        column=column,
        null=spread(some.null, plain_term.null),
        scales=spread(np.array(some.scales, dtype=object), plain_term.scale).tolist(),
        lower=spread(some.lower, plain_term.lower),
        upper=spread(some.upper, plain_term.upper),
        covered=covered,
    )
