"""The covariates of a table, constant or changing with time."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data.note import Note
from bayes_cmr.readers.tables.columns import Column
from bayes_cmr.text import NO_LABEL, spell

#: Animals times occasions, over all the covariates that change with time.
VARYING_CELLS = 250_000_000


def _with_levels(values: pd.Series, name: str, note: Note) -> pd.Series:
    if name not in note.factors:
        return values
    levels = [level for level in dict.fromkeys(note.levels.get(name, [])) if pd.notna(level)]
    covered = values.dropna().isin(levels).all()
    return pd.Series(pd.Categorical(values, categories=levels)) if covered else values


def read_covariate(column: Column, note: Note | None) -> pd.Series:
    """A column's values, with the type that they had when the table was written."""
    is_text = column.typed is None or column.typed.dtype == "str"
    if note is None or column.name not in note.levels or not is_text:
        return column.covariate()
    level = {spell(value): value for value in note.levels[column.name]}
    if not all(word in level or word in NO_LABEL for word in column.words):
        return column.covariate()
    values = pd.Series([level.get(word) for word in column.words]).take(column.codes)
    return _with_levels(values.reset_index(drop=True), column.name, note)


def read_group(name: str, labels: list[Any], group: Array, note: Note | None) -> pd.Series:
    """A factor's value for each row, from the frequency column that the row came from."""
    values = pd.Series([x if pd.api.types.is_number(x) or x is None else str(x) for x in labels])
    if values.dtype == object:
        values = values.map(spell).replace("", None).astype("str")
    elif values.dtype.kind in "iuf" and not (note and name in note.factors):
        values = values.astype("category")  # groups 1, 2, 3 are no measurement
    values = values.take(group).reset_index(drop=True)
    return _with_levels(values, name, note) if note else values


def stack(columns: Sequence[Column]) -> Array:
    """A covariate that has a column for each occasion."""
    for column in columns:
        column.refuse(~np.isfinite(column.values) & ~column.blank, "is not a number. Correct it.")
    return np.column_stack([column.values[column.codes] for column in columns])


def gather_varying(covariates: dict[str, pd.Series], occasions: Sequence[Any]) -> dict[str, Array]:
    """Join the numeric columns ``mass_2001``, ``mass_2002``, ... into one covariate ``mass``.

    The first or the last occasion may lack its column, as survival and detection each leave one
    unused. A full set of columns is taken out of `covariates`. Those named ``x1``, ``x2``, ...
    stay there too, since they may be unrelated measurements.
    """
    position = {str(label): k for k, label in enumerate(occasions)}
    found: dict[str, dict[int, str]] = {}
    for name, values in covariates.items():
        stem, _, label = name.rpartition("_")
        if label not in position and (parts := re.fullmatch(r"(\D+?)[ .]?(\d+)", name)):
            stem, label = parts.groups()
        if stem and label in position and values.dtype.kind in "iufb":
            found.setdefault(stem, {}).setdefault(position[label], name)
    varying = {}
    for stem, names in found.items():
        if stem in covariates or len(names) < max(2, len(occasions) - 1):
            continue
        n = len(covariates[next(iter(names.values()))])
        varying[stem] = np.full((n, len(occasions)), np.nan)
        for k, name in names.items():
            varying[stem][:, k] = covariates[name]
        if all(name.startswith(stem + "_") for name in names.values()) and len(names) == len(
            occasions
        ):
            for name in names.values():
                del covariates[name]
    return varying
