"""Fit another library's competing-risks model, to a target in a form that it takes."""

from dataclasses import replace
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, warn
from skcr._parallel import describe, take
from skcr.exceptions import DataWarning
from skcr.model_selection._folded import Folded
from skcr.results._composition import stays_as_fitted, templates
from skcr.results._other_models import OtherModel, listed_causes
from skcr.targets._labels import positions
from skcr.targets._read import read_events
from skcr.targets._records import Events
from skcr.targets._units import Units, without_fields


def _takes_codes_only(model: Any) -> bool:
    """Whether it is known to need hazardous's target, and to misread any other."""
    lineage = (base for estimator in templates(model) for base in type(estimator).__mro__)
    return any(base.__module__.partition(".")[0] == "hazardous" for base in lineage)


def _takes_weights(estimator: Any) -> bool:
    parameters = signature(estimator.fit).parameters
    return "sample_weight" in parameters or any(
        each.kind is Parameter.VAR_KEYWORD for each in parameters.values()
    )


def check_input(name: Any, model: Any, events: Events) -> None:
    """Refuse data that the model could only be fitted to by leaving something out."""
    if all(stays_as_fitted(model)):
        return
    if not all(hasattr(estimator, "fit") for estimator in templates(model)):
        raise ValueError(f"The model {name!r} has no fit method. Give one that can be refitted.")
    if _takes_codes_only(model) and events.delayed:
        raise ValueError(
            f"The model {name!r} cannot take delayed entry, or gaps between spells. Leave it out."
        )
    if not all(map(_takes_weights, templates(model))) and (events.weight % 1).any():
        raise ValueError(
            f"The model {name!r} cannot take sample_weight, and fractional weights cannot be "
            "given as repeated rows. Leave out the model or the weights."
        )
    if events.delayed:
        warn(
            f"y has delayed entry, and the model {name!r} is from another library. If its fit "
            "does not read the field `entry`, it is fitted wrongly, and judged as such.",
            DataWarning,
        )


def _one_row_each(data: Folded) -> Folded:
    """The subjects that have weight, each by its first row of `X` and its outcome at the end.

    Where someone enters late, the rows stay as they are: only their entries can say so.
    """
    if data.weight is not None:
        data = data.take(np.flatnonzero(data.weight))
    events = read_events(data.y)
    if events.subject is None or events.delayed:
        return data
    subjects = Units.of_subjects(events)
    y = without_fields(take(data.y, subjects.last), "entry", "subject")
    return replace(data.take(subjects.first), y=y)


def _fit_weighted(model: Any, data: Folded) -> Any:
    """Where the model takes no weights, repeat the rows, and keep a row's copies in one group."""
    if data.weight is None or all(map(_takes_weights, templates(model))):
        return data.fit(model)
    if read_events(data.y).subject is not None:
        raise ValueError("It cannot take sample_weight, and a subject's spells cannot be repeated.")
    rows = np.repeat(np.arange(len(data.weight)), data.weight.astype(np.intp))
    copies = data.take(rows)
    groups = rows if copies.groups is None else copies.groups
    return replace(copies, weight=None, groups=groups).fit(model)


def _fit_to_codes(name: Any, model: Any, data: Folded, causes: Array) -> OtherModel:
    """Fit to hazardous's target, in which the causes that occur are 1, 2, … and censoring is 0."""
    events = read_events(data.y)
    if events.delayed:
        raise ValueError("that form cannot hold delayed entry")
    present = events.labels[events.present()]
    y = pd.DataFrame({"event": events.with_causes(present).code, "duration": events.time})
    refitted = _fit_weighted(model, replace(data, y=y))
    by_code = np.array([*present, *causes[positions(causes, present) < 0]], dtype=object)
    if (listed := listed_causes(refitted)) is None:
        return OtherModel(refitted, [present, by_code], name)
    codes = positions(listed, range(1, len(by_code) + 1))
    return OtherModel(refitted, [listed if (codes < 0).any() else by_code[codes]], name)


def fit_other(name: Any, model: Any, data: Folded, causes: Array) -> OtherModel:
    """A copy of another library's model, fitted to `data`. `causes` are those of all the folds."""
    if all(stays_as_fitted(model)):
        refitted, readings = data.fit(model), [causes]
    elif _takes_codes_only(model):
        return _fit_to_codes(name, model, _one_row_each(data), causes)
    else:
        data = _one_row_each(data)
        try:
            refitted, readings = _fit_weighted(model, data), [read_events(data.y).labels, causes]
        except Exception as refusal:  # It may take the other common form of a target.
            try:
                return _fit_to_codes(name, model, data, causes)
            except Exception as error:
                if describe(error) == describe(refusal):
                    raise refusal from None
                raise ValueError(
                    f"{describe(refusal)}; and with y as a frame of event and duration, "
                    f"{describe(error)}"
                ) from refusal
    listed = listed_causes(refitted)
    return OtherModel(refitted, readings if listed is None else [listed], name)
