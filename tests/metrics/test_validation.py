"""The report, paired differences and decision curves, against R (tests/reference/validation.R)."""

import json

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import skcr
from skcr import make_target, metrics
from skcr.exceptions import DataWarning
from skcr.metrics import calibration_curve, compare_predictions, net_benefit, validation_report
from skcr.metrics._calibration import calibration_groups
from skcr.metrics._inputs import horizon_reader
from skcr.metrics._ranking import roc
from skcr.metrics._resampling import distance_limits
from skcr.metrics._smooth import quantiles
from tests.reference import FOLDER

R = json.loads((FOLDER / "validation.json").read_text())
X, Y = skcr.datasets.load_mgus2(return_X_y=True)
BOOTSTRAPPED = ["concordance", "ici", "e50", "e90", "emax"]
AT = {"cause": 1, "horizon": 2}


def inverse(z):
    return -np.expm1(-np.exp(np.asarray(z, dtype=float)))


RISKS = {
    1: {"both": inverse(-1.5 - 0.015 * X.age - 0.31 * X.male), "age": inverse(-2 - 0.01 * X.age)},
    2: {"both": inverse(-5 + 0.06 * X.age + 0.41 * X.male), "age": inverse(-4 + 0.05 * X.age)},
}
FUNCTIONS = {
    "report": lambda y, risk, **more: validation_report(y, risk, n_resamples=0, **more),
    "compare": lambda y, risk, **more: compare_predictions(
        y, {"a": risk, "b": risk.round(1)}, **more
    ),
    "benefit": lambda y, risk, **more: net_benefit(y, risk, thresholds=[0.5, 0.2], **more),
    "smooth": lambda *given, **more: pd.DataFrame(
        calibration_curve(*given, strategy="smooth", **more)
    ),
}
every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def risk_of(data):
    return inverse(-0.9 + 0.5 * data.frame.x - 0.4 * data.frame.z)


@pytest.mark.parametrize("cause", [1, 2])
def test_the_report_is_that_of_score_survfit_geese_and_crr(cause):
    risk, about = RISKS[cause]["both"], {"cause": cause, "horizon": 10}
    report = validation_report(Y, risk, n_resamples=0, **about)
    for name, (estimate, *se) in R[str(cause)]["report"].items():
        assert report.loc[name, "estimate"] == pytest.approx(estimate, abs=1e-7), name
        # Score and sd divide by n − 1, and Score linearises G by Nelson–Aalen.
        close = 2e-3 if name in ("auc", "brier", "expected") else 1e-7
        assert not se or report.loc[name, "se"] == pytest.approx(se[0], rel=close), name
    assert report.loc["concordance", "estimate"] == pytest.approx(
        metrics.concordance_index(Y, risk, **about)
    )
    assert report.index[report["se"].isna()].tolist() == BOOTSTRAPPED
    ratio, _, lower, upper = report.loc["oe_ratio"]
    assert ratio == pytest.approx(report.estimate.observed / report.estimate.expected)
    assert lower * upper == pytest.approx(ratio**2)


@pytest.mark.parametrize("cause", [1, 2])
def test_differences_the_smooth_curve_and_net_benefit_are_rs(cause):
    risks, about, answers = RISKS[cause], {"cause": cause, "horizon": 10}, R[str(cause)]
    table = compare_predictions(Y, risks, **about)
    assert table.index.names == ["model", "versus", "metric"]
    for metric, (difference, se, p) in answers["age_less_both"].items():
        row = table.loc[("age", "both", metric)]
        assert row["difference"] == pytest.approx(difference, abs=1e-9)
        assert_allclose([row["se"], np.log(row["p"])], [se, np.log(p)], rtol=5e-3)
        assert table.loc[("both", "age", metric), "upper"] == -row["lower"]
    observed, predicted = calibration_curve(Y, risks["both"], strategy="smooth", **about)
    assert_allclose(
        np.interp(risks["both"][:20], predicted, observed), answers["smooth"], atol=1e-7
    )
    benefit = net_benefit(Y, risks["both"], thresholds=answers["thresholds"][::-1], **about)
    assert_allclose(benefit["model"][::-1], answers["net_benefit"], atol=1e-9)
    odds, overall = benefit.index / (1 - benefit.index), answers["report"]["observed"][0]
    assert_allclose(benefit["treat_all"], overall - (1 - overall) * odds, atol=1e-9)


