"""The pairwise pseudo-likelihood of Tibaldi and colleagues. Equation numbers are their report's."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.distributions._jet import Value, by_case, fused, total
from skcr.distributions._pairs import PLACKETT, draw_uniforms
from skcr.distributions._quadrature import crossing
from skcr.likelihoods._joint import Factor, JointModel, Part, check_ends
from skcr.likelihoods._margins import Layout, Margins
from skcr.likelihoods._rows import Contribution
from skcr.targets._build import make_multivariate_target
from skcr.targets._records import Outcomes

# A pair's copula term when neither, the first, the second or both have failed.
_PATTERNS = (
    PLACKETT.log_joint,
    PLACKETT.log_conditional,
    lambda log_theta, a, b: PLACKETT.log_conditional(log_theta, b, a),
    PLACKETT.log_density,
)
# From so many rows on, that saves more than the further blocks cost.
_SORTED = 25_000


def pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations(range(count), 2))


def _pairwise(margins: Margins, log_t: Array, failed: Array) -> Value:
    """Σ over pairs of log C, log(∂C/∂u · f) or log(∂²C/∂u∂v · f · f): equation 3."""
    rates = [margin.rates(own) for margin, own in zip(margins, log_t, strict=True)]

    def terms() -> Any:
        for (cumulative, log_hazard), flag in zip(rates, failed, strict=True):
            yield (log_hazard - cumulative) * (flag * (len(rates) - 1.0))
        for number, (a, b) in enumerate(pairs(len(rates))):
            copula = fused(partial(by_case, failed[a] + 2 * failed[b], _PATTERNS))
            yield copula(margins.association(number), rates[a].cumulative, rates[b].cumulative)

    return total(terms())


def _margin(margins: Margins, log_t: Array, failed: Array, outcome: int) -> Value:
    """An outcome's share of the pairwise likelihood under independence: it is in k − 1 pairs."""
    cumulative, log_hazard = margins[outcome].rates(log_t)
    return (log_hazard * failed - cumulative) * (len(margins) - 1.0)


@record("pairwise")
class Pairwise(JointModel):
    """A margin for each outcome, and Plackett's copula for each pair: equation 6."""

    separate = True

    def parts(self, target: Outcomes) -> list[Part]:
        return list(map(Part, target.labels, target.time.T, target.event.T))

    def _data(self, layout: Layout, target: Outcomes) -> dict[str, Array]:
        log_t = [
            layout.event_log_time(k, p.time, p.failed) for k, p in enumerate(self.parts(target))
        ]
        return {"log_t": np.array(log_t), "failed": target.event.T.astype(np.int8)}

    def factors(self, layout: Layout, target: Outcomes) -> list[Factor]:
        """The first stage: each margin by itself."""
        data, rows, factors = self._data(layout, target), np.ones(len(target), dtype=bool), []
        for k in range(len(target.labels)):
            own = {name: column[k] for name, column in data.items()}
            factors.append(Factor([k], [], [Contribution(partial(_margin, outcome=k), rows, own)]))
        return factors

    def contributions(self, layout: Layout, target: Outcomes) -> list[Contribution]:
        data, rows = self._data(layout, target), np.ones(len(target), dtype=bool)
        # Rows of one pattern need no taking apart for the first pair's copula.
        kind = data["failed"][0] + 2 * data["failed"][1] if len(target) >= _SORTED else None
        return [Contribution(_pairwise, rows, data, kind=kind)]

    def draw(self, margins: Margins, labels: Array, ends: Array, random: Any) -> Array:
        layout, everyone = margins.layout, np.arange(margins.n_rows)
        thetas = np.exp(margins.x[layout.association_slots])
        levels = draw_uniforms(thetas, len(labels), margins.n_rows, random)
        time, failed = np.tile(ends, (len(labels), 1)), np.zeros(levels.shape, dtype=bool)

        def above(k: int, rows: Array, w: Array) -> Array:
            return np.exp(-margins.take(rows)[k].cumulative(layout.log_t(w))) - levels[k, rows]

        for k, own in enumerate(time):
            failed[k] = above(k, everyone, layout.w(ends)) < 0
            own[failed[k]] = np.exp(layout.log_t(crossing(partial(above, k), everyone[failed[k]])))
            check_ends(own)
        return make_multivariate_target(event=failed.T, time=np.minimum(time, ends).T, names=labels)
