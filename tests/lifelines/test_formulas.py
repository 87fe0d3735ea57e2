"""The same data gives the same answer from any container, dtype or formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr

pytest.importorskip("lifelines")
from skcr.lifelines import CauseSpecificCoxFitter, GompertzRegressionFitter

X, Y = skcr.datasets.load_mgus2(return_X_y=True)
DF = X.assign(T=Y["time"], E=Y["event"])
BINS = [0, 65, 75, 200]
both_kinds = pytest.mark.parametrize("cls", [CauseSpecificCoxFitter, GompertzRegressionFitter])
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def fit(cls, df, formula):
    if cls is GompertzRegressionFitter:
        return cls().fit(df, "T", "dead", regressors=formula)
    return cls().fit(df, "T", "E", formula=formula)


def table(n=300, **columns):
    return DF[:n].assign(dead=lambda df: df["E"] == 2, **columns)


def survival(fitter, df):
    return fitter.predict_survival_function(df, times=[5.0]).to_numpy()[0]


def test_the_risks_by_stage_from_plain_numbers():
    df = DF.assign(stage=pd.cut(DF["age"], BINS, right=False, labels=[1, 2, 3]))
    fitter = fit(CauseSpecificCoxFitter, df, "stage")
    risk = fitter.predict_cumulative_incidence(pd.DataFrame({"stage": [1, 2, 3]}), 5, cause=2)
    assert_allclose(risk.loc[5], [0.1320, 0.2586, 0.4930], atol=5e-5)


@both_kinds
def test_a_category_at_the_fit_is_one_at_prediction(cls):
    df = table(stage=lambda df: pd.cut(df["age"], BINS, labels=[1, 2, 3]))
    fitter = fit(cls, df, "stage")
    expected = survival(fitter, df.sort_values("age").drop_duplicates("stage"))
    for stage in ([1, 2, 3], [1.0, 2.0, 3.0], pd.Categorical([1, 2, 3], [3, 2, 1])):
        assert_allclose(survival(fitter, pd.DataFrame({"stage": stage})), expected)
    assert_allclose(survival(fitter, pd.Series({"stage": 3, "age": 80.5})), expected[2])
    cut = fit(cls, df.assign(stage=pd.cut(df["age"], BINS)), "stage")
    assert_allclose(survival(cut, pd.DataFrame({"stage": pd.cut([50, 70, 80], BINS)})), expected)
    with pytest.raises(ValueError, match="unseen category"):
        survival(fitter, pd.DataFrame({"stage": [4]}))


@both_kinds
def test_a_number_at_the_fit_is_one_at_prediction(cls):
    fitter, new = fit(cls, table(), "age + C(male)"), table(3)
    assert_allclose(survival(fitter, new.astype("category")), survival(fitter, new))


@both_kinds
@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("age + I(age**2)", lambda df: [df["age"], df["age"] ** 2]),
        ("Q('age')", lambda df: [df["age"]]),
        ("male + age.clip(60, 80)", lambda df: [df["male"], df["age"].clip(60, 80)]),
        ("I((age > 70) & (male == 1))", lambda df: [(df["age"] > 70) * df["male"]]),
    ],
)
def test_a_formula_is_its_columns_in_floats_whatever_the_dtype(cls, formula, columns):
    df = table().astype({"age": float, "male": float})
    by_hand = df.assign(**{f"x{j}": each for j, each in enumerate(columns(df))})
    expected = fit(cls, by_hand, " + ".join(by_hand.filter(regex="^x")))
    narrow = df.astype({"age": "int8", "male": "uint8"})
    fitter = fit(cls, narrow, formula)
    assert_allclose(fitter.params_, expected.params_, rtol=1e-6)
    assert_allclose(survival(fitter, narrow[:4]), survival(expected, by_hand[:4]), rtol=1e-6)


@both_kinds
def test_a_term_that_depends_on_other_rows_or_is_missing_is_refused(cls):
    df = table()
    fitter = fit(cls, df, "I(age - age.mean())")
    assert_allclose(survival(fitter, df), survival(fit(cls, df, "center(age)"), df))
    with pytest.raises(ValueError, match="computed from all the rows"):
        survival(fitter, df[:5])
    with pytest.raises(ValueError, match="term of the formula is missing"):
        fit(cls, df, "np.log(age - 60.5)")


@both_kinds
def test_any_container_keeps_the_declared_order_of_levels(cls):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    levels = ["placebo", "active"]
    df = table(arm=lambda df: pd.Categorical.from_codes(df["male"].astype(int), levels, True))
    arrow = pa.Table.from_pandas(df)
    polars = pl.from_arrow(arrow).with_columns(pl.col("arm").cast(str).cast(pl.Enum(levels)))
    expected = fit(cls, df, "age + arm")
    for other in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), polars, polars.lazy()):
        fitter = fit(cls, other, "age + arm")
        pd.testing.assert_series_equal(fitter.params_, expected.params_)
        assert_allclose(survival(fitter, other), survival(expected, df))


def test_spells_with_id_col_are_their_subjects():
    whole = table().assign(id=np.arange(300), start=0.0)
    cut = whole["T"] / 3
    spells = pd.concat([whole.assign(T=cut, E=0), whole.assign(start=cut)]).drop(columns="dead")
    expected = CauseSpecificCoxFitter(penalizer=0.1).fit(DF[:300], "T", "E", robust=True)
    fitter = CauseSpecificCoxFitter(penalizer=0.1)
    fitter.fit(spells, "T", "E", entry_col="start", id_col="id", robust=True)
    pd.testing.assert_frame_equal(fitter.summary, expected.summary, rtol=1e-6)
    assert fitter.score(spells) == pytest.approx(expected.score(DF[:300]))
