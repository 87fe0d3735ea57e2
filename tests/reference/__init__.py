"""R's answers, as `answers.R` wrote them, and the data that they are for."""

import json
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

import skcr

FOLDER = Path(__file__).parent
TIMES = [1, 2, 3.5]
SUBJECTS = pd.DataFrame({"x": [-1, 0.3, 1.2], "z": [0, 1, 1], "s": [0, 1, 0]})


def cohort(name):
    frame = pd.read_csv(FOLDER / "cohorts.csv").query("data == @name").reset_index(drop=True)
    return SimpleNamespace(
        name=name,
        frame=frame,
        X=frame[["x", "z"]],
        Xs=frame[["x", "z", "s"]],
        y=skcr.make_target(time=frame.time, event=frame.event),
        late=skcr.make_target(time=frame.time, event=frame.event, entry=frame.entry),
        r=json.loads((FOLDER / "answers.json").read_text())[name],
    )
