"""The delta method for curves that are functions of a subject's margins."""

from collections.abc import Callable

import numpy as np

from skcr._common import Array
from skcr.fitting._layout import Laws

_STEP = 1e-4


def delta_variance(
    curves: Callable[[Laws], Array], laws: Laws, design: Array, covariance: Array, room: Array
) -> Array:
    """The variance of `curves`, of shape (rows, slices, T). `room` is the way to each bound.

    A subject's curves depend on only a few numbers: its linear predictors and the shapes.
    Central differences in those also follow a curve through quadrature and its stop at 1.
    """
    layout, x = laws.layout, laws.x
    design = np.column_stack([np.ones(len(design)), design])
    uncertain, slopes, gradients = np.diag(covariance) > 0, [], []
    for k, slots in enumerate(layout.linear_slots):
        if uncertain[slots].any():
            step = _STEP * (np.arange(len(laws)) == k)[:, None]
            up, down = (curves(laws.with_linear(laws.linear + s)) for s in (step, -step))
            slopes.append((up - down) / (2 * _STEP))
            gradients.append((slots, design))
    uncertain[layout.linear_slots] = False
    for slot in np.flatnonzero(uncertain):
        size = min(_STEP * max(1.0, abs(x[slot])), room[slot])
        step = size * (np.arange(len(x)) == slot)
        up, down = (curves(Laws(layout, x + s, laws.linear)) for s in (step, -step))
        slopes.append((up - down) / (2 * size))
        gradients.append((np.array([slot]), design[:, :1]))
    variance = np.zeros_like(slopes[0] if slopes else curves(laws))
    for a, (first, left) in enumerate(gradients):
        for b, (second, right) in enumerate(gradients[: a + 1]):
            shared = np.einsum("ij,ij->i", left @ covariance[np.ix_(first, second)], right)
            variance += (slopes[a] * slopes[b]) * ((1 + (a != b)) * shared[:, None, None])
    return variance
