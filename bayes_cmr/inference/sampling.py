"""`fit`: from a model to its posterior."""

from datetime import UTC, datetime
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError
from bayes_cmr.inference import geometry, nuts
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.result import DEFERRED, Result
from bayes_cmr.inference.variables import Variables
from bayes_cmr.models import abundance
from bayes_cmr.models.bridge import axis, observed_axes, parts_of, sole_part
from bayes_cmr.models.part import Part

_DIRECT = {"draws", "tune", "chains", "progressbar", "cores", "target_accept"}


def whole_number(name: str, value: Any, least: int) -> int:
    """Check a count that the user gave."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def resolve_seed(seed: Any) -> int:
    """A seed that can be recorded, even where none was given."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return whole_number("seed", seed, 0)


def _tree(part: Part, prefix: str, variables: Variables, v: Array, statistics: Any) -> Any:
    """The draws, under the names and dimensions that the PyMC model gives them."""
    import xarray as xr

    stem, beta, arrays, coords = prefix.replace("::", "_"), variables.coefficients(v), {}, {}

    def add(name: str, values: Array, own: dict[str, Any]) -> None:
        arrays[prefix + name] = (("chain", "draw", *own), values if own else values[..., 0])
        coords.update(own)

    for name, values in variables.named(v).items():
        index = {f"{stem}{name}_index": np.arange(values.shape[-1])}
        add(name, values, {} if name.endswith("_sd") else index)
    for name, component in part.components.items():
        if component.block.labels:
            add(
                f"{name}_coef",
                beta[..., component.columns],
                {f"{stem}{name}_term": component.block.labels},
            )
    for quantity in part.quantities:
        if quantity.name not in abundance.NAMES:
            add(quantity.name, quantity.compute(beta), axis(quantity, prefix))
    sample = {"chain": np.arange(v.shape[0]), "draw": np.arange(v.shape[1])}
    rows = observed_axes(part, prefix)
    groups = {
        "posterior": xr.Dataset(arrays, sample | coords),
        "sample_stats": xr.Dataset({k: (tuple(sample), x) for k, x in statistics.items()}, sample),
        "observed_data": xr.Dataset(
            {f"{prefix}y": (tuple(rows), part.layout.coded[part.individuals])}, rows
        ),
    }
    return xr.DataTree.from_dict(groups)


def _directly(part: Part, model: Any, prefix: str, *, seed: int, **options: Any) -> Fit:
    """Sample a part directly. Its priors must be ones that the compiled posterior knows."""
    variables, shape = Variables(part), (options["chains"], options["draws"])
    with threadpool_limits(1):
        estimability = Estimability(part)
        if variables.size:
            found = geometry.find(part, variables, estimability)
            v, statistics, run = nuts.sample(found, seed=seed, **options)
        else:
            v, statistics, run = (np.zeros((*shape, 0)), {"diverging": np.zeros(shape, bool)}, {})
    idata = _tree(part, prefix, variables, v, statistics)
    idata["posterior"].attrs.update(
        created_at=datetime.now(UTC).isoformat(),
        inference_library="nutpie",
        tuning_steps=options["tune"],
        seed=str(seed),
        **run,
    )
    result = Fit._of(model, {prefix: part}, idata)
    result._estimability = {prefix: estimability}
    return result


def _through_pymc(model: Any, seed: int, **options: Any) -> Fit:
    import pymc as pm

    defaults = {
        "cores": min(options["chains"], nuts.available_cores()),
        "compute_convergence_checks": False,
        "quiet": not options["progressbar"],
    }
    if not {"step", "nuts", "nuts_sampler_kwargs"} & set(options):
        defaults["target_accept"] = 0.9
    idata = pm.sample(model=model, random_seed=seed, **defaults | options)
    idata["posterior"].attrs["seed"] = str(seed)
    return Fit(model, idata)


def _sample(model: Any, parts: dict[str, Part], whole: bool, **options: Any) -> Fit:
    """Check the options, sample by the quickest way that can take them, and check the draws."""
    options = {"draws": 1000, "tune": 1000, "chains": 4, "progressbar": False} | options
    for name, least in {"draws": 1, "tune": 0, "chains": 1}.items():
        options[name] = whole_number(name, options[name], least)
    seed = resolve_seed(options.pop("random_seed", options.pop("seed", None)))
    if not 0 < options.get("target_accept", 0.8) < 1:
        raise SpecError(f"target_accept must be between 0 and 1, not {options['target_accept']!r}.")
    for part in parts.values():
        part.require_possible()
    prefix, part = next(iter(parts.items()))
    if whole and set(options) <= _DIRECT and Variables(part).standard:
        result = _directly(part, model, prefix, seed=seed, **options)
    else:
        result = _through_pymc(Result(model, parts).model, seed, **options)
    result._check()
    return result


def fit_part(part: Part, prefix: str = "", **options: Any) -> Fit:
    """`fit`, for a part whose PyMC model need not have been built."""
    return _sample(DEFERRED, {prefix: part}, True, **options)


def fit(
    model: Any,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progressbar: bool = True,
    **sampler: Any,
) -> Fit:
    """Sample a model's posterior with the No-U-Turn sampler, and check that it converged.

    A model just as a factory made it is sampled by nutpie, in coordinates fitted to the posterior,
    with nothing to compile. A run with divergences is repeated with smaller steps, and one that
    mixes slowly is repeated up to 8 times as long and thinned. A model with variables of your own,
    or with unusual priors, goes through `pymc.sample`.

    Parameters
    ----------
    model : pymc.Model
    draws, tune : int
        The draws to keep, and to tune with, in each chain.
    chains : int
    seed : int, optional
        The same seed gives the same draws.
    progressbar : bool
    **sampler
        `cores` and `target_accept`. Any other argument of `pymc.sample` sends the model there.

    Returns
    -------
    Fit

    Warns
    -----
    FitWarning
        If draws diverged, the chains disagree, or they mix slowly.
    """
    options = {"draws": draws, "tune": tune, "chains": chains, "progressbar": progressbar}
    parts = parts_of(model)
    return _sample(model, parts, sole_part(model) is not None, seed=seed, **options, **sampler)
