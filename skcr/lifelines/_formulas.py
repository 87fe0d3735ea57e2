"""The margins in their published parameters, for autograd.

The formulas are the core's own. autograd is given the derivatives of the functions that they use.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from autograd.extend import defvjp_argnum, primitive
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.numpy.numpy_vjps import unbroadcast_f
from autograd.tracer import getval

from skcr.distributions._baselines import BASELINES
from skcr.distributions._jet import Primitive, Value, exp, log
from skcr.distributions._margin import Margin, Rates, log_time
from skcr.targets._vectors import as_durations

NO_BOUND = 1e25


@cache
def _derivative(function: Primitive, by: tuple[int, ...]) -> Callable[..., Any]:
    """A partial derivative of `function`, of order 0, 1 or 2, as an autograd primitive."""

    @primitive
    def evaluate(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            jet = function.derivatives([a in by for a in range(len(arguments))], *arguments)
        if len(by) == 2:
            return jet.hessian[min(by), max(by)]
        return jet.gradient[by[0]] if by else jet.value

    def backward(position: int, answer: Any, arguments: Any, keywords: Any) -> Any:
        slope = _derivative(function, (*by, position))(*arguments)
        return unbroadcast_f(arguments[position], lambda upstream: upstream * slope)

    if len(by) < 2:
        defvjp_argnum(evaluate, backward)
    return evaluate


Primitive.foreign[ArrayBox] = lambda function, *arguments: _derivative(function, ())(*arguments)


def rates_at(settings: dict[str, str], log_t: Any, *terms: Value) -> Rates:
    """The margin of the core's `settings`. The `terms` end with c, if that is estimated."""
    *own, c = terms if "link" in settings else (*terms, 0.0)
    baseline = BASELINES[settings["baseline"]]
    with np.errstate(all="ignore"):
        log_factor, *constants = baseline.from_terms(*own)
        return Margin(baseline, tuple(constants), c, log_factor).rates(log_t)


def _days(times: Any) -> Any:
    return as_durations(np.ravel(times), "times", finite=False).reshape(np.shape(times))


def survival(cumulative: Value, times: Any) -> Value:
    """exp(−Λ), and 0 at the value that lifelines puts in place of an infinite upper bound.

    A row that is censored on the right may be among the cured, so its interval includes them.
    """
    return exp(-cumulative) * np.not_equal(_days(getval(times)), NO_BOUND)


def logs_of(times: Any) -> Any:
    if isinstance(times, ArrayBox):  # lifelines differentiates by time, for a density.
        return log(times)
    return log_time(_days(times))
