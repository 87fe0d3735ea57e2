"""One covariate, six measures of its effect

This follows Andersen's lecture "Regression models for competing risks". In patients with a
monoclonal gammopathy, age raises the rate of progression a little, and lowers its risk, because the
old die first. The first two panels are about events of any kind and about rates, and the last about
risks.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr
from skcr.plotting import CumulativeHazardDisplay, IncidenceDisplay, SurvivalDisplay

mgus2 = skcr.datasets.load_mgus2()
X, y = mgus2.data.assign(age=mgus2.data["age"] / 10), mgus2.target
age = pd.cut(mgus2.data["age"], [0, 70, 120], labels=["to 70", "over 70"])

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
SurvivalDisplay.from_target(y, groups=age, times=15, ax=left)
CumulativeHazardDisplay.from_target(y, groups=age, cause=1, times=15, p_value=True, ax=middle)
IncidenceDisplay.from_target(y, groups=age, cause=1, times=15, p_value=True, ax=right)
left.set(xlabel="Years", title="Kaplan–Meier: neither event")
middle.set(xlabel="Years", ylabel="Cumulative hazard", title="Nelson–Aalen: rate of progression")
right.set(xlabel="Years", ylabel="Risk", title="Aalen–Johansen: risk of progression")

# %% [markdown]
# These are the effects of ten more years of age. Regression on pseudo-observations gives the effect
# on the risk at 15 years, on whichever scale its link chooses.

# %%
models = {"Cox: rate ratio": skcr.CauseSpecificCox(), "Fine–Gray": skcr.FineGray()}
for link, name in (("cloglog", "as Fine–Gray"), ("log", "risk ratio"), ("logit", "odds ratio")):
    models[f"pseudo, {link}: {name}"] = skcr.PseudoObservationGEE(link=link, times=15)
table = {name: np.exp(model.fit(X, y).coef_[:, 0]) for name, model in models.items()}
additive = skcr.PseudoObservationGEE(link="identity", times=15).fit(X, y)
table["pseudo, identity: risk difference"] = additive.coef_[:, 0]
print(pd.DataFrame(table, list(mgus2.cause_names.values())).T.round(3))
plt.show()

# %% [markdown]
# For progression, only Cox's ratio is above 1, because only that one is about the rate. The other
# five are about the risk. For death they differ widely: the risk is large, so a risk ratio is much
# nearer to 1 than an odds ratio.
