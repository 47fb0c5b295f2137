"""What every factory does with its arguments. PyMC is imported only when it is needed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_cmr.data.operations import infix
from bayes_cmr.design.param import External, Param, occasions_named
from bayes_cmr.errors import DataWarning, SpecError, listing, warn
from bayes_cmr.hmm.compiled import CompiledModel, compile_model
from bayes_cmr.hmm.family import Family

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable

#: What a user may give for a parameter.
type Given = str | float | Param | TensorVariable


def _warn_of_unknown_occasions(compiled: CompiledModel) -> None:
    """A mistyped year would otherwise just never be true."""
    layout = compiled.layout
    contexts, occasions = np.zeros(layout.inside.shape[1], int), np.arange(layout.inside.shape[1])
    known = layout.frame(["time"], contexts, occasions)["time"].cat.categories
    for name, spec in compiled.specification.parameters.items():
        named = occasions_named(spec) if isinstance(spec, Param) else []
        if unknown := [x for x in named if not infix(("==",), known.to_series(), x).any()]:
            warn(
                f"{name} names {listing(unknown)}, but the occasions are {listing(known, 12)}. "
                "Correct it, or give the reader your own labels with occasions=.",
                DataWarning,
            )


def build(
    family: Family, data: Any, time_covariates: Any, name: str | None, /, **arguments: Any
) -> "pm.Model":
    """A family's PyMC model. The `arguments` are its parameters and options."""
    from bayes_cmr.backend import variables

    tensors = {key: value for key, value in arguments.items() if variables.is_tensor(value)}
    for key, value in tensors.items():
        if value.ndim > 1:
            raise SpecError(f"As a PyTensor variable, {key} must be a scalar or a vector.")
        arguments[key] = External(value.ndim)
    outer = variables.enclosing_model(name, tensors)
    compiled = compile_model(family, data, arguments, time_covariates)
    unused = arguments.get("pi", "~ 1") != "~ 1" or arguments.get("classes", 2) != 2
    if family.mixtures and unused and not compiled.specification.classes:
        raise SpecError(
            'pi and classes describe hidden classes. Name them in a formula, as in p="~ mixture"; '
            "a covariate of that name would hide them."
        )
    _warn_of_unknown_occasions(compiled)
    if compiled.size and (doubt := family.doubt(compiled.assembly)):
        warn(doubt, DataWarning)
    return variables.to_pymc(compiled, name, tensors, outer)


def rebuild(prefix: str, compiled: CompiledModel) -> "pm.Model":
    """The PyMC model of a compiled one that stands alone."""
    from bayes_cmr.backend import variables

    return variables.to_pymc(compiled.with_signs(False), prefix.removesuffix("::") or None)
