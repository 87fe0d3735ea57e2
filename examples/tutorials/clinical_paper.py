"""A clinical paper

Monoclonal gammopathy (MGUS) causes no symptoms, but sometimes progresses to a blood cancer.
Most patients are old, and many die of something else first. We ask: **does a large spike of
abnormal protein in the serum mean a higher risk of progression?** The data are those of 1,384
patients of the Mayo Clinic, collected by Robert Kyle and colleagues.

The steps are those of most papers: describe, draw, test, regress, check and report.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr
from skcr import inference, plotting, tables

pd.set_option("display.width", 110, "display.max_columns", 20, "display.precision", 3)

# %% [markdown]
# ## From a table to `X` and `y`
#
# The table has one row for each patient. `ptime` is the number of months to progression, death or
# the last contact, whichever came first. The regressions refuse missing values, so we leave out the
# patients whose spike was not measured, and count them for the paper.

# %%
everyone = skcr.datasets.load_mgus2().frame
patients = everyone.dropna(subset=["age", "sex", "mspike"])
print(patients[["age", "sex", "mspike", "ptime", "pstat", "death"]].head(3))
print("Left out:", len(everyone) - len(patients))

# %% [markdown]
# The target `y` holds a time and a label for the *first* thing that happened. A patient who
# progressed and died later counts as a progression. `censored` names the label of those to whom
# nothing had happened when follow-up ended. If your table already has one column of outcomes, as
# numbers or as text, pass that as `event`. There may be any number of causes.
#
# In `X`, give a column of groups the dtype `category`; for a column of text, that is
# `.astype("category")`. Its first level is the reference, and
# `pd.Categorical(column, categories=[...])` lets you choose it. We call a spike of 1.5 or more
# large. An effect is for one unit of its column, so we count age in decades.

# %%
first = np.select(
    [patients["pstat"] == 1, patients["death"] == 1], ["progression", "death"], "none"
)
y = skcr.make_target(time=patients["ptime"] / 12, event=first, censored="none")

spike = pd.cut(patients["mspike"], [0, 1.5, np.inf], right=False, labels=["small", "large"])
spike = spike.rename("spike")
X = pd.DataFrame({"spike": spike, "age": patients["age"] / 10, "sex": patients["sex"]})

# %% [markdown]
# ## Describe

# %%
print(tables.describe_target(y, groups=spike).T.to_string(float_format="{:.4g}".format))

# %% [markdown]
# Only 115 patients progressed, and 854 died first. A rate is the number of events in a year of
# follow-up: 0.018 progressions with a large spike, and 0.007 with a small one. The median follow-up
# is about 15 years, so the data can speak of the risk by 10 years and, less precisely, by 20.
#
# ## Draw
#
# The *cumulative incidence* of a cause is the share of patients who have had it by each time. We
# also call it the risk. The Aalen–Johansen estimate of it needs no model. Draw every cause, because
# a group can seem safe from one cause just because it dies of another.

# %%
display = plotting.IncidenceDisplay.from_target(
    y, groups=spike, times=25, panels=True, p_value=True
)
for ax in display.ax_:
    ax.set(xlabel="Years since diagnosis")

# %% [markdown]
# The panels have different scales. The shaded bands are pointwise 95% intervals, and they widen as
# the numbers at risk fall. These are the curves' values at two times:

# %%
incidence = tables.incidence_table(y, [10, 20], groups=spike)
print(incidence.drop(columns="p"))

# %% [markdown]
# By ten years, 11.1% of those with a large spike have progressed, against 4.4% of the others.
#
# ## Test
#
# Two tests answer two questions. Gray's test, whose p-value is in the figure, asks if
# the *risks* differ. The log-rank test asks if the *rates* differ among those who are still free of
# any event. [Rates and risks](../../docs/concepts.md) explains the difference.

# %%
for cause in ("progression", "death"):
    risks = skcr.gray_test(y, spike, cause=cause)
    rates = skcr.logrank_test(y, spike, cause=cause)
    print(f"{cause}: Gray's p = {risks.pvalue:.2g}, log-rank p = {rates.pvalue:.2g}")

# %% [markdown]
# For progression they agree. For death, the risks differ but there is little sign that the rates
# do. More of the patients with a large spike progress, which leaves fewer who can die *first*.
#
# ## Regress
#
# The same two questions have two regressions. `CauseSpecificCox` describes the rates, and
# `FineGray` the risks. One `fit` covers all causes. Before reading a fit, look at its
# `diagnostics_`, a table of [reasons for doubt](../../docs/diagnostics.md).

# %%
cox = skcr.CauseSpecificCox().fit(X, y)
fine_gray = skcr.FineGray().fit(X, y)
print("Diagnostics:", len(cox.diagnostics_), "and", len(fine_gray.diagnostics_), end="\n\n")

models = {"Cox": cox, "Fine–Gray": fine_gray}
effects = tables.regression_table(models)
print(effects.to_string())

forest = plotting.ForestDisplay.from_estimator(
    models, cause="progression", labels={"spike": "Spike", "age": "Age, per decade", "sex": "Sex"}
)

# %% [markdown]
# Neither fit has a diagnostic. The table has a *part* for each cause, and a *term* for each column
# or level.
#
# At the same age and sex, a large spike multiplies the rate of progression by 2.44, and does
# nothing to the rate of death. It therefore raises the risk of progression too. Fine–Gray's ratio
# of 2.51 gives the direction of that effect, but it is not a ratio of risks.
#
# Age shows why a paper needs both models. A decade multiplies the rate of progression by 1.16, yet
# it *lowers* the risk, with a ratio of 0.85. The reason is in the rows for death, whose rate nearly
# doubles with each decade. Old patients do not live long enough to progress.
#
# ## Check the assumptions
#
# Both models assume that each ratio stays the same throughout follow-up. A small p-value here is
# evidence that it does not.

# %%
checks = {name: inference.proportionality_test(model, X, y) for name, model in models.items()}
print(pd.DataFrame({name: check["pvalue"] for name, check in checks.items()}).round(3))

# %% [markdown]
# The spike and sex pass. Age fails for death in both models, and for progression in Fine–Gray, so
# those ratios are averages over follow-up. `time_varying` gives age an effect in each of a few
# periods, and shows whether our answer depends on the assumption.

# %%
by_period = {
    "Cox": skcr.CauseSpecificCox(time_varying={"age": [2, 5]}).fit(X, y),
    "Fine–Gray": skcr.FineGray(time_varying={"age": [2, 5]}).fit(X, y),
}
print(tables.regression_table(by_period).to_string())

# %% [markdown]
# The hazard ratio of age for death grows from 1.45 in the first two years to 2.35 after five. The
# spike's ratio for progression hardly moves, from 2.44 to 2.41, so our answer stands.
#
# The models also assume that every decade of age multiplies the rate by the same factor. To check
# that, add the square of age, and test it in both causes together.

# %%
curved = skcr.CauseSpecificCox().fit(X.assign(age_squared=X["age"] ** 2), y)
print(f"Is a straight line enough? p = {inference.wald_test(curved, 'age_squared').pvalue:.3f}")
print(tables.regression_table(curved, cause="progression").to_string())

# %% [markdown]
# There is weak evidence of a curve, and again the spike's ratio stays where it was. If age were the
# subject of the paper, we would give it a spline or groups.
#
# Last, set the model's mean curve in each group beside the Aalen–Johansen estimate. A model that
# fits stays within the bands.

# %%
final = by_period["Cox"]
fit = plotting.FitDisplay.from_estimator(
    final, X, y, groups=spike, times=25, bands="observed", name="Cox"
)
for ax in fit.ax_:
    ax.set(xlabel="Years since diagnosis")

# %% [markdown]
# No test can check the remaining assumption: that patients who were censored had the same future as
# similar patients who stayed under observation. Say in the paper why follow-up ended.
#
# ## Report
#
# Readers understand risks better than ratios. `average_risk_difference` predicts each patient's
# risk twice, with a small spike and with a large one, and averages the predictions. So it compares
# the groups at the same mix of age and sex. Its intervals come from the bootstrap. We take 100
# resamples to save time; for a paper, take 1,000 or more. If the column has more than two levels,
# choose two with `values=(control, treated)`.

# %%
adjusted = inference.average_risk_difference(
    final, X, y, treatment="spike", cause="progression", times=10, n_resamples=100, random_state=0
)
print(adjusted.iloc[0].to_string())

# %% [markdown]
# A model also gives the risk of a single patient, here a woman of 60. Give the columns of `X`, in
# the same order and units. A prediction has the shape (patients, 1 + causes, times). Along the
# middle axis, the chance of no event comes first, and then the causes in the order of `causes_`,
# which is sorted.

# %%
woman = pd.DataFrame({"spike": ["large"], "age": [6.0], "sex": ["F"]})
risk = final.predict_cumulative_incidence(woman, times=[10])
lower, upper = final.predict_interval(woman, times=[10])
columns = {"by ten years": risk[0, :, 0], "lower": lower[0, :, 0], "upper": upper[0, :, 0]}
print(pd.DataFrame(columns, index=["no event", *final.causes_]))

# %% [markdown]
# The tables are DataFrames and the figures are matplotlib's, so they are saved in the usual way.

# %%
folder = Path("skcr-output")
folder.mkdir(exist_ok=True)
incidence.to_csv(folder / "incidence.csv")
effects.to_html(folder / "effects.html")
display.figure_.savefig(folder / "incidence.pdf")
plt.show()

# %% [markdown]
# ## The answer
#
# > Of 1,373 patients, 115 progressed and 854 died without progression. The ten-year risk of
# > progression was 11.1% (95% CI 8.2% to 14.4%) with a large spike and 4.4% (3.2% to 5.8%) with a
# > small one (Gray's test, p < 0.001). Adjusted for age and sex, a large spike was associated with
# > a higher rate of progression (cause-specific hazard ratio 2.41, 1.67 to 3.49), and not with the
# > rate of death (1.00, 0.86 to 1.16). The adjusted difference in ten-year risk was 6.0%
# > (3.1% to 8.7%). The effect of age was not proportional, and was estimated in
# > three periods.
#
# These are associations. The difference is an effect of the spike only if age and sex are all that
# confound it.
#
# ## With your own data
#
# - **Missing values.** Drop those rows before you build `y`, as we did, so that `X`, `y` and the
#   groups stay in step. They are matched by position.
# - **Numbered causes.** Tables and figures show the labels as they are. To show names, pass
#   something like `event=table["event"].map({0: "none", 1: "relapse", 2: "death"})`, and
#   `censored="none"`.
# - **Rare levels.** If a level has no events of some cause, the fit warns of *separation*, and the
#   table says "no estimate". If that level is the reference, the whole column has none. Count with
#   `pd.crosstab(column, y["event"])`, merge the rare levels, and make a common one the reference.
# - **More than two groups.** Gray's test and the log-rank test compare them all at once. The
#   adjusted counterpart is `inference.wald_test(cox, ("progression", "spike"))`, which tests all of
#   a column's levels for one cause. If the figure is crowded, `level=None` leaves out its bands.
# - **More than two causes.** In the forest plot, leave out `cause` and set `panels=True`.
#
# [Tables](../../docs/tables.md) and [Figures](../../docs/figures.md) have the other options of what
# we used here.
