"""The variance of risks from cause-specific hazards, at many times for the cost of one.

The slope of cause c's risk at t by the hazard's jump at s <= t has the form a_c(s) + m_c(t) · b(s).
So a unit's influence on all risks follows from K + 1 running sums over the jumps. Such a sum
changes in two ways. While the unit is at risk, it falls in step with everyone else's, in proportion
to the unit's own risk. When the unit enters, fails or leaves, it takes a step of its own. Only
those steps need the units one by one, and each comes once, whatever the number of times.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skcr._arrays import accumulate
from skcr._common import Array
from skcr.likelihoods._risk_sets import Timeline
from skcr.results._conditional import slice_signs
from skcr.results._influence import TrainingInfluence

# Less than this is left by jumps that add up to 1 but for rounding.
_NONE_LEFT = 1e-12
# Subjects × jumps in one interval, so that its arrays stay in cache.
_INTERVAL = 60_000
# The most numbers in the memory of the units that take several steps, and in the sums by time.
_MEMORY = 20_000_000


class RiskSlopes:
    """For some subjects, who are event-free after `start` jumps each: a and b, and how they mix.

    `jumps` has the shape (causes, steps), and `risk` (periods, causes, subjects). `risks` and
    `at_start` are the subjects' predictions. In all else, subjects are along the last axis.
    """

    def __init__(
        self,
        jumps: Array,
        risk: Array,
        period: Array,
        product_limit: bool,
        start: Array,
        risks: Array,
        at_start: Array,
    ) -> None:
        self.baseline, self.risk, self.period = jumps, risk, period
        self.product_limit, self.start = product_limit, start
        risks, at_start, n_causes = risks.T, at_start.T, len(jumps)
        self.left = 1.0 - at_start[0].sum(axis=0)
        given = np.maximum(risks - at_start, 0.0) / self.left
        # Taken about the last risks, a and b do not cancel where a risk is near 1.
        self.last, self.last_given = np.maximum(risks[-1], at_start[0]), given[-1]
        causes = np.zeros((len(given), n_causes, n_causes + 1, len(start)))
        causes[:, :, :-1] = np.eye(n_causes)[:, :, None]
        causes[:, :, -1] = self.last_given - given
        causes *= given[:, :, None] > 0
        # Of shape (stops, slices, sums, subjects).
        self.mixing = np.einsum("sk,tkvm->tsvm", slice_signs(n_causes), causes)
        if product_limit:
            self.mixing[:, 0] = 0.0
            self.mixing[:, 0, -1] = np.minimum(given.sum(axis=1) - 1.0, 0.0) * given.any(axis=1)
        # After the steps so far: the event-free probability, and the risks less the last ones.
        self.free, self.so_far = np.ones(len(start)), -self.last

    def advance(self, steps: slice) -> None:
        """Go on over some steps, which are in one period."""
        self.steps, self.own_risk = steps, self.risk[self.period[steps.start]]
        jumps = self.baseline[:, steps].T[:, :, None] * self.own_risk
        whole, self.scaled = jumps.sum(axis=1), None
        free = np.empty((len(whole) + 1, len(self.start)))
        free[0], left = self.free, free[1:]
        # A jump adds `own` to its cause, and takes the share `later` from all that follows.
        if self.product_limit:
            exhausted = np.subtract(1.0, whole, out=left).min() < _NONE_LEFT
            if exhausted:
                left[full := left < _NONE_LEFT] = 0.0
            self.later, self.own = 1.0 / left, accumulate(np.multiply, free)[:-1]
            if exhausted:
                # Jumps that add up to more than 1 are scaled to 1, and leave nothing to follow.
                self.later[full] = 0.0
                self.own = self.own / np.maximum(whole, 1.0)
                self.scaled = jumps * (full * self.own / np.maximum(whole, 1.0))[:, None]
        else:
            np.exp(-whole, out=left)
            self.later, self.own = np.ones(whole.shape), accumulate(np.multiply, free)[:-1]
        if not free[-1].all():
            self.later[self.own == 0] = 0.0
        jumps *= self.own[:, None]
        jumps[0] += self.so_far
        self.risks = accumulate(np.add, jumps)
        self.free, self.so_far = free[-1], jumps[-1]

    def by_jumps(self, cause: int, steps: Array, out: Array) -> None:
        """Each a, and then b, for a cause's baseline at some of the present steps."""
        own, risk = steps - self.steps.start, self.own_risk[cause]
        later = np.multiply(self.later[own], risk, out=out[:, -1])
        np.multiply(self.risks[own], later[:, None], out=out[:, :-1])
        out[:, cause] += self.own[own] * risk
        if self.scaled is not None:
            out[:, :-1] -= self.scaled[own] * risk
        if self.start.any():
            # A jump before the start acts only through what the causes leave there.
            early = (later * (1.0 - self.last.sum(axis=0)) - out[:, :-1].sum(axis=1)) / self.left
            out[:, :-1] /= self.left
            shape = np.vstack([-self.last_given, np.ones(len(self.start))])
            np.copyto(out, early[:, None] * shape, where=steps[:, None, None] < self.start)


