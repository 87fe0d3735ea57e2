"""Find the best of several local minima, the same way on every run.

A simpler model is the same loss with some parameters held. Each is searched first, in the same
way, and is a start for the larger one, which so cannot end above it. Then each group of parameters
in turn is restarted from the points that it lists, while the others start from the best so far.
On many rows the search runs on a subsample, and only its best results are refined on all.

Gaps between losses are given in log-likelihood, that is, as sums over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import stable_order
from skcr._common import Array
from skcr.solver._constrained import (
    AugmentedLagrangian,
    ConstrainedSolution,
    first_stage,
    minimise_constrained,
    settle_boundary,
)
from skcr.solver._curvature import curvature
from skcr.solver._newton import ABANDONED, RADIUS, Evaluation, Solution, Space, newton_step
from skcr.solver._ridge import RIDGE_BEGINS, extrapolated, stride_out
from skcr.solver._row_loss import RowLoss
from skcr.solver._shortcuts import DECISIVE, OPTIMISM, Lookout, is_regular

# Names of parameters and the values that they are held at, in every group that has them free.
Held = frozenset[tuple[str, float]]
Found = list[ConstrainedSolution]

# Candidates are solved only far enough to be ranked: this tolerance, in at most so many steps.
_RANKING_TOL, _RANKING_STEPS = 1e-4, 80
# The tolerances of a start for a candidate, and of a start for such a start.
_START_TOL, _CRUDE_TOL = 1e-2, 0.1
# Gaps that the ranking's tolerance could reverse; that is worth another round of restarts; that
# is given up for a solution that converged; and within which two restarts have met.
_TOO_CLOSE, _GAIN, _TIE, _MET = 0.05, 0.005, 1e-3, 1e-4
# A gain in one group seldom opens another more than twice.
_MAX_ROUNDS = 3
# Shortened steps for each group, after which no more restarts begin. Ordinary data need 60.
_MAX_SHORTENED = 300
# How many distinct candidates are refined, and the relative distance that makes them distinct.
_MAX_RIVALS, _DISTINCT = 4, 0.05
# The standard error of log(1 + a separate parameter) below which the data pin it down.
_SHARP = 0.15
# The loss is far from quadratic in a separate parameter and long steps overshoot, so the direct
# attempt has these radii on the subsample and on all rows. It gives up early, since it is optional.
_DIRECT_RADII, _DIRECT_TOL, _DIRECT_STEPS = (0.5, 0.3), 2e-2, 20
# Standard errors beyond which a simpler model may sit on a minimum of its own, and the steps that
# are spent on finding out.
_DISTANT, _PROBING_STEPS = 3.0, 8


class Parameter(NamedTuple):
    """A parameter in which the loss can have several minima.

    At its `nested` values the model is a simpler one. `restarts` are further starting points, as
    values of this and its group's other parameters. A `separate` one can be held whatever the
    others are, and has rival minima only where the data say little about it. As a `hyperbolic`
    one grows, the others follow a ridge of the kind that `_ridge` describes.
    """

    name: str
    start: float
    nested: tuple[float, ...]
    restarts: tuple[dict[str, float], ...]
    separate: bool
    hyperbolic: bool = False


class Group(NamedTuple):
    """Free parameters that are restarted together, by slot, and the slots that are then reset."""

    parameters: dict[int, Parameter]
    reset: Array | None = None


def subsample(kind: Array, rank: Array, weight: Array, size: int) -> tuple[Array, Array]:
    """About `size` rows, evenly spaced in `rank` within each `kind`, and weights for them.

    Rare kinds are kept whole. The choice does not depend on the order of the rows.
    """
    order = stable_order(rank)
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


@dataclass
class Search:
    """The search for the minimum of `loss` over `space`. `sample` is `loss`, or a subsample of it.

    `hints` are further starts for the whole model. `moves` has, for a simpler model, how to get
    near its minimum from that with every parameter at its start.
    """

    loss: RowLoss
    sample: RowLoss
    space: Space
    start: Array
    groups: list[Group]
    tol: float
    max_iter: int
    hints: list[Array] = field(default_factory=list)
    moves: dict[tuple[str, float], Callable[[Array], Array]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._found: dict[Held, list[ConstrainedSolution]] = {}
        self._refined: dict[Held, ConstrainedSolution] = {}
        self._visited: list[ConstrainedSolution] = []
        self._parameters = {
            s: each for group in self.groups for s, each in group.parameters.items()
        }
        separate = [each for each in self._parameters.values() if each.separate]
        self._plain = {(each.name, each.start) for each in separate if not each.restarts}
        # The loss that a model reached, or one of its restarts.
        self._tried: dict[tuple[Held, Any], float] = {}
        self._adapted: dict[tuple[bytes, bytes], Array] = {}
        self._steps, self._size = min(self.max_iter, _RANKING_STEPS), len(self.sample.weight)

    def _visit(self, solution: ConstrainedSolution) -> ConstrainedSolution:
        self._visited.append(solution)
        return solution

    def _hold(self, held: Held, x: Array) -> tuple[Array, Space]:
        values, x, free = dict(held), x.copy(), self.space.free.copy()
        for slot, parameter in self._parameters.items():
            if parameter.name in values:
                x[slot], free[slot] = values[parameter.name], False
        return x, replace(self.space, free=free)

    def _simpler(self, held: Held) -> list[Held]:
        """The models with one more parameter held. A group gives up its last parameter first."""
        options: dict[Held, None] = {}
        for group in self.groups:
            free = [each for each in group.parameters.values() if each.name not in dict(held)]
            ordered = [each for each in free if not each.separate]
            for each in [*ordered[-1:], *filter(attrgetter("separate"), free)]:
                options.update({held | {(each.name, value)}: None for value in each.nested})
        # Those that hold a plain parameter come first, since they may rule out the others.
        return sorted(options, key=lambda each: not (each - held) & self._plain)

    def _is_beaten(self, own: Held, restart: Any, held: Held, found: Found) -> bool:
        """Whether a simpler model or a restart fell far short when a plain parameter was held.

        A plain parameter has one minimum, and says little about the others. Freeing it would have
        to gain much more there than it has at the best of those `found` for the model `held`.
        """
        for plain in self._plain if found and all(map(is_regular, found)) else ():
            if (value := self._tried.get((own | {plain}, restart))) and plain not in own:
                leader = _rank(self._candidates(held | {plain})[0])
                gain = leader - min(map(_rank, found))
                if np.isfinite(value) and (value - leader - gain) * self._size > DECISIVE:
                    return True
        return False

    def _rough(self, x: Array, space: Space, found: Found, after: Any = None) -> Found:
        """The minimum that `x` leads to, unless that is among those `found`."""
        tol, after = max(self.tol, _RANKING_TOL), after and after.eased()
        lookout = Lookout(found, self._size)
        own = minimise_constrained(self.sample, x, space, tol, self._steps, after, until=lookout)
        self._visit(own)
        return [] if lookout.met else [own]

    def _restart(
        self, found: Found, space: Space, group: Group, values: dict[str, float]
    ) -> ConstrainedSolution:
        """Set some parameters, let the rest adapt to them, and only then let them go."""
        best, lookout = min(found, key=_rank), Lookout(found, self._size)
        x, others = best.x.copy(), space.free.copy()
        for slot, parameter in group.parameters.items():
            if parameter.name in values:
                x[slot], others[slot] = min(values[parameter.name], space.upper[slot]), False
                if parameter.separate:
                    lookout.best, lookout.slot = best if is_regular(best) else None, slot
                    lookout.farthest = RIDGE_BEGINS if parameter.hyperbolic else np.inf
        if group.reset is not None:
            # A group that had run off would take its new values straight back there.
            reset = [*group.reset, *(slot for slot in group.parameters if others[slot])]
            x[reset] = self.start[reset]
        slot = lookout.slot

        def adapt(x: Array) -> ConstrainedSolution:
            own = space.only(others)
            return self._visit(first_stage(self.sample, x, own, _START_TOL, self._steps))

        def climb(x: Array, lookout: Lookout) -> ConstrainedSolution:
            return first_stage(self.sample, x, space, _RANKING_TOL, self._steps, lookout)

        if np.isfinite(lookout.farthest):
            # The restart before this one is nearer than the best is.
            before = self._adapted.get(key := (others.tobytes(), x[~space.free].tobytes()))
            if before is not None and before[slot] < x[slot]:
                guess = extrapolated(self.sample, before, space, slot, x[slot])
                x = x if guess is None else guess
            x = self._adapted[key] = adapt(x).x
        else:
            x = adapt(x).x
        end = climb(x, lookout)
        if lookout.outward:
            x = stride_out(self.sample, end.x, space, slot, adapt)
            end = climb(x, replace(lookout, farthest=np.inf))
        return self._visit(end)

    def _candidates(self, held: Held) -> list[ConstrainedSolution]:
        """The local minima found on the sample, best first."""
        if held in self._found:
            return self._found[held]
        start, space = self._hold(held, self.start)
        found: Found = []
        for simpler in self._simpler(held):
            if not self._is_beaten(simpler, None, held, found):
                nested = self._candidates(simpler)[0]
                self._tried[simpler, None] = _rank(nested)
                found += self._rough(nested.x, space, found, nested)
        for x in [start] * (not found) + self.hints * (not held):
            found += self._rough(x, space, found)
        restarts = [
            (group, values)
            for group in self.groups
            for slot, parameter in group.parameters.items()
            for values in parameter.restarts
            # With no more rows than parameters, no minimum is worth looking for.
            if space.free[slot] and self._size > self.space.free.sum()
        ]
        # Go round until every restart has been tried from the best point, or near enough to it.
        untried = len(restarts)
        reached: list[float] = []
        for group, values in restarts * _MAX_ROUNDS:
            n_shortened = sum(each.n_shortened for each in self._visited)
            if not untried or n_shortened > _MAX_SHORTENED * len(self.groups):
                break
            best, gained = min(found, key=_rank), False
            restart = *group.parameters, *values.items()
            if not self._is_beaten(held, restart, held, found):
                loose = self._restart(found, space, group, values)
                self._tried[held, restart] = loose.value
                met = any(abs(loose.value - earlier) * self._size < _MET for earlier in reached)
                # Most restarts meet again in the first stage, and would go on in the same way.
                if loose.failure != ABANDONED and not met:
                    reached.append(loose.value)
                    found += self._rough(loose.x, space, found) if loose.infeasible else [loose]
                    gained = min(map(_rank, found)) < _rank(best) - _GAIN / self._size
            others = any(other is not group for other, _ in restarts)
            untried = len(restarts) - 1 if gained and others else untried - 1
        self._found[held] = sorted(found, key=_rank)
        return self._found[held]

    def _refine(
        self, rough: ConstrainedSolution, space: Space, radius: float = RADIUS
    ) -> ConstrainedSolution:
        if self.sample is not self.loss and self.loss.has_boundary:
            rough = settle_boundary(self.loss, rough, space, self.max_iter)
        elif self.sample is not self.loss or rough.failure:
            rough = rough.eased()
        found = minimise_constrained(
            self.loss, rough.x, space, self.tol, self.max_iter, rough, radius
        )
        return replace(found, n_iter=rough.n_iter + found.n_iter)

    def _direct(self) -> ConstrainedSolution | None:
        """On many rows, the nearest minimum, if it pins down every separate parameter.

        The other parameters with restarts have rival minima at any size, and need the full search.
        """
        hard = {slot: each for slot, each in self._parameters.items() if each.nested}
        if self.sample is self.loss or self.hints or {p.separate for p in hard.values()} != {True}:
            return None
        x, simplest = self._hold(frozenset((p.name, p.start) for p in hard.values()), self.start)
        x = minimise_constrained(self.sample, x, simplest, _CRUDE_TOL, self.max_iter).x
        steps, (first, second) = min(self.max_iter, _DIRECT_STEPS), _DIRECT_RADII
        rough = minimise_constrained(self.sample, x, self.space, _DIRECT_TOL, steps, radius=first)
        if rough.failure:
            return None
        best = self._refine(rough, self.space, second)
        found = curvature(best, self.space, float(len(self.loss.weight)))
        if best.failure or best.constrained or found.flat.size or self.space.pinned(best.x).any():
            return None
        errors = np.sqrt(np.diag(found.inverse))
        if (errors / (1.0 + np.abs(best.x)))[list(hard)].max() > _SHARP:
            return None
        distant = {
            (parameter.name, value)
            for slot, parameter in hard.items()
            for value in parameter.nested
            if value != parameter.start and abs(value - best.x[slot]) > _DISTANT * errors[slot]
        }
        return best if all(self._loses(held, x, rough, best) for held in distant) else None

    def _loses(self, held: tuple[str, float], x: Array, rough: Solution, best: Solution) -> bool:
        """Whether a simpler model is clearly above `best`, even if it may cross the boundary.

        `rough` is the minimum on the subsample that `best` was refined from.
        """
        x, space = self._hold(frozenset([held]), self.moves.get(held, np.copy)(x))
        rival = first_stage(self.sample, x, space, _CRUDE_TOL, _PROBING_STEPS)
        lowest = _lowest_hoped(rival.at, rival.x, space)
        # The optimism of `lowest` is itself a margin, so on the sample half the gap will do.
        if not rival.failure and (lowest - rough.value) * self._size > DECISIVE / 2:
            return True
        at = AugmentedLagrangian(self.loss, space.free)(rival.x, True)
        return (_lowest_hoped(at, rival.x, space) - best.value) * len(self.loss.weight) > DECISIVE

    def near_best(self) -> list[ConstrainedSolution]:
        """The points visited that all the rows might rate as highly as the best."""
        best = min(map(_rank, self._visited), default=0.0)
        return [each for each in self._visited if (_rank(each) - best) * self._size < DECISIVE]

    def best(self, held: Held = frozenset()) -> ConstrainedSolution:
        """The best minimum on all the rows."""
        if held not in self._refined:
            self._refined[held] = (None if held else self._direct()) or self._among_rivals(held)
        return self._refined[held]

    def _among_rivals(self, held: Held) -> ConstrainedSolution:
        (start, space), (leader, *others) = self._hold(held, self.start), self._candidates(held)
        reach = (_TOO_CLOSE if self.sample is self.loss else DECISIVE) / self._size
        rivals = [leader]
        for other in others:
            if other.value - leader.value < reach and not any(_same(other, r) for r in rivals):
                rivals.append(other)
        found = [self._refine(rival, space) for rival in rivals[:_MAX_RIVALS]]
        if not np.isfinite(min(map(_rank, found))):
            # What suits the subsample can overflow in rows outside it.
            found.append(self._refine(replace(leader.eased(), x=start), space))
        for simpler in filter(self._found.__contains__, self._simpler(held)):
            near = self._candidates(simpler)[0].value - leader.value < reach
            if near and _rank(self.best(simpler)) < min(map(_rank, found)):
                found.append(self._refine(self.best(simpler).eased(), space))
        return min(found, key=lambda each: _rank(each) + bool(each.failure) * _TIE / self._size)


def _lowest_hoped(at: Evaluation, x: Array, space: Space) -> float:
    """What a loss may fall to from `x`."""
    if not np.isfinite(at.value + at.hessian.sum()):
        return -np.inf
    return at.value + space.penalty(x) - OPTIMISM * newton_step(x, at, space, RADIUS).decrement


def _rank(found: ConstrainedSolution) -> float:
    """The loss; infinite for a solution that never came back inside the boundary."""
    return np.inf if found.infeasible or np.isnan(found.value) else found.value


def _same(first: Solution, second: Solution) -> bool:
    return bool((np.abs(first.x - second.x) / np.maximum(1.0, np.abs(first.x))).max() < _DISTINCT)
