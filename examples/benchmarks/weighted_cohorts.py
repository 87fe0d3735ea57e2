"""Does the weighted spline model follow real cohorts? Set it beside Fine–Gray and Aalen–Johansen.

    python examples/benchmarks/weighted_cohorts.py FOLDER

FOLDER has files NAME.csv.gz with the columns `time`, `event` (0 is censored) and covariates.
Missing numbers take their median, and text becomes categories. Files with more columns than a tenth
of their rows are passed over. Where it finds the cohorts of `REFERENCE`, it checks those values.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skcr

# The column of the entry, and what turns `time` into its unit.
DELAYED = {"framingham": ("AGE", 1 / 365.25), "auto_loans": ("age_at_entry", 1.0)}
# Coefficients and standard errors by cause, from a separate and literal implementation.
REFERENCE = [
    (
        "support2",
        "gompertz",
        ["age", "aps", "scoma"],
        [0.01143, 0.04001, 0.01820, -0.00050, -0.03607, -0.01980],
        [0.00144, 0.00115, 0.00082, 0.00079, 0.00080, 0.00076],
    ),
    (
        "breast_development",
        "gompertz",
        ["age", "size"],
        [-0.002265, 0.256759, 0.110049, 0.181202],
        [0.012232, 0.054915, 0.010660, 0.047251],
    ),
    (
        "breast_development",
        "spline",
        ["age", "size"],
        [-0.002179, 0.258989, 0.109998, 0.181139],
        [0.012244, 0.055652, 0.010658, 0.047307],
    ),
    ("framingham, delayed", "spline", ["SEX"], [0.74459], [0.06509]),
]


def cohorts(folder):
    for path in sorted(Path(folder).glob("*.csv.gz")):
        name, X = path.name.removesuffix(".csv.gz"), pd.read_csv(path)
        if X.shape[1] > len(X) / 10:
            continue
        time, event, text = X.pop("time"), X.pop("event"), X.select_dtypes(exclude="number")
        X = X.fillna(X.median(numeric_only=True))
        X = X.assign(**{c: pd.Categorical(text[c].fillna(text[c].mode()[0])) for c in text})
        yield name, X, skcr.make_target(time=time, event=event)
        if name in DELAYED:
            (column, unit), X = DELAYED[name], X.copy()
            entry = X.pop(column)
            y = skcr.make_target(entry=entry, time=entry + time * unit, event=event)
            yield f"{name}, delayed", X, y


def mean_gap(model, X, y):
    """The largest gap between the mean curves and Aalen–Johansen's, up to the events' 95% point."""
    times = np.quantile(y["time"][y["observed"]], np.linspace(0.05, 0.95, 19), method="lower")
    observed = skcr.AalenJohansen().fit(None, y).predict_cumulative_incidence(None, times)[0]
    return np.abs(model.predict_cumulative_incidence(X, times).mean(axis=0) - observed)[1:].max()


def compare(name, X, y):
    fine_gray = skcr.FineGray(ties="efron").fit(X, y)
    weighted = skcr.GompertzCIF(method="weighted", baseline="spline").fit(X, y)
    joint = skcr.GompertzCIF().fit(X, y)
    distance = [
        np.nanmax(np.abs(m.coef_ - fine_gray.coef_) / fine_gray.coef_se_) for m in (weighted, joint)
    ]
    unstopped = skcr.GompertzCIF(method="weighted", baseline="spline", constrained=False).fit(X, y)
    gaps = " | ".join(f"{mean_gap(model, X, y):.3f}" for model in (weighted, unstopped, fine_gray))
    bent = "yes" if (joint.diagnostics_["code"] == "bent_likelihood").any() else "no"
    print(
        f"| {name} | {len(y):,} | {distance[0]:.2f} | {gaps} | {distance[1]:.1f} | {bent} |",
        flush=True,
    )


def check(name, X, y):
    for _, baseline, columns, coef, se in (each for each in REFERENCE if each[0] == name):
        own = X[columns] == 1 if columns == ["SEX"] else X[columns]
        model = skcr.GompertzCIF(method="weighted", baseline=baseline).fit(own, y)
        found = [each.ravel()[: len(coef)] for each in (model.coef_, model.coef_se_)]
        np.testing.assert_allclose(found, [coef, se], atol=6e-6, rtol=0, err_msg=name)
        yield f"{name}, {baseline}: the reference values hold"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| cohort | rows | coefficients | curves | unstopped | FineGray's | joint | it warns |")
    print("|---" * 8 + "|")
    checked = []
    for cohort in cohorts(sys.argv[1]):
        compare(*cohort)
        checked += check(*cohort)
    print("", *checked, sep="\n")
