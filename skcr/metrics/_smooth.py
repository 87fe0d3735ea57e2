"""The smooth calibration curve: Fine–Gray's model on a spline of the predictions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from skcr._arrays import by_column, stable_order, take_rows, weighted_gram
from skcr._common import Array
from skcr.data._columns import Rows
from skcr.data._read import Cohort, Sampling
from skcr.likelihoods._hazard_models import SubdistributionHazards
from skcr.likelihoods._partial_assembly import PartialLoss
from skcr.metrics._accuracy import Linearised
from skcr.metrics._inputs import Scored
from skcr.metrics._recalibration import is_constant
from skcr.nonparametric._life_table import life_table
from skcr.solver._newton import Space, minimise
from skcr.targets._records import Events
from skcr.targets._vectors import later

NO_CURVE = "The smooth calibration curve could not be fitted: there are too few cases for it."
_TOLERANCE, _MAX_ITER = 1e-8, 100
# Knots closer than this share of the range are one knot.
_SAME_KNOT = 1e-6
# A direction of the spline with less than this share of its variance is not seen in the data.
_UNSEEN = 1e-10
# A curve whose mean is this far from Aalen–Johansen's estimate, and a standard error too, is off.
_OFF = 0.02


def quantiles(values: Array, weight: Array, levels: list[float]) -> Array:
    """NumPy's and R's default quantiles, of `values` that are each repeated `weight` times.

    If the smallest weight is less than 1, it is the one that counts as a single copy.
    """
    order = stable_order(values)
    copies = np.cumsum(weight[order]) / min(1.0, weight.min())
    place = (copies[-1] - 1.0) * np.array(levels)
    below, above = (
        values[order[np.minimum(np.searchsorted(copies, each, side="right"), len(order) - 1)]]
        for each in (np.floor(place), np.floor(place) + 1.0)
    )
    return below + (above - below) * (place - np.floor(place))


def _spline(scale: Array, weight: Array) -> Array:
    """Uncorrelated columns of unit variance, which span the natural cubic splines whose knots are
    the ends and the quartiles of `scale`. Few distinct values give fewer columns.
    """
    if is_constant(scale):
        return np.empty((len(scale), 0))
    knots = quantiles(scale, weight, [0.0, 0.25, 0.5, 0.75, 1.0])
    knots = knots[np.diff(knots, prepend=-np.inf) > _SAME_KNOT * np.ptp(scale)]
    basis = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(scale)
    share = weight / weight.sum()
    basis -= share @ basis
    variances, directions = np.linalg.eigh(weighted_gram(basis, share))
    seen = variances > _UNSEEN * variances[-1]
    return by_column(basis @ (directions[:, seen] / np.sqrt(variances[seen])))


def _fit(events: Events, design: Array, start: Array, tol: float) -> tuple[Array, float] | None:
    """The coefficients, and the baseline's whole hazard of cause 1; None if there is no maximum."""
    present = events.present()
    if not (present[0] and design.shape[1]):
        risk = life_table(events).incidence(np.array([np.inf]))[0, 0]
        return np.zeros(design.shape[1]), -np.log1p(-min(risk, 1.0))
    rows, everything = Rows(design, np.zeros(len(events), dtype=np.intp)), np.ones(len(start), bool)
    cohort = Cohort(rows, events, Sampling(events.weight), np.ones(len(events), dtype=bool))
    hazards = SubdistributionHazards(np.tile(np.arange(len(start)), (2, 1)), efron=False)
    loss = PartialLoss(hazards.regressions(cohort)[:1])
    space = Space.of(everything, everything, 0.0, 0.0)
    solution = minimise(loss, start, space, tol=tol, max_iter=_MAX_ITER)
    return None if solution.failure else (solution.x, loss.fits(solution.x)[0].jumps.sum())


def _curve(design: Array, coefficients: Array, hazard: float) -> Array:
    return -np.expm1(-np.exp(np.log(hazard) + design @ coefficients))


@dataclass(frozen=True)
class SmoothCurve:
    """Each subject's predicted `risk`, and the `observed` one that the curve gives for it."""

    # The cause of interest is 1, any other is 2, and no event comes after the horizon.
    events: Events
    design: Array
    coefficients: Array
    risk: Array
    observed: Array

    @classmethod
    def of(cls, scored: Scored, scale: Array) -> "SmoothCurve | None":
        """None if the fit fails. `scale` is the cloglog of the predictions.

        Events after the horizon are left out. They say nothing of the risk by it, and where hazards
        are not proportional they would bend the curve of a model that is right.
        """
        given = scored.weights.events
        code = (2 - scored.cases) * (given.observed & ~later(given.time, scored.times))
        events = Events(given.time, given.weight, np.array([1, 2]), code, given.entry)
        design = _spline(scale, given.weight)
        with np.errstate(all="ignore"):
            found = _fit(events, design, np.zeros(design.shape[1]), _TOLERANCE)
            if found is None:
                return None
            risk = scored.risk[:, 0].astype(np.float64)
            return cls(events, design, found[0], risk, _curve(design, *found))

    def refitted(self, weight: Array) -> Array | None:
        """`observed` under other weights, with the same knots; None if that fit fails."""
        kept = np.flatnonzero(weight)
        events = replace(self.events.take(kept), weight=weight[kept])
        with np.errstate(all="ignore"):
            # A resample needs only a few digits.
            found = _fit(events, take_rows(self.design, kept), self.coefficients, _TOLERANCE**0.5)
            return None if found is None else _curve(self.design, *found)

    def notes(self, overall: Linearised) -> list[str]:
        """What to warn of, given Aalen–Johansen's estimate for all the subjects."""
        mean = np.average(self.observed, weights=self.events.weight)
        # Under delayed entry the subjects are not those whom the estimate is about.
        if self.events.delayed or abs(mean - overall.value) <= max(_OFF, overall.se):
            return []
        return [
            f"The smooth calibration curve has a mean of {mean:.3f}, but the observed risk is "
            f"{overall.value:.3f}, so the curve and its distances cannot be trusted. Times with "
            "many ties do this. Use calibration_curve with strategy='quantile'."
        ]
