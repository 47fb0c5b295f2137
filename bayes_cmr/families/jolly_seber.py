"""The Jolly-Seber model of survival, entry and abundance, in its superpopulation form."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories
from bayes_cmr.data.histories import warn_of_pooled_states
from bayes_cmr.design.param import variables_of
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, Checklist, Remedy
from bayes_cmr.hmm.arithmetic import Values
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.census import Population
from bayes_cmr.hmm.derived import of_two
from bayes_cmr.hmm.family import Family, Option, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Computed, Multinomial, Probability, Process, Step, sighting
from bayes_cmr.hmm.strata import BY, CONDITIONAL, layout_with_uncaught, refuse_unknown

if TYPE_CHECKING:
    import pymc as pm


def _layout(specification: Specification) -> Layout:
    refuse_unknown("jolly_seber", specification, list(specification.data.varying))
    for name, formula in specification.formulas.items():
        remembered = {"seen_last", "seen_before"} - set(specification.data.covariates)
        if name != "p" and (used := remembered & set(variables_of(formula))):
            raise SpecError(
                f"In jolly_seber only p may depend on {min(used)}. For an effect of capture on "
                "survival, use cjs."
            )
    layout = layout_with_uncaught("jolly_seber", specification, 0, builtins=("time", "trend"))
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


def _shares(growth: Sequence[Any], recruits: Sequence[Any]) -> list[Any]:
    """Each occasion's share of all entries, from each interval's growth and recruits per animal."""
    size, entries = 1.0, [1.0]
    for grows_by, gains in zip(growth, recruits, strict=True):
        entries.append(size * gains)
        size = size * grows_by
    total = sum(entries[1:], 1.0)
    return [entering / total for entering in entries]


def _by_growth(lengths: Sequence[float], phi: Values, growth: Values) -> list[Any]:
    """Both inputs are over whole intervals, and are indexed by the occasion that ends each."""
    ends = range(1, len(lengths) + 1)
    return _shares([growth[t] for t in ends], [growth[t] - phi[t] for t in ends])


def _by_f(lengths: Sequence[float], phi: Values, phi_per_time: Values, f: Values) -> list[Any]:
    growth = [(phi_per_time[t] + f[t]) ** length for t, length in enumerate(lengths, 1)]
    recruits = [
        f[t] if length == 1 else growth[t - 1] - phi[t] for t, length in enumerate(lengths, 1)
    ]
    return _shares(growth, recruits)


def _pradels_entry(specification: Specification, layout: Layout) -> Computed:
    lengths = layout.data.intervals

    def rate(name: str, per_time: bool = False) -> Probability:
        return Probability(name, "start", per_time, known=[1.0] + [np.nan] * len(lengths))

    if "f" in specification.parameters:
        inputs = [rate("phi", per_time=True), rate("phi"), rate("f")]
        return Computed(function=partial(_by_f, lengths), inputs=inputs)
    inputs = [rate("phi", per_time=True), rate("growth", per_time=True)]
    return Computed(function=partial(_by_growth, lengths), inputs=inputs, difference="growth - phi")


def _process(specification: Specification, layout: Layout) -> Process:
    """A step out of "waiting" carries the share of that entry, so waiting itself weighs 1."""
    occasion, multinomials = np.arange(len(layout.data.occasions)), {}
    phi, p = Probability("phi", "start", per_time=True), Probability("p", known=layout.p_known)
    if "entry" in specification.parameters:
        entry = Probability("entry", member=occasion)
        timed = [name for name in layout.names if layout.is_timed(name)]
        outcomes = partial(_entries, specification, layout)
        multinomials["entry"] = Multinomial(
            len(occasion), outcomes, timed, [], ["time"], "entry_start"
        )
    else:
        entry = _pradels_entry(specification, layout)
    steps = [
        *sighting("waiting", "alive", [entry], p),
        Step("waiting", "waiting", [Probability(known=occasion < occasion[-1])]),
        *sighting("alive", "alive", [phi], p),
        Step("alive", "dead", [~phi]),
        Step("dead", "dead"),
    ]
    return Process(steps, ["waiting"], multinomials, unseen_starts=["waiting"])


def _rates(assembly: Assembly) -> list[Quantity]:
    """Per unit time: whichever of `f` and `growth` was not given, and `seniority`."""
    return [
        *of_two(assembly, "growth", ("phi", "f"), lambda phi, f: phi + f, probability=False),
        *of_two(assembly, "seniority", ("phi", "f"), lambda phi, f: phi / (phi + f)),
        *of_two(assembly, "f", ("phi", "growth"), lambda phi, x: x - phi, probability=False),
        *of_two(assembly, "seniority", ("phi", "growth"), lambda phi, growth: phi / growth),
    ]


def _whole_histories(_: Layout) -> str:
    return "whole histories, given that the animal was caught at all"


def _planned(plan: Plan) -> Histories:
    return plan.records(Histories, plan.marked(plan.sizes["N_super"], usual=1))


_REMEDIES = {
    "overall": [
        Remedy(OTHER_SHAPE, {"phi": "time", "p": "time", "entry": "time"}),
        Remedy(f"let phi, p or the entries depend on time, or on a group, {LOOK}"),
    ],
    "few_return": [Remedy('this model cannot allow for them, so fit cjs with tau="~ 1"')],
    "many_return": [
        Remedy("this model has no age, so fit cjs with the age term C(age > 0) in phi")
    ],
}

JOLLY_SEBER = Family(
    name="jolly_seber",
    description="a Jolly-Seber model of apparent survival, entry and abundance",
    parameters={
        "phi": Parameter("Survival"),
        "p": Parameter("Detection"),
        "entry": Parameter("Share entering", "~ time"),
        "f": Parameter("Recruits per animal", None, rate=True, replaces="entry"),
        "growth": Parameter("Population growth", None, rate=True, replaces="entry"),
    },
    options={"by": BY, "equal_shares": Option(False, bool), "conditional": CONDITIONAL},
    layout=_layout,
    process=_process,
    likelihood_of=_whole_histories,
    population=Population(waiting="waiting", present=["alive"]),
    derive=_rates,
    derived_labels={"N": "Abundance", "B": "Recruits", "N_super": "Superpopulation"}
    | {"seniority": "Share that was there before"},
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
    f: Given | None = None,
    growth: Given | None = None,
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
    f, growth : parameter, optional
        One of them in place of `entry`, with a log link (Pradel 1996): recruits per animal, or
        the population's growth. Per unit time ``growth = phi + f``, and over an interval ``phi``
        and ``growth`` are each raised to its length. The other one is then derived, and so is
        ``seniority``, which is ``phi / growth``.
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
    options = {
        "f": f,
        "growth": growth,
        "by": by,
        "equal_shares": equal_shares,
        "conditional": conditional,
    }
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
