"""Minimise a sum over rows, some of which have a constraint or take a logarithm.

Plain Newton crawls along the boundary where the argument of a logarithm reaches 0. So the loss
continues its logarithms below a threshold by a quadratic, and the threshold shrinks in stages until
no row is under it. The constraints are held by an augmented Lagrangian (Nocedal and Wright,
Numerical Optimization, section 17.4).
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.solver._newton import ABANDONED, RADIUS, Evaluation, Solution, Space, Until, minimise
from skcr.solver._row_loss import Added, RowLoss, lagrangian
from skcr.solver._sequential import Point, leap

# The first threshold keeps the loss well conditioned; under the last, an argument is rounding.
_FIRST_THRESHOLD, LAST_THRESHOLD = 0.1, 1e-12
# The weight of the penalty starts moderate. Past the last, per row, the Hessian loses its digits.
_FIRST_PENALTY, _LAST_PENALTY = 100.0, 1e7
# Each stage changes the threshold or that weight by this factor, which Newton follows in few steps.
_FACTOR = 10.0
# Enough stages for the threshold and the weight to go through their ranges in turn.
_MAX_STAGES = 30
# The tolerance of a stage that another will follow, and the finest that rounding allows.
_ROUGH, _FINEST = 3e-3, 1e-11
# The tolerance of the first stage, which has only to come near enough for a leap to the end; and
# the number of stages after which one is tried.
_OPENING, _LEAPS = 3e-2, 3
# A stage is solved to this share of the violation that is left, so that it sees that violation.
_RESOLUTION = 0.03
# A subtracted logarithm has a curvature of 1 / threshold². The penalty is kept at this multiple of
# it, until the threshold is so low that the weight would swamp the loss.
_OUTGROW, _OUTGROW_UNTIL = 4.0, 1e-5
# The threshold and the weight with which a solution starts a problem that has some way to go.
_EASED = 1e-3, 1e4
# A constraint this close to 0 is active.
_ACTIVE = 1e-7
# In `settle_boundary`: the slack of a row near the boundary, how often the quadratic of the others
# is renewed at most, the move that needs no renewal, and the tolerance of each round.
_NEAR, _MAX_RENEWALS, _SETTLED, _SETTLING_TOL = 0.01, 6, 1e-3, 1e-8
# The slack of a row that may come to be near it.
_IN_REACH = 0.15


@dataclass(frozen=True)
class ConstrainedSolution(Solution):
    """A solution, with the threshold that no row was under, and the constraints' multipliers."""

    threshold: float = _FIRST_THRESHOLD
    penalty: float = _FIRST_PENALTY
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    # Some row may still be beyond the boundary, so `value` is not that of the problem.
    infeasible: bool = False

    @property
    def constrained(self) -> bool:
        return bool(self.multipliers.any())

    def eased(self) -> "ConstrainedSolution":
        """As the start of a problem that has some way to go."""
        threshold, penalty = max(self.threshold, _EASED[0]), min(self.penalty, _EASED[1])
        return replace(self, threshold=threshold, penalty=penalty)


class _OtherRows(NamedTuple):
    """Further rows, as the second-order expansion of their loss about `origin`."""

    origin: Array
    at: Evaluation
    weight: float

    def added_to(self, own: Evaluation, x: Array) -> Evaluation:
        step, (value, gradient, hessian) = x - self.origin, self.at
        rest = Evaluation(
            value + step @ (gradient + 0.5 * hessian @ step), gradient + hessian @ step, hessian
        )
        return own.plus(rest) if len(own.gradient) else Evaluation(own.value + rest.value)


