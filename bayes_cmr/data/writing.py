"""Data as tables and MARK files that the readers read back unchanged."""

import csv
import os
import re
import string
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import distinct_rows
from bayes_cmr.data import names
from bayes_cmr.data.note import TAG, Note
from bayes_cmr.data.records import Records
from bayes_cmr.text import is_blank, key, shielded, spell

_GROUPS = 1_000
#: In a table of histories, a covariate with one of these names would be taken for something else.
WIDE_NAMES = {*names.HISTORY, *names.FREQUENCY, *names.MARK, *names.DEATH, "removed", "released"}


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def state_symbols(states: Sequence[str], *, single: bool) -> dict[str, str]:
    """The state of each symbol: its own label where a history can hold that."""
    pattern = "[1-9A-Za-z]" if single else r"[1-9]|(?!(?i:inf))[A-Za-z]\w*"
    if all(re.fullmatch(pattern, state) and not is_blank(state) for state in states):
        return {state: state for state in states}
    return dict(zip(string.digits[1:] + string.ascii_uppercase, states, strict=False))


def base_note(data: Records) -> Note:
    """What every kind of file must remember of the data."""
    frame, levels = data.covariates, {}
    factors = [name for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    for name in frame:
        if name in factors:
            levels[name] = frame[name].cat.categories.tolist()
        elif frame[name].dtype.kind == "O":
            levels[name] = frame[name].dropna().unique().tolist()
    # Longer numbers may be read as months or dates.
    numeric = not any(isinstance(label, str) or abs(label) >= 10_000 for label in data.occasions)
    usual = numeric and np.diff(data.occasions).tolist() == list(data.intervals)
    periods = zip(getattr(data, "period_labels", ()), getattr(data, "periods", ()), strict=True)
    return Note(
        covariates=list(frame),
        occasions=list(data.occasions),
        intervals=[] if usual else list(data.intervals),
        levels=levels,
        factors=factors,
        simulated=bool(data.simulated),
        periods=[x for pair in periods for x in pair],
    )


def with_note(frame: pd.DataFrame, note: Note) -> pd.DataFrame:
    """Attach a note to a table, as text: pandas copies a table's attributes at every step."""
    frame.attrs[TAG] = str(replace(note, columns=list(frame)))
    return frame


def _varying_columns(data: Records, taken: set[str]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    columns: dict[str, Any] = {}
    titles = {}
    for name, values in data.varying.items():
        titles[name] = [_unused(f"{name}_{label}", taken) for label in data.occasions]
        columns.update(zip(titles[name], values.T, strict=True))
    return columns, titles


def _by_occasion(data: Records, states: dict[str, str]) -> list[tuple[str, Any]]:
    symbols = ["0", *states] if states else [str(k) for k in range(limits.BROOD_SIZE + 1)]
    numeric = all(symbol.isdigit() for symbol in symbols)
    cells = pd.array([*symbols, None], dtype="str").astype("Int64" if numeric else "str")
    labels = [" ".join(str(label).split()) or "_" for label in data.occasions]
    return list(zip(labels, map(cells.take, data.codes.T), strict=True))


def wide_frame(
    data: Records, states: dict[str, str], own: dict[str, Any] | None = None
) -> pd.DataFrame:
    """A column for each occasion, or `own` ones. Without `states`, codes are counts."""
    taken = set(data.covariates)
    pairs = own.items() if own else _by_occasion(data, states)
    observed = {_unused(name, taken): values for name, values in pairs}
    id_name = "" if data.ids is None else _unused("id", taken)
    columns: dict[str, Any] = ({id_name: data.ids} if id_name else {}) | observed
    frequency = _unused("freq", taken)
    columns[frequency] = np.where(data.lost, -data.counts, data.counts)
    changing, varying = _varying_columns(data, taken)
    frame = pd.DataFrame({**columns, **dict(data.covariates.items()), **changing})
    note = replace(
        base_note(data),
        history=list(observed),
        form=getattr(data, "form", ""),
        frequency=frequency,
        id=id_name,
        states=states,
        varying=varying,
    )
    return with_note(frame, note)


def _speaks_for_itself(name: str, values: pd.Series, reserved: Collection[str]) -> bool:
    """Whether a covariate's column would be read back as a covariate, and of the same type."""
    if not re.fullmatch(r"[^\W\d]+( [^\W\d]+)*", name) or key(name) in reserved:
        return False
    if values.dtype.kind in "ifb":
        return values.dtype.kind != "f" or values.hasnans or bool((values % 1 > 0).any())
    labels = values.dropna().unique().tolist() if values.dtype == "str" else [""]
    special = (is_blank(x) or x.lower() in ("true", "false", "inf", "infinity") for x in labels)
    words = all(re.fullmatch(r"[^\W\d_]([\w ,.-]*\w)?", label) for label in labels)
    return bool(labels) and words and not any(special)


def is_ordinary(data: Records, states: Sequence[str], reserved: Collection[str]) -> bool:
    """Whether the cells of a table would say all there is to say, so that it needs no note."""
    note = base_note(data)
    numbered = all(type(label) is int and 0 <= label <= 2200 for label in data.occasions)
    used = [state for code, state in enumerate(states, 1) if (data.codes == code).any()]
    single = (
        re.fullmatch(r"[1-9]*|[A-EG-MO-SU-XZ]*", "".join(states))
        and max(map(len, [*states, "1"])) == 1
    )
    named = data.ids is None or (pd.Index(data.ids).is_unique and np.abs(data.counts).max() == 1)
    return (
        bool(numbered and single and named and sorted(used) == list(states))
        and not (note.intervals or note.periods or note.simulated or data.varying)
        and all(_speaks_for_itself(x, values, reserved) for x, values in data.covariates.items())
    )


def to_csv(frame: pd.DataFrame, path: Any, with_note: bool) -> None:
    """Write a table, with its note on the first line if it needs one."""
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        if with_note:
            csv.writer(file, lineterminator="\n").writerow([f"# {frame.attrs[TAG]}"])
        shielded(frame).to_csv(file, index=False, lineterminator="\n")


def _numbers(values: Any) -> list[str]:
    return ["." if value != value else repr(value) for value in np.asarray(values).tolist()]


def to_inp(data: Records, states: dict[str, str], path: str | os.PathLike[str]) -> None:
    """Write a MARK file, whose first comment holds the layout. Without `states`, brood counts."""
    frame = data.covariates
    numeric = [name for name in frame if frame[name].dtype.kind in "iuf"]
    factors = frame.drop(columns=numeric)
    group, first = distinct_rows(factors)
    limits.check(
        len(first),
        _GROUPS,
        f"groups, made by {', '.join(factors)},",
        "A MARK file has a column for each. Read the data with fewer covariates, or use to_csv.",
    )
    groups = {
        n: [None if pd.isna(x) else x for x in factors[n].iloc[first].tolist()] for n in factors
    }
    taken = set(frame)
    history = _unused("ch", taken)
    counts = [_unused(f"freq{k + 1}", taken) for k in range(len(first))]
    changing, varying = _varying_columns(data, taken)
    note = replace(
        base_note(data),
        columns=[history, *counts, *numeric, *changing],
        history=[history],
        frequency=counts[0],
        states=states,
        varying=varying,
        groups=groups,
    )
    symbols = ["0", *states, "."] if states else [*(f"{k:02}" for k in range(100)), ".."]
    cells = np.array(symbols, dtype=bytes)[data.codes]
    signed = np.where(data.lost, -data.counts, data.counts).tolist()
    fields = [
        [row.tobytes().decode() for row in cells],
        [
            "0 " * g + str(n) + " 0" * (len(first) - 1 - g)
            for g, n in zip(group.tolist(), signed, strict=True)
        ],
        *(_numbers(values) for values in [*(frame[name] for name in numeric), *changing.values()]),
    ]
    if data.ids is not None:
        marks = (" ".join(spell(name).split()) for name in data.ids)
        fields.insert(0, [f"/* {re.sub(r'(?<=[*])/|/(?=[*])', ' / ', name)} */" for name in marks])
    with Path(path).open("w", encoding="utf-8") as file:
        file.write(f"/* {note} */\n")
        file.writelines(" ".join(record) + ";\n" for record in zip(*fields, strict=True))
