"""Public methods that several estimators have. Each class takes those that apply to it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skcr._common import Array, check_choice, generator
from skcr.data._columns import Rows
from skcr.data._read import Cohort, Sampling
from skcr.distributions._margin import log_time
from skcr.distributions._special import HUGE
from skcr.estimators._base import fit_of
from skcr.likelihoods._assembly import Likelihood
from skcr.likelihoods._margins import Margins
from skcr.likelihoods._partial_assembly import PartialFit, gather
from skcr.results._model import Fitted
from skcr.targets._read import require_events
from skcr.targets._vectors import as_row_times, as_times


def by_label(model: Fitted, X: Any, times: Any, formula: Callable[[Margins, Array], Any]) -> Array:
    """`formula(margins, log_t)`, a list with one entry for each cause, as shape (n, K, T)."""
    log_t = log_time(model.times(times))

    def predict(rows: Rows) -> Array:
        values = formula(model.fit.curves.margins(rows).at_times(), log_t)
        return np.stack([np.broadcast_to(v, (len(rows), len(log_t))) for v in values], axis=1)

    return model.by_rows(X, (len(model.fit.labels), len(log_t)), predict)


def predict_cure_fraction(self: Any, X: Any) -> Array:
    """The chance that events never happen: shape (n, K + 1).

    Column 0 is the chance of no event at all, and column k is 1 − F_k(∞).
    """
    cured = fit_of(self).probabilities(X, np.inf)[:, :, 0]
    cured[:, 1:] = 1.0 - cured[:, 1:]
    return cured


def log_likelihood(self: Any, X: Any, y: Any) -> Array:
    """The log-likelihood of each row, shape (n,); −inf where the model rules the row out."""
    model = fit_of(self)
    (target, impossible), curves = model.target(y).matched(model.fit.labels), model.fit.curves
    design = model.rows(X, len(target)).design
    with np.errstate(all="ignore"):
        contributions = curves.model.contributions(curves.layout, target)
        likelihood = Likelihood(curves.layout, design, target.weight, contributions)
        values = likelihood.row_values(curves.centred.value)
    return np.where(impossible | ~(values > -np.sqrt(HUGE)), -np.inf, values)


def sample(self: Any, X: Any, *, follow_up: Any, random_state: Any = None) -> Array:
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
    model = fit_of(self)
    ends, curves = as_times(follow_up, "follow_up"), model.fit.curves
    rows = model.rows(X, len(ends) if X is None else None)
    ends, random = as_row_times(ends, "follow_up", len(rows)), generator(random_state)
    with np.errstate(all="ignore"):
        return curves.model.draw(curves.margins(rows), model.fit.labels, ends, random)


def predict_cumulative_hazard(self: Any, X: Any, times: Any = None) -> Array:
    """The cumulative hazard of each cause: shape (n, K, T)."""
    model = fit_of(self)
    grid = model.times(times)
    return model.by_rows(
        X, (len(model.fit.labels), len(grid)), model.fit.curves.cumulative_hazard(grid)
    )


def cohort_of(model: Fitted, X: Any, y: Any, sample_weight: Any) -> Cohort:
    """The given rows. If they are the training rows, they have their weights and clusters."""
    given, known = model.target(y, sample_weight), model.fit.curves.training_rows()
    rows, events = model.rows(X, len(given)), given.with_causes(model.fit.labels)
    if len(given) == len(known.kept):
        own = events.take(places := known.positions())
        pairs = [(own.row_hash, known.target.row_hash), (own.censor_time, known.target.censor_time)]
        pairs += [(rows.stratum[places], known.rows.stratum)]
        pairs += [] if sample_weight is None else [(own.weight, known.target.weight)]
        same = np.allclose(rows.design[places], known.rows.design, 1e-9, 1e-9)
        if same and all(np.array_equal(*pair) for pair in pairs):
            return known
    kept = given.weight > 0
    events = require_events(events.take(kept))
    return Cohort(rows.take(kept), events, Sampling(events.weight, known.sampling.survey), kept)


def residuals(
    self: Any, X: Any, y: Any, kind: str = "martingale", sample_weight: Any = None
) -> Array:
    """Residuals at the fitted coefficients, as R's ``residuals.coxph`` defines them.

    Parameters
    ----------
    X, y
        Usually the training data. The risk sets and baselines are those of the rows given.
    kind : {"martingale", "score", "schoenfeld", "dfbeta"}
        Schoenfeld residuals are 0 in the rows that do not fail from the cause. dfbeta is
        about how much a row raises a coefficient; it alone includes the row's weight.
    sample_weight : array-like of shape (n,), optional
        By default the training weights, if the rows are the training rows.

    Returns
    -------
    array of shape (n, K) for "martingale", and (n, K, columns) for the others
        The columns are those of ``coef_``. Rows of weight 0 have 0.
    """
    check_choice("kind", kind, ("martingale", "score", "schoenfeld", "dfbeta"))
    model = fit_of(self)
    cohort = cohort_of(model, X, y, sample_weight)
    columns = model.fit.columns
    curves = model.fit.curves
    hazards, x, own = curves.model, curves.centred.value, slice(None)
    if hazards.selection is not None and kind != "martingale":
        # Columns that the fit has dropped have residuals too.
        hazards, own = hazards.selection.whole, hazards.selection.slots
        x = np.bincount(own, x, hazards.slots.size)
    slots = hazards.slots
    with np.errstate(all="ignore"):
        fits = hazards.fits(cohort, x)
        if kind == "martingale":
            out = np.zeros((len(cohort.kept), len(slots)))
            for fit in fits:
                for layer, cause in enumerate(fit.causes):
                    out[cohort.positions(), cause] += fit.martingale(layer)
            return out
        residual = PartialFit.schoenfeld if kind == "schoenfeld" else PartialFit.scores
        values = gather(fits, slots.size, residual)
    units = np.where(np.isfinite(columns.scale), columns.scale, 0.0)
    if kind == "dfbeta":
        scores, values = values[:, own] * cohort.target.weight[:, None], np.zeros(values.shape)
        values[:, own] = scores @ curves.centred.inverse_information
        units = 1.0 / columns.scale
    out = np.zeros((len(cohort.kept), *self.coef_.shape))
    cells = np.ix_(cohort.positions(), np.arange(len(slots)), columns.in_design())
    out[cells] = values[:, slots[:, : len(units)]] * units
    return out
