"""One whole analysis with frames, column names and formulas, as in lifelines."""

import matplotlib.pyplot as plt
from lifelines import WeibullFitter
from output import save

import skcr
from skcr.lifelines import FineGrayFitter, Gompertz3Fitter, GompertzCIFFitter, cdf_plot

df = skcr.datasets.load_melanoma().frame
df = df.assign(
    years=df["time"] / 365.25, status=df["status"].map({1: "melanoma", 2: "alive", 3: "other"})
)

# One event type: a hazard that peaks and leaves a cured fraction fits better than a Weibull.
single = df["years"], df["status"] == "melanoma"
peaked = Gompertz3Fitter().fit(*single, label="Gompertz, three parameters")
print(f"AIC {peaked.AIC_:.1f}, against {WeibullFitter().fit(*single).AIC_:.1f} for the Weibull")
print("Median survival:", peaked.median_survival_time_)

# Both causes together.
columns = {"formula": "age + ulcer + np.log(thickness)", "censored": "alive"}
direct = GompertzCIFFitter(baseline={"melanoma": "gompertz3"}).fit(df, "years", "status", **columns)
direct.print_summary(columns=["coef", "exp(coef)", "se(coef)", "p"])
for fitter in (direct, FineGrayFitter().fit(df, "years", "status", **columns)):
    print(fitter, fitter.predict_cumulative_incidence(df[:3], [2, 5], cause="melanoma"), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
cdf_plot(peaked, ax=left).set(xlabel="Years", ylabel="1 − survival, other deaths censored")
direct.plot(hazard_ratios=True, ax=right)
save(figure, "lifelines_style")