@pytest.mark.parametrize("case", ["plain", "late", "ends at the horizon"])
def test_errors_are_those_of_nudging_each_weight(data, case):
    frame, risk = data.frame[:50], risk_of(data)[:50]
    y, rival = (data.late if case == "late" else data.y)[:50], risk.round(1)
    if case == "ends at the horizon":
        y = make_target(time=frame.time.clip(upper=2), event=frame.event * (frame.time <= 2))

    def values(weight):
        about = {"times": 2, "cause": 1, "sample_weight": weight}
        scores = (metrics.cumulative_dynamic_auc, metrics.brier_score)
        out = [(score(y, risk, **about) - score(y, rival, **about))[0] for score in scores]
        observed = skcr.AalenJohansen(horizon=2).fit(None, y, weight).predict(None)[0]
        ipa = metrics.index_of_prediction_accuracy(y, risk, **about)[0]
        return np.array([*out, ipa, observed / np.average(risk, weights=weight)])

    base = values(np.ones(50))
    expected = np.linalg.norm([values(1 + 1e-7 * row) - base for row in np.eye(50)], axis=0) / 1e-7
    table = compare_predictions(y, {"a": risk, "b": rival}, **AT).loc["a", "b"]
    assert_allclose(table[["difference", "se"]].T, [base[:2], expected[:2]], rtol=1e-5)
    if case != "late":
        report = validation_report(y, risk, n_resamples=0, **AT)
        assert_allclose(report.loc[["ipa", "oe_ratio"], "se"], expected[2:], rtol=1e-5)


@every_function
def test_weights_are_repeats_and_a_subject_is_its_first_risk_and_last_outcome(data, function):
    frame, risk = data.frame, risk_of(data)
    weight = frame.w * (frame.id % 9 > 0)
    rows = np.repeat(frame.index, weight)
    expected = function(data.y[rows], risk[rows], **AT)
    assert_frame_equal(function(data.y, risk, sample_weight=weight, **AT), expected, rtol=1e-6)
    spells = make_target(
        entry=np.r_[frame.time / 2, 0 * frame.time],
        time=np.r_[frame.time, frame.time / 2],
        event=np.r_[frame.event, 0 * frame.event],
        subject=np.tile(frame.id, 2),
    )
    found = function(spells, np.r_[1 - risk, risk], sample_weight=np.tile(weight, 2), **AT)
    assert_frame_equal(found, expected, rtol=1e-6)


@every_function
def test_what_happens_after_the_horizon_changes_nothing(data, function):
    time, event = data.frame.time, data.frame.event
    cut = make_target(time=time.clip(upper=2.01), event=event * (time <= 2))
    expected = function(data.y, risk_of(data), **AT)
    assert_frame_equal(function(cut, risk_of(data), **AT), expected, rtol=1e-6)


def test_delayed_entry_is_refused_by_name_or_allowed_for(data):
    for function in (validation_report, net_benefit):
        with pytest.raises(ValueError, match=f"{function.__name__} cannot take delayed entry"):
            function(data.late, risk_of(data), **AT)
    # With two distinct predictions, the spline is a straight line.
    frame, z = data.frame, data.frame[["z"]]
    y = make_target(time=frame.time, event=frame.event * (frame.time <= 2), entry=frame.entry)
    expected = skcr.FineGray(horizon=2).fit(z, y).predict(pd.DataFrame({"z": [0, 1]}))
    found = calibration_curve(data.late, 0.2 + 0.1 * frame.z, strategy="smooth", **AT)
    assert_allclose(found, [expected, [0.2, 0.3]], atol=1e-7)


def test_resamples_depend_on_the_seed_alone(data):
    def report(rows=slice(None), **more):
        return validation_report(data.y[rows], risk_of(data)[rows], n_resamples=12, **AT, **more)

    first = report(random_state=1)
    with joblib.parallel_config(backend="threading"):
        assert_frame_equal(report(random_state=1, n_jobs=2), first, check_exact=True)
    assert_frame_equal(report(slice(None, None, -1), random_state=1), first)
    assert first.index[report(random_state=2)["se"] != first["se"]].tolist() == BOOTSTRAPPED
    assert ((first["lower"] <= first["estimate"]) & (first["estimate"] <= first["upper"])).all()


