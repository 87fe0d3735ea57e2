"""Find the columns whose coefficients the rows cannot determine."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from skcr._arrays import bin_sums, blocks, mean_squares, take_rows, weighted_gram
from skcr._common import Array
from skcr.data._read import Data

# The share of a column's variance that the earlier columns must leave unexplained.
_COLLINEAR = 1e-11
# Numbers in one block of a wide design.
_BLOCK = 1_000_000


def _about_means(design: Array, weight: Array, group: Array) -> Array:
    size = int(group.max()) + 1
    means = bin_sums(group, size, weight, design) / bin_sums(group, size, weight)[:, None]
    return design - take_rows(means, group)


class Spread:
    """How the columns vary within the strata, on all the training rows or on some `rows`."""

    def __init__(self, data: Data, rows: Array | None = None) -> None:
        own = slice(None) if rows is None else rows
        self.design, self.stratum = data.rows.design[own], data.rows.stratum[own]
        self.share = data.target.weight[own] / data.target.weight[own].sum()
        if data.wide:
            self.gram, parts = None, blocks(self.design.shape[1], len(self.design), _BLOCK)
            self.variance = np.concatenate(
                [mean_squares(self._within(j), self.share) for j in parts]
            )
        else:
            known = rows is None and not self.stratum.any()
            self.gram = data.correlation if known else self._gram(slice(None))
            self.variance = np.diag(self.gram)

    def _within(self, columns: Array | slice) -> Array:
        return _about_means(self.design[:, columns], self.share, self.stratum)

    def _gram(self, columns: Array | slice) -> Array:
        return weighted_gram(self._within(columns), self.share)

    def aliased(self, used: Array, shrunk: Array) -> Array:
        """The `used` columns that are constant or, unless a penalty makes them unique because they
        are `shrunk`, follow from earlier ones.
        """
        out = used & (self.variance <= _COLLINEAR)
        order = np.flatnonzero(used & ~out & ~shrunk)
        gram = self._gram(order) if self.gram is None else self.gram[np.ix_(order, order)]
        factor, failed = dpotrf(gram) if len(order) else (gram, 0)
        if not failed and (factor.diagonal() ** 2 > 2 * _COLLINEAR).all():
            return out
        # Cholesky in the order of the columns, passing over those with nothing left to explain.
        factor = np.zeros(gram.shape)
        for step, column in enumerate(order):
            rest = gram[step:, step] - factor[step:, :step] @ factor[step, :step]
            out[column] = rest[0] <= _COLLINEAR
            if not out[column]:
                factor[step:, step] = rest / np.sqrt(rest[0])
        return out
