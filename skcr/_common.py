"""Type aliases and the few helpers that every layer needs."""

import importlib
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_random_state

Array = NDArray[Any]

_MAX_NUMBERS = 10**9
_LIBRARIES = ("skcr", "sklearn", "joblib", "lifelines", "contextlib")
# Each thread has its own, whereas the filters of `warnings` belong to the whole process.
MUTED = ContextVar("muted", default=False)


def plain(value: Any) -> Any:
    """The Python value of a NumPy scalar; anything else unchanged."""
    return value.item() if isinstance(value, np.generic) else value


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Values as they are shown in a message."""
    shown = [repr(plain(value)) for value in values]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def refuse_rows(bad: Array, name: str, fault: str, remedy: str, values: Any = None) -> None:
    """Raise if any row is `bad`, naming the argument, the count, the first row and the remedy."""
    if not bad.any():
        return
    count, first = int(bad.sum()), int(bad.argmax())
    value = "" if values is None else f" ({plain(values[first])!r})"
    raise ValueError(
        f"{name} {fault} in {count} row{'s' * (count > 1)}; the first is row {first}{value}, "
        f"counting from 0. {remedy}"
    )


def check_lengths(**arguments: Any) -> None:
    """Raise unless the arguments that are not None have one length."""
    lengths = {name: len(value) for name, value in arguments.items() if value is not None}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Lengths differ: {found}. Give each one entry per row, in one order.")


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    options = list(choices)
    if not (isinstance(value, str | bool | np.bool_) and value in options):
        raise ValueError(f"{name}={value!r} is not known. Use one of {listing(options)}.")


def check_number(
    name: str, value: Any, low: float, high: float = np.inf, *, strict: bool = False
) -> float:
    """`value` as a finite float from `low` to `high`, or between them if `strict`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    left, right = "()" if strict else "[]"
    span = f"{left}{low:g}, {high:g}{right if np.isfinite(high) else ')'}"
    raise ValueError(f"{name} must be a finite number in {span}; got {value!r}.")


def check_count(name: str, value: Any, low: int) -> int:
    """`value` as a whole number of at least `low`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {low}; got {value!r}.")


def check_result_size(*shape: int, remedy: str = "Predict in batches of rows") -> None:
    """Refuse a result that would take more than 8 GB."""
    size = math.prod(map(int, shape))
    if size > _MAX_NUMBERS:
        raise ValueError(
            f"The result would have {size:,} numbers, of shape {shape}, and the limit is "
            f"{_MAX_NUMBERS:,}. {remedy}, or use fewer times."
        )


def generator(random_state: Any) -> Any:
    """A source of random numbers, from a seed, a RandomState or a Generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return check_random_state(random_state)


@contextmanager
def muted() -> Iterator[None]:
    """Silence `warn`, in this thread alone."""
    token = MUTED.set(True)
    try:
        yield
    finally:
        MUTED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, past the libraries that pass a call on to us."""
    if MUTED.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with skcr's {extra!r} extra. "
            f'In a checkout of skcr, run: pip install ".[{extra}]"'
        ) from error
