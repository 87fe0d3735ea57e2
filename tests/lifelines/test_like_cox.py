"""With one cause, the Cox fitter is lifelines' own; and each of its names works or says why not."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import skcr

lifelines = pytest.importorskip("lifelines")
pyplot = pytest.importorskip("matplotlib.pyplot")
import skcr.lifelines as plugins  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
RANDOM = np.random.default_rng(0)
DF = pd.DataFrame(
    {
        "x": RANDOM.normal(50, 10, 120),
        "arm": RANDOM.choice(["a", "b", "c"], 120),
        "site": RANDOM.integers(1, 3, 120),
        "sex": RANDOM.choice(["f", "m"], 120),
        "E": RANDOM.random(120) < 0.75,
        "w": RANDOM.integers(1, 4, 120),
    },
    RANDOM.permutation(120) + 1000,
).assign(T=lambda df: RANDOM.exponential(np.exp((50 - df["x"]) / 20)))
NEW = DF[:6]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def both(df=DF, settings=None, **keywords):
    keywords = {"formula": "x + arm"} | keywords
    classes = plugins.CauseSpecificCoxFitter, lifelines.CoxPHFitter
    return [cls(**settings or {}).fit(df, "T", "E", **keywords) for cls in classes]


def same(ours, theirs):
    if isinstance(theirs, pd.DataFrame):
        assert_frame_equal(ours, theirs, rtol=1e-3, atol=1e-4, check_like=True)
    elif isinstance(theirs, pd.Series):
        assert_series_equal(ours, theirs, rtol=1e-3, atol=1e-4, check_dtype=False)
    else:
        assert ours == (pytest.approx(theirs, rel=1e-5) if isinstance(theirs, float) else theirs)


@pytest.mark.parametrize(
    "keywords", [{}, {"strata": "site"}, {"strata": ["site", "sex"]}, {"weights_col": "w"}], ids=str
)
def test_attributes_and_predictions_are_those_of_lifelines(keywords):
    ours, theirs = both(**keywords)
    names = "hazard_ratios_ baseline_hazard_ baseline_cumulative_hazard_ baseline_survival_ "
    names += "durations event_observed weights duration_col event_col weights_col entry_col "
    names += "cluster_col formula strata robust entries label baseline_estimation_method knots"
    weighted = "weights_col" in keywords
    for name in names.split() + ["concordance_index_", "AIC_partial_"] * (not weighted):
        same(getattr(ours, name), getattr(theirs, name))
    assert_allclose(ours.timeline, theirs.timeline)
    for name in ("partial_hazard", "log_partial_hazard", "cumulative_hazard", "median"):
        same(*(getattr(fitter, f"predict_{name}")(NEW) for fitter in (ours, theirs)))
    same(*(fitter.predict_percentile(NEW, p=0.8) for fitter in (ours, theirs)))
    same(*(fitter.predict_median(NEW[:1]) for fitter in (ours, theirs)))
    start, end = ours.timeline[[20, 70]]
    given = {"times": [0.0, end - start], "conditional_after": np.full(6, start)}
    same(*(fitter.predict_cumulative_hazard(NEW, **given) for fitter in (ours, theirs)))
    if not weighted:
        same(*(fitter.log_likelihood_ratio_test().summary for fitter in (ours, theirs)))
        same(*(fitter.score(DF[:60], "log_likelihood") for fitter in (ours, theirs)))


@pytest.mark.filterwarnings("ignore:DataFrame Index is not unique")
@pytest.mark.parametrize("strata", [None, "site"])
def test_residuals_and_the_test_that_lifelines_makes_of_them(strata):
    # lifelines' own residuals fail for a formula with a category.
    df = DF[["T", "E", "x", "w", "site"]]
    ours, theirs = both(df, formula=None, strata=strata)
    for kind in ("martingale", "deviance", "schoenfeld", "scaled_schoenfeld"):
        found, expected = (fitter.compute_residuals(df, kind) for fitter in (ours, theirs))
        assert found.index.equals(expected.index)
        same(found, expected)
    tests = [lifelines.statistics.proportional_hazard_test(each, df) for each in (ours, theirs)]
    assert_allclose(*(test.test_statistic for test in tests), atol=1e-4)
    # Its score residuals are right only for columns of unit variance.
    scaled = DF.assign(x=DF["x"] / DF["x"].std())
    ours, theirs = both(scaled, formula="x", strata=strata)
    for kind in ("score", "delta_beta"):
        same(*(fitter.compute_residuals(scaled, kind) for fitter in (ours, theirs)))


def test_follow_up_ratios_penalties_and_lifelines_helpers():
    df = DF[["T", "E", "x", "site"]]
    fitters = both(df, formula=None)
    same(*(fitter.compute_followup_hazard_ratios(df, [0.5, 2.5]) for fitter in fitters))
    same(*(fitter.predict_partial_hazard(np.array([[40, 1], [60, 2]])) for fitter in fitters))
    calibrate = pytest.importorskip("lifelines.calibration").survival_probability_calibration
    # The mean errors can differ as much as the product limit does from exp(−H).
    gap = np.subtract(*(fitter.predict_survival_function(df, [1.0]) for fitter in fitters))
    assert_allclose(*(calibrate(f, df, 1)[1] for f in fitters), atol=gap.abs().max(axis=None))
    scores = lifelines.utils.k_fold_cross_validation(fitters, df, "T", "E", k=3, seed=0)
    assert_allclose(*scores, rtol=1e-5)
    penalised = both(df, {"penalizer": np.array([0.5, 0.0])}, formula=None)
    assert_allclose(*(fitter.params_ for fitter in penalised), rtol=5e-3)


def test_spells_are_those_of_lifelines_time_varying_fitter():
    whole = DF[["T", "E", "x"]].assign(id=np.arange(120), start=0.0)
    df = pd.concat([whole.assign(T=DF["T"] / 3, E=False), whole.assign(start=DF["T"] / 3, x=-DF.x)])
    columns = {"id_col": "id", "event_col": "E", "start_col": "start", "stop_col": "T"}
    ours = plugins.CauseSpecificCoxFitter().fit(df, **columns)
    theirs = lifelines.CoxTimeVaryingFitter().fit(df, **columns)
    assert_allclose(ours.hazard_ratios_, theirs.hazard_ratios_, rtol=1e-5)
    assert_allclose(*(f.predict_partial_hazard(whole) for f in (ours, theirs)), rtol=1e-4)


def test_partial_effects_are_the_curves_that_lifelines_draws():
    fitters = both()
    axes = [
        f.plot_partial_effects_on_outcome("x", [40, 60], y="cumulative_hazard") for f in fitters
    ]
    for ours, theirs in zip(*(ax.lines for ax in axes), strict=True):
        assert ours.get_label() == theirs.get_label()
        assert_allclose(ours.get_xydata(), theirs.get_xydata(), rtol=1e-3)
    fitter = both(strata="site")[0]
    axes = fitter.plot_partial_effects_on_outcome(["x", "arm"], [[40, "a"], [60, "c"]], cmap="cool")
    assert [ax.get_title() for ax in axes] == ["site=1", "site=2"]
    with pytest.raises(ValueError, match="no column 'w'"):
        fitter.plot_partial_effects_on_outcome("w", [1])


def test_check_assumptions_names_the_covariates_that_fail(capsys):
    rossi = pytest.importorskip("lifelines.datasets").load_rossi()
    fitter = plugins.CauseSpecificCoxFitter().fit(rossi, "week", "arrest")
    assert fitter.check_assumptions(rossi, p_value_threshold=0.05) == []
    failed = [line for line in capsys.readouterr().out.splitlines() if "changes with" in line]
    assert [line.split("'")[1] for line in failed] == ["age", "wexp"]
    axes = fitter.check_assumptions(rossi, show_plots=True, columns=["fin"])
    assert np.shape(axes) == (1, 2)
    assert "looks okay" in capsys.readouterr().out
    with pytest.raises(lifelines.exceptions.ProportionalHazardAssumptionError):
        fitter.check_assumptions(rossi, raise_on_fail=True)
    penalised = plugins.CauseSpecificCoxFitter(penalizer=0.1).fit(rossi, "week", "arrest")
    with pytest.raises(ValueError, match="penalizer=0"):
        penalised.check_assumptions(rossi)


# CoxPHFitter's public names in lifelines 0.30: its methods with some arguments, and attributes.
ROWS = DF.assign(E=DF["E"] * DF["site"], dead=DF["w"] > 1)
ROWS = ROWS.assign(last=ROWS["T"] + (ROWS["E"] > 0) * ROWS["x"] / 50, ill=ROWS["E"] == 1)
METHODS = {
    "check_assumptions": (ROWS,),
    "compute_followup_hazard_ratios": (ROWS, [2]),
    "compute_residuals": (ROWS, "martingale", 2),
    "log_likelihood_ratio_test": (),
    "plot": (),
    "plot_covariate_groups": ("x", [40]),
    "plot_partial_effects_on_outcome": ("x", [40]),
    "print_summary": (),
    "score": (ROWS, "log_likelihood"),
}
PREDICTED = "cumulative_hazard expectation hazard log_partial_hazard median partial_hazard "
PREDICTED += "percentile survival_function"
METHODS |= {f"predict_{name}": (NEW,) for name in PREDICTED.split()}
METHODS |= dict.fromkeys(["fit_interval_censoring", "fit_left_censoring"], (ROWS, "T", "E"))
ATTRIBUTES = """AIC_ AIC_partial_ alpha baseline_cumulative_hazard_ baseline_estimation_method
    baseline_hazard_ baseline_survival_ breakpoints cluster_col concordance_index_
    confidence_intervals_ duration_col durations entries entry_col event_col event_observed formula
    hazard_ratios_ knots l1_ratio label log_likelihood_ model n_baseline_knots params_ penalizer
    regressors robust standard_errors_ strata summary timeline variance_matrix_ weights
    weights_col"""
ALWAYS = {"breakpoints": "piecewise", "n_baseline_knots": "knots=", "model": "estimator_"}
ALWAYS |= {"regressors": "formula"}
ALWAYS |= dict.fromkeys(["fit_interval_censoring", "fit_left_censoring"], "right-censored")
STEPS = {"predict_hazard": "between its jumps"}
SMOOTH = dict.fromkeys(["check_assumptions", "compute_residuals"], "goodness_of_fit")
SMOOTH |= {"AIC_partial_": "Use AIC_"}
SEVERAL_TIMES = SMOOTH | {"compute_followup_hazard_ratios": "several times"}
REFUSED = {
    "CauseSpecificCox": STEPS,
    "FineGray": STEPS
    | dict.fromkeys(["AIC_", "AIC_partial_", "log_likelihood_ratio_test"], "true likelihood"),
    "GompertzCIF": SMOOTH,
    "ClaytonJointCR": SMOOTH,
    "ShenThallMultistate": SEVERAL_TIMES | {"hazard_ratios_": "not a hazard ratio"},
    "PlackettDale": SEVERAL_TIMES,
}


def fit_joint(name):
    cls = getattr(plugins, f"{name}Fitter")
    if name == "PlackettDale":
        return cls(association=1).fit_right_censoring(
            ROWS, ["T", "last"], ["ill", "dead"], formula="x"
        )
    more = {"death_col": "dead", "death_time_col": "last"} if name.startswith("Shen") else {}
    settings = {"association": 2} if name.startswith("Clayton") else {}
    settings = {"link": "logit", "association": 0} if more else settings
    return cls(**settings).fit_right_censoring(ROWS, "T", "E", formula="x", **more)


def test_the_list_has_every_public_name_of_lifelines_cox_fitter():
    theirs = both()[1]
    public = {name for name in [*dir(theirs), *vars(theirs), *dir(type(theirs))] if name[0] != "_"}
    assert public <= {*METHODS, *ATTRIBUTES.split(), "fit", "fit_right_censoring"}


@pytest.mark.filterwarnings("ignore::skcr.exceptions.FitWarning")
@pytest.mark.parametrize("model", REFUSED)
def test_each_name_works_or_is_refused_with_its_reason(model):
    fitter, refused = pickle.loads(pickle.dumps(fit_joint(model))), ALWAYS | REFUSED[model]

    def use(name):
        return getattr(fitter, name)(*METHODS[name]) if name in METHODS else getattr(fitter, name)

    for name in [*METHODS, *ATTRIBUTES.split()]:
        if name in refused:
            with pytest.raises(ValueError, match=refused[name]):
                use(name)
        elif name.startswith(("predict", "baseline_s", "baseline_c", "concordance", "hazard")):
            assert not np.isnan(np.asarray(use(name), dtype=float)).any(), name
        else:
            use(name)


@pytest.mark.parametrize(
    ("settings", "keywords", "message"),
    [
        ({"baseline_estimation_method": "spline"}, {}, "GompertzCIFFitter"),
        ({"penalizer": [1.0, 2.0]}, {}, "one for each of the 3 covariates"),
        ({}, {"fit_options": {"step_size": 0.5}}, "max_iter or tol"),
        ({}, {"stop_col": "T"}, "only one of them"),
    ],
)
def test_an_argument_without_a_meaning_is_refused(settings, keywords, message):
    with pytest.raises(ValueError, match=message):
        plugins.CauseSpecificCoxFitter(**settings).fit(DF, "T", "E", formula="x + arm", **keywords)


def test_lifelines_calibration_is_refused_where_it_would_misread_the_events():
    calibrate = pytest.importorskip("lifelines.calibration").survival_probability_calibration
    df = skcr.datasets.load_melanoma().frame
    fitter = plugins.CauseSpecificCoxFitter().fit(df, "time", "status", formula="age", censored=2)
    with pytest.raises(ValueError, match="CalibrationDisplay"):
        calibrate(fitter, df, 1000)


def test_labels_stay_text_in_every_style_of_summary(capsys):
    df = DF[["T", "E", "x"]].rename(columns={"x": "<b>_%"})
    fitter = plugins.CauseSpecificCoxFitter(label="<i>").fit(df, "T", "E")
    texts = {"ascii": "<b>_%", "html": "&lt;b&gt;_%", "latex": r"$<$b$>$\_\%"}
    for style, text in texts.items():
        fitter.print_summary(3, style=style)
        out = capsys.readouterr().out
        assert text in out
        assert f"{fitter.hazard_ratios_.item():.3f}" in out
        assert ("<i>" in out) == (style == "ascii")
    with pytest.raises(ValueError, match="style='rst'"):
        fitter.print_summary(style="rst")
