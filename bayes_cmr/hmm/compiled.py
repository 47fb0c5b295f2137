"""A capture-recapture model without PyMC: what fitting, checking and simulating work on."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data import MArray
from bayes_cmr.data.records import Records
from bayes_cmr.design.priors import PriorTerm
from bayes_cmr.design.values import Quantity
from bayes_cmr.engine import simulate_counts
from bayes_cmr.engine.chain import Rows
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.engine.simulate import NEVER, Simulator
from bayes_cmr.engine.simulate_counts import Cohorts, CountSimulator
from bayes_cmr.engine.weights import Evaluator
from bayes_cmr.errors import DataError, SpecError, listing
from bayes_cmr.hmm.abundance import Abundance
from bayes_cmr.hmm.assembly import Assembly, assemble
from bayes_cmr.hmm.family import Family
from bayes_cmr.hmm.ordering import Ordering
from bayes_cmr.hmm.period_sizes import PeriodSizes
from bayes_cmr.hmm.soundness import require_sound
from bayes_cmr.hmm.steps import Computed


def compile_model(
    family: Family,
    data: Any,
    arguments: Mapping[str, Any],
    time_covariates: Any = None,
    signed: bool = False,
) -> "CompiledModel":
    """The model that a family's factory makes of these `arguments`."""
    family = family.given(arguments)
    specification = family.specify(data, arguments, time_covariates)
    layout = family.layout(specification)
    process, conditioned = family.process(specification, layout), family.population is not None
    require_sound(family, specification, process)
    assembly = assemble(specification, layout, process, family.individual, conditioned)
    return CompiledModel(family, assembly).with_signs(signed)


