"""Declarations of the parameters that a row depends on, beside its linear predictors."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Shape:
    """A parameter on the scale where the solver works, with time in units of the median event.

    `nested` lists the values at which the model is a simpler one; the search fits those first.
    `restarts` lists further starting points, as values of this and its margin's other shapes.
    `limits` lists the bounds that only stand in for infinity, or for a limit of the family.
    A `rate` stops where exp(rate · t) would overflow within the data, so that the published
    formulas can always be evaluated at the reported parameters. A `separate` one, a link or an
    association, belongs to no baseline family. The likelihood has the logarithm of a `logged` one.
    As a `hyperbolic` one grows, the best values of the others become linear in its reciprocal.
    """

    name: str
    start: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    limits: tuple[float, ...] = ()
    nested: tuple[float, ...] = ()
    restarts: tuple[dict[str, float], ...] = field(default=(), compare=False)
    rate: bool = False
    separate: bool = False
    logged: bool = False
    hyperbolic: bool = False


@dataclass(frozen=True)
class Term:
    """A parameter as it is reported.

    `null` is what its z and p test. Its interval is built on `scale` ("linear", "log" or
    "log1p") and cut to the range from `lower` to `upper`.
    """

    name: str
    null: float = 0.0
    scale: str = "linear"
    lower: float = -np.inf
    upper: float = np.inf