class JumpInfluence:
    """Each unit's influence on the jumps, as `jump_influence_matrix` has it, for all strata."""

    def __init__(self, source: TrainingInfluence) -> None:
        self.source, self.fits = source, source.fits
        self.keys = Timeline.of(source.cohort).distinct(source.cohort.target.observed)
        span = self.fits[0].sets.span
        self.periods = source.model.period_of(source.cohort.target.ranked.times[self.keys % span])
        self.matrices = [
            sparse.csc_array(source.units @ fit.jump_influence_matrix()) for fit in self.fits
        ]

    @cached_property
    def shared(self) -> list[Array]:
        """For each fit, the covariance of its jumps with the coefficients."""
        out = []
        for fit, matrix in zip(self.fits, self.matrices, strict=True):
            own, running = np.split(matrix.T @ self.source.on_coefficients, 2)
            for result, column in zip(own.T, running.T, strict=True):
                result += fit.jump_variance * fit.sets.runs.cumsum(column, backward=True)
            out.append(own)
        return out


class _Interval(NamedTuple):
    """The units that take a step of their own within an interval of the jumps.

    The first of them have taken one before, and are at the places `again` of a memory. Those at
    `keep` will take another. `exposure` is each unit's factor on what all share, after the step.
    """

    steps: sparse.csc_array
    again: Array
    keep: Array
    kept_at: Array
    exposure: Array
    earlier_exposure: Array
    # Σ exposure · exposureᵀ over all units, at the interval's end.
    exposure_gram: Array


def _gram(sums: Array, shape: tuple[int, ...]) -> Array:
    """From shape (units, sums × subjects) to (sums, sums, subjects)."""
    sums, out = sums.reshape(-1, *shape), np.empty((shape[0], *shape))
    for a in range(shape[0]):
        out[a, a:] = out[a:, a] = np.einsum("um,uvm->vm", sums[:, a], sums[:, a:])
    return out


