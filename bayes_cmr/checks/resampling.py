"""The nonparametric bootstrap of a maximum-likelihood fit."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.checks import parallel
from bayes_cmr.data import MArray
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.inference.intervals import Estimands, Uncertainty
from bayes_cmr.inference.maximum import MLE, mle
from bayes_cmr.inference.options import resolve_seed, whole_number
from bayes_cmr.inference.surface import Surface
from bayes_cmr.inference.table import Product, Table
from bayes_cmr.limits import one_blas_thread
from bayes_cmr.models.part import Part


def _resample(part: Part, unseen: float, rng: np.random.Generator) -> Any:
    data = part.data
    if isinstance(data, pd.DataFrame):
        released, m, r, z = (data[name].to_numpy(dtype=np.int64) for name in "Rmrz")
        fates = np.column_stack([r, m - r, z, released - m - z])
        drawn = rng.multinomial(released, fates / np.maximum(released, 1)[:, None])
        return data.assign(r=drawn[:, 0], m=drawn[:, 0] + drawn[:, 1], z=drawn[:, 2])
    group = np.zeros(len(data.counts), dtype=int)
    if isinstance(data, MArray):
        group = distinct([data._first, *(x for _, x in data._covariates.items())], len(group))[0]
    counts = data.counts.copy()
    for rows in pd.Series(group).groupby(group).indices.values():
        # In an open population the number caught is itself a matter of chance.
        own = np.append(data.counts[rows], round(unseen))
        counts[rows] = rng.multinomial(own.sum(), own / own.sum())[:-1]
    # Rows that were not drawn stay, with a count of 0, so that the model keeps its cells.
    return data._take(np.arange(len(counts)), counts)


def _replicate(
    part: Part, unseen: float, products: Sequence[Product], seed: tuple[int, int]
) -> Array:
    """The estimates from one resample; NaN for any that it leaves open, as of a group it lacks."""
    other = part.with_data(_resample(part, unseen, np.random.default_rng(seed)))
    surface, table = Surface(other), Table(other.quantities, products)
    reported = Estimands.of_table(table, np.zeros(len(table.fixed), dtype=bool))
    with one_blas_thread():
        theta, converged = surface.summit(thorough=False)
        estimates = Uncertainty(surface, theta, reported, 0).wald(reported)
    if not converged:
        raise SpecError("The search for the maximum did not settle.")
    # A size that has run off is an estimate all the same, and bears on the upper limit.
    open_ = (estimates["note"] == "confounded") & table.probability
    return estimates["estimate"].mask(open_).to_numpy()


def bootstrap(
    model: Any,
    *,
    replicates: int = 500,
    seed: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Standard errors and intervals from refitting resampled data by maximum likelihood.

    Whole broods or animals are resampled, so dependence within them is allowed for. An m-array
    or a cohort table is resampled within each release.

    Parameters
    ----------
    model : pymc.Model or MLE
    replicates : int
    seed : int, optional
        The same seed gives the same table, however the work is split.
    executor : concurrent.futures.Executor, optional
        By default, a process for each core.
    progressbar : bool

    Returns
    -------
    DataFrame
        The MLE's summary, with the bootstrap's `se` and 95% percentile interval, and the number
        of `replicates` that gave an estimate.
    """
    result = model if isinstance(model, MLE) else mle(model)
    seed, n = resolve_seed(seed), whole_number("replicates", replicates, 2)
    part, own, table = result._part, result._quick, result._estimability[result._key].table
    if part.abundance:  # every replicate gets the same likelihood, whatever its strata's sizes
        options = part.options | {"conditional": part.abundance.conditional}
        part = type(part)(part.data, part.specs, part.time_covariates, options)
    total = own["estimate"][table.frame["parameter"] == "N_super"].sum()
    task = partial(_replicate, part, max(total - part.records.n_animals, 0), table.products)
    outcomes = dict(
        parallel.run(task, [(seed, k) for k in range(n)], executor, progressbar, "Bootstrap")
    )
    values = [outcomes[k].value for k in range(n) if outcomes[k].error is None]
    if len(values) < n:
        reason = next(outcomes[k].failure for k in range(n) if outcomes[k].error)
        if len(values) < 2:
            raise SpecError(f"The bootstrap failed. {reason}")
        warn(f"{n - len(values)} of {n} replicates failed, and are left out. {reason}", FitWarning)
    drawn = pd.DataFrame(values)
    spread = pd.DataFrame(
        {"se": drawn.std(), "lower": drawn.quantile(0.025), "upper": drawn.quantile(0.975)}
    )
    spread[own["note"] == "confounded"] = np.nan
    spread.insert(0, "estimate", own["estimate"])
    spread = spread.assign(note=own["note"], replicates=drawn.count())
    return result._joined({result._key: table.frame.join(table.at_least_known(spread))})
