"""The figures of `compare_models`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skcr.plotting._axes import add_figure_legend, grow_figure, make_room, panel_axes, wrapped
from skcr.plotting._curves import colour
from skcr.plotting._evaluation import ScoreDisplay

# Characters in a line of a model's name, and of a panel's title or label.
_NAME_WIDTH, _LABEL_WIDTH = 30, 40
# Inches of a panel's width, and of the height of a row with one line of text or with more.
_PANEL_WIDTH, _ROW, _LINE = 3.0, 0.32, 0.17
# The share of the width that parts two panels, whose scales differ.
_GAP = 0.08


class ComparisonDisplay(ScoreDisplay):
    """Cross-validated scores over time. ``compare_models(...).plot()`` makes one."""

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``axes_``, ``ax_``, ``figure_`` and ``lines_``.

        ``axes_`` has the axes of each panel, and ``ax_`` is the first of them.
        """
        super().plot(ax)
        self.axes_ = np.ravel(self.ax_)
        self.ax_ = self.axes_[0]
        if ax is None:
            for own in self.axes_:  # On a common scale, a rare cause's curves would coincide.
                own.autoscale(axis="y")
        # Each model's lines come together, with panels as without.
        by_panel = np.arange(len(self.lines_)).reshape(len(self.axes_), -1)
        self.lines_ = [self.lines_[number] for number in by_panel.T.ravel()]
        return self


@dataclass(frozen=True)
class Differences:
    """A cause's panel. `table` has each model's difference, lower, upper, and clear or not."""

    title: str
    table: pd.DataFrame
    # The row of the model that the others are set against.
    versus: int


class DifferenceDisplay:
    """Paired differences between models, with their intervals.

    ``compare_models(...).plot_differences()`` makes one.
    """

    def __init__(self, panels: list[Differences], xlabel: str, level: float) -> None:
        self._panels, self._xlabel, self._level = panels, xlabel, level

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``axes_``, ``ax_``, ``figure_`` and ``lines_``.

        `ax` and ``axes_`` have one axes for each cause, and ``ax_`` is the first of them. Each
        panel has two ``lines_``: the marks of the clear differences, and those of the others.
        """
        names = [wrapped(name, _NAME_WIDTH) for name in self._panels[0].table.index]
        row = max(_ROW, _LINE * max(name.count("\n") + 1 for name in names) + _ROW - _LINE)
        size = (_PANEL_WIDTH, row * len(names))
        axes = panel_axes(ax, len(self._panels), size)
        self.axes_, self.ax_, self.figure_ = np.array(axes, dtype=object), axes[0], axes[0].figure
        self.lines_: list[Any] = []
        for own, panel in zip(axes, self._panels, strict=True):
            self.lines_ += self._draw(own, panel)
            # Side by side, panels share their rows, and only the first names them.
            left = (other.bbox for other in axes if other.bbox.x0 < own.bbox.x0)
            shared = any(np.allclose(box.intervaly, own.bbox.intervaly) for box in left)
            labels = [""] * len(names) if shared else names
            own.set_yticks(range(len(names)), labels, parse_math=False)
        if ax is None:
            self.figure_.get_layout_engine().set(wspace=_GAP)
            meanings = (
                f"{self._level * 100:g}% interval {verb} 0" for verb in ("leaves out", "holds")
            )
            grow_figure(axes, size)
            add_figure_legend(self.figure_, list(zip(self.lines_[:2], meanings, strict=True)))
            grow_figure(axes, size)
        else:
            make_room(axes)
        return self

    def _draw(self, ax: Any, panel: Differences) -> list[Any]:
        table, rows = panel.table, np.arange(len(panel.table))
        gap, clear = table["difference"].to_numpy(float), table["clear"].to_numpy(bool)
        others, shade = rows != panel.versus, colour(0)
        ax.axvline(0.0, color=colour(-1), linewidth=0.9, linestyle=":")
        limits = (table[side].to_numpy(float)[others] for side in ("lower", "upper"))
        ax.hlines(rows[others], *limits, color=shade, linewidth=1.4)
        marks = [
            ax.plot(gap[own], rows[own], "o", color=shade, markerfacecolor=face, markersize=6)[0]
            for own, face in ((others & clear, shade), (others & ~clear, "white"))
        ]
        ax.plot(0.0, panel.versus, "D", color=colour(-1), markersize=5)
        notes = {row: "no score" for row in rows[np.isnan(gap)]} | {panel.versus: "reference"}
        ax.autoscale_view()
        # A note goes on the side of 0 that has more room.
        side = 1 if sum(ax.get_xlim()) >= 0 else -1
        for row, note in notes.items():
            place = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "small"}
            ax.annotate(note, (0.0, row), (7 * side, 0), textcoords="offset points", **place)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.locator_params(axis="x", nbins=4)
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.set_title(wrapped(panel.title, _LABEL_WIDTH), fontsize="medium", parse_math=False)
        ax.set_xlabel(wrapped(self._xlabel, _LABEL_WIDTH), parse_math=False)
        return marks
