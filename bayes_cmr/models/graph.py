"""The variables that a `Part` puts into a PyMC model."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from bayes_cmr.design.priors import Piece
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.models import abundance
from bayes_cmr.models.bridge import axis, observed_axes
from bayes_cmr.models.component import Component
from bayes_cmr.models.ops import HistoriesRV
from bayes_cmr.models.part import Part

_PYTENSOR = SimpleNamespace(exp=pt.exp, expm1=pt.expm1, expit=pt.sigmoid, erfc=pt.erfc)
_STANDARD = {"Gumbel": (0.0, 1.0), "Exponential": (1.0,)}


def is_tensor(value: Any) -> bool:
    return isinstance(value, Variable)


def to_pymc(part: Part, name: str | None = None, tensors: Mapping[str, Any] | None = None) -> Any:
    """A model of its own; or, given a `name` inside a model's context, that model enlarged."""
    outer = pm.Model.get_context(error_if_none=False) if name else None
    if name is not None and (not isinstance(name, str) or not name or "/" in name or ":" in name):
        raise SpecError(f"name must be a text without ':' or '/', not {name!r}.")
    if tensors and outer is None:
        raise SpecError(
            f"{listing(tensors)} is a PyTensor variable, so this must be part of your model: call "
            'the factory inside `with pm.Model():`, and give it a name, as in name="birds".'
        )
    if outer is not None and outer.name_for(f"{name}::y") in outer.named_vars:
        raise SpecError(f"The model already has a part named {name!r}. Choose another name.")
    with pm.Model(name=name or "", model=outer) as model:
        _add_variables(model, part, tensors or {})
    return model if outer is None else outer


def _dims(model: Any, coords: Mapping[str, Any]) -> tuple[str, ...]:
    for dim, labels in coords.items():
        model.add_coord(dim, labels)
    return tuple(coords)


def _prior(model: Any, piece: Piece, stem: str) -> Any:
    size = () if piece.name.endswith("_sd") else (piece.size,)
    dims = _dims(model, {f"{stem}{piece.name}_index": range(piece.size)} if size else {})
    if isinstance(piece.dist, str):
        return getattr(pm, piece.dist)(piece.name, *_STANDARD.get(piece.dist, ()), dims=dims)
    dist = change_dist_size(clone_replace(piece.dist), size)
    return model.register_rv(dist, piece.name, dims=dims)


def _from_tensor(component: Component, value: Any) -> Any:
    """The coefficients at which a design of one column per level gives the user's values."""
    n = len(component.block.labels)
    if value.ndim and value.type.shape[0] not in (None, n):
        raise SpecError(
            f"{component.name} has {value.type.shape[0]} values, but the model needs one for each "
            f"of {listing(component.block.labels, 30)}, or a scalar."
        )
    value = pt.specify_shape(value, (n,)) if value.ndim else value[None]
    value = pt.clip(pt.cast(value, "float64"), 1e-300, 1 - 1e-16)
    if component.multinomial is None:
        return pt.log(value) - pt.log1p(-value)
    runs = component.block.design.toarray().reshape(-1, component.members, n).sum(axis=1)
    return pt.log(value) - pt.log1p(-(runs[runs.argmax(axis=0)] @ value))


def _add_variables(model: Any, part: Part, tensors: Mapping[str, Any]) -> None:
    prefix = f"{model.prefix}::" if model.prefix else ""
    stem, values, blocks = prefix.replace("::", "_"), {}, []
    for name, component in part.components.items():
        if not component.block.labels:
            continue
        coefficients = pt.constant(component.block.shift)
        for piece in part.pieces:
            matrix = piece.matrix[component.columns]
            if matrix.any():
                values[piece.name] = _prior(model, piece, stem)
                scale = values[piece.sd] if piece.sd else 1.0
                coefficients += matrix @ pt.atleast_1d(values[piece.name] * scale)
        if name in tensors:
            coefficients = _from_tensor(component, tensors[name])
        dims = _dims(model, {f"{stem}{name}_term": component.block.labels})
        blocks.append(pm.Deterministic(f"{name}_coef", coefficients, dims=dims))
    beta = pt.concatenate(blocks) if blocks else pt.constant(np.zeros(0))
    beta = pt.specify_shape(beta, (part.size,))
    for quantity in part.quantities:
        if quantity.name not in abundance.NAMES:
            dims, value = _dims(model, axis(quantity, prefix)), quantity.compute(beta, _PYTENSOR)
            pm.Deterministic(quantity.name, value if dims else value[0], dims=dims)

    rows, occasions = observed_axes(part, prefix).items()
    model.add_coord(rows[0], length=len(rows[1]))
    dims = (rows[0], *_dims(model, dict([occasions])))
    op = HistoriesRV(part)
    data = part.layout.coded[part.individuals]
    variable = op(beta, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]
    observed = model.register_rv(variable, "y", observed=data, dims=dims)
    op.observed, op.coefficients = model.rvs_to_values[observed], observed.owner.inputs[-1]
