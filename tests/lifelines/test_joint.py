import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skcr
from tests.reference import TIMES, cohort

lifelines = pytest.importorskip("lifelines")
import skcr.lifelines as plugins  # noqa: E402

FRAME = cohort("untied").frame
DF = FRAME.assign(
    status=np.array(["alive", "relapse", "toxic"])[FRAME.event],
    arm=np.where(FRAME.z, "drug", "control"),
    ill=np.where(FRAME.event == 1, "relapse", "alive"),
    onset=FRAME.time.where(FRAME.event == 1),
    dead=FRAME.id % 4 > 0,
    last=FRAME.time + (FRAME.event == 1) * FRAME.end / FRAME.group**2,
    seen=FRAME.event > 0,
).set_axis(np.arange(len(FRAME))[::-1] // 2)
X = pd.DataFrame({"x": FRAME.x, "arm[T.drug]": FRAME.z, "x:arm[T.drug]": FRAME.x * FRAME.z})
FIRST = {"duration_col": "time", "event_col": "status", "censored": "alive", "entry_col": "entry"}
LATE = skcr.make_target(time=DF.time, event=DF.status, censored="alive", entry=DF.entry)
CASES = {
    "GompertzCIF": (FIRST, LATE, {"method": "weighted"}),
    "ClaytonJointCR": (FIRST, LATE, {"association": 2}),
    "CauseSpecificCox": (FIRST, LATE, {"ties": "breslow"}),
    "FineGray": (FIRST, LATE, {}),
    "ShenThallMultistate": (
        {
            "duration_col": "onset",
            "event_col": "ill",
            "censored": "alive",
            "death_col": "dead",
            "death_time_col": "last",
        },
        skcr.make_multistate_target(
            event=DF.ill, time=DF.onset, death=DF.dead, death_time=DF["last"], censored="alive"
        ),
        {"link": 1},
    ),
    "PlackettDale": (
        {"duration_col": ["time", "end"], "event_col": ["seen", "dead"]},
        skcr.make_multivariate_target(event=DF[["seen", "dead"]], time=DF[["time", "end"]]),
        {},
    ),
}
each_fitter = pytest.mark.parametrize("name", CASES)


def fit(name, df=DF, **keywords):
    columns, _, settings = CASES[name]
    return getattr(plugins, f"{name}Fitter")(alpha=0.1, **settings).fit(
        df, **{"formula": "x * arm"} | columns | keywords
    )


@each_fitter
def test_a_fitter_gives_its_estimators_numbers_exactly(name, capsys):
    (_, y, settings), before = CASES[name], DF.copy()
    stored = pickle.dumps(fit(name, weights_col="w", cluster_col="cluster"))
    assert not any(module in stored for module in (b"formulaic", b"pandas", b"skcr.base"))
    fitter, model = (
        pickle.loads(stored),
        getattr(skcr, name)(**settings).fit(X, y, DF.w, DF.cluster),
    )
    pd.testing.assert_frame_equal(DF, before)
    table = model.summary(0.9)
    assert fitter.params_.index.tolist() == table.index.tolist()
    found = fitter.summary[["coef", "exp(coef)", "se(coef)", "coef lower 90%", "p"]]
    assert_array_equal(found, table[["estimate", "ratio", "se", "lower", "p"]])
    assert_array_equal(
        np.c_[fitter.standard_errors_, fitter.confidence_intervals_],
        table[["se", "lower", "upper"]],
    )
    assert (fitter.log_likelihood_, fitter.score(DF)) == (
        model.log_likelihood_,
        model.score(X, y, DF.w),
    )
    survival, expected = (
        fitter.predict_survival_function(DF[:4], TIMES),
        model.predict_survival_function(X[:4], TIMES),
    )
    assert (survival.index.tolist(), survival.columns.tolist()) == (TIMES, DF.index[:4].tolist())
    assert_array_equal(survival.T, expected[:, 0] if name == "PlackettDale" else expected)
    if name != "PlackettDale":
        risk = fitter.predict_cumulative_incidence(DF[:4], TIMES, cause="Relapse")
        assert_array_equal(risk.T, model.predict_cumulative_incidence(X[:4], TIMES)[:, 1])
    fitter.print_summary()
    assert "x:arm[T.drug]" in capsys.readouterr().out
    assert fitter.plot().get_yticklabels()[0].get_text() == "x"
    pytest.importorskip("matplotlib.pyplot").close("all")


@each_fitter
def test_a_missing_column_or_value_is_named(name):
    event = np.ravel(CASES[name][0]["event_col"])[0]
    for df, message in [
        (DF.drop(columns="x"), "no column 'x'"),
        (DF.drop(columns=event), f"no column '{event}'"),
        (DF.assign(arm=DF.arm.where(DF.id != 3)), "'arm' of df is missing.*row 2"),
        (DF.assign(**{event: None}), f"'{event}' of df is missing"),
        (DF.assign(time=-1.0, onset=-1.0), "negative in .* rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(name, df)
    with pytest.raises(ValueError, match="'arm' of df has an unseen category"):
        fit(name).predict_survival_function(DF.assign(arm="other"))
    with pytest.warns(UserWarning, match="collinear"):
        fit(name, DF.assign(twice=2 * DF.x), formula="x + twice")


def test_a_formula_keeps_its_knots_and_levels_for_prediction():
    fitter = fit("CauseSpecificCox", formula="bs(x, df=4) + C(group) + center(end)", strata="s")
    whole = fitter.predict_cumulative_incidence(DF, TIMES)
    assert_allclose(
        pickle.loads(pickle.dumps(fitter)).predict_cumulative_incidence(DF.iloc[5], TIMES),
        whole.iloc[:, [5]],
    )
    with pytest.raises(ValueError, match="cannot be applied"):
        fitter.predict_survival_function(DF.assign(group=9))
    assert fit("FineGray", formula="1").predict_survival_function(DF[:3], 1).shape == (1, 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_with_one_cause_our_cox_is_that_of_lifelines_and_cross_validates_like_it():
    df = cohort("tied").frame[["time", "event", "x", "z"]].assign(event=lambda df: df.event > 0)
    ours, theirs = (
        cls().fit(df, "time", "event")
        for cls in (plugins.CauseSpecificCoxFitter, lifelines.CoxPHFitter)
    )
    assert_allclose(ours.summary[theirs.summary.columns], theirs.summary, rtol=1e-4)
    scores = lifelines.utils.k_fold_cross_validation(
        plugins.GompertzCIFFitter(), df, "time", "event", k=2, seed=0
    )
    assert -3 < min(scores) <= max(scores) < 0
