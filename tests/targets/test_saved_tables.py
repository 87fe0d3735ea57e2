"""A table as spreadsheets and other locales save it gives the clean result, or a useful error."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcr

FRAME = skcr.datasets.load_melanoma().frame
TABLE = pd.DataFrame(
    {
        "years": FRAME["time"] / 365.25,
        "status": FRAME["status"].map({1: "Mélanome", 2: "Vivant", 3: "Autre"}),
        "thickness": FRAME["thickness"],
    }
)


@pytest.fixture(params=["pandas", "polars"])
def read(request):
    def with_pandas(data, sep=",", decimal=".", encoding="utf-8"):
        return pd.read_csv(io.BytesIO(data), sep=sep, decimal=decimal, encoding=encoding)

    def with_polars(data, sep=",", decimal=".", encoding="utf-8"):
        text = io.BytesIO(data.decode(encoding).encode())
        return polars.read_csv(text, separator=sep, decimal_comma=decimal == ",")

    if request.param == "polars":
        polars = pytest.importorskip("polars")
    return with_pandas if request.param == "pandas" else with_polars


def fit(table):
    y = skcr.make_target(time=table["years"], event=table["status"], censored="vivant")
    return skcr.FineGray(cause="mélanome").fit(table[["thickness"]], y).coef_


def saved(table=TABLE, encoding="utf-8", **options):
    return table.to_csv(index=False, **options).encode(encoding)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("options", [{"sep": "\t"}, {"sep": ";", "decimal": ","}])
def test_a_table_read_as_it_was_saved_gives_the_clean_result(read, encoding, options):
    data = saved(encoding=encoding, lineterminator="\r\n", **options)
    assert_allclose(fit(read(data, encoding=encoding, **options)), fit(TABLE))


def test_letter_case_spaces_and_composed_accents_give_the_clean_result(read):
    status = TABLE["status"]
    wide = status.str.replace("V", "Ｖ")
    forms = [status.str.upper(), status + "\u00a0", status.str.normalize("NFD"), wide]
    mixed = np.choose(np.arange(len(status)) % 4, [form.to_numpy() for form in forms])
    assert_allclose(fit(read(saved(TABLE.assign(status=mixed)))), fit(TABLE))


def test_an_unread_decimal_comma_is_named_with_its_remedy(read):
    table = read(saved(sep=";", decimal=","), sep=";")
    with pytest.raises(ValueError, match=r"time \(column 'years'\) is text.*decimal=','"):
        fit(table)
    y = skcr.datasets.load_melanoma().target
    with pytest.raises(ValueError, match=r"'thickness' of X is text.*decimal=','"):
        skcr.FineGray().fit(table[["thickness"]], y)


def test_empty_rows_are_named_and_not_dropped(read):
    with pytest.raises(ValueError, match=r"'status'\) is missing.* 2 rows; the first is row 205"):
        fit(read(saved() + b",,\n,,\n"))


def test_levels_that_differ_only_in_case_are_neither_merged_nor_kept_apart():
    X = pd.DataFrame({"sex": pd.Categorical(np.resize(["male", "female", "Male "], len(TABLE)))})
    with pytest.raises(ValueError, match=r"'sex'.*letter case.*'Male', 'male'.*str.lower"):
        skcr.FineGray().fit(X, skcr.datasets.load_melanoma().target)


@pytest.mark.parametrize("name", [n for n in skcr.datasets.__all__ if n.startswith("load")])
def test_every_bundled_table_survives_a_german_spreadsheet(read, name):
    X, y = getattr(skcr.datasets, name)(return_X_y=True)
    if name in ("load_diabetic", "load_bladder"):
        model, outcomes = skcr.PlackettDale(association=1), y.dtype["time"].names
        columns = {f"{field} {k}": y[field][k] for field in y.dtype.names for k in outcomes}
    else:
        model, columns = skcr.CauseSpecificCox(), {field: y[field] for field in y.dtype.names}
    options = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
    data = saved(X.assign(**columns), **options).decode("utf-16")
    table = read(data.replace("True", "TRUE").replace("False", "FALSE").encode("utf-16"), **options)
    if isinstance(model, skcr.PlackettDale):
        again = skcr.make_multivariate_target(
            **{field: table[[f"{field} {k}" for k in outcomes]] for field in ("event", "time")}
        )
    else:
        again = table[list(columns)]
    assert_allclose(model.fit(table[list(X)], again).coef_, model.fit(X, y).coef_, rtol=1e-9)
