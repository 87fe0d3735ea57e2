"""Time skcr and its peers on the same data, in one run, and check that their answers agree.

    pip install ".[bench]"
    python examples/benchmarks/speed.py [peers] [growth] [large]

Without arguments it runs all three parts. R's rows need Rscript with survival, prodlim,
riskRegression and jsonlite, and for one row mets.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import copula_peers
import growth
import numpy as np
import pandas as pd
from simulate import data_for
from sklearn.linear_model import LogisticRegression

import skcr


def timed(*functions, patience=4.0):
    """Each function's best time and its answer. They take turns, so that both meet the same load.

    There are as many rounds as fit in `patience` seconds, and at least two if they are short.
    """
    seconds, answers = [], {}
    while len(seconds) < 2 - (np.sum(seconds) > 20) or np.sum(seconds) < patience:
        seconds.append([])
        for function in functions:
            started = time.perf_counter()
            answers[function] = function()
            seconds[-1].append(time.perf_counter() - started)
    return list(zip(np.min(seconds, axis=0), answers.values(), strict=True))


def row(job, peer, ours, theirs, tolerance):
    gap = float(np.abs(np.ravel(ours[1]) - np.ravel(theirs[1])).max())
    ratio = f"{theirs[0] / ours[0]:,.1f}×" if gap <= tolerance else "answers differ"
    print(f"| {job} | {peer} | {ours[0]:.3g} | {theirs[0]:.3g} | {ratio} | {gap:.0e} |", flush=True)


def in_r(X, y):
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([X, y["time"], y["event"]]).tofile(Path(folder) / "data.bin")
        subprocess.run(["Rscript", Path(__file__).with_name("peers.R"), folder], check=True)
        found = json.loads((Path(folder) / "timings.json").read_text())
    print(found.pop("version"))
    return {name: (each["seconds"], np.array(each["answer"])) for name, each in found.items()}


def peers():
    import comprisk
    import lifelines
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from survival.regression import coxph_fit_raw

    X, y = data_for("", 100_000)
    r, frame, time_ = in_r(X, y), pd.DataFrame(X).add_prefix("x"), y["time"].copy()
    print("| job | peer | skcr, s | peer, s | ratio | largest gap |\n" + "|---" * 6 + "|")

    def ours(cls):
        return lambda: cls().fit(X, y).coef_

    def by_cause(fit):
        return lambda: [fit(k) for k in (1, 2)]

    def in_lifelines(cls, k):
        return cls().fit(frame.assign(T=time_, E=y["event"] == k), "T", "E")

    def in_comprisk(cls, k):
        return cls(cause=k).fit(X, time=time_, event=y["event"]).coef_

    for name, fit in {
        "survival (Rust)": lambda k: (
            coxph_fit_raw(time_, (y["event"] == k).astype(np.int32), X, resid=False).coefficients
        ),
        "comprisk": lambda k: in_comprisk(comprisk.CauseSpecificCox, k),
        "lifelines": lambda k: in_lifelines(lifelines.CoxPHFitter, k).params_,
        "scikit-survival": lambda k: (
            CoxPHSurvivalAnalysis().fit(X, skcr.to_sksurv(y, cause=k)).coef_
        ),
    }.items():
        row("Cox", name, *timed(ours(skcr.CauseSpecificCox), by_cause(fit)), 1e-5)
    theirs = by_cause(lambda k: in_comprisk(comprisk.FineGrayRegression, k))
    row("Fine–Gray", "comprisk", *timed(ours(skcr.FineGray), theirs, patience=8), 1e-5)

    # The models differ, so the check is that lifelines finds our fit of its own model.
    weibull = [
        skcr.GompertzCIF(baseline="weibull").fit(X, skcr.to_sksurv(y, cause=k)).log_likelihood_
        for k in (1, 2)
    ]
    theirs = by_cause(lambda k: in_lifelines(lifelines.WeibullAFTFitter, k).log_likelihood_)
    (seconds, _), theirs = timed(ours(skcr.GompertzCIF), theirs, patience=8)
    row("GompertzCIF", "lifelines WeibullAFTFitter", (seconds, weibull), theirs, 0.01)
    for name, peer in (
        ("ClaytonJointCR", copula_peers.clayton),
        ("ShenThallMultistate", copula_peers.shen_thall),
        ("PlackettDale", copula_peers.plackett_dale),
    ):
        copula(name, peer)
    if r:
        row("Cox", "R coxph.fit", *timed(ours(skcr.CauseSpecificCox)), r["coxph.fit"], 1e-5)
        if "cifreg" in r:
            row("Fine–Gray", "R mets::cifreg", *timed(ours(skcr.FineGray)), r["cifreg"], 1e-4)
        times = np.linspace(0.1, 1, 10)
        found = timed(
            lambda: skcr.pseudo_observations(y[:10_000], times)[:50, 1:].transpose(1, 2, 0)
        )
        row(
            "pseudo-observations, 10,000 rows", "R prodlim::jackknife", *found, r["jackknife"], 1e-6
        )
        model, times = skcr.CauseSpecificCox().fit(X, y), np.linspace(0.05, 1, 20)
        found = timed(
            lambda: model.predict_cumulative_incidence(X[:1000], times)[:, 1:].transpose(1, 2, 0)
        )
        row("Cox risks, 1,000 × 20", "R predictRisk", *found, r["predictRisk"], 1e-6)
    logistic = LogisticRegression(solver="newton-cholesky")
    seconds = timed(by_cause(lambda k: logistic.fit(X, y["event"] == k)))[0][0]
    print(f"\nYardstick, one logistic regression for each cause: {seconds:.3f} s")


def copula(name, peer):
    data = data_for(name, 10_000)
    found = timed(lambda: getattr(skcr, name)().fit(*data).log_likelihood_, lambda: peer(*data)[0])
    row(f"{name}, 10,000 rows", "autograd and L-BFGS-B", *found, 0.01)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = (
        "numpy",
        "scipy",
        "scikit-learn",
        "lifelines",
        "scikit-survival",
        "comprisk",
        "survival",
        "autograd",
    )
    print(f"Python {sys.version.split()[0]},", ", ".join(f"{n} {version(n)}" for n in names))
    parts = {"peers": peers, "growth": growth.tenfold, "large": growth.large}
    for part in sys.argv[1:] or parts:
        print(f"\n## {part}\n")
        parts[part]()
