import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcr
from skcr.estimators._from_parameters import from_parameters
from skcr.exceptions import FitWarning
from skcr.tables import regression_table
from skcr.tables._terms import effect_text
from tests.helpers import REGRESSIONS, each, make, problem


def staged(data, levels=("low", "<b>", "$x$")):
    stage = np.array(["low", "<b>", "$x$"])[data.frame.group - 1]
    return data.X.assign(stage=pd.Categorical(stage, levels))


def test_the_text_is_that_of_a_fit_solved_in_r():
    y = skcr.make_target(time=[1, 1, 1, 2, 2, 3, 3, 4, 5, 5], event=[1, 2, 0, 1, 1, 2, 1, 0, 1, 2])
    X = pd.DataFrame({"x": [1, 0, 1, 0, 1, 1, 0, 0, 1, 0]})
    # coxph gives 0.614458 (0.916087), and crr 0.735806 (0.776753).
    models = {"Cox": skcr.CauseSpecificCox().fit(X, y), "FG": skcr.FineGray().fit(X, y)}
    assert regression_table(models, cause=1).loc[(1, "x")].to_dict() == {
        ("Cox", "hazard ratio (95% CI)"): "1.85 (0.31 to 11.13)",
        ("Cox", "p"): "0.502",
        ("Cox", "note"): "",
        ("FG", "subdistribution hazard ratio (95% CI)"): "2.09 (0.46 to 9.57)",
        ("FG", "p"): "0.343",
        ("FG", "note"): "",
    }
    table = regression_table(models["Cox"], cause=1, level=0.9, decimals=1)
    assert table["hazard ratio (90% CI)"].tolist() == ["1.8 (0.4 to 8.3)"]


@each(REGRESSIONS)
def test_every_regression_has_its_summarys_coefficients_and_nothing_else(cls):
    model = make(cls).fit(*problem(cls))
    table, summary = regression_table(model, decimals=4), model.summary()
    summary = summary[summary.index.isin(["a", "b"], level="term")]
    assert table.index.tolist() == summary.index.tolist()
    assert table.iloc[:, 0].tolist() == [
        f"{row.ratio:.4f} ({row.ratio_lower:.4f} to {row.ratio_upper:.4f})"
        for row in summary.itertuples()
    ]


@pytest.mark.parametrize(
    ("model", "measure"),
    [
        (skcr.GompertzCIF(), "subdistribution hazard ratio"),
        (skcr.GompertzCIF(link="logit"), "odds ratio"),
        (skcr.GompertzCIF(link={1: "logit"}), "exp(coefficient)"),
        (skcr.ClaytonJointCR(association=1), "hazard ratio"),
        (skcr.PseudoObservationGEE(link="log", times=0.5), "risk ratio"),
        (skcr.PseudoObservationGEE(link="identity", times=0.5), "risk difference"),
    ],
)
def test_the_heading_says_what_the_link_makes_of_a_coefficient(model, measure):
    table = regression_table(model.fit(*problem(type(model))))
    shown = model.coef_[0, 0] if measure == "risk difference" else np.exp(model.coef_[0, 0])
    assert table[f"{measure} (95% CI)"].iloc[0].startswith(f"{shown:.2f} (")


def test_levels_keep_their_order_and_the_first_with_rows_is_the_reference(data):
    plain = regression_table(skcr.FineGray().fit(staged(data), data.y)).loc[2]
    assert plain.index.tolist() == ["x", "z", "stage: low", "stage: <b>", "stage: $x$"]
    assert plain.loc["stage: low"].tolist() == ["reference", "", ""]
    assert "<b>" not in plain.to_html()
    X = staged(data, ["none", "low", "<b>", "gone", "$x$"])
    table = regression_table(skcr.FineGray().fit(X, data.y)).loc[2]
    assert table.loc[plain.index].to_numpy().tolist() == plain.to_numpy().tolist()
    assert table.loc[["stage: none", "stage: gone"]].iloc[:, 0].tolist() == ["no estimate"] * 2


def test_side_by_side_a_model_is_blank_where_it_lacks_a_term(data):
    X = staged(data)
    small = skcr.CauseSpecificCox(strata="stage", covariates={1: ["z"]}).fit(X, data.y)
    table = regression_table({"small": small, "large": skcr.FineGray().fit(X, data.y)})
    assert table.index.get_level_values("part").tolist() == [1] * 5 + [2] * 5
    assert table.index[table["small", "p"] != ""].tolist() == [(1, "z"), (2, "z"), (2, "x")]
    own = regression_table(small)
    assert table["small"].loc[own.index].to_numpy().tolist() == own.to_numpy().tolist()


