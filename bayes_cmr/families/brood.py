"""Survival of unmarked young that follow a marked parent, after Lukacs et al. (2004)."""

import itertools
import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import last_true
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Broods
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.family import Family, Option, Parameter, individuals
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step

if TYPE_CHECKING:
    import pymc as pm


def _layout(specification: Specification) -> Layout:
    codes = specification.data.codes
    first, end = (codes >= 0).argmax(axis=1), last_true(codes >= 0)
    hatched = codes[np.arange(len(codes)), first]
    events = Events.counts(int(hatched.max()))
    return Layout(specification, first=first, end=end, start=hatched, events=events)


def _process(_: Specification, layout: Layout) -> Process:
    """The state is the number alive. Some survive, and then some of those are counted."""
    phi, p = Probability("phi", "start", per_time=True), Probability("p", known=layout.p_known)
    sizes = range(int(layout.start.max()) + 1)
    steps = []
    for k, n in itertools.combinations_with_replacement(sizes, 2):
        ways = float(math.comb(n, k))
        steps.append(Step(n, k, [phi**k, (~phi) ** (n - k)], constant=ways))
        steps.append(Step(n, n, [p**k, (~p) ** (n - k)], symbol=k, constant=ways, phase=1))
    return Process(steps, starts=sizes, group_sizes=layout.start)


def _fledging(assembly: Assembly) -> list[Quantity]:
    """Survival from hatching to fledging, for each kind of brood that `phi` tells apart."""
    phi, layout = assembly.submodels["phi"], assembly.layout
    ages = layout.ages
    followed = ages[np.arange(len(ages)), layout.end]
    age = assembly.specification.options["fledging_age"]
    age = followed.max() if age is None else age
    if not isinstance(age, Real) or not 0 < float(age) <= followed.max():
        raise SpecError(
            f"fledging_age must be above 0 and at most {followed.max():g}, the oldest age to "
            f"which a brood was followed, and not {age!r}."
        )
    groups, contexts = phi.kinds(np.flatnonzero(followed >= (age if phi.dated else 1e-12)))
    if not contexts.size:
        return []
    # Where the date does not matter, every kind goes through the oldest brood's intervals.
    oldest = np.lexsort((layout.first, -followed))[0]
    calendar = contexts if phi.dated else np.full(len(contexts), oldest)
    lengths = np.diff(np.clip(ages[calendar], 0, float(age)), axis=1)
    # (kinds, intervals): the time spent in each interval before fledging, and its survival.
    group, occasion = np.nonzero(lengths)
    values = phi.along(calendar[group], occasion, groups.iloc[group])
    runs = np.zeros(lengths.shape, dtype=int)
    runs[group, occasion] = np.arange(len(group))

    def fledging(beta: Any, xp: Any = NUMPY) -> Any:
        return (values(beta, xp)[..., runs] ** lengths).prod(axis=-1)

    fixed = (values.constant[runs] | (lengths == 0)).all(axis=1)
    arbitrary = (values.undetermined[runs] & (lengths > 0)).any(axis=1)
    rows = groups.astype(object).assign(age=age)
    return [Quantity("fledging", rows, fledging, fixed, arbitrary=arbitrary)]


def _given_hatching(_: Layout) -> str:
    return "brood counts, given the number hatched"


def _planned(plan: Plan) -> Broods:
    hatches = plan.marked(plan.sizes["releases"], usual=1)
    sizes = np.resize(np.asarray(plan.sizes["brood_size"]), len(hatches))
    if not np.isin(sizes, range(1, limits.BROOD_SIZE + 1)).all():
        raise SpecError(f"brood_size must be whole numbers from 1 to {limits.BROOD_SIZE}.")
    return plan.records(Broods, np.where(hatches.cumsum(axis=1), hatches * sizes[:, None], -1))


_REMEDIES = {
    "overall": [Remedy(f"let phi or p depend on age or time, or on a group, {LOOK}")],
    "shared_fate": [Remedy(OTHER_SHAPE, {"phi": "brood"}), Remedy("add (1 | brood) to phi")],
    "seen_together": [
        Remedy("add a covariate of the visit to p, or take intervals from bootstrap")
    ],
    "broods_differ": [Remedy(OTHER_SHAPE, {"p": "brood"}), Remedy("add (1 | brood) to p")],
}

BROOD = Family(
    name="brood",
    description="the model of Lukacs et al. (2004) for unmarked young with a marked parent",
    parameters={"phi": Parameter("Survival"), "p": Parameter("Detection")},
    options={"fledging_age": Option(None, reporting=True)},
    takes=(Broods,),
    individual="brood",
    layout=_layout,
    process=_process,
    likelihood_of=_given_hatching,
    sample_size=individuals,
    derive=_fledging,
    derived_labels={"fledging": "Survival to fledging"},
    checklist=Checklist(
        "counts", ("brood_mates", "seen_together", "brood_catchability"), _REMEDIES
    ),
    sizes=("releases", "brood_size"),
    planned=_planned,
    example=dict(releases=40, brood_size=[2, 3], occasions=7, phi=0.9, p=0.6),
)


def brood(
    data: Broods,
    *,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    fledging_age: float | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """Survival of young that are counted with their marked parent, but not marked themselves.

    Each young survives an interval with probability ``phi ** interval``, and is counted with
    probability ``p``, independently of its brood mates. The likelihood sums over the number
    alive, and is conditional on the number hatched (Lukacs et al. 2004).

    Also derives ``fledging``, the survival from hatching to `fledging_age`.

    Parameters
    ----------
    data : Broods
    phi, p : parameter
        Survival per unit time, and detection, of one young. `age` is the time since hatching,
        and ``(1 | brood)`` makes brood mates alike.
    fledging_age : float, optional
        By default, the oldest age to which a brood was followed.
    pi, classes, time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.brood(cmr.read_broods([[2, 2]]), phi=0.8, p=0.5)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # both survive, and both are seen
    0.16
    """
    return build(
        BROOD,
        data,
        time_covariates,
        name,
        pi=pi,
        classes=classes,
        phi=phi,
        p=p,
        fledging_age=fledging_age,
    )
