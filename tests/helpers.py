"""What many tests share: every estimator, data for each, and the published formulas."""

import importlib.util
import inspect
import warnings

import mpmath
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

import skcr
from skcr.estimators._base import supports_of

ESTIMATORS = [
    cls for _, cls in inspect.getmembers(skcr, inspect.isclass) if issubclass(cls, BaseEstimator)
]
RISK_MODELS = [cls for cls in ESTIMATORS if "cause" in inspect.signature(cls).parameters]
REGRESSIONS = [cls for cls in ESTIMATORS if "alpha" in inspect.signature(cls).parameters]
PARAMETRIC = [cls for cls in ESTIMATORS if hasattr(cls, "sample")]
WRAPPERS = [cls for cls in ESTIMATORS if "estimator" in inspect.signature(cls).parameters]
WITH_INTERVALS = [cls for cls in ESTIMATORS if supports_of(cls).intervals]
TIMES = np.array([0.2, 0.6, 1.2])


def each(classes):
    return pytest.mark.parametrize("cls", classes, ids=lambda cls: cls.__name__)


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason=f"needs {module}")


def one_warning(function, match):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function()
    assert [match in str(warning.message) for warning in caught] == [True]
    return result


def make(cls, **parameters):
    """An instance that fits quickly, and for which a weight is exactly a repeated row."""
    defaults = {
        skcr.CauseSpecificCox: {"ties": "breslow"},
        skcr.CauseSpecificBoosting: {"random_state": 0, "n_estimators": 20},
        skcr.ShenThallMultistate: {"link": "logit"},
        skcr.PseudoObservationRegressor: {"estimator": LinearRegression()},
    }.get(cls, {})
    if cls is skcr.CauseSpecificBoosting:
        pytest.importorskip("lightgbm")
    if cls is skcr.CauseSpecificLearner:
        linear_model = pytest.importorskip("sksurv.linear_model")
        defaults = {"estimator": linear_model.CoxPHSurvivalAnalysis(alpha=1e-8, tol=1e-14)}
    return cls(**defaults | parameters)


def target(cls, time, event, **more):
    """A target of the kind that `cls` takes, from first events with the causes 1 and 2."""
    time, event = np.asarray(time), np.asarray(event)
    # What follows the first event is a fixed function of the row, so that it moves with the row.
    noise = np.modf(time / np.max(time) * 9973)[0]
    if cls is skcr.ShenThallMultistate:
        ill = event == 1
        return skcr.make_multistate_target(
            event=ill * 1,
            time=time,
            death=(event == 2) | (ill & (np.modf(noise * 97)[0] < 0.7)),
            death_time=time + ill * (0.02 + noise**2) * np.max(time) / 2,
        )
    if cls is skcr.PlackettDale:
        return skcr.make_multivariate_target(
            event=np.column_stack([event > 0, np.modf(noise * 97)[0] < 0.7]),
            time=np.column_stack([time, time / 4 + (0.02 + noise**2) * np.max(time) / 2]),
        )
    return skcr.make_target(time=time, event=event, **more)


def first_events(n=240, seed=0):
    X, y = skcr.datasets.make_competing_risks(
        n, n_features=2, censoring=0.45, random_state=seed, return_X_y=True
    )
    return pd.DataFrame(X, columns=["b", "a"]), y["time"], y["event"]


def problem(cls, n=240, seed=0):
    X, time, event = first_events(n, seed)
    return X, target(cls, time, event)


def curves(model, X, times=TIMES):
    if isinstance(model, skcr.PlackettDale):
        return model.predict_survival_function(X, times)
    return model.predict_cumulative_incidence(X, times)


def standard_errors(model, X, times):
    """The standard errors behind `predict_interval`, from an interval too short to be curved."""
    lower, upper = model.predict_interval(X, times, level=1e-5)
    return (upper - lower) / (1e-5 * np.sqrt(2 * np.pi))


def influence_errors(model, X, y, subjects, times, weight=None, **fit):
    """Sandwich standard errors by brute force: nudge each row's weight, and refit."""
    weight = np.ones(len(y)) if weight is None else np.asarray(weight, dtype=float)

    def nudged(row, step):
        changed = weight + step * weight * (np.arange(len(y)) == row)
        return curves(model.fit(X, y, sample_weight=changed, **fit), subjects, times)

    influence = np.array([(nudged(i, 1e-4) - nudged(i, -1e-4)) / 2e-4 for i in range(len(y))])
    return np.sqrt((influence**2).sum(axis=0))


def published_baseline(terms, t):
    """H(t) as the sources print it, in mpmath, from a part's reported terms."""
    p = {name.strip("()"): mpmath.mpf(value) for name, value in terms.items()}
    if "log_scale" in p:
        return (t / mpmath.exp(p["log_scale"])) ** p.get("shape", 1)
    kappa, rho = mpmath.exp(p["log_kappa"]), p["rho"]
    if "eta" in p:
        eta = p["eta"]
        return kappa / (rho * eta) * (mpmath.exp(-eta) - mpmath.exp(-eta * mpmath.exp(rho * t)))
    gompertz = kappa * mpmath.expm1(rho * t) / rho
    if "alpha" not in p:
        return gompertz
    theta = mpmath.exp(p["log_theta"])
    return theta**2 / p["alpha"] * ((1 + gompertz / theta) ** p["alpha"] - 1)


def published_survival(model, part, x, c=0.0):
    """S(t | x) as a function, in mpmath. `x` maps columns to values; `c` is the link, if fixed."""
    terms = model.params_[part]
    c = terms.get("(link)", c)
    risk = mpmath.exp(sum(terms[name] * value for name, value in x.items()))

    def survival(t):
        hazard = published_baseline(terms, mpmath.mpf(t)) * risk
        return (1 + c * hazard) ** (-1 / mpmath.mpf(c)) if c else mpmath.exp(-hazard)

    return survival


def density(survival, t):
    return -mpmath.diff(survival, t, h=mpmath.mpf(t) * 1e-12)


mpmath.mp.dps = 40
