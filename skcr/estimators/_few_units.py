"""A sandwich is the spread of the units' own residuals, and a few units show too little of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.data._read import Data, Sampling
from skcr.diagnostics._codes import Diagnostic
from skcr.results._estimates import Entry

# With fewer clusters, a normal 95% interval covers less than nine times in ten.
_FEW_CLUSTERS = 10
# With fewer units at a level, it covers less than three times in four; with one, hardly ever.
_FEW_AT_LEVEL = 4
# The rows that are enough to show that most columns have more than two values.
_GLANCE = 32


def _two_valued(values: Array) -> Array:
    return ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)


def _levels(data: Data) -> Iterator[tuple[list[int], Array]]:
    """The rows at each level of a category or a two-valued column, and the design's columns
    whose coefficients rest on them.
    """
    design, sources = data.rows.design, data.columns.sources()
    candidates = np.flatnonzero(_two_valued(design[:_GLANCE]))
    for source in np.unique(sources[candidates]):
        own = np.flatnonzero(sources == source).tolist()
        reference, first = np.ones(len(design), dtype=bool), None
        for column in own:
            values = design[:, column]
            if not _two_valued(values):
                break
            reference &= ~(above := values > values.min())
            if above.any():
                first = above if first is None else first
                yield [column], above
        else:
            # If the first level has no rows, the first that has some stands in for it.
            yield own, reference if reference.any() or first is None else first


def _about(code: str, columns: list[int], entries: list[Entry], data: Data) -> list[Diagnostic]:
    cells = set(data.columns.in_design()[columns].tolist())
    estimated = (each for each in entries if each.column in cells and not each.codes)
    return [Diagnostic(code, each.part, each.term.name) for each in estimated]


def _copies(sampling: Sampling) -> Array:
    """How many independent units each row's own unit stands for."""
    repeats = sampling.weight if sampling.repeats is None else sampling.repeats
    return np.ones(len(repeats)) if sampling.survey else np.maximum(repeats, 1.0)


def few_units(entries: list[Entry], data: Data) -> list[Diagnostic]:
    """Whether a sandwich, or a coefficient's part of it, rests on too few subjects or clusters."""
    cluster, copies = data.sampling.cluster, _copies(data.sampling)
    if cluster is not None:
        by_unit = np.zeros(cluster.max() + 1)
        by_unit[cluster] = copies
        if data.sampling.survey and (count := np.count_nonzero(by_unit)) < _FEW_CLUSTERS:
            return [Diagnostic("few_clusters", details={"count": int(count)})]

    def units(rows: Array) -> float:
        if cluster is None:
            return float(copies @ rows)
        return float(by_unit @ (np.bincount(cluster, rows) > 0))

    thin = {j for own, rows in _levels(data) if units(rows) < _FEW_AT_LEVEL for j in own}
    return _about("few_at_level", sorted(thin), entries, data) if thin else []


def levels_without_cases(entries: list[Entry], data: Data, until: float) -> list[Diagnostic]:
    """Where no one at a level has a cause, their pseudo-observations are all near 0.

    Censoring keeps them off 0 itself, so nothing runs off, and their spread is far too small.
    """
    target = data.target
    found: dict[tuple[Any, str | None], Diagnostic] = {}
    cases = [(label, target.cases(label) & (target.time <= until)) for label in target.labels]
    for columns, rows in _levels(data):
        for label in (label for label, own in cases if own.any() and not (own & rows).any()):
            part = [each for each in entries if each.part == label]
            found |= {
                (each.part, each.term): each
                for each in _about("level_without_cases", columns, part, data)
            }
    return list(found.values())
