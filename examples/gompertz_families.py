"""Choose among the three Gompertz families on the melanoma data, and plot their hazards."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from output import save

import skcr
from skcr.inference import delta_method, likelihood_ratio_test
from skcr.model_selection import compare_models
from skcr.plotting import HazardDisplay

X, y = skcr.datasets.load_melanoma(return_X_y=True)

# Only 14 patients die of other causes, so that cause keeps the simplest family.
models = {
    family: skcr.GompertzCIF(baseline={1: family}).fit(X, y)
    for family in ("gompertz", "gompertz3", "gompertz4")
}
scores = compare_models(models, X, y, random_state=0).summary().xs(1, level="cause")
typical = X.median().to_frame().T
table = {
    "AIC": {name: model.aic_ for name, model in models.items()},
    "cross-validated Brier": scores["integrated_brier"],
    "peak, years": {
        name: model.predict_hazard_peak(typical)[0, 0] for name, model in models.items()
    },
}
print(pd.DataFrame(table))
print("Is η = 0?", likelihood_ratio_test(models["gompertz"], models["gompertz3"]))
print(models["gompertz4"].summary().loc[1, ["estimate", "se", "note"]].to_string())

# Limits on log(−log p) map back to within 0 and 1.
peak = delta_method(models["gompertz3"], lambda fit: fit.predict_hazard_peak(typical)[0, 0])
cured = delta_method(
    models["gompertz3"], lambda fit: np.log(-np.log(fit.predict_cure_fraction(typical)[0, 1]))
)
print("Peak, years: {:.1f} ({:.1f} to {:.1f})".format(peak.estimate, *peak.interval()))
limits = np.exp(-np.exp([cured.estimate, *cured.interval()[::-1]]))
print("Never die of melanoma: {:.2f} ({:.2f} to {:.2f})".format(*limits))

figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for name, model in models.items():
    HazardDisplay.from_estimator(model, typical, cause=1, names=[name], ax=ax)
ax.set(xlabel="Years from the operation", title="Death from melanoma, for a typical patient")
save(figure, "gompertz_families")
