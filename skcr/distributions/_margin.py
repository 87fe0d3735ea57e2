"""A margin: a baseline, a linear predictor and the odds-rate link.

S(t | x) = (1 + c · H(t) · exp(xβ))^(−1/c)

This is Haile's equation 2.18, and with a Weibull baseline Shen and Thall's equation 7.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcr._common import Array
from skcr.distributions._baselines import Baseline
from skcr.distributions._jet import Value, expm1, is_constant, total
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


def remainder(cumulative: list[Value]) -> Value:
    """1 − Σ F_k, from each −log(1 − F_k)."""
    return total(expm1(-each) for each in cumulative) + 1.0


@dataclass(frozen=True)
class Margin:
    """A margin with a value for each parameter. `log_factor` has one per row."""

    baseline: Baseline
    constants: tuple[Value, ...]
    c: Value
    log_factor: Value
    log_unit: float = 0.0

    def cumulative(self, log_t: Value) -> Value:
        """−log S(t)."""
        log_cumulative = next(self.baseline.logs(log_t - self.log_unit, *self.constants))
        return odds_rate(self.c, self.log_factor + log_cumulative)

    def rates(self, log_t: Value) -> Rates:
        log_cumulative, log_hazard = self.baseline.logs(log_t - self.log_unit, *self.constants)
        cumulative = odds_rate(self.c, self.log_factor + log_cumulative)
        log_hazard = self.log_factor + log_hazard - self.log_unit
        if not is_constant(self.c, 0.0):
            # f / S = h · exp(xβ) / (1 + c H exp(xβ)), and the bracket is S^(−c).
            log_hazard = log_hazard - self.c * cumulative
        return Rates(cumulative, log_hazard)


@dataclass(frozen=True)
class LateMargin(Margin):
    """A margin of proportional hazards that begins at a later origin, with no hazard before it."""

    log_origin: float = -HUGE

    def cumulative(self, log_t: Value) -> Value:
        now, then = (
            next(self.baseline.logs(each - self.log_unit, *self.constants))
            for each in (log_t, self.log_origin)
        )
        since = np.log(-np.expm1(np.minimum(then - now, 0.0)))
        return np.where(log_t > self.log_origin, capped_exp(self.log_factor + now + since), 0.0)

    def rates(self, log_t: Value) -> Rates:
        _, log_hazard = self.baseline.logs(log_t - self.log_unit, *self.constants)
        log_hazard = self.log_factor + log_hazard - self.log_unit
        return Rates(self.cumulative(log_t), np.where(log_t >= self.log_origin, log_hazard, -HUGE))


class NoEvents:
    """The margin of a part that has no events: its hazard is zero."""

    def cumulative(self, log_t: Value) -> Value:
        return np.zeros(np.shape(log_t))

    def rates(self, log_t: Value) -> Rates:
        zero = self.cumulative(log_t)
        return Rates(zero, zero - HUGE)
