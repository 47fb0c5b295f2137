"""The variables that a `CompiledModel` puts into a PyMC model."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable, clone_get_equiv
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape

from bayes_cmr.backend.dimensions import axis, observed_axes
from bayes_cmr.backend.distributions import check_priors
from bayes_cmr.backend.ops import HistoriesRV
from bayes_cmr.backend.wiring import Coefficients, Marked, fingerprint
from bayes_cmr.design.priors import PriorTerm
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import SpecError, listing, warn
from bayes_cmr.hmm.by_value import ByValue, Sources
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel

_PYTENSOR = SimpleNamespace(exp=pt.exp, expm1=pt.expm1, expit=pt.sigmoid, erfc=pt.erfc)
_STANDARD = {"Gumbel": (0.0, 1.0), "Exponential": (1.0,)}

_COMPOSE = (
    "this must be part of your model: call the factory inside its `with pm.Model():`, and give it "
    'a name, as in name="birds".'
)


def is_tensor(value: Any) -> bool:
    return isinstance(value, Variable)


def enclosing_model(name: str | None, tensors: Mapping[str, Any]) -> Any:
    """The user's model that a factory is to add its part to, if any."""
    context = pm.Model.get_context(error_if_none=False)
    if name is not None and (not isinstance(name, str) or not name or "/" in name or ":" in name):
        raise SpecError(f"name must be a text without ':' or '/', not {name!r}.")
    if tensors and (context is None or name is None):
        raise SpecError(f"{listing(tensors)} is a PyTensor variable, so {_COMPOSE}")
    if context is not None and name is None:
        warn(
            "Without name=, this is a model of its own, and no part of the enclosing pm.Model. To "
            'add it to that, give it a name, as in name="birds"; or else build it outside.',
            UserWarning,
        )
        return None
    if context is not None and context.name_for(f"{name}::y") in context.named_vars:
        raise SpecError(f"The model already has a part named {name!r}. Choose another name.")
    return context


def to_pymc(
    compiled: CompiledModel,
    name: str | None,
    tensors: Mapping[str, Any] | None = None,
    outer: Any = None,
) -> Any:
    """A model of its own; or, given an `outer` model, that model enlarged."""
    check_priors(compiled.priors)
    for prior in compiled.priors:
        _check_hyperparameters(prior, outer)
    with pm.Model(name=name or "", model=outer) as model:
        _add_variables(model, compiled, tensors or {})
    return model if outer is None else outer


def _hyperparameters(prior: PriorTerm) -> list[Any]:
    """The random variables of a model on which a prior depends."""
    if isinstance(prior.dist, str):
        return []
    return [x for x in ancestors([prior.dist]) if x.name and _is_random(x)]


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _check_hyperparameters(prior: PriorTerm, outer: Any) -> None:
    own = [] if outer is None else outer.root.basic_RVs
    if foreign := [x.name for x in _hyperparameters(prior) if x not in own]:
        raise SpecError(
            f"A prior depends on {listing(foreign)}, a variable of another model, so {_COMPOSE}"
        )


def _dims(model: Any, coords: Mapping[str, Any]) -> tuple[str, ...]:
    for dim, labels in coords.items():
        model.add_coord(dim, labels)
    return tuple(coords)


def _prior(model: Any, prior: PriorTerm, stem: str) -> Any:
    size = () if prior.name.endswith("_sd") else (prior.size,)
    dims = _dims(model, {f"{stem}{prior.name}_index": range(prior.size)} if size else {})
    if isinstance(prior.dist, str):
        return getattr(pm, prior.dist)(prior.name, *_STANDARD.get(prior.dist, ()), dims=dims)
    # A copy, as one distribution may serve several terms. The user's own variables stay shared.
    shared = [x for x in ancestors([prior.dist]) if x in model.root.named_vars.values()]
    copies = clone_get_equiv(shared, [prior.dist], copy_inputs=False, copy_orphans=False)
    dist = change_dist_size(copies[prior.dist], size)
    return model.register_rv(dist, prior.name, dims=dims)


def _from_tensor(submodel: Submodel, value: Any) -> Any:
    """The coefficients at which a design of one column per level gives the user's values."""
    n = len(submodel.design.labels)
    if value.ndim and value.type.shape[0] not in (None, n):
        raise SpecError(
            f"{submodel.name} has {value.type.shape[0]} values, but the model needs one for each "
            f"of {listing(submodel.design.labels, 30)}, or a scalar."
        )
    value = pt.specify_shape(value, (n,)) if value.ndim else value[None]
    if submodel.link == "rate":
        return pt.log(pt.maximum(pt.cast(value, "float64"), 1e-300))
    if "_number" in submodel.cells and (len(submodel.rivals) > 1 or np.nansum(submodel.fixed)):
        raise SpecError(
            f"{submodel.name} shares a row with a number or another parameter, so it cannot be a "
            "variable of your own. Split that row over two tables."
        )
    value = pt.clip(pt.cast(value, "float64"), 1e-300, 1 - 1e-16)
    if submodel.multinomial is None:
        return pt.log(value) - pt.log1p(-value)
    runs = submodel.design.matrix.toarray().reshape(-1, submodel.members, n).sum(axis=1)
    return pt.log(value) - pt.log1p(-(runs[runs.argmax(axis=0)] @ value))


