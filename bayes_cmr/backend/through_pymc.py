"""What PyMC itself computes for us, where a model has more in it than one compiled part."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bayes_cmr.backend.models import own_deterministics
from bayes_cmr.errors import FitWarning, warn
from bayes_cmr.hmm.compiled import CompiledModel


def sample(model: Any, seed: int, **options: Any) -> Any:
    """`pymc.sample`, with our defaults."""
    import pymc as pm

    defaults: dict[str, Any] = {
        "compute_convergence_checks": False,
        "quiet": not options["progressbar"],
    }
    if not {"step", "nuts", "nuts_sampler_kwargs"} & set(options):
        defaults["target_accept"] = 0.9
    idata = pm.sample(model=model, random_seed=seed, **defaults | options)
    idata["posterior"].attrs["seed"] = str(seed)
    return idata


def deterministics_can_wait(model: Any, compiled: CompiledModel) -> bool:
    """Whether the user's deterministic variables, if any, follow from the part's own draws."""
    from pytensor.graph.traversal import ancestors

    own = [model[name] for name in own_deterministics(model)]
    all_are_drawn = len(model.free_RVs) == len(compiled.priors)  # not so after pm.do
    return not own or (all_are_drawn and set(model.observed_RVs).isdisjoint(ancestors(own)))


def add_own_deterministics(model: Any, tree: Any, group: str) -> None:
    """Compute the user's deterministic variables that a group of draws lacks, and add them."""
    names = [name for name in own_deterministics(model) if name not in tree[group]]
    if not names:
        return
    import pymc as pm

    draws = tree[group].to_dataset()
    computed = pm.compute_deterministics(
        draws,
        var_names=names,
        model=model,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},  # compiling would take longer than it saves
    )
    tree[group] = draws.assign(computed.data_vars)


def arviz_groups(
    model: Any, tree: Any, ours: Collection[str], n_prior: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The prior's groups; and those of the observed variables that are not named in `ours`."""
    import pymc as pm

    quietly = {"model": model, "extend_inferencedata": False, "progressbar": False}
    groups = {"log_prior": pm.stats.compute_log_prior(tree, **quietly)}
    if others := [rv.name for rv in model.observed_RVs if rv.name not in ours]:
        groups["log_likelihood"] = pm.compute_log_likelihood(tree, var_names=others, **quietly)
        new = pm.sample_posterior_predictive(tree, var_names=others, random_seed=rng, **quietly)
        groups["posterior_predictive"] = new["posterior_predictive"].to_dataset()
    try:
        prior = pm.sample_prior_predictive(n_prior, model=model, random_seed=rng)
    except NotImplementedError as error:  # a flat prior has no draws
        warn(f"The tree has no draws from the prior, as PyMC cannot make them: {error}", FitWarning)
        return groups
    return groups | {name: prior[name].to_dataset() for name in ("prior", "prior_predictive")}
