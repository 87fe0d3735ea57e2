"""The seven bundled data sets."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skcr._common import Array
from skcr.targets._build import make_multistate_target, make_multivariate_target, make_target

_YEAR = 365.25
_FOLDER = files("skcr.datasets") / "data"


def read_table(name: str) -> pd.DataFrame:
    """A table as R has it, with text as categories."""
    with (_FOLDER / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file)
    return table.astype({name: "category" for name in table if table[name].dtype.kind == "O"})


def _bundle(
    name: str,
    frame: pd.DataFrame,
    data: dict[str, Any],
    target: Array,
    return_X_y: bool,
    **more: Any,
) -> Any:
    X = pd.DataFrame(data).astype(np.float64).reset_index(drop=True)
    if return_X_y:
        return X, target
    description = (_FOLDER / f"{name}.txt").read_text(encoding="utf-8")
    frame = frame.reset_index(drop=True)
    return Bunch(data=X, target=target, frame=frame, DESCR=description, **more)


def load_mgus2(return_X_y: bool = False) -> Any:
    """Monoclonal gammopathy: 1,384 patients, who progress (cause 1) or die first (2), in years.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)``.

    Returns
    -------
    Bunch
        ``data`` is a frame of covariates without missing values, and ``target`` is ready for
        `fit`. ``frame`` has all the source's columns for the same rows, and ``DESCR`` gives the
        columns, units and credits. Where causes are numbers, ``cause_names`` names them.

    Examples
    --------
    >>> from skcr.datasets import load_mgus2
    >>> X, y = load_mgus2(return_X_y=True)
    >>> X.columns.tolist()
    ['age', 'male']
    """
    table = read_table("mgus2")
    progressed = table["pstat"] == 1
    target = make_target(
        time=table["ptime"].where(progressed, table["futime"]) / 12,
        event=np.where(progressed, 1, 2 * table["death"]),
    )
    data = {"age": table["age"], "male": table["sex"] == "M"}
    return _bundle(
        "mgus2", table, data, target, return_X_y, cause_names={1: "progression", 2: "death"}
    )


def load_melanoma(return_X_y: bool = False) -> Any:
    """Melanoma: 205 patients, who die of it (cause 1) or of something else (2), in years.

    It returns what `load_mgus2` does.

    Examples
    --------
    >>> from skcr.datasets import load_melanoma
    >>> X, y = load_melanoma(return_X_y=True)
    >>> X.columns.tolist()
    ['age', 'log_thickness']
    """
    table = read_table("melanoma")
    target = make_target(time=table["time"] / _YEAR, event=table["status"].map({1: 1, 2: 0, 3: 2}))
    data = {"age": table["age"], "log_thickness": np.log(table["thickness"])}
    names = {1: "melanoma death", 2: "other death"}
    return _bundle("melanoma", table, data, target, return_X_y, cause_names=names)


def load_transplant(return_X_y: bool = False) -> Any:
    """A liver waiting list: 811 patients, transplanted (cause 1) or lost to it (2), in years.

    It returns what `load_mgus2` does.

    Examples
    --------
    >>> from skcr.datasets import load_transplant
    >>> X, y = load_transplant(return_X_y=True)
    >>> X.columns.tolist()
    ['blood_group_o', 'year']
    """
    table = read_table("transplant").query("futime > 0")
    codes = {"censored": 0, "ltx": 1, "death": 2, "withdraw": 2}
    target = make_target(time=table["futime"] / _YEAR, event=table["event"].astype(str).map(codes))
    data = {"blood_group_o": table["abo"] == "O", "year": table["year"]}
    names = {1: "transplant", 2: "death or withdrawal"}
    return _bundle("transplant", table, data, target, return_X_y, cause_names=names)


def colon_patients() -> tuple[pd.DataFrame, Array]:
    """The 619 patients of the two arms, one to a row, and their target."""
    table = read_table("colon").query("rx != 'Lev'")
    relapse, death = (table[table["etype"] == kind].set_index("id") for kind in (1, 2))
    frame = relapse.drop(columns=["time", "status", "etype", "study"]).assign(
        rx=relapse["rx"].cat.set_categories(["Obs", "Lev+5FU"]),
        relapse=relapse["status"],
        relapse_time=relapse["time"],
        death=death["status"],
        death_time=death["time"],
    )
    target = make_multistate_target(
        event=np.where(frame["relapse"], "relapse", "none"),
        time=frame["relapse_time"] / _YEAR,
        death=frame["death"],
        death_time=frame["death_time"] / _YEAR,
        censored="none",
    )
    return frame.reset_index(), target


def load_colon(return_X_y: bool = False) -> Any:
    """A colon cancer trial: 607 patients, with a multistate target of relapse and death, in years.

    It returns what `load_mgus2` does.

    Examples
    --------
    >>> from skcr.datasets import load_colon
    >>> X, y = load_colon(return_X_y=True)
    >>> X.columns.tolist()
    ['treated', 'log_nodes']
    """
    frame, target = colon_patients()
    known = frame["nodes"].notna().to_numpy()
    frame = frame[known]
    data = {"treated": frame["rx"] == "Lev+5FU", "log_nodes": np.log1p(frame["nodes"])}
    return _bundle("colon", frame, data, target[known], return_X_y)


def load_myeloid(return_X_y: bool = False) -> Any:
    """A simulated leukaemia trial: 646 patients, with remission or transplant, and death, in years.

    It returns what `load_mgus2` does.

    Examples
    --------
    >>> from skcr.datasets import load_myeloid
    >>> X, y = load_myeloid(return_X_y=True)
    >>> X.columns.tolist()
    ['arm_b', 'male']
    """
    table = read_table("myeloid")
    first = table[["crtime", "txtime"]].min(axis=1)
    target = make_multistate_target(
        event=np.select(
            [table["crtime"] == first, first.notna()], ["remission", "transplant"], "none"
        ),
        time=first / _YEAR,
        death=table["death"],
        death_time=table["futime"] / _YEAR,
        censored="none",
    )
    data = {"arm_b": table["trt"] == "B", "male": table["sex"] == "m"}
    return _bundle("myeloid", table, data, target, return_X_y)


def _wide(
    table: pd.DataFrame, outcome: pd.Series, own: list[str], names: list[str]
) -> pd.DataFrame:
    """One row for each subject, with the columns in `own` once for each outcome."""
    frame = table.drop(columns=own).drop_duplicates("id").set_index("id")
    for name in names:
        frame = frame.join(table[outcome == name].set_index("id")[own].add_suffix(f"_{name}"))
    return frame.reset_index()


def load_diabetic(return_X_y: bool = False) -> Any:
    """Diabetic retinopathy: 197 patients, with the months to blindness of each of two eyes.

    It returns what `load_mgus2` does.

    Examples
    --------
    >>> from skcr.datasets import load_diabetic
    >>> X, y = load_diabetic(return_X_y=True)
    >>> X.columns.tolist()
    ['adult']
    """
    table, names = read_table("diabetic"), ["treated", "control"]
    outcome = table.pop("trt").map({1: "treated", 0: "control"})
    frame = _wide(table, outcome, ["eye", "risk", "time", "status"], names)
    target = make_multivariate_target(
        event=frame.filter(like="status_"), time=frame.filter(like="time_"), names=names
    )
    return _bundle("diabetic", frame, {"adult": frame["age"] >= 20}, target, return_X_y)


def load_bladder(return_X_y: bool = False) -> Any:
    """Bladder cancer: 85 patients, with the months to each of their first four recurrences.

    It returns what `load_mgus2` does.

    Examples
    --------
    >>> from skcr.datasets import load_bladder
    >>> X, y = load_bladder(return_X_y=True)
    >>> X.columns.tolist()
    ['thiotepa']
    """
    table, names = read_table("bladder"), ["first", "second", "third", "fourth"]
    outcome = table.pop("enum").map(dict(enumerate(names, 1)))
    frame = _wide(table, outcome, ["stop", "event"], names)
    target = make_multivariate_target(
        event=frame.filter(like="event_"), time=frame.filter(like="stop_"), names=names
    )
    return _bundle("bladder", frame, {"thiotepa": frame["rx"] == 2}, target, return_X_y)
