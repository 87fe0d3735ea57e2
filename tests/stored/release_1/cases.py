"""Named fits, and the questions that are put to each. Only public names are used.

`cohort.csv` holds 150 simulated subjects, with several outcomes each. The cases named `suspect_`
are fits whose errors, intervals and criteria the first release got wrong: only their estimates,
predictions and notes are asked for.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skcr

FOLDER = Path(__file__).parent
ANSWERS, PICKLES = FOLDER / "answers.json.xz", FOLDER / "pickles.tar.xz"
TIMES = np.array([0.5, 1.5, 4.0])
# The rows that are predicted for. None of them is extreme.
SUBJECTS = [1, 4]
ORGANS = ["eye", "kidney", "nerve"]

# Data.


@cache
def cohort():
    df = pd.read_csv(FOLDER / "cohort.csv")
    stages = ["low", "mid", "high"]
    return df.assign(
        stage=pd.Categorical(df["stage"], stages),
        grade=pd.Categorical(df["stage"], ["low", "unseen", "mid", "high"]),
        age_in_months=12 * df["age"],
        constant=1.0,
        kept=df["count"] * (df.index % 7 != 0),
        household="house " + df["family"].astype(str),
        failed=(df["event"] > 0) * 1,
        tied_time=np.ceil(4 * df["time"]) / 4,
        early_time=df["time"].where(df["time"].rank() > 3, 0.0),
        label=df["event"].map({0: "alive", 1: "relapse", 2: "death"}),
        code=df["three_event"].map({0: -1, 1: 99, 2: 0, 3: 7}),
        ill_label=df["ill_event"].map({0: "none", 1: "local", 2: "distant"}),
        ill=(df["ill_event"] > 0) * 1,
        # No one with this mark fails from cause 2.
        spared=((df["event"] != 2) & (df.index % 4 == 0)) * 1,
    )


def entered():
    return cohort().query("entry < time").reset_index(drop=True)


def large():
    """3,600 distinct rows: the cohort 24 times, with ages and times moved a little."""
    df = pd.concat([cohort()] * 24, ignore_index=True)
    first, second = (df.index.to_numpy() * step % 1009 / 1009 - 0.5 for step in (389, 617))
    times = {name: df[name] * (1 + 0.4 * second) for name in ("time", "hump_time", "latent_time")}
    return df.assign(age=df["age"] + 4 * first, **times)


def twelve():
    return pd.DataFrame(
        {
            "time": np.arange(1.0, 13.0) / 2,
            "event": [1, 1, 2, 1, 0, 1, 2, 0, 1, 2, 0, 0],
            "treat": [0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 0],
        }
    )


def first_events(time="time", event="event", censored=0, **more):
    def target(df):
        columns = {name: df[column] for name, column in more.items()}
        return skcr.make_target(time=df[time], event=df[event], censored=censored, **columns)

    return target


def states(event="ill_event", censored=0, same_day=False):
    def target(df):
        sudden = same_day & (df["ill"] == 1) & (df["death"] == 1) & (df.index % 25 == 0)
        return skcr.make_multistate_target(
            event=df[event],
            time=df["ill_time"],
            death=df["death"],
            death_time=df["death_time"].mask(sudden, df["ill_time"]),
            censored=censored,
        )

    return target


def linked(df):
    """Times before and after the event that depend on each other more than FGM's copula allows."""
    ill = df["eye_event"] == 1
    return skcr.make_multistate_target(
        event=ill * 1,
        time=df["eye_time"],
        death=df["kidney_event"],
        death_time=df["eye_time"] + ill * df["kidney_time"],
    )


def organs(count):
    def target(df):
        event, time = (df[[f"{o}_{kind}" for o in ORGANS[:count]]] for kind in ("event", "time"))
        return skcr.make_multivariate_target(event=event, time=time, names=ORGANS[:count])

    return target


# Gompertz incidence curves, which level off well below a total of 1.
DIRECT = first_events()
THREE = first_events("three_time", "three_event")
# Gompertz incidence curves that reach a total of 1, without censoring.
FULL = first_events("full_time", "full_event")
# The first cause's hazard has a peak.
HUMP = first_events("hump_time", "hump_event")
# Latent times with a Clayton copula. Label 3 is for two that nearly coincide.
LATENT, BOTH = (first_events("latent_time", name) for name in ("latent_event", "both_event"))
TIED, AT_ZERO = first_events("tied_time"), first_events("early_time")
TEXT = first_events(event="label", censored="alive")
CODES = first_events("three_time", "code", censored=-1)
ONE_CAUSE = first_events(event="failed")
ONE_ILLNESS, TWO_ILLNESSES = states("ill"), states()

# Cases.


