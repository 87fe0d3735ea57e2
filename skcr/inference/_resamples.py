"""Draw subjects, or clusters of them, with replacement."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, warn
from skcr._parallel import take
from skcr.data._frames import to_pandas
from skcr.data._splittable import splittable
from skcr.exceptions import FitWarning
from skcr.results._composition import row_arguments, templates, unwrap, weight_keywords
from skcr.results._refit import has_hidden_folds
from skcr.targets._units import Units, read_any, with_field


@dataclass(frozen=True)
class Sample:
    """What a model is fitted to."""

    X: Any
    y: Any
    weight: Array | None = None
    cluster: Array | None = None
    # Rows that an inner search must keep together: a cluster, and the copies of one draw.
    groups: Array | None = None
    # In a resample, where each row came from.
    origin: Array | None = None


def _copies_as_weights(model: Any) -> bool:
    """Whether the model has folds that only a weight can keep a subject's copies together in."""
    estimators = [unwrap(each)[0] for each in templates(model)]
    hidden = [each for each in estimators if has_hidden_folds(each)]
    try:
        for learner in (each.estimator for each in hidden if hasattr(each, "estimator")):
            weight_keywords(learner, np.zeros(1))
    except ValueError:
        warn(
            "The learner has folds of its own and takes no weights, so copies of one subject fall "
            "on both sides of them, and it overfits the resamples. Put the search around the skcr "
            "estimator, and not inside it.",
            FitWarning,
        )
        return False
    return bool(hidden)


@dataclass(frozen=True)
class Resampler:
    """`live` has the rows of `sample` that have weight, and `units` says which are drawn as one."""

    sample: Sample
    target: Any
    live: Array
    units: Units
    # Whether a weight counts subjects, who are then drawn one by one.
    frequencies: bool
    copies_as_weights: bool

    @classmethod
    def of(cls, model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> "Resampler":
        sample_weight, cluster = row_arguments(model, X, y, sample_weight, cluster)
        copies_as_weights = _copies_as_weights(model)
        target = read_any(y := to_pandas(y), sample_weight)
        weight = None if sample_weight is None else target.weight
        live = np.flatnonzero(target.weight)
        if cluster is None:
            units = Units.of_subjects(target.take(live))
        else:
            subjects = Units.of_subjects(target)
            cluster = subjects.group_of_each(cluster, "cluster")[subjects.number]
            _, first, number = np.unique(cluster[live], return_index=True, return_inverse=True)
            units = Units(number, first, first)
        survey = cluster is not None or any(getattr(e, "robust", False) for e in templates(model))
        frequencies = weight is not None and not survey and not (weight % 1).any()
        sample = Sample(splittable(X, target), y, weight, cluster, cluster)
        return cls(sample, target, live, units, frequencies, copies_as_weights)

    def draw(self, random: Any) -> Sample:
        if self.frequencies:
            # A subject of weight 2 is two subjects, and each is drawn by itself.
            sizes = self.target.weight[self.live[self.units.first]]
            return self._weighted(random.multinomial(int(sizes.sum()), sizes / sizes.sum()), sizes)
        chosen = random.integers(len(self.units), size=len(self.units))
        if self.copies_as_weights:
            counts = np.bincount(chosen, minlength=len(self.units))
            return self._weighted(counts, np.ones(len(counts)))
        return self._repeated(chosen)

    def _weighted(self, counts: Array, sizes: Array) -> Sample:
        """Each unit that was drawn, once, with weights for `counts` in place of `sizes`."""
        drawn = counts[self.units.number] > 0
        rows, unit, sample = self.live[drawn], self.units.number[drawn], self.sample
        weight = self.target.weight[rows] / sizes[unit] * counts[unit]
        cluster = take(sample.cluster, rows)
        return Sample(take(sample.X, rows), take(sample.y, rows), weight, cluster, cluster, rows)

    def _repeated(self, chosen: Array) -> Sample:
        """The rows of the `chosen` units. One that was drawn twice becomes two."""
        sample, rows = self.sample, self.live[self.units.rows(chosen)]
        copy = np.repeat(np.arange(len(chosen)), np.bincount(self.units.number)[chosen])
        y = take(sample.y, rows)
        if self.target.subject is not None:
            pairs = copy * (self.target.subject.max() + 1) + self.target.subject[rows]
            y = with_field(y, "subject", pd.factorize(pairs)[0])
        cluster = None if sample.cluster is None else copy
        weight = take(sample.weight, rows)
        return Sample(take(sample.X, rows), y, weight, cluster, chosen[copy], rows)
