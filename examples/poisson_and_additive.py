"""Poisson regression and Aalen's additive model

These two models of rates stand beside Cox's in Andersen's lecture "Regression models for competing
risks". skcr has no estimator of either name, but can fit both. The additive model needs the
`lifelines` extra.
"""

import numpy as np
import pandas as pd
from lifelines import AalenAdditiveFitter

import skcr
from skcr.inference import bootstrap, delta_method

pd.set_option("display.width", 120, "display.max_columns", 20, "display.precision", 3)

mgus2 = skcr.datasets.load_mgus2()
X, y = mgus2.data.assign(age=(mgus2.data["age"] - 70) / 10), mgus2.target

# %% [markdown]
# ## Poisson regression
#
# Each cause's rate is constant within a period. So we cut follow-up into one row for each period
# that a patient reaches, and let the period be a covariate. `ClaytonJointCR` with `association=1`
# is a model of the causes' rates, and an exponential baseline keeps them constant.

# %%
edges = np.array([0, 1, 5, 10, 20, np.inf])
patient, period = np.nonzero(y["time"][:, None] > edges[:-1])
last = y["time"][patient] <= edges[period + 1]
spells = skcr.make_target(
    entry=edges[period],
    time=np.where(last, y["time"][patient], edges[period + 1]),
    event=np.where(last, y["event"][patient], 0),
    subject=patient,
)
names = ["0-1", "1-5", "5-10", "10-20", "20+"]
rows = X.iloc[patient].assign(years=pd.Categorical.from_codes(period, names))

poisson = skcr.ClaytonJointCR(baseline="exponential", association=1).fit(rows, spells)
cox = skcr.CauseSpecificCox().fit(X, y)
table = poisson.summary().drop("(log_scale)", level="term")
table = table[["ratio", "ratio_lower", "ratio_upper"]].assign(cox=cox.summary()["ratio"])
print("Poisson: rate ratios, with age in decades", table.rename(index=mgus2.cause_names), sep="\n")

women = pd.DataFrame({"age": 0.0, "male": 0.0, "years": pd.Categorical(names, names)})
log_rates = delta_method(
    poisson, lambda model: np.log(model.predict_hazard(women, 1, kind="cause_specific")[:, 1, 0])
)
rates = 1000 * np.exp([log_rates.estimate, *log_rates.interval()]).T
print("\nDeaths in 1,000 person-years, for a woman of 70")
print(pd.DataFrame(rates, names, ["rate", "lower", "upper"]).round(1))

# %% [markdown]
# The ratios for age and sex are nearly Cox's. This model also gives the rates themselves, and shows
# that deaths are more frequent in the first year than in the next few.
#
# ## Aalen's additive model
#
# Here a covariate adds to the rate, by an amount that may change with time. The model estimates the
# integral of that amount, so we divide by the time to get a mean difference in rates. It needs
# several patients at risk at each event, so we end follow-up at 20 years.

# %%
y = skcr.make_target(time=np.minimum(y["time"], 20), event=y["event"] * (y["time"] <= 20))
additive = skcr.CauseSpecificLearner(AalenAdditiveFitter()).fit(X, y)
YEARS = 10


def excess_rates(model):
    """For each cause and column, the mean excess rate up to `YEARS`, in 1,000 person-years."""
    return [
        1000 / YEARS * each.cumulative_hazards_.asof(YEARS)[X.columns] for each in model.estimators_
    ]


found = bootstrap(additive, X, y, excess_rates, n_resamples=20, random_state=0)
index = pd.MultiIndex.from_product([mgus2.cause_names.values(), X.columns], names=["part", "term"])
table = pd.DataFrame({"estimate": np.ravel(found.estimate), "se": np.ravel(found.se)}, index)
table = table.eval("lower = estimate - 1.96 * se\nupper = estimate + 1.96 * se")
print(f"Further events in 1,000 person-years, over the first {YEARS} years")
print(table.round(2), end="\n\n")

man = pd.DataFrame({"age": [0.0], "male": [1.0]})
for name, model in (("Cox", cox), ("additive", additive)):
    risks = model.predict_cumulative_incidence(man, YEARS)[0, 1:, 0]
    print(f"Risks by {YEARS} years for a man of 70, {name}:", risks.round(3))

# %% [markdown]
# A decade of age adds about 41 deaths in 1,000 person-years. The last two lines have the risks of
# progression and of death. The models disagree on death, because one adds the same amount for each
# decade and the other multiplies by the same factor. `FitDisplay` with `groups=` shows which fits.
