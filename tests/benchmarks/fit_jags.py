"""Fit one workload with JAGS, through its command line. Known states are given as data."""

import re
import shutil
import subprocess
from pathlib import Path

import job as jobs
import numpy as np
import workloads

AUGMENTED = 1.5


def terns(young, fresh, marked):
    rows = [
        (kind, release, end)
        for kind, m in enumerate([marked, fresh, young[:8]])
        for (release, end), count in np.ndenumerate(m)
        for _ in range(count)
    ]
    kind, release, end = np.array(rows).T
    t, is_young = np.arange(10), kind == 2
    followed = (t >= (release + 2 * is_young)[:, None]) & (t <= end[:, None])
    returned = (end < 10)[:, None]
    data = {
        "n": len(rows),
        "n_adults": (~is_young).sum(),
        "first": release + 1,
        "last": np.minimum(end, 9) + 1,
        "fresh": kind == 1,
        "y": np.where(followed, t == end[:, None], np.nan),
        "z": np.where(followed & returned, 1, np.nan),
    }
    inits = {"z": np.where(followed & ~returned, 0, np.nan), "wait": np.where(is_young, 1, np.nan)}
    return data, inits


def broods(y):
    least = np.maximum.accumulate(y[:, ::-1], axis=1)[:, ::-1].clip(0)
    known = least == y[:, :1]
    brood, day = np.nonzero(y[:, 1:] >= 0)
    data = {
        "n": len(y),
        "K": y.shape[1] - 1,
        "period": workloads.distinct_broods(y)["period"] + 1,
        "z": np.where(known, least, np.nan),
        "count": y[brood, day + 1],
        "brood": brood + 1,
        "day": day + 2,
    }
    return data, {"z": np.where(known, np.nan, least)}


def jolly_seber(y):
    n, width = y.shape
    size, t = int(AUGMENTED * n), np.arange(width)
    first, last = workloads.first_and_last(y)
    known, real = np.zeros((size, width), dtype=bool), np.arange(size) < n
    known[:n] = (first[:, None] <= t) & (t <= last[:, None])
    guess = ~real[:, None] & (t == np.arange(size)[:, None] % width)
    data = {
        "M": size,
        "T": width,
        "y": np.pad(y, [(0, size - n), (0, 0)]),
        "z": np.where(known, 1, np.nan),
        "w": np.where(real, 1, np.nan),
    }
    inits = {"z": np.where(known, np.nan, guess), "w": np.where(real, np.nan, np.arange(size) % 2)}
    return data, inits | {"psi": 0.8}


def dump(values):
    """Arrays as R's dump() writes them."""
    lines = []
    for name, value in values.items():
        array = np.array(value, dtype=float)
        text = "c(" + ",".join("NA" if x != x else f"{x:g}" for x in array.ravel("F")) + ")"
        if array.ndim > 1:
            text = f"structure({text}, .Dim=c{array.shape})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def run_chain(job, inits, seed):
    """The draws of each quantity, the seconds of updating, and JAGS's version."""
    folder, names = job.folder, workloads.QUANTITIES[job.workload]
    generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n'
    (folder / "inits.R").write_text(dump(inits) + generator)
    script = [
        'model in "model.bug"',
        'data in "data.R"',
        "compile, nchains(1)",
        'parameters in "inits.R"',
        "initialize",
        'samplers to "before.txt"',  # JAGS has no clock, so the times of its files serve
        f"update {job.draws}",
        *(f"monitor {name}" for name in names),
        f"update {job.draws}",
        "coda *",
        "exit\n",
    ]
    (folder / "script.jags").write_text("\n".join(script))
    jags = subprocess.run(["jags", "script.jags"], cwd=folder, capture_output=True, text=True)
    if jags.returncode:
        raise RuntimeError(f"JAGS failed:\n{jags.stdout}{jags.stderr}")
    start, end = ((folder / name).stat().st_mtime for name in ("before.txt", "CODAindex.txt"))
    values = np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(-1, job.draws).T
    index = (folder / "CODAindex.txt").read_text().splitlines()
    columns = np.array([re.match(r"\w+", line)[0] for line in index])
    draws = {name: values[:, columns == name] for name in names}
    if "N_super" in draws and draws["N_super"].max() >= AUGMENTED * len(job.data["y"]):
        raise RuntimeError("N_super reached the size of the augmented data: raise AUGMENTED.")
    return draws, end - start, re.search(r"JAGS [\d.]+", jags.stdout)[0]


def main():
    job = jobs.receive()
    data, inits = {"A": terns, "D": broods, "E": jolly_seber}[job.workload](**job.data)
    shutil.copy(Path(__file__).parent / "jags" / f"{job.workload}.bug", job.folder / "model.bug")
    (job.folder / "data.R").write_text(dump(data))
    runs = [run_chain(job, inits, seed + 1) for seed in range(job.chains)]
    chains, seconds, versions = zip(*runs, strict=True)
    draws = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    jobs.send(job, draws, sampling=sum(seconds), version=versions[0])


if __name__ == "__main__":
    main()
