"""Read what format 1 stored. It takes plain data to plain data, and never changes."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import null_space

from skcr.data._columns import Columns
from skcr.diagnostics._codes import CODES, ESTIMATED, FIXED
from skcr.results._fit import strata_sum
from skcr.results._learner_curves import is_lifelines
from skcr.results._storage import MIGRATIONS
from skcr.targets._records import Events

# How each of format 1's notes began, and the code that it has now.
_CODES = {
    "no events": "no_events",
    "constant": "collinear",
    "a level": "empty_level",
    "only one": "one_cause",
    "no one died": "no_later_deaths",
    "no one,": "settled",
    "on its": "on_bound",
    "set to": "lasso_zero",
    "runs off:": "runs_off",
    "runs off toward": "association_runs_off",
    "flat direction or": "flat",
    "flat direction:": "separation",
    "weakly": "association_flat",
    "the association": "association_imprecise",
    "another": "other_term_runs_off",
    "nearly": "nearly_flat",
    "distant values give like curves, so this interval may": "weak_shapes",
    "distant values give like curves, so this interval and": "weak_shapes_and_risks",
    "L1": "lasso",
    "ridge": "ridge",
    "the fit": "not_converged",
    "active": "active_constraint",
    "fractional": "fractional_weights",
}
_STATISTICS = ["n_iter_", "log_likelihood_", "aic_", "bic_"]
_STATISTICS += ["n_same_day_deaths_", "_margin_log_likelihood"]
_OF_THE_FIT = ("not_converged", "active_constraint", "fractional_weights")


def _record(tag: str, source: Any = None, keep: str = "", **fields: Any) -> dict[str, Any]:
    return {name: source[name] for name in keep.split()} | fields | {"_skcr_record": tag}


def _findings(old: dict[str, Any]) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """The estimates and the diagnostics."""
    own, general, status = [], {}, np.full(len(old["terms"]), ESTIMATED)
    for row, (part, term) in enumerate(zip(old["parts"], old["terms"], strict=True)):
        for note in old["notes"][row]:
            (code,) = (code for start, code in _CODES.items() if note.startswith(start))
            if code in _OF_THE_FIT:
                general[code] = _record("diagnostic", code=code)
            else:
                own.append(_record("diagnostic", code=code, part=part, term=term))
            status[row] = status[row] if CODES[code].status == ESTIMATED else CODES[code].status
    keep, held = (
        "parts terms value naive column null scales lower upper",
        ~old["estimated"].astype(bool),
    )
    status[held] = FIXED
    covariance = np.where(
        np.outer(status == ESTIMATED, status == ESTIMATED), old["covariance"], np.nan
    )
    estimates = _record("estimates", old, keep, status=status, held=held, covariance=covariance)
    return estimates, (*own, *general.values())


def _curves(classes: set[str], old: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The curves, and the settings that nested models must share."""
    none = {"x": np.empty(0), "free": np.empty(0, dtype=bool), "covariance": np.empty((0, 0))}
    fit = old.get("_fitted", none | {"inverse_information": np.empty((0, 0))})
    centred = _record("centred", fit, "free covariance inverse_information", value=fit["x"])
    if any(
        note.startswith("flat direction") for notes in old["_estimates"]["notes"] for note in notes
    ):
        # Format 1 did not keep the flat directions, which are those that its inverse leaves out.
        moving = np.eye(len(fit["x"]))[:, fit["free"] & (old.get("_room", 1.0) > 0)]
        centred["unknown"] = moving @ null_space(moving.T @ fit["inverse_information"] @ moving)
    if "_layout" in old:
        layout = old["_layout"] | {"earliest": old["_earliest"]}
        curves = partial(_record, layout=layout, centred=centred)
        if "PlackettDale" in classes:
            method = "two_stage" if old["_two_stage"] else "joint"
            return curves("marginal_curves", model=_record("pairwise")), {"method": method}
        model, settings = _record("clayton_risks"), {}
        if "GompertzCIF" in classes:
            model = _record("direct_incidence", constrained=old["_stops"])
        elif "ShenThallMultistate" in classes:
            settings = {"copula": old["_copula_name"]}
            model = _record("multistate", **settings)
        return curves("parametric_curves", model=model), settings
    if "_steps" in old:
        return _step_curves(classes, old, centred)
    columns = {name: each for name, each in old["_columns"].items() if name != "_skcr_record"}
    names: Any = Columns(named=True, **columns).design_names()
    if "_smooth" in old:
        named = "feature_names_in_" in old or any(map(is_lifelines, old["estimators_"]))
        own = {name: old[f"_{name}"] for name in ("smooth", "grid", "marginal")}
        own |= {"learners": old["estimators_"], "names": names if named else None}
        return _record("learner_curves", **own), {}
    own = _record("pseudo_times", times=old["_own_times"], event_times=old["_event_times"])
    own["marginal"] = old["_marginal"]
    if "_link" in old:
        return _record("gee_curves", own=own, link=old["_link"], centred=centred), {
            "link": old["_link"]
        }
    names = names if "feature_names_in_" in old else None
    return _record("regressor_curves", own=own, regressors=old["estimators_"], names=names), {}


