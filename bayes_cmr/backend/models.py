"""From a PyMC model back to its capture-recapture parts, each a `CompiledModel`.

PyMC takes seconds to import, so that waits until a model exists.
"""

from typing import Any

import numpy as np

from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel


def _ops(model: Any) -> dict[str, Any]:
    """The distribution of each part's observed variable, by the prefix of the part's names."""
    variables = getattr(model, "observed_RVs", ())
    ops = {
        x.name.removesuffix("y"): x.owner.op for x in variables if hasattr(x.owner.op, "compiled")
    }
    if not ops:
        raise SpecError(
            f"Expected a model made by a factory such as cjs(data), not {type(model).__name__}."
        )
    return ops


def _wiring(model: Any, prefix: str) -> Any:
    """The node through which a part's observed variable depends on its parameters."""
    return model[f"{prefix}y"].owner.inputs[-1].owner


def parts_of(model: Any) -> dict[str, CompiledModel]:
    """The capture-recapture parts of a PyMC model, by the prefix of their variables' names.

    A parameter that `pm.do` has set is fixed at those values in its part.
    """
    ops, parts = _ops(model), {}
    from bayes_cmr.backend import wiring

    for prefix, op in ops.items():
        data = model.rvs_to_values[model[f"{prefix}y"]]
        if data is not op.observed and not np.array_equal(
            getattr(data, "data", ()), op.observed.data
        ):
            raise SpecError(f"The data of {prefix}y were replaced. Give new data to the factory.")
        values = wiring.values_set(model, _wiring(model, prefix))
        parts[prefix] = op.by_value.fixed(values) if values else op.compiled
    return parts


def part_of(model: Any, purpose: str = "This") -> CompiledModel:
    """The one part of a model that has nothing else in it."""
    compiled = sole_part(model)
    if compiled is None:
        raise SpecError(
            f"{purpose} works on a model just as one factory made it, and this one has other "
            "variables, data or potentials as well. Use fit, or build that part on its own."
        )
    return compiled


def sole_part(model: Any) -> CompiledModel | None:
    """The part that says all that a model says of its data and priors, if there is one."""
    prefix, compiled = next(iter(parts_of(model).items()))
    from bayes_cmr.backend import wiring

    op, node = _ops(model)[prefix], _wiring(model, prefix)
    alone = (
        len(model.observed_RVs) == 1
        and not model.potentials
        and not compiled.specification.external
        and not own_free_variables(model)
    )
    same_priors = (
        wiring.fingerprint(node.op.coefficients(node, name)) == op.fingerprints[name]
        for name, submodel in compiled.submodels.items()
        if submodel.design.labels
    )
    return compiled if alone and all(same_priors) else None


def own_deterministics(model: Any) -> list[str]:
    """The names of the deterministic variables that the user added to a model."""
    ours = set()
    for prefix, op in _ops(model).items():
        ours |= {prefix + quantity.name for quantity in op.compiled.quantities}
        ours |= {f"{prefix}{name}_coef" for name in op.compiled.submodels}
    return [variable.name for variable in model.deterministics if variable.name not in ours]


def own_free_variables(model: Any) -> list[str]:
    """The names of the random variables that the user added to a model."""
    ours = {prefix + x.name for prefix, op in _ops(model).items() for x in op.compiled.priors}
    return [variable.name for variable in model.free_RVs if variable.name not in ours]


def is_as_made(model: Any) -> bool:
    """Whether a model is a factory's, or a copy of one, with nothing added or set."""
    made = next(iter(_ops(model).values())).compiled
    return not model.data_vars and not own_deterministics(model) and sole_part(model) is made