@dataclass(frozen=True)
class Case:
    """An estimator, or something that holds one, and what it is fitted to."""

    make: Callable
    target: Callable = DIRECT
    columns: tuple | None = ("age", "treat")
    table: Callable = cohort
    # Arguments of `fit`. Those of an estimator are given as the columns that hold them.
    arguments: dict = field(default_factory=dict)
    array: bool = False
    # The likelihood is nearly flat: answers agree to 1e-4, and terms that run off are left out.
    ridge: bool = False
    suspect: bool = False
    fitted: bool = True
    stored: bool = True
    needs: str | None = None
    # Questions to which the first release's answer is known to be wrong.
    without: tuple = ()

    def data(self):
        df = self.table()
        X = None if self.columns is None else df[list(self.columns)]
        more = {name: df[column].to_numpy() for name, column in self.arguments.items()}
        return X.to_numpy() if self.array else X, self.target(df), more

    def fit(self, model):
        X, y, more = self.data()
        return model.fit(X, y, **more)

    def build(self):
        return self.fit(self.make()) if self.fitted else self.make()


@dataclass(frozen=True)
class FitterCase(Case):
    """A fitter in lifelines' style. `roles` are the columns that its `method` takes first."""

    roles: tuple = ("time", "event")
    method: str = "fit"
    needs: str = "lifelines"

    def frame(self):
        return self.table()[list(self.columns)]

    def fit(self, model):
        if self.columns is not None:
            return getattr(model, self.method)(self.frame(), *self.roles, **self.arguments)
        df = self.table()
        more = {name: df[column] for name, column in self.arguments.items()}
        return getattr(model, self.method)(*(df[name] for name in self.roles), **more)


def named(path):
    """A class that is looked up only when it is called, since its package may be missing."""
    module, _, name = path.rpartition(".")
    return lambda *args, **kwargs: getattr(importlib.import_module(module), name)(*args, **kwargs)


def cases_of(name, usual_target=DIRECT, **usual):
    """A maker of cases, which passes on to the estimator the keywords that `Case` does not take."""

    def case(target=usual_target, **keywords):
        own = {key: keywords.pop(key) for key in set(keywords) & set(Case.__dataclass_fields__)}
        fit = {key: keywords.pop(key) for key in set(keywords) & {"sample_weight", "cluster"}}
        make = partial(named(f"skcr.{name}"), **usual | keywords)
        return Case(make, target, arguments=fit, **own)

    return case


aalen, cox = cases_of("AalenJohansen"), cases_of("CauseSpecificCox")
fine_gray, gee = cases_of("FineGray"), cases_of("PseudoObservationGEE")
direct, clayton = cases_of("GompertzCIF"), cases_of("ClaytonJointCR", LATENT)
shen, dale = cases_of("ShenThallMultistate", ONE_ILLNESS), cases_of("PlackettDale", organs(2))

ENTRY = {"target": first_events(entry="entry"), "table": entered}
WIDE = {"columns": ("age", "treat", "marker", "noise")}
COLLINEAR = {"columns": ("age", "treat", "age_in_months", "constant")}
EMPTY_LEVEL = {"columns": ("age", "grade")}
STAGED = {"columns": ("age", "treat", "stage")}
NO_X = {"columns": None}

