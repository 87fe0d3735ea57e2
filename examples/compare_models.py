"""Tune a direct Gompertz model on mgus2, and compare it with Cox and Fine–Gray."""

import matplotlib.pyplot as plt
from output import save
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import skcr
from skcr.model_selection import CauseStratifiedKFold, compare_models
from skcr.plotting import FitDisplay


def in_decades(X):
    return X.assign(age=(X["age"] - 70) / 10)


mgus2 = skcr.datasets.load_mgus2()
X, y = mgus2.data, mgus2.target

pipeline = Pipeline([("units", FunctionTransformer(in_decades)), ("model", skcr.GompertzCIF())])
grid = {"model__link": ["cloglog", "logit"], "model__alpha": [0, 0.01, 0.1]}
search = GridSearchCV(pipeline, grid, cv=CauseStratifiedKFold(3)).fit(X, y)
print("Best settings:", search.best_params_)
print(search.best_estimator_[-1].summary()[["estimate", "se", "ratio", "p", "note"]].to_string())

# The search is repeated inside each fold, so that tuning earns it no unfair advantage.
models = {"Gompertz": search, "Cox": skcr.CauseSpecificCox(), "Fine–Gray": skcr.FineGray()}
comparison = compare_models(models, X, y, random_state=0)
print(comparison.summary()[["integrated_brier", "integrated_brier_sd", "ipa", "auc", "fit_time"]])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
FitDisplay.from_estimator(search, X, y, name="Gompertz", cause_names=mgus2.cause_names, ax=left)
left.set(xlabel="Years from diagnosis", xlim=(0, 30), title="Mean predicted incidence")
comparison.plot(cause=2, ax=right)
right.set(xlabel="Years from diagnosis", title="Error in predicting death")
save(figure, "compare_models")
