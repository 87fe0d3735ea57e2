"""Tune a model, and compare it with Cox and Fine–Gray

Patients with a monoclonal gammopathy may progress to a blood cancer, or die first. This script
tunes a model of both risks, scores it beside the two usual regressions, and shows what goes wrong
if the deaths are ignored. It saves its figure in `skcr-output/`, under the current folder.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import skcr
from skcr.model_selection import CauseStratifiedKFold, compare_models

mgus2 = skcr.datasets.load_mgus2()
X = mgus2.data
event = pd.Series(mgus2.target["event"]).map({0: "none", **mgus2.cause_names})
y = skcr.make_target(time=mgus2.target["time"], event=event, censored="none")


def in_decades(X):
    return X.assign(age=(X["age"] - 70) / 10)


pipeline = Pipeline([("units", FunctionTransformer(in_decades)), ("model", skcr.GompertzCIF())])
grid = {"model__link": ["cloglog", "logit"], "model__alpha": [0, 0.01]}
search = GridSearchCV(pipeline, grid, cv=CauseStratifiedKFold(3)).fit(X, y)
print("Best settings:", search.best_params_)

patients = pd.DataFrame({"age": [55, 80], "male": 0}, index=["woman of 55", "woman of 80"])
risks = skcr.predict_cumulative_incidence(search, patients, 10)[:, :, 0]
print("\nWhat happens first, within ten years:")
print(
    pd.DataFrame(risks, patients.index, ["nothing", *search.best_estimator_[-1].causes_]).round(2)
)

# The search is repeated inside each fold, so that tuning earns it no unfair advantage.
models = {"Gompertz": search, "Cox": skcr.CauseSpecificCox(), "Fine–Gray": skcr.FineGray()}
print("\nErrors of prediction (lower is better):")
print(compare_models(models, X, y, random_state=0))

# %% [markdown]
# Age and sex predict death, where all three regressions clearly beat a model without covariates.
# They say little about progression. "Clearly worse" means only that the interval of a difference
# leaves out 0, so read the size of that difference too.
#
# The figure needs no model. It sets 1 − Kaplan–Meier, which counts a death as censoring, beside
# Aalen–Johansen's estimate of what happens to the patients.

# %%
years = np.linspace(0, 25, 301)
_, death, progression = (
    skcr.AalenJohansen().fit(None, y).predict_cumulative_incidence(None, years)[0]
)
deaths_censored = skcr.to_sksurv(y, cause="progression")
naive = (
    1 - skcr.AalenJohansen().fit(None, deaths_censored).predict_survival_function(None, years)[0]
)
print(f"\nProgression in 25 years: {progression[-1]:.0%}. 1 − Kaplan–Meier says {naive[-1]:.0%}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for name, risk, colour in (
    ("1 − Kaplan–Meier", naive, "#D55E00"),
    ("Aalen–Johansen", progression, "#0072B2"),
):
    left.step(years, risk, where="post", color=colour, linewidth=2)
    left.text(25.4, risk[-1], f"{name}\n{risk[-1]:.0%}", color=colour, va="center", weight="bold")
left.set(title="Ignoring deaths overstates the risk…", ylabel="Risk of progression", ylim=(0, 0.35))

shares = {"progressed": progression, "died first": death, "neither": 1 - progression - death}
right.stackplot(years, shares.values(), colors=["#0072B2", "#999999", "#E8E8E8"], step="post")
tops = np.cumsum([share[-1] for share in shares.values()])
for (name, share), top in zip(shares.items(), tops, strict=True):
    right.text(25.4, top - share[-1] / 2, f"{name}: {share[-1]:.0%}", va="center")
right.set(title="…because most patients die first", ylabel="Share of patients", ylim=(0, 1))
for ax in (left, right):
    ax.set(xlabel="Years since diagnosis", xlim=(0, 25))
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.spines[["top", "right"]].set_visible(False)

path = Path("skcr-output", "compare_models.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"Saved {path}")
