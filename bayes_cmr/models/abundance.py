"""Population size, from a model whose histories are conditional on being caught.

Each context is a stratum with `n` animals caught and an unknown number never caught.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct_rows, last_true
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.engine.chain import Rows
from bayes_cmr.engine.graph import SUM, Graph
from bayes_cmr.engine.likelihood import Likelihood, with_unseen
from bayes_cmr.engine.smooth import Smoother
from bayes_cmr.engine.weights import Evaluator
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.models.report import in_order

if TYPE_CHECKING:
    from bayes_cmr.models.part import Part

NAMES = ("N", "B", "N_super")
#: A covariate with more values than this is continuous, and its values are not strata.
_LEVELS = 5
#: The full likelihood takes about one animal too few in each stratum, and so too high a `p`.
#: With fewer caught than this in a stratum, that bias matters.
_SMALL = 50


class Abundance:
    """`N`, `B` and `N_super` for each group of `by`: their expectations, and exact draws."""

    def __init__(self, part: "Part", by: Sequence[str], conditional: bool | None) -> None:
        self._part, layout = part, part.layout
        self.caught = np.bincount(layout.context, part.records.counts)
        groups = layout.covariates[list(by)]
        number, first = distinct_rows(groups)
        order = in_order(groups.iloc[first])
        self._group = np.argsort(order)[number]
        self._groups = groups.iloc[first[order]].reset_index(drop=True).astype(object)
        self._rows = with_unseen(part.chain, layout.rows)[0]
        continuous = any(
            column.dtype.kind in "iuf" and column.nunique() > _LEVELS and name not in by
            for name, column in layout.covariates.items()
        )
        self._finely_split = continuous or (len(self.caught) > 1 and self.caught.min() < _SMALL)
        #: Whether `mle` conditions on capture and adds up 1 / P(caught), after Horvitz and
        #: Thompson. If not, it estimates each stratum's number never caught.
        self.conditional = bool(self._finely_split if conditional is None else conditional)

    def check_strata(self) -> None:
        """Warn if the full likelihood was asked for where it is biased."""
        if self.conditional or not self._finely_split:
            return
        n = len(self.caught)
        limits.check(n, limits.COEFFICIENTS, "strata", "Use conditional=True.", SpecError)
        warn(
            f"This is the full likelihood, with a free population size for each of {n} strata, the "
            f"smallest with {self.caught.min():.0f} caught. That biases abundance low: fit the "
            "model with conditional=True.",
            FitWarning,
        )

    @cached_property
    def _plain(self) -> Likelihood:
        """The rows, and then each stratum's empty history, with no conditioning."""
        chain = replace(self._part.chain, conditioned=False)
        return Likelihood(chain, self._rows, np.ones(len(self._rows.context)))

    def log_missed(self, betas: Array) -> Array:
        """(draws, strata): the log chance of never being caught."""
        return self._plain.unconditional(betas)[:, -len(self.caught) :]

    def full_likelihood(self, thetas: Array) -> tuple[Array, Array]:
        """Value and gradient, in the coefficients and then the log of each number never caught."""
        size, counts = self._part.size, self._part.layout.counts
        never = np.exp(np.minimum(thetas[:, size:], 30))
        weights = np.column_stack([np.tile(counts, (len(thetas), 1)), never])
        logp, gradients = self._plain.weighted(thetas[:, :size], weights)
        with np.errstate(invalid="ignore"):
            # With certain capture nobody is missed, and that stratum's count drops out.
            missed = logp[:, len(counts) :]
            never, missed = (np.where(np.isfinite(missed), x, 0) for x in (never, missed))
            ways = special.gammaln(self.caught + never + 1) - special.gammaln(never + 1)
            values = logp[:, : len(counts)] @ counts + (never * missed + ways).sum(axis=1)
        slope = missed + special.digamma(self.caught + never + 1) - special.digamma(never + 1)
        return values - self._orderings, np.column_stack([gradients, never * slope])

    @cached_property
    def _orderings(self) -> float:
        """The log of the number of ways to order each occasion's first captures."""
        data, context = self._part.records, self._part.layout.context
        new = np.bincount(context * len(data.occasions) + data._first, data.counts)
        return float(special.gammaln(new + 1).sum())

    def _total(self, values: Array) -> Array:
        """Add strata up into groups."""
        result = np.zeros((len(self._groups), *values.shape[1:]))
        np.add.at(result, self._group, values)
        return result

    @cached_property
    def _values(self) -> Evaluator:
        return Evaluator(self._part.chain)

    @cached_property
    def _removed(self) -> Array:
        data, context = self._part.records, self._part.layout.context
        removed = np.zeros((len(self.caught), len(data.occasions)))
        np.add.at(removed, (context, last_true(data.codes > 0)), data.counts * data.lost)
        return removed

    def _known(self) -> dict[str, Array]:
        """The least that each abundance can be: the animals known to be alive."""
        data, context, chain = self._part.records, self._part.layout.context, self._part.chain
        occasion = np.arange(len(data.occasions))
        first, last = data._first[:, None], last_true(data.codes > 0)[:, None]
        alive = (first <= occasion) & (occasion <= last)
        # Fixed values prove more: nobody dies if phi is 1, and nobody enters if entry is 0.
        phi, entry = (
            self._values.known[chain.slots[chain.slices, self._slot(name)]]
            for name in ("phi", "entry")
        )
        for t in occasion[1:]:
            alive[:, t] |= alive[:, t - 1] & (phi[context, t] == 1) & ~data.lost
        for t in occasion[:0:-1]:
            alive[:, t - 1] |= alive[:, t] & (entry[context, t] == 0)
        table = np.zeros((len(self.caught), 2 * len(occasion)))
        np.add.at(table[:, : len(occasion)], context, alive * data.counts[:, None])
        table[:, -1] = self.caught
        return self.split(self._total(table))

    def _slot(self, name: str) -> int:
        return self._part.slots.index(self._part.slot_of(name))

    def _shares(self, betas: Array) -> tuple[Array, Array]:
        """(strata, draws, 2 x occasions): N, B and N_super per animal, and what removals take."""
        chain = self._part.chain
        width, slots = chain.slices.shape[1], [self._slot("entry"), self._slot("phi")]
        share, loss = np.zeros((2, len(self.caught), len(betas), 2 * width))
        for node, weight in enumerate(np.exp(chain.quadrature.log_weights)):
            values = self._values.at(betas, node)
            entry, phi = (values[:, chain.slots[chain.slices, k]].swapaxes(0, 1) for k in slots)
            alive, gone = entry.copy(), np.zeros(entry.shape)
            for t in range(1, width):
                alive[..., t] += alive[..., t - 1] * phi[..., t]
                gone[..., t] = (gone[..., t - 1] + self._removed[:, [t - 1]]) * phi[..., t]
            share += weight * np.concatenate([alive, entry[..., 1:], entry[..., :1] ** 0], axis=-1)
            loss[..., :width] += weight * gone
        return share, loss

    def expected(self, thetas: Array) -> Array:
        """(..., groups, 2 x occasions): N, B and N_super. By 1 / P if theta is only beta."""
        flat, tables = thetas.reshape(int(np.prod(thetas.shape[:-1])), -1), []
        for chunk in np.array_split(
            flat, min(len(flat), 1 + len(flat) * self._removed.size // 10**6)
        ):
            betas, never = chunk[:, : self._part.size], np.exp(chunk[:, self._part.size :])
            missed = self.log_missed(betas)
            size = (
                self.caught + never * np.isfinite(missed)
                if never.size
                else self.caught / -np.expm1(missed)
            )
            share, loss = self._shares(betas)
            tables.append(self._total(size.T[..., None] * share - loss).swapaxes(0, 1))
        return np.concatenate(tables).reshape(*thetas.shape[:-1], len(self._groups), -1)

    def sampling_variance(self, beta: Array) -> dict[str, Array]:
        """What chance capture adds to the variance of sums of 1 / P."""
        missed = np.exp(self.log_missed(beta)[0])
        variance = self.caught * missed / (1 - missed) ** 2
        return self.split(self._total(variance[:, None] * self._shares(beta[None])[0][:, 0] ** 2))

    def split(self, table: Array) -> dict[str, Array]:
        """Cut tables like that of `expected` into the rows of each quantity."""
        width = table.shape[-1] // 2
        parts = np.split(table, [width, 2 * width - 1], axis=-1)
        return {x: y.reshape(*table.shape[:-2], -1) for x, y in zip(NAMES, parts, strict=True)}

    @cached_property
    def quantities(self) -> list[Quantity]:
        times = pd.DataFrame({"time": pd.Series(self._part.records.occasions, dtype=object)})
        result, known = [], self._known()
        for name, own in zip(NAMES, (times, times.iloc[:-1], times.iloc[:1, :0]), strict=True):

            def compute(thetas: Array, xp: Any = NUMPY, name: str = name) -> Array:
                return self.split(self.expected(thetas))[name]

            group, place = np.divmod(np.arange(len(self._groups) * len(own)), len(own))
            rows = self._groups.iloc[group].reset_index(drop=True)
            rows = rows.join(own.iloc[place].reset_index(drop=True))
            floor = known[name] if name == "N_super" else 0.0
            fixed = np.zeros(len(rows), dtype=bool)
            if name == "B":
                entry = self._part.chain.slots[self._part.chain.slices[:, 1:], self._slot("entry")]
                fixed = (self._total(1.0 * (self._values.known[entry] != 0)) == 0).ravel()
            result.append(Quantity(name, rows, compute, fixed, False, floor, known=known[name]))
        return result

    def _counter(self, rows: Rows) -> Callable[[Array, Array, np.random.Generator], Array]:
        """A function that draws paths for counted rows, and tallies them as in `expected`."""
        part, width = self._part, self._part.chain.slices.shape[1]
        states = np.array([x[0] if isinstance(x, tuple) else x for x in part.states])
        alive = states[part.chain.steps.target] == "alive"
        entering = states[part.chain.steps.source] == "waiting"

        def label(graph: Graph) -> Array:
            place = (entering[graph.step] * len(self._groups) + graph.tag) * width + graph.occasion
            return np.where((graph.step != SUM) & alive[graph.step], place, -1)

        chain, size = replace(part.chain, conditioned=False), 2 * len(self._groups) * width
        smoother = Smoother(chain, rows, self._group[rows.context], label, size)

        def count(beta: Array, counts: Array, rng: np.random.Generator) -> Array:
            old, new = smoother.draw(beta, counts, rng).reshape(2, -1, width)
            return np.concatenate([old + new, new[:, 1:], new.sum(axis=1, keepdims=True)], axis=1)

        return count

    def realised(
        self, beta: Array, contexts: Array, codes: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """The abundances behind simulated histories, if the part's rows were all the animals."""
        n, width = len(self.caught), codes.shape[1]
        symbols = np.vstack([np.maximum(codes, 0), np.zeros((n, width), dtype=np.int8)])
        rows = Rows(np.append(contexts, np.arange(n)), symbols, np.full(len(symbols), width - 1))
        counts = np.append(np.ones(len(codes)), self.caught - np.bincount(contexts, minlength=n))
        return self.split(self._counter(rows)(beta, counts, rng))

    def draw(self, betas: Array, rng: np.random.Generator) -> dict[str, Array]:
        """N, B and N_super given the data, for each row of coefficients, under a prior 1/N."""
        tables, count, seen = [], self._counter(self._rows), self._part.layout.counts
        for chunk in np.array_split(betas, 1 + len(betas) * len(self._rows.context) // 5_000_000):
            caught = -np.expm1(self.log_missed(chunk))
            if not (self.caught / caught < 1e15).all():
                raise SpecError(
                    "In some draws hardly any animal is ever caught, so the data put no bound on "
                    "abundance. Simplify the model of p, or give it an informative prior."
                )
            never = rng.negative_binomial(self.caught, caught)
            tables += [count(x, np.append(seen, y), rng) for x, y in zip(chunk, never, strict=True)]
        return self.split(np.array(tables))
