"""An analysis in the style of lifelines

The fitters of `skcr.lifelines` take a frame, the names of its columns and a formula. They need the
`lifelines` extra.
"""

import matplotlib.pyplot as plt
from lifelines import WeibullFitter

import skcr
from skcr.lifelines import (
    AalenJohansenFitter,
    CauseSpecificCoxFitter,
    FineGrayFitter,
    Gompertz3Fitter,
    GompertzCIFFitter,
    cdf_plot,
)

df = skcr.datasets.load_melanoma().frame
df = df.assign(
    years=df["time"] / 365.25, status=df["status"].map({1: "melanoma", 2: "alive", 3: "other"})
)

# %% [markdown]
# For one event type, a hazard that peaks and leaves a cured fraction fits better than Weibull's.

# %%
single = df["years"], df["status"] == "melanoma"
peaked = Gompertz3Fitter().fit(*single, label="Gompertz, three parameters")
print(f"AIC {peaked.AIC_:.1f}, against {WeibullFitter().fit(*single).AIC_:.1f} for the Weibull")
print("Median survival:", peaked.median_survival_time_)

# %% [markdown]
# These fitters take both causes together, and predict risks.

# %%
columns = {"formula": "age + ulcer + np.log(thickness)", "censored": "alive"}
direct = GompertzCIFFitter(baseline={"melanoma": "gompertz3"}).fit(df, "years", "status", **columns)
direct.print_summary(columns=["coef", "exp(coef)", "se(coef)", "p"])
for fitter in (direct, FineGrayFitter().fit(df, "years", "status", **columns)):
    print(fitter, fitter.predict_cumulative_incidence(df[:3], [2, 5], cause="melanoma"), sep="\n")

# %% [markdown]
# A Cox model of the rates has the methods that usually follow such a fit in lifelines.

# %%
cox = CauseSpecificCoxFitter().fit(df, "years", "status", **columns)
print(cox.hazard_ratios_["melanoma"])
cox.check_assumptions(df, p_value_threshold=0.05, cause="melanoma")
print("Risk in the next five years, for those alive at two:")
print(cox.predict_cumulative_incidence(df[:3], 5, cause="melanoma", conditional_after=2))

figure, axes = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
cdf_plot(peaked, ax=axes[0, 0]).set(xlabel="Years", ylabel="1 − survival, other deaths censored")
direct.plot(hazard_ratios=True, ax=axes[0, 1])
for ulcer, rows in df.groupby("ulcer"):
    observed = AalenJohansenFitter(label=f"ulcer={ulcer}")
    observed.fit(rows["years"], rows["status"], "melanoma", censored="alive").plot(ax=axes[1, 0])
cox.plot_partial_effects_on_outcome("thickness", [1, 4, 8], cause="melanoma", ax=axes[1, 1])
for ax in axes[1]:
    ax.set(xlabel="Years", ylabel="Risk of death from melanoma")
plt.show()
