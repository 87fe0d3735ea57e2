"""The partial likelihood of Cox and of Fine and Gray, as a function of linear predictors.

A layer is one cause's copy of the rows, as in the stacked data of Lunn and McNeil. Causes with
proportional baselines are layers of one likelihood, and share its risk sets.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcr._arrays import bin_sums, look_up
from skcr._common import Array
from skcr.distributions._jet import total
from skcr.likelihoods._risk_sets import RiskSets


class PartialLikelihood:
    """The likelihood over `risk_sets`, whose keys are the times at which the layers' rows fail."""

    def __init__(
        self, risk_sets: RiskSets, weight: Array, failed: list[Array], efron: bool
    ) -> None:
        self.risk_sets, self.weight, self.failed = risk_sets, weight, failed
        self.idle = risk_sets.idle()
        self.unweighted = bool((weight == 1).all())
        self.failures = [np.flatnonzero(own) for own in failed]
        self.when = [risk_sets.last[rows] for rows in self.failures]
        when = np.concatenate(self.when)
        self.failed_weight = self.failing([weight] * len(failed))
        self.efron = efron and len(when) > risk_sets.size
        if self.efron:
            # The l-th of d tied failures sees the risk set less l / d of the tied rows. Only the
            # times with ties have steps, numbered among themselves.
            counts = np.bincount(when)
            self.tie_times, number = np.flatnonzero(counts > 1), np.cumsum(counts > 1) - 1
            self.ties = [
                rows[counts[own] > 1] for rows, own in zip(self.failures, self.when, strict=True)
            ]
            self.tie_numbers = [number[risk_sets.last[rows]] for rows in self.ties]
            counts = counts[self.tie_times]
            self.step_time = np.repeat(np.arange(len(counts)), counts)
            rank = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[self.step_time]
            self.step_share = rank / counts[self.step_time]
            self.step_weight = (self.failed_weight[self.tie_times] / counts)[self.step_time]

    def relevant(self, linear: Array) -> Array:
        """Set the linear predictor to 0 in rows of no risk set, where it could only overflow."""
        linear[self.idle] = 0.0
        return linear

    def failing(self, weights: list[Array]) -> Array:
        """Sums over the rows that fail at each time, with one weight vector for each layer."""
        layers = zip(self.failures, self.when, weights, strict=True)
        return total(bin_sums(when, self.risk_sets.size, w[rows]) for rows, when, w in layers)

    def tied(self, weights: list[Array]) -> Array:
        """The same at the times with ties alone."""
        layers = zip(self.ties, self.tie_numbers, weights, strict=True)
        return total(bin_sums(when, len(self.tie_times), w[rows]) for rows, when, w in layers)


class PartialValue:
    """A partial likelihood at each layer's relative risks. Quantities are found on first use."""

    def __init__(self, model: PartialLikelihood, risk: list[Array]) -> None:
        self.model, self.sets, self.risk = model, model.risk_sets, risk
        self.weighted = self.risk if model.unweighted else [model.weight * r for r in self.risk]
        self.at_risk = self.sets.sums(total(self.weighted))
        if len(self.sets.ordinary) > 1:
            # Taking late entrants away can round a small risk set below its own failures.
            self.at_risk = np.maximum(self.at_risk, model.failing(self.weighted))
        if model.efron:
            share = (model.tied(self.weighted) / self.at_risk[model.tie_times])[model.step_time]
            self.left = 1.0 - model.step_share * share

    def _steps(self, share_power: int, power: int) -> Array:
        """Σ weight · share^a / left^b over the tied failures at each time."""
        model = self.model
        out = np.zeros(self.sets.size) if share_power else model.failed_weight
        if not model.efron:
            return out
        out = out.copy()
        terms = model.step_weight * model.step_share**share_power / self.left**power
        out[model.tie_times] = np.bincount(model.step_time, terms)
        return out

    @cached_property
    def log_denominator(self) -> float:
        """The log-likelihood is the sum of the failures' linear predictors, less this."""
        ties = self.model.step_weight @ np.log(self.left) if self.model.efron else 0.0
        return float(self.model.failed_weight @ np.log(self.at_risk) + ties)

    @cached_property
    def jumps(self) -> Array:
        """The baseline hazard's increments: Breslow's, or with Efron's correction."""
        return self._steps(0, 1) / self.at_risk

    def exposures(self, by_time: Array | float = 1.0) -> list[Array]:
        """Each row's baseline hazard while at risk, by layer, with times weighted `by_time`."""
        exposure = self.sets.spread(self.jumps * by_time)
        if not self.model.efron:
            return [exposure] * len(self.risk)
        spared, out = self._steps(1, 1) / self.at_risk * by_time, []
        for rows in self.model.ties:
            out.append(exposure.copy() if len(self.risk) > 1 else exposure)
            out[-1][rows] -= spared[self.sets.last[rows]]
        return out

    @cached_property
    def expected(self) -> list[Array]:
        return [w * exposure for w, exposure in zip(self.weighted, self.exposures(), strict=True)]

    def martingale(self, layer: int, by_time: Array | None = None) -> Array:
        """Observed less expected failures in each row."""
        factor = np.ones(self.sets.size) if by_time is None else by_time
        residual = -self.risk[layer] * self.exposures(factor)[layer]
        residual[self.model.failures[layer]] += factor[self.model.when[layer]]
        return residual

    @cached_property
    def martingales(self) -> list[Array]:
        return [self.martingale(layer) for layer in range(len(self.risk))]

    @cached_property
    def jump_variance(self) -> Array:
        """By how much `jumps` falls, per unit of risk that joins the risk set."""
        return self._steps(0, 2) / self.at_risk / self.at_risk

    @cached_property
    def own_jump(self) -> Array:
        """By how much a row's weight raises the jump at its own failure; 0 without one."""
        model, out = self.model, np.zeros(len(self.model.weight))
        spared = self._steps(1, 2) / self.at_risk / self.at_risk
        for rows, when, risk in zip(model.failures, model.when, self.risk, strict=True):
            out[rows] += (self.jumps / model.failed_weight)[when] + risk[rows] * spared[when]
        return out

    def jump_influence(self, by_time: Array) -> Array:
        """Each row's influence on Σⱼ by_time[j] · jumps[j], at fixed coefficients."""
        expected = total(self.risk) * self.sets.spread(by_time * self.jump_variance)
        return self.own_jump * look_up(by_time, self.sets.last) - expected

    def jump_influence_matrix(self) -> sparse.csr_array:
        """`jump_influence` as a matrix on (by_time, cumsum(by_time · jump_variance)).

        It holds for ordinary risk sets, and the cumulative sum starts again in each stratum.
        """
        size, risk = self.sets.size, total(self.risk)
        entries = [(self.own_jump, self.sets.last, 0)]
        entries += [(-each.sign * risk, each.last, size) for each in self.sets.ordinary]
        out = sparse.csr_array((len(risk), 2 * size))
        for values, index, shift in entries:
            rows = np.flatnonzero((index < size) & (values != 0))
            out += sparse.csr_array((values[rows], (rows, index[rows] + shift)), out.shape)
        return out
