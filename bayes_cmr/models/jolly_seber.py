"""The Jolly-Seber model of survival, entry and abundance, in its superpopulation form."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import distinct_rows
from bayes_cmr.data.histories import Histories
from bayes_cmr.design import block
from bayes_cmr.design.param import External
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import DataError, SpecError, listing, suggest
from bayes_cmr.models.abundance import NAMES, Abundance
from bayes_cmr.models.bridge import Parameter, build
from bayes_cmr.models.cjs import pool_states
from bayes_cmr.models.layout import MARKING_VARIABLES, TIME_VARIABLES, Layout
from bayes_cmr.models.part import Part, names_in, require
from bayes_cmr.models.steps import Multinomial, Slot, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


class JollySeber(Part):
    family = "jolly_seber"
    conditioned = True

    def lay_out(self, names: Sequence[str]) -> Layout:
        require(self.data, Histories)
        data, by = self.data, names_in(self.options["by"])
        conditional = self.options.get("conditional")
        if conditional not in (None, True, False):
            raise SpecError(f"conditional must be True, False or None, not {conditional!r}.")
        self.options = {
            "by": by,
            "equal_shares": bool(self.options["equal_shares"]),
            "conditional": None if conditional is None else bool(conditional),
        }
        for name in by:
            if name not in data._covariates:
                raise SpecError(
                    f"by={name!r} is not a covariate. {suggest(name, data._covariates)}"
                )
        for name in names:
            if name in data.varying or (name in MARKING_VARIABLES and name not in data._covariates):
                raise SpecError(
                    f"jolly_seber cannot use {name}, which is unknown for animals not yet caught. "
                    "Use cjs for that effect."
                )
        if any("seen_last" in block.variables(self.formulas[x]) for x in ("phi", "entry")):
            raise SpecError(
                "In jolly_seber only p may depend on seen_last. For an effect of capture on "
                "survival, use cjs."
            )
        if len(data.occasions) < 2:
            raise DataError("jolly_seber needs at least two occasions.")
        first = np.full(len(data.counts), -1)
        layout = Layout(
            data, [*by, *names], self.time_covariates, first=first, builtins=TIME_VARIABLES
        )
        group = distinct_rows(layout.covariates)[0]
        if group.max() + 1 < len(group):  # the same kind of animal under different surveys
            data._surveyed(np.flatnonzero(group[layout.context] == np.bincount(group).argmax()))
            raise DataError(
                "jolly_seber needs each occasion surveyed for all animals of a group or for none. "
                "Put the dots in every history, or name the groups with by=."
            )
        if not layout.surveyed[:, [0, -1]].all():
            raise DataError(
                "jolly_seber needs the first and last occasions surveyed. Drop the empty "
                "occasions at the ends, and fit groups with other spans on their own."
            )
        timed = [name for name in layout.names if layout.is_timed(name)]
        self.multinomials["entry"] = Multinomial(
            len(data.occasions), self._entries, timed, [], ["time"], "entry_start"
        )
        return layout

    def _entries(self, cells: pd.DataFrame) -> pd.DataFrame:
        """The share present at the start, and then that of each interval."""
        layout, lengths = self.layout, np.array(self.data.intervals)
        used = ["time", *block.variables(self.formulas["entry"])]
        names = list(dict.fromkeys(name for name in used if layout.is_timed(name)))
        starts = np.append(0, np.arange(len(lengths)))
        members = layout.frame(names, starts * 0, starts)
        members["_reference"] = np.arange(len(starts)) == 0
        plain = self.options["equal_shares"] or isinstance(self.specs["entry"], External)
        members["_offset"] = 0.0 if plain else np.append(0, np.log(lengths / lengths.mean()))
        row, member = np.divmod(np.arange(len(cells) * len(members)), len(members))
        return (
            cells.iloc[row].reset_index(drop=True).join(members.iloc[member].reset_index(drop=True))
        )

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        """A step out of "waiting" carries the share of that entry, so waiting itself weighs 1."""
        occasion = np.arange(len(self.data.occasions))
        phi, p = Slot("phi", "start", per_time=True), Slot("p", known=self.layout.p_known)
        steps = [
            *sighting("waiting", "alive", [Slot("entry", member=occasion)], p),
            Step("waiting", "waiting", [Slot(known=occasion < occasion[-1])]),
            *sighting("alive", "alive", [phi], p),
            Step("alive", "dead", [~phi]),
            Step("dead", "dead"),
        ]
        return steps, ["waiting"]

    @cached_property
    def abundance(self) -> Abundance:  # type: ignore[override]
        return Abundance(self, self.options["by"], self.options["conditional"])

    def derive(self) -> list[Quantity]:
        return self.abundance.quantities

    def meaning(self, name: str) -> str:
        if name not in NAMES:
            return super().meaning(name)
        by = sorted(self.options["by"])
        return f"the size of each group by {listing(by)}" if by else "a total over all animals"


def jolly_seber(
    data: Histories,
    *,
    phi: Parameter = "~ 1",
    p: Parameter = "~ 1",
    entry: Parameter = "~ time",
    by: str | Sequence[str] | None = None,
    equal_shares: bool = False,
    conditional: bool | None = None,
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
    time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model
    """
    pool_states(data)
    options = {"by": by, "equal_shares": equal_shares, "conditional": conditional}
    parameters = {"phi": phi, "p": p, "entry": entry}
    return build(JollySeber, data, parameters, time_covariates, name, **options)
