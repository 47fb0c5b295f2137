"""Fit one workload with bayes_cmr, as a user would."""

import importlib.metadata
import runpy
import time
from pathlib import Path

import job as jobs
import numpy as np
import pandas as pd
import workloads

import bayes_cmr as cmr


def histories(y, intervals=None, **covariates):
    table = pd.DataFrame(y, columns=[str(t + 1) for t in range(y.shape[1])])
    return cmr.read_histories(table.assign(**covariates), intervals=intervals)


def terns(**_):
    top = runpy.run_path(Path(__file__).parents[2] / "case_studies/tern_models.py")["TOP"]
    return cmr.recruitment(cmr.datasets.roseate_terns_2002(), **top)


def cjs(y):
    return cmr.cjs(histories(y), phi="~ time", p="~ time")


def weighted(y, weight):
    return cmr.cjs(histories(y, weight=weight), phi="~ time + weight", p="~ time")


def broods(y):
    days = np.arange(1, y.shape[1] + 1)
    period = pd.DataFrame({"period": np.where(days <= workloads.EARLY_DAYS, "early", "late")}, days)
    data = cmr.read_broods(np.where(y < 0, np.nan, y))
    return cmr.brood(data, phi="~ period", time_covariates=period)


def jolly_seber(y):
    return cmr.jolly_seber(histories(y))


def with_transients(y, weight):
    data = histories(y, workloads.UNEVEN, weight=weight)
    return cmr.cjs(data, phi="~ time + weight", p="~ time", tau="~ 1")


def movers(y, weight):
    return cmr.multistate(histories(y, weight=weight), phi="~ state + weight")


def closed(y):
    return cmr.closed(histories(y), p="~ time + mixture")


MODELS = {"A": terns, "B": cjs, "C": weighted, "D": broods, "E": jolly_seber}
MODELS |= {"F": with_transients, "G": movers, "H": closed}


def gradient_seconds(model, repeats=7):
    """The median time of one evaluation of the log-likelihood and its gradient."""
    from bayes_cmr.backend.models import part_of

    part = part_of(model)
    points, times = np.tile(part.start, (200, 1)), []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        part.likelihood.totals(points)
        times.append((time.perf_counter() - start) / len(points))
    return float(np.median(times[1:]))


def free_values(draws):
    """The columns of a posterior variable that are neither fixed nor copies of another."""
    values = draws.values.reshape(*draws.shape[:2], -1)
    _, firsts = np.unique(values[0], axis=1, return_index=True)
    return values[..., [k for k in sorted(firsts) if np.ptp(values[..., k]) > 0]]


def weight_effects(coef, weight):
    """Survival by time or state at the mean weight, and the slope per SD."""
    names = [str(name) for name in coef[coef.dims[-1]].values]
    slope = coef.values[..., names.index("weight")]
    level = coef.values[..., names.index("Intercept")] + slope * weight.mean()
    contrasts = coef.values[..., [name.startswith(("time", "state")) for name in names]]
    logit = level[..., None] + np.pad(contrasts, [(0, 0), (0, 0), (1, 0)])
    return {"phi": 1 / (1 + np.exp(-logit)), "slope": slope * weight.std()}


def main():
    job = jobs.receive()
    model = MODELS[job.workload](**job.data)
    size = {"chains": job.chains, "draws": job.draws, "tune": job.draws}
    cmr.fit(model, cores=1, seed=1, progressbar=False, **size)
    finished = time.time()
    # The whole call is timed, once its code is loaded: Stan's clock leaves loading out too.
    posterior = cmr.fit(model, cores=1, seed=1, progressbar=False, **size).idata.posterior
    seconds, weight = time.time() - finished, job.data.get("weight")
    draws = {} if weight is None else weight_effects(posterior["phi_coef"], weight)
    wanted = workloads.QUANTITIES[job.workload] + workloads.FURTHER.get(job.workload, [])
    for name in wanted:
        if name not in draws:
            draws[name] = free_values(posterior[name])
    jobs.send(
        job,
        draws,
        sampling=seconds,
        finished=finished,
        gradient=gradient_seconds(model),
        version=f"bayes_cmr {importlib.metadata.version('bayes_cmr')}",
    )


if __name__ == "__main__":
    main()
