"""Time this checkout against the first release, in one run.

    python examples/benchmarks/against_release.py [part of a job's name ...]

Each version runs in a process of its own, and the two take turns, so that both meet the same load.
A job's time is the best of its rounds. It needs the git history.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

from simulate import data_for

import skcr

RELEASE, ROOT = "0857b65", Path(__file__).parents[2]
# Seconds after which a job gets no further round.
PATIENCE = 4.0


def fit(name, n_rows):
    return partial(getattr(skcr, name)().fit, *data_for(name, n_rows))


# From each job's name to a function that prepares it.
JOBS = {
    f"{name}.fit, {n_rows:,} rows": partial(fit, name, n_rows)
    for name, large in {
        "AalenJohansen": 100_000,
        "CauseSpecificCox": 100_000,
        "FineGray": 100_000,
        "PseudoObservationGEE": 100_000,
        "GompertzCIF": 100_000,
        "ClaytonJointCR": 10_000,
        "ShenThallMultistate": 10_000,
        "PlackettDale": 10_000,
    }.items()
    for n_rows in (1000, large)
}


def serve():
    """Time each job that is named on a line of the input."""
    warnings.simplefilter("ignore")
    prepared = cache(lambda name: JOBS[name]())
    for line in sys.stdin:
        job = prepared(line.strip())
        started = time.perf_counter()
        job()
        print(time.perf_counter() - started, flush=True)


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
                while sum(map(sum, rounds)) < PATIENCE and len(rounds) < 40:
                    rounds.append([ask(process, name) for process in (released, current)])
                old, new = map(min, zip(*rounds, strict=True))
                print(f"| {name} | {old:.3g} | {new:.3g} | {old / new:.2f}× |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else compare(sys.argv[1:])
