"""LOO and WAIC, computed once for each distinct history and weighted by its count."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.errors import FitWarning, SpecError, kept_warnings, listing, warn
from bayes_cmr.hmm.compiled import CompiledModel

#: Draws times rows held at once.
_CHUNK = 10_000_000


def standard_error(values: Array, counts: Array, ddof: int) -> float:
    """That of the sum of values that occur `counts` times.

    ArviZ takes `ddof` 1 for a score and 0 for a difference, and we give the same numbers.
    """
    n, squares = counts.sum(), counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(squares * n / max(n - ddof, 1)))


@dataclass(frozen=True)
class PredictiveScore:
    """The result of `Fit.loo` or `Fit.waic`.

    Attributes
    ----------
    criterion : {"loo", "waic"}
    elpd, se : float
        The expected log predictive density, summed over animals, broods or releases; higher is
        better. And its standard error.
    p : float
        The effective number of parameters.
    n : int
        How many animals, broods or releases there are.
    n_unreliable : int
        How many of them the approximation fails for.
    """

    criterion: str
    elpd: float
    se: float
    p: float
    n: int
    n_unreliable: int
    #: What `by_history` gave.
    values: Array = field(repr=False, compare=False)
    compiled: CompiledModel = field(repr=False, compare=False)

    def __getstate__(self) -> bytes:
        import cloudpickle  # the standard pickle fails on priors that hold a model's variables

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        with kept_warnings():  # they were given when the model was made
            vars(self).update(pickle.loads(state))

    @cached_property
    def pointwise(self) -> pd.DataFrame:
        """A row for each distinct `history`: its `count`, one animal's `elpd`, and `pareto_k`."""
        layout = self.compiled.layout
        examples = np.unique(layout.row, return_index=True)[1]
        frame = pd.DataFrame(self.values.T, columns=["elpd", "p", "pareto_k"])
        frame.insert(0, "count", layout.counts.astype(np.int64))
        frame.insert(0, "history", [self.compiled.describe(row) for row in examples])
        return frame if self.criterion == "loo" else frame.drop(columns="pareto_k")


def _chunks(compiled: CompiledModel, betas: Array) -> Iterator[tuple[slice, Array]]:
    """(rows, draws): the log probabilities, some rows at a time."""
    rows, size = compiled.layout.rows, max(_CHUNK // len(betas), 1)
    for start in range(0, len(rows.context), size):
        own = rows.take(slice(start, start + size))
        likelihood = Likelihood(compiled.chain, own, np.ones(len(own.context)))
        yield slice(start, start + size), np.ascontiguousarray(likelihood.by_row(betas).T)


def by_history(compiled: CompiledModel, betas: Array, criterion: str, efficiency: float) -> Array:
    """(3, distinct rows): elpd, p and Pareto's k. `efficiency` is that of the draws."""
    from arviz_stats.base import array_stats

    if len(betas) < 100:
        raise SpecError(f"{criterion} needs at least 100 draws, and this fit has {len(betas)}.")
    values = np.zeros((3, len(compiled.layout.counts)))
    for rows, logp in _chunks(compiled, betas):
        own, varies = values[:, rows], np.ptp(logp, axis=1) > 1e-12
        own[1] = logp.var(axis=1)
        own[0] = special.logsumexp(logp, axis=1) - np.log(len(betas)) - own[1]
        if criterion == "loo" and varies.any():
            with np.errstate(all="ignore"):
                elpd, k, p = array_stats.loo(logp[varies][:, None], r_eff=efficiency)
            own[:, varies] = elpd, p, k
    return values


def score(compiled: CompiledModel, values: Array, criterion: str, n_draws: int) -> PredictiveScore:
    """Add up the values of `by_history`, and warn of those that cannot be trusted."""
    (elpd, p, k), counts = values, compiled.layout.counts
    if criterion == "loo":
        limit = min(1 - 1 / np.log10(n_draws), 0.7)
        bad, symptom = np.flatnonzero(k > limit), f"Pareto k above {limit:.2f}"
        remedy = "Check those records; if they are right, the model may need a term for them."
    else:
        bad, symptom, remedy = np.flatnonzero(p > 0.4), "a variance above 0.4", "Prefer loo."
    if bad.size:
        worst = bad[np.argsort(-p[bad])[:3]]
        names = [compiled.describe(int((compiled.layout.row == row).argmax())) for row in worst]
        warn(
            f"{criterion} is unreliable for {bad.size} of {len(counts)} distinct histories "
            f"({symptom}), chiefly {listing(names)}. {remedy}",
            FitWarning,
        )
    totals = float(counts @ elpd), standard_error(elpd, counts, 1), float(counts @ p)
    return PredictiveScore(
        criterion, *totals, int(counts.sum()), int(counts[bad].sum()), values, compiled
    )
