"""A parametric model from a table of its parameters, without data."""

import re
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcr._common import Array, check_number, listing, plain, warn
from skcr.data._columns import Columns, Rows
from skcr.diagnostics._codes import Diagnostic
from skcr.distributions._baselines import SPLINE
from skcr.distributions._margin import LINK_TERM
from skcr.distributions._quadrature import REACH, crossing
from skcr.estimators._base import fit_of, problem_of, supports_of
from skcr.estimators._clayton import ClaytonJointCR
from skcr.estimators._gompertz_cif import GompertzCIF
from skcr.estimators._knots import knot_settings
from skcr.estimators._parametric import ParametricProblem, margin_settings
from skcr.estimators._plackett_dale import PlackettDale
from skcr.estimators._reported import CONTEXT, context, set_fit
from skcr.estimators._shen_thall import ShenThallMultistate
from skcr.exceptions import DataWarning
from skcr.likelihoods._joint import event_labels
from skcr.likelihoods._margins import Margins
from skcr.likelihoods._pairwise import Pairwise
from skcr.results._curves import Centred
from skcr.results._estimates import ASSOCIATION, Entry, estimates_of
from skcr.results._fit import Fit
from skcr.results._parametric_curves import MarginalCurves, ParametricCurves, all_unknown
from skcr.targets._build import DEATH, make_multistate_target, make_multivariate_target, make_target
from skcr.targets._labels import key

_PARAMETRIC = GompertzCIF, ClaytonJointCR, ShenThallMultistate, PlackettDale
# A unit of time only conditions the formulas. At X = 0 it can be absurd, and is kept within this.
_LOG_UNITS = np.log(1e-6), np.log(1e9)
# A fit reports a part without events at an intercept below this, whose exponential is exactly 0.
_NO_HAZARD = -900.0
# The default times: so many, up to this multiple of the median event time.
_N_TIMES, _SPAN = 100, 4.0

# From (the key of a part, term) to a value.
Table = dict[tuple[str, str], float]


def _read(params: Any) -> tuple[Table, list[Any]]:
    """The values, and the parts that have a margin."""
    series = pd.Series(params) if isinstance(params, dict) and params else params
    if not (isinstance(series, pd.Series) and series.index.nlevels == 2):
        raise ValueError(
            "params must be a Series indexed by (part, term), like a fitted model's params_, or a "
            "dict with such keys, as in {(1, '(log_scale)'): 2.3, (1, 'age'): 0.02}."
        )
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"params has no finite number for {listing(series.index[~np.isfinite(values)])}."
        )
    names = [(key(part), str(term)) for part, term in series.index]
    if (twice := pd.Index(names).duplicated()).any():
        raise ValueError(f"params has {listing(series.index[twice])} more than once.")
    parts = {key(part): plain(part) for part, term in series.index if term != ASSOCIATION}
    if not parts:
        raise ValueError("params has no terms of a baseline. Give all that params_ would have.")
    return dict(zip(names, values.tolist(), strict=True)), list(parts.values())


def _target(kind: str, parts: list[Any]) -> Array:
    """A few rows with every kind of event, on which an estimator sets up its parts."""
    if kind == "multivariate":
        ones = np.ones((2, len(parts)))
        return make_multivariate_target(event=ones > 0, time=ones, names=parts)
    if kind == "multistate":
        others = {key(DEATH), *(key(f"after {part}") for part in parts)}
        parts = [part for part in parts if key(part) not in others]
    event = event_labels(np.array(parts), np.arange(len(parts) + 1))
    given = {"event": event, "time": np.ones(len(event)), "censored": event[0]}
    if kind == "multistate":
        return make_multistate_target(**given, death=given["time"], death_time=2 * given["time"])
    return make_target(**given)


def _columns(table: Table) -> list[str]:
    """In the order of the part that has the most, which is that of `X` if it has them all."""
    by_part: dict[str, list[str]] = {}
    for part, term in table:
        if not re.fullmatch(r"\(\w+\)", term):
            by_part.setdefault(part, []).append(term)
    return list(dict.fromkeys(chain(*sorted(by_part.values(), key=len, reverse=True))))


def _design(estimator: Any, table: Table, known: dict[str, Any], n_rows: int) -> Any:
    """An `X` of zeros with the model's columns: the `known` ones, if the table has their terms."""
    terms = _columns(table)
    positions = [f"x{j}" for j in range(len(terms))]
    named = set(terms) != set(positions)
    names, levels = terms if named else positions, [None] * len(terms)
    if known:
        coded = set(Columns(**known, strata=[]).expanded()[0])
        if coded == set(terms) or (estimator.covariates is not None and coded > set(terms)):
            names, named, levels = known["names"], known["named"], known["levels"]
    if not names:
        return None
    frame = pd.DataFrame(
        {
            name: np.zeros(n_rows) if own is None else pd.Categorical.from_codes([0] * n_rows, own)
            for name, own in zip(names, levels, strict=True)
        }
    )
    return frame if named else frame.set_axis(range(len(names)), axis=1)


