"""The middle of a partial likelihood's sandwich, built up one coefficient at a time."""

from collections import Counter

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array
from skcr.data._read import Cohort
from skcr.likelihoods._hazard_models import HazardModel
from skcr.likelihoods._partial_assembly import PartialFit

# From this many independent units on, their scores are most of a fit's memory, and are kept in
# single precision. They are multiplied and added in double, and their rounding averages out.
_MANY_UNITS = 100_000
# Well within what single precision holds.
_RANGE = 1e-20, 1e30
# Units in one block of the product.
_BLOCK = 4096


def _stored(terms: Array) -> Array:
    if len(terms) < _MANY_UNITS or not _RANGE[0] < max(terms.max(), -terms.min()) < _RANGE[1]:
        return terms
    return terms.astype(np.float32)


class Meat:
    """The variance of the score, from the rows' own scores."""

    def __init__(self, cohort: Cohort, size: int) -> None:
        self.sampling, self.size = cohort.sampling, size
        self._terms: dict[int, Array] = {}

    def add(self, hazards: HazardModel, fits: list[PartialFit]) -> None:
        """The scores of `fits`, which must be all that have their coefficients."""
        of_units = self.sampling.terms()
        sums: dict[int, Array] = {}
        to_come = Counter(slot for fit in fits for slot in fit.slots.tolist() * len(fit.causes))
        for fit in fits:
            for layer in range(len(fit.causes)):
                scores = hazards.scores(fit, layer)
                for slot in fit.slots.tolist():
                    sums[slot] = of_units(next(scores)) + sums.get(slot, 0.0)
                    to_come[slot] -= 1
                    if not to_come[slot]:
                        self._terms[slot] = _stored(sums.pop(slot))

    def total(self) -> Array:
        """Of all that was added, which is then forgotten."""
        out, (terms, self._terms) = np.zeros((self.size, self.size)), (self._terms, {})
        slots, gram = np.array(list(terms), dtype=np.intp), np.zeros((len(terms), len(terms)))
        for units in blocks(max(map(len, terms.values()), default=0), budget=_BLOCK):
            block = np.array([each[units] for each in terms.values()], dtype=np.float64)
            gram += block @ block.T
        out[np.ix_(slots, slots)] = gram
        return out
