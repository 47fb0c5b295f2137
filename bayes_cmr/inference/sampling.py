"""`fit`: from a model to its posterior."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from bayes_cmr import limits
from bayes_cmr.inference import export, geometry, nuts, through_pymc
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.options import check_size, checked, resolve_seed
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.result import DEFERRED, Result
from bayes_cmr.inference.variables import Variables
from bayes_cmr.models.bridge import parts_of, sole_part
from bayes_cmr.models.part import Part

_DIRECT = {"draws", "tune", "chains", "progressbar", "cores", "target_accept"}


def _directly(part: Part, model: Any, prefix: str, *, seed: int, **options: Any) -> Fit:
    """Sample a part directly. Its priors must be ones that the compiled posterior knows."""
    variables, shape = Variables(part), (options["chains"], options["draws"])
    with limits.one_blas_thread():
        estimability = Estimability(part)
        if variables.size:
            found = geometry.find(part, variables, estimability)
            v, statistics, run = nuts.sample(found, seed=seed, **options)
        else:
            v, statistics, run = (np.zeros((*shape, 0)), {"diverging": np.zeros(shape, bool)}, {})
    idata = export.sampled_tree(part, prefix, variables, v, statistics)
    idata["posterior"].attrs.update(
        created_at=datetime.now(UTC).isoformat(),
        inference_library="nutpie",
        tuning_steps=options["tune"],
        seed=str(seed),
        **run,
    )
    if model is not DEFERRED:
        through_pymc.add_own_deterministics(model, idata, "posterior")
    result = Fit._of(model, {prefix: part}, idata)
    result._estimability = {prefix: estimability}
    return result


def _sample(model: Any, parts: dict[str, Part], whole: bool, **options: Any) -> Fit:
    """Check the options, sample by the quickest way that can take them, and check the draws."""
    seed = resolve_seed(options.pop("random_seed", options.pop("seed", None)))
    options = checked(options)
    check_size(parts.values(), options)
    for part in parts.values():
        part.require_possible()
    prefix, part = next(iter(parts.items()))
    if whole and set(options) <= _DIRECT and Variables(part).standard:
        result = _directly(part, model, prefix, seed=seed, **options)
    else:
        model = Result(model, parts).model
        result = Fit(model, through_pymc.sample(model, seed, **options))
    result._check()
    return result


def quick_part(model: Any) -> Part | None:
    """The part that can be sampled in the model's place, if there is one."""
    part = sole_part(model)
    return part if part and through_pymc.deterministics_can_wait(model, part) else None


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
