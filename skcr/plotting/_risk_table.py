"""Counts under a time axis. This file needs matplotlib, and is imported when a table is drawn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, IdentityTransform

from skcr._common import Array
from skcr.plotting._axes import points_below, wrapped

# Characters in a line of a row's name.
_NAME_WIDTH = 36
_ROOM_FOR_A_LINE = " " * 10
# In units of the font's size: the height of a line of text, the space between rows, that before a
# heading or between neighbours, and the width of a digit.
_LINE, _BETWEEN, _GAP, _DIGIT = 1.2, 0.2, 0.6, 0.64
_AFTER_DIGIT = 1.4


class TableRow(NamedTuple):
    """A name, and a function from times to counts. Without that, the row is a heading.

    If there is a `line`, a sample of it stands in place of the name.
    """

    name: str
    counter: Callable[[Array], Array] | None = None
    colour: Any = None
    line: Any = None


def _inked(colour: Any, ink: Any) -> Any:
    """A line's colour, moved towards that of the text so that small letters can be read."""
    return ink if colour is None else tuple(np.array([0.75, 0.25]) @ [to_rgb(colour), to_rgb(ink)])


def _numbers(counts: Array) -> list[str]:
    """Whole counts as they are, and weighted ones with at least three digits in the largest."""
    whole = np.allclose(counts, counts.round(), rtol=0, atol=1e-6)
    decimals = 0 if whole else int(np.clip(2 - np.floor(np.log10(counts.max())), 0, 8))
    return [f"{abs(count):,.{decimals}f}" for count in counts]


def _draw_sample(line: Any, box: Any, renderer: Any) -> None:
    sample = Line2D(np.linspace(box.x0, box.x1, 3), np.full(3, box.intervaly.mean()))
    sample.update_from(line)
    sample.set(transform=IdentityTransform(), clip_on=False, markevery=[1], figure=line.figure)
    sample.draw(renderer)


