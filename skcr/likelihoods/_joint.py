"""How a parametric model joins its margins: into a row's likelihood, and into curves.

Everything here is a function of `Margins`, that is, of linear predictors and never of `X`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import divide
from skcr._common import Array, refuse_rows
from skcr.distributions._jet import total
from skcr.distributions._margin import log_time
from skcr.distributions._quadrature import REACH, crossing, split_mass
from skcr.distributions._shared_grid import Edges, mass_gone
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._plain_rates import plain_rates
from skcr.likelihoods._rows import Boundary, Contribution
from skcr.targets._build import structured
from skcr.targets._labels import unused_label
from skcr.targets._records import Events

# First cuts of the whole range of w, which save halving down to where the data are.
PANELS = np.array([-REACH, -3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, REACH])
# From this many rows on, a grid that they share is faster than each one's own.
MANY = 40


class Part(NamedTuple):
    """The times that inform one margin. `rows` marks those that have one; None is all."""

    label: Any
    time: Array
    failed: Array
    rows: Array | None = None


class Factor(NamedTuple):
    """A factor of the likelihood that shares no parameter with the others, and is fitted alone."""

    parts: list[int]
    associations: list[int]
    contributions: list[Contribution]
    boundary: Boundary | None = None


class JointModel(ABC):
    """A way to join margins. By default each cause has one, and their times are independent."""

    # Whether each cause's curve depends on its own margin alone.
    separate = False
    # Whether the hazard can pass abruptly from one cause to another.
    sharp = False

    def parts(self, target: Any) -> list[Part]:
        return [Part(label, target.time, target.cases(label)) for label in target.labels]

    def cause_parts(self, layout: Layout) -> list[int]:
        """The margin of each cause."""
        return list(range(len(layout.empty)))

    @abstractmethod
    def factors(self, layout: Layout, target: Any) -> list[Factor]:
        """What is maximised."""

    def contributions(self, layout: Layout, target: Any) -> list[Contribution]:
        """The whole log-likelihood."""
        return [each for factor in self.factors(layout, target) for each in factor.contributions]

    def exit_log_time(self, layout: Layout, target: Events) -> Array:
        """log t of each row's first event or censoring."""
        log_t = log_time(target.time)
        if not target.time.all():
            for label, part in zip(target.labels, self.cause_parts(layout), strict=True):
                moved = layout.event_log_time(part, target.time, target.cases(label))
                log_t = np.maximum(log_t, moved)
        return log_t

    def first_event(self, margins: Margins, log_t: Array) -> tuple[Array, list[Array]]:
        """The event-free probability, and the logarithm of each cause's density."""
        rates = [margins[part].rates(log_t) for part in self.cause_parts(margins.layout)]
        cumulative = sum(rate.cumulative for rate in rates)
        return np.exp(-cumulative), [rate.log_hazard - cumulative for rate in rates]

    def incidence(self, margins: Margins, times: Array) -> Array:
        """At sorted times, shape (rows, K, T): the integrals of the causes' densities."""
        layout = margins.layout

        def flow(rows: Array, w: Array) -> tuple[Array, list[Array]]:
            log_t = layout.log_t(w)
            free, log_densities = self.first_event(margins.take(rows), log_t)
            log_jacobian = log_t + np.log(np.cosh(w))
            return free, [np.exp(each + log_jacobian) for each in log_densities]

        ends, empty = layout.w(times), np.array(layout.empty)[self.cause_parts(layout)]
        cuts = np.union1d(ends, PANELS[ends[-1] >= PANELS])
        out = np.zeros((margins.n_rows, len(empty), len(cuts)))
        if len(cuts) > 1:
            out[:, :, 1:] = split_mass(flow, margins.n_rows, cuts).cumsum(axis=2).transpose(1, 0, 2)
        out[:, empty] = 0.0
        return out[:, :, np.searchsorted(cuts, ends)]

    def plain_first_event(
        self, margins: Margins, cumulative: Sequence[Array], hazards: Sequence[Array]
    ) -> tuple[Array, list[Array]]:
        """`first_event` from the causes' `plain_rates`, with densities in place of logarithms."""
        free = -total(cumulative)
        np.exp(free, out=free)
        return free, [hazard * free for hazard in hazards]

    def incidence_of_many(self, margins: Margins, times: Array) -> Array:
        """`incidence` to within 1e-7, on a grid that the rows share."""
        layout, parts = margins.layout, self.cause_parts(margins.layout)
        cuts = np.union1d(ends := layout.w(times), -REACH)
        if self.separate or len(cuts) == 1:
            return self.incidence(margins, times)

        def flow(rows: Array, w: Array) -> tuple[Array, list[Array]]:
            own, log_t = margins.take(rows), layout.log_t(w)
            log_jacobian = log_t + np.log(np.cosh(w))
            rates = (plain_rates(own[part], log_t, log_jacobian) for part in parts)
            return self.plain_first_event(own, *zip(*rates, strict=True))

        out = np.zeros((len(parts), len(cuts), margins.n_rows))
        failed = mass_gone(flow, Edges.of(margins.linear[parts]), cuts, out, self.sharp)
        out = out[:, 1:] if np.array_equal(cuts[1:], ends) else out[:, np.searchsorted(cuts, ends)]
        out[np.array(layout.empty)[parts]] = 0.0
        if len(failed):
            out[:, :, failed] = self.incidence(margins.take(failed), times).transpose(1, 2, 0)
        return out.transpose(2, 0, 1)

    def draw_first(self, margins: Margins, ends: Array, random: Any) -> tuple[Array, Array]:
        """Each row's time and code: invert the event-free probability, then choose the cause."""
        (level, choice), layout = random.uniform(size=(2, margins.n_rows)), margins.layout
        time, code, last = np.array(ends), np.zeros(margins.n_rows, dtype=np.intp), layout.w(ends)

        def above(rows: Array, w: Array) -> Array:
            return self.first_event(margins.take(rows), layout.log_t(w))[0] - level[rows]

        rows = np.flatnonzero(above(np.arange(margins.n_rows), last) < 0)
        log_t = layout.log_t(crossing(above, rows, high=last[rows]))
        densities = np.array(np.broadcast_arrays(*self.first_event(margins.take(rows), log_t)[1]))
        densities = np.nan_to_num(densities, nan=-np.inf)
        shares = np.cumsum(np.exp(densities - densities.max(axis=0)), axis=0)
        time[rows] = np.minimum(np.exp(log_t), ends[rows])
        code[rows] = 1 + (divide(shares, shares[-1])[:-1] < choice[rows]).sum(axis=0)
        return check_ends(time), code

    def draw(self, margins: Margins, labels: Array, ends: Array, random: Any) -> Array:
        """A target for the rows of `margins`, censored at `ends`."""
        time, code = self.draw_first(margins, ends, random)
        causes = labels.astype(str) if labels.dtype.kind == "O" else labels
        return structured(event=event_labels(causes, code), time=time, observed=code > 0)


def check_ends(time: Array) -> Array:
    remedy = "The model gives those subjects a chance of no event. Use a finite follow_up."
    refuse_rows(np.isinf(time), "follow_up", "is infinite and no event came", remedy)
    return time


def event_labels(causes: Array, code: Array) -> Array:
    censored = False if causes.tolist() == [True] and causes.dtype == bool else unused_label(causes)
    return np.array([censored, *causes.tolist()])[code]
