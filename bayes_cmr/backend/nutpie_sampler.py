"""nutpie's No-U-Turn sampler on our compiled posterior, with no PyTensor graph to compile.

The fast route hands nutpie a C function, through the fields of a private class. If those are not
the ones that we know, its public route calls back into Python, which is slower.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.engine import posterior

#: From nutpie's names to PyMC's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Target:
    """A density in `size` dimensions: the buffer of `engine.posterior`, and a call into it."""

    size: int
    buffer: Array
    #: From a stack of points to their log densities and gradients.
    density: Callable[[Array], tuple[Array, Array]]
    #: Whether the density drops to 0 at a wall. A path that ends there has not diverged.
    has_walls: bool = False

    def initial_point(self, seed: int) -> Array:
        point = np.random.default_rng(seed).uniform(-2, 2, self.size)
        while point.any() and not np.isfinite(self.density(point)[0][0]):
            point = np.round(point / 2, 12)
        return point


def private_model(target: Target) -> Any:
    """The fast route's model; or None, if nutpie has changed."""
    from nutpie import compile_pymc

    n, (evaluate, record) = target.size, posterior.callbacks()
    ours = dict(
        dims={},
        compiled_logp_func=evaluate,
        compiled_expand_func=record,
        initial_point_func=target.initial_point,
        shared_data={},
        shared_var_keys={},
        user_data=target.buffer,
        n_expanded=n,
        shape_info=(["x"], [slice(0, n)], [(n,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=n,
        _shapes={"x": (n,)},
        _coords={},
    )
    try:
        return compile_pymc.CompiledPyMCModel(**ours)
    except (AttributeError, TypeError):  # the class or a field is gone, or another is needed
        return None


def _public_model(target: Target) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    def evaluate(x: Array) -> tuple[float, Array]:
        values, gradients = target.density(x)
        return float(values[0]), gradients[0]

    return from_pyfunc(
        target.size,
        lambda: evaluate,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(target.size,)],
        ["x"],
        make_initial_point_fn=target.initial_point,
    )


def _sample(model: Any, **settings: Any) -> Any:
    """Wait for the chains, and stop them if the user interrupts."""
    import nutpie

    sampler = nutpie.sample(model, save_warmup=False, blocking=False, **settings)
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def run(target: Target, draws: int, **settings: Any) -> tuple[Array, dict[str, Array]]:
    """(chains, draws, size), and the sampler's statistics of each draw."""
    import pyarrow

    model = private_model(target)
    if model is None:
        tree = _sample(_public_model(target), draws=draws, **settings)
        statistics = {new: tree["sample_stats"][old].values for old, new in _STATISTICS.items()}
        return tree["posterior"]["x"].values, statistics
    # The raw trace spares building a tree that we would only take apart.
    trace = _sample(model, draws=draws, return_raw_trace=True, **settings).get_arrow_trace()
    points, by_chain = (list(map(pyarrow.record_batch, x)) for x in trace)
    xs = [x["x"].flatten().to_numpy().reshape(-1, target.size)[-draws:] for x in points]

    def column(name: str) -> Array:
        return np.array([x[name].to_numpy(False)[-draws:] for x in by_chain])

    statistics = {new: column(old) for old, new in _STATISTICS.items()}
    if target.has_walls:
        statistics["diverging"] &= ~np.char.startswith(
            column("divergence_message").astype(str), "Logp"
        )
    return np.array(xs), statistics
