import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcr
from skcr.datasets import load_colon, load_melanoma
from skcr.estimators._from_parameters import from_parameters
from skcr.exceptions import DataWarning
from skcr.inference import delta_method, likelihood_ratio_test, wald_test
from tests.helpers import PARAMETRIC, curves, each, first_events, make, problem

WEIBULL = skcr.GompertzCIF(baseline="weibull")
TABLE = {("a", "(log_scale)"): 2.0, ("a", "(shape)"): 1.5, ("a", "age"): 0.01}
AGES = pd.DataFrame({"age": [40.0, 70.0]})


def printed(params):
    """As a paper has them: the numbers alone."""
    return dict(params.items())


@each(PARAMETRIC)
@pytest.mark.parametrize("baseline", ["exponential", "weibull", "gompertz", "spline"])
def test_a_models_own_parameters_give_it_back(cls, baseline):
    X, y = problem(cls)
    X = X.assign(b=pd.cut(X["b"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"]))
    model = make(cls, baseline=baseline).fit(X, y)
    template = clone(model)
    copy = pickle.loads(pickle.dumps(from_parameters(template, model.params_)))
    assert not hasattr(template, "params_")
    pd.testing.assert_series_equal(copy.params_, model.params_)
    assert_allclose(copy.coef_, model.coef_)
    assert_allclose(curves(copy, X[:9]), curves(model, X[:9]), atol=1e-6)
    assert_allclose(copy.predict(X[:9]), model.predict(X[:9]), atol=1e-6)
    assert_allclose(copy.log_likelihood(X, y), model.log_likelihood(X, y), atol=1e-8)
    drawn, expected = (m.sample(X[:40], follow_up=2, random_state=0) for m in (copy, model))
    assert_allclose(drawn["time"].tolist(), expected["time"].tolist())
    json.dumps(model.params_.attrs)


@pytest.mark.parametrize(
    "settings",
    [
        {"baseline": {1: "gompertz3"}},
        {"baseline": {1: "gompertz4"}},
        {"link": "estimate"},
        {"covariates": {2: ["age"]}},
        {"covariates": {1: [1]}},
        {"causes": [1, 2, 3]},
    ],
)
def test_the_numbers_alone_give_the_same_curves(settings):
    X, y = load_melanoma(return_X_y=True)
    model = skcr.GompertzCIF(**settings).fit(X, y)
    copy, times = from_parameters(clone(model), printed(model.params_)), [1, 5, np.inf]
    assert_allclose(curves(copy, X, times), curves(model, X, times), atol=1e-7)


def test_a_weighted_fit_keeps_its_origin_and_an_array_its_lack_of_names():
    X, time, event = first_events()
    y = skcr.make_target(time=time + 1, event=event, entry=1 + time / 9)
    model = skcr.GompertzCIF(method="weighted", baseline="spline").fit(X.to_numpy(), y)
    for copy in (
        from_parameters(clone(model), model.params_),
        from_parameters(model, printed(model.params_)),
    ):
        assert_allclose(*(curves(m, X.to_numpy(), [0.5, 1.5]) for m in (copy, model)), atol=1e-9)


def test_a_weighted_table_needs_its_origin_and_its_method():
    weighted, table = clone(WEIBULL).set_params(method="weighted"), pd.Series(TABLE)
    with pytest.warns(DataWarning, match="first entry"):
        from_parameters(weighted, table)
    table.attrs["skcr"] = {"origin": 3}
    expected = np.exp(-(5**1.5 - 3**1.5) / np.exp(2) ** 1.5 * np.exp(0.01 * AGES))
    assert_allclose(from_parameters(weighted, table).predict_survival_function(AGES, 5), expected)
    with pytest.raises(ValueError, match="method='weighted'"):
        from_parameters(WEIBULL, table)


def test_an_arrays_columns_may_be_listed_in_any_order():
    beta, X = np.linspace(-0.3, 0.3, 12), np.random.default_rng(0).normal(size=(3, 12))
    table = {(1, "(log_scale)"): 0.0} | {(1, f"x{j}"): each for j, each in enumerate(beta)}
    model = from_parameters(skcr.GompertzCIF(baseline="exponential"), dict(sorted(table.items())))
    assert_allclose(model.predict_survival_function(X, 1)[:, 0], np.exp(-np.exp(X @ beta)))


def test_a_table_gives_its_formula_and_no_errors():
    model = from_parameters(WEIBULL, TABLE)
    expected = np.exp(-((5 / np.exp(2)) ** 1.5) * np.exp(0.01 * AGES))
    assert_allclose(model.predict_survival_function(AGES, 5), expected)
    assert model.horizon_ == pytest.approx(np.exp(2) * np.log(2) ** (1 / 1.5))
    assert model.summary()[["se", "lower", "p"]].isna().all(axis=None)
    assert model.diagnostics_["code"].tolist() == ["given_parameters"]
    assert np.isnan(model.predict_interval(AGES, 5)).all()
    assert np.isnan(delta_method(model, lambda m: m.predict(AGES)).se).all()
    assert not hasattr(model, "aic_")
    for test in (lambda: wald_test(model, "age"), lambda: likelihood_ratio_test(model, model)):
        with pytest.raises(ValueError, match="from_parameters"):
            test()


def test_a_spline_needs_its_knots():
    table = {(1, "(log_level)"): -2.0, (1, "(slope_0)"): 2.0, (1, "(slope_1)"): 0.5}
    with pytest.raises(ValueError, match="times of its 3 knots"):
        from_parameters(skcr.GompertzCIF(baseline="spline"), table)
    model = from_parameters(skcr.GompertzCIF(baseline="spline", knots=[2, 4, 8]), table)
    log_h = np.log(-np.log(model.predict_survival_function(None, [1, 2, 8, 16])[0]))
    # Between evenly spaced knots the slope goes from 2 to 0.5 symmetrically.
    assert_allclose(log_h, -2 + np.log(2) * np.array([0, 2, 2 + 2.5, 5]))


@pytest.mark.parametrize(
    ("estimator", "params", "message"),
    [
        (skcr.FineGray(), TABLE, "got FineGray"),
        (skcr.GompertzCIF(), TABLE, r"lacks .*log_kappa.* and has .*log_scale"),
        (WEIBULL, TABLE | {("a", "(link)"): 1.0}, "link"),
        (WEIBULL, TABLE | {("a", "(shape)"): 0.0}, "above 0"),
        (WEIBULL, TABLE | {("a", "age"): np.nan}, "no finite number"),
        (WEIBULL, TABLE | {("A", "age"): 1.0}, "more than once"),
        (WEIBULL, TABLE | {("b", "(log_scale)"): 1, ("b", "(shape)"): 1}, "lacks .'b', 'age'"),
        (WEIBULL, pd.Series([1.0, 2.0]), "indexed by"),
        (clone(WEIBULL).set_params(link="estimate"), TABLE | {("a", "(link)"): -1}, "lie from 0"),
    ],
)
def test_a_table_that_is_not_the_models_is_refused(estimator, params, message):
    with pytest.raises(ValueError, match=message):
        from_parameters(estimator, params)


def test_shen_and_thalls_table_gives_their_residual_lives():
    published = {
        "death": [68.823, 1.215, 0, -0.079, 0.296],
        "relapse": [3.252, 2.225, 7.843, -1.131, 1.929],
        "after relapse": [3.399, 1.467, 0.719, 0.460, 0.708],
    }
    terms = ["(log_scale)", "(shape)", "(link)", *load_colon().data]
    table = {("after relapse", "(association)"): 0.863}
    for part, (scale, *others) in published.items():
        table |= {(part, t): v for t, v in zip(terms, [np.log(scale), *others], strict=True)}
    model = from_parameters(skcr.ShenThallMultistate(), table)
    patients = pd.DataFrame({"treated": [0, 1], "log_nodes": np.log(2)})
    life = model.predict_residual_life(patients, event="relapse", event_time=2)
    assert life.round(1).tolist() == [1.8, 1.2]
