"""Survival from marking as young to the age of first return, after Nichols et al. (1990)."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories
from bayes_cmr.data.cohorts import COUNTS, FATES, OCCASIONS, Returns, fate_counts
from bayes_cmr.errors import DataError, DataWarning, SpecError, listing, warn
from bayes_cmr.hmm.advice import LOOK, Checklist, Remedy
from bayes_cmr.hmm.family import Family, Option, Parameter, individuals
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.occasions import Occasions, tidy
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def _from_table(table: pd.DataFrame) -> tuple[dict[str, Any], pd.Series]:
    """The fields of histories of three occasions, and the time of each cohort."""
    table = table.reset_index(drop=table.index.name != "cohort" or "cohort" in table)
    if lacking := [name for name in ["cohort", *COUNTS] if name not in table]:
        raise DataError(
            f"A cohort table needs cohort, R, m, r and z, and lacks {listing(lacking)}."
        )
    if table.empty or table["cohort"].isna().any():
        raise DataError("A cohort table needs at least one row, and a cohort in every row.")
    counts = fate_counts(table)
    row, fate = np.nonzero(counts)
    fields = {
        "codes": np.array(list(FATES.values()))[fate],
        "counts": counts[row, fate],
        "covariates": table.drop(columns=COUNTS).iloc[row].reset_index(drop=True),
        "simulated": bool(table.attrs.get("simulated", False)),
    }
    labels = table["cohort"].drop_duplicates().tolist()
    if all(isinstance(label, Real) for label in labels):
        return fields, pd.Series(tidy(np.sort(labels) - min(labels)), index=sorted(labels))
    return fields, pd.Series(range(len(labels)), index=labels)


def _from_histories(
    data: Histories, first_age: Any, young: Any
) -> tuple[dict[str, Any], pd.Series]:
    returns, first = Returns(data, first_age, young), data.first_capture
    useful = returns.released & returns.followed
    if (between := useful & ~returns.on_time).any():
        raise DataError(
            f"The young of {data.occasions[first[between.argmax()]]} reach age {first_age} between "
            "two occasions. Give every year an occasion, with '.' for one that was not surveyed."
        )
    if not useful.any():
        raise DataError(f"No cohort of young was followed past age {first_age}. Lower first_age.")
    rows = np.flatnonzero(useful)
    cohort = [data.occasions[t] for t in first[rows]]
    fields = {
        "codes": np.column_stack([np.ones(len(rows)), returns.then[rows], returns.later[rows]]),
        "counts": data.counts[rows],
        "lost": data.lost[rows] & ~returns.later[rows],
        "covariates": data.covariates.iloc[rows].reset_index(drop=True).assign(cohort=cohort),
        "ids": [data.row_name(row) for row in rows.tolist()] if len(rows) <= 10_000 else None,
        "simulated": data.simulated,
    }
    return fields, pd.Series(data.times, index=data.occasions)


def _warn_of_late_cohorts(data: Histories, first_age: Any, young: str | None) -> None:
    returns = Returns(data, first_age, young)
    late = np.unique(data.first_capture[returns.released & ~returns.followed])
    if late.size and (returns.released & returns.followed & returns.on_time).any():
        warn(
            f"The young of {listing(data.occasions[t] for t in late)} are left out: the study has "
            f"no occasion after they reach age {first_age}, so their survival cannot be told from "
            "detection.",
            DataWarning,
        )


def _layout(specification: Specification) -> Layout:
    """Each cohort has its own three occasions, so `time` and `trend` become its covariates."""
    if isinstance(specification.data, Histories):
        options = specification.options
        fields, times = _from_histories(specification.data, options["first_age"], options["young"])
    else:
        fields, times = _from_table(specification.data)
    years = Occasions.at(times.index.tolist(), times.to_numpy(), specification.time_covariates)
    frame = fields["covariates"]
    year = pd.Index(years.variables["time"].cat.categories).get_indexer(frame["cohort"])
    own = years.covariates.assign(**years.variables).iloc[year].reset_index(drop=True)
    frame["cohort"] = own["time"]
    if twice := [name for name in specification.variables if name in own and name in frame]:
        raise SpecError(f"{twice[0]!r} is ambiguous: the model defines it too. Rename it.")
    fields["covariates"] = frame.join(own[[name for name in own if name not in frame]])
    records = Histories.from_codes(occasions=OCCASIONS, **fields)
    occasions = Occasions.at(OCCASIONS, records.times)
    return Layout(specification, records=records, occasions=occasions, by=["cohort"], builtins=())


def _process(_: Specification, layout: Layout) -> Process:
    phi, chi = Probability("phi"), Probability("chi")
    steps = [
        *sighting("young", "grown", [phi], Probability("p", known=layout.p_known)),
        Step("young", "gone", [~phi]),
        Step("grown", "gone", [~chi], symbol=1),
        Step("grown", "gone", [chi]),
        Step("gone", "gone"),
    ]
    return Process(steps, starts=["young"])


def _four_fates(_: Layout) -> str:
    return "the four fates of young"


def _planned(plan: Plan) -> pd.DataFrame:
    released = plan.numbers(plan.sizes["releases"], len(plan.occasions))
    table = pd.DataFrame(dict(cohort=plan.occasions[: len(released)], R=released, m=0, r=0, z=0))
    table = table.join(plan.drawn_covariates(len(table)))
    table.attrs["simulated"] = True
    return table


_REMEDIES = {"overall": [Remedy(f"let phi or p depend on cohort, or on a group, {LOOK}")]}

PREBREEDING = Family(
    name="prebreeding",
    description="the model of apparent survival to first breeding of Nichols et al. (1990)",
    parameters={
        "phi": Parameter("Survival", axis="cohort"),
        "p": Parameter("Detection", axis="cohort"),
        "chi": Parameter("Chance of no later capture", "~ cohort", axis="cohort"),
    },
    options={"first_age": Option(None), "young": Option(None)},
    takes=(pd.DataFrame, Histories),
    layout=_layout,
    process=_process,
    likelihood_of=_four_fates,
    sample_size=individuals,
    checklist=Checklist("fates", checks=(), remedies=_REMEDIES, most_groups=1_000),
    planned=_planned,
    example=dict(releases=200, occasions=3, phi=0.4, p=0.5, chi=0.3),
)


def prebreeding(
    data: pd.DataFrame | Histories,
    *,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    chi: Given = "~ cohort",
    first_age: float | None = None,
    young: str | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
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
    pi, classes, time_covariates, name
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
    if isinstance(data, Histories):
        _warn_of_late_cohorts(data, first_age, young)
    return build(
        PREBREEDING,
        data,
        time_covariates,
        name,
        pi=pi,
        classes=classes,
        phi=phi,
        p=p,
        chi=chi,
        **options,
    )
