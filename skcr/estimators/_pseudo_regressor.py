"""Any scikit-learn regressor, fitted to pseudo-observations."""

from dataclasses import field, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from skcr._common import Array
from skcr._public import record
from skcr.data._columns import Rows
from skcr.data._read import Data
from skcr.data._supports import Supports
from skcr.diagnostics._codes import Diagnostic
from skcr.estimators._base import FromFit, RiskEstimator
from skcr.estimators._docs import estimator
from skcr.estimators._wrapping import Trainer, checked_rows, disagreements, with_input_tags
from skcr.nonparametric._pseudo import jackknife
from skcr.results._fit import Fit
from skcr.results._learner_table import LearnerTable, explaining, learner_table
from skcr.results._pseudo_curves import PseudoCurves, PseudoTimes
from skcr.targets._vectors import thin


@record("regressor_curves")
class RegressorCurves(PseudoCurves):
    """A regressor for each cause and own time, and the names of its columns if `X` had any."""

    regressors: list[list[Any]]
    names: list[str] | None
    table: LearnerTable | None = None

    def fitted_values(self, rows: Rows) -> Array:
        fitted = np.tile(self.own.marginal_at(), (len(rows), 1, 1))
        for k, j in np.ndindex(fitted.shape[1:]):
            if (regressor := self.regressors[k][j]) is not None:
                with explaining(regressor, rows):
                    X = learner_table(rows, self.names, self.table)
                    fitted[:, k, j] = np.ravel(regressor.predict(X))
                    if np.isnan(fitted[:, k, j]).any():
                        name = type(regressor).__name__
                        raise ValueError(f"{name} predicted NaN. Check its fit.")
        return fitted


def _disagreements(curves: RegressorCurves, data: Data, response: Array) -> list[Diagnostic]:
    """The causes whose fitted values do not add up to their pseudo-observations."""
    rows, weight = checked_rows(data.target)
    fitted, response = curves.fitted_values(data.rows.take(rows)), response[rows]
    expected, observed = (np.tensordot(weight, each, 1) for each in (fitted, response))
    spread = (response - observed / weight.sum()) ** 2
    error = np.sqrt(np.tensordot(weight**2, spread, 1))
    return disagreements(data.target.labels, expected, observed, error)


@estimator
class PseudoObservationRegressor(RiskEstimator):
    """Make a competing-risks model of any regressor, by fitting it to pseudo-observations.

    One copy is fitted for each cause and time. Its predictions are cut to [0, 1] and kept from
    falling; between and beyond the times, a curve moves in step with the Aalen–Johansen curve.
    Censoring must not depend on `X`. Risks can add up to more than 1; slice 0 is then 0.

    The regressor decides what `X` may hold: missing values, text and any number of columns.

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

    References
    ----------
    Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for correlated
    pseudo-observations, with applications to multi-state models. Biometrika, 90, 15–27.

    Andersen, P. K. and Pohar Perme, M. (2010). Pseudo-observations in survival analysis.
    Statistical Methods in Medical Research, 19, 71–99.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.PseudoObservationRegressor(DecisionTreeRegressor(max_depth=2), times=[5, 10])
    >>> model.fit(X, y).predict_cumulative_incidence(X[:4]).shape
    (4, 3, 2)
    """

    estimator: Any = field(kw_only=False)
    times: Any = None
    cause: Any = None
    horizon: Any = None
    causes: Any = None

    _supports = Supports(table="learner")

    def __sklearn_tags__(self) -> Any:
        return with_input_tags(super().__sklearn_tags__(), self.estimator)

    def _estimate(self, data: Data) -> Fit:
        if not hasattr(self.estimator, "get_params") or is_classifier(self.estimator):
            raise ValueError(f"estimator must be a scikit-learn regressor; got {self.estimator!r}.")
        own = PseudoTimes.of(data.target, self.times, self.horizon)
        response = jackknife(data.target, own.times)[:, 1:]
        trainer = Trainer(self.estimator, data)
        regressors: list[list[Any]] = [[None] * len(own.times) for _ in data.target.labels]
        for k, j in np.argwhere((own.marginal_at() > 0) & trainer.has_columns):
            regressors[k][j] = trainer.fit(response[:, k, j])
        curves = RegressorCurves(own, regressors, trainer.form.names, trainer.form.table)
        fit = Fit.of(replace(data, columns=trainer.form.columns), curves, times=thin(own.times))
        return fit.with_diagnostics(_disagreements(curves, data, response) * trainer.has_columns)

    estimators_ = FromFit(lambda fit: fit.curves.regressors)
