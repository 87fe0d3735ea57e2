import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skcr
from skcr import CauseSpecificBoosting
from skcr.exceptions import DataWarning

pytest.importorskip("lightgbm")

TIMES = np.array([0.2, 0.5, 1.0])


def rates(X):
    """Constant hazards. The first has an interaction, which no additive model can learn."""
    first = np.where(X["a"] > 0.3, np.where(X["b"] > 0, 4.0, 0.1), 0.6)
    return np.array([first, 0.3 * np.exp(X["site"].eq("north") * 1.0)])


def true_risks(X, times=TIMES):
    own = rates(X).T[:, :, None]
    total = own.sum(axis=1, keepdims=True)
    return own / total * -np.expm1(-total * times)


def draw(n, seed=0):
    random = np.random.default_rng(seed)
    X = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "noise"])
    X["site"] = random.choice(["north", "south", "east", None], n)
    X["noise"] = X["noise"].where(random.uniform(size=n) > 0.2)
    latent = np.vstack([random.uniform(0, 4, n), random.exponential(1 / rates(X))])
    return X, latent.min(axis=0), latent.argmin(axis=0)


X, TIME, EVENT = draw(300)
Y = skcr.make_target(time=TIME, event=EVENT)


def boosting(**settings):
    quick = {"n_estimators": 25, "learning_rate": 0.5, "n_periods": 3, "cv": 2, "random_state": 0}
    return CauseSpecificBoosting(**quick | settings)


def risks(table=X, y=Y, weight=None, new=X, times=TIMES, **settings):
    return boosting(**settings).fit(table, y, weight).predict_cumulative_incidence(new, times)


@pytest.fixture(scope="module")
def model():
    return boosting().fit(X, Y)


@pytest.fixture(scope="module")
def expected(model):
    """Predictions that owe something to trees, so that the tests below are about them too."""
    found = model.predict_cumulative_incidence(X, TIMES)
    assert np.abs(found - risks(n_estimators=0)).max() > 0.1
    return found


@pytest.mark.parametrize("delayed", [False, True])
def test_trees_learn_an_interaction_that_cox_misses(delayed):
    table, time, event = draw(2000, 1)
    entry = delayed * np.random.default_rng(2).uniform(-0.3, 0.7, 2000).clip(0)
    seen = time > entry
    y = skcr.make_target(time=time[seen], event=event[seen], entry=entry[seen])
    errors = [
        risks(table[seen], y, n_estimators=n, learning_rate=0.3)[:, 1:] - true_risks(X)
        for n in (40, 0)
    ]
    assert np.abs(errors[0]).mean() < 0.7 * np.abs(errors[1]).mean()
    assert np.abs(errors[0].mean(axis=0)).max() < 0.04


def test_trees_learn_hazards_that_cross():
    random = np.random.default_rng(0)
    arm = random.integers(0, 2, 2000)
    time = random.weibull(np.where(arm, 3.0, 0.7))
    y, times = skcr.make_target(time=time, event=np.ones(2000)), np.array([0.3, 1.0, 1.6])
    found = risks(arm[:, None], y, None, [[0], [1]], times, n_periods=10, n_estimators=100)
    assert_allclose(found[:, 0], np.exp(-(times ** np.array([[0.7], [3.0]]))), atol=0.04)


def test_a_covariate_that_changes_acts_while_it_holds():
    # The hazard is 0.3 until a subject switches, and 1.5 after.
    random = np.random.default_rng(0)
    switch, first = random.uniform(0, 1, 1500), random.exponential(1 / 0.3, 1500)
    late = np.flatnonzero(first > switch)
    y = skcr.make_target(
        time=np.r_[
            np.minimum(first, switch), switch[late] + random.exponential(1 / 1.5, len(late))
        ],
        event=np.r_[first <= switch, np.ones(len(late))],
        entry=np.r_[0 * switch, switch[late]],
        subject=np.r_[np.arange(1500), late],
    )
    switched = np.r_[0 * switch, np.ones(len(late))][:, None]
    found = risks(switched, y, None, [[0], [1]], 0.6)[:, 0, 0]
    assert_allclose(found, np.exp(-0.6 * np.array([0.3, 1.5])), atol=0.04)


