"""For λ < 1, Clayton's event-free probability reaches 0, and rows near that edge can bend a fit."""

from dataclasses import replace

import numpy as np

from skcr._arrays import divide
from skcr._common import Array
from skcr.data._read import Sampling
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._margin import log_time, remainder
from skcr.estimators._parametric import ParametricProblem
from skcr.estimators._weighted import finite_slots, judge_joint
from skcr.results._fit import Fit
from skcr.results._parametric_curves import all_unknown
from skcr.solver._constrained import LAST_THRESHOLD
from skcr.solver._newton import newton_step

# Below this λ, the likelihood is in effect `GompertzCIF`'s.
_DIRECT = 1e-3
# A row is near the edge if the bracket of S_J is below this. So many of the nearest are tried.
_NEAR, _TRIED = 0.05, 3
# A subject who moves a coefficient by three standard errors is absent from 37% of resamples, and
# so alone makes the bootstrap's error about 1.8 times as large.
_HELD = 3.0
# The step without a subject is as good as unlimited.
_LONGEST_STEP = 1e3


def _one_unit(sampling: Sampling, row: int) -> tuple[Array, Array]:
    """The rows of the independent unit that has `row`, and the weights of one copy of it."""
    cluster = sampling.cluster
    rows = np.array([row]) if cluster is None else np.flatnonzero(cluster == cluster[row])
    repeats = sampling.weight if sampling.repeats is None else sampling.repeats
    return rows, sampling.weight[rows] / (1.0 if sampling.survey else max(repeats[row], 1.0))


def _largest_move(fit: Fit, problem: ParametricProblem, near: Array) -> float:
    """The most standard errors by which a coefficient moves, in a step without one of `near`."""
    centred, likelihood, data = fit.curves.centred, problem.likelihood(), problem.data
    x, free, slots = centred.value, problem.space.free, finite_slots(fit)
    whole, errors = likelihood.evaluate(x, free, LAST_THRESHOLD), np.diag(centred.covariance) ** 0.5
    moves = [0.0]
    for row in near:
        own = likelihood.take(*_one_unit(data.sampling, row)).evaluate(x, free, LAST_THRESHOLD)
        rest = whole.plus(own.scaled(-1.0)).scaled(1.0 / data.target.weight.sum())
        if np.isfinite(rest.hessian).all():
            move = newton_step(x, rest, problem.space, _LONGEST_STEP).move
            moves += np.abs(divide(move[slots], errors[slots])).tolist()
    return float(np.nanmax(moves))


def judge_edge(fit: Fit, problem: ParametricProblem) -> Fit:
    """The fit, without its covariance if the edge has bent it.

    A row near the edge has most of the curvature in its direction. The information then tells how
    far that row is from the edge, and not how the estimates vary between samples.
    """
    association, data = float(fit.curves.associations[0]), problem.data
    if association >= 1.0 or not fit.converged or problem.layout.empty.count(False) < 2:
        return fit
    if association < _DIRECT:
        margins = problem.space.only(problem.layout.mask(range(len(problem.parts)), []))
        return judge_joint(fit, replace(problem, space=margins))
    cumulative = fit.curves.margins(data.rows).cumulative(log_time(data.target.time))
    bracket = remainder([(1.0 - association) * each for each in cumulative])
    near = np.flatnonzero(bracket < _NEAR)
    # Copies of a row are tried once, as a row with a weight is.
    near = near[np.unique(bracket[near], return_index=True)[1][:_TRIED]]
    if not len(near) or (size := _largest_move(fit, problem, near)) <= _HELD:
        return fit
    curves = replace(fit.curves, centred=all_unknown(fit.curves.centred))
    found = Diagnostic("held_by_edge", details={"size": size})
    return replace(fit, curves=curves).with_diagnostics([found])
