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
from scipy import sparse

from skcr._common import Array
from skcr.likelihoods._risk_sets import Timeline
from skcr.results._conditional import slice_signs
from skcr.results._influence import TrainingInfluence


class RiskSlopes:
    """For some subjects, who are event-free after `start` jumps each: a and b, and how they mix.

    `jumps` has the shape (causes, steps), and `risk` (periods, causes, subjects). Subjects are
    along the last axis throughout.
    """

    def __init__(
        self,
        jumps: Array,
        risk: Array,
        period: Array,
        product_limit: bool,
        stops: Array,
        start: Array,
    ) -> None:
        self.start, (n_causes, n_steps) = start, jumps.shape
        self.jumps = jumps[:, :, None] * (
            risk[0][:, None] if len(risk) == 1 else risk[period].swapaxes(0, 1)
        )
        whole = self.jumps.sum(axis=0)
        # A jump adds `own` to its cause, and takes the share `later` from all that follows.
        self.own, self.scaled = np.ones(whole.shape), None
        if product_limit:
            left = 1.0 - whole
            if (full := left < 1e-12).any():
                left[full] = 0.0
            np.cumprod(left[:-1], axis=0, out=self.own[1:])
            self.later = 1.0 / left
            if full.any():
                # Jumps that add up to more than 1 are scaled to 1, and leave nothing to follow.
                self.later[full | (self.own == 0)] = 0.0
                self.own /= np.maximum(whole, 1.0)
                self.scaled = full * self.own / np.maximum(whole, 1.0)
        else:
            np.exp(-np.cumsum(whole[:-1], axis=0), out=self.own[1:])
            self.later = 1.0 * (self.own > 0)
        self.risks = np.zeros((n_causes, n_steps + 1, len(start)))
        np.cumsum(self.jumps * self.own, axis=1, out=self.risks[:, 1:])
        at_start = self.risks[:, start, np.arange(len(start))]
        self.left = 1.0 - at_start.sum(axis=0)
        given = np.maximum(self.risks[:, stops] - at_start[:, None], 0.0) / self.left
        # Taken about the last risks, a and b do not cancel where a risk is near 1.
        self.last, self.last_given = self.risks[:, -1], given[:, -1]
        causes = np.zeros((len(stops), n_causes, n_causes + 1, len(start)))
        causes[:, :, :-1] = np.eye(n_causes)[:, :, None]
        causes[:, :, -1] = (self.last_given[:, None] - given).swapaxes(0, 1)
        causes *= (given > 0).swapaxes(0, 1)[:, :, None]
        # Of shape (stops, slices, sums, subjects).
        self.mixing = np.einsum("sk,tkvm->tsvm", slice_signs(n_causes), causes)
        if product_limit:
            self.mixing[:, 0] = 0.0
            self.mixing[:, 0, -1] = (
                np.maximum(1.0 - given.sum(axis=0), 0.0) * -1.0 * given.any(axis=0)
            )

    def by_jumps(self, cause: int, steps: Array) -> Array:
        """Each a, and then b, for a cause's jumps at some steps: shape (steps, K + 1, subjects)."""
        later = self.later[steps]
        out = np.empty((len(steps), len(self.risks) + 1, len(self.start)))
        for k, risks in enumerate(self.risks):
            np.multiply(risks[steps + 1] - self.last[k], later, out=out[:, k])
            if self.scaled is not None:
                out[:, k] -= self.scaled[steps] * self.jumps[k, steps]
        out[:, cause] += self.own[steps]
        out[:, -1] = later
        if self.start.any():
            # A jump before the start acts only through what the causes leave there.
            early = (later * (1.0 - self.last.sum(axis=0)) - out[:, :-1].sum(axis=1)) / self.left
            out[:, :-1] /= self.left
            shape = np.vstack([-self.last_given, np.ones(len(self.start))])
            out = np.where(steps[:, None, None] < self.start, early[:, None] * shape, out)
        return out


