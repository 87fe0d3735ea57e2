"""What a row adds to a parametric log-likelihood, and the boundary that it may not cross.

Everything here is a function of `Margins`, that is, of linear predictors and never of `X`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcr._common import Array
from skcr.distributions._jet import Jet, Primitive, Value, fused, is_constant, total
from skcr.distributions._margin import odds_rate
from skcr.likelihoods._margins import Margins


class Contribution(NamedTuple):
    """What some rows add to the log-likelihood: `formula(margins, **data)`, one value for each.

    `data` has an entry for every row of the target, along its last axis, and `rows` marks those
    that contribute. A formula that `continues` a logarithm also takes the keyword `threshold`.
    It may have less to do for rows of one `kind`, so where there are many it gets those together.
    """

    formula: Callable[..., Value]
    rows: Array
    data: dict[str, Array]
    continues: bool = False
    kind: Array | None = None

    def take(self, rows: Array) -> "Contribution":
        data = {name: column[..., rows] for name, column in self.data.items()}
        kind = None if self.kind is None else self.kind[rows]
        return self._replace(rows=self.rows[rows], data=data, kind=kind)


# A part, the logarithms of the rows' times in it, and 1 for each row that failed then, or else 0.
Seen = tuple[int, Array, Any]


def log_row(
    margins: Margins, seen: Iterable[Seen], rest: Callable[..., Value], *others: Value
) -> Value:
    """Σ failed · log hazard + rest(*others, Λ_1, Λ_2, …), over the margins that are `seen`.

    Every model's row has this form. The chain rule is applied in three stages, from the Λ to the
    margins' log H to the parameters, so that the long formulas have few variables.
    """
    links: list[Value] = []
    hazards, logs, flags = [], [], []
    for part, log_t, failed in seen:
        c, log_cumulative, later = margins.logs(part, log_t)
        if np.count_nonzero(failed):
            hazards.append(next(later) * failed)
            flags += [] if is_constant(c, 0.0) else [(len(links), -failed)]
        links.append(c)
        logs.append(log_cumulative)
    first, last = len(others), len(others) + len(links)

    def of_cumulative(*given: Value) -> Value:
        # The hazard is h · exp(xβ) · S^c, of which `hazards` has the first two factors.
        linked = [given[first + k] * flag * given[last + k] for k, flag in flags]
        return total([rest(*given[:first], *given[last:]), *linked])

    def of_logs(*given: Value) -> Value:
        cumulative = map(odds_rate, given[first:last], given[last:])
        return fused(of_cumulative)(*given[:last], *cumulative)

    return total([fused(of_logs)(*others, *links, *logs), *hazards])


def independent(*cumulative: Value) -> Value:
    """log S for independent times."""
    return -total(cumulative)


@Primitive
def log_room(wanted: list[bool], *cumulative: Any) -> Jet:
    """log(1 − the largest F) − log(Σ the others), which has the sign of the slack 1 − Σ F.

    The slack itself levels off as one F nears 1. A penalty on it then stops seeing that cause,
    and drives the others to 0 instead.
    """
    minus = -np.array(cumulative)
    other = minus.argmin(axis=0) != np.arange(len(minus))[:, None]
    others = -(np.expm1(minus) * other).sum(axis=0)
    out = Jet(minus.min(axis=0) - np.log(others), {}, {})
    if True not in wanted:
        return out
    shares = np.exp(minus) * other / others
    moving = [k for k, own in enumerate(wanted) if own]
    for k in moving:
        out.gradient[k] = np.where(other[k], -shares[k], -1.0)
        out.hessian |= {(j, k): shares[j] * shares[k] for j in moving if j < k}
        out.hessian[k, k] = shares[k] * (1.0 + shares[k])
    return out


@dataclass(frozen=True)
class Boundary:
    """The boundary of the model, where the slack 1 − Σ F_k reaches 0.

    Here F_k = 1 − exp(−power · Λ_k), so there is no boundary unless `power(margins)` is positive.
    The slack at the end of follow-up must stay positive in the `logged` rows, which take its
    logarithm, and must not be negative in the `constrained` ones. All of these are rows of the
    first contribution, which has their `log_t`. The logarithm of the slack at a positive `entry`
    is subtracted.
    """

    logged: Array
    constrained: Array
    entry: Array | None
    power: Callable[[Margins], Value] = lambda margins: 1.0
    # Whether the constrained rows take the logarithm too.
    all_logged: Callable[[Margins], bool] = lambda margins: False

    def take(self, rows: Array) -> "Boundary":
        per_row = {name: each[rows] for name, each in vars(self).items() if np.ndim(each)}
        return replace(self, **per_row)


def powered(power: Value, *margins: Value) -> list[Value]:
    """Each power · Λ. The `margins` are all the links, then all the log(H · exp(xβ))."""
    half = len(margins) // 2
    cumulative = list(map(odds_rate, margins[:half], margins[half:]))
    return cumulative if is_constant(power, 1.0) else [power * each for each in cumulative]
