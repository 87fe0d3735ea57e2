"""Effects by period, against R and against rows that are split at the cuts."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr
from skcr import CauseSpecificCox, FineGray
from skcr.exceptions import FitWarning
from skcr.inference import likelihood_ratio_test, proportionality_test, score_test, wald_test
from tests.helpers import each, influence_errors, standard_errors
from tests.reference import FOLDER, SUBJECTS, TIMES, cohort

CUTS = {"x": [1, 2.5], "z": [2]}
NAMES = ["x (0, 1]", "x (1, 2.5]", "x (2.5, inf)", "z (0, 2]", "z (2, inf)"]
ENDS = np.array([0, 1, 2, 2.5, np.inf])
# For each period between the ends, the coefficients that act.
ACTING = np.array([[1, 0, 0, 1, 0], [0, 1, 0, 1, 0], [0, 1, 0, 0, 1], [0, 0, 1, 0, 1]])


def from_r(data, name, key):
    return [own[name][key] for own in json.loads((FOLDER / "periods.json").read_text())[data.name]]


def split(frame):
    """A row for each subject and period, with a column for each coefficient."""
    row, period = np.nonzero(frame.time.to_numpy()[:, None] > ENDS[:-1])
    own = frame.iloc[row]
    end = np.minimum(own.time, ENDS[period + 1])
    y = skcr.make_target(
        entry=ENDS[period], time=end, event=own.event * (end == own.time), subject=row
    )
    return pd.DataFrame(own[list("xxxzz")].to_numpy() * ACTING[period], columns=NAMES), y


def test_cox_matches_coxph_on_split_rows(data):
    plain = CauseSpecificCox(time_varying=CUTS).fit(data.X, data.y)
    full = CauseSpecificCox(time_varying=CUTS, strata="s")
    full.fit(data.Xs, data.late, data.frame.w, data.frame.cluster)
    assert plain.coef_names_.tolist() == NAMES
    for name, model in {"plain": plain, "full": full}.items():
        assert_allclose(model.coef_[:, :5], from_r(data, name, "coef"), atol=1e-7)
        assert_allclose(model.coef_se_[:, :5], from_r(data, name, "se"), atol=1e-7)
        assert model.log_likelihood_ == pytest.approx(sum(from_r(data, name, "loglik")))


def test_fine_gray_matches_crr_with_cov2(data):
    model = FineGray(time_varying=CUTS).fit(data.X, data.y)
    assert_allclose(model.coef_, from_r(data, "crr", "coef"), atol=1e-7)
    assert_allclose(model.coef_se_, from_r(data, "crr", "se"), atol=1e-7)
    for k, times in enumerate(from_r(data, "crr", "times")):
        risk = model.predict_cumulative_incidence(SUBJECTS[["x", "z"]][1:2], times)[0, k + 1]
        assert_allclose(risk, from_r(data, "crr", "risk")[k], atol=1e-7)


@pytest.mark.parametrize("product_limit", [True, False])
def test_cox_risks_use_each_periods_coefficients(data, product_limit):
    model = CauseSpecificCox(time_varying=CUTS, product_limit=product_limit).fit(data.X, data.y)
    literal, steps = CauseSpecificCox().fit(*split(data.frame)), np.unique(data.frame.time)
    period = np.searchsorted(ENDS, steps) - 1
    rows = pd.DataFrame(np.array([0.3, 0.3, 0.3, 1, 1]) * ACTING, columns=NAMES)
    jumps = np.diff(literal.predict_cumulative_hazard(rows, steps), prepend=0)
    jumps = jumps[period, :, np.arange(len(steps))].T
    whole = jumps.sum(axis=0)
    left = np.cumprod(1 - whole) if product_limit else np.exp(-np.cumsum(whole))
    subject, usable = SUBJECTS[["x", "z"]][1:2], np.cumsum(whole >= 1) == 0
    assert_allclose(model.predict_cumulative_hazard(subject, steps)[0], jumps.cumsum(1), atol=1e-7)
    risks = model.predict_cumulative_incidence(subject, steps)[0, 1:]
    expected = np.cumsum(jumps * np.r_[1, left[:-1]], axis=1)
    assert_allclose(risks[:, usable], expected[:, usable], atol=1e-7)


@each([CauseSpecificCox, FineGray])
def test_errors_of_risks_are_the_brute_force_influence(cls):
    data, subjects = cohort("untied"), SUBJECTS[["x", "z"]]
    X, y = data.X[:60], data.y[:60]
    model = cls(time_varying={"x": [1.5]}, robust=True, ties="breslow")
    expected = influence_errors(model, X, y, subjects, TIMES)
    # Fine and Gray's formula for the estimated weights is exact only in the limit.
    tolerance = 1e-5 if cls is CauseSpecificCox else 5e-3
    assert_allclose(standard_errors(model.fit(X, y), subjects, TIMES), expected, rtol=tolerance)


def test_tests_and_residuals_are_those_of_split_rows(data):
    X, y = split(data.frame)
    constant, model = (CauseSpecificCox(time_varying=c).fit(data.X, data.y) for c in (None, CUTS))
    literal = CauseSpecificCox().fit(X, y)
    ratio = likelihood_ratio_test(constant, model)
    assert ratio.df == 6
    assert ratio.statistic == pytest.approx(
        2 * (literal.log_likelihood_ - constant.log_likelihood_)
    )
    assert wald_test(model, "x").statistic == pytest.approx(wald_test(literal, NAMES[:3]).statistic)
    assert wald_test(model, [(1, "z (2, inf)")]).df == 1
    # The same larger model, written as the constant effects and their changes.
    summed = X.iloc[:, [1, 2, 4]].assign(x=X[NAMES[:3]].sum(axis=1), z=X[NAMES[3:]].sum(axis=1))
    smaller = CauseSpecificCox().fit(summed[["x", "z"]], y)
    expected = score_test(smaller, CauseSpecificCox(), summed, y).statistic
    assert score_test(constant, model, data.X, data.y).statistic == pytest.approx(expected)
    by_subject = pd.DataFrame(literal.residuals(X, y)).groupby(y["subject"]).sum()
    assert_allclose(model.residuals(data.X, data.y), by_subject, atol=1e-7)
    overall = [
        proportionality_test(*own).xs("(overall)", level=1)
        for own in ((model, data.X, data.y), (literal, X, y))
    ]
    assert_allclose(*overall, rtol=1e-6)


def test_other_cuts_are_not_nested(data):
    coarse, fine, other = (
        CauseSpecificCox(time_varying={"x": cuts}).fit(data.X, data.y)
        for cuts in ([1], [1, 2], [1.5, 2])
    )
    assert likelihood_ratio_test(coarse, fine).df == 2
    with pytest.raises(ValueError, match="periods"):
        likelihood_ratio_test(coarse, other)
    constant, robust = (
        CauseSpecificCox(time_varying=cuts, robust=True).fit(data.X, data.y)
        for cuts in (None, CUTS)
    )
    with pytest.raises(ValueError, match="score_test"):
        likelihood_ratio_test(constant, robust)


@pytest.mark.parametrize("proportional", [False, True])
def test_shared_periods_match_split_rows(data, proportional):
    X, y = split(data.frame)
    settings = {"proportional_baselines": proportional}
    model = CauseSpecificCox(time_varying=CUTS, shared=["x", "z"], **settings).fit(data.X, data.y)
    assert_allclose(
        model.params_, CauseSpecificCox(shared=NAMES, **settings).fit(X, y).params_, 1e-6
    )


@each([CauseSpecificCox, FineGray])
def test_a_period_without_events_is_held_and_changes_nothing(cls, data):
    model, plain = (cls(time_varying=c).fit(data.X, data.y) for c in ({"x": [99]}, None))
    assert model.diagnostics_["code"].tolist().count("empty_period") == 2
    assert_allclose(model.coef_[:, [0, 2]], plain.coef_, atol=1e-8)
    assert_allclose(
        model.predict_interval(data.X, TIMES), plain.predict_interval(data.X, TIMES), 1e-6
    )


@each([CauseSpecificCox, FineGray])
@pytest.mark.parametrize("level", [0, 1])
def test_a_level_without_events_in_a_late_period_has_no_limits_from_then_on(cls, level):
    y = skcr.datasets.load_melanoma().target
    spared = (np.arange(len(y)) % 3 == 0) & ~((y["event"] == 1) & (y["time"] > 3))
    with pytest.warns(FitWarning, match="separates"):
        model = cls(time_varying={0: 3}).fit((spared == level)[:, None] * 1.0, y)
    for after in (None, 3):
        upper = model.predict_interval([[level], [1 - level]], [2, 8], after=after)[1][:, 1]
        assert np.isnan(upper).tolist() == [[False, True], [False, False]]


def test_each_level_of_a_category_gets_the_periods(data):
    X = data.X.assign(group=data.frame.group.astype("category"))
    model = CauseSpecificCox(time_varying={"group": 2}).fit(X, data.y)
    periods = [f"group_{g} {p}" for g in (2, 3) for p in ("(0, 2]", "(2, inf)")]
    assert model.coef_names_.tolist() == ["x", "z", *periods]
    dummies = pd.get_dummies(X, drop_first=True)
    literal = CauseSpecificCox(time_varying={"group_2": 2, "group_3": 2}).fit(dummies, data.y)
    assert_allclose(model.predict(X), literal.predict(dummies))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_varying": "x"}, "must be a dict"),
        ({"time_varying": {"w": [1]}}, "names the column 'w'"),
        ({"time_varying": {"x": [2, 1]}}, "increasing"),
        ({"time_varying": {"x": [0, 1]}}, "positive"),
        ({"time_varying": {"x": []}}, "is empty"),
        ({"time_varying": {"x": [1], 0: [2]}}, "twice"),
        ({"time_varying": {"z": [1]}, "strata": "z"}, "a stratum"),
        ({"time_varying": {"x": [1]}, "proportional_baselines": True}, "has to be shared"),
    ],
)
def test_bad_periods_are_refused(data, settings, message):
    with pytest.raises(ValueError, match=message):
        CauseSpecificCox(**settings).fit(data.X, data.y)
