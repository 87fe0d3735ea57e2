"""Risks from boosted cause-specific hazards, which are proportional within each period."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from skcr._arrays import blocks
from skcr._common import Array, require
from skcr._public import record
from skcr.data._columns import Rows
from skcr.data._features import Features
from skcr.nonparametric._product_integral import ProductIntegral
from skcr.results._curves import Curves, Predictor
from skcr.targets._vectors import steps_by

# No hazard is further from the mean subject's than by a factor of e to this power.
MAX_LOG_RISK = 15.0
# Numbers in one table that is handed to the trees.
_TREE_BLOCK = 2_000_000


def tree_inputs(scaled: Array, period: Array, linear: Array) -> Array:
    """What the trees split: the columns of `X`, the period, and Cox's linear predictor."""
    out = np.empty((len(scaled), scaled.shape[1] + 2), dtype=np.float32)
    out[:, :-2], out[:, -2], out[:, -1] = scaled, period, linear
    return out


@record("boosted_predictor")
class BoostedPredictor:
    """One cause's log relative hazard: a Cox model, and the mean of the folds' trees.

    `coef` is for terms less their `center`. Its last row is that Cox model, and the others are the
    folds' own, which their trees split. `trees` has each fold's in LightGBM's text format, and is
    empty if none helped.
    """

    center: Array
    coef: Array
    trees: tuple[str, ...]

    def load(self) -> Callable[[Array, Array, Array, Array], Array]:
        """A function of scaled columns, their terms, and pairs of a row and a period."""
        boosters: list[Any] = [
            require("lightgbm", "boost").Booster(model_str=text) for text in self.trees
        ]

        def log_risk(scaled: Array, terms: Array, row: Array, period: Array) -> Array:
            linear = (terms - self.center) @ self.coef.T
            out = linear[row, -1]
            for part in blocks(len(row), scaled.shape[1], _TREE_BLOCK):
                for fold, booster in enumerate(boosters):
                    inputs = tree_inputs(scaled[row[part]], period[part], linear[row[part], fold])
                    out[part] += booster.predict(inputs, raw_score=True, num_threads=1) / len(
                        boosters
                    )
            return np.clip(out, -MAX_LOG_RISK, MAX_LOG_RISK)

        return log_risk


@record("boosted_curves")
class BoostedCurves(Curves):
    """Each cause's predictor, and the `jumps` of its baseline at the event `times`.

    Period p has the times numbered from `edges[p]` up to `edges[p + 1]`.
    """

    features: Features
    predictors: tuple[BoostedPredictor, ...]
    times: Array
    jumps: Array
    edges: Array

    def step_times(self) -> Array:
        return self.times

    def incidence(self, times: Array, n_rows: int) -> Predictor:
        stops, predictors = steps_by(self.times, times), [each.load() for each in self.predictors]
        periods = []
        for begin, end in pairwise(self.edges):
            if begin < stops.max():
                own, place = np.unique(np.clip(stops, begin, end) - begin, return_inverse=True)
                periods.append(
                    (ProductIntegral(self.jumps[:, begin:end], own, True, n_rows), place)
                )

        def predict(rows: Rows) -> Array:
            scaled, shape = self.features.scaled(rows.design), (len(periods), len(rows))
            terms, (period, row) = self.features.terms(scaled)[0], np.indices(shape).reshape(2, -1)
            risks = np.exp([each(scaled, terms, row, period).reshape(shape) for each in predictors])
            out = np.zeros((len(predictors), len(rows), len(times)))
            for p, (integral, place) in enumerate(periods):
                # The last time is past all earlier periods, and so has their whole risk.
                event_free = np.maximum(1.0 - out[..., -1:].sum(axis=0), 0.0)
                out += event_free * integral(risks[:, p])[..., place]
            return out.transpose(1, 0, 2)

        return predict
