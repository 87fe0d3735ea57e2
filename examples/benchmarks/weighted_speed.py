"""How long does `GompertzCIF(method="weighted")` take, beside `FineGray`?

    python examples/benchmarks/weighted_speed.py [rows]

It fits two causes and ten columns at 100,000 rows and at ten times that, with and without delayed
entry, and prints the least CPU time of a few fits. Set OPENBLAS_NUM_THREADS=1 for one thread.
"""

import sys
import time

import numpy as np
import simulate

import skcr

MODELS = {
    "FineGray": skcr.FineGray(),
    "weighted, gompertz": skcr.GompertzCIF(method="weighted"),
    "weighted, spline": skcr.GompertzCIF(method="weighted", baseline="spline"),
}


def data(n_rows, late):
    """With delayed entry, those who leave before they would enter are never seen."""
    X, y = simulate.data_for("GompertzCIF", n_rows * (1 + late))
    if not late:
        return X, y
    entry = np.random.default_rng(0).uniform(0, np.median(y["time"]), len(y))
    seen = np.flatnonzero(entry < y["time"])[:n_rows]
    return X[seen], skcr.make_target(
        time=y["time"][seen], event=y["event"][seen], entry=entry[seen]
    )


def seconds(X, y, repeats):
    """The models take turns, so that a busy moment does not fall on one of them."""
    found = {name: [] for name in MODELS}
    for _ in range(repeats):
        for name, model in MODELS.items():
            start = time.process_time()
            model.fit(X, y)
            found[name].append(time.process_time() - start)
    return {name: min(each) for name, each in found.items()}


if __name__ == "__main__":
    n_rows = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    print(f"| model | entry | {n_rows:,} rows, s | / FineGray | {10 * n_rows:,} rows, s | growth |")
    print("|---" * 6 + "|")
    for late in (False, True):
        small, large = seconds(*data(n_rows, late), 5), seconds(*data(10 * n_rows, late), 2)
        for name, own in small.items():
            print(
                f"| {name} | {'delayed' if late else 'at 0'} | {own:.2f} | "
                f"{own / small['FineGray']:.2f} | {large[name]:.2f} | {large[name] / own:.1f} |",
                flush=True,
            )