def _step_curves(classes: set[str], old: dict[str, Any], centred: Any) -> tuple[Any, Any]:
    events, efron = old["_cohort"]["events"], old.get("_efron", False)
    cohort = _record("cohort", old["_cohort"], "rows sampling kept", target=events)
    steps = _record("steps", old["_steps"], "times starts jumps")
    target = Events(**{name: each for name, each in events.items() if name != "_skcr_record"})
    settings = {
        "ties": "efron" if efron else "breslow",
        "strata": strata_sum(target, cohort["rows"]["stratum"]),
    }
    curves = partial(_record, steps=steps, cohort=cohort, centred=centred)
    hazards = partial(_record, slots=old["_slots"], efron=efron)
    if "FineGray" in classes:
        censoring = old["_censoring_coefficients"]
        model = hazards("subdistribution_hazards", censoring_coefficients=censoring)
        settings["censoring"] = "km" if censoring is None else "cox"
        return curves("subdistribution_curves", model=model), settings
    proportional = settings["proportional_baselines"] = old.get("_proportional", False)
    model = hazards("cause_specific_hazards", proportional=proportional)
    return curves(
        "hazard_curves", model=model, product_limit=old.get("_product_limit", True)
    ), settings


def from_format_1(classes: set[str], old: dict[str, Any]) -> dict[str, Any]:
    """A fitted estimator's attributes become its `Fit`. Everything else stays as it was."""
    if "_fitted_names" not in old:
        return old
    estimates, diagnostics = _findings(old["_estimates"])
    curves, settings = _curves(classes, old)
    statistics = {name.strip("_"): old[name] for name in _STATISTICS if name in old}
    if not old["converged_"]:
        statistics |= {name: np.nan for name in ("aic", "bic") if name in statistics}
    specification = None
    if "_fitted" in old:
        statistics["n_parameters"] = old["_fitted"]["n_parameters"]
        keep = "parts penalised row_sums column_sums fixed"
        baselines = old.get("_layout", {}).get("baselines", [])
        specification = _record(
            "specification", old["_fitted"], keep, settings=settings, baselines=baselines
        )
    fit = _record(
        "fit",
        columns=old["_columns"] | {"named": "feature_names_in_" in old},
        labels=old.get("causes_", old.get("outcomes_")),
        times=old["times_"],
        median_time=old["_median_time"],
        curves=curves,
        estimates=estimates,
        diagnostics=diagnostics,
        statistics=statistics,
        specification=specification,
        both=old.get("both"),
    )
    return {name: old[name] for name in old if name not in old["_fitted_names"]} | {"_fit": fit}


MIGRATIONS[1] = from_format_1
