"""Join partial likelihoods with `X`: scores, information and residuals by coefficient."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcr._arrays import add_block, bin_sums, take_rows, weighted_gram
from skcr._common import Array
from skcr.likelihoods._partial import PartialLikelihood, PartialValue
from skcr.solver._newton import Evaluation

# From this many rows on, a matrix by event times and columns is a large part of a fit's memory.
_MANY_ROWS = 50_000


def _zeros(*shape: int) -> Array:
    """Written at once, fresh memory is faulted in once, and not for a read and then for a write."""
    return np.full(shape, 0.0, order="F")


class PartialRegression(NamedTuple):
    """A partial likelihood with its design, and each layer's cause and slots of coefficients."""

    likelihood: PartialLikelihood
    design: Array
    causes: list[int]
    layer_slots: Array
    # The likelihood's own parameters are `x[slots]`, and each layer's are at `places` among them.
    slots: Array
    places: Array
    observed: Array

    @classmethod
    def of(
        cls, likelihood: PartialLikelihood, design: Array, causes: list[int], layer_slots: Array
    ) -> "PartialRegression":
        slots = np.unique(layer_slots)
        places, observed = np.searchsorted(slots, layer_slots), np.zeros(len(slots))
        for failed, own in zip(likelihood.failed, places, strict=True):
            observed[own] += (likelihood.weight * failed) @ design
        return cls(likelihood, design, causes, layer_slots, slots, places, observed)

    def only(self, wanted: Array) -> "PartialRegression":
        """With just the columns in which some layer has one of the slots that `wanted` marks."""
        columns = np.flatnonzero(wanted[self.layer_slots].any(axis=0))
        if len(columns) == self.design.shape[1]:
            return self
        kept = np.zeros(len(self.slots), dtype=bool)
        kept[places := self.places[:, columns]] = True
        return self._replace(
            design=self.design.T[columns].T,
            layer_slots=self.layer_slots[:, columns],
            slots=self.slots[kept],
            places=(kept.cumsum() - 1)[places],
            observed=self.observed[kept],
        )


class Baseline(NamedTuple):
    """What is kept of a partial likelihood's maximum: the `jumps` at its `keys`, and its value."""

    causes: list[int]
    keys: Array
    jumps: Array
    log_likelihood: float


