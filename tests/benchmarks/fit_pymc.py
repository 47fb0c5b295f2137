"""Fit one workload with a hand-written PyMC model: a scan over occasions, sampled by nutpie."""

import time
from math import comb

import job as jobs
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import workloads


def scan(step, sequences, initial, *constants, backwards=False):
    return pytensor.scan(
        step,
        sequences=[pt.as_tensor(x) for x in sequences],
        outputs_info=initial,
        non_sequences=list(constants),
        go_backwards=backwards,
        return_updates=False,
    )


def uniform(name, *shape):
    return pm.Uniform(name, 0, 1, shape=shape)


def by_time(intervals):
    """Uniform phi and p, in coordinates that straighten the ridge of the last pair."""
    product, share = uniform("product"), uniform("share")
    pm.Potential("jacobian", pt.log(-pt.log(product)))
    return (
        pm.Deterministic(name, pt.concatenate([uniform(f"{name}_free", intervals - 1), last[None]]))
        for name, last in [("phi", product**share), ("p", product ** (1 - share))]
    )


def recaptures(y, phi, p):
    """The CJS log-likelihood, from the totals of the m-array."""
    caught, missed, never = workloads.totals(y).values()
    chi = scan(lambda f, q, chi: 1 - f * (1 - (1 - q) * chi), [phi, p], pt.ones(()), backwards=True)
    known = (caught + missed) * pt.log(phi) + caught * pt.log(p) + missed * pt.log1p(-p)
    return pt.sum(known + never * pt.log(chi[::-1]))


def terns(young, fresh, marked):
    phi_young, phi, p_missed = uniform("phi_young", 8), uniform("phi", 10), uniform("p_missed")
    resident = pt.concatenate([[1.0], 1 - uniform("tau", 9)])
    p, alpha = pt.concatenate([uniform("p", 9), [1.0]]), uniform("alpha", 2)

    def step(released, phi, p, unseen, p_missed):
        found = phi * (released * p + unseen * p_missed)
        return phi * (released + unseen) - found, found

    adults = scan(step, [np.eye(10), phi, p], [pt.zeros(10), None], p_missed)[1].T
    start = pt.stack([alpha[0], (1 - alpha[0]) * alpha[1], (1 - alpha[0]) * (1 - alpha[1])])
    unseen = scan(
        lambda new, old, q: old * q + new,
        [pt.concatenate([start, np.zeros(5)])],
        pt.zeros(()),
        1 - p_missed,
    )
    lag = np.arange(10) - np.arange(8)[:, None] - 2
    log_alive = pt.cumsum(pt.log(phi))
    alive = phi_young[:, None] * pt.exp(log_alive - log_alive[2:, None])
    chicks = (lag >= 0) * alive * unseen[lag.clip(0)] * p_missed
    total = 0
    for m, cells in [(marked, adults), (fresh, adults * resident[:, None]), (young[:8], chicks)]:
        used = np.nonzero(m[:, :-1])
        total += pt.sum(m[used] * pt.log(cells[used]))
        total += pt.sum(m[:, -1] * pt.log1p(-cells.sum(axis=1)))
    return total


def cjs(y):
    return recaptures(y, *by_time(y.shape[1] - 1))


def weighted(y, weight):
    intervals = y.shape[1] - 1
    (phi, p), slope = by_time(intervals), pm.Normal("slope")
    a, z, last = pm.math.logit(phi), workloads.standardised(weight), workloads.first_and_last(y)[1]
    (animal, interval), counts = workloads.survivors(y), workloads.totals(y)
    gone = last < intervals

    def step(a, p, after_last, seen, shift):
        return pt.switch(after_last, pt.sigmoid(a + shift) * (p + (1 - p) * seen), seen)

    after_last = np.arange(intervals)[:, None] >= last[gone]
    seen = scan(step, [a, p, after_last], pt.zeros(gone.sum()), slope * z[gone], backwards=True)
    return (
        pt.sum(pt.log(pt.sigmoid(a[interval] + slope * z[animal])))
        + pt.sum(counts["caught"] * pt.log(p) + counts["missed"] * pt.log1p(-p))
        + pt.sum(pt.log1p(-seen[-1]))
    )


def broods(y):
    data, size = workloads.distinct_broods(y), y.max() + 1
    n, k = np.indices((size, size))

    def thinning(chance):
        return np.vectorize(comb)(n, k) * chance**k * (1 - chance) ** (n - k).clip(0)

    survive = thinning(uniform("phi", 2)[:, None, None])
    detect = pt.concatenate([thinning(uniform("p")).T, np.ones((1, size))])
    forward = scan(
        lambda move, see, forward: pt.dot(forward, move) * see,
        [survive[data["period"]], detect[data["code"]]],
        pt.as_tensor(data["start"]),
    )
    return pt.sum(data["freq"] * pt.log(forward[-1].sum(axis=1)))


def jolly_seber(y):
    width = y.shape[1]
    phi, p, shares = uniform("phi"), uniform("p"), pm.Dirichlet("shares", np.ones(width))
    first = p * scan(lambda new, old, stay: old * stay + new, [shares], pt.zeros(()), phi * (1 - p))
    pm.Deterministic("entry", shares[1:])
    pm.Deterministic("ever", first.sum())
    unmarked = np.bincount(y.argmax(axis=1), minlength=width)
    later = recaptures(y, phi * np.ones(width - 1), p * np.ones(width - 1))
    return pt.sum(unmarked * pt.log(first / first.sum())) + later


def main():
    job = jobs.receive()
    loglik = {"A": terns, "B": cjs, "C": weighted, "D": broods, "E": jolly_seber}[job.workload]
    with pm.Model() as model:
        pm.Potential("loglik", loglik(**job.data))
    compiled = nutpie.compile_pymc_model(model, backend="numba")
    start = time.perf_counter()
    # Waiting on the inner sampler leaves the conversion to xarray out of the time.
    options = {"chains": job.chains, "cores": 1, "seed": 1, "progress_bar": False}
    sampler = nutpie.sample(compiled, draws=job.draws, tune=job.draws, blocking=False, **options)
    sampler._sampler.wait(None)
    sampling = time.perf_counter() - start
    trace = sampler.wait()
    draws = {name: values.values for name, values in trace["posterior"].items()}
    if "ever" in draws:
        n = len(job.data["y"])
        draws["N_super"] = n + np.random.default_rng(1).negative_binomial(n, draws["ever"])
    steps = sum(trace[group]["n_steps"].sum() for group in ("sample_stats", "warmup_sample_stats"))
    jobs.send(
        job,
        {name: draws[name] for name in workloads.QUANTITIES[job.workload]},
        sampling=sampling,
        gradient=sampling / int(steps),
        version=f"PyMC {pm.__version__}, nutpie {nutpie.__version__}",
    )


if __name__ == "__main__":
    main()
