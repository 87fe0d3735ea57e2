"""The calibration intercept and slope, from a cloglog GEE on pseudo-observations."""

import numpy as np

from skcr._common import Array
from skcr.likelihoods._estimating_equations import GEE_LINKS, SquaredError
from skcr.metrics._inputs import Scored
from skcr.nonparametric._pseudo import jackknife
from skcr.solver._newton import Space, minimise

cloglog, _inverse = GEE_LINKS["cloglog"]
# Predictions whose cloglog differs by less than this are one prediction.
_SAME = 1e-9
_TOLERANCE, _MAX_ITER = 1e-9, 100
# At a solution a scoring step is rounding. One that is this long shows an estimate running off.
_RUNS_OFF = 1e-3


def is_constant(scale: Array) -> bool:
    return bool(np.ptp(scale) < _SAME)


def cloglog_scale(risk: Array) -> tuple[Array, list[str]]:
    """log(−log(1 − risk)), and what the user has to be told of it.

    It is infinite at 0 and 1. Such a risk is put halfway from there to the nearest other one.
    """
    risk = risk.astype(np.float64)
    inside = risk[(risk > 0) & (risk < 1)]
    if len(inside) == len(risk):
        return cloglog(risk), []
    low, high = inside.min(initial=0.5) / 2, (1.0 + inside.max(initial=0.5)) / 2
    low, high = max(low, np.nextafter(0.0, 1.0)), min(high, np.nextafter(1.0, 0.0))
    readings = [f"0 was read as {low:.3g}"] * bool(risk.min() <= 0)
    readings += [f"1 was read as 1 − {1 - high:.3g}"] * bool(risk.max() >= 1)
    note = (
        f"{len(risk) - len(inside)} predicted risk(s) are exactly 0 or 1, where the cloglog scale "
        f"of calibration is infinite. On that scale {', and '.join(readings)}. Give unrounded "
        "risks if you have them."
    )
    return cloglog(np.clip(risk, low, high)), [note]


def _solve(equations: SquaredError, start: Array, free: Array) -> tuple[Array, float]:
    """The solution, and the sandwich's error of its last free term; NaN if there is none."""
    space, weight = Space.of(free, free, 0.0, 0.0), equations.weight
    solution = minimise(equations, start, space, tol=_TOLERANCE, max_iter=_MAX_ITER)
    at = equations(solution.x, True, expected=True)
    information = at.hessian[np.ix_(free, free)]
    if solution.failure or not np.linalg.det(information) > 0:
        return np.full(2, np.nan), np.nan
    bread = np.linalg.inv(information)
    if not np.abs(bread @ at.gradient[free]).max() < _RUNS_OFF:
        return np.full(2, np.nan), np.nan
    scores = np.zeros((2, len(weight)))
    equations.add_scores(solution.x, slice(None), scores, np.zeros((2, 2)))
    influence = bread[-1] @ scores[free] / weight.sum()
    return solution.x, float(np.sqrt(weight @ influence**2))


def intercept_and_slope(scored: Scored, scale: Array, observed: float) -> Array:
    """Shape (2, 2): the intercept and the slope, each with its error; NaN where there is none.

    The intercept is a in cloglog F = a + z, and the slope is b in a second fit of a + b·z, where
    z is the `scale` of the predictions. `observed` is the risk of all the subjects.
    """
    events = scored.weights.events
    cause = events.code[scored.cases][0]
    pseudo = jackknife(events, scored.times)[:, cause]
    centre = np.average(scale, weights=events.weight)
    spread = (
        1.0
        if is_constant(scale)
        else np.average((scale - centre) ** 2, weights=events.weight) ** 0.5
    )
    design = ((scale - centre) / spread)[:, None]
    equations = SquaredError("cloglog", design, pseudo[None, :, 0], events.weight, np.arange(2))
    level, out = cloglog(np.array(observed)), np.full((2, 2), np.nan)
    with np.errstate(all="ignore"):
        # Where the mean prediction is the observed risk, so that the equations are not flat.
        mean = np.average(np.asarray(_inverse(scale)), weights=events.weight)
        shifted = centre + level - np.clip(cloglog(mean), scale.min(), scale.max())
        x, se = _solve(equations, np.array([shifted, spread]), np.array([True, False]))
        out[0] = x[0] - centre, se
        if not is_constant(scale):
            x, se = _solve(equations, np.array([level, 0.0]), np.array([True, True]))
            out[1] = x[1] / spread, se / spread
    return out
