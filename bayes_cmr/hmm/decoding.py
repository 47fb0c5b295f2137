"""The probability of each hidden state, given an animal's history, under the family's names."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.engine.chain import Chain
from bayes_cmr.engine.decode import decode
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.hmm.assembly import where_needed
from bayes_cmr.hmm.cells import find_cells
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel


def _idle_places(compiled: CompiledModel) -> Iterator[tuple[Submodel, list[Array]]]:
    """By parameter and occasion: where it bears on a state, though on nothing that is observed."""
    assembly, chain, layout = compiled.assembly, compiled.chain, compiled.layout
    reached = where_needed(assembly.process, chain.steps, layout, chain.start, any_path=True)
    for submodel in (x for x in compiled.submodels.values() if x is x.rivals[0]):
        idle = np.array([reached[use] & ~assembly.touched[use] for use in submodel.uses])
        for t in np.flatnonzero(idle.any(axis=(0, 1))):
            yield submodel, list(idle & (np.arange(idle.shape[2]) == t))


def _guessed(submodel: Submodel, places: list[Array], guess: float) -> Submodel:
    """A stand-in with an arbitrary value, which shows what depends on it."""
    other, n = copy(submodel), submodel.members
    other.touched = places
    other.cell_numbers = find_cells(submodel.layout, [], submodel.uses, places)[1]
    other.cells = pd.DataFrame({"_reference": np.arange(n) == n - 1, "_offset": 0.0})
    other.fixed = np.where(other.is_rest, np.nan, guess / n)
    other.matrix = submodel.matrix[np.zeros(n, dtype=int)]
    return other


def _completed(compiled: CompiledModel) -> tuple[list[Chain], Array]:
    """The chain with every parameter wherever it applies, and the coefficients that it takes.

    Where a formula has no value, as in a last year that nobody surveyed, there are two chains,
    each with another guess.
    """
    known, unknown, columns = [], [], [np.arange(compiled.size)]
    for submodel, places in _idle_places(compiled):
        try:
            known.append(submodel.elsewhere(places))
        except (SpecError, DataError):
            unknown.append((submodel, places))
    chains, sds = [], compiled.chain.quadrature.columns
    for guess in (0.1, 0.3)[: 1 + bool(unknown)]:
        extra = known + [_guessed(submodel, places, guess) for submodel, places in unknown]
        owned = [(sds >= x.columns.start) & (sds < x.columns.stop) for x in extra]
        effects = [int(own.argmax()) if own.any() else -1 for own in owned]
        chains.append(replace(compiled.assembly.refilled(extra, effects), signed=True))
    columns += [np.r_[x.columns.start : x.rivals[-1].columns.stop] for x in extra]
    return chains, np.concatenate(columns)


class Decoder:
    """Gives (distinct rows, occasions, states). NaN is where an animal is not followed."""

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled, names = compiled, compiled.family.state_names
        self._chains, self._columns = _completed(compiled)
        states, taken = (
            compiled.assembly.states,
            {x.name for x in compiled.assembly.states} - set(names),
        )
        own = [names.get(x.name, x.name) for x in states]
        own = [
            f"{y}_" if y != x.name and y in taken else y for x, y in zip(states, own, strict=True)
        ]
        #: The states as users know them, and the hidden classes: 0 if there are none.
        self.names = [name for name in dict.fromkeys(own) if name is not None]
        self.names.sort(key=lambda name: name == "dead")
        self.classes = list(range(1, compiled.specification.classes + 1)) or [0]
        #: (states of the chain, names), and the same for classes.
        self._name = np.array([[x == name for name in self.names] for x in own], dtype=float)
        self._class = np.equal.outer([x.mixture for x in states], self.classes).astype(float)

    def __call__(self, betas: Array) -> Array:
        """The mean over `betas`. The last axis has each class within each of the `names`."""
        layout, rows = self._compiled.layout, self._compiled.layout.rows
        first, *other = (decode(x, rows, betas[:, self._columns]) for x in self._chains)
        merge = (self._name[:, :, None] * self._class[:, None]).reshape(len(self._name), -1)
        result = first @ merge
        for guessed in other:
            result[np.abs(guessed @ merge - result) > 1e-9] = np.nan
        followed = layout.inside[rows.context] & (np.arange(result.shape[1]) <= rows.stop[:, None])
        result[~followed] = np.nan
        if not layout.explains_first:
            self._add_marking(result, first @ self._class, followed, betas)
        return result

    def _add_marking(self, result: Array, by_class: Array, followed: Array, betas: Array) -> None:
        """At its first occasion an animal's state is given, and its class is that of its life."""
        compiled, row = self._compiled, np.arange(len(result))
        context = compiled.layout.rows.context
        shares = by_class[row, followed.argmax(axis=1)]
        if (unseen := ~followed.any(axis=1)).any():
            shares[unseen] = self._shares(context[unseen], betas)
        state = self._name[compiled.chain.start[context]]
        both = state[:, :, None] * shares[:, None]
        result[row, compiled.layout.first[context]] = both.reshape(len(row), -1)

    def _shares(self, contexts: Array, betas: Array) -> Array | float:
        """(contexts, classes): `pi`, which is all that is known of an animal never followed."""
        pi, layout = self._compiled.submodels.get("pi"), self._compiled.layout
        if not self._compiled.specification.classes or pi is None:
            return 1.0
        try:
            values = pi.at(layout.frame(pi.outer, contexts, layout.first[contexts]))[1]
        except (SpecError, DataError):
            return np.nan
        return values(betas).mean(axis=0).reshape(len(contexts), -1)
