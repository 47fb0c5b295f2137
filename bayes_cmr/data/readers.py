"""The readers of histories, m-arrays and brood counts."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.data.broods import Broods
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray
from bayes_cmr.errors import DataError


def _table(source: Any, groups: Any, covariates: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.reset_index(drop=True).rename(columns=str)
    if isinstance(source, str | Path):
        if Path(source).suffix != ".inp":
            return pd.read_csv(source, dtype={"ch": str, "history": str})
        source = re.sub(r"/\*.*?\*/", " ", Path(source).read_text(), flags=re.S).split(";")
    if not isinstance(source[0], str):
        return pd.DataFrame(source).rename(columns=lambda k: str(k + 1))
    name, labels = next(iter(groups.items())) if groups else (None, [None])
    rows = []
    for line in filter(str.strip, source):
        ch, *rest = line.replace(";", " ").split()
        rest = rest or ["1"]
        if len(rest) != len(labels) + len(covariates or []):
            raise DataError(f"{line!r}: declare groups= and covariates=.")
        extra = dict(zip(covariates or [], map(float, rest[len(labels) :]), strict=True))
        for label, n in zip(labels, map(int, rest), strict=False):
            if n:
                rows.append({"ch": ch, "freq": n, **({name: label} if name else {}), **extra})
    return pd.DataFrame(rows)


def _parts(frame: pd.DataFrame, digits: int, occasions: Any) -> tuple[Any, Any, dict[str, Any]]:
    frame = frame.copy()
    freq = frame.pop("freq").to_numpy() if "freq" in frame else np.ones(len(frame), int)
    ids = frame.pop("id").to_numpy() if "id" in frame else None
    name = next((c for c in ("ch", "history") if c in frame), None)
    if name:
        cells = np.array([re.findall("." * digits, ch) for ch in frame.pop(name)])
    else:
        names = [c for c in frame if re.fullmatch(r"(y|year_)?\d+", c)]
        values = frame[names].replace(".", np.nan).astype(float).fillna(-1).to_numpy(int)
        cells = np.where(values < 0, ".", values.astype(str))
        frame = frame.drop(columns=names)
        if occasions is None:
            occasions = [int(re.sub(r"\D", "", c)) for c in names]
    return cells, freq, {"covariates": frame, "ids": ids, "occasions": occasions}


def read_histories(
    source: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    occasions: Any = None,
    intervals: Any = None,
) -> Histories:
    """Read capture histories."""
    cells, freq, rest = _parts(_table(source, groups, covariates), 1, occasions)
    states = tuple(sorted(set(cells.ravel().tolist()) - {"0", "."})) or ("1",)
    codes = np.where(cells == ".", -1, 0)
    for k, state in enumerate(states):
        codes[cells == state] = k + 1
    return Histories._build(
        codes, counts=abs(freq), lost=freq < 0, states=states, intervals=intervals, **rest
    )


def read_broods(
    source: Any, *, covariates: Any = None, occasions: Any = None, intervals: Any = None
) -> Broods:
    """Read brood counts."""
    cells, freq, rest = _parts(_table(source, None, covariates), 2, occasions)
    codes = np.where(np.isin(cells, [".", ".."]), "-1", cells).astype(int)
    return Broods._build(codes, counts=abs(freq), intervals=intervals, **rest)


def read_marray(source: Any) -> MArray:
    """Read an m-array."""
    frame = _table(source, None, None)
    names = [c for c in frame if c.isdigit()]
    occasions = [int(frame["release"].min()), *map(int, names)]
    surveyed = np.array([True, *(~(frame[names] == ".").any())])
    m = frame[names].replace(".", np.nan).astype(float).fillna(0).to_numpy(int)
    m = np.column_stack([m, frame["released"] - m.sum(axis=1)])
    row, column = np.nonzero(m)
    return MArray._from_cells(
        pd.Index(occasions).get_indexer(frame["release"])[row],
        column + 1,
        m[row, column],
        surveyed,
        covariates=frame.drop(columns=["release", "released", *names]).iloc[row],
        occasions=occasions,
    )