class AugmentedLagrangian:
    """What one stage minimises, per unit of weight. It goes on from the stages of `after`."""

    def __init__(self, loss: RowLoss, free: Array, after: Any = None, others: Any = None) -> None:
        self.loss, self.free, self.others = loss, free, others
        self.total_weight = float(loss.weight.sum()) + (others.weight if others else 0.0)
        self.threshold, self.penalty, self.tol = _FIRST_THRESHOLD, _FIRST_PENALTY, _ROUGH
        self.multipliers = np.zeros(len(loss.weight))
        if after is not None:
            self.threshold = after.threshold
            if len(after.multipliers) == len(self.multipliers):
                self.multipliers, self.penalty = after.multipliers, after.penalty
        self._begin_stage()

    def _begin_stage(self) -> None:
        self.last: tuple[Array, Evaluation] | None = None
        if self.loss.subtracts_logarithm:
            # Such a term rewards crossing the boundary, and the penalty has to outgrow it.
            self.penalty = max(self.penalty, _OUTGROW / max(self.threshold, _OUTGROW_UNTIL) ** 2)

    def plain(self, x: Array, free: Array | None, added: Added | None = None) -> Evaluation:
        """The loss without the terms of the constraints, or with those of `added`."""
        at = self.loss.evaluate(x, free, self.threshold, added)
        return (self.others.added_to(at, x) if self.others else at).scaled(1.0 / self.total_weight)

    def _violation(self, constraint: Any, rows: Array) -> Any:
        gap = constraint - self.multipliers[rows] / self.penalty
        return gap * gap * (-0.5 * self.penalty)

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        if self.last is not None and x.tobytes() == self.last[0].tobytes():
            return self.last[1]
        added = None
        if self.loss.has_boundary:
            added = Added(self.multipliers / self.penalty, self._violation)
        at = self.plain(x, self.free if derivatives else None, added)
        self.last = (x, at) if derivatives else self.last
        return at

    def tighten(self, x: Array, accuracy: float) -> bool:
        """Move one stage toward the exact problem. False if `x` already solves that."""
        if not self.loss.has_boundary:
            return False
        before = self.multipliers
        constraint, _, lowest = self.loss.distances(x, before > 0)
        self.multipliers = np.maximum(before - self.penalty * constraint, 0.0)
        error = float(np.abs(self.multipliers - before).max()) / self.penalty
        shrink = lowest < self.threshold and (self.threshold > LAST_THRESHOLD or lowest < -accuracy)
        if not shrink and error <= accuracy:
            return False
        if shrink:
            # Where every row is already inside, one stage can do the work of two.
            target = min(self.threshold / _FACTOR, lowest / 2 if lowest > 0 else np.inf)
            self.threshold = max(target, self.threshold / _FACTOR**2, LAST_THRESHOLD / _FACTOR)
        if error > accuracy:
            self.penalty = min(_FACTOR * self.penalty, _LAST_PENALTY * len(before))
        self._begin_stage()
        force = error * np.sqrt(self.penalty / self.total_weight)
        self.tol = min(_ROUGH, _RESOLUTION * force) if error > accuracy else _ROUGH
        return True

    def leap(self, x: Array, space: Space, max_iter: int) -> tuple[Array, int]:
        """Try to pass over the stages to come. Where the next begins, and the steps to there."""
        found = leap(self.loss, Point(x, self.multipliers, self.threshold), space, max_iter)
        if found is None:
            return x, 0
        (x, self.multipliers, self.threshold), n_steps = found
        self.penalty = max(self.penalty, _EASED[1])
        self._begin_stage()
        return x, n_steps


