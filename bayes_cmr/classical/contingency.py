"""Tests 3.SR, 3.Sm, 2.CT and 2.CL of the time-dependent Cormack-Jolly-Seber model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.classical import tallies
from bayes_cmr.classical.results import label_simulated
from bayes_cmr.data import Histories, MArray
from bayes_cmr.data.histories import refuse_periods, warn_of_pooled_states
from bayes_cmr.errors import DataError, suggest

_SPARSE = 2
_TESTS = ["3.SR", "3.Sm", "2.CT", "2.CL"]
_SIGNED = ["3.SR", "2.CT"]


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """The result of `goodness_of_fit`.

    Attributes
    ----------
    table : DataFrame
        Indexed by test, with a last row ``total``: ``chi2``, ``df``, ``p_value`` and the
        directional ``z``. A positive ``z`` means transients in 3.SR and trap-shyness in 2.CT.
    components : DataFrame
        A row per group, test and ``occasion``: the same columns, and the ``method`` used.
    c_hat : float
        Overdispersion: the total ``chi2`` over its ``df``. It is reported even when below 1.
    """

    table: pd.DataFrame
    components: pd.DataFrame
    c_hat: float

    def __repr__(self) -> str:
        return f"{self.table.round(4)}\nc-hat: {self.c_hat:.3f}"


def _expected(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def _pool(table: Array) -> Array:
    """Merge the last columns until no expected count is small, or two columns remain."""
    table = table[:, table.any(axis=0)]
    while table.shape[1] > 2 and _expected(table).min() < _SPARSE:
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
    return table


def _fisher(table: Array) -> float:
    """The log of the two-sided exact P value of a 2 x 2 table."""
    top, bottom = table.sum(axis=1)
    left = table[:, 0].sum()
    corner = np.arange(max(0, left - bottom), min(top, left) + 1)
    cells = np.array([corner, top - corner, left - corner, bottom - left + corner])
    log_p = -special.gammaln(cells + 1).sum(axis=0)
    as_rare = log_p <= log_p[corner == table[0, 0]] + 1e-7
    return special.logsumexp(log_p[as_rare]) - special.logsumexp(log_p)


def _independence(table: Array) -> tuple[float, int, float, str]:
    """Chi-square, df, signed root and method for a table of two rows."""
    table = _pool(table)
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return 0.0, 0, np.nan, "none"
    expected = _expected(table)
    if expected.min() < _SPARSE:
        chi2, method = special.ndtri_exp(_fisher(table) - np.log(2)) ** 2, "Fisher"
    else:
        chi2, method = ((table - expected) ** 2 / expected).sum(), "chi-square"
    return chi2, table.shape[1] - 1, np.sign(table - expected)[0, 0] * np.sqrt(chi2), method


def _tables(data: MArray, rows: Array) -> Iterator[tuple[str, int, Array]]:
    """Each component's test, surveyed occasion and contingency table."""
    cells = tallies.recaptures(data, rows)
    width = len(cells)
    if "marked" in data.covariates:
        new = tallies.recaptures(data, rows[data.covariates["marked"].to_numpy()[rows] == 0])
        for i in range(1, width - 1):
            fates = np.array([new[i], cells[i] - new[i]])[:, i + 1 :]
            yield "3.SR", i, np.column_stack([fates[:, -1], fates[:, :-1].sum(axis=1)])
            yield "3.Sm", i, fates[:, :-1]
    earlier = cells.cumsum(axis=0)
    for i in range(1, width - 2):
        # Those missed at i, and those caught, by the occasion of their next capture.
        fates = np.array([earlier[i - 1], cells[i]])[:, i + 1 : -1]
        yield "2.CT", i, np.column_stack([fates[:, 0], fates[:, 1:].sum(axis=1)])
        if i < width - 3:
            yield "2.CL", i, fates[:, 1:]


def _with_p_value(table: pd.DataFrame) -> pd.DataFrame:
    df = table["df"].where(table["df"] > 0).to_numpy(dtype=float)
    table.insert(table.columns.get_loc("z"), "p_value", special.chdtrc(df, table["chi2"]))
    return table


def goodness_of_fit(
    data: Histories | MArray, *, by: str | Sequence[str] | None = None
) -> GoodnessOfFit:
    """The contingency-table tests of U-CARE, for survival and detection that vary with time.

    ====  ======================================================================================
    3.SR  Are new animals seen again as often as those marked before? Detects transients.
    3.Sm  Among those seen again, are new animals seen as soon?
    2.CT  Are animals missed now caught next time as often as those caught now? Trap dependence.
    2.CL  Among those missed next time, are the two kinds seen as soon?
    ====  ======================================================================================

    As in R2ucare, columns are pooled while an expected count is below 2. A table that is still
    sparse gets Fisher's exact test, whose P value is turned into a chi-square on 1 df. On sparse
    data this makes the tests conservative and ``c_hat`` too low.

    Parameters
    ----------
    data : Histories or MArray
        An m-array gives 3.SR and 3.Sm only if it has the column ``marked``. States are pooled, with
        a warning, and occasions that were not surveyed are skipped.
    by : str or list of str, optional
        Covariates whose groups are tested apart and then summed. By default all are pooled.

    Returns
    -------
    GoodnessOfFit

    Examples
    --------
    >>> from bayes_cmr.datasets import roseate_terns_2002
    >>> result = goodness_of_fit(roseate_terns_2002().query("stage == 'adult'"))
    >>> result.table.loc[["3.SR", "2.CT"], "p_value"].lt(0.001).tolist()
    [True, True]
    """
    refuse_periods(data, "this method")
    warn_of_pooled_states(
        data, "goodness_of_fit", "This is no test of a multistate model: use the gof() of its fit."
    )
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    if isinstance(data, Histories):
        data = data.marray(by=names)
    elif not isinstance(data, MArray):
        raise DataError(
            f"Expected data from read_histories or read_marray, and got a {type(data).__name__}."
        )
    frame = data.covariates
    for name in names:
        if name not in frame:
            raise DataError(f"There is no covariate {name!r}. {suggest(name, frame)}")
    labels = tallies.occasion_index(data, tallies.surveyed(data))
    group, firsts = distinct((frame[name] for name in names), len(frame))
    records = [
        (first, test, labels[i], *_independence(table))
        for g, first in enumerate(firsts)
        for test, i, table in sorted(
            _tables(data, np.flatnonzero(group == g)), key=lambda part: _TESTS.index(part[0])
        )
    ]
    parts = pd.DataFrame(records, columns=["row", "test", "occasion", "chi2", "df", "z", "method"])
    if not parts["df"].any():
        raise DataError(
            "No component can be tested: that takes at least 3 occasions (4 for an m-array without "
            "the column 'marked'), and animals that were recaptured before the last one."
        )
    parts["z"] = parts["z"].where(parts["test"].isin(_SIGNED))
    tests = parts.groupby("test", sort=False)
    table = tests[["chi2", "df"]].sum()
    table.loc["total"] = table.sum()
    table = table.astype({"df": np.int64})
    table["z"] = tests["z"].sum(min_count=1) / np.sqrt(tests["z"].count())
    groups = frame[names].iloc[parts.pop("row")].reset_index(drop=True)
    return GoodnessOfFit(
        label_simulated(_with_p_value(table), data),
        label_simulated(pd.concat([groups, _with_p_value(parts)], axis=1), data),
        float(table.loc["total", "chi2"] / table.loc["total", "df"]),
    )