CASES = {
    "aalen": aalen(**NO_X),
    "aalen_ties_text_strata": aalen(TIED, columns=("age", "sex"), strata="sex"),
    "aalen_two_strata": aalen(columns=("site", "sex"), strata=["site", "sex"]),
    "aalen_entry": aalen(**ENTRY, **NO_X),
    "aalen_frequencies": aalen(TEXT, sample_weight="kept", cause="relapse", horizon=2.0),
    "aalen_clusters": aalen(sample_weight="share", cluster="family"),
    "aalen_robust_time_zero": aalen(AT_ZERO, sample_weight="share", robust=True),
    "aalen_multistate": aalen(TWO_ILLNESSES, **NO_X),
    "aalen_absent_cause": aalen(causes=[1, 2, 5], **NO_X),
    "cox": cox(),
    "cox_age": cox(columns=("age",)),
    "cox_no_X": cox(**NO_X),
    "cox_one_cause": cox(ONE_CAUSE),
    "cox_array": cox(CODES, array=True, cause=7, horizon=2.0),
    "cox_efron": cox(TIED, sample_weight="count"),
    "cox_breslow": cox(TIED, ties="breslow", sample_weight="kept"),
    "cox_categories": cox(**STAGED),
    "cox_empty_level": cox(TEXT, **EMPTY_LEVEL),
    "cox_numeric_strata": cox(columns=("age", "site", "treat"), strata="site"),
    "cox_two_strata": cox(columns=("age", "sex", "treat"), strata=["sex", "treat"]),
    "cox_clusters": cox(cluster="household", without=("proportionality_test",)),
    "cox_fractional": cox(sample_weight="share"),
    "cox_robust": cox(sample_weight="share", robust=True),
    "cox_entry": cox(**ENTRY),
    "cox_ridge": cox(**WIDE, alpha=0.1),
    "cox_lasso": cox(**WIDE, alpha=0.04, l1_ratio=1.0),
    "cox_covariates": cox(covariates={2: ["treat"]}),
    "cox_shared": cox(shared="age"),
    "cox_proportional": cox(TIED, proportional_baselines=True, shared=["age"]),
    "cox_exponential": cox(product_limit=False),
    "cox_absent_cause": cox(causes=[1, 2, 5]),
    "cox_multistate": cox(states("ill_label", "none")),
    "cox_collinear": cox(**COLLINEAR),
    "cox_time_zero": cox(AT_ZERO),
    "fine_gray": fine_gray(),
    "fine_gray_age": fine_gray(columns=("age",)),
    "fine_gray_no_X": fine_gray(**NO_X),
    "fine_gray_breslow": fine_gray(TIED, sample_weight="kept"),
    "fine_gray_efron": fine_gray(TIED, ties="efron", array=True),
    "fine_gray_text_strata": fine_gray(columns=("age", "sex", "treat"), strata="sex"),
    "fine_gray_empty_level": fine_gray(TEXT, **EMPTY_LEVEL, cause="relapse"),
    "fine_gray_clusters": fine_gray(cluster="family", without=("proportionality_test",)),
    "fine_gray_robust": fine_gray(sample_weight="share", robust=True),
    "fine_gray_entry": fine_gray(**ENTRY),
    "fine_gray_censor_time": fine_gray(first_events(censor_time="censor_time")),
    "fine_gray_cox_censoring": fine_gray(censoring="cox"),
    "fine_gray_elastic_net": fine_gray(**WIDE, alpha=0.06, l1_ratio=0.5),
    "fine_gray_covariates": fine_gray(THREE, covariates={1: ["age"], 3: []}),
    "fine_gray_absent_cause": fine_gray(AT_ZERO, causes=[1, 2, 5]),
    "fine_gray_multistate": fine_gray(ONE_ILLNESS, **COLLINEAR),
    "gee": gee(),
    "gee_log": gee(link="log", times=[1.0, 3.0], sample_weight="kept"),
    "gee_logit": gee(TEXT, link="logit", times=2.0, **EMPTY_LEVEL),
    "gee_identity": gee(TIED, link="identity", times=[1.0, 3.0], cluster="family"),
    "gee_ridge": gee(times=[1.0, 3.0], alpha=0.02, sample_weight="share", robust=True),
    "gee_absent_cause": gee(times=[1.0, 3.0], causes=[1, 2, 5], covariates={2: ["age"]}),
    "gee_no_X": gee(times=[1.0, 3.0], **NO_X),
    "direct": direct(),
    "direct_age": direct(columns=("age",)),
    "direct_no_X": direct(**NO_X),
    "direct_unconstrained": direct(constrained=False, array=True),
    "direct_binding": direct(FULL),
    "direct_binding_no_X": direct(FULL, **NO_X),
    "direct_exponential": direct(ONE_CAUSE, baseline="exponential"),
    "direct_weibull": direct(ONE_CAUSE, baseline="weibull"),
    "direct_weibull_time_zero": direct(AT_ZERO, baseline={1: "weibull", 2: "gompertz"}),
    "direct_hump": direct(HUMP),
    "direct_gompertz3": direct(HUMP, baseline={1: "gompertz3", 2: "gompertz"}),
    "direct_gompertz4": direct(HUMP, baseline={1: "gompertz4", 2: "gompertz"}),
    "direct_logit": direct(TEXT, link="logit", cause="relapse", horizon=2.0),
    "direct_links_by_part": direct(CODES, link={0: 0.5, 7: "logit", 99: "cloglog"}),
    "direct_link_on_bound": direct(link={1: "estimate", 2: "cloglog"}),
    "direct_entry": direct(**ENTRY),
    "direct_frequencies": direct(sample_weight="kept", **EMPTY_LEVEL),
    "direct_fractional": direct(AT_ZERO, sample_weight="share"),
    "direct_clusters": direct(sample_weight="share", cluster="family"),
    "direct_lasso": direct(**WIDE, alpha=0.04, l1_ratio=1.0),
    "direct_covariates": direct(covariates={2: ["treat"]}, robust=True),
    "direct_absent_cause": direct(causes=[1, 2, 5], **COLLINEAR),
    "direct_large": direct(
        HUMP, baseline={1: "gompertz3", 2: "gompertz"}, table=large, stored=False
    ),
    "clayton": clayton(),
    "clayton_independent": clayton(association=1.0),
    "clayton_fixed": clayton(association=2.0, baseline="weibull", link="logit", robust=True),
    "clayton_negative": clayton(DIRECT, association=0.5, **NO_X),
    "clayton_both": clayton(BOTH, both=3, association=2.5),
    "clayton_three_causes": clayton(THREE, association=1.5, sample_weight="kept"),
    "clayton_entry": clayton(**ENTRY, association=2.0, alpha=0.05),
    "clayton_multistate": clayton(ONE_ILLNESS, association=1.0, baseline="weibull"),
    "shen": shen(),
    "shen_logit": shen(link="logit"),
    "shen_independent": shen(link="logit", association=0.0),
    "shen_lagakos": shen(baseline="exponential", link="cloglog", association=0.0, **NO_X),
    "shen_plackett": shen(link="logit", copula="plackett", cluster="family"),
    "shen_on_bound": shen(linked, link="logit", **NO_X),
    "shen_two_events": shen(
        states("ill_label", "none"),
        link=0.5,
        association={"local": "estimate", "distant": -0.3},
        covariates={"death": ["age"], "after local": []},
    ),
    "shen_same_day": shen(
        states("ill", same_day=True),
        baseline="gompertz",
        link="cloglog",
        copula="plackett",
        association=2.0,
        sample_weight="kept",
        alpha=0.05,
    ),
    "dale": dale(),
    "dale_age": dale(columns=("age",)),
    "dale_three": dale(organs(3), link="logit", outcome="kidney", sample_weight="kept"),
    "dale_two_stage": dale(organs(3), method="two_stage", cluster="family"),
    "dale_fixed": dale(association=3.0, baseline={"eye": "gompertz", "kidney": "weibull"}),
    "dale_estimated_link": dale(link="estimate", **NO_X),
    "dale_elastic_net": dale(**WIDE, alpha=0.06, l1_ratio=0.5, covariates={"kidney": ["treat"]}),
    "regressor": Case(lambda: skcr.PseudoObservationRegressor(LinearRegression())),
    "regressor_weights": Case(
        lambda: skcr.PseudoObservationRegressor(Ridge(), times=[1.0, 3.0], cause="relapse"),
        TEXT,
        **STAGED,
        arguments={"sample_weight": "count"},
    ),
    "learner_sksurv": Case(
        lambda: skcr.CauseSpecificLearner(
            named("sksurv.linear_model.CoxPHSurvivalAnalysis")(alpha=0.1, tol=1e-14)
        ),
        **STAGED,
        needs="sksurv",
    ),
    "learner_lifelines": Case(
        lambda: skcr.CauseSpecificLearner(named("lifelines.CoxPHFitter")(penalizer=0.01)),
        needs="lifelines",
    ),
    "pipeline": Case(
        lambda: make_pipeline(
            make_column_transformer(
                (StandardScaler(), ["age", "treat"]), (OneHotEncoder(drop="first"), ["stage"])
            ),
            skcr.FineGray(cause=2),
        ),
        **STAGED,
    ),
    "search": Case(
        lambda: GridSearchCV(
            make_pipeline(StandardScaler(), skcr.CauseSpecificCox()),
            {"causespecificcox__alpha": [0.01, 1.0]},
            scoring=skcr.metrics.make_scorer("integrated_brier", cause=1, times=TIMES),
            cv=skcr.model_selection.CauseStratifiedKFold(2, shuffle=True, random_state=0),
        )
    ),
    "suspect_cox_separation": cox(columns=("treat",), table=twelve, ridge=True),
    "suspect_fine_gray_separation": fine_gray(columns=("age", "spared"), ridge=True),
    "suspect_direct_separation": direct(columns=("age", "spared"), ridge=True),
    "suspect_cox_not_converged": cox(max_iter=1),
    "suspect_direct_not_converged": direct(max_iter=1),
    "suspect_gompertz4_ridge": direct(
        first_events("eye_time", "eye_event"), baseline="gompertz4", **NO_X, ridge=True
    ),
    "suspect_both_runs_off": clayton(BOTH, both=3, baseline="exponential", ridge=True),
    "suspect_link_runs_off": direct(
        THREE,
        baseline="weibull",
        link={2: "estimate"},
        columns=("treat",),
        table=lambda: cohort()[:60],
        ridge=True,
    ),
    "suspect_association_runs_off": clayton(DIRECT, **NO_X, ridge=True),
}
CASES |= {name: replace(CASES[name], suspect=True) for name in CASES if "suspect_" in name}
CASES |= {
    f"unfitted_{name}": replace(CASES[name], fitted=False)
    for name in (
        *("aalen_two_strata", "cox_proportional", "fine_gray_elastic_net", "gee_log"),
        *("direct_links_by_part", "clayton_both", "shen_lagakos", "dale_fixed"),
        *("regressor_weights", "learner_sksurv"),
    )
}


