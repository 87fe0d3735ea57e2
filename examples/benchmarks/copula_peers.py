"""The three copula likelihoods written directly, for autograd and SciPy's L-BFGS-B."""

import autograd.numpy as anp
import numpy as np
from autograd import hessian, jacobian, value_and_grad
from scipy.optimize import minimize


def maximise(rows, start, bounds, sandwich=False):
    """The log-likelihood and the standard errors, from one start."""

    def loss(x):
        return -anp.mean(rows(x))

    options = {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 5000}
    with np.errstate(all="ignore"):
        found = minimize(
            value_and_grad(loss), start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    n_rows = len(rows(found.x))
    covariance = np.linalg.inv(hessian(loss)(found.x) * n_rows)
    if sandwich:
        # The rows' scores, as the derivative of the weighted score by the weights.
        def score(weight):
            return value_and_grad(lambda x: anp.dot(weight, rows(x)))(found.x)[1]

        influence = covariance @ jacobian(score)(np.ones(n_rows))
        covariance = influence @ influence.T
    return -found.fun * n_rows, np.sqrt(np.abs(np.diag(covariance)))


def clayton(X, y):
    time, width = y["time"], X.shape[1] + 2
    failed = [y["event"] == cause for cause in (1, 2)]

    def rows(x):
        total, bracket, power = 0.0, -1.0, x[-1] - 1
        for own, flag in zip(x[:-1].reshape(2, width), failed, strict=True):
            linear = own[0] + anp.dot(X, own[2:])
            cumulative = anp.exp(linear) * anp.expm1(own[1] * time) / own[1]
            total = total + flag * (linear + own[1] * time + power * cumulative)
            bracket = bracket + anp.exp(power * cumulative)
        return total - (1 + power * y["observed"]) * anp.log(bracket) / power

    start = np.r_[np.tile(np.r_[-1.0, 0.01, np.zeros(width - 2)], 2), 1.5]
    return maximise(rows, start, [(None, None)] * 2 * width + [(1.001, 50)])


def odds_rate(own, X, log_t):
    """−log S and the log hazard of a Weibull margin: intercept, log shape, c and coefficients."""
    linear = own[0] + anp.dot(X, own[3:]) + anp.exp(own[1]) * log_t
    bracket = anp.log1p(own[2] * anp.exp(linear))
    return bracket / own[2], linear + own[1] - log_t - bracket


def shen_thall(X, y):
    width, ill, died = X.shape[1] + 3, y["observed"], y["death"]
    log_t, log_r, later = np.log(y["time"]), np.log((y["death_time"] - y["time"])[ill]), X[ill]

    def rows(x):
        death, first, after = x[:-1].reshape(3, width)
        (a, log_a), (b, log_b) = odds_rate(death, X, log_t), odds_rate(first, X, log_t)
        c, log_c = odds_rate(after, later, log_r)
        tilt, fall = x[-1] * (2 * anp.exp(-b[ill]) - 1), -anp.expm1(-c)
        residual = died[ill] * log_c - c + anp.log1p(tilt * (died[ill] - (1 + died[ill]) * fall))
        return anp.concatenate([(died & ~ill) * log_a + ill * log_b - a - b, residual])

    start = np.r_[np.tile(np.r_[-1.0, 0.0, 0.5, np.zeros(width - 3)], 3), 0.0]
    own = [(None, None), (None, None), (1e-6, None), *[(None, None)] * (width - 3)]
    return maximise(rows, start, own * 3 + [(-1, 1)])


def plackett_dale(X, y):
    width = X.shape[1] + 2
    log_t = [np.log(y["time"][name]) for name in y.dtype["time"].names]
    first, second = (y["event"][name] for name in y.dtype["time"].names)

    def rows(x):
        total, survival, theta = 0.0, [], anp.exp(x[-1])
        for own, when, flag in zip(x[:-1].reshape(2, width), log_t, (first, second), strict=True):
            linear = own[0] + anp.dot(X, own[2:]) + anp.exp(own[1]) * when
            survival.append(anp.exp(-anp.exp(linear)))
            total = total + flag * (linear + own[1] - when - anp.exp(linear))
        u, v = survival
        s = 1 + (theta - 1) * (u + v)
        root = anp.sqrt(s**2 - 4 * theta * (theta - 1) * u * v)
        copula = (
            (~first & ~second) * 2 * theta * u * v / (s + root)
            + (first & ~second) * (1 - (s - 2 * theta * v) / root) / 2
            + (~first & second) * (1 - (s - 2 * theta * u) / root) / 2
            + (first & second) * theta * (1 + (theta - 1) * (u + v - 2 * u * v)) / root**3
        )
        return total + anp.log(copula)

    start = np.r_[np.tile(np.r_[-1.0, np.zeros(width - 1)], 2), 0.0]
    return maximise(rows, start, [(-5, 5)] * len(start), sandwich=True)
