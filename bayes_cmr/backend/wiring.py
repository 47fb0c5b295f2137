"""How the histories hang on a model's named variables, so that `pm.do` can change them.

The graph runs phi_raw -> phi_coef -> phi -> y. But a logit of 40 is lost on its way through a
probability, and the likelihood is fastest on the part's own design. So `phi` is `Marked` with the
coefficients that it came from, and `Coefficients` stands in for what `y` needs. Before anything is
compiled, a rewrite takes the coefficients wherever the mark is still there, and the values where
`pm.do` has put something else.
"""

import hashlib
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.rewriting import logprob_rewrites_db
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable, ViewOp, optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.by_value import ByValue, refusal

#: Stands for the log of 0: its exponential is exactly 0, even beside that of a tiny probability.
_LOG_ZERO = -1500.0


class Marked(Op):
    """(values, coefficients, if any) -> the values, marked as those of the variable `label`."""

    __props__ = ("label",)

    def __init__(self, label: str) -> None:
        self.label = label

    def make_node(self, values: Any, *coefficients: Any) -> Apply:
        return Apply(self, [values, *coefficients], [values.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0])

    def infer_shape(self, *args: Any) -> Any:
        return args[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] for k in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


@_vectorize_node.register(Marked)
def _vectorize_marked(op: Marked, node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)


def _unviewed(variable: Any) -> Any:
    """What a `pm.Deterministic` stands for. Copies of a model drop some of these wrappers."""
    op = variable.owner and variable.owner.op
    is_view = isinstance(getattr(op, "core_op", op), ViewOp)  # a vectorised op has a core
    return _unviewed(variable.owner.inputs[0]) if is_view else variable


def _mark(variable: Any, label: str) -> Apply | None:
    """The node that marks a variable, unless something has been put in its place."""
    node = _unviewed(variable).owner
    return node if node and node.op == Marked(label) else None


class Coefficients(Op):
    """Gives the coefficients of `ByValue.variant`, and a flag for each parameter that was set.

    It takes each parameter's values, or its coefficients if it cannot be set. Then come the shapes
    of the `watched` variables, on which the histories do not depend: PyMC draws no edge for a
    shape, and yet we can see if the variable behind it was replaced.
    """

    def __init__(self, by_value: ByValue, prefix: str, watched: list[str]) -> None:
        self.by_value, self.prefix, self.watched = by_value, prefix, watched

    def make_node(self, *inputs: Any) -> Apply:
        flags = pt.vector(dtype="int8", shape=(len(self.by_value.compiled.submodels),))
        return Apply(self, list(inputs), [pt.dvector(), flags])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        raise NotImplementedError("Histories need PyTensor's rewrites: use another mode.")

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def sources(self, node: Apply) -> dict[str, Any]:
        """The input for each parameter."""
        return dict(zip(self.by_value.compiled.submodels, node.inputs, strict=False))

    def coefficients(self, node: Apply, name: str) -> Any:
        """A parameter's coefficients; or None, if its values were set."""
        source = self.sources(node)[name]
        if name not in self.by_value.rows:
            return source
        mark = _mark(source, self.prefix + name)
        return mark and mark.inputs[1]

    def fault(self, node: Apply) -> SpecError | None:
        """The error, if a variable was replaced that the histories do not depend on."""
        shapes = node.inputs[len(self.by_value.compiled.submodels) :]
        for name, shape in zip(self.watched, shapes, strict=True):
            if not (shape.owner and isinstance(shape.owner.op, Shape)):
                continue
            variable = shape.owner.inputs[0]
            # Posterior predictive sampling reads variables from the draws, as plain inputs.
            is_input = not variable.owner and not isinstance(variable, Constant | SharedVariable)
            if not is_input and not _mark(variable, self.prefix + name):
                return refusal(self.by_value.compiled, self.prefix, name)
        return None

    def resolved(self, node: Apply) -> list[Any]:
        """The outputs, as plain functions of the inputs."""
        blocks, logits, was_set = [], [], []
        for name, submodel in self.by_value.compiled.submodels.items():
            own = self.coefficients(node, name)
            was_set.append(own is None)
            if own is None:
                own = pt.zeros(len(submodel.design.labels), dtype="float64")
                logits.append(self._logits(name, self.sources(node)[name]))
            blocks.append(own)
        beta = pt.concatenate([*blocks, *logits])
        if error := self.fault(node):
            # PyTensor would only log an error raised during a rewrite, so it goes into the graph.
            beta = CheckAndRaise(SpecError, str(error))(beta, False)
        return [beta, pt.constant(np.array(was_set, dtype=np.int8))]

    def _logits(self, name: str, values: Any) -> Any:
        def log(x: Any) -> Any:
            return pt.switch(x > 0, pt.log(pt.maximum(x, 1e-300)), _LOG_ZERO)

        runs, rest = self.by_value.cells(name, pt.atleast_1d(values))
        message = f"{self.prefix}{name} must be set to probabilities; shares add up to at most 1."
        runs = CheckAndRaise(ValueError, message)(runs, (runs >= 0).all(), (rest > -1e-9).all())
        return (log(runs) - log(rest)[:, None]).ravel()


