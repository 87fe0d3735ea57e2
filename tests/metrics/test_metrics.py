import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import skcr
from skcr.metrics import (
    brier_score,
    calibration_curve,
    concordance_index,
    cumulative_dynamic_auc,
    index_of_prediction_accuracy,
    integrated_brier_score,
)
from tests.helpers import needs
from tests.reference import TIMES

OVER_TIME = {
    "brier": brier_score,
    "ipa": index_of_prediction_accuracy,
    "auc": cumulative_dynamic_auc,
}
METRICS = {
    **OVER_TIME,
    "integrated": integrated_brier_score,
    "concordance": lambda y, risk, times, **k: concordance_index(
        y, risk[:, 1], horizon=times[1], **k
    ),
    "calibration": lambda y, risk, times, **k: calibration_curve(
        y, risk[:, 1], horizon=times[1], n_bins=3, **k
    ),
}
each_metric = pytest.mark.parametrize("metric", METRICS.values(), ids=METRICS)


def risks(data, cause=1):
    return expit(
        np.add.outer(data.frame.x.round(1).to_numpy() * (3 - 2 * cause) - 1.5, np.log(TIMES))
    )


@pytest.mark.parametrize("name", OVER_TIME)
@pytest.mark.parametrize("cause", [1, 2])
def test_scores_match_riskregression(data, name, cause):
    found = OVER_TIME[name](data.y, risks(data, cause), TIMES, cause=cause)
    assert_allclose(found, data.r["scores"][cause - 1][name], atol=1e-9)
    assert_allclose(
        OVER_TIME[name](data.y, risks(data, cause), TIMES, cause=cause, y_train=data.y), found
    )


def test_the_integral_is_the_trapezoidal_mean_in_any_order(data):
    a, b, c = data.r["scores"][0]["brier"]
    found = integrated_brier_score(data.y, risks(data)[:, ::-1], TIMES[::-1], cause=1)
    assert found == pytest.approx(((a + b) / 2 + 1.5 * (b + c) / 2) / 2.5)


@pytest.mark.parametrize("horizon", [2, None])
@pytest.mark.parametrize("block", [20, 10**6])
def test_concordance_is_the_literal_loop_over_pairs(data, horizon, block, monkeypatch):
    monkeypatch.setattr("skcr.metrics._ranking.BLOCK", block)
    time, event, risk = data.y["time"], data.y["event"], risks(data)[:, 0]
    steps = np.unique(time[event == 0])
    factors = np.array(
        [
            1
            - np.sum((time == u) & (event == 0)) / np.sum((time > u) | ((time == u) & (event == 0)))
            for u in steps
        ]
    )
    before, after = (
        [factors[side(steps, t)].prod() for t in time] for side in (np.less, np.less_equal)
    )
    won = whole = 0
    for i in np.flatnonzero((event == 1) & (time <= (horizon or np.inf))):
        for j in range(len(time)):
            if time[j] > time[i] or event[j] == 2:
                weight = 1 / before[i] / (after[i] if time[j] > time[i] else before[j])
                won, whole = won + weight * (1 + np.sign(risk[i] - risk[j])) / 2, whole + weight
    assert concordance_index(data.y, risk, cause=1, horizon=horizon) == pytest.approx(won / whole)


def test_calibration_is_aalen_johansen_within_groups(data):
    risk = risks(data)[:, 1]
    observed, predicted = calibration_curve(data.late, risk, cause=1, horizon=2, n_bins=2)
    groups = [risk <= np.median(risk), risk > np.median(risk)]
    assert_allclose(
        observed,
        [skcr.AalenJohansen(horizon=2).fit(None, data.late[g]).predict(None)[0] for g in groups],
    )
    assert_allclose(predicted, [risk[g].mean() for g in groups])


@each_metric
def test_a_weight_is_the_row_repeated(data, metric):
    weight = data.frame.w.to_numpy() - 1
    rows = np.repeat(np.arange(len(weight)), weight)
    weighted = metric(data.y, risks(data), TIMES, cause=1, sample_weight=weight)
    assert_allclose(weighted, metric(data.y[rows], risks(data)[rows], TIMES, cause=1))


@each_metric
def test_labels_units_and_a_multistate_target_change_nothing(data, metric):
    frame, expected = data.frame, metric(data.y, risks(data), TIMES, cause=1)
    ill = frame.event == 1
    y = skcr.make_multistate_target(
        event=np.where(ill, "Ill", "no"),
        time=frame.time * 365,
        death=frame.event == 2,
        death_time=(frame.time + ill) * 365,
        censored="no",
    )
    assert_allclose(metric(y, risks(data), np.multiply(TIMES, 365), cause=" ill"), expected)


