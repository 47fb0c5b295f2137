"""The nonparametric bootstrap of a maximum-likelihood fit."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct, ratio
from bayes_cmr.data import MArray
from bayes_cmr.data.cohorts import fate_counts, with_fates
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.intervals import Estimands, Uncertainty
from bayes_cmr.inference.options import resolve_seed, whole_number
from bayes_cmr.inference.reported import Product, Reported
from bayes_cmr.inference.surface import Surface
from bayes_cmr.limits import one_blas_thread
from bayes_cmr.planning import parallel
from bayes_cmr.results.mle import MLE, mle
from bayes_cmr.results.parts import joined


def _resample(compiled: CompiledModel, unseen: float, rng: np.random.Generator) -> Any:
    data = compiled.specification.data
    if isinstance(data, pd.DataFrame):
        fates = fate_counts(data)
        released = fates.sum(axis=1)
        return with_fates(data, rng.multinomial(released, ratio(fates, released[:, None])))
    group = np.zeros(len(data.counts), dtype=int)
    if isinstance(data, MArray):
        group = distinct(
            [data.first_capture, *(x for _, x in data.covariates.items())], len(group)
        )[0]
    counts = data.counts.copy()
    for rows in pd.Series(group).groupby(group).indices.values():
        # In an open population the number caught is itself a matter of chance.
        own = np.append(data.counts[rows], round(unseen))
        counts[rows] = rng.multinomial(own.sum(), own / own.sum())[:-1]
    # Rows that were not drawn stay, with a count of 0, so that the model keeps its cells.
    return data.take(np.arange(len(counts)), counts)


def _replicate(
    compiled: CompiledModel,
    near: Array,
    unseen: float,
    products: Sequence[Product],
    seed: tuple[int, int],
) -> Array:
    """The estimates from one resample; NaN for any that it leaves open, as of a group it lacks."""
    rng = np.random.default_rng(seed)
    other = compiled.changed(_resample(compiled, unseen, rng))
    surface, table = Surface(other), Reported(other.quantities, products)
    reported = Estimands.of_table(table, np.zeros(len(table.fixed), dtype=bool))
    with one_blas_thread():
        theta, converged = surface.summit(thorough=False, near=near)
        estimates = Uncertainty(surface, theta, reported, 0).wald(reported)
    if not converged:
        raise SpecError("The search for the maximum did not settle.")
    if (abundance := compiled.abundance) and not abundance.population.total:
        # Resampling changes how many are there in each period. So take the real catches, with the
        # resample's detection, and add the error of chance capture.
        ((name, sizes),) = abundance.split(abundance.expected(theta)).items()
        errors = rng.normal(0, np.sqrt(abundance.sampling_variance(theta)[name]))
        estimates.loc[table.frame["parameter"] == name, "estimate"] = sizes + errors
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
    compiled, own = result.maximum.compiled, result.maximum.quick
    table, total = result.maximum.estimability.table, 0.0
    if (abundance := compiled.abundance) and abundance.population.total:
        total = own["estimate"][table.frame["parameter"] == abundance.population.total].sum()
        # Every replicate gets the same likelihood, whatever its strata's sizes.
        compiled = compiled.changed(conditional=abundance.conditional)
    unseen = max(total - compiled.records.n_animals, 0)
    task = partial(_replicate, compiled, result.maximum.theta, unseen, table.products)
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
    return joined(
        result.parts, dict.fromkeys(result.parts, table.frame.join(table.at_least_known(spread)))
    )
