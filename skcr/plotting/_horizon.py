"""The risks by one horizon that a plot judges, from models or from anywhere."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcr.data._frames import to_pandas
from skcr.metrics._frames import weight_notes
from skcr.metrics._inputs import Scored, horizon_reader, require_cases_and_controls
from skcr.metrics._scorers import Scoring
from skcr.plotting._groups import FREQUENCIES
from skcr.plotting._subjects import MAX_ROWS, named, shown_causes
from skcr.targets._labels import key
from skcr.targets._vectors import as_time


@dataclass(frozen=True)
class Judged:
    """Each named set of predictions of one `cause` by one horizon, beside the same subjects."""

    scored: dict[str, Scored]
    cause: Any
    # The cause and the horizon in words, such as "death by time 5".
    outcome: str

    @classmethod
    def _of(cls, scored: dict[str, Scored], cause: Any, cause_names: Any) -> "Judged":
        if len(scored) > MAX_ROWS:
            raise ValueError(
                f"There are {len(scored)} sets of predictions, and a plot can tell {MAX_ROWS} "
                "apart. Draw fewer at a time."
            )
        first = next(iter(scored.values()))
        causes = {key(label): label for label in (cause, *first.weights.events.labels)}
        (name,) = shown_causes(list(causes.values()), cause, cause_names).values()
        return cls(scored, cause, f"{name} by time {first.times[0]:g}")

    @classmethod
    def of_models(
        cls,
        model: Any,
        X: Any,
        y: Any,
        cause: Any,
        horizon: Any,
        sample_weight: Any,
        name: str,
        cause_names: Any,
    ) -> "Judged":
        """By default at the first model's own cause and horizon."""
        models = named(model, name, "model")
        scorings = {own: Scoring.of(each, X, y, sample_weight) for own, each in models.items()}
        first = next(iter(scorings.values()))
        times = np.array([first.model.horizon if horizon is None else as_time(horizon, "horizon")])
        first.weights.check(times, "horizon")
        cause = first.model.fit.labels[first.model.position()] if cause is None else cause
        scored = {
            own: each.by_cause(times, each.causes(cause))[0] for own, each in scorings.items()
        }
        return cls._of(scored, cause, cause_names)

    @classmethod
    def of_predictions(
        cls,
        y: Any,
        risk: Any,
        cause: Any,
        horizon: Any,
        sample_weight: Any,
        name: str,
        cause_names: Any,
        probabilities: bool = True,
    ) -> "Judged":
        """`risk` may be a dict, or a frame with a column for each model."""
        table = to_pandas(risk)
        if isinstance(table, pd.DataFrame) and table.shape[1] > 1:
            risk = dict(table.items())
        risks, reader = named(risk, name, "risk"), horizon_reader(y, cause, horizon, sample_weight)
        scored = {
            own: reader.read(each, probabilities=probabilities) for own, each in risks.items()
        }
        return cls._of(scored, cause, cause_names)

    @property
    def first(self) -> Scored:
        return next(iter(self.scored.values()))

    def require_cases_and_controls(self) -> None:
        require_cases_and_controls(self.first, self.cause)

    def notes(self, level: float | None) -> list[str]:
        """What the intervals at `level` assume."""
        return [FREQUENCIES] * bool(level and weight_notes(self.first.weights.events.weight))
