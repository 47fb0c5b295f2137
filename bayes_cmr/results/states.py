"""Each animal's hidden states, as a labelled array and as a figure."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.errors import FitWarning, SpecError, listing, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.decoding import Decoder
from bayes_cmr.inference.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The steps that decoding may take over all draws, which is some seconds' work.
_BUDGET = 2e9


def _animals(compiled: CompiledModel) -> pd.Index:
    """Their marks, if each has its own; and else their numbers from 0."""
    ids, rows = compiled.records.ids, compiled.individuals
    marks = pd.Index([] if ids is None else ids[rows])
    return marks if len(marks) and marks.is_unique else pd.RangeIndex(len(rows))


def _labels(decoder: Decoder) -> list[Any]:
    return [f"{x}, class {k}" if k else x for x in decoder.names for k in decoder.classes]


def _decoded(own: Estimates, decoder: Decoder) -> Array:
    chain = own.compiled.chain
    work = own.compiled.layout.rows.symbols.size * chain.steps.source.size
    betas = own.typical(int(np.clip(_BUDGET / (work * len(chain.quadrature.nodes)), 100, 4_000)))
    values = decoder(betas)
    if len(betas) == 1 and (deficiency := own.estimability.deficiency):
        nudge = own.estimability.null_space(betas[0], deficiency) @ np.geomspace(
            1e-4, 3e-4, deficiency
        )
        moved = np.nan_to_num(np.abs(decoder(betas + nudge) - values)).max(axis=(0, 2)) > 1e-6
        if moved.any():
            occasions = listing(np.array(own.compiled.records.occasions, dtype=object)[moved])
            warn(
                f"The states at {occasions} depend on values that are confounded, and so are "
                "arbitrary. See identifiability(model).",
                FitWarning,
            )
    return values


def states(own: Estimates) -> Any:
    """`Result.states`, for one part."""
    import xarray as xr

    compiled, decoder = own.compiled, Decoder(own.compiled)
    coords: dict[str, Any] = {"animal": _animals(compiled)}
    coords |= {"occasion": list(compiled.records.occasions), "state": _labels(decoder)}
    size = int(np.prod([len(labels) for labels in coords.values()]))
    remedy = "Fit a part of the data, chosen with .query()."
    limits.check(size, limits.STATE_PROBABILITIES, "probabilities", remedy, SpecError)
    values = _decoded(own, decoder)[compiled.layout.row[compiled.individuals]]
    array = xr.DataArray(values, coords, list(coords), name="probability")
    if compiled.specification.classes:
        array = array.assign_coords(mixture=("state", decoder.classes * len(decoder.names)))
    return array.assign_attrs(data="simulated") if compiled.records.simulated else array


def plot_states(own: Estimates, animal: Any, ax: "Axes | None") -> "Figure":
    """`Result.plot_states`, for one part."""
    from bayes_cmr.plots.states import plot_path  # Matplotlib is slow to import

    compiled, decoder = own.compiled, Decoder(own.compiled)
    animals = _animals(compiled)
    place = animals.get_indexer(pd.Index([animal]))[0]
    if place < 0 and isinstance(animal, Integral) and 0 <= int(animal) < len(animals):
        place = int(animal)
    if place < 0:
        raise SpecError(
            f"There is no animal {animal!r}. Give its mark, or its number from 0 to "
            f"{len(animals) - 1}."
        )
    layout, row = compiled.layout, compiled.individuals[place]
    shown = [[*layout.events.labels, "."][code] for code in compiled.records.codes[row]]
    title = f"Animal {animals[place]}" + " (simulated data)" * compiled.records.simulated
    chances = _decoded(own, decoder)[layout.row[row]]
    return plot_path(chances, _labels(decoder), compiled.records.occasions, shown, title, ax)
