"""Data sets simulated from a design and true values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data.cohorts import FATES, fate_of, with_fates
from bayes_cmr.data.fates import Fates, resolve_intervals
from bayes_cmr.data.occasions import resolve_occasions
from bayes_cmr.design.param import Param, Spec, as_spec
from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.families import FAMILIES
from bayes_cmr.hmm.compiled import CompiledModel, compile_model
from bayes_cmr.hmm.family import Family, Parameter
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.inference.options import resolve_seed


@dataclass(frozen=True)
class Truth:
    """Simulated data, with the model, coefficients and abundances behind them."""

    data: Any
    compiled: CompiledModel
    beta: Array
    abundances: dict[str, Array]

    def values(self, name: str) -> Array:
        """The true values of one of the part's quantities."""
        quantity = self.compiled.quantity(name)
        assert quantity is not None
        return self.abundances[name] if quantity.counted else quantity.compute(self.beta)


def family_named(family: Any) -> Family:
    """The family of a factory, or of its name."""
    if isinstance(family, Family):
        return family
    name = getattr(family, "__name__", family)
    if name not in FAMILIES:
        raise SpecError(f"There is no family {name!r}. {suggest(name, FAMILIES)}")
    return FAMILIES[name]


def _is_formula(value: Any) -> bool:
    return isinstance(value, Sequence) and len(value) == 2 and isinstance(value[1], Mapping)


def _fixing(parameter: Parameter, values: Mapping[str, float]) -> Param:
    return Param(fix=values, link="log" if parameter.rate else "logit")


def _spec(parameter: Parameter, name: str, value: Any) -> Spec:
    """A true value as a specification. A list stands for a formula until its levels are known."""
    if _is_formula(value):
        return as_spec(name, value[0], parameter.rate)
    if isinstance(value, Mapping):
        keys = [f"move == {x!r}" if "->" in x and "=" not in x else x for x in map(str, value)]
        return _fixing(parameter, dict(zip(keys, value.values(), strict=True)))
    if isinstance(value, Real):
        return as_spec(name, value, parameter.rate)
    if np.ndim(value) != 1:
        raise SpecError(
            f"The true {name} must be a number, a list, a dict of conditions, or a pair like "
            f'("~ weight", {{"Intercept": 1, "weight": 0.5}}), not {value!r}.'
        )
    return Param(f"~ 0 + C({parameter.axis})")


def _listed(compiled: CompiledModel, name: str, values: Sequence[float]) -> Param:
    parameter, submodel = compiled.family.parameters[name], compiled.submodels[name]
    axis, own = parameter.axis, submodel.shown(submodel.cells) & ~submodel.is_rest
    levels = submodel.cells[own][axis].drop_duplicates().sort_values().tolist()
    if len(values) != len(levels):
        raise SpecError(
            f"{name} has {len(values)} values, but needs one for each {axis}: {listing(levels)}."
        )
    return _fixing(parameter, {f"{axis} == {k!r}": x for k, x in zip(levels, values, strict=True)})


def _coefficients(
    compiled: CompiledModel, values: Mapping[str, Any], rng: np.random.Generator
) -> Array:
    beta = np.zeros(compiled.size)
    for name, submodel in compiled.submodels.items():
        design, own = submodel.design, beta[submodel.columns]
        if not design.labels:
            continue
        if not _is_formula(values[name]):
            raise SpecError(f"The conditions for {name} leave some cells without a true value.")
        drawn = {k for effect in design.effects for k in effect.columns}
        wanted = {x.replace(" ", ""): k for k, x in enumerate(design.labels) if k not in drawn}
        given = {str(term).replace(" ", ""): x for term, x in values[name][1].items()}
        if set(given) != set(wanted):
            terms = listing((repr(design.labels[k]) for k in wanted.values()), 40)
            raise SpecError(f"The true coefficients of {name} must be exactly: {terms}.")
        own[list(wanted.values())] = [given[term] for term in wanted]
        for effect in design.effects:
            own[effect.columns] = own[effect.sd] * rng.normal(size=len(effect.columns))
    return beta


def realise(
    compiled: CompiledModel, beta: Array, rng: np.random.Generator, everybody: Array | None = None
) -> Truth:
    """New data for a part's animals. In a model of abundance, those are the uncaught too."""
    data, context = compiled.specification.data, compiled.layout.context
    rows = everybody = compiled.individuals if everybody is None else everybody
    if compiled.abundance:
        missed = np.exp(compiled.abundance.log_missed(beta)[0])
        rows = rows[rng.random(len(rows)) >= missed[context[rows]]]
    codes, counted = compiled.simulate(beta, rng, rows), dict[str, Array]()
    if isinstance(data, pd.DataFrame):
        cohort = pd.Index(data["cohort"]).get_indexer(
            np.asarray(compiled.records.covariates["cohort"])
        )
        fates = np.zeros((len(data), len(FATES)), dtype=np.int64)
        np.add.at(fates, (cohort[rows], fate_of(codes)), 1)
        return Truth(with_fates(data, fates), compiled, beta, counted)
    ones = np.ones(len(rows), dtype=np.int64)
    new = replace(data.take(rows, ones), codes=codes, simulated=True)
    if compiled.abundance:
        counted = compiled.abundance.realised(beta, context[everybody], context[rows], codes, rng)
    return Truth(new, compiled, beta, counted)


