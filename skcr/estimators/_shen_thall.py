"""Non-fatal events, death, and survival after an event."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import Array, check_choice, plain, warn
from skcr.base._association import association_table, pair_associations
from skcr.base._docs import documented
from skcr.base._estimator import Training, in_blocks
from skcr.base._parametric import Association, Part, Piece, Problem
from skcr.base._parametric_risks import PANELS, ParametricRisks, at_times, check_ends
from skcr.distributions._jet import Value, fused, is_constant
from skcr.distributions._margin import log_time
from skcr.distributions._pairs import PAIR_COPULAS, PairCopula
from skcr.distributions._quadrature import REACH, crossing, mean_life, split_mass
from skcr.fitting._layout import Laws
from skcr.fitting._likelihood import Contribution
from skcr.targets._build import DEATH, structured
from skcr.targets._labels import find, sorted_labels
from skcr.targets._records import Events
from skcr.targets._vectors import as_row_times, later

_NO_DEATHS = "no one died after this event: held at independence"


def _not_yet(laws: Laws, log_t: Array, part: int) -> Value:
    return -laws.margin(part).cumulative(log_t)


def _happened(laws: Laws, log_t: Array, part: int) -> Value:
    cumulative, log_hazard = laws.margin(part).rates(log_t)
    return log_hazard - cumulative


def _residual(copula: PairCopula, laws: Laws, event: int, first: Value, log_r: Array) -> Value:
    """log S_2|1(r | u), where `first` is −log S_j1(u)."""
    second, association = laws.margin(2 * event + 2).cumulative(log_r), laws.association(event)
    if is_constant(association, 0.0):
        return -second
    return fused(copula.log_conditional)(association, first, second)


def _alive_after(laws: Laws, log_t: Array, log_r: Array, event: int, copula: PairCopula) -> Value:
    """f_j1(u) · S_2|1(r | u)."""
    first, log_hazard = laws.margin(2 * event + 1).rates(log_t)
    return log_hazard - first + _residual(copula, laws, event, first, log_r)


def _dead_after(laws: Laws, log_t: Array, log_r: Array, event: int, copula: PairCopula) -> Value:
    """f_j1(u) · f_2|1(r | u)."""
    first, second = laws.margin(2 * event + 1).rates(log_t), laws.margin(2 * event + 2).rates(log_r)
    row = (first.log_hazard - first.cumulative) + (second.log_hazard - second.cumulative)
    association = laws.association(event)
    if is_constant(association, 0.0):
        return row
    return row + fused(copula.log_density)(association, first.cumulative, second.cumulative)


def _died(target: Events) -> Array:
    assert target.death is not None
    return target.death


def _residual_time(target: Events) -> Array:
    """The time from the first event to death or last contact."""
    assert target.death_time is not None
    return np.where(later(target.death_time, target.time), target.death_time - target.time, 0.0)


@documented
class ShenThallMultistate(ParametricRisks):
    """K non-fatal events that compete with death, and survival after each (Shen and Thall).

    Death without an earlier event, each non-fatal event, and death after each event have their
    own margin. A copula joins an event's time to the time from it to death. `y` comes from
    `make_multistate_target`. The parts are "death", then each event's label and "after <label>".

    Parameters
    ----------
    %(margins)s
    copula : {"fgm", "plackett"}, default="fgm"
        Farlie–Gumbel–Morgenstern's α lies in [−1, 1], and reaches a Kendall's τ of only ±2/9.
        Plackett's θ > 0 has no such limit.
    association : "estimate", float, list or dict, default="estimate"
        α or θ, for all non-fatal events or by event.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    parts_ : array of shape (2K + 1,)
    association_ : array of shape (K,)
    n_same_day_deaths_ : int
        Deaths at the time of the event. The event counts, and the death is left out.
    %(risk_attributes)s
    %(regression_attributes)s
    %(criteria)s

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_colon(return_X_y=True)
    >>> skcr.ShenThallMultistate().fit(X, y).association_.round(3)
    array([0.863])
    """

    _default_margin = ("weibull", "estimate")

    def __init__(
        self,
        *,
        baseline: Any = "weibull",
        link: Any = "estimate",
        copula: str = "fgm",
        association: Any = "estimate",
        cause: Any = None,
        horizon: Any = None,
        causes: Any = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        covariates: dict[Any, Any] | None = None,
        robust: bool = False,
        max_iter: int = 200,
        tol: float = 1e-8,
    ) -> None:
        self.baseline = baseline
        self.link = link
        self.copula = copula
        self.association = association
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _check_multistate(self, events: Events) -> Events:
        if events.death is None:
            raise ValueError(
                "ShenThallMultistate needs the deaths that follow events. Build y with "
                "make_multistate_target, or use GompertzCIF or ClaytonJointCR for first events."
            )
        return events

    def _scored_target(self, y: Any) -> tuple[Events, Array]:
        events, impossible = super()._scored_target(y)
        return self._check_multistate(events), impossible

    def _set_up(self, data: Training) -> Problem:
        check_choice("copula", self.copula, PAIR_COPULAS)
        self._copula_name, target = self.copula, self._check_multistate(data.target)
        if not target.present()[:-1].any():
            raise ValueError(
                "No one in y has a non-fatal event, only 'death'. Check the censored= label of "
                "the target, or use GompertzCIF for death alone."
            )
        return super()._set_up(data)

    def _fit(self, data: Training) -> None:
        super()._fit(data)
        target = data.target
        had_event = target.observed & ~target.cases(DEATH)
        same_day = target.weight @ (had_event & _died(target) & (_residual_time(target) == 0))
        self.n_same_day_deaths_ = int(same_day) if same_day.is_integer() else float(same_day)
        self.parts_ = np.array(self._fitted.parts, dtype=object)
        self.association_ = self._copula.report(self._fitted.x[self._layout.starts[-1] :].copy())
        if same_day > 0.05 * (target.weight @ had_event):
            warn(
                f"{same_day:g} of {target.weight @ had_event:g} non-fatal events have a death at "
                "the same time. Those deaths are left out, so survival after an event is "
                "overstated. Use finer times, or record them as deaths without an event."
            )

    @property
    def _copula(self) -> PairCopula:
        return PAIR_COPULAS[self._copula_name]

    def _n_parts(self, target: Events) -> int:
        return 2 * len(target.labels) - 1

    def _cause_parts(self) -> list[int]:
        return [*range(1, 2 * len(self.causes_) - 1, 2), 0]

    def _parts(self, target: Events) -> list[Part]:
        parts, residual = [Part(DEATH, target.time, target.cases(DEATH))], _residual_time(target)
        for label in target.labels[:-1]:
            had = target.cases(label)
            followed = had & (residual > 0)
            parts.append(Part(plain(label), target.time, had))
            parts.append(Part(f"after {label}", residual * had, followed & _died(target), followed))
        return parts

    def _associations(self, target: Events) -> list[Association]:
        after = self._parts(target)[2::2]
        held = [_NO_DEATHS * (not part.failed.any()) for part in after]
        keys, labels = list(target.labels[:-1]), [part.label for part in after]
        return pair_associations(self.association, keys, labels, self._copula, held)

    def _pieces(self, target: Events) -> list[Piece]:
        """The latent first times are independent, so each event has a factor to itself."""
        parts, data = self._parts(target), {"log_t": self._event_log_time(target)}
        both = data | {"log_r": log_time(_residual_time(target))}

        def first_stage(k: int, alone: Array) -> list[Contribution]:
            waiting = ~parts[k].failed & (data["log_t"] > log_time(np.zeros(1)))
            return [
                Contribution(partial(_not_yet, part=k), waiting, data),
                Contribution(partial(_happened, part=k), alone, data),
            ]

        pieces = [Piece([0], [], first_stage(0, parts[0].failed))]
        for event, (first, after) in enumerate(zip(parts[1::2], parts[2::2], strict=True)):
            settings: dict[str, Any] = {"event": event, "copula": self._copula}
            followed = after.time > 0
            terms = first_stage(2 * event + 1, first.failed & ~followed)
            terms.append(
                Contribution(partial(_alive_after, **settings), followed & ~after.failed, both)
            )
            terms.append(Contribution(partial(_dead_after, **settings), after.failed, both))
            pieces.append(Piece([2 * event + 1, 2 * event + 2], [event], terms))
        return pieces

    def association_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each event's α or θ, Kendall's τ and Spearman's ρ with intervals, and a Wald test of
        independence.
        """
        self._times(None)
        parts, copula = list(self.parts_[2::2]), self._copula
        return association_table(self, parts, copula.kendall_tau, copula.spearman_rho, level)

    def _states(self, laws: Laws, times: Array) -> Array:
        """Alive after event j at t is ∫₀ᵗ g_j(u) S_2|1(t − u | u) du; the rest of 1 − E(t) is dead.

        The integral runs over v, where 1/u = 1/t + 1/v. That opens up both u → 0 and u → t, where
        either factor can be singular, and is u = v at t = ∞.
        """

        def flow(end: Array, rows: Array, w: Array) -> tuple[Array, list[Array]]:
            own, log_v = laws.take(rows), self._log_t(w)
            share = np.logaddexp(0.0, log_v - end)
            log_u, log_r = log_v - share, end - share
            rates = [own.margin(part).rates(log_u) for part in self._cause_parts()]
            cumulative = sum(rate.cumulative for rate in rates)
            stretch = log_u - share + np.log(np.cosh(w)) - cumulative
            *onset, dead = (np.exp(rate.log_hazard + stretch) for rate in rates)
            alive = [
                density * np.exp(_residual(self._copula, own, j, rates[j].cumulative, log_r))
                for j, density in enumerate(onset)
            ]
            return np.exp(-cumulative), [*alive, np.maximum(dead + sum(onset) - sum(alive), 0.0)]

        out: Array = np.zeros((laws.n_rows, len(self.causes_) + 1, len(times)))
        for column in np.flatnonzero(times > 0):
            mass = split_mass(partial(flow, log_time(times[column])), laws.n_rows, PANELS)
            out[:, 1:, column] = mass.sum(axis=2).T
        # The error of quadrature must not let the dead return.
        out[:, -1] = np.minimum(np.maximum.accumulate(out[:, -1], axis=1), 1.0)
        out[:, 0] = np.maximum(1.0 - out[:, 1:].sum(axis=1), 0.0)
        return np.minimum(out, 1.0)

    def _predict_states(self, X: Any, times: Any, states: int | slice) -> Array:
        distinct, back = np.unique(self._times(times), return_inverse=True)
        rows, shape = self._rows(X), np.empty(len(self.causes_) + 1)[states].shape

        def predict(block: slice) -> Array:
            return self._states(self._laws(rows.take(block)), distinct)[:, states][..., back]

        return in_blocks(len(rows), (*shape, len(back)), predict)

    def predict_state_probabilities(self, X: Any, times: Any = None) -> Array:
        """The chance of each state at each time: shape (n, K + 2, T).

        The states are event-free, alive after each non-fatal event, and dead.
        """
        return self._predict_states(X, times, slice(None))

    def predict_overall_survival(self, X: Any, times: Any = None) -> Array:
        """The chance of being alive, with or without an event: shape (n, T)."""
        dead = self._predict_states(X, times, -1)
        return np.subtract(1.0, dead, out=dead)

    def _after_event(
        self,
        X: Any,
        event: Any,
        event_time: Any,
        shape: tuple[int, ...],
        formula: Callable[[Laws, int, Array], Array],
    ) -> Array:
        """`formula` of the subjects, the event's number and −log S_j1 at the time of the event."""
        rows = self._rows(X, np.size(event_time) if X is None else None)
        number = find(event, self.causes_[:-1], "event", "non-fatal events")
        if self._layout.empty[2 * number + 1]:
            raise ValueError(f"No one had event={event!r} in the training data. Ask about another.")
        when = as_row_times(event_time, "event_time", len(rows))

        def predict(block: slice) -> Array:
            laws = self._laws(rows.take(block))
            first = laws.margin(2 * number + 1).cumulative(log_time(when[block]))
            return formula(laws, number, first)

        return in_blocks(len(rows), shape, predict)

    def predict_residual_survival(
        self, X: Any, times: Any = None, *, event: Any, event_time: Any
    ) -> Array:
        """Survival after a non-fatal event.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional
            Counted from the event.
        event : label
        event_time : float or array-like of shape (n,)
            When the event happened.

        Returns
        -------
        array of shape (n, T)
        """
        log_r = log_time(self._times(times))

        def survival(laws: Laws, number: int, first: Array) -> Array:
            log_survival = _residual(self._copula, at_times(laws), number, first[:, None], log_r)
            return np.exp(np.minimum(log_survival, 0))

        return self._after_event(X, event, event_time, (len(log_r),), survival)

    def _residual_quantile(self, laws: Laws, event: int, first: Array, level: Any) -> Array:
        """The time after the event at which survival falls to `level`; inf if it never does."""
        level = np.broadcast_to(level, laws.n_rows)

        def above(rows: Array, w: Array) -> Array:
            log_survival = _residual(
                self._copula, laws.take(rows), event, first[rows], self._log_t(w)
            )
            return np.exp(log_survival) - level[rows]

        w = crossing(above, np.arange(laws.n_rows))
        return np.where(w < REACH, np.exp(self._log_t(w)), np.inf)

    def predict_residual_life(
        self, X: Any, *, event: Any, event_time: Any, statistic: str = "median"
    ) -> Array:
        """The median or mean time from a non-fatal event to death: shape (n,).

        `event` and `event_time` are as for `predict_residual_survival`. The result is inf where it
        does not exist: under a cured fraction, and for the mean under too heavy a tail.
        """
        check_choice("statistic", statistic, ("median", "mean"))

        def life(laws: Laws, number: int, first: Array) -> Array:
            median = self._residual_quantile(laws, number, first, 0.5)
            if statistic == "median":
                return median
            return mean_life(
                lambda rows, log_r: _residual(
                    self._copula, laws.take(rows), number, first[rows], log_r
                ),
                median,
            )

        return self._after_event(X, event, event_time, (), life)

    def _draw(self, laws: Laws, ends: Array, random: Any) -> Array:
        time, code = self._draw_first(laws, ends, random)
        n_events, level = len(self.causes_) - 1, random.uniform(size=laws.n_rows)
        death_time = np.where(code == n_events + 1, time, np.inf)
        for event in range(n_events):
            rows = np.flatnonzero(code == event + 1)
            own = laws.take(rows)
            first = own.margin(2 * event + 1).cumulative(log_time(time[rows]))
            death_time[rows] = time[rows] + self._residual_quantile(own, event, first, level[rows])
        last, code = np.minimum(death_time, ends), code * (code <= n_events)
        check_ends(last)
        label = self._event_labels(sorted_labels(self.causes_[:-1]), code)
        return structured(
            event=label, time=time, observed=code > 0, death=death_time <= ends, death_time=last
        )
