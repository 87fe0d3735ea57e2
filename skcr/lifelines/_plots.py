"""The plots that lifelines draws, where its own code cannot be given our fitters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.utils import CensoringType

from skcr._common import require
from skcr.nonparametric._life_table import life_table
from skcr.plotting._axes import add_legend, new_axes
from skcr.targets._records import Events

_CUBIC = 3


def draw_curves(
    curves: pd.DataFrame, baseline: Any, what: str, stratum: str, ax: Any, style: dict[str, Any]
) -> Any:
    """A line for each column, and a dotted one for the `baseline` if there is one."""
    given, ax = ax is not None, new_axes(ax)
    before, labels = len(ax.lines), list(curves.columns)
    curves.plot(ax=ax, legend=False, **style)
    if baseline is not None:
        ax.plot(baseline, ":", color="k", drawstyle=style.get("drawstyle"), label="baseline")
        labels.append("baseline")
    if stratum and given:
        labels = [f"{stratum}: {label}" for label in labels]
    elif stratum:
        ax.set_title(stratum, parse_math=False)
    ax.set(xlabel="Time", ylabel=what.replace("_", " ").capitalize())
    add_legend(ax, list(zip(ax.lines[before:], labels, strict=True)))
    return ax


def draw_residuals(
    title: str, residuals: pd.Series, events: Events, cause: Any, p: dict[str, float], n_draws: int
) -> list[Any]:
    """Scaled Schoenfeld residuals, indexed by their rows in `events`, against two time scales."""
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(9, 3.8), layout="constrained")
    rows, values = residuals.index.to_numpy(), residuals.to_numpy()
    table = life_table(replace(events, code=events.cases(cause) * 1))
    scales = {
        "km": ("1 − Kaplan–Meier", 1.0 - table.event_free()[events.ranked.exit[rows]]),
        "identity": ("Time", events.time[rows]),
        "rank": ("Rank of the event", np.arange(1.0, len(rows) + 1)),
    }
    counts = np.random.default_rng(0).multinomial(len(rows), [1 / len(rows)] * len(rows), n_draws)
    axes = figure.subplots(1, len(p), sharey=True)
    for ax, transform in zip(axes, p, strict=True):
        name, x = scales[transform]
        ax.scatter(x, values, s=10, alpha=0.5, linewidth=0)
        ax.axhline(0.0, color="0.4", linestyle="--", linewidth=1)
        grid, top = np.linspace(x.min(), x.max(), 100), x.max() or 1.0
        for number, count in enumerate([1, *counts]):
            root = np.sqrt(events.weight[rows] * count)
            design = np.vander(x / top, _CUBIC + 1) * root[:, None]
            cubic = np.linalg.lstsq(design, np.nan_to_num(values) * root, rcond=None)[0]
            look = {"alpha": 0.25, "linewidth": 0.8} if number else {"linewidth": 2}
            ax.plot(grid, np.polyval(cubic, grid / top), color="k", **look)
        ax.set_xlabel(f"{name} (p = {p[transform]:.2g})")
    axes[0].set_ylabel("Scaled Schoenfeld residual")
    figure.suptitle(title, parse_math=False)
    return list(axes)


def cdf_plot(model: Any, timeline: Any = None, ax: Any = None, **plot_kwargs: Any) -> Any:
    """Draw a univariate fitter's distribution function beside the nonparametric estimate.

    It takes the arguments of ``lifelines.plotting.cdf_plot``, which refuses every fitter but
    lifelines' own. Returns the axes.

    Examples
    --------
    >>> import skcr
    >>> from skcr.lifelines import GompertzFitter, cdf_plot
    >>> y = skcr.datasets.load_melanoma().target
    >>> ax = cdf_plot(GompertzFitter().fit(y["time"], y["event"] == 1))
    """
    ax = require("matplotlib.pyplot", "plot").gca() if ax is None else ax
    timeline = model.timeline if timeline is None else timeline
    kind = CensoringType.str_censoring_type(model)
    times = (
        (model.lower_bound, model.upper_bound)
        if kind == "interval"
        else (model.durations, model.event_observed)
    )
    entry = model.entry if model.entry.any() else None
    fit = getattr(KaplanMeierFitter(), f"fit_{kind}_censoring")
    empirical = fit(
        *times, label="empirical CDF", timeline=timeline, weights=model.weights, entry=entry
    )
    # Under interval censoring the estimate has a lower and an upper column.
    observed = empirical.cumulative_density_.mean(axis=1)
    ax.step(empirical.timeline, observed, where="post", label="empirical CDF")
    ax.plot(timeline, model.cumulative_density_at_times(timeline), label=model.label, **plot_kwargs)
    ax.legend()
    return ax
