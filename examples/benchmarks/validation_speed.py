"""CPU seconds of validation_report without resamples, beside R's riskRegression::Score.

python examples/benchmarks/validation_speed.py [most rows] [most rows for R]

Score gives the AUC, the Brier score and the IPA, so those three are also timed alone, with their
errors. R is left out if Rscript is not found, and from the first size at which it runs out of time.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from validation_coverage import HORIZON, MODELS, draw, inverse

from skcr.metrics import _accuracy, validation_report
from skcr.metrics._inputs import horizon_reader

R_TIMEOUT = 600
SCORE = """
suppressMessages({library(survival); library(riskRegression); library(prodlim)})
data.table::setDTthreads(1)
given <- commandArgs(TRUE)
numbers <- readBin(given[1], "double", file.size(given[1]) / 8)
d <- as.data.frame(matrix(numbers, ncol = 3, byrow = TRUE))
names(d) <- c("time", "event", "risk")
score <- function(d) Score(list(model = d$risk), Hist(time, event) ~ 1, d, cause = 1,
                           times = as.numeric(given[2]), summary = "ipa", contrasts = FALSE)
invisible(score(d[1:500, ]))
seconds <- system.time(found <- score(d))
cat(sum(seconds[1:2]), found$AUC$score$AUC, found$AUC$score$se)
"""


def cpu_seconds(function, *arguments):
    """The mean of a second's runs, and the last result."""
    count, started = 0, time.process_time()
    while time.process_time() - started < 1:
        result, count = function(*arguments), count + 1
    return (time.process_time() - started) / count, result


def whole_report(y, risk):
    return validation_report(y, risk, cause=1, horizon=HORIZON, n_resamples=0)


def as_score(y, risk):
    scored = horizon_reader(y, 1, HORIZON, None).read(risk)
    brier = _accuracy.linearised_brier(scored)
    ipa = _accuracy.linearised_ipa(brier, _accuracy.observed_risk(scored))
    return _accuracy.linearised_auc(scored).se, brier.se, ipa.se


def in_r(y, risk):
    with tempfile.TemporaryDirectory() as folder:
        rows, script = Path(folder) / "rows.bin", Path(folder) / "score.R"
        np.column_stack([y["time"], y["event"], risk]).tofile(rows)
        script.write_text(SCORE)
        command = ["Rscript", script, rows, str(HORIZON)]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=R_TIMEOUT)
    return dict(zip(["r_score", "r_auc", "r_se"], map(float, done.stdout.split()), strict=True))


if __name__ == "__main__":
    given = [int(each) for each in sys.argv[1:]]
    most, most_in_r = given + [1_000_000] * (2 - len(given))
    most_in_r, table = most_in_r * bool(shutil.which("Rscript")), {}
    for n in (n for n in (1_000, 10_000, 100_000, 1_000_000) if n <= most):
        x, y = draw(np.random.default_rng(0), n)
        risk = inverse(MODELS["overfitted"](x))
        seconds, report = cpu_seconds(whole_report, y, risk)
        table[n] = {"report": seconds, "auc_brier_ipa": cpu_seconds(as_score, y, risk)[0]}
        table[n] |= {"auc": report.loc["auc", "estimate"], "se": report.loc["auc", "se"]}
        try:
            table[n] |= in_r(y, risk) if n <= most_in_r else {}
        except subprocess.TimeoutExpired:
            print(f"Score took more than {R_TIMEOUT} s for {n:,} rows.")
            most_in_r = 0
    print(pd.DataFrame(table).T.rename_axis("rows").round(6).to_string())