def test_the_bootstrap_reads_weights_as_frequencies():
    """Without censoring, and with all events at one time, concordance is the AUC."""
    random = np.random.default_rng(0)
    risk = random.uniform(0.02, 0.2, 200)
    case = random.random(200) < risk
    y = make_target(time=np.where(case, 1, 3), event=case * 1)
    se = validation_report(y, risk, sample_weight=9, random_state=0, n_resamples=100, **AT)["se"]
    # The spread of 100 resamples has a relative error of 7%.
    assert se["concordance"] == pytest.approx(se["auc"], rel=0.2)


@pytest.mark.parametrize("truth", [0, 0.005, 0.015, 0.025, 0.08])
def test_the_limits_of_a_distance_cover_it_down_to_zero(truth):
    """The gap is flat, and has normal noise. Normal scores stand for the samples and resamples."""
    scores = 0.01 * norm.ppf((np.arange(200) + 0.5) / 200)
    noise, covered = scores[:, None] * np.ones(102), []
    for gap in truth + scores:
        se, profile = np.abs(gap + scores).std(), np.full(102, gap)
        lower, upper = distance_limits("emax", abs(gap), se, profile, profile + noise, 0.95)
        covered.append(lower <= truth <= upper)
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("seed", range(3))
def test_weighted_quantiles_are_numpys_of_the_repeated_values(seed):
    random = np.random.default_rng(seed)
    values, weight, levels = random.normal(size=9), random.integers(1, 4, 9), [0, 0.25, 0.9, 1]
    assert_allclose(quantiles(values, weight, levels), np.quantile(values.repeat(weight), levels))


@every_function
def test_a_horizon_past_follow_up_is_refused_with_the_last_usable_one(data, function):
    with pytest.raises(ValueError, match=r"horizon .* past the end of follow-up.*last usable time"):
        function(data.y, risk_of(data), cause=1, horizon=99)


def test_without_cases_or_controls_there_is_a_refusal_or_a_plain_result():
    y, risk = make_target(time=[3, 4, 5], event=[1, 1, 1]), np.array([0.2, 0.4, 0.6])
    for name in ("report", "compare"):
        with pytest.raises(ValueError, match=r"no case of cause=1 by horizon=2.*first is at 3"):
            FUNCTIONS[name](y, risk, **AT)
        with pytest.raises(ValueError, match="no controls"):
            FUNCTIONS[name](y, risk, cause=1, horizon=5)
    assert_allclose(FUNCTIONS["benefit"](y, risk, **AT), [[-1 / 3, -1], [-0.25, -0.25]])
    assert_allclose(FUNCTIONS["smooth"](y, risk, **AT), [[0, 0, 0], risk])


@pytest.mark.parametrize(
    ("risk", "message", "missing"),
    [
        (lambda own: 0 * own + 0.3, "constant", ["calibration_slope"]),
        (lambda own: np.r_[0, 1, own[2:]], "2 predicted risk.* exactly 0 or 1", []),
        (lambda own: np.r_[0, own[1:]], r"scale 0 was read as [0-9.]+\. Give", []),
        (np.round, "Every .* 0 or 1", ["calibration_intercept", "calibration_slope"]),
        (np.zeros_like, "no ratio", ["oe_ratio", "calibration_intercept", "calibration_slope"]),
    ],
)
def test_degenerate_predictions_get_one_warning_that_explains_each_nan(
    data, risk, message, missing
):
    risk = risk(risk_of(data))
    with pytest.warns(DataWarning, match=message) as caught:
        report = validation_report(data.y, risk, n_resamples=5, random_state=0, **AT)
    assert [warning.filename for warning in caught] == [__file__]
    assert report.index[report.isna().any(axis=1)].tolist() == missing
    estimate = report["estimate"]
    assert estimate["brier"] == pytest.approx(metrics.brier_score(data.y, risk, 2, cause=1)[0])
    if np.ptp(risk) == 0:
        assert_allclose(estimate[["auc", "concordance"]], 0.5)
        assert_allclose(estimate[["ici", "emax"]], abs(estimate["observed"] - risk[0]))


