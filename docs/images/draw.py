"""Draw the figures of the model pages again: `python docs/images/draw.py [name ...]`.

`competing_risks.png` is the figure of `examples/compare_models.py`. The code of `incidence.png`,
`forest.png` and `validation.png` is in `figures.md`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sksurv.ensemble import RandomSurvivalForest

import skcr
from skcr import datasets, plotting

plt.rcParams.update(
    {
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": plt.cycler(
            color=["#0072B2", "#D55E00", "#009E73", "#CC79A7"], linestyle=["-", "--", ":", "-."]
        ),
        "legend.frameon": False,
    }
)


def panels(count):
    return plt.subplots(1, count, figsize=(2.4 + 3.6 * count, 3.6), layout="constrained")[1]


def aalen_johansen():
    data, ax = datasets.load_transplant(), panels(1)
    model = skcr.AalenJohansen().fit(None, data.target)
    plotting.StackedDisplay.from_estimator(model, times=2, cause_names=data.cause_names, ax=ax)
    ax.set(xlabel="Years on the list")


def cox():
    model = skcr.CauseSpecificCox().fit(*datasets.load_mgus2(return_X_y=True))
    women, (left, right) = pd.DataFrame({"age": [55, 80], "male": 0}), panels(2)
    options = {"cause": 1, "times": 20, "level": None, "names": ["aged 55", "aged 80"]}
    plotting.CumulativeHazardDisplay.from_estimator(model, women, ax=left, **options)
    plotting.IncidenceDisplay.from_estimator(model, women, ax=right, **options)
    left.set(xlabel="Years", ylabel="Cumulative hazard of progression", title="The rate")
    right.set(xlabel="Years", ylabel="Cumulative incidence of progression", title="The risk")


def fine_gray():
    model, ax = skcr.FineGray().fit(*datasets.load_melanoma(return_X_y=True)), panels(1)
    tumours = pd.DataFrame({"age": 55, "log_thickness": np.log([1, 3, 8])})
    names = ["1 mm", "3 mm", "8 mm"]
    plotting.IncidenceDisplay.from_estimator(model, tumours, cause=1, times=10, names=names, ax=ax)
    ax.set(xlabel="Years", ylabel="Risk of death from melanoma, at age 55", title="")


def pseudo_observations():
    y, ax = datasets.load_melanoma().target, panels(1)
    values = skcr.pseudo_observations(y, [8])[:, 1, 0]
    for code, name, marker in ((1, "melanoma", "o"), (2, "other death", "s"), (0, "censored", "+")):
        rows = y["event"] == code
        ax.plot(y["time"][rows], values[rows], marker, markersize=4, label=name)
    ax.axvline(8, color="grey", linewidth=0.8)
    ax.set(xlabel="Years to the event or to censoring", ylabel="Pseudo-observation at 8 years")
    ax.legend()


def margins():
    years, (left, right) = np.linspace(0.02, 12, 300), panels(2)
    families = {
        "exponential": {"(log_scale)": np.log(10)},
        "weibull": {"(log_scale)": np.log(9), "(shape)": 1.6},
        "gompertz": {"(log_kappa)": np.log(0.2), "(rho)": -0.35},
        "gompertz3": {"(log_kappa)": np.log(2.0), "(rho)": -0.5, "(eta)": 5.0},
    }
    for family, terms in families.items():
        table = {(1, term): value for term, value in terms.items()}
        model = skcr.from_parameters(skcr.GompertzCIF(baseline=family), table)
        left.plot(years, model.predict_hazard(None, years)[0, 0])
        right.plot(years, model.predict_survival_function(None, years)[0], label=family)
    left.set(xlabel="Time", ylabel="Hazard")
    right.set(xlabel="Time", ylabel="Survival", ylim=(0, 1))
    right.legend()


def gompertz_cif():
    data, ax = datasets.load_melanoma(), panels(1)
    model = skcr.GompertzCIF(baseline={1: "gompertz3"}).fit(None, data.target)
    years, ever = np.linspace(0, 20, 201), 1 - model.predict_cure_fraction(None)[0, 1]
    plotting.IncidenceDisplay.from_estimator(model, cause=1, times=years, names=["model"], ax=ax)
    plotting.IncidenceDisplay.from_target(
        data.target, cause=1, level=None, name="Aalen–Johansen", at_risk=False, ax=ax
    )
    ax.axhline(ever, color="grey", linewidth=0.8)
    ax.text(20, ever + 0.008, f"{ever:.0%} ever die of it", ha="right")
    ax.set(xlabel="Years", ylabel="Risk of death from melanoma", title="", xlim=(0, 20))


def clayton():
    random, axes = np.random.default_rng(0), panels(2)
    for ax, association in zip(axes, (1, 4), strict=True):
        # A shared gamma frailty gives unit exponential times with Clayton's copula.
        times, spread = random.exponential(size=(2, 600)), association - 1
        if spread:
            times = np.log1p(times / random.gamma(1 / spread, size=600)) / spread
        for cause, rows in enumerate([times[0] < times[1], times[0] > times[1]], 1):
            ax.plot(*times[:, rows], ".o"[cause - 1], markersize=3, label=f"cause {cause} is seen")
        ax.set(xlabel="Latent time to cause 1", ylabel="Latent time to cause 2")
        ax.set(title=f"λ = {association}", xlim=(0, 5), ylim=(0, 5))
    axes[1].legend(loc="lower right")


def shen_thall():
    ax = plt.subplots(figsize=(7, 2.4), layout="constrained")[1]
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#E6F1F7", "edgecolor": "#0072B2"}
    places = {"event-free": (0.1, 0.15), "alive after relapse": (0.5, 0.85), "dead": (0.9, 0.15)}
    free, relapsed, dead = (
        ax.text(*place, name, ha="center", va="center", bbox=box) for name, place in places.items()
    )
    for start, end, part, place in (
        (free, dead, '"death"', (0.52, 0.21)),
        (free, relapsed, '"relapse"', (0.22, 0.54)),
        (relapsed, dead, '"after relapse"', (0.82, 0.54)),
    ):
        ends = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "color": "black", **ends}
        ax.annotate("", end.get_position(), start.get_position(), arrowprops=arrow)
        ax.text(*place, part, ha="center", family="monospace")
    ax.set_axis_off()


def plackett_dale():
    model, ax = skcr.PlackettDale().fit(*datasets.load_diabetic(return_X_y=True)), panels(1)
    adult, months = pd.DataFrame({"adult": [1]}), np.linspace(0, 60, 61)
    treated, control = model.predict_survival_function(adult, months)[0]
    ax.plot(months, treated, label="treated eye")
    ax.plot(months, control, label="untreated eye")
    ax.plot(months, model.predict_joint_survival(adult, months)[0].diagonal(), label="both eyes")
    ax.plot(months, treated * control, label="both, if they were independent")
    ax.set(xlabel="Months", ylabel="Chance of still seeing", ylim=(0, 1))
    ax.legend(loc="lower left")


def against_cox(name, model, size):
    """Simulate a first cause whose rate is high only where two columns are both positive."""
    random, axes = np.random.default_rng(0), panels(2)
    X = random.uniform(-2, 2, size=(size, 2))
    rates = np.where((X > 0).all(axis=1), 1.0, 0.15)
    times = random.exponential(size=(3, size)) / [np.full(size, 0.2), rates, np.full(size, 0.3)]
    y = skcr.make_target(time=times.min(axis=0), event=times.argmin(axis=0))
    first = np.linspace(-2, 2, 81)
    for ax, second in zip(axes, (-1, 1), strict=True):
        rate = np.where((first > 0) & (second > 0), 1.0, 0.15)
        ax.plot(first, rate / (rate + 0.3) * -np.expm1(-2 * (rate + 0.3)), label="truth")
        ax.set(xlabel="First column", ylabel="Risk by time 2", ylim=(0, 1))
        ax.set(title=f"Second column = {second}")
    for label, each in ((name, model), ("Cox", skcr.CauseSpecificCox())):
        each.fit(X, y)
        for ax, second in zip(axes, (-1, 1), strict=True):
            rows = np.column_stack([first, np.full(len(first), second)])
            ax.plot(first, each.predict_cumulative_incidence(rows, 2)[:, 1, 0], label=label)
    axes[0].legend()


def boosting():
    against_cox("boosting", skcr.CauseSpecificBoosting(random_state=0), 4000)


def learner():
    forest = RandomSurvivalForest(40, min_samples_leaf=40, max_features=None, random_state=0)
    against_cox("forest", skcr.CauseSpecificLearner(forest), 1500)


FIGURES = [aalen_johansen, cox, fine_gray, pseudo_observations, margins, gompertz_cif, clayton]
FIGURES += [shen_thall, plackett_dale, boosting, learner]

if __name__ == "__main__":
    for draw in FIGURES:
        name = draw.__name__.replace("_", "-")
        if name in sys.argv[1:] or len(sys.argv) == 1:
            draw()
            plt.savefig(Path(__file__).with_name(f"{name}.png"), dpi=110)
            plt.close()
