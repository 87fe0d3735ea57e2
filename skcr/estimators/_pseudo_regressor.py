"""Any scikit-learn regressor, fitted to pseudo-observations."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from skcr._common import Array
from skcr.base._design import Rows
from skcr.base._docs import documented
from skcr.base._estimator import Training
from skcr.base._pseudo import PseudoModel
from skcr.base._risks import Predictor
from skcr.base._wrapper import Wrapper


@documented
class PseudoObservationRegressor(Wrapper, PseudoModel):
    """Make a competing-risks model of any regressor, by fitting it to pseudo-observations.

    One copy is fitted for each cause and time. Its predictions are cut to [0, 1] and kept from
    falling; between and beyond the times, a curve moves in step with the Aalen–Johansen curve.
    Censoring must not depend on `X`. Risks can add up to more than 1; slice 0 is then 0.

    Parameters
    ----------
    estimator : scikit-learn regressor
        It should minimise squared error: pseudo-observations are right only on average.
    times : float or array-like, optional
        By default the nine deciles of the event times, and `horizon`.
    %(risks)s

    Attributes
    ----------
    estimators_ : list of K lists
        The copy for each cause and time; None where there was nothing to learn.
    %(risk_attributes)s

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.PseudoObservationRegressor(DecisionTreeRegressor(max_depth=2), times=[5, 10])
    >>> model.fit(X, y).predict_cumulative_incidence(X[:4]).shape
    (4, 3, 2)
    """

    def __init__(
        self,
        estimator: Any,
        *,
        times: Any = None,
        cause: Any = None,
        horizon: Any = None,
        causes: Any = None,
    ) -> None:
        self.estimator = estimator
        self.times = times
        self.cause = cause
        self.horizon = horizon
        self.causes = causes

    def _fit(self, data: Training) -> None:
        if not hasattr(self.estimator, "get_params") or is_classifier(self.estimator):
            raise ValueError(f"estimator must be a scikit-learn regressor; got {self.estimator!r}.")
        self._check_cluster(data)
        response, keywords = (
            self._pseudo_observations(data),
            self._weight_keywords(data.target.weight),
        )
        features, marginal = self._features(data.rows.design), self._marginal_at(self._own_times)
        informative = (marginal > 0) & (data.rows.design.size > 0)
        self.estimators_ = [
            [
                clone(self.estimator).fit(features, response[:, k, j].copy(), **keywords)
                if learn
                else None
                for j, learn in enumerate(by_time)
            ]
            for k, by_time in enumerate(informative)
        ]

    def _incidence(self, times: Array, n_rows: int) -> Predictor:
        blend, marginal = self._blend(times), self._marginal_at(self._own_times)

        def predict(rows: Rows) -> Array:
            fitted, features = np.tile(marginal, (len(rows), 1, 1)), self._features(rows.design)
            for k, copies in enumerate(self.estimators_):
                for j, copy in enumerate(copies):
                    if copy is not None:
                        fitted[:, k, j] = np.ravel(copy.predict(features))
            if np.isnan(fitted).any():
                raise ValueError(f"{type(self.estimator).__name__} predicted NaN. Check its fit.")
            return self._interpolate(fitted, blend)

        return predict
