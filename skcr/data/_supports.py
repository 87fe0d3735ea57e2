"""What an estimator declares that it can take, and the refusal of all else."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

# What a call can ask for, as a message names it, and what to do if the estimator cannot.
FEATURES = {
    "entry": ("delayed entry", "Use CauseSpecificCox, FineGray or GompertzCIF."),
    "censor_time": ("censor_time", "Leave censor_time out of the target."),
    "subjects": ("subject=", "Leave it out of the target."),
    "changes": (
        "covariates or weights that change within a subject",
        "Use CauseSpecificCox, or give each subject's first values in all its rows.",
    ),
    "weights": ("sample_weight", "Repeat the rows."),
    "clusters": ("cluster=", "Pass cluster= to skcr.inference.bootstrap."),
    "intervals": (
        "a request for intervals",
        "It has no analytic ones: use skcr.inference.bootstrap.",
    ),
}


class Exclusion(NamedTuple):
    """A value of a setting that cannot be combined with one of the `FEATURES`."""

    setting: str
    value: Any
    feature: str
    remedy: str


@dataclass(frozen=True)
class Supports:
    """An estimator's declaration. `read`, the manual's table and the common tests all follow it.

    Attributes
    ----------
    target : {"first events", "multistate", "multivariate"}
    entry, censor_time, subjects, changes, weights, clusters, intervals : bool
        Whether it takes each of the `FEATURES`. A model whose likelihood does not depend on when
        follow-up would have ended is right with `censor_time`, and so takes it.
    coefficients : bool
        Whether it has some. It then sees the columns of `X` centred and scaled.
    sandwich : bool
        Whether their covariance is always the sandwich, as for a pseudo-likelihood.
    risk_sets : bool
        Whether it sees rows only through the risk sets at the events. It then gets a subject's
        spells as they are. Any other gets those that follow without a change as one row.
    in_time_order_from : float
        From so many rows on it gets them sorted by time, so that look-ups by time stay in cache.
    covariates : bool
        False if it uses no column but its strata.
    table : {"numbers", "raw", "learner"}
        What it takes as `X`. "numbers" are complete, with categories as dummies. "raw" may have
        missing values and text too, and is coded column for column. "learner" is whatever the
        model inside it takes.
    choices : dict
        From each setting that has a few values to those values.
    exclusions : tuple of Exclusion
    """

    target: str = "first events"
    entry: bool = False
    censor_time: bool = True
    subjects: bool = True
    changes: bool = False
    weights: bool = True
    clusters: bool = False
    intervals: bool = False
    coefficients: bool = False
    sandwich: bool = False
    risk_sets: bool = False
    in_time_order_from: float = float("inf")
    covariates: bool = True
    table: str = "numbers"
    choices: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    exclusions: tuple[Exclusion, ...] = ()

    def check(self, model: Any, **asked: bool) -> None:
        """Raise if `model`, with its settings, cannot honour a feature that is asked for."""
        name = type(model).__name__
        for feature in filter(asked.get, asked):
            title, remedy = FEATURES[feature]
            if not getattr(self, feature):
                raise ValueError(f"{name} cannot take {title}. {remedy}")
            for setting, value, excluded, remedy in self.exclusions:
                if excluded == feature and getattr(model, setting) == value:
                    raise ValueError(
                        f"{name} with {setting}={value!r} cannot take {title}. {remedy}"
                    )


# What every regression declares.
regression_supports = partial(Supports, clusters=True, intervals=True, coefficients=True)
