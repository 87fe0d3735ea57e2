"""A margin: a baseline, a linear predictor and the odds-rate link.

S(t | x) = (1 + c · H(t) · exp(xβ))^(−1/c)

This is Haile's equation 2.18, and with a Weibull baseline Shen and Thall's equation 7.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.distributions._baselines import Baseline
from skcr.distributions._jet import Jet, Primitive, Value, is_constant, total
from skcr.distributions._parameters import Shape, Term
from skcr.distributions._special import HUGE, capped_exp, damped_exp

LINKS = {"cloglog": 0.0, "logit": 1.0}
LINK = Shape("link", 0.0, 0.0, 1e4, (1e4,), (0.0, 1.0), restarts=({"link": 30.0},), separate=True)
LINK_TERM = Term("(link)", 0.0, "log1p", lower=0.0)


def log_time(time: Array) -> Array:
    """log t, with ∓`HUGE` for 0 and ∞."""
    with np.errstate(divide="ignore"):
        return np.clip(np.log(time), -HUGE, HUGE)


class Rates(NamedTuple):
    """A margin at some time: −log S, and the logarithm of the hazard f / S."""

    cumulative: Value
    log_hazard: Value


def odds_rate(c: Value, log_cumulative: Value) -> Value:
    """−log S, from the link parameter and log(H · exp(xβ))."""
    return capped_exp(log_cumulative) if is_constant(c, 0.0) else damped_exp(c, log_cumulative)


@Primitive
def _less_risks(wanted: list[bool], counted: Any, *cumulative: Any) -> Jet:
    out = Jet(total(np.expm1(-each) for each in cumulative) * counted + 1.0, {}, {})
    for k, each in enumerate(cumulative, 1):
        if wanted[k]:
            out.hessian[k, k] = np.exp(-each) * counted
            out.gradient[k] = -out.hessian[k, k]
    return out


def remainder(cumulative: Sequence[Value], counted: Any = 1.0) -> Value:
    """1 − Σ F_k, from each −log(1 − F_k). It is 1 in the rows that are not `counted`."""
    return _less_risks(counted, *cumulative)


@dataclass(frozen=True)
class Margin:
    """A margin with a value for each parameter. `log_factor` has one per row."""

    baseline: Baseline
    constants: tuple[Value, ...]
    c: Value
    log_factor: Value
    log_unit: float = 0.0

    def logs(self, log_t: Value) -> Iterator[Value]:
        """Yield log(H · exp(xβ)), then log(h · exp(xβ)). Often the first will do."""
        logs = self.baseline.logs(log_t - self.log_unit, *self.constants)
        yield self.log_factor + next(logs)
        yield self.log_factor + (next(logs) - self.log_unit)

    def cumulative(self, log_t: Value) -> Value:
        """−log S(t)."""
        return odds_rate(self.c, next(self.logs(log_t)))

    def rates(self, log_t: Value) -> Rates:
        log_cumulative, log_hazard = self.logs(log_t)
        cumulative = odds_rate(self.c, log_cumulative)
        if not is_constant(self.c, 0.0):
            # f / S = h · exp(xβ) / (1 + c H exp(xβ)), and the bracket is S^(−c).
            log_hazard = log_hazard - self.c * cumulative
        return Rates(cumulative, log_hazard)

    def log_hazard(self, log_t: Array) -> Value:
        """That of `rates`, for predictions: it has its limit at t = ∞."""
        last = self.log_unit + self.baseline.settled(*self.constants)
        return self.rates(np.minimum(log_t, last)).log_hazard


@dataclass(frozen=True)
class LateMargin(Margin):
    """A margin of proportional hazards that begins at a later origin, with no hazard before it."""

    log_origin: float = -HUGE

    def logs(self, log_t: Value) -> Iterator[Value]:
        logs = self.baseline.logs(log_t - self.log_unit, *self.constants)
        now = next(logs)
        then = next(self.baseline.logs(self.log_origin - self.log_unit, *self.constants))
        since = np.log(-np.expm1(np.minimum(then - now, 0.0)))
        yield np.where(log_t > self.log_origin, self.log_factor + now + since, -HUGE)
        log_hazard = self.log_factor + next(logs) - self.log_unit
        yield np.where(log_t >= self.log_origin, log_hazard, -HUGE)


class NoEvents:
    """The margin of a part that has no events: its hazard is zero."""

    c = 0.0

    def logs(self, log_t: Value) -> Iterator[Value]:
        return repeat(np.full(np.shape(log_t), -HUGE), 2)

    def cumulative(self, log_t: Value) -> Value:
        return np.zeros(np.shape(log_t))

    def rates(self, log_t: Value) -> Rates:
        zero = self.cumulative(log_t)
        return Rates(zero, zero - HUGE)

    def log_hazard(self, log_t: Array) -> Value:
        return self.rates(log_t).log_hazard
