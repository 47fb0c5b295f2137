"""The animals of a planned study: who is released when, before anything happens to them."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.data import Broods, Histories
from bayes_cmr.data.occasions import resolve_occasions
from bayes_cmr.errors import SpecError


def _counts(value: Any, name: str, labels: Sequence[Any], usual: int) -> Array:
    """How many on each occasion. A single number stands for each of the first `usual`."""
    counts = np.full(usual, value) if np.ndim(value) == 0 else np.asarray(value)
    if (
        counts.dtype.kind not in "iuf"
        or counts.ndim != 1
        or not ((counts >= 0) & (counts % 1 == 0)).all()
    ):
        raise SpecError(f"{name} must be a whole number, or one for each occasion, not {value!r}.")
    if len(counts) > len(labels):
        raise SpecError(f"{name} has {len(counts)} numbers, but there are {len(labels)} occasions.")
    limits.check(counts.sum(dtype=float), limits.ANIMALS, "animals", f"Lower {name}.", SpecError)
    return counts.astype(np.int64)


def _covariates(given: Mapping[str, Any] | None, n: int, rng: np.random.Generator) -> pd.DataFrame:
    columns = {}
    for name, source in ({} if given is None else given).items():
        values = (
            np.asarray(source(rng, n)) if callable(source) else np.resize(np.asarray(source), n)
        )
        if values.shape != (n,):
            raise SpecError(f"The function for {name} must take (rng, n) and return n values.")
        columns[name] = values
    return pd.DataFrame(columns, index=range(n))


def blueprint(
    family: str,
    releases: Any,
    occasions: Any,
    intervals: Sequence[float] | None,
    covariates: Mapping[str, Any] | None,
    brood_size: Any,
    rng: np.random.Generator,
) -> Any:
    """Data of the family's kind, with a row for each animal, in which none is seen again."""
    given = None if isinstance(occasions, Integral) else list(occasions)
    labels, gaps = resolve_occasions(
        len(given) if given is not None else occasions, given, intervals
    )
    if family == "prebreeding":
        released = _counts(releases, "releases", labels, len(labels))
        table = pd.DataFrame(
            {"cohort": labels[: len(released)], "R": released, "m": 0, "r": 0, "z": 0}
        )
        table = table.join(_covariates(covariates, len(table), rng))
        table.attrs["simulated"] = True
        return table
    keys = {"recruitment": '{"young": 100, "adult": 30}', "multistate": '{"A": 30, "B": 20}'}
    if (family in keys) != isinstance(releases, Mapping):
        wanted = f"a dict like {keys[family]}" if family in keys else "a number or a list"
        raise SpecError(f"For {family}, releases must be {wanted}.")
    groups = releases if isinstance(releases, Mapping) else {"1": releases}
    usual = 1 if family in ("brood", "jolly_seber") else len(labels) - 1
    counts = [_counts(value, "releases", labels, usual) for value in groups.values()]
    first = np.concatenate([np.repeat(np.arange(len(x)), x) for x in counts])
    group = np.repeat(np.arange(len(counts)), [x.sum() for x in counts])
    limits.check(
        len(first) * len(labels), limits.CELLS, "animals times occasions", "Lower releases."
    )
    frame = _covariates(covariates, len(first), rng)
    codes = np.zeros((len(first), len(labels)), dtype=np.int8)
    codes[np.arange(len(first)), first] = 1 + group * (family == "multistate")
    shared: dict[str, Any] = {"occasions": labels, "intervals": gaps, "simulated": True}
    if family == "brood":
        sizes = np.resize(np.asarray(brood_size), len(first))
        if not np.isin(sizes, range(1, limits.BROOD_SIZE + 1)).all():
            raise SpecError(f"brood_size must be whole numbers from 1 to {limits.BROOD_SIZE}.")
        codes = np.where(np.arange(len(labels)) < first[:, None], -1, codes * sizes[:, None])
        return Broods._build(codes, covariates=frame, **shared)
    if family == "recruitment":
        frame["stage"] = np.array(list(groups))[group]
    states = tuple(map(str, groups)) if family == "multistate" else ("1",)
    return Histories._build(codes, covariates=frame, states=states, **shared)
