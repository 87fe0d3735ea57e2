"""Plots of a model's parameters."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from skcr._common import check_number
from skcr.plotting._curves import Curve, CurveDisplay, add_legend, colour, new_axes
from skcr.plotting._predictions import needs
from skcr.plotting._subjects import shown_causes
from skcr.results._composition import fitted, unwrap


class ForestDisplay:
    """Each part's coefficients with their intervals, as ratios.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> ForestDisplay.from_estimator(skcr.CauseSpecificCox().fit(X, y)).ax_.get_xscale()
    'log'
    """

    def __init__(
        self, table: pd.DataFrame, parts: dict[Any, str], ratio: bool, xlabel: str
    ) -> None:
        self._table, self._parts, self._ratio, self._xlabel = table, parts, ratio, xlabel

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        *,
        level: float = 0.95,
        ratio: bool | None = None,
        cause_names: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the coefficients of a fitted model, grouped by column and coloured by part.

        With `ratio`, the axis is exp(coefficient) on a log scale; that is the default, except under
        the GEE's identity link. A coefficient without an interval is named, and not drawn.
        """
        fit = fitted(model)[0].fit
        table = fit.summary(level)[fit.estimates.column >= 0]
        if table.empty:
            raise ValueError(
                "The model has no coefficients to draw. Fit a regression with covariates."
            )
        ratio = fit.regression().settings.get("link") != "identity" if ratio is None else ratio
        parts = fit.regression().parts
        names = dict(zip(parts, shown_causes(parts, None, cause_names).values(), strict=True))
        xlabel = f"{'exp(coefficient)' if ratio else 'Coefficient'}, with {100 * level:g}% interval"
        return cls(table, names, ratio, xlabel).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``ax_`` and ``figure_``."""
        terms = list(self._table.index.get_level_values("term").unique())
        self.ax_ = ax = new_axes(ax, 1.3 + len(terms) * (0.22 + 0.16 * len(self._parts)))
        self.figure_, entries = ax.figure, {}
        columns = (
            ["ratio", "ratio_lower", "ratio_upper"]
            if self._ratio
            else ["estimate", "lower", "upper"]
        )
        ax.axvline(float(self._ratio), color=colour(-1), linestyle=":", linewidth=1)
        for (part, term), (value, lower, upper) in self._table[columns].iterrows():
            number = list(self._parts).index(part)
            height = terms.index(term) + 0.7 * ((number + 0.5) / len(self._parts) - 0.5)
            known = np.isfinite(upper - lower)
            (entries[part],) = ax.plot(
                value if known else np.nan, height, "s", color=colour(number), markersize=5
            )
            if known:
                ax.plot([lower, upper], [height, height], color=colour(number), linewidth=1.4)
            else:
                ax.annotate(
                    " no interval",
                    (float(self._ratio), height),
                    color=colour(number),
                    va="center",
                    fontsize="small",
                )
        if self._ratio:
            ax.set_xscale("log")
            low, high = ax.get_xlim()
            ticks = np.outer(
                10.0 ** np.arange(-3, 4),
                [1, 2, 5] if high > 4 * low else [1, 1.25, 1.5, 2, 3, 4, 5, 6, 8],
            )
            if high < 1e3 * low and ((low < ticks) & (ticks < high)).sum() > 2:
                ax.set_xticks(ticks[(low < ticks) & (ticks < high)])
                ax.minorticks_off()
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("{x:g}" if high < 4 * low else "")
        ax.set_yticks(range(len(terms)), terms, parse_math=False)
        ax.set(ylim=(len(terms) - 0.5, -0.5), xlabel=self._xlabel)
        add_legend(
            ax, [(handle, self._parts[part]) for part, handle in entries.items()], outside=True
        )
        return self


class ProfileDisplay(CurveDisplay):
    """The profile log-likelihood of a `ClaytonJointCR`'s association.

    Examples
    --------
    >>> import skcr
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> model = skcr.ClaytonJointCR().fit(X, y)
    >>> display = ProfileDisplay.from_estimator(model, X, y, values=[1, 2, 4])
    """

    _from_zero = False

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        values: Any,
        level: float = 0.95,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the profile at `values` of λ, with the line above which it gives an interval.

        `X` and `y` are the training data.
        """
        estimator, X = unwrap(model, X)
        drop = chdtri(1, 1.0 - check_number("level", level, 0.0, 1.0, strict=True)) / 2
        profile = needs(estimator, "profile_association", "ClaytonJointCR")(
            X, y, values, sample_weight
        )
        grid, top = profile.index.to_numpy(), max(profile.max(), estimator.log_likelihood_)
        ends = np.array([grid.min(), grid.max()])
        limit = Curve(f"{100 * level:g}% interval above this", ends, np.full(2, top - drop))
        curves = [Curve("profile", grid, profile.to_numpy(), marker="o")]
        curves.append(replace(limit, colour=-1, dashes=1))
        return cls(curves, "Association λ (1 is independence)", "Log-likelihood").plot(ax)
