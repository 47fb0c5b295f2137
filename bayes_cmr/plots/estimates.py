"""Estimates with their intervals, against time, a covariate or a group."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_cmr.arrays import Array, determined, distinct_rows
from bayes_cmr.plots.style import canvas, folded, label_ticks, legend, look
from bayes_cmr.text import short

_APART: dict[str, dict[str, Any]] = {
    "confounded": {"marker": "x", "color": "0.55"},
    "fixed": {"marker": "*", "color": "0.55", "markersize": 10},
}
#: A covariate with more values than this is drawn as a curve.
_FEW = 12


def _points(ax: Axes, where: Any, rows: pd.DataFrame, style: dict[str, Any], joined: bool) -> None:
    usual = ~rows["note"].isin(list(_APART)).to_numpy()
    if joined:
        line: dict[str, Any] = {**style, "marker": "", "linewidth": 0.8}
        ax.plot(where, rows["estimate"].where(usual), **line)
    for note in rows["note"].unique():
        own = (rows["note"] == note).to_numpy()
        mark: dict[str, Any] = style | {"linestyle": ""} | _APART.get(note, {})
        mark["markerfacecolor"] = "white" if note == "boundary" else mark["color"]
        dashes: Any = ":" if note == "confounded" else "-"
        ax.vlines(
            where[own], rows["lower"][own], rows["upper"][own], mark["color"], dashes, linewidth=1.2
        )
        ax.plot(where[own], rows["estimate"][own], **mark, clip_on=False, zorder=3)


def _curve(ax: Axes, where: Any, rows: pd.DataFrame, style: dict[str, Any]) -> None:
    ax.plot(where, rows["estimate"], **style)
    ax.fill_between(where, rows["lower"], rows["upper"], color=style["color"], alpha=0.15, lw=0)


def _positions(values: pd.Series, smooth: bool, ax: Axes) -> Array:
    """Label the horizontal axis, and give each value's place on it."""
    levels = list(dict.fromkeys(values.sort_values() if values.dtype == "category" else values))
    values = values.astype(object).infer_objects()
    if values.dtype.kind not in "iuf":
        label_ticks(ax.xaxis, levels)
        ax.set_xlim(-0.6, len(levels) - 0.4)
        return pd.Index(levels).get_indexer(values).astype(float)
    if not smooth and len(levels) <= _FEW:
        ax.set_xticks(sorted(levels), [short(value) for value in sorted(levels)])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=not smooth, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    return values.to_numpy(float)


def _draw_groups(
    ax: Axes, where: Array, groups: pd.DataFrame, rows: pd.DataFrame, smooth: bool, joined: bool
) -> list[tuple[Any, str]]:
    """Draw each group in a style of its own, and give their entries for the legend."""
    group, first = distinct_rows(groups)
    gap = np.diff(np.unique(where)).min() if np.ptp(where) else 1.0
    entries = []
    for k, example in enumerate(first):
        own = np.flatnonzero(group == k)
        own, style = own[np.argsort(where[own], kind="stable")], look(k)
        if smooth:
            style["marker"] = ""
            _curve(ax, where[own], rows.iloc[own], style)
        else:
            dodge = gap * min(0.15, 0.6 / len(first)) * (k - (len(first) - 1) / 2)
            _points(ax, where[own] + dodge, rows.iloc[own], style, joined)
        style["linestyle"] *= joined
        if label := ", ".join(f"{name} {short(x.iloc[example])}" for name, x in groups.items()):
            entries.append((Line2D([], [], **style), label))
    return entries


def _set_range(ax: Axes, rows: pd.DataFrame, probability: bool) -> None:
    top = rows[["estimate", "upper"]].replace(np.inf, np.nan).max(axis=None)
    bottom = rows["lower"].min() if probability and rows["lower"].min() > 0.6 else 0
    ax.set_ylim(np.floor(bottom * 20) / 20, min(1.15 * top or 1, 1 if probability else np.inf))


def plot_estimates(
    cells: pd.DataFrame,
    rows: pd.DataFrame,
    x: str,
    ax: Axes | None,
    *,
    smooth: bool,
    probability: bool,
    label: str,
    title: tuple[str, str],
) -> Figure:
    """Draw the statistics in `rows` against the column `x` of `cells`, and by its other columns.

    The columns that have only one value are named between the two halves of the `title`.
    """
    cells, rows = cells.reset_index(drop=True), rows.reset_index(drop=True)
    held = [name for name in cells if name != x and cells[name].nunique() == 1]
    by = [name for name in cells if name != x and name not in held]
    by = [name for name in by if smooth or not determined(cells, name, [x])]
    figure, ax = canvas(ax)
    joined = smooth or x in ("time", "age", "cohort", "trend")
    entries = _draw_groups(ax, _positions(cells[x], smooth, ax), cells[by], rows, smooth, joined)
    marks: dict[str, Any] = _APART | {
        "boundary": {"marker": "o", "color": "black", "markerfacecolor": "white"}
    }
    notes = [note for note in marks if note in set(rows["note"])]
    if len(entries) > _FEW:
        entries[_FEW:] = [(Line2D([], [], linestyle=""), f"and {len(entries) - _FEW} more")]
    legend(ax, entries + [(Line2D([], [], linestyle="", **marks[x]), x) for x in notes])
    _set_range(ax, rows, probability)
    ax.set(xlabel=folded(x, 70), ylabel=label)
    at = "".join(f", {name} {short(cells[name].iloc[0])}" for name in held).replace(",", ", at", 1)
    ax.set_title(folded(at.join(title), 75), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return figure
