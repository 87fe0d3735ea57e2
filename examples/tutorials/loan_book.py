"""A loan book: delayed entry, spells and conditional risk

A loan ends in default or is repaid early, and either rules out the other. **Of the loans that are
two years old today, what share will default in the next year, and how much worse is that in a
downturn?** Loan books, like disease registries, have two features that trials lack. Many subjects
come under observation late, and their covariates change.

We simulate the loans, so that each answer can be checked against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr
from skcr import plotting, tables

pd.set_option("display.width", 110, "display.max_columns", 20, "display.precision", 3)

# %% [markdown]
# ## The data
#
# The rate of default peaks when a loan is a year old. Each unit of the credit score multiplies it
# by 0.6. At some point the borrower's region may enter a downturn, which doubles the rate of
# default and halves the rate of repayment. We first simulate 60 months of each loan.


# %%
def monthly_chances(age, score, downturn):
    default = 0.006 * (age / 12) * np.exp(1 - age / 12) + 0.002
    return default * 0.6**score * 2.0**downturn, 0.015 * 1.2**score * 0.5**downturn


random, n_loans = np.random.default_rng(0), 10_000
loan, age = np.repeat(np.arange(n_loans), 60), np.tile(np.arange(1, 61), n_loans)
score = random.normal(size=n_loans).round(2)[loan]
downturn = (age > random.exponential(60, n_loans)[loan]).astype(int)
default, repaid = monthly_chances(age, score, downturn)
draw = random.uniform(size=len(loan))
status = np.select([draw < default, draw < default + repaid], ["default", "repaid"], "open")

history = pd.DataFrame({"loan": loan, "age": age, "score": score, "downturn": downturn})
closing = pd.Series(status != "open")
history = history.assign(status=status)[closing.groupby(loan).cumsum() - closing == 0]

# %% [markdown]
# The bank's records cover only the last 36 months. They have a row for each month in which a loan
# was open. Loans that closed before the records began are not in them at all.

# %%
age_at_start = random.integers(-24, 48, n_loans)[history["loan"]]  # Negative for later loans.
records = history[(history["age"] > age_at_start) & (history["age"] <= age_at_start + 36)]
print(len(records), "rows for", records["loan"].nunique(), "loans")

# %% [markdown]
# ## One row for each spell
#
# A *spell* is a period in which a subject's covariates stay the same. It runs from just after
# `entry` to `time`, both on the scale of the loan's age. A spell that ends without an event is
# censored, and `subject` says which spells belong together. The monthly rows would serve as spells
# too, but joining them saves time.

# %%
spells = records.groupby(["loan", "downturn"], as_index=False).agg(
    entry=("age", "min"), time=("age", "max"), score=("score", "first"), status=("status", "last")
)
spells["entry"] -= 1  # A loan's first month runs from age 0 to age 1.
print(spells[spells.duplicated("loan", keep=False)].head(6), end="\n\n")  # Loans with two spells.

X = spells[["score", "downturn"]]
y = skcr.make_target(
    time=spells["time"],
    event=spells["status"],
    censored="open",
    entry=spells["entry"],
    subject=spells["loan"],
)
print(tables.describe_target(y).T.to_string(float_format="{:.6g}".format))

# %% [markdown]
# The second table counts loans, and not rows. Folds and bootstrap resamples keep a loan whole too.
#
# ## Why the entry matters
#
# A loan that was 30 months old when the records began is there only because it survived those
# months. Without `entry`, they would count as months in which it could have defaulted and did not.

# %%
last = spells.groupby("loan").last()
without_entry = skcr.make_target(time=last["time"], event=last["status"], censored="open")
whole = history.groupby("loan").last()
truth = skcr.make_target(time=whole["age"], event=whole["status"], censored="open")

figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for name, target in {"all loans": truth, "with entry": y, "without entry": without_entry}.items():
    plotting.IncidenceDisplay.from_target(target, cause="default", name=name, at_risk=False, ax=ax)
    by_36 = skcr.AalenJohansen(cause="default", horizon=36).fit(None, target).predict(None)
    print(f"Default by 36 months, {name}: {by_36[0]:.3f}")
ax.set(xlabel="Age of the loan in months", ylabel="Share in default", title="")

# %% [markdown]
# Among all the simulated loans, including those that the bank never saw, 21.8% default by 36
# months. With `entry` the records give 22.0%, and without it only 15.4%. The correction assumes
# that a loan's age at the start of the records says nothing about its risk. Where lending standards
# have changed, add the year of the loan to `X`.
#
# ## A covariate that changes
#
# `CauseSpecificCox` compares loans of the same age by their *current* covariates, and so is the
# model for spells. For contrast we also make a common mistake, which is to give each loan one row
# that says whether it *ever* met a downturn.

# %%
model = skcr.CauseSpecificCox().fit(X, y)

ever = skcr.make_target(
    time=last["time"],
    event=last["status"],
    censored="open",
    entry=spells.groupby("loan")["entry"].min(),
    subject=last.index,
)
mistaken = skcr.CauseSpecificCox().fit(last[["score", "downturn"]], ever)
print(tables.regression_table({"spells": model, "ever in a downturn": mistaken}).to_string())

# %% [markdown]
# With spells, the hazard ratios for default are 0.58 and 2.07, close to the true 0.6 and 2. The
# mistaken model finds no effect of a downturn on default at all. A loan has to survive until a
# downturn in order to meet one, and that model credits the downturn with those safe months.
# Epidemiologists call this immortal time bias.
#
# ## The risk from today
#
# A loan that is open at 24 months has already escaped the worst period. `after=24` conditions on
# that. The times keep their origin, so the next year ends at 36. We ask about an average score,
# with and without a downturn, and work out the true risk from the simulation's formula.

# %%
cases = pd.DataFrame({"score": 0.0, "downturn": [0, 1]}, index=["normal times", "downturn"])
risk = model.predict_cumulative_incidence(cases, 36, after=24)[:, 1, 0]
lower, upper = model.predict_interval(cases, 36, after=24)

default, repaid = monthly_chances(np.arange(25, 37), 0.0, np.array([[0], [1]]))
open_before = np.cumprod(1 - default - repaid, axis=1) / (1 - default - repaid)
columns = {"risk": risk, "lower": lower[:, 1, 0], "upper": upper[:, 1, 0]}
print(pd.DataFrame(columns, cases.index).assign(truth=(open_before * default).sum(axis=1)))

# %% [markdown]
# Both intervals hold the truth. A prediction takes the covariates to stay as they are given, so
# these are two scenarios, and not a forecast of whether a downturn will come.
#
# `after` may also have a value for each row. This is the number of defaults to expect by the age
# of 60 months among the loans that are open at the end of the records, each from its own age:

# %%
book = last[(last["status"] == "open") & (last["time"] < 60)]
for name, state in {"normal times": 0, "downturn": 1}.items():
    scenario = book[["score"]].assign(downturn=state)
    risks = model.predict_cumulative_incidence(scenario, 60, after=book["time"])
    print(f"{name}: {risks[:, 1, 0].sum():.0f} defaults among {len(book)} loans")
plt.show()

# %% [markdown]
# ## The answer
#
# Of two-year-old loans with an average score, about 5% will default in the next year, or 11% in a
# downturn. Over the whole book, a lasting downturn would about double the defaults.
#
# A disease registry is analysed in the same way, with the time since diagnosis as the scale. The
# entry is the time from diagnosis to enrolment. If no one is observed from time 0, the data say
# nothing about the earliest times, so always predict with `after`.
# [Time-varying covariates](../../docs/time-varying.md) says which other models take spells.
