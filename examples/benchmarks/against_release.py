"""Time this checkout against the first release, in one run.

    python examples/benchmarks/against_release.py [part of a job's name ...]

Each version runs in a process of its own, and the two take turns, so that both meet the same load.
A job's times and its ratio are the medians of its rounds. Predictions are at 10 times.
It needs the git history.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from simulate import data_for
from sklearn.model_selection import GridSearchCV

import skcr

RELEASE, ROOT = "0857b65", Path(__file__).parents[2]
# Seconds after which a job gets no further round; and the same for its first three.
PATIENCE, LONGEST = 4.0, 40.0


def fit(name, n_rows, n_columns=10):
    return partial(getattr(skcr, name)().fit, *data_for(name, n_rows, n_columns))


def on_data(name, loader):
    return partial(getattr(skcr, name)().fit, *getattr(skcr.datasets, loader)(return_X_y=True))


def use(name, n_rows, method, n_times=10, n_subjects=None):
    X, y = data_for(name, n_rows)
    call = getattr(getattr(skcr, name)().fit(X, y), method)
    if method == "score":
        return partial(call, X[:n_subjects], y[:n_subjects])
    return partial(call, X[:n_subjects], np.quantile(y["time"], np.linspace(0.1, 0.9, n_times)))


def resamples():
    data = skcr.datasets.load_colon(return_X_y=True)
    return partial(skcr.inference.bootstrap, skcr.ShenThallMultistate(), *data, random_state=0)


def search(name):
    """The first release has no `PenaltySearchCV`, and so searches a grid."""
    model, alphas = getattr(skcr, name)(), np.geomspace(1, 1e-4, 20)
    if hasattr(skcr.model_selection, "PenaltySearchCV"):
        found = skcr.model_selection.PenaltySearchCV(model, alphas=alphas, progress=False)
    else:
        found = GridSearchCV(model, {"alpha": alphas})
    return partial(found.fit, *data_for(name, 1000))


def peak_memory(name, n_rows):
    job = fit(name, n_rows)

    def megabytes():
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6

    return megabytes


LARGE = {
    "AalenJohansen": 100_000,
    "CauseSpecificCox": 100_000,
    "FineGray": 100_000,
    "PseudoObservationGEE": 100_000,
    "GompertzCIF": 100_000,
    "ClaytonJointCR": 10_000,
    "ShenThallMultistate": 10_000,
    "PlackettDale": 10_000,
}
REAL = [
    ("GompertzCIF", "transplant"),
    ("ClaytonJointCR", "transplant"),
    ("ShenThallMultistate", "colon"),
]
# From each job's name to a function that prepares it.
JOBS = {
    f"{name}.fit, {n_rows:,} rows": partial(fit, name, n_rows)
    for name, large in LARGE.items()
    for n_rows in (1000, large)
}
JOBS |= {
    f"{name}.fit, {size}": partial(fit, name, *shape)
    for size, shape in {"1,000,000 rows": [1_000_000], "100,000 × 200": [100_000, 200]}.items()
    for name in ("CauseSpecificCox", "FineGray", "GompertzCIF")
}
JOBS |= {f"{name}.fit, {data}": partial(on_data, name, f"load_{data}") for name, data in REAL}
JOBS["200 resamples of the colon model"] = resamples
JOBS |= {
    f"{name}, 5 folds × 20 penalties, 1,000 rows": partial(search, name)
    for name in ("CauseSpecificCox", "FineGray", "GompertzCIF")
}
JOBS |= {
    f"{name}.{method}, {n_rows:,} rows": partial(use, name, n_rows, method)
    for name, methods in {
        "ClaytonJointCR": ["score", "predict_cumulative_incidence"],
        "ShenThallMultistate": [
            "score",
            "predict_cumulative_incidence",
            "predict_overall_survival",
        ],
        "CauseSpecificCox": ["score"],
    }.items()
    for method in methods
    for n_rows in (1000, 10_000)
}
JOBS["CauseSpecificCox.score, 200 of 1,000 rows"] = partial(
    use, "CauseSpecificCox", 1000, "score", n_subjects=200
)
JOBS |= {
    f"CauseSpecificCox.predict_interval, 10,000 rows, 200 subjects × {n_times} times": partial(
        use, "CauseSpecificCox", 10_000, "predict_interval", n_times, 200
    )
    for n_times in (10, 100)
}
MEMORY = "FineGray.fit, 1,000,000 rows: peak memory in MB"
JOBS[MEMORY] = partial(peak_memory, "FineGray", 1_000_000)


def serve():
    """Time each job that is named on a line of the input."""
    warnings.simplefilter("ignore")
    prepared = lru_cache(1)(lambda name: JOBS[name]())
    for line in sys.stdin:
        job = prepared(line.strip())
        started = time.perf_counter()
        result = job()
        print(result if line.strip() == MEMORY else time.perf_counter() - started, flush=True)


def worker(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONUTF8": "1"}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(wanted):
    archive = subprocess.check_output(["git", "archive", RELEASE, "skcr"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with worker(folder) as released, worker(ROOT) as current:
            print("| job | first release, s | now, s | ratio |\n|---|---|---|---|")
            for name in JOBS:
                if wanted and not any(part in name for part in wanted):
                    continue
                rounds = []
                while np.sum(rounds) < (PATIENCE if rounds[2:] else LONGEST) and len(rounds) < 99:
                    rounds.append([ask(process, name) for process in (released, current)])
                old, new, ratio = np.median([(a, b, a / b) for a, b in rounds], axis=0)
                print(f"| {name} | {old:.3g} | {new:.3g} | {ratio:.2f}× |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else compare(sys.argv[1:])
