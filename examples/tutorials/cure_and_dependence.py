"""Cure, hazard peaks and dependent risks

Cox and Fine–Gray leave the shape of the curve over time free, and so have nothing to say about it.
A parametric model can answer three more questions. **When is the danger greatest? What share of
patients will never die of the disease? What would the risk be if the competing cause were
removed?** The data can support the first answer well, the second less well, and the third hardly at
all. This tutorial shows how to tell.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skcr
from skcr import inference, plotting

pd.set_option("display.width", 110, "display.max_columns", 20, "display.precision", 3)

# %% [markdown]
# ## Choose a shape for the hazard
#
# K. T. Drzewiecki followed 205 patients after an operation for melanoma at Odense University
# Hospital. Of these, 57 died of the melanoma and 14 of something else.
#
# `GompertzCIF` gives each cause's risk a formula, which `baseline` chooses. Under `"gompertz"` the
# hazard can only rise or only fall. Under `"gompertz3"` it can rise to a peak and then die away, so
# that the risk levels off. A `"spline"` follows any smooth shape, and serves as a check. The 14
# other deaths can support only the default, `"gompertz"`.
#
# The hazard here is the *subdistribution* hazard: the rate of death from melanoma among all who
# have not yet died of it, including those who died of something else.

# %%
patients = skcr.datasets.load_melanoma().frame
status = patients["status"].map({1: "melanoma", 2: "alive", 3: "other"})
y = skcr.make_target(time=patients["time"] / 365.25, event=status, censored="alive")

shapes = ["gompertz", "gompertz3", "spline"]
models = {shape: skcr.GompertzCIF(baseline={"melanoma": shape}).fit(None, y) for shape in shapes}
for shape, model in models.items():
    print(f"{shape}: AIC {model.aic_:.1f}")
test = inference.likelihood_ratio_test(models["gompertz"], models["gompertz3"])
print(f"gompertz against gompertz3: p = {test.pvalue:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
years = np.linspace(0.05, 15, 150)
for shape, model in models.items():
    options = {"cause": "melanoma", "names": [shape], "times": years}
    plotting.HazardDisplay.from_estimator(model, ax=left, **options)
    plotting.IncidenceDisplay.from_estimator(model, level=None, ax=right, **options)
plotting.HazardDisplay.from_target(y, cause="melanoma", ax=left)
plotting.IncidenceDisplay.from_target(y, cause="melanoma", name="observed", at_risk=False, ax=right)
for ax in (left, right):
    ax.set(xlabel="Years since the operation")

# %% [markdown]
# A lower AIC is better, and `gompertz3` has the lowest. The likelihood-ratio test agrees that its
# extra parameter is needed. The left panel shows why: the observed hazard rises for a few years
# before it falls, which the plain Gompertz cannot follow. On the right, all three curves are close
# to the observed risk for ten years. They drift apart after that, when few patients are left.
#
# ## When is the danger greatest?
#
# `delta_method` gives a standard error for any function of a parametric fit. We apply it to the
# logarithm of the time of the peak, so that the interval cannot reach below zero.

# %%
peaked = models["gompertz3"]
print(peaked.diagnostics_[["code", "part", "term"]], end="\n\n")

peak = inference.delta_method(peaked, lambda fit: np.log(fit.predict_hazard_peak(None)[0, 0]))
lower, upper = np.exp(peak.interval())
print(f"gompertz3: {np.exp(peak.estimate):.1f} years ({lower:.1f} to {upper:.1f})")
print(f"spline: {models['spline'].predict_hazard_peak(None)[0, 0]:.1f} years")

# %% [markdown]
# The hazard peaks about three years after the operation, and the spline's peak is at the lower end
# of that interval. The diagnostic `weak_shapes` warns that quite different values of this
# baseline's three parameters give nearly the same curve. So we report features of the curve, as
# here, and not the parameters.
#
# ## Who will never die of it?
#
# The *cure fraction* of a cause is 1 minus its risk at infinite time. It counts those who die of
# something else first, as well as those who are cured in the medical sense. We add two features of
# the tumour, and ask about a thin one without an ulcer and a thick one with an ulcer.

# %%
X = pd.DataFrame({"log_thickness": np.log(patients["thickness"]), "ulcer": patients["ulcer"]})
tumours = pd.DataFrame({"log_thickness": np.log([1, 4]), "ulcer": [0, 1]}, ["thin", "thick"])

for shape in ("gompertz3", "gompertz"):
    model = skcr.GompertzCIF(baseline={"melanoma": shape}).fit(X, y)
    # Column 0 of a prediction is for no event at all, and column 1 for the first cause.
    cure = inference.delta_method(model, lambda fit: fit.predict_cure_fraction(tumours)[:, 1])
    columns = {
        "not by 10 years": 1 - model.predict_cumulative_incidence(tumours, 10)[:, 1, 0],
        "never": cure.estimate,
        "se": cure.se,
    }
    print(f"{shape}, AIC {model.aic_:.1f}, diagnostics {sorted(set(model.diagnostics_['code']))}")
    print(pd.DataFrame(columns, index=tumours.index), end="\n\n")

# %% [markdown]
# Under `gompertz3`, 85% of the patients with a thin tumour never die of it, against 43% with a
# thick one. Those figures are close to the ones at ten years, so the model hardly extrapolates.
#
# The plain Gompertz agrees at ten years, and then gives 65% and 15%. A cure fraction is a claim
# about the time after follow-up, and the standard error does not cover the choice of the formula.
# Report one only if the observed curve has levelled off while patients are still at risk, and give
# the risk at the end of follow-up beside it.
#
# ## What if the other cause were removed?
#
# For this we need more events, and turn to Robert Kyle and colleagues' 1,384 patients with
# monoclonal gammopathy, who may progress to a cancer (cause 1) or die first (cause 2).
#
# `ClaytonJointCR` imagines that each patient has a time to each cause, of which we see only the
# earlier. The parameter λ says how the two times are related. It is 1 if they are independent, and
# greater if those who would die early would also progress early.

# %%
X, y = skcr.datasets.load_mgus2(return_X_y=True)
joint = skcr.ClaytonJointCR().fit(X, y)
print(joint.association_summary()[["estimate", "lower", "upper", "kendall_tau"]], end="\n\n")
print(joint.diagnostics_[["part", "message"]].to_string(), end="\n\n")

man = pd.DataFrame({"age": [70], "male": [1]})
years, by_20_years = np.linspace(0, 20, 81), {}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.ProfileDisplay.from_estimator(joint, X, y, values=np.arange(0.5, 4.1, 0.25), ax=left)
for association in (1, 2, 3):
    fixed = skcr.ClaytonJointCR(association=association).fit(X, y)
    real = fixed.predict_cumulative_incidence(man, years)[0, 1]
    without_death = 1 - fixed.predict_marginal_survival(man, years)[0, 0]
    by_20_years[f"λ = {association}"] = {"real": real[-1], "without death": without_death[-1]}
    (line,) = right.plot(years, without_death, label=f"λ = {association}")
    right.plot(years, real, ":", color=line.get_color())
right.set(xlabel="Years since diagnosis", ylabel="Risk of progression for a man of 70")
right.set(title="Without death (solid), and real (dotted)")
right.spines[["top", "right"]].set_visible(False)
right.legend(frameon=False)
print(pd.DataFrame(by_20_years).T)

# %% [markdown]
# The fit puts λ at 2.3, and its interval leaves out independence. The left panel agrees: it has the
# best log-likelihood at each λ, and the data accept the values above the dashed line.
#
# The right panel shows what hangs on λ. For a man of 70, the real risk of progression by 20 years
# is about 9% whatever λ is, because the data show it directly. His risk in a world without death
# runs from 24% to 60%.
#
# No patient shows both times, so all that we seem to know of λ comes from the formulas that we
# chose for the two causes. The diagnostic says that the formula for death misses the first few
# months. Let us see if the answer survives a more flexible one.

# %%
flexible = skcr.ClaytonJointCR(baseline="spline").fit(X, y)
print(f"AIC {flexible.aic_:.0f} with splines, and {joint.aic_:.0f} before")
print(flexible.association_summary()[["estimate", "lower", "upper"]])
print(f"Risk without death: {1 - flexible.predict_marginal_survival(man, 20)[0, 0, 0]:.2f}")
plt.show()

# %% [markdown]
# It does not. The splines fit better, λ moves to 9.8, far outside the first interval, and the risk
# without death becomes 90%.
#
# ## The answer
#
# Deaths from melanoma peak about three years after the operation. Most patients with a thin tumour
# never die of it, and under half of those with a thick, ulcerated one escape. Whether progression
# and death are dependent, these data cannot settle. Report the real risks, and give any risk
# "without death" at several values of λ.
#
# [GompertzCIF](../../docs/models/gompertz-cif.md) and
# [ClaytonJointCR](../../docs/models/clayton.md) have the formulas.
