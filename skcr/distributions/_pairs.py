"""Copulas for a pair of times: Farlie–Gumbel–Morgenstern and Plackett.

Their arguments are the two cumulative hazards, a = −log u and b = −log v, which keep both a
survival value and its complement accurate.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, roots_legendre

from skcr._common import Array, warn
from skcr.distributions._jet import (
    Jet,
    Primitive,
    Value,
    by_case,
    exp,
    expm1,
    log,
    sqrt,
    value_of,
)
from skcr.distributions._parameters import Shape, Term
from skcr.exceptions import FitWarning


class PairCopula(ABC):
    """C(u, v) joins two survival values. Its parameter is 0 at independence."""

    shape: ClassVar[Shape]
    term: ClassVar[Term]

    @abstractmethod
    def log_conditional(self, parameter: Value, a: Value, b: Value) -> Value:
        """log ∂C/∂u: the second time's survival, given the first time."""

    @abstractmethod
    def log_density(self, parameter: Value, a: Value, b: Value) -> Value:
        """log ∂²C/∂u∂v."""

    def log_second(self, failed: Array, parameter: Value, a: Value, b: Value) -> Value:
        """log of the second time's survival given the first, or where it `failed`, of its density
        over its margin's hazard.
        """
        forms = self.log_conditional, lambda *given: self.log_density(*given) - given[-1]
        return by_case(failed, forms, parameter, a, b)

    @abstractmethod
    def report(self, parameter: Value) -> Value:
        """The published association."""

    @abstractmethod
    def parameter(self, association: float) -> float:
        """The inverse of `report`."""

    @abstractmethod
    def kendall_tau(self, association: float) -> float: ...

    @abstractmethod
    def spearman_rho(self, association: float) -> float: ...


@Primitive
def _log_tilt(wanted: list[bool], failed: Any, alpha: Any, a: Any, b: Any) -> Jet:
    """log(1 + α A B), with A = 2u − 1 and B = v − 1; where the second has `failed`, B = 2v − 1."""
    twice_u, times = 2.0 * np.exp(-a), 1.0 + failed
    first, second = twice_u - 1.0, times * np.expm1(-b) + failed
    product = first * second
    out = Jet(np.log1p(tilt := alpha * product), {}, {})
    if True not in wanted:
        return out
    # The slopes of A and B, over the bracket. Their own slopes are their negatives.
    over = 1.0 / (1.0 + tilt)
    of_first, of_second = twice_u * -over, times * np.exp(-b) * -over
    by_alpha, by_a, by_b = product * over, of_first * second, of_second * first
    gradient = {1: by_alpha, 2: alpha * by_a, 3: alpha * by_b}
    hessian = {
        (1, 1): -by_alpha * by_alpha,
        (1, 2): by_a * over,
        (1, 3): by_b * over,
        (2, 2): gradient[2] * (-1.0 - gradient[2]),
        (2, 3): alpha * of_first * of_second,
        (3, 3): gradient[3] * (-1.0 - gradient[3]),
    }
    out.gradient = {i: each for i, each in gradient.items() if wanted[i]}
    out.hessian = {(i, j): each for (i, j), each in hessian.items() if wanted[i] and wanted[j]}
    return out


class FarlieGumbelMorgenstern(PairCopula):
    """C = u v (1 + α (1 − u)(1 − v)): Shen and Thall's equation 2."""

    shape = Shape("association", 0.0, -1.0, 1.0, nested=(0.0,), separate=True)
    term = Term("(association)", lower=-1.0, upper=1.0)

    def log_second(self, failed: Any, parameter: Value, a: Value, b: Value) -> Value:
        return _log_tilt(failed, parameter, a, b) - b

    def log_conditional(self, parameter: Value, a: Value, b: Value) -> Value:
        return self.log_second(0.0, parameter, a, b)

    def log_density(self, parameter: Value, a: Value, b: Value) -> Value:
        return _log_tilt(1.0, parameter, a, b)

    def report(self, parameter: Value) -> Value:
        return parameter

    def parameter(self, association: float) -> float:
        return association

    def kendall_tau(self, association: float) -> float:
        return 2.0 * association / 9.0

    def spearman_rho(self, association: float) -> float:
        return association / 3.0


_LIMIT = float(np.log(1e8))