class RiskTable(Artist):
    """Keeps a count under each major tick, whatever the ticks and limits have become.

    The cells are ordinary annotations of the axes. Whenever the figure is drawn or measured, this
    artist comes first and brings them up to date.
    """

    zorder = -1e6
    axes: Any

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[TableRow] = []
        self._cells: list[Any] = []
        self.set_clip_on(False)

    @classmethod
    def add(cls, ax: Any, rows: list[TableRow], compact: bool) -> None:
        """Put `rows` under `ax`, below any that are there already.

        In a `compact` table, long names are left to the legend.
        """
        if compact and any(len(row.name) > _NAME_WIDTH for row in rows if row.colour):
            lines = {str(line.get_color()): line for line in reversed(ax.lines)}
            rows = [TableRow(*row[:3], line=lines.get(row.colour)) for row in rows]
        table = next((each for each in ax.artists if isinstance(each, cls)), None)
        table = ax.add_artist(cls()) if table is None else table
        table.rows += rows
        table.arrange(None)

    def _ticks(self) -> Array:
        ticks = np.sort(self.axes.xaxis.get_majorticklocs())
        low, high = sorted(self.axes.get_xlim())
        slack = 1e-10 * (high - low)
        return np.maximum(ticks[(ticks >= max(low, 0.0) - slack) & (ticks <= high + slack)], 0.0)

    def _top(self, renderer: Any, points: float) -> float:
        """The points from the axes down to the table, which is below a legend that is there."""
        top, legend = points_below(self.axes, renderer), self.axes.get_legend()
        if legend is not None and legend.get_visible():
            box = legend.get_window_extent(renderer)
            if box.y1 < self.axes.bbox.y0:
                top = max(top, (self.axes.bbox.y0 - box.y0) * points)
        return top

    def _contents(self, renderer: Any, size: float) -> list[tuple[str, Any, Any, dict[str, Any]]]:
        """Each cell's text, its tick (None at the left edge), its offset in points, and style."""
        ax, ticks, points = self.axes, self._ticks(), 72 / self.axes.figure.dpi
        counts = [[] if row.counter is None else _numbers(row.counter(ticks)) for row in self.rows]
        width = _DIGIT * size * max((len(text) for row in counts for text in row), default=0)
        across = (ax.get_xaxis_transform().transform(np.outer(ticks, [1, 0]))[:, 0]) * points
        # Where the ticks are too close for the numbers, some ticks go without.
        shown: list[int] = []
        for j, place in enumerate(across):
            if not shown or abs(place - across[shown[-1]]) >= width + _BETWEEN * size:
                shown.append(j)
        edge = min(across.min(initial=np.inf) - width / 2 - ax.bbox.x0 * points, 0.0) - _GAP * size
        # A name that ends in a digit would be read as a part of the first count.
        apart = (
            _AFTER_DIGIT * size * any(row.name[-1:].isdigit() for row in self.rows if row.counter)
        )
        cells: list[tuple[str, Any, Any, dict[str, Any]]] = []
        down = self._top(renderer, points) + _GAP * size * (self.rows[0].counter is not None)
        for row, texts in zip(self.rows, counts, strict=True):
            heading = row.counter is None
            name = row.name if heading else wrapped(row.name, _NAME_WIDTH)
            name = name if row.line is None else _ROOM_FOR_A_LINE
            height = size * (_LINE + _BETWEEN) * (name.count("\n") + 1)
            down += _GAP * size * heading
            middle, down = -(down + height / 2), down + height
            style = {"ha": "left" if heading else "right", "color": row.colour}
            style["weight"] = "bold" if heading else "normal"
            cells.append((name, None, (edge + (_GAP * size if heading else -apart), middle), style))
            plain = {"ha": "center", "weight": "normal", "color": None}
            cells += [] if heading else [(texts[j], ticks[j], (0, middle), plain) for j in shown]
        return cells

    def _new_cell(self) -> Any:
        cell = self.axes.annotate(
            "",
            (0, 0),
            (0, 0),
            textcoords="offset points",
            va="center_baseline",
            fontsize=self._cells[0].get_fontsize() if self._cells else "small",
            parse_math=False,
            annotation_clip=False,
            in_layout=False,
        )
        self._cells.append(cell)
        return cell

    def arrange(self, renderer: Any) -> list[Any]:
        """Bring the cells up to date, and return those that are new."""
        if any(cell.axes is None for cell in self._cells):
            return []  # The user has removed some, and they stay away.
        new = [] if self._cells else [self._new_cell()]
        contents = self._contents(renderer, self._cells[0].get_fontsize())
        new += [self._new_cell() for _ in range(len(contents) - len(self._cells))]
        while len(self._cells) > len(contents):
            spare = self._cells.pop()
            spare.set_visible(False)
            spare.remove()
        ink = self.axes.xaxis.label.get_color()
        for cell, (text, tick, offset, style) in zip(self._cells, contents, strict=True):
            cell.xy, cell.xyann = (0 if tick is None else tick, 0), offset
            cell.xycoords = ("axes fraction" if tick is None else "data", "axes fraction")
            cell.set(text=text, **style | {"color": _inked(style["color"], ink)})
        return new

    def draw(self, renderer: Any) -> None:
        # The axes listed what they will draw before the new cells were made.
        for cell in self.arrange(renderer):
            cell.draw(renderer)
        samples = [cell for cell in self._cells if cell.get_text() == _ROOM_FOR_A_LINE]
        lines = [row.line for row in self.rows if row.line is not None]
        for cell, line in zip(samples, lines, strict=False):
            if cell.axes is not None:
                _draw_sample(line, cell.get_window_extent(renderer), renderer)
        self.stale = False

    def get_window_extent(self, renderer: Any = None) -> Any:
        self.arrange(renderer)
        boxes = [cell.get_window_extent(renderer) for cell in self._cells if cell.axes is not None]
        return Bbox.union(boxes) if boxes else Bbox.null()