def _add_priors(model: Any, compiled: CompiledModel, submodel: Submodel, tensor: Any) -> Any:
    """Add a parameter's free variables, and give the coefficients that they make."""
    if not submodel.design.labels:
        return pt.constant(np.zeros(0))
    stem, free = _prefix(model).replace("::", "_"), {}
    coefficients = pt.constant(submodel.design.shift)
    for prior in compiled.priors:
        matrix = prior.matrix[submodel.columns]
        if matrix.any():
            free[prior.name] = _prior(model, prior, stem)
            scale = free[prior.sd] if prior.sd else 1.0
            coefficients += matrix @ pt.atleast_1d(free[prior.name] * scale)
    return coefficients if tensor is None else _from_tensor(submodel, tensor)


def _add_coefficients(
    model: Any, compiled: CompiledModel, tensors: Mapping[str, Any]
) -> dict[str, Any]:
    """Each parameter's coefficients, with any hidden classes in order."""
    submodels, stem = compiled.submodels, _prefix(model).replace("::", "_")
    result = {x: _add_priors(model, compiled, own, tensors.get(x)) for x, own in submodels.items()}
    if ordering := compiled.ordering:
        users = [name for name, own in submodels.items() if "mixture" in own.variables]
        columns = np.concatenate([np.r_[submodels[name].columns] for name in users])
        numbering = pt.argmax(
            ordering.scores[:, columns] @ pt.concatenate([result[x] for x in users])
        )
        for name in users:
            own = submodels[name].columns
            result[name] = pt.constant(ordering.maps[:, own, own])[numbering] @ result[name]
    for name, submodel in submodels.items():
        if labels := submodel.design.labels:
            dims = _dims(model, {f"{stem}{name}_term": labels})
            value = pt.specify_shape(result[name], (len(labels),))
            result[name] = pm.Deterministic(f"{name}_coef", value, dims=dims)
    return result


def _add_quantities(model: Any, by_value: ByValue, coefficients: dict[str, Any]) -> dict[str, Any]:
    """All that summaries report, each hanging on no more than it depends on."""
    variables, sources = {}, Sources({}, {})

    def add(quantity: Quantity, value: Any, *origin: Any) -> Any:
        dims = _dims(model, axis(quantity, _prefix(model)))
        marked = Marked(model.name_for(quantity.name))(value if dims else value[0], *origin)
        variables[quantity.name] = pm.Deterministic(quantity.name, marked, dims=dims)
        return pt.atleast_1d(variables[quantity.name])

    for name, submodel in by_value.compiled.submodels.items():
        own = coefficients[name]
        before = np.zeros(submodel.rivals[0].columns.start)
        beta = pt.concatenate([before, *(coefficients[x.name] for x in submodel.rivals)])
        sources.coefficients[name] = beta
        rest = submodel.multinomial.rest if submodel.multinomial else None
        for quantity in (x for x in submodel.quantities if len(x.rows)):
            if quantity.name == name:
                sources.values[name] = add(quantity, quantity.compute(beta, _PYTENSOR), own)
            elif quantity.name == rest and name in by_value.rows:
                add(quantity, pt.maximum(by_value.rest(name, sources.values[name]), 0))
            else:
                add(quantity, quantity.compute(beta, _PYTENSOR))
    for quantity in by_value.derived:
        add(quantity, quantity.compute(sources, _PYTENSOR))
    return variables


def _prefix(model: Any) -> str:
    return f"{model.prefix}::" if model.prefix else ""


def _add_variables(model: Any, compiled: CompiledModel, tensors: Mapping[str, Any]) -> None:
    by_value, prefix = ByValue(compiled), _prefix(model)
    coefficients = _add_coefficients(model, compiled, tensors)
    reported = _add_quantities(model, by_value, coefficients)
    sources = [reported[x] if x in by_value.rows else coefficients[x] for x in compiled.submodels]
    watched = [name for name in reported if name not in by_value.rows]
    shapes = [Shape()(reported[name]) for name in watched]
    arguments = Coefficients(by_value, prefix, watched)(*sources, *shapes)

    rows, occasions = observed_axes(compiled, prefix).items()
    model.add_coord(rows[0], length=len(rows[1]))
    dims = (rows[0], *_dims(model, dict([occasions])))
    op = HistoriesRV(by_value)
    data = compiled.layout.coded[compiled.individuals]
    variable = op(*arguments, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]
    observed = model.register_rv(variable, "y", observed=data, dims=dims)
    op.observed = model.rvs_to_values[observed]
    op.fingerprints = {name: fingerprint(x) for name, x in coefficients.items()}
