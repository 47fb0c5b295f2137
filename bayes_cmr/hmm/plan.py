"""The animals of a planned study: who is released when, before anything happens to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data import Fates, Histories
from bayes_cmr.data.records import Records
from bayes_cmr.errors import SpecError


@dataclass(frozen=True)
class Plan:
    """The arguments of `simulate` that describe a study. `sizes` are the family's own."""

    occasions: Sequence[Any]
    intervals: Sequence[float]
    covariates: Mapping[str, Any]
    sizes: Mapping[str, Any]
    #: All the further arguments, the family's options among them.
    arguments: Mapping[str, Any]
    rng: np.random.Generator

    def numbers(self, value: Any, usual: int) -> Array:
        """How many on each occasion. A single number stands for each of the first `usual`."""
        counts = np.full(usual, value) if np.ndim(value) == 0 else np.asarray(value)
        is_list = counts.dtype.kind in "iuf" and counts.ndim == 1
        name, n = next(iter(self.sizes)), len(self.occasions)
        if not is_list or not ((counts >= 0) & (counts % 1 == 0)).all():
            raise SpecError(f"{name} must be a whole number, or a list by occasion, not {value!r}.")
        if len(counts) > n:
            raise SpecError(f"{name} has {len(counts)} numbers, but there are {n} occasions.")
        limits.check(
            counts.sum(dtype=float), limits.ANIMALS, "animals", f"Lower {name}.", SpecError
        )
        return counts.astype(np.int64)

    def marked(self, value: Any, usual: int | None = None) -> Array:
        """(animals, occasions): a 1 where each is marked; by default on all but the last."""
        width = len(self.occasions)
        counts = self.numbers(value, width - 1 if usual is None else usual)
        limits.check(counts.sum() * width, limits.CELLS, "animals times occasions", "Mark fewer.")
        return np.repeat(np.eye(width, dtype=np.int8)[: len(counts)], counts, axis=0)

    def marked_in_groups(self, example: str) -> tuple[Array, Array, list[Any]]:
        """For `releases` by group: the codes, each animal's group, and the groups' names."""
        if not isinstance(groups := self.sizes["releases"], Mapping):
            raise SpecError(f"For this family, releases must be a dict like {example}.")
        codes = [self.marked(value) for value in groups.values()]
        return np.vstack(codes), np.repeat(range(len(codes)), list(map(len, codes))), list(groups)

    def drawn_covariates(self, n: int) -> pd.DataFrame:
        """The covariates of `n` animals."""
        columns = {}
        for name, source in self.covariates.items():
            values = source(self.rng, n) if callable(source) else np.resize(np.asarray(source), n)
            if np.shape(values) != (n,):
                raise SpecError(f"The function for {name} must take (rng, n) and return n values.")
            columns[name] = np.asarray(values)
        return pd.DataFrame(columns, index=range(n))

    def records(self, kind: type[Records], codes: Array, own: Any = None, **fields: Any) -> Any:
        """Simulated data with these codes, the plan's covariates, and a dict of our `own`."""
        covariates = self.drawn_covariates(len(codes)).assign(**own or {})
        timing = {"occasions": self.occasions, "intervals": self.intervals}
        return kind.from_codes(codes, covariates=covariates, simulated=True, **timing | fields)

    def fates(self) -> Fates:
        """The fates of the `releases`, none of which is seen again."""
        return self.records(Fates, self.marked(self.sizes["releases"]))

    def histories(self) -> Histories:
        """Plain histories of the `releases`, in which nobody is seen again."""
        return self.records(Histories, self.marked(self.sizes["releases"]))
