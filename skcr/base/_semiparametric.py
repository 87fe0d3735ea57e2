"""What Cox and Fine–Gray share: fitting partial likelihoods, and residuals."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from skcr._common import Array, check_choice
from skcr.base._estimates import Entry
from skcr.base._estimator import Training
from skcr.base._regression import Equations, Regression, ScoreSetting, Usage, merge_solutions
from skcr.base._steps import Cohort, StepModel, Steps, gather
from skcr.fitting._covariance import Sampling, curvature
from skcr.fitting._newton import Solution, Space, minimise
from skcr.fitting._partial import PartialFit, PartialLoss
from skcr.fitting._secant import Secant
from skcr.targets._read import require_events

# Entries of the design from which steps without the exact Hessian pay.
_LARGE = 50_000


class Semiparametric(Regression, StepModel):
    """A regression on risk sets. Its parts are the causes."""

    ties: str
    # Fit on rows in the order of time, so that many look-ups by time stay in cache.
    _sorts_rows: ClassVar[bool] = False

    def _arrange(self, usage: Usage, present: Array) -> tuple[Array, Array]:
        """The slots of each cause's coefficients, and which slots are free."""
        return np.arange(usage.free.size).reshape(usage.free.shape), usage.free.ravel()

    def _own_entries(self, position: int, x: Array, present: Array) -> list[Entry]:
        """A cause's parameters other than its coefficients."""
        return []

    def _start(self, data: Training) -> None:
        """Set up whatever `_likelihoods` needs."""
        check_choice("ties", self.ties, ("efron", "breslow"))
        self._efron = self.ties == "efron"

    def _solve(self, loss: PartialLoss, space: Space, data: Training) -> Solution:
        start, steps = np.zeros(len(space.free)), 0
        if data.rows.design.size > _LARGE:
            secant = Secant(loss.gradient, loss.guess(data.correlation, len(start)))
            near = minimise(
                secant, start, space, tol=self.tol / 2, max_iter=min(self.max_iter // 2, 20)
            )
            start, steps = near.x, near.n_iter
        found = minimise(loss, start, space, tol=self.tol, max_iter=self.max_iter - steps)
        return replace(found, n_iter=steps + found.n_iter)

    def _set_up(self, data: Training) -> tuple[Usage, Space]:
        present, n_columns = data.target.present(), data.rows.design.shape[1]
        self._cohort = Cohort.of(data)
        self._start(data)
        usage = self._usage(data, list(self.causes_), ~present)
        self._slots, free = self._arrange(usage, present)
        penalised = np.isin(np.arange(len(free)), self._slots[:, :n_columns])
        return usage, Space.of(free, penalised, self.alpha, self.l1_ratio)

    def _fit(self, data: Training) -> None:
        usage, space = self._set_up(data)
        cohort, size, present = self._cohort, len(space.free), data.target.present()
        if self._sorts_rows:
            cohort = cohort.in_time_order()
        models = self._likelihoods(cohort)
        # Causes that share no coefficient are solved one by one.
        shared = sum(len(model.slots) for model in models) > len(np.unique(self._slots[present]))
        solutions, fits = [], []
        for group in [models] if shared else [[model] for model in models]:
            own = np.isin(np.arange(size), np.concatenate([model.slots for model in group]))
            loss = PartialLoss(group)
            solutions.append((own, self._solve(loss, space.only(own), data)))
            fits += loss.fits(solutions[-1][1].x)
        solution = merge_solutions(solutions, np.zeros(size))
        self._coefficients = x = solution.x
        self._steps = Steps.of(cohort, fits)
        found, sandwich = curvature(solution, space, float(data.target.weight.sum())), None
        if self._wants_sandwich(data):
            meat = cohort.sampling.variance([(slice(None), self._row_scores(cohort, fits))])
            sandwich = found.inverse @ meat @ found.inverse
        entries = []
        for position, cause in enumerate(self.causes_):
            entries += self._own_entries(position, x, present)
            entries += self._coefficient_entries(position, cause, usage, x, self._slots[position])
        self._publish(data, list(self.causes_), entries, solution, space, found, sandwich)
        self.log_likelihood_ = sum(fit.log_likelihood for fit in fits)

    def _for_score_test(self, data: Training) -> ScoreSetting:
        _, space = self._set_up(data)

        def equations(x: Array) -> Equations:
            self._coefficients, loss = x, PartialLoss(self._likelihoods(self._cohort))
            at, scores = loss(x, True), self._row_scores(self._cohort, loss.fits(x))
            meat = self._cohort.sampling.variance([(slice(None), scores)])
            return Equations(-at.gradient * loss.total_weight, at.hessian * loss.total_weight, meat)

        return ScoreSetting(np.zeros(len(space.free)), space, list(self.causes_), [], equations)

    def _coefficient_influence(self, fits: list[PartialFit]) -> Array:
        return self._row_scores(self._cohort, fits) @ self._fitted.inverse_information

    def _cohort_of(self, X: Any, y: Any, sample_weight: Any) -> Cohort:
        """The given rows. If they are the training rows, they have their weights and clusters."""
        self._times(None)
        given, known = self._events(y, sample_weight), self._cohort
        rows, events = self._rows(X, len(given)), given.with_causes(self.causes_)
        if len(given) == len(known.kept):
            own = events.take(known.kept)
            same = np.array_equal(own.row_hash, known.events.row_hash)
            same &= np.allclose(rows.design[known.kept], known.rows.design)
            if same and (sample_weight is None or np.array_equal(own.weight, known.events.weight)):
                return known
        kept = given.weight > 0
        events = require_events(events.take(kept))
        return Cohort(rows.take(kept), events, Sampling(events.weight, known.sampling.survey), kept)

    def residuals(
        self, X: Any, y: Any, kind: str = "martingale", sample_weight: Any = None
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
        cohort, columns = self._cohort_of(X, y, sample_weight), self._columns
        with np.errstate(all="ignore"):
            fits = self._fits(cohort)
            if kind == "martingale":
                out = np.zeros((len(cohort.kept), len(self.causes_)))
                for fit in fits:
                    for number, layer in enumerate(fit.model.layers):
                        out[cohort.kept, layer.cause] = fit.martingale(number)
                return out
            residual = PartialFit.schoenfeld if kind == "schoenfeld" else PartialFit.scores
            values = gather(fits, len(self._coefficients), residual)
        units = np.where(np.isfinite(columns.scale), columns.scale, 0.0)
        if kind == "dfbeta":
            values = (values * cohort.events.weight[:, None]) @ self._fitted.inverse_information
            units = 1.0 / columns.scale
        out = np.zeros((len(cohort.kept), *self.coef_.shape))
        cells = np.ix_(cohort.kept, np.arange(len(self.causes_)), columns.in_design())
        out[cells] = values[:, self._slots[:, : len(units)]] * units
        return out
