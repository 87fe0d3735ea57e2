"""The nonparametric estimate of cumulative incidence."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcr._common import Array
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import Supports
from skcr.estimators._base import RiskEstimator, fit_of
from skcr.estimators._docs import estimator
from skcr.estimators._methods import predict_cumulative_hazard
from skcr.likelihoods._hazard_models import CauseSpecificHazards
from skcr.nonparametric._life_table import life_table
from skcr.results._curves import Centred
from skcr.results._fit import Fit
from skcr.results._hazard_curves import HazardCurves
from skcr.results._model import Fitted
from skcr.results._state_curves import StateCurves, with_states
from skcr.results._steps import Steps
from skcr.results._storage import restore_state


def _states(model: Fitted, X: Any, times: Any, states: int | slice) -> Array:
    curves, grid = model.fit.curves, model.times(times)
    if not isinstance(curves, StateCurves):
        raise ValueError(
            "State probabilities and overall survival need the deaths that follow events, and "
            f"this {model.name} was fitted to first events. Build y with make_multistate_target, "
            "or use predict_cumulative_incidence and predict_survival_function."
        )
    shape = (*np.empty(model.n_slices)[states].shape, len(grid))
    return model.by_rows(X, shape, curves.states.predictor(grid, states))


@estimator
class AalenJohansen(RiskEstimator):
    """The Aalen–Johansen estimate, with Kaplan–Meier as slice 0 and Nelson–Aalen as its hazards.

    Columns of `X` other than `strata` are checked, and have no effect. There are no coefficients,
    so `summary` is empty.

    Parameters
    ----------
    %(strata)s
    %(risks)s
    robust : bool, default=False
        Read weights as sampling weights in `predict_interval`.

    Attributes
    ----------
    %(risk_attributes)s

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
    Markov chains based on censored observations. Scandinavian Journal of Statistics, 5, 141–150.

    Examples
    --------
    >>> import skcr
    >>> y = skcr.make_target(time=[2, 3, 5, 7, 11], event=[0, 1, 2, 2, 0])
    >>> skcr.AalenJohansen().fit(None, y).predict_cumulative_incidence(None, 11)[0, :, 0]
    array([0.25, 0.25, 0.5 ])
    """

    strata: Any = None
    cause: Any = None
    horizon: Any = None
    causes: Any = None
    robust: bool = False

    _supports = Supports(
        entry=True, changes=True, clusters=True, intervals=True, risk_sets=True, covariates=False
    )

    def _estimate(self, data: Data) -> Fit:
        """Cox's hazards without coefficients are Nelson–Aalen's (Haile's equations 2.9 to 2.11)."""
        cohort = replace(data.cohort(), rows=Rows(np.empty((len(data.rows), 0)), data.rows.stratum))
        hazards = CauseSpecificHazards(np.empty((len(data.target.labels), 0), dtype=np.intp), False)
        none = Centred(np.empty(0), np.empty(0, dtype=bool), np.empty((0, 0)), np.empty((0, 0)))
        if cohort.rows.stratum.any():
            steps = Steps.of(cohort, hazards.fits(cohort, none.value))
        else:
            table = life_table(cohort.target)
            own = np.flatnonzero(table.failed.any(axis=0))
            failed = table.failed.take(own, axis=1)
            # Taking late entrants away can round a small risk set below its own failures.
            jumps = failed / np.maximum(table.at_risk[own], failed.sum(axis=0))
            steps = Steps(table.times[own], np.array([0, len(own)]), jumps)
        return Fit.of(data, with_states(HazardCurves(hazards, steps, cohort, none)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_state(self, state)
        if "_fit" in vars(self):
            # Format 1 has no steps of the states, but has the cohort that they come from.
            self._fit = replace(self._fit, curves=with_states(self._fit.curves))

    predict_cumulative_hazard = predict_cumulative_hazard

    def predict_state_probabilities(self, X: Any, times: Any = None) -> Array:
        """The chance of each state at each time, after a fit to a multistate target.

        It is the estimate of R's multistate ``survfit``, and holds whether or not survival after
        an event depends on when the event came. A death on the day of an event counts as a death.

        Parameters
        ----------
        X : array or frame of shape (n, columns), or None
        times : float or array-like of shape (T,), optional

        Returns
        -------
        array of shape (n, K + 2, T)
            The states are event-free, alive after each of the K non-fatal events, and dead.

        Examples
        --------
        >>> import skcr
        >>> model = skcr.AalenJohansen().fit(None, skcr.datasets.load_colon().target)
        >>> model.predict_state_probabilities(None, 5)[0, :, 0].round(3)
        array([0.508, 0.073, 0.419])
        """
        return _states(fit_of(self), X, times, slice(None))

    def predict_overall_survival(self, X: Any, times: Any = None) -> Array:
        """The chance of being alive, with or without an event: shape (n, T).

        It is 1 less the last of `predict_state_probabilities`. Under censoring that differs a
        little from Kaplan–Meier on the deaths alone, which does not know who has had an event.
        """
        dead = _states(fit_of(self), X, times, -1)
        return np.subtract(1.0, dead, out=dead)
