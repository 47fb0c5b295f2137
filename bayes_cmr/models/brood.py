"""Survival of unmarked young that follow a marked parent, after Lukacs et al. (2004)."""

import itertools
import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import last_true
from bayes_cmr.data.broods import Broods
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.errors import SpecError
from bayes_cmr.models.bridge import Parameter, build
from bayes_cmr.models.layout import Layout
from bayes_cmr.models.part import Part, require
from bayes_cmr.models.steps import Slot, Step

if TYPE_CHECKING:
    import pymc as pm


class Brood(Part):
    family = "brood"
    unit = "brood"

    def lay_out(self, names: Sequence[str]) -> Layout:
        require(self.data, Broods)
        codes = self.data.codes
        first, end = (codes >= 0).argmax(axis=1), last_true(codes >= 0)
        hatched = codes[np.arange(len(codes)), first]
        return Layout(
            self.data,
            names,
            self.time_covariates,
            first=first,
            end=end,
            start=hatched,
            symbols=codes,
        )

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        """The state is the number alive. Some survive, and then some of those are counted."""
        phi, p = Slot("phi", "start", per_time=True), Slot("p", known=self.layout.p_known)
        sizes = range(int(self.layout.start.max()) + 1)
        steps = []
        for k, n in itertools.combinations_with_replacement(sizes, 2):
            ways = float(math.comb(n, k))
            steps.append(Step(n, k, [phi**k, (~phi) ** (n - k)], constant=ways))
            steps.append(Step(n, n, [p**k, (~p) ** (n - k)], symbol=k, constant=ways, phase=1))
        return steps, list(sizes)

    @property
    def n(self) -> int:
        return int(self.records.counts.sum())

    def derive(self) -> list[Quantity]:
        """Survival from hatching to fledging, for each kind of brood that `phi` tells apart."""
        phi, layout = self.components["phi"], self.layout
        ages = layout.ages
        followed = ages[np.arange(len(ages)), layout.end]
        age = (
            followed.max() if self.options["fledging_age"] is None else self.options["fledging_age"]
        )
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


def brood(
    data: Broods,
    *,
    phi: Parameter = "~ 1",
    p: Parameter = "~ 1",
    fledging_age: float | None = None,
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
    time_covariates, name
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
    parameters = {"phi": phi, "p": p}
    return build(Brood, data, parameters, time_covariates, name, fledging_age=fledging_age)
