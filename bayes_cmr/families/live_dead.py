"""Live recaptures and dead recoveries together, after Burnham (1993)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data.fates import ALIVE, DEAD, Fates
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.families.recovery import FIRST_YEAR, last_interval_trap, refuse_nests
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.family import Family, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def _layout(specification: Specification) -> Layout:
    refuse_nests(specification.data)
    return Layout(specification, events=Events.fates())


def _p_known(layout: Layout) -> Array:
    """Nobody is met alive at the end of the last interval, or where all the living have dots."""
    codes = layout.data.codes
    unsurveyed = (codes == NOT_SURVEYED).any(axis=0) & ~(codes == ALIVE).any(axis=0)
    unsurveyed &= ((codes != 0) | (layout.coded < 0) | ~layout.inside[layout.context]).all(axis=0)
    unsurveyed[-1] = True
    return np.where(unsurveyed, 0.0, layout.p_known)


def _process(_: Specification, layout: Layout) -> Process:
    """An animal survives wherever it is, and then stays or leaves for good."""
    phi, stays = (Probability(name, "start", per_time=True) for name in ("phi", "fidelity"))
    p, r = Probability("p", known=_p_known(layout)), Probability("r", "start")
    steps = [
        *sighting("here", "here", [phi, stays], p, ALIVE),
        Step("here", "emigrated", [phi, ~stays]),
        Step("emigrated", "emigrated", [phi]),
        *sighting("here", "dead", [~phi], r, DEAD),
        *sighting("emigrated", "dead", [~phi], r, DEAD),
        Step("dead", "dead"),
    ]
    return Process(steps, starts=["here"])


def _doubt(assembly: Assembly) -> str:
    data = assembly.specification.data
    if not data.died.any():
        return "No animal was found dead, so death cannot be told from emigration. Fit cjs."
    if not ((data.codes == ALIVE).sum(axis=1) > 1).any():
        return "No animal was met alive again, so p and fidelity mean nothing. Fit recovery."
    return ""


def _traps(assembly: Assembly, confounded: Sequence[str]) -> list[str]:
    names = {name.partition("[")[0] for name in confounded}
    return last_interval_trap(assembly, confounded) + [
        "The last fidelity and the last p appear only as a product, since no later capture tells "
        "those that left from those that were missed. Make one of them constant."
    ] * ({"fidelity", "p"} <= names)


def _live_and_dead(_: Layout) -> str:
    return "live encounters and deaths, given first capture"


def _live_releases(assembly: Assembly) -> int:
    data = assembly.layout.data
    return int(data.counts @ ((data.codes == ALIVE).sum(axis=1) - data.lost))


_REMEDIES = {
    "overall": [
        Remedy(OTHER_SHAPE, {"phi": "time", "p": "time", "r": "time"}),
        Remedy(f"let phi, p, r or fidelity depend on time, or on a group, {LOOK}"),
    ],
    "few_return": [
        Remedy("add the age term C(age > 0) to phi too", {"fidelity": "age"}),
        Remedy("add the age term C(age > 0) to fidelity, or if they die, to phi"),
    ],
    "recovered_early": FIRST_YEAR,
    "recovered_late": FIRST_YEAR,
}
_CHECKS = ("live_transience", "live_trap_dependence", "live_catchability", "first_year")

LIVE_DEAD = Family(
    name="live_dead",
    description="a joint model of live recaptures and dead recoveries (Burnham 1993)",
    parameters={
        "phi": Parameter("Survival"),
        "p": Parameter("Detection"),
        "r": Parameter("Reporting of the dead"),
        "fidelity": Parameter("Chance of staying"),
    },
    takes=(Fates,),
    layout=_layout,
    process=_process,
    doubt=_doubt,
    likelihood_of=_live_and_dead,
    sample_size=_live_releases,
    traps=_traps,
    checklist=Checklist("recoveries", _CHECKS, _REMEDIES, death=DEAD),
    planned=Plan.fates,
    example=dict(releases=200, occasions=5, phi=0.7, p=0.6, r=0.4, fidelity=0.75),
)


def live_dead(
    data: Fates,
    *,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    r: Given = "~ 1",
    fidelity: Given = "~ 1",
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """True survival and permanent emigration, from live recaptures and dead recoveries together.

    In each interval an animal dies, and is then reported with probability ``r`` wherever it was;
    or it survives, and stays or leaves for good. Only those that stay can be met alive. The
    apparent survival of `cjs` is ``phi * fidelity``.

    Parameters
    ----------
    data : Fates
    phi, fidelity : parameter
        The chances of surviving, and of a survivor's staying, both per unit time.
    p : parameter
        Detection of a live animal that has stayed.
    r : parameter
        Reporting of the dead. Its `time`, like that of `phi`, starts the interval.
    pi, classes, time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.live_dead(cmr.read_fates(["1011"]), phi=0.5, p=0.5, r=0.4, fidelity=0.8)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # 0.5 * 0.8 * 0.5, then 0.5 * 0.4
    0.04
    """
    own = {"phi": phi, "p": p, "r": r, "fidelity": fidelity, "pi": pi, "classes": classes}
    return build(LIVE_DEAD, data, time_covariates, name, **own)
