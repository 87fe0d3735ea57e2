"""Shen and Thall's published analysis

The defaults of `ShenThallMultistate` come close to the table in which Shen and Thall analyse the
colon trial. The left panel shows that this model understates the gap between the arms, which is
why [the tutorial](tutorials/relapse_and_death.py) chooses another. The right panel has the median
time left after a relapse, with bands from a short bootstrap.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr
from skcr.plotting import FitDisplay, ResidualLifeDisplay

pd.set_option("display.width", 110, "display.max_columns", 20, "display.precision", 3)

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

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
years, arms = np.linspace(0, 8, 81), ["observation", "levamisole + 5-FU"]
groups = pd.Categorical.from_codes(X["treated"].astype(int), arms)
FitDisplay.from_estimator(
    model, X, y, kind="overall_survival", groups=groups, bands="observed", times=years, ax=left
)
left.set(xlabel="Years", title="The model and the data")

patients = pd.DataFrame({"treated": [0, 1], "log_nodes": np.log(2)})
ResidualLifeDisplay.from_estimator(
    model,
    X,
    y,
    subjects=patients,
    event="relapse",
    event_times=np.linspace(0.25, 5, 12),
    names=arms,
    n_resamples=20,
    random_state=0,
    ax=right,
)
right.set(xlabel="Years to relapse", title="One positive node")
plt.show()
