"""Sampling the compiled posterior, and again with more care if the first run needs it."""

import time

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.backend import nutpie_sampler
from bayes_cmr.inference.geometry import Geometry

#: After a run with divergences, the next one takes smaller steps.
_ACCEPTANCE = (0.8, 0.95, 0.99)
#: The most work that a longer run may take, in gradients times words of data: about a minute.
_BUDGET = 5e10


def _thinning(geometry: Geometry, v: Array, n_steps: Array) -> int:
    """How many times longer to run a posterior that mixes slowly, if that is cheap."""
    batch = v.shape[1] // 25
    if batch < 10:
        return 1
    ranks: Array = v.reshape(-1, v.shape[2]).argsort(axis=0).argsort(axis=0).reshape(v.shape)
    # Batch means of the ranks: 1 / ratio is the share of the draws that is effective.
    means = ranks[:, : 25 * batch].reshape(-1, batch, v.shape[2]).mean(axis=1)
    ratio = (batch * means.var(axis=0) / ranks.var(axis=(0, 1))).max()
    affordable = _BUDGET / (
        n_steps.sum() * (geometry.buffer.size + geometry.compiled.likelihood.buffer.size + 2_000)
    )
    return int(max(min(np.ceil(ratio / 1.5), affordable, 8), 1)) if ratio > 3 else 1


def sample(
    geometry: Geometry,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    progressbar: bool,
    cores: int,
    target_accept: float | None = None,
) -> tuple[Array, dict[str, Array], dict[str, float]]:
    """Draws of the prior's variables, the sampler's statistics, and how it was run."""
    settings = {"tune": max(tune, 1), "chains": chains, "cores": cores, "progress_bar": progressbar}
    settings["seed"] = seed % 2**64  # all that nutpie has room for
    acceptances = list(_ACCEPTANCE if target_accept is None else [target_accept])
    size, has_walls = geometry.variables.size, bool(geometry.compiled.differences)
    target = nutpie_sampler.Target(size, geometry.buffer, geometry.density, has_walls)
    started, thin = time.perf_counter(), 1
    while True:
        xs, columns = nutpie_sampler.run(
            target, draws * thin, target_accept=acceptances[0], **settings
        )
        v = geometry.values(xs.reshape(-1, target.size)).reshape(xs.shape)
        v = geometry.variables.ordered(v)
        if columns["diverging"].any() and len(acceptances) > 1:
            del acceptances[0]
        elif thin > 1 or (thin := _thinning(geometry, v, columns["n_steps"])) == 1:
            break
    kept = {name: values[:, ::thin] for name, values in columns.items()}
    kept["diverging"] = columns["diverging"].reshape(chains, draws, thin).any(axis=2)
    seconds = time.perf_counter() - started
    return (
        v[:, ::thin],
        kept,
        {"sampling_time": seconds, "target_accept": acceptances[0], "thin": thin},
    )
