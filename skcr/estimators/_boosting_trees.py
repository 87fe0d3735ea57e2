"""LightGBM's trees, as corrections to the numbers of events that a Cox model expects."""

from typing import Any

import numpy as np
from joblib import effective_n_jobs

from skcr._common import Array, require
from skcr.estimators._boosting_sample import Sample
from skcr.results._boosted_curves import MAX_LOG_RISK, tree_inputs

_SETTINGS = {
    "objective": "poisson",
    "metric": "poisson",
    # Random thresholds and columns give smoother corrections than the best ones would.
    "extra_trees": True,
    "feature_fraction": 0.7,
    "max_bin": 63,
    # A leaf's Hessian is about twice its expected events: it needs five, and is shrunk by ten.
    "min_sum_hessian_in_leaf": 10.0,
    "lambda_l2": 20.0,
    "min_data_in_leaf": 10,
    "min_data_per_group": 20,
    "max_cat_to_onehot": 8,
    # With these, the number of threads changes nothing.
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
# Boosting stops when the held-out loss has not fallen while the learning rates added up to this.
_PATIENCE = 2.0


def grow_trees(
    model: Any,
    sample: Sample,
    edges: Array,
    scaled: Array,
    categories: list[int],
    linear: Array,
    seed: int,
) -> tuple[tuple[str, ...], Array]:
    """Each fold's trees as text, and twice the log-likelihood that splits on each input gained.

    `linear` has each fold's Cox predictor, in the shape (rows, folds). All folds stop together,
    where their held-out loss is lowest.
    """
    lightgbm, (cut, row, period) = require("lightgbm", "boost"), sample.by_period(edges)
    settings = _SETTINGS | {"learning_rate": model.learning_rate, "num_leaves": model.num_leaves}
    settings["num_threads"] = effective_n_jobs(model.n_jobs)
    boosters, held_out, losses = [], [], [0.0]
    for fold, own in enumerate(linear.T):
        log_risk = np.clip(own, -MAX_LOG_RISK, MAX_LOG_RISK)
        expected = np.exp(log_risk[row]) * cut.exposure(sample.breslow(log_risk))
        train, test = (np.flatnonzero((expected > 0) & ((cut.fold == fold) == s)) for s in (0, 1))
        if not (cut.failed[train].any() and cut.failed[test].any()):
            return (), np.zeros(scaled.shape[1] + 2)
        data: list[Any] = []
        for rows in (train, test):
            data.append(
                lightgbm.Dataset(
                    tree_inputs(scaled[row[rows]], period[rows], own[row[rows]]),
                    cut.failed[rows],
                    weight=cut.weight[rows],
                    init_score=np.log(expected[rows]),
                    categorical_feature=categories,
                    reference=data[0] if data else None,
                    params=settings | {"seed": seed + fold},
                )
            )
        boosters.append(lightgbm.Booster(settings | {"seed": seed + fold}, data[0]))
        boosters[-1].add_valid(data[1], "held out")
        held_out.append(cut.weight[test].sum())
        losses[0] += cut.weight[test] @ (expected[test] - cut.failed[test] * np.log(expected[test]))

    best, counts = 0, [[0] * len(boosters)]
    while len(losses) <= min(model.n_estimators, best + _PATIENCE / model.learning_rate):
        for booster in boosters:
            booster.update()
        losses.append(np.dot(held_out, [booster.eval_valid()[0][2] for booster in boosters]))
        # A round in which a fold finds no split adds no tree to it.
        counts.append([booster.current_iteration() for booster in boosters])
        best = len(losses) - 1 if losses[-1] < losses[best] else best
    kept = list(zip(boosters, counts[best], strict=True))
    if losses[0] - losses[best] < sample.evidence or not all(counts[best]):
        return (), np.zeros(scaled.shape[1] + 2)
    # A step of this share of Newton's gains twice that share of what the whole step would.
    gain = 2 * model.learning_rate * sum(each.feature_importance("gain", n) for each, n in kept)
    texts = (each.model_to_string(n).partition("\nfeature_importances:")[0] for each, n in kept)
    return tuple(texts), gain / len(boosters)
