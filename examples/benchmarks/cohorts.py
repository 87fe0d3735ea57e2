"""Run every competing-risks estimator on real cohorts, and report what a user should not meet.

    python examples/benchmarks/cohorts.py FOLDER [--only NAME ...] [--models NAME ...]

The folder has CSV files with the columns `time`, `event` (0 is censored) and covariates. Each model
is fitted to the whole cohort and to the training rows of three folds: as it is, with a penalty,
with weights, and with delayed entry. The report lists:

- crashes, and refusals of what the estimator declares;
- fits that did not converge;
- mean curves that are far from Aalen–Johansen's, in a fit with no diagnostic that says so;
- standard errors outside 0.67 to 1.5 times the bootstrap's, in a smaller problem from the cohort.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sksurv.linear_model import CoxPHSurvivalAnalysis

import skcr
from skcr.estimators._base import supports_of
from skcr.inference import bootstrap
from skcr.model_selection import CauseStratifiedKFold

MODELS = {
    "AalenJohansen": skcr.AalenJohansen(),
    "Cox": skcr.CauseSpecificCox(),
    "FineGray": skcr.FineGray(),
    "GompertzCIF": skcr.GompertzCIF(),
    "weighted spline": skcr.GompertzCIF(method="weighted", baseline="spline"),
    "Clayton": skcr.ClaytonJointCR(),
    "GEE": skcr.PseudoObservationGEE(),
    "pseudo regressor": skcr.PseudoObservationRegressor(estimator=Ridge()),
    "learner": skcr.CauseSpecificLearner(CoxPHSurvivalAnalysis(alpha=1.0)),
    "boosting": skcr.CauseSpecificBoosting(random_state=0, n_estimators=50),
}
# A curve is far beyond this gap, and beyond so many standard errors of Aalen–Johansen's.
FAR, ERRORS = 0.05, 3.0
EXPLAINED = {
    "far_from_data",
    "coarse_times",
    "learner_disagrees",
    "not_converged",
    "bent_likelihood",
}
# The first columns of a wide table, and the rows and columns of the problem that is resampled.
WIDEST, RESAMPLED_ROWS, RESAMPLED_COLUMNS = 30, 1000, 3
RIGHT, DOUBTS = (0.67, 1.5), "too narrow|too small|relies on the link"
# With fewer, many resamples have a level without events, and the bootstrap is no yardstick.
EVENTS_PER_COLUMN = 10
# Among a thousand ratios, some are off by the bootstrap's own error. Those get a longer one.
MORE_RESAMPLES = 400


def load(path, most_rows):
    """Numbers imputed by their median and scaled, and text as dummies that are not rare."""
    frame = pd.read_csv(path)
    frame = frame.sample(min(len(frame), most_rows), random_state=0)
    X = frame.drop(columns=["time", "event"]).iloc[:, :WIDEST]
    X = pd.get_dummies(X.fillna(X.median(numeric_only=True)), drop_first=True, dtype=float)
    X = X.loc[:, (X.ne(X.mode().iloc[0])).mean() > 0.03]
    return (X - X.mean()) / X.std(), frame["time"].to_numpy(float), frame["event"].to_numpy()


def settings(name, X, times, event):
    """By name: the model, `X`, `y` and the weights."""
    model, random = MODELS[name], np.random.default_rng(0)
    y = skcr.make_target(time=times, event=event)
    yield "plain", model, X, y, None
    if "alpha" in model.get_params():
        yield "penalty", clone(model).set_params(alpha=0.01, l1_ratio=0.5), X, y, None
    # scikit-survival's Cox model takes neither weights nor entry.
    if name != "learner":
        yield "weights", model, X, y, random.integers(1, 4, len(y))
    if name != "learner" and supports_of(model).entry:
        entry = random.uniform(-1, 1, len(y)).clip(0) * np.median(times)
        seen = times > entry
        late = skcr.make_target(time=times[seen], event=event[seen], entry=entry[seen])
        yield "entry", model, X[seen], late, None


def check_fit(model, X, y, weight):
    """What is wrong with one fit, if anything."""
    model = clone(model).fit(X, y, sample_weight=weight)
    if not model.converged_:
        return "did not converge", ", ".join(sorted(set(model.diagnostics_["code"])))
    times = np.quantile(y["time"][y["observed"]], [0.15, 0.3, 0.5, 0.7, 0.9])
    few = np.random.default_rng(0).permutation(len(y))[:3000]
    curves = model.predict_cumulative_incidence(X.iloc[few], times)
    if not np.isfinite(curves).all() or not np.isfinite(model.score(X[:300], y[:300])):
        return "crash", "a prediction or the score is not finite"
    mean = np.average(curves, axis=0, weights=None if weight is None else weight[few])
    table = skcr.tables.incidence_table(y, times, sample_weight=weight)
    observed, se = (
        table[column].to_numpy().reshape(len(mean) - 1, -1) for column in ("estimate", "se")
    )
    gap = np.abs(mean[1:] - observed)
    if (gap > np.maximum(FAR, ERRORS * se)).any() and not EXPLAINED & set(
        model.diagnostics_["code"]
    ):
        return "far from Aalen–Johansen", f"{gap.max():.3f}"
    return None


def check_errors(model, X, y, weight, n_resamples):
    """The ratios of the standard errors to the bootstrap's, and what would explain a gap."""
    X, y = X.iloc[:RESAMPLED_ROWS, :RESAMPLED_COLUMNS], y[:RESAMPLED_ROWS]
    weight = None if weight is None else weight[:RESAMPLED_ROWS]
    table = clone(model).fit(X, y, sample_weight=weight).summary()
    given = table.index.isin(X.columns, level="term") & table["se"].notna()
    if not given.any():
        return pd.DataFrame({"ratio": [], "reason": []})
    found = bootstrap(
        model, X, y, n_resamples=n_resamples, sample_weight=weight, random_state=0, progress=False
    )
    lower, upper = np.quantile(found.samples, [0.25, 0.75], axis=0)
    events = np.array([(y["event"].astype(object) == part).sum() for part, _ in table.index])
    reasons = {
        "with a note that it may be too small": table["note"].str.contains(DOUBTS),
        "of a cause with few events": events < EVENTS_PER_COLUMN * X.shape[1],
        "under an active constraint": table["note"].str.contains("active constraint"),
        "right by the quartiles": (1.349 * table["se"] / (upper - lower)).between(*RIGHT),
    }
    reason = np.select(list(reasons.values()), list(reasons), "unexplained")
    return pd.DataFrame({"ratio": table["se"] / found.se, "reason": reason})[given]


