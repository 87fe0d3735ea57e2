"""The baseline families. To add one, write a class and add it to `BASELINES`.

A family gives its cumulative hazard up to a constant factor, which is fitted as the intercept.
Its formulas take log time, so that they hold from t = 0 to t = ∞, and use only the functions of
`_jet` and `_special`, so that their derivatives come for free.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from skcr._common import Array
from skcr.distributions._jet import Jet, Value, exp, expm1, log, value_of
from skcr.distributions._parameters import Shape, Term
from skcr.distributions._special import capped_exp, damped_exp, log_growth
from skcr.distributions._spline import SlopeBasis

LOG_SCALE, LOG_KAPPA, RHO = Term("(log_scale)"), Term("(log_kappa)"), Term("(rho)")
SPLINE = "spline"
# By this ρt, the hazard of a Gompertz family is 0, infinite or constant. Later its terms cancel.
_SETTLED = 1e7


class Baseline(ABC):
    """A family of baseline hazards."""

    # Where holding a shape gives a simpler family, that shape comes after the simpler family's.
    shapes: tuple[Shape, ...] = ()
    # False if the hazard at time 0 can be 0 or infinite.
    regular_at_zero: ClassVar[bool] = True
    # Simpler families, and the values of the reported terms that give them. None marks a case
    # where the null is only a limit, or leaves a parameter unidentified.
    contains: ClassVar[dict[str, dict[str, float] | None]] = {}
    # The codes of the diagnostics that each of the family's terms gets.
    cautions: ClassVar[tuple[str, ...]] = ()
    # The values of log t at which the formula changes.
    knots: Array = np.empty(0)

    def constants(self, *shapes: Value) -> tuple[Value, ...]:
        """What `logs` takes: the shapes, or whatever is best worked out from them only once."""
        return shapes

    @abstractmethod
    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        """Yield log H(t), then log h(t), without the constant factor. Often the first will do."""

    def level(self, *constants: Value) -> Value:
        """What the intercept has beside the logarithm of the factor: log H at t = 1."""
        return next(self.logs(0.0, *constants))

    def settled(self, *constants: Value) -> float:
        """A log t by which the hazard has reached its limit, under any link."""
        return np.inf

    @abstractmethod
    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        """The published parameters of factor · H(t / unit)."""

    def time_scale(self, *terms: float) -> float:
        """The logarithm of a time at which the family is well scaled, from its published terms."""
        return 0.0

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        """The inverse of `report`: the logarithm of the factor, then the shapes."""
        raise ValueError(f"The {type(self).__name__} baseline cannot be built from its terms.")

    def from_terms(self, *terms: Value) -> tuple[Value, ...]:
        """The logarithm of the factor and the `constants`, from the published parameters."""
        return terms


class Exponential(Baseline):
    """H(t) = t / λ."""

    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        yield log_t
        yield 0.0

    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        return {LOG_SCALE: log(unit) - log_factor}

    def from_terms(self, *terms: Value) -> tuple[Value, ...]:
        return (-terms[0],)

    def time_scale(self, *terms: float) -> float:
        return terms[0]

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        return (log(unit) - terms[0],)


class Weibull(Baseline):
    """H(t) = (t / λ)^φ."""

    shapes = (Shape("shape", 1.0, 1e-3, 1e4, limits=(1e-3, 1e4)),)
    regular_at_zero = False
    contains: ClassVar = {"exponential": {"(shape)": 1.0}}

    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        (shape,) = constants
        yield shape * log_t
        yield (shape - 1.0) * log_t + log(shape)

    def level(self, *constants: Value) -> Value:
        return 0.0

    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        (shape,) = shapes
        return {LOG_SCALE: log(unit) - log_factor / shape, Term("(shape)", 1.0, "log"): shape}

    def from_terms(self, *terms: Value) -> tuple[Value, ...]:
        log_scale, shape = terms
        return -shape * log_scale, shape

    def time_scale(self, *terms: float) -> float:
        return terms[0]

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        return self.from_terms(terms[0] - log(unit), terms[1])


class Gompertz(Baseline):
    """H(t) = κ g(t), with g(t) = (exp(ρ t) − 1) / ρ: Haile's equation 2.13."""

    shapes: tuple[Shape, ...] = (Shape("rho", 0.0, -1e4, limits=(-1e4,), rate=True),)
    contains: ClassVar = {"exponential": {"(rho)": 0.0}}

    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        (rho,) = constants
        t = capped_exp(log_t)
        known = (t,) if isinstance(t, np.ndarray) and isinstance(rho, Jet | float) else ()
        yield log_growth(rho, log_t, *known)
        yield rho * t

    def settled(self, *constants: Value) -> float:
        return float(log(_SETTLED) - log(constants[0])) if constants[0] > 0 else np.inf

    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        return {LOG_KAPPA: log_factor - log(unit), RHO: shapes[0] / unit}

    def time_scale(self, *terms: float) -> float:
        log_kappa, rho, *_ = terms
        return -log(abs(rho)) if rho else -log_kappa

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        return terms[0] + log(unit), terms[1] * unit


