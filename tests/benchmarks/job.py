"""What passes between run.py and the process that fits one workload. Needs only NumPy."""

import json
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np


def receive():
    """The ``workload``, ``chains``, ``draws``, ``data`` and working ``folder`` of this process."""
    folder = Path(sys.argv[1])
    with np.load(folder / "data.npz") as arrays:
        data = dict(arrays)
    settings = json.loads((folder / "job.json").read_text())
    return SimpleNamespace(folder=folder, data=data, **settings)


def send(job, draws, *, sampling, version, finished=None, gradient=None):
    """Hand back draws of shape (chain, draw, ...), and seconds of sampling, warm-up included."""
    result = {
        "finished": finished or time.time(),
        "sampling": sampling,
        "gradient": gradient,
        "version": version,
    }
    np.savez(job.folder / "draws.npz", **draws)
    (job.folder / "result.json").write_text(json.dumps(result))