def _knots(estimator: Any, table: Table, parts: list[Any], known: dict[str, Any]) -> dict[Any, Any]:
    """The `knots` that give each spline the slopes that the table has."""
    settings = zip(
        margin_settings(estimator, parts)[0], knot_settings(estimator, parts), strict=True
    )
    placed: dict[Any, Any] = {}
    for part, (baseline, asked) in zip(parts, settings, strict=True):
        n_slopes = sum(own == key(part) and term.startswith("(slope_") for own, term in table)
        knots = asked if isinstance(asked, list) else known.get(str(part), [])
        if baseline == SPLINE and max(len(knots) - 1, 1) != max(n_slopes, 1):
            if n_slopes > 1 or isinstance(asked, list):
                raise ValueError(
                    f"The spline of {part!r} has {n_slopes} slopes, and needs the times of its "
                    f"{n_slopes + 1} knots, the two of the boundary included. Give them to the "
                    f"estimator, as knots={{{part!r}: [...]}}."
                )
            knots = []
        placed[part] = knots or 0
    return placed


def _check_terms(estimator: Any, entries: list[Entry], table: Table) -> None:
    wanted = {(key(entry.part), entry.term.name): entry for entry in entries}
    missing = [(plain(each.part), name[1]) for name, each in wanted.items() if name not in table]
    extra = [name for name in table if name not in wanted]
    if missing or extra:
        faults = [f"lacks {listing(missing)}"] * bool(missing)
        faults += [f"has {listing(extra)}, which the model has not"] * bool(extra)
        raise ValueError(
            f"params {' and '.join(faults)}. The terms must be those of this "
            f"{type(estimator).__name__}: check its baseline, link, association and covariates. "
            "Give 0 for a column without an effect."
        )
    for name, entry in wanted.items():
        term, value = entry.term, table[name]
        # A spline's outer slopes must be positive, for H to start at 0 and to have no bound.
        after = name[0], re.sub(r"\d+", lambda number: str(int(number[0]) + 1), term.name)
        outer = term.name == "(slope_0)" or (
            term.name.startswith("(slope_") and after not in wanted
        )
        if (term.scale == "log" or outer) and value <= 0:
            raise ValueError(
                f"{term.name} of {plain(entry.part)!r} must be above 0; got {value:g}."
            )
        if not term.lower <= value <= term.upper:
            raise ValueError(
                f"{term.name} of {plain(entry.part)!r} must lie from {term.lower:g} to "
                f"{term.upper:g}; got {value:g}."
            )


def _origin(estimator: Any, known: dict[str, Any]) -> float:
    """The time at which the curves start: a weighted fit's first entry, and otherwise 0."""
    weighted = getattr(estimator, "method", "") == "weighted"
    origin = check_number("origin", known.get("origin", 0.0), 0.0)
    if weighted and "origin" not in known:
        warn(
            "A weighted fit's curves start at its first entry, and params does not say when that "
            f"was, so these start at 0. Set params.attrs[{CONTEXT!r}] = {{'origin': time}} on a "
            "Series, with a time of 0 if no entry was delayed.",
            DataWarning,
        )
    if origin and not weighted:
        raise ValueError(
            f"params is from a weighted fit, whose curves start at the first entry, at {origin:g}. "
            "Give it to a GompertzCIF with method='weighted'."
        )
    return origin


def _curves(problem: ParametricProblem, entries: list[Entry], known: dict[str, Any]) -> Any:
    """The curves that have the values of `entries`, for columns as they are given."""
    layout, x, parts = problem.layout, problem.start.copy(), problem.specification.parts
    own = [[each for each in entries if each.part == part] for part in parts]
    separate = LINK_TERM.name, ASSOCIATION
    terms = [
        [e.value for e in each if e.column < 0 and e.term.name not in separate] for each in own
    ]
    units = [
        float(
            np.median(knots) if knots else np.exp(np.clip(family.time_scale(*values), *_LOG_UNITS))
        )
        for knots, family, values in zip(layout.knots, layout.families, terms, strict=True)
    ]
    # A fit's own units keep even a family on its ridge within the range of floats.
    units = [known.get("units", {}).get(str(p), u) for p, u in zip(parts, units, strict=True)]
    origin = _origin(problem.model, known)
    layout = replace(layout, units=units, origin=origin, earliest=known.get("earliest", np.nan))
    empty = []
    for k, (intercept, *slots) in enumerate(layout.linear_slots):
        log_factor, *x[layout.shape_slots(k)] = layout.baseline(k).in_unit(units[k], *terms[k])
        for each in own[k]:
            if each.column >= 0 or each.term == LINK_TERM:
                x[slots[each.column] if each.column >= 0 else max(layout.shapes(k))] = each.value
        x[intercept] = log_factor + Margins(layout, x).constants(k)[2]
        empty.append(bool(x[intercept] < _NO_HAZARD and not x[slots].any()))
    given = {each.part: each.value for each in entries if each.term.name == ASSOCIATION}
    for slot, pair in zip(layout.association_slots, problem.associations, strict=True):
        if pair.fixed is None:
            x[slot] = np.log(given[pair.part]) if pair.term.scale == "log" else given[pair.part]
    if all(empty) or not np.isfinite(x).all():
        raise ValueError("These parameters give no hazard that can be computed. Check their units.")
    free, none = np.isin(np.arange(len(x)), layout.linear_slots), np.zeros((len(x), len(x)))
    kind = MarginalCurves if isinstance(problem.joint, Pairwise) else ParametricCurves
    return kind(
        problem.joint, replace(layout, empty=empty), all_unknown(Centred(x, free, none, none))
    )


