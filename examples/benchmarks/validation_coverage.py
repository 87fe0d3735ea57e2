"""How often the intervals of validation_report and compare_predictions cover the truth.

python examples/benchmarks/validation_coverage.py [runs] [bootstrapped runs] [resamples]

Each run has 1,000 subjects from a Fine–Gray model, about a quarter of whom are censored before the
horizon. The true values come from the true risks, on a fine grid of the one covariate.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import ndtri

import skcr
from skcr.metrics import compare_predictions, concordance_index, validation_report

N, HORIZON, EVENTUAL, EFFECT = 1000, 1.0, 0.3, 0.7
BOOTSTRAPPED = ["concordance", "ici", "e50", "e90", "emax"]


def inverse(z):
    return -np.expm1(-np.exp(z))


def true_scale(x):
    """The cloglog of the true risk of cause 1 by the horizon."""
    return np.log(-np.log1p(EVENTUAL * np.expm1(-HORIZON))) + EFFECT * x


# From the covariate to a model's predictions, on the cloglog scale.
MODELS = {"calibrated": true_scale, "overfitted": lambda x: 1.3 * true_scale(x) + 0.65}


def rival(x):
    """Predictions from the covariate in three classes."""
    return inverse(true_scale(np.clip(x.round(), -1, 1)))


def draw(random, n, censored=True):
    x, chance = random.normal(size=n), random.random(n)
    level = -np.expm1(np.log1p(-chance) / np.exp(EFFECT * x)) / EVENTUAL
    first = level < 1
    time = np.where(first, -np.log1p(-level * first), random.exponential(2 * np.exp(-0.3 * x)))
    end = random.uniform(0, 3, n) if censored else np.inf
    return x, skcr.make_target(time=np.minimum(time, end), event=(2 - first) * (time <= end))


def accuracy(risk, truth):
    rank = np.unique(risk, return_inverse=True)[1]
    cases, controls = (np.bincount(rank, each / each.sum()) for each in (truth, 1 - truth))
    auc = cases @ (np.cumsum(controls) - controls / 2)
    return np.array([auc, np.mean(truth * (1 - truth) + (truth - risk) ** 2)])


def true_values(model):
    x = ndtri((np.arange(200_000) + 0.5) / 200_000)
    z, truth = model(x), inverse(true_scale(x))
    risk, observed = inverse(z), truth.mean()
    (auc, brier), gap = accuracy(risk, truth), np.abs(truth - risk)
    differences = [auc, brier] - accuracy(rival(x), truth)
    many, y = draw(np.random.default_rng(0), 1_000_000, censored=False)
    return {
        "auc": auc,
        "concordance": concordance_index(y, many, cause=1, horizon=HORIZON),
        "brier": brier,
        "ipa": 1 - brier / (observed * (1 - observed)),
        "observed": observed,
        "expected": risk.mean(),
        "oe_ratio": observed / risk.mean(),
        "calibration_intercept": least_squares(lambda a: inverse(a + z) - truth, 0.0).x[0],
        "calibration_slope": np.polyfit(z, true_scale(x), 1)[0],
        "ici": gap.mean(),
        "e50": np.median(gap),
        "e90": np.quantile(gap, 0.9),
        "emax": gap.max(),
        "auc difference": differences[0],
        "brier difference": differences[1],
    }


def one_run(model, seed, n_resamples):
    x, y = draw(np.random.default_rng([1, seed]), N)
    risks, about = {"model": inverse(model(x)), "rival": rival(x)}, {"cause": 1, "horizon": HORIZON}
    report = validation_report(
        y, risks["model"], n_resamples=n_resamples, random_state=seed, **about
    )
    if n_resamples:
        return report.loc[BOOTSTRAPPED]
    paired = compare_predictions(y, risks, **about).loc["model", "rival"]
    paired = paired.rename(index="{} difference".format, columns={"difference": "estimate"})
    return pd.concat([report.drop(BOOTSTRAPPED), paired.drop(columns="p")])


def summary(runs, truth):
    table = pd.concat(runs).rename_axis("metric")
    table["truth"] = table.index.map(truth)
    table["too_high"], table["too_low"] = table.lower > table.truth, table.upper < table.truth
    table["covered"] = (table.lower <= table.truth) & (table.truth <= table.upper)
    groups = table.groupby("metric", sort=False)
    means = groups[["truth", "estimate", "se", "covered", "too_high", "too_low"]].mean()
    return means.assign(sd=groups["estimate"].std(), runs=len(runs))


if __name__ == "__main__":
    warnings.simplefilter("error")
    given = [int(each) for each in sys.argv[1:]]
    n_runs, n_bootstrapped, n_resamples = given + [1000, 1000, 200][len(given) :]
    for name, model in MODELS.items():
        truth = true_values(model)
        print(f"\nA model that is {name}")
        for count, resamples in ((n_runs, 0), (n_bootstrapped, n_resamples)):
            if count:
                runs = [one_run(model, seed, resamples) for seed in range(count)]
                print(summary(runs, truth).round(4).to_string(), flush=True)
