"""Age-specific recruitment to breeding, after Spendelow et al. (2002)."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories, MArray
from bayes_cmr.data.histories import warn_of_pooled_states
from bayes_cmr.data.young import refuse_early_returns, select_young
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.families.cjs import CJS, adult_steps, released_layout
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.family import Family, Option, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def _layout(specification: Specification) -> Layout:
    data, options = specification.data, specification.options
    first, full = options["first_age"], options["full_age"]
    if not all(isinstance(age, Integral) for age in (first, full)) or not 1 <= first <= full:
        raise SpecError(
            "first_age and full_age must be whole numbers with 1 <= first_age <= full_age, "
            f"not {first!r} and {full!r}."
        )
    limits.check(full, limits.OCCASIONS, "as full_age", "Count time in years.", SpecError)
    layout = released_layout(specification, select_young(data, options["young"]))
    young = layout.start == 1
    refuse_early_returns(data, young[layout.context], first)
    for age in range(first, min(full, int(layout.occasions.times[-1])) + 1):
        lacking = young & (layout.ages[:, -1] >= age) & ~(layout.ages == age).any(axis=1)
        if lacking.any():
            raise DataError(
                f"The young of {data.occasions[layout.first[lacking.argmax()]]} reach age "
                f"{age} between two occasions. Give every year an occasion, with '.' for a "
                "year that was not surveyed, and count time in years."
            )
    return layout


def _process(specification: Specification, layout: Layout) -> Process:
    """Young are out of sight until they start to breed. From then on they are adults."""
    options = specification.options
    first, full, age = options["first_age"], options["full_age"], layout.ages
    p = Probability("p", known=layout.p_known)
    early = Probability("phi_young", "first", known=np.where(age == first, np.nan, 1))
    later = Probability("phi", "start", per_time=True, known=np.where(age > first, np.nan, 1))
    deciding = (age >= first) & (age == np.floor(age))
    alpha = Probability("alpha", known=np.where(age >= full, 1, np.where(deciding, np.nan, 0)))
    steps = [
        *adult_steps(specification, layout, p),
        *sighting("young", "alive", [early, later, alpha], p),
        Step("young", "young", [early, later, ~alpha]),
        Step("young", "dead", [~early]),
        Step("young", "dead", [early, ~later]),
    ]
    return Process(steps, starts=["alive", "young"], unseen_starts=["young"])


def _meaning(assembly: Assembly, name: str) -> str:
    layout, options = assembly.layout, assembly.specification.options
    young = layout.data.counts[layout.start[layout.context] == 1].sum()
    age = f"to age {options['first_age']} " if name.startswith("phi_young") else ""
    return f"{age}with {young} animals marked as young"


def _implied(options: Mapping[str, Any], name: str, cells: pd.DataFrame) -> Array:
    first, full = options["first_age"], options["full_age"]
    if name in ("alpha", "breeding") and "age" in cells:
        age = pd.to_numeric(cells["age"], errors="coerce")
        return np.select([age < first, age >= full], [0, 1], np.nan)
    return np.full(len(cells), first if name == "mean_age" and first == full else np.nan)


def _derive(assembly: Assembly) -> list[Quantity]:
    if "phi_young" not in assembly.submodels:
        return []
    whole, power = (
        assembly.submodels["phi_young"].quantities[0],
        1 / assembly.specification.options["first_age"],
    )
    annual = replace(
        whole,
        name="phi_young_annual",
        compute=lambda b, xp=NUMPY: whole.compute(b, xp) ** power,
    )
    return [annual, *_schedule(assembly)]


def _schedule(assembly: Assembly) -> list[Quantity]:
    """The share of survivors that has bred by each age, and the mean age at starting."""
    if "alpha" not in assembly.submodels:
        return []
    alpha, layout, options = (
        assembly.submodels["alpha"],
        assembly.layout,
        assembly.specification.options,
    )
    ages = np.arange(options["first_age"], options["full_age"])
    known = np.where(np.any(alpha.touched, axis=0), layout.ages, -1)
    # (contexts, occasions, ages): when each age falls, for young that live through them all.
    due = known[:, :, None] == ages[: layout.inside.shape[1]]
    groups, contexts = alpha.kinds(np.flatnonzero(due.any(axis=1).sum(axis=1) == len(ages)))
    if not contexts.size:
        return []
    groups = groups.astype(object)
    occasions = due[contexts].argmax(axis=1).ravel()
    kind = np.repeat(np.arange(len(contexts)), len(ages))
    values = alpha.along(contexts[kind], occasions, groups.iloc[kind])
    runs = np.arange(len(occasions)).reshape(len(contexts), -1)
    upto = np.tril(np.ones((len(ages), len(ages))))
    fixed = np.logical_and.accumulate(values.constant[runs], axis=1)
    arbitrary = np.logical_or.accumulate(values.undetermined[runs], axis=1)

    def waiting(beta: Any, xp: Any) -> Any:
        """(..., groups, ages): the chance of not having started by each age."""
        stays = (1 - values(beta, xp))[..., runs][..., None, :]
        return (stays * upto + (1 - upto)).prod(axis=-1)

    group, age = np.divmod(runs.ravel(), len(ages))
    rows = groups.iloc[group].assign(age=ages[age]).reset_index(drop=True)
    return [
        Quantity(
            "breeding",
            rows,
            lambda b, xp=NUMPY: 1 - waiting(b, xp)[..., group, age],
            fixed.ravel(),
            arbitrary=arbitrary.ravel(),
        ),
        Quantity(
            "mean_age",
            groups.reset_index(drop=True),
            lambda b, xp=NUMPY: ages[0] + waiting(b, xp).sum(axis=-1),
            fixed[:, -1],
            probability=False,
            floor=float(ages[0]),
            arbitrary=arbitrary[:, -1],
        ),
    ]


def _planned(plan: Plan) -> Histories:
    codes, stage, stages = plan.marked_in_groups('{"young": 100, "adult": 30}')
    return plan.records(Histories, codes, {"stage": np.array(stages)[stage]})


RECRUITMENT = Family(
    name="recruitment",
    description="the model of age-specific recruitment of Spendelow et al. (2002)",
    parameters={
        "phi_young": Parameter("Survival to first age", axis="cohort"),
        "alpha": Parameter("Chance of starting to breed", "~ C(age)", axis="age"),
        **{name: CJS.parameters[name] for name in ("phi", "tau", "p", "p_missed")},
    },
    options={"first_age": Option(), "full_age": Option(), "young": Option("stage == 'young'")},
    takes=(Histories, MArray),
    layout=_layout,
    process=_process,
    state_names={"young": "prebreeder", "alive": "breeder"},
    derive=_derive,
    derived_labels={
        "phi_young_annual": "Annual survival of young",
        "breeding": "Share that has bred",
    },
    meaning=_meaning,
    implied=_implied,
    checklist=replace(CJS.checklist, young_start=1),
    planned=_planned,
    example=dict(releases={"young": 150, "adult": 25}, occasions=7, first_age=2, full_age=3)
    | dict(phi=0.8, p=0.6, phi_young=0.4, alpha=0.6),
)


def recruitment(
    data: Histories | MArray,
    *,
    first_age: int,
    full_age: int,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    p_missed: Given | None = None,
    tau: Given | None = None,
    phi_young: Given = "~ 1",
    alpha: Given = "~ C(age)",
    young: str = "stage == 'young'",
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """Survival and age-specific recruitment of animals that cannot be seen until they breed.

    An animal marked at age 0 reaches `first_age` with probability ``phi_young``, and then
    survives as adults do. At each age it starts to breed with probability ``alpha``, which is 1
    at `full_age`. From then on it is an adult of `cjs`, though never a transient, and its first
    detection is by `p_missed` if that is given (Spendelow et al. 2002).

    Also derives ``phi_young_annual``; ``breeding``, the share of survivors that have bred by
    each age; and ``mean_age`` at first breeding, in the absence of deaths.

    Parameters
    ----------
    data : Histories or MArray
    first_age, full_age : int
        The ages at which the first, and the last, animals start to breed. Equal ages give the
        model of Nichols et al. (1990).
    phi, p, p_missed, tau, pi, classes, time_covariates, name
        As for `cjs`.
    phi_young : parameter
        Survival over the whole span from age 0 to `first_age`. Its `time` is that of hatching.
    alpha : parameter
        The chance of starting to breed, for an animal that has not yet.
    young : str
        A condition on the covariates: who was marked at age 0.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.recruitment(cmr.datasets.roseate_terns_2002(), first_age=3, full_age=5)
    >>> cmr.mle(model).n_params
    5
    """
    warn_of_pooled_states(data, "this model")
    adults = {"phi": phi, "p": p, "p_missed": p_missed, "tau": tau}
    own = {"first_age": first_age, "full_age": full_age, "young": young}
    return build(
        RECRUITMENT,
        data,
        time_covariates,
        name,
        pi=pi,
        classes=classes,
        phi_young=phi_young,
        alpha=alpha,
        **adults | own,
    )
