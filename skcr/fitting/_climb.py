"""Climb from one start to a local maximum, without leaving the region where the model is valid.

Plain Newton crawls along the edge where the event-free probability is 0. So its logarithm is
continued below a threshold by a quadratic, and the threshold shrinks tenfold until no row is
under it. Rows that take no such logarithm are kept inside by an augmented Lagrangian.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from skcr._common import Array
from skcr.fitting._likelihood import Block, Likelihood, row_gradients
from skcr.fitting._newton import RADIUS, Evaluation, Solution, Space, minimise, newton_step

_FIRST_THRESHOLD, LAST_THRESHOLD = 0.1, 1e-12
_FIRST_STIFFNESS = 100.0
_ROUGH = 3e-3
_MAX_STAGES = 30
_NEAR, _MAX_RENEWALS = 0.01, 6


@dataclass(frozen=True)
class Summit(Solution):
    """A solution, with the threshold that no row was under, and the multipliers of the bounds."""

    threshold: float = _FIRST_THRESHOLD
    stiffness: float = _FIRST_STIFFNESS
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    # Some row was still beyond the edge, so `value` is not that of the model.
    outside: bool = False

    @property
    def constrained(self) -> bool:
        return bool(self.multipliers.any())


class _Relaxed:
    """The loss with a continued logarithm, and with a penalty on bounded rows that are outside."""

    def __init__(self, likelihood: Likelihood, free: Array, after: Summit | None) -> None:
        self.likelihood, self.free = likelihood, free
        self.threshold, self.stiffness, self.tol = _FIRST_THRESHOLD, _FIRST_STIFFNESS, _ROUGH
        self.multipliers = np.zeros(len(likelihood.weight))
        if after is not None:
            self.threshold = after.threshold
            if len(after.multipliers) == len(self.multipliers):
                self.multipliers, self.stiffness = after.multipliers, after.stiffness
        self.last: tuple[Array, Evaluation] | None = None
        if likelihood.edge is not None and likelihood.edge.entered is not None:
            self._guard_entry()

    def _guard_entry(self) -> None:
        # Dividing by the probability at entry rewards leaving the region, with a curvature of
        # 1 / threshold². The penalty has to outgrow that.
        self.stiffness = max(self.stiffness, 4.0 / max(self.threshold, 1e-5) ** 2)

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        if self.last is not None and np.array_equal(x, self.last[0]):
            return self.last[1]
        likelihood, edge = self.likelihood, self.likelihood.edge
        laws = likelihood.laws(x, self.free if derivatives else None)
        totals = likelihood.totals(laws, self.threshold)
        for block, slack in self.slacks(x, 0, log=True):
            multiplier = self.multipliers[block.rows]
            pushed = multiplier > self.stiffness * slack
            if edge is not None and pushed.any():
                near = block.take(pushed)
                gap = (
                    edge.log_slack(near.laws(laws), **near.data)
                    - multiplier[pushed] / self.stiffness
                )
                totals.add(near, gap * gap * (-0.5 * self.stiffness))
        loss = totals.loss(likelihood.total_weight)
        if derivatives:
            self.last = x, loss
        return loss

    def slacks(self, x: Array, kind: int, log: bool = False) -> list[tuple[Block, Array]]:
        edge, laws = self.likelihood.edge, self.likelihood.laws(x)
        if edge is None or not edge.applies(laws):
            return []
        slack = edge.log_slack if log else edge.slack
        return [(b, slack(b.laws(laws), **b.data)) for b in self.likelihood.edge_blocks[kind]]

    def tighten(self, x: Array, accuracy: float) -> bool:
        """Move one stage toward the exact problem. False if `x` already solves that."""
        edge, logged = self.likelihood.edge, self.slacks(x, 1) + self.slacks(x, 2)
        if edge is not None and edge.all_logged(self.likelihood.laws(x)):
            logged += self.slacks(x, 0)
        lowest = min((float(slack.min()) for _, slack in logged), default=np.inf)
        before, self.multipliers = self.multipliers, np.zeros(len(self.multipliers))
        for block, slack in self.slacks(x, 0, log=True):
            self.multipliers[block.rows] = np.maximum(
                before[block.rows] - self.stiffness * slack, 0.0
            )
        error = float(np.abs(self.multipliers - before).max()) / self.stiffness
        shrink = lowest < self.threshold and (self.threshold > LAST_THRESHOLD or lowest < -accuracy)
        if not shrink and error <= accuracy:
            return False
        if shrink:
            # Where every row is already inside, one stage can do the work of several.
            target = min(self.threshold / 10, lowest / 2) if lowest > 0 else self.threshold / 10
            self.threshold = max(target, self.threshold / 100, LAST_THRESHOLD / 10)
        if error > accuracy:
            self.stiffness = min(10.0 * self.stiffness, 1e7 * len(self.likelihood.weight))
        if edge is not None and edge.entered is not None:
            self._guard_entry()
        # The next stage has to be solved finely enough to see what is left of the violation.
        force = np.sqrt(self.stiffness / self.likelihood.total_weight)
        self.tol = min(_ROUGH, 0.03 * error * force) if error > accuracy else _ROUGH
        self.last = None
        return True


def climb(
    likelihood: Likelihood,
    start: Array,
    space: Space,
    *,
    tol: float,
    max_iter: int,
    after: Summit | None = None,
    radius: float = RADIUS,
) -> Summit:
    """Maximise the penalised likelihood from `start`, in at most `max_iter` steps.

    `after` is an earlier climb that ended at `start`, whose stages need not be gone through again.
    In the result, `value` and `at` are those of the likelihood alone, without the bounds' terms.
    """
    loss = _Relaxed(likelihood, space.free, after)
    x, n_iter, outside = start, 0, False
    accuracy = max(tol / 10, 1e-11)
    stage_tol = tol if likelihood.edge is None or after is not None else max(tol, _ROUGH)
    for stage in range(_MAX_STAGES):
        solution = minimise(
            loss, x, space, tol=stage_tol, max_iter=max_iter - n_iter, radius=radius
        )
        x, n_iter, before = solution.x, n_iter + solution.n_iter, loss.multipliers
        if not np.isfinite(solution.value):
            break
        outside = loss.tighten(x, accuracy)
        if outside:
            stage_tol = max(loss.tol, 1e-11)
        elif stage_tol <= tol or solution.failure:
            break
        else:
            stage_tol, loss.multipliers = tol, before
        if (solution.failure and n_iter >= max_iter) or stage == _MAX_STAGES - 1:
            failure = solution.failure or "it could not keep every total risk below 1"
            solution = replace(solution, failure=failure)
            break
    summit = Summit(
        **vars(replace(solution, n_iter=n_iter)),
        threshold=loss.threshold,
        stiffness=loss.stiffness,
        multipliers=loss.multipliers,
        outside=outside,
    )
    if summit.constrained and np.isfinite(summit.value):
        at = likelihood.totals(likelihood.laws(x, space.free), loss.threshold)
        plain = at.loss(likelihood.total_weight)
        summit = replace(summit, at=plain, value=plain.value + space.penalty(x))
    return summit


def first_stage(
    likelihood: Likelihood, start: Array, space: Space, *, tol: float, max_iter: int
) -> Summit:
    """The first stage of `climb` alone. It may end outside, with a loss below the model's."""
    loss = _Relaxed(likelihood, space.free, None)
    solution = minimise(loss, start, space, tol=tol, max_iter=max_iter)
    return Summit(**vars(solution), outside=loss.tighten(solution.x, min(tol, 1.0) / 10))


