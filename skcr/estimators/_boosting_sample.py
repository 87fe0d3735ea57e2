"""One cause's training rows, in an order and in folds that depend only on what they hold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skcr._arrays import divide
from skcr._common import Array

# Rows are the cells of a table of counts if they fill this share of covariates × outcomes.
_FULL_TABLE = 0.6
# A row is shared among the folds if it stands for so many people in each.
_IN_EACH_FOLD = 2
# The best of many fits gains a little by chance. A more flexible model has to raise the held-out
# log-likelihood by this much, which is a likelihood ratio of 20.
EVIDENCE = 3.0


def pattern_hash(scaled: Array) -> Array:
    """A number for each row that depends only on the ranks of its values."""
    ranks = pd.DataFrame(scaled).rank(method="dense").fillna(0).to_numpy(dtype=np.uint64)
    factors = pd.util.hash_array(np.arange(1, scaled.shape[1] + 1)) | np.uint64(1)
    return pd.util.hash_array(ranks @ factors)


@dataclass(frozen=True)
class Sample:
    """Row i is at risk at the event times numbered from `start[i]` up to, but without, `stop[i]`.

    `rows` has each one's place in the training table, and `fold` the fold that holds it out.
    """

    rows: Array
    start: Array
    stop: Array
    failed: Array
    weight: Array
    fold: Array
    n_folds: int
    n_times: int

    @classmethod
    def of(
        cls,
        given: "Sample",
        pattern: Array,
        subject: Array | None,
        seed: int | None,
    ) -> "Sample":
        """Merge equal subjects into one with their total weight, sort them, and deal the folds.

        So a weight is the row repeated, and no copy of a held-out subject is trained on. Without a
        `seed`, the `given` folds stay.
        """
        n_folds = given.n_folds
        outcome = pd.DataFrame({"x": pattern, "a": given.start, "b": 2 * given.stop + given.failed})
        content = pd.util.hash_pandas_object(
            outcome if seed is not None else outcome.assign(fold=given.fold), index=False
        ).to_numpy()
        whole = content
        if subject is not None:
            sums = np.zeros(subject.max() + 1, dtype=np.uint64)
            np.add.at(sums, subject, content)
            whole = sums[subject]
        unit = np.unique(whole, return_inverse=True)[1]
        order = np.lexsort((given.weight, content, unit))
        new = np.append(True, (np.diff(unit[order]) != 0) | (np.diff(content[order]) != 0))
        first, weight = order[new], np.add.reduceat(given.weight[order], np.flatnonzero(new))
        fold = (given.fold if seed is None else _deal(unit, given, seed))[first]

        crowd, unit_weight = _crowds(outcome.iloc[first], weight, given.failed[first], n_folds)
        crowd &= seed is not None
        pieces = np.where(crowd, n_folds, 1)
        weight = weight / unit_weight / pieces
        first, weight, fold = (np.repeat(each, pieces) for each in (first, weight, fold))
        fold[np.repeat(crowd, pieces)] = np.tile(np.arange(n_folds), crowd.sum())
        own = (given.rows[first], given.start[first], given.stop[first], given.failed[first])
        return cls(*own, weight, fold, n_folds, given.n_times)

    def failures(self, weight: Array) -> Array:
        """The weight of the events at each time."""
        return np.bincount(self.stop[self.failed] - 1, weight[self.failed], self.n_times)

    def at_risk(self, weight: Array) -> Array:
        """The weight at risk at each time."""
        size = self.n_times + 1
        change = np.bincount(self.stop, weight, size) - np.bincount(self.start, weight, size)
        # Taking late entrants away can round a small risk set below its own failures.
        return np.maximum(np.cumsum(change[:0:-1])[::-1], self.failures(weight))

    def breslow(self, log_risk: Array) -> Array:
        """The jumps of the baseline hazard."""
        return divide(self.failures(self.weight), self.at_risk(self.weight * np.exp(log_risk)))

    def exposure(self, jumps: Array) -> Array:
        """Each row's baseline hazard while it is at risk."""
        cumulative = np.append(0.0, np.cumsum(jumps))
        return cumulative[self.stop] - cumulative[self.start]

    def by_period(self, edges: Array) -> tuple["Sample", Array, Array]:
        """A row for each period entered; the row that each comes from; and its period.

        Period p has the event times numbered from `edges[p]` up to `edges[p + 1]`.
        """
        start = np.maximum(self.start[:, None], edges[:-1])
        stop = np.minimum(self.stop[:, None], edges[1:])
        row, period = np.nonzero(start < stop)
        start, stop = start[row, period], stop[row, period]
        failed = self.failed[row] & (stop == self.stop[row])
        own = (self.rows[row], start, stop, failed, self.weight[row], self.fold[row])
        return Sample(*own, self.n_folds, self.n_times), row, period


def _crowds(rows: pd.DataFrame, weight: Array, failed: Array, n_folds: int) -> tuple[Array, float]:
    """Which distinct rows stand for many people who happen to agree; and the weight that carries
    one person's information, so that penalties do not depend on the scale of the weights.

    With discrete covariates and coarse times, one row can be a large part of the cohort. Held out
    at once, it would make every model look wrong, so all folds share it.
    """
    if not failed.any():
        return np.zeros(len(rows), dtype=bool), 1.0
    alike = pd.factorize(rows["x"])[0]
    cells = (alike.max() + 1.0) * len(rows[["a", "b"]].drop_duplicates())
    is_table = len(rows) >= _FULL_TABLE * cells
    person = min(1.0, weight.min()) if is_table else np.median(weight[failed])
    crowd = (np.bincount(alike)[alike] > 1) & (weight >= _IN_EACH_FOLD * n_folds * person)
    # Kish's effective sample size, for the events.
    return crowd, np.average(np.where(crowd, person, weight)[failed], weights=weight[failed])


def _deal(unit: Array, given: Sample, seed: int) -> Array:
    """Each row's fold. Units with like outcomes go to different folds, in a random order."""
    n_folds, random = given.n_folds, np.random.default_rng(seed)
    end = np.zeros(unit.max() + 1, dtype=np.intp)
    np.maximum.at(end, unit, given.stop + given.failed * (given.n_times + 1))
    hands = np.tile(np.arange(n_folds), (len(end) // n_folds + 1, 1))
    fold = np.empty(len(end), dtype=np.intp)
    fold[np.argsort(-end, kind="stable")] = random.permuted(hands, axis=1).ravel()[: len(end)]
    return fold[unit]
