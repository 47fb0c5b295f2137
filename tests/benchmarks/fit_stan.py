"""Fit one workload with Stan. This runs in an environment of its own, which has pystan."""

import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import httpstan.cache
import httpstan.compile
import job as jobs
import numpy as np
import stan
import workloads


def by_time(y):
    return {"K": y.shape[1] - 1, **workloads.totals(y)}


def by_weight(y, weight):
    z, last = workloads.standardised(weight), workloads.first_and_last(y)[1]
    animal, interval = workloads.survivors(y)
    return by_time(y) | {
        "N": len(y),
        "z": z[last.argsort()],
        "gone": np.bincount(last).cumsum()[: y.shape[1] - 1],
        "S": len(animal),
        "interval": interval + 1,
        "z_survivor": z[animal, None],
    }


def with_transients(y, weight):
    once, order = y.sum(axis=1) == 1, workloads.first_and_last(y)[1].argsort()
    own = {"length": workloads.UNEVEN, "once": 1.0 * once[order], "residents": (~once).sum().item()}
    return by_weight(y, weight) | own


def movers(y, weight):
    order = workloads.first_and_last(y > 0)[0].argsort()
    y, z = y[order], workloads.standardised(weight)[order]
    (first, last), later = workloads.first_and_last(y > 0), np.arange(1, y.shape[1])[:, None]
    state = np.vstack([np.ones(3), np.eye(3)])
    return {
        "K": len(later),
        "N": len(y),
        "z": z,
        "marked": (first < later).sum(axis=1),
        "start": state[y[np.arange(len(y)), first]],
        "fits": state[y.T[1:]],
        "missed": 1.0 * (y.T[1:] == 0),
        "gone": 1.0 * (last < later),
        "caught": np.bincount(y.T[1:][first < later])[1:],
    }


def broods(y):
    data = workloads.distinct_broods(y)
    sizes = {"N": len(data["freq"]), "K": y.shape[1] - 1, "M": y.max()}
    return data | sizes | {"code": data["code"] + 1, "period": data["period"] + 1}


def jolly_seber(y):
    return by_time(y) | {"unmarked": np.bincount(y.argmax(axis=1), minlength=y.shape[1])}


def closed(y):
    frequencies = np.bincount(y.sum(axis=1), minlength=y.shape[1] + 1)[1:]
    return {"T": y.shape[1], "caught": y.sum(axis=0), "frequencies": frequencies}


def optimising(arguments, **options):
    """Run stanc with --O1, as CmdStan users can. pystan has no option for it."""
    return subprocess.run([arguments[0], "--O1", *arguments[1:]], **options | {"timeout": 60})


def main():
    job = jobs.receive()
    if job.workload in "CDFG":  # it helps only where the vectors are long
        httpstan.compile.subprocess = SimpleNamespace(**vars(subprocess) | {"run": optimising})
    prepare = {"A": dict, "B": by_time, "C": by_weight, "D": broods, "E": jolly_seber}
    prepare |= {"F": with_transients, "G": movers, "H": closed}
    data = prepare[job.workload](**job.data)
    code = (Path(__file__).parent / "stan" / f"{job.workload}.stan").read_text()
    fits = []
    for chain in range(job.chains):
        model = stan.build(code, data=data, random_seed=chain + 1)
        # A seeded fit would otherwise be read back from an earlier run.
        stored = httpstan.cache.model_directory(model.model_name) / "fits"
        shutil.rmtree(stored, ignore_errors=True)
        fits.append(model.sample(num_chains=1, num_warmup=job.draws, num_samples=job.draws))

    def seconds(phase):
        """By Stan's own clock, which leaves out pystan's polling and parsing."""
        pattern = rf"([\d.e+-]+) seconds \({phase}\)".encode()
        return sum(float(re.search(pattern, fit.stan_outputs[0])[1]) for fit in fits)

    wanted = workloads.QUANTITIES[job.workload] + workloads.FURTHER.get(job.workload, [])
    jobs.send(
        job,
        {x: np.stack([fit[x].T for fit in fits]) for x in wanted},
        sampling=seconds("Total"),
        gradient=seconds("Sampling") / sum(fit["n_leapfrog__"].sum() for fit in fits),
        version=f"pystan {stan.__version__}",
    )


if __name__ == "__main__":
    main()
