"""Data sets simulated from a design and true values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.checks.blueprint import blueprint
from bayes_cmr.design.param import Param, Spec, as_spec
from bayes_cmr.errors import SpecError, listing, suggest
from bayes_cmr.inference.options import resolve_seed
from bayes_cmr.models import abundance
from bayes_cmr.models.part import FAMILIES, Part


@dataclass(frozen=True)
class Truth:
    """Simulated data, with the model, coefficients and abundances behind them."""

    data: Any
    part: Part
    beta: Array
    abundances: dict[str, Array]

    def values(self, name: str) -> Array:
        """The true values of one of the part's quantities."""
        quantity = next(x for x in self.part.quantities if x.name == name)
        return self.abundances[name] if name in abundance.NAMES else quantity.compute(self.beta)


def family_named(family: Any) -> type[Part]:
    """The family of a factory, or of its name."""
    name = getattr(family, "__name__", family)
    if name not in FAMILIES:
        raise SpecError(f"There is no family {name!r}. {suggest(name, FAMILIES)}")
    return FAMILIES[name]


def _is_formula(value: Any) -> bool:
    return isinstance(value, Sequence) and len(value) == 2 and isinstance(value[1], Mapping)


def _spec(family: type[Part], name: str, value: Any) -> Spec:
    """A true value as a specification. A list stands for a formula until its levels are known."""
    if _is_formula(value):
        return as_spec(name, value[0])
    if isinstance(value, Mapping):
        keys = [f"move == {x!r}" if "->" in x and "=" not in x else x for x in map(str, value)]
        return Param(fix=dict(zip(keys, value.values(), strict=True)))
    if isinstance(value, Real):
        return as_spec(name, value)
    if np.ndim(value) != 1:
        raise SpecError(
            f"The true {name} must be a number, a list, a dict of conditions, or a pair like "
            f'("~ weight", {{"Intercept": 1, "weight": 0.5}}), not {value!r}.'
        )
    return Param(f"~ 0 + C({family.axes.get(name, 'time')})")


def _listed(part: Part, name: str, values: Sequence[float]) -> Param:
    axis, component = part.axes.get(name, "time"), part.components[name]
    cells = (
        component.cells[~component.cells["_reference"]]
        if component.multinomial
        else component.cells
    )
    levels = cells[axis].drop_duplicates().sort_values().tolist()
    if len(values) != len(levels):
        raise SpecError(
            f"{name} has {len(values)} values, but needs one for each {axis}: {listing(levels)}."
        )
    return Param(fix={f"{axis} == {level!r}": x for level, x in zip(levels, values, strict=True)})


def _coefficients(part: Part, values: Mapping[str, Any], rng: np.random.Generator) -> Array:
    beta = np.zeros(part.size)
    for name, component in part.components.items():
        block, own = component.block, beta[component.columns]
        if not block.labels:
            continue
        if not _is_formula(values[name]):
            raise SpecError(f"The conditions for {name} leave some cells without a true value.")
        drawn = {k for effect in block.effects for k in effect.columns}
        wanted = {x.replace(" ", ""): k for k, x in enumerate(block.labels) if k not in drawn}
        given = {str(term).replace(" ", ""): x for term, x in values[name][1].items()}
        if set(given) != set(wanted):
            terms = listing((repr(block.labels[k]) for k in wanted.values()), 40)
            raise SpecError(f"The true coefficients of {name} must be exactly: {terms}.")
        own[list(wanted.values())] = [given[term] for term in wanted]
        for effect in block.effects:
            own[effect.columns] = own[effect.sd] * rng.normal(size=len(effect.columns))
    return beta


def realise(part: Part, beta: Array, rng: np.random.Generator) -> Truth:
    """New data for a part's animals. For an open population, those are the superpopulation."""
    rows, data, context = part.individuals, part.data, part.layout.context
    if part.abundance:
        missed = np.exp(part.abundance.log_missed(beta)[0])
        rows = rows[rng.random(len(rows)) >= missed[context[rows]]]
    codes, counted = part.simulate(beta, rng, rows), dict[str, Array]()
    if isinstance(data, pd.DataFrame):
        fates = {"m": codes[:, 1], "r": codes[:, 1] & codes[:, 2], "z": codes[:, 2] > codes[:, 1]}
        cohort = pd.Index(data["cohort"]).get_indexer(
            np.asarray(part.records._covariates["cohort"])
        )[rows]
        totals = {x: np.bincount(cohort, y, len(data)).astype(np.int64) for x, y in fates.items()}
        return Truth(data.assign(**totals), part, beta, counted)
    ones = np.ones(len(rows), dtype=np.int64)
    new = replace(data._take(rows, ones), codes=codes, simulated=True)
    if part.abundance:
        counted = part.abundance.realised(beta, context[rows], codes, rng)
    return Truth(new, part, beta, counted)


def draw(
    family: Any,
    rng: np.random.Generator,
    *,
    occasions: int | Sequence[Any],
    releases: Any = None,
    N_super: int | None = None,
    intervals: Sequence[float] | None = None,
    covariates: Mapping[str, Any] | None = None,
    time_covariates: pd.DataFrame | None = None,
    brood_size: Any = None,
    **values: Any,
) -> Truth:
    """`simulate`, keeping the truth."""
    kind = family_named(family)
    size, other = (N_super, releases) if kind.conditioned else (releases, N_super)
    if size is None or other is not None or (brood_size is None) == (kind.unit == "brood"):
        raise SpecError(
            "Give the size of the study: N_super= for jolly_seber, releases= and brood_size= for "
            "brood, and releases= alone for the other families."
        )
    parameters, options = kind.arguments(values)
    data = blueprint(kind.family, size, occasions, intervals, covariates, brood_size, rng)
    specs = {name: _spec(kind, name, values.get(name, 0)) for name in parameters}
    part = kind(data, specs, time_covariates, options)
    if lacking := [name for name in part.components if name not in values]:
        raise SpecError(f"To simulate {kind.family}, give the true {listing(lacking)}.")
    for name in part.components:
        if not isinstance(values[name], Real | Mapping) and not _is_formula(values[name]):
            specs[name] = _listed(part, name, values[name])
    part = part if specs == part.specs else kind(data, specs, time_covariates, options)
    return realise(part, _coefficients(part, values, rng), rng)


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
    N_super : int
        For `jolly_seber`, in place of `releases`.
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
    if "occasions" not in design:
        raise SpecError("Give occasions=, as a number or as a list of labels.")
    return draw(family, np.random.default_rng(resolve_seed(seed)), **design).data
