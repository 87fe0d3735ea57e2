"""Two non-fatal events

In this simulated trial in leukaemia, a patient may first reach a remission, or have a transplant
before one, or die. `ShenThallMultistate` then has five parts: the three first events, and life
after each of the two that are not fatal.
"""

import matplotlib.pyplot as plt
import numpy as np

import skcr
from skcr.inference import wald_test
from skcr.plotting import ForestDisplay, StackedDisplay

X, y = skcr.datasets.load_myeloid(return_X_y=True)
model = skcr.ShenThallMultistate(baseline="spline", link="cloglog").fit(X, y)
print(model.association_summary()[["kendall_tau", "tau_lower", "tau_upper"]].round(2))
print(f"Does the arm matter at any stage? p = {wald_test(model, 'arm_b').pvalue:.3f}")
print("Diagnostics:", sorted(set(model.diagnostics_["code"])))

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
StackedDisplay.from_estimator(model, X, times=np.linspace(0, 3, 121), ax=left)
left.set_xlabel("Years")
ForestDisplay.from_estimator(model, ax=right)
plt.show()

# %% [markdown]
# The left panel has the mean share of patients in each state, and the right the effects on each of
# the five parts. The one test covers the arm's effects on all five. A negative Kendall's τ means
# that a later event tends to be followed by a shorter life.
