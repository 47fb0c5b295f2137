"""Draws as ArviZ's trees, under the names and dimensions that the PyMC model gives them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.backend import through_pymc
from bayes_cmr.backend.dimensions import axis, observed_axes
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.prior import PriorVariables

_MOST_PRIOR_DRAWS = 1_000

#: By name: values of shape (chains, draws, ...), and the coordinates of the remaining axes.
type Labelled = dict[str, tuple[Array, Mapping[str, Any]]]


def _dataset(variables: Labelled) -> Any:
    import xarray as xr

    arrays, coords = {}, {}
    for name, (values, own) in variables.items():
        chains, draws = values.shape[:2]
        shape = (chains, draws, *map(len, own.values()))
        arrays[name] = (("chain", "draw", *own), values.reshape(shape))
        coords.update({"chain": np.arange(chains), "draw": np.arange(draws), **own})
    return xr.Dataset(arrays, coords)


def _free_variables(prefix: str, named: Mapping[str, Array]) -> Labelled:
    stem, variables = prefix.replace("::", "_"), {}
    for name, values in named.items():
        index = {f"{stem}{name}_index": np.arange(values.shape[-1])}
        variables[prefix + name] = values, {} if name.endswith("_sd") else index
    return dict(variables)


def _all_variables(
    compiled: CompiledModel, prefix: str, variables: PriorVariables, v: Array
) -> Any:
    """The free variables, the coefficients and the reported values, at each draw of `v`."""
    stem, beta = prefix.replace("::", "_"), compiled.ordered(variables.coefficients(v))
    labelled = _free_variables(prefix, variables.named(v))
    for name, submodel in compiled.submodels.items():
        if submodel.design.labels:
            terms = {f"{stem}{name}_term": submodel.design.labels}
            labelled[f"{prefix}{name}_coef"] = beta[..., submodel.columns], terms
    for quantity in compiled.quantities:
        if not quantity.counted:
            labelled[prefix + quantity.name] = quantity.compute(beta), axis(quantity, prefix)
    return _dataset(labelled)


def _observed(compiled: CompiledModel, prefix: str) -> Any:
    import xarray as xr

    axes = observed_axes(compiled, prefix)
    return xr.Dataset(
        {f"{prefix}y": (tuple(axes), compiled.layout.coded[compiled.individuals])}, axes
    )


def sampled_tree(
    compiled: CompiledModel,
    prefix: str,
    variables: PriorVariables,
    v: Array,
    statistics: Mapping[str, Array],
) -> Any:
    """What `pymc.sample` would have returned with these draws."""
    import xarray as xr

    groups = {
        "posterior": _all_variables(compiled, prefix, variables, v),
        "sample_stats": _dataset({name: (values, {}) for name, values in statistics.items()}),
        "observed_data": _observed(compiled, prefix),
    }
    return xr.DataTree.from_dict(groups)


def _log_likelihood(compiled: CompiledModel, prefix: str, betas: Array) -> Any:
    """(chains, draws, animals), from the coefficients (chains, draws, k)."""
    by_history = np.array([compiled.likelihood.by_row(chain) for chain in betas])
    # ArviZ's LOO refuses a probability that is the same in every draw, as is that of an animal
    # first caught on the last occasion. So vary those, by too little to matter.
    constant = np.ptp(by_history, axis=(0, 1)) < 1e-12
    ramp = np.linspace(0, 1, betas.shape[0] * betas.shape[1]).reshape(*betas.shape[:2], 1)
    by_history[..., constant] -= ramp * 1e-10
    animals = dict([next(iter(observed_axes(compiled, prefix).items()))])
    return _dataset(
        {f"{prefix}y": (by_history[..., compiled.layout.row[compiled.individuals]], animals)}
    )


def _replicates(
    compiled: CompiledModel, prefix: str, betas: Array, rng: np.random.Generator
) -> Any:
    """(chains, draws, animals, occasions): a simulated data set for each draw."""
    axes = observed_axes(compiled, prefix)
    histories = np.empty((*betas.shape[:2], *map(len, axes.values())), dtype=np.int8)
    for draw in np.ndindex(betas.shape[:2]):
        histories[draw] = compiled.simulate(betas[draw], rng)
    return _dataset({f"{prefix}y": (histories, axes)})


def _kept_draws(
    parts: Mapping[str, CompiledModel], chains: int, draws: int, wanted: int | None
) -> Array:
    """Which draws of each chain to keep. Refuses more than would fit in memory."""
    kept = min(wanted or draws, draws)
    # For each animal: 8 bytes of log-likelihood; and two replicates, each of a byte an occasion
    # and two for their count.
    each = sum(len(x.individuals) * (12 + 2 * len(x.records.occasions)) for x in parts.values())
    affordable = limits.ARVIZ_BYTES // (chains * each)
    remedy = f"Thin the draws with to_arviz(draws={affordable}). " if affordable else ""
    remedy += "The fit's own .loo() and .gof() need no such memory."
    what = "bytes of log-likelihoods and replicate histories"
    limits.check(chains * kept * each, limits.ARVIZ_BYTES, what, remedy, SpecError)
    return np.arange(kept) * draws // kept


def _add(tree: Any, group: str, new: Any) -> None:
    """Put variables into a group, beside those that it has."""
    if group not in ("prior", "prior_predictive") and "draw" in new.dims:
        new = new.assign_coords({dim: tree["posterior"][dim].values for dim in ("chain", "draw")})
    tree[group] = tree[group].to_dataset().assign(new.data_vars) if group in tree.children else new


def _with_data_groups(
    parts: Mapping[str, CompiledModel],
    betas: Mapping[str, Array],
    idata: Any,
    draws: int | None,
    rng: np.random.Generator,
) -> Any:
    """A thinned copy of `idata`, with each part's data, log-likelihood and replicates."""
    import xarray as xr

    sizes = idata["posterior"].sizes
    kept = _kept_draws(parts, sizes["chain"], sizes["draw"], draws)
    groups = {
        name: idata[name].to_dataset().isel(draw=kept, missing_dims="ignore").copy(deep=True)
        for name in ("posterior", "sample_stats", "observed_data", "constant_data")
        if name in idata.children
    }
    tree = xr.DataTree.from_dict(groups)
    for prefix, compiled in parts.items():
        _add(tree, "observed_data", _observed(compiled, prefix))
        _add(tree, "log_likelihood", _log_likelihood(compiled, prefix, betas[prefix][:, kept]))
        _add(
            tree, "posterior_predictive", _replicates(compiled, prefix, betas[prefix][:, kept], rng)
        )
    return tree


