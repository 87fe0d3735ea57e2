"""What can be wrong with a fit. docs/diagnostics.md tells users what to do about each code."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, NamedTuple

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skcr._common import listing, warn
from skcr._public import record
from skcr.exceptions import DataWarning, FitWarning

# What is known of a parameter. A fixed one adds no variance; an unknown one could be anything.
ESTIMATED, FIXED, UNKNOWN = "estimated", "fixed", "unknown"


@record("diagnostic")
class Diagnostic:
    """One finding, about a term of a part, or without those about the whole fit."""

    code: str
    part: Any = None
    term: str | None = None
    details: dict[str, Any] = field(default_factory=dict)


class Code(NamedTuple):
    """What a finding means.

    `note` goes into the summary, and `status` is given to the terms that it is about. A `warning`
    is raised with `advice`, in which {terms} and {parts} list what has this code.
    """

    note: str
    status: str = ESTIMATED
    warning: type[Warning] | None = None
    advice: str = ""


# Why the solver stopped short of a minimum.
FAILURES = {
    "max_iter": "it reached max_iter",
    "line_search": "no step along the Newton direction raised the likelihood",
    "start": "the likelihood cannot be evaluated at the start",
    "infeasible": "it could not keep every total risk below 1",
    "": "it stopped short of a maximum",
}
# What shows that a joint likelihood is bent.
EVIDENCE = {
    "coefficient": "a coefficient is {size:.1f} standard errors from the weighted fit's",
    "curve": "a mean curve is {size:.2f} from Aalen–Johansen's",
    "entry": "it puts a risk of {size:.2f} before anyone has entered (see after=)",
}
SEPARATION = (
    "{columns} separates events from non-events in {some_parts}, so its coefficient has no "
    "finite estimate. Often a level has no events, and that level may be the reference. Merge "
    "levels, drop the column, or set alpha > 0."
)
# Terms with these codes were left out of the fit, and are not counted as parameters.
HELD = (
    "no_events",
    "collinear",
    "empty_level",
    "empty_period",
    "one_cause",
    "no_later_deaths",
    "settled",
)

CODES = {
    "no_events": Code(
        "no events in this part: its risk is held at zero, and this value means nothing", FIXED
    ),
    "collinear": Code(
        "constant or collinear with earlier columns: held at 0",
        FIXED,
        DataWarning,
        "X has constant or collinear columns: {terms}. Their coefficients in {parts} are held "
        "at 0, without a standard error. Drop them to silence this.",
    ),
    "empty_level": Code("a level has no training rows: held at 0, like the reference level", FIXED),
    "empty_period": Code("the cause has no events in this period: held at 0", FIXED),
    "one_cause": Code("only one cause has events: held at independence", FIXED),
    "no_later_deaths": Code("no one died after this event: held at independence", FIXED),
    "settled": Code(
        "no one, or everyone, has had this cause by this time: this value means nothing", FIXED
    ),
    "on_bound": Code("on its bound: no standard error", FIXED),
    "lasso_zero": Code("set to 0 by the L1 penalty", FIXED),
    "runs_off": Code(
        "runs off: the maximum is at infinity, on a ridge, and this value is where it stopped",
        UNKNOWN,
    ),
    "flat": Code("flat direction or ridge: the data do not determine it", UNKNOWN),
    "separation": Code(
        "flat direction: the column separates events from non-events, so this runs off",
        UNKNOWN,
        FitWarning,
        SEPARATION,
    ),
    "association_runs_off": Code(
        "runs off toward perfect dependence: no interval; see profile_association", UNKNOWN
    ),
    "association_flat": Code(
        "weakly identified: the profile likelihood is flat, so no interval; see "
        "profile_association",
        UNKNOWN,
    ),
    "association_imprecise": Code(
        "the association is imprecise, so this interval may be too narrow"
    ),
    "other_term_runs_off": Code("another term of this part runs off, and is taken as known"),
    "nearly_flat": Code("nearly flat direction: the data hardly determine it"),
    "weak_shapes": Code("distant values give like curves, so this interval may be too narrow"),
    "weak_shapes_and_risks": Code(
        "distant values give like curves, so this interval and risks' may be too narrow"
    ),
    "lasso": Code("L1 penalty: the interval and p ignore the selection"),
    "ridge": Code("ridge penalty: the interval and p ignore the shrinkage"),
    "not_converged": Code(
        "the fit did not converge",
        UNKNOWN,
        ConvergenceWarning,
        "{model} did not converge: {reason}. {remedy}",
    ),
    "active_constraint": Code("active constraint: the total risk reaches 1 in some training rows"),
    "fractional_weights": Code("fractional weights were read as frequencies; see robust=True"),
    "few_clusters": Code("only {count} clusters: the standard errors may be far too small"),
    "few_at_level": Code(
        "under four subjects or clusters at this level or the reference: the standard error may "
        "be far too small"
    ),
    "level_without_cases": Code(
        "no one at this level or the reference has this cause by these times: the standard error "
        "may be far too small"
    ),
    "link_misfit": Code(
        "this standard error relies on the link, and without that is {ratio:.1f} times as large"
    ),
    "cut_rows": Code(
        "rows were taken for subjects, but look like spells: see subject= in make_target",
        warning=DataWarning,
        advice="Rows of y enter just when others are censored, as the spells of one subject do, "
        "and {what} takes each row for a subject. Say whose they are with "
        "make_target(subject=...); if each row is a subject, give each its own number.",
    ),
    "far_from_data": Code(
        "the mean fitted curve is {gap:.2f} from the nonparametric estimate at time {time:.3g}"
    ),
    "coarse_times": Code(
        "times are coarse: the mean fitted risk is {gap:.2f} from Aalen–Johansen's at {time:.3g}",
        warning=FitWarning,
        advice="Many events have ties in time, and in {parts} the mean risk by {time:.3g} is "
        "{gap:.2f} from Aalen–Johansen's. The coefficients hold. For risks, use finer times, "
        "CauseSpecificCox(ties='breslow') or PseudoObservationGEE.",
    ),
    "learner_disagrees": Code(
        "",
        warning=FitWarning,
        advice="The learner expects {expected:.4g} events in the training rows, and there are "
        "{observed:.4g}, so its risks cannot be trusted. Check that it converged, or use another",
    ),
    "total_over_one": Code("the causes' risks add up to {total:.2f} in a training row"),
    "extrapolated_cure": Code(
        "",
        advice="{share:.0%} of the eventual risk comes after the end of follow-up at {time:.3g}, "
        "so cure fractions rest on the shape of the baseline and not on the data",
    ),
    "simultaneous_events": Code(
        "simultaneous events drive the association to infinity, and bend the risks",
        UNKNOWN,
        FitWarning,
        "With both=, the likelihood can grow without limit in the association, and this fit is "
        "bent: its risks may be far too high. Fix λ, as with association=2, and compare values.",
    ),
    "changing_covariates": Code(
        "covariates change within subjects, so these risks cannot be trusted",
        warning=FitWarning,
        advice="Covariates change within subjects. {model} then has to carry a subject's last "
        "values past a competing event, and its risks cannot be trusted. Use CauseSpecificCox.",
    ),
    "small_strata": Code(
        "strata are too small to estimate their own censoring; see censoring='pooled'",
        warning=FitWarning,
        advice="The {count} strata have {size:.3g} subjects on average, too few to estimate their "
        "own censoring, and the coefficients can be biased. Use censoring='pooled'.",
    ),
    "censor_time_unused": Code("the weights were estimated in place of censor_time"),
    "bent_likelihood": Code(
        "the joint likelihood is bent, so there are no standard errors; see method='weighted'",
        UNKNOWN,
        FitWarning,
        "{model}'s joint likelihood is bent by its constraint or by delayed entry: {reason}. Its "
        "estimates and risks cannot be trusted, and it gives no standard errors. Use "
        'GompertzCIF(method="weighted") with the default link, and baseline="spline" to follow '
        "the data.",
    ),
    "held_by_edge": Code(
        "one subject, whose total risk is nearly 1, holds the fit: there are no standard errors",
        UNKNOWN,
        FitWarning,
        "With an association below 1, {model}'s total risk reaches 1, and one subject near that "
        "edge moves a coefficient by {size:.1f} standard errors. The fit gives no standard "
        "errors. Use bootstrap, a larger association, or another baseline.",
    ),
    "given_parameters": Code("given, and not estimated: no errors, intervals or tests", UNKNOWN),
    "link_runs_off": Code(
        "",
        advice="the estimated link runs off, so this part's terms cannot be read. Fix it with "
        "link='cloglog' or link='logit', or let baseline='spline' follow the hazard under one",
    ),
    "before_first_entry": Code(
        "",
        advice="no one is observed before time {time:.4g}, so risks from time 0 extrapolate the "
        "baseline; for risks that the data support, predict with after={time:.4g} or later",
    ),
    "risk_before_entry": Code(
        "a risk of {risk:.2f} lies before the first entry, at {time:.4g}: predict with after=",
        warning=FitWarning,
        advice="No one is observed before time {time:.4g}, and {model}'s curves put a mean risk of "
        "{risk:.2f} there, from the shape of the baseline alone. Predict with after={time:.4g} or "
        'later, or use GompertzCIF(method="weighted"), whose curves start at the first entry.',
    ),
    "no_one_left": Code(
        "everyone at risk had failed by time {time:.4g}, and the weights begin again there",
        warning=FitWarning,
        advice="Everyone at risk had an event by time {time:.4g}, and others enter later, so the "
        "weights cannot link the two periods. Begin at a later time: raise the early entries to "
        "it, and drop those who leave before it.",
    ),
    "fewer_knots": Code("too few events for {asked} interior knots: the spline has {used}"),
    "merged_knots": Code("tied knots were merged: the spline has {used} of {asked} interior ones"),
    "knots_unused": Code("", advice="knots has no effect, since no part has baseline='spline'"),
    "events_at_zero": Code(
        "",
        warning=DataWarning,
        advice="{count} event(s) at time 0, where a Weibull density, or a spline's, is 0 or "
        "infinite, were placed at {time:g}, half the smallest positive time.",
    ),
    "same_day_deaths": Code(
        "",
        warning=DataWarning,
        advice="{count:g} of {events:g} non-fatal events have a death at the same time. Those "
        "deaths are left out, so survival after an event is overstated. Use finer times, or "
        "record them as deaths without an event.",
    ),
}


def message(found: Diagnostic) -> str:
    code = CODES[found.code]
    return (code.note or code.advice).format(**found.details)


def diagnostics_table(diagnostics: Sequence[Diagnostic]) -> pd.DataFrame:
    rows = [(each.code, each.part, each.term, message(each)) for each in diagnostics]
    return pd.DataFrame(rows, columns=["code", "part", "term", "message"], dtype=object)


def _names(found: list[Diagnostic]) -> dict[str, Any]:
    """What the advice for some findings of one code can refer to."""
    terms, parts = (dict.fromkeys(getattr(each, at) for each in found) for at in ("term", "part"))
    names = {"terms": listing(terms), "parts": f"the model of {listing(parts)}"}
    names["columns"] = (
        f"{'Each of the columns' if len(terms) > 1 else 'The column'} {names['terms']}"
    )
    everywhere = len(found) == len(terms) * len(parts)
    names["some_parts"] = (
        names["parts"] if everywhere else f"at least one of the models of {listing(parts)}"
    )
    return found[0].details | names


def raise_warnings(diagnostics: Sequence[Diagnostic], model: str = "") -> None:
    """One warning for each code that has one, and none for what another already explains."""
    separating = {each.term for each in diagnostics if each.code == "separation"}
    by_code: dict[str, list[Diagnostic]] = {}
    for each in diagnostics:
        if not (each.code == "collinear" and each.term in separating):
            by_code.setdefault(each.code, []).append(each)
    if any(each.details["evidence"] == "entry" for each in by_code.get("bent_likelihood", ())):
        del by_code["risk_before_entry"]
    remedy = "Raise max_iter, set alpha > 0, or use a simpler model."
    if separating and "not_converged" in by_code:
        remedy = SEPARATION.format(**_names(by_code.pop("separation")))
    for name, found in by_code.items():
        if category := CODES[name].warning:
            details = found[0].details
            reason = EVIDENCE.get(details.get("evidence", ""), "").format(**details)
            reason = reason or FAILURES[details.get("failure", "")]
            words = _names(found) | {"model": model, "reason": reason, "remedy": remedy}
            warn(CODES[name].advice.format(**words), category)
