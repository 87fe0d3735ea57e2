"""Fine and Gray's regression on the subdistribution hazard of each cause."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from skcr._common import Array, check_choice
from skcr.base._design import aliased, within_groups
from skcr.base._docs import documented
from skcr.base._estimator import Training
from skcr.base._risks import Predictor, slice_variances
from skcr.base._semiparametric import Semiparametric
from skcr.base._steps import Cohort, by_stratum, gather, own_times
from skcr.fitting._newton import Space
from skcr.fitting._partial import Layer, PartialFit, PartialLikelihood, PartialLoss
from skcr.fitting._risk_sets import RiskSets
from skcr.fitting._subdistribution import Carried, Influence, Observation, cox_carry
from skcr.targets._vectors import steps_by


def _censoring_model(cohort: Cohort) -> PartialLikelihood:
    timeline, design, censored = cohort.timeline(), cohort.rows.design, ~cohort.events.observed
    layer = Layer(0, censored, np.arange(design.shape[1]))
    sets = RiskSets(timeline, timeline.distinct(censored))
    return PartialLikelihood(sets, design, cohort.events.weight, [layer], efron=False)


@documented
class FineGray(Semiparametric):
    """Proportional subdistribution hazards: F_k(t | x) = 1 − exp(−H_k0(t) · exp(xβ_k)).

    Estimates and their sandwich variance are those of R's ``cmprsk::crr``. A row that failed from
    another cause stays at risk, weighted by its chance of still being observed, or until its
    ``censor_time`` if the target has one. Each cause is fitted by itself, so a subject's risks can
    add up to more than 1; slice 0 is then 0. The parts are the causes.

    Parameters
    ----------
    ties : {"breslow", "efron"}, default="breslow"
    %(strata)s
        Each stratum has its own censoring distribution too.
    censoring : {"km", "cox"}, default="km"
        The model of censoring: Kaplan–Meier, or Cox on all of `X`, under the same penalty. "cox"
        takes time in proportion to rows × events, and the variance treats its weights as known.
    %(risks)s
    %(regression)s

    Attributes
    ----------
    %(risk_attributes)s
    %(regression_attributes)s
    log_likelihood_ : float
        The weighted pseudo-likelihood that was maximised. It supports no test, AIC or BIC.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> skcr.FineGray().fit(X, y).coef_[0].round(3)
    array([-0.017, -0.26 ])
    """

    _always_sandwich = True
    _sorts_rows = True

    def __init__(
        self,
        *,
        ties: str = "breslow",
        strata: Any = None,
        censoring: str = "km",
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
        self.ties = ties
        self.strata = strata
        self.censoring = censoring
        self.cause = cause
        self.horizon = horizon
        self.causes = causes
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.covariates = covariates
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _start(self, data: Training) -> None:
        super()._start(data)
        check_choice("censoring", self.censoring, ("km", "cox"))
        events, rows = self._cohort.events, self._cohort.rows
        self._censoring_coefficients = None
        if self.censoring == "km":
            return
        if events.censor_time is not None or events.delayed:
            raise ValueError(
                "censoring='cox' cannot be used with a target that has entry or censor_time. "
                "Use censoring='km'."
            )
        if not events.observed.all():
            everything = np.ones(rows.design.shape[1], dtype=bool)
            gram = within_groups(rows.design, events.weight, rows.stratum)
            free = ~aliased(gram, everything, self.alpha > 0)
            loss = PartialLoss([_censoring_model(self._cohort)])
            solution = self._solve(
                loss, Space.of(free, everything, self.alpha, self.l1_ratio), data
            )
            if solution.failure:
                raise ValueError(
                    f"The Cox model of censoring did not converge: {solution.failure}. "
                    "Use censoring='km', or set alpha > 0."
                )
            self._censoring_coefficients = solution.x

    def _likelihoods(self, cohort: Cohort) -> list[PartialLikelihood]:
        events, timeline, models = cohort.events, cohort.timeline(), []
        observation = Observation(timeline, ~events.observed, events.weight)
        for k in np.flatnonzero(events.present()).tolist():
            failed = events.code == k + 1
            keys, competing = timeline.distinct(failed), events.observed & ~failed
            if events.clock.censor is not None:
                exit = np.where(competing, events.clock.censor, events.clock.exit)
                sets = RiskSets(cohort.timeline(exit), keys)
            else:
                sets = RiskSets(timeline, keys)
                if self._censoring_coefficients is None:
                    sets.pieces.append(observation.carry(keys, competing))
                else:
                    fit = _censoring_model(cohort).at(self._censoring_coefficients)
                    sets.pieces.append(
                        cox_carry(timeline, keys, competing, fit.sets, fit.jumps, fit.risk[0])
                    )
            layer = Layer(k, failed, self._slots[k])
            models.append(
                PartialLikelihood(sets, cohort.rows.design, events.weight, [layer], self._efron)
            )
        return models

    def _through_censoring(self, cohort: Cohort, fit: PartialFit) -> Influence | None:
        """What estimating Kaplan–Meier's weights adds to the rows' influence.

        Weights from a Cox model or for delayed entry are taken as known.
        """
        carry = fit.sets.pieces[-1]
        if not isinstance(carry, Carried) or cohort.events.delayed:
            return None
        return carry.source.influence(carry, fit.sets.keys)

    def _row_scores(self, cohort: Cohort, fits: list[PartialFit]) -> Array:
        def scores(fit: PartialFit, layer: int) -> Iterator[Array]:
            through, risk = self._through_censoring(cohort, fit), fit.weighted[layer]
            if through is None:
                yield from fit.scores(layer)
                return
            # A carried row adds −risk · (x − mean) · jump to the score at each later event time.
            risks, jumps = through.before(risk), through.after(fit.jumps)
            for out, x, slope in zip(
                fit.scores(layer), fit.model.design.T, fit.jump_slopes.T, strict=True
            ):
                out += through.of_rows(
                    risks * through.after(slope) - through.before(risk * x) * jumps
                )
                yield out

        return gather(fits, len(self._coefficients), scores)

    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        hazard = self._cumulative_hazard(times)
        return lambda rows: -np.expm1(-hazard(rows))

    def _variance(self, times: Array) -> Predictor:
        """By the delta method, from the joint covariance of the baselines and the coefficients."""
        cohort, n_causes = self._cohort, len(self.causes_)
        fits, units = self._fits(cohort), cohort.sampling.units()
        coefficients = units @ self._coefficient_influence(fits)
        covariance = coefficients.T @ coefficients
        censoring = [self._through_censoring(cohort, fit) for fit in fits]

        def moments(stratum: int, time: float) -> tuple[Array, Array]:
            """The covariance of (baselines, coefficients), and the slopes of one by the other."""
            influence, slopes = np.zeros((len(cohort.rows), n_causes)), np.zeros(self._slots.shape)
            for fit, through in zip(fits, censoring, strict=True):
                cause, own = fit.model.layers[0].cause, own_times(fit, stratum)
                own_clock = cohort.events.clock.times[fit.sets.keys[own] % fit.sets.span]
                by_time = np.zeros(fit.sets.size)
                by_time[own][: steps_by(own_clock, np.array(time))] = 1.0
                influence[:, cause], slopes[cause] = (
                    fit.jump_influence(by_time),
                    -by_time @ fit.jump_slopes,
                )
                if through is not None:
                    touched = through.before(fit.weighted[0]) * through.after(
                        by_time * fit.jump_variance
                    )
                    influence[:, cause] -= through.of_rows(touched)
            baselines = units @ influence
            cross = baselines.T @ coefficients
            return np.block([[baselines.T @ baselines, cross], [cross.T, covariance]]), slopes

        def build(stratum: int) -> Callable[[Array], Array]:
            baseline = self._steps.cumulative(stratum, times)
            by_time = [moments(stratum, time) for time in times]

            def predict(design: Array) -> Array:
                risk = self._relative_risk(design).T
                factor = risk[:, :, None] * np.exp(-risk[:, :, None] * baseline)

                def gradient(column: int, k: int) -> Array:
                    joint, slopes = by_time[column]
                    out = np.zeros((len(design), len(joint)))
                    out[:, k] = 1.0
                    out[:, n_causes + self._slots[k]] = baseline[k, column] * design + slopes[k]
                    return out * factor[:, k, column, None]

                return slice_variances(gradient, n_causes, [joint for joint, _ in by_time])

            return predict

        return by_stratum(build)
