"""Simulated competing risks, whose true curves are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from sklearn.utils import Bunch

from skcr._common import Array, check_count, check_number, generator
from skcr.targets._build import check_cause_count, make_target
from skcr.targets._vectors import as_times


@dataclass(frozen=True)
class _Truth:
    """The true curves, as a function of X and times."""

    coef: Array
    shape: float

    def rates(self, X: Any) -> Array:
        share = 1.0 / np.arange(1, len(self.coef) + 1)
        return share / share.sum() * np.exp(np.asarray(X, dtype=np.float64) @ self.coef.T)

    def __call__(self, X: Any, times: Any) -> Array:
        rates = self.rates(X)[:, :, None]
        whole = rates.sum(axis=1, keepdims=True)
        free = np.exp(-whole * as_times(times) ** self.shape)
        return np.concatenate([free, rates / whole * (1.0 - free)], axis=1)


def make_competing_risks(
    n_samples: int = 1000,
    *,
    n_features: int = 5,
    n_causes: int = 2,
    censoring: float = 0.3,
    effect: float = 0.5,
    shape: float = 1.0,
    return_X_y: bool = False,
    random_state: Any = None,
) -> Any:
    """Simulate competing risks with proportional cause-specific hazards.

    Cause k has the cumulative hazard a_k · t^shape · exp(xβ_k), where a_k is proportional to 1/k
    and they add up to 1. The columns are standard normal, and censoring is independent and uniform.

    Parameters
    ----------
    n_samples : int, default=1000
    n_features : int, default=5
    n_causes : int, default=2
    censoring : float, default=0.3
        The expected share of censored rows.
    effect : float, default=0.5
        The standard deviation of each xβ_k. The direction of β_k is random.
    shape : float, default=1
    return_X_y : bool, default=False
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    Bunch
        With ``data``, ``target``, ``uncensored`` (the target before censoring), ``coef`` of shape
        (K, n_features), and ``cumulative_incidence(X, times)``, the true curves of shape
        (n, K + 1, T).

    Examples
    --------
    >>> from skcr.datasets import make_competing_risks
    >>> data = make_competing_risks(200, random_state=0)
    >>> data.cumulative_incidence(data.data, [0.5, 1]).shape
    (200, 3, 2)
    """
    size = check_count("n_samples", n_samples, 1), check_count("n_features", n_features, 1)
    check_cause_count(check_count("n_causes", n_causes, 1))
    check_number("censoring", censoring, 0.0, 0.99)
    random = generator(random_state)
    coef = random.standard_normal((n_causes, n_features))
    coef *= check_number("effect", effect, 0.0) / np.linalg.norm(coef, axis=1, keepdims=True)
    truth = _Truth(coef, check_number("shape", shape, 0.0, strict=True))
    X = random.standard_normal(size)
    running = np.cumsum(truth.rates(X), axis=1)
    time = (random.standard_exponential(n_samples) / running[:, -1]) ** (1.0 / shape)
    cause = 1 + (running < random.uniform(size=(n_samples, 1)) * running[:, -1:]).sum(axis=1)
    end = np.full(n_samples, np.inf)
    if censoring:
        log_last = brentq(lambda v: np.minimum(time / np.exp(v), 1.0).mean() - censoring, -700, 700)
        end = random.uniform(size=n_samples) * np.exp(log_last)
    target = make_target(time=np.minimum(time, end), event=cause * (time <= end))
    if return_X_y:
        return X, target
    uncensored = make_target(time=time, event=cause)
    return Bunch(
        data=X, target=target, uncensored=uncensored, coef=coef, cumulative_incidence=truth
    )
