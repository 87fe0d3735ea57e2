"""What a pickle holds: a format number, plain data, and public class names.

Private records are stored as dicts, under tags that never change. So their classes can move and be
renamed, but a change to a record's fields is a new format: raise `FORMAT`, add a function to
`MIGRATIONS` that takes the previous format's state to the new, and update docs/storage.md.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from skcr._public import RECORDS

FORMAT = 2
FORMAT_KEY, TAG_KEY = "_skcr_format", "_skcr_record"
# By the format that they read. Each takes the names of the object's classes, and its state.
MIGRATIONS: dict[int, Callable[[set[str], dict[str, Any]], dict[str, Any]]] = {}


def _flatten(value: Any, tags: dict[type, str]) -> Any:
    if type(value) is tuple:
        return tuple(_flatten(each, tags) for each in value)
    if type(value) not in tags:
        return value
    flat = {field.name: _flatten(getattr(value, field.name), tags) for field in fields(value)}
    return flat | {TAG_KEY: tags[type(value)]}


def _restore(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_restore, value))
    if not (isinstance(value, dict) and TAG_KEY in value):
        return value
    flat = {name: _restore(each) for name, each in value.items() if name != TAG_KEY}
    return RECORDS[value[TAG_KEY]](**flat)


def stored_state(self: Any) -> dict[str, Any]:
    """A class's ``__getstate__``."""
    tags = {cls: tag for tag, cls in RECORDS.items()}
    return {name: _flatten(each, tags) for name, each in vars(self).items()} | {FORMAT_KEY: FORMAT}


def restore_state(self: Any, state: dict[str, Any]) -> None:
    """A class's ``__setstate__``."""
    state = dict(state)
    found = state.pop(FORMAT_KEY)
    if found > FORMAT:
        raise ValueError(
            f"This {type(self).__name__} was stored in format {found} by a newer skcr; this "
            f"one reads formats up to {FORMAT}. Upgrade skcr to open it."
        )
    for older in range(found, FORMAT):
        state = MIGRATIONS[older]({cls.__name__ for cls in type(self).__mro__}, state)
    vars(self).update({name: _restore(value) for name, value in state.items()})


class Stored:
    """Gives a class versioned pickles."""

    __getstate__, __setstate__ = stored_state, restore_state
