"""The tables, tests and scores of the fitters that delegate, under lifelines' names."""

from contextlib import suppress
from copy import deepcopy
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from sklearn.base import clone

from skcr._common import Array, check_choice, listing, muted, warn
from skcr.estimators._methods import cohort_of
from skcr.exceptions import DataWarning
from skcr.inference._likelihood_ratio import likelihood_ratio_test
from skcr.lifelines._answers import Unavailable, chi_squared_result
from skcr.lifelines._concordance import harrell, harrell_by_period
from skcr.lifelines._frames import as_frame, check_columns
from skcr.lifelines._predictions import Predictions
from skcr.lifelines._printing import printed
from skcr.metrics._scorers import make_scorer
from skcr.results._stripping import without_training_data
from skcr.targets._labels import as_list, key, shown
from skcr.targets._vectors import as_times, later

_SCORERS = {"log_likelihood": "log_likelihood", "concordance_index": "concordance"}
_STYLES = ("ascii", "html", "latex")


class Summaries(Predictions):
    """A copy without the training rows has what was worked out from them in ``_kept``."""

    _kept: dict[str, Any]

    @property
    def summary(self) -> pd.DataFrame:
        """The estimator's summary, with lifelines' column names and the estimator's ``note``."""
        fit, level = self._model.fit, f"{100 * (1.0 - self.alpha):g}%"
        table = self.estimator_.summary(1.0 - self.alpha)
        names = {"estimate": "coef", "ratio": "exp(coef)", "se": "se(coef)"}
        names |= {side: f"coef {side} {level}" for side in ("lower", "upper")}
        names |= {f"ratio_{side}": f"exp(coef) {side} {level}" for side in ("lower", "upper")}
        out = table[list(names)].rename(columns=names).rename_axis(["param", "covariate"])
        p, null = table["p"].array, fit.estimates.null
        with np.errstate(divide="ignore"):
            tests = {"cmp to": null, "z": table["z"].array, "p": p, "-log2(p)": -np.log2(p)}
        return out.assign(**tests, note=table["note"].array)

    @property
    def params_(self) -> pd.Series:
        """The estimates."""
        return self.summary["coef"]

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors."""
        return self.summary["se(coef)"].rename("se")

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """Their intervals, at the level 1 − `alpha`."""
        names = [f"{100 * (1.0 - self.alpha):g}% {side}-bound" for side in ("lower", "upper")]
        return self.summary.iloc[:, 3:5].set_axis(names, axis=1)

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """Their covariance."""
        return self._model.estimator.covariance_

    @property
    def hazard_ratios_(self) -> pd.Series:
        """exp(β) by covariate; with several causes by cause too, unless the constructor has one."""
        model = self._model
        specification, estimates = model.fit.regression(), model.fit.estimates
        parts = specification.parts
        parts = [parts[self._part(model.position())]] if self._about_one else parts
        links = {part: value for part, term, value in specification.fixed if term == "(link)"}
        if not self._has_steps and any(links.get(part) != 0 for part in parts):
            raise Unavailable(
                "Hazards are proportional only with link='cloglog', so exp(coef) is not a hazard "
                "ratio here. Under the logit link it is an odds ratio. Use summary['exp(coef)']."
            )
        wanted = (estimates.column >= 0) & np.array([p in parts for p in estimates.parts], bool)
        ratios = self.summary["exp(coef)"][wanted]
        return ratios.droplevel("param") if self._about_one else ratios

    @property
    def log_likelihood_(self) -> float:
        """The estimator's log-likelihood, or its partial or pseudo-likelihood."""
        return self._model.estimator.log_likelihood_

    @property
    def AIC_(self) -> float:
        """The estimator's ``aic_``, which Fine–Gray does not have."""
        if "aic" not in self._model.fit.statistics:
            raise Unavailable(
                f"This {self._model.name} maximises no true likelihood, and so has no AIC. Compare "
                "models with skcr.model_selection.compare_models."
            )
        return self.estimator_.aic_

    @property
    def AIC_partial_(self) -> float:
        """The AIC of Cox's partial likelihood."""
        criterion = self.AIC_
        if not self._has_steps:
            raise Unavailable("A parametric model has a full likelihood. Use AIC_.")
        return criterion

    def _concordances(self) -> list[float]:
        """Of each cause. Under a subdistribution model, a competing event leaves a row at risk."""
        if "concordances" in (kept := vars(self).get("_kept", {})):
            return kept["concordances"]
        model, target = self._model, self._training_target("concordance_index_")
        X, curves = self._subjects(self._training_frame("It"))[0], model.fit.curves
        stratum, out = model.rows(X).stratum, []
        entry = np.zeros(len(X)) if self.entry_col is None else self._training("It")["y"]["entry"]
        for position, label in enumerate(model.fit.labels):
            if self._competing:
                case = target.cases(label)
                time = np.where(target.observed & ~case & curves.separate, np.inf, target.time)
            else:
                time, case = target.time[:, position], target.event[:, position]
            terms, periods = self._terms(X, position), getattr(curves.model, "periods", None)
            if periods is None:
                out.append(harrell(time, case, terms.sum(axis=1), target.weight, entry, stratum))
            else:
                risks = [terms[:, columns].sum(axis=1) for columns in periods.columns]
                rows = target.weight, entry, stratum
                out.append(harrell_by_period(periods.cuts, time, case, risks, *rows))
        return out

    @property
    def concordance_index_(self) -> float:
        """Harrell's concordance of the linear predictor, on the training rows and within strata.

        It is that of the constructor's `cause`, or else of the first. `print_summary` has all.
        """
        return self._concordances()[self._model.position()]

    def log_likelihood_ratio_test(self, cause: Any = None) -> StatisticalResult:
        """Test the covariates of `cause`, by default of all causes, against a fit without them.

        With a sandwich covariance the statistic is adjusted, as in `likelihood_ratio_test`.
        """
        model, specification = self._model, self._model.fit.regression()
        if cause is None and "ratio_test" in (kept := vars(self).get("_kept", {})):
            return chi_squared_result(*kept["ratio_test"][:3], **kept["ratio_test"][3])
        if specification.penalised or not ("aic" in model.fit.statistics and model.fit.converged):
            raise Unavailable(
                "The likelihood-ratio test needs the maximum of a true likelihood. Fine–Gray and "
                "the weighted method have none: use skcr.inference.wald_test. A penalised fit, or "
                "one that did not converge, is not at it: use skcr.inference.bootstrap."
            )
        if not ((model.fit.estimates.column >= 0) & ~model.fit.estimates.held).any():
            raise Unavailable("The model has no covariates to test. Fit it with some.")
        outcomes, null = self._training("log_likelihood_ratio_test"), clone(self.estimator_)
        X = self._covariates(self._training_frame("It"))
        if cause is None:
            named = {"shared", "time_varying", "covariates", "penalty_factor"}
            null.set_params(**dict.fromkeys(named & set(null.get_params())))
            X = X[null.strata] if self.strata is not None else None  # type: ignore[index]
        else:
            if as_list(getattr(null, "shared", None)):
                raise Unavailable("With shared columns, the causes are tested together only.")
            part = specification.parts[self._part(model.position(cause))]
            others = {p: own for p, own in (null.covariates or {}).items() if key(p) != key(part)}
            null.set_params(covariates=others | {part: []})
        with muted():
            null.fit(X, outcomes["y"], outcomes["weight"], outcomes["cluster"])
        if not null.converged_:
            raise Unavailable("The fit without covariates did not converge. Use wald_test.")
        test = likelihood_ratio_test(null, self.estimator_)
        remarks = {"note": test.note} if test.note else {}
        return chi_squared_result(test.statistic, test.df, test.pvalue, **remarks)

    def score(self, df: pd.DataFrame, scoring_method: str | None = None) -> float:
        """The estimator's `score`, or else "log_likelihood" or "concordance_index".

        For Cox and Fine–Gray, the first is the partial log-likelihood of `df`, per subject.
        """
        model, (X, y, weight) = self._model, self._read(df)
        self._warn_of_split_subjects(y)
        if scoring_method is None:
            return self.estimator_.score(X, y, weight)
        check_choice("scoring_method", scoring_method, _SCORERS)
        if scoring_method == "log_likelihood" and self._has_steps:
            cohort, curves = cohort_of(model, X, y, weight), model.fit.curves
            with np.errstate(all="ignore"):
                fits = curves.model.fits(cohort, curves.centred.value)
            return float(sum(each.log_likelihood for each in fits) / cohort.target.size)
        return make_scorer(_SCORERS[scoring_method])(self.estimator_, X, y, weight)

    def _warn_of_split_subjects(self, y: Array) -> None:
        """Warn if `y` has further spells of training subjects, as folds of rows do."""
        if self._outcomes is None or "subject" not in self._columns:
            return
        given, known = (
            pd.MultiIndex.from_arrays([each["subject"], each["time"]])
            for each in (y, self._outcomes["y"])
        )
        split = given[given.isin(known.levels[0], level=0) & ~given.isin(known)].unique(0)
        if len(split):
            warn(
                f"{len(split)} subjects of df, such as {shown(split[0])!r}, had other rows in the "
                "fit, so this score is not one for new subjects. lifelines' "
                "k_fold_cross_validation splits rows in this way. Use "
                "skcr.model_selection.compare_models, which keeps a subject's rows together.",
                DataWarning,
            )

    def compute_followup_hazard_ratios(self, training_df: Any, followup_times: Any) -> pd.DataFrame:
        """`hazard_ratios_` with follow-up ended at each of `followup_times`, a row for each."""
        if self._model.supports.target != "first events":
            raise Unavailable(
                "This model has several times for each subject. Censor them all in the frame, "
                "and fit again."
            )
        df, (X, y, weight), rows = as_frame(training_df), self._read(training_df), {}
        check_columns(df, as_list(self.cluster_col))
        extra = weight, None if self.cluster_col is None else df[self.cluster_col]
        for end in np.unique(as_times(followup_times, "followup_times")):
            if later(end, y["time"].max()):
                raise ValueError(f"followup_times has {end:g}, and follow-up ends before that.")
            begun = y["entry"] < end if self.entry_col is not None else np.ones(len(y), bool)
            cut = y[begun]
            cut["observed"] &= ~later(cut["time"], end)
            cut["time"] = np.minimum(cut["time"], end)
            per_row = (None if each is None else each[begun] for each in extra)
            refitted = clone(self.estimator_).set_params(causes=self.estimator_.causes_.tolist())
            refitted.fit(X[begun] if X.size else None, cut, *per_row)
            rows[shown(end)] = self._holding(refitted).hazard_ratios_
        return pd.DataFrame(rows).T

    def _counts(self) -> dict[str, str]:
        if self._outcomes is None:
            return vars(self).get("_kept", {}).get("counts", {"observations": str(self._n_rows)})
        target, labels = self._training_target("It"), self._model.fit.labels
        cases = [target.cases(label) for label in labels] if self._competing else target.event.T
        events = [f"{target.weight @ own:.10g}" for own in cases]
        counts = {"observations": f"{target.weight.sum():.10g}"}
        counts |= {} if self._id_col is None else {"subjects": f"{target.size:.10g}"}
        return counts | {"events observed": self._by_cause(events)}

    def _by_cause(self, texts: list[str]) -> str:
        pairs = zip(texts, self._model.fit.labels, strict=True)
        return texts[0] if len(texts) == 1 else ", ".join(f"{t} ({shown(k)})" for t, k in pairs)

    def print_summary(
        self, decimals: int = 2, columns: Any = None, *, style: str | None = None, **more: Any
    ) -> None:
        """Print the model, its table and its tests, in the `style` "ascii", "html" or "latex".

        Further keywords are printed in the heading.
        """
        if style is None and isinstance(columns, str) and columns in _STYLES:
            style, columns = columns, None  # lifelines has `style` second.
        check_choice("style", style := "ascii" if style is None else style, _STYLES)
        table = self.summary if columns is None else self.summary[as_list(columns)]
        if "note" in table and not table["note"].any():
            table = table.drop(columns="note")
        used = {"weights": self._weights_col, "cluster": self._cluster_col}
        used = self._columns | {name: column for name, column in used.items() if column is not None}
        heading = {f"{name} col": listing(as_list(column)) for name, column in used.items()}
        heading["model"] = " ".join(repr(self.estimator_).split())
        heading |= {f"number of {name}": count for name, count in self._counts().items()}
        for name, attribute in (("log-likelihood", "log_likelihood_"), ("AIC", "AIC_")):
            if hasattr(self, attribute):
                heading[name] = f"{getattr(self, attribute):.{decimals}f}"
        footer = {}
        with suppress(Unavailable):
            concordances = [f"{each:.{decimals}f}" for each in self._concordances()]
            footer["Concordance"] = self._by_cause(concordances)
        with suppress(ValueError):  # `log_likelihood_ratio_test` says why there is none.
            test = self.log_likelihood_ratio_test()
            footer["log-likelihood ratio test"] = (
                f"{test.test_statistic:.{decimals}f} on {test.degrees_freedom} df, "
                f"p = {test.p_value:.2g}{f' ({test.note})' if hasattr(test, 'note') else ''}"
            )
        print(printed(style, repr(self), heading | more, table, footer, decimals))

    def __skcr_without_training_data__(self) -> Self:
        estimator = without_training_data(self._model.estimator)
        kept = {"mean_row": self._mean_row, "counts": self._counts()}
        if self._like_lifelines:
            kept["jumps"] = self._hazard_source.steps.jumps
        with suppress(Unavailable):
            kept["concordances"] = self._concordances()
        with suppress(ValueError):
            test = self.log_likelihood_ratio_test()
            remarks = {"note": test.note} if hasattr(test, "note") else {}
            kept["ratio_test"] = [test.test_statistic, test.degrees_freedom, test.p_value, remarks]
        other = self._holding(estimator)
        other._covariates, other._kept = self._covariates.without_rows(), kept
        return deepcopy(other)
