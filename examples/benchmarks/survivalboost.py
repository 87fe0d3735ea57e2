"""Competing-risks estimators against hazardous's SurvivalBoost, on the bundled data.

pip install ".[bench]"
python examples/benchmarks/survivalboost.py
"""

import warnings

import numpy as np
import pandas as pd
from hazardous import SurvivalBoost
from sklearn.ensemble import HistGradientBoostingRegressor
from sksurv.ensemble import RandomSurvivalForest

import skcr
from skcr.metrics import integrated_brier_score
from skcr.model_selection import CauseStratifiedKFold, compare_models

TREES = HistGradientBoostingRegressor(max_depth=2, max_iter=40, random_state=0)
FOREST = RandomSurvivalForest(100, min_samples_leaf=15, random_state=0)
MODELS = {
    "GompertzCIF": skcr.GompertzCIF(),
    "ClaytonJointCR": skcr.ClaytonJointCR(),
    "ShenThallMultistate": skcr.ShenThallMultistate(),
    "CauseSpecificCox": skcr.CauseSpecificCox(),
    "FineGray": skcr.FineGray(),
    "PseudoObservationGEE": skcr.PseudoObservationGEE(),
    "PseudoObservationRegressor, boosting": skcr.PseudoObservationRegressor(TREES),
    "CauseSpecificLearner, forest": skcr.CauseSpecificLearner(FOREST),
    "AalenJohansen": skcr.AalenJohansen(),
}


def survival_boost(X, y, folds, times):
    """Its mean integrated Brier score. It wants the causes numbered from 1."""
    causes, scores = skcr.AalenJohansen().fit(None, y).causes_, []
    code = sum(k * skcr.to_sksurv(y, cause=c)["event"] for k, c in enumerate(causes, 1))
    frame = pd.DataFrame({"event": code, "duration": y["time"]})
    for train, test in folds:
        model = SurvivalBoost(show_progressbar=False, random_state=0).fit(
            X.iloc[train], frame.iloc[train]
        )
        risk = model.predict_cumulative_incidence(X.iloc[test], times=times)
        scores += [
            integrated_brier_score(y[test], risk, times, cause=c, causes=causes) for c in causes
        ]
    return np.mean(scores)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = {}
    for name in ("mgus2", "melanoma", "transplant", "colon", "myeloid"):
        X, y = getattr(skcr.datasets, f"load_{name}")(return_X_y=True)
        folds = list(CauseStratifiedKFold(5, shuffle=True, random_state=0).split(X, y))
        models = {k: m for k, m in MODELS.items() if "death" in y.dtype.names or "Shen" not in k}
        comparison = compare_models(models, X, y, cv=folds)
        assert not comparison.summary()["failed_folds"].any(), comparison.summary()["error"]
        columns[name] = comparison.summary()["integrated_brier"].groupby("model").mean()
        columns[name]["SurvivalBoost"] = survival_boost(X, y, folds, comparison.times)
    table = pd.DataFrame(columns).loc[[*MODELS, "SurvivalBoost"]]
    print("| model | " + " | ".join(table) + " |\n" + "|---" * 6 + "|")
    for model, row in table.iterrows():
        cells = [
            "" if np.isnan(v) else f"**{v:.4f}**" if v == best else f"{v:.4f}"
            for v, best in zip(row, table.min(), strict=True)
        ]
        print(f"| {model} | " + " | ".join(cells) + " |")