@cache
def windows():
    """One event type, seen late, or only at half-yearly visits."""
    df = cohort()
    time, seen = df["eye_time"], df["eye_event"] == 1
    return df.assign(
        left_time=time.clip(lower=1.0),
        left_event=(time >= 1.0) * 1,
        lower=(np.floor(2 * time) / 2).where(seen, time),
        upper=(np.floor(2 * time) / 2 + 0.5).where(seen, np.inf),
        eye_entry=df["entry"].where(df["entry"] < time, 0.0),
        hump=(df["hump_event"] == 1) * 1,
    )


def fitter(name, columns=None, roles=("time", "event"), parameters=None, **keywords):
    own = {key: keywords.pop(key) for key in set(keywords) & {"method", "table", "ridge"}}
    make = partial(named(f"skcr.lifelines.{name}Fitter"), **parameters or {})
    own = {"table": windows, "arguments": keywords} | own
    return FitterCase(make, columns=columns, roles=roles, **own)


FRAME = ("time", "event", "age", "treat")
EYE, PEAKED = ("eye_time", "eye_event"), ("hump_time", "hump")
LEFT = {"roles": ("left_time", "left_event"), "method": "fit_left_censoring"}
INTERVAL = {"roles": ("lower", "upper"), "method": "fit_interval_censoring"}

