"""Plots of a model's parameters."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import chdtri

from skcr._common import check_count, check_number, listing
from skcr.plotting._axes import (
    add_figure_legend,
    add_legend,
    grow_figure,
    has_panels,
    make_room,
    panel_axes,
    wrapped,
)
from skcr.plotting._curves import Curve, CurveDisplay
from skcr.plotting._forest import Forest, Series, laid_out
from skcr.plotting._subjects import named, needs, shown_causes
from skcr.results._composition import fitted, unwrap
from skcr.tables._terms import Effects, effects
from skcr.targets._labels import as_list, key

# Inches: a line of a forest plot, and the width of its axes alone and as one of several panels.
_LINE, _WIDTHS = 0.18, (3.0, 2.1)
_TITLE_WIDTH = 28


def _part_names(models: dict[str, Any], cause_names: Any) -> dict[str, str]:
    """From the key of each of the models' parts to the name that is shown."""
    parts = (part for each in models.values() for part in fitted(each)[0].fit.regression().parts)
    distinct = {key(part): part for part in parts}
    names = shown_causes(list(distinct.values()), None, cause_names).values()
    return dict(zip(distinct, names, strict=True))


def _check_names(argument: str, given: Any, known: list[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"{argument} has {listing(unknown)}, which the plot does not have. Use any of "
            f"{listing(dict.fromkeys(known))}."
        )


def _forest_panels(
    found: dict[str, Effects], parts: dict[str, str], variables: list[str], panels: bool
) -> dict[str, list[Series]]:
    """By title, each panel's series. Panels are for parts, or for models that show one part."""
    series: dict[tuple[str, str], Series] = {}
    for model, own in found.items():
        by_variable = {name: list(rows.itertuples()) for name, rows in own.rows.groupby("variable")}
        for row in (row for name in variables for row in by_variable.get(name, [])):
            rows = series.setdefault((key(row.part), model), Series("", {})).rows
            rows[row.variable, row.label] = row
    shown = [part for part in parts if any(part == each for each, _ in series)]
    if not panels:
        pairs = [(part, model) for part in shown for model in found if (part, model) in series]
        names = [(model, parts[part] * (len(shown) > 1 or not model)) for part, model in pairs]
        title = parts[shown[0]] if len(shown) == 1 < len(parts) and any(found) else ""
        listed = zip(pairs, (", ".join(filter(None, name)) for name in names), strict=True)
        return {title: [Series(name, series[pair].rows) for pair, name in listed]}
    if len(shown) == 1 < len(found):
        titles = {model: f"{model}, {parts[shown[0]]}" for model in found}
        return {titles[m]: [series.get((shown[0], m), Series("", {}))] for m in found}
    return {
        parts[part]: [Series(m, series.get((part, m), Series("", {})).rows) for m in found]
        for part in shown
    }


class ForestDisplay:
    """The effects in one regression or several, with their intervals and their numbers.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import ForestDisplay
    >>> X, y = skcr.datasets.load_mgus2(return_X_y=True)
    >>> ForestDisplay.from_estimator(skcr.CauseSpecificCox().fit(X, y)).ax_.get_xscale()
    'log'
    """

    def __init__(self, panels: dict[str, list[Series]], forest: Forest, xlabel: str) -> None:
        self._panels, self._forest, self._xlabel = panels, forest, xlabel

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        *,
        level: float = 0.95,
        ratio: bool | None = None,
        cause_names: Any = None,
        ax: Any = None,
        cause: Any = None,
        variables: Any = None,
        labels: Any = None,
        numbers: bool = True,
        decimals: int = 2,
        panels: bool | None = None,
    ) -> Self:
        """Draw the rows of `regression_table`, with a colour and a symbol for each part and model.

        An estimate without an interval is hollow, and a coefficient that means nothing has no mark.

        Parameters
        ----------
        model : fitted estimator, Pipeline or search; or a dict from names to such models
        level : float, default=0.95
        ratio : bool, optional
            Whether the axis is exp(coefficient), on a log scale. By default it is, except under
            the GEE's identity link.
        cause_names : dict, optional
            From a part to the name that is shown.
        ax : matplotlib axes, or one for each panel, optional
        cause : label or list of labels, optional
            The parts to draw, which for most models are causes. By default all.
        variables : list of str, optional
            The columns of `X` to draw, in this order. By default all.
        labels : dict, optional
            From a column's name, or from a level's such as ``"stage: II"``, to the text to show.
        numbers : bool, default=True
            Write each estimate, its limits and its p beside its mark, and the summary's notes
            below.
        decimals : int, default=2
        panels : bool, optional
            Give each part its own axes; or each model, if one part is drawn. By default, if `ax`
            holds several.
        """
        models, decimals = named(model, "", "model"), check_count("decimals", decimals, 0)
        found = {name: effects(each, cause=cause, level=level) for name, each in models.items()}
        parts = _part_names(models, cause_names)
        if ratio is None and len({own.ratio for own in found.values()}) > 1:
            raise ValueError(
                "Some of the models give ratios, and others differences. Draw them apart, or draw "
                "their coefficients with ratio=False."
            )
        ratio = next(iter(found.values())).ratio if ratio is None else bool(ratio)
        other = "exp(coefficient)" if ratio else "coefficient"
        measures = {n: own.measure if own.ratio == ratio else other for n, own in found.items()}
        measure = next(iter(measures.values()))
        if len(set(measures.values())) > 1:
            measure = "ratio" if ratio else other
            found = {f"{name} ({measures[name]})": own for name, own in found.items()}
        rows = [row for own in found.values() for row in own.rows.itertuples()]
        known = [row.variable for row in rows]
        chosen = list(
            dict.fromkeys(map(str, as_list(variables)) if variables is not None else known)
        )
        texts = {str(name): str(text) for name, text in (labels or {}).items()}
        _check_names("variables", chosen or [None], known)
        _check_names("labels", texts, known + [f"{r.variable}: {r.level}" for r in rows if r.level])
        drawn = _forest_panels(found, parts, chosen, has_panels(panels, ax))
        interval = f"({100 * level:g}% CI)"
        notes = Forest.letters([row.note for row in rows if numbers and row.variable in chosen])
        heading = f"Estimate {interval}" if numbers else None
        forest = Forest(laid_out(list(drawn.values()), texts), ratio, heading, decimals, notes)
        measure = measure if measure.startswith("exp") else measure.capitalize()
        return cls(drawn, forest, f"{measure} {interval}").plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``ax_`` and ``figure_``.

        With several panels, `ax` and ``ax_`` have one axes for each.
        """
        forest, several, last = self._forest, len(self._panels) > 1, self._forest.terms[-1]
        size = (_WIDTHS[several], _LINE * (last.top + last.height))
        axes = panel_axes(ax, len(self._panels), size)
        self.ax_, self.figure_ = (
            np.array(axes, dtype=object) if several else axes[0],
            axes[0].figure,
        )
        rows = [
            [row for series in panel for row in series.rows.values()]
            for panel in self._panels.values()
        ]
        ends = forest.limits([row for own in rows for row in own])
        for own, (title, panel), shown in zip(axes, self._panels.items(), rows, strict=True):
            entries = forest.draw(own, panel, ends)
            own.set_xlabel(wrapped(self._xlabel, _TITLE_WIDTH if several else 48))
            if title:
                own.set_title(wrapped(title, _TITLE_WIDTH), fontsize="medium", parse_math=False)
            # Panels that stand in a row share their labels.
            if own is axes[0] or not np.isclose(own.bbox.y0, axes[axes.index(own) - 1].bbox.y0):
                forest.name_terms(own)
            if not (several and ax is None):
                add_legend(own, entries, below=True)
            elif own is axes[0]:
                add_figure_legend(self.figure_, entries)
            forest.write_notes(own, shown)
        if ax is None:
            grow_figure(axes, size)
        else:
            make_room(axes)
        return self


class ProfileDisplay(CurveDisplay):
    """The profile log-likelihood of a `ClaytonJointCR`'s association.

    Examples
    --------
    >>> import skcr
    >>> from skcr.plotting import ProfileDisplay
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
