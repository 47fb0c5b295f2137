"""Exact expected counts in the cells of the m-array, for Pearson's statistic."""

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.checks.samples import OLD, Strata
from bayes_cmr.data.cohorts import FATES, fate_of
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel


def _probability(compiled: CompiledModel, beta: Array, contexts: Array, codes: Array) -> Array:
    return compiled.likelihood_of(contexts, codes).unconditional(beta)[0, : len(codes)]


def _fates(compiled: CompiledModel, strata: Strata, beta: Array) -> pd.DataFrame:
    layout, fates = compiled.layout, np.array(list(FATES.values()), dtype=np.int8)
    if compiled.records.lost.any() or not layout.surveyed.all():
        raise SpecError("Pearson's test of cohorts allows no losses or dots. Use Fit.gof().")
    context, fate = np.divmod(np.arange(4 * len(layout.first)), 4)
    observed = np.bincount(
        layout.context * 4 + fate_of(layout.coded), compiled.records.counts, len(context)
    )
    expected = np.exp(_probability(compiled, beta, context, fates[fate]))
    return pd.DataFrame(
        {
            "group": np.array(strata.names)[strata.group[context]],
            "cell": np.array(list(FATES))[fate],
            "observed": observed,
            "expected": expected * np.bincount(context, observed)[context],
        }
    )


def _recaptures(compiled: CompiledModel, strata: Strata, beta: Array) -> pd.DataFrame:
    """Each release adds the chance of each next capture, given the history up to it."""
    layout, labels = compiled.layout, compiled.records.occasions
    width, states = len(labels), strata.n_symbols
    row, release, recapture, first = strata.releases(layout.coded)
    occasion, context = np.arange(width), layout.context[row]
    past = np.where(occasion <= release[:, None], layout.coded[row], -1).astype(np.int8)
    number, example = distinct([context, *past.T], len(row))
    anywhere = bool(compiled.family.checklist.death)  # the dead are found without a survey
    later = (occasion > release[example, None]) & (layout.surveyed[context[example]] | anywhere)
    start, when, state = np.nonzero(np.repeat(later[:, :, None], states, axis=2))
    gap = (occasion > release[example[start], None]) & (occasion <= when[:, None])
    codes = np.where(gap, 0, past[example[start]]).astype(np.int8)
    codes[np.arange(len(start)), when] = state + 1
    given = _probability(compiled, beta, context[example], past[example])
    chance = np.zeros((len(example), width * states + 1))
    chance[start, when * states + state] = np.exp(
        _probability(compiled, beta, context[example[start]], codes) - given[start]
    )
    chance[:, -1] = 1 - chance.sum(axis=1)

    stratum, names = strata.group, strata.names
    kind = np.where(first, strata.kind[context], OLD)
    origin, counts = layout.coded[row, release], compiled.records.counts[row]
    group, leader = distinct([stratum[context], kind, release, origin], len(row))
    observed, expected = np.zeros((2, len(leader), chance.shape[1]))
    target = layout.coded[row, np.minimum(recapture, width - 1)] - 1
    np.add.at(
        observed, (group, np.where(recapture < width, recapture * states + target, -1)), counts
    )
    np.add.at(expected, group, counts[:, None] * chance[number])
    places = [f" in {x}" if states > 1 else "" for x in layout.events.labels[1:]]
    cells = [f"{label}{place}" for label in labels for place in places[:states]]
    groups = [
        f"{names[stratum[context[k]]]} {('', 'new ', 'young ')[kind[k]]}released "
        f"{labels[release[k]]}{places[origin[k] - 1]}".strip()
        for k in leader
    ]
    return pd.DataFrame(
        {
            "group": np.repeat(groups, chance.shape[1]),
            "cell": [*cells, "never"] * len(groups),
            "observed": observed.ravel(),
            "expected": expected.ravel(),
        }
    )


def pearson_cells(compiled: CompiledModel, beta: Array) -> pd.DataFrame:
    """Observed and expected counts: a multinomial for each `group`, with `cell`s in time order."""
    tables = {"recaptures": _recaptures, "recoveries": _recaptures, "fates": _fates}
    if (tabulate := tables.get(compiled.family.checklist.table)) is None:
        raise SpecError(
            "Brood counts and known fates have no m-array, and the same individuals count again "
            "each day, so Pearson's statistic has no known distribution. Use Fit.gof()."
        )
    cells = tabulate(compiled, Strata(compiled), beta)
    return cells.groupby(["group", "cell"], sort=False, as_index=False).sum()
