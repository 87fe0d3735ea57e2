"""Tell when folds that go by rows have put one subject's spells on both sides.

scikit-learn's own folds cannot see the subjects. A fit keeps marks of where its spells begin
without a spell before them, and a score looks for those among the ends of the scored spells.
"""

from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, warn
from skcr.exceptions import DataWarning
from skcr.targets._read import read_events, subject_names
from skcr.targets._records import Events

# The marks that are kept: a sample, since they are the smallest of uniform numbers.
_KEPT = 128
# Two cohorts that number their subjects alike, and have times in whole years, share a few marks.
_BY_CHANCE = 0.1


def _marks(y: Any, rows: Array, time: Array) -> Array:
    """A short hash of the subject and the time of each of `rows`."""
    pairs = pd.DataFrame({"subject": subject_names(y)[rows], "time": time[rows].astype(np.float32)})
    return np.unique(pd.util.hash_pandas_object(pairs, index=False).to_numpy().astype(np.uint32))


def late_starts(y: Any) -> Array:
    """Marks of the spells of a target with subjects that begin late, or after a gap."""
    events = read_events(y)
    entry = np.asarray(events.entry)
    return _marks(y, (entry > 0) & ~events.continues, entry)[:_KEPT]


def warn_if_split(starts: Array | None, y: Any, events: Any) -> None:
    """Warn if spells of `y`, which reads as `events`, end where a fit's `late_starts` begin."""
    if starts is None or not isinstance(events, Events) or events.subject is None:
        return
    if np.isin(starts, _marks(y, events.censored, events.time)).mean() > _BY_CHANCE:
        warn(
            "Subjects in the scored rows have their later spells in the training rows, so the "
            "score is wrong. Keep each subject whole: use cv=CauseStratifiedKFold() from "
            "skcr.model_selection, or GroupKFold or GroupShuffleSplit with the subjects as groups.",
            DataWarning,
        )
