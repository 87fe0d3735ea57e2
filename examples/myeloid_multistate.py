"""Two non-fatal events: remission, or a transplant before it, in the simulated myeloid trial."""

import matplotlib.pyplot as plt
import numpy as np
from output import save

import skcr
from skcr.inference import wald_test
from skcr.plotting import ForestDisplay, StackedDisplay

X, y = skcr.datasets.load_myeloid(return_X_y=True)
model = skcr.ShenThallMultistate().fit(X, y)
print(model.association_summary()[["estimate", "lower", "upper", "kendall_tau", "p"]])
print("Does the arm matter at any stage?", wald_test(model, "arm_b"))

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
StackedDisplay.from_estimator(model, X, times=np.linspace(0, 3, 121), ax=left)
left.set_xlabel("Years")
ForestDisplay.from_estimator(model, ax=right)
save(figure, "myeloid_multistate")
