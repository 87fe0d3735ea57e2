"""What the displays share: curves with bands, a legend, and text that is shown as it is."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skcr._common import Array, require

# Okabe and Ito's colours, which stay apart for colour-blind readers. The last is for references.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#882255", "#332288", "#999933", "#666666"]
_DASHES = ("-", "--", ":", "-.")


def colour(number: int) -> str:
    return COLOURS[number % (len(COLOURS) - 1) if number >= 0 else -1]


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
    marker: str = ""


def new_axes(ax: Any, height: float = 4.2) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Any, entries: list[tuple[Any, str]], outside: bool = False) -> None:
    """Add to an axes' legend. matplotlib would drop a label with a leading _, and typeset $x$."""
    if not entries:
        return
    old = ax.get_legend()
    if old is not None:
        entries = [
            *zip(old.legend_handles, (t.get_text() for t in old.get_texts()), strict=True),
            *entries,
        ]
    beside = (
        {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)} if outside or len(entries) > 8 else {}
    )
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["x"] * len(entries),
        frameon=False,
        fontsize="small",
        **beside,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)


class CurveDisplay:
    """Curves on one pair of axes. Make one with a ``from_…`` method; `plot` draws it again."""

    _from_zero = True
    lines_: list[Any]

    def __init__(self, curves: list[Curve], xlabel: str, ylabel: str) -> None:
        self._curves, self._xlabel, self._ylabel = curves, xlabel, ylabel

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on new axes, and set ``ax_``, ``figure_`` and ``lines_``."""
        self.ax_ = ax = new_axes(ax)
        self.figure_, self.lines_ = ax.figure, []
        entries = self._draw(ax)
        ax.set_xlabel(self._xlabel, parse_math=False)
        ax.set_ylabel(self._ylabel, parse_math=False)
        if self._from_zero:
            ax.margins(x=0.01)
            ax.autoscale()
            ax.set_ylim(bottom=0.0, auto=True)
        add_legend(ax, entries)
        return self

    def _draw(self, ax: Any) -> list[tuple[Any, str]]:
        # Curves that are added to earlier ones move on to colours that are not yet taken.
        taken = {line.get_color() for line in ax.lines}
        own = {curve.colour for curve in self._curves} - {-1}
        shift = next(
            (s for s in range(len(COLOURS)) if not taken & {colour(c + s) for c in own}), 0
        )
        entries = []
        for curve in self._curves:
            shade = colour(curve.colour + shift * (curve.colour >= 0))
            order = np.argsort(curve.x, kind="stable")
            (line,) = ax.plot(
                curve.x[order],
                curve.y[order],
                color=shade,
                linestyle=_DASHES[curve.dashes % len(_DASHES)],
                linewidth=1.6 if curve.colour >= 0 else 1.1,
                drawstyle="steps-post" if curve.steps else "default",
                marker=curve.marker,
                markersize=4,
                label=curve.label,
            )
            line.sticky_edges.y.extend([0.0] * self._from_zero)
            if curve.band is not None:
                lower, upper = (limit[order] for limit in curve.band)
                step = "post" if curve.steps else None
                ax.fill_between(
                    curve.x[order], lower, upper, color=shade, alpha=0.16, linewidth=0, step=step
                )
            self.lines_.append(line)
            entries += [(line, curve.label)] * bool(curve.label)
        return entries
