"""`fit`: from a model to its posterior."""

import json
from datetime import UTC, datetime
from typing import Any

import numpy as np

from bayes_cmr import limits
from bayes_cmr.backend import through_pymc
from bayes_cmr.backend.factory import rebuild
from bayes_cmr.backend.models import parts_of, sole_part
from bayes_cmr.errors import FitWarning, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference import export, geometry, modes, nuts
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.options import check_size, checked, resolve_seed
from bayes_cmr.inference.prior import PriorVariables
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.result import DEFERRED

_DIRECT = {"draws", "tune", "chains", "progressbar", "cores", "target_accept"}


def _directly(
    compiled: CompiledModel, model: Any, prefix: str, *, seed: int, **options: Any
) -> Fit:
    """Sample a part directly. Its priors must be ones that the compiled posterior knows."""
    variables, shape = PriorVariables(compiled), (options["chains"], options["draws"])
    doubts = []
    with limits.one_blas_thread():
        estimability = Estimability(compiled)
        if variables.size:
            found = geometry.find(compiled, variables, estimability)
            v, statistics, run = nuts.sample(found, seed=seed, **options)
            if found.modes:
                betas = compiled.ordered(variables.coefficients(v)).reshape(-1, compiled.size)
                doubts = modes.doubts(compiled, found.modes, betas)
        else:
            v, statistics, run = (np.zeros((*shape, 0)), {"diverging": np.zeros(shape, bool)}, {})
    idata = export.sampled_tree(compiled, prefix, variables, v, statistics)
    idata["posterior"].attrs.update(
        created_at=datetime.now(UTC).isoformat(),
        inference_library="nutpie",
        tuning_steps=options["tune"],
        seed=str(seed),
        doubts=json.dumps(doubts),
        **run,
    )
    if model is not DEFERRED:
        through_pymc.add_own_deterministics(model, idata, "posterior")
    result = Fit.of_parts(model, {prefix: compiled}, idata)
    result.parts[prefix].estimability = estimability
    return result


def _sample(model: Any, parts: dict[str, CompiledModel], whole: bool, **options: Any) -> Fit:
    """Check the options, sample by the quickest way that can take them, and check the draws."""
    seed = resolve_seed(options.pop("random_seed", options.pop("seed", None)))
    options = checked(options)
    check_size(parts.values(), options)
    for compiled in parts.values():
        compiled.require_possible()
    prefix, compiled = next(iter(parts.items()))
    if whole and set(options) <= _DIRECT and PriorVariables(compiled).standard:
        result = _directly(compiled, model, prefix, seed=seed, **options)
    else:
        model = rebuild(prefix, compiled) if model is DEFERRED else model
        result = Fit(model, through_pymc.sample(model, seed, **options))
    for doubt in result.doubts() + [x for own in result.parts.values() for x in own.cautions]:
        warn(doubt, FitWarning)
    return result


def quick_part(model: Any) -> CompiledModel | None:
    """The part that can be sampled in the model's place, if there is one."""
    compiled = sole_part(model)
    return compiled if compiled and through_pymc.deterministics_can_wait(model, compiled) else None


def fit_part(compiled: CompiledModel, prefix: str = "", **options: Any) -> Fit:
    """`fit`, for a part whose PyMC model need not have been built."""
    return _sample(DEFERRED, {prefix: compiled}, True, **options)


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
    mixes slowly is repeated up to 8 times as long and thinned. Your own `pymc.Deterministic`
    variables are computed afterwards. A model with random variables or potentials of your own, or
    with unusual priors, goes through `pymc.sample`.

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
    return _sample(model, parts, quick_part(model) is not None, seed=seed, **options, **sampler)