def minimise_constrained(
    loss: RowLoss,
    start: Array,
    space: Space,
    tol: float,
    max_iter: int,
    after: ConstrainedSolution | None = None,
    radius: float = RADIUS,
    others: _OtherRows | None = None,
    until: Until | None = None,
) -> ConstrainedSolution:
    """The local minimum of the penalised loss from `start`, in at most `max_iter` steps.

    `after` is an earlier solution at `start`, whose stages need not be gone through again.
    `until` is as for `minimise`.
    In the result, `value` and `at` leave out the terms of the constraints.
    """
    stage = AugmentedLagrangian(loss, space.free, after, others)
    x, n_iter, n_shortened, infeasible = start, 0, 0, False
    stage_tol = max(tol, _OPENING) if loss.has_boundary and after is None else tol
    for number in range(1, _MAX_STAGES + 1):
        left = max_iter - n_iter
        found = minimise(stage, x, space, tol=stage_tol, max_iter=left, radius=radius, until=until)
        x, before = found.x, stage.multipliers
        n_iter, n_shortened = n_iter + found.n_iter, n_shortened + found.n_shortened
        if found.failure == ABANDONED:
            return ConstrainedSolution(**vars(found), infeasible=True)
        if not np.isfinite(found.value):
            break
        if infeasible := stage.tighten(x, max(tol / _FACTOR, _FINEST)):
            stage_tol = max(stage.tol, _FINEST)
            if after is None and number <= _LEAPS and not found.failure and stage.multipliers.any():
                x, n_steps = stage.leap(x, space, max_iter - n_iter)
                n_iter, stage_tol = n_iter + n_steps, tol if n_steps else stage_tol
        elif stage_tol <= tol or found.failure:
            break
        else:
            stage_tol, stage.multipliers = tol, before
        if (found.failure and n_iter >= max_iter) or number == _MAX_STAGES:
            found = replace(found, failure=found.failure or "infeasible")
            break
    if stage.multipliers.any() and np.isfinite(found.value):
        at = stage.plain(x, space.free)
        found = replace(found, at=at, value=at.value + space.penalty(x))
    return ConstrainedSolution(
        **vars(replace(found, n_iter=n_iter, n_shortened=n_shortened)),
        threshold=stage.threshold,
        penalty=stage.penalty,
        multipliers=stage.multipliers,
        infeasible=infeasible,
    )


def first_stage(
    loss: RowLoss, start: Array, space: Space, tol: float, max_iter: int, until: Any = None
) -> ConstrainedSolution:
    """The first stage alone. It may end beyond the boundary, below the problem's own minimum."""
    stage = AugmentedLagrangian(loss, space.free)
    found = minimise(stage, start, space, tol=tol, max_iter=max_iter, until=until)
    unfinished = found.failure == ABANDONED or stage.tighten(found.x, tol / _FACTOR)
    return ConstrainedSolution(**vars(found), infeasible=unfinished)


def settle_boundary(
    loss: RowLoss, rough: ConstrainedSolution, space: Space, max_iter: int
) -> ConstrainedSolution:
    """From the solution on a subsample, a start for all the rows that is through its stages.

    The stages take dozens of steps, but concern only the rows near the boundary. So they are solved
    on those rows, with all the others summed up in one quadratic, which is renewed a few times.
    """
    n_rows, best = len(loss.weight), replace(rough, multipliers=np.empty(0)).eased()
    near = np.zeros(n_rows, dtype=bool)
    if not (slack := loss.distances(best.x, near).slack).min() < best.threshold:
        return best
    # Any other row that reaches the boundary is found by the fit that this start is for.
    in_reach = np.flatnonzero(slack < _IN_REACH)
    reachable = loss.take(in_reach)
    for renewal in range(_MAX_RENEWALS):
        x = best.x
        if renewal:
            slack[in_reach] = reachable.distances(x, np.zeros(len(in_reach), dtype=bool)).slack
        near |= slack < _NEAR
        if not near.any():
            break
        part = loss.take(np.flatnonzero(near))
        whole, own = (each.evaluate(x, space.free, _NEAR) for each in (loss, part))
        others = _OtherRows(x, whole.plus(own.scaled(-1.0)), loss.weight[~near].sum())
        after = replace(best, multipliers=best.multipliers[near]) if renewal else best
        found = minimise_constrained(part, x, space, _SETTLING_TOL, max_iter, after, others=others)
        if found.failure:
            return best.eased()
        multipliers = np.zeros(n_rows)
        multipliers[near] = found.multipliers
        best = replace(found, multipliers=multipliers, n_iter=best.n_iter + 1)
        if np.abs(best.x - x).max() < _SETTLED:
            break
        best = replace(best, penalty=min(best.penalty, _FACTOR * n_rows))
    return best


def active_constraints(loss: RowLoss, x: Array, free: Array) -> Array:
    """The gradients of the constraints that bind: shape (rows, parameters)."""
    return loss.linearised(x, free, np.zeros(len(loss.weight), dtype=bool), _ACTIVE).gradients


def lagrangian_hessian(loss: RowLoss, found: ConstrainedSolution, free: Array) -> Array:
    """The Hessian of the loss, with that of the constraints times their multipliers."""
    added = lagrangian(found.multipliers)
    return AugmentedLagrangian(loss, free, found).plain(found.x, free, added).hessian
