"""Answers in lifelines' form, and the error for a name that has none."""

from typing import Any

from lifelines.statistics import StatisticalResult


class Unavailable(ValueError, AttributeError):
    """One of lifelines' names has no answer here. `hasattr` understands it."""


def chi_squared_result(statistic: float, df: int, p: float, **more: Any) -> StatisticalResult:
    """A likelihood-ratio test, as lifelines returns it."""
    name, null = "log-likelihood ratio test", "chi squared"
    return StatisticalResult(
        p, statistic, test_name=name, null_distribution=null, degrees_freedom=df, **more
    )
