"""The rows of a forest plot: which there are, where they go, and how they are drawn."""

from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from skcr._common import require
from skcr.plotting._axes import wrapped
from skcr.plotting._curves import colour, symbol
from skcr.tables._terms import ESTIMATE, NO_ESTIMATE, REFERENCE, effect_text, p_text

# In lines of text: the space between two terms.
_GAP = 0.5
_LABEL_WIDTH, _NOTE_WIDTH = 34, 70
_INDENT = "    "
# A ratio's axis ends within this factor of the estimates, and within the second of 1. Intervals
# that go further end in an arrow.
_REACH, _FURTHEST = np.log(50.0), np.log(1e12)
# Points between the axes and a column of numbers, and between columns.
_COLUMN_GAP = 10


class Series(NamedTuple):
    """One part of one model: its name in the legend, and its rows by (variable, label)."""

    name: str
    rows: dict[tuple[str, str], Any]


class Term(NamedTuple):
    """A stretch of the y axis, from `top` down. A heading has no `key`."""

    text: str
    key: tuple[str, str] | None
    top: float
    height: float
    # Whether it is the reference in every series, and so needs just one mark.
    shared: bool = False

    @property
    def middle(self) -> float:
        return self.top + self.height / 2


def laid_out(panels: list[list[Series]], labels: dict[str, str]) -> list[Term]:
    """The terms of all the series, with the levels of a category under its name."""
    by_variable: dict[str, dict[tuple[str, str], list[Any]]] = {}
    for series in (series for panel in panels for series in panel):
        for key, row in series.rows.items():
            by_variable.setdefault(row.variable, {}).setdefault(key, []).append(row)
    terms: list[Term] = []

    def add(text: str, key: Any, lines: int, indent: str = "", shared: bool = False) -> None:
        parts = wrapped(text, _LABEL_WIDTH).split("\n")
        top = terms[-1].top + terms[-1].height if terms else 0.0
        text = "\n".join(indent + part for part in parts)
        terms.append(Term(text, key, top, max(lines, len(parts)) + _GAP, shared))

    for variable, own in by_variable.items():
        name = labels.get(variable, variable)
        if any(rows[0].level for rows in own.values()):
            add(name, None, 1)
        for key, rows in own.items():
            row, shared = rows[0], all(each.kind == REFERENCE for each in rows)
            text = labels.get(f"{variable}: {row.level}", row.level) if row.level else name
            lines = 1 if shared else max(map(len, panels))
            add(f"{text} {row.period}".rstrip(), key, lines, _INDENT * bool(row.level), shared)
    return terms