CASES |= {
    "fitter_direct": fitter(
        "GompertzCIF", (*FRAME, "site"), formula="center(age) + C(site)", parameters={"alpha": 0.1}
    ),
    "fitter_clayton": fitter(
        "ClaytonJointCR",
        (*FRAME, "count"),
        weights_col="count",
        parameters={"association": 2.0, "penalizer": 0.02},
    ),
    "fitter_cox_spline": fitter(
        "CauseSpecificCox", (*FRAME, "sex"), formula="bs(age, df=3) + treat", strata="sex"
    ),
    "fitter_cox_entry": fitter(
        "CauseSpecificCox",
        (*FRAME, "entry", "stage", "family"),
        table=entered,
        entry_col="entry",
        cluster_col="family",
    ),
    "fitter_fine_gray": fitter(
        "FineGray",
        ("time", "label", "age", "sex", "share"),
        ("time", "label"),
        {"cause": "relapse"},
        formula="center(age) * C(sex)",
        censored="alive",
        weights_col="share",
        robust=True,
    ),
    "fitter_shen": fitter(
        "ShenThallMultistate",
        ("ill_time", "ill", "death", "death_time", "age", "treat"),
        ("ill_time", "ill"),
        {"link": "logit"},
        death_col="death",
        death_time_col="death_time",
        formula="center(age) + treat",
    ),
    "fitter_dale": fitter(
        "PlackettDale",
        (*EYE, "kidney_time", "kidney_event", "stage"),
        (["eye_time", "kidney_time"], ["eye_event", "kidney_event"]),
        names=["eye", "kidney"],
        formula="C(stage)",
    ),
    "subclass_gompertz": fitter("Gompertz", roles=("time", "failed"), weights="count"),
    "subclass_gompertz_entry": fitter("Gompertz", roles=EYE, entry="eye_entry"),
    "subclass_gompertz_left": fitter("Gompertz", **LEFT),
    "subclass_gompertz3": fitter("Gompertz3", roles=PEAKED),
    "subclass_gompertz4": fitter("Gompertz4", roles=PEAKED),
    "subclass_odds_rate": fitter("OddsRate", roles=EYE),
    "subclass_odds_rate_interval": fitter("OddsRate", **INTERVAL),
    "subclass_gompertz_regression": fitter(
        "GompertzRegression", (*EYE, "age", "eye_entry"), EYE, entry_col="eye_entry"
    ),
    "subclass_gompertz_regression_interval": fitter(
        "GompertzRegression", ("lower", "upper", "treat"), **INTERVAL
    ),
    "subclass_gompertz_regression_left": fitter(
        "GompertzRegression", ("left_time", "left_event", "treat"), **LEFT
    ),
    "subclass_odds_rate_regression": fitter(
        "OddsRateRegression",
        (*EYE, "age", "sex"),
        EYE,
        regressors={"scale_": "center(age) + C(sex)", "shape_": "1", "link_": "1"},
    ),
}

# Questions. Each is a function without arguments, so that one that raises can be named.

COEFFICIENTS = ["coef_", "coef_se_", "coef_names_"]
CRITERIA = ["log_likelihood_", "aic_", "bic_"]
ATTRIBUTES = {
    "AalenJohansen": ["causes_"],
    "CauseSpecificCox": ["causes_", *COEFFICIENTS, *CRITERIA],
    "CauseSpecificLearner": ["causes_"],
    "ClaytonJointCR": ["causes_", "association_", *COEFFICIENTS, *CRITERIA],
    "FineGray": ["causes_", *COEFFICIENTS, "log_likelihood_"],
    "GompertzCIF": ["causes_", *COEFFICIENTS, *CRITERIA],
    "PlackettDale": ["outcomes_", "association_", *COEFFICIENTS, *CRITERIA],
    "PseudoObservationGEE": ["causes_", *COEFFICIENTS],
    "PseudoObservationRegressor": ["causes_"],
    "ShenThallMultistate": [
        *("causes_", "parts_", "association_", "n_same_day_deaths_"),
        *COEFFICIENTS,
        *CRITERIA,
    ],
}
COPULAS = {"ClaytonJointCR", "PlackettDale", "ShenThallMultistate"}


def ask(model, name, *args, **kwargs):
    return lambda: getattr(model, name)(*args, **kwargs)


def attributes(model, names):
    return {name: partial(getattr, model, name) for name in names}


def methods(model, names, *args, **kwargs):
    return {name: ask(model, name, *args, **kwargs) for name in names}


def some(X, rows=SUBJECTS):
    return None if X is None else X[rows] if isinstance(X, np.ndarray) else X.iloc[rows]


def digest(values):
    """A few rows of a long result, and two sums that depend on every row."""
    values = np.asarray(values, dtype=float)
    ramp = np.linspace(0.0, 1.0, len(values))
    return {"rows": values[:3], "size": np.abs(values).mean(axis=0), "ramp": values.T @ ramp}