def _add_times_seen(tree: Any, prefixes: Collection[str]) -> Any:
    """Count each animal's sightings, for the plots of ArviZ that take one number an observation."""
    for group in {"observed_data", "prior_predictive", "posterior_predictive"} & set(tree.children):
        for prefix in prefixes:
            histories = tree[group][f"{prefix}y"]
            seen = (histories > 0).sum(histories.dims[-1], dtype=np.int16)
            tree[group][f"{prefix}times_seen"] = seen
    return tree


def _n_prior_draws(tree: Any) -> int:
    sizes = tree["posterior"].sizes
    return min(sizes["chain"] * sizes["draw"], _MOST_PRIOR_DRAWS)


def of_part(
    parts: Mapping[str, CompiledModel],
    betas: Mapping[str, Array],
    idata: Any,
    model: Any,
    draws: int | None,
    rng: np.random.Generator,
) -> Any:
    """`Fit.to_arviz` for one part with standard priors, which needs nothing compiled.

    The `model`, which may be None, serves only for the user's deterministic variables.
    """
    ((prefix, compiled),) = parts.items()
    tree, variables = _with_data_groups(parts, betas, idata, draws, rng), PriorVariables(compiled)
    posterior = tree["posterior"].to_dataset().transpose("chain", "draw", ...)
    free = {name: np.atleast_3d(posterior[prefix + name]) for name in variables.slices}
    _add(tree, "log_prior", _dataset(_free_variables(prefix, variables.log_prior(free))))

    v = variables.draw(_n_prior_draws(tree), rng)[None]
    _add(tree, "prior", _all_variables(compiled, prefix, variables, v))
    _add(tree, "prior_predictive", _replicates(compiled, prefix, variables.coefficients(v), rng))
    if model is not None and through_pymc.deterministics_can_wait(model, compiled):
        through_pymc.add_own_deterministics(model, tree, "prior")
    return _add_times_seen(tree, parts)


def of_model(
    parts: Mapping[str, CompiledModel],
    betas: Mapping[str, Array],
    idata: Any,
    model: Any,
    draws: int | None,
    rng: np.random.Generator,
) -> Any:
    """`Fit.to_arviz` for any model. PyMC supplies the prior, and the user's own observations."""
    tree = _with_data_groups(parts, betas, idata, draws, rng)
    if model is None:
        warn(
            "A saved file does not hold your own equations, so this tree lacks the prior and your "
            "own likelihoods. For those, build the model again: Fit(model, fit.idata).to_arviz().",
            FitWarning,
        )
        return _add_times_seen(tree, parts)
    ours = [f"{prefix}y" for prefix in parts]
    groups = through_pymc.arviz_groups(model, tree, ours, _n_prior_draws(tree), rng)
    for name, group in groups.items():
        _add(tree, name, group)
    return _add_times_seen(tree, parts)
