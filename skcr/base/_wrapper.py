"""What the two estimators that wrap another library's model share."""

from typing import Any

import pandas as pd
from sklearn.utils.validation import has_fit_parameter

from skcr._common import Array
from skcr._composition import fit_keywords
from skcr.base._estimator import Training
from skcr.base._risks import RiskModel


class Wrapper(RiskModel):
    """Fits copies of `estimator`, which see `X` in its own units, with categories as dummies."""

    estimator: Any
    _standardises = False

    def _check_cluster(self, data: Training) -> None:
        if data.sampling.cluster is not None:
            raise ValueError(
                f"{type(self).__name__} has no standard errors for cluster= to change. Pass "
                "cluster= to skcr.inference.bootstrap."
            )

    def _features(self, design: Array) -> Any:
        """A frame if `X` was one, so that an inner pipeline can pick columns by name."""
        if hasattr(self, "feature_names_in_"):
            return pd.DataFrame(design, columns=self._columns.design_names())
        return design

    def _weight_keywords(self, weight: Array) -> dict[str, Any]:
        """The keywords that take the weights to a scikit-learn estimator."""
        if (weight == 1).all():
            return {}
        inner = self.estimator
        while hasattr(inner, "steps") or hasattr(inner, "refit"):
            inner = inner.steps[-1][1] if hasattr(inner, "steps") else inner.estimator
        if not has_fit_parameter(inner, "sample_weight"):
            raise ValueError(
                f"{type(inner).__name__} cannot take sample_weight. Repeat the rows, or choose "
                "an estimator that takes weights."
            )
        return fit_keywords(self.estimator, sample_weight=weight)