def test_predictions_that_separate_the_cases_have_no_slope():
    y = make_target(time=range(1, 41), event=[1] * 10 + [2] * 30)
    with pytest.warns(DataWarning, match="slope has no finite estimate"):
        report = validation_report(y, np.linspace(0.9, 0.1, 40), cause=1, horizon=30, n_resamples=0)
    assert np.isnan(report.loc["calibration_slope"]).all()


def test_a_smooth_curve_that_ties_have_bent_is_warned_of():
    y = make_target(time=[1] * 120 + [3] * 80, event=[1] * 120 + [0] * 80)
    with pytest.warns(DataWarning, match=r"observed risk is 0\.600"):
        calibration_curve(y, np.tile([0.5, 0.7], 100), strategy="smooth", **AT)


def test_net_benefit_counts_a_risk_at_the_threshold_and_warns_if_the_treated_are_lost():
    y, risk = make_target(time=[1, 1, 3, 3], event=[0, 0, 1, 0]), [0.8, 0.8, 0.5, 0.1]
    table = net_benefit(y, risk, cause=1, horizon=3, thresholds=[0, 0.5, 0.9])
    assert_allclose(table["model"], [0.5, 0.75, 0])
    with pytest.warns(DataWarning, match=r"From the threshold 0\.51 on"):
        assert len(net_benefit(y, risk, cause=1, horizon=3)) == 99


def test_equal_predictions_do_not_differ_and_a_frame_serves_as_a_dict(data):
    risks = pd.DataFrame({"<b>": risk_of(data), "$x$": risk_of(data)})
    assert compare_predictions(data.y, risks, **AT).loc[("<b>", "$x$", "auc")].tolist() == [
        0
    ] * 4 + [1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, p: compare_predictions(y, {"a": p}, **AT), "two or more"),
        (
            lambda y, p: compare_predictions(y, {"a": p, "b": p + 1}, **AT),
            "of 'b': risk is outside",
        ),
        (
            lambda y, p: net_benefit(y, p, thresholds=[0.1, 1], **AT),
            r"thresholds is not in \[0, 1\)",
        ),
        (lambda y, p: validation_report(y, p, n_resamples=1, **AT), "n_resamples"),
        (lambda y, p: validation_report(y, p, level=95, **AT), "level"),
        (lambda y, p: calibration_curve(y, p, strategy="smooth", n_bins=5, **AT), "n_bins"),
    ],
)
def test_bad_arguments_are_refused(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data.y, risk_of(data))


def test_the_roc_curve_has_the_auc_as_its_area_and_groups_have_their_own_intervals(data):
    risk = risk_of(data).round(1)
    scored = horizon_reader(data.late, 1, 2, None).read(risk)
    false, true, thresholds = roc(scored)
    auc = metrics.cumulative_dynamic_auc(data.late, risk, 2, cause=1)[0]
    assert np.diff(false) @ (true[1:] + true[:-1]) / 2 == pytest.approx(auc)
    assert thresholds.tolist() == [np.inf, *np.unique(risk)[::-1]]
    low = skcr.AalenJohansen().fit(None, data.late[risk <= 0.5]).predict_interval(None, 2, 0.9)
    groups = calibration_groups(scored, 2, "uniform", 0.9)
    assert_allclose(groups.loc[0, ["lower", "upper"]], np.array(low)[:, 0, 1, 0])


@pytest.mark.parametrize("extra", ["entry", "censor_time"])
def test_resamples_ignore_the_order_of_rows_when_other_times_make_up_for_a_tie(extra):
    random = np.random.default_rng(0)
    time, event, risk = (
        random.exponential(size=200),
        random.integers(3, size=200),
        random.random(200),
    )
    time[:2], event[:2] = 0.3, (1, 0)
    # Either adds one distinct time, so that there are as many as rows.
    other = np.zeros(200) if extra == "entry" else np.append(9.0, time[1:])
    y, options = make_target(time=time, event=event, **{extra: other}), {"random_state": 0} | AT
    forward = validation_report(y, risk, n_resamples=5, **options)
    assert_frame_equal(validation_report(y[::-1], risk[::-1], n_resamples=5, **options), forward)
