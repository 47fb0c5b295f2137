"""The draws of one compiled model's coefficients."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Values
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel, Unseen
from bayes_cmr.inference import cautions, diagnostics
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.options import LEVEL

_PURPOSES = ["abundance", "prediction", "prior", "gof", "arviz"]


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers that are the same whenever a fit is asked the same thing."""
    return np.random.default_rng([_PURPOSES.index(purpose), seed])


class Posterior(Estimates):
    """`betas` are (chains, draws, coefficients); `counts` are the draws of any abundances."""

    def __init__(self, compiled: CompiledModel, betas: Array, seed: int) -> None:
        super().__init__(compiled)
        self.betas, self.seed, self.counts = betas, seed, dict[str, Array]()

    @property
    def flat(self) -> Array:
        """(draws of all chains, coefficients)."""
        return self.betas.reshape(self.betas.shape[0] * self.betas.shape[1], -1)

    def typical(self, most: int) -> Array:
        n = min(most, len(self.flat))
        return self.flat[np.arange(n) * len(self.flat) // n]

    @cached_property
    def cautions(self) -> list[str]:
        found = cautions.of_model(self.compiled, self.typical(101))
        if abundance := self.compiled.abundance:
            name = abundance.population.total or abundance.names[0]
            rows = np.flatnonzero(self.estimability.table.frame["parameter"] == name)
            sound = ~self.estimability.confounded[rows]
            names = np.array(self.estimability.table.names)[rows[sound]]
            found += cautions.of_tail(
                names, self.counts[name].reshape(len(self.flat), -1)[:, sound]
            )
        return found

    def draws(self) -> Array:
        """(chains, draws, reported values)."""
        quantities = self.compiled.quantities
        values = [self.counts[x.name] if x.counted else x.compute(self.betas) for x in quantities]
        return self.estimability.table.with_products(np.concatenate(values, axis=-1))

    def statistics(self, level: float = LEVEL) -> pd.DataFrame:
        own, frame = self.estimability, diagnostics.describe(self.draws(), level)
        frame["note"] = np.select([own.table.fixed, own.confounded], ["fixed", "confounded"], "")
        frame.loc[own.table.fixed, ["se", "r_hat", "ess"]] = 0.0, np.nan, np.nan
        return frame

    def _coefficient_statistics(self, level: float) -> pd.DataFrame:
        note = np.where(self.estimability.moving_coefficients, "confounded", "")
        return diagnostics.describe(self.betas, level).assign(note=note)

    def draws_at(self, values: Values, unseen: Unseen) -> Array:
        """(draws, cells), with each new level of a random effect drawn from its distribution."""
        betas, rng = self.flat, stream(self.seed, "prediction")
        shift: Any = 0.0
        for sd, level in unseen:
            noise = rng.normal(size=(len(betas), level.max() + 1))[:, level] * (level >= 0)
            shift = shift + noise * betas[:, [sd]]
        return values(betas, shift=shift)

    def _predicted(
        self, submodel: Submodel, values: Values, unseen: Unseen, level: float
    ) -> pd.DataFrame:
        new = np.any([number >= 0 for _, number in unseen], axis=0)
        # The outcomes of a multinomial share one row of newdata, and so its new level.
        new = np.broadcast_to(new, values.fixed.shape).reshape(-1, values.members).any(axis=1)
        notes = {
            "fixed": values.constant,
            "confounded": self.estimability.confounds(values, submodel.link != "rate"),
            "new level": new[values.pick // values.members],
        }
        frame = diagnostics.describe(self.draws_at(values, unseen)[None], level, mixing=False)
        return frame.assign(note=np.select(list(notes.values()), list(notes), ""))
