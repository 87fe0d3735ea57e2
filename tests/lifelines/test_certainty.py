"""The true subclasses reach their maximum, and claim no more than the data hold."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import skcr

lifelines = pytest.importorskip("lifelines")
import skcr.lifelines as plugins  # noqa: E402
from skcr.lifelines import _fitting  # noqa: E402
from skcr.lifelines._concordance import harrell  # noqa: E402

FRAME = skcr.datasets.load_colon().frame[::3]
DF = pd.DataFrame(
    {"T": FRAME["relapse_time"] / 365.25, "E": FRAME["relapse"], "x": np.log1p(FRAME["nodes"])}
)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("seed", range(4))
def test_concordance_is_the_share_of_weighted_pairs_at_risk(seed):
    random = np.random.default_rng(seed)
    entry, length, risk, weight, stratum = random.integers(0, [3, 4, 5, 3, 2], (60, 5)).T
    time, case = entry + length + 1.0, random.random(60) < 0.6
    later = (time > time[:, None]) | ((time == time[:, None]) & ~case)
    pairs = case[:, None] & later & (entry < time[:, None]) & (stratum == stratum[:, None])
    wins = (1 + np.sign(risk[:, None] - risk)) / 2
    expected = np.average(wins, weights=pairs * np.outer(weight, weight))
    assert harrell(time, case, risk, weight * 1.0, entry, stratum) == pytest.approx(expected)


@pytest.mark.parametrize("rho", ["1", "x"])
def test_the_cured_are_ranked_by_their_risk(rho):
    fitter = plugins.GompertzRegressionFitter().fit(DF, "T", "E", regressors={"rho_": rho})
    assert np.isinf(fitter.predict_median(DF)).mean() > 0.3
    expected = lifelines.utils.concordance_index(DF["T"], -DF["x"], DF["E"])
    assert fitter.score(DF, "concordance_index") == pytest.approx(expected)
    assert fitter.concordance_index_ == pytest.approx(expected)


def test_concordance_is_refused_where_the_order_of_failures_is_not_known():
    df = DF.drop(columns="E").assign(U=DF["T"].where(DF["E"] == 1, np.inf))
    fitter = plugins.GompertzRegressionFitter().fit_interval_censoring(df, "T", "U")
    assert fitter.score(df) == pytest.approx(fitter.log_likelihood_ / len(df))
    with pytest.raises(ValueError, match="who failed first"):
        fitter.score(df, "concordance_index")
    assert not hasattr(fitter, "concordance_index_")


def test_bounds_far_past_the_data_end_at_the_maximum():
    lower, upper = np.arange(7.0), np.r_[1:7, 1e6]
    count = np.array([10, 22, 40, 55, 45, 20, 8])

    def loss(x):
        times = np.array([lower, upper])
        growth = np.exp(np.minimum(x[1] * times, 600))
        hazard = np.exp(x[0]) * (np.exp(-x[2]) - np.exp(-x[2] * growth)) / (x[1] * x[2])
        return np.nan_to_num(-count @ np.log(np.subtract(*np.exp(-hazard))), nan=np.inf)

    with np.errstate(all="ignore"):
        starts = np.random.default_rng(0).normal(size=(12, 3))
        best = min(minimize(loss, start, method="Nelder-Mead").fun for start in starts)
    fitter = plugins.Gompertz3Fitter().fit_interval_censoring(lower, upper, weights=count)
    assert fitter.log_likelihood_ == pytest.approx(-best, abs=1e-3)


def test_a_fit_that_did_not_converge_has_no_errors_criteria_or_tests(monkeypatch):
    minimise = _fitting.minimise
    monkeypatch.setattr(_fitting, "minimise", lambda *a, **k: minimise(*a, **k | {"max_iter": 1}))
    df = DF.drop(columns="E").assign(U=np.where(DF["E"], DF["T"] + 2, np.inf))
    warns = partial(pytest.warns, lifelines.exceptions.ConvergenceWarning, match="did not converge")
    with warns():
        alone = plugins.GompertzFitter().fit_interval_censoring(df["T"], df["U"])
    with warns():
        regression = plugins.GompertzRegressionFitter().fit_interval_censoring(df, "T", "U")
    for fitter in (alone, regression):
        assert np.isnan([fitter.AIC_, fitter.BIC_]).all()
        assert fitter.summary[["se(coef)", "p"]].isna().all(axis=None)
        assert fitter.variance_matrix_.isna().all(axis=None)
    assert alone.confidence_interval_survival_function_.isna().all(axis=None)
    assert np.isnan(regression.log_likelihood_ratio_test().p_value)


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("robust", [False, True])
def test_what_separation_leaves_unknown_has_no_error(reference, robust):
    safe = (DF["E"] == 0) & (DF["T"] > 7)
    with pytest.warns(UserWarning, match="'g' separates"):
        fitter = plugins.GompertzRegressionFitter().fit(
            DF.assign(g=safe != reference), "T", "E", robust=robust
        )
    errors = fitter.standard_errors_["log_kappa_"]
    assert errors.isna().to_dict() == {"Intercept": reference, "x": False, "g": True}
    rest = plugins.GompertzRegressionFitter().fit(DF[~safe], "T", "E", robust=robust)
    assert errors["x"] == pytest.approx(rest.standard_errors_["log_kappa_", "x"], rel=1e-4)


def test_criteria_count_weights_as_copies_and_no_idle_column():
    twice = pd.concat([DF, DF])
    weighted = plugins.GompertzFitter().fit(DF["T"], DF["E"], weights=np.full(len(DF), 2))
    assert pytest.approx(plugins.GompertzFitter().fit(twice["T"], twice["E"]).BIC_) == weighted.BIC_
    with pytest.warns(UserWarning, match="collinear"):
        wide = plugins.GompertzRegressionFitter().fit(DF.assign(z=2 * DF["x"]), "T", "E")
    narrow = plugins.GompertzRegressionFitter().fit(DF, "T", "E")
    assert_allclose([wide.AIC_, wide.BIC_], [narrow.AIC_, narrow.BIC_])
    assert wide.log_likelihood_ratio_test().degrees_freedom == 1