@each_metric
def test_storage_and_rows_censored_at_zero_change_nothing(data, metric):
    frame, risk = data.frame, risks(data).astype(np.float32)
    expected = metric(data.y, risk.astype(float), TIMES, cause=1)
    risk.flags.writeable = False
    table = frame[["event"]].astype("Int64").assign(time=pd.to_timedelta(frame.time, unit="D"))
    table, times = table.set_axis(frame.index[::-1] // 2), pd.to_timedelta(TIMES, unit="D")
    assert_allclose(metric(table, risk, times, cause=1.0), expected)
    y = skcr.make_target(time=np.r_[frame.time, 0, 0], event=np.r_[frame.event, 0, 0])
    assert_allclose(metric(y, np.r_[risk, risk[:2]], TIMES, cause=1), expected)


@each_metric
def test_bad_input_is_refused(data, metric):
    risk = risks(data)
    last = data.frame.time.max()  # An event, so the weights exist there.
    for arguments, cause, message in [
        ((data.y, risk, [1, 99, 100]), 1, f"past the end of follow-up.*last usable time is {last}"),
        ((data.frame[["time", "event"]] - [1e3, 0], risk, TIMES), 1, "time.* is negative in 160"),
        ((data.frame[["time", "event"]] * [1, 0], risk, TIMES), 1, "no events"),
        ((data.y, risk, TIMES), 7, "cause=7 is not among the causes. Use one of 1, 2"),
        ((data.y, risk[1:], TIMES), 1, "160 rows"),
        ((data.y, np.where(risk > 0.5, np.nan, risk), TIMES), 1, "risk is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            metric(*arguments, cause=cause)


def test_slices_are_read_as_the_given_causes(data):
    risk = np.stack([0 * risks(data), risks(data, 2), 0 * risks(data), risks(data)], axis=1)
    assert_allclose(
        brier_score(data.y, risk, TIMES, cause=1, causes=[2, 9, 1]), data.r["scores"][0]["brier"]
    )
    with pytest.raises(ValueError, match="slices for 3 causes, but there are 2"):
        brier_score(data.y, risk, TIMES, cause=1)
    with pytest.raises(ValueError, match="probabilities"):
        brier_score(data.y, risks(data) * 9, TIMES, cause=1)
    with pytest.raises(ValueError, match="delayed entry"):
        concordance_index(data.late, risks(data)[:, 0], cause=1)


def test_the_true_curves_score_best_and_censoring_or_entry_changes_little():
    data = skcr.datasets.make_competing_risks(60_000, effect=1, censoring=0.4, random_state=0)
    times, y = [0.3, 0.8], data.target
    true = data.cumulative_incidence(data.data, times)
    entry = np.random.default_rng(1).uniform(-0.5, 0.8, len(y)).clip(0)
    seen = entry < y["time"]
    late = skcr.make_target(time=y["time"][seen], event=y["event"][seen], entry=entry[seen])
    complete = (data.uncensored["event"] == 1)[:, None] & (
        data.uncensored["time"][:, None] <= times
    )
    expected = ((complete - true[:, 1]) ** 2).mean(axis=0)
    for target, rows in ((y, slice(None)), (late, seen)):
        best = brier_score(target, true[rows], times, cause=1)
        assert_allclose(best, expected, atol=0.003)
        auc = cumulative_dynamic_auc(target, true[rows], times, cause=1)
        assert_allclose(
            auc, cumulative_dynamic_auc(data.uncensored, true, times, cause=1), atol=0.006
        )
        for wrong in (true * 0.85, true**0.85, data.cumulative_incidence(data.data * 0.7, times)):
            assert (brier_score(target, wrong[rows], times, cause=1) > best).all()


@needs("sksurv")
def test_with_one_cause_we_agree_with_scikit_survival_in_both_directions():
    from sksurv import metrics
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    X, y = skcr.datasets.make_competing_risks(400, n_causes=1, random_state=0, return_X_y=True)
    theirs, times = skcr.to_sksurv(y), np.array([0.3, 0.8])
    train, test = theirs[:300], theirs[300:][theirs["time"][300:] < 2]
    rows = X[300:][theirs["time"][300:] < 2]
    ours, other = (
        skcr.CauseSpecificCox(product_limit=False).fit(X[:300], train),
        CoxPHSurvivalAnalysis().fit(X[:300], train),
    )
    assert_allclose(ours.coef_[0], other.coef_, atol=1e-7)
    for survival in (
        ours.predict_survival_function(rows, times),
        np.array([f(times) for f in other.predict_survival_function(rows)]),
    ):
        risk, settings = 1 - survival, {"cause": True, "y_train": train}
        assert_allclose(
            brier_score(test, risk, times, **settings),
            metrics.brier_score(train, test, survival, times)[1],
        )
        assert_allclose(
            cumulative_dynamic_auc(test, risk, times, **settings),
            metrics.cumulative_dynamic_auc(train, test, risk, times)[0],
        )


def test_follow_up_that_ends_at_time_zero_cannot_be_scored():
    y = skcr.make_target(time=[0, 0], event=[1, 0])
    with pytest.raises(ValueError, match=r"end of follow-up.*longer follow-up"):
        skcr.AalenJohansen().fit(None, y).score(None, y)
