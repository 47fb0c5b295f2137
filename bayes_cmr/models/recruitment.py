"""Age-specific recruitment to breeding, after Spendelow et al. (2002)."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.models.bridge import Parameter, build
from bayes_cmr.models.cjs import adult_steps, pool_states, released_layout
from bayes_cmr.models.layout import Layout
from bayes_cmr.models.part import Part, require
from bayes_cmr.models.steps import Slot, Step, sighting
from bayes_cmr.models.young import refuse_early_returns, select_young

if TYPE_CHECKING:
    import pymc as pm


class Recruitment(Part):
    family = "recruitment"
    axes = {"alpha": "age", "phi_young": "cohort"}  # noqa: RUF012

    def lay_out(self, names: Sequence[str]) -> Layout:
        require(self.data, Histories, MArray)
        first, full = self.options["first_age"], self.options["full_age"]
        if not all(isinstance(age, Integral) for age in (first, full)) or not 1 <= first <= full:
            raise SpecError(
                "first_age and full_age must be whole numbers with 1 <= first_age <= full_age, "
                f"not {first!r} and {full!r}."
            )
        limits.check(full, limits.OCCASIONS, "as full_age", "Count time in years.", SpecError)
        layout = released_layout(self, names, select_young(self.data, self.options["young"]))
        young = layout.start == 1
        refuse_early_returns(self.data, young[layout.context], first)
        for age in range(first, min(full, int(layout.times[-1])) + 1):
            lacking = young & (layout.ages[:, -1] >= age) & ~(layout.ages == age).any(axis=1)
            if lacking.any():
                raise DataError(
                    f"The young of {self.data.occasions[layout.first[lacking.argmax()]]} reach age "
                    f"{age} between two occasions. Give every year an occasion, with '.' for a "
                    "year that was not surveyed, and count time in years."
                )
        return layout

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        first, full, age = self.options["first_age"], self.options["full_age"], self.layout.ages
        p = Slot("p", known=self.layout.p_known)
        early = Slot("phi_young", "first", known=np.where(age == first, np.nan, 1))
        later = Slot("phi", "start", per_time=True, known=np.where(age > first, np.nan, 1))
        deciding = (age >= first) & (age == np.floor(age))
        alpha = Slot("alpha", known=np.where(age >= full, 1, np.where(deciding, np.nan, 0)))
        steps = [
            *adult_steps(self, Slot("phi", "start", per_time=True), p),
            *sighting("young", "alive", [early, later, alpha], p),
            Step("young", "young", [early, later, ~alpha]),
            Step("young", "dead", [~early]),
            Step("young", "dead", [early, ~later]),
        ]
        return steps, ["alive", "young"]

    def starts_seen(self, state: Hashable) -> bool:
        return state == "alive"

    def meaning(self, name: str) -> str:
        young = self.records.counts[self.layout.start[self.layout.context] == 1].sum()
        age = f"to age {self.options['first_age']} " if name.startswith("phi_young") else ""
        return f"{super().meaning(name)} {age}with {young} animals marked as young".strip()

    def implied(self, name: str, cells: pd.DataFrame) -> Array:
        first, full = self.options["first_age"], self.options["full_age"]
        if name in ("alpha", "breeding") and "age" in cells:
            age = pd.to_numeric(cells["age"], errors="coerce")
            return np.select([age < first, age >= full], [0, 1], np.nan)
        return np.full(len(cells), first if name == "mean_age" and first == full else np.nan)

    def derive(self) -> list[Quantity]:
        if "phi_young" not in self.components:
            return []
        whole, power = self.components["phi_young"].quantities[0], 1 / self.options["first_age"]
        annual = replace(
            whole,
            name="phi_young_annual",
            compute=lambda b, xp=NUMPY: whole.compute(b, xp) ** power,
        )
        return [annual, *self._schedule()]

    def _schedule(self) -> list[Quantity]:
        """The share of survivors that has bred by each age, and the mean age at starting."""
        if "alpha" not in self.components:
            return []
        alpha, layout = self.components["alpha"], self.layout
        ages = np.arange(self.options["first_age"], self.options["full_age"])
        known = np.where(np.any(alpha.touched, axis=0), layout.ages, -1)
        due = known[:, :, None] == ages[: layout.inside.shape[1]]
        groups, contexts = alpha.kinds(np.flatnonzero(due.any(axis=1).sum(axis=1) == len(ages)))
        if not contexts.size:
            return []
        groups = groups.astype(object)
        occasions = due[contexts].argmax(axis=1).ravel()
        values = alpha.along(np.repeat(contexts, len(ages)), occasions)
        runs = np.arange(len(occasions)).reshape(len(contexts), -1)
        upto = np.tril(np.ones((len(ages), len(ages))))
        fixed = np.logical_and.accumulate(values.constant[runs], axis=1)
        arbitrary = np.logical_or.accumulate(values.undetermined[runs], axis=1)

        def waiting(beta: Any, xp: Any) -> Any:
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


def recruitment(
    data: Histories | MArray,
    *,
    first_age: int,
    full_age: int,
    phi: Parameter = "~ 1",
    p: Parameter = "~ 1",
    p_missed: Parameter | None = None,
    tau: Parameter | None = None,
    phi_young: Parameter = "~ 1",
    alpha: Parameter = "~ C(age)",
    young: str = "stage == 'young'",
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
    phi, p, p_missed, tau, time_covariates, name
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
    pool_states(data)
    parameters = {"phi_young": phi_young, "alpha": alpha, "phi": phi, "tau": tau}
    parameters |= {"p": p, "p_missed": p_missed}
    options = {"first_age": first_age, "full_age": full_age, "young": young}
    return build(Recruitment, data, parameters, time_covariates, name, **options)
