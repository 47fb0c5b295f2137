"""The compiled likelihood and simulator, as PyTensor Ops."""

from itertools import compress
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import (
    numba_njit,
    register_funcify_default_op_cache_key,
)
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayes_cmr.arrays import Array
from bayes_cmr.backend.wiring import Coefficients
from bayes_cmr.engine import jit, likelihood
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.by_value import ByValue
from bayes_cmr.hmm.compiled import CompiledModel


class HistoriesRV(RandomVariable):
    """The observed variable: a row for each animal, brood or release.

    Its arguments are the outputs of `wiring.Coefficients`.
    """

    _print_name = ("Histories", "\\operatorname{Histories}")

    def __init__(self, by_value: ByValue, **options: Any) -> None:
        defaults = {"name": "histories", "signature": "(k),(c)->(n,t)", "dtype": "int8"}
        super().__init__(**defaults | options)
        self.by_value, self.compiled = by_value, by_value.compiled
        #: The data that the factory gave it, and the fingerprint of each parameter's prior. They
        #: tell if a model was altered.
        self.observed = None
        self.fingerprints: dict[str, str] = {}

    __props__ = (*RandomVariable.__props__, "by_value")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return len(self.compiled.individuals), len(self.compiled.records.occasions)

    def variant(self, was_set: Array) -> CompiledModel:
        """The part to use, given a flag for each parameter."""
        return self.by_value.variant(list(compress(self.compiled.submodels, was_set.ravel())))

    def rng_fn(self, rng: np.random.Generator, beta: Array, was_set: Array, size: Any) -> Array:
        shape, compiled = beta.shape[:-1] if size is None else tuple(size), self.variant(was_set)
        betas = np.broadcast_to(beta, (*shape, beta.shape[-1]))
        draws = [compiled.simulate(betas[index], rng) for index in np.ndindex(shape)]
        return np.reshape(draws, (*shape, *self._supp_shape_from_params(None)))


class _Kernel(Op):
    """An Op that is a compiled function of arrays. Only its first input has a gradient."""

    __props__ = ()
    function: Any
    ranks: tuple[int, ...]

    def make_node(self, beta: Any, *others: Any) -> Apply:
        inputs = [pt.cast(beta, "float64"), *map(pt.as_tensor_variable, others)]
        return Apply(self, inputs, [pt.tensor(shape=(None,) * rank) for rank in self.ranks])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        results = type(self).function(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        others = [DisconnectedType()() for _ in inputs[1:]]
        return [self.gradient(inputs, outputs, cotangents), *others]

    def gradient(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return grad_not_implemented(self, 0, inputs[0], "The likelihood has one derivative only.")


class Total(_Kernel):
    """(beta, buffer) -> the log-likelihood and its gradient."""

    function, ranks = likelihood.value_and_gradient, (0, 1)

    def gradient(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return super().gradient(inputs, outputs, cotangents)
        return cotangents[0] * outputs[1]


class Pullback(_Kernel):
    """(beta, row buffer, rows, unseen rows, weights) -> the gradient of the weighted sum."""

    function, ranks = likelihood.individual_gradient, (1,)


class ByIndividual(_Kernel):
    """(beta, row buffer, rows, unseen rows, total buffer) -> each one's log probability."""

    function, ranks = likelihood.individual_logp, (1,)

    def infer_shape(self, *args: Any) -> Any:
        return [args[-1][2]]

    def gradient(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return Pullback()(*inputs[:4], pt.cast(cotangents[0], "float64"))


@register_funcify_default_op_cache_key(_Kernel)
def _compile_kernel(op: _Kernel, **_: Any) -> tuple[Any, int]:
    function = type(op).function

    @numba_njit
    def call(*inputs: Any) -> Any:
        return function(*inputs)

    return call, int(jit.VERSION, 16)


@numba_core_rv_funcify.register(HistoriesRV)
def _compile_simulator(op: HistoriesRV, node: Apply) -> tuple[Any, None]:
    """Call back to the model's simulator, which is compiled already."""
    kind = numba.int8[:, ::1]

    def seeded(beta: Array, was_set: Array, seed: int) -> Array:
        return op.variant(was_set).simulate(beta, np.random.default_rng(seed))

    @numba.njit
    def call_back(beta: Array, was_set: Array, seed: int) -> Array:
        with numba.objmode(codes=kind):
            codes = seeded(beta, was_set, seed)
        return codes  # noqa: RET504  (an objmode block cannot return)

    @numba.njit
    def draw(rng: np.random.Generator, beta: Array, was_set: Array) -> Array:
        return call_back(beta.copy(), was_set.copy(), np.int64(rng.random() * 2.0**53))

    return draw, None


@register_canonicalize
@node_rewriter([Sum])
def sum_by_distinct_rows(fgraph: Any, node: Apply) -> list[Any] | None:
    """Add up each distinct history once, so that the cost does not grow with the animals."""
    inner = node.inputs[0].owner
    if inner is None or not isinstance(inner.op, ByIndividual) or node.outputs[0].ndim:
        return None
    return [Total()(inner.inputs[0], inner.inputs[-1])[0]]


def _by_individual(beta: Any, own: Likelihood, rows: Array) -> Any:
    unseen = len(own.counts) + own.place[rows] if own.chain.conditioned else rows[:0]
    constants = (own.row_buffer, jit.as_ints(rows), jit.as_ints(unseen), own.buffer)
    return ByIndividual()(beta, *map(pt.constant, constants))


@_logprob.register(HistoriesRV)
def _logp(op: HistoriesRV, values: Any, rng: Any, size: Any, *arguments: Any, **_: Any) -> Any:
    (value,), (beta, was_set), compiled = values, arguments, op.compiled
    if beta.owner and isinstance(beta.owner.op, Coefficients):  # pm.logp rewrites nothing first
        beta, was_set = beta.owner.op.resolved(beta.owner)
    if beta.owner and getattr(beta.owner.op, "exc_type", None) is SpecError:
        raise SpecError(beta.owner.op.msg)  # now, and not from within a sampler
    expected = compiled.layout.coded[compiled.individuals]
    data = getattr(value, "data", None) if isinstance(value, Constant) else None
    if data is None or data.shape != expected.shape or beta.ndim != 1:
        raise NotImplementedError(
            f"The log probability needs constant histories of shape {expected.shape}."
        )
    compiled = op.variant(was_set.data)
    if np.array_equal(data, expected):
        return _by_individual(beta, compiled.likelihood, compiled.layout.row[compiled.individuals])
    other = compiled.likelihood_of(compiled.layout.context[compiled.individuals], data)
    return _by_individual(beta, other, np.arange(len(data)))


@_support_point.register(HistoriesRV)
def _point(op: HistoriesRV, *_: Any) -> Any:
    return pt.constant(op.compiled.layout.coded[op.compiled.individuals])
