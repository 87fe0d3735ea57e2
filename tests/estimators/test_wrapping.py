"""The wrappers leave to a learner what it can take, and check what it gives back."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import skcr
from skcr import CauseSpecificLearner, PseudoObservationRegressor
from skcr.exceptions import FitWarning
from tests.helpers import first_events

X, TIME, EVENT = first_events()
Y, AT = skcr.make_target(time=TIME, event=EVENT), 0.6
PSEUDO = skcr.pseudo_observations(Y, AT)[:, 1, 0]
STAGE = pd.Categorical(np.digitize(X["a"], [-0.5, 0.5]) + 1)
MESSY = X.assign(
    b=X["b"].where(X.index % 7 > 0), stage=STAGE, site=np.resize(["north", "south", None], 240)
)
WEIGHT = 1.0 + 2 * (EVENT == 1)


def risk(learner, table, weight=None, new=None):
    model = PseudoObservationRegressor(learner, times=AT).fit(table, Y, weight)
    return model.predict_cumulative_incidence(table if new is None else new, AT)[:, 1, 0]


def by_hand(learner, table, new=None):
    return np.clip(clone(learner).fit(table, PSEUDO).predict(table if new is None else new), 0, 1)


def coder():
    return make_column_transformer(
        (OneHotEncoder(drop="first", handle_unknown="ignore"), ["stage", "site"]),
        remainder=SimpleImputer(),
        sparse_threshold=0,
    )


@pytest.mark.filterwarnings("ignore:Found unknown categories")
def test_a_pipeline_gets_text_categories_and_missing_values_as_they_are():
    learner, before = make_pipeline(coder(), Ridge()), MESSY.copy()
    new = MESSY[:9].assign(site="west", stage=[1, 2, 4] * 3)
    assert_allclose(risk(learner, MESSY), by_hand(learner, MESSY))
    assert_allclose(risk(learner, MESSY, new=new), by_hand(learner, MESSY, new))
    pd.testing.assert_frame_equal(MESSY, before)


def test_a_learner_without_an_encoder_gets_dummies_even_for_numbered_levels():
    table = X[["b"]].assign(stage=STAGE)
    dummies = pd.get_dummies(table, drop_first=True, dtype=float)
    pick = make_column_transformer(("passthrough", ["stage_3"]))
    for learner in (
        Ridge(),
        make_pipeline(StandardScaler(), Ridge()),
        make_pipeline(pick, Ridge()),
    ):
        assert_allclose(risk(learner, table), by_hand(learner, dummies))


def test_a_step_that_asks_for_a_category_by_name_gets_it():
    table = X[["b"]].assign(stage=STAGE)
    late = FunctionTransformer(lambda frame: (frame[["stage"]] == 3) * 1.0)
    named = HistGradientBoostingRegressor(max_iter=5, categorical_features=["stage"])
    for learner in (make_pipeline(late, Ridge()), named):
        assert_allclose(risk(learner, table), by_hand(learner, table))


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_boosters_get_missing_values_and_names_that_they_accept(library):
    module = pytest.importorskip(library)
    settings = {"n_estimators": 5, "n_jobs": 1}
    learner = (
        module.XGBRegressor(**settings)
        if library == "xgboost"
        else module.LGBMRegressor(verbosity=-1, **settings)
    )
    band = pd.cut(X["a"], [-9, 0, 1, 9]).where(X.index % 11 > 0)
    table = pd.DataFrame({"b [mg]": MESSY["b"], "b <mg]": X["a"], "band": band})
    dummies = pd.get_dummies(band, drop_first=True, dtype=float).where(band.notna(), axis=0)
    plain = pd.DataFrame(np.c_[table.iloc[:, :2], dummies], columns=list("pqrs"))
    assert_allclose(risk(learner, table), by_hand(learner, plain), atol=1e-7)


def test_a_learner_may_have_20000_columns():
    wide = np.random.default_rng(0).normal(size=(240, 20_000))
    assert_allclose(risk(Ridge(1e4), wide), by_hand(Ridge(1e4), wide))


def test_a_learner_that_overwrites_its_input_harms_nothing():
    table, learner = X.to_numpy() + 5, make_pipeline(StandardScaler(copy=False), Ridge())
    found = risk(learner, table)
    assert_array_equal(table, X.to_numpy() + 5)
    assert_allclose(found, by_hand(make_pipeline(StandardScaler(), Ridge()), table))


def test_what_a_learner_refuses_is_traced_to_its_cell():
    weight = np.arange(240) > 2
    with pytest.raises(ValueError, match=r"Ridge failed.*'b'.*NaN.*row 0.*Its own error"):
        risk(Ridge(), MESSY[["b"]], weight)
    with pytest.raises(ValueError, match=r"'b'.*NaN.*35 rows"):
        risk(Ridge(), X[["b"]], new=MESSY[["b"]])
    with pytest.raises(ValueError, match="'b' of X is text"):
        risk(Ridge(), X[["b"]], new=X[["b"]].assign(b="high"))


class PassesKeywords(RegressorMixin, BaseEstimator):
    def fit(self, X, y, **fit_params):
        self.inner_ = LinearRegression().fit(X, y, **fit_params)
        return self

    def predict(self, X):
        return self.inner_.predict(X)


class DropsKeywords(PassesKeywords):
    def fit(self, X, y, **fit_params):
        return super().fit(X, y)


SCALED = make_pipeline(StandardScaler(), LinearRegression())


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        SCALED,
        VotingRegressor([("a", LinearRegression()), ("b", LinearRegression())]),
        VotingRegressor([("a", SCALED), ("b", LinearRegression()), ("c", "drop")]),
        make_pipeline(StandardScaler(), VotingRegressor([("a", SCALED)])),
        TransformedTargetRegressor(SCALED, transformer=StandardScaler()),
        GridSearchCV(LinearRegression(), {"copy_X": [True]}, cv=2),
        PassesKeywords(),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_weights_reach_a_line_however_it_is_wrapped(learner, routing):
    rows = np.repeat(np.arange(240), WEIGHT.astype(int))
    copies = PseudoObservationRegressor(LinearRegression(), times=AT).fit(X.iloc[rows], Y[rows])
    with config_context(enable_metadata_routing=routing):
        found = risk(learner, X, WEIGHT)
    assert_allclose(found, copies.predict_cumulative_incidence(X, AT)[:, 1, 0], atol=1e-9)


@pytest.mark.parametrize("first", [LinearRegression(), SCALED])
def test_weights_reach_both_layers_of_a_stack(first):
    stack = StackingRegressor([("a", first)], LinearRegression(), cv=2)
    plain = StackingRegressor([("a", LinearRegression())], LinearRegression(), cv=2)
    rows = np.repeat(np.arange(240), WEIGHT.astype(int))
    pseudo = skcr.pseudo_observations(Y[rows], AT)[np.unique(rows, return_index=True)[1], 1, 0]
    expected = plain.fit(X, pseudo, sample_weight=WEIGHT).predict(X)
    assert_allclose(risk(stack, X, WEIGHT), np.clip(expected, 0, 1), atol=1e-9)


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        (DropsKeywords(), "DropsKeywords"),
        (VotingRegressor([("a", SCALED), ("b", KNeighborsRegressor())]), "KNeighborsRegressor"),
    ],
)
def test_weights_that_would_be_lost_are_refused(learner, name):
    with pytest.raises(ValueError, match=f"{name} cannot take sample_weight"):
        risk(learner, X, WEIGHT)


def test_a_regressor_that_misses_the_mean_gets_a_warning():
    model = PseudoObservationRegressor(DummyRegressor(strategy="constant", constant=0), times=AT)
    with pytest.warns(FitWarning, match=f"expects 0 events.*{PSEUDO.sum():.4g}"):
        model.fit(X, Y)
    assert model.diagnostics_["code"].tolist() == ["learner_disagrees"] * 2


def test_spells_are_joined_before_an_inner_search_can_split_them():
    cut, rows = TIME / 2, np.tile(np.arange(240), 2)
    spells = skcr.make_target(
        time=np.r_[cut, TIME],
        event=np.r_[0 * EVENT, EVENT],
        entry=np.r_[0 * cut, cut],
        subject=rows,
    )
    search = GridSearchCV(make_pipeline(coder(), Ridge()), {"ridge__alpha": [1, 100]}, cv=2)
    model = PseudoObservationRegressor(search, times=AT).fit(MESSY.iloc[rows], spells)
    assert_allclose(model.predict_cumulative_incidence(MESSY, AT)[:, 1, 0], by_hand(search, MESSY))
    with pytest.raises(ValueError, match="change within a subject"):
        model.fit(MESSY.iloc[rows].assign(site=np.repeat(["north", "south"], 240)), spells)


def test_a_hazard_model_in_a_searched_pipeline_takes_a_raw_table():
    linear_model = pytest.importorskip("sksurv.linear_model")
    search = GridSearchCV(make_pipeline(coder(), linear_model.CoxPHSurvivalAnalysis()), {}, cv=2)
    model, coded = CauseSpecificLearner(search).fit(MESSY, Y), coder().fit_transform(MESSY)
    expected = skcr.CauseSpecificCox().fit(coded, Y).predict(coded)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(MESSY), expected, atol=1e-6)


def test_lifelines_takes_a_category_as_strata_and_never_a_missing_value():
    lifelines, table = pytest.importorskip("lifelines"), X[["b"]].assign(stage=STAGE)
    model = CauseSpecificLearner(lifelines.CoxPHFitter(strata=["stage"])).fit(table, Y)
    expected = skcr.CauseSpecificCox(strata="stage").fit(table, Y).predict(table)
    assert_allclose(model.predict(table), expected, atol=1e-3)  # lifelines stops early.
    with pytest.raises(ValueError, match="'b' of X is missing"):
        model.predict(table.assign(b=MESSY["b"]))


def test_scikit_survivals_boosting_gets_weights_as_repeated_rows_or_not_at_all():
    ensemble = pytest.importorskip("sksurv.ensemble")
    model = CauseSpecificLearner(ensemble.GradientBoostingSurvivalAnalysis(n_estimators=5))
    observed = skcr.AalenJohansen().fit(None, Y, WEIGHT).predict_cumulative_incidence(None, AT)
    mean = model.fit(X, Y, WEIGHT).predict_cumulative_incidence(X, AT).T @ WEIGHT / WEIGHT.sum()
    assert_allclose(mean[0], observed[0, :, 0], atol=0.01)
    with pytest.raises(ValueError, match=r"cannot take sample_weight.*baseline"):
        model.fit(X, Y, WEIGHT / 2)


def test_a_hazard_model_that_expects_too_many_events_gets_a_warning():
    linear_model = pytest.importorskip("sksurv.linear_model")

    class Doubled(linear_model.CoxPHSurvivalAnalysis):
        def predict_cumulative_hazard_function(self, X, return_array=False):
            return 2 * super().predict_cumulative_hazard_function(X, return_array)

    count = (EVENT == 1).sum()  # Breslow's estimate expects just as many events as there are.
    with pytest.warns(FitWarning, match=f"expects {2 * count} events.*there are {count},"):
        CauseSpecificLearner(Doubled()).fit(X, Y)
