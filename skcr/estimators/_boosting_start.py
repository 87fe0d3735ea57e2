"""Where boosting starts: an additive Cox model for each fold, with ridge penalties by the folds."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax, xlogy

from skcr._arrays import divide
from skcr._common import Array
from skcr.estimators._boosting_sample import EVIDENCE, Sample
from skcr.results._boosted_curves import MAX_LOG_RISK

# Ridge penalties are the precisions of normal priors on log hazard ratios. From strong to weak,
# these are for the lines and indicators; the smooth terms have each multiple of them in turn.
# The first multiple leaves nothing of those.
_PENALTIES = 3.0 ** np.arange(8, -1, -1)
_SMOOTH_FACTORS = (1e6, 10.0, 1.0)
# A path ends when its cross-validated log-likelihood has fallen this far below its best.
_HOPELESS = 2.0
# The slope of the log-likelihood, per standard error of a coefficient, at which a fit stops.
_TOLERANCE = 0.01


def _partial_likelihood(sample: Sample, weight: Array, linear: Array) -> tuple[float, Array]:
    """With Breslow's ties; and its derivatives by the rows' linear predictors."""
    linear = np.clip(linear, -MAX_LOG_RISK, MAX_LOG_RISK)
    risk, failures, failed = (
        weight * np.exp(linear),
        sample.failures(weight),
        weight * sample.failed,
    )
    at_risk = sample.at_risk(risk)
    value = failed @ linear - xlogy(failures, at_risk).sum()
    return float(value), failed - risk * sample.exposure(divide(failures, at_risk))


def _ridge(
    sample: Sample, terms: Array, weight: Array, penalty: Array, information: Array, start: Array
) -> Array:
    """Maximise without a Hessian, so that a table may have more columns than rows."""
    step = 1.0 / np.sqrt(information + penalty)

    def loss(scaled: Array) -> tuple[float, Array]:
        coef = scaled * step
        value, slope = _partial_likelihood(sample, weight, terms @ coef)
        return penalty @ coef**2 / 2 - value, (penalty * coef - slope @ terms) * step

    options = {"gtol": _TOLERANCE, "ftol": 0.0, "maxiter": 200}
    return minimize(loss, start / step, jac=True, method="L-BFGS-B", options=options).x * step


def additive_cox(sample: Sample, terms: Array, smooth: Array) -> Array:
    """Coefficients of shape (folds + 1, terms) for centred `terms`: fitted without each fold,
    and then to all rows.

    The penalties are judged by Verweij and van Houwelingen's cross-validated partial likelihood.
    The fits are averaged with that likelihood as their weight, which is steadier than the best.
    """
    weights = [sample.weight * (sample.fold != fold) for fold in range(sample.n_folds + 1)]
    expected = sample.weight * sample.exposure(sample.breslow(np.zeros(len(terms))))
    information = np.einsum("i,ij,ij->j", expected, terms, terms)

    def held_out(coef: Array, weight: Array) -> float:
        linear = terms @ coef
        whole, trained = (
            _partial_likelihood(sample, w, linear)[0] for w in (sample.weight, weight)
        )
        return whole - trained

    fits = [np.zeros((len(weights), terms.shape[1]))]
    scores = [sum(map(held_out, fits[0], weights))]
    for factor in _SMOOTH_FACTORS if smooth.any() else _SMOOTH_FACTORS[:1]:
        coefs, best = fits[0], -np.inf
        handicap = EVIDENCE * (factor != _SMOOTH_FACTORS[0])
        for level in _PENALTIES:
            penalty = level * np.where(smooth, factor, 1.0)
            pairs = zip(weights, coefs, strict=True)
            coefs = np.array([_ridge(sample, terms, w, penalty, information, c) for w, c in pairs])
            fits.append(coefs)
            scores.append(sum(map(held_out, coefs, weights)) - handicap)
            if scores[-1] < (best := max(best, scores[-1])) - _HOPELESS:
                break
    return np.tensordot(softmax(scores), fits, 1)
