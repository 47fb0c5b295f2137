"""Sampling the compiled posterior with nutpie, with no PyTensor graph to compile."""

import os
import time
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import posterior
from bayes_cmr.inference.geometry import Geometry

#: After a run with divergences, the next one takes smaller steps.
_ACCEPTANCE = (0.8, 0.95, 0.99)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def _compiled(geometry: Geometry) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    n = geometry.variables.size

    def initial_point(seed: int) -> Array:
        point = np.random.default_rng(seed).uniform(-2, 2, n)
        while point.any() and not np.isfinite(geometry.density(point)[0][0]):
            point = np.round(point / 2, 12)
        return point

    evaluate, record = posterior.callbacks()
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=evaluate,
        compiled_expand_func=record,
        initial_point_func=initial_point,
        shared_data={},
        shared_var_keys={},
        user_data=geometry.buffer,
        n_expanded=n,
        shape_info=(["x"], [slice(0, n)], [(n,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=n,
        _shapes={"x": (n,)},
        _coords={},
    )


def _wait(sampler: Any) -> Any:
    """Wait for the chains, and stop them if the user interrupts."""
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def sample(
    geometry: Geometry,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    progressbar: bool,
    cores: int | None = None,
    target_accept: float | None = None,
) -> tuple[Array, dict[str, Array], float]:
    """Draws of the prior's variables, the sampler's statistics, and the seconds that it ran."""
    import nutpie
    import pyarrow

    compiled, started = _compiled(geometry), time.perf_counter()
    for acceptance in _ACCEPTANCE if target_accept is None else (target_accept,):
        trace = _wait(
            nutpie.sample(
                compiled,
                draws=draws,
                tune=max(tune, 1),
                chains=chains,
                cores=cores or min(chains, available_cores()),
                seed=seed,
                save_warmup=False,
                progress_bar=progressbar,
                blocking=False,
                return_raw_trace=True,
                target_accept=acceptance,
            )
        )
        points, statistics = trace.get_arrow_trace()
        columns = {
            new: np.array(
                [pyarrow.record_batch(x)[old].to_numpy(False)[-draws:] for x in statistics]
            )
            for old, new in _STATISTICS.items()
        }
        if not columns["diverging"].any():
            break
    seconds, n = time.perf_counter() - started, geometry.variables.size
    xs = np.array(
        [
            pyarrow.record_batch(batch)["x"].flatten().to_numpy().reshape(-1, n)[-draws:]
            for batch in points
        ]
    )
    return geometry.values(xs.reshape(-1, n)).reshape(xs.shape), columns, seconds
