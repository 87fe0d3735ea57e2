"""Partial likelihoods as a loss of a few of their many coefficients, for a penalty's path."""

import numpy as np
from scipy.linalg import block_diag

from skcr._arrays import add_block
from skcr._common import Array
from skcr.likelihoods._partial_assembly import PartialFit, PartialRegression


class SubsetLoss:
    """Minus the sum of some partial likelihoods per unit of weight, as a `LinearLoss`.

    Its `models` number its own parameters, which are at `slots` among all.
    """

    def __init__(
        self, models: list[PartialRegression], size: int, among: Array | None = None
    ) -> None:
        used = np.zeros(size, dtype=bool)
        for model in models:
            used[model.slots] = True
        place = used.cumsum() - 1
        self.slots = np.flatnonzero(used) if among is None else among[used]
        self.models = [
            model._replace(slots=place[model.slots], layer_slots=place[model.layer_slots])
            for model in models
        ]
        self.total_weight = float(models[0].likelihood.weight.sum())
        self.n_predictors = sum(len(model.design) * len(model.causes) for model in models)

    def only(self, wanted: Array) -> "SubsetLoss":
        own = wanted[self.slots]
        return SubsetLoss([model.only(own) for model in self.models], len(own), self.slots)

    def at(self, own: Array) -> "SubsetPoint":
        return SubsetPoint(self, [PartialFit(model, own) for model in self.models])

    def gradient_from(self, point: "SubsetPoint") -> Array:
        if len(point.loss.slots) == len(self.slots):
            return point.gradient()
        pairs = zip(point.fits, self.models, strict=True)
        return SubsetPoint(self, [fit.by(model) for fit, model in pairs]).gradient()

    def design(self, places: Array) -> Array:
        """The layers' designs, one above the other."""
        position = np.full(len(self.slots), -1)
        position[places], n_rows = np.arange(len(places)), len(self.models[0].design)
        out = np.zeros((self.n_predictors, len(places)), order="F")
        layers = [(model, position[own]) for model in self.models for own in model.layer_slots]
        for start, (model, own) in zip(range(0, len(out), n_rows), layers, strict=True):
            out[start : start + n_rows, own[own >= 0]] = model.design[:, own >= 0]
        return out


class SubsetPoint:
    """A `SubsetLoss` at the coefficients of its `fits`."""

    def __init__(self, loss: SubsetLoss, fits: list[PartialFit]) -> None:
        self.loss, self.fits = loss, fits

    @property
    def value(self) -> float:
        value = -sum(fit.log_likelihood for fit in self.fits) / self.loss.total_weight
        return value if np.isfinite(value) else np.inf

    def gradient(self) -> Array:
        gradient = np.zeros(len(self.loss.slots))
        for fit in self.fits:
            gradient[fit.slots] -= fit.score
        return gradient / self.loss.total_weight

    def hessian(self, places: Array) -> Array:
        position = np.full(len(self.loss.slots), -1)
        position[places] = np.arange(len(places))
        hessian = np.zeros((len(places), len(places)))
        for fit, model in zip(self.fits, self.loss.models, strict=True):
            some = fit.by(model.only(position >= 0))
            information, own = some.information(), position[some.slots]
            if (own < 0).any():
                information, own = information[np.ix_(own >= 0, own >= 0)], own[own >= 0]
            add_block(hessian, own, information)
        hessian /= self.loss.total_weight
        return hessian

    def predictor_hessian(self) -> Array:
        """The Hessian of a model in which each row has a coefficient of its own in each layer."""
        blocks = []
        for fit, model in zip(self.fits, self.loss.models, strict=True):
            n_rows = len(model.design)
            slots = np.arange(n_rows * len(model.causes)).reshape(-1, n_rows)
            rows = PartialRegression.of(model.likelihood, np.eye(n_rows), model.causes, slots)
            blocks.append(fit.by(rows).information())
        return block_diag(*blocks) / self.loss.total_weight
