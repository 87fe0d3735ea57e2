import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.tree import ExtraTreeRegressor

import skcr
from skcr import metrics
from skcr.inference import bootstrap
from skcr.model_selection import (
    CauseStratifiedKFold,
    compare_models,
    cross_val_cumulative_incidence,
)
from tests.helpers import TIMES, needs, problem

X, Y = problem(skcr.FineGray)
MODELS = {
    "Cox": skcr.CauseSpecificCox(),
    "<b>FG</b>": make_pipeline(SimpleImputer(), skcr.FineGray()),
}


@pytest.mark.parametrize("name", ["mgus2", "colon", "bladder"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_folds_partition_the_rows_and_balance_the_patterns(name, shuffle):
    y = getattr(skcr.datasets, f"load_{name}")().target
    pattern = pd.factorize(
        np.array([str(row["event"]) + str(name == "colon" and row["death"]) for row in y])
    )[0]
    tests = [test for _, test in CauseStratifiedKFold(4, shuffle).split(None, y)]
    assert_array_equal(np.sort(np.concatenate(tests)), np.arange(len(y)))
    counts = np.array([np.bincount(pattern[test], minlength=pattern.max() + 1) for test in tests])
    assert np.ptp(counts, axis=0).max() <= 1


def test_groups_stay_together():
    groups = np.arange(len(Y)) // 3
    for train, test in CauseStratifiedKFold().split(X, Y, groups):
        assert not set(groups[train]) & set(groups[test])
        assert len(test) == 48
    with pytest.raises(ValueError, match="one group on both sides"):
        compare_models(MODELS, X, Y, cv=[(np.arange(100), np.arange(100, 240))], groups=groups)


def test_out_of_fold_predictions_keep_the_slice_of_a_cause_that_a_fold_lacks():
    y = Y.copy()
    y[0] = (-1, 0.1, True)
    found = cross_val_cumulative_incidence(skcr.CauseSpecificCox(), X, y, TIMES, cv=KFold(2))
    expected = (
        skcr.CauseSpecificCox().fit(X[120:], y[120:]).predict_cumulative_incidence(X[:120], TIMES)
    )
    assert_allclose(found[:120], np.insert(expected, 1, 0, axis=1))
    assert found[120:, 1].all()
    with pytest.raises(ValueError, match="exactly one test fold"):
        cross_val_cumulative_incidence(skcr.FineGray(), X, y, 1, cv=ShuffleSplit())


def test_the_comparison_is_the_metrics_fold_by_fold():
    weight, folds = np.arange(len(Y)) % 3, list(CauseStratifiedKFold(4).split(X, Y))
    found = compare_models(MODELS, X, Y, cv=4, times=TIMES, sample_weight=weight)

    def by_fold(model):
        for train, test in folds:
            risk = model.fit(X.iloc[train], Y[train], weight[train]).predict_cumulative_incidence(
                X.iloc[test], TIMES
            )
            arguments, shared = (Y[test], risk, TIMES), {"cause": 2, "sample_weight": weight[test]}
            at_horizon = (
                metrics.brier_score,
                metrics.index_of_prediction_accuracy,
                metrics.cumulative_dynamic_auc,
            )
            yield [
                metrics.integrated_brier_score(*arguments, **shared),
                *(metric(*arguments, **shared)[-1] for metric in at_horizon),
                metrics.concordance_index(Y[test], risk[:, 2, -1], horizon=TIMES[-1], **shared),
            ]

    cox, null = (
        np.array(list(by_fold(cls()))) for cls in (skcr.CauseSpecificCox, skcr.AalenJohansen)
    )
    names, table = ["integrated_brier", "brier", "ipa", "auc", "concordance"], found.summary()
    assert_allclose(
        table[names].loc[[("Cox", 2), ("no covariates", 2)]], [cox.mean(axis=0), null.mean(axis=0)]
    )
    assert table.loc[("Cox", 2), "auc_sd"] == pytest.approx(cox[:, 3].std(ddof=1))
    gap = cox[:, 0] - null[:, 0]
    limits = stats.t.interval(0.95, 3, gap.mean(), np.sqrt(gap.var(ddof=1) * (1 / 4 + 1 / 3)))
    assert_allclose(
        found.differences().loc[("Cox", "no covariates", 2), ["lower", "upper"]], limits
    )
    assert "&lt;b&gt;FG" in found._repr_html_()


def test_a_model_that_fails_is_reported_and_the_rest_stand():
    holed = X.assign(a=X["a"].where(X.index != 0))
    table = compare_models(MODELS, holed, Y, cv=3).summary()
    assert table["failed_folds"].tolist() == [3, 3, 0, 0, 0, 0]
    assert "'a' of X is missing" in table["error"].iloc[0]
    assert table["integrated_brier"].notna().tolist() == [False] * 2 + [True] * 4


def test_searches_entry_and_late_times_are_handled():
    entry = np.where(np.arange(240) % 2, 0, np.minimum(0.05, Y["time"] / 2))
    late = skcr.make_target(time=Y["time"], event=Y["event"], entry=entry)
    search = GridSearchCV(skcr.CauseSpecificCox(), {"alpha": [0, 0.1]}, cv=2)
    table = compare_models(
        {"tuned": search}, X, late, cv=2, sample_weight=np.full(240, 2)
    ).summary()
    assert table["concordance"].isna().all()
    assert table[["integrated_brier", "auc"]].notna().all(axis=None)
    with pytest.raises(ValueError, match="last usable time"):
        compare_models(MODELS, X, Y, times=[1, Y["time"].max() * 0.999])


def test_progress_is_quiet_in_logs_unless_asked_for(capsys):
    compare_models(MODELS, X, Y, cv=2)
    assert capsys.readouterr() == ("", "")
    compare_models(MODELS, X, Y, cv=2, progress=True)
    assert "6/6" in capsys.readouterr().err


def random_work(n_jobs):
    model = skcr.PseudoObservationRegressor(ExtraTreeRegressor(max_depth=2), times=0.5)
    shared = {"n_jobs": n_jobs, "random_state": 0, "progress": True}
    table = compare_models({"tree": model}, X, Y, cv=3, **shared).summary()
    return np.r_[
        table["brier"],
        bootstrap(model, X, Y, lambda m: m.predict(X[:2]), n_resamples=6, **shared).samples.ravel(),
    ]


def test_one_seed_gives_one_result_on_any_number_of_processes():
    assert_array_equal(random_work(2), random_work(1))


@needs("distributed")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_one_seed_gives_the_same_result_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = random_work(-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_array_equal(found, random_work(1))
