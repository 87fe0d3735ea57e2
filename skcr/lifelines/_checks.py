"""The residuals and the check of proportional hazards of the fitters that delegate."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ProportionalHazardAssumptionError
from lifelines.statistics import proportional_hazard_test
from scipy.special import xlogy

from skcr._common import Array, check_choice, check_count, check_number, listing
from skcr.inference._proportionality import proportionality_test
from skcr.lifelines._answers import Unavailable
from skcr.lifelines._effects import Effects
from skcr.lifelines._frames import as_frame, check_columns
from skcr.lifelines._own_times import counted_from
from skcr.lifelines._plots import draw_residuals
from skcr.lifelines._printing import printed
from skcr.targets._labels import as_list, shown

# From lifelines' kinds of residual to the estimator's, from which each is made.
_RESIDUALS = {"martingale": "martingale", "deviance": "martingale", "score": "score"}
_RESIDUALS |= {"schoenfeld": "schoenfeld", "scaled_schoenfeld": "schoenfeld"}
_RESIDUALS |= {"delta_beta": "dfbeta"}
_TRANSFORMS = ("km", "identity")
# A column with at most this many values can be a stratum.
_FEW_VALUES = 6


class Checks(Effects):
    def _need_residuals(self) -> None:
        if not self._has_steps:
            raise Unavailable(
                "These residuals, and the test that is made from them, belong to a partial "
                "likelihood. For a parametric model, use skcr.inference.goodness_of_fit or "
                "skcr.plotting.FitDisplay."
            )

    def compute_residuals(
        self, training_dataframe: Any, kind: str, cause: Any = None
    ) -> pd.DataFrame:
        """The residuals of a Cox or Fine–Gray model, with the rows sorted as lifelines sorts them.

        Parameters
        ----------
        training_dataframe : DataFrame
        kind : {"martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta"}
            The last two include each row's weight.
        cause : label, optional
            It is needed if there are several, and the constructor named none.

        Returns
        -------
        DataFrame
            The first two kinds come beside the duration and whether the row fails from `cause`.
            The others have a column for each covariate, and Schoenfeld's only the rows that fail.
        """
        self._need_residuals()
        check_choice("kind", kind, _RESIDUALS)
        model, df = self._model, as_frame(training_dataframe)
        if cause is None and not self._about_one:
            raise ValueError(
                f"Each cause has its own residuals. Give cause=, one of {listing(model.fit.labels)}"
                ". In place of lifelines' proportional_hazard_test, use check_assumptions."
            )
        position, (X, y, weight) = model.position(cause), self._read(df)
        values = self.estimator_.residuals(X, y, _RESIDUALS[kind], weight)[:, position]
        target, label = model.target(y, weight), model.fit.labels[position]
        case = target.cases(label) & (target.weight > 0)
        order = np.lexsort((case, target.time, model.rows(X).stratum))
        if values.ndim == 1:
            if self._like_lifelines:
                values = case - self._expected(X, y)
            if kind == "deviance":
                squares = -2.0 * (values + xlogy(case, np.where(case, 1.0 - values, 1.0)))
                values = np.sign(values) * np.sqrt(np.maximum(squares, 0.0))
            event_col = "E" if self.event_col is None else self.event_col
            table = {self.duration_col: target.time, event_col: case, kind: values}
            return pd.DataFrame(table, df.index).iloc[order]
        estimates = model.fit.estimates
        own = (estimates.column >= 0) & np.array([p == label for p in estimates.parts], bool)
        values = values[:, estimates.column[own]]
        if kind == "score":
            values = values * target.weight[:, None]
        elif kind == "scaled_schoenfeld":
            naive = estimates.covariance if estimates.naive is None else estimates.naive
            values = (target.weight @ case) * values @ np.nan_to_num(naive[np.ix_(own, own)])
            values[:, np.isnan(estimates.se()[own])] = np.nan
        names = pd.Index(np.array(estimates.terms, dtype=object)[own], name="covariate")
        order = order[case[order]] if kind.endswith("schoenfeld") else order
        return pd.DataFrame(values, df.index, names).iloc[order]

    def _expected(self, X: pd.DataFrame, y: Array) -> Array:
        """The cumulative hazard of each row over its time at risk."""
        fit, hazard = self._model.fit, self._hazard_curve(X, None)
        out = counted_from(fit, hazard, y["time"], np.zeros(1))[:, 0]
        if self.entry_col is not None:
            before = counted_from(fit, hazard, y["entry"], np.zeros(1))[:, 0]
            out -= np.where(y["entry"] > 0, before, 0.0)
        return out

    def _lifelines_test(self, df: pd.DataFrame, transform: str) -> pd.DataFrame:
        """lifelines' own test, in the form of `proportionality_test`'s result."""
        residuals, errors = self.compute_residuals(df, "scaled_schoenfeld"), self.standard_errors_
        rows = self.compute_residuals(df, "martingale")
        view = SimpleNamespace(
            durations=rows.iloc[:, 0],
            event_observed=rows.iloc[:, 1],
            weights=pd.Series(1.0, rows.index),
            standard_errors_=errors,
            params_=errors,
        )
        test = proportional_hazard_test(view, df, transform, residuals)
        table = {"statistic": np.array(test.test_statistic), "df": 1, "pvalue": test.p_value}
        return pd.DataFrame(table, errors.index).rename_axis(["part", "term"])

    def check_assumptions(
        self,
        training_df: Any,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        plot_n_bootstraps: int = 15,
        columns: Any = None,
        raise_on_fail: bool = False,
        cause: Any = None,
    ) -> list[list[Any]]:
        """Print tests of proportional hazards on two scales of time, and the covariates that fail.

        With one cause they are lifelines' own, where those are valid. Otherwise they are
        `proportionality_test`'s.

        Parameters
        ----------
        training_df : DataFrame
        advice : bool, default=True
            Say what to do about a covariate that fails.
        show_plots : bool, default=False
            Draw each covariate's scaled Schoenfeld residuals, and a cubic through them.
        p_value_threshold : float, default=0.01
            As in lifelines, a p-value that rounds to it fails too.
        plot_n_bootstraps : int, default=15
            Further cubics, through resamples of the residuals.
        columns : list of names, optional
        raise_on_fail : bool, default=False
        cause : label, optional
            By default the constructor's, or else every cause.

        Returns
        -------
        list
            With `show_plots`, the two axes of each covariate's figure.
        """
        self._need_residuals()
        threshold = check_number("p_value_threshold", p_value_threshold, 0.0, 1.0)
        n_resamples = check_count("plot_n_bootstraps", plot_n_bootstraps, 0)
        model, df = self._model, as_frame(training_df).reset_index(drop=True)
        if model.fit.regression().penalised:
            raise Unavailable("A penalised fit has no valid test. Check a fit with penalizer=0.")
        X, y, weight = self._read(df)
        title, terms = "Score tests of proportional hazards", list(X.columns)
        # This also refuses rows that are not the training rows.
        tests = {g: proportionality_test(self.estimator_, X, y, transform=g) for g in _TRANSFORMS}
        if self._like_lifelines and self._suits_lifelines_test:
            title, terms = "lifelines' proportional_hazard_test", list(self.hazard_ratios_.index)
            tests = {g: self._lifelines_test(df, g) for g in ("km", "rank")}
        table = pd.concat(tests, names=["time"]).reorder_levels([1, 2, 0])
        table = table.rename(columns={"statistic": "test_statistic", "pvalue": "p"})
        names = [term for name in as_list(columns) for term in self._covariates.terms_of(name)]
        check_columns(X, names)
        labels = model.fit.labels
        if cause is not None or self._about_one:
            labels = labels[[model.position(cause)]]
        design = np.array(model.fit.columns.design_names(), dtype=object)
        sources = X.columns[model.fit.columns.sources()]
        column_of = dict(zip([*design, *X.columns], [*sources, *X.columns], strict=True))
        wanted = [
            (part, term)
            for part, term in tests["km"].index
            if part in labels and term in terms and column_of[term] in (names or X.columns)
        ]
        table = table.loc[[(*pair, g) for pair in wanted for g in tests]]
        heading = {"p_value_threshold": threshold}
        print(printed("ascii", title, heading, table.astype({"df": str}), {}, 4))
        axes, failed = [], 0
        decimals = max(2, len(np.format_float_positional(threshold).partition(".")[2]))
        for part, term in wanted:
            p = {g: tests[g].loc[(part, term), "pvalue"] for g in tests}
            about = f" for cause {shown(part)!r}" if len(model.fit.labels) > 1 else ""
            if show_plots:
                residuals = self.compute_residuals(df, "scaled_schoenfeld", part)
                made = design[(design == term) | (sources == term)]
                for name in residuals.columns.intersection(made):
                    drawn = residuals[name], model.target(y, weight), part, p, n_resamples
                    axes.append(draw_residuals(f"{name}{about}", *drawn))
            if round(least := min(p.values()), decimals) <= threshold:
                failed += 1
                print(
                    f"\n{failed}. The effect of {term!r}{about} changes with time: p = {least:.2g}."
                )
                if advice:
                    print(self._advice(X, column_of[term]))
        if not failed:
            print("\nNo p-value is below the threshold: proportional hazards looks okay.")
        elif raise_on_fail:
            raise ProportionalHazardAssumptionError(f"{failed} effect(s) change with time.")
        return axes

    def _advice(self, X: pd.DataFrame, term: str) -> str:
        periods = f"time_varying={{{term!r}: [t1, t2]}}"
        other = "make it a stratum" if X[term].nunique() <= _FEW_VALUES else "try a spline of it"
        return f"   Advice: give it an effect in each period, with {periods}; or {other}."
