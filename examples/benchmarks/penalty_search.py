"""Time `PenaltySearchCV`: on wide data against Coxnet, and on ordinary data against a grid search.

    python examples/benchmarks/penalty_search.py wide bladder_genes.csv.gz
    python examples/benchmarks/penalty_search.py memory
    python examples/benchmarks/penalty_search.py grid --release FOLDER [metabric.csv.gz ...]

A cohort is a table with the columns `time`, `event` (0 for censoring) and covariates. FOLDER holds
the first release's source, as `git worktree add FOLDER 0857b65` makes it; without it, the grid
search is of today's estimators. Times are CPU seconds on one thread, the best of a few runs.
"""

import argparse
import json
import os
import pickle
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402

import skcr  # noqa: E402
from skcr.model_selection import CauseStratifiedKFold  # noqa: E402

MODELS = ("CauseSpecificCox", "FineGray", "GompertzCIF")
ALPHAS = np.geomspace(0.1, 1e-4, 20)


def seconds(job, repeats):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = job()
        times.append(time.process_time() - began)
    return min(times), result


def cohort(path):
    """Numbers have their medians where they are missing, and text becomes indicators."""
    if path == "mgus2":
        return skcr.datasets.load_mgus2(return_X_y=True)
    table = pd.read_csv(path)
    X = pd.get_dummies(table.drop(columns=["time", "event"]), drop_first=True, dtype=float)
    return X.fillna(X.median()), skcr.make_target(time=table["time"], event=table["event"])


def search(estimator, X, y, **settings):
    return skcr.model_selection.PenaltySearchCV(estimator, progress=False, **settings).fit(X, y)


def coxnet_paths(X, y, **settings):
    """For each cause, on all rows and on each of five training folds."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    sets = [np.arange(len(y)), *(train for train, _ in CauseStratifiedKFold(5).split(X, y))]
    for rows in sets:
        own = X.to_numpy()[rows]
        own = (own - own.mean(axis=0)) / own.std(axis=0)
        for cause in np.unique(y["event"][y["observed"]]):
            target = skcr.to_sksurv(y[rows], cause=cause)
            CoxnetSurvivalAnalysis(l1_ratio=1.0, **settings).fit(own, target)


def wide(arguments):
    (X, y), repeats = cohort(arguments.cohorts[0]), arguments.repeats
    cox, found = seconds(lambda: search(skcr.CauseSpecificCox(l1_ratio=1), X, y), repeats)
    print(f"Cox, lasso, five folds of 50 penalties: {cox:.2f} s")
    peers = {"the same penalties": {"alphas": found.alphas_}, "its default grid": {}}
    peers["a grid that ends at a tenth of its start"] = {"alpha_min_ratio": 0.1}
    for name, settings in peers.items():
        peer = seconds(lambda own=settings: coxnet_paths(X, y, **own), repeats)[0]
        print(f"  Coxnet's paths on {name}: {peer:.2f} s; ours take {cox / peer:.2f} times that")
    others = {"Fine–Gray, lasso": skcr.FineGray(l1_ratio=1), "Cox, ridge": skcr.CauseSpecificCox()}
    for name, model in others.items():
        own = seconds(lambda model=model: search(model, X, y), repeats)[0]
        print(f"{name}: {own:.2f} s, {own / cox:.2f} times Cox's lasso")
    one, model = seconds(lambda: found.best_estimator_.fit(X, y), repeats)
    print(f"One lasso fit: {one:.3f} s, and {len(pickle.dumps(model)) / 1e6:.1f} MB as a pickle")


def memory(arguments):
    random = np.random.default_rng(0)
    X = random.standard_normal((500, 20_000))
    latent = random.exponential(size=(500, 3)) / np.exp(0.5 * X[:, :15].reshape(500, 3, 5).sum(2))
    latent[:, 0] = random.exponential(size=500)
    y = skcr.make_target(time=latent.min(axis=1), event=latent.argmin(axis=1))
    for name in MODELS[:2]:
        took, found = seconds(lambda name=name: search(getattr(skcr, name)(l1_ratio=1), X, y), 1)
        found.summary()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        kept = np.count_nonzero(found.coef_, axis=1).tolist()
        print(f"{name}, 500 × 20,000: {took:.1f} s, kept {kept}; peak resident {peak:.0f} MB")


def grid_search(arguments):
    """For `grid`, which runs it in a process that imports the other release."""
    (X, y), out = cohort(arguments.cohorts[0]), {}
    for name in MODELS:
        model = getattr(skcr, name)(l1_ratio=arguments.l1_ratio)
        peer = GridSearchCV(model, {"alpha": ALPHAS}, cv=CauseStratifiedKFold(5))
        took = seconds(lambda peer=peer: peer.fit(X, y), arguments.repeats)[0]
        out[name] = took, peer.cv_results_["mean_test_score"].tolist()
    print(json.dumps(out))


def grid(arguments):
    root = arguments.release or Path(skcr.__file__).parents[1]
    print("| cohort | model | grid search, s | path, s | ratio | largest gap in scores |")
    print("|---|---|---|---|---|---|")
    for path in ["mgus2", *arguments.cohorts]:
        command = [sys.executable, __file__, "grid_search", path]
        command += [f"--repeats={arguments.repeats}", f"--l1-ratio={arguments.l1_ratio}"]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)})
        X, y = cohort(path)
        for name, (before, scores) in json.loads(output).items():
            model = getattr(skcr, name)(l1_ratio=arguments.l1_ratio)
            took, found = seconds(
                lambda model=model, X=X, y=y: search(model, X, y, alphas=ALPHAS), arguments.repeats
            )
            gap = np.abs(found.cv_results_["mean_test_score"] - scores).max()
            title = Path(path).name.partition(".")[0]
            figures = f"{before:.2f} | {took:.2f} | {before / took:.1f} | {gap:.0e}"
            print(f"| {title} | {name} | {figures} |")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (wide, memory, grid, grid_search)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("job", choices=jobs)
    parser.add_argument("cohorts", nargs="*")
    parser.add_argument("--release", help="a folder with the first release's source")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--l1-ratio", type=float, default=1.0)
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    jobs[given.job](given)
