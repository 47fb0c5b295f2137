"""The package's own targets of time and memory. Each measurement has a process of its own."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import programs
import workloads


def gradients():
    import fit_ours

    def costs(build, sizes, **options):
        """The sizes take turns, so that a change in the machine's speed falls on both."""
        models = [build(**workloads.cjs(n, **options)) for n in sizes]
        rounds = [[fit_ours.gradient_seconds(model) for model in models] for _ in range(5)]
        return [1e6 * min(times) for times in zip(*rounds, strict=True)]

    few, many = costs(fit_ours.cjs, (10_000, 1_000_000))
    small, large = costs(fit_ours.weighted, (10_000, 100_000), slope=0.5)
    return [
        ("gradient by time, 10,000 animals (us)", few, None),
        ("gradient by time, 1,000,000 animals (us)", many, None),
        ("  their ratio", many / few, 1.5),
        ("gradient with weight, 10,000 animals (us)", small, None),
        ("gradient with weight, 100,000 animals (us)", large, None),
        ("  their ratio (linear: 10)", large / small, None),
    ]


def kernels():
    """Each model's gradient by the path that it takes, against the general kernel."""
    from dataclasses import replace

    import fit_ours
    import numpy as np

    import bayes_cmr as cmr
    from bayes_cmr.backend.models import part_of
    from bayes_cmr.engine.likelihood import Likelihood

    plain, moving = (
        fit_ours.histories(**x) for x in (workloads.MAKE["C"](), workloads.movers(5_000, 20))
    )
    changing = replace(
        plain, varying={"mass": np.random.default_rng(1).normal(size=plain.codes.shape)}
    )
    usual = {"phi": "~ time + weight", "p": "~ time"}
    models = {
        "C": cmr.cjs(plain, **usual),
        "tau": cmr.cjs(plain, **usual, tau="~ 1"),
        "time * weight": cmr.cjs(plain, **usual | {"phi": "~ time * weight"}),
        "seen_last": cmr.cjs(plain, **usual | {"p": "~ time + seen_last"}),
        "a changing covariate": cmr.cjs(changing, **usual | {"phi": "~ time + mass"}),
        "unequal intervals": cmr.cjs(replace(plain, intervals=tuple(workloads.UNEVEN)), **usual),
        "jolly_seber": cmr.jolly_seber(plain, **usual),
        "three states": cmr.multistate(moving, **usual),
        "(1 | animal) in p": cmr.cjs(plain, **usual | {"p": "~ time + (1 | animal)"}),
    }

    def microseconds(likelihood, beta):
        start = time.perf_counter()
        likelihood.totals(np.tile(beta, (3, 1)))
        return (time.perf_counter() - start) / 3e-6

    rows = []
    for name, part in ((name.replace("|", "\\|"), part_of(x)) for name, x in models.items()):
        pair = part.likelihood, Likelihood(part.chain, part.layout.rows, part.layout.counts)
        ours, general = np.min(
            [[microseconds(x, part.start) for x in pair] for _ in range(9)], axis=0
        )
        rows.append((f"gradient on 5,000 x 20, {name} (us)", ours, None))
        rows.append(("  its share of the general kernel's time", ours / general, 0.25))
    return rows


def gof():
    import fit_ours

    import bayes_cmr as cmr

    def seconds(n):
        model, start = fit_ours.cjs(**workloads.cjs(n, 15)), time.perf_counter()
        fit = cmr.fit(model, seed=1, progressbar=False)
        fitted = time.perf_counter()
        fit.gof()
        return fitted - start, time.perf_counter() - fitted

    _, (_, few), (fit, many), (_, most) = map(seconds, (1_000, 10_000, 100_000, 1_000_000))
    return [
        ("gof on 10,000 x 15 (s)", few, None),
        ("gof on 100,000 x 15 (s)", many, None),
        ("  against its fit", many / fit, 10),
        ("gof on 1,000,000 x 15 (s)", most, None),
    ]


def memory():
    import resource

    import fit_ours

    import bayes_cmr as cmr

    # Tuning is cut short to save time. The draws kept are the default 4 x 1,000.
    model = fit_ours.weighted(**workloads.cjs(100_000, slope=0.5))
    cmr.fit(model, tune=150, seed=1, progressbar=False).summary()
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return [("peak memory, fit and summary of 100,000 x 20 with weight (GB)", peak / 1e9, 2)]


def mle():
    import fit_ours

    import bayes_cmr as cmr

    model = fit_ours.cjs(**workloads.MAKE["B"]())
    start = time.perf_counter()
    cmr.mle(model).summary()
    return [("mle with SEs on B, first call of a process (s)", time.perf_counter() - start, 2)]


def terns():
    import fit_ours

    import bayes_cmr as cmr

    fit = cmr.fit(fit_ours.terns(), seed=1, progressbar=False)
    elapsed = time.time() - float(os.environ["BENCH_STARTED"])
    start = time.perf_counter()
    other = cmr.recruitment(cmr.datasets.roseate_terns_2002(), first_age=3, full_age=6)
    fit = cmr.fit(other, seed=1, progressbar=False)
    outside = time.perf_counter() - start - fit.idata.posterior.attrs["sampling_time"]
    return [
        ("new process to the tern posterior, warm caches (s)", elapsed, 15),
        ("second model, all its time outside sampling (s)", outside, 4),
    ]


MEASUREMENTS = {each.__name__: each for each in (terns, gradients, kernels, gof, mle, memory)}


def measure(names):
    """Yield rows of label, value and the most allowed. All but the gradients use every core."""
    with tempfile.TemporaryDirectory() as folder:

        def child(name):
            environment = programs.caches_in(Path(folder)) | {"BENCH_STARTED": str(time.time())}
            command = [sys.executable, __file__, name]
            printed = programs.launch(command, environment, pin=name in ("gradients", "kernels"))
            return json.loads(printed.splitlines()[-1])

        for name in (name for name in MEASUREMENTS if name in names):
            if name == "terns":
                yield "new process to the tern posterior, empty caches (s)", child(name)[0][1], None
            elif name == "mle":
                child(name)  # to fill the caches
            yield from child(name)


if __name__ == "__main__":
    print(json.dumps(MEASUREMENTS[sys.argv[1]]()))
