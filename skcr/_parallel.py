"""Run folds and resamples through joblib, with a progress bar where someone is watching."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

from skcr._common import Array, check_choice

# Seconds of work before "auto" shows a bar.
_PATIENCE = 2.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def run(
    function: Callable[..., Any], tasks: Sequence[Any], n_jobs: Any, progress: Any, label: str
) -> list[Any]:
    """`function(task)` for each task, in order."""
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


def seed_unset(model: Any, seed: int) -> Any:
    """Give `seed` to every nested random_state that is None, so that a run can be repeated."""
    params = model.get_params()
    unset = [name for name in params if name.endswith("random_state") and params[name] is None]
    return model.set_params(**dict.fromkeys(unset, seed))


def draw_seeds(random: Any, count: int) -> list[int]:
    """One seed for each task, so that results do not depend on which worker runs it."""
    return [int(seed) for seed in random.uniform(size=count) * 2**32]


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
