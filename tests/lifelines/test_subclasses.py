import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.optimize import minimize

import skcr

lifelines = pytest.importorskip("lifelines")
pyplot = pytest.importorskip("matplotlib.pyplot")
import skcr.lifelines as plugins  # noqa: E402

FRAME = skcr.datasets.load_colon().frame
# The columns' alphabetical order is not their order in the frame.
DF = pd.DataFrame(
    {
        "T": FRAME["relapse_time"] / 365.25,
        "E": FRAME["relapse"],
        "zeta": np.log1p(FRAME["nodes"]),
        "age at entry": FRAME["age"],
    }
)
WEIGHT, ENTRY = np.arange(len(DF)) % 3 + 1, DF["T"] * (np.arange(len(DF)) % 2) / 3
ODDS_RATE = {"baseline": "weibull", "link": "estimate"}
UNIVARIATE = {
    plugins.GompertzFitter: {},
    plugins.Gompertz3Fitter: {"baseline": "gompertz3"},
    plugins.Gompertz4Fitter: {"baseline": "gompertz4"},
    plugins.OddsRateFitter: ODDS_RATE,
}
REGRESSION = {plugins.GompertzRegressionFitter: {}, plugins.OddsRateRegressionFitter: ODDS_RATE}
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning:lifelines"
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("cls", UNIVARIATE)
@pytest.mark.parametrize("unit", [1, 365.25])
def test_a_univariate_fitter_agrees_with_the_core_term_by_term(cls, unit):
    T, entry = DF["T"] * unit, ENTRY * unit
    y = skcr.make_target(time=T, event=DF["E"], entry=entry)
    core = skcr.GompertzCIF(**UNIVARIATE[cls]).fit(None, y, WEIGHT)
    # As intervals, the same data go through lifelines' likelihood and autograd.
    upper = T.where(DF["E"] == 1, np.inf)
    for fitter in (
        cls().fit(T, DF["E"], entry=entry, weights=WEIGHT),
        cls().fit_interval_censoring(T, upper, entry=entry, weights=WEIGHT),
    ):
        assert isinstance(fitter, lifelines.fitters.ParametricUnivariateFitter)
        assert [f"({name[:-1]})" for name in fitter.summary.index] == core.params_[1].index.tolist()
        assert_allclose(
            fitter.summary[["coef", "se(coef)"]], core.summary()[["estimate", "se"]], rtol=1e-4
        )
        assert fitter.log_likelihood_ == pytest.approx(core.log_likelihood_)
        assert_allclose(
            fitter.hazard_at_times([unit, 3 * unit]),
            core.predict_hazard(None, [unit, 3 * unit])[0, 0],
            rtol=1e-5,
        )


@pytest.mark.parametrize("cls", UNIVARIATE)
@pytest.mark.parametrize("kind", ["left", "interval"])
def test_other_censoring_ends_at_a_maximum_of_lifelines_likelihood(cls, kind):
    days = DF["T"][DF["E"] == 1].to_numpy() * 365.25
    if kind == "left":
        fitter = cls().fit_left_censoring(np.maximum(days, 150), days > 150)
    else:
        fitter = cls().fit_interval_censoring(
            np.floor(days / 90) * 90, np.floor(days / 90) * 90 + 90
        )

    estimates = fitter.params_.to_numpy()

    def loss(factors):
        def survival(t):
            return np.exp(-fitter._cumulative_hazard(estimates * factors, t))

        if kind == "interval":
            return -np.log(
                survival(np.floor(days / 90) * 90) - survival(np.floor(days / 90) * 90 + 90)
            ).sum()
        slope = (survival(days - 1e-3) - survival(days + 1e-3)) / 2e-3
        return -np.log(np.where(days > 150, slope, 1 - survival(np.array([150.0])))).sum()

    ones = np.ones(len(fitter.params_))
    assert -loss(ones) == pytest.approx(fitter.log_likelihood_, abs=1e-4)
    with np.errstate(all="ignore"):
        assert minimize(loss, ones, method="Nelder-Mead").fun > loss(ones) - 0.01


