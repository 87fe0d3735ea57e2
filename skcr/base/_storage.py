"""What a pickle holds: a format number, plain data, and public class names.

An estimator's private records are stored as dicts, under tags that never change. So private
classes can move and be renamed, but a change to a record's fields is a new format: raise
`FORMAT`, and add a function to `_MIGRATIONS` that takes the previous format's state to the new.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from skcr.fitting._covariance import Sampling
from skcr.fitting._layout import Layout
from skcr.targets._records import Events

FORMAT = 1
_FORMAT_KEY, _TAG_KEY = "_skcr_format", "_skcr_record"
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_TAGS: dict[type, str] = {Events: "events", Layout: "layout", Sampling: "sampling"}


def record(tag: str) -> Callable[[Any], Any]:
    """Let a dataclass be stored, under `tag`."""

    def register(cls: Any) -> Any:
        _TAGS[cls] = tag
        return cls

    return register


def _flatten(value: Any) -> Any:
    if type(value) not in _TAGS:
        return value
    flat = {field.name: _flatten(getattr(value, field.name)) for field in fields(value)}
    return flat | {_TAG_KEY: _TAGS[type(value)]}


def _restore(value: Any) -> Any:
    if not (isinstance(value, dict) and _TAG_KEY in value):
        return value
    (cls,) = (cls for cls, tag in _TAGS.items() if tag == value[_TAG_KEY])
    return cls(**{name: _restore(item) for name, item in value.items() if name != _TAG_KEY})


class Stored:
    """Gives a class versioned pickles."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _flatten(value) for name, value in vars(self).items()} | {_FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        found = state.pop(_FORMAT_KEY)
        if found > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {found} by a newer skcr; this "
                f"one reads formats up to {FORMAT}. Upgrade skcr to open it."
            )
        for older in range(found, FORMAT):
            state = _MIGRATIONS[older](state)
        vars(self).update({name: _restore(value) for name, value in state.items()})