def findings(name, cohort, n_resamples, counts):
    for setting, model, X, y, weight in settings(name, *cohort):
        folds = CauseStratifiedKFold(3, shuffle=True, random_state=0).split(X, y)
        for part, rows in enumerate([np.arange(len(y)), *(train for train, _ in folds)]):
            counts["fits"] += 1
            try:
                own = None if weight is None else weight[rows]
                found = check_fit(model, X.iloc[rows], y[rows], own)
            except Exception as error:
                found = "crash", repr(error)
            if found:
                yield f"{setting}, {f'fold {part}' if part else 'whole'}", *found
        if n_resamples and supports_of(model).coefficients and setting != "penalty":
            errors = check_errors(model, X, y, weight, n_resamples)
            if (~errors["ratio"].between(*RIGHT) & (errors["reason"] == "unexplained")).any():
                errors = check_errors(model, X, y, weight, max(n_resamples, MORE_RESAMPLES))
            counts["standard errors"] += len(errors)
            for term, (ratio, reason) in errors[~errors["ratio"].between(*RIGHT)].iterrows():
                yield setting, f"standard error, {reason}", f"{term}: {ratio:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*", default=[""], help="cohorts, by part of their name")
    parser.add_argument("--models", nargs="*", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--rows", type=int, default=10_000, help="larger cohorts are sampled")
    parser.add_argument("--resamples", type=int, default=60, help="0 leaves out the bootstrap")
    arguments, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    for path in sorted(arguments.folder.glob("*.csv*")):
        if any(part in path.name for part in arguments.only):
            cohort = load(path, arguments.rows)
            for name in arguments.models:
                start = time.process_time()
                for where, kind, detail in findings(name, cohort, arguments.resamples, counts):
                    counts[kind] += 1
                    print(f"  {kind}: {where}: {detail}")
                print(f"{path.name}, {name}: {time.process_time() - start:.0f} s", flush=True)
    print(*(f"{kind}: {count}" for kind, count in counts.items()), sep="\n")
