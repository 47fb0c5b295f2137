"""Pictures of the data themselves, in shades of grey."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bayes_cmr.arrays import Array, last_true
from bayes_cmr.data import Broods, Histories, MArray
from bayes_cmr.data.records import NOT_SURVEYED, Records
from bayes_cmr.plots.style import canvas, label_ticks
from bayes_cmr.text import plain

#: More lines than this would be thinner than a pixel.
_LINES = 1000
#: The most occasions for which an m-array's numbers fit in its cells.
_ANNOTATED = 18
_HATCH: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.75", "hatch": "////"}


def _start(data: Records, ax: Axes | None) -> tuple[Figure, Axes]:
    figure, ax = canvas(ax, (8, 5))
    ax.set_title(data._title())
    return figure, ax


def _lines(data: Records) -> Array:
    """The row drawn on each line: in order of entry, and evenly thinned if there are many."""
    order = np.lexsort((-(data.codes > 0).sum(axis=1), -last_true(data.codes > 0), data._first))
    ends = np.cumsum(data.counts[order])
    n = min(int(ends[-1]), _LINES)
    return order[np.searchsorted(ends, (np.arange(n) + 0.5) * ends[-1] / n)]


def _draw(ax: Axes, data: Records, shades: Any, unit: str, **style: Any) -> Any:
    """Draw a line for each row of `shades`. Its masked cells show the hatching behind."""
    total, width = int(data.counts.sum()), len(data.occasions)
    if np.ma.is_masked(shades):
        ax.axvspan(-0.5, width - 0.5, zorder=-1, linewidth=0, **_HATCH)
    extent = (-0.5, width - 0.5, total + 0.5, 0.5)
    image = ax.imshow(shades, aspect="auto", interpolation="nearest", extent=extent, **style)
    if width <= 60:
        ax.vlines(np.arange(width - 1) + 0.5, 0.5, total + 0.5, color="white", linewidth=1)
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="Occasion", ylabel=unit)
    label_ticks(ax.xaxis, data.occasions)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return image


def _legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    handles, labels = zip(*entries, strict=True)
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def plot_histories(data: Histories, ax: Axes | None = None) -> Figure:
    """Draw each animal's captures along a line. See `Histories.plot`."""
    figure, ax = _start(data, ax)
    rows = _lines(data)
    codes, first, last = data.codes[rows], data._first[rows], data._last[rows]
    time = np.arange(len(data.occasions))
    missed = (codes == 0) & (time > first[:, None]) & (time < last[:, None])
    shades = np.ma.masked_where(codes == NOT_SURVEYED, np.where(codes > 0, codes + 1, missed))
    greys = [str(grey) for grey in np.linspace(0.05, 0.68, len(data.states))]
    palette = ListedColormap(["1", "0.88", *greys])
    unit = "Animals, in order of first capture"
    _draw(ax, data, shades, unit, cmap=palette, vmin=-0.5, vmax=len(greys) + 1.5)
    names = ["caught"] if data.states == ("1",) else [f"in {plain(s)}" for s in data.states]
    entries: list[tuple[Any, str]] = [
        (Patch(facecolor=grey), name) for grey, name in zip(greys, names, strict=True)
    ]
    entries.append((Patch(facecolor="0.88"), "alive, not caught"))
    if np.ma.is_masked(shades):
        entries.append((Patch(**_HATCH), "not surveyed"))
    if (lost := np.flatnonzero(data.lost[rows])).size:
        mark: dict[str, Any] = {
            "marker": "X",
            "ms": 9,
            "mfc": "white",
            "mec": "black",
            "linestyle": "",
        }
        ax.plot(last[lost], (lost + 0.5) * data.n_animals / len(rows) + 0.5, **mark)
        entries.append((Line2D([], [], **mark), "not released"))
    _legend(ax, entries)
    return figure


def plot_broods(data: Broods, ax: Axes | None = None) -> Figure:
    """Draw each brood's counts along a line. See `Broods.plot`."""
    figure, ax = _start(data, ax)
    counts = np.ma.masked_equal(data.codes[_lines(data)], NOT_SURVEYED)
    most = int(data.codes.max())
    greys = ListedColormap([str(grey) for grey in np.linspace(0.8, 0.05, most + 1)])
    # Most days go unsampled, so they stay white and a count of zero is light grey.
    palette = greys.with_extremes(under="white")
    unit = "Broods, in order of first count"
    image = _draw(ax, data, counts.filled(-1), unit, cmap=palette, vmin=-0.5, vmax=most + 0.5)
    figure.colorbar(
        image, ax=ax, ticks=MaxNLocator(integer=True), label="Young seen (white: not sampled)"
    )
    return figure


def plot_marray(data: MArray, ax: Axes | None = None) -> Figure:
    """Draw releases against next recaptures. See `MArray.plot`."""
    figure, ax = _start(data, ax)
    width = len(data.occasions)
    m = np.zeros((width, width + 1), dtype=np.int64)
    np.add.at(m, (data._first, data._recapture), data.counts)
    m = m[:-1, 1:]
    released = m.sum(axis=1, keepdims=True)
    surveyed = np.append(data.codes[0, 1:] != NOT_SURVEYED, True)
    possible = np.triu(np.ones(m.shape, dtype=bool)) & (released > 0) & surveyed
    share = np.ma.masked_where(~possible, m / np.maximum(released, 1))
    image = ax.imshow(share, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    if width <= _ANNOTATED:
        for row, column in zip(*np.nonzero(possible), strict=True):
            colour = "white" if share[row, column] > 0.55 else "black"
            text = f"{m[row, column]:,}"
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    ax.axvline(width - 1.5, color="black", linewidth=0.8)
    sizes = zip(data.occasions, released[:, 0], strict=False)
    label_ticks(ax.yaxis, [f"{label} ({n:,})" for label, n in sizes])
    label_ticks(ax.xaxis, [*data.occasions[1:], "never"], keep_last=True)
    ax.set(xlabel="Next caught", ylabel="Released (number)")
    figure.colorbar(image, ax=ax, label="Share of the release")
    return figure
