"""The partial likelihood of Cox and of Fine and Gray: derivatives, residuals and influence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skcr._common import Array, blocks
from skcr.fitting._newton import Evaluation
from skcr.fitting._risk_sets import RiskSets, bin_sums, look_up


def weighted_gram(design: Array, weight: Array) -> Array:
    """XᵀWX, in blocks that stay in cache."""
    total = np.zeros((design.shape[1], design.shape[1]))
    for rows in blocks(len(design), min(design.shape[1], 32)):
        total += (design[rows].T * weight[rows]) @ design[rows]
    return total


@dataclass(frozen=True)
class Layer:
    """One cause's copy of the rows: which of them fail, and the slots of its coefficients.

    Causes with proportional baselines are layers of one likelihood, and share its risk sets.
    """

    cause: int
    failed: Array
    slots: Array


class PartialLikelihood:
    """The partial likelihood over `risk_sets`, whose keys are the times at which layers fail."""

    def __init__(
        self, risk_sets: RiskSets, design: Array, weight: Array, layers: list[Layer], efron: bool
    ) -> None:
        self.risk_sets, self.design, self.weight, self.layers = risk_sets, design, weight, layers
        # Everything below is in terms of this likelihood's own parameters, `x[slots]`.
        self.slots = np.unique(np.concatenate([layer.slots for layer in layers]))
        self.places = [np.searchsorted(self.slots, layer.slots) for layer in layers]
        self.failures = [np.flatnonzero(layer.failed) for layer in layers]
        self.when = [risk_sets.last[rows] for rows in self.failures]
        when = np.concatenate(self.when)
        self.failed_weight = self.tied([weight] * len(layers))
        self.efron = efron and len(when) > risk_sets.size
        if self.efron:
            # The l-th of d tied failures sees the risk set less l / d of the tied rows.
            counts = np.bincount(when)
            self.step_time = np.sort(when)
            rank = np.arange(len(when)) - (np.cumsum(counts) - counts)[self.step_time]
            self.step_share = rank / counts[self.step_time]
            self.step_weight = (self.failed_weight / counts)[self.step_time]

    def tied(self, weights: list[Array], design: bool = False) -> Array:
        """Sums over the rows that fail at each time, with one weight vector for each layer."""
        size = self.risk_sets.size
        return self.merge(
            [
                bin_sums(when, size, weight[rows], self.design[rows] if design else None)
                for rows, when, weight in zip(self.failures, self.when, weights, strict=True)
            ]
        )

    def merge(self, by_layer: list[Array]) -> Array:
        """Add up the layers' results. Those with a column per covariate go to their slots."""
        if by_layer[0].ndim == 1:
            return sum(by_layer[1:], by_layer[0])
        if len(by_layer) == 1 and (np.diff(self.places[0]) > 0).all():
            return by_layer[0]
        total = np.zeros((len(by_layer[0]), len(self.slots)))
        for places, each in zip(self.places, by_layer, strict=True):
            total[:, places] += each
        return total

    def at(self, x: Array) -> "PartialFit":
        return PartialFit(self, x)


