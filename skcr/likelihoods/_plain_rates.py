"""Margins at times that many subjects share, as products of a subject's factor and a time's.

That spares most exponentials and logarithms, and may overflow: the caller checks the result.
"""

import numpy as np

from skcr._common import Array
from skcr.distributions._margin import Margin, NoEvents

# Below this link, 1 + c · H has lost too many digits of H.
_SMALL_LINK = 1e-4


def plain_rates(
    margin: Margin | NoEvents, log_t: Array, log_scale: Array | float = 0.0
) -> tuple[Array, Array]:
    """−log S, and the hazard f / S times exp(`log_scale`)."""
    if isinstance(margin, NoEvents):
        return np.zeros(log_t.shape), np.zeros(log_t.shape)
    log_cumulative, log_hazard = margin.baseline.logs(log_t - margin.log_unit, *margin.constants)
    level = np.ravel(margin.log_factor)[0]
    risk, c = np.exp(margin.log_factor - level), margin.c
    hazard = np.exp(log_hazard + (log_scale + level - margin.log_unit)) * risk
    if not c:
        return np.exp(log_cumulative + level) * risk, hazard
    odds = c * np.exp(log_cumulative + level) * risk
    if c < _SMALL_LINK:
        return np.log1p(odds) / c, hazard / (1.0 + odds)
    bracket = np.add(odds, 1.0, out=odds)
    # A constant hazard has no axis of times yet.
    hazard = np.divide(hazard, bracket, out=hazard if hazard.shape == bracket.shape else None)
    cumulative = np.log(bracket, out=bracket)
    cumulative *= 1.0 / c
    return cumulative, hazard
