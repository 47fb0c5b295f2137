"""Survival to the age of first breeding, in closed form (Nichols, Spendelow & Hines 1990)."""

import numpy as np
import pandas as pd

from bayes_cmr.classical import tallies
from bayes_cmr.classical.inputs import labelled_table, number, numbers, require_at_most
from bayes_cmr.classical.results import finite, label_simulated, notes, with_ses
from bayes_cmr.data import Histories
from bayes_cmr.data.cohorts import COUNTS, Returns, fate_counts
from bayes_cmr.data.histories import refuse_periods, warn_of_pooled_states
from bayes_cmr.errors import DataError, SpecError

_ADULTS = ["R_adult", "r_adult"]


def _from_table(data: pd.DataFrame, borrow: bool) -> pd.DataFrame:
    names = COUNTS + _ADULTS * borrow
    table = labelled_table(data, names, ["cohort", "year"])
    table = pd.DataFrame(
        {name: numbers(table[name], f"Column {name}", low=0, whole=True) for name in names},
        index=table.index,
    )
    fate_counts(table.reset_index())
    if borrow:
        require_at_most(table, "r_adult", "R_adult", "Those caught again are among those released.")
        require_at_most(table, "r", "r_adult", "The adults include the cohort's own birds.")
    return table.assign(released=table["m"], problem="")


def _from_histories(data: Histories, first_age: float | None, young: str | None) -> pd.DataFrame:
    first_age = None if first_age is None else number(first_age, "first_age")
    returns, first, last = Returns(data, first_age, young), data.first_capture, data.last_capture
    records = {}
    for hatch in np.unique(first[returns.young]):
        cohort, example = returns.released & (first == hatch), np.argmax(first == hatch)
        due, m = returns.due[example], cohort & (returns.then > 0)
        adults, problem = np.zeros_like(cohort), "no survey at first_age: fit the recruitment model"
        if returns.on_time[example]:
            hatching = returns.young & (first == due)
            adults = (data.codes[:, due] > 0) & ~hatching & ((last > due) | ~data.lost)
            problem = problem if (returns.then[cohort & ~data.lost] < 0).any() else ""
        if not (data.codes[cohort, due + 1 :] >= 0).any():
            problem = "the study ends too soon for this cohort"
        masks = {"R": cohort, "m": m, "r": m & returns.later, "z": cohort & returns.later & ~m}
        masks |= {"released": cohort & adults, "R_adult": adults, "r_adult": adults & (last > due)}
        counts = {name: float(data.counts[mask].sum()) for name, mask in masks.items()}
        records[data.occasions[hatch]] = {**counts, "problem": problem}
    table = pd.DataFrame(list(records.values()), index=pd.Index(list(records), name="cohort"))
    if (table["problem"] != "").all():
        raise DataError(
            f"No cohort was surveyed both at first_age={first_age:g} and later. first_age is in "
            f"the units of the intervals, and the study spans {data.times[-1]:g} of them."
        )
    return table


def prebreeding(
    data: Histories | pd.DataFrame,
    *,
    first_age: float | None = None,
    young: str | None = None,
    borrow: bool = False,
    adjusted: bool = True,
) -> pd.DataFrame:
    """Survival from marking as young to the age of first return, cohort by cohort.

    Equations 1 and 2 of Nichols, Spendelow & Hines (1990)::

        M = m + (m + 1) z / (r + 1)     phi = M / R     p = m / M

    Parameters
    ----------
    data : Histories or DataFrame
        A table has a row per ``cohort``: ``R`` young released, ``m`` of them caught at the age of
        first return, ``r`` of those caught again, and ``z`` missed at that age but caught later.
    first_age : float
        For histories: the age of first return, in the units of the intervals.
    young : str, optional
        For histories: who was marked at age 0. By default ``"stage == 'young'"`` if there is a
        covariate ``stage``, and otherwise every animal.
    borrow : bool
        Use the paper's equation 4, ``M = m + (R_adult + 1) z / (r_adult + 1)``, which is more
        precise if all adults share their survival and detection. ``R_adult`` counts all adults
        released in the year of first return, the cohort's own included, and ``r_adult`` those of
        them caught again. A table must then have these two columns.
    adjusted : bool
        Whether to add the 1s, which reduce bias. Without them these are the MLEs.

    Returns
    -------
    DataFrame
        Indexed by cohort: the counts; the naive ``return_rate``, ``(m + z) / R``, ``M``, ``phi``
        (over the whole period, not per year) and ``p``, each with a ``_se`` column; and ``note``,
        which flags impossible values and says why one is missing.

    Examples
    --------
    >>> from bayes_cmr.datasets import roseate_terns_1990
    >>> prebreeding(roseate_terns_1990()).loc[:1979, ["phi", "phi_se", "p", "p_se"]].round(3)
              phi  phi_se      p   p_se
    cohort
    1978    0.138   0.032  0.430  0.114
    1979    0.076   0.030  0.357  0.162
    """
    if isinstance(data, Histories):
        refuse_periods(data, "this method")
        warn_of_pooled_states(data, "prebreeding")
        counts = _from_histories(data, first_age, young)
    elif not isinstance(data, pd.DataFrame):
        raise DataError(
            "Expected histories from read_histories, or a DataFrame with the columns cohort, R, m, "
            f"r, z, and got a {type(data).__name__}."
        )
    elif young is not None:
        raise SpecError("young= selects among histories. Leave it out for a cohort table.")
    else:
        counts = _from_table(data, borrow)
    R, m, z = (counts[name].to_numpy() for name in "Rmz")
    released, again = counts[_ADULTS if borrow else ["released", "r"]].to_numpy().T
    problem = np.where(R > 0, counts["problem"], "no young were released")
    usable = problem == ""
    M, var_M = tallies.marked_alive(m, released, again, z, adjusted)
    M = np.where(usable, finite(M), np.nan)
    with np.errstate(all="ignore"):
        naive, phi = (m + z) / R, M / R
        estimates = {
            "return_rate": (naive, naive * (1 - naive) / R),
            "M": (M, var_M),
            "phi": (phi, var_M / R**2 + phi * (1 - phi) / R),
            "p": tallies.detection(M, m, released, again, z),
        }
    note = notes(
        [
            *((problem == text, text) for text in set(problem[~usable])),
            (phi > 1, "phi above 1, shown as computed: the prebreeding model keeps it in range"),
            (usable & (again == 0), "none was caught again: no SEs, and phi is unreliable"),
            (usable & (m == 0), "m is 0: none was caught at first_age"),
            (usable & (m > 0) & (again > 0) & (z == 0), "z is 0: p is 1 and its SE is too small"),
        ]
    )
    table = counts[COUNTS + _ADULTS * borrow].astype(np.int64)
    return label_simulated(table.assign(**with_ses(estimates), note=note), data)
