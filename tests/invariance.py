"""The cases of the invariance matrix, made from the estimators' declarations and parameters."""

import inspect
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

import skcr
from skcr.estimators._base import supports_of
from tests.helpers import make, target

# What the data can have, by its name in the declarations.
FEATURES = ("entry", "censor_time", "subjects", "changes", "clusters")
# The values to try for each parameter, beside its default and its declared choices.
SETTINGS = {
    "strata": ["s"],
    "shared": ["a"],
    "time_varying": [{"a": [0.45]}],
    "alpha": [0.02],
    "l1_ratio": [0.5],
    "penalty_factor": [{"b": 0.3}],
    "covariates": ["the first part has only a"],
    "robust": [True],
    "baseline": ["spline"],
    "link": ["cloglog", "logit"],
    "association": [0.5],
    "horizon": [0.8],
    "times": [[0.3, 0.8]],
}
# These steer the search, the size or the report, or have tests of their own.
ELSEWHERE = {"cause", "outcome", "causes", "both", "max_iter", "tol", "knots", "estimator"}
ELSEWHERE |= {"n_estimators", "learning_rate", "num_leaves", "n_periods", "cv"}
ELSEWHERE |= {"random_state", "n_jobs"}
# Settings that exclude each other, and a word of the refusal.
CONFLICTS = {
    skcr.CauseSpecificCox: [("proportional_baselines", True, "time_varying", "shared")],
    skcr.GompertzCIF: [("method", "weighted", "link", "cloglog")],
}


@cache
def options(cls):
    """From each option to its values, of which the first leaves it off."""
    supports, default = supports_of(cls), make(cls).get_params(deep=False)
    found = {name: [False, True] for name in FEATURES if getattr(supports, name)}
    if supports.target != "first events":
        found.pop("censor_time")
    if cls is skcr.CauseSpecificLearner:  # scikit-survival's models take no entry.
        del found["entry"], found["changes"]
    for name in inspect.signature(cls).parameters.keys() - ELSEWHERE:
        values = supports.choices.get(name) or SETTINGS[name]
        found[name] = [default[name], *(each for each in values if each != default[name])]
    return dict(sorted(found.items()))


def refusal(cls, case):
    """A word of the error that some options should get; None if they are supported."""
    for setting, value, feature, _ in supports_of(cls).exclusions:
        if case.get(setting) == value and case.get(feature):
            return f"{setting}={value!r} cannot take"
    for setting, value, other, word in CONFLICTS.get(cls, []):
        if case.get(setting) == value and case.get(other, None) not in (
            None,
            options(cls)[other][0],
        ):
            return word
    return None


def pairs(cls):
    """Each pair of values of two options."""
    found = options(cls)
    for a, b in combinations(found, 2):
        for first, second in product(found[a], found[b]):
            yield {a: first, b: second}


@cache
def covering(cls):
    """A few cases, among which every supported pair of values occurs."""
    found, random, cases = options(cls), np.random.default_rng(0), []
    left = [pair for pair in pairs(cls) if not refusal(cls, pair)]

    def covered(case):
        return [pair for pair in left if all(case[name] == pair[name] for name in pair)]

    while left:
        drawn = (
            {name: values[random.integers(len(values))] for name, values in found.items()} | left[0]
            for _ in range(30)
        )
        if supported := [case for case in drawn if not refusal(cls, case)]:
            cases.append(max(supported, key=lambda case: len(covered(case))))
            done = covered(cases[-1])
            left = [pair for pair in left if pair not in done]
    return cases


