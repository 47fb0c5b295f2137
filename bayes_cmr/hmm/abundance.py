"""Population size, from a model whose histories are conditional on being caught.

Each context is a stratum with `n` animals caught and an unknown number never caught.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct_rows
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.engine.chain import Rows
from bayes_cmr.engine.likelihood import Likelihood, with_unseen
from bayes_cmr.engine.smooth import Smoother
from bayes_cmr.engine.unroll import SUM, Graph
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.census import Census, Population
from bayes_cmr.hmm.summary_rows import in_order

#: A covariate with more values than this is continuous, and its values are not strata.
_LEVELS = 5
#: The full likelihood takes about one animal too few in each stratum, and so too high a `p`.
#: With fewer caught than this in a stratum, that bias matters.
_SMALL = 50


class Abundance:
    """A population's sizes, for each group of the option `by`: expectations, and exact draws."""

    def __init__(self, assembly: Assembly, population: Population) -> None:
        layout, options = assembly.layout, assembly.specification.options
        by, conditional = options["by"], options.get("conditional", True)
        self._assembly, self._layout, self._chain = assembly, layout, assembly.chain
        self._census = Census(assembly, population)
        self.population, self.names = population, population.names
        self.caught = np.bincount(layout.context, self._layout.data.counts)
        groups = layout.covariates[list(by)]
        number, first = distinct_rows(groups)
        order = in_order(groups.iloc[first])
        self._group = np.argsort(order)[number]
        self._groups = groups.iloc[first[order]].reset_index(drop=True).astype(object)
        self._rows = with_unseen(self._chain, layout.rows)[0]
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
        chain = replace(self._chain, conditioned=False)
        return Likelihood(chain, self._rows, np.ones(len(self._rows.context)))

    @cached_property
    def _empty(self) -> Likelihood:
        """The empty histories alone."""
        rows = self._rows.take(slice(-len(self.caught), None))
        return Likelihood(self._plain.chain, rows, np.ones(len(self.caught)))

    def log_missed(self, betas: Array) -> Array:
        """(draws, strata): the log chance of never being caught."""
        return self._empty.unconditional(betas)

    def full_likelihood(self, thetas: Array) -> tuple[Array, Array]:
        """Value and gradient, in the coefficients and then the log of each number never caught."""
        size, counts = self._chain.n_coefficients, self._layout.counts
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
        if not self.population.unordered:
            return 0.0
        data, context = self._layout.data, self._layout.context
        new = np.bincount(context * len(data.occasions) + data.first_capture, data.counts)
        return float(special.gammaln(new + 1).sum())

    def _total(self, values: Array) -> Array:
        """Add strata up into groups."""
        result = np.zeros((len(self._groups), *values.shape[1:]))
        np.add.at(result, self._group, values)
        return result

    def expected(self, thetas: Array) -> Array:
        """(..., groups, 2 x occasions): N, B and N_super. By 1 / P if theta is only beta."""
        flat, tables = thetas.reshape(int(np.prod(thetas.shape[:-1])), -1), []
        n_chunks = min(len(flat), 1 + len(flat) * self._chain.slices.size // 10**6)
        for chunk in np.array_split(flat, n_chunks):
            betas, never = (
                chunk[:, : self._chain.n_coefficients],
                np.exp(chunk[:, self._chain.n_coefficients :]),
            )
            missed = self.log_missed(betas)
            size = (
                self.caught + never * np.isfinite(missed)
                if never.size
                else self.caught / -np.expm1(missed)
            )
            share, loss = self._census.shares(betas)
            tables.append(self._total(size.T[..., None] * share - loss).swapaxes(0, 1))
        return np.concatenate(tables).reshape(*thetas.shape[:-1], len(self._groups), -1)

    def sampling_variance(self, beta: Array) -> dict[str, Array]:
        """What chance capture adds to the variance of sums of 1 / P."""
        missed = np.exp(self.log_missed(beta)[0])
        variance = self.caught * missed / (1 - missed) ** 2
        return self.split(
            self._total(variance[:, None] * self._census.shares(beta[None])[0][:, 0] ** 2)
        )

    def sampling_errors(self, beta: Array) -> dict[str, Array]:
        """(errors, rows): independent ones, whose squares add up to `sampling_variance`."""
        missed = np.exp(self.log_missed(beta)[0])
        spread = np.sqrt(self.caught * missed) / (1 - missed)
        by_stratum, tables = spread[:, None] * self._census.shares(beta[None])[0][:, 0], []
        for group, own in enumerate(np.eye(len(self._groups))):
            fewer = np.linalg.qr(by_stratum[self._group == group], mode="r")
            tables.append(fewer[:, None] * own[:, None])
        return self.split(np.concatenate(tables))

    @cached_property
    def _columns(self) -> dict[str, tuple[Array, pd.DataFrame]]:
        """By quantity: its columns in tables like that of `expected`, and their labels."""
        times = pd.DataFrame({"time": pd.Series(self._layout.data.occasions, dtype=object)})
        own, width = self.population, len(times)
        places = np.split(np.arange(2 * width), [width, 2 * width - 1])
        labels = times, times.iloc[:-1], times.iloc[:1, :0]
        named = zip((own.size, own.entries, own.total), places, labels, strict=True)
        return {name: (columns, axis) for name, columns, axis in named if name}

    def split(self, table: Array) -> dict[str, Array]:
        """Cut tables like that of `expected` into the rows of each quantity."""
        shape = (*table.shape[:-2], -1)
        return {
            name: table[..., own].reshape(shape)[..., self._reported]
            for name, (own, _) in self._columns.items()
        }

    @cached_property
    def _reported(self) -> Array | slice:
        """Which rows of each quantity, by group and then by column."""
        return slice(None)

    def _known(self) -> Array:
        """(contexts, 2 x occasions): the animals that the data prove."""
        return self._census.known()

    @cached_property
    def quantities(self) -> list[Quantity]:
        own, result = self.population, []
        axes = {name: axis for name, (_, axis) in self._columns.items()}
        known = self.split(self._total(self._known()))
        varies = self.split(self._total(self._census.open_to_change()))
        for name in self.names:

            def compute(thetas: Array, xp: Any = NUMPY, name: str = name) -> Array:
                return self.split(self.expected(thetas))[name]

            every = np.arange(len(self._groups) * len(axes[name]))
            group, place = np.divmod(every[self._reported], len(axes[name]))
            rows = self._groups.iloc[group].reset_index(drop=True)
            rows = rows.join(axes[name].iloc[place].reset_index(drop=True))
            quantity = Quantity(name, rows, compute, fixed=varies[name] == 0, probability=False)
            floor = known[name] if name == own.total or own.caught else 0.0
            result.append(replace(quantity, floor=floor, known=known[name], counted=True))
        return result

    def _counter(self, rows: Rows) -> Callable[[Array, Array, np.random.Generator], Array]:
        """A function that draws paths for counted rows, and tallies them as in `expected`."""
        census, width = self._census, self._chain.slices.shape[1]

        def total(_: Array, counts: Array, __: np.random.Generator) -> Array:
            by_group = self._group[rows.context, None] == np.arange(len(self._groups))
            totals = (np.atleast_2d(counts) @ by_group).astype(np.int64)
            return np.broadcast_to(totals[..., None], (*totals.shape, 2 * width))

        if self.names == [self.population.total]:  # no path is needed
            return total

        def label(graph: Graph) -> Array:
            """Each edge's place in (stays or enters, groups, occasions), if it ends up present."""
            group = census.enters[graph.step] * len(self._groups) + graph.tag
            counts = (graph.step != SUM) & census.ends_present[graph.step]
            return np.where(counts, group * width + graph.occasion, -1)

        chain, size = replace(self._chain, conditioned=False), 2 * len(self._groups) * width
        smoother = Smoother(chain, rows, self._group[rows.context], label, size)

        def count(betas: Array, counts: Array, rng: np.random.Generator) -> Array:
            drawn = smoother.draw(betas, counts, rng).reshape(-1, 2, len(self._groups), width)
            old, new = drawn[:, 0], drawn[:, 1]
            return np.concatenate([old + new, new[..., 1:], new.sum(-1, keepdims=True)], axis=-1)

        return count

    def unmarked(self, beta: Array, rng: np.random.Generator) -> Array:
        """In a planned study, the row of the data for each animal that is there to be marked."""
        counts = self._layout.data.counts
        return np.repeat(np.arange(len(counts)), counts)

    def realised(
        self, beta: Array, everybody: Array, contexts: Array, codes: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """The abundances behind simulated histories. `everybody` has all animals' contexts."""
        n, width = len(self.caught), codes.shape[1]
        symbols = np.vstack([np.maximum(codes, 0), np.zeros((n, width), dtype=np.int8)])
        rows = Rows(np.append(contexts, np.arange(n)), symbols, np.full(len(symbols), width - 1))
        never = np.bincount(everybody, minlength=n) - np.bincount(contexts, minlength=n)
        return self.split(self._counter(rows)(beta, np.append(np.ones(len(codes)), never), rng)[0])

    def draw(self, betas: Array, rng: np.random.Generator) -> dict[str, Array]:
        """N, B and N_super given the data, for each row of coefficients, under a prior 1/N."""
        tables, count, seen = [], self._counter(self._rows), self._layout.counts
        for chunk in np.array_split(betas, 1 + len(betas) * len(self._rows.context) // 5_000_000):
            caught = -np.expm1(self.log_missed(chunk))
            if not (self.caught / caught < 1e15).all():
                raise SpecError(
                    "In some draws hardly any animal is ever caught, so the data put no bound on "
                    "abundance. Simplify the model of p, or give it an informative prior."
                )
            never = rng.negative_binomial(self.caught, caught)
            tables.append(count(chunk, np.hstack([np.tile(seen, (len(chunk), 1)), never]), rng))
        return self.split(np.concatenate(tables))
