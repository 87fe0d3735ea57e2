"""How the training rows move a step model's coefficients and cumulative baselines."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from skcr._common import Array
from skcr.data._read import Cohort
from skcr.likelihoods._hazard_models import HazardModel, through_censoring
from skcr.likelihoods._partial_assembly import PartialFit
from skcr.likelihoods._subdistribution import Influence
from skcr.results._curves import Centred
from skcr.targets._vectors import steps_by

# The influences at all the times are kept while they are no more than this many numbers.
_KEPT = 20_000_000


class TrainingInfluence:
    """The training fits, and the matrix that sums their rows to independent `units`."""

    def __init__(self, model: HazardModel, cohort: Cohort, centred: Centred) -> None:
        self.model, self.cohort, self.centred = model, cohort, centred
        self.fits, self.units = model.fits(cohort, centred.value), cohort.sampling.units()

    @cached_property
    def on_coefficients(self) -> Array:
        """Each unit's influence: shape (units, coefficients)."""
        scores = self.model.row_scores(self.cohort, self.fits)
        return self.units @ scores @ self.centred.inverse_information

    @cached_property
    def covariance(self) -> Array:
        return self.on_coefficients.T @ self.on_coefficients

    @cached_property
    def censoring(self) -> list[Influence | None]:
        return [through_censoring(fit) for fit in self.fits]

    def event_times(self, fit: PartialFit, own: slice) -> Array:
        return self.cohort.target.ranked.times[fit.sets.keys[own] % fit.sets.span]

    def period(self, fit: PartialFit) -> int:
        return int(self.model.period_of(self.event_times(fit, slice(1)))[0])


class BaselineMoments:
    """The joint covariance of a stratum's cumulative baselines and the coefficients.

    There is a baseline for each period and cause. With `covariance`, that is the coefficients', and
    the baselines are uncertain only through them.
    """

    def __init__(
        self, influence: TrainingInfluence, stratum: int, times: Array, covariance: Array | None
    ) -> None:
        self.influence, self.stratum, self.times, self.given = influence, stratum, times, covariance
        self.shape = influence.model.period_slots().shape[:2]
        self.keep = len(times) * influence.units.shape[0] * np.prod(self.shape) <= _KEPT
        self._kept: dict[float, tuple[Array, Array]] = {}

    def _at(self, time: float) -> tuple[Array, Array]:
        """The units' influences on the baselines, and the baselines' slopes by the coefficients."""
        if time in self._kept:
            return self._kept[time]
        source, sampled = self.influence, self.given is None
        rows = np.zeros((*self.shape, len(source.cohort.rows) * sampled))
        slopes = np.zeros((*self.shape, source.model.slots.size))
        for number, fit in enumerate(source.fits):
            own, by_time = fit.sets.span_of(self.stratum), np.zeros(fit.sets.size)
            by_time[own][: steps_by(source.event_times(fit, own), np.array(time))] = 1.0
            period, causes = source.period(fit), np.array(fit.causes)
            slopes[period, causes[:, None], fit.slots] = -by_time @ fit.jump_slopes
            if sampled:
                rows[period, causes] = fit.jump_influence(by_time)
            if sampled and (through := source.censoring[number]):
                carried = (
                    through.before(fit.weighted[0]),
                    through.after(by_time * fit.jump_variance),
                )
                rows[period, causes] -= through.of_rows(through.touched(*carried))
        size = int(np.prod(self.shape))
        units = source.units @ rows.reshape(size, -1).T if sampled else np.empty((0, size))
        return units, slopes.reshape(size, -1)

    def _joint(self, points: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        units, slopes = np.hstack([own for own, _ in points]), np.vstack([own for _, own in points])
        if self.given is None:
            cross, covariance = units.T @ self.influence.on_coefficients, self.influence.covariance
        else:
            cross, covariance = np.zeros(slopes.shape), self.given
        return np.block([[units.T @ units, cross], [cross.T, covariance]]), slopes

    @cached_property
    def _alone(self) -> list[tuple[Array, Array]]:
        return [self._joint([self._at(time)]) for time in self.times]

    def with_starts(self, starts: list[float]) -> Iterator[tuple[Array, Array]]:
        """For each time: the covariance of the baselines then, those at `starts`, and the
        coefficients; and the slopes of those baselines by the coefficients.
        """
        if not starts:
            return iter(self._alone)
        if self.keep:
            self._kept = {time: self._at(time) for time in self.times}
        earlier = [self._at(start) for start in starts]
        return (self._joint([self._at(time), *earlier]) for time in self.times)
