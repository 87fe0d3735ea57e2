"""What the displays share: curves with bands, in panels, told apart in colour and in grey."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skcr._common import Array, require
from skcr.plotting._axes import (
    add_figure_legend,
    add_legend,
    grow_figure,
    height_kept,
    make_room,
    move_legends_out,
    new_axes,
    panel_axes,
    wrapped,
)

__all__ = ["COLOURS", "Curve", "CurveDisplay", "Panel", "add_legend", "colour", "new_axes"]

# Okabe and Ito's colours, which stay apart for colour-blind readers. The last is for references.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#882255", "#332288", "#999933", "#666666"]
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))
_SYMBOLS = "os^Dv>*<PXph"
# Dashes alone tell up to this many curves apart in grey. More get symbols as well.
_BY_DASHES = 3
_SYMBOLS_ON_A_CURVE = 6
# The letters of a title that fit in an inch, and the fewest that a line is given.
_LETTERS, _FEWEST_LETTERS = 12.5, 24
# The share of the curves' height that is kept free above them for each line of a note.
_NOTE_LINE = 0.07


def _letters(ax: Any, pixels: float) -> int:
    return max(int(_LETTERS * pixels / ax.figure.dpi), _FEWEST_LETTERS)


def colour(number: int) -> str:
    return COLOURS[number % (len(COLOURS) - 1) if number >= 0 else -1]


def symbol(number: int) -> str:
    return _SYMBOLS[number % len(_SYMBOLS)]


def style(number: int, count: int) -> dict[str, Any]:
    """The look of one curve among `count`."""
    return {"colour": number, "dashes": number, "symbol": number if count > _BY_DASHES else -1}


@dataclass(frozen=True)
class Curve:
    """One line, with an optional band. An empty `label` keeps it out of the legend."""

    label: str
    x: Array
    y: Array
    band: tuple[Array, Array] | None = None
    colour: int = 0
    dashes: int = 0
    steps: bool = False
    # A `marker` is put on every point, and the `symbol` of this number on a few.
    marker: str = ""
    symbol: int = -1
    hollow: bool = True
    # False leaves the legend to keys, unless there is a caveat.
    listed: bool = True
    # Whether the band is drawn as a bar at each point, and whether a line joins the points.
    bars: bool = False
    joined: bool = True
    # The times of censoring marks.
    marks: Array | None = None
    # A histogram has edges as `x`, and its tallest bar takes this share of the axes' height.
    strip: float = 0.0
    # A key has no points: it is an entry of the legend that explains a look.
    is_key: bool = False

    def caveat(self) -> str:
        """A curve whose band is missing would look certain, so the legend says what is unknown."""
        if self.band is None:
            return ""
        width = (self.band[1] - self.band[0])[np.isfinite(self.y)]
        if not np.isnan(width).any():
            return ""
        return "interval partly unknown" if (width > 0).any() else "interval unknown"


def key(label: str, **look: Any) -> Curve:
    return Curve(label, np.empty(0), np.empty(0), is_key=True, **look)


class Counts(NamedTuple):
    """A row under the time axis: a function from times to counts, or else a heading."""

    name: str
    counter: Callable[[Array], Array] | None = None
    colour: int = -1


@dataclass(frozen=True)
class Panel:
    """What one pair of axes shows. `note` is written in a corner, and `table` under the axis."""

    curves: list[Curve]
    title: str = ""
    note: str = ""
    table: tuple[Counts, ...] = ()


def _symbol_places(x: Array, number: int) -> list[int]:
    """Points that are evenly spaced along x, and staggered so that curves do not share them."""
    if len(x) < 2:
        return list(range(len(x)))
    phase = 0.1 + 0.8 * (0.382 * number % 1.0)
    shares = (np.arange(_SYMBOLS_ON_A_CURVE) + phase) / _SYMBOLS_ON_A_CURVE
    return np.unique(np.searchsorted(x, x[0] + shares * (x[-1] - x[0]))).tolist()


def _line(ax: Any, curve: Curve) -> Any:
    order, shade = np.argsort(curve.x, kind="stable"), colour(curve.colour)
    x, y = curve.x[order], curve.y[order]
    look: dict[str, Any] = {"marker": curve.marker, "markersize": 4.5}
    if curve.symbol >= 0 and not curve.marker:
        look["marker"] = symbol(curve.symbol)
        look |= {"markerfacecolor": "white"} if curve.hollow else {"markersize": 3}
        look["markevery"] = _symbol_places(x, curve.symbol) or None
    (line,) = ax.plot(
        x,
        y,
        color=shade,
        linestyle=_DASHES[curve.dashes % len(_DASHES)] if curve.joined else "none",
        linewidth=1.5 if curve.colour >= 0 else 1.1,
        drawstyle="steps-post" if curve.steps else "default",
        label=curve.label,
        **look,
    )
    if curve.band is not None:
        lower, upper = (limit[order] for limit in curve.band)
        if curve.bars:
            ax.vlines(x, lower, upper, color=shade, linewidth=0.9)
        else:
            step = "post" if curve.steps else None
            ax.fill_between(x, lower, upper, color=shade, alpha=0.14, linewidth=0, step=step)
    if curve.marks is not None and len(x):
        marks = curve.marks[(curve.marks >= x[0]) & (curve.marks <= x[-1])]
        heights = y[np.searchsorted(x, marks, side="right") - 1]
        ax.scatter(marks, heights, 22, color=shade, marker="|", linewidths=0.8)
    return line


def _histogram(ax: Any, curve: Curve) -> None:
    place = {"transform": ax.get_xaxis_transform(), "color": colour(curve.colour)}
    ax.stairs(curve.strip * curve.y, curve.x, fill=True, alpha=0.2, linewidth=0, **place)
    dashes = _DASHES[curve.dashes % len(_DASHES)]
    ax.stairs(curve.strip * curve.y, curve.x, linestyle=dashes, linewidth=0.7, **place)


def _colours_taken(ax: Any, curves: list[Curve]) -> int:
    """How far curves that are added to earlier ones move on, to colours that are not yet taken."""
    taken = {line.get_color() for line in ax.lines if isinstance(line.get_color(), str)}
    own = {curve.colour for curve in curves} - {-1}
    return next((s for s in range(len(COLOURS)) if not taken & {colour(c + s) for c in own}), 0)


def _moved_on(curves: list[Curve], shift: int) -> list[Curve]:
    """With later colours, and with the dashes or symbols that tell them from the earlier curves."""
    if not shift:
        return curves
    in_step = all(c.dashes == c.colour for c in curves if c.colour >= 0 and c.joined)

    def moved(curve: Curve) -> Curve:
        number = curve.colour + shift
        marker = curve.marker and symbol(number)
        look = style(number, number + 1) if in_step else {"colour": number, "symbol": number}
        return replace(curve, marker=marker, **look)

    return [moved(curve) if curve.colour >= 0 else curve for curve in curves]


class CurveDisplay:
    """Curves on one pair of axes, or in panels. Make one with a ``from_…`` method; `plot` draws it
    again.
    """

    _from_zero = True
    # The inches of the data area in a new figure, with one panel and with several.
    _sizes = ((5.2, 3.3), (3.4, 2.7))
    lines_: list[Any]

    def __init__(
        self, curves: list[Curve] | list[Panel], xlabel: str, ylabel: str, legend_title: str = ""
    ) -> None:
        given: list[Any] = curves
        self._panels: list[Panel] = (
            given if given and isinstance(given[0], Panel) else [Panel(given)]
        )
        self._xlabel, self._ylabel, self._legend_title = xlabel, ylabel, legend_title

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``ax_``, ``figure_`` and ``lines_``.

        With several panels, `ax` and ``ax_`` have one axes for each.
        """
        several = len(self._panels) > 1
        size = self._sizes[several]
        axes = panel_axes(ax, len(self._panels), size)
        self.ax_ = np.array(axes, dtype=object) if several else axes[0]
        self.figure_, self.lines_, legends, tables = axes[0].figure, [], [], []
        for own, panel in zip(axes, self._panels, strict=True):
            if ax is None and own is not axes[0]:
                own.sharex(axes[0])
            shift = _colours_taken(own, panel.curves)
            legends.append(self._draw(own, _moved_on(panel.curves, shift)))
            tables.append(
                [(n, f, colour(c + shift) if c >= 0 else None) for n, f, c in panel.table]
            )
            self._label(own, panel)
            self._scale(own)
        if ax is None and several and len({tuple(n for _, n in each) for each in legends}) == 1:
            add_figure_legend(self.figure_, legends[0], self._legend_title)
        else:
            for own, entries in zip(axes, legends, strict=True):
                self._add_legend(own, entries)
        for own, rows in zip(axes, tables, strict=True):
            if rows:
                table = require("skcr.plotting._risk_table", "plot")
                table.RiskTable.add(own, [table.TableRow(*row) for row in rows], ax is not None)
        if ax is None:
            grow_figure(axes, size)
        else:
            self._fit_to_tables([own for own, rows in zip(axes, tables, strict=True) if rows])
            make_room(axes)
        return self

    def _fit_to_tables(self, axes: list[Any]) -> None:
        """A user's axes shrink for their tables, and what was placed by their size must follow."""
        move_legends_out(axes)
        for ax in axes:
            ax.yaxis.label.set_text(wrapped(self._ylabel, _letters(ax, height_kept(ax))))

    def _draw(self, ax: Any, curves: list[Curve]) -> list[tuple[Any, str]]:
        """Draw a panel's curves, and return the entries of its legend."""
        entries = []
        for curve in curves:
            if curve.strip:
                _histogram(ax, curve)
                continue
            line, caveat = _line(ax, curve), curve.caveat()
            line.sticky_edges.y.extend([0.0] * self._from_zero)
            self.lines_ += [line] * (not curve.is_key)
            label = f"{curve.label} ({caveat})" if curve.label and caveat else curve.label or caveat
            entries += [(line, label)] * bool(label and (curve.listed or caveat))
        return entries

    def _label(self, ax: Any, panel: Panel) -> None:
        across, up = (_letters(ax, side) for side in ax.bbox.size)
        ax.set_xlabel(wrapped(self._xlabel, across + 4), parse_math=False)
        ax.set_ylabel(wrapped(self._ylabel, up), parse_math=False)
        if panel.title:
            ax.set_title(wrapped(panel.title, across), fontsize="medium", parse_math=False)
        if panel.note:
            # Falling curves leave the lower left corner free, and rising ones the upper left.
            falls = any(len(curve.y) and curve.y[0] > curve.y[-1] for curve in panel.curves)
            place = {"va": "bottom" if falls else "top", "transform": ax.transAxes}
            note = wrapped(panel.note, across + 6)
            if not falls:
                ax.set_ymargin(0.03 + _NOTE_LINE * (note.count("\n") + 1))
            ax.text(0.02, 0.03 if falls else 0.98, note, size="small", parse_math=False, **place)

    def _scale(self, ax: Any) -> None:
        """Fit the limits to the curves, unless the user has set them."""
        if self._from_zero:
            ax.set_xmargin(0.01)
            if ax.get_autoscaley_on() and ax.get_yscale() == "linear":
                ax.update_datalim([(0.0, 0.0)], updatex=False)
            ax.autoscale_view()

    def _add_legend(self, ax: Any, entries: list[tuple[Any, str]]) -> None:
        add_legend(ax, entries, title=self._legend_title)
