"""Read a figure as its reader would: by what is written where."""

import numpy as np


def legend(display):
    found = display.figure_.legends or [display.ax_.get_legend()]
    return [text.get_text() for text in found[0].get_texts()]


def written(ax):
    return [text.get_text() for text in ax.texts]


def table(ax):
    """The rows under the axis from the top down, as (name, {time at a cell's middle: text})."""
    ax.figure.canvas.draw()
    rows = {}
    for text in ax.texts:
        box = text.get_window_extent()
        if box.y1 < ax.bbox.y0:
            rows.setdefault(text.xyann[1], []).append((box.x0 + box.width / 2, text.get_text()))
    found = []
    for _, cells in sorted(rows.items(), reverse=True):
        (_, name), *counts = sorted(cells)
        times = [ax.transData.inverted().transform((x, 0))[0] for x, _ in counts]
        found.append((name, {round(t, 6): c for t, (_, c) in zip(times, counts, strict=True)}))
    return found


def at(line, times):
    """The height of a step curve."""
    return line.get_ydata()[np.searchsorted(line.get_xdata(), times, side="right") - 1]


def band(ax, number, time):
    """The lower and the upper edge of a band, at a time between two of its points."""
    points = np.concatenate([path.vertices for path in ax.collections[number].get_paths()])
    (x0, y0), (x1, y1) = points[:-1].T, points[1:].T
    crosses = (np.minimum(x0, x1) < time) & (time < np.maximum(x0, x1))
    heights = y0[crosses] + (y1 - y0)[crosses] * (time - x0[crosses]) / (x1 - x0)[crosses]
    return heights.min(), heights.max()


def looks(lines):
    """What is left of each line in grey."""
    return [(line._unscaled_dash_pattern[1] or None, line.get_marker()) for line in lines]


def assert_readable(figure):
    """All that is written is on the page, and no two texts or legends overlap."""
    figure.canvas.draw()
    items = list(figure.legends)
    for ax in figure.axes:
        items += [*ax.texts, ax.title, ax.xaxis.label, ax.yaxis.label, ax.get_legend()]
    boxes = [item.get_window_extent() for item in items if item is not None]
    boxes = [box.padded(-1) for box in boxes if box.width > 2]
    for number, box in enumerate(boxes):
        assert figure.bbox.contains(box.x0, box.y0) and figure.bbox.contains(box.x1, box.y1)
        assert not box.count_overlaps(boxes[:number])
