"""A diagram of a model's tables: states and events in columns, joined by arrows."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_cmr.plots.style import canvas
from bayes_cmr.text import plain, short

#: By table and origin: from each outcome to its entry.
type Rows = Mapping[str, Mapping[str, Mapping[str, Any]]]


def _columns(tables: Rows) -> list[list[str]]:
    """The labels before each table and after the last, in the same order in every column."""
    columns, rank = [list(next(iter(tables.values())))], dict[str, int]()
    origins = [list(rows) for rows in tables.values()][1:]
    for rows, onward in zip(tables.values(), [*origins, []], strict=True):
        labels = list(dict.fromkeys([*onward, *(x for row in rows.values() for x in row)]))
        for label in labels:
            rank.setdefault(label, len(rank))
        columns.append(sorted(labels, key=lambda x: (x in ("0", "dead"), rank[x])))
    return columns


def _arrow(ax: Axes, origin: Any, target: Any, entry: Any, along: float) -> None:
    """Join two boxes, and write the entry so far `along` the way."""
    named = isinstance(entry, str) and entry != "rest"
    colour = "#0072B2" if named else "0.55"
    style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 2, "shrinkB": 2}
    ends: dict[str, Any] = {"xycoords": target, "textcoords": origin}
    ax.annotate("", (0, 0.5), (1, 0.5), arrowprops=style, zorder=1, **ends)
    if entry != 1:
        (x, y), (to_x, to_y) = origin.get_position(), target.get_position()
        ground = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
        place = x + along * (to_x - x), y + along * (to_y - y)
        text: dict[str, Any] = {"color": colour, "fontsize": "small", "bbox": ground, "zorder": 2}
        ax.text(*place, plain(short(entry)), ha="center", va="center", **text)


def plot_tables(tables: Rows, ax: Axes | None) -> Figure:
    """Draw each table as the arrows between two columns."""
    columns = _columns(tables)
    height, longest = max(map(len, columns)), max(len(x) for own in columns for x in own)
    width = (1.5 + 0.08 * min(longest, 40)) * len(columns)
    figure, ax = canvas(ax, (width, 1.2 + 0.9 * height))
    frame = {"boxstyle": "round", "facecolor": "0.94", "edgecolor": "0.3"}
    boxes = [
        {
            label: ax.text(
                x, y - (len(own) - 1) / 2, plain(label), ha="center", va="center", bbox=frame
            )
            for y, label in enumerate(own)
        }
        for x, own in enumerate(columns)
    ]
    for x, (name, rows) in enumerate(tables.items()):
        ax.text(x + 0.5, -height / 2, name, ha="center", fontweight="bold")
        for origin, row in rows.items():
            for outcome, entry in row.items():
                _arrow(ax, boxes[x][origin], boxes[x + 1][outcome], entry, 0.38)
    ax.set(xlim=(-0.4, len(columns) - 0.6), ylim=(height / 2, -height / 2 - 0.3))
    ax.set_axis_off()
    return figure
