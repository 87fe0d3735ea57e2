"""A standard analysis, after Andersen's lecture: curves, then rates, then risks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from output import save

import skcr
from skcr.inference import average_risk_difference, proportionality_test
from skcr.plotting import (
    CalibrationDisplay,
    CumulativeHazardDisplay,
    IncidenceDisplay,
    SurvivalDisplay,
)

mgus2 = skcr.datasets.load_mgus2()
X, y = mgus2.data.assign(age=mgus2.data["age"] / 10), mgus2.target
figure, axes = plt.subplots(2, 3, figsize=(14, 9), layout="constrained")
(left, middle, right), (event_free, rates, spare) = axes
spare.remove()

# 1 − Kaplan–Meier treats the dead as if they could still progress, and so overstates the risk.
years = np.linspace(0, 25, 301)
for name, target in (("Aalen–Johansen", y), ("1 − Kaplan–Meier", skcr.to_sksurv(y, cause=1))):
    model = skcr.AalenJohansen(horizon=20).fit(None, target)
    print(f"Risk of progression by 20 years, {name}: {model.predict(None)[0]:.3f}")
    IncidenceDisplay.from_estimator(model, times=years, cause=1, names=[name], ax=left)
left.set(xlabel="Years", title="Progression")

age = pd.cut(mgus2.data["age"], [0, 70, 120], labels=["to 70", "over 70"])
IncidenceDisplay.from_target(y, groups=age, cause=1, times=years, ax=middle)
middle.set(xlabel="Years", title="Progression, by age")
SurvivalDisplay.from_target(y, groups=age, times=years, at_risk=False, ax=event_free)
event_free.set(xlabel="Years", title="Kaplan–Meier: neither event")
CumulativeHazardDisplay.from_target(y, groups=age, cause=1, times=years, at_risk=False, ax=rates)
rates.set(xlabel="Years", title="Nelson–Aalen: the rate of progression")
print("Rates by age:", skcr.logrank_test(y, age, cause=1))
print("Risks by age:", skcr.gray_test(y, age, cause=1))

# Age raises the rate of progression a little, and lowers its risk: the old die first.
cox = skcr.CauseSpecificCox().fit(X, y)
effects = {"Cox: rate ratio": cox, "Fine–Gray": skcr.FineGray().fit(X, y)}
for link, name in (("cloglog", "as Fine–Gray"), ("log", "risk ratio"), ("logit", "odds ratio")):
    effects[f"pseudo, {link}: {name}"] = skcr.PseudoObservationGEE(link=link, times=15).fit(X, y)
table = {name: np.exp(model.coef_[:, 0]) for name, model in effects.items()}
additive = skcr.PseudoObservationGEE(link="identity", times=15).fit(X, y)
table["pseudo, identity: risk difference"] = additive.coef_[:, 0]
print("\nTen more years of age:", pd.DataFrame(table, list(mgus2.cause_names.values())).T, sep="\n")
print(proportionality_test(cox, X, y))

effect = average_risk_difference(cox, X, y, treatment="male", times=15, cause=2, random_state=0)
print("Death by 15 years, men less women:", effect.filter(like="difference"), sep="\n")
CalibrationDisplay.from_estimator(cox, X, y, cause=2, horizon=10, ax=right)
right.set_title("Cox: death")
save(figure, "rates_and_risks")
