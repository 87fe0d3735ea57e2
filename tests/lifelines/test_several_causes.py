"""With several causes, lifelines' names give the estimator's numbers, and tools take fitters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.integrate import trapezoid

import skcr
from skcr import inference, model_selection

lifelines = pytest.importorskip("lifelines")
import skcr.lifelines as plugins  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
DATA = skcr.datasets.make_competing_risks(200, n_features=2, random_state=0)
Y = DATA.target
A, B = np.asarray(DATA.data).T
DF = pd.DataFrame({"T": Y["time"], "E": Y["event"], "x": A, "arm": np.where(B > 0, "drug", "ctrl")})
DF = DF.assign(w=1 + DF.index % 3, g=np.array(["p", "q", "r"])[DF.index // 7 % 3])
X = pd.DataFrame({"x": A, "arm[T.drug]": 1.0 * (B > 0), "x:arm[T.drug]": A * (B > 0)})
NEW, TIMES = DF[:5], np.quantile(Y["time"], [0.2, 0.5])
AFTER = np.linspace(0, TIMES[1], 5)
each_model = pytest.mark.parametrize("name", ["CauseSpecificCox", "FineGray", "GompertzCIF"])


def fit(name="CauseSpecificCox", df=DF, settings=None, **keywords):
    fitter = getattr(plugins, f"{name}Fitter")(**settings or {})
    return fitter.fit(df, "T", "E", **{"formula": "x * arm"} | keywords)


@each_model
def test_conditional_times_count_from_the_condition(name):
    fitter = fit(name)
    risk = fitter.predict_cumulative_incidence(NEW, TIMES, 2, conditional_after=AFTER)
    free = fitter.predict_survival_function(NEW, TIMES, conditional_after=AFTER)
    limits = fitter.predict_interval(NEW, TIMES, 2, conditional_after=AFTER)
    for row, start in enumerate(AFTER):
        own = fitter.estimator_.predict_cumulative_incidence(
            X[row : row + 1], [start, *start + TIMES]
        )
        assert_allclose(free[row], own[0, 0, 1:] / own[0, 0, 0])
        assert_allclose(risk[row], (own[0, 2, 1:] - own[0, 2, 0]) / own[0, 0, 0])
        expected = fitter.estimator_.predict_interval(X[row : row + 1], start + TIMES, after=start)
        assert_allclose([side[row] for side in limits], np.array(expected)[:, 0, 2], rtol=1e-6)
    expected = np.array(fitter.estimator_.predict_interval(X[:5], TIMES))[:, :, 2]
    assert_allclose(np.swapaxes(fitter.predict_interval(NEW, TIMES, 2), 1, 2), expected)


@each_model
@pytest.mark.parametrize("cause", [None, 1])
def test_a_percentile_is_where_the_curve_first_reaches_its_level(name, cause):
    fitter = fit(name)
    found = fitter.predict_percentile(NEW, 0.85, AFTER, cause)
    for row, time in found.items():
        given = {"df": NEW[row : row + 1], "conditional_after": AFTER[row]}
        given["times"] = time * np.array([1 - 1e-4, 1 + 1e-4])
        if cause is None:
            before, after = fitter.predict_survival_function(**given)[row]
        else:
            before, after = 1 - fitter.predict_cumulative_incidence(**given, cause=cause)[row]
        assert before > 0.85 >= after
    assert np.isinf(fitter.predict_percentile(NEW, 1e-6, cause=1)).all()


@each_model
def test_an_expectation_is_the_area_under_survival(name):
    fitter = fit(name)
    grid = np.linspace(0, fitter.timeline[-1], 4001)
    for after in (None, AFTER):
        area = trapezoid(fitter.predict_survival_function(NEW, grid, after), grid, axis=0)
        assert_allclose(fitter.predict_expectation(NEW, after), area, rtol=2e-3)


def test_a_cause_of_cox_is_lifelines_fit_with_the_others_censored():
    single = X.assign(T=DF["T"], E=DF["E"] == 2)
    theirs = lifelines.CoxPHFitter().fit(single, "T", "E")
    every, named = fit(), fit(settings={"cause": 2})
    assert_series_equal(every.hazard_ratios_[2], theirs.hazard_ratios_, rtol=1e-3)
    assert_series_equal(named.hazard_ratios_, theirs.hazard_ratios_, rtol=1e-3)
    expected = theirs.baseline_cumulative_hazard_
    assert_frame_equal(named.baseline_cumulative_hazard_, expected, rtol=1e-3)
    assert_allclose(every.baseline_cumulative_hazard_[[2]], expected, rtol=1e-3)
    assert named.concordance_index_ == pytest.approx(theirs.concordance_index_)
    for name in ("predict_partial_hazard", "predict_cumulative_hazard"):
        assert_allclose(getattr(every, name)(NEW, cause=2), getattr(theirs, name)(X[:5]), rtol=1e-3)
    test = every.log_likelihood_ratio_test(cause=2)
    assert_frame_equal(test.summary, theirs.log_likelihood_ratio_test().summary, rtol=1e-5)
    assert every.log_likelihood_ratio_test().degrees_freedom == 6
    found = every.compute_residuals(DF, "schoenfeld", cause=2)
    assert_frame_equal(found, theirs.compute_residuals(single, "schoenfeld"), atol=1e-3)
    with pytest.raises(ValueError, match="Give cause="):
        every.compute_residuals(DF, "schoenfeld")


@pytest.mark.parametrize("name", ["FineGray", "GompertzCIF"])
def test_a_subdistribution_hazard_gives_the_risk_and_keeps_competing_events_at_risk(name):
    fitter = fit(name)
    hazard = fitter.predict_cumulative_hazard(NEW, TIMES, cause=2)
    assert_allclose(-np.expm1(-hazard), fitter.predict_cumulative_incidence(NEW, TIMES, 2))
    time, risk = DF["T"].mask(DF["E"] == 2, 1e9), fitter.predict_partial_hazard(DF)
    expected = lifelines.utils.concordance_index(time, -risk, DF["E"] == 1)
    assert fitter.concordance_index_ == pytest.approx(expected)
    if name == "GompertzCIF":
        expected = fitter.estimator_.predict_hazard(X[:5], TIMES)[:, 1]
        assert_allclose(fitter.predict_hazard(NEW, TIMES, cause=2).T, expected)


def test_weights_are_copies():
    settings = {"ties": "breslow", "cause": 2}
    weighted = fit(settings=settings, weights_col="w")
    copies = fit(df=DF.loc[DF.index.repeat(DF["w"])], settings=settings)
    assert weighted.concordance_index_ == pytest.approx(copies.concordance_index_)
    assert_frame_equal(*(f.log_likelihood_ratio_test().summary for f in (weighted, copies)))


def test_the_estimators_options_name_the_columns_of_the_frame():
    coded = pd.get_dummies(DF[["x", "g"]], drop_first=True)
    for name, ours, theirs in [
        ("CauseSpecificCox", {"shared": "g"}, {"shared": ["g_q", "g_r"]}),
        ("FineGray", {"covariates": {2: ["g"]}}, {"covariates": {2: ["g_q", "g_r"]}}),
        ("FineGray", {"time_varying": {"x": [TIMES[1]]}}, None),
        ("GompertzCIF", {"method": "weighted", "baseline": "spline", "knots": 1}, None),
    ]:
        expected = getattr(skcr, name)(**theirs or ours).fit(coded, Y)
        assert_allclose(fit(name, settings=ours, formula="x + g").params_, expected.params_)
    free = fit(settings={"penalizer": 1e3, "penalty_factor": {"g": 0}}, formula="x + g")
    assert_allclose(free.params_.drop("x", level=1), fit(formula="g").params_, atol=1e-3)


def test_effects_by_period_are_those_of_rows_cut_there():
    cut = TIMES[1]
    fitter = fit(settings={"time_varying": {"x": [cut]}, "cause": 1}, formula="x")
    early = DF.assign(start=0.0, T=DF["T"].clip(upper=cut), E=DF["E"] * (DF["T"] <= cut), late=0)
    spells = pd.concat([early, DF[DF["T"] > cut].assign(start=cut, late=1)]).reset_index()
    by_hand = fit(
        df=spells, formula="I(x * (1 - late)) + x:late", entry_col="start", id_col="index"
    )
    assert_allclose(fitter.hazard_ratios_, by_hand.hazard_ratios_[1])
    assert fitter.concordance_index_ == pytest.approx(by_hand.concordance_index_)
    assert_frame_equal(*(f.log_likelihood_ratio_test(1).summary for f in (fitter, by_hand)))
    assert_allclose(
        *(f.compute_residuals(d, "schoenfeld", 1) for f, d in [(fitter, DF), (by_hand, spells)]),
        atol=1e-8,
    )
    with pytest.raises(ValueError, match="in each period"):
        fitter.predict_partial_hazard(NEW)


def test_in_the_g_formula_an_interaction_follows_the_treatment():
    fitter = fit()
    effect = inference.average_risk_difference(
        fitter, DF, Y, treatment="arm", times=TIMES, cause=1, n_resamples=3, random_state=0
    )
    for column, arm in (("risk_control", "ctrl"), ("risk_treated", "drug")):
        risks = fitter.predict_cumulative_incidence(DF.assign(arm=arm), TIMES)
        assert_allclose(effect[column], risks.mean(axis=1))
    assert not effect["n_failed"].any()


def test_tests_take_fitters():
    small, large, null = fit(formula="x"), fit(formula="x + g"), fit(formula="1")
    frame = DF[["x", "g"]].astype({"g": "category"})
    first, second = (skcr.CauseSpecificCox().fit(each, Y) for each in (frame[["x"]], frame))
    for ours, theirs in [
        (inference.wald_test(large, "g"), inference.wald_test(second, "g")),
        (inference.score_test(small, large, DF, Y), inference.score_test(first, second, frame, Y)),
        (
            inference.likelihood_ratio_test(small, large),
            inference.likelihood_ratio_test(first, second),
        ),
    ]:
        assert (ours.statistic, ours.df) == pytest.approx((theirs.statistic, theirs.df))
    assert inference.likelihood_ratio_test(null, small).df == 2
    assert_frame_equal(
        *(inference.proportionality_test(*m, Y) for m in [(small, DF), (first, frame[["x"]])])
    )
    assert_frame_equal(skcr.tables.regression_table(large), skcr.tables.regression_table(second))
    assert skcr.predict_cumulative_incidence(null, NEW, TIMES).shape == (5, 3, 2)


def test_resamples_and_folds_take_fitters_with_their_weights():
    fitter, model = fit("GompertzCIF", weights_col="w"), skcr.GompertzCIF()
    draws = {"n_resamples": 3, "random_state": 0}
    ours = inference.bootstrap(fitter, DF, Y, lambda each: each.hazard_ratios_[1], **draws)
    theirs = inference.bootstrap(
        model, X, Y, lambda m: np.exp(m.coef_[0]), sample_weight=DF.w, **draws
    )
    assert_allclose(ours.samples, theirs.samples)
    delta = inference.delta_method(fitter, lambda each: np.log(each.hazard_ratios_[1, "x"]))
    assert delta.se == pytest.approx(fitter.standard_errors_[1, "x"], rel=1e-4)
    ours, theirs = (
        model_selection.compare_models({"m": m}, x, Y, cv=2, sample_weight=DF.w).summary()
        for m, x in [(fitter, DF), (model, X)]
    )
    assert_frame_equal(*(each.filter(regex="brier|auc") for each in (ours, theirs)))
    with pytest.raises(ValueError, match="sample_weight= and groups="):
        model_selection.compare_models({"m": fitter}, DF, Y)
    with pytest.raises(ValueError, match="y has no entry"):
        inference.bootstrap(fit(df=DF.assign(e=DF["T"] / 9), entry_col="e"), DF, Y)


def test_plots_take_fitters():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fitter = fit()
    line = skcr.plotting.IncidenceDisplay.from_estimator(
        fitter, NEW[:1], times=TIMES, cause=2
    ).lines_[0]
    assert_allclose(
        line.get_ydata()[[0, -1]], fitter.predict_cumulative_incidence(NEW, TIMES, 2)[0]
    )
    ax = fitter.plot_partial_effects_on_outcome("arm", ["drug"], cause=2, times=TIMES)
    central = pd.Series({"x": DF["x"].median(), "arm": "drug"})
    assert_allclose(
        ax.lines[0].get_ydata(), fitter.predict_cumulative_incidence(central, TIMES, 2)[0]
    )
    assert [label.get_text() for label in fitter.plot(["arm"]).get_yticklabels()] == ["arm[T.drug]"]
    pyplot.close("all")


def holds(stored, values):
    """Which of some numbers are in a pickle, inside an array or by themselves."""
    return np.array(
        [any(np.array(v, t).tobytes() in stored for t in ("<f8", ">f8")) for v in values]
    )


ONE = DF.assign(E=DF["E"] == 1, secret=[f"patient {row}" for row in DF.index]).set_index(
    "secret", drop=False
)
FORMULA = "bs(x, df=3) + C(w, Sum) + g + center(np.exp(x))"


@pytest.mark.parametrize("name", [name for name in plugins.__all__ if name.endswith("Fitter")])
@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
def test_without_training_data_a_fitter_predicts_and_summarises_and_has_no_row(name, capsys):
    cls, df = getattr(plugins, name), ONE.assign(last=2 * ONE["T"], dead=ONE["w"] > 1)
    if name == "AalenJohansenFitter":
        fitter = cls().fit(DF["T"], DF["E"], 1)
    elif hasattr(cls, "survival_function_at_times"):
        fitter = cls().fit(df["T"], df["E"])
    elif "Regression" in name:
        fitter = cls().fit(df, "T", "E", regressors=FORMULA)
    elif name == "PlackettDaleFitter":
        fitter = cls(association=1).fit(df, ["T", "last"], ["E", "dead"], formula="x")
    elif name == "ShenThallMultistateFitter":
        df["last"] = df["last"].where(df["E"], df["T"])
        stages = {"death_col": "dead", "death_time_col": "last"}
        fitter = cls(link=1, association=0).fit(df, "T", "E", formula="x", **stages)
    else:
        fitter = cls().fit(df, "T", "E", formula=FORMULA, weights_col="w")
    stored = pickle.dumps(skcr.without_training_data(fitter))
    assert b"patient" not in stored
    # A spline keeps its knots, of which two are the least and the greatest x.
    assert holds(stored, DF["x"]).sum() <= 2
    unseen = (DF["E"] == 0) & (DF["w"] == 1)
    assert not holds(stored, DF["T"][unseen]).any()
    stripped = pickle.loads(stored)
    for each in (fitter, stripped):
        if hasattr(cls, "predict_survival_function"):
            print(
                each.predict_survival_function(df[:4], times=TIMES).round(10),
                each.concordance_index_,
            )
        else:
            print(each.predict(TIMES), each, each.cumulative_density_.shape[1])
        getattr(each, "print_summary", print)()
        print("====")
    before, after, _ = capsys.readouterr().out.split("====\n")
    assert before == after
    assert len(fitter.durations) == len(DF)
    with pytest.raises(ValueError, match="without_training_data"):
        _ = stripped.durations
