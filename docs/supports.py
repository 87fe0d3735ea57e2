"""Write supports.md from the estimators' declarations: `python docs/supports.py`."""

from pathlib import Path

import skcr
from skcr.data._supports import FEATURES
from skcr.estimators._base import supports_of

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """\
# What works with what

Each estimator declares what it can take, and refuses the rest with an error that names the option.
This page is written from those declarations.

| column | the data, or the question |
| --- | --- |
| entry | Subjects come under observation after time 0. |
| censor_time | The target says when each subject's follow-up would have ended. |
| subjects | A subject has [several rows](time-varying.md). |
| changes | Covariates or weights differ between a subject's rows. |
| weights, clusters | `fit` is given `sample_weight` or `cluster`. |
| intervals | The model has `predict_interval`. For the others, use `bootstrap`. |

Only `FineGray` uses `censor_time`; the other models give the same answer without it.
`CauseSpecificLearner` and `PseudoObservationRegressor` take weights and delayed entry only if the
model inside them does.
"""


def row(*cells):
    return f"| {' | '.join(cells)} |"


def page():
    declared = {
        name: supports_of(getattr(skcr, name)) for name in skcr.__all__ if name[0].isupper()
    }
    lines = [
        INTRODUCTION,
        row("estimator", "target", *FEATURES),
        row(*["---"] * (len(FEATURES) + 2)),
    ]
    for name, supports in declared.items():
        marks = ["yes" if getattr(supports, feature) else "no" for feature in FEATURES]
        lines.append(row(f"`{name}`", supports.target, *marks))
    lines += ["", "These combinations are refused too:", ""]
    lines += [row("estimator", "with", "cannot take", "remedy"), row(*["---"] * 4)]
    for name, supports in declared.items():
        for setting, value, feature, remedy in supports.exclusions:
            lines.append(row(f"`{name}`", f"`{setting}={value!r}`", feature, remedy))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