@pytest.mark.parametrize("cls", UNIVARIATE)
def test_lifelines_own_tools_work_on_a_univariate_fitter(cls, capsys):
    fitter = pickle.loads(pickle.dumps(cls().fit(DF["T"], DF["E"])))
    fitter.print_summary()
    assert fitter._fitted_parameter_names[0] in capsys.readouterr().out
    for plot in (fitter.plot_survival_function, fitter.plot_hazard, fitter.plot_cumulative_hazard):
        assert plot().lines
    band = fitter.confidence_interval_survival_function_.to_numpy()
    assert (band[:, 0] <= band[:, 1]).all()
    assert (
        np.abs(
            np.subtract(
                *(
                    line.get_ydata()
                    for line in plugins.cdf_plot(fitter, ax=pyplot.subplots()[1]).lines
                )
            )
        ).max()
        < 0.06
    )
    assert fitter.survival_function_at_times(fitter.percentile(0.8)).item() == pytest.approx(0.8)


def test_what_a_cured_fraction_rules_out_is_infinite():
    fitter = plugins.GompertzFitter().fit(DF["T"], DF["E"])
    cured = np.exp(np.exp(fitter.log_kappa_) / fitter.rho_)
    assert np.isinf(fitter.percentile([cured - 1e-6, cured + 1e-6])).tolist() == [True, False]
    assert np.isinf(fitter.conditional_time_to_event_.iloc[-1].item())
    regression = plugins.GompertzRegressionFitter().fit(DF, "T", "E")
    limit = regression.predict_survival_function(DF, times=[1e9]).iloc[0]
    assert (np.isinf(regression.predict_median(DF)) == (limit >= 0.5)).all()
    assert np.isinf(regression.predict_expectation(DF[:5])).all()
    assert np.isinf(plugins.OddsRateRegressionFitter().fit(DF, "T", "E").mean_survival_time_)


def test_a_mean_that_exists_is_the_integral_of_survival():
    dead = DF[DF["E"] == 1]
    fitter = plugins.OddsRateRegressionFitter().fit(dead, "T", "E")

    # Simpson's rule in log time, from 1 to far beyond where anyone is left.
    times = np.exp(np.linspace(0, 40, 4001))
    survival = fitter.predict_survival_function(dead[:1], times=times).to_numpy()[:, 0]
    expected = simpson(survival * times, x=np.log(times)) / survival[0]
    assert fitter.predict_expectation(dead[:1], conditional_after=[1]).item() == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("shape", [0.6, 3.0])
@pytest.mark.parametrize("draw", ["weibull", "logistic"])
def test_the_odds_rate_fitter_is_never_worse_than_its_special_cases(shape, draw):
    random = np.random.default_rng(0)
    time = 400 * (
        random.exponential(size=150) if draw == "weibull" else np.exp(random.logistic(size=150))
    ) ** (1 / shape)
    arguments = np.minimum(time, 700), time < 700
    special = [
        cls().fit(*arguments).log_likelihood_
        for cls in (lifelines.WeibullFitter, lifelines.LogLogisticFitter)
    ]
    assert plugins.OddsRateFitter().fit(*arguments).log_likelihood_ >= max(special) - 1e-8


@pytest.mark.parametrize("cls", REGRESSION)
@pytest.mark.parametrize(("unit", "robust"), [(1, False), (365.25, True)])
def test_a_regression_fitter_agrees_with_the_core_term_by_term(cls, unit, robust):
    df = DF.assign(T=DF["T"] * unit, w=WEIGHT, entry=ENTRY * unit)
    before = df.copy()
    fitter = cls().fit(df, "T", "E", weights_col="w", entry_col="entry", robust=robust)
    pd.testing.assert_frame_equal(df, before)
    y = skcr.make_target(time=df["T"], event=df["E"], entry=df["entry"])
    core = skcr.GompertzCIF(**REGRESSION[cls], robust=robust).fit(
        df[["zeta", "age at entry"]], y, WEIGHT
    )
    terms = [
        cls._blocks[block] if name == "Intercept" else name for block, name in fitter.params_.index
    ]
    assert_allclose(
        fitter.summary[["coef", "se(coef)"]],
        core.summary().loc[1].loc[terms, ["estimate", "se"]],
        rtol=1e-5,
    )
    assert_allclose(
        [fitter.log_likelihood_, fitter.AIC_, fitter.BIC_],
        [core.log_likelihood_, core.aic_, core.bic_],
    )
    assert_allclose(
        fitter.predict_survival_function(df[:3], times=[unit]).T,
        core.predict_survival_function(df[["zeta", "age at entry"]][:3], unit),
    )


