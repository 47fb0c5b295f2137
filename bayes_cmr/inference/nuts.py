"""Sampling the compiled posterior with nutpie, with no PyTensor graph to compile."""

import time
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import posterior
from bayes_cmr.inference.geometry import Geometry

#: After a run with divergences, the next one takes smaller steps.
_ACCEPTANCE = (0.8, 0.95, 0.99)
#: The most work that a longer run may take, in gradients times words of data: about a minute.
_BUDGET = 5e10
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


def _run(
    geometry: Geometry, compiled: Any, draws: int, **settings: Any
) -> tuple[Array, dict[str, Array]]:
    """(chains, draws, variables), and the sampler's statistics of each draw."""
    import nutpie
    import pyarrow

    sampler = nutpie.sample(
        compiled,
        draws=draws,
        save_warmup=False,
        blocking=False,
        return_raw_trace=True,
        **settings,
    )
    points, statistics = (
        list(map(pyarrow.record_batch, x)) for x in _wait(sampler).get_arrow_trace()
    )
    n = geometry.variables.size
    xs = np.array([x["x"].flatten().to_numpy().reshape(-1, n)[-draws:] for x in points])
    columns = {
        new: np.array([x[old].to_numpy(False)[-draws:] for x in statistics])
        for old, new in _STATISTICS.items()
    }
    return geometry.values(xs.reshape(-1, n)).reshape(xs.shape), columns


def _thinning(geometry: Geometry, v: Array, n_steps: Array) -> int:
    """How many times longer to run a posterior that mixes slowly, if that is cheap."""
    batch = v.shape[1] // 25
    if batch < 10:
        return 1
    ranks: Array = v.reshape(-1, v.shape[2]).argsort(axis=0).argsort(axis=0).reshape(v.shape)
    # Batch means of the ranks: 1 / ratio is the share of the draws that is effective.
    means = ranks[:, : 25 * batch].reshape(-1, batch, v.shape[2]).mean(axis=1)
    ratio = (batch * means.var(axis=0) / ranks.var(axis=(0, 1))).max()
    affordable = _BUDGET / (n_steps.sum() * (geometry.buffer.size + 2_000))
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
    compiled = _compiled(geometry)
    started, thin = time.perf_counter(), 1
    while True:
        v, columns = _run(
            geometry, compiled, draws * thin, target_accept=acceptances[0], **settings
        )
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