class Gompertz3(Baseline):
    """H(t) = κ (exp(−η) − exp(−η exp(ρ t))) / (ρ η), which is a multiple of growth(−η ρ, g(t)).

    This is Haile's equation 3.1.
    It is fitted in bend = −η ρ exp(ρ), what η adds to the slope of log h at t = 1. In (ρ, η) the
    solver could not cross ρ = 0, where η is infinite.
    """

    shapes: tuple[Shape, ...] = (
        *Gompertz.shapes,
        Shape(
            "bend",
            lower=-1e4,
            upper=1e4,
            limits=(-1e4, 1e4),
            nested=(0.0,),
            restarts=(
                {"rho": -1.0, "bend": 1.0},
                {"rho": 0.5, "bend": -0.6},
                {"rho": -0.5, "bend": -0.5},
            ),
        ),
    )
    contains: ClassVar = {"gompertz": {"(eta)": 0.0}, "exponential": None}
    cautions = ("weak_shapes",)

    def constants(self, *shapes: Value) -> tuple[Value, ...]:
        """ρ, log g(1), and the rate that goes with g(t) / g(1)."""
        rho, bend, *_ = shapes
        log_g1 = log_growth(rho, 0.0)
        return rho, log_g1, bend * exp(log_g1 - rho)

    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        rho, log_g1, rate = constants
        log_g = log_growth(rho, log_t) - log_g1
        yield log_growth(rate, log_g)
        yield rho * capped_exp(log_t) - log_g1 + rate * capped_exp(log_g)

    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        rho, bend = shapes
        eta = -bend * exp(-rho) / (rho + 1e-30)
        log_kappa = log_factor - log_growth(rho, 0.0) + eta - log(unit)
        return {LOG_KAPPA: log_kappa, RHO: rho / unit, Term("(eta)"): eta}

    def from_terms(self, *terms: Value) -> tuple[Value, ...]:
        log_kappa, rho, eta = terms
        return log_kappa - eta, rho, 0.0, -eta * rho

    time_scale, settled = Gompertz.time_scale, Gompertz.settled

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        log_kappa, rho, eta = terms[0] + log(unit), terms[1] * unit, terms[2]
        return log_kappa + log_growth(rho, 0.0) - eta, rho, -eta * rho * exp(rho)


class Gompertz4(Gompertz3):
    """H(t) = θ² ((1 + w g(t))^α − 1) / α = θ² growth(α, L(t)), with w = κ / θ, L = log(1 + w g).

    This is Haile's equation 4.2.
    It is fitted in damping = L(1) and bend = α L'(1). The family's three ridges are then straight:
    w → 0, where it becomes `Gompertz3`; θ → 0; and ρ → ∞, where the hazard starts after a delay.
    """

    shapes = (
        *Gompertz3.shapes,
        Shape(
            "damping",
            start=1e-8,
            lower=1e-8,
            upper=600.0,
            limits=(1e-8, 600.0),
            nested=(1e-8,),
            restarts=(
                {"rho": 0.0, "bend": 1.0, "damping": 4.0},
                {"rho": -1.0, "bend": 1.0, "damping": 1.0},
                {"rho": 4.0, "bend": 0.0, "damping": 2.0},
                {"rho": 25.0, "bend": 0.0, "damping": 20.0},
                {"rho": 25.0, "bend": 0.0, "damping": 26.0},
            ),
        ),
    )
    contains: ClassVar = {"gompertz3": None, "gompertz": None, "exponential": None}
    cautions = ("weak_shapes_and_risks",)

    def constants(self, *shapes: Value) -> tuple[Value, ...]:
        return *super().constants(*shapes), shapes[2], -expm1(-shapes[2])

    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        rho, log_g1, rate, damping, share = constants
        log_g = log_growth(rho, log_t) - log_g1
        # L / share, in the form whose derivatives are stable at this damping.
        if value_of(damping) < 1.0:
            inner = damped_exp(expm1(damping), log_g) * exp(damping)
        else:
            inner = damped_exp(1.0, log_g + (damping + log(share))) / share
        # The tiny term keeps the derivatives finite at t = 0.
        yield log_growth(rate, log(inner + 1e-120))
        yield rho * capped_exp(log_t) + (damping - log_g1) + (rate - share) * inner

    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        rho, log_g1, rate, damping, share = self.constants(*shapes)
        log_theta = 0.5 * (log_factor - log(share))
        return {
            LOG_KAPPA: log_theta + damping + log(share) - log_g1 - log(unit),
            RHO: rho / unit,
            Term("(alpha)", 1.0): rate / share,
            Term("(log_theta)"): log_theta,
        }

    def from_terms(self, *terms: Value) -> tuple[Value, ...]:
        """With g counted in units of 1 / w, the damping is log 2 and its share a half."""
        log_kappa, rho, alpha, log_theta = terms
        return 2.0 * log_theta - log(2.0), rho, log_theta - log_kappa, alpha / 2, log(2.0), 0.5

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        log_kappa, rho, (alpha, log_theta) = terms[0] + log(unit), terms[1] * unit, terms[2:]
        log_g1 = log_growth(rho, 0.0)
        damping = np.logaddexp(0.0, log_kappa - log_theta + log_g1)
        share = -expm1(-damping)
        return 2.0 * log_theta + log(share), rho, alpha * share * exp(rho - log_g1), damping


