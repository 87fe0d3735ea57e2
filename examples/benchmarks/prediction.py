"""By how much each model lowers Aalen–Johansen's Brier score on real cohorts, out of fold.

pip install ".[boost]" hazardous comprisk     # The two peers are optional.
python examples/benchmarks/prediction.py FOLDER [--cohorts byar ...] [--models cox boosting ...]

FOLDER has a .csv or .csv.gz file for each cohort, with the columns `time`, `event` (0 is censored)
and covariates. The Brier score is summed over the causes, and over 20 equally spaced times up to
the 90% quantile of the event times. There are three folds, stratified by `event`. Boosting gets
the raw table. For the others, numbers are imputed by their median and scaled, and text is imputed
by its commonest value and one-hot coded. Every model has its default settings.
A second table has the seconds of processor time.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import skcr
from skcr.metrics import brier_score
from skcr.model_selection import CauseStratifiedKFold

# Cohorts that are wider than this are for penalised models, and are run only if they are named.
MOST_COLUMNS = 200


def coded(train, test, *more):
    """Both tables as complete numbers. `more` are further steps for the numeric columns."""
    numbers = make_pipeline(SimpleImputer(strategy="median"), *more, StandardScaler())
    dummies = OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False)
    text = make_pipeline(SimpleImputer(strategy="most_frequent"), dummies)
    coder = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")), remainder=text
    )
    return coder.fit_transform(train), coder.transform(test)


def ours(model, prepare=coded):
    def predict(train, test, y, times):
        train, test = prepare(train, test)
        return skcr.predict_cumulative_incidence(model.fit(train, y), test, times)

    return predict


def survival_boost(train, test, y, times):
    from hazardous import SurvivalBoost

    train, test = coded(train, test)
    model = SurvivalBoost(show_progressbar=False, random_state=0)
    model.fit(train, pd.DataFrame({"event": y["event"], "duration": y["time"]}))
    return model.predict_cumulative_incidence(test, times=times)


def forest(train, test, y, times):
    from comprisk import CompetingRiskForest

    train, test = coded(train, test)
    model = CompetingRiskForest(random_state=0).fit(train, y["time"].copy(), y["event"].copy())
    risks = model.predict_cif(test, times=times)
    return np.concatenate([1 - risks.sum(axis=1, keepdims=True), risks], axis=1)


def models(seed):
    folds = CauseStratifiedKFold(3, shuffle=True, random_state=0)
    ridge = GridSearchCV(skcr.CauseSpecificCox(), {"alpha": np.logspace(-3, 0, 4)}, cv=folds)
    splines = SplineTransformer(n_knots=4, include_bias=False)
    return {
        "cox": ours(skcr.CauseSpecificCox()),
        "fine_gray": ours(skcr.FineGray()),
        "gompertz": ours(skcr.GompertzCIF()),
        "survivalboost": survival_boost,
        "forest": forest,
        "splines": ours(ridge, lambda *tables: coded(*tables, splines)),
        "boosting": ours(skcr.CauseSpecificBoosting(random_state=seed), lambda *tables: tables),
    }


def out_of_fold(predict, X, y):
    """The summed Brier score, and the seconds that fitting and predicting took."""
    causes = np.unique(y["event"][y["observed"]])
    times = np.linspace(0, np.quantile(y["time"][y["observed"]], 0.9), 21)[1:]
    risk, start = np.empty((len(y), len(causes) + 1, len(times))), time.process_time()
    for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(X, y["event"]):
        risk[test] = predict(X.iloc[train], X.iloc[test], y[train], times)
    seconds = time.process_time() - start
    return sum(brier_score(y, risk, times, cause=cause).sum() for cause in causes), seconds


def read_cohort(path):
    frame = pd.read_csv(path)
    # The peers want the causes numbered from 1.
    event = np.searchsorted(np.union1d(0, frame["event"]), frame["event"])
    return frame.drop(columns=["time", "event"]), skcr.make_target(time=frame["time"], event=event)


def show(title, table, decimals):
    print(f"\n| {title} | " + " | ".join(table) + " |\n" + "|---" * (table.shape[1] + 1) + "|")
    for name, row in table.iterrows():
        cells = ("not run" if np.isnan(value) else f"{value:.{decimals}f}" for value in row)
        print(f"| {name} | " + " | ".join(cells) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cohorts", nargs="+", help="names of files, without their endings")
    parser.add_argument("--models", nargs="+", choices=list(models(0)), default=list(models(0)))
    parser.add_argument("--seed", type=int, default=0, help="for boosting")
    options = parser.parse_args()
    files = {path.name.partition(".")[0]: path for path in sorted(options.folder.glob("*.csv*"))}
    if not files or set(options.cohorts or ()) - set(files):
        parser.error(f"The cohorts in {options.folder} are: {', '.join(files) or 'none'}.")

    gains, seconds = (pd.DataFrame(index=options.models, dtype=float) for _ in range(2))
    for cohort in options.cohorts or files:
        X, y = read_cohort(files[cohort])
        if X.shape[1] > MOST_COLUMNS and not options.cohorts:
            print(f"{cohort} is left out: it has {X.shape[1]} columns.")
            continue
        null = out_of_fold(ours(skcr.AalenJohansen(), lambda *tables: tables), X, y)[0]
        gains[cohort] = seconds[cohort] = np.nan
        for name in options.models:
            try:
                brier, seconds.loc[name, cohort] = out_of_fold(models(options.seed)[name], X, y)
            except ImportError as error:
                print(f"{cohort}, {name} is not run: {error}")
                continue
            gains.loc[name, cohort] = 100 * (1 - brier / null)
            print(f"{cohort}, {name}: {gains.loc[name, cohort]:.2f}", flush=True)
    show("% lower Brier score", gains.assign(mean=gains.mean(axis=1, skipna=False)), 2)
    show("seconds", seconds.assign(total=seconds.sum(axis=1, skipna=False)), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
