"""The table of a copula's parameters, with their rank correlations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skcr._common import check_number
from skcr.distributions._pairs import PairCopula
from skcr.estimators._parametric import Association
from skcr.estimators._regression import by_part
from skcr.results._estimates import ASSOCIATION
from skcr.results._fit import Fit


def is_estimated(setting: Any) -> bool:
    if isinstance(setting, str) and setting != "estimate":
        raise ValueError(f"association={setting!r} is not known. Use 'estimate' or a number.")
    return isinstance(setting, str)


def pair_associations(
    setting: Any, keys: list[Any], parts: list[Any], copula: PairCopula, held: list[str]
) -> list[Association]:
    """From "estimate", one value, one value for each of `keys`, or a dict by key."""
    if isinstance(setting, list | tuple | np.ndarray):
        if len(setting) != len(keys):
            raise ValueError(f"association has {len(setting)} values, and needs {len(keys)}.")
        values = list(setting)
    else:
        values = by_part(setting, keys, "association", "estimate")
    low, high = (float(copula.report(bound)) for bound in (copula.shape.lower, copula.shape.upper))
    associations = []
    for part, value, code in zip(parts, values, held, strict=True):
        given = not is_estimated(value)
        fixed = copula.parameter(check_number("association", value, low, high)) if given else None
        associations.append(
            Association(part, copula.shape, copula.term, copula.report, fixed, code)
        )
    return associations


def association_table(
    fit: Fit,
    parts: list[Any],
    kendall_tau: Callable[[float], float],
    spearman_rho: Callable[[float], float],
    level: float,
) -> pd.DataFrame:
    """One row for each of `parts`. Both correlations rise with the parameter, so limits map."""
    table = fit.summary(level)
    table = table[table.index.get_level_values("term") == ASSOCIATION].droplevel("term")
    table = table.reindex(pd.Index(parts, name="part"))
    for part, term, value in fit.regression().fixed:
        if term == ASSOCIATION:
            table.loc[part, ["estimate", "note"]] = value, "fixed, not estimated"
    out = table[["estimate", "se", "lower", "upper"]].copy()
    for name, short, correlation in (
        ("kendall_tau", "tau", kendall_tau),
        ("spearman_rho", "rho", spearman_rho),
    ):
        columns = {name: "estimate", f"{short}_lower": "lower", f"{short}_upper": "upper"}
        for column, source in columns.items():
            values = table[source].clip(upper=1e12)
            out[column] = [np.nan if np.isnan(v) else correlation(float(v)) for v in values]
    return out.join(table[["z", "p", "note"]])
