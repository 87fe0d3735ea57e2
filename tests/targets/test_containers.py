"""The same table gives the same answer from pandas, Arrow and polars."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

import skcr
from tests.helpers import TIMES, first_events

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

X, TIME, EVENT = first_events()
Y = skcr.make_target(time=TIME, event=EVENT)
ARM = pd.Categorical(np.where(X["a"] > 0, "active", "placebo"), ["placebo", "active"], ordered=True)
FRAME = pd.DataFrame({"b": X["b"], "arm": ARM})


def arrow(frame):
    return pa.Table.from_pandas(frame)


CONTAINERS = {
    "table": arrow,
    "chunks": lambda frame: pa.concat_tables([arrow(frame)[:7], arrow(frame)[7:]]),
    "batch": lambda frame: arrow(frame).to_batches()[0],
    "table with an index": lambda frame: arrow(frame.set_axis([f"r{i}" for i in frame.index])),
    "pandas on arrow": lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda frame: polars(frame),
    "lazy": lambda frame: polars(frame).lazy(),
}


def polars(frame):
    enums = {name: pl.Enum(frame[name].cat.categories) for name in frame.select_dtypes("category")}
    return pl.DataFrame(frame.to_dict("list")).cast(enums)


@pytest.fixture(params=CONTAINERS)
def container(request):
    return CONTAINERS[request.param]


def test_names_and_the_declared_order_of_levels_are_kept(container):
    expected = skcr.CauseSpecificCox().fit(X.assign(a=X["a"] > 0), Y)
    model = skcr.CauseSpecificCox().fit(container(FRAME), Y)
    assert model.coef_names_.tolist() == ["b", "arm_active"]
    assert_allclose(model.coef_, expected.coef_)
    assert_allclose(model.predict(container(FRAME)), model.predict(FRAME))


def test_targets_weights_clusters_and_groups_come_in_any_container(container):
    weight, cluster = 1 + np.arange(240) % 3, pd.Categorical([f"c{i // 4}" for i in range(240)])
    expected = skcr.FineGray().fit(X, Y, weight, cluster)
    y = container(pd.DataFrame({"time": TIME, "event": EVENT}))
    columns = [container(pd.DataFrame({"v": values})) for values in (weight, cluster, ARM)]
    model = skcr.FineGray().fit(X, y, *columns[:2])
    assert_allclose(model.summary()[["estimate", "se"]], expected.summary()[["estimate", "se"]])
    assert skcr.gray_test(y, columns[2], cause=1).statistic == pytest.approx(
        skcr.gray_test(Y, ARM, cause=1).statistic
    )


def test_an_arrow_table_keeps_the_order_that_pandas_declared_and_sorts_any_other():
    unordered = FRAME.assign(arm=ARM.as_unordered())
    assert skcr.FineGray().fit(arrow(unordered), Y).coef_names_[-1] == "arm_active"
    for rows in (np.argsort(X["a"]), np.argsort(-X["a"])):
        table = pa.table({"arm": pa.array(np.asarray(ARM)[rows]).dictionary_encode()})
        assert skcr.FineGray().fit(table, Y[rows]).coef_names_.tolist() == ["arm_placebo"]


def test_a_missing_level_is_refused_in_arrow_as_in_pandas():
    table = arrow(FRAME.assign(arm=FRAME["arm"].where(FRAME.index != 5)))
    for form in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        with pytest.raises(ValueError, match=r"'arm' of X is missing.*row 5"):
            skcr.FineGray().fit(form, Y)


@pytest.mark.parametrize("rare", ["a rare first", "the rare last"])
def test_a_fold_of_a_polars_frame_may_lack_a_level(rare):
    frame = FRAME.assign(arm=pd.Categorical(np.where(FRAME.index < 3, rare, ARM)))
    table = pl.DataFrame(frame.to_dict("list")).cast({"arm": pl.Categorical})
    folds = [(np.arange(80, 240), np.arange(80))]
    scores = [cross_val_score(skcr.FineGray(), each, Y, cv=folds) for each in (table, frame)]
    assert_allclose(*scores, equal_nan=False)
    model = skcr.FineGray().fit(table[80:], Y[80:])
    with pytest.raises(ValueError, match="unseen category"):
        model.predict(table.with_columns(arm=pl.lit("never declared").cast(pl.Categorical)))
    with pytest.raises(ValueError, match=f"unseen category.*{rare}"):
        skcr.FineGray(strata="arm").fit(table[80:], Y[80:]).predict(table)


def test_aalen_johansen_reads_only_its_strata():
    messy = FRAME.assign(b=np.nan, note="text", day=pd.Timestamp("2020-01-01"), far=np.inf)
    expected, model = (
        skcr.AalenJohansen(strata="arm").fit(each, Y).predict_interval(each, TIMES)
        for each in (FRAME[["arm"]], messy)
    )
    assert_array_equal(model, expected)
    with pytest.raises(ValueError, match="'b' of X is missing"):
        skcr.AalenJohansen(strata="b").fit(messy, Y)


@pytest.mark.parametrize("form", ["({})", "{}-", "−{}"])
def test_a_column_whose_many_negative_numbers_are_text_is_blamed_on_the_first(form):
    cells = ["1.5", *[form.format(2.5)] * 239]
    with pytest.raises(ValueError, match="not a number in 239 rows; the first is row 1"):
        skcr.FineGray().fit(X.assign(a=cells), Y)


@pytest.mark.parametrize("cell", ["−4", "0,4", "<0.1", "n/a"])
@pytest.mark.parametrize("kind", [object, "string", "polars"])
def test_the_cell_that_made_numbers_text_is_named(cell, kind):
    frame = X.assign(a=X["a"].astype(str).where(X.index != 17, cell))
    frame = polars(frame) if kind == "polars" else frame.astype({"a": kind})
    with pytest.raises(ValueError, match=rf"'a'.* in 1 row; the first is row 17 \('{cell}'\)") as e:
        skcr.FineGray().fit(frame, Y)
    assert "astype" not in str(e.value)
    with pytest.raises(ValueError, match=rf"row 17 \('{cell}'\)"):
        skcr.FineGray().fit(X, Y, frame["a"])