def test_a_pipeline_in_a_search_gives_its_names_and_says_that_units_changed(data):
    pipeline = make_pipeline(StandardScaler(), skcr.CauseSpecificCox())
    search = GridSearchCV(pipeline, {"causespecificcox__alpha": [0.01]}, cv=2).fit(data.X, data.y)
    table = regression_table(FrozenEstimator(search), cause=2)
    assert table.index.tolist() == [(2, "x"), (2, "z")]
    assert all("ridge" in note and "after StandardScaler" in note for note in table["note"])


def test_what_has_no_estimate_or_no_interval_says_so(data):
    y = skcr.make_target(time=range(1, 13), event=[1, 1, 2, 1, 0, 1, 2, 0, 1, 2, 0, 0])
    with pytest.warns(FitWarning, match="separates"):
        model = skcr.CauseSpecificCox().fit(np.array([[0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 0]]).T, y)
    text, p, note = regression_table(model).loc[(2, "x0")]
    assert (text, p, "separates" in note) == ("no estimate", "", True)
    lasso = skcr.CauseSpecificCox(alpha=1.0, l1_ratio=1.0).fit(data.X, data.y)
    assert set(regression_table(lasso).iloc[:, 0]) == {"1.00 (no interval)"}


def test_bad_requests_are_refused(data):
    model = skcr.FineGray().fit(data.X, data.y)
    for models, more, message in [
        (skcr.AalenJohansen().fit(data.X, data.y), {}, "no coefficients"),
        (model, {"cause": 3}, "Use one of 1, 2"),
        ([model], {}, "or a dict"),
        (model, {"decimals": -1}, "decimals"),
    ]:
        with pytest.raises(ValueError, match=message):
            regression_table(models, **more)


def test_an_effect_by_period_has_a_row_for_each_beside_the_constant_one(data):
    X = staged(data)
    model = skcr.CauseSpecificCox(time_varying={"x": [1, 2], "stage": [1]}).fit(X, data.y)
    models = {"constant": skcr.CauseSpecificCox().fit(X, data.y), "periods": model}
    table = regression_table(models, cause=1).loc[1]
    assert table.index.tolist() == [
        *["x", "x (0, 1]", "x (1, 2]", "x (2, inf)", "z", "stage: low"],
        *[f"stage: {v}{period}" for v in ("<b>", "$x$") for period in ("", " (0, 1]", " (1, inf)")],
    ]
    shown = [text[:4] for text in table["periods"].iloc[:, 0] if "(" in text]
    assert shown == [f"{ratio:.2f}" for ratio in np.exp(model.coef_[0])]


def test_a_model_from_its_parameters_keeps_every_coefficient(data):
    model = skcr.GompertzCIF(method="weighted").fit(staged(data), data.y)
    copy = regression_table(from_parameters(model, model.params_)).iloc[:, 0]
    shown = [text for text in copy if text != "reference"]
    assert shown == [f"{ratio:.2f} (no interval)" for ratio in np.exp(model.coef_.ravel())]


@pytest.mark.parametrize(
    ("factor", "text"),
    [
        (1e-9, "exp(6.14e+08) (0.00 to exp(2.41e+09))"),
        (-1e-9, "0.00 (0.00 to exp(1.18e+09))"),
    ],
)
def test_a_column_in_tiny_units_has_a_finite_text_and_a_note(factor, text):
    y = skcr.make_target(time=[1, 1, 1, 2, 2, 3, 3, 4, 5, 5], event=[1, 2, 0, 1, 1, 2, 1, 0, 1, 2])
    X = pd.DataFrame({"x": [1, 0, 1, 0, 1, 1, 0, 0, 1, 0]}) * factor
    # coxph gives 0.614458 (0.916087) for the column as it was.
    effect, _, note = regression_table(skcr.CauseSpecificCox().fit(X, y), cause=1).iloc[0]
    assert effect == text and "power of ten" in note


@pytest.mark.parametrize(
    ("numbers", "ratio", "text"),
    [
        (np.log([2e-5, 1e-6, 4e-4]), True, "2.00e-05 (1.00e-06 to 4.00e-04)"),
        ([-2e9, -3e9, -1e9], True, "exp(-2e+09) (exp(-3e+09) to exp(-1e+09))"),
        ([0.003, 0.002, 0.004], False, "3.00e-03 (2.00e-03 to 4.00e-03)"),
        ([0.0, 0.0, 0.0], False, "0.00 (0.00 to 0.00)"),
    ],
)
def test_an_effect_that_is_not_zero_is_never_all_zeros(numbers, ratio, text):
    row = pd.Series(["estimate", *numbers], ["kind", "estimate", "lower", "upper"])
    assert effect_text(row, ratio) == text
