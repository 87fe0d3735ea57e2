"""Two eyes in each patient: the laser's effect, and how closely the eyes follow each other."""

import numpy as np
import pandas as pd
from output import save

import skcr
from skcr.plotting import ForestDisplay

X, y = skcr.datasets.load_diabetic(return_X_y=True)
model = skcr.PlackettDale().fit(X, y)
print(model.summary()[["estimate", "se", "lower", "upper", "p"]])
print(model.association_summary()[["kendall_tau", "tau_lower", "tau_upper", "spearman_rho"]])

patients, onsets = pd.DataFrame({"adult": [0, 1]}), ["juvenile", "adult"]
sight = np.column_stack(
    [
        model.predict_survival_function(patients, 48)[:, :, 0],
        model.predict_joint_survival(patients, 48)[:, 0],
    ]
)
print(
    "Sight kept at four years:", pd.DataFrame(sight, onsets, [*model.outcomes_, "both"]), sep="\n"
)
save(ForestDisplay.from_estimator(model).figure_, "diabetic_eyes")
