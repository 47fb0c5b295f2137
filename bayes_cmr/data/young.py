"""Animals marked at age 0, which stay out of sight until they are old enough to breed."""

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data import query
from bayes_cmr.data.marray import MArray
from bayes_cmr.data.records import Records
from bayes_cmr.errors import DataError, SpecError, listing


def select_young(data: Records, young: str | None) -> Array:
    """The rows marked at age 0. With no condition, all rows, unless they have a `stage`."""
    if young is None and "stage" not in data.covariates:
        return np.ones(len(data.counts), dtype=bool)
    young = "stage == 'young'" if young is None else young
    for name in query.variables(young):
        if name not in data.covariates:
            raise SpecError(
                f"young={young!r} says who was marked at age 0, but the data have no covariate "
                f"{name!r}, only: {listing(data.covariates) or 'none'}. Pass another condition, "
                'or young="True" if all were.'
            )
    rows = query.select(young, data.covariates)
    if not rows.any():
        raise SpecError(f"No animal matches young={young!r}. Compare it with .covariates.")
    return rows


def ages(data: Records) -> Array:
    """(rows, occasions): the time since first capture, free of rounding error."""
    return np.round(data.times - data.times[data.first_capture, None], 9)


def refuse_early_returns(data: Records, young: Array, first_age: float) -> None:
    """Refuse a row of `young` that was seen again before `first_age`."""
    age = ages(data)
    early = (age > 0) & (age < round(first_age, 9))
    row, occasion = np.nonzero((data.codes > 0) & young[:, None] & early)
    if row.size:
        who = "An animal" if isinstance(data, MArray) else f"The animal in {data.row_name(row[0])}"
        raise DataError(
            f"{who} was marked as young at {data.occasions[data.first_capture[row[0]]]} and seen "
            f"at {data.occasions[occasion[0]]}, at age {age[row[0], occasion[0]]:g}, but "
            f"first_age is {first_age:g}. Lower first_age, or delete non-breeders' sightings."
        )