@_vectorize_node.register(Coefficients)
def _vectorize_coefficients(op: Coefficients, node: Apply, *inputs: Any) -> list[Any]:
    batched, replacements = op.make_node(*inputs), {}
    for name, source in op.sources(node).items():
        own = op.coefficients(node, name)
        if own is None:
            replacements[source] = op.sources(batched)[name]
        else:
            replacements[own] = op.coefficients(batched, name)
    return vectorize_graph(op.resolved(node), replacements)


class _Resolve(GraphRewriter):
    """Replace `Coefficients` while the marks are there to be seen, and then drop the marks."""

    def apply(self, fgraph: Any) -> None:
        for node in [x for x in fgraph.apply_nodes if isinstance(x.op, Coefficients)]:
            for old, new in zip(node.outputs, node.op.resolved(node), strict=True):
                fgraph.replace(old, new, reason="bayes_cmr")
        for node in [x for x in fgraph.apply_nodes if isinstance(x.op, Marked)]:
            fgraph.replace(node.outputs[0], node.inputs[0], reason="bayes_cmr")


# Before all other rewrites, as those fold shapes into constants.
optdb.register("bayes_cmr_resolve", _Resolve(), "fast_run", "fast_compile", position=-10)
logprob_rewrites_db.register("bayes_cmr_resolve", _Resolve(), "basic", position=-10)


def values_set(model: Any, node: Apply) -> dict[str, Array]:
    """The values of the parameters that `pm.do` has fixed. Refuses what no part can stand for."""
    op, values = node.op, {}
    if error := op.fault(node):
        raise error
    recorded = {x.name: _unviewed(x) for x in model.deterministics}
    for name, source in op.sources(node).items():
        own, label = op.coefficients(node, name), op.prefix + name
        submodel = op.by_value.compiled.submodels[name]
        if own is not None and not submodel.design.labels:
            continue
        is_recorded = own is not None and _unviewed(own) is recorded.get(f"{label}_coef")
        can_be_fixed = name in op.by_value.rows and not rvs_in_graph([source])
        has_prior = any(x.matrix[submodel.columns].any() for x in op.by_value.compiled.priors)
        if can_be_fixed and (has_prior or not is_recorded):
            values[name] = source.eval(mode="FAST_COMPILE")
        elif not is_recorded:
            raise SpecError(
                f"{label} was set in a way that only PyMC's own functions can follow. Use those; "
                f"or give the factory a number, a Param or a variable of your own for {name}."
            )
    return values


def fingerprint(variable: Any) -> str:
    """A digest of the graph behind a variable, which is the same in a copy of the model."""
    digests: dict[Any, bytes] = {}

    def digest(x: Any) -> bytes:
        if x in digests:
            return digests[x]
        data = x.get_value() if isinstance(x, SharedVariable) else getattr(x, "data", None)
        numbers = data.tobytes() if isinstance(data, np.ndarray | np.generic) else b""
        return hashlib.sha256(numbers).digest()

    for node in toposort([variable]):
        inputs = b"".join(map(digest, node.inputs))
        own = hashlib.sha256(str(node.op).encode() + inputs).digest()
        digests.update(dict.fromkeys(node.outputs, inputs if isinstance(node.op, ViewOp) else own))
    return digest(variable).hex()
