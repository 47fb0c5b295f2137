"""One of a model's values, asked for by its name and its variables."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.posterior import Posterior
from bayes_cmr.text import short


@dataclass(frozen=True)
class Lookup:
    """Some cells of a quantity."""

    name: str
    #: From (points, coefficients) to (points, cells); and for a posterior, (draws, cells).
    compute: Callable[[Array], Array]
    draws: Callable[[], Array]
    #: Whether all of them are fixed, and whether any is confounded.
    fixed: bool
    confounded: bool
    #: For a derived quantity, which of its rows they are.
    rows: Array | None = None


def _require_variables(own: Estimates, quantity: Quantity, cell: Mapping[str, Any]) -> None:
    """A misspelt variable would otherwise pass for one on which nothing depends."""
    compiled = own.compiled
    known = [*compiled.layout.names, *quantity.rows.columns.drop("covers", errors="ignore")]
    for submodel in compiled.submodels.values():
        known += [*submodel.variables, *submodel.uses[0].variables]
        known += submodel.multinomial.adds if submodel.multinomial else []
    known += ["seen_last", "seen_before", "mixture"]
    for name in (name for name in cell if name not in known):
        raise SpecError(
            f"The model has no variable {name!r}. {suggest(name, dict.fromkeys(known))}"
        )
    for name in (x for x in cell if x in compiled.layout.covariates and x not in quantity.rows):
        levels = list(getattr(compiled.layout.covariates[name].dtype, "categories", ()))
        for value in np.ravel(cell[name]) if levels else ():
            if short(value) not in map(short, levels) and not _has_effects(own, name):
                raise SpecError(f"{name} is never {short(value)!r}. It may be: {listing(levels)}.")


def _has_effects(own: Estimates, variable: str) -> bool:
    """Whether it groups a random effect, which may be asked for at a new level."""
    designs = (submodel.design for submodel in own.compiled.submodels.values())
    return any(variable in effect.group for design in designs for effect in design.effects)


def _of_parameter(own: Estimates, name: str, wanted: pd.DataFrame) -> Lookup:
    submodel, (frame, values, unseen) = own.compiled.submodels[name], own.cells_at(name, wanted)
    if len(frame) > len(wanted):
        labels = listing(frame.columns.difference(wanted.columns))
        raise SpecError(f"{name} has several outcomes there. Name one, with {labels}.")
    if values.undetermined.any():
        cell = wanted[values.undetermined].iloc[0].to_dict()
        raise SpecError(f"The data say nothing of {name} at {cell}, under this formula.")

    def draws() -> Array:
        """A new level, such as an unseen year, has the same effect whenever it is asked for."""
        assert isinstance(own, Posterior)
        shift = np.zeros((len(own.flat), len(values.fixed)))
        groups = {submodel.columns.start + x.sd: list(x.group) for x in submodel.design.effects}
        for sd, numbers in unseen:
            for cell in np.flatnonzero(numbers >= 0):
                level = wanted.reindex(columns=groups[sd]).iloc[cell // submodel.members]
                label = zlib.crc32(f"{[short(x) for x in level]}".encode())
                noise = np.random.default_rng([own.seed, sd, label]).normal(size=len(shift))
                shift[:, cell] += noise * own.flat[:, sd]
        return values(own.flat, shift=shift)

    confounded = own.estimability.confounds(values, submodel.link != "rate").any()
    return Lookup(name, values, draws, bool(values.constant.all()), bool(confounded))


def _row_at(quantity: Quantity, cell: Mapping[str, Any]) -> int:
    cells = (
        quantity.rows.assign(_row=range(len(quantity.rows)))
        if quantity.cells is None
        else quantity.cells
    )
    fitting = cells
    for name in (name for name in cell if name in cells):
        fitting = fitting[fitting[name].astype(object).map(short) == short(cell[name])]
    if fitting["_row"].nunique() != 1:
        problem = "no value" if fitting.empty else "several values"
        raise SpecError(
            f"{quantity.name} has {problem} at {dict(cell)}. Name one of: "
            f"{listing(quantity.names, 4)}. It has only the summary's rows: for others, build it "
            "from the parameters."
        )
    return int(fitting["_row"].iloc[0])


def _of_derived(own: Estimates, quantity: Quantity, wanted: pd.DataFrame) -> Lookup:
    cells = quantity.rows if quantity.cells is None else quantity.cells
    for name in (x for x in wanted if x not in cells and quantity.counted):
        raise SpecError(f"{quantity.name} is not reported by {name}. For a group's, fit with by=.")
    rows = np.array([_row_at(quantity, cell) for cell in wanted.to_dict("index").values()])

    def compute(thetas: Array) -> Array:
        return quantity.compute(thetas)[..., rows]

    def draws() -> Array:
        assert isinstance(own, Posterior)
        if not quantity.counted:
            return compute(own.flat)
        return own.counts[quantity.name].reshape(len(own.flat), -1)[:, rows].astype(float)

    is_own = own.estimability.table.frame["parameter"] == quantity.name
    confounded = own.estimability.confounded[is_own][rows].any()
    return Lookup(quantity.name, compute, draws, quantity.fixed[rows].all(), confounded, rows)


def look_up(own: Estimates, name: str, cell: Mapping[str, Any]) -> Lookup:
    """Each variable of the `cell` has a value, or a list of them."""
    quantity = own.compiled.quantity(name)
    assert quantity is not None
    _require_variables(own, quantity, cell)
    lengths = {len(value) for value in cell.values() if np.ndim(value)}
    if len(lengths) > 1 or 0 in lengths:
        raise SpecError(f"The lists in at({name!r}, ...) must have one length, and not be empty.")
    columns = {x: list(value) if np.ndim(value) else value for x, value in cell.items()}
    wanted = pd.DataFrame(columns, index=range(max(lengths, default=1)))
    if name in own.compiled.submodels:
        return _of_parameter(own, name, wanted)
    return _of_derived(own, quantity, wanted)
