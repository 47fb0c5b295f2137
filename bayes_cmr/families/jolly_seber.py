"""The Jolly-Seber model of survival, entry and abundance, in its superpopulation form."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import distinct_rows
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories
from bayes_cmr.data.histories import warn_of_pooled_states
from bayes_cmr.design.param import variables_of
from bayes_cmr.errors import DataError, SpecError, suggest
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, Checklist, Remedy
from bayes_cmr.hmm.census import Population
from bayes_cmr.hmm.family import Family, Option, Parameter, names_in
from bayes_cmr.hmm.layout import MARKING_VARIABLES, Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Multinomial, Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def _conditional(value: Any) -> bool | None:
    if value not in (None, True, False):
        raise SpecError(f"conditional must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def _check(specification: Specification) -> None:
    """Refuse variables that an animal never caught would not have."""
    data, by = specification.data, specification.options["by"]
    for name in by:
        if name not in data.covariates:
            raise SpecError(f"by={name!r} is not a covariate. {suggest(name, data.covariates)}")
    for name in specification.variables:
        if name in data.varying or (name in MARKING_VARIABLES and name not in data.covariates):
            raise SpecError(
                f"jolly_seber cannot use {name}, which is unknown for animals not yet caught. "
                "Use cjs for that effect."
            )
    if any("seen_last" in variables_of(specification.formulas[x]) for x in ("phi", "entry")):
        raise SpecError(
            "In jolly_seber only p may depend on seen_last. For an effect of capture on "
            "survival, use cjs."
        )
    if len(data.occasions) < 2:
        raise DataError("jolly_seber needs at least two occasions.")


def _layout(specification: Specification) -> Layout:
    _check(specification)
    data, by = specification.data, specification.options["by"]
    first, builtins = np.zeros(len(data.counts), dtype=int), ("time", "trend")
    layout = Layout(specification, by=by, first=first, explains_first=True, builtins=builtins)
    group = distinct_rows(layout.covariates)[0]
    if group.max() + 1 < len(group):  # the same kind of animal under different surveys
        data.surveyed(np.flatnonzero(group[layout.context] == np.bincount(group).argmax()))
        raise DataError(
            "jolly_seber needs each occasion surveyed for all animals of a group or for none. "
            "Put the dots in every history, or name the groups with by=."
        )
    if not layout.surveyed[:, [0, -1]].all():
        raise DataError(
            "jolly_seber needs the first and last occasions surveyed. Drop the empty "
            "occasions at the ends, and fit groups with other spans on their own."
        )
    return layout


def _entries(specification: Specification, layout: Layout, cells: pd.DataFrame) -> pd.DataFrame:
    """The share present at the start, and then that of each interval."""
    lengths = np.array(layout.data.intervals)
    used = ["time", *variables_of(specification.formulas["entry"])]
    names = list(dict.fromkeys(name for name in used if layout.is_timed(name)))
    starts = np.append(0, np.arange(len(lengths)))
    members = layout.frame(names, starts * 0, starts)
    members["_reference"] = np.arange(len(starts)) == 0
    plain = specification.options["equal_shares"] or "entry" in specification.external
    members["_offset"] = 0.0 if plain else np.append(0, np.log(lengths / lengths.mean()))
    row, member = np.divmod(np.arange(len(cells) * len(members)), len(members))
    return cells.iloc[row].reset_index(drop=True).join(members.iloc[member].reset_index(drop=True))


def _process(specification: Specification, layout: Layout) -> Process:
    """A step out of "waiting" carries the share of that entry, so waiting itself weighs 1."""
    occasion = np.arange(len(layout.data.occasions))
    phi, p = Probability("phi", "start", per_time=True), Probability("p", known=layout.p_known)
    steps = [
        *sighting("waiting", "alive", [Probability("entry", member=occasion)], p),
        Step("waiting", "waiting", [Probability(known=occasion < occasion[-1])]),
        *sighting("alive", "alive", [phi], p),
        Step("alive", "dead", [~phi]),
        Step("dead", "dead"),
    ]
    timed = [name for name in layout.names if layout.is_timed(name)]
    outcomes = partial(_entries, specification, layout)
    entry = Multinomial(
        len(occasion), outcomes, timed, needs=[], labels=["time"], rest="entry_start"
    )
    return Process(steps, ["waiting"], {"entry": entry}, unseen_starts=["waiting"])


def _whole_histories(_: Layout) -> str:
    return "whole histories, given that the animal was caught at all"


def _planned(plan: Plan) -> Histories:
    return plan.records(Histories, plan.marked(plan.sizes["N_super"], usual=1))


_REMEDIES = {
    "overall": [
        Remedy(OTHER_SHAPE, {"phi": "time", "p": "time", "entry": "time"}),
        Remedy(f"let phi, p or entry depend on time, or on a group, {LOOK}"),
    ],
    "few_return": [Remedy('this model cannot allow for them, so fit cjs with tau="~ 1"')],
    "many_return": [
        Remedy("this model has no age, so fit cjs with the age term C(age > 0) in phi")
    ],
}

JOLLY_SEBER = Family(
    name="jolly_seber",
    parameters={
        "phi": Parameter("Survival"),
        "p": Parameter("Detection"),
        "entry": Parameter("Share entering", "~ time"),
    },
    options={
        "by": Option(None, names_in, reporting=True),
        "equal_shares": Option(False, bool),
        "conditional": Option(None, _conditional),
    },
    layout=_layout,
    process=_process,
    likelihood_of=_whole_histories,
    population=Population(waiting="waiting", present=["alive"]),
    derived_labels={"N": "Abundance", "B": "Recruits", "N_super": "Superpopulation"},
    checklist=Checklist(remedies=_REMEDIES),
    sizes=("N_super",),
    planned=_planned,
    example=dict(N_super=250, occasions=5, phi=0.75, p=0.5, entry=0.15),
)


def jolly_seber(
    data: Histories,
    *,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    entry: Given = "~ time",
    by: str | Sequence[str] | None = None,
    equal_shares: bool = False,
    conditional: bool | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """The Jolly-Seber model: survival, detection, entry, and the size of the population.

    ``N_super`` animals are alive at one occasion or more. Each is present at the start or enters
    in one interval, and then survives and is caught as in `cjs`, marked or not. Histories are
    conditional on being caught at least once, so there is no augmentation and no upper bound.

    `fit` draws ``N`` (alive at each occasion), ``B`` (entering in each interval and alive at its
    end) and ``N_super`` given the data, under a prior 1/N. `mle` maximises the full likelihood,
    as MARK's POPAN does, or the one given capture: see `conditional`.

    Parameters
    ----------
    data : Histories
    phi, p : parameter
        Survival per unit time, and detection.
    entry : parameter
        Each interval's share of ``N_super``, as a multinomial logit against ``entry_start``, the
        share present at the start. ``0`` gives the deaths-only model.
    by : str or list of str, optional
        Covariates whose groups are reported as separate populations. They share whichever
        parameters do not name them.
    equal_shares : bool
        With unequal intervals, ``entry="~ 1"`` is a constant rate per unit time. True makes it
        an equal share for each interval, as in MARK.
    conditional : bool, optional
        Whether `mle` maximises the likelihood given capture, or the full one. By default the full
        one, unless a covariate is continuous or splits off a stratum with fewer than 50 caught:
        the full likelihood then biases abundance low. The result says which it was.
    pi, classes, time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model
    """
    warn_of_pooled_states(data, "this model")
    options = {"by": by, "equal_shares": equal_shares, "conditional": conditional}
    return build(
        JOLLY_SEBER,
        data,
        time_covariates,
        name,
        pi=pi,
        classes=classes,
        phi=phi,
        p=p,
        entry=entry,
        **options,
    )
