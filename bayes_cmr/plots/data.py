"""Pictures of the data themselves, in shades of grey."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bayes_cmr.arrays import Array, last_true
from bayes_cmr.plots.style import canvas, label_ticks
from bayes_cmr.text import plain

#: More lines than this would be thinner than a pixel.
_LINES = 1000
#: The most occasions for which an m-array's numbers fit in its cells.
_ANNOTATED = 18
_HATCH: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.75", "hatch": "////"}

type Labels = Sequence[Any]


def _start(title: str, ax: Axes | None) -> tuple[Figure, Axes]:
    figure, ax = canvas(ax, (8, 5))
    ax.set_title(title)
    return figure, ax


def _lines(codes: Array, counts: Array) -> Array:
    """The row drawn on each line: in order of entry, and evenly thinned if there are many."""
    seen = codes > 0
    order = np.lexsort((-seen.sum(axis=1), -last_true(seen), seen.argmax(axis=1)))
    ends = np.cumsum(counts[order])
    n = min(int(ends[-1]), _LINES)
    return order[np.searchsorted(ends, (np.arange(n) + 0.5) * ends[-1] / n)]


def _draw(ax: Axes, shades: Any, total: int, occasions: Labels, unit: str, **style: Any) -> Any:
    """Draw a line for each row of `shades`. Its masked cells show the hatching behind."""
    width = len(occasions)
    if np.ma.is_masked(shades):
        ax.axvspan(-0.5, width - 0.5, zorder=-1, linewidth=0, **_HATCH)
    extent = (-0.5, width - 0.5, total + 0.5, 0.5)
    image = ax.imshow(shades, aspect="auto", interpolation="nearest", extent=extent, **style)
    if width <= 60:
        ax.vlines(np.arange(width - 1) + 0.5, 0.5, total + 0.5, color="white", linewidth=1)
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="Occasion", ylabel=unit)
    label_ticks(ax.xaxis, occasions)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return image


def _legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    handles, labels = zip(*entries, strict=True)
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def plot_histories(
    codes: Array,
    counts: Array,
    lost: Array,
    occasions: Labels,
    names: Labels,
    title: str,
    ax: Axes | None,
    between: str = "alive, not caught",
) -> Figure:
    """Draw each animal's captures along a line. `names` are those of the codes from 1 up."""
    figure, ax = _start(title, ax)
    rows, total = _lines(codes, counts), int(counts.sum())
    codes = codes[rows]
    first, last = (codes > 0).argmax(axis=1), last_true(codes > 0)
    time = np.arange(len(occasions))
    missed = (codes == 0) & (time > first[:, None]) & (time < last[:, None])
    shades = np.ma.masked_where(codes < 0, np.where(codes > 0, codes + 1, missed))
    greys = [str(grey) for grey in np.linspace(0.05, 0.68, len(names))]
    palette = ListedColormap(["1", "0.88", *greys])
    unit = "Animals, in order of first capture"
    _draw(ax, shades, total, occasions, unit, cmap=palette, vmin=-0.5, vmax=len(greys) + 1.5)
    entries: list[tuple[Any, str]] = [
        (Patch(facecolor=grey), plain(name)) for grey, name in zip(greys, names, strict=True)
    ]
    entries.append((Patch(facecolor="0.88"), between))
    if np.ma.is_masked(shades):
        entries.append((Patch(**_HATCH), "not surveyed"))
    if (lost := np.flatnonzero(lost[rows])).size:
        mark: dict[str, Any] = {
            "marker": "X",
            "ms": 9,
            "mfc": "white",
            "mec": "black",
            "linestyle": "",
        }
        ax.plot(last[lost], (lost + 0.5) * total / len(rows) + 0.5, **mark)
        entries.append((Line2D([], [], **mark), "not released"))
    _legend(ax, entries)
    return figure


def plot_broods(
    codes: Array, counts: Array, occasions: Labels, title: str, ax: Axes | None
) -> Figure:
    """Draw each brood's counts along a line. See `Broods.plot`."""
    figure, ax = _start(title, ax)
    shades, total = codes[_lines(codes, counts)], int(counts.sum())
    most = int(codes.max())
    greys = ListedColormap([str(grey) for grey in np.linspace(0.8, 0.05, most + 1)])
    # Most days go unsampled, so they stay white and a count of zero is light grey.
    palette = greys.with_extremes(under="white")
    unit = "Broods, in order of first count"
    image = _draw(ax, shades, total, occasions, unit, cmap=palette, vmin=-0.5, vmax=most + 0.5)
    figure.colorbar(
        image, ax=ax, ticks=MaxNLocator(integer=True), label="Young seen (white: not sampled)"
    )
    return figure


def plot_marray(
    m: Array, surveyed: Array, occasions: Labels, title: str, ax: Axes | None
) -> Figure:
    """Draw `m`, by release and by next recapture or never. `surveyed` is for the recaptures."""
    figure, ax = _start(title, ax)
    width = len(occasions)
    released = m.sum(axis=1, keepdims=True)
    possible = np.triu(np.ones(m.shape, dtype=bool)) & (released > 0) & np.append(surveyed, True)
    share = np.ma.masked_where(~possible, m / np.maximum(released, 1))
    image = ax.imshow(share, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    if width <= _ANNOTATED:
        for row, column in zip(*np.nonzero(possible), strict=True):
            colour = "white" if share[row, column] > 0.55 else "black"
            text = f"{m[row, column]:,}"
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    ax.axvline(width - 1.5, color="black", linewidth=0.8)
    sizes = zip(occasions, released[:, 0], strict=False)
    label_ticks(ax.yaxis, [f"{label} ({n:,})" for label, n in sizes])
    label_ticks(ax.xaxis, [*occasions[1:], "never"], keep_last=True)
    ax.set(xlabel="Next caught", ylabel="Released (number)")
    figure.colorbar(image, ax=ax, label="Share of the release")
    return figure
