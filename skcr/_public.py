"""The names that pickles hold: public paths for public classes, and tags for private records."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

_Class = TypeVar("_Class", bound=type)

RECORDS: dict[str, type] = {}


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(tag: str) -> Callable[[_Class], _Class]:
    """Make a frozen dataclass that is stored as a dict under `tag`; docs/storage.md lists all."""

    def register(cls: _Class) -> _Class:
        RECORDS[tag] = dataclass(cls, frozen=True)
        return cls

    return register


class _PublicModule(str):
    """A module's public name, which as a key of `sys.modules` finds the file that has the code.

    Pickle and `inspect.getsource` both go by a class's `__module__`. Pickle writes its text, which
    has to be public so that files can move. `inspect` looks it up, and has to reach the file. So it
    equals both names, and hashes as the private one: to look for it in a set, take `str` of it.
    """

    private: str

    def __hash__(self) -> int:
        return hash(self.private)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.private)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def publish(module: str, *names: str) -> None:
    """Make `module` the home of some classes and functions that it has imported."""
    for member in (getattr(sys.modules[module], name) for name in names):
        home, line = _PublicModule(module), vars(member).get("__firstlineno__")
        home.private = member.__module__
        member.__module__ = home
        # From Python 3.13 on `inspect` needs this line number, which the assignment drops.
        member.__firstlineno__ = line
