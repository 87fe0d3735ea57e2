"""Repeat the external validation of van Geloven et al., BMJ 2022;377:e069249, against R's figures.

python examples/benchmarks/validation_bmj.py <folder>

The folder has breast_development.csv.gz and breast_validation.csv.gz: the two cohorts of the
authors' repository, survival-lumc/ValidationCompRisks, with the columns time, event, age, size,
ncat and hr_status. It exits with 1 unless estimates agree to 1e-4, and standard errors to 2%.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcr
from skcr.metrics import compare_predictions, net_benefit, validation_report

COLUMNS, ABOUT = ["age", "size", "ncat", "hr_status"], {"cause": 1, "horizon": 5}
# From riskRegression, survival, geepack and cmprsk: an estimate, and its error where R gives one.
R = {
    "auc": (0.714911, 0.027109),
    "brier": (0.087295, 0.006582),
    "ipa": (0.056828, np.nan),
    "observed": (0.103207, 0.009630),
    "expected": (0.128051, np.nan),
    "oe_ratio": (0.805982, np.nan),
    "calibration_intercept": (-0.150933, 0.104953),
    "calibration_slope": (1.217526, 0.193613),
    "ici": (0.026803, np.nan),
    "e50": (0.030329, np.nan),
    "e90": (0.036305, np.nan),
    "emax": (0.100014, np.nan),
    "net benefit at 0.08": (0.038365, np.nan),
    "net benefit at 0.16": (0.014238, np.nan),
    "auc, small less full": (-0.067760, 0.021569),
    "brier, small less full": (0.003861, 0.001187),
}


def cohort(folder, name):
    frame = pd.read_csv(Path(folder) / f"breast_{name}.csv.gz")
    X = frame[COLUMNS].astype({"ncat": "category", "hr_status": "category"})
    return X, skcr.make_target(time=frame["time"], event=frame["event"])


def figures(folder):
    (X, y), (X_new, y_new) = cohort(folder, "development"), cohort(folder, "validation")
    risks = {
        name: skcr.CauseSpecificCox(**ABOUT).fit(X[own], y).predict(X_new[own])
        for name, own in {"full": COLUMNS, "small": COLUMNS[:2]}.items()
    }
    report = validation_report(y_new, risks["full"], n_resamples=0, **ABOUT)
    benefit = net_benefit(y_new, risks["full"], thresholds=[0.08, 0.16], **ABOUT)["model"]
    paired = compare_predictions(y_new, risks, **ABOUT).loc["small", "full"]
    paired = paired.rename(index="{}, small less full".format, columns={"difference": "estimate"})
    benefit = benefit.rename("net benefit at {}".format).to_frame("estimate")
    return pd.concat([report, benefit, paired]).loc[list(R), ["estimate", "se"]]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    table = figures(sys.argv[1])
    table[["r_estimate", "r_se"]] = list(R.values())
    print(table.round(6).to_string())
    gap = (table["estimate"] - table["r_estimate"]).abs().max(skipna=False)
    ratio = (table["se"] / table["r_se"] - 1)[table["r_se"].notna()].abs().max(skipna=False)
    print(f"Largest differences: {gap:.1e} in an estimate, and {ratio:.2%} in a standard error.")
    sys.exit(not (gap < 1e-4 and ratio < 0.02))
