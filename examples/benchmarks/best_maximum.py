"""Does a search from 50 random starts beat the default fit?

Each bundled competing-risks data set is fitted with and without covariates, by the models that
have local maxima. The random starts climb the same likelihood, through skcr's private solver.

    python examples/benchmarks/best_maximum.py [starts]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

import skcr
from skcr.estimators._base import problem_of
from skcr.solver._constrained import minimise_constrained

MODELS = {
    "gompertz": skcr.GompertzCIF(),
    "gompertz3": skcr.GompertzCIF(baseline="gompertz3"),
    "gompertz4": skcr.GompertzCIF(baseline="gompertz4"),
    "link=estimate": skcr.GompertzCIF(link="estimate"),
    "Clayton": skcr.ClaytonJointCR(),
}
DATA = ("mgus2", "melanoma", "transplant", "colon", "myeloid")


def random_start(problem, random):
    x = problem.start + random.normal(size=len(problem.start)) * 0.7
    for slot, shape in problem.shapes.items():
        if shape.lower >= 0:
            x[slot] = np.exp(random.uniform(np.log(0.03), np.log(50)))
        else:
            x[slot] = random.normal() * random.choice([0.3, 1, 3])
    return np.where(problem.space.free, x, problem.start)


def best_of_random_starts(model, X, y, n_starts):
    """The highest log-likelihood reached, and how many of the starts gave a valid fit."""
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        problem = problem_of(model, X, y, None, None)
        (factor,) = problem.factors
        likelihood = problem.likelihood(factor.contributions, factor.boundary)
        found = []
        for _ in range(20 * n_starts):
            start = random_start(problem, random)
            solution = minimise_constrained(
                likelihood, start, problem.space, tol=1e-5, max_iter=120
            )
            if np.isfinite(solution.value) and not solution.infeasible:
                found.append(solution)
            if len(found) == n_starts:
                break
    best = min(found, key=lambda solution: solution.value)
    return -best.value * len(y), len(found)


def study(data, covariates, name, n_starts):
    X, y = getattr(skcr.datasets, f"load_{data}")(return_X_y=True)
    X, started = X if covariates else None, time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = clone(MODELS[name]).fit(X, y)
    seconds = time.perf_counter() - started
    best, n_valid = best_of_random_starts(model, X, y, n_starts)
    notes = " ".join(model.summary()["note"])
    return {
        "data": data,
        "covariates": covariates,
        "model": name,
        "default": model.log_likelihood_,
        "random - default": best - model.log_likelihood_,
        "starts": n_valid,
        "converged": model.converged_,
        "at infinity": "runs off" in notes or "ridge" in notes,
        "seconds": seconds,
    }


if __name__ == "__main__":
    n_starts = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    jobs = [(d, c, m, n_starts) for d in DATA for c in (False, True) for m in MODELS]
    table = pd.DataFrame(Parallel(n_jobs=-1)(delayed(study)(*job) for job in jobs))
    print(table.round(4).to_string(index=False))
    beaten = int((table["random - default"] > 0.01).sum())
    print(f"\nBeaten by more than 0.01 in {beaten} of {len(table)} fits.")
    sys.exit(beaten > 0)
