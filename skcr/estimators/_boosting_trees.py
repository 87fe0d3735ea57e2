"""LightGBM's trees, as corrections to the numbers of events that a Cox model expects."""

from typing import Any

import numpy as np
from joblib import Parallel, delayed

from skcr._common import Array, require
from skcr.estimators._boosting_sample import EVIDENCE, Sample
from skcr.results._boosted_curves import MAX_LOG_RISK, tree_inputs

_SETTINGS = {
    "objective": "poisson",
    "metric": "poisson",
    "feature_fraction": 0.7,
    "max_bin": 63,
    # A leaf's Hessian is about twice its expected events: it needs five, and is shrunk by ten.
    "min_sum_hessian_in_leaf": 10.0,
    "lambda_l2": 20.0,
    "min_data_in_leaf": 1,
    "min_data_in_bin": 1,
    "min_data_per_group": 20,
    "max_cat_to_onehot": 8,
    # The folds share out the threads, so that their number changes nothing.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
# Boosting stops when the held-out loss has not fallen while the learning rates added up to this.
_PATIENCE = 2.0
# The rounds between two looks at that loss.
_ROUNDS = 20
# Random thresholds give smoother corrections than the best ones, but are slow to find a sharp
# change. So the first few of those rounds take the best.
_GREEDY_ROUNDS = 5


def _start(
    settings: dict[str, Any],
    inputs: Array,
    categories: list[int],
    cut: Sample,
    expected: Array,
    held_out: Array,
) -> Any:
    """A booster without trees. Its response is the event, and its offset the log of `expected`."""
    lightgbm = require("lightgbm", "boost")
    train, test = (
        lightgbm.Dataset(
            inputs[rows],
            cut.failed[rows],
            weight=cut.weight[rows],
            init_score=np.log(expected[rows]),
            categorical_feature=categories,
            params=settings,
        )
        for rows in (~held_out & (expected > 0), held_out & (expected > 0))
    )
    return lightgbm.Booster(settings, train).add_valid(test.set_reference(train), "held out")


def _advance(booster: Any, rounds: int) -> list[tuple[float, int]]:
    """The mean held-out loss and the number of trees, after each of some further rounds.

    A round that finds no split adds no tree.
    """
    history = []
    for number in range(rounds):
        if number in (0, _GREEDY_ROUNDS):
            # This starts the random thresholds afresh, so they need a new seed.
            seed = booster.params["seed"] + 1000 * booster.current_iteration()
            booster.reset_parameter({"extra_trees": number > 0, "extra_seed": seed})
        booster.update()
        history.append((booster.eval_valid()[0][2], booster.current_iteration()))
    return history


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
    (cut, row, period), no_trees = sample.by_period(edges), ((), np.zeros(scaled.shape[1] + 2))
    if not model.n_estimators or len(np.unique(cut.fold[cut.failed])) < linear.shape[1]:
        return no_trees
    settings = _SETTINGS | {"learning_rate": model.learning_rate, "num_leaves": model.num_leaves}
    boosters, sizes, losses = [], [], [0.0]
    for fold, own in enumerate(linear.T):
        log_risk, held_out = np.clip(own, -MAX_LOG_RISK, MAX_LOG_RISK), cut.fold == fold
        expected = np.exp(log_risk[row]) * cut.exposure(sample.breslow(log_risk))
        inputs, seeded = (
            tree_inputs(scaled[row], period, own[row]),
            settings | {"seed": seed + fold},
        )
        boosters.append(_start(seeded, inputs, categories, cut, expected, held_out))
        test = held_out & (expected > 0)
        sizes.append(cut.weight[test].sum())
        losses[0] += cut.weight[test] @ (expected[test] - cut.failed[test] * np.log(expected[test]))

    best, counts, patience = (
        0,
        [np.zeros(len(boosters))],
        max(_PATIENCE / model.learning_rate, _ROUNDS),
    )
    with Parallel(model.n_jobs, require="sharedmem") as parallel:
        while len(losses) <= min(model.n_estimators, best + patience):
            rounds = min(_ROUNDS, model.n_estimators + 1 - len(losses))
            history = np.array(parallel(delayed(_advance)(each, rounds) for each in boosters))
            losses.extend(sizes @ history[..., 0])
            counts.extend(history[..., 1].T)
            best = int(np.nanargmin(losses))
    if losses[0] - losses[best] < EVIDENCE or not counts[best].all():
        return no_trees
    kept = list(zip(boosters, map(int, counts[best]), strict=True))
    # A step of this share of Newton's gains twice that share of what the whole step would.
    gain = 2 * model.learning_rate * sum(each.feature_importance("gain", n) for each, n in kept)
    texts = (each.model_to_string(n).partition("\nfeature_importances:")[0] for each, n in kept)
    return tuple(texts), gain / len(boosters)