def predictions(model, new):
    kind = type(model).__name__
    found = methods(model, ["predict"], new)
    curves = ["predict_survival_function"]
    curves += ["predict_cumulative_incidence"] * (kind != "PlackettDale")
    if kind in ("AalenJohansen", "CauseSpecificCox"):
        curves += ["predict_cumulative_hazard"]
    elif kind == "GompertzCIF":
        curves += ["predict_hazard"]
        found |= methods(model, ["predict_cure_fraction", "predict_hazard_peak"], new)
        found["cause_specific_hazard"] = ask(model, "predict_hazard", new, TIMES, "cause_specific")
    elif kind == "ClaytonJointCR":
        curves += ["predict_marginal_survival"]
        found |= methods(model, ["predict_cure_fraction"], new)
    elif kind == "ShenThallMultistate":
        curves += ["predict_overall_survival", "predict_state_probabilities"]
        after = {"event": model.parts_[1], "event_time": 1.0}
        found |= methods(model, ["predict_residual_survival"], new, TIMES, **after)
        found |= methods(model, ["predict_residual_life"], new, **after)
        found["mean_life"] = ask(model, "predict_residual_life", new, **after, statistic="mean")
    elif kind == "PlackettDale":
        given = {"outcome": "kidney", "given": "eye", "given_time": 1.0}
        conditional = partial(ask, model, "predict_conditional_survival", new, TIMES, **given)
        found |= methods(model, ["predict_joint_survival"], new, TIMES, outcomes=("kidney", "eye"))
        found |= {"given_event": conditional(), "given_no_event": conditional(given_event=False)}
    return found | methods(model, curves, new, TIMES)


def estimator_questions(model, case):
    X, y, more = case.data()
    kind, new, weight = type(model).__name__, some(X), more.get("sample_weight")
    found = attributes(model, ["params_", "converged_", "times_", "horizon_", *ATTRIBUTES[kind]])
    found |= predictions(model, new)
    if case.suspect:
        unsure = ["coef_se_", *CRITERIA] + ["coef_", "association_"] * case.ridge
        found["notes"] = lambda: model.summary()["note"]
        return {name: question for name, question in found.items() if name not in unsure}
    if kind == "CauseSpecificCox" and X is not None and len(model.causes_) > 1:
        # The first release took one n with `shared` and another without it.
        del found["bic_"]
    found |= attributes(model, ["covariance_"] + ["n_features_in_"] * (X is not None))
    found |= attributes(model, ["feature_names_in_"] * isinstance(X, pd.DataFrame))
    found |= {"summary": ask(model, "summary"), "score": ask(model, "score", X, y, weight)}
    if kind not in ("CauseSpecificLearner", "PseudoObservationRegressor"):
        found["predict_interval"] = ask(model, "predict_interval", new, TIMES, level=0.9)
    if "coef_" in found and X is not None and not model.alpha:
        found["wald_test"] = lambda: wald_test(model)
    if kind in COPULAS:
        found["association_summary"] = ask(model, "association_summary")
    if kind in COPULAS or kind == "GompertzCIF":
        found["log_likelihood"] = lambda: digest(model.log_likelihood(X, y))
        found["sample"] = ask(model, "sample", some(X, [1, 4] * 3), follow_up=6.0, random_state=0)
    if kind in ("CauseSpecificCox", "FineGray"):
        for name in ["martingale"] + ["score", "schoenfeld", "dfbeta"] * (X is not None):
            found[f"residuals_{name}"] = lambda name=name: digest(model.residuals(X, y, kind=name))
        if X is not None and not model.alpha:
            found["proportionality_test"] = lambda: skcr.inference.proportionality_test(model, X, y)
    return found


def wald_test(model):
    """Test that the first coefficient with an error is 0, in every part that estimates it."""
    index = model.summary()["se"].dropna().index
    column = next(term for _, term in index if not term.startswith("("))
    return outcome(skcr.inference.wald_test(model, [pair for pair in index if pair[1] == column]))


def outcome(test, names=("statistic", "df", "pvalue", "note")):
    return {name: getattr(test, name) for name in names}


def composite_questions(model, case):
    X, y, _ = case.data()
    found = {"predict": ask(model, "predict", some(X)), "score": ask(model, "score", X, y)}
    found["incidence"] = lambda: skcr.predict_cumulative_incidence(model, some(X), TIMES)
    if isinstance(model, GridSearchCV):
        found |= attributes(model, ["best_params_", "best_score_"])
        found["scores"] = lambda: [model.cv_results_[f"split{k}_test_score"] for k in range(2)]
        found["folds"] = lambda: [test[:10] for _, test in model.cv.split(X, y)]
        return found | {"summary": lambda: model.best_estimator_[-1].summary()}
    found["proportionality_test"] = lambda: skcr.inference.proportionality_test(model, X, y)
    return found | {"summary": lambda: model[-1].summary()}