@dataclass(frozen=True)
class Study:
    """An estimator with some options, and one description of its data."""

    cls: type
    case: dict
    rows: pd.DataFrame
    # The unit of time, the unit and origin of the column a, and the names of the causes 1 and 2.
    unit: float = 1.0
    scale: float = 1.0
    origin: float = 0.0
    labels: tuple = (0, 1, 2)
    container: Any = pd.DataFrame

    @classmethod
    def of(cls, estimator, case, n=130):
        random = np.random.default_rng(7)
        a, b, s = random.normal(size=n), random.normal(size=n), random.integers(2, size=n)
        rates = np.exp([0.5 * a - 0.3 * b - 0.6, 0.3 * b - 0.2 * a - 1.0])
        cured, end = random.random(n) < 0.25, random.uniform(0.4, 2.5, n)
        latent = random.exponential(1 / rates) + 9 * cured
        time = np.minimum(latent.min(axis=0), end)
        rows = pd.DataFrame({"b": b, "a": a, "s": s, "time": time, "censor_time": end})
        rows["event"] = np.where(time < end, latent.argmin(axis=0) + 1, 0)
        rows["entry"] = time * random.random(n) * (random.random(n) < 0.3) * case.get("entry", 0)
        rows["weight"] = 1 + (random.random(n) < 0.3) * (estimator is not skcr.CauseSpecificLearner)
        rows["subject"], rows["cluster"] = np.arange(n), random.integers(45, size=n)
        study = cls(estimator, case, rows)
        if case.get("changes"):
            study = study.cut(0.5)
            study.rows.loc[study.rows["entry"] > 0.3, "b"] += 0.5
        return study

    def cut(self, share):
        """Every other row in two spells."""
        rows = self.rows
        chosen = (rows["subject"] % 2 == 0).to_numpy()
        at = rows["entry"] + share * (rows["time"] - rows["entry"])
        early = rows.assign(time=at, event=0)[chosen]
        both = pd.concat([early, rows.assign(entry=at.where(chosen, rows["entry"]))])
        return replace(self, rows=both.reset_index(drop=True), case=self.case | {"subjects": True})

    def copies(self, *, clustered):
        """A subject of weight 2 becomes two, who are in one cluster if `clustered`."""
        rows = self.rows
        if clustered and not self.case.get("clusters"):
            rows = rows.assign(cluster=rows["subject"])
        again = rows[rows["weight"] == 2].assign(subject=lambda own: own["subject"] + 1000)
        both = pd.concat([rows, again]).assign(weight=1)
        return replace(self, rows=both, case=self.case | {"clusters": clustered})

    def with_idle_row(self):
        """A wild row that is in no risk set."""
        supports, first = supports_of(self.cls), self.rows["time"].min()
        time = first / 2 if supports.risk_sets or self.has_entries else 0.0
        row = {"a": 99999.0, "time": time, "entry": 0.0, "event": 0, "subject": 5000}
        # A parametric model learns from any time at risk, and so the row gets no weight there.
        row["weight"] = int(time == 0 or (supports.risk_sets and supports.table == "numbers"))
        if supports.target != "first events":
            row |= {"weight": 0, "time": first}
        return replace(self, rows=pd.concat([self.rows, self.rows[:1].assign(**row)]))

    @property
    def has_entries(self):
        return bool(self.case.get("entry") or self.rows["entry"].any())

    def X(self, rows=None):
        rows = self.rows if rows is None else rows
        columns = {"b": rows["b"], "a": rows["a"] * self.scale + self.origin}
        columns |= {"s": rows["s"]} if self.case.get("strata") else {}
        return self.container({name: column.to_numpy() for name, column in columns.items()})

    def y(self):
        rows, more = self.rows, {}
        if supports_of(self.cls).target != "first events":
            y = target(self.cls, rows["time"], rows["event"])
            if self.cls is skcr.PlackettDale:
                times, events = (np.array(y[name].tolist()) for name in ("time", "event"))
                return skcr.make_multivariate_target(event=events, time=times * self.unit)
            stages = {"death": y["death"], "death_time": y["death_time"] * self.unit}
            event = np.array(self.labels, dtype=object)[y["event"]]
            return skcr.make_multistate_target(
                event=event, time=y["time"] * self.unit, censored=self.labels[0], **stages
            )
        more |= {"entry": rows["entry"] * self.unit} if self.has_entries else {}
        if self.case.get("censor_time"):
            more["censor_time"] = rows["censor_time"] * self.unit
        more |= {"subject": rows["subject"]} if self.case.get("subjects") else {}
        event = np.array(self.labels, dtype=object)[rows["event"]]
        return skcr.make_target(
            time=rows["time"] * self.unit, event=event, censored=self.labels[0], **more
        )

    def model(self):
        settings = {name: value for name, value in self.case.items() if name not in FEATURES}
        if settings.get("covariates"):
            settings["covariates"] = {
                0 if self.cls is skcr.PlackettDale else self.first_part: ["a"]
            }
        if settings.get("time_varying"):
            settings["time_varying"] = {"a": np.multiply(settings["time_varying"]["a"], self.unit)}
        for name in settings.keys() & {"horizon", "times"}:
            settings[name] = settings[name] and np.multiply(settings[name], self.unit)
        return make(self.cls, **settings)

    @property
    def first_part(self):
        return "death" if self.cls is skcr.ShenThallMultistate else self.labels[1]

    @property
    def weight(self):
        return None if (self.rows["weight"] == 1).all() else self.rows["weight"].to_numpy()

    def fit(self):
        cluster = self.rows["cluster"].to_numpy() if self.case.get("clusters") else None
        return self.model().fit(self.X(), self.y(), self.weight, cluster)