def test_where_a_line_is_right_it_stays_near_cox():
    table, y = skcr.datasets.make_competing_risks(
        2000, n_features=2, random_state=0, return_X_y=True
    )
    cox = skcr.CauseSpecificCox().fit(table, y).predict_cumulative_incidence(table, TIMES)
    assert np.abs(risks(table, y, None, table, cv=4) - cox).mean() < 0.005


def test_few_distinct_rows_give_each_groups_own_curve():
    random = np.random.default_rng(0)
    group = random.integers(0, 2, 6000)
    time = random.geometric(np.where(group, 0.3, 0.1))
    y = skcr.make_target(time=time.clip(max=3), event=time <= 3)
    found = risks(group[:, None], y, None, [[0], [1]], 3, cv=4)[:, 1, 0]
    assert_allclose(found, [(time[group == g] <= 3).mean() for g in (0, 1)], atol=0.01)


def test_without_information_it_is_aalen_johansen():
    late = skcr.make_target(time=TIME.round(1) + 0.1, event=EVENT, entry=TIME.round(1) / 2)
    weight, table = 1 + EVENT / 3, X[[]].assign(same=0.1, empty=np.nan, word="one")
    model, reference = (
        each.fit(table, late, weight) for each in (boosting(), skcr.AalenJohansen())
    )
    assert_allclose(*(each.predict_cumulative_incidence(table[:1]) for each in (model, reference)))
    assert not model.feature_importances_.any()


def test_probabilities_rise_and_add_up_to_one_for_any_subject(model):
    wild = X[:4].assign(a=[1e300, -1e300, np.nan, 0], site=["unseen", None, "NORTH ", "north"])
    found = model.predict_cumulative_incidence(wild, [0, *model.times_, np.inf])
    assert_allclose(found.sum(axis=1), 1, atol=1e-12)
    assert (np.diff(found[:, 1:]) >= 0).all()
    same = [wild.assign(site=[None, None, "north", "north"]), wild]
    assert_array_equal(*(model.predict(each) for each in same))


def test_a_time_has_one_answer_whatever_else_is_asked(model, expected):
    for j, time in enumerate(TIMES):
        assert_allclose(model.predict_cumulative_incidence(X, time)[..., 0], expected[..., j])


def test_a_seed_repeats_it_and_threads_do_not_change_it(expected):
    assert_array_equal(risks(n_jobs=2), expected)
    assert np.abs(risks(random_state=1) - expected).max() > 0.01


def test_the_order_of_rows_and_the_labels_of_causes_change_nothing(expected):
    order = np.random.default_rng(0).permutation(300)
    y = skcr.make_target(time=TIME, event=np.array(["none", "z", "a"])[EVENT], censored="none")
    assert_allclose(risks(X.iloc[order], y[order])[:, [0, 2, 1]], expected, atol=1e-12)


def test_units_and_the_storage_of_levels_change_nothing(expected):
    site = pd.Categorical(X["site"], ["south", "unused", "north", "east"])
    table = X.assign(a=X["a"] * 3e4 + 1990, b=X["b"] * 1e-9, site=site).astype({"noise": "Float64"})
    y = skcr.make_target(time=TIME * 365.25, event=EVENT)
    assert_allclose(risks(table, y, None, table, TIMES * 365.25), expected, atol=1e-12)


def test_polars_gives_what_pandas_gives(expected):
    table = pytest.importorskip("polars").DataFrame(X.to_dict("list"))
    assert_array_equal(risks(table, new=table), expected)


def test_a_weight_is_the_row_repeated():
    weight = np.random.default_rng(0).integers(0, 4, 300)
    rows = np.repeat(np.arange(300), weight)
    assert_allclose(risks(X, Y, weight), risks(X.iloc[rows], Y[rows]), atol=1e-12)


