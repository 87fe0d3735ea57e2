"""Are progression and death dependent? The profile of λ, and what hangs on its value."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from output import save

import skcr
from skcr.plotting import ProfileDisplay

X, y = skcr.datasets.load_mgus2(return_X_y=True)
model = skcr.ClaytonJointCR().fit(X, y)
print(model.association_summary().T)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ProfileDisplay.from_estimator(model, X, y, values=np.arange(0, 5.1, 0.25), ax=left)

# The data fix the incidences. The latent time to progression rests on λ, which they hardly fix.
patient, years = pd.DataFrame({"age": [70], "male": [1]}), np.linspace(0, 25, 101)
for association in (0.5, 1, 2, 4):
    fixed = skcr.ClaytonJointCR(association=association).fit(X, y)
    latent = 1 - fixed.predict_marginal_survival(patient, years)[0, 0]
    (line,) = right.plot(years, latent, label=f"λ = {association}")
    right.plot(
        years, fixed.predict_cumulative_incidence(patient, years)[0, 1], ":", c=line.get_color()
    )
right.set(xlabel="Years", ylabel="Risk of progression, man of 70")
right.set_title("Without death (solid), and as observed (dotted)")
right.spines[["top", "right"]].set_visible(False)
right.legend(frameon=False)
save(figure, "dependent_risks")
