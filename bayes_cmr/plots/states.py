"""One animal's hidden states over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_cmr.arrays import Array
from bayes_cmr.plots.style import canvas, label_ticks, legend
from bayes_cmr.text import plain

#: The most occasions for which the probabilities fit in their cells.
_ANNOTATED = 16


def plot_path(
    chances: Array,
    states: Sequence[Any],
    occasions: Sequence[Any],
    shown: Sequence[str],
    title: str,
    ax: Axes | None,
) -> Figure:
    """Shade `chances`, (occasions, states), under the history that was `shown`."""
    figure, ax = canvas(ax, (8, 2 + 0.45 * len(states)))
    image = ax.imshow(chances.T, cmap="Greys", vmin=0, vmax=1.25, aspect="auto")
    known = np.isfinite(chances).all(axis=1)
    path = np.where(known, np.nan_to_num(chances).argmax(axis=1), np.nan)
    (line,) = ax.plot(path + 0.25, color="#D55E00", marker="o", markersize=5)
    for t, state in np.argwhere(chances >= 0.005) if len(occasions) <= _ANNOTATED else ():
        colour = "white" if chances[t, state] > 0.6 else "black"
        text = f"{chances[t, state]:.2f}"
        ax.text(t, state - 0.12, text, ha="center", va="center", color=colour, fontsize="small")
    if len(occasions) > _ANNOTATED:
        figure.colorbar(image, ax=ax, label="Probability").ax.set_ylim(0, 1)
    label_ticks(ax.xaxis, occasions)
    ax.set_yticks(range(len(states)), [plain(state) for state in states])
    if len(occasions) <= 60:
        top = ax.secondary_xaxis("top")
        top.set_xticks(range(len(shown)), [plain(event) for event in shown])
        top.set_xlabel("Observed")
    legend(ax, [(line, "likeliest state")] * (len(occasions) <= _ANNOTATED))
    ax.set_xlabel("Occasion")
    ax.set_title(plain(f"{title}: the probability of each state"), fontsize="medium")
    return figure
