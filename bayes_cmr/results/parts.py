"""The parts of a result, by the prefix of their variables' names, and their tables as one."""

from collections.abc import Collection, Mapping

import pandas as pd

from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.reported import RESERVED, stacked

type Parts = Mapping[str, Estimates]


def chosen(parts: Parts, part: str | None, purpose: str) -> str:
    """The prefix of the part that the user means."""
    names = {prefix.removesuffix("::"): prefix for prefix in parts}
    if part is None and len(names) == 1:
        return next(iter(parts))
    if part not in names:
        raise SpecError(f"{purpose} needs part= to be one of: {listing(names)}.")
    return names[part]


def shown(parts: Parts, prefix: str) -> str:
    """A prefix is shown only if there are several."""
    return prefix if len(parts) > 1 else ""


def find(parts: Parts, parameter: str, known: Mapping[str, Collection[str]]) -> tuple[str, str]:
    """The prefix and bare name of a parameter, from the names `known` in each part."""
    pairs = [(prefix, name) for prefix in known for name in known[prefix]]
    for prefix, name in pairs:
        if parameter in (prefix + name, shown(parts, prefix) + name):
            return prefix, name
    names = [shown(parts, prefix) + name for prefix, name in pairs]
    raise SpecError(f"This model has no parameter {parameter!r}. {suggest(parameter, names)}")


def is_simulated(parts: Parts) -> bool:
    return any(own.compiled.records.simulated for own in parts.values())


def labelled(parts: Parts, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(data="simulated") if is_simulated(parts) else frame


def joined(parts: Parts, frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the parts' tables, with the variables first."""
    frame = stacked(
        [x.assign(parameter=shown(parts, k) + x["parameter"]) for k, x in frames.items()]
    )
    columns = next(iter(frames.values())).columns
    statistics = columns[columns.isin([*RESERVED[1:], "posterior"]).argmax() :]
    return labelled(parts, frame[[*frame.columns.drop(statistics), *statistics]])
