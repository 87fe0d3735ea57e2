"""Shen and Thall's model of non-fatal events and death. Equation numbers are their paper's.

The margins are death without an event, then each event and the time from it to death.
"""

from functools import partial
from typing import Any

import numpy as np

from skcr._common import Array, plain
from skcr._public import record
from skcr.distributions._jet import Value, fused, is_constant, total
from skcr.distributions._margin import log_time
from skcr.distributions._pairs import PAIR_COPULAS, PairCopula
from skcr.distributions._quadrature import REACH, crossing, split_mass
from skcr.distributions._shared_grid import Edges, mass_gone
from skcr.distributions._special import HUGE
from skcr.likelihoods._joint import (
    PANELS,
    Factor,
    JointModel,
    Part,
    check_ends,
    event_labels,
)
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._plain_rates import plain_rates
from skcr.likelihoods._rows import Contribution, independent, log_row
from skcr.targets._build import DEATH, structured
from skcr.targets._labels import sorted_labels
from skcr.targets._records import Events
from skcr.targets._vectors import later

# From this many rows on, a grid that they share gives the states faster than each one's own.
_MANY = 16


def _first_time(margins: Margins, log_t: Array, failed: Array, part: int) -> Value:
    """f(t) for those who failed, and S(t) for the others."""
    return log_row(margins, [(part, log_t, failed)], independent)


def _event_and_after(
    margins: Margins, log_t: Array, failed: Array, followed: Array, event: int, copula: PairCopula
) -> Value:
    """f_j1(u) times S_2|1(r | u), or f_2|1(r | u) for those who died: equations 4 and 3, less the
    factors of the other first times. Those not `followed` after the event have only `_first_time`.
    """
    if not np.count_nonzero(followed):
        return _first_time(margins, log_t[0], failed[0], 2 * event + 1)

    def rest(association: Value, first: Value, second: Value) -> Value:
        if is_constant(association, 0.0):
            return independent(first, second * followed)
        return copula.log_second(failed[1], association, first, second * followed) - first

    seen = zip((2 * event + 1, 2 * event + 2), log_t, failed, strict=True)
    return log_row(margins, seen, rest, margins.association(event))


def log_residual(
    copula: PairCopula, margins: Margins, event: int, first: Value, log_r: Array
) -> Value:
    """log S_2|1(r | u), where `first` is −log S_j1(u): equations 11 and 15."""
    second, association = margins[2 * event + 2].cumulative(log_r), margins.association(event)
    if is_constant(association, 0.0):
        return -second
    return fused(copula.log_conditional)(association, first, second)


def _plain_residual(copula: str, association: Any, first: Array, second: Array) -> Array:
    """S_2|1 itself, from both −log S. FGM's is a polynomial in the two survivals."""
    if copula != "fgm":
        return np.exp(PAIR_COPULAS[copula].log_conditional(association, first, second))
    left = np.exp(-second)
    return left * (1.0 + association * (1.0 - 2.0 * np.exp(-first)) * (1.0 - left))


def residual_time(target: Events) -> Array:
    """The time from the first event to death or last contact."""
    assert target.death_time is not None
    return np.where(later(target.death_time, target.time), target.death_time - target.time, 0.0)


