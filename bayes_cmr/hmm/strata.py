"""What the families that estimate abundance have in common: their options, and their layout."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.errors import DataError, SpecError, suggest
from bayes_cmr.hmm.family import Option, names_in
from bayes_cmr.hmm.layout import MARKING_VARIABLES, Layout
from bayes_cmr.hmm.specification import Specification


def _conditional(value: Any) -> bool | None:
    if value not in (None, True, False):
        raise SpecError(f"conditional must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


BY = Option(None, names_in, reporting=True, is_list=True)
CONDITIONAL = Option(None, _conditional)


def refuse_unknown(family: str, specification: Specification, others: Sequence[str] = ()) -> None:
    """Refuse the variables of marking, and `others` that an uncaught animal would not have."""
    for name in specification.variables:
        if name in others or (
            name in MARKING_VARIABLES and name not in specification.data.covariates
        ):
            raise SpecError(
                f"{family} cannot use {name}, which is unknown for animals not yet caught. "
                "Use cjs for that effect."
            )


def layout_with_uncaught(
    family: str, specification: Specification, first: Array | int, **more: Any
) -> Layout:
    """The layout in which each animal is followed from `first` on, caught or not."""
    data, by = specification.data, specification.options["by"]
    for name in by:
        if name not in data.covariates:
            raise SpecError(f"by={name!r} is not a covariate. {suggest(name, data.covariates)}")
    if len(data.occasions) < 2:
        raise DataError(f"{family} needs at least two occasions.")
    first = np.broadcast_to(first, len(data.counts))
    layout = Layout(specification, by=by, first=first, explains_first=True, **more)
    columns = [layout.first, *(column for _, column in layout.covariates.items())]
    kind, example = distinct(columns, len(layout.first))
    differs = (layout.surveyed != layout.surveyed[example[kind]]).any(axis=1)
    if differs.any():  # the same kind of animal under different surveys
        data.surveyed(np.flatnonzero(kind[layout.context] == kind[differs.argmax()]))
        raise DataError(
            f"{family} needs each occasion surveyed for all animals of a group or for none. "
            "Put the dots in every history, or name the groups with by=."
        )
    return layout