def _median_time(curves: Any) -> float:
    """When half of the first events that ever come have come, at X = 0."""
    layout = curves.layout
    margins = curves.margins(Rows(np.zeros((1, layout.n_columns)), np.zeros(1, dtype=np.intp)))

    def event_free(w: Array) -> Array:
        return np.maximum(curves.model.first_event(margins, layout.log_t(w))[0], 0.0)

    half = (1.0 + event_free(np.array([REACH]))) / 2
    w = crossing(lambda rows, w: event_free(w) - half, np.arange(1))
    return float(np.exp(np.clip(layout.log_t(w)[0], *_LOG_UNITS)))


def from_parameters(estimator: Any, params: Any) -> Any:
    """A fitted copy of a parametric estimator, from a table of parameters such as a paper prints.

    It predicts and samples. It has seen no data, so its standard errors and intervals are NaN, it
    has no ``log_likelihood_`` or criteria, and tests refuse it.

    Parameters
    ----------
    estimator : GompertzCIF, ClaytonJointCR, ShenThallMultistate or PlackettDale
        It gives the baselines, the links and whatever is fixed, and is not changed. For a spline,
        give it the times of all the knots, as ``knots=[0.1, 2, 5, 12]`` or by part.
    params : Series indexed by (part, term), or dict
        Exactly the terms that ``params_`` would have. Those that are not in brackets are the
        columns of `X`, in the order of the part that has the most; a category's dummies are
        columns of 0 and 1. The names x0, x1, … stand for the columns of an array, in any order.

    Returns
    -------
    estimator

    Notes
    -----
    A model's own ``params_`` keeps in its ``attrs`` the knots, the categories, the first entry and
    the median event time, and they are used; failing that, those of a fitted `estimator` are. So
    ``from_parameters(clone(model), model.params_)`` predicts as `model` does, from the same `X`.
    Otherwise the default ``horizon_`` is the median event time at X = 0. ``times_`` runs to four
    times it. Give `horizon` and `times` yourself. A table from ``method="weighted"`` needs its
    first entry, as ``params.attrs["skcr"] = {"origin": 32}``, and warns without it.

    Examples
    --------
    >>> import pandas as pd
    >>> import skcr
    >>> table = {("death", "(log_scale)"): 2.0, ("death", "(shape)"): 1.5, ("death", "age"): 0.01}
    >>> model = skcr.from_parameters(skcr.GompertzCIF(baseline="weibull", horizon=5), table)
    >>> model.predict(pd.DataFrame({"age": [40, 70]})).round(3)
    array([0.564, 0.674])
    """
    if not isinstance(estimator, _PARAMETRIC):
        raise ValueError(
            f"from_parameters needs an instance of {', '.join(c.__name__ for c in _PARAMETRIC)}; "
            f"got {type(estimator).__name__}. Other models are more than their parameters."
        )
    (table, parts), known = _read(params), getattr(params, "attrs", {}).get(CONTEXT, {})
    if "units" not in known and estimator.__sklearn_is_fitted__():
        known = context(fit_of(estimator).fit) | known
    y = _target(supports_of(estimator).target, parts)
    X = _design(estimator, table, known.get("columns", {}), len(y))
    model = clone(estimator).set_params(
        knots=_knots(estimator, table, parts, known.get("knots", {}))
    )
    with np.errstate(all="ignore"):
        problem = problem_of(model, X, y, None, None)
        entries = problem.entries(problem.start)
        _check_terms(estimator, entries, table)
        entries = [each._replace(value=table[key(each.part), each.term.name]) for each in entries]
        curves = _curves(problem, entries, known)
        median = known.get("horizon") or _median_time(curves)
    width = curves.layout.n_columns
    fit = Fit(
        columns=replace(problem.data.columns, center=np.zeros(width), scale=np.ones(width)),
        labels=problem.data.target.labels,
        times=np.linspace(0.0, _SPAN * median, _N_TIMES + 1)[1:],
        median_time=median,
        curves=curves,
        estimates=estimates_of(entries, np.zeros((len(entries), len(entries)))),
        specification=problem.specification,
        both=getattr(estimator, "both", None),
    )
    return set_fit(clone(estimator), fit.with_diagnostics([Diagnostic("given_parameters")]))
