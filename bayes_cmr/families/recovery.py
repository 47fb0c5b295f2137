"""True survival from the rings of dead animals, after Seber (1970) and Brownie et al. (1985)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import last_true
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data.fates import ALIVE, DEAD, NESTS, Fates
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import DataError
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.derived import of_two
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.family import Family, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Computed, Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def refuse_nests(data: Fates) -> None:
    if data.form == NESTS:
        raise DataError("These are nests, whose fates are all known. Fit known_fate.")


def _layout(specification: Specification) -> Layout:
    """Of each animal, only its ringing and its death count."""
    data = specification.data
    refuse_nests(data)
    is_ringing = np.arange(len(data.occasions)) == data.first_capture[:, None]
    codes = data.codes * (is_ringing | (data.codes == DEAD))
    never_released = data.lost & (last_true(data.codes > 0) == data.first_capture)
    records = replace(data, codes=codes, lost=never_released)
    return Layout(specification, records=records, events=Events.fates())


def _unreported(phi: Any, f: Any) -> Any:
    return 1 - phi - f


def _process(specification: Specification, _: Layout) -> Process:
    phi = Probability("phi", "start", per_time=True)
    if "r" in specification.parameters:
        deaths = sighting("alive", "dead", [~phi], Probability("r", "start"), DEAD)
    else:
        f = Probability("f", "start")
        rest = Computed(function=_unreported, inputs=[phi, f], difference="1 - phi - f")
        deaths = [Step("alive", "dead", [f], DEAD), Step("alive", "dead", [rest])]
    return Process([Step("alive", "alive", [phi]), *deaths, Step("dead", "dead")], ["alive"])


def _other_form(assembly: Assembly) -> list[Quantity]:
    return [
        *of_two(assembly, "f", ("phi", "r"), lambda phi, r: (1 - phi) * r, over_interval=True),
        *of_two(assembly, "r", ("phi", "f"), lambda phi, f: f / (1 - phi), over_interval=True),
    ]


def _doubt(assembly: Assembly) -> str:
    data = assembly.specification.data
    if not data.died.any():
        return (
            "No animal was found dead, so the estimates mean nothing. For live captures, fit cjs."
        )
    if again := data.counts[(data.codes[:, :-1] == ALIVE).sum(axis=1) > 1].sum():
        return (
            f"{again:,} animals have live recaptures, which recovery leaves out: it uses the "
            "recoveries alone. To use both, fit live_dead; or if all fates are known, known_fate."
        )
    return ""


def last_interval_trap(assembly: Assembly, confounded: Sequence[str]) -> list[str]:
    last = f"time={assembly.layout.data.occasions[-2]}"
    at_last = {
        x.partition("[")[0] for x in confounded if last in x[:-1].partition("[")[2].split(", ")
    }
    return [
        "The last phi and the last r appear only in the product (1 - phi) * r, the chance of being "
        "found dead in that interval. Make one of them constant, or report only that product."
    ] * ({"phi", "r"} <= at_last)


def _traps(assembly: Assembly, confounded: Sequence[str]) -> list[str]:
    phi, covariates = assembly.submodels.get("phi"), assembly.layout.covariates
    by_age = phi is not None and "age" in phi.variables
    one_age = phi is not None and all(
        covariates[x].nunique() < 2 for x in phi.variables if x in covariates
    )
    return [
        "Survival depends on age, and the model has all animals ringed at one age, as when birds "
        "are ringed only as young. First-year survival can then be told from their reporting "
        "only by assuming that reporting does not depend on age, which these data cannot test "
        "(Anderson et al. 1985). Ring adults too."
    ] * (by_age and one_age) + last_interval_trap(assembly, confounded)


def _given_ringing(_: Layout) -> str:
    return "recoveries, given the numbers ringed"


def _ringed(assembly: Assembly) -> int:
    data = assembly.layout.data
    return int(data.counts[~data.lost].sum())


FIRST_YEAR = [
    Remedy(OTHER_SHAPE, {"phi": "age", "r": "age"}),
    Remedy("give the first year its own reporting, with C(age > 0) in r or f", {"phi": "age"}),
    Remedy("add the age term C(age > 0) to phi, for the animals that were marked as young"),
]
_REMEDIES = {
    "overall": [
        Remedy(OTHER_SHAPE, {"phi": "time", "r": "time"}),
        Remedy(f"let phi or the reporting depend on time, or on a group, {LOOK}"),
    ],
    "recovered_early": FIRST_YEAR,
    "recovered_late": FIRST_YEAR,
}

RECOVERY = Family(
    name="recovery",
    description="a dead-recovery model of true survival (Seber 1970; Brownie et al. 1985)",
    parameters={
        "phi": Parameter("Survival"),
        "r": Parameter("Reporting of the dead"),
        "f": Parameter("Recovery", default=None, replaces="r"),
    },
    takes=(Fates,),
    layout=_layout,
    process=_process,
    doubt=_doubt,
    likelihood_of=_given_ringing,
    sample_size=_ringed,
    derive=_other_form,
    traps=_traps,
    checklist=Checklist("recoveries", ("first_year",), _REMEDIES, death=DEAD),
    planned=Plan.fates,
    example=dict(releases=300, occasions=5, phi=0.6, r=0.3),
)


def recovery(
    data: Fates,
    *,
    phi: Given = "~ 1",
    r: Given = "~ 1",
    f: Given | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """True survival, from marked animals that are found dead and reported.

    An animal survives an interval with probability ``phi ** interval``, wherever it lives. If it
    dies, it is reported with probability ``r``. The likelihood is conditional on the numbers
    ringed, and costs no more as they grow.

    Parameters
    ----------
    data : Fates
        Live recaptures are left out, with a warning.
    phi, r : parameter
        Survival per unit time, and the reporting of the dead (Seber's form). The `time` of both is
        the occasion that starts the interval.
    f : parameter, optional
        In place of `r`: the chance of dying and being reported, ``(1 - phi) r`` (Brownie's form).
        Whichever of the two is not given is derived.
    pi, classes, time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.recovery(cmr.read_fates(["1001"]), phi=0.6, r=0.5)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # 0.6 * 0.4 * 0.5
    0.12
    """
    return build(RECOVERY, data, time_covariates, name, phi=phi, r=r, f=f, pi=pi, classes=classes)
