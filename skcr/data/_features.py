"""From a raw table to the columns that trees split, and to the terms of an additive model."""

from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.targets._labels import key
from skcr.targets._vectors import weighted_quantile

# The quantiles that describe a column. Beyond the outer two its terms are constant, so that one
# wild value can bend neither a fit nor a prediction.
_QUANTILES = np.array([0.005, *np.arange(1, 10) / 10, 0.995])
# Cosines of a value's quantile, of so many frequencies, give a column's smooth terms.
_FREQUENCIES = np.arange(1, 5)
# A table with more numeric columns than this has too few rows to curve each of them.
_MOST_CURVED = 200
# Scaled values are rounded to this, so that the rounding in a change of units leaves no trace.
_RESOLUTION = 2.0**-24


def _rounded(values: Array) -> Array:
    return np.round(np.clip(values, -1e30, 1e30) / _RESOLUTION) * _RESOLUTION


def _describe(values: Array, weight: Array) -> tuple[float, float, Array]:
    """A numeric column's median, its spread, and its quantiles in those terms."""
    quantiles = weighted_quantile(values, weight, _QUANTILES)
    if quantiles[0] == quantiles[-1]:
        quantiles[[0, -1]] = values.min(), values.max()
    center, width = quantiles[len(quantiles) // 2], quantiles[-1] - quantiles[0]
    if width <= 1e-13 * abs(center):
        return center, np.inf, np.zeros(len(quantiles))
    scaled = (np.clip(values, quantiles[0], quantiles[-1]) - center) / width
    variance = np.average((scaled - np.average(scaled, weights=weight)) ** 2, weights=weight)
    # Two standard deviations put a number on the footing of an indicator (Gelman 2008).
    scale = width * (1.0 if len(np.unique(scaled)) <= 2 else 2.0 * np.sqrt(variance))
    return center, scale, _rounded((quantiles - center) / scale)


@record("features")
class Features:
    """How each column of a raw design is scaled and expanded. It depends on no unit, and on no
    order of rows or of levels.

    Attributes
    ----------
    center, scale : arrays of shape (columns,)
    knots : array of shape (columns, quantiles)
        A numeric column's scaled quantiles.
    levels : dict
        From a category's position to its levels' numbers: alphabetical, and NaN without rows.
    incomplete : boolean array of shape (columns,)
        Whether a column had missing values.
    """

    center: Array
    scale: Array
    knots: Array
    levels: dict[int, Array]
    incomplete: Array

    @classmethod
    def of(cls, design: Array, weight: Array, levels: list[list[Any] | None]) -> "Features":
        size, known = design.shape[1], ~np.isnan(design)
        center, scale, knots = np.zeros(size), np.ones(size), np.zeros((size, len(_QUANTILES)))
        numbers = {}
        for j, own in enumerate(levels):
            values = design[known[:, j], j]
            if own is not None:
                seen = np.unique(values).astype(np.intp)
                numbers[j] = np.full(len(own), np.nan)
                numbers[j][seen[np.argsort([key(own[i]) for i in seen])]] = np.arange(len(seen))
            elif len(values):
                center[j], scale[j], knots[j] = _describe(values, weight[known[:, j]])
        return cls(center, scale, knots, numbers, np.logical_not(known.all(axis=0)))

    def scaled(self, design: Array) -> Array:
        """What the trees see, in the shape of `design`. Missing values stay NaN."""
        out = _rounded((design - self.center) / self.scale)
        for j, numbers in self.levels.items():
            out[:, j] = np.append(numbers, np.nan)[np.nan_to_num(design[:, j], nan=-1).astype(int)]
        return out

    def terms(self, scaled: Array) -> tuple[Array, Array, Array]:
        """The additive model's matrix; and for each term its column, and whether it is smooth.

        A number has a line and smooth terms, with the median for a missing value. Each level has
        an indicator, and so has being missing.
        """
        numeric = np.setdiff1d(np.arange(len(self.center)), list(self.levels))
        lines = np.clip(np.nan_to_num(scaled[:, numeric]), *self.knots[numeric][:, [0, -1]].T)
        incomplete = np.flatnonzero(self.incomplete)
        blocks = [(lines, numeric), (np.isnan(scaled[:, incomplete]), incomplete)]
        for j, numbers in self.levels.items():
            count = np.isfinite(numbers).sum()
            blocks.append((scaled[:, [j]] == np.arange(count), np.full(count, j)))
        n_plain = sum(len(source) for _, source in blocks)
        for j, line in zip(numeric, lines.T, strict=True) if len(numeric) <= _MOST_CURVED else ():
            knots, tied = np.unique(self.knots[j], return_inverse=True)
            if len(knots) > 2:
                share = np.interp(line, knots, np.bincount(tied, _QUANTILES) / np.bincount(tied))
                # Faster waves are smaller, so that one ridge penalty favours smooth curves.
                waves = np.cos(np.pi * np.outer(share, _FREQUENCIES)) / _FREQUENCIES
                blocks.append((waves, np.full(len(_FREQUENCIES), j)))
        matrices, sources = zip(*blocks, strict=True)
        source = np.concatenate(sources)
        return np.hstack(matrices), source, np.arange(len(source)) >= n_plain
