"""A regression's coefficients as a reader sees them, for tables and forest plots alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder

from skcr.data._columns import Columns
from skcr.data._periods import PeriodColumns
from skcr.estimators._fine_gray import FineGray
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.results._composition import as_pipeline, fitted, formula_of
from skcr.results._model import Fitted
from skcr.targets._labels import as_list, find

# What a row is: a coefficient with or without an interval, the level that others are compared
# with, or a coefficient whose value means nothing.
ESTIMATE, NO_INTERVAL, REFERENCE, NO_ESTIMATE = (
    "estimate",
    "no interval",
    "reference",
    "no estimate",
)

# The diagnostics after which a coefficient's value is only where the solver stopped.
_MEANINGLESS = ("separation", "runs_off", "flat", "not_converged")
_GEE_MEASURES = {
    "cloglog": "subdistribution hazard ratio",
    "log": "risk ratio",
    "logit": "odds ratio",
    "identity": "risk difference",
}
# From here on a number is written with an exponent; and exp of more than the second is no float.
_LARGE, _LARGEST_LOG = 1e6, 700.0
_RESCALE = "this is for a change of 1 in the column: multiply the column by a power of ten"
_KEEP_UNITS = (SimpleImputer, SelectorMixin, OneHotEncoder)
_NUMBERS = ["estimate", "lower", "upper", "p"]
_REFERENCE_ROW: dict[str, Any] = dict.fromkeys(_NUMBERS, np.nan) | {"estimate": 0.0}
_REFERENCE_ROW |= {"period": "", "kind": REFERENCE, "note": ""}


@dataclass(frozen=True)
class Effects:
    """The `rows` of a table or a forest plot, and what their numbers are.

    Attributes
    ----------
    rows : DataFrame
        In the order to show, with the columns ``part``; ``label``, such as "stage: II (2, 5]", and
        its pieces ``variable``, ``level`` and ``period``, which are "" where there is none;
        ``kind``; ``estimate``, ``lower``, ``upper`` and ``p``; and ``note``. The numbers are those
        of the coefficient and not of its exponential: 0 for a reference, and NaN where unknown.
    measure : str
        What exp(coefficient) is, such as "hazard ratio"; or without `ratio`, the coefficient.
    ratio : bool
    """

    rows: pd.DataFrame
    measure: str
    ratio: bool


def _measure(model: Fitted, parts: list[Any]) -> str:
    specification = model.fit.regression()
    if "link" in specification.settings:
        return _GEE_MEASURES[specification.settings["link"]]
    direct = isinstance(model.estimator, FineGray | GompertzCIF)
    hazard_ratio = "subdistribution hazard ratio" if direct else "hazard ratio"
    if not specification.baselines:
        return hazard_ratio
    fixed = {part: value for part, term, value in specification.fixed if term == "(link)"}
    links = {fixed.get(part) for part in parts}
    return hazard_ratio if links == {0} else "odds ratio" if links == {1} else "exp(coefficient)"


def _transformers(model: Any, estimator: Any) -> list[Any]:
    """The fitted steps that `X` goes through on its way to `estimator`."""
    steps: list[Any] = []
    while (model := as_pipeline(model)) is not estimator:
        if isinstance(model, Pipeline) or hasattr(model, "named_steps"):
            steps += [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
            model = model.steps[-1][1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "get_support"):
            steps, model = [*steps, model], model.estimator_
        else:
            model = model.estimator
    return steps


def _variable_names(columns: Columns, steps: list[Any]) -> list[str]:
    """The names of the columns, from the transformers if those handed over a bare array."""
    if columns.named or not steps:
        return columns.names
    names = None
    try:
        for step in steps:
            names = step.get_feature_names_out(names)
    except (AttributeError, ValueError):  # A step does not know what it gives.
        return columns.names
    distinct = list(dict.fromkeys(map(str, as_list(names))))
    return distinct if len(distinct) == len(columns.names) else columns.names


def _without_periods(columns: Columns) -> list[str]:
    """For each column of the design, its name without its period."""
    if not isinstance(columns, PeriodColumns):
        return columns.design_names()
    names = columns.constant.design_names()
    return [names[each] for each in columns.repeats]


def _coefficients(model: Fitted, level: float) -> dict[Any, dict[str, list[dict[str, Any]]]]:
    """By part and by the name of a coded column, its coefficients: one for each period."""
    fit, estimates = model.fit, model.fit.estimates
    summary, unknown = fit.summary(level), estimates.held.copy()
    for found in fit.diagnostics:
        unknown[estimates.rows(found) if found.code in _MEANINGLESS else []] = True
    coded = dict(zip(fit.columns.design_names(), _without_periods(fit.columns), strict=True))
    out: dict[Any, dict[str, list[dict[str, Any]]]] = {}
    numbers, notes = summary[_NUMBERS].to_numpy(), summary["note"].to_numpy()
    for row in np.flatnonzero(estimates.column >= 0):
        term = coded[estimates.terms[row]]
        period = estimates.terms[row].removeprefix(term).strip()
        values = np.full(len(_NUMBERS), np.nan) if unknown[row] else numbers[row]
        kind = (
            NO_ESTIMATE if unknown[row] else ESTIMATE if np.isfinite(values).all() else NO_INTERVAL
        )
        entry = dict(zip(_NUMBERS, values, strict=True), period=period, kind=kind, note=notes[row])
        out.setdefault(estimates.parts[row], {}).setdefault(term, []).append(entry)
    return out


def _number_row(entry: dict[str, Any], units: str) -> dict[str, Any]:
    """The row of a numeric column, with a note on its `units` if they make it hard to read."""
    extreme = abs(entry["estimate"]) > np.log(_LARGE)
    notes = entry["note"], units, _RESCALE if extreme else ""
    return entry | {"level": "", "note": "; ".join(filter(None, notes))}


def _level_rows(
    name: str, levels: list[Any], shares: list[float], own: dict[str, list[dict[str, Any]]]
) -> list[dict[str, Any]]:
    """The rows of a category, whose levels have these `shares` of the training rows."""
    blank = dict.fromkeys(_NUMBERS, np.nan) | {"period": ""}
    reference = int(np.argmax(np.array(shares) > 1e-12))
    rows = []
    for place, value in enumerate(levels):
        entries = own.get(f"{name}_{value}") if place else None
        if shares[place] <= 1e-12:
            entries = [blank | {"kind": NO_ESTIMATE, "note": "this level has no training rows"}]
        elif place == reference or entries is None:
            entries = [_REFERENCE_ROW]
        rows += [entry | {"level": str(value)} for entry in entries]
    return rows


def effects(model: Any, *, cause: Any = None, level: float = 0.95) -> Effects:
    """The coefficients of a fitted regression, pipeline or search, with its reference levels.

    `cause` is one part of the model, or a list of them; by default all.
    """
    inner = fitted(model)[0]
    fit, columns = inner.fit, inner.fit.columns
    if not (fit.estimates.column >= 0).any():
        raise ValueError(
            f"This {inner.name} has no coefficients to show. Fit a regression with covariates."
        )
    parts = fit.regression().parts
    if cause is not None:
        parts = [parts[find(each, parts, "cause", "parts of the model")] for each in as_list(cause)]
    steps, by_part = _transformers(model, inner.estimator), _coefficients(inner, level)
    # A formula's terms say in their names what they are.
    formula = formula_of(model)
    steps, compared = (steps, {}) if formula is None else ([], formula.dummies())
    rescaling = [type(step).__name__ for step in steps if not isinstance(step, _KEEP_UNITS)]
    units = f"per unit of the column after {', '.join(rescaling)}" if rescaling else ""
    variables, rows = _variable_names(columns, steps), []
    means = dict(zip(_without_periods(columns), columns.center, strict=True))
    for part in dict.fromkeys(parts):
        own, begun = by_part.get(part, {}), set()
        for name, variable, levels in zip(columns.names, variables, columns.levels, strict=True):
            dummies = [f"{name}_{value}" for value in (levels or [])[1:]]
            found = []
            if levels is None:
                found = [_number_row(entry, units) for entry in own.get(name, [])]
            elif any(dummy in own for dummy in dummies):
                # A model from a table of parameters has no training rows, and every level counts.
                given = fit.has("given_parameters")
                shares = [1 / len(levels) if given else means[dummy] for dummy in dummies]
                found = _level_rows(name, levels, [1.0 - sum(shares), *shares], own)
            if found and name in compared:
                variable, value, reference = compared[name]
                found = [entry | {"level": value} for entry in found]
                if variable not in begun:
                    found.insert(0, _REFERENCE_ROW | {"level": reference})
                begun.add(variable)
            for entry in found:
                label = (
                    variable
                    if levels is None and name not in compared
                    else f"{variable}: {entry['level']}"
                )
                label = f"{label} {entry['period']}" if entry["period"] else label
                rows.append({"part": part, "label": label, "variable": variable} | entry)
    if not rows:
        raise ValueError(f"The model of cause={cause!r} has no coefficients. Choose another part.")
    order = ["part", "label", "variable", "level", "period", "kind", *_NUMBERS, "note"]
    measure = _measure(inner, parts)
    return Effects(pd.DataFrame(rows)[order], measure, measure != _GEE_MEASURES["identity"])


def _number_text(coefficient: float, ratio: bool, decimals: int, tiny: bool) -> str:
    """A coefficient or its ratio to so many decimals, unless it is `tiny` or too large for that."""
    if ratio and (coefficient > _LARGEST_LOG or (tiny and coefficient < -_LARGEST_LOG)):
        return f"exp({coefficient:.3g})"
    value = np.exp(coefficient) if ratio else coefficient
    if tiny or abs(value) >= _LARGE:
        return f"{value:.{min(decimals, 2)}e}"
    return f"{value:z.{decimals}f}"


def effect_text(row: Any, ratio: bool, decimals: int = 2) -> str:
    """One of the `Effects.rows` as "1.53 (1.22 to 1.91)", or as what it has in place of that."""
    if row.kind in (REFERENCE, NO_ESTIMATE):
        return str(row.kind)
    values, last_digit = np.array([row.estimate, row.lower, row.upper]), 0.5 * 10.0**-decimals
    # Whether it would read "0.00 (0.00 to 0.00)", though it is not 0.
    if ratio:
        tiny = np.nanmax(values) < np.log(last_digit)
    else:
        tiny = 0 < np.nanmax(np.abs(values)) < last_digit
    value, lower, upper = (_number_text(each, ratio, decimals, tiny) for each in values)
    return (
        f"{value} ({NO_INTERVAL})" if row.kind == NO_INTERVAL else f"{value} ({lower} to {upper})"
    )


def p_text(p: float) -> str:
    """A p-value to three decimals, and nothing where there is none."""
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