class PartialFit:
    """A partial likelihood at given coefficients. Each quantity is worked out on first use."""

    def __init__(self, model: PartialLikelihood, x: Array) -> None:
        self.model, self.sets = model, model.risk_sets
        self.linear = [model.design @ x[layer.slots] for layer in model.layers]
        self.risk = [np.exp(linear) for linear in self.linear]
        self.weighted = [model.weight * risk for risk in self.risk]
        self.at_risk = self.sets.sums(model.merge(self.weighted))
        if len(self.sets.ordinary) > 1:
            # Taking late entrants away can round a small risk set below its own failures.
            self.at_risk = np.maximum(self.at_risk, model.tied(self.weighted))
        if model.efron:
            share = (model.tied(self.weighted) / self.at_risk)[model.step_time]
            self.left = 1.0 - model.step_share * share

    def _steps(self, share_power: int, power: int) -> Array:
        """Σ weight · share^a / left^b over the tied failures at each time."""
        model = self.model
        if not model.efron:
            return model.failed_weight * (share_power == 0)
        terms = model.step_weight * model.step_share**share_power / self.left**power
        return np.bincount(model.step_time, terms)

    @cached_property
    def log_likelihood(self) -> float:
        model = self.model
        total = -model.failed_weight @ np.log(self.at_risk)
        if model.efron:
            total -= model.step_weight @ np.log(self.left)
        for rows, linear in zip(model.failures, self.linear, strict=True):
            total += model.weight[rows] @ linear[rows]
        return float(total)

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
        for rows, when in zip(self.model.failures, self.model.when, strict=True):
            out.append(exposure.copy())
            out[-1][rows] -= spared[when]
        return out

    @cached_property
    def mean(self) -> Array:
        """The mean covariates of each risk set: shape (times, parameters)."""
        sums = self.model.merge([self.sets.sums(w, self.model.design) for w in self.weighted])
        sums /= self.at_risk[:, None]
        return sums

    @cached_property
    def tied_mean(self) -> Array:
        """The part of `mean` that comes from the rows that fail."""
        return self.model.tied(self.weighted, design=True) / self.at_risk[:, None]

    def _centres(self, share_power: int, power: int) -> Array:
        """Like `_steps`, with each step's covariate sum as a further factor."""
        total = self._steps(share_power, power)[:, None] * self.mean
        if self.model.efron:
            total -= self._steps(share_power + 1, power)[:, None] * self.tied_mean
        return total

    def derivatives(self, by_time: Array | float = 1.0) -> tuple[Array, Array]:
        """The score and the information, with each event time weighted `by_time`."""
        model, size = self.model, len(self.model.slots)
        score, information = np.zeros(size), np.zeros((size, size))
        for k, exposure in enumerate(self.exposures(by_time)):
            expected, places, rows = self.weighted[k] * exposure, model.places[k], model.failures[k]
            information[places[:, None], places] += weighted_gram(model.design, expected)
            factor = by_time[model.when[k]] if isinstance(by_time, np.ndarray) else by_time
            expected[rows] -= model.weight[rows] * factor
            score[places] -= expected @ model.design
        information -= weighted_gram(self.mean, self._steps(0, 2) * by_time)
        if model.efron:
            cross = (self.mean.T * (self._steps(1, 2) * by_time)) @ self.tied_mean
            information += cross + cross.T
            information -= weighted_gram(self.tied_mean, self._steps(2, 2) * by_time)
        return score, information

    @cached_property
    def jump_slopes(self) -> Array:
        """Minus the derivatives of `jumps` by the coefficients: shape (times, parameters)."""
        return self._centres(0, 2) / self.at_risk[:, None]

    def martingale(self, layer: int, by_time: Array | None = None) -> Array:
        """Observed less expected failures in each row."""
        factor = np.ones(self.sets.size) if by_time is None else by_time
        residual = -self.risk[layer] * self.exposures(factor)[layer]
        residual[self.model.failures[layer]] += factor[self.model.when[layer]]
        return residual

    def schoenfeld(self, layer: int) -> Array:
        """Covariates less their risk set's mean, in the rows that fail, and 0 elsewhere."""
        model, rows = self.model, self.model.failures[layer]
        out = np.zeros((len(model.design), len(model.slots)))
        out[rows] = -(self._centres(0, 1) / model.failed_weight[:, None])[model.when[layer]]
        out[rows[:, None], model.places[layer]] += model.design[rows]
        return out

    def scores(self, layer: int, by_time: Array | None = None) -> Array:
        """Each row's share of the score, per unit of its weight: shape (rows, parameters)."""
        model, rows, when = self.model, self.model.failures[layer], self.model.when[layer]
        factor = 1.0 if by_time is None else by_time[:, None]
        out = self.sets.spread(self.jump_slopes * factor)
        if model.efron:
            out[rows] -= (self._centres(1, 2) / self.at_risk[:, None] * factor)[when]
        out *= self.risk[layer][:, None]
        out[rows] -= (self._centres(0, 1) / model.failed_weight[:, None] * factor)[when]
        own = model.design * self.martingale(layer, by_time)[:, None]
        if np.array_equal(model.places[layer], np.arange(len(model.slots))):
            out += own
        else:
            out[:, model.places[layer]] += own
        return out

    @cached_property
    def jump_variance(self) -> Array:
        """By how much `jumps` falls, per unit of risk that joins the risk set."""
        return self._steps(0, 2) / self.at_risk / self.at_risk

    @cached_property
    def own_jump(self) -> Array:
        """By how much a row's weight raises the jump at its own failure; 0 without one."""
        model, out = self.model, np.zeros(len(self.model.design))
        spared = self._steps(1, 2) / self.at_risk / self.at_risk
        for rows, when, risk in zip(model.failures, model.when, self.risk, strict=True):
            out[rows] += (self.jumps / model.failed_weight)[when] + risk[rows] * spared[when]
        return out

    def jump_influence(self, by_time: Array) -> Array:
        """Each row's influence on Σⱼ by_time[j] · jumps[j], at fixed coefficients."""
        expected = self.model.merge(self.risk) * self.sets.spread(by_time * self.jump_variance)
        return self.own_jump * look_up(by_time, self.sets.last) - expected

    def jump_influence_matrix(self) -> sparse.csr_array:
        """`jump_influence` as a matrix on (by_time, cumsum(by_time · jump_variance)).

        It holds for ordinary risk sets, and the cumulative sum starts again in each stratum.
        """
        size, risk = self.sets.size, self.model.merge(self.risk)
        entries = [(self.own_jump, self.sets.last, 0)]
        entries += [(-piece.sign * risk, piece.last, size) for piece in self.sets.ordinary]
        total = sparse.csr_array((len(risk), 2 * size))
        for values, index, shift in entries:
            rows = np.flatnonzero((index < size) & (values != 0))
            total += sparse.csr_array((values[rows], (rows, index[rows] + shift)), total.shape)
        return total


class PartialLoss:
    """Minus the sum of some partial likelihoods, per unit of weight."""

    def __init__(self, models: list[PartialLikelihood]) -> None:
        self.models, self.total_weight = models, float(models[0].weight.sum())
        self._last: tuple[Array, list[PartialFit]] | None = None

    def fits(self, x: Array) -> list[PartialFit]:
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), [model.at(x) for model in self.models]
        return self._last[1]

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        fits = self.fits(x)
        value = -sum(fit.log_likelihood for fit in fits) / self.total_weight
        if not np.isfinite(value):
            return Evaluation(np.inf)
        if not derivatives:
            return Evaluation(value)
        gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for fit in fits:
            score, information = fit.derivatives()
            slots = fit.model.slots
            gradient[slots] -= score / self.total_weight
            hessian[slots[:, None], slots] += information / self.total_weight
        return Evaluation(value, gradient, hessian)
