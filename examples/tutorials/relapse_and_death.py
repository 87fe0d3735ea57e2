"""Relapse and then death; correlated outcomes

A competing-risks model stops at the first event, but a patient who relapses lives on. **Does
chemotherapy prevent relapse, and how long does a patient live after one?** We ask this of 607
patients in a trial of colon cancer by Laurie, Moertel, Fleming and colleagues. Then we turn to
outcomes that do not compete at all: the two eyes of one patient.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr
from skcr import inference, plotting, tables

pd.set_option("display.width", 110, "display.max_columns", 20, "display.precision", 3)

# %% [markdown]
# ## A target with two stages
#
# A multistate target holds the non-fatal event and its time, and then death or the last contact.
# Both times count from the same start.

# %%
patients = skcr.datasets.load_colon().frame
y = skcr.make_multistate_target(
    event=np.where(patients["relapse"], "relapse", "none"),
    time=patients["relapse_time"] / 365.25,
    death=patients["death"],
    death_time=patients["death_time"] / 365.25,
    censored="none",
)
X = pd.DataFrame({"arm": patients["rx"], "log_nodes": np.log1p(patients["nodes"])})

# %% [markdown]
# At any time a patient is in one of three states: free of any event, alive after a relapse, or
# dead. `AalenJohansen` estimates the share in each without a model.

# %%
observed = skcr.AalenJohansen(strata="arm").fit(X, y)
arms = pd.DataFrame({"arm": ["Obs", "Lev+5FU"], "log_nodes": np.log1p(2)})
states = observed.predict_state_probabilities(arms, 5)[:, :, 0]
print(pd.DataFrame(states, arms["arm"], ["event-free", "alive after relapse", "dead"]))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for row, title in enumerate(["Observation", "Levamisole and fluorouracil"]):
    plotting.StackedDisplay.from_estimator(
        observed, arms.iloc[[row]], states=True, times=8, ax=axes[row]
    )
    axes[row].set(title=title, xlabel="Years")

# %% [markdown]
# At five years, 60% of the treated patients are free of any event, against 43% of those who were
# only observed. Few in either arm are alive after a relapse, because that state does not last long.
#
# ## Where does the treatment act?
#
# `ShenThallMultistate` has a regression for each of three times: to death without a relapse, to
# relapse, and from relapse to death. Its defaults are those of the published model. We choose
# splines so that the curves can follow the data, and the cloglog link so that effects are hazard
# ratios. A *copula* is the formula that relates the last two times. We take Plackett's, which
# allows a strong association.

# %%
model = skcr.ShenThallMultistate(baseline="spline", link="cloglog", copula="plackett").fit(X, y)
print(f"AIC {model.aic_:.0f}, against {skcr.ShenThallMultistate().fit(X, y).aic_:.0f} by default")
print("Diagnostics:", len(model.diagnostics_), end="\n\n")
print(tables.regression_table(model), end="\n\n")
print(model.association_summary()[["kendall_tau", "tau_lower", "tau_upper"]])

# %% [markdown]
# The lower AIC supports those choices. The treatment multiplies the rate of relapse by 0.59. There
# is no clear effect on death without a relapse, or on survival after one. So the treatment prolongs
# life by preventing relapse. Randomisation does not protect the comparison after a relapse, since
# the patients who relapse despite treatment may have worse tumours.
#
# Kendall's τ is a rank correlation. Its value of 0.40 says that those who relapse late also tend to
# live longer afterwards.
#
# To check the model, compare the overall survival that it implies with the observed one.

# %%
fit = plotting.FitDisplay.from_estimator(
    model, X, y, kind="overall_survival", groups=X["arm"], times=8, bands="observed"
)
fit.ax_.set(xlabel="Years")

# %% [markdown]
# The model's curves stay within the bands of the observed ones in both arms.
#
# ## How long does a patient live after a relapse?
#
# We ask for a treated patient with two positive lymph nodes, who relapses after half a year, two
# years or four years.

# %%
patient, life = arms.iloc[[1]], {}
for year in (0.5, 2, 4):
    median = inference.delta_method(
        model,
        lambda fit, year=year: fit.predict_residual_life(patient, event="relapse", event_time=year),
    )
    life[f"relapse at {year}"] = np.concatenate([median.estimate, *median.interval()])
print(pd.DataFrame(life, index=["median years left", "lower", "upper"]).T.round(2))

# %% [markdown]
# The median time left is 0.74 years after an early relapse, and 1.40 after a late one.
#
# ## Outcomes that do not compete
#
# In the Diabetic Retinopathy Study, each of 197 patients had one eye treated by laser and the other
# left alone. Either eye can lose its sight whatever happens to the other, so we see a time for
# each. **If the untreated eye fails, what does that say about the treated one?**
#
# A multivariate target has a column for each outcome. `PlackettDale` fits a regression to each, and
# an association to each pair.

# %%
eyes = skcr.datasets.load_diabetic().frame
y = skcr.make_multivariate_target(
    event=eyes[["status_treated", "status_control"]],
    time=eyes[["time_treated", "time_control"]],
    names=["treated", "control"],
)
X = pd.DataFrame({"adult_onset": (eyes["age"] >= 20).astype(int)})
pair = skcr.PlackettDale().fit(X, y)
print(pair.association_summary()[["estimate", "lower", "upper", "kendall_tau"]], end="\n\n")

adult, months = pd.DataFrame({"adult_onset": [1]}), np.linspace(0, 60, 61)
curves = {"nothing known": pair.predict_survival_function(adult, months)[0, 0]}
for name, lost in {
    "other eye lost at 12 months": True,
    "other eye sees at 12 months": False,
}.items():
    curves[name] = pair.predict_conditional_survival(
        adult, months, outcome="treated", given="control", given_time=12, given_event=lost
    )[0]
sight = pd.DataFrame(curves, index=months)
print(sight.loc[[48]])
ax = sight.plot(xlabel="Months", ylabel="Chance that the treated eye still sees", figsize=(6.4, 4))
ax.spines[["top", "right"]].set_visible(False)
plt.show()

# %% [markdown]
# The estimate of 3.3 is an odds ratio, called the *cross-ratio*. If one eye has failed by some
# time, the odds that the other has are 3.3 times as high as if it has not.
#
# Where diabetes began in adulthood, the chance that the treated eye still sees at four years is
# 77%. It is 68% if the other eye failed at one year, and 83% if that eye could still see then.
#
# ## The answer
#
# Chemotherapy cuts the rate of relapse by about two fifths, and a patient who does relapse lives
# about a year more, or less if the relapse comes early. In diabetes, the loss of one eye is a
# warning for the other.
#
# If the association is only a nuisance, there is a simpler way: give each eye a row, and pass the
# patient as `cluster=` to `CauseSpecificCox.fit`.
# [ShenThallMultistate](../../docs/models/shen-thall.md) and
# [PlackettDale](../../docs/models/plackett-dale.md) have the formulas.