@pytest.mark.parametrize("cls", REGRESSION)
@pytest.mark.parametrize("unit", [1, 1e-10])
def test_a_penalizer_is_the_cores_penalty_in_any_unit_of_a_column(cls, unit):
    # The weights go with the column, so that its weighted spread is not its plain one.
    df = DF.assign(zeta=DF["zeta"] * unit, w=1 + 4 * (DF["zeta"] > 2))
    y, columns = skcr.make_target(time=df["T"], event=df["E"]), ["zeta", "age at entry"]
    core = skcr.GompertzCIF(**REGRESSION[cls], alpha=0.1).fit(df[columns], y, df["w"])
    fitter = cls(penalizer=0.1).fit(df, "T", "E", weights_col="w")
    assert_allclose(
        fitter.summary.loc[cls._scale].loc[columns, ["coef", "se(coef)"]],
        core.summary().loc[1].loc[columns, ["estimate", "se"]],
        rtol=1e-5,
    )


@pytest.mark.parametrize("cls", REGRESSION)
def test_lifelines_own_tools_work_on_a_regression_fitter(cls, capsys):
    df = DF.drop(columns="age at entry").assign(arm=FRAME["rx"])
    forward = {name: "arm" if name != cls._scale else "zeta + arm" for name in cls._blocks}
    fitter, backward = (
        cls().fit(df, "T", "E", regressors=r) for r in (forward, dict(reversed(forward.items())))
    )
    pd.testing.assert_frame_equal(fitter.summary, backward.summary)
    fitter = pickle.loads(pickle.dumps(fitter))
    fitter.print_summary()
    assert "arm[T.Lev+5FU]" in capsys.readouterr().out
    assert fitter.log_likelihood_ > cls().fit(df, "T", "E").log_likelihood_
    assert fitter.score(df) == pytest.approx(fitter.log_likelihood_ / len(df))
    assert fitter.plot().collections
    assert (
        len(fitter.plot_partial_effects_on_outcome("zeta", [0, 2], ax=pyplot.subplots()[1]).lines)
        == 3
    )
    scores = lifelines.utils.k_fold_cross_validation(
        cls(), df, "T", "E", k=2, scoring_method="concordance_index", seed=0
    )
    assert min(scores) > 0.55
    with pytest.raises(ValueError, match="no column 'zeta'"):
        fitter.predict_survival_function(df[["arm"]])
    with pytest.raises(ValueError, match="'zeta' of df is missing"):
        cls().fit(df.assign(zeta=np.nan), "T", "E")


@pytest.mark.parametrize("cls", REGRESSION)
def test_regression_with_narrow_intervals_or_slight_left_censoring_is_near_the_exact_fit(cls):
    open_ended = DF.drop(columns="E").assign(upper=DF["T"].where(DF["E"] == 1, np.inf))
    assert_allclose(
        cls().fit_interval_censoring(open_ended, "T", "upper").params_,
        cls().fit(DF, "T", "E").params_,
        rtol=1e-6,
    )
    dead = DF[DF["E"] == 1]
    exact = cls().fit(dead, "T", "E")
    interval = cls().fit_interval_censoring(
        dead.drop(columns=["T", "E"]).assign(a=dead["T"] - 1e-3, b=dead["T"] + 1e-3), "a", "b"
    )
    left = cls().fit_left_censoring(
        dead.assign(T=dead["T"].clip(0.05), E=dead["T"] > 0.05), "T", "E"
    )
    for fitter, share in ((interval, 1e-3), (left, 0.1)):
        assert (np.abs(fitter.params_ - exact.params_) < share * exact.standard_errors_).all()
