"""Read the rows of a path once, and choose the kind of path that an estimator has."""

from typing import Any

import numpy as np

from skcr.estimators._base import estimate, problem_on, read_data, with_settings
from skcr.estimators._parametric_path import ParametricPath
from skcr.estimators._paths import CensoringPath, GEEPath, HazardPath, Path
from skcr.estimators._pseudo_gee import GEEProblem, PseudoObservationGEE
from skcr.estimators._semiparametric import PartialProblem
from skcr.results._fit import Fit


def path_of(model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Path:
    """The path of a penalised estimator on some rows. Its own `alpha` plays no part."""
    unit = with_settings(model, alpha=1.0)
    with np.errstate(all="ignore"):
        data = read_data(unit, X, y, sample_weight, cluster)
        gee = isinstance(model, PseudoObservationGEE)
        problem = GEEProblem.of(unit, data) if gee else problem_on(unit, data)

    def afresh(alpha: float) -> Fit:
        own = with_settings(model, alpha=alpha)
        with np.errstate(all="ignore"):
            return estimate(own, data if alpha else read_data(own, X, y, sample_weight, cluster))

    if isinstance(problem, PartialProblem):
        if problem.specification.settings.get("censoring") == "cox":
            return CensoringPath(problem, afresh, data)
        return HazardPath(problem, afresh)
    return (GEEPath if gee else ParametricPath)(problem, afresh)