class Spline(Baseline):
    """log H(t) is a natural cubic spline in log t (Royston and Parmar), given by its slopes.

    Without interior `knots` it is `Weibull`. The reported level is log H at time 1.
    """

    regular_at_zero = False
    contains: ClassVar = {"exponential": {}}
    # The outer slopes stay above 0, so that H starts at 0 and has no bound.
    _LEAST, _MOST = 1e-8, 1e4

    def __init__(self, knots: Any = ()) -> None:
        self.basis = SlopeBasis(knots)
        self.knots, outer = self.basis.knots, (0, self.basis.size - 1)
        limits = self._LEAST, self._MOST
        self.shapes = tuple(
            Shape(
                f"slope_{j}", 1.0, self._LEAST * (j in outer), self._MOST, limits, logged=j in outer
            )
            for j in range(self.basis.size)
        )

    def shapes_of(self, slopes: Array) -> Array:
        """The inverse of `constants`."""
        return slopes

    def directions(self, embedding: Array) -> Array:
        """How the shapes follow a simpler spline's, if its slopes are taken here by `embedding`."""
        return embedding

    def logs(self, log_t: Value, *constants: Value) -> Iterator[Value]:
        log_cumulative = self.basis.combined(log_t, 0, constants)
        yield log_cumulative
        yield log_cumulative - log_t + self._log_slope(self.basis.combined(log_t, 1, constants))

    @staticmethod
    def _log_slope(slope: Value) -> Value:
        """Where the slope is 0, rounding must not take it below, nor its logarithm be infinite."""
        return log(slope + np.maximum(-value_of(slope), 0.0) + 1e-100)

    def report(self, log_factor: Value, unit: float, *shapes: Value) -> dict[Term, Value]:
        slopes = self.constants(*shapes)
        terms = {Term(f"(slope_{j})", 1.0, lower=0.0): each for j, each in enumerate(slopes)}
        return {Term("(log_level)"): log_factor + next(self.logs(-log(unit), *slopes))} | terms

    def in_unit(self, unit: float, *terms: float) -> tuple[float, ...]:
        log_level, *slopes = terms
        return log_level - next(self.logs(-log(unit), *slopes)), *self.shapes_of(np.array(slopes))


class LateSpline(Spline):
    """The same family, for data in which everyone enters after time 0.

    Those show only differences of H, and can draw all the slopes toward 0 together while the level
    grows. So it is fitted in the last slope and the others' ratios to it, with the logarithm of the
    hazard for an intercept. That ridge is then straight, and ends at the last slope's bound.
    """

    # Below this, rounding would show in the differences of H.
    _FLATTEST = 1e-4

    def __init__(self, knots: Any = ()) -> None:
        super().__init__(knots)
        limits = self._FLATTEST, self._MOST
        ratios = (replace(each, upper=np.inf) for each in self.shapes[:-1])
        self.shapes = (*ratios, replace(self.shapes[-1], lower=self._FLATTEST, limits=limits))

    def constants(self, *shapes: Value) -> tuple[Value, ...]:
        return *(ratio * shapes[-1] for ratio in shapes[:-1]), shapes[-1]

    def level(self, *constants: Value) -> Value:
        return self._log_slope(self.basis.combined(0.0, 1, constants))

    def shapes_of(self, slopes: Array) -> Array:
        return np.append(slopes[:-1] / slopes[-1], slopes[-1])

    def directions(self, embedding: Array) -> Array:
        return block_diag(embedding[:-1, :-1], 1.0)


BASELINES: dict[str, Baseline] = {
    "exponential": Exponential(),
    "weibull": Weibull(),
    "gompertz": Gompertz(),
    "gompertz3": Gompertz3(),
    "gompertz4": Gompertz4(),
    SPLINE: Spline(),
}
