"""Survival from marking as young to the age of first return, after Nichols et al. (1990)."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import last_true
from bayes_cmr.data.histories import Histories
from bayes_cmr.errors import DataError, DataWarning, SpecError, listing, warn
from bayes_cmr.models.bridge import Parameter, build
from bayes_cmr.models.layout import Layout, by_occasion, tidy
from bayes_cmr.models.part import Part, require
from bayes_cmr.models.steps import Slot, Step, sighting
from bayes_cmr.models.young import refuse_early_returns, select_young

if TYPE_CHECKING:
    import pymc as pm

#: Each animal is reduced to three occasions, and so to one of four fates.
OCCASIONS = ("marked", "first age", "later")
FATES = {"r": (1, 1, 1), "m - r": (1, 1, 0), "z": (1, 0, 1), "never": (1, 0, 0)}
_COUNTS = ["R", "m", "r", "z"]


def _from_table(table: pd.DataFrame) -> tuple[dict[str, Any], pd.Series]:
    table = table.reset_index() if table.index.name == "cohort" else table.reset_index(drop=True)
    if lacking := [name for name in ["cohort", *_COUNTS] if name not in table]:
        raise DataError(
            f"A cohort table needs cohort, R, m, r and z, and lacks {listing(lacking)}."
        )
    values = table[_COUNTS].apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    released, m, r, z = values.T
    counts = np.column_stack([r, m - r, z, released - m - z])
    bad = ~((counts >= 0) & (counts == np.round(counts))).all(axis=1) | table["cohort"].isna()
    if bad.any():
        raise DataError(
            f"Cohort {table['cohort'][bad].iloc[0]} (row {bad.argmax() + 1}) is impossible: R, m, "
            "r and z must be whole numbers, with r at most m, and m + z at most R."
        )
    row, fate = np.nonzero(counts)
    fields = {
        "codes": np.array(list(FATES.values()))[fate],
        "counts": counts[row, fate],
        "covariates": table.drop(columns=_COUNTS).iloc[row].reset_index(drop=True),
        "simulated": bool(table.attrs.get("simulated", False)),
    }
    labels = table["cohort"].drop_duplicates().tolist()
    if all(isinstance(label, Real) for label in labels):
        return fields, pd.Series(tidy(np.sort(labels) - min(labels)), index=sorted(labels))
    return fields, pd.Series(range(len(labels)), index=labels)


def _from_histories(
    data: Histories, first_age: Any, young: str | None
) -> tuple[dict[str, Any], pd.Series, list[Any]]:
    """Also gives the cohorts that say nothing, since no occasion follows their first age."""
    if not isinstance(first_age, Real) or not float(first_age) > 0:
        raise SpecError("Histories need first_age=, the age at which the young first return.")
    rows, first = select_young(data, young), data._first
    refuse_early_returns(data, rows, float(first_age))
    times = tidy(np.append(0, np.cumsum(data.intervals)))
    age, last = np.round(times - times[first, None], 9), last_true(data.codes > 0)
    due, later = age == first_age, age > first_age
    rows = rows & ~(data.lost & (last == first))
    between = rows & later.any(axis=1) & ~due.any(axis=1)
    if between.any():
        raise DataError(
            f"The young of {data.occasions[first[between.argmax()]]} reach age {first_age} between "
            "two occasions. Give every year an occasion, with '.' for one that was not surveyed."
        )
    late = np.unique(first[rows & ~later.any(axis=1)])
    rows = np.flatnonzero(rows & later.any(axis=1))
    if not rows.size:
        raise DataError(f"No cohort of young was followed past age {first_age}. Lower first_age.")
    now, after = data.codes[due.any(axis=1)[:, None] & due], (data.codes > 0) & later
    seen = np.zeros(len(first), dtype=np.int8)
    seen[due.any(axis=1)] = np.minimum(now, 1)
    cohort = [data.occasions[t] for t in first[rows]]
    fields = {
        "codes": np.column_stack([np.ones(len(rows)), seen[rows], after[rows].any(axis=1)]),
        "counts": data.counts[rows],
        "lost": data.lost[rows] & ~after[rows].any(axis=1),
        "covariates": data._covariates.iloc[rows].reset_index(drop=True).assign(cohort=cohort),
        "ids": [data._name(row) for row in rows.tolist()] if len(rows) <= 10_000 else None,
        "simulated": data.simulated,
    }
    return fields, pd.Series(times, index=data.occasions), [data.occasions[t] for t in late]


class Prebreeding(Part):
    family = "prebreeding"
    axes = dict.fromkeys(("phi", "p", "chi"), "cohort")

    def lay_out(self, names: Sequence[str]) -> Layout:
        require(self.data, pd.DataFrame, Histories)
        if isinstance(self.data, Histories):
            fields, times, _ = _from_histories(self.data, **self.options)
        else:
            self.data = self.data.copy()
            fields, times = _from_table(self.data)
        frame = fields["covariates"]
        place = times.index.get_indexer(frame["cohort"])
        frame["cohort"] = pd.Categorical.from_codes(place, times.index, ordered=True)
        own = by_occasion(self.time_covariates, times.index.tolist()).iloc[place]
        own = own.reset_index(drop=True).assign(time=frame["cohort"], trend=times.to_numpy()[place])
        if twice := [name for name in names if name in own and name in frame]:
            raise SpecError(f"{twice[0]!r} is ambiguous: the model defines it too. Rename it.")
        fields["covariates"] = frame.join(own[[name for name in own if name not in frame]])
        records = Histories._build(occasions=OCCASIONS, **fields)
        return Layout(records, [*names, "cohort"], None, builtins=())

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        phi, chi = Slot("phi"), Slot("chi")
        steps = [
            *sighting("young", "grown", [phi], Slot("p", known=self.layout.p_known)),
            Step("young", "gone", [~phi]),
            Step("grown", "gone", [~chi], symbol=1),
            Step("grown", "gone", [chi]),
            Step("gone", "gone"),
        ]
        return steps, ["young"]

    @property
    def n(self) -> int:
        return self.records.n_animals


def prebreeding(
    data: pd.DataFrame | Histories,
    *,
    phi: Parameter = "~ 1",
    p: Parameter = "~ 1",
    chi: Parameter = "~ cohort",
    first_age: float | None = None,
    young: str | None = None,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """Survival from marking as young to the age at which all survivors return to breed.

    Of ``R`` young, ``m`` are caught at that age and ``r`` of those again later, while ``z`` are
    caught only later. The four fates have the probabilities ``phi p (1 - chi)``, ``phi p chi``,
    ``phi (1 - p) (1 - chi)`` and the rest (Nichols et al. 1990).

    Parameters
    ----------
    data : DataFrame or Histories
        A table has the columns ``cohort, R, m, r, z``, and any others are covariates.
    phi : parameter
        Survival over the whole span. In all formulas, `time` is the same as `cohort`.
    p : parameter
        Detection at the first age.
    chi : parameter
        The chance that an animal alive at the first age is never caught after it.
    first_age : float, optional
        For histories: the age of return.
    young : str, optional
        For histories: who was marked at age 0. By default ``"stage == 'young'"`` if the data have
        a `stage`, else everybody. Adults do not enter this model.
    time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> result = cmr.mle(cmr.prebreeding(cmr.datasets.roseate_terns_1990()))
    >>> round(-2 * result.loglik, 2)
    1328.89
    """
    options = {"first_age": first_age, "young": young}
    if isinstance(data, Histories) and (late := _from_histories(data, first_age, young)[2]):
        warn(
            f"The young of {listing(late)} are left out: the study has no occasion after they "
            f"reach age {first_age}, so their survival cannot be told from detection.",
            DataWarning,
        )
    parameters = {"phi": phi, "p": p, "chi": chi}
    return build(Prebreeding, data, parameters, time_covariates, name, **options)