def first_stage_loss(likelihood: Likelihood, x: Array, space: Space) -> Evaluation:
    """What the first stage minimises, with its derivatives."""
    return _Relaxed(likelihood, space.free, None)(x, True)


def optimistic_loss(at: Evaluation, x: Array, space: Space) -> float:
    """What a loss may fall to from `x`: by half as much again as Newton expects."""
    if not np.isfinite(at.value + at.hessian.sum()):
        return -np.inf
    return at.value + space.penalty(x) - 0.75 * newton_step(x, at, space, RADIUS).promise


def eased(summit: Summit) -> Summit:
    """A summit as the start of a climb that has some way to go."""
    threshold, stiffness = max(summit.threshold, 1e-3), min(summit.stiffness, 1e4)
    return replace(summit, threshold=threshold, stiffness=stiffness)


def settle_edge(likelihood: Likelihood, rough: Summit, space: Space, max_iter: int) -> Summit:
    """From the maximum on a subsample, a start for `climb` on all rows that is through its stages.

    The stages take dozens of steps, but concern only the rows near the edge. So they are climbed on
    those rows, with all the others summed up in one quadratic, which is renewed a few times.
    """
    n_rows, summit = len(likelihood.weight), eased(replace(rough, multipliers=np.empty(0)))
    near, slack = np.zeros(n_rows, dtype=bool), np.full(n_rows, np.inf)
    for round_ in range(_MAX_RENEWALS):
        x, view = summit.x, _Relaxed(likelihood, space.free, None)
        for block, values in view.slacks(x, 0) + view.slacks(x, 1):
            slack[block.rows] = values
        if not round_ and not slack.min() < summit.threshold:
            break
        near |= slack < _NEAR
        rows, laws = np.flatnonzero(near), likelihood.laws(x, space.free)
        part = likelihood.take(rows)
        whole, own = (each.totals(laws, _NEAR).loss(1.0) for each in (likelihood, part))
        part.rest = (
            x,
            Evaluation(
                whole.value - own.value, whole.gradient - own.gradient, whole.hessian - own.hessian
            ),
        )
        part.total_weight = likelihood.total_weight
        after = replace(summit, multipliers=summit.multipliers[rows]) if round_ else summit
        found = climb(part, x, space, tol=1e-8, max_iter=max_iter, after=after)
        if found.failure:
            return eased(summit)
        multipliers = np.zeros(n_rows)
        multipliers[rows] = found.multipliers
        summit = replace(found, multipliers=multipliers, n_iter=summit.n_iter + 1)
        if np.abs(summit.x - x).max() < 1e-3:
            break
        summit = replace(summit, stiffness=min(summit.stiffness, 10.0 * n_rows))
    return summit


