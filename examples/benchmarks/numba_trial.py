"""Would Numba pay? Times the hottest loop of a Cox search, compiled, beside skcr's NumPy.

    pip install numba
    python examples/benchmarks/numba_trial.py

The loop is the product integral, which takes each subject through every event time.
"""

import time
from functools import partial

import numpy as np
from simulate import data_for

import skcr
from skcr.nonparametric._product_integral import ProductIntegral


def product_integral(risk, jumps, stops):
    """For two causes. The subjects are the inner loop, so that the compiler can vectorise it."""
    n = risk.shape[1]
    out, free, lost, done = np.zeros((2, len(stops), n)), np.ones(n), np.zeros((2, n)), 0
    for column, stop in enumerate(stops):
        for j in range(done, stop):
            a, b = jumps[0, j], jumps[1, j]
            for i in range(n):
                first, second = risk[0, i] * a, risk[1, i] * b
                share = free[i] / max(first + second, 1.0)
                lost[0, i] += first * share
                lost[1, i] += second * share
                free[i] *= max(1.0 - first - second, 0.0)
        out[:, column], done = lost, stop
    return out.transpose(0, 2, 1)


def inputs(n_rows):
    """The relative risks, the baseline's jumps, and how many come by each of 100 times."""
    X, y = data_for("", n_rows)
    model, times = skcr.CauseSpecificCox().fit(X, y), np.unique(y["time"][y["observed"]])
    jumps = np.diff(model.predict_cumulative_hazard(X[:1] * 0, times)[0], prepend=0)
    return np.exp(model.coef_ @ X.T), jumps, np.linspace(1, 0.9 * len(times), 100).astype(int)


def in_numpy(risk, jumps, stops):
    return ProductIntegral(jumps, stops, True, risk.shape[1])(risk)


def best(job):
    seconds = []
    while sum(seconds) < 1:
        started = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


if __name__ == "__main__":
    small, started = inputs(200), time.perf_counter()
    import numba

    imported, compiled = time.perf_counter(), numba.njit(product_integral, error_model="numpy")
    compiled(*small)
    print(f"Import {imported - started:.1f} s, compilation {time.perf_counter() - imported:.1f} s")
    print("| rows | skcr, ms | Numba, ms | largest gap |\n|---|---|---|---|")
    for n_rows in (200, 1000, 10_000, 50_000):
        jobs = [partial(function, *inputs(n_rows)) for function in (in_numpy, compiled)]
        cells = " | ".join(f"{1000 * best(job):.1f}" for job in jobs)
        print(f"| {n_rows:,} | {cells} | {np.abs(jobs[0]() - jobs[1]()).max():.0e} |")
