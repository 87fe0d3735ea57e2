"""Coefficients for scikit-learn's selectors, which keep or drop whole columns of `X`."""

import sys

import numpy as np

from skcr._common import Array
from skcr.results._fit import Fit


def _selector_asks() -> bool:
    """`SelectFromModel` reads `coef_` by that name and no other, so only the caller tells."""
    frame, passing = sys._getframe(), ("skcr.", "sklearn.frozen.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(passing):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("sklearn.feature_selection.")


def coefficients(fit: Fit) -> Array:
    """`coef_`: shape (parts, columns with categories expanded).

    A selector takes each entry for a column of `X`. Where that is not so, it gets one number for
    each column: the size of its effect, which for a category is the gap between its extreme levels.
    """
    values = fit.by_coefficient(fit.estimates.value, 0.0)
    if not _selector_asks():
        return values
    source, n_columns = fit.columns.expanded()[1], len(fit.columns.names)
    if np.array_equal(source, np.arange(n_columns)):
        return values
    # Both start at 0, which is the effect of the reference level.
    highest, lowest = np.zeros((2, n_columns, len(values)))
    np.maximum.at(highest, source, values.T)
    np.minimum.at(lowest, source, values.T)
    return (highest - lowest).T
