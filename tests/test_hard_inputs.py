"""The data that people really bring, in every estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.model_selection import cross_val_score

import skcr
from skcr.estimators._base import supports_of
from tests.helpers import (
    ESTIMATORS,
    PARAMETRIC,
    REGRESSIONS,
    RISK_MODELS,
    TIMES,
    WRAPPERS,
    curves,
    each,
    first_events,
    make,
    needs,
    one_warning,
    problem,
    target,
)

FIRST_EVENTS = [cls for cls in RISK_MODELS if cls is not skcr.ShenThallMultistate]
# The learner in these tests is one that cannot take delayed entry.
WITH_ENTRY = [cls for cls in FIRST_EVENTS if supports_of(cls).entry and cls not in WRAPPERS]
WITH_COVARIATES = [cls for cls in ESTIMATORS if supports_of(cls).covariates]


@each(ESTIMATORS)
@pytest.mark.parametrize("kind", ["no censoring", "one cause", "two events", "censored last"])
def test_lopsided_events_fit_and_score(cls, kind):
    X, time, event = first_events()
    if kind == "no censoring":
        event = np.where(event == 0, 1, event)
    elif kind == "one cause":
        event = np.minimum(event, 1)
    elif kind == "two events":
        event = np.where((event == 2) & (np.cumsum(event == 2) > 2), 0, event)
    else:
        event = event * (time < 1.0)
    y = target(cls, time, event)
    model = make(cls).fit(X[["b"]], y)
    reference = make(skcr.AalenJohansen).fit(None, target(None, time, event))
    if cls is not skcr.PlackettDale:
        mean = curves(model, X[["b"]], 0.3)[:, 1].mean()
        assert mean == pytest.approx(curves(reference, None, 0.3)[0, 1, 0], abs=0.05)
    assert np.isfinite(model.score(X[["b"]], y))


@each(FIRST_EVENTS)
def test_the_spelling_and_storage_of_labels_change_nothing(cls):
    X, time, event = first_events()
    clean = make(cls).fit(X, target(cls, time, event))
    words = np.array(["Alive", "a relapse", "Death"])[event]
    messy = [f" {word.upper()} " if row % 5 == 0 else word for row, word in enumerate(words)]
    forms = [
        (np.array([99, 3, 7])[event], 99, [3, 7]),
        (pd.Categorical(messy), "alive", ["a relapse", "Death"]),
        (np.where(event == 0, 1 + (time > 0.5), np.array([0, 0, 5])[event]), [1, 2], [0, 5]),
        (pd.array(event, dtype="Float64"), 0, [1, 2]),
    ]
    for labels, censored, causes in forms:
        y = skcr.make_target(time=time, event=labels, censored=censored)
        model = make(cls, cause=str(causes[0]).upper() if censored == "alive" else causes[0]).fit(
            X, y
        )
        assert model.causes_.tolist() == causes
        assert_array_equal(curves(model, X[:5]), curves(clean, X[:5]))


@each(ESTIMATORS)
def test_units_of_time_and_of_columns_change_nothing(cls):
    X, time, event = first_events()
    expected = curves(make(cls).fit(X, target(cls, time, event)), X[:5])
    raw = X if cls in WRAPPERS else X * [1e-9, 3e4] + [2e-9, 1990]
    for unit in (2.0**25, 2.0**-7):
        model = make(cls).fit(raw, target(cls, time * unit, event))
        assert_allclose(curves(model, raw[:5], TIMES * unit), expected, atol=1e-6)


@each(FIRST_EVENTS)
def test_whole_days_and_timedeltas_are_times(cls):
    X, time, event = first_events()
    days, between = np.ceil(time * 100).astype(int), [20.5, 60.25]
    expected = curves(make(cls).fit(X, target(cls, days * 1.0, event)), X[:3], between)
    for form in (days, pd.to_timedelta(days, unit="D")):
        model = make(cls).fit(X, skcr.make_target(time=form, event=event))
        assert_array_equal(curves(model, X[:3], between), expected)
    assert_array_equal(curves(model, X[:3], pd.to_timedelta(between, unit="D")), expected)


@each(ESTIMATORS)
def test_rows_go_by_position_in_any_container_and_nothing_is_changed(cls):
    X, y = problem(cls)
    X = X.astype(np.float32).astype(float)
    expected, frozen = curves(make(cls).fit(X, y), X), X.to_numpy().copy()
    frozen.flags.writeable = y.flags.writeable = False
    index = np.random.default_rng(0).choice(list("abc"), len(X))
    forms = [X.set_axis(index), X.to_numpy().tolist(), X.astype(np.float32), frozen]
    for form in [*forms, X.astype("Float64"), X.astype(object)]:
        assert_allclose(curves(make(cls).fit(form, y), form), expected, atol=1e-7)
    assert_array_equal(X, frozen)


@each([cls for cls in WITH_COVARIATES if supports_of(cls).table != "raw"])
def test_categories_and_booleans_are_coded_against_their_first_level(cls):
    X, y = problem(cls)
    level = np.array(["mid", "low", "high"])[np.digitize(X["a"], [-0.5, 0.5])]
    frame = pd.DataFrame({"g": pd.Categorical(level, ["mid", "low", "high"]), "flag": X["b"] > 0})
    dummies = pd.DataFrame({"g_low": level == "low", "g_high": level == "high", "flag": X["b"] > 0})
    model = make(cls).fit(frame, y)
    expected = curves(make(cls).fit(dummies * 1.0, y), dummies[:9] * 1.0)
    assert_allclose(curves(model, frame[:9]), expected, atol=1e-9)
    assert_allclose(curves(model, frame[:9].astype({"g": object})), expected, atol=1e-9)
    if cls in REGRESSIONS:
        assert model.coef_names_.tolist() == list(dummies)
    with pytest.raises(ValueError, match=r"'g'.*unseen category.*row 0 \('other'\)"):
        model.predict(frame.assign(g="other"))


@needs("polars")
@needs("pyarrow")
@each(ESTIMATORS)
def test_polars_and_arrow_frames_give_what_pandas_gives(cls):
    import polars as pl

    X, y = problem(cls)
    level = np.where(X["a"] > 0, "up", "down")
    frame = pd.DataFrame({"b": X["b"], "g": pd.Categorical(level)})
    expected = curves(make(cls).fit(frame, y), frame)
    polars = pl.DataFrame({"b": X["b"].to_numpy(), "g": level})
    forms = [polars.cast({"g": kind}) for kind in (pl.Categorical, pl.Enum(["down", "up"]))]
    for form in [*forms, frame.astype({"b": "float64[pyarrow]"})]:
        assert_array_equal(curves(make(cls).fit(form, y), form), expected)


@each(REGRESSIONS)
@pytest.mark.parametrize("levels", [["none", "down", "up"], ["down", "none", "up"]])
def test_a_fold_without_one_level_gives_the_clean_result(cls, levels):
    X, y = problem(cls)
    level = np.where(X["a"] > 0, "up", "down")
    clean, full = (X.assign(a=pd.Categorical(level, known)) for known in (None, levels))
    model = make(cls).fit(full, y)
    assert_allclose(curves(model, full), curves(make(cls).fit(clean, y), clean), atol=1e-7)
    assert model.summary()["note"].str.contains("no training rows").any()
    assert np.isfinite(model.predict(full.assign(a="none"))).all()


@each(ESTIMATORS)
def test_an_extreme_subject_has_probabilities(cls):
    X, y = problem(cls)
    model = make(cls).fit(X, y)
    sizes = (1e3, 1e6) if cls in WRAPPERS else (1e3, 1e6, 1e300)
    extreme = pd.DataFrame(
        [[s * a, s * b] for s in sizes for a in (1, -1) for b in (1, -1)], columns=X.columns
    )
    found = [curves(model, extreme, [0, 1e-9, 1, 1e9, np.inf])]
    if supports_of(cls).intervals:
        found += model.predict_interval(extreme, [0, 1, np.inf])
    assert all(((values >= 0) & (values <= 1)).all() for values in found)


@each(RISK_MODELS)
def test_a_test_fold_may_be_followed_for_longer_than_the_training_fold(cls):
    X, time, event = first_events()
    order = np.argsort(time)
    y = target(cls, time, event)[order]
    folds = [(np.arange(150), np.arange(100, len(y)))]
    score = cross_val_score(make(cls, horizon=50), X.iloc[order], y, cv=folds, error_score="raise")
    assert -1 < score[0] < 0


@each(FIRST_EVENTS)
def test_rows_censored_at_time_zero_add_nothing(cls):
    X, time, event = first_events()
    more = pd.concat([X, X[:9]]), target(cls, np.r_[time, np.zeros(9)], np.r_[event, np.zeros(9)])
    expected = make(cls).fit(X, target(cls, time, event))
    assert_allclose(curves(make(cls).fit(*more), X[:5]), curves(expected, X[:5]), atol=1e-7)


@each(REGRESSIONS)
def test_constant_and_collinear_columns_are_held_at_zero_with_one_warning(cls):
    X, y = problem(cls)
    clean, wide = make(cls).fit(X, y), X.assign(same=0.1, mix=2 * X["a"] - X["b"] + 5)
    model = one_warning(lambda: make(cls).fit(wide, y), "'same', 'mix'")
    assert not model.coef_[:, 2:].any()
    assert np.isnan(model.coef_se_[:, 2:]).all()
    assert_allclose(
        [model.coef_[:, :2], model.coef_se_[:, :2]], [clean.coef_, clean.coef_se_], rtol=1e-6
    )


@each(REGRESSIONS)
def test_a_separating_column_gives_finite_predictions_a_note_and_one_warning(cls):
    X, time, event = first_events()
    # For the GEE the group must have no events, and be followed for longer than its times.
    safe = (event == 0) & (time > 0.5)
    X, y = X.assign(safe=safe), target(cls, time, event)
    settings = {"times": 0.4} if cls is skcr.PseudoObservationGEE else {}
    model = one_warning(lambda: make(cls, **settings).fit(X, y), "'safe' separates")
    assert np.isfinite(curves(model, X)).all()
    assert "separates" in model.summary().xs("safe", level="term")["note"].iloc[0]
    assert np.isfinite(model.coef_se_[0, :2]).all()


@each([skcr.CauseSpecificCox, skcr.FineGray])
def test_a_column_that_orders_the_times_perfectly_is_named(cls):
    _, time, event = first_events()
    X, y = pd.DataFrame({"rank": time}), target(cls, time, np.minimum(event, 1))
    model = one_warning(lambda: make(cls).fit(X, y), "'rank' separates")
    assert np.isfinite(curves(model, X)).all()


@each(PARAMETRIC)
def test_events_at_time_zero_under_weibull_are_moved_with_one_warning(cls):
    X, time, event = first_events()
    rows = np.flatnonzero(event == 2)[:2]
    y = target(cls, np.where(np.isin(np.arange(len(time)), rows), 0, time), event)
    model = one_warning(lambda: make(cls, baseline="weibull").fit(X, y), "2 event(s) at time 0")
    moved = y.copy()
    if cls is skcr.PlackettDale:
        moved["time"]["0"][rows] = min(y["time"][n][y["time"][n] > 0].min() for n in "01") / 2
    else:
        for field in {"time", "death_time"} & set(y.dtype.names):
            moved[field][rows] = y["time"][y["time"] > 0].min() / 2
    expected = make(cls, baseline="weibull").fit(X, moved)
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-7)
    assert np.isfinite(make(cls, baseline="gompertz").fit(X, y).log_likelihood_)


@each(ESTIMATORS)
def test_bad_input_to_fit_is_refused_with_its_cause(cls):
    X, y = problem(cls)
    model, ones = make(cls), np.ones(len(y))
    spoiled = y.copy()
    (spoiled["time"]["0"] if cls is skcr.PlackettDale else spoiled["time"])[[4, 9]] = np.nan
    cases = [
        ((X, spoiled), r"time.* is missing \(NaN\) in 2 rows; the first is row 4"),
        ((X[:-1], y), "X has 239, y has 240"),
        ((X, y, np.r_[ones[1:], -1]), "sample_weight is negative in 1 row; the first is row 239"),
        ((X, y, ones[1:]), "Lengths differ"),
        ((X, y, 0 * ones), "zero in every row"),
        ((X, y, None, [None, *range(239)]), "cluster is missing"),
        ((X, ones), "not a survival target"),
        ((X, target(cls, np.arange(1.0, 241), 0 * ones)), "no events"),
    ]
    if cls in WITH_COVARIATES:
        cases += [
            ((X.assign(a=np.inf), y), "'a'.*infinite"),
            ((X.assign(a=pd.Timestamp("2020-01-01")), y), "'a'.*days since"),
        ]
    # The learners in these tests take complete numbers only.
    if cls in WITH_COVARIATES and supports_of(cls).table != "raw":
        cases += [
            ((X.assign(a=X["a"].where(X.index != 7)), y), r"'a'.*NaN.*row 7.*SimpleImputer"),
            ((X.assign(a="yes"), y), r"'a'.*text.*astype\(\"category\"\)"),
        ]
    for arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)


@each(ESTIMATORS)
def test_bad_settings_and_bad_input_to_predict_are_refused(cls):
    X, y = problem(cls)
    name = "outcome" if cls is skcr.PlackettDale else "cause"
    with pytest.raises(ValueError, match=rf"{name}=9 is not among.*Use one of [01], "):
        make(cls, **{name: 9}).fit(X, y)
    for setting in {
        "horizon",
        "alpha",
        "l1_ratio",
        "tol",
        "max_iter",
        "link",
        "baseline",
        "ties",
        "robust",
        "covariates",
        "association",
    } & set(make(cls).get_params()):
        with pytest.raises(ValueError, match=setting):
            make(cls, **{setting: -3}).fit(X, y)
    model = make(cls).fit(X, y)
    with pytest.raises(ValueError, match="order"):
        model.predict(X[["a", "b"]])
    for times in (-1, np.nan, [], [[1, 2], [3, 4]]):
        with pytest.raises(ValueError, match="times"):
            curves(model, X, times)


@each([cls for cls in FIRST_EVENTS if cls not in WITH_ENTRY])
def test_delayed_entry_is_refused_where_it_cannot_be_honoured(cls):
    X, time, event = first_events()
    with pytest.raises(ValueError, match="delayed entry"):
        make(cls).fit(X, target(cls, time, event, entry=time / 2))


@each(WITH_ENTRY)
def test_entry_at_zero_changes_no_estimate(cls):
    X, time, event = first_events()
    time = np.ceil(time * 8) / 8
    late, plain = (make(cls).fit(X, target(cls, time, event, entry=e)) for e in (0 * time, None))
    assert_allclose(curves(late, X[:5]), curves(plain, X[:5]), atol=1e-9)


@each(ESTIMATORS)
def test_limits_are_refused_at_once(cls):
    X, y = problem(cls)
    if cls in WITH_COVARIATES:
        with pytest.raises(ValueError, match="1001 levels"):
            make(cls).fit(X.assign(a=pd.Categorical([0] * len(y), range(1001))), y)
    if cls in REGRESSIONS:
        with pytest.raises(ValueError, match="coefficients, and the limit is 10000"):
            make(cls).fit(np.broadcast_to(X["a"].to_numpy()[:, None], (len(y), 10_001)), y)
    model = make(cls).fit(X.to_numpy(), y)
    with pytest.raises(ValueError, match="batches"):
        curves(model, np.zeros((100_000, 2)), np.arange(6000))


@each(ESTIMATORS)
def test_sparse_columns_are_refused_with_the_setting_that_avoids_them(cls):
    X, y = problem(cls)
    with pytest.raises(TypeError, match="sparse_output=False"):
        make(cls).fit(csr_array(X.to_numpy()), y)


def test_a_number_that_names_one_column_and_is_the_position_of_another_is_refused():
    X, y = problem(skcr.FineGray)
    X = X.set_axis([1, 0], axis=1).round()
    for setting in ({"strata": 0}, {"shared": [0]}, {"covariates": {1: [0]}}):
        with pytest.raises(ValueError, match="Give '0' for the first, or '1' for the second"):
            skcr.CauseSpecificCox(**setting).fit(X, y)
    model = skcr.CauseSpecificCox(covariates={1: "0"}).fit(X, y)
    assert (model.coef_[0] != 0).tolist() == [False, True]
    with pytest.raises(ValueError, match="covariates names the column slice"):
        skcr.CauseSpecificCox(covariates={1: slice(1)}).fit(X, y)
