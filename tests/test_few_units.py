"""A sandwich that has too few subjects, clusters or events to go on says so."""

import numpy as np
import pandas as pd
import pytest

import skcr
from skcr import CauseSpecificCox, FineGray, PseudoObservationGEE
from skcr.inference import likelihood_ratio_test, score_test, wald_test

X, Y = (each[:500] for each in skcr.datasets.load_mgus2(return_X_y=True))
ROW = np.arange(len(Y))
# One subject of each cause.
TWO = np.isin(ROW, [np.flatnonzero(Y["event"] == cause)[5] for cause in (1, 2)])


def terms(model, code):
    return set(model.diagnostics_.query("code == @code")["term"])


@pytest.mark.parametrize("model", [FineGray(), CauseSpecificCox(robust=True)], ids=repr)
def test_a_level_of_two_subjects(model):
    model.fit(X.assign(rare=TWO), Y)
    assert terms(model, "few_at_level") == {"rare"}
    assert "too few" in wald_test(model, "rare").note
    assert wald_test(model, "male").note == ""


def test_a_rare_reference_level_is_in_every_contrast():
    group = pd.Categorical(np.where(TWO, "a", np.where(ROW % 2, "b", "c")))
    assert terms(FineGray().fit(X.assign(g=group), Y), "few_at_level") == {"g_b", "g_c"}
    unused = group.set_categories(["none", "b", "a", "c"])
    assert terms(FineGray().fit(X.assign(g=unused), Y), "few_at_level") == {"g_a"}


def test_counts_are_subjects_and_sampling_weights_are_not():
    table, weight = X.assign(rare=TWO), np.where(TWO, 5, 1)
    assert not terms(FineGray().fit(table, Y, weight), "few_at_level")
    assert terms(FineGray(robust=True).fit(table, Y, weight), "few_at_level") == {"rare"}
    assert not terms(CauseSpecificCox().fit(table, Y), "few_at_level")


def test_a_treatment_that_one_cluster_has():
    model = CauseSpecificCox().fit(X.assign(treated=ROW < 100), Y, cluster=np.maximum(ROW, 99))
    assert terms(model, "few_at_level") == {"treated"}


def test_few_clusters():
    model = CauseSpecificCox().fit(X, Y, cluster=ROW % 3)
    assert model.summary()["note"].str.contains("only 3 clusters").all()
    smaller = CauseSpecificCox().fit(X[["age"]], Y, cluster=ROW % 3)
    assert "too few" in likelihood_ratio_test(smaller, model).note
    assert model.fit(X, Y, cluster=ROW % 30).diagnostics_.empty


def test_a_level_without_cases_among_pseudo_observations():
    spared = (Y["event"] != 1) & (ROW % 10 == 0)
    model = PseudoObservationGEE(times=[10], link="identity").fit(X.assign(spared=spared), Y)
    assert model.diagnostics_.iloc[:, :3].to_numpy().tolist() == [
        ["level_without_cases", 1, "spared"]
    ]


def test_a_test_says_that_it_ignores_the_smaller_model_s_clusters():
    smaller, larger = CauseSpecificCox().fit(X[["age"]], Y, cluster=ROW // 2), CauseSpecificCox()
    assert "ignores cluster=" in score_test(smaller, larger, X, Y).note
    assert "ignores cluster=" in likelihood_ratio_test(smaller, larger.fit(X, Y)).note
    assert score_test(smaller, larger, X, Y, cluster=ROW // 2).note == ""