def active_constraints(likelihood: Likelihood, x: Array, free: Array) -> Array:
    """The gradients of the bounded rows that are at the edge: shape (rows, parameters)."""
    gradients, edge = [np.empty((0, likelihood.layout.size))], likelihood.edge
    values, laws = likelihood.laws(x), likelihood.laws(x, free)
    if edge is not None and edge.applies(values):
        for block in likelihood.edge_blocks[0]:
            touching = edge.log_slack(block.laws(values), **block.data) < 1e-7
            if touching.any():
                near = block.take(touching)
                slack = edge.log_slack(near.laws(laws), **near.data)
                gradients.append(row_gradients(likelihood.layout, near, slack))
    return np.concatenate(gradients)


def lagrangian_hessian(likelihood: Likelihood, summit: Summit, free: Array) -> Array:
    """The Hessian of the loss along the edge: its own, and the edge's times the multipliers."""
    laws, edge = likelihood.laws(summit.x, free), likelihood.edge
    totals = likelihood.totals(laws, summit.threshold)
    for block in likelihood.edge_blocks[0]:
        multiplier = summit.multipliers[block.rows]
        if edge is not None and multiplier.any():
            near = block.take(multiplier > 0)
            slack = edge.log_slack(near.laws(laws), **near.data)
            totals.add(near, slack * multiplier[multiplier > 0])
    return totals.loss(likelihood.total_weight).hessian
