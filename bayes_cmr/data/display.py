"""What a data object shows when it is printed."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import listing

type Facts = list[tuple[str, str]]


def counted(n: int, noun: str) -> str:
    """A number with its noun."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _ends(items: Sequence[Any], most: int = 10) -> str:
    shown = items if len(items) <= most else [*items[: most - 3], "...", *items[-2:]]
    return ", ".join(map(str, shown))


def _span(values: Array) -> str:
    return (
        f"{np.nanmin(values):g} to {np.nanmax(values):g}"
        if np.isfinite(values).any()
        else "no values"
    )


def _covariate(values: pd.Series, counts: Array) -> str:
    if values.dtype.kind in "iuf":
        text = f"number, {_span(values.to_numpy(dtype=float))}"
    else:
        sizes = pd.Series(counts).groupby(values, observed=True).sum()
        text = listing(f"{level} ({n:,})" for level, n in sizes.items()) or "no values"
    missing = counts[values.isna().to_numpy()].sum()
    return f"{text}; missing for {missing:,}" if missing else text


def timing(occasions: Sequence[Any], intervals: Sequence[float], codes: Array) -> Facts:
    """The occasions and intervals, and the occasions on which nothing was seen."""
    gaps = [f"{gap:.4g}" for gap in intervals]
    facts = [
        ("occasions", _ends(occasions)),
        ("intervals", f"all {gaps[0]}" if len(set(gaps)) == 1 else _ends(gaps)),
    ]
    most, least = codes.max(axis=0), codes.min(axis=0)
    marked = {
        "not surveyed": most < 0,
        "partly surveyed": (least < 0) & (most >= 0),
        "nothing seen": most == 0,
    }
    for name, which in marked.items():
        if which.any():
            facts.append((name, _ends([occasions[t] for t in np.flatnonzero(which).tolist()])))
    return facts


def covariates(frame: pd.DataFrame, varying: Mapping[str, Array], counts: Array) -> Facts:
    """The size of each group, and the range of each number."""
    return [
        *((str(name), _covariate(frame[name], counts)) for name in frame),
        *((name, f"changes with time, {_span(values)}") for name, values in varying.items()),
    ]


def sources(roles: Mapping[str, Sequence[str]]) -> Facts:
    """Which columns of the source became what."""
    used = [f"{role}: {_ends(names, 12)}" for role, names in roles.items() if role != "left out"]
    facts = [("columns", "; ".join(used)), ("left out", listing(roles.get("left out", ()), 40))]
    return [fact for fact in facts if fact[1]]


def as_text(title: str, facts: Facts) -> str:
    """A title over aligned lines."""
    width = max(len(name) for name, _ in facts)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in facts)])


def as_html(title: str, facts: Facts) -> str:
    """The same as a table. Its classes keep a notebook from typesetting a label such as $a$."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in facts
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
        f"<table>{rows}</table></div>"
    )
