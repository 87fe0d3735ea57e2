"""Fit random small data sets. Each must give probabilities, or a ValueError that skcr raised.

python examples/benchmarks/fuzz.py [count] [first seed]
"""

import os
import signal
import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np
from joblib import Parallel, delayed
from sklearn.linear_model import Ridge

import skcr

NAMES = [name for name in skcr.__all__ if name[0].isupper()]
# Seconds of processor time after which a fit counts as hung.
PATIENCE = int(os.environ.get("PATIENCE", 120))


def draw_times(random, n):
    time = [
        random.exponential(size=n),
        random.lognormal(0, 3, n),
        random.integers(0, 4, n),
        random.uniform(1, 1.01, n),
    ]
    return time[random.choice(4, p=[0.5, 0.15, 0.3, 0.05])] * 10.0 ** random.integers(-3, 6)


def draw_model(random, name):
    def pick(*options):
        return options[random.integers(len(options))]

    baseline = str(
        random.choice(
            ["exponential", "weibull", "gompertz", "gompertz3", "gompertz4"],
            p=[0.2, 0.35, 0.35, 0.07, 0.03],
        )
    )
    link = (
        pick("cloglog", "logit", 3.0)
        if baseline[-1] in "34"
        else pick("cloglog", "cloglog", "logit", 3.0, "estimate")
    )
    choices = {
        "baseline": baseline,
        "link": pick("cloglog", "log", "logit", "identity") if "GEE" in name else link,
        "alpha": pick(0, 0, 0, 0.05),
        "l1_ratio": pick(0, 0.5, 1),
        "robust": pick(False, False, True),
        "constrained": pick(True, True, False),
        "ties": pick("efron", "breslow"),
        "proportional_baselines": pick(False, False, True),
        "product_limit": pick(True, False),
        "censoring": pick("km", "km", "cox"),
        "copula": pick("fgm", "plackett"),
        "method": pick("joint", "two_stage"),
    }
    if name == "CauseSpecificLearner":
        from sksurv.tree import SurvivalTree

        return skcr.CauseSpecificLearner(SurvivalTree(random_state=0))
    model = getattr(skcr, name)(*[Ridge()] * ("Regressor" in name))
    return model.set_params(
        **{k: v for k, v in choices.items() if k in model.get_params(deep=False)}
    )


def draw_data(random, name):
    n, p = int(random.choice([2, 3, 5, 10, 20, 40])), random.integers(0, 4)
    time, event = (
        draw_times(random, n),
        random.integers(random.integers(2), random.integers(2, 5), n),
    )
    columns = [
        random.normal(size=n),
        random.integers(0, 2, n),
        time,
        event,
        np.ones(n),
        random.standard_cauchy(n),
    ]
    X = (
        np.column_stack(
            [columns[k] for k in random.choice(6, p, p=[0.4, 0.3, 0.07, 0.07, 0.06, 0.1])]
        )
        if p
        else None
    )
    later = random.permutation(time) * (random.uniform(size=n) < 0.9)
    if name == "ShenThallMultistate":
        y = skcr.make_multistate_target(
            event=event % 3, time=time, death=random.uniform(size=n) < 0.6, death_time=time + later
        )
    elif name == "PlackettDale":
        y = skcr.make_multivariate_target(
            event=np.c_[event > 0, random.uniform(size=n) < 0.7], time=np.c_[time, later]
        )
    else:
        entry = time * random.uniform(0, 0.9, n) if random.uniform() < 0.2 and time.all() else None
        y = skcr.make_target(time=time, event=event, entry=entry)
    return X, y, random.choice([0, 0.5, 1, 3], n) if random.uniform() < 0.3 else None, time


def give_up(number, frame):
    raise TimeoutError(
        [each.name for each in traceback.extract_stack(frame) if "skcr" in each.filename][:7]
    )


def attempt(seed):
    random, name, started = (
        np.random.default_rng(seed),
        NAMES[seed % len(NAMES)],
        time.process_time(),
    )
    model, (X, y, weight, times) = draw_model(random, name), draw_data(random, name)
    times = [0, np.median(times), times.max(), np.inf]
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", RuntimeWarning)
            model.fit(X, y, weight).summary()
            some = None if X is None else X[:3]
            found = [model.predict(X), model.predict_survival_function(some, times)]
            if not hasattr(model, "estimator"):
                found += model.predict_interval(some, times)
            if name == "ShenThallMultistate":
                found.append(model.predict_state_probabilities(some, times))
            valid = all(((v >= 0) & (v <= 1)).all() for v in found) and not np.isnan(
                model.score(X, y)
            )
        outcome = (
            ("fitted" if model.converged_ else "fitted, not converged")
            if valid
            else "FAULT: not a probability"
        )
    except Exception as error:  # Sorting the errors is the purpose here.
        frame = traceback.extract_tb(error.__traceback__)[-1]
        ours = (
            type(error) is ValueError
            and "skcr" in frame.filename
            and frame.line.startswith("raise")
        )
        outcome = "refused" if ours else f"FAULT: {error!r:.130} in {frame.name}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    return seed, name, outcome, time.process_time() - started


if __name__ == "__main__":
    count, first = (int(value) for value in [*sys.argv[1:], *[10_000, 0][len(sys.argv) - 1 :]])
    runs, results = (delayed(attempt)(seed) for seed in range(first, first + count)), []
    for seed, name, outcome, seconds in Parallel(n_jobs=-1, return_as="generator")(runs):
        results.append((round(seconds, 2), seed, outcome.partition(":")[0]))
        if outcome.startswith("FAULT"):
            print(seed, name, outcome, flush=True)
    outcomes = Counter(outcome for _, _, outcome in results)
    print(dict(outcomes))
    print("Median seconds:", np.median([seconds for seconds, _, _ in results]))
    print("Slowest, with their seeds:", sorted(results)[-3:])
    sys.exit("FAULT" in outcomes)
