"""Numbers that carry their exact first and second derivatives.

A formula written with the operators and functions of this module runs on plain arrays and on
`Jet`s alike. Derivatives are taken with respect to the few numbers that a row depends on, and
only those that are not zero are stored.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from skcr._common import Array

# A float, an array or a Jet.
Value = Any
Gradient = dict[int, Any]
Hessian = dict[tuple[int, int], Any]


# The derivative of a variable by itself. A product with it is skipped, and saves a pass.
_ONE = 1.0


def _scaled(terms: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    if not terms:
        return {}
    return {name: factor if term is _ONE else term * factor for name, term in terms.items()}


def _add_into(total: dict[Any, Any], terms: dict[Any, Any]) -> dict[Any, Any]:
    for name, term in terms.items():
        total[name] = total[name] + term if name in total else term
    return total


def _add_scaled(total: dict[Any, Any], terms: dict[Any, Any], factor: Any) -> None:
    for name, term in terms.items():
        term = factor if term is _ONE else term * factor
        total[name] = total[name] + term if name in total else term


def _add_square(hessian: Hessian, gradient: Gradient, factor: Any) -> None:
    """hessian += factor · g gᵀ."""
    for i, first in gradient.items():
        left = factor if first is _ONE else first * factor
        for j, right in gradient.items():
            if j >= i:
                term = left if right is _ONE else left * right
                hessian[i, j] = hessian[i, j] + term if (i, j) in hessian else term


def _add_cross(hessian: Hessian, first: Gradient, second: Gradient) -> None:
    """hessian += a bᵀ + b aᵀ."""
    for i, a in first.items():
        for j, b in second.items():
            term = b if a is _ONE else a if b is _ONE else a * b
            if i == j:
                term = 2.0 * term
            pair = (i, j) if i <= j else (j, i)
            hessian[pair] = hessian[pair] + term if pair in hessian else term


class Jet:
    """A value, its gradient by variable, and its Hessian by pair of variables (i <= j)."""

    __slots__ = ("gradient", "hessian", "value")
    # Makes NumPy hand `array * jet` to the Jet.
    __array_ufunc__ = None

    def __init__(self, value: Any, gradient: Gradient, hessian: Hessian) -> None:
        self.value, self.gradient, self.hessian = value, gradient, hessian

    @classmethod
    def variable(cls, value: Any, name: int) -> "Jet":
        return cls(value, {name: _ONE}, {})

    def __add__(self, other: Value) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        gradient = _add_into(dict(self.gradient), other.gradient)
        return Jet(self.value + other.value, gradient, _add_into(dict(self.hessian), other.hessian))

    __radd__ = __add__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Value) -> "Jet":
        if not isinstance(other, Jet):
            return self + -other
        gradient, hessian = dict(self.gradient), dict(self.hessian)
        pairs: Any = ((gradient, other.gradient), (hessian, other.hessian))
        for total, terms in pairs:
            for name, term in terms.items():
                total[name] = total[name] - term if name in total else -term
        return Jet(self.value - other.value, gradient, hessian)

    def __rsub__(self, other: Value) -> "Jet":
        return -self + other

    def __mul__(self, other: Value) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(
                self.value * other, _scaled(self.gradient, other), _scaled(self.hessian, other)
            )
        a, b = self.value, other.value
        gradient, hessian = _scaled(self.gradient, b), _scaled(self.hessian, b)
        _add_scaled(gradient, other.gradient, a)
        _add_scaled(hessian, other.hessian, a)
        _add_cross(hessian, self.gradient, other.gradient)
        return Jet(a * b, gradient, hessian)

    __rmul__ = __mul__

    def __truediv__(self, other: Value) -> "Jet":
        return self * reciprocal(other)

    def __rtruediv__(self, other: Value) -> "Jet":
        return reciprocal(self) * other


def value_of(x: Value) -> Any:
    return x.value if isinstance(x, Jet) else x


def is_constant(x: Value, number: float) -> bool:
    """Whether `x` is this one number, with no derivative to carry."""
    return isinstance(x, float) and x == number


def total(terms: Iterable[Value]) -> Value:
    """A sum whose cost is linear in the number of terms."""
    value: Any = None
    gradient: Gradient = {}
    hessian: Hessian = {}
    for term in terms:
        value = value_of(term) if value is None else value + value_of(term)
        if isinstance(term, Jet):
            _add_into(gradient, term.gradient)
            _add_into(hessian, term.hessian)
    if value is None:
        return 0.0
    return Jet(value, gradient, hessian) if gradient else value


def chain(outer: Jet, arguments: Sequence[Value]) -> Jet:
    """The chain rule: `outer` has its derivatives by position in `arguments`."""
    gradient: Gradient = {}
    hessian: Hessian = {}
    for a, slope in outer.gradient.items():
        inner = arguments[a]
        _add_scaled(gradient, inner.gradient, slope)
        if inner.hessian:
            _add_scaled(hessian, inner.hessian, slope)
    for (a, b), curvature in outer.hessian.items():
        first, second = arguments[a].gradient, arguments[b].gradient
        if a == b:
            _add_square(hessian, first, curvature)
        elif len(first) <= len(second):
            _add_cross(hessian, _scaled(first, curvature), second)
        else:
            _add_cross(hessian, _scaled(second, curvature), first)
    return Jet(outer.value, gradient, hessian)


def fused(formula: Callable[..., Value]) -> Callable[..., Value]:
    """Differentiate a long formula by its own few arguments, then apply the chain rule once."""

    def wrapper(*arguments: Value) -> Value:
        fresh = [
            Jet.variable(x.value, a) if isinstance(x, Jet) else x for a, x in enumerate(arguments)
        ]
        result = formula(*fresh)
        return chain(result, arguments) if isinstance(result, Jet) else result

    return wrapper


def _parts(x: Value, change: Callable[[Any], Any]) -> Value:
    if not isinstance(x, Jet):
        return change(x)
    gradient = {name: change(term) for name, term in x.gradient.items()}
    return Jet(change(x.value), gradient, {pair: change(term) for pair, term in x.hessian.items()})


def take(x: Value, rows: Array) -> Value:
    """Some entries of a vector. A single number stands for all of them."""
    return _parts(x, lambda part: part[rows] if isinstance(part, np.ndarray) else part)


def by_case(case: Any, formulas: Sequence[Callable[..., Value]], *arguments: Value) -> Value:
    """`formulas[case](*arguments)`, with each formula evaluated on its own entries only."""
    case = np.asarray(case)
    if case.size == 0 or case.min() == case.max():
        return formulas[int(case.max(initial=0))](*arguments)
    shape = np.broadcast_shapes(case.shape, *(np.shape(value_of(x)) for x in arguments))
    case = np.broadcast_to(case, shape)
    out = Jet(np.empty(shape), {}, {})
    for number, formula in enumerate(formulas):
        rows = np.nonzero(case == number)
        if not len(rows[0]):
            continue

        def pick(a: Any, rows: Any = rows) -> Any:
            if not isinstance(a, np.ndarray):
                return a
            return (a if a.shape == shape else np.broadcast_to(a, shape))[rows]

        piece = formula(*(_parts(x, pick) for x in arguments))
        out.value[rows] = value_of(piece)
        if isinstance(piece, Jet):
            pairs: Any = ((out.gradient, piece.gradient), (out.hessian, piece.hessian))
            for whole, terms in pairs:
                for name, term in terms.items():
                    if name not in whole:
                        whole[name] = np.zeros(shape)
                    whole[name][rows] = term
    return out if out.gradient else out.value


class Primitive:
    """A function whose derivatives are written out, to keep them stable and cheap.

    `derivatives(wanted, *arguments)` returns a Jet with derivatives by position. It may leave
    out those that involve an argument that is not `wanted`.
    """

    # Other differentiable number types, such as autograd's, and how to apply a primitive to them.
    foreign: dict[type, Callable[..., Value]] = {}  # noqa: RUF012

    def __init__(self, derivatives: Callable[..., Jet]) -> None:
        self.derivatives = derivatives
        self.__doc__ = derivatives.__doc__

    def __call__(self, *arguments: Value) -> Value:
        wanted = [isinstance(x, Jet) for x in arguments]
        if True not in wanted:
            for x in arguments:
                if type(x) in self.foreign:
                    return self.foreign[type(x)](self, *arguments)
            return self.derivatives(wanted, *arguments).value
        return chain(self.derivatives(wanted, *map(value_of, arguments)), arguments)


def unary(function: Callable[[Any], Any], slopes: Callable[[Any, Any], Any]) -> Primitive:
    """A primitive from f, and from (x, f(x)) -> (f', f'')."""

    def derivatives(wanted: list[bool], x: Any) -> Jet:
        value = function(x)
        if not wanted[0]:
            return Jet(value, {}, {})
        first, second = slopes(x, value)
        return Jet(value, {0: first}, {(0, 0): second})

    return Primitive(derivatives)


exp = unary(np.exp, lambda x, f: (f, f))
expm1 = unary(np.expm1, lambda x, f: (slope := np.exp(x), slope))
log = unary(np.log, lambda x, f: (slope := np.reciprocal(x), -slope * slope))
log1p = unary(np.log1p, lambda x, f: (slope := np.reciprocal(1.0 + x), -slope * slope))
sqrt = unary(np.sqrt, lambda x, f: (slope := 0.5 / f, -0.5 * slope / x))
reciprocal = unary(np.reciprocal, lambda x, f: (slope := -f * f, -2.0 * slope * f))
