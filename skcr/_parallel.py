"""Run folds and resamples through joblib, with a progress bar where someone is watching."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

from skcr._common import MUTED, Array, check_choice, muted

# Seconds of work before "auto" shows a bar.
_PATIENCE = 2.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class _MatchesWhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return MUTED.get()


class _AnyMutedWarning(Warning, metaclass=_MatchesWhileMuted):
    """A filter for this category matches every warning of a muted thread, and no other.

    So it does no harm if it stays behind, as a filter can when threads set and restore them.
    """


def _quietly(function: Callable[..., Any], task: Any) -> Any:
    with muted():
        warnings.simplefilter("ignore", _AnyMutedWarning)
        return function(task)


def run(
    function: Callable[..., Any],
    tasks: Sequence[Any],
    n_jobs: Any,
    progress: Any,
    label: str,
    *,
    quiet: bool = False,
) -> list[Any]:
    """`function(task)` for each task, in order. With `quiet`, their warnings are not shown."""
    # On threads, other libraries' own catch_warnings leave the filters in disorder.
    with warnings.catch_warnings():
        if quiet:
            warnings.simplefilter("ignore", _AnyMutedWarning)
            function = partial(_quietly, function)
        return _run(function, tasks, n_jobs, progress, label)


def _run(
    function: Callable[..., Any], tasks: Sequence[Any], n_jobs: Any, progress: Any, label: str
) -> list[Any]:
    check_choice("progress", progress, ("auto", True, False))
    calls = (delayed(function)(task) for task in tasks)
    if progress is False or (progress == "auto" and not _watched()):
        return list(Parallel(n_jobs=n_jobs)(calls))
    from tqdm import tqdm

    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The backend cannot hand over results one by one.
        parallel = Parallel(n_jobs=n_jobs)
    delay = _PATIENCE if progress == "auto" else 0.0
    return list(tqdm(parallel(calls), desc=label, total=len(tasks), delay=delay))


def take(values: Any, rows: Array) -> Any:
    """Rows by position, of whatever holds them."""
    if values is None:
        return None
    return _safe_indexing(np.asarray(values) if isinstance(values, tuple | range) else values, rows)


def draw_seeds(random: Any, count: int) -> list[int]:
    """One seed for each task, so that results do not depend on which worker runs it."""
    return [int(seed) for seed in random.uniform(size=count) * 2**32]


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