class PartialFit(PartialValue):
    """A partial regression at the coefficients `x`."""

    def __init__(self, regression: PartialRegression, x: Array) -> None:
        likelihood, self.design, self.causes, self.layer_slots, *rest = regression
        self.slots, self.places, self.observed = rest
        self.x, n_rows = x[self.slots], len(self.design)
        risk = [
            np.exp(likelihood.relevant(self.design @ b)) if b.any() else np.ones(n_rows)
            for b in x[self.layer_slots]
        ]
        super().__init__(likelihood, risk)

    def by(self, regression: PartialRegression) -> "PartialFit":
        """The same risks, for derivatives by the coefficients of another design on these rows."""
        other = object.__new__(PartialFit)
        vars(other).update({k: v for k, v in vars(self).items() if k not in vars(PartialFit)})
        _, other.design, _, other.layer_slots, other.slots, other.places, other.observed = (
            regression
        )
        return other

    def parts(self) -> Iterator["PartialFit"]:
        """Itself, for all its parameters in order. With many rows, that is one parameter at a
        time, so that `mean` is the only matrix by event times and columns.
        """
        if len(self.design) < _MANY_ROWS or not self._in_order:
            return iter([self])
        for name in ("jump_slopes", "expected"):
            vars(self).pop(name, None)
        _ = self.martingales
        return (self._part(slice(j, j + 1)) for j in range(len(self.slots)))

    def _part(self, j: slice) -> "PartialFit":
        slots = self.layer_slots[:, j], self.slots[j], self.places[:, :1]
        part = self.by(
            PartialRegression(self.model, self.design[:, j], self.causes, *slots, self.observed[j])
        )
        part.mean = self.mean[:, j]
        return part

    @property
    def _in_order(self) -> bool:
        """Whether its parameters are those of the design's columns, one for one."""
        return len(self.places) == 1 and bool((self.places[0, 1:] > self.places[0, :-1]).all())

    def baseline(self) -> Baseline:
        return Baseline(self.causes, self.sets.keys, self.jumps, self.log_likelihood)

    @property
    def log_likelihood(self) -> float:
        return float(self.observed @ self.x - self.log_denominator)

    def _by_parameter(self, by_layer: list[Array]) -> Array:
        """Add up the layers' results, which have a column for each of the design's."""
        if self._in_order:
            return by_layer[0]
        out = np.zeros((len(by_layer[0]), len(self.slots)))
        for places, each in zip(self.places, by_layer, strict=True):
            out[:, places] += each
        return out

    @cached_property
    def mean(self) -> Array:
        """The mean covariates of each risk set: shape (times, parameters)."""
        by_layer = [_zeros(self.sets.size, self.design.shape[1]) for _ in self.risk]
        for weighted, out in zip(self.weighted, by_layer, strict=True):
            self.sets.add_sums(weighted, self.design, out)
        sums = self._by_parameter(by_layer)
        sums /= self.at_risk[:, None]
        return sums

    @cached_property
    def tied_mean(self) -> Array:
        """The part of `mean` that comes from the rows that fail, at the times with ties."""
        times, by_layer = self.model.tie_times, []
        for rows, when, w in zip(
            self.model.ties, self.model.tie_numbers, self.weighted, strict=True
        ):
            by_layer.append(bin_sums(when, len(times), w[rows], take_rows(self.design, rows)))
        return self._by_parameter(by_layer) / self.at_risk[times, None]

    def _centres(self, share_power: int, power: int) -> Array:
        """Like `_steps`, with each step's covariate sum as a further factor."""
        out = self._steps(share_power, power)[:, None] * self.mean
        if self.model.efron:
            ties = self.model.tie_times
            out[ties] -= self._steps(share_power + 1, power)[ties, None] * self.tied_mean
        return out

    @cached_property
    def score(self) -> Array:
        score = self.observed.copy()
        for places, expected in zip(self.places, self.expected, strict=True):
            score[places] -= expected @ self.design
        return score

    def information(self, by_time: Array | float = 1.0) -> Array:
        """Minus the Hessian, with each event time weighted `by_time`."""
        model, size = self.model, len(self.slots)
        information, expected = np.zeros((size, size)), self.expected
        if isinstance(by_time, np.ndarray):
            expected = [
                w * each for w, each in zip(self.weighted, self.exposures(by_time), strict=True)
            ]
        for places, own in zip(self.places, expected, strict=True):
            add_block(information, places, weighted_gram(self.design, own))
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

    def _covariates(self, layer: int) -> list[Any]:
        """A layer's value of each parameter's covariate: a column, or 0 if it is another's."""
        columns = dict(zip(self.places[layer].tolist(), self.design.T, strict=True))
        return [columns.get(place, 0.0) for place in range(len(self.slots))]

    def _failure_means(self, layer: int, factor: Any) -> Iterator[Array]:
        """For each parameter, `factor` times the risk set's mean at each of a layer's failures."""
        centres = self._centres(0, 1) if self.model.efron else self.mean
        factor = factor / self.model.failed_weight if self.model.efron else factor
        return ((column * factor).take(self.model.when[layer]) for column in centres.T)

    def schoenfeld(self, layer: int) -> Iterator[Array]:
        """For each parameter, its covariate less the risk set's mean in the rows that fail."""
        for covariate, mean in zip(
            self._covariates(layer), self._failure_means(layer, 1.0), strict=True
        ):
            out = covariate * self.model.failed[layer]
            out[self.model.failures[layer]] -= mean
            yield out

    def scores(self, layer: int, by_time: Array | None = None) -> Iterator[Array]:
        """For each parameter, each row's share of the score per unit of its weight."""
        model, rows, when = self.model, self.model.failures[layer], self.model.when[layer]
        factor = 1.0 if by_time is None else by_time
        slopes = self.jump_slopes if by_time is None else self.jump_slopes * by_time[:, None]
        martingale = self.martingales[layer] if by_time is None else self.martingale(layer, by_time)
        spared = self._centres(1, 2) * (factor / self.at_risk)[:, None] if model.efron else None
        covariates, means = self._covariates(layer), self._failure_means(layer, factor)
        for place, out in enumerate(self.sets.spreads(slopes)):
            if spared is not None:
                out[rows] -= spared[when, place]
            out *= self.risk[layer]
            out[rows] -= next(means)
            out += covariates[place] * martingale
            yield out


def gather(
    fits: list[PartialFit], size: int, residual: Callable[[PartialFit, int], Iterator[Array]]
) -> Array:
    """Add up a residual of every layer, by slot: shape (rows, `size`)."""
    out = _zeros(len(fits[0].design), size)
    for fit in fits:
        for layer in range(len(fit.causes)):
            for slot, column in zip(fit.slots, residual(fit, layer), strict=True):
                out[:, slot] += column
    return out


class PartialLoss:
    """Minus the sum of some partial likelihoods, per unit of weight."""

    def __init__(self, models: list[PartialRegression]) -> None:
        self.models, self.total_weight = models, float(models[0].likelihood.weight.sum())
        self._last: tuple[Array, list[PartialFit]] | None = None

    def fits(self, x: Array) -> list[PartialFit]:
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), [PartialFit(model, x) for model in self.models]
        return self._last[1]

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(len(x))
        for fit in self.fits(x):
            gradient[fit.slots] -= fit.score / self.total_weight
        return gradient

    def guess(self, correlation: Array, size: int) -> Array:
        """About the Hessian at 0, where each event adds the covariance of the columns."""
        hessian = np.zeros((size, size))
        for model in self.models:
            for slots, failed in zip(model.layer_slots, model.likelihood.failed, strict=True):
                own = np.eye(len(slots))
                own[: len(correlation), : len(correlation)] = correlation
                share = model.likelihood.weight @ failed / self.total_weight
                hessian[slots[:, None], slots] += share * own
        return hessian

    def __call__(self, x: Array, derivatives: bool) -> Evaluation:
        value = -sum(fit.log_likelihood for fit in self.fits(x)) / self.total_weight
        if not (derivatives and np.isfinite(value)):
            return Evaluation(value if np.isfinite(value) else np.inf)
        hessian = np.zeros((len(x), len(x)))
        for fit in self.fits(x):
            add_block(hessian, fit.slots, fit.information() / self.total_weight)
        return Evaluation(value, self.gradient(x), hessian)
