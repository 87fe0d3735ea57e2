"""The margins as lifelines' univariate parametric fitters."""

from copy import deepcopy
from typing import Any, ClassVar, Self

import autograd.numpy as anp
import numpy as np
import pandas as pd
from lifelines.fitters import ParametricUnivariateFitter
from lifelines.utils import CensoringType

from skcr._common import Array
from skcr.diagnostics._codes import FIXED, UNKNOWN
from skcr.distributions._margin import Rates
from skcr.estimators._base import fit_of
from skcr.lifelines import _formulas
from skcr.lifelines._fitting import RANGES, Maximum, core_fits, finish, survival_levels, time_at
from skcr.lifelines._inputs import COLUMNS, checked, read_rows
from skcr.lifelines._subclass import Subclass

# What lifelines keeps at each time of the timeline.
_CURVES = ("survival_function", "hazard", "cumulative_hazard", "cumulative_density", "density")


class _Univariate(Subclass, ParametricUnivariateFitter):
    """Its parameters are the core's terms, in their order: `(rho)` is `rho_`."""

    _settings: ClassVar[dict[str, str]]
    _fitted_parameter_names: ClassVar[list[str]]
    # Spares lifelines' check that the hazard is positive, which rounding fails at time 0.
    _KNOWN_MODEL = True
    _converged = True

    fit = checked(ParametricUnivariateFitter.fit)
    fit_left_censoring = checked(ParametricUnivariateFitter.fit_left_censoring)
    fit_interval_censoring = checked(ParametricUnivariateFitter.fit_interval_censoring)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._bounds: list[Any] = [(None, None)] * len(self._fitted_parameter_names)
        super().__init__(*args, **kwargs)

    def _read(self, arguments: dict[str, Any], left_censored: bool) -> dict[str, Any]:
        given = {name: arguments[name] for name in COLUMNS if name in arguments}
        return read_rows(given, self._settings["baseline"], left_censored)

    def _terms(self) -> list[str]:
        return [f"({name[:-1]})" for name in self._fitted_parameter_names]

    def _rates(self, params: Any, log_t: Any) -> Rates:
        terms = (params[position] for position in range(len(self._fitted_parameter_names)))
        return _formulas.rates_at(self._settings, log_t, *terms)

    def _cumulative_hazard(self, params: Any, times: Any) -> Any:
        return self._rates(params, _formulas.logs_of(times)).cumulative

    def _survival_function(self, params: Any, times: Any) -> Any:
        return _formulas.survival(self._cumulative_hazard(params, times), times)

    def _log_hazard(self, params: Any, times: Any) -> Any:
        return self._rates(params, _formulas.logs_of(times)).log_hazard

    def _hazard(self, params: Any, times: Any) -> Any:
        with np.errstate(over="ignore"):
            return anp.exp(self._log_hazard(params, times))

    def _density(self, params: Any, times: Any) -> Any:
        cumulative, log_hazard = self._rates(params, _formulas.logs_of(times))
        with np.errstate(over="ignore"):
            return anp.exp(log_hazard - cumulative)

    def _log_1m_sf(self, params: Any, times: Any) -> Any:
        return anp.log(-anp.expm1(-self._cumulative_hazard(params, times)))

    def _create_initial_point(self, Ts: Any, E: Any, entry: Any, weights: Any) -> Array:
        cores = core_fits(self._settings, None, Ts, E, entry, weights)
        self._cores = [fit_of(core).fit for core in cores]
        self._compare_to_values = self._cores[0].estimates.null
        return self._cores[0].estimates.value

    def _fit_model(
        self,
        Ts: Any,
        E: Any,
        entry: Any,
        weights: Any,
        fit_options: Any,
        show_progress: bool = True,
    ) -> tuple[Array, float, Array]:
        (core, *others), terms = self.__dict__.pop("_cores"), self._terms()
        start, self._reference = core.estimates.value, core.median_time
        ranges = np.array([RANGES.get(term, (-np.inf, np.inf)) for term in terms]).T
        starts = [start, np.asarray(self._initial_values, dtype=np.float64)]
        if fit_options:
            # These are options of SciPy's optimiser, so lifelines' own fit takes them.
            self._bounds = [tuple(None if np.isinf(b) else b for b in pair) for pair in ranges.T]
            starts[1] = super()._fit_model(Ts, E, entry, weights, fit_options, show_progress)[0]
        kind = CensoringType.str_censoring_type(self)
        loss = getattr(self, f"_negative_log_likelihood_{kind}_censoring")
        starts = starts[:1] if np.array_equal(starts[0], starts[1]) else starts
        if kind == "right" and len(starts) == 1:
            status, covariance = core.estimates.status, np.nan_to_num(core.estimates.covariance)
            value, known = core.statistics["log_likelihood"], (status == FIXED, status == UNKNOWN)
            found = Maximum(start, value, covariance, *known, core.converged)
        else:
            unit = np.where(np.array(terms) == "(rho)", 1.0 / self._reference, 1.0)
            starts += [other.estimates.value for other in others]
            found = finish(
                lambda x: loss(x, Ts, E, entry, weights), starts, unit, ranges, weights.sum()
            )
        self._maximum = found
        if show_progress:
            print(f"log-likelihood: {found.log_likelihood:.4f}")
        # lifelines inverts this, and `_fit` then puts the real covariance in its place.
        return found.parameters, found.log_likelihood, np.eye(len(terms))

    def _fit(self, *args: Any, **kwargs: Any) -> Any:
        super()._fit(*args, **kwargs)
        found = self.__dict__.pop("_maximum")
        # A parameter on its bound adds nothing to the bands. An unknown one leaves them unknown.
        covariance = np.where(found.unknown | found.unknown[:, None], np.nan, found.covariance)
        self.variance_matrix_.iloc[:, :] = covariance
        self._covariance = np.where(found.fixed | found.fixed[:, None], np.nan, covariance)
        self._hessian_, self._converged = np.linalg.pinv(found.covariance), found.converged
        return self

    @property
    def AIC_(self) -> float:
        """Akaike's criterion; NaN if the fit did not converge."""
        return super().AIC_ if self._converged else np.nan

    @property
    def BIC_(self) -> float:
        """The Bayesian criterion, with the total weight as the size of the sample."""
        return float(self.AIC_ + len(self._fitted_parameters_) * (np.log(self._totals().sum()) - 2))

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Any = None, **kwargs: Any
    ) -> None:
        """As in lifelines, with or without the training rows."""
        ParametricUnivariateFitter.print_summary(
            self._counted(), decimals, style, columns, **kwargs
        )

    def __skcr_without_training_data__(self) -> Self:
        other = self._without_rows()
        for name in _CURVES:
            curve = getattr(other, f"{name}_at_times")(other.timeline)
            setattr(other, f"{name}_", curve.to_frame())
        return deepcopy(other)

    def _compute_standard_errors(self) -> pd.DataFrame:
        se = np.sqrt(np.diag(self._covariance))
        return pd.DataFrame([se], index=["se"], columns=self._fitted_parameter_names)

    def _time_at(self, levels: Array) -> Array:
        fitted = self._fitted_parameters_
        return time_at(
            lambda _, log_t: self._rates(fitted, log_t).cumulative, levels, self._reference
        )

    def percentile(self, p: Any) -> Any:
        """The time at which survival falls to `p`; inf if the cured fraction is at least `p`."""
        times = self._time_at(survival_levels(p))
        return float(times[0]) if np.ndim(p) == 0 else times

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time still to go, at each time of the timeline; inf where there is none."""
        so_far = self._cumulative_hazard(self._fitted_parameters_, self.timeline)
        name = f"{self.label} - Conditional median duration remaining to event"
        return pd.DataFrame(
            {name: self._time_at(so_far + np.log(2.0)) - self.timeline}, self.timeline
        )


class GompertzFitter(_Univariate):
    """The Gompertz distribution, H(t) = κ (exp(ρt) − 1) / ρ, with a cured fraction if ρ < 0.

    Its parameters are ``log_kappa_`` and ``rho_``.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import GompertzFitter
    >>> y = skcr.datasets.load_melanoma().target
    >>> GompertzFitter().fit(y["time"], y["event"] == 1).percentile(0.1)
    inf
    """

    _settings: ClassVar = {"baseline": "gompertz"}
    _fitted_parameter_names: ClassVar = ["log_kappa_", "rho_"]


class Gompertz3Fitter(_Univariate):
    """The Gompertz family whose hazard can peak: h(t) = κ exp(ρt − η exp(ρt)).

    Its parameters are ``log_kappa_``, ``rho_`` and ``eta_``. Distant values of them give like
    curves, so their intervals may be too narrow.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import Gompertz3Fitter
    >>> y = skcr.datasets.load_melanoma().target
    >>> fitter = Gompertz3Fitter().fit(y["time"], y["event"] == 1)
    >>> fitter.survival_function_at_times([2, 5]).round(2).tolist()
    [0.92, 0.76]
    """

    _settings: ClassVar = {"baseline": "gompertz3"}
    _fitted_parameter_names: ClassVar = ["log_kappa_", "rho_", "eta_"]


class Gompertz4Fitter(_Univariate):
    """The four-parameter family H(t) = θ² ((1 + G(t)/θ)^α − 1) / α, with G the Gompertz H.

    Its parameters are ``log_kappa_``, ``rho_``, ``alpha_`` and ``log_theta_``. The maximum is often
    on a ridge, and those that run off along it have NaN as their standard error. The intervals of
    the others may be too narrow.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import Gompertz4Fitter
    >>> y = skcr.datasets.load_melanoma().target
    >>> fitter = Gompertz4Fitter().fit(y["time"], y["event"] == 1)
    >>> fitter.survival_function_at_times([2, 5]).round(2).tolist()
    [0.9, 0.77]
    """

    _settings: ClassVar = {"baseline": "gompertz4"}
    _fitted_parameter_names: ClassVar = ["log_kappa_", "rho_", "alpha_", "log_theta_"]


class OddsRateFitter(_Univariate):
    """S(t) = (1 + c (t/λ)^φ)^(−1/c), which is Weibull at c = 0 and log-logistic at c = 1.

    Its parameters are ``log_scale_``, ``shape_`` and ``link_``.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import OddsRateFitter
    >>> y = skcr.datasets.load_melanoma().target
    >>> fitter = OddsRateFitter().fit(y["time"], y["event"] == 1)
    >>> fitter.survival_function_at_times([2, 5]).round(2).tolist()
    [0.92, 0.77]
    """

    _settings: ClassVar = {"baseline": "weibull", "link": "estimate"}
    _fitted_parameter_names: ClassVar = ["log_scale_", "shape_", "link_"]
