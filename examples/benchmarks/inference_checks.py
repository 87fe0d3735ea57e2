"""Do the tests hold their size, and the sandwich its promise? And the colon model's bootstrap.

python examples/benchmarks/inference_checks.py [pairwise] [goodness] [colon]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import simulate
from joblib import Parallel, delayed

import skcr
from skcr.inference import bootstrap, goodness_of_fit, likelihood_ratio_test, score_test, wald_test


def repeat(function, count, *arguments):
    return Parallel(n_jobs=-1)(
        delayed(function)(np.random.default_rng(seed), *arguments) for seed in range(count)
    )


def one_pairwise(random, method):
    """Four outcomes on 1,000 subjects. The second column has no effect."""
    X = np.column_stack([random.normal(size=1000), random.integers(0, 2, 1000)])
    y = simulate.plackett_dale(random, X, np.array([[0.5, 0], [-0.3, 0], [0.2, 0], [0, 0]]))
    smaller, larger = (
        skcr.PlackettDale(method=method).fit(columns, y) for columns in (X[:, :1], X)
    )
    tests = (
        wald_test(larger, "x1"),
        likelihood_ratio_test(smaller, larger),
        score_test(smaller, larger, X, y),
    )
    table = larger.summary()
    return table["estimate"].to_numpy(), table["se"].to_numpy(), [test.pvalue for test in tests]


def pairwise():
    for method in ("joint", "two_stage"):
        estimate, se, pvalue = map(np.array, zip(*repeat(one_pairwise, 1000, method), strict=True))
        ratio, size = se.mean(axis=0) / estimate.std(axis=0, ddof=1), (pvalue < 0.05).mean(axis=0)
        print(
            f"{method}: mean error / spread of {len(ratio)} estimates "
            f"from {ratio.min():.3f} to {ratio.max():.3f}; "
            f"rejected by Wald {size[0]:.1%}, likelihood ratio {size[1]:.1%}, score {size[2]:.1%}",
            flush=True,
        )


def one_goodness(random, peaked):
    """300 subjects, of whom 55% are cured. The hazard falls steadily, or rises to a peak first."""
    level = random.exponential(size=300)
    share = np.minimum(level / 0.6, 1 - 1e-16)
    time = simulate.weibull_time(1 - share, 1, 1.5, 2 if peaked else 1)
    y = simulate.first_event(time[None], random.uniform(1, 8, 300))
    return goodness_of_fit(skcr.GompertzCIF(), None, y, n_resamples=39, random_state=random).pvalue


def goodness():
    for peaked, count in ((False, 400), (True, 100)):
        rejected = np.mean(np.array(repeat(one_goodness, count, peaked)) <= 0.05)
        print(
            f"{'peaked' if peaked else 'Gompertz'} hazard: rejected in {rejected:.1%} of {count}",
            flush=True,
        )


def colon():
    X, y = skcr.datasets.load_colon(return_X_y=True)
    model = skcr.ShenThallMultistate().fit(X, y)
    found = bootstrap(model, X, y, n_jobs=-1, random_state=0)
    quartiles = np.percentile(found.samples, [25, 75], axis=0)
    table = pd.DataFrame(
        {"bootstrap": found.se, "from quartiles": np.ptp(quartiles, axis=0) / 1.349},
        model.params_.index,
    )
    table = table.iloc[[3, 8, 13, 4, 9, 14, 15]].assign(
        published=[0.420, 0.420, 0.188, 0.379, 0.341, 0.171, 0.098]
    )
    print(table.round(3), f"{found.n_failed} of 200 failed", sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"pairwise": pairwise, "goodness": goodness, "colon": colon}
    for part in sys.argv[1:] or parts:
        parts[part]()
