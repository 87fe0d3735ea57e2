"""Risks and their variances from cause-specific hazards, for Aalen–Johansen and Cox."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.nonparametric._product_integral import ProductIntegral
from skcr.results._conditional import at_times_and_start
from skcr.results._curves import Predictor
from skcr.results._risk_variance import JumpInfluence, RiskSlopes, RunningSums
from skcr.results._steps import StepCurves, by_stratum

# The subjects of one pass over the jumps: enough to spread the cost of its many small steps.
_SUBJECTS = 300


@record("hazard_curves")
class HazardCurves(StepCurves):
    """Each cause's hazard, from which the risks follow by the product integral.

    F_k(t) = ∫ S(u−) dH_k(u), as on Andersen's slide "Estimation of cumulative incidences from
    hazards". Without `product_limit`, S is exp(−H).
    """

    product_limit: bool = True

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        def build(stratum: int) -> Callable[[Array], Array]:
            share = len(self.steps.starts) - 1
            n_subjects = max(n_rows // share, 1) if self.model.slots.size else 1
            (jumps, stops), period = (
                self.steps.until(stratum, times),
                self.periods_of_steps(stratum),
            )
            ends = np.searchsorted(period, np.arange(len(self.model.period_slots()) + 1))
            integrals = [
                ProductIntegral(
                    jumps[:, a:b], np.clip(stops, a, b) - a, self.product_limit, n_subjects
                )
                for a, b in pairwise(ends)
            ]
            totals = [jumps[:, a:b].sum(axis=1) for a, b in pairwise(ends)]

            def predict(design: Array) -> Array:
                """A period's risks are for those whom the periods before it have left."""
                risks = self.relative_risk(design)
                out = integrals[0](risks[0])
                for number, integral in enumerate(integrals[1:], 1):
                    if self.product_limit:
                        left = np.maximum(1.0 - out.sum(axis=0), 0.0)
                    else:
                        left = np.exp(-np.tensordot(totals[:number], risks[:number], 2))[:, None]
                    out += left * integral(risks[number])
                return out.transpose(1, 0, 2)

            return self._once_each(predict)

        return by_stratum(build)

    def _once_each(self, predict: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Without coefficients, one subject stands for a whole stratum."""
        if self.model.slots.size:
            return predict
        one = predict(np.empty((1, 0)))
        return lambda design: np.broadcast_to(one, (len(design), *one.shape[1:]))

    def variance(self, times: Array) -> Predictor:
        """The sum of the training rows' squared influences, through jumps and coefficients."""
        return self.conditional_variance(times)

    def conditional_variance(self, times: Array) -> Callable[..., Array]:
        influence = JumpInfluence(self.influence())

        def build(stratum: int) -> Callable[..., Array]:
            jumps, stops = self.steps.until(stratum, times)
            stops, first, back = np.unique(stops, return_index=True, return_inverse=True)
            if not stops[-1]:
                return lambda design, *_: np.zeros((len(design), len(jumps) + 1, len(times)))
            period = self.periods_of_steps(stratum)
            plan = cache(partial(RunningSums, influence, stratum, stops))

            def variance(design: Array, after: Array, sums: RunningSums) -> Array:
                start, rows = (
                    self.steps.until(stratum, after)[1],
                    Rows(design, np.full(len(design), stratum)),
                )
                prepare = partial(self.incidence, n_rows=len(rows))
                risks, at_start = at_times_and_start(prepare, rows, times[first], after)
                risk, columns = self.relative_risk(design), self.model.design(design)
                slopes = RiskSlopes(jumps, risk, period, self.product_limit, start, risks, at_start)
                return sums.variance(slopes, columns)[..., back]

            def predict(design: Array, after: Array | None = None) -> Array:
                after = np.full(len(design), -1.0) if after is None else after
                table, own = np.unique(np.c_[design, after], axis=0, return_inverse=True)
                sums = plan(min(len(table), _SUBJECTS))
                parts = np.array_split(table, -(-len(table) // sums.most_subjects))
                found = [variance(part[:, :-1], part[:, -1], sums) for part in parts]
                return np.concatenate(found)[own.ravel()]

            return predict

        return by_stratum(build)
