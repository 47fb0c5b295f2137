"""From a family's `Part` to a PyMC model, and back.

PyMC takes seconds to import, so that waits until the first model is built.
"""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.design.param import External, Param, Spec, as_spec
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import DataWarning, SpecError, warn
from bayes_cmr.models.part import Part

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable

type Parameter = str | float | Param | TensorVariable

_OPTIONAL = ("p_missed", "tau")


def build(
    family: type[Part],
    data: Any,
    parameters: Mapping[str, Any],
    time_covariates: pd.DataFrame | None,
    name: str | None,
    **options: Any,
) -> "pm.Model":
    """What every factory does with its arguments."""
    from bayes_cmr.models import graph

    specs: dict[str, Spec] = {}
    tensors = {key: value for key, value in parameters.items() if graph.is_tensor(value)}
    for key, value in parameters.items():
        if key in tensors:
            if value.ndim > 1:
                raise SpecError(f"As a PyTensor variable, {key} must be a scalar or a vector.")
            specs[key] = External(value.ndim)
        elif value is not None or key not in _OPTIONAL:
            specs[key] = as_spec(key, value)
    plain = {
        key: int(x) if isinstance(x, Integral) else float(x) if isinstance(x, Real) else x
        for key, x in options.items()
    }
    outer = graph.enclosing_model(name, tensors)
    part = family(data, specs, time_covariates, plain)
    if part.size and ((part.records.codes > 0).sum(axis=1) < 2).all():
        warn(
            "No animal was caught again, so these data cannot tell survival from detection, and "
            "the estimates mean nothing. Check that the marks and occasions were read rightly.",
            DataWarning,
        )
    return graph.to_pymc(part, name, tensors, outer)


def _ops(model: Any) -> dict[str, Any]:
    """The distribution of each part's observed variable, by the prefix of the part's names."""
    variables = getattr(model, "observed_RVs", ())
    ops = {x.name.removesuffix("y"): x.owner.op for x in variables if hasattr(x.owner.op, "part")}
    if not ops:
        raise SpecError(
            f"Expected a model made by a factory such as cjs(data), not {type(model).__name__}."
        )
    return ops


def _wiring(model: Any, prefix: str) -> Any:
    """The node through which a part's observed variable depends on its parameters."""
    return model[f"{prefix}y"].owner.inputs[-1].owner


def parts_of(model: Any) -> dict[str, Part]:
    """The capture-recapture parts of a PyMC model, by the prefix of their variables' names.

    A parameter that `pm.do` has set is fixed at those values in its part.
    """
    ops, parts = _ops(model), {}
    from bayes_cmr.models import wiring

    for prefix, op in ops.items():
        data = model.rvs_to_values[model[f"{prefix}y"]]
        if data is not op.observed and not np.array_equal(
            getattr(data, "data", ()), op.observed.data
        ):
            raise SpecError(f"The data of {prefix}y were replaced. Give new data to the factory.")
        values = wiring.values_set(model, _wiring(model, prefix))
        parts[prefix] = op.by_value.fixed(values) if values else op.part
    return parts


def part_of(model: Any, purpose: str = "This") -> Part:
    """The one part of a model that has nothing else in it."""
    part = sole_part(model)
    if part is None:
        raise SpecError(
            f"{purpose} works on a model just as one factory made it, and this one has other "
            "variables, data or potentials as well. Use fit, or build that part on its own."
        )
    return part


def sole_part(model: Any) -> Part | None:
    """The part that says all that a model says of its data and priors, if there is one."""
    prefix, part = next(iter(parts_of(model).items()))
    from bayes_cmr.models import wiring

    op, node = _ops(model)[prefix], _wiring(model, prefix)
    alone = (
        len(model.observed_RVs) == 1
        and not model.potentials
        and not part.external
        and {rv.name for rv in model.free_RVs} <= {prefix + x.name for x in op.part.pieces}
    )
    same_priors = (
        wiring.fingerprint(node.op.coefficients(node, name)) == op.priors[name]
        for name, component in part.components.items()
        if component.block.labels
    )
    return part if alone and all(same_priors) else None


def own_deterministics(model: Any) -> list[str]:
    """The names of the deterministic variables that the user added to a model."""
    ours = set()
    for prefix, op in _ops(model).items():
        ours |= {prefix + quantity.name for quantity in op.part.quantities}
        ours |= {f"{prefix}{name}_coef" for name in op.part.components}
    return [variable.name for variable in model.deterministics if variable.name not in ours]


def is_as_made(model: Any) -> bool:
    """Whether a model is a factory's, or a copy of one, with nothing added or set."""
    made = next(iter(_ops(model).values())).part
    return not model.data_vars and not own_deterministics(model) and sole_part(model) is made


def axis(quantity: Quantity, prefix: str) -> dict[str, list[Any]]:
    """The dimension of a quantity's variable, with its coordinates; empty for a scalar."""
    rows, stem = quantity.rows, prefix.replace("::", "_") + quantity.name
    if len(rows) == 1 and rows.columns.empty:
        return {}
    first = rows.iloc[:, 0] if len(rows.columns) else pd.Series([None])
    if first.notna().all() and first.is_unique and first.map(type).nunique() == 1:
        return {f"{stem}_{first.name}".replace("/", "_"): first.tolist()}
    labels = pd.Series(quantity.labels)
    repeat = labels.groupby(labels).cumcount()
    return {f"{stem}_cell": labels.where(repeat == 0, labels + " #" + repeat.astype(str)).tolist()}


def observed_axes(part: Part, prefix: str) -> dict[str, Any]:
    """The two dimensions of the observed variable."""
    stem = prefix.replace("::", "_")
    row = "release" if hasattr(part.records, "n_releases") else part.unit
    return {
        stem + row: range(len(part.individuals)),
        f"{stem}occasion": list(part.records.occasions),
    }