def test_spells_and_a_row_in_no_risk_set_change_nothing(expected):
    rows, cut = np.r_[np.tile(np.arange(300), 2), 0], TIME / 2
    spells = {"time": np.r_[cut, TIME, 1e-9], "event": np.r_[0 * EVENT, EVENT, 0]}
    spells["entry"] = np.r_[0 * cut, cut, 0]
    table = X.iloc[rows].assign(a=np.r_[X["a"], X["a"], 99999])
    y = skcr.make_target(**spells, subject=np.r_[rows[:-1], 300])
    assert_allclose(risks(table, y), expected, atol=1e-12)
    with pytest.warns(DataWarning, match="subject="):
        risks(table, skcr.make_target(**spells), n_estimators=0)


def test_copies_spells_and_weights_cannot_vouch_for_trees_that_learn_noise():
    random = np.random.default_rng(5)
    table, rows = random.normal(size=(300, 3)), np.repeat(np.arange(300), 5)
    step = np.tile(np.arange(5), 300)
    y = skcr.make_target(
        time=TIME[rows] * (step + 1) / 5,
        entry=TIME[rows] * step / 5,
        event=EVENT[rows] * (step == 4),
        subject=rows,
    )
    drifting = table[rows] + random.normal(0, 1e-3, (1500, 3))
    for data in ((table[rows], Y[rows]), (drifting, y), (table.round(), Y, np.full(300, 1e3))):
        assert_array_equal(risks(*data, new=table), risks(*data, new=table, n_estimators=0))


def test_the_scale_of_sampling_weights_changes_nothing(expected):
    assert_allclose(risks(weight=np.full(300, 1024.0)), expected, atol=1e-12)


def test_given_folds_are_used_and_may_not_split_a_subject():
    halves = np.arange(300).reshape(2, -1)
    splits = [tuple(halves), tuple(halves[::-1])]
    # Without trees, the folds are all that a seed could change.
    given = [risks(cv=splits, n_estimators=0, random_state=seed) for seed in (0, 1)]
    assert_array_equal(*given)
    assert not np.array_equal(given[0], risks(n_estimators=0))
    step, subject = np.divmod(np.arange(300), 150)
    y = skcr.make_target(time=step + 1, entry=step, event=step, subject=subject)
    with pytest.raises(ValueError, match="Keep subjects whole"):
        risks(X, y, cv=splits)


def test_importances_are_shares_that_find_the_signal(model):
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert model.feature_importances_[:2].min() > model.feature_importances_[2]


def test_a_pickle_has_no_object_of_lightgbm_and_no_training_row(model, expected):
    stored = pickle.dumps(model, protocol=2)
    named = {arg for op, arg, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    assert not any("lightgbm" in name for name in named)
    assert_array_equal(pickle.loads(stored).predict_cumulative_incidence(X, TIMES), expected)
    stored = pickle.dumps(model)
    assert not any(time.tobytes() in stored for time in TIME[EVENT == 0])
    # A column's median can be someone's value.
    assert sum(value.tobytes() in stored for value in X["a"].to_numpy()) <= 1


@pytest.mark.parametrize(
    "setting",
    [
        {"n_estimators": -1},
        {"learning_rate": 0},
        {"num_leaves": 1},
        {"n_periods": 2.5},
        {"cv": 1},
        {"cv": [(np.arange(100), np.arange(100, 300))] * 2},
        {"n_jobs": 0},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        boosting(**setting).fit(X, Y)


def test_numbers_that_were_read_as_text_are_not_taken_for_levels():
    text = X["a"].astype(str)
    with pytest.raises(ValueError, match=r"'a'.*row 17 \('−4'\)"):
        boosting().fit(X.assign(a=text.where(X.index != 17, "−4")), Y)
    with pytest.raises(ValueError, match="'a' of X is text"):
        boosting().fit(X.assign(a=text), Y)
