"""What all figures share."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bayes_cmr.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TICKS = 16
_MARKERS = "os^Dv<>ph*"
_LINES = ("-", "--", ":", "-.")
_COLOURS = ("black", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def pyplot() -> Any:
    """Matplotlib is slow to import, so that waits for the first figure."""
    import matplotlib.pyplot

    return matplotlib.pyplot


def canvas(ax: "Axes | None", size: tuple[float, float] = (7, 4.2)) -> "tuple[Figure, Axes]":
    """The user's axes, or new ones, and their figure."""
    if ax is None:
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax


def look(k: int) -> dict[str, Any]:
    """How to draw the k-th group, so that groups differ without their colours."""
    return {
        "marker": _MARKERS[k % len(_MARKERS)],
        "linestyle": _LINES[k % len(_LINES)],
        "color": _COLOURS[k % len(_COLOURS)],
    }


def folded(label: Any, width: int = 28) -> str:
    """A label as typed, on up to three lines. The middle of a longer one is left out."""
    text = str(label)
    if len(text) <= width:
        return plain(text)
    lines = textwrap.wrap(text, width)
    return plain(
        "\n".join(
            lines
            if len(lines) <= 3
            else [lines[0], lines[1] + " \N{HORIZONTAL ELLIPSIS}", text[-width:]]
        )
    )


def label_ticks(axis: Any, labels: Sequence[Any], *, keep_last: bool = False) -> None:
    """Put labels at 0, 1, 2 and so on, thinned and slanted if they would collide."""
    step = -(-len(labels) // _TICKS)
    shown = range((len(labels) - 1) % step if keep_last else 0, len(labels), step)
    texts = [folded(labels[k]) for k in shown]
    room = 9 * axis.axes.get_position().width * axis.axes.get_figure(root=True).get_figwidth()
    crowded = axis.axis_name == "x" and sum(len(text) + 1 for text in texts) > room
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(shown, texts, **slant)


def legend(ax: "Axes", entries: Sequence[tuple[Any, str]]) -> None:
    """A legend that shows labels as typed, even those that Matplotlib would hide."""
    if entries:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        handles, blanks = [x for x, _ in entries], ["label"] * len(entries)
        texts = ax.legend(handles, blanks, fontsize="small", **place).get_texts()
        for text, (_, label) in zip(texts, entries, strict=True):
            text.set_text(folded(label))