@record("multistate")
class Multistate(JointModel):
    """Independent first times, and a `copula` between each event's time and that after it."""

    copula: str

    @property
    def pair(self) -> PairCopula:
        return PAIR_COPULAS[self.copula]

    def cause_parts(self, layout: Layout) -> list[int]:
        return [*range(1, len(layout.empty), 2), 0]

    def parts(self, target: Any) -> list[Part]:
        parts, residual = [Part(DEATH, target.time, target.cases(DEATH))], residual_time(target)
        for label in target.labels[:-1]:
            had = target.cases(label)
            followed = had & (residual > 0)
            parts.append(Part(plain(label), target.time, had))
            parts.append(Part(f"after {label}", residual * had, followed & target.death, followed))
        return parts

    def factors(self, layout: Layout, target: Events) -> list[Factor]:
        """The latent first times are independent, so each event has a factor to itself.

        Their product is equations 3 to 6.
        """
        (death, *parts), log_t = self.parts(target), self.exit_log_time(layout, target)
        data = {"log_t": log_t, "failed": death.failed * 1.0}
        rows, formula = death.failed | (log_t > -HUGE), partial(_first_time, part=0)
        factors = [Factor([0], [], [Contribution(formula, rows, data, kind=death.failed)])]
        for event, (first, after) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
            failed = np.array([first.failed, after.failed], dtype=np.float64)
            # A row with no time after the event gets one at which any family can be evaluated.
            followed = after.time > 0
            log_r = np.where(followed, log_time(after.time), layout.log_units[2 * event + 2])
            data = {"log_t": np.array([log_t, log_r]), "failed": failed, "followed": followed * 1.0}
            formula = partial(_event_and_after, event=event, copula=self.pair)
            rows, kind = first.failed | (log_t > -HUGE), failed.sum(axis=0) + followed
            terms = [Contribution(formula, rows, data, kind=kind)]
            factors.append(Factor([2 * event + 1, 2 * event + 2], [event], terms))
        return factors

    def states(self, margins: Margins, times: Array) -> Array:
        """Alive after event j at t is ∫₀ᵗ g_j(u) S_2|1(t − u | u) du; the rest of 1 − E(t) is dead.

        Their sum with E(t) is the overall survival of equations 10 and 14.
        The integral runs over v, where 1/u = 1/t + 1/v. That opens up both u → 0 and u → t, where
        either factor can be singular, and is u = v at t = ∞.
        """

        def places(end: Array, w: Array) -> tuple[Array, Array, Array]:
            """log u, log(t − u) and log(du / dw)."""
            log_v = margins.layout.log_t(w)
            share = np.logaddexp(0.0, log_v - end)
            return log_v - share, end - share, log_v - 2.0 * share + np.log(np.cosh(w))

        def flow(end: Array, among: Array, rows: Array, w: Array) -> tuple[Array, list[Array]]:
            own, (log_u, log_r, log_jacobian) = margins.take(among[rows]), places(end, w)
            rates = [own[part].rates(log_u) for part in self.cause_parts(margins.layout)]
            cumulative = sum(rate.cumulative for rate in rates)
            *onset, dead = (np.exp(rate.log_hazard + log_jacobian - cumulative) for rate in rates)
            alive = [
                density * np.exp(log_residual(self.pair, own, j, rates[j].cumulative, log_r))
                for j, density in enumerate(onset)
            ]
            return np.exp(-cumulative), [*alive, np.maximum(dead + sum(onset) - sum(alive), 0.0)]

        def plain_flow(end: Array, rows: Array, w: Array) -> tuple[Array, list[Array]]:
            own, (log_u, log_r, log_jacobian) = margins.take(rows), places(end, w)
            parts = self.cause_parts(margins.layout)
            first, hazards = zip(
                *(plain_rates(own[k], log_u, log_jacobian) for k in parts), strict=True
            )
            free, densities = self.plain_first_event(own, first, hazards)
            alive = []
            for j, onset in enumerate(densities[:-1]):
                second = plain_rates(own[2 * j + 2], log_r)[0]
                alive.append(
                    onset * _plain_residual(self.copula, own.association(j), first[j], second)
                )
            return free, [*alive, total(densities) - total(alive)]

        out: Array = np.zeros((margins.n_rows, margins.layout.n_associations + 2, len(times)))
        edges = Edges.of(margins.linear) if margins.n_rows >= _MANY else None
        for column in np.flatnonzero(times > 0):
            end, left = log_time(times[column]), np.arange(margins.n_rows)
            if edges:
                mass = np.zeros((out.shape[1] - 1, 2, margins.n_rows))
                # The total says nothing of how it is split between the living and the dead.
                left = mass_gone(partial(plain_flow, end), edges, PANELS[[0, -1]], mass, sharp=True)
                out[:, 1:, column] = mass[:, 1].T
            if len(left):
                mass = split_mass(partial(flow, end, left), len(left), PANELS)
                out[left, 1:, column] = mass.sum(axis=2).T
        # The error of quadrature must not let the dead return.
        out[:, -1] = np.minimum(np.maximum.accumulate(out[:, -1], axis=1), 1.0)
        out[:, 0] = np.maximum(1.0 - out[:, 1:].sum(axis=1), 0.0)
        return np.minimum(out, 1.0)

    def residual_quantile(self, margins: Margins, event: int, first: Array, level: Any) -> Array:
        """The time after the event at which survival falls to `level`; or inf (equation 12)."""
        level = np.broadcast_to(level, margins.n_rows)

        def above(rows: Array, w: Array) -> Array:
            log_survival = log_residual(
                self.pair, margins.take(rows), event, first[rows], margins.layout.log_t(w)
            )
            return np.exp(log_survival) - level[rows]

        w = crossing(above, np.arange(margins.n_rows))
        return np.where(w < REACH, np.exp(margins.layout.log_t(w)), np.inf)

    def draw(self, margins: Margins, labels: Array, ends: Array, random: Any) -> Array:
        time, code = self.draw_first(margins, ends, random)
        n_events, level = len(labels) - 1, random.uniform(size=margins.n_rows)
        death_time = np.where(code == n_events + 1, time, np.inf)
        for event in range(n_events):
            rows = np.flatnonzero(code == event + 1)
            own = margins.take(rows)
            first = own[2 * event + 1].cumulative(log_time(time[rows]))
            death_time[rows] = time[rows] + self.residual_quantile(own, event, first, level[rows])
        last, code = np.minimum(death_time, ends), code * (code <= n_events)
        check_ends(last)
        label = event_labels(sorted_labels(labels[:-1]), code)
        return structured(
            event=label, time=time, observed=code > 0, death=death_time <= ends, death_time=last
        )
