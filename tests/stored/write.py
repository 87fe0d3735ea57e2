"""Store one of each estimator, fitter and target in today's format, with what they give.

`python -m tests.stored.write` writes an unreleased format anew. To a released one it only adds the
classes that it lacks.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import skcr
from tests.helpers import ESTIMATORS, TIMES, WITH_INTERVALS, curves, make, problem

FOLDER, LAST_RELEASED = Path(__file__).parent, 1
SUBJECTS = pd.DataFrame({"b": [-1.0, 0.5], "a": [0.3, 1.0]})
TARGETS = {
    "first_events": skcr.FineGray,
    "multistate": skcr.ShenThallMultistate,
    "multivariate": skcr.PlackettDale,
}


def answers(model):
    """Numbers that need all of a model's stored state."""
    if type(model).__module__ == "skcr":
        found = [curves(model, SUBJECTS), model.predict(SUBJECTS), model.summary()["se"]]
        found += model.predict_interval(SUBJECTS, TIMES) if type(model) in WITH_INTERVALS else []
    elif hasattr(model, "survival_function_at_times"):
        found = [
            model.survival_function_at_times(TIMES),
            model.summary["coef"],
            model.percentile(0.9),
        ]
    else:
        found = [model.predict_survival_function(SUBJECTS, times=TIMES), model.summary["coef"]]
    return np.concatenate([np.ravel(each) for each in found]).tolist()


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
    for model in [*(make(cls).fit(*problem(cls, 80)) for cls in ESTIMATORS), *fitters()]:
        if (name := type(model).__name__) not in expected:
            expected[name] = answers(model)
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
    for name, cls in TARGETS.items():
        if name not in expected:
            expected[name] = curves(make(cls).fit(None, problem(cls, 80)[1]), None).tolist()
            np.save(folder / f"{name}.npy", problem(cls, 80)[1], allow_pickle=False)
    listing.write_text(json.dumps(expected))
