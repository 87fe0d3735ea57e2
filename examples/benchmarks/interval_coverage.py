"""Do the 95% intervals cover? Simulate from a model that each estimator contains, and count.

    python examples/benchmarks/interval_coverage.py [replicates] [setting ...]

A fit that fails or does not converge, or an interval that is withheld, counts as not covering.
The `gompertz4` settings take seconds for each fit, and so hours in all.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import simulate
from joblib import Parallel, delayed
from scipy.integrate import quad
from scipy.optimize import brentq
from sklearn.base import clone

import skcr

BETA = np.array([[0.5, -0.4], [-0.3, 0.3], [0.2, 0.3]])
SUBJECT, TIME = np.array([[0.3, 1.0]]), 1.0
RISK = np.exp(BETA @ SUBJECT[0])


@dataclass(frozen=True)
class Setting:
    """`draw(random, X)` gives a target. `truth` is by (part, term), and `risk` is at `TIME`.

    With `entry`, subjects enter uniformly between its two times, and at 0 if that is below 0.
    """

    model: object
    draw: Callable
    risk: float
    truth: dict = field(default_factory=dict)
    covariates: bool = True
    time: float = TIME
    sizes: tuple = (200, 2000)
    entry: tuple | None = None


def coefficients(*parts):
    return {(part, f"x{j}"): BETA[k, j] for k, part in enumerate(parts) for j in (0, 1)}


def exponential(random, X, effect=1.0):
    rates = np.array([[0.5], [0.3]]) * np.exp(effect * BETA[:2] @ X.T)
    return simulate.first_event(
        random.exponential(size=rates.shape) / rates, random.uniform(0, 4, len(X))
    )


def direct(random, incidence, end):
    """Draw the cause from the incidences at the end of follow-up, then invert by bisection."""
    limits, level = incidence(end), random.uniform(size=len(end))
    cause = (level > np.cumsum(limits, axis=0)).sum(axis=0)
    level, rows = level - limits[0] * (cause == 1), np.arange(len(end))
    low, high = 0 * end, end
    for _ in range(50):
        middle = (low + high) / 2
        early = incidence(middle)[np.minimum(cause, 1), rows] < level
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return skcr.make_target(time=np.where(cause < 2, high, end), event=(cause + 1) % 3)


def gompertz(t, risk):
    """Two cured Gompertz causes under proportional subdistribution hazards."""
    return -np.expm1(np.array([[0.3], [0.2]]) * np.expm1(-t) * risk)


def subdistribution(random, X):
    return direct(
        random, lambda t: gompertz(t, np.exp(BETA[:2] @ X.T)), random.uniform(0.5, 5, len(X))
    )


def first_cause_only(random, X):
    """The second cause takes whoever escapes the first, at a rate that depends on `X`."""
    risk = np.exp(BETA[:2] @ X.T)
    escaped = 1 - gompertz(np.inf, risk)[0]

    def incidence(t):
        return np.array([gompertz(t, risk)[0], escaped * -np.expm1(-0.5 * risk[1] * t)])

    return direct(random, incidence, random.uniform(0.5, 5, len(X)))


def clayton_risk():
    def term(t):
        cumulative = RISK[:2] * [0.5, 0.3] * np.expm1(np.array([0.1, 0.4]) * t) / [0.1, 0.4]
        return (
            RISK[0]
            * 0.5
            * np.exp(0.1 * t + 2 * cumulative[0])
            * (np.exp(2 * cumulative).sum() - 1) ** -1.5
        )

    return quad(term, 0, TIME)[0]


def first_stage_risk():
    def term(t):
        odds = [
            risk * (t / scale) ** shape
            for risk, (scale, shape, _) in zip(RISK, simulate.STAGES, strict=True)
        ]
        return 2 * odds[1] / t * (1 + 2 * odds[1]) ** -1.5 / (1 + odds[0])

    return quad(term, 0, TIME)[0]


def haile(family, parameters, censored):
    """Her two causes, with the cause drawn from the model, and censoring uniform from 2 onward.

    Her incidences add up to more than 1 in the end, so they stop where their total reaches it.
    """
    a, b, c, *d = np.array(parameters).T[:, :, None]

    def margins(t):
        if family == "gompertz3":  # (κ, ρ, η)
            return -np.expm1(-a / (b * c) * (np.exp(-c) - np.exp(-c * np.exp(b * t))))
        growth = c * np.expm1(d[0] * t) / d[0]  # (α, θ, κ, ρ)
        return -np.expm1(-(b**2) / a * ((1 + growth / b) ** a - 1))

    def free(t):
        return 1 - margins(t).sum()

    stop = brentq(free, 2, 2000)
    last = brentq(lambda end: quad(free, 2, min(end, stop))[0] / (end - 2) - censored, 2.01, 1e5)
    truth = (
        {"(log_kappa)": np.log(a), "(rho)": b, "(eta)": c}
        if family == "gompertz3"
        else {"(log_kappa)": np.log(c), "(rho)": d[0], "(alpha)": a, "(log_theta)": np.log(b)}
    )
    time = 10.0 if family == "gompertz3" else 2.0
    return Setting(
        skcr.GompertzCIF(baseline=family),
        lambda random, X: direct(
            random, margins, np.minimum(random.uniform(2, last, len(X)), stop)
        ),
        margins(time)[0, 0],
        {(k + 1, term): values[k, 0] for k in (0, 1) for term, values in truth.items()},
        covariates=False,
        time=time,
        sizes=(1000,),
    )


RATES, BY_CAUSE = RISK[:2] * [0.5, 0.3], coefficients(1, 2)
DIRECT_RISK = gompertz(TIME, RISK[:2, None])[0, 0]
SETTINGS = {
    "AalenJohansen": Setting(
        skcr.AalenJohansen(),
        lambda r, X: exponential(r, X, 0),
        -np.expm1(-0.8) * 5 / 8,
        covariates=False,
    ),
    "CauseSpecificCox": Setting(
        skcr.CauseSpecificCox(),
        exponential,
        -np.expm1(-RATES.sum()) * RATES[0] / RATES.sum(),
        BY_CAUSE,
    ),
    "FineGray": Setting(skcr.FineGray(), subdistribution, DIRECT_RISK, BY_CAUSE),
    "PseudoObservationGEE": Setting(
        skcr.PseudoObservationGEE(times=[0.5, 1, 2]), subdistribution, DIRECT_RISK, BY_CAUSE
    ),
    "GompertzCIF": Setting(skcr.GompertzCIF(), subdistribution, DIRECT_RISK, BY_CAUSE),
    "ClaytonJointCR": Setting(
        skcr.ClaytonJointCR(),
        lambda r, X: simulate.clayton(r, X, BETA[:2]),
        clayton_risk(),
        BY_CAUSE | {("copula", "(association)"): 3.0},
    ),
    "ShenThallMultistate": Setting(
        skcr.ShenThallMultistate(),
        lambda r, X: simulate.shen_thall(r, X, BETA),
        first_stage_risk(),
        coefficients("death", 1, "after 1") | {("after 1", "(association)"): 0.5},
    ),
    "PlackettDale": Setting(
        skcr.PlackettDale(),
        lambda r, X: simulate.plackett_dale(r, X, BETA[:2]),
        np.exp(-RISK[1]),
        coefficients(0, 1) | {("0 & 1", "(association)"): 4.0},
    ),
}
for baseline in ("gompertz", "spline"):
    weighted = skcr.GompertzCIF(method="weighted", baseline=baseline)
    for causes, draw, truth in (
        ("both", subdistribution, BY_CAUSE),
        ("first", first_cause_only, coefficients(1)),
    ):
        for name, entry in (("", None), ("-most-late", (-0.5, 1)), ("-all-late", (0, 1))):
            setting = Setting(weighted, draw, DIRECT_RISK, truth, sizes=(2000,), entry=entry)
            SETTINGS[f"weighted-{baseline}-{causes}{name}"] = setting
for family, parameters in {
    "gompertz3": [(0.021, -0.107, 0.118), (0.014, -0.013, -1.118)],
    "gompertz4": [(0.2, 0.4, 0.15, -0.1), (0.1, 0.5, 4.0, -0.08)],
}.items():
    SETTINGS |= {f"{family}-{p}": haile(family, parameters, p / 100) for p in (5, 10, 20)}


def cohort(setting, random, n_rows):
    """Under delayed entry, the first `n_rows` who are still event-free when they would enter."""
    n_drawn = n_rows * (1 if setting.entry is None else 3)
    X = np.column_stack([random.uniform(-1.5, 1.5, n_drawn), random.integers(0, 2, n_drawn)])
    y = setting.draw(random, X)
    if setting.entry is None:
        return X, y
    entry = np.maximum(random.uniform(*setting.entry, n_drawn), 0)
    seen = np.flatnonzero(entry < y["time"])[:n_rows]
    return X[seen], skcr.make_target(
        time=y["time"][seen], event=y["event"][seen], entry=entry[seen]
    )


def replicate(name, n_rows, seed):
    """Whether the fit converged, and (estimate, lower, upper, noted) of each term and the risk.

    A risk counts as noted if any line of the summary has a note.
    """
    setting, random = SETTINGS[name], np.random.default_rng([seed, n_rows, *name.encode()])
    (X, y), subject = cohort(setting, random, n_rows), SUBJECT if setting.covariates else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = clone(setting.model).fit(X if setting.covariates else None, y)
    except ValueError:
        return False, np.full((len(setting.truth) + 1, 4), np.nan)
    method = "survival_function" if name == "PlackettDale" else "cumulative_incidence"
    risk = getattr(model, f"predict_{method}")(subject, setting.time)
    risk = [each[0, 1, 0] for each in (risk, *model.predict_interval(subject, setting.time))]
    table = model.summary().assign(noted=lambda table: table["note"] != "")
    values = table[["estimate", "lower", "upper", "noted"]].to_numpy(dtype=float)
    rows = dict(zip(table.index, values, strict=True))
    last = [*risk, table["noted"].any()]
    return model.converged_, np.array([*(rows[term] for term in setting.truth), last])


def report(name, n_rows, found):
    """A line for the terms, the association and the risk. Bias is that of the worst median."""
    setting = SETTINGS[name]
    converged, values = map(np.array, zip(*found, strict=True))
    estimate, lower, upper, noted = values.transpose(2, 0, 1)
    truth = np.array([*setting.truth.values(), setting.risk])
    covered = converged[:, None] & (lower <= truth) & (truth <= upper)
    own_terms = "coefficients" if setting.covariates else "baseline"
    kinds = np.array(
        [*("association" if "assoc" in t else own_terms for _, t in setting.truth), "risk"]
    )
    for kind in dict.fromkeys(kinds):
        own = kinds == kind
        bias, clean = (np.nanmedian(estimate, axis=0) - truth)[own], noted[:, own] == 0
        cells = [
            f"{name} | {n_rows:,} | {len(found):,} | {converged.mean():.1%} | {kind}",
            f"{bias[np.abs(bias).argmax()]:+.3f}",
            f"{covered[:, own].mean():.1%}",
            f"{1 - clean.mean():.1%}",
            f"{covered[:, own][clean].mean():.1%}" if clean.any() else "",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(
        "| setting | subjects | runs | converged | of | bias | covered | noted | covered if not |"
    )
    print("|---" * 9 + "|")
    for name in sys.argv[2:] or SETTINGS:
        for n_rows in SETTINGS[name].sizes:
            runs = (delayed(replicate)(name, n_rows, seed) for seed in range(count))
            report(name, n_rows, Parallel(n_jobs=-1)(runs))