class RunningSums:
    """The variances of sums over a stratum's jumps, up to each of the sorted `stops`."""

    def __init__(
        self, influence: JumpInfluence, stratum: int, stops: Array, n_subjects: int
    ) -> None:
        self.influence, self.stops, fits = influence, stops, influence.fits
        first = np.searchsorted(influence.keys, stratum * fits[0].sets.span)
        self.spans = [fit.sets.span_of(stratum) for fit in fits]
        self.steps = [
            np.searchsorted(influence.keys, fit.sets.keys[own]) - first
            for fit, own in zip(fits, self.spans, strict=True)
        ]
        # No interval spans a stop, or two periods.
        period = influence.periods[first : first + stops[-1]]
        regular = np.arange(0, stops[-1], max(_INTERVAL // n_subjects, 1))
        self.ends = np.unique(np.r_[regular, stops, np.flatnonzero(np.diff(period)) + 1])
        self.bounds = [np.searchsorted(steps, self.ends) for steps in self.steps]
        pieces, intervals = [], []
        for fit, matrix, own, steps in zip(
            fits, influence.matrices, self.spans, self.steps, strict=True
        ):
            columns = np.arange(own.start, own.stop)
            pieces.append(matrix[:, np.append(columns, columns + fit.sets.size)])
            intervals += [np.searchsorted(self.ends[1:], steps, side="right")] * 2
        # The second half of a fit's columns are its running sums, which all at risk share.
        half = np.repeat(np.arange(len(intervals)), list(map(len, intervals)))
        order = np.argsort(interval := np.concatenate(intervals), kind="stable")
        matrix = sparse.csc_array(sparse.hstack(pieces, format="csc"))[:, order]
        starts = np.searchsorted(interval[order], np.arange(len(self.ends)))
        self.intervals = self._plan(matrix, starts, np.where(half % 2, half // 2, -1)[order])
        by_time = len(stops) * (influence.source.model.slots.size + len(fits) ** 2)
        room = _MEMORY // ((self.n_kept + by_time) * (len(influence.source.model.slots) + 1))
        self.most_subjects = int(np.clip(room, 1, n_subjects))

    def _plan(self, matrix: sparse.csc_array, starts: Array, shared_by: Array) -> list[_Interval]:
        """Go back from the last stop, so that the exposures are sums and not differences.

        The columns from `starts` on are an interval's. `shared_by` has the fit of a running sum.
        """
        entries, n_fits, plan = matrix.tocoo(), len(self.steps), []
        unit, found = pd.factorize(entries.row)
        n_units, ends = len(found), matrix.indptr[starts]
        first, last = np.full(n_units, len(starts)), np.full(n_units, -1)
        interval = np.repeat(np.arange(len(starts) - 1), np.diff(ends))
        np.minimum.at(first, unit[: ends[-1]], interval)
        np.maximum.at(last, unit[: ends[-1]], interval)
        place, self.n_kept = np.cumsum(first < last) - 1, int((first < last).sum())

        def exposures(own: slice, rows: Array, size: int) -> Array:
            cells = rows * (n_fits + 1) + shared_by[entries.col[own]] + 1
            return np.bincount(cells, entries.data[own], size * (n_fits + 1)).reshape(
                size, n_fits + 1
            )[:, 1:]

        exposure = exposures(slice(ends[-1], None), unit[ends[-1] :], n_units).astype(float)
        gram = exposure.T @ exposure
        for number in reversed(range(len(starts) - 1)):
            own = slice(ends[number], ends[number + 1])
            ranked = unit[own] + n_units * (first[unit[own]] == number)
            units, rows = np.unique(ranked, return_inverse=True)
            again, units = place[units[units < n_units]], units % n_units
            columns = matrix.indptr[starts[number] : starts[number + 1] + 1] - own.start
            steps = sparse.csc_array(
                (entries.data[own], rows, columns), (len(units), len(columns) - 1)
            )
            after, keep = exposure[units], np.flatnonzero(last[units] > number)
            exposure[units] = before = after + exposures(own, rows, len(units))
            kept_at, earlier = place[units[keep]], before[: len(again)]
            plan.append(_Interval(steps, again, keep, kept_at, after, earlier, gram))
            gram = gram + before.T @ before - after.T @ after
        return plan[::-1]

    def _values(
        self, slopes: RiskSlopes, number: int, columns: Array, totals: Array, shared: Array
    ) -> Array:
        """An interval's a and b, and their running sums, in the order of its columns.

        It adds to `totals`, which are the sums' slopes by the coefficients and their covariances
        with them, and leaves each fit's last running sums in `shared`.
        """
        shape, width, used = slopes.mixing.shape[2:], shared.shape[1], 0
        values = np.empty((self.intervals[number].steps.shape[1], width))
        for place, fit in enumerate(self.influence.fits):
            low, high = self.bounds[place][number : number + 2]
            if low == high:
                continue
            own, running = values[used : used + 2 * (high - low)].reshape(2, high - low, width)
            past, used = (
                slice(*(self.spans[place].start + np.array([low, high]))),
                used + 2 * len(own),
            )
            for layer, (cause, slots) in enumerate(zip(fit.causes, fit.layer_slots, strict=True)):
                out = running if layer else own
                slopes.by_jumps(cause, self.steps[place][low:high], out.reshape(-1, *shape))
                totals[0, slots] += columns * (fit.jumps[past] @ out)
                if layer:
                    own += out
            both = np.hstack([fit.jump_slopes[past], self.influence.shared[place][past]]).T @ own
            totals[0, fit.slots] -= both[: len(fit.slots)]
            totals[1] += both[len(fit.slots) :]
            np.multiply(own, fit.jump_variance[past, None], out=running)
            running[0] += shared[place]
            shared[place] = accumulate(np.add, running)[-1]
        return values

    def variance(self, slopes: RiskSlopes, design: Array) -> Array:
        """Of each slice: shape (subjects, slices, stops)."""
        source, shape = self.influence.source, slopes.mixing.shape[2:]
        width, columns = int(np.prod(shape)), np.tile(design.T, shape[0])
        totals, memory = (
            np.zeros((2, source.model.slots.size, width)),
            np.empty((self.n_kept, width)),
        )
        shared, cross = np.zeros((2, len(self.steps), width))
        gram, out = np.zeros((shape[0], *shape)), np.zeros((*shape[::-1], len(self.stops)))
        for number, (interval, steps) in enumerate(
            zip(self.intervals, pairwise(self.ends), strict=True)
        ):
            slopes.advance(slice(*steps))
            new = interval.steps @ self._values(slopes, number, columns, totals, shared)
            if len(interval.again):
                old = memory[interval.again]
                new[: len(old)] += old
                gram -= _gram(old, shape)
                cross -= interval.earlier_exposure.T @ old
            memory[interval.kept_at] = new[interval.keep]
            gram += _gram(new, shape)
            cross += interval.exposure.T @ new
            for stop in np.flatnonzero(self.stops == steps[1]):
                mixing, partner = slopes.mixing[stop], 2.0 * cross + interval.exposure_gram @ shared
                common, partner, moved, crossed = (
                    np.einsum("svm,pvm->msp", mixing, each.reshape(-1, *shape))
                    for each in (shared, partner, *totals)
                )
                own = np.einsum("swm,swm->ms", np.einsum("svm,vwm->swm", mixing, gram), mixing)
                through_coefficients = moved * (moved @ source.covariance + 2.0 * crossed)
                out[..., stop] = (
                    own + (common * partner).sum(axis=2) + through_coefficients.sum(axis=2)
                )
        return out
