"""Risks given that a subject is still event-free at a later start: (F_k(t) − F_k(a)) / S(a)."""

from collections.abc import Callable, Iterator

import numpy as np

from skcr._common import Array
from skcr.data._columns import Rows
from skcr.targets._vectors import later

# An event-free probability below this is rounding, and no one is left to condition on.
NO_ONE_LEFT = 1e-13


def slice_signs(n_causes: int) -> Array:
    """The slopes of the K + 1 slices by the K risks."""
    return np.vstack([-np.ones(n_causes), np.eye(n_causes)])


def with_event_free(risks: Array) -> Array:
    return np.concatenate([1.0 - risks.sum(axis=1, keepdims=True), risks], axis=1)


def ahead(times: Array, after: Array) -> Array:
    """Which times are past each row's start: shape (rows, 1, T)."""
    return later(times, after[:, None, None])


def conditional(slices: Array, at_start: Array) -> Array:
    """The slices given that there was no event by a start; NaN where that cannot be."""
    left = np.where(at_start[:, :1] > NO_ONE_LEFT, at_start[:, :1], np.nan)
    risks = np.clip((slices[:, 1:] - at_start[:, 1:]) / left, 0.0, 1.0)
    return np.maximum(with_event_free(risks), 0.0)


def split_grid(times: Array, after: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """The sorted `times` with each row's start among them, and how to take curves there apart."""
    grid = np.union1d(times, after)
    columns, own = np.searchsorted(grid, times), np.searchsorted(grid, after)[:, None, None]
    return grid, lambda curves: (curves[..., columns], np.take_along_axis(curves, own, axis=2))


def at_times_and_start(
    prepare: Callable[[Array], Callable[[Rows], Array]], rows: Rows, times: Array, after: Array
) -> tuple[Array, Array]:
    """Some curves at `times`, and at each row's own start."""
    grid, split = split_grid(times, after)
    return split(prepare(grid)(rows))


def conditional_slopes(
    risks: Array, at_start: Array, times: Array, after: Array
) -> tuple[Array, Array]:
    """The slopes of the conditional slices by the risks at `times`, and by those at the start.

    Both have the shape (rows, slices, causes, T).
    """
    left = 1.0 - at_start.sum(axis=1, keepdims=True)
    given = (risks - at_start) / left
    signs, factor = slice_signs(risks.shape[1]), (ahead(times, after) / left)[:, None]
    by_later = signs[None, :, :, None] * factor
    return by_later, (signs @ given)[:, :, None] * factor - by_later


def groups_by_start(after: Array, n_starts: int, n_rows: int) -> Iterator[Array]:
    """Groups of at most `n_rows` rows, each with at most `n_starts` distinct starts."""
    order = np.argsort(after, kind="stable")
    firsts = np.flatnonzero(np.diff(after[order], prepend=-1.0))[::n_starts]
    for own in np.split(order, firsts[1:]):
        yield from np.split(own, range(n_rows, len(own), n_rows))
