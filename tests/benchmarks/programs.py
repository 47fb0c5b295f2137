"""Installing the peers, and running one program on one workload in a process of its own."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayes_cmr_bench"
STAN_PYTHON = CACHE / "stan-venv" / "bin" / "python"
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)


class Failed(Exception):
    """A program could not be installed or run. The message says what to do."""


def require(program):
    """Install Stan, apart from the package's own environment, or say how to get what is missing."""
    if program == "jags" and not shutil.which("jags"):
        raise Failed("Install JAGS with `sudo apt-get install jags` or `brew install jags`.")
    done = STAN_PYTHON.parents[1] / "installed"
    if program != "stan" or done.exists():
        return
    if not shutil.which("c++"):
        raise Failed("Stan needs a C++ compiler: `sudo apt-get install g++`.")
    print(f"Installing pystan in {done.parent}", file=sys.stderr)
    for command in (
        [sys.executable, "-m", "venv", str(done.parent)],
        [str(STAN_PYTHON), "-m", "pip", "install", "--quiet", "pystan>=3.14,<4"],
    ):
        if subprocess.run(command).returncode:
            raise Failed(f"`{' '.join(command)}` failed. pystan needs Linux or macOS.")
    done.touch()


def caches_in(folder):
    """The environment that sends every program's compiled code to `folder`."""
    return {
        "XDG_CACHE_HOME": str(folder),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}",
    }


def launch(command, environment, *, pin):
    """Run a command, on one core if `pin` and the system allows it, and return what it printed."""

    def one_core():
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    process = subprocess.run(
        [str(word) for word in command],
        env=os.environ | environment,
        preexec_fn=one_core if pin and hasattr(os, "sched_setaffinity") else None,
        capture_output=True,
        text=True,
    )
    if process.returncode:
        raise Failed(f"Exit status {process.returncode}:\n{process.stderr[-2000:]}")
    return process.stdout


def _fingerprint(program, workload):
    """Changes when the code that a program compiles may have changed."""
    files = [HERE / f"fit_{program}.py", *HERE.glob(f"{program}/{workload}.*")]
    if program == "ours":
        files += sorted((HERE.parents[1] / "bayes_cmr").rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def run(program, workload, data, *, chains, draws, cold):
    """Fit a workload. Returns the timings, and the draws of each quantity.

    ``setup`` is all the time outside sampling in a process with empty caches. Compiled code is
    kept, with that time, until its source changes or `cold` is set.
    """
    require(program)
    cache, source = CACHE / f"{program}-{workload}", _fingerprint(program, workload)
    record = cache / "cold.json"
    earlier = json.loads(record.read_text()) if record.exists() else {}
    cold = cold or program == "jags" or earlier.get("source") != source
    if cold:
        shutil.rmtree(cache, ignore_errors=True)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder, settings = Path(name), {"workload": workload, "chains": chains, "draws": draws}
        np.savez(folder / "data.npz", **data)
        (folder / "job.json").write_text(json.dumps(settings))
        python = STAN_PYTHON if program == "stan" else sys.executable
        started = time.time()
        # Stan runs one chain at a time in one thread. Pinning would charge it for pystan's server.
        launch(
            [python, HERE / f"fit_{program}.py", folder],
            ONE_THREAD | caches_in(cache),
            pin=program != "stan",
        )
        result = json.loads((folder / "result.json").read_text())
        with np.load(folder / "draws.npz") as arrays:
            values = {key: x.reshape(chains, draws, -1) for key, x in arrays.items()}
    if cold:
        earlier = {"source": source, "setup": result["finished"] - started - result["sampling"]}
        record.write_text(json.dumps(earlier))
    del result["finished"]
    return settings | result | {"program": program, "setup": earlier["setup"], "cold": cold}, values
