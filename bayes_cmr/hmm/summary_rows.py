"""From a parameter's cells to the rows that summaries show: one for each distinct value."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_cmr.arrays import Array, determined, distinct, distinct_rows
from bayes_cmr.design.values import Quantity, Values
from bayes_cmr.errors import listing
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.text import short

#: With more cells than this, individual covariates are reported at their means. A posterior
#: then holds no probability for each animal and occasion.
MOST_ROWS = 1_000


def signature(design: Any) -> Array:
    """A number for each row of a design, equal only for equal rows."""
    design = sparse.csr_array(design)
    if not design.nnz:
        return np.zeros(design.shape[0])
    scale = abs(design).max(axis=0).toarray()
    return design @ (np.random.default_rng(0).uniform(1, 2, len(scale)) / np.where(scale, scale, 1))


def mean_of(name: str, layout: Layout) -> float:
    """A covariate's mean over animals."""
    values = layout.varying[name] if name in layout.varying else layout.covariates[[name]]
    values = np.ma.masked_invalid(np.asarray(values, dtype=float)).mean(axis=1)
    counts = np.bincount(layout.context, layout.data.counts)
    return float(f"{np.ma.average(values, weights=counts):.6g}")


def means(cells: pd.DataFrame, layout: Layout, members: int) -> dict[str, float]:
    """The means, over animals, of the covariates that must be averaged to keep reports short."""
    own = [x for x in cells if x in layout.covariates or x in layout.varying]
    numbers = [name for name in own if cells[name].dtype.kind in "iuf"]
    result = {}
    for name in sorted(numbers, key=lambda name: -cells[name].nunique()):
        if len(cells) * members <= MOST_ROWS or cells[name].nunique() <= 20:
            break
        result[name] = mean_of(name, layout)
        cells = cells.drop(columns=name)
        cells = cells.iloc[distinct_rows(cells)[1]]
    return result


def in_order(cells: pd.DataFrame) -> Array:
    """The order of rows by group, and within a group by time."""
    last = [name for name in ("cohort", "time", "age") if name in cells]
    own = [x for x in cells if x not in last]
    # A variable that merely follows the time would otherwise break up the run of occasions.
    follows = [x for x in own if last and determined(cells, x, last)]
    names = [x for x in own if x not in follows] + last
    frame = cells.reset_index(drop=True)
    return (frame.sort_values(names, kind="stable") if names else frame).index.to_numpy()


def _span(values: pd.Series, every: list[Any]) -> str:
    places = np.sort(pd.Index(every).get_indexer(pd.Index(values.unique().tolist())))
    if len(places) > 2 and places[-1] - places[0] == len(places) - 1:
        return f"{short(every[places[0]])} to {short(every[places[-1]])}"
    return listing((short(every[k]) for k in places), 6)


def merged(name: str, cells: pd.DataFrame, values: Values) -> Quantity:
    """A parameter's rows: its estimated cells that are always equal are one."""
    logit = signature(values.design) + values.offset
    runs = np.where(np.isnan(values.fixed), logit, 1e6 + values.fixed).reshape(-1, values.members)
    run = distinct(np.sort(runs, axis=1).T, len(runs))[0][values.pick // values.members]
    rows, examples, cells = merged_rows(cells, [logit[values.pick], run], values.constant)
    values = values.take(examples)
    quantity = Quantity(name, rows, values, values.constant, probability=values.link != "rate")
    return replace(quantity, cells=cells, arbitrary=values.undetermined)


def merged_rows(
    cells: pd.DataFrame, keys: list[Array], fixed: Array
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """A row for the estimated cells with equal `keys`; a cell of each; and each cell's `_row`.

    A variable that differs within such a row is left empty, and the column `covers` tells how.
    """
    order = in_order(cells)
    cells, alone = cells.iloc[order].reset_index(drop=True), np.where(fixed[order], order, -1)
    row, first = distinct([*(key[order] for key in keys), alone], len(cells))
    rows = cells.iloc[first].reset_index(drop=True)
    rows = rows.astype({x: object for x in rows if rows[x].dtype.kind not in "iuf"})
    covers: list[list[str]] = [[] for _ in first]
    for column in cells if len(first) < len(cells) else ():
        every = cells[column].drop_duplicates().sort_values().tolist()
        sizes = cells[column].groupby(row).nunique().to_numpy()
        for k in np.flatnonzero((sizes > 1) & (sizes < len(every))):
            covers[k].append(f"{column} {_span(cells[column][row == k], every)}")
        rows[column] = rows[column].where(sizes == 1)
    rows = rows.dropna(axis=1, how="all")
    if any(covers):
        rows["covers"] = ["; ".join(parts) or np.nan for parts in covers]
    return rows, order[first], cells.assign(_row=row)