@dataclass(frozen=True)
class Forest:
    """What all the panels of a forest plot have in common."""

    terms: list[Term]
    ratio: bool
    # The title of the column of numbers, or None for no numbers.
    heading: str | None
    decimals: int
    # From a note to the letter that refers to it.
    notes: dict[str, str]

    @staticmethod
    def letters(notes: list[str]) -> dict[str, str]:
        return {
            note: ascii_lowercase[number % 26] * (number // 26 + 1)
            for number, note in enumerate(dict.fromkeys(filter(None, notes)))
        }

    def _scaled(self, values: Any) -> Any:
        return np.exp(np.clip(values, -3 * _FURTHEST, 3 * _FURTHEST)) if self.ratio else values

    def limits(self, rows: list[Any]) -> tuple[float, float]:
        """The ends of the x axis, as coefficients."""
        rows = [row for row in rows if not self.ratio or abs(row.estimate) < _FURTHEST]
        estimates = np.array([0.0, *(row.estimate for row in rows)])
        ends = np.append(estimates, [(row.lower, row.upper) for row in rows])
        low, high = np.nanmin(ends), np.nanmax(ends)
        if self.ratio:
            low = max(low, np.nanmin(estimates) - _REACH, -_FURTHEST)
            high = min(high, np.nanmax(estimates) + _REACH, _FURTHEST)
        margin = 0.06 * (high - low) or 0.5
        return low - margin, high + margin

    def _mark(self, ax: Any, row: Any, height: float, number: int, ends: Any) -> None:
        """An estimate with its interval. One that has none is hollow."""
        shade, known = colour(number), row.kind == ESTIMATE
        ax.plot(
            self._scaled(row.estimate),
            height,
            "D" if number < 0 else symbol(number),
            color=shade,
            markerfacecolor=shade if known or row.kind == REFERENCE else "white",
            markersize=3.5 if row.kind == REFERENCE else 5,
            zorder=3,
        )
        if known:
            ax.plot(self._scaled([row.lower, row.upper]), [height] * 2, color=shade, linewidth=1.3)
        reach = (row.lower, row.upper) if known else (row.estimate, row.estimate)
        for cut, end, arrow in ((reach[0] < ends[0], 0, 4), (reach[1] > ends[1], 1, 5)):
            if cut:
                place = {"transform": ax.get_yaxis_transform(), "clip_on": False}
                ax.plot(end, height, marker=arrow, color=shade, markersize=5, **place)

    def draw(self, ax: Any, panel: list[Series], ends: Any) -> list[tuple[Any, str]]:
        """Draw a panel's marks and numbers, and return the entries of its legend."""
        ax.axvline(float(self.ratio), color=colour(-1), linestyle=":", linewidth=1)
        written = []
        for number, series in enumerate(panel):
            for term in (term for term in self.terms if term.key in series.rows):
                if term.shared and any(term.key in each.rows for each in panel[:number]):
                    continue
                row = series.rows[term.key]  # type: ignore[index]
                height = term.middle + (0 if term.shared else number - (len(panel) - 1) / 2)
                self._mark(ax, row, height, -1 if term.shared else number, ends)
                written.append((row, height))
        if self.heading is None:
            for row, height in (each for each in written if each[0].kind != ESTIMATE):
                across = (
                    float(self.ratio) if row.kind == NO_ESTIMATE else self._scaled(row.estimate)
                )
                place = {"textcoords": "offset points", "va": "center_baseline", "size": "small"}
                ax.annotate(row.kind, (across, height), (6, 0), **place)
        else:
            self._numbers(ax, self.heading, written)
        self._axes(ax, ends)
        line = require("matplotlib.lines", "plot").Line2D
        return [
            (line([], [], color=colour(n), marker=symbol(n)), each.name)
            for n, each in enumerate(panel)
            if each.name
        ]

    def _numbers(self, ax: Any, heading: str, written: list[tuple[Any, float]]) -> None:
        def effect(row: Any) -> str:
            letter = f" [{self.notes[row.note]}]" if row.note in self.notes else ""
            return effect_text(row, self.ratio, self.decimals) + letter

        offset, style = float(_COLUMN_GAP), {"size": "small", "parse_math": False}
        for title, text in ((heading, effect), ("p", lambda row: p_text(row.p))):
            place = (offset, 0), ("axes fraction", "data"), "offset points"
            cells = [
                ax.annotate(text(row), (1, height), *place, va="center_baseline", **style)
                for row, height in written
            ]
            top = (offset, 3), "axes fraction", "offset points"
            cells.append(ax.annotate(title, (1, 1), *top, va="bottom", weight="bold", **style))
            offset += _points_wide(ax, cells) + _COLUMN_GAP

    def _axes(self, ax: Any, ends: Any) -> None:
        ticker = require("matplotlib.ticker", "plot")
        if self.ratio:
            ax.set_xscale("log")
            factor = np.exp(ends[1] - ends[0])
            multiples = (1, 2, 5) if factor < 200 else (1,)
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10])
                if factor < 6
                else ticker.LogLocator(subs=multiples, numticks=6)
            )
            ax.xaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        ax.set_xlim(*self._scaled(ends))
        ax.set_ylim(self.terms[-1].top + self.terms[-1].height, 0.0)
        for term in [term for term in self.terms if term.key][::2]:
            ax.axhspan(term.top, term.top + term.height, color="0.5", alpha=0.09, linewidth=0)
        ax.spines["left"].set_visible(False)
        ax.set_yticks([])

    def name_terms(self, ax: Any) -> None:
        """Write the terms flush left. If there are levels, the variables are bold."""
        grouped = any(term.key is None for term in self.terms)
        heights, texts = zip(*((term.middle, term.text) for term in self.terms), strict=True)
        ax.set_yticks(heights, texts, parse_math=False, ha="left")
        for label, term in zip(ax.get_yticklabels(), self.terms, strict=True):
            label.set_fontweight(
                "normal" if term.text.startswith(_INDENT) or not grouped else "bold"
            )
        ax.tick_params(axis="y", length=0, pad=_points_wide(ax, ax.get_yticklabels()) + _COLUMN_GAP)

    def write_notes(self, ax: Any, rows: list[Any]) -> None:
        """The notes of `rows`, under the legend or the axis."""
        used = {row.note for row in rows}
        lines = [f"[{letter}] {note}" for note, letter in self.notes.items() if note in used]
        if lines:
            above = ("axes fraction", ax.get_legend() or ax.xaxis.label)
            text, style = wrapped("\n".join(lines), _NOTE_WIDTH), {"va": "top", "size": "x-small"}
            ax.annotate(text, (0, 0), (0, -5), above, "offset points", parse_math=False, **style)


def _points_wide(ax: Any, texts: list[Any]) -> float:
    return float(max(text.get_window_extent().width for text in texts) * 72 / ax.figure.dpi)
