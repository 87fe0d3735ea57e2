"""Data from known models, drawn from closed forms that share nothing with skcr's own `sample`."""

import numpy as np
from scipy.stats import norm

import skcr


def coefficients(random, n_parts, n_columns):
    beta = random.normal(size=(n_parts, n_columns))
    return 0.5 * beta / np.linalg.norm(beta, axis=1, keepdims=True)


def weibull_time(survival, risk, scale, shape, c=0.0):
    """The inverse of S(t) = (1 + c (t / scale)^shape risk)^(−1/c)."""
    cumulative = (survival**-c - 1) / c if c else -np.log(survival)
    return scale * (cumulative / risk) ** (1 / shape)


def first_event(latent, end):
    """A target from latent times of shape (causes, n)."""
    times = np.vstack([end, latent])
    return skcr.make_target(time=times.min(axis=0), event=times.argmin(axis=0))


def clayton(random, X, beta, association=3.0, kappa=(0.5, 0.3), rho=(0.1, 0.4)):
    """Gompertz margins, joined by a gamma frailty. About a third are censored."""
    frailty = random.gamma(1 / (association - 1), size=len(X))
    cumulative = np.log1p(random.exponential(size=(2, len(X))) / frailty) / (association - 1)
    kappa, rho = np.array(kappa)[:, None], np.array(rho)[:, None]
    latent = np.log1p(rho * cumulative / (kappa * np.exp(beta @ X.T))) / rho
    return first_event(latent, random.uniform(0, 4, len(X)))


# (scale, shape, c) of death, the event, and death after it.
STAGES = ((3.0, 1.2, 1.0), (1.0, 2.0, 2.0), (1.0, 1.5, 0.7))


def shen_thall(random, X, beta, alpha=0.5):
    u, end = random.uniform(size=(3, len(X))), random.uniform(1, 6, len(X))
    tilt = alpha * (2 * u[1] - 1)
    u[2] = 2 * u[2] / (1 - tilt + np.sqrt((1 - tilt) ** 2 + 4 * tilt * u[2]))
    death, event, after = (
        weibull_time(v, r, *s) for v, r, s in zip(u, np.exp(beta @ X.T), STAGES, strict=True)
    )
    ill = event < np.minimum(death, end)
    death = np.where(ill, event + after, death)
    return skcr.make_multistate_target(
        event=ill * 1, time=event, death=death <= end, death_time=np.minimum(death, end)
    )


def plackett_pair(random, n, theta):
    """By bisection on ∂C/∂u."""
    (u, level), low, high = random.uniform(size=(2, n)), np.zeros(n), np.ones(n)
    for _ in range(45):
        v = (low + high) / 2
        s = 1 + (theta - 1) * (u + v)
        below = (
            1 - (s - 2 * theta * v) / np.sqrt(s**2 - 4 * theta * (theta - 1) * u * v)
        ) / 2 < level
        low, high = np.where(below, v, low), np.where(below, high, v)
    return np.array([u, v])


def outcomes(random, X, beta, survival):
    """Weibull margins of scale 1 and shape 1.3 for given survival values, censored together."""
    times, end = weibull_time(survival, np.exp(beta @ X.T), 1.0, 1.3), random.uniform(0, 3, len(X))
    return skcr.make_multivariate_target(event=(times <= end).T, time=np.minimum(times, end).T)


def plackett_dale(random, X, beta, theta=4.0):
    """Two outcomes follow Plackett's copula. More share a normal factor, with correlation 0.5."""
    if len(beta) == 2:
        return outcomes(random, X, beta, plackett_pair(random, len(X), theta))
    normal = (random.normal(size=(len(beta), len(X))) + random.normal(size=len(X))) / np.sqrt(2)
    return outcomes(random, X, beta, norm.cdf(normal))


def data_for(name, n_rows, n_columns=10, n_outcomes=2):
    """`X` and a target that suits the estimator called `name`."""
    draw, n_parts = {
        "ClaytonJointCR": (clayton, 2),
        "ShenThallMultistate": (shen_thall, 3),
        "PlackettDale": (plackett_dale, n_outcomes),
    }.get(name, (None, 2))
    if draw is None:
        return skcr.datasets.make_competing_risks(
            n_rows, n_features=n_columns, censoring=1 / 3, random_state=0, return_X_y=True
        )
    random = np.random.default_rng(0)
    beta, X = coefficients(random, n_parts, n_columns), random.normal(size=(n_rows, n_columns))
    return X, draw(random, X, beta)
