"""Relapse and death in the colon trial, beside the table of Shen and Thall."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from output import save

import skcr
from skcr.plotting import ResidualLifeDisplay, StackedDisplay

X, y = skcr.datasets.load_colon(return_X_y=True)
model = skcr.ShenThallMultistate().fit(X, y)

# The paper gives the scale itself, where `params_` has its logarithm.
table = model.summary()[["estimate", "se", "note"]].rename(index={"(log_scale)": "scale"})
is_scale = table.index.get_level_values("term") == "scale"
table.loc[is_scale, "estimate"] = np.exp(table.loc[is_scale, "estimate"])
table.loc[is_scale, "se"] *= table.loc[is_scale, "estimate"]
death, relapse = [68.823, 1.215, 0, -0.079, 0.296], [3.252, 2.225, 7.843, -1.131, 1.929]
table.insert(0, "published", [*death, *relapse, 3.399, 1.467, 0.719, 0.460, 0.708, 0.863])
print(table)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13.5, 4), layout="constrained")
years, arms = np.linspace(0, 8, 81), ["observation", "levamisole + 5-FU"]
deaths = skcr.make_target(time=y["death_time"], event=y["death"])
for treated, arm in enumerate(arms):
    rows = (X["treated"] == treated).to_numpy()
    (line,) = left.plot(
        years, model.predict_overall_survival(X[rows], years).mean(axis=0), label=arm
    )
    observed = skcr.AalenJohansen().fit(None, deaths[rows]).predict_survival_function(None, years)
    left.step(years, observed[0], ":", where="post", color=line.get_color())
left.set(xlabel="Years", ylabel="Overall survival", title="Model, and Kaplan–Meier (dotted)")
left.spines[["top", "right"]].set_visible(False)
left.legend(frameon=False)

patients = pd.DataFrame({"treated": [0, 1], "log_nodes": np.log(2)})
StackedDisplay.from_estimator(model, patients[:1], times=years, ax=middle)
middle.set(xlabel="Years", title="Untreated, one positive node")
ResidualLifeDisplay.from_estimator(
    model,
    X,
    y,
    subjects=patients,
    event="relapse",
    event_times=np.linspace(0.25, 5, 12),
    names=arms,
    n_resamples=40,
    random_state=0,
    ax=right,
)
right.set(xlabel="Years to relapse", title="One positive node")
save(figure, "colon_multistate")
