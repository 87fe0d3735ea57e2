"""What the parametric competing-risks models share: incidence by quadrature, and sampling."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcr._arrays import divide
from skcr._common import Array, generator, refuse_rows
from skcr.base._design import Rows
from skcr.base._estimator import Estimator, in_blocks
from skcr.base._parametric import Parametric, Part
from skcr.base._risks import Predictor, RiskModel
from skcr.distributions._margin import log_time
from skcr.distributions._quadrature import REACH, crossing, split_mass
from skcr.fitting._layout import Laws
from skcr.targets._build import structured
from skcr.targets._labels import positions, unused_label
from skcr.targets._records import Events
from skcr.targets._vectors import as_row_times, as_times

# First cuts of the whole range of w, which save halving down to where the data are.
PANELS = np.array([-REACH, -3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, REACH])


def sample_rows(model: Estimator, X: Any, follow_up: Any) -> tuple[Rows, Array]:
    """The subjects to draw for, and the end of each one's follow-up."""
    ends = as_times(follow_up, "follow_up")
    rows = model._rows(X, len(ends) if X is None else None)
    return rows, as_row_times(ends, "follow_up", len(rows))


def check_ends(time: Array) -> None:
    remedy = "The model gives those subjects a chance of no event. Use a finite follow_up."
    refuse_rows(np.isinf(time), "follow_up", "is infinite and no event came", remedy)


def at_times(laws: Laws) -> Laws:
    """The same subjects, shaped to broadcast against a vector of times."""
    return laws.with_linear(laws.linear[:, :, None])


class ParametricRisks(Parametric, RiskModel):
    """A parametric model of the first event."""

    def _first_event(self, laws: Laws, log_t: Array) -> tuple[Array, list[Array]]:
        """The event-free probability, and the logarithm of each cause's density.

        By default the causes have independent latent times.
        """
        rates = [laws.margin(part).rates(log_t) for part in self._cause_parts()]
        cumulative = sum(rate.cumulative for rate in rates)
        return np.exp(-cumulative), [rate.log_hazard - cumulative for rate in rates]

    def _cause_parts(self) -> list[int]:
        """The margin of each cause."""
        return list(range(len(self.causes_)))

    def _parts(self, target: Events) -> list[Part]:
        return [Part(label, target.time, target.cases(label)) for label in target.labels]

    def _event_log_time(self, target: Events) -> Array:
        """log t of each row's first event or censoring."""
        log_t = log_time(target.time)
        if not target.time.all():
            for label, part in zip(target.labels, self._cause_parts(), strict=True):
                log_t = np.maximum(log_t, self._log_time(target.time, target.cases(label), part))
        return log_t

    def _scored_target(self, y: Any) -> tuple[Events, Array]:
        events = self._events(y)
        impossible = np.append(False, positions(events.labels, self.causes_) < 0)[events.code]
        return replace(events, code=events.code * ~impossible).with_causes(self.causes_), impossible

    def _w(self, times: Array) -> Array:
        return np.clip(np.arcsinh(log_time(times) - self._log_reference), -REACH, REACH)

    def _curves(self, laws: Laws, times: Array) -> Array:
        """The incidences at sorted times, shape (rows, K, T), as integrals of the densities."""

        def flow(rows: Array, w: Array) -> tuple[Array, list[Array]]:
            log_t = self._log_t(w)
            free, log_densities = self._first_event(laws.take(rows), log_t)
            stretch = log_t + np.log(np.cosh(w))
            return free, [np.exp(each + stretch) for each in log_densities]

        ends = self._w(times)
        cuts = np.union1d(ends, PANELS[ends[-1] >= PANELS])
        out = np.zeros((laws.n_rows, len(self.causes_), len(cuts)))
        if len(cuts) > 1:
            out[:, :, 1:] = split_mass(flow, laws.n_rows, cuts).cumsum(axis=2).transpose(1, 0, 2)
        out[:, np.array(self._layout.empty)[self._cause_parts()]] = 0.0
        return out[:, :, np.searchsorted(cuts, ends)]

    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        return lambda rows: self._curves(self._laws(rows), times)

    def _variance(self, times: Array) -> Predictor:
        def slices(laws: Laws) -> Array:
            curves = self._curves(laws, times)
            return np.concatenate([-curves.sum(axis=1, keepdims=True), curves], axis=1)

        return lambda rows: self._delta_variance(rows, slices)

    def _by_cause(self, X: Any, times: Any, formula: Any) -> Array:
        """`formula(laws, log_t)`, a list with one entry for each cause, as shape (n, K, T)."""
        log_t, rows = log_time(self._times(times)), self._rows(X)

        def predict(block: slice) -> Array:
            some = rows.take(block)
            values = formula(at_times(self._laws(some)), log_t)
            return np.stack([np.broadcast_to(v, (len(some), len(log_t))) for v in values], axis=1)

        return in_blocks(len(rows), (len(self.causes_), len(log_t)), predict)

    def _cure_fraction(self, X: Any) -> Array:
        cured = 1.0 - self.predict_cumulative_incidence(X, np.inf)[:, :, 0]
        cured[:, 0] = 1.0 - cured[:, 0]
        return cured

    def _draw_first(self, laws: Laws, ends: Array, random: Any) -> tuple[Array, Array]:
        """Each row's time and code: invert the event-free probability, then choose the cause."""
        level, choice = random.uniform(size=(2, laws.n_rows))
        time, code = np.array(ends), np.zeros(laws.n_rows, dtype=np.intp)
        last = self._w(ends)
        rows = np.flatnonzero(self._first_event(laws, self._log_t(last))[0] < level)

        def above(rows: Array, w: Array) -> Array:
            return self._first_event(laws.take(rows), self._log_t(w))[0] - level[rows]

        log_t = self._log_t(crossing(above, rows, high=last[rows]))
        densities = np.array(np.broadcast_arrays(*self._first_event(laws.take(rows), log_t)[1]))
        densities = np.nan_to_num(densities, nan=-np.inf)
        shares = np.cumsum(np.exp(densities - densities.max(axis=0)), axis=0)
        time[rows] = np.minimum(np.exp(log_t), ends[rows])
        code[rows] = 1 + (divide(shares, shares[-1])[:-1] < choice[rows]).sum(axis=0)
        check_ends(time)
        return time, code

    def _event_labels(self, causes: Array, code: Array) -> Array:
        censored = (
            False if causes.tolist() == [True] and causes.dtype == bool else unused_label(causes)
        )
        return np.array([censored, *causes.tolist()])[code]

    def sample(self, X: Any, *, follow_up: Any, random_state: Any = None) -> Array:
        """Draw a target from the fitted model.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
            With None, there is one row for each value of `follow_up`.
        follow_up : float or array-like of shape (n,)
            When each row is censored if nothing has happened.
        random_state : int, RandomState or Generator, optional

        Returns
        -------
        target of shape (n,)
        """
        rows, ends = sample_rows(self, X, follow_up)
        with np.errstate(all="ignore"):
            return self._draw(self._laws(rows), ends, generator(random_state))

    def _draw(self, laws: Laws, ends: Array, random: Any) -> Array:
        time, code = self._draw_first(laws, ends, random)
        causes = self.causes_.astype(str) if self.causes_.dtype.kind == "O" else self.causes_
        return structured(event=self._event_labels(causes, code), time=time, observed=code > 0)
