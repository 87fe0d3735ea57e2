"""The partial likelihood of Cox and of Fine and Gray: derivatives, residuals and influence."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcr._arrays import bin_sums, look_up, take_rows, weighted_gram
from skcr._common import Array
from skcr.fitting._newton import Evaluation
from skcr.fitting._risk_sets import RiskSets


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
        self.unweighted = bool((weight == 1).all())
        self.failures = [np.flatnonzero(layer.failed) for layer in layers]
        self.when = [risk_sets.last[rows] for rows in self.failures]
        when = np.concatenate(self.when)
        self.failed_weight = self.failing([weight] * len(layers))
        self.observed = np.zeros(len(self.slots))
        for layer, places in zip(layers, self.places, strict=True):
            self.observed[places] += (weight * layer.failed) @ design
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

    def failing(self, weights: list[Array]) -> Array:
        """Sums over the rows that fail at each time, with one weight vector for each layer."""
        layers = zip(self.failures, self.when, weights, strict=True)
        return self.merge(
            [bin_sums(when, self.risk_sets.size, w[rows]) for rows, when, w in layers]
        )

    def tied(self, weights: list[Array], design: bool = False) -> Array:
        """The same at the times with ties alone, and with `design` times the covariates."""
        return self.merge(
            [
                bin_sums(
                    number,
                    len(self.tie_times),
                    weight[rows],
                    take_rows(self.design, rows) if design else None,
                )
                for rows, number, weight in zip(self.ties, self.tie_numbers, weights, strict=True)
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
        self.x = x[model.slots]
        self.risk = [
            np.exp(model.design @ x[layer.slots])
            if x[layer.slots].any()
            else np.ones(len(model.weight))
            for layer in model.layers
        ]
        self.weighted = self.risk if model.unweighted else [model.weight * r for r in self.risk]
        self.at_risk = self.sets.sums(model.merge(self.weighted))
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
    def log_likelihood(self) -> float:
        model = self.model
        total = -model.failed_weight @ np.log(self.at_risk)
        if model.efron:
            total -= model.step_weight @ np.log(self.left)
        return float(total + model.observed @ self.x)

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
    def mean(self) -> Array:
        """The mean covariates of each risk set: shape (times, parameters)."""
        model = self.model
        by_layer = [np.zeros((self.sets.size, model.design.shape[1]), order="F") for _ in self.risk]
        for weighted, out in zip(self.weighted, by_layer, strict=True):
            self.sets.add_sums(weighted, model.design, out)
        sums = model.merge(by_layer)
        sums /= self.at_risk[:, None]
        return sums

    @cached_property
    def tied_mean(self) -> Array:
        """The part of `mean` that comes from the rows that fail, at the times with ties."""
        return (
            self.model.tied(self.weighted, design=True) / self.at_risk[self.model.tie_times, None]
        )

    def _centres(self, share_power: int, power: int) -> Array:
        """Like `_steps`, with each step's covariate sum as a further factor."""
        total = self._steps(share_power, power)[:, None] * self.mean
        if self.model.efron:
            ties = self.model.tie_times
            total[ties] -= self._steps(share_power + 1, power)[ties, None] * self.tied_mean
        return total

    @cached_property
    def _expected(self) -> list[Array]:
        return [w * exposure for w, exposure in zip(self.weighted, self.exposures(), strict=True)]

    @cached_property
    def score(self) -> Array:
        score = self.model.observed.copy()
        for places, expected in zip(self.model.places, self._expected, strict=True):
            score[places] -= expected @ self.model.design
        return score

    def information(self, by_time: Array | float = 1.0) -> Array:
        """Minus the Hessian, with each event time weighted `by_time`."""
        model, size = self.model, len(self.model.slots)
        information, expected = np.zeros((size, size)), self._expected
        if isinstance(by_time, np.ndarray):
            expected = [
                w * each for w, each in zip(self.weighted, self.exposures(by_time), strict=True)
            ]
        for places, own in zip(model.places, expected, strict=True):
            information[places[:, None], places] += weighted_gram(model.design, own)
        information -= weighted_gram(self.mean, self._steps(0, 2) * by_time)
        if model.efron:
            ties = model.tie_times
            cross = (self.mean[ties].T * (self._steps(1, 2) * by_time)[ties]) @ self.tied_mean
            information += cross + cross.T
            information -= weighted_gram(self.tied_mean, (self._steps(2, 2) * by_time)[ties])
        return information

    @cached_property
    def jump_slopes(self) -> Array:
        """Minus the derivatives of `jumps` by the coefficients: shape (times, parameters)."""
        slopes = self._centres(0, 2)
        slopes /= self.at_risk[:, None]
        return slopes

    def martingale(self, layer: int, by_time: Array | None = None) -> Array:
        """Observed less expected failures in each row."""
        factor = np.ones(self.sets.size) if by_time is None else by_time
        residual = -self.risk[layer] * self.exposures(factor)[layer]
        residual[self.model.failures[layer]] += factor[self.model.when[layer]]
        return residual

    def _covariates(self, layer: int) -> list[Any]:
        """A layer's value of each parameter's covariate: a column, or 0 if it is another's."""
        columns = dict(zip(self.model.places[layer].tolist(), self.model.design.T, strict=True))
        return [columns.get(place, 0.0) for place in range(len(self.model.slots))]

    def _failure_means(self, layer: int, factor: Any) -> Iterator[Array]:
        """For each parameter, `factor` times the risk set's mean at a row's failure, or 0."""
        own_time = np.where(self.model.layers[layer].failed, self.sets.last, self.sets.size)
        centres = self._centres(0, 1) if self.model.efron else self.mean
        factor = factor / self.model.failed_weight if self.model.efron else factor
        return (look_up(column * factor, own_time) for column in centres.T)

    def schoenfeld(self, layer: int) -> Iterator[Array]:
        """For each parameter, its covariate less the risk set's mean in the rows that fail."""
        for covariate, mean in zip(
            self._covariates(layer), self._failure_means(layer, 1.0), strict=True
        ):
            yield covariate * self.model.layers[layer].failed - mean

    def scores(self, layer: int, by_time: Array | None = None) -> Iterator[Array]:
        """For each parameter, each row's share of the score per unit of its weight."""
        model, rows, when = self.model, self.model.failures[layer], self.model.when[layer]
        factor, slopes = (
            (1.0, self.jump_slopes)
            if by_time is None
            else (by_time, self.jump_slopes * by_time[:, None])
        )
        martingale, covariates = self.martingale(layer, by_time), self._covariates(layer)
        spared = self._centres(1, 2) * (factor / self.at_risk)[:, None] if model.efron else None
        columns = zip(self.sets.spreads(slopes), self._failure_means(layer, factor), strict=True)
        for place, (out, mean) in enumerate(columns):
            if spared is not None:
                out[rows] -= spared[when, place]
            out *= self.risk[layer]
            out -= mean
            out += covariates[place] * martingale
            yield out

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

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(len(x))
        for fit in self.fits(x):
            gradient[fit.model.slots] -= fit.score / self.total_weight
        return gradient

    def guess(self, correlation: Array, size: int) -> Array:
        """About the Hessian at 0, where each event adds the covariance of the columns."""
        hessian = np.zeros((size, size))
        for model in self.models:
            for layer in model.layers:
                own = np.eye(len(layer.slots))
                own[: len(correlation), : len(correlation)] = correlation
                share = model.weight @ layer.failed / self.total_weight
                hessian[layer.slots[:, None], layer.slots] += share * own
        return hessian

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        value = -sum(fit.log_likelihood for fit in self.fits(x)) / self.total_weight
        if not (derivatives and np.isfinite(value)):
            return Evaluation(value if np.isfinite(value) else np.inf)
        hessian = np.zeros((len(x), len(x)))
        for fit in self.fits(x):
            slots = fit.model.slots
            hessian[slots[:, None], slots] += fit.information() / self.total_weight
        return Evaluation(value, self.gradient(x), hessian)