def fitter_questions(model, case):
    kind = type(model).__name__.removesuffix("Fitter")
    found = attributes(model, ["summary", "variance_matrix_", "log_likelihood_"])
    found |= attributes(model, ["AIC_"] * (kind != "FineGray"))
    if case.columns is None:
        curves = ("survival_function", "cumulative_hazard", "hazard", "density")
        found |= methods(model, [f"{name}_at_times" for name in curves], TIMES)
        found |= attributes(model, ["BIC_", "median_survival_time_"])
        for name in ("confidence_interval_survival_function_", "conditional_time_to_event_"):
            found[name] = lambda name=name: getattr(model, name).iloc[5::40].to_numpy()
        return found | {"percentile": ask(model, "percentile", 0.8)}
    df = case.frame()
    new, curves = some(df), ["predict_survival_function"]
    found |= attributes(model, ["params_", "standard_errors_", "confidence_intervals_"])
    if kind in ATTRIBUTES:
        curves += ["predict_overall_survival"] * (kind == "ShenThallMultistate")
        found["estimator_"] = lambda: model.estimator_.params_
        if kind != "PlackettDale":
            curves += ["predict_cumulative_incidence"]
            last = model.estimator_.causes_[-1]
            found["last_cause"] = ask(model, "predict_cumulative_incidence", new, TIMES, last)
    else:
        curves += ["predict_cumulative_hazard", "predict_hazard"]
        found |= attributes(model, ["BIC_"]) | methods(model, ["predict_expectation"], new)
        found["predict_percentile"] = ask(model, "predict_percentile", new, p=0.7)
        found["conditional_after"] = ask(
            model, "predict_survival_function", new, times=TIMES, conditional_after=[1.0, 2.0]
        )
    if case.method == "fit":
        found["score"] = ask(model, "score", df)
    return found | methods(model, curves, new, times=TIMES)


def questions(model, case):
    if not case.fitted:
        return {
            "get_params": lambda: {
                name: type(value).__name__ if name == "estimator" else repr(value)
                for name, value in model.get_params(deep=False).items()
            },
            "params_": lambda: case.fit(clone(model)).params_,
        }
    if isinstance(case, FitterCase):
        found = fitter_questions(model, case)
    elif type(model).__name__ in ATTRIBUTES:
        found = estimator_questions(model, case)
    else:
        found = composite_questions(model, case)
    return {name: question for name, question in found.items() if name not in case.without}


def label(value):
    """Text that tells 1 from "1", and not Python's scalars from NumPy's."""
    if isinstance(value, tuple):
        return ", ".join(map(label, value))
    return repr(value.item() if isinstance(value, np.generic) else value)


def flatten(name, value):
    """A result as named arrays of floats or of text."""
    if isinstance(value, pd.DataFrame) and name in ("covariance_", "variance_matrix_"):
        value = {"index": value.index, "columns": value.columns, "values": value.to_numpy()}
    elif isinstance(value, pd.DataFrame):
        value = {"index": value.index} | dict(value.items())
        value = {key: each if key == "index" else each.to_numpy() for key, each in value.items()}
    elif isinstance(value, pd.Series):
        value = {"index": value.index, "values": value.to_numpy()}
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, dict):
        parts = (flatten(f"{name}/{key}", each) for key, each in value.items())
        return {key: array for part in parts for key, array in part.items()}
    if isinstance(value, pd.Index) or name in ("causes_", "parts_", "outcomes_"):
        return {name: np.array([label(each) for each in value], dtype=str)}
    array = np.asarray(value)
    return {name: array.astype(float if array.dtype.kind in "biuf" else str)}


def evaluate(asked):
    found = {}
    for name, question in asked.items():
        try:
            found |= flatten(name, question())
        except Exception as error:
            error.add_note(f"while computing the answer {name!r}")
            raise
    return found


def answers(model, case, only=None):
    """All that is recorded of a model, or `only` some answers, as a dict of arrays."""
    asked = questions(model, case)
    return evaluate({name: asked[name] for name in asked if only is None or name in only})


# Tests between two cases, as (smaller, larger).

PAIRS = [
    ("cox_age", "cox"),
    ("cox_no_X", "cox"),
    ("cox", "cox_categories"),
    ("cox_covariates", "cox"),
    ("fine_gray_age", "fine_gray"),
    ("direct_age", "direct"),
    ("direct_no_X", "direct"),
    ("direct", "direct_link_on_bound"),
    ("direct_exponential", "direct_weibull"),
    ("direct_hump", "direct_gompertz3"),
    ("direct_hump", "direct_gompertz4"),
    ("clayton_independent", "clayton"),
    ("shen_independent", "shen_logit"),
    ("shen_logit", "shen"),
    ("dale_age", "dale"),
]


def pair_answers(smaller, larger, case):
    """`case` is that of the larger model."""
    X, y, more = case.data()
    tests = skcr.inference
    asked = {}
    # A null that leaves a parameter unidentified has no score test.
    if case is not CASES["direct_gompertz4"]:
        asked["score_test"] = lambda: outcome(tests.score_test(smaller, larger, X, y, **more))
    if not isinstance(larger, skcr.FineGray):
        asked["likelihood_ratio_test"] = lambda: outcome(
            tests.likelihood_ratio_test(smaller, larger)
        )
    return evaluate(asked)


# The functions around the estimators.


