"""The data that people really bring, in every lifelines fitter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import each, first_events, one_warning

pytest.importorskip("lifelines")
import skcr.lifelines as plugins

X, TIME, EVENT = first_events(150)
NOISE = np.modf(TIME * 9973)[0]
DF = X.assign(
    T=TIME, E=(EVENT == 1) * 1, last=TIME + (EVENT == 1) * (0.1 + NOISE), dead=NOISE < 0.7
)
FITTERS = [getattr(plugins, name) for name in plugins.__all__ if name.endswith("Fitter")]
FITTERS.remove(plugins.AalenJohansenFitter)  # It takes other arguments, and has its own tests.
UNIVARIATE = [cls for cls in FITTERS if hasattr(cls, "survival_function_at_times")]
SUBCLASSES = [cls for cls in FITTERS if hasattr(cls, "fit_left_censoring")]
REGRESSIONS = [cls for cls in FITTERS if cls not in UNIVARIATE]
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning:lifelines"
)


def fit(cls, df, fitter=None, formula=None, **columns):
    if cls is plugins.ShenThallMultistateFitter:
        columns |= {"death_col": "dead", "death_time_col": "last"}
        return (fitter or cls(link=1)).fit(df, "T", "E", formula=formula, **columns)
    fitter = fitter or cls()
    if cls is plugins.PlackettDaleFitter:
        return fitter.fit(df, ["T", "last"], ["E", "dead"], formula=formula, **columns)
    df = df.drop(columns=["last", "dead"])
    if cls in UNIVARIATE:
        return fitter.fit(df["T"], df["E"], **{k[:-4]: df[v] for k, v in columns.items()})
    return fitter.fit(
        df, "T", "E", **{"regressors" if cls in SUBCLASSES else "formula": formula}, **columns
    )


def survival(fitter, df=DF, times=(0.2, 0.6)):
    if type(fitter) in UNIVARIATE:
        return fitter.survival_function_at_times(np.asarray(times)).to_numpy()
    return fitter.predict_survival_function(df[:3], times=np.asarray(times)).to_numpy()


def spoiled(column, value, rows=(4, 9)):
    values = DF[column].astype(object if isinstance(value, str) else float)
    return DF.assign(**{column: values.mask(DF.index.isin(rows), value)})


@pytest.mark.filterwarnings("ignore:DataFrame Index is not unique")
@each(FITTERS)
def test_storage_and_units_change_nothing_and_the_frame_stays_as_it_was(cls):
    expected = survival(fit(cls, DF))
    nullable = DF.astype("Float64").assign(E=pd.Categorical(DF["E"]))
    df = nullable.set_axis(np.random.default_rng(0).choice(list("abc"), len(DF)))
    before = df.copy()
    assert_allclose(survival(fit(cls, df), df), expected, atol=1e-7)
    pd.testing.assert_frame_equal(df, before)
    raw = DF.assign(b=DF["b"] * 1e-9, a=DF["a"] * 3e4 + 1990)
    raw = raw.assign(**{name: pd.to_timedelta(DF[name] * 64, unit="D") for name in ("T", "last")})
    fitter, days = fit(cls, raw), np.array([0.2, 0.6]) * 64
    for times in (days, pd.to_timedelta(days, unit="D")):
        assert_allclose(survival(fitter, raw, times), expected, atol=1e-5)


@each(FITTERS)
def test_rows_censored_at_time_zero_or_without_weight_add_nothing(cls):
    more = [DF[:4].assign(T=0.0, E=0, last=0.0, dead=False, w=1), DF[:4].assign(w=0)]
    fitter = fit(cls, pd.concat([DF.assign(w=1), *more]), weights_col="w")
    assert_allclose(survival(fitter), survival(fit(cls, DF)), atol=1e-5)


@each([cls for cls in SUBCLASSES if cls.__name__[8] not in "34"])
def test_events_at_time_zero_are_taken_as_the_core_takes_them(cls):
    rows = np.flatnonzero(DF["E"])[:2]
    df = spoiled("T", 0.0, rows)
    if "OddsRate" in cls.__name__:
        fitter = one_warning(lambda: fit(cls, df), "2 event(s) at time 0")
        near = spoiled("T", df["T"][df["T"] > 0].min() / 2, rows)
    else:
        fitter, near = fit(cls, df), spoiled("T", 1e-12, rows)
    assert fitter.log_likelihood_ == pytest.approx(fit(cls, near).log_likelihood_, abs=1e-7)


@each(FITTERS)
def test_a_bad_target_is_refused_by_name_and_the_fitter_stays_as_it_was(cls):
    fitter = fit(cls, DF)
    expected, attributes = survival(fitter), dict(vars(fitter))
    rows = np.flatnonzero(DF["E"])[:2]
    where = rf"(?=.*'T')(?=.*2 rows; the first is row {rows[0]})"
    cases = [(spoiled("T", value, rows), {}, where) for value in (np.nan, np.inf, -1, "1,5")]
    cases += [
        (DF.assign(T=pd.Timestamp("2020-01-01")), {}, "is a date"),
        (spoiled("E", np.nan), {}, "'E'.* is missing.* 2 rows; the first is row 4"),
        (DF.assign(E=0, dead=False, last=TIME), {}, "no events"),
        (DF.assign(E=np.where(DF["E"], "yes", "no")), {}, "'yes'"),
        (DF.assign(w=NOISE - 0.5), {"weights_col": "w"}, "weight is negative"),
        (DF.assign(e=TIME), {"entry_col": "e"}, "entry is at or after|cannot take delayed entry"),
    ]
    if cls in SUBCLASSES:
        cases.append((DF.assign(E=DF["E"] + 1), {}, "'E'.* is neither 0 nor 1"))
    for df, columns, message in cases:
        with pytest.raises(ValueError, match=message):
            fit(cls, df, fitter, **columns)
    assert all(vars(fitter)[name] is value for name, value in attributes.items())
    assert_allclose(survival(fitter), expected)
    with pytest.raises(ValueError, match="times is negative"):
        survival(fitter, times=[-1.0])


@each(REGRESSIONS)
@pytest.mark.parametrize("formula", [None, "b + a"])
def test_a_bad_covariate_is_refused_by_name(cls, formula):
    fitter = fit(cls, DF, formula=formula)
    for df, message in [
        (spoiled("a", np.nan, [1]), "missing"),
        (spoiled("a", np.inf, [1]), "infinite"),
        (DF.assign(a=DF["a"].astype(str).str.replace(".", ",")), "text.*decimal=','"),
        (DF.assign(a=pd.Timestamp("2020-01-01")), "days since"),
    ]:
        with pytest.raises(ValueError, match=f"'a'.*{message}"):
            fit(cls, df, formula=formula)
        with pytest.raises(ValueError, match=f"'a'.*{message}"):
            survival(fitter, df)


@each(REGRESSIONS)
def test_an_unseen_level_is_refused_and_an_extreme_subject_is_not(cls):
    df = DF.assign(g=np.where(DF["a"] > 0, "up", "down"), n=(NOISE * 2).astype(int))
    fitter = fit(cls, df, formula="b + g + C(n)")
    with pytest.raises(ValueError, match=r"'g'.*unseen category.*'down', 'up'"):
        survival(fitter, df.assign(g="other"))
    with pytest.raises(ValueError, match="outside of the nominated levels"):
        survival(fitter, df.assign(n=7))
    extreme = survival(fitter, df[:3].assign(b=[1e6, -1e6, 1e300]), [0, 1, 1e9])
    assert ((extreme >= 0) & (extreme <= 1)).all()
    assert_allclose(survival(fitter, df[df.columns[::-1]]), survival(fitter, df))


@each(REGRESSIONS)
def test_constant_and_collinear_columns_are_held_at_zero_with_one_warning(cls):
    wide = DF.assign(same=0.1, mix=2 * DF["a"] - DF["b"] + 5)
    table = one_warning(lambda: fit(cls, wide), "'same', 'mix'").summary[["coef", "se(coef)"]]
    held = table.index.get_level_values(1).isin(["same", "mix"])
    assert not table["coef"][held].any()
    assert table["se(coef)"][held].isna().all()
    assert_allclose(table[~held], fit(cls, DF).summary[["coef", "se(coef)"]], rtol=1e-5)


@each(REGRESSIONS)
def test_a_separating_column_is_named_and_leaves_predictions_finite(cls):
    df = DF.assign(safe=(DF["E"] == 0) & (TIME > 0.5))
    fitter = one_warning(lambda: fit(cls, df), "'safe' separates")
    assert np.isfinite(survival(fitter, df)).all()


@each([cls for cls in SUBCLASSES if cls in REGRESSIONS])
def test_scores_read_their_rows_as_fit_does_and_no_argument_is_ignored(cls):
    df = DF[["T", "E", "a"]]
    fitter = cls().fit(df, "T", "E")
    as_days = df.assign(T=pd.to_timedelta(TIME, unit="D"))
    assert fitter.score(as_days) == pytest.approx(fitter.log_likelihood_ / len(df))
    with pytest.raises(ValueError, match="neither 0 nor 1"):
        fitter.score(df.assign(E=EVENT))
    with pytest.raises(ValueError, match="ancillary"):
        cls().fit_interval_censoring(df.assign(U=2 * TIME), "T", "U", ancillary=True)
    with pytest.raises(ValueError, match="lower_bound is above upper_bound in 150 rows"):
        cls().fit_interval_censoring(df.assign(U=TIME / 2), "T", "U")
    with pytest.raises(ValueError, match="left-censored at 0"):
        cls().fit_left_censoring(df.assign(T=TIME * df["E"]), "T", "E")
