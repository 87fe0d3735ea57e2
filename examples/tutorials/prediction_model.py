"""A prediction model

After an operation for colon cancer, **what is this patient's risk of relapse within five years?**
We build a model, tune it, compare it with Cox and Fine–Gray, validate it on patients that it has
not seen, and save it for use elsewhere. The data are those of 607 patients in a trial by Laurie,
Moertel, Fleming and colleagues. Death without a relapse is the competing risk.
"""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skcr
from skcr import metrics, plotting
from skcr.model_selection import CauseStratifiedKFold, PenaltySearchCV, compare_models

pd.set_option("display.width", 110, "display.max_columns", 20, "display.precision", 3)

# %% [markdown]
# ## Set the test patients aside
#
# A target is a plain array, so scikit-learn splits it like any other. We keep 40% of the patients
# for the validation, and do not look at them until the model is final. A real study would validate
# on another hospital's patients, since a cohort of this size has none to spare.

# %%
patients = skcr.datasets.load_colon().frame
first = np.select([patients["relapse"] == 1, patients["death"] == 1], ["relapse", "death"], "none")
y = skcr.make_target(time=patients["relapse_time"] / 365.25, event=first, censored="none")
X = patients[["rx", "sex", "age", "obstruct", "perfor", "adhere", "nodes", "differ", "extent"]]

X_train, X_test, y_train, y_test = train_test_split(
    X, y, test_size=0.4, stratify=first, random_state=0
)
print(X_train.head(3))

# %% [markdown]
# ## A pipeline
#
# The tumour's differentiation, `differ`, has missing values, and the count of lymph nodes is
# skewed. We mend both inside a pipeline, so that each fold learns the median from its own training
# rows. With `set_output(transform="pandas")` the model still sees names and categories, and it
# codes the treatment `rx` itself.
#
# `cause` and `horizon` say what `predict` and `score` are about. Every cause is fitted in any case.