def metrics(case, weights=None):
    X, y, _ = case.data()
    model, more = case.build(), {}
    if weights:
        more = {"sample_weight": case.table()[weights].to_numpy()}
    risk, cause = model.predict_cumulative_incidence(X, TIMES), model.causes_[0]
    curves = ["brier_score", "integrated_brier_score", "index_of_prediction_accuracy"]
    curves += ["cumulative_dynamic_auc"]
    asked = methods(skcr.metrics, curves, y, risk, TIMES, cause=cause, **more)
    at_end = partial(ask, skcr.metrics, y=y, risk=risk[:, 1, -1], cause=cause, horizon=4.0, **more)
    for strategy in ("quantile", "uniform"):
        asked[f"calibration_{strategy}"] = at_end("calibration_curve", n_bins=4, strategy=strategy)
    if "entry" not in y.dtype.names:
        asked["concordance_index"] = at_end("concordance_index")
        asked["y_train"] = lambda: skcr.metrics.brier_score(
            y[::2], risk[::2], TIMES, cause=cause, y_train=y
        )
    return asked


def scorers():
    case, make = CASES["direct"], skcr.metrics.make_scorer
    data = case.build(), *case.data()[:2]
    asked = {"log_likelihood": lambda: make("log_likelihood")(*data)}
    for name in ("integrated_brier", "auc", "concordance"):
        asked[name] = lambda name=name: make(name)(*data)
        asked[f"{name}_cause_2"] = lambda name=name: make(name, cause=2, times=TIMES)(*data)
    return asked


def nonparametric():
    df = cohort()
    y = TIED(df)

    def test(name, groups, **keywords):
        return lambda: outcome(getattr(skcr, name)(y, df[groups], **keywords))

    return {
        "gray": test("gray_test", "treat", cause=1),
        "gray_strata": test("gray_test", "stage", cause=2, strata=df["sex"], rho=1),
        "logrank": test("logrank_test", "treat"),
        "logrank_strata": test("logrank_test", "stage", cause=1, strata=df["site"]),
        "pseudo": lambda: digest(skcr.pseudo_observations(y, TIMES)),
        "pseudo_absent": lambda: digest(skcr.pseudo_observations(y, TIMES, causes=[1, 2, 5])),
        "to_sksurv": lambda: skcr.to_sksurv(y, cause=2)[:8],
    }


def other_tests():
    tests, (X, y, _) = skcr.inference, CASES["cox_categories"].data()
    model, joint = CASES["cox_categories"].build(), CASES["clayton"]
    return {
        "wald_category": lambda: outcome(tests.wald_test(model, "stage"), ["statistic", "df"]),
        "wald_null": lambda: outcome(tests.wald_test(model, [(1, "treat")], null=-0.5)),
        "proportionality_log": lambda: tests.proportionality_test(model, X, y, transform="log"),
        "proportionality_identity": lambda: tests.proportionality_test(
            model, X, y, transform="identity"
        ),
        "profile": lambda: joint.build().profile_association(*joint.data()[:2], [1.0, 3.0]),
    }


def resampling():
    df, (X, y, _) = cohort(), CASES["cox"].data()
    tests, seeded = skcr.inference, {"n_resamples": 5, "random_state": 0, "progress": False}

    def bootstrap(model, statistic=None, **more):
        result = tests.bootstrap(model, X, y, statistic, **seeded, **more)
        found = outcome(result, ["estimate", "samples", "se", "n_failed"])
        return found | {"interval": np.asarray(result.interval(0.8))}

    return {
        "bootstrap": lambda: bootstrap(skcr.CauseSpecificCox()),
        "bootstrap_frequencies": lambda: bootstrap(
            skcr.CauseSpecificCox(ties="breslow"), sample_weight=df["count"]
        ),
        "bootstrap_clusters": lambda: bootstrap(
            skcr.FineGray(horizon=2.0), lambda model: model.predict(some(X)), cluster=df["family"]
        ),
        "g_formula": lambda: tests.average_risk_difference(
            skcr.CauseSpecificCox(), X, y, treatment="treat", times=TIMES[1:], cause=1, **seeded
        ),
        "goodness_of_fit": lambda: outcome(
            tests.goodness_of_fit(skcr.GompertzCIF(), X, y, **seeded | {"n_resamples": 3}),
            ["statistic", "pvalue", "samples", "n_failed"],
        ),
    }


def selection():
    (X, y, _), tools = CASES["cox"].data(), skcr.model_selection

    def compare():
        models = {"cox": skcr.CauseSpecificCox(), "fine_gray": skcr.FineGray()}
        result = tools.compare_models(
            models, X, y, cv=3, times=TIMES, random_state=0, progress=False
        )
        summary = result.summary().drop(columns="fit_time")
        return {"summary": summary, "differences": result.differences(), "times": result.times}

    return {
        "compare_models": compare,
        "cross_val": lambda: digest(
            tools.cross_val_cumulative_incidence(skcr.FineGray(), X, y, TIMES, cv=3, progress=False)
        ),
    }


STUDIES = {
    "metrics": lambda: metrics(CASES["fine_gray"]),
    "metrics_ties_weights": lambda: metrics(CASES["cox_breslow"], "kept"),
    "metrics_entry": lambda: metrics(CASES["cox_entry"]),
    "metrics_multistate": lambda: metrics(CASES["cox_multistate"]),
    "scorers": scorers,
    "nonparametric": nonparametric,
    "other_tests": other_tests,
    "resampling": resampling,
    "selection": selection,
}
