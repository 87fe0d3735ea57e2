"""How time and memory grow with the data. `speed.py` runs all of this; for some jobs alone, use

python examples/benchmarks/growth.py part-of-a-name ...
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from simulate import data_for

import skcr
from skcr import metrics, tables
from skcr.model_selection import PenaltySearchCV

ESTIMATORS = (
    "AalenJohansen",
    "CauseSpecificCox",
    "FineGray",
    "PseudoObservationGEE",
    "GompertzCIF",
    "ClaytonJointCR",
    "ShenThallMultistate",
    "PlackettDale",
)
SIZES = (10_000, 100_000, 1_000_000)
TIMES = np.linspace(0.1, 1, 10)


def traced(function):
    """One run's seconds, and the peak of the memory that it allocates, in MB."""
    tracemalloc.start()
    started = time.perf_counter()
    function()
    seconds, peak = time.perf_counter() - started, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def mean_time(function):
    """The mean of half a second of runs. The best of many would favour the small sizes."""
    count, started = 0, time.perf_counter()
    while time.perf_counter() - started < 0.5:
        function()
        count += 1
    return (time.perf_counter() - started) / count


def measure(functions):
    """Each function's seconds and MB, and the largest step in time from one to the next.

    They take turns, so that all meet the same load, and the median round counts.
    """
    first, peaks = zip(*map(traced, functions), strict=True)
    # Tracing slows a run, so all but the longest are timed again: up to five times.
    n_rounds = min(5, int(28 / (sum(first) + 1)))
    rounds = np.array([[*map(mean_time, functions)] for _ in range(n_rounds)] or [first])
    steps = np.median(rounds[:, 1:] / rounds[:, :-1], axis=0)
    return np.median(rounds, axis=0), np.array(peaks), steps.max()


def jobs(n_rows):
    for name in ESTIMATORS:
        (X, y), model = data_for(name, n_rows), getattr(skcr, name)()
        method = (
            "predict_survival_function"
            if name == "PlackettDale"
            else "predict_cumulative_incidence"
        )
        yield name, "fit", lambda model=model, X=X, y=y: model.fit(X, y)
        yield (
            name,
            "predict",
            lambda model=model, X=X, method=method: getattr(model, method)(X, TIMES),
        )
        yield name, "score", lambda model=model, X=X, y=y: model.score(X, y)
    X, y = data_for("", n_rows)
    risk = skcr.FineGray().fit(X, y).predict_cumulative_incidence(X, TIMES)[:, 1].copy()
    for metric in (
        metrics.brier_score,
        metrics.integrated_brier_score,
        metrics.index_of_prediction_accuracy,
        metrics.cumulative_dynamic_auc,
    ):
        yield metric.__name__, "metric", lambda metric=metric: metric(y, risk, TIMES, cause=1)
    for metric in (metrics.concordance_index, metrics.calibration_curve):
        yield (
            metric.__name__,
            "metric",
            lambda metric=metric: metric(y, risk[:, -1], cause=1, horizon=1),
        )
    yield "pseudo_observations", "metric", lambda: skcr.pseudo_observations(y, TIMES)
    at, groups = {"cause": 1, "horizon": 1}, X[:, 0] > 0
    both = {"early": risk[:, 4], "late": risk[:, -1]}
    for function, arguments, keywords in (
        (metrics.validation_report, [risk[:, -1]], at | {"n_resamples": 0}),
        (metrics.compare_predictions, [both], at),
        (metrics.net_benefit, [risk[:, -1]], at),
        (tables.incidence_table, [TIMES], {"groups": groups}),
        (tables.restricted_mean_table, [1], {"groups": groups}),
    ):
        yield function.__name__, "metric", partial(function, y, *arguments, **keywords)
    for name, model in {
        "CauseSpecificCox by period, fit": skcr.CauseSpecificCox(time_varying={0: [0.5]}),
        "GompertzCIF, weighted spline, fit": skcr.GompertzCIF(method="weighted", baseline="spline"),
    }.items():
        yield name, "metric", partial(model.fit, X, y)
    yield "yardstick: np.argsort of the times", "metric", partial(np.argsort, y["time"].copy())
    yield "yardstick: np.ones of a prediction", "metric", partial(np.ones, (n_rows, 3, len(TIMES)))


def heavy_jobs(n_rows):
    """Those that make many fits. Boosting gets few trees, or it would grow more on more rows."""
    (X, y), model = (
        data_for("", n_rows),
        skcr.CauseSpecificBoosting(n_estimators=10, random_state=0, n_jobs=1),
    )
    yield "CauseSpecificBoosting", "fit", partial(model.fit, X, y)
    yield "CauseSpecificBoosting", "predict", partial(model.predict_cumulative_incidence, X, TIMES)
    search = PenaltySearchCV(skcr.CauseSpecificCox(l1_ratio=1), alphas=10, progress=False)
    yield "PenaltySearchCV", "fit", partial(search.fit, X, y)


def tenfold():
    plot(growth_table(jobs, SIZES))
    growth_table(heavy_jobs, [size // 10 for size in SIZES])


def growth_table(jobs, sizes, wanted=("",)):
    rows, titles = [], " | ".join(f"{size:,}" for size in sizes)
    print(f"\n| job | s at {titles} | worst step in time | MB | worst step in memory |")
    print("|---" * 7 + "|")
    for by_size in zip(*map(jobs, sizes), strict=True):
        (name, *_), (job, *_), functions = zip(*by_size, strict=True)
        title = name if job == "metric" else f"{name} {job}"
        if not any(part in title for part in wanted):
            if job == "fit" and any(part.startswith(name) for part in wanted):
                for function in functions:
                    function()
            continue
        seconds, memory, step = measure(functions)
        rows += [(name, job, *own) for own in zip(sizes, seconds, strict=True)]
        steps = [f"{each:.1f}×" for each in (step, (memory[1:] / memory[:-1]).max())]
        cells = [
            title,
            *(f"{s:.3g}" for s in seconds),
            steps[0],
            f"{memory[-1]:.0f}",
            steps[1],
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
    return pd.DataFrame(rows, columns=["name", "job", "rows", "seconds"])


def plot(table):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, job in zip(axes, ("fit", "predict", "score"), strict=True):
        for name, own in table[table["job"] == job].groupby("name", sort=False):
            ax.loglog(own["rows"], own["seconds"], "o-", markersize=3, label=name)
        ax.loglog(SIZES, np.array(SIZES) * 1e-7, "k:", label="linear")
        ax.set(title=job, xlabel="Rows")
    axes[0].set_ylabel("Seconds")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    Path("skcr-output").mkdir(exist_ok=True)
    figure.savefig("skcr-output/growth.png", dpi=110)


def large():
    print("| fit | rows | columns | seconds | MB | converged |\n|---|---|---|---|---|---|")
    for n_rows, n_columns in ((10_000_000, 10), (100_000, 200)):
        X, y = data_for("", n_rows, n_columns)
        for name in ("CauseSpecificCox", "FineGray", "GompertzCIF"):
            model = getattr(skcr, name)()
            seconds, peak = traced(lambda model=model, X=X, y=y: model.fit(X, y))
            print(
                f"| {name} | {n_rows:,} | {n_columns} | {seconds:.1f} | {peak:,.0f} |",
                f"{model.converged_} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    growth_table(jobs, SIZES, sys.argv[1:] or [""])