class JumpInfluence:
    """Each unit's influence on the jumps, as `jump_influence_matrix` has it, for all strata."""

    def __init__(self, source: TrainingInfluence) -> None:
        self.source, self.fits = source, source.fits
        self.keys = Timeline.of(source.cohort).distinct(source.cohort.target.observed)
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
    """The units that take a step of their own between two stops.

    The first of them have taken one before, and are at the places `again` of a memory. Those at
    `keep` will take another. `exposure` is each unit's factor on what all share, after the step.
    """

    steps: sparse.csr_array
    again: Array
    keep: Array
    kept_at: Array
    exposure: Array
    earlier_exposure: Array
    # Σ exposure · exposureᵀ over all units, at the stop.
    exposure_gram: Array


def _gram(sums: Array) -> Array:
    """From shape (units, sums, subjects) to (sums, sums, subjects)."""
    out = np.empty((sums.shape[1], *sums.shape[1:]))
    for a, b in zip(*np.triu_indices(sums.shape[1]), strict=True):
        out[a, b] = out[b, a] = np.einsum("um,um->m", sums[:, a], sums[:, b])
    return out


class RunningSums:
    """The variances of sums over a stratum's jumps, up to each of the sorted `stops`."""

    def __init__(self, influence: JumpInfluence, stratum: int, stops: Array) -> None:
        self.influence, self.stops, fits = influence, stops, influence.fits
        first = np.searchsorted(influence.keys, stratum * fits[0].sets.span)
        self.spans = [fit.sets.span_of(stratum) for fit in fits]
        pieces, intervals, self.steps = [], [], []
        for fit, matrix, own in zip(fits, influence.matrices, self.spans, strict=True):
            steps = np.searchsorted(influence.keys, fit.sets.keys[own]) - first
            columns = np.arange(own.start, own.stop)
            pieces.append(matrix[:, np.append(columns, columns + fit.sets.size)])
            intervals += [np.searchsorted(stops, steps, side="right")] * 2
            self.steps.append(steps[steps < stops[-1]])
        matrix = sparse.hstack(pieces, format="csr")
        matrix = sparse.csc_array(matrix[np.flatnonzero(np.diff(matrix.indptr))])
        self.n_units = matrix.shape[0]
        # The second half of a fit's columns are its running sums, which all at risk share.
        sizes = np.repeat([own.stop - own.start for own in self.spans], 2)
        half = np.repeat(np.arange(len(sizes)), sizes)
        by_fit = sparse.csr_array(
            (half % 2.0, (np.arange(len(half)), half // 2)), (len(half), len(fits))
        )
        self.intervals = self._plan(matrix, by_fit, np.concatenate(intervals))

    def _plan(
        self, matrix: sparse.csc_array, by_fit: sparse.csr_array, interval: Array
    ) -> list[_Interval]:
        """Go back from the last stop, so that the exposures are sums and not differences."""
        used = interval < len(self.stops)
        exposure = (matrix[:, ~used] @ by_fit[~used]).toarray()
        matrix, by_fit, interval = matrix[:, used], by_fit[used], interval[used]
        entries, gram, plan = matrix.tocoo(), exposure.T @ exposure, []
        first, last = np.full(self.n_units, len(self.stops)), np.full(self.n_units, -1)
        np.minimum.at(first, entries.row, interval[entries.col])
        np.maximum.at(last, entries.row, interval[entries.col])
        place, self.n_kept = np.cumsum(first < last) - 1, int((first < last).sum())
        order = np.argsort(interval[entries.col], kind="stable")
        ends = np.searchsorted(interval[entries.col[order]], np.arange(len(self.stops) + 1))
        for number, (low, high) in reversed(list(enumerate(pairwise(ends)))):
            own = order[low:high]
            unit = entries.row[own]
            units, rows = np.unique(
                unit + self.n_units * (first[unit] == number), return_inverse=True
            )
            again, units = place[units[units < self.n_units]], units % self.n_units
            steps = sparse.csr_array(
                (entries.data[own], (rows, entries.col[own])), (len(units), matrix.shape[1])
            )
            after, keep = exposure[units], np.flatnonzero(last[units] > number)
            exposure[units] = before = after + (steps @ by_fit).toarray()
            kept_at = place[units[keep]]
            plan.append(_Interval(steps, again, keep, kept_at, after, before[: len(again)], gram))
            gram = gram + before.T @ before - after.T @ after
        return plan[::-1]

    def variance(self, slopes: RiskSlopes, risk: Array, design: Array) -> Array:
        """Of each slice: shape (subjects, slices, stops)."""
        source, shape = self.influence.source, slopes.mixing.shape[2:]
        width, n_stops = int(np.prod(shape)), len(self.stops)
        values = np.empty((2 * sum(map(len, self.steps)), width))
        shared = np.zeros((n_stops, len(self.steps), width))
        # The sums' slopes by the coefficients, and their covariances with them.
        moved, crossed = np.zeros((2, n_stops, source.model.slots.size, width))
        halves = iter(np.split(values, np.cumsum(np.repeat([len(s) for s in self.steps], 2))[:-1]))
        for number, (fit, span, steps) in enumerate(
            zip(source.fits, self.spans, self.steps, strict=True)
        ):
            own, running, past = (
                next(halves),
                next(halves),
                slice(span.start, span.start + len(steps)),
            )
            ends = np.searchsorted(steps, self.stops)
            parts = [slice(a, b) for a, b in pairwise([0, *ends])]
            for layer, (cause, slots) in enumerate(zip(fit.causes, fit.layer_slots, strict=True)):
                by_jumps = slopes.by_jumps(cause, steps)
                by_jumps *= risk[source.period(fit), cause]
                by_jumps = by_jumps.reshape(len(steps), width)
                own[:] = own + by_jumps if layer else by_jumps
                level = np.array([fit.jumps[past][part] @ by_jumps[part] for part in parts])
                moved[:, slots] += np.tile(design.T, shape[0]) * level[:, None]
            np.multiply(own, fit.jump_variance[past, None], out=running)
            np.cumsum(running, axis=0, out=running)
            shared[ends > 0, number] = running[ends[ends > 0] - 1]
            both = np.hstack([fit.jump_slopes[past], self.influence.shared[number][past]]).T
            both = np.array([both[:, part] @ own[part] for part in parts])
            moved[:, fit.slots] -= both[:, : len(fit.slots)]
            crossed += both[:, len(fit.slots) :]

        def mixed(by_interval: Array) -> Array:
            so_far = np.cumsum(by_interval, axis=0).reshape(n_stops, -1, *shape)
            return np.einsum("tsvm,tpvm->mstp", slopes.mixing, so_far)

        moved, grams = mixed(moved), self._grams(values, shared, shape)
        through_coefficients = (moved * (moved @ source.covariance + 2.0 * mixed(crossed))).sum(
            axis=3
        )
        by_sum = np.einsum("tsvm,tvwm->tswm", slopes.mixing, grams)
        return np.einsum("tswm,tswm->mst", by_sum, slopes.mixing) + through_coefficients

    def _grams(self, values: Array, shared: Array, shape: tuple[int, ...]) -> Array:
        """At each stop, the sum over the units of the products of their running sums."""
        memory, out = np.empty((self.n_kept, values.shape[1])), []
        gram, cross = np.zeros((shape[0], *shape)), np.zeros(shared.shape[1:])
        for interval, common in zip(self.intervals, shared, strict=True):
            new = interval.steps @ values
            if len(interval.again):
                old = memory[interval.again]
                new[: len(old)] += old
                gram -= _gram(old.reshape(-1, *shape))
                cross -= interval.earlier_exposure.T @ old
            memory[interval.kept_at] = new[interval.keep]
            gram += _gram(new.reshape(-1, *shape))
            cross += interval.exposure.T @ new
            partner = (cross + interval.exposure_gram @ common / 2).reshape(-1, *shape)
            half = np.einsum("fvm,fwm->vwm", common.reshape(-1, *shape), partner)
            out.append(gram + half + half.swapaxes(0, 1))
        return np.array(out)
