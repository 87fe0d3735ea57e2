"""A fitter's formula as the first step of a pipeline, which is how skcr's tools take a fitter."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator

from skcr.lifelines._covariates import Covariates
from skcr.lifelines._frames import as_frame


class FormulaStep(BaseEstimator):
    """From a frame to the estimator's columns.

    It keeps the knots, centres and levels of the fitter's own fit, so that a coefficient has one
    meaning in every resample. `fitter_of` takes a refitted estimator to a fitter that holds it.
    """

    def __init__(self, covariates: Covariates, fitter_of: Callable[[Any], Any]) -> None:
        self.covariates, self.fitter_of = covariates, fitter_of

    def __sklearn_clone__(self) -> Self:
        return copy(self)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __skcr_formula__(self) -> Self:
        return self

    def terms_of(self, name: Any) -> list[Any]:
        return self.covariates.terms_of(name)

    def dummies(self) -> dict[str, tuple[str, str, str]]:
        return self.covariates.dummies()

    def fit(self, X: Any, y: Any = None) -> Self:
        return self

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame | None:
        return self.covariates(pd.DataFrame() if X is None else as_frame(X))

    def transform(self, X: Any) -> pd.DataFrame:
        return self.covariates.for_rows(as_frame(X))
