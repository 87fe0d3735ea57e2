"""A plot that lifelines offers only for its own four distributions."""

from typing import Any

from lifelines import KaplanMeierFitter
from lifelines.utils import CensoringType

from skcr._common import require


def cdf_plot(model: Any, timeline: Any = None, ax: Any = None, **plot_kwargs: Any) -> Any:
    """Draw a univariate fitter's distribution function beside the nonparametric estimate.

    It takes the arguments of ``lifelines.plotting.cdf_plot``, which refuses every fitter but
    lifelines' own. Returns the axes.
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