class CompiledModel:
    """A family's assembled chain, with its likelihood, prior, simulator and reported quantities.

    `beta` is always a vector of all its `size` coefficients.
    """

    def __init__(self, family: Family, assembly: Assembly, tuned: bool = True) -> None:
        self.family, self.assembly, self.specification = family, assembly, assembly.specification
        self.layout, self.submodels, self.chain = (
            assembly.layout,
            assembly.submodels,
            assembly.chain,
        )
        #: The data as the likelihood sees them.
        self.records: Records = self.layout.data
        self.size = self.chain.n_coefficients
        self.likelihood = Likelihood(self.chain, self.layout.rows, self.layout.counts, tuned)

    def __reduce__(self) -> tuple[Any, ...]:
        own, signed = self.specification, self.chain.signed
        return compile_model, (self.family, own.data, own.arguments, own.time_covariates, signed)

    def changed(self, data: Any = None, **arguments: Any) -> "CompiledModel":
        """The same model of other data, or with other parameters or options."""
        own = self.specification
        data, arguments = own.data if data is None else data, own.arguments | arguments
        return compile_model(self.family, data, arguments, own.time_covariates, self.chain.signed)

    @cached_property
    def differences(self) -> list[str]:
        """Those that a posterior keeps from being negative, and a maximum does not."""
        computed = [x for x in self.assembly.process.probabilities if isinstance(x, Computed)]
        return list(dict.fromkeys(x.difference for x in computed if x.difference))

    def with_signs(self, signed: bool) -> "CompiledModel":
        """The model in which the `differences` may be negative, or may not."""
        if not self.differences or signed == self.chain.signed:
            return self
        chain = replace(self.chain, signed=signed)
        return CompiledModel(self.family, replace(self.assembly, chain=chain))

    @cached_property
    def _values(self) -> Evaluator:
        return Evaluator(replace(self.chain, signed=False))

    def in_range(self, betas: Array) -> Array:
        """For each row of coefficients, whether every value and difference is a probability."""
        nodes = range(len(self.chain.quadrature.log_weights))
        return np.all([~np.isnan(self._values.at(betas, node)[:, 0]) for node in nodes], axis=0)

    @cached_property
    def abundance(self) -> Abundance | None:
        """For a family that conditions on capture, how to count the animals never caught."""
        population = self.family.population
        if population is None:
            return None
        return (PeriodSizes if population.caught else Abundance)(self.assembly, population)

    @cached_property
    def quantities(self) -> list[Quantity]:
        """The parameters, and then what derives from them."""
        own = [x for submodel in self.submodels.values() for x in submodel.quantities]
        own += self.family.derive(self.assembly) if self.family.derive else []
        own += self.abundance.quantities if self.abundance else []
        return [quantity for quantity in own if len(quantity.rows)]

    def quantity(self, name: str) -> Quantity | None:
        return next((x for x in self.quantities if x.name == name), None)

    def meaning(self, name: str) -> str:
        """In words, whatever makes a quantity differ from its namesake in another model."""
        words = []
        if name.removesuffix("_sd") in self.submodels.keys() - {name}:
            words.append(f"on the {self.submodels[name.removesuffix('_sd')].design.link} scale")
        if self.abundance and name in self.abundance.names:
            by = sorted(self.specification.options["by"])
            words.append(
                f"the size of each group by {listing(by)}" if by else "a total over all animals"
            )
        if self.family.meaning:
            words.append(self.family.meaning(self.assembly, name))
        return " ".join(words)

    def implied(self, name: str, cells: pd.DataFrame) -> Array:
        """A quantity's value in those of `cells` where the model's structure sets it, else NaN."""
        if self.family.implied is None:
            return np.full(len(cells), np.nan)
        return self.family.implied(self.specification.options, name, cells)

    @cached_property
    def priors(self) -> list[PriorTerm]:
        """The prior: the coefficients are `shift` plus each term's matrix times its variables."""
        identity, result = np.eye(self.size), []
        for name, submodel in self.submodels.items():
            for prior in () if name in self.specification.external else submodel.design.priors:
                matrix = identity[:, submodel.columns] @ prior.matrix
                sd = prior.sd and f"{name}_{prior.sd}"
                result.append(replace(prior, name=f"{name}_{prior.name}", matrix=matrix, sd=sd))
        return result

    @property
    def shift(self) -> Array:
        return np.concatenate([submodel.design.shift for submodel in self.submodels.values()])

    @cached_property
    def standard(self) -> tuple[Array, Array]:
        """A centre and a square basis, in which the default prior is roughly standard normal."""
        centres, bases = zip(*(x.design.standard for x in self.submodels.values()), strict=True)
        return np.concatenate(centres), linalg.block_diag(*bases)

    def _with_survival(self, survival: float, recruitment: float) -> Array:
        beta, probabilities = self.standard[0].copy(), self.assembly.process.probabilities
        taken = {
            y.parameter
            for x in probabilities
            if isinstance(x, Computed) and x.difference
            for y in x.inputs
        }
        for name, submodel in ((x, own) for x, own in self.submodels.items() if own.design.labels):
            if submodel.uses[0].per_time:
                value = 1 / survival if submodel.link == "rate" else survival
                beta[submodel.columns] = submodel.design.nearest_to(value)
            elif submodel.link == "rate" or name in taken:
                beta[submodel.columns] = submodel.design.nearest_to(recruitment)
        return beta

    @cached_property
    def start(self) -> Array:
        """Coefficients at which every kind of history is likely: many animals outlive the study."""
        survival = max(0.4 ** (1 / self.layout.occasions.times[-1]), 1e-3)
        for share in 0.6 ** np.arange(20):  # less and less, until no difference is negative
            beta = self._with_survival(survival * share, (1 - survival) * share / 2)
            if not self.differences or self.in_range(beta)[0]:
                break
        return beta

    @cached_property
    def ordering(self) -> Ordering | None:
        """What puts hidden classes in order. A user's own variables must be left as they are."""
        users = {name for name, x in self.submodels.items() if "mixture" in x.variables}
        if not self.specification.classes or users & set(self.specification.external):
            return None
        return Ordering(self.assembly) if self.size and users else None

    def ordered(self, betas: Array) -> Array:
        """Coefficients along the last axis, with any hidden classes in order."""
        return self.ordering(betas) if self.ordering else betas

    def lowest_first(self, betas: Array) -> int:
        """Of equally good fits, as when states swap their labels, the one to report."""
        values = np.hstack([x.quantities[0].compute(betas) for x in self.submodels.values()])
        chosen = np.arange(len(betas))
        for column in values.T:
            chosen = chosen[column[chosen] < column[chosen].min() + 2e-3]
        return int(chosen[0])

    def require_possible(self) -> None:
        """Refuse data that no value of the coefficients could have produced."""
        if np.isfinite(self.likelihood.total(self.start)[0]):
            return
        rows = np.flatnonzero(~np.isfinite(self.likelihood.by_row(self.start)[0][self.layout.row]))
        raise DataError(
            f"The model gives probability 0 to {listing(map(self.describe, rows[:4]), 3)} "
            f"({len(rows)} such in all). A value fixed at 0 or 1 contradicts the data: free it, "
            "or correct the data."
        )

    def describe(self, row: int) -> str:
        """A row of the records, for messages."""
        data = self.records
        if isinstance(data, MArray):
            seen = [data.occasions[t] for t in np.flatnonzero(data.codes[row] > 0)]
            fate = f"next caught in {seen[1]}" if data.lost[row] else "never caught again"
            group = "".join(f"{x} {value}, " for x, value in data.covariates.iloc[row].items())
            return f"releases of {seen[0]} ({group}{fate})"
        return f"history {self.layout.events.spelled(data.codes[row])} in {data.row_name(row)}"

    @cached_property
    def individuals(self) -> Array:
        """The row of the records for each row of the observed variable."""
        return np.repeat(np.arange(len(self.records.counts)), self.records.counts)

    def likelihood_of(
        self, contexts: Array, codes: Array, counts: Array | None = None
    ) -> Likelihood:
        """The likelihood of other coded histories. With `counts`, it is tuned for speed."""
        shown = (np.maximum(codes, 0) * self.layout.inside[contexts]).astype(np.int8)
        rows = Rows(contexts, shown, last_true(codes >= 0))
        if counts is None:
            return Likelihood(self.chain, rows, np.ones(len(codes)))
        return Likelihood(self.chain, rows, counts, tuned=True)

    @cached_property
    def _blank(self) -> Array:
        layout = self.layout
        unseen = np.where(layout.surveyed, 0, -1)[layout.context]
        return np.where(layout.inside[layout.context], unseen, layout.coded).astype(np.int8)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.chain)

    def _removal(self, rows: Array, losses: bool) -> Array:
        removal = self.layout.removal[rows]
        return removal if losses else np.minimum(removal, NEVER)

    def simulate(
        self, beta: Array, rng: np.random.Generator, rows: Array | None = None, losses: bool = True
    ) -> Array:
        """A new history, coded, for each of `rows` of the records: by default, each individual.

        Without `losses`, even an animal that was lost on capture is followed to the end.
        """
        rows = self.individuals if rows is None else rows
        out, removal = self._blank[rows], self._removal(rows, losses)
        if not self._simulator.draw(beta, self.layout.context[rows], removal, rng, out):
            raise SpecError(
                "These coefficients allow no history: a log link gives a probability above 1, or "
                "no animal can be caught. Give a prior that keeps them in range."
            )
        return out

    def counter(self, rows: Array, sizes: Array, losses: bool = True) -> CountSimulator | None:
        """What draws counted histories for `sizes` animals like each of `rows`, if anything can."""
        if not simulate_counts.suits(self.chain):
            return None
        context, removal = self.layout.context[rows], self._removal(rows, losses)
        return CountSimulator(self.chain, Cohorts(context, removal, sizes, self._blank[rows]))

    @cached_property
    def _count_simulator(self) -> CountSimulator | None:
        """None where the animals are too few, or too unlike, for it to pay."""
        layout, counts = self.layout, self.records.counts
        cohort, row = distinct([layout.context, layout.removal, *self._blank.T], len(counts))
        if counts.sum() < max(100 * len(row), 2_000):
            return None
        return self.counter(row, np.bincount(cohort, counts).astype(np.int64))

    def replicate(self, beta: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """New data for the same animals: each history's context and codes, and its count."""
        if self._count_simulator and (drawn := self._count_simulator.draw(beta, rng)):
            return drawn
        contexts = self.layout.context[self.individuals]
        return contexts, self.simulate(beta, rng), np.ones(len(contexts))