# %%
def pipeline(model):
    prepare = make_column_transformer(
        (SimpleImputer(strategy="median"), ["differ"]),
        (FunctionTransformer(np.log1p), ["nodes"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(prepare.set_output(transform="pandas"), model)


question = {"cause": "relapse", "horizon": 5}

# %% [markdown]
# ## Tune
#
# The lasso (`l1_ratio=1`) shrinks the coefficients, and sets the weakest to zero. `PenaltySearchCV`
# chooses its strength by cross-validation. The score is minus the *Brier score*, the mean squared
# error of the predicted risk, averaged over the first five years. For any other setting, use
# scikit-learn's `GridSearchCV`.

# %%
lasso = pipeline(skcr.CauseSpecificCox(l1_ratio=1, **question))
search = PenaltySearchCV(lasso, alphas=np.geomspace(0.2, 0.002, 15)).fit(X_train, y_train)
chosen = search.best_estimator_[-1]
print(f"alpha = {search.alpha_:.3f}")
print(pd.DataFrame(chosen.coef_.T, index=chosen.coef_names_, columns=chosen.causes_).round(3))

path = plotting.PenaltyPathDisplay.from_estimator(search)

# %% [markdown]
# The penalty weakens from left to right, and the vertical line marks the chosen one. The score is
# nearly flat beyond it, so the lasso gains little here. For relapse it keeps mainly the lymph
# nodes, the extent of the tumour, the treatment and sex. For death it keeps nothing. The
# coefficients are shrunk on purpose, so do not report them as hazard ratios.
#
# ## Compare with Cox and Fine–Gray
#
# The search's best score is too hopeful, because that score chose the penalty. `compare_models`
# repeats the whole search inside each fold, gives all models the same folds, and adds a model
# without covariates as a reference. The two plain models get a tiny ridge penalty. It keeps
# their coefficients finite when a fold has no deaths at one level of a rare covariate.

# %%
models = {
    "lasso Cox": search,
    "Cox": pipeline(skcr.CauseSpecificCox(alpha=0.001, **question)),
    "Fine–Gray": pipeline(skcr.FineGray(alpha=0.001, **question)),
}
folds = CauseStratifiedKFold(5, shuffle=True, random_state=0)
comparison = compare_models(models, X_train, y_train, cv=folds, times=np.linspace(0.25, 5, 20))
print(comparison)

# %% [markdown]
# Read the rows for relapse. All three regressions have an error near 0.19, against 0.21 without
# covariates, and an AUC of 0.70. The verdict "unclear" means that the interval of the difference
# from the best model includes zero. With so few patients, even the gain over no covariates is not
# quite certain. The data cannot tell the regressions apart, so we keep the lasso, which has the
# fewest coefficients.
#
# ## Validate
#
# Now we use the test patients. `validation_report` needs only their outcomes and a predicted risk
# for each, so it can judge any model, a published score included.

# %%
risk = search.predict(X_test)
print(metrics.validation_report(y_test, risk, random_state=0, **question))

figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
plotting.CalibrationDisplay.from_predictions(y_test, risk, n_bins=5, ax=axes[0], **question)
plotting.RocCurveDisplay.from_predictions(y_test, risk, ax=axes[1], **question)
plotting.DecisionCurveDisplay.from_predictions(
    y_test, risk, thresholds=np.linspace(0.1, 0.7, 25), ax=axes[2], **question
)

# %% [markdown]
# - **Does it rank patients?** An `auc` of 0.70 means that a patient who relapses has a higher
#   predicted risk than one who does not in 70% of such pairs. The middle panel is the ROC curve.
# - **Are the risks right?** It expected 46.9% to relapse, and 46.5% did. The `calibration_slope` of
#   1.06 is near 1; a slope well below 1 would mean that the predictions are too extreme. In the
#   left panel, five groups of patients lie near the diagonal. The smooth curve is on average 0.037
#   from it, which is the `ici`.
# - **How much does it gain?** Its squared error is 12% less than that of giving everyone the same
#   risk. That is the `ipa`.
# - **Would it improve decisions?** Suppose that a patient is treated further if their risk passes
#   some threshold. The right panel shows that the model does better than treating everyone once
#   that threshold is above about a third.
#
# [Validation](../../docs/validation.md) defines every row.
#
# A paired comparison on the same patients is more precise than two separate intervals:

# %%
risks = {"lasso Cox": risk, "Fine–Gray": models["Fine–Gray"].fit(X_train, y_train).predict(X_test)}
print(metrics.compare_predictions(y_test, risks, **question).loc["lasso Cox"].round(3))

# %% [markdown]
# The lasso and Fine–Gray do equally well: the interval for the difference in AUC is −0.011 to
# 0.018.
#
# ## Ship
#
# A fitted Cox model keeps its training rows, because its intervals need them.
# `without_training_data` makes a copy that predicts without them.
# [Stored models](../../docs/storage.md) says what such a copy still reveals. A pickle can run code
# when it is opened, so open only those that you trust.

# %%
stored = pickle.dumps(skcr.without_training_data(search))
shipped = pickle.loads(stored)
print("The same predictions:", np.allclose(shipped.predict(X_test), risk))

# %% [markdown]
# `predict` gives the one risk that we asked for. A pipeline does not pass on skcr's other methods,
# so for whole curves call the functions of `skcr` with the pipeline as their first argument.
#
# - `after=2` is for a patient who is known to be free of any event at two years. The times still
#   count from the start.
# - `predict_restricted_mean` divides the first five years into the time that a patient can expect
#   to be free of any event, and the time that is lost to each cause.

# %%
patient = X_test[:1]
print(patient, end="\n\n")
answers = {
    "risk by 5 years": skcr.predict_cumulative_incidence(shipped, patient, 5)[0, :, 0],
    "if well at 2 years": skcr.predict_cumulative_incidence(shipped, patient, 5, after=2)[0, :, 0],
    "years out of 5": skcr.predict_restricted_mean(shipped, patient, 5)[0],
}
print(pd.DataFrame(answers, index=["no event", *chosen.causes_]))
plt.show()

# %% [markdown]
# ## The answer
#
# This patient has a 23% risk of relapse within five years, and can expect to be well for 4.1 of
# those years. If all is well at two years, the remaining risk falls to 7%. On patients that it had
# not seen, the model was well calibrated, and ranked them moderately well.
#
# With thousands of patients, add [`CauseSpecificBoosting`](../../docs/models/boosting.md) to the
# comparison, since it can learn interactions. [Penalties](../../docs/penalties.md) covers tables
# with more columns than rows.
