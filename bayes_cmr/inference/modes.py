"""The peaks of a posterior that is apt to have several, and whether the draws do them justice."""

from dataclasses import dataclass

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.optimise import Batch, Problem

_STARTS = 12
#: A peak whose log density is within this of the highest may hold a good part of the posterior.
_CONTENDS = 2.5


@dataclass(frozen=True)
class Modes:
    """Coefficients at the highest peak, at others just as high, and at lower ones that contend."""

    best: Array
    twins: Array
    rivals: Array


def climb_widely(density: Batch, start: Array) -> tuple[Array, Array]:
    """The peak that each of several starts reaches, and its height."""
    starts = start + np.random.default_rng(0).normal(size=(_STARTS, len(start)))
    peaks = np.array([Problem(density).climb(x, 0, 1e-6)[0] for x in starts])
    return peaks, np.nan_to_num(density(peaks)[0], nan=-np.inf, neginf=-np.inf)


def _standard(compiled: CompiledModel, betas: Array) -> Array:
    return np.linalg.solve(compiled.standard[1], betas.T).T


def sort_out(compiled: CompiledModel, betas: Array, heights: Array) -> tuple[int, Modes]:
    """Which peak to sample from, and the others that matter."""
    betas, gaps = compiled.ordered(betas), heights.max() - heights
    is_tie = gaps < 1e-3
    best = np.flatnonzero(is_tie)[compiled.lowest_first(betas[is_tie])]
    differs = np.abs(_standard(compiled, betas - betas[best])).max(axis=1) > 0.2
    rivals = differs & ~is_tie & (gaps < _CONTENDS)
    return best, Modes(betas[best], betas[differs & is_tie], betas[rivals])


def doubts(compiled: CompiledModel, modes: Modes, draws: Array) -> list[str]:
    """Whether the draws, (draws, coefficients), mix swapped labels or miss a peak."""
    found = []
    points = _standard(compiled, draws)
    peaks = _standard(compiled, np.vstack([modes.best, modes.twins]))
    distances = np.array([((points - peak) ** 2).sum(axis=1) for peak in peaks])
    swapped = (distances[1:].min(axis=0, initial=np.inf) < distances[0] - 1e-3).mean()
    if swapped > 0.05:
        found.append(
            f"Some states of this model can swap their labels, and in {swapped:.0%} of the draws "
            "they seem to have, so their summaries are blends. Tell them apart by a fixed value "
            "or a prior; or if they are classes kept for life, use `mixture`, which is ordered."
        )
    if ((modes.rivals < draws.min(axis=0)) | (modes.rivals > draws.max(axis=0))).any():
        found.append(
            "The posterior has another peak, nearly as high, that the chains never visited. The "
            "intervals are therefore too narrow: compare those of mle, or simplify the model."
        )
    return found
