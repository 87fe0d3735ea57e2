"""The plots of a delegating fitter's coefficients, and of their effects on a subject."""

from typing import Any

import numpy as np
import pandas as pd

from skcr._common import check_choice, listing
from skcr.lifelines._frames import check_columns
from skcr.lifelines._plots import draw_curves
from skcr.lifelines._summaries import Summaries
from skcr.plotting._parameters import ForestDisplay
from skcr.targets._labels import as_list

_OUTCOMES = ("survival_function", "cumulative_incidence", "cumulative_hazard", "hazard")


def _central(df: pd.DataFrame) -> pd.DataFrame:
    """One row with each column's commonest level, or its median; of whole numbers, a whole one."""

    def central(column: pd.Series) -> Any:
        if column.dtype.kind not in "iuf":
            return column.mode().iloc[0]
        return column.quantile(0.5, "lower" if (column % 1 == 0).all() else "linear")

    return pd.DataFrame({name: [central(column)] for name, column in df.items()}, [0])


class Effects(Summaries):
    def plot(
        self,
        hazard_ratios: Any = False,
        ax: Any = None,
        *,
        columns: Any = None,
        cause: Any = None,
        **style: Any,
    ) -> Any:
        """A forest plot of the coefficients, or of their exponentials. Returns the axes.

        `columns` and `cause` choose some covariates and causes; by default it draws all.
        """
        if style:
            raise TypeError(
                f"plot cannot take {listing(style)}: each cause has its own colour and marker. "
                "Restyle the axes that it returns, or use skcr.plotting.ForestDisplay."
            )
        if isinstance(hazard_ratios, list | tuple | pd.Index | str):
            hazard_ratios, columns = False, hazard_ratios  # lifelines has `columns` first.
        model = self._model
        if columns is not None:
            columns = [
                term for name in as_list(columns) for term in self._covariates.terms_of(name)
            ]
        choices = {"ratio": hazard_ratios, "variables": columns, "cause": cause, "ax": ax}
        return ForestDisplay.from_estimator(model.estimator, level=1.0 - self.alpha, **choices).ax_

    def plot_partial_effects_on_outcome(
        self,
        covariates: Any,
        values: Any,
        plot_baseline: bool = True,
        y: str | None = None,
        *,
        cause: Any = None,
        times: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Draw the curves of a central subject, with some `covariates` set to each of `values`.

        Parameters
        ----------
        covariates : column name or list of them
        values : array-like of shape (curves,) or (curves, covariates)
        plot_baseline : bool, default=True
            Also draw the central subject, who has the medians and the commonest levels.
        y : {"survival_function", "cumulative_incidence", "cumulative_hazard", "hazard"}, optional
            By default the first, or the second if `cause` is given.
        cause : label, optional
        times : array-like, optional
            By default `timeline`.
        ax : matplotlib axes, optional
        **style
            For pandas' ``plot``, such as `cmap`.

        Returns
        -------
        axes
            With strata, a list with one for each. They are new, unless `ax` is given.
        """
        if y is None:
            y = _OUTCOMES[cause is not None and self._competing]
        check_choice("y", y, _OUTCOMES)
        options = {} if cause is None else {"cause": cause}
        if y == "survival_function" and cause is not None:
            if self._competing and len(self._model.fit.labels) > 1:
                raise ValueError(
                    "Survival is free of every cause. For one, use y='cumulative_incidence'."
                )
            options = {} if self._competing else {"outcome": cause}
        df, names = self._training_frame("plot_partial_effects_on_outcome"), as_list(covariates)
        check_columns(df[self._covariates.columns], names)
        grid = pd.DataFrame([as_list(each) for each in as_list(values)])
        if grid.shape[1] != len(names) or grid.isna().any(axis=None):
            raise ValueError(f"Each of values needs one value for each of {listing(names)}.")
        labels = [
            ", ".join(f"{name}={value}" for name, value in zip(names, row, strict=True))
            for row in grid.itertuples(index=False)
        ]
        strata, axes = self._covariates.strata, []
        for stratum, rows in df.groupby(strata, observed=True) if strata else [((), df)]:
            central = _central(rows)
            varied = central.iloc[np.zeros(len(grid), dtype=int)].reset_index(drop=True)
            varied[names] = grid
            predict, at = getattr(self, f"predict_{y}"), self._times(times)
            curves = predict(varied, at, **options).set_axis(labels, axis=1)
            baseline = predict(central, at, **options)[0] if plot_baseline else None
            title = ", ".join(f"{k}={v}" for k, v in zip(strata, stratum, strict=True))
            steps = {"drawstyle": "steps-post"} if self._has_steps else {}
            axes.append(draw_curves(curves, baseline, y, title, ax, steps | style))
        return axes if strata else axes[0]

    plot_covariate_groups = plot_partial_effects_on_outcome
