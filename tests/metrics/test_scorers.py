import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from packaging.version import Version
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    RandomizedSearchCV,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr import metrics
from skcr.metrics import make_scorer
from tests.helpers import problem

X, Y = problem(skcr.GompertzCIF)
WEIGHT = np.random.default_rng(0).integers(1, 6, len(Y))
TRAIN, TEST, TIMES = np.arange(140), np.arange(140, 240), [0.3, 0.7]
SCORERS = {
    name: make_scorer(name, cause=2, times=TIMES)
    for name in ("integrated_brier", "auc", "concordance")
}
SCORERS["log_likelihood"] = make_scorer("log_likelihood")


def expected_scores():
    model = skcr.GompertzCIF().fit(X.iloc[TRAIN], Y[TRAIN], WEIGHT[TRAIN])
    risk, y = model.predict_cumulative_incidence(X.iloc[TEST], TIMES), Y[TEST]
    shared = {"cause": 2, "sample_weight": WEIGHT[TEST]}
    return [
        -metrics.integrated_brier_score(y, risk, TIMES, **shared),
        metrics.cumulative_dynamic_auc(y, risk, TIMES, **shared).mean(),
        np.mean(
            [
                metrics.concordance_index(y, risk[:, 2, j], horizon=t, **shared)
                for j, t in enumerate(TIMES)
            ]
        ),
        np.average(model.log_likelihood(X.iloc[TEST], y), weights=WEIGHT[TEST]),
    ]


def test_weights_reach_scorers_with_routing_on():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        model = make_pipeline(scaler, skcr.GompertzCIF().set_fit_request(sample_weight=True))
        shared = {"cv": [(TRAIN, TEST)], "params": {"sample_weight": WEIGHT}}
        together = cross_validate(model, X, Y, scoring=SCORERS, **shared)
        alone = [
            cross_validate(model, X, Y, scoring=s, **shared)["test_score"][0]
            for s in SCORERS.values()
        ]
    assert_allclose(
        [[together[f"test_{name}"][0] for name in SCORERS], alone], [expected_scores()] * 2
    )


@pytest.mark.skipif(
    Version(sklearn.__version__) < Version("1.7"), reason="older searches give scorers no weights"
)
def test_weights_reach_scorers_with_routing_off():
    def search(scoring):
        found = GridSearchCV(
            skcr.GompertzCIF(), {}, scoring=scoring, refit=False, cv=[(TRAIN, TEST)]
        )
        return found.fit(X, Y, sample_weight=WEIGHT).cv_results_

    together, alone = search(SCORERS), [search(s)["mean_test_score"][0] for s in SCORERS.values()]
    assert_allclose(
        [[together[f"mean_test_{name}"][0] for name in SCORERS], alone], [expected_scores()] * 2
    )


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV,
        lambda *a, **k: RandomizedSearchCV(*a, n_iter=2, **k),
        lambda *a, **k: HalvingGridSearchCV(*a, min_resources=200, **k),
    ],
)
def test_every_search_prefers_the_model_that_keeps_its_covariates(search):
    found = search(
        skcr.FineGray(l1_ratio=1), {"alpha": [10, 0]}, scoring=make_scorer("auc"), cv=3
    ).fit(X, Y)
    assert found.best_params_ == {"alpha": 0}
    stored = pickle.dumps(found)
    assert b"_scorers" not in stored
    assert pickle.loads(stored).score(X, Y) == found.score(X, Y)


def test_the_default_brier_scorer_is_score_and_misuse_is_refused():
    model = skcr.FineGray(cause=2).fit(X, Y)
    assert make_scorer("integrated_brier")(model, X, Y) == model.score(X, Y)
    with pytest.raises(ValueError, match="no likelihood"):
        SCORERS["log_likelihood"](model, X, Y)
    with pytest.raises(ValueError, match="Leave out cause"):
        make_scorer("log_likelihood", cause=1)
    with pytest.raises(ValueError, match="'auc'"):
        make_scorer("roc")


@pytest.mark.parametrize("request_", [False, "for_scoring"])
def test_a_scorer_can_decline_the_weights_or_take_others(request_):
    with pytest.raises(RuntimeError, match="enable_metadata_routing"):
        make_scorer("auc").set_score_request(sample_weight=request_)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer("auc").set_score_request(sample_weight=request_)
        model = skcr.FineGray().set_fit_request(sample_weight=True)
        params = {"sample_weight": WEIGHT} | ({request_: WEIGHT[::-1]} if request_ else {})
        shared = {"cv": [(TRAIN, TEST)], "params": params}
        found = cross_validate(model, X, Y, scoring=pickle.loads(pickle.dumps(scorer)), **shared)
    model.fit(X.iloc[TRAIN], Y[TRAIN], WEIGHT[TRAIN])
    weight = WEIGHT[::-1][TEST] if request_ else None
    assert found["test_score"] == make_scorer("auc")(model, X.iloc[TEST], Y[TEST], weight)