class Plackett(PairCopula):
    """C = 2θuv / (s + R), with s = 1 + (θ − 1)(u + v) and R² = s² − 4θ(θ − 1)uv; in log θ.

    This is equations 11 and 12 of Tibaldi and colleagues, with the root moved to the denominator.
    With q = s − 2θv, R² is also q² + 4θv(1 − v), a sum of positive terms. Each formula has two
    forms, so that s or q is never subtracted from an R of nearly its size.
    """

    shape = Shape("association", 0.0, -_LIMIT, _LIMIT, (-_LIMIT, _LIMIT), (0.0,), separate=True)
    term = Term("(association)", 1.0, "log", lower=0.0)

    @staticmethod
    def _pieces(log_theta: Value, a: Value, b: Value) -> tuple[Value, ...]:
        """θ, u, v, 1 − v, q and R²."""
        theta, u, v, fall = exp(log_theta), exp(-a), exp(-b), -expm1(-b)
        q = fall - u + theta * (u - v)
        return theta, u, v, fall, q, q * q + 4.0 * theta * v * fall

    def log_joint(self, parameter: Value, a: Value, b: Value) -> Value:
        """log C."""
        theta, _, v, _, q, square = self._pieces(parameter, a, b)
        s = q + 2.0 * theta * v
        positive = value_of(s) >= 0
        wide = log(sqrt(square) + s * np.where(positive, 1.0, -1.0))
        forms = (
            lambda wide, p, a, b: wide - log(-2.0 * expm1(p)),
            lambda wide, p, a, b: (p + np.log(2.0)) - a - b - wide,
        )
        return by_case(positive * 1, forms, wide, parameter, a, b)

    def log_conditional(self, parameter: Value, a: Value, b: Value) -> Value:
        # (R − q) / 2R, which is also 2θv(1 − v) / (R (R + q)).
        _, _, _, fall, q, square = self._pieces(parameter, a, b)
        root, positive = sqrt(square), value_of(q) > 0
        sign = np.where(positive, 1.0, -1.0)
        # Where q <= 0, the second form's own factors are switched off: 1 − v may be 0 there.
        own = (parameter + np.log(4.0) - b + log(fall * positive + ~positive)) * positive
        return own - sign * log(root + q * sign) - log(2.0 * root)

    def log_density(self, parameter: Value, a: Value, b: Value) -> Value:
        theta, u, v, fall, _, square = self._pieces(parameter, a, b)
        rise = -expm1(-a)
        top = u * v + rise * fall + theta * (u * fall + v * rise)
        return parameter + log(top) - 1.5 * log(square)

    def conditional_quantile(self, theta: float, u: Value, level: Value) -> Value:
        """The v at which ∂C/∂u equals `level`: the root of a quadratic."""
        spread = level * (1.0 - level)
        middle = theta * (1.0 - 2.0 * spread) + 2.0 * spread * (u * theta**2 + 1.0 - u)
        root = np.sqrt(theta * (theta + 4.0 * spread * u * (1.0 - u) * (1.0 - theta) ** 2))
        return (middle - (1.0 - 2.0 * level) * root) / (2.0 * (theta + spread * (theta - 1.0) ** 2))

    def report(self, parameter: Value) -> Value:
        return exp(parameter)

    def parameter(self, association: float) -> float:
        return float(np.log(association))

    def kendall_tau(self, association: float) -> float:
        """4 E[C(U, V)] − 1, over U and the conditional level of V (Tibaldi's equation 4).

        In those coordinates the integrand has no ridge along the diagonal, however large θ is.
        """
        log_theta = abs(self.parameter(association))
        nodes, weights = roots_legendre(96)
        angle = (nodes + 1.0) * np.pi / 4
        s, weights = np.sin(angle) ** 2, weights * np.sin(2 * angle) * np.pi / 4
        v = np.clip(self.conditional_quantile(np.exp(log_theta), s[:, None], s), 1e-300, 1.0)
        copula = np.exp(self.log_joint(log_theta, -np.log(s[:, None]), -np.log(v)))
        # Replacing θ by 1/θ mirrors the copula, and changes the sign.
        return float(np.sign(association - 1.0) * (4.0 * weights @ copula @ weights - 1.0))

    def spearman_rho(self, association: float) -> float:
        """(θ + 1)/(θ − 1) − 2θ ln θ/(θ − 1)², which is (sinh x − x)/(cosh x − 1) at x = ln θ."""
        x = self.parameter(association)
        if abs(x) < 0.01:
            return x / 3 - x**3 / 90 + x**5 / 2520
        return float((np.sinh(x) - x) / (2.0 * np.sinh(x / 2) ** 2))


PLACKETT = Plackett()
PAIR_COPULAS: dict[str, PairCopula] = {"fgm": FarlieGumbelMorgenstern(), "plackett": PLACKETT}


def draw_uniforms(thetas: Array, n_outcomes: int, n_rows: int, random: Any) -> Array:
    """Survival values of shape (outcomes, rows), from the pairs' cross-ratios.

    One pair is drawn from Plackett's copula. More come from the Gaussian copula whose Spearman's
    ρ are those of the pairs, or from a nearby one if no such copula exists.
    """
    if n_outcomes == 2:
        u, level = random.uniform(size=(2, n_rows))
        return np.array([u, PLACKETT.conditional_quantile(float(thetas[0]), u, level)])
    wanted = np.eye(n_outcomes)
    pearson = [2.0 * np.sin(np.pi / 6 * PLACKETT.spearman_rho(theta)) for theta in thetas]
    upper = np.triu_indices(n_outcomes, 1)
    wanted[upper] = wanted.T[upper] = pearson
    values, vectors = np.linalg.eigh(wanted)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    if (miss := np.abs(root @ root.T - wanted).max()) > 0.01:
        warn(
            "No Gaussian copula has all the fitted pairs' correlations. The sample comes from a "
            f"nearby one, whose correlations differ by up to {miss:.2f}.",
            FitWarning,
        )
    return ndtr(root @ random.standard_normal((n_outcomes, n_rows)))
