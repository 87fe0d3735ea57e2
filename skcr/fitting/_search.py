"""Find the best of several local maxima, the same way on every run.

A simpler model is the same likelihood with some parameters held. Each is searched first, in the
same way, and is a start for the larger one, which so cannot end below it. Then each part in turn
is restarted from the points that its family lists, while the other parts start from the best so
far. On many rows the search runs on a subsample, and only its best results are polished on all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.distributions._parameters import Shape
from skcr.fitting._climb import (
    Summit,
    climb,
    eased,
    first_stage,
    first_stage_loss,
    optimistic_loss,
    settle_edge,
)
from skcr.fitting._covariance import curvature
from skcr.fitting._likelihood import Likelihood
from skcr.fitting._newton import RADIUS, Space

# Names of shapes and the values that they are held at, in every part that has them free.
Held = frozenset[tuple[str, float]]

# Restarts are climbed only far enough to be ranked.
_SCOUTING_TOL, _SCOUTING_STEPS = 1e-4, 80
# A gap in log-likelihood on the subsample that all the rows will not reverse. A true gap of g the
# other way shows as N(−g, 2g), so one of d is reversed with a chance below Φ(−√(2d)).
_DECISIVE = 12.0
_MAX_ROUNDS = 3
# Shortened steps for each group, after which no more restarts begin. Ordinary data need 60.
_MAX_TRIALS = 300
# The standard error of log(1 + a link or association) below which the data pin it down.
_SHARP = 0.15


@dataclass(frozen=True)
class Group:
    """The free shapes of one margin, or of one association, by slot."""

    shapes: dict[int, Shape]
    # A margin's intercept and coefficients.
    linear: Array | None = None


def subsample(kind: Array, rank: Array, weight: Array, size: int) -> tuple[Array, Array]:
    """About `size` rows, evenly spaced in `rank` within each `kind`, and weights for them.

    Rare kinds are kept whole. The choice does not depend on the order of the rows.
    """
    order = np.argsort(rank)
    order = order[np.argsort(kind[order].astype(np.int16), kind="stable")]
    counts = np.bincount(kind)
    counts = counts[counts > 0]
    rows, weights = [], []
    for members in np.split(order, np.cumsum(counts)[:-1]):
        wanted = min(len(members), max(size * len(members) // len(kind), size // (2 * len(counts))))
        cumulative = np.cumsum(weight[members])
        if wanted == len(members):
            chosen, share = np.arange(wanted), weight[members]
        else:
            picks = np.searchsorted(cumulative, (np.arange(wanted) + 0.5) * cumulative[-1] / wanted)
            chosen, repeats = np.unique(picks, return_counts=True)
            share = repeats * cumulative[-1] / wanted
        rows.append(members[chosen])
        weights.append(share)
    return np.concatenate(rows), np.concatenate(weights)


class Search:
    """The search for the maximum of `likelihood` over `space`, scouted on `sample` if given."""

    def __init__(
        self,
        likelihood: Likelihood,
        space: Space,
        start: Array,
        groups: list[Group],
        *,
        sample: Likelihood | None,
        tol: float,
        max_iter: int,
    ) -> None:
        self.likelihood, self.space, self.start, self.groups = likelihood, space, start, groups
        self.scouted, self.tol, self.max_iter = sample or likelihood, tol, max_iter
        self._found: dict[Held, list[Summit]] = {}
        self._polished: dict[Held, Summit] = {}
        # Further starts for the whole model, and every point that a climb has ended at.
        self.hints: list[Array] = []
        self.visited: list[Summit] = []
        # For a simpler model, how to get near its maximum from that with every shape at its start.
        self.moves: dict[tuple[str, float], Callable[[Array], Array]] = {}

    def _hold(self, held: Held, x: Array) -> tuple[Array, Space]:
        values, x, free = dict(held), x.copy(), self.space.free.copy()
        for group in self.groups:
            for slot, shape in group.shapes.items():
                if shape.name in values:
                    x[slot], free[slot] = values[shape.name], False
        return x, replace(self.space, free=free)

    def _simpler(self, held: Held) -> list[Held]:
        """The models with one more shape held. A family gives up its last shape first."""
        names = dict(held)
        options: dict[Held, None] = {}
        for group in self.groups:
            open_ = [shape for shape in group.shapes.values() if shape.name not in names]
            own = [shape for shape in open_ if shape.name != "link"]
            for shape in own[-1:] + [shape for shape in open_ if shape.name == "link"]:
                options.update({held | {(shape.name, value)}: None for value in shape.nested})
        return list(options)

    def _scout(self, x: Array, space: Space, after: Summit | None = None) -> Summit:
        tol, steps = max(self.tol, _SCOUTING_TOL), min(self.max_iter, _SCOUTING_STEPS)
        self.visited.append(
            climb(self.scouted, x, space, tol=tol, max_iter=steps, after=after and eased(after))
        )
        return self.visited[-1]

    def _restart(self, x: Array, space: Space, group: Group, values: dict[str, float]) -> Summit:
        """Set some shapes, let the rest adapt to them, and only then let them go."""
        x, others = x.copy(), space.free.copy()
        for slot, shape in group.shapes.items():
            if shape.name in values:
                x[slot], others[slot] = min(values[shape.name], shape.upper), False
        if group.linear is not None:
            # A part that had run off would take its new shapes straight back there.
            x[group.linear] = self.start[group.linear]
            for slot, shape in group.shapes.items():
                if others[slot]:
                    x[slot] = shape.start
        steps = min(self.max_iter, _SCOUTING_STEPS)
        adapted = first_stage(self.scouted, x, space.only(others), tol=1e-2, max_iter=steps)
        self.visited.append(adapted)
        return first_stage(self.scouted, adapted.x, space, tol=_SCOUTING_TOL, max_iter=steps)

    def _candidates(self, held: Held) -> list[Summit]:
        """The local maxima found on the scouted rows, best first."""
        if held in self._found:
            return self._found[held]
        start, space = self._hold(held, self.start)
        below = [self._candidates(simpler)[0] for simpler in self._simpler(held)]
        found = [self._scout(summit.x, space, summit) for summit in below]
        found += [
            self._scout(x, space) for x in [start] * (not below) + ([] if held else self.hints)
        ]
        restarts = [
            (group, values)
            for group in self.groups
            for slot, shape in group.shapes.items()
            for values in shape.restarts
            # With no more rows than parameters, no maximum is worth looking for.
            if space.free[slot] and len(self.scouted.weight) > self.space.free.sum()
        ]
        # Go round until every restart has been tried from the best point, or near enough to it.
        untried, margin = len(restarts), 0.005 / len(self.scouted.weight)
        reached: list[float] = []
        for group, values in restarts * _MAX_ROUNDS:
            if not untried or self.scouted.n_trials > _MAX_TRIALS * len(self.groups):
                break
            best = min(found, key=_rank)
            loose, gained = self._restart(best.x, space, group, values), False
            # Most restarts meet again in the first stage, and would go on in the same way.
            if not any(abs(loose.value - earlier) < margin / 50 for earlier in reached):
                reached.append(loose.value)
                found.append(self._scout(loose.x, space) if loose.outside else loose)
                self.visited.append(found[-1])
                gained = _rank(found[-1]) < _rank(best) - margin
            others = sum(other is not group for other, _ in restarts)
            untried = max(untried - 1, len(restarts) - 1 if gained and others else 0)
        self._found[held] = sorted(found, key=_rank)
        return self._found[held]

    def _polish(self, summit: Summit, space: Space, radius: float = RADIUS) -> Summit:
        if self.scouted is self.likelihood or self.likelihood.edge is None:
            summit = eased(summit)
        else:
            summit = settle_edge(self.likelihood, summit, space, self.max_iter)
        settings: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter, "after": summit}
        polished = climb(self.likelihood, summit.x, space, radius=radius, **settings)
        return replace(polished, n_iter=summit.n_iter + polished.n_iter)

    def _plain_climb(self) -> Summit | None:
        """On many rows, the nearest maximum, if it pins down the link and the association.

        Those two have rival maxima where the data say little about them. A baseline with restarts
        has them at any size, and is always searched in full.
        """
        shapes = {slot: shape for group in self.groups for slot, shape in group.shapes.items()}
        hard = [slot for slot, shape in shapes.items() if shape.nested]
        if self.scouted is self.likelihood or self.hints or not hard:
            return None
        if any(shapes[slot].name not in ("link", "association") for slot in hard):
            return None
        start, simplest = self._hold(
            frozenset((shapes[s].name, shapes[s].start) for s in hard), self.start
        )
        start = climb(self.scouted, start, simplest, tol=0.1, max_iter=self.max_iter).x
        # The loss is far from quadratic in a link or an association, and long steps overshoot.
        steps = min(self.max_iter, 20)
        rough = climb(self.scouted, start, self.space, tol=2e-2, max_iter=steps, radius=0.5)
        if rough.failure:
            return None
        summit = self._polish(rough, self.space, radius=0.3)
        found = curvature(summit, self.space, float(len(self.likelihood.weight)))
        if (
            summit.failure
            or summit.constrained
            or found.flat.size
            or self.space.pinned(summit.x).any()
        ):
            return None
        errors = np.sqrt(np.diag(found.inverse))
        if (errors[hard] / (1.0 + np.abs(summit.x[hard]))).max() > _SHARP:
            return None
        # A simpler model that is not next door may sit on a maximum of its own, as λ = 0 can.
        distant = {
            (shapes[slot].name, value)
            for slot in hard
            for value in shapes[slot].nested
            if value != shapes[slot].start and abs(value - summit.x[slot]) > 3.0 * errors[slot]
        }
        beaten = all(self._falls_short(held, start, rough, summit) for held in distant)
        return summit if beaten else None

    def _falls_short(self, held: tuple[str, float], x: Array, rough: Summit, best: Summit) -> bool:
        """Whether a simpler model is clearly below `best`, even if it is let past the edge.

        `rough` is the maximum on the subsample that `best` was polished from.
        """
        x, space = self._hold(frozenset([held]), self.moves.get(held, np.copy)(x))
        rival = first_stage(self.scouted, x, space, tol=0.1, max_iter=8)
        lowest = optimistic_loss(rival.at, rival.x, space)
        if not rival.failure and (lowest - rough.value) * len(self.scouted.weight) > _DECISIVE / 2:
            return True
        lowest = optimistic_loss(first_stage_loss(self.likelihood, rival.x, space), rival.x, space)
        return (lowest - best.value) * len(self.likelihood.weight) > _DECISIVE

    def near_best(self) -> list[Summit]:
        """The points visited that all the rows might rate as highly as the best."""
        best, n_rows = min(map(_rank, self.visited), default=0.0), len(self.scouted.weight)
        return [each for each in self.visited if (_rank(each) - best) * n_rows < _DECISIVE]

    def best(self, held: Held = frozenset()) -> Summit:
        """The best maximum on all the rows."""
        if held in self._polished:
            return self._polished[held]
        if not held and (summit := self._plain_climb()) is not None:
            self._polished[held] = summit
            return summit
        _, space = self._hold(held, self.start)
        candidates, n_rows = self._candidates(held), len(self.scouted.weight)
        reach = 0.05 if self.scouted is self.likelihood else _DECISIVE
        rivals = [candidates[0]]
        for other in candidates[1:]:
            near = (other.value - candidates[0].value) * n_rows < reach
            if near and len(rivals) < 4 and not any(_same(other, rival) for rival in rivals):
                rivals.append(other)
        found = [self._polish(rival, space) for rival in rivals]
        if not np.isfinite(min(map(_rank, found))):
            # What suits the subsample can overflow in rows outside it.
            found.append(self._polish(replace(rivals[0], x=self._hold(held, self.start)[0]), space))
        for simpler in self._simpler(held):
            if (self._candidates(simpler)[0].value - candidates[0].value) * n_rows < reach:
                floor = self.best(simpler)
                if _rank(floor) < min(map(_rank, found)):
                    found.append(self._polish(floor, space))
        # Where two tie, take one that converged.
        self._polished[held] = min(found, key=lambda s: _rank(s) + bool(s.failure) * 1e-3 / n_rows)
        return self._polished[held]


def _rank(summit: Summit) -> float:
    """The loss; infinite for a climb that never came back inside the model."""
    return np.inf if summit.outside or np.isnan(summit.value) else summit.value


def _same(first: Summit, second: Summit) -> bool:
    scale = np.maximum(1.0, np.abs(first.x))
    return bool((np.abs(first.x - second.x) / scale).max() < 0.05)
