"""Can relapse stand in for death?

An early endpoint can replace survival in a trial only if the two are closely related. This script
measures that association in the colon trial, and draws survival given the time of relapse. A strong
association is not enough: it does not show that a treatment's effect on one predicts its effect on
the other. The model does not know that death ends follow-up, so its curves begin to fall before
the given time of relapse.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr

X, stages = skcr.datasets.load_colon(return_X_y=True)
y = skcr.make_multivariate_target(
    event=np.column_stack([stages["observed"], stages["death"]]),
    time=np.column_stack([stages["time"], stages["death_time"]]),
    names=["relapse", "death"],
)
# Death censors relapse, which biases the two-stage method; so this takes the joint one.
model = skcr.PlackettDale(link="estimate", method="joint").fit(X, y)
print(model.summary().xs("treated", level="term")[["estimate", "lower", "upper"]].round(2))
print(model.association_summary()[["estimate", "kendall_tau", "tau_lower", "tau_upper"]].round(2))

patient, years = pd.DataFrame({"treated": [1], "log_nodes": [np.log(3)]}), np.linspace(0, 8, 161)
figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for time, relapsed in ((0.5, True), (1, True), (3, True), (3, False)):
    survival = model.predict_conditional_survival(
        patient, years, outcome="death", given="relapse", given_time=time, given_event=relapsed
    )
    ax.plot(years, survival[0], label=f"relapse at {time}" if relapsed else f"none by {time}")
ax.set(xlabel="Years", ylabel="Survival", ylim=(0, 1.02), title="Treated, two positive nodes")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# The first table has the treatment's coefficients, where a negative one means a later event. Its
# effect on relapse is clear, and that on death is not. Kendall's τ of 0.76 in the second table is a
# strong association.
