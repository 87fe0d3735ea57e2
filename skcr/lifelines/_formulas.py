"""The margins in their published parameters, for autograd.

lifelines reports what it fits, while the core fits other coordinates. So these few lines restate
the baselines. They are built from the core's functions, whose derivatives autograd is given here.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from autograd.extend import defvjp_argnum, primitive
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.numpy.numpy_vjps import unbroadcast_f
from autograd.tracer import getval

from skcr.distributions._jet import Primitive, Value, exp, log
from skcr.distributions._margin import Rates, log_time, odds_rate
from skcr.distributions._special import capped_exp, damped_exp, log_growth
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

# Each takes log t and the terms, and gives log H, log h and the link's c.
Formula = Callable[..., tuple[Value, Value, Value]]


def gompertz(log_t: Any, log_kappa: Value, rho: Value) -> tuple[Value, Value, Value]:
    return log_kappa + log_growth(rho, log_t), log_kappa + rho * capped_exp(log_t), 0.0


def gompertz3(log_t: Any, log_kappa: Value, rho: Value, eta: Value) -> tuple[Value, Value, Value]:
    log_g, log_h, _ = gompertz(log_t, 0.0, rho)
    level, bend = log_kappa - eta, -eta * rho
    return level + log_growth(bend, log_g), level + log_h + bend * capped_exp(log_g), 0.0


def gompertz4(
    log_t: Any, log_kappa: Value, rho: Value, alpha: Value, log_theta: Value
) -> tuple[Value, Value, Value]:
    log_cumulative, log_h, _ = gompertz(log_t, log_kappa, rho)
    inner = damped_exp(1.0, log_cumulative - log_theta)
    log_cumulative = 2.0 * log_theta + log_growth(alpha, log(inner + 1e-150))
    return log_cumulative, log_theta + log_h + (alpha - 1.0) * inner, 0.0


def weibull(
    log_t: Any, log_scale: Value, shape: Value, link: Value, linear: Value = 0.0
) -> tuple[Value, Value, Value]:
    level = linear - shape * log_scale
    return level + shape * log_t, level + log(shape) + (shape - 1.0) * log_t, link


def rates_at(formula: Formula, log_t: Any, *terms: Value) -> Rates:
    with np.errstate(all="ignore"):
        log_cumulative, log_hazard, c = formula(log_t, *terms)
        cumulative = odds_rate(c, log_cumulative)
        return Rates(cumulative, log_hazard - c * cumulative)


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
