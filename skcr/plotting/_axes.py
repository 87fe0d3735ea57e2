"""Axes, legends, and room for what is written around them."""

import textwrap
from functools import partial
from typing import Any

import numpy as np

from skcr._common import require

# The share of a new figure that matplotlib gives to its axes before any layout.
_FILLED = 0.775
_PANELS_ACROSS = 3
# Characters in a line of a legend's label, and the most entries that are tried inside the axes.
_LEGEND_WIDTH, _MOST_INSIDE = 72, 8
# A legend that has no room below goes beside axes of this many inches, in lines this short.
_WIDE, _BESIDE_WIDTH = 4.0, 26
_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
# Inches that are kept clear around each axes with its labels.
_PAD = 0.06
# However much is written around a user's axes, they keep this share of their width and height.
_LEAST_KEPT = 0.2
# Room for one axes moves the others, so it is made this many times at most.
_ROUNDS = 4


def _filled(line: str, width: int) -> str:
    """As few lines as `width` allows, and of like length, so that no word is left over."""
    fill = partial(textwrap.fill, line, break_long_words=False, break_on_hyphens=False)
    breaks = fill(width).count("\n")
    tries = map(fill, range(min(max(len(line) // (breaks + 1), 1), width), width + 1))
    return next(text for text in tries if text.count("\n") <= breaks)


def wrapped(text: str, width: int) -> str:
    """`text` in lines of about `width` characters. No word is cut."""
    lines = text.split("\n")
    return "\n".join(_filled(line, width) if len(line) > width else line for line in lines)


def new_axes(ax: Any, height: float = 4.2) -> Any:
    """`ax`, or else the axes of a new figure that is `height` inches tall."""
    return panel_axes(ax, 1, (6.4 * _FILLED, height * _FILLED))[0]


def panel_axes(ax: Any, count: int, size: tuple[float, float]) -> list[Any]:
    """The user's `count` axes, or those of a new figure, each with a data area of `size` inches."""
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        across = 2 if count == 4 else min(count, _PANELS_ACROSS)
        down = -(-count // across)
        inches = (across * size[0] / _FILLED, down * size[1] / _FILLED)
        figure = pyplot.figure(figsize=inches, layout="constrained")
        grid = figure.add_gridspec(down, across, wspace=0.05, hspace=0.05)
        axes = [figure.add_subplot(grid[number]) for number in range(count)]
    else:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(
                f"ax has {len(axes)} axes, and the plot has {count} panel{'s' * (count > 1)}. "
                "Give one axes for each panel, or leave ax out."
            )
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def has_panels(panels: bool | None, ax: Any) -> bool:
    """Whether to draw panels: as asked, and otherwise if `ax` holds several axes."""
    return np.size(ax) > 1 if panels is None else bool(panels)


def points_below(ax: Any, renderer: Any = None) -> float:
    """How far the x axis reaches below the axes, with its tick labels and its label."""
    box = ax.xaxis.get_tightbbox(renderer)
    return 0.0 if box is None else max(ax.bbox.y0 - box.y0, 0.0) * 72 / ax.figure.dpi


def _legend(
    owner: Any, entries: list[tuple[Any, str]], letters: int = _LEGEND_WIDTH, **place: Any
) -> Any:
    """matplotlib would drop a label with a leading _, and typeset $x$."""
    handles = [handle for handle, _ in entries]
    legend = owner.legend(
        handles, ["x"] * len(entries), frameon=False, fontsize="small", handlelength=3.0, **place
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=wrapped(label, letters), parse_math=False)
    title = legend.get_title()
    title.set(text=wrapped(title.get_text(), letters), parse_math=False, size="small")
    return legend


def _wide_legend(owner: Any, entries: list[tuple[Any, str]], width: float, **place: Any) -> Any:
    """A legend with as many columns as fit in `width` pixels."""
    legend = _legend(owner, entries, **place)
    columns = int(width // (1.04 * legend.get_window_extent().width))
    if columns < 2:
        return legend
    legend.remove()
    rows = -(-len(entries) // columns)
    return _legend(owner, entries, ncols=-(-len(entries) // rows), columnspacing=1.2, **place)


def _covers_something(ax: Any, box: Any) -> bool:
    if box.x0 < ax.bbox.x0 or box.x1 > ax.bbox.x1:
        return True
    paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
    return any(len(path) > 1 and path.intersects_bbox(box, filled=False) for path in paths) or any(
        text.get_in_layout() and box.overlaps(text.get_window_extent()) for text in ax.texts
    )


def _entries(legend: Any) -> list[tuple[Any, str]]:
    labels = (text.get_text() for text in legend.get_texts())
    return list(zip(legend.legend_handles, labels, strict=True))


def _legend_below(ax: Any, entries: list[tuple[Any, str]], title: str) -> None:
    offset = require("matplotlib.transforms", "plot").offset_copy
    under = offset(ax.transAxes, ax.figure.figure, y=-points_below(ax), units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "bbox_transform": under}
    _wide_legend(ax, entries, ax.bbox.width, title=title, borderaxespad=0.2, **place)


def add_legend(
    ax: Any,
    entries: list[tuple[Any, str]],
    outside: bool = False,
    below: bool = False,
    title: str = "",
) -> None:
    """Add to an axes' legend: inside if it hides no curve, or else below; to the right if
    `outside`. It keeps a `title` only if that holds for the earlier entries too.
    """
    if not entries:
        return
    if (old := ax.get_legend()) is not None:
        entries = _entries(old) + entries
        title = title if old.get_title().get_text() == title else ""
    if outside:
        _legend(ax, entries, title=title, **_BESIDE)
        return
    if not below and len(entries) <= _MOST_INSIDE:
        inside = _legend(ax, entries, title=title, loc="best")
        if not _covers_something(ax, inside.get_window_extent()):
            return
    _legend_below(ax, entries, title)


def height_kept(ax: Any) -> float:
    """The pixels of height that a user's axes will have, once there is room for what is below."""
    return float(ax.bbox.height - _lacking(ax)[1])


def _will_cover_something(ax: Any) -> bool:
    """Whether a legend inside will, once the axes have shrunk and their text has not."""
    own, stretch = ax.bbox, ax.bbox.height / max(height_kept(ax), 1.0)

    def grown(artist: Any) -> Any:
        box = artist.get_window_extent()
        anchor = own.y0 + own.height * (box.y0 - own.y0) / max(own.height - box.height, 1.0)
        low, high = anchor + (box.intervaly - anchor) * stretch
        return box.from_extents(box.x0, low, box.x1, high)

    box, notes = grown(ax.get_legend()), [grown(text) for text in ax.texts if text.get_in_layout()]
    return _covers_something(ax, box) or bool(box.count_overlaps(notes))


def move_legends_out(axes: list[Any]) -> None:
    """Move the legends out of a user's axes if one will not fit: all, so that tables stay level."""
    axes = [ax for ax in axes if ax.get_legend() is not None]
    inside = all(ax.get_legend().get_window_extent().fully_overlaps(ax.bbox) for ax in axes)
    if inside and not any(map(_will_cover_something, axes)):
        return
    for ax in axes:
        entries, title = _entries(ax.get_legend()), ax.get_legend().get_title().get_text()
        _legend_below(ax, entries, title)
        no_room = height_kept(ax) < _LEAST_KEPT * ax.bbox.height
        if no_room and ax.bbox.width > _WIDE * ax.figure.dpi:
            _legend(ax, entries, _BESIDE_WIDTH, title=title, **_BESIDE)
        elif no_room and inside:  # Better on the curves than with the table off the page.
            _legend(ax, entries, title=title, loc="best")


def add_figure_legend(figure: Any, entries: list[tuple[Any, str]], title: str = "") -> None:
    """One legend above all the panels of a figure of our own."""
    if entries:
        _wide_legend(figure, entries, figure.bbox.width, title=title, loc="outside upper center")


def _margins(ax: Any) -> Any:
    """The pixels that an axes' text takes to the left, below, to the right and above."""
    whole = ax.get_tightbbox(for_layout_only=True)
    return np.maximum((whole.extents - ax.bbox.extents) * [-1, -1, 1, 1], 0.0)


def grow_figure(axes: list[Any], size: tuple[float, float]) -> None:
    """Size a figure of our own so that each data area has `size`, whatever is written around it."""
    figure = axes[0].figure
    down, across = axes[0].get_gridspec().get_geometry()
    margins = np.zeros((down * across, 4))
    margins[: len(axes)] = [_margins(ax) / figure.dpi + _PAD for ax in axes]
    left, below, right, above = margins.T.reshape(4, down, across)
    width = across * size[0] + left.max(axis=0).sum() + right.max(axis=0).sum()
    height = down * size[1] + below.max(axis=1).sum() + above.max(axis=1).sum()
    height += sum(legend.get_window_extent().height / figure.dpi for legend in figure.legends)
    figure.set_size_inches(width, height)


def _share(first: Any, second: Any) -> bool:
    """Whether two intervals overlap."""
    return bool(first[0] < second[1] and second[0] < first[1])


def _lacking(ax: Any) -> Any:
    """The pixels by which an axes' text goes too far to the left, down and to the right."""
    own, (left, bottom, right, _) = ax.bbox, ax.figure.bbox.extents
    for other in ax.figure.axes:
        if not other.get_visible() or other.bbox.fully_overlaps(own):
            continue
        if _share(other.bbox.intervalx, own.intervalx):
            bottom = max(bottom, other.get_tightbbox().y1) if other.bbox.y0 < own.y0 else bottom
        elif _share(other.bbox.intervaly, own.intervaly):
            box = other.get_tightbbox(for_layout_only=True)
            left = max(left, box.x1) if other.bbox.x0 < own.x0 else left
            right = min(right, box.x0) if other.bbox.x0 > own.x0 else right
    margins = _margins(ax)[:3] + _PAD * ax.figure.dpi
    return np.maximum(margins - [own.x0 - left, own.y0 - bottom, right - own.x1], 0.0)


def _follows_the_figures_margins(ax: Any) -> bool:
    """Whether `subplots_adjust` moves the axes, and undoes no position that the user has set."""
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None or figure is not figure.figure:
        return False
    if place.get_topmost_subplotspec().get_gridspec().locally_modified_subplot_params():
        return False
    return all(
        np.allclose(each.get_position(original=True), each.get_subplotspec().get_position(figure))
        for each in figure.axes
        if each.get_subplotspec() is not None
    )


def _widen_margins(ax: Any, lacking: Any) -> None:
    """Take the room from the figure's margins and gaps, which a later `tight_layout` goes by."""
    figure, place = ax.figure, ax.get_subplotspec().get_topmost_subplotspec()
    now, (left, below, right) = figure.subplotpars, lacking / figure.bbox.size[[0, 1, 0]]
    first, bottom, last = place.is_first_col(), place.is_last_row(), place.is_last_col()
    across, down = lacking[0] * (not first) + lacking[2] * (not last), lacking[1] * (not bottom)
    figure.subplots_adjust(
        left=now.left + left * first,
        right=now.right - right * last,
        bottom=now.bottom + below * bottom,
        # A gap is given as a share of the axes, which shrink as it grows.
        wspace=(now.wspace * ax.bbox.width + across) / (ax.bbox.width - across / 2),
        hspace=(now.hspace * ax.bbox.height + down) / (ax.bbox.height - down / 2),
    )


def _shrink(ax: Any, lacking: Any) -> None:
    moves, in_layout = np.array([lacking[0], lacking[1], -lacking[2], 0.0]), ax.get_in_layout()
    box = ax.get_position().from_extents(*(ax.bbox.extents + moves))
    ax.set_position(box.transformed(ax.figure.transSubfigure.inverted()))
    # Setting a position takes the axes out of any layout that the user asks for later.
    ax.set_in_layout(in_layout)


def make_room(axes: list[Any]) -> None:
    """Shrink a user's axes until their text is within the figure and clear of the other axes.

    A figure with a layout engine does that itself.
    """
    engines = require("matplotlib.layout_engine", "plot")
    laid_out = (engines.ConstrainedLayoutEngine, engines.TightLayoutEngine)
    free = [
        (ax, _LEAST_KEPT * ax.bbox.size)
        for ax in axes
        if not isinstance(ax.figure.get_layout_engine(), laid_out) and not ax.get_axes_locator()
    ]
    for _ in range(_ROUNDS):
        moved = False
        for ax, least in free:
            lacking, spare = _lacking(ax), np.maximum(ax.bbox.size - least, 0.0)
            lacking[::2] *= min(1.0, spare[0] / max(lacking[::2].sum(), 1.0))
            lacking[1] = min(lacking[1], spare[1])
            if lacking.max() >= 1.0:
                (_widen_margins if _follows_the_figures_margins(ax) else _shrink)(ax, lacking)
                moved = True
        if not moved:
            return
