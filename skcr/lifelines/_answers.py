"""Answers in lifelines' form, and the error for a name that has none."""

import inspect
from collections.abc import Callable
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


def asked_by(helper: Callable[..., Any]) -> bool:
    """Whether one of lifelines' helpers called the caller. They offer no hook to refuse them."""
    frame: Any = inspect.currentframe()
    return frame.f_back.f_back.f_code is helper.__code__


def without_rows(what: str) -> Unavailable:
    return Unavailable(
        f"{what} needs the training rows, which this fitter does not have: it is not fitted, or "
        "came from without_training_data, or was stored by an older skcr. Use the fitter that it "
        "was made from, or fit it again."
    )


class FromRows:
    """An attribute that a fit assigns from the training rows. Where it is gone, it says why."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, fitter: Any, owner: type | None = None) -> Any:
        if fitter is None:
            return self
        raise without_rows(self.name)


def refused_attribute(reason: str) -> Any:
    """An attribute that lifelines has, and that has no meaning here."""

    def refuse(self: Any) -> Any:
        raise Unavailable(reason)

    return property(refuse, doc=f"Always an error. {reason}")


def refused_method(reason: str) -> Any:
    """A method that lifelines has, and that has no meaning here."""

    def refuse(self: Any, *args: Any, **keywords: Any) -> Any:
        raise Unavailable(reason)

    refuse.__doc__ = f"Always an error. {reason}"
    return refuse