def planned_data(
    family: Family,
    rng: np.random.Generator,
    *,
    occasions: Any = None,
    intervals: Sequence[float] | None = None,
    covariates: Mapping[str, Any] | None = None,
    **others: Any,
) -> tuple[Any, dict[str, Any]]:
    """A study's animals before any is seen again; and the `others` that do not give its size."""
    sizes = {name: others.get(name) for name in family.sizes}
    if any(size is None for size in sizes.values()):
        wanted = " and ".join(f"{name}=" for name in sizes)
        raise SpecError(f"Give the size of the study: for {family.name}, that is {wanted}.")
    # Another family's size may be given as None.
    unused = {x for other in FAMILIES.values() for x in other.sizes if others.get(x) is None}
    if occasions is None and not np.ndim(others.get("periods", 0)):
        raise SpecError("Give occasions=, as a number or as a list of labels.")
    occasions = len(others["periods"]) if occasions is None else occasions
    labels = None if isinstance(occasions, Integral) else list(occasions)
    resolve = resolve_intervals if Fates in family.takes else resolve_occasions
    timing = resolve(occasions if labels is None else len(labels), labels, intervals)
    covariates = {} if covariates is None else covariates
    data = family.planned(Plan(*timing, covariates, sizes, others, rng))
    return data, {name: x for name, x in others.items() if name not in {*sizes, *unused}}


def draw(
    family: Family, rng: np.random.Generator, time_covariates: Any = None, **design: Any
) -> Truth:
    """`simulate`, keeping the truth."""
    family = family.given(design)
    data, values = planned_data(family, rng, **design)
    specs = {}
    for name, default in family.in_use(values).items():
        # A parameter without a true value is no fault if the study never meets it.
        if name not in values and isinstance(default, Real):
            values[name] = default
        specs[name] = _spec(family.parameters[name], name, values.get(name, 0))
    compiled = compile_model(family, data, values | specs, time_covariates)
    if lacking := [name for name in compiled.submodels if name not in values]:
        raise SpecError(f"To simulate {family.name}, give the true {listing(lacking)}.")
    lists = {
        name: _listed(compiled, name, values[name])
        for name in compiled.submodels
        if not isinstance(values[name], Real | Mapping) and not _is_formula(values[name])
    }
    compiled = compiled.changed(**lists) if lists else compiled
    beta, abundance = _coefficients(compiled, values, rng), compiled.abundance
    return realise(compiled, beta, rng, abundance.unmarked(beta, rng) if abundance else None)


def simulate(family: Any, *, seed: int | None = None, **design: Any) -> Any:
    """Simulate a study. The data say that they are simulated wherever they are shown.

    Parameters
    ----------
    family : str or factory
        Such as ``"cjs"`` or ``cjs``.
    seed : int, optional
    occasions : int or list
        Their number, or their labels. For `prebreeding`, the cohorts.
    releases : int, list or dict
        Newly marked animals: on each occasion but the last, or a list by occasion. For
        `recruitment` a dict of those by stage (``"young"``, ``"adult"``), and for `multistate` by
        state. For `brood`, the broods that hatch on the first occasion, or a list by occasion.
        For `recovery`, `live_dead` and `known_fate`, on each occasion, the last included.
    N_super : int
        For `jolly_seber`, in place of `releases`.
    N : int or list
        For `closed`, the size of the population. For `robust`, the number that is available in
        each period on average: newcomers make up for those that die or leave.
    periods : int or list
        For `robust`, the number of visits in each period. `occasions` are then the periods.
    brood_size : int or list
        For `brood`. A list is dealt out to the broods in turn.
    intervals, time_covariates : optional
    covariates : dict, optional
        From a name to a list that is dealt out in turn, or to a function ``(rng, n)``.
    **design
        The factory's other arguments, with a true value for each parameter. That is a number; a
        list by time (by age for `alpha`, and by state or move in `multistate`); a dict like
        ``{"sex == 'F'": 0.8, "sex == 'M'": 0.7}`` or ``{"A->B": 0.1, "B->A": 0.2}``; or a formula
        with its coefficients, like ``("~ (1 | time)", {"Intercept": 1, "sd(1 | time)": 0.5})``.

    Returns
    -------
    Histories, Broods or DataFrame

    Examples
    --------
    >>> simulate("cjs", releases=50, occasions=5, phi=0.8, p=[0.5, 0.6, 0.5, 0.4], seed=1).n_animals
    200
    """
    return draw(family_named(family), np.random.default_rng(resolve_seed(seed)), **design).data
