"""Store one of each estimator, fitter and target in today's format, with what they give.

`python -m tests.stored.write` writes an unreleased format anew. To a released one it only adds the
classes that it lacks.
"""

import json
import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone

import skcr
from tests.helpers import ESTIMATORS, TIMES, WITH_INTERVALS, curves, make, problem

FOLDER, LAST_RELEASED = Path(__file__).parent, 2
SUBJECTS = pd.DataFrame({"b": [-1.0, 0.5], "a": [0.3, 1.0]})
TARGETS = {
    "first_events": skcr.FineGray,
    "multistate": skcr.ShenThallMultistate,
    "multivariate": skcr.PlackettDale,
}


def answers(model):
    """Numbers that need all of a model's stored state."""
    model = getattr(model, "best_estimator_", model)
    if type(model).__module__ == "skcr":
        X = widened(SUBJECTS, model.n_features_in_)
        found = [curves(model, X), model.predict(X), model.summary()["se"]]
        # A model without its rows or its covariance refuses.
        with suppress(ValueError):
            found += model.predict_interval(X, TIMES) if type(model) in WITH_INTERVALS else []
    elif type(model).__name__ == "AalenJohansenFitter":
        found = [model.predict(TIMES), model.confidence_interval_]
    elif hasattr(model, "survival_function_at_times"):
        found = [
            model.survival_function_at_times(TIMES),
            model.summary["coef"],
            model.percentile(0.9),
        ]
    else:
        found = [model.predict_survival_function(SUBJECTS, times=TIMES), model.summary["coef"]]
    return np.concatenate([np.ravel(each) for each in found]).tolist()


def variants():
    """By name, models whose records differ from those of the defaults."""
    X, y = problem(skcr.FineGray, 80)
    late = skcr.make_target(
        time=y["time"], event=y["event"], entry=y["time"].min() / 2 + 0 * y["time"]
    )
    spline = skcr.GompertzCIF(baseline="spline", knots=1, method="weighted").fit(X, late)
    yield "weighted_spline", spline
    yield "from_parameters", skcr.from_parameters(clone(spline), spline.params_)
    yield "periods", skcr.CauseSpecificCox(time_varying={"a": [0.4]}).fit(X, y)
    yield "stripped", skcr.without_training_data(skcr.FineGray().fit(X, y))
    yield "states", skcr.AalenJohansen().fit(*problem(skcr.ShenThallMultistate, 80))
    lasso = skcr.CauseSpecificCox(l1_ratio=1)
    yield "search", skcr.model_selection.PenaltySearchCV(lasso, alphas=3, cv=2).fit(X, y)
    yield "wide", lasso.set_params(alpha=0.1).fit(widened(X, 150), y)


def widened(X, n_columns):
    """With further columns that are functions of the first two."""
    waves = np.sin(np.outer(X["a"] + 2 * X["b"], np.arange(5, 3 + n_columns)))
    return X.join(pd.DataFrame(waves).add_prefix("wave"))


def fitters():
    import skcr.lifelines as plugins

    X, y = problem(skcr.ShenThallMultistate, 80)
    df = X.assign(**{name: y[name] for name in y.dtype.names})
    df["cause"] = np.where(y["observed"], 1, 2 * y["death"])
    for name in plugins.__all__:
        if name == "ShenThallMultistateFitter":
            stages = {"death_col": "death", "death_time_col": "death_time"}
            yield getattr(plugins, name)(link=1).fit(
                df, "time", "event", formula="a + center(b)", **stages
            )
        elif name == "PlackettDaleFitter":
            yield getattr(plugins, name)().fit(
                df, ["time", "death_time"], ["observed", "death"], formula="a"
            )
        elif name == "AalenJohansenFitter":
            yield getattr(plugins, name)().fit(df["time"], df["cause"], 1)
        elif name.removesuffix("Fitter") in skcr.__all__:
            yield getattr(plugins, name)().fit(df, "time", "cause", formula="a + center(b)")
        elif "Regression" in name:
            yield getattr(plugins, name)().fit(df[["a", "time", "observed"]], "time", "observed")
        elif name.endswith("Fitter"):
            yield getattr(plugins, name)().fit(df["time"], df["observed"])


if __name__ == "__main__":
    from skcr.results._storage import FORMAT

    folder = FOLDER / f"format_{FORMAT}"
    folder.mkdir(exist_ok=True)
    listing = folder / "answers.json"
    expected = json.loads(listing.read_text()) if FORMAT <= LAST_RELEASED else {}
    plain = [*(make(cls).fit(*problem(cls, 80)) for cls in ESTIMATORS), *fitters()]
    for name, model in [*((type(each).__name__, each) for each in plain), *variants()]:
        if name not in expected:
            expected[name] = answers(model)
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    for name, cls in TARGETS.items():
        if name not in expected:
            expected[name] = curves(make(cls).fit(None, problem(cls, 80)[1]), None).tolist()
            np.save(folder / f"{name}.npy", problem(cls, 80)[1], allow_pickle=False)
    listing.write_text(json.dumps(expected))
