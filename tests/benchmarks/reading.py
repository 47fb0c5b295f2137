"""Time and peak memory of reading, at 100,000 and 1,000,000 rows.

Run as ``python tests/benchmarks/reading.py``. Each file is read in a new process. The time leaves
out imports; the memory is the peak of the whole process, imports included.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_cmr.readers import read_captures, read_histories

YEARS = list(range(1991, 2021))
READERS = {
    "captures_by_year.csv": read_captures,
    "captures_by_date.csv": lambda path: read_captures(path, occasions=YEARS),
    "captures.xlsx": read_captures,
    "histories.inp": lambda path: read_histories(
        path, groups={"sex": ["M", "F"]}, covariates=["mass"]
    ),
    "histories_wide.csv": read_histories,
}


def write_files(folder, rows):
    """Simulate `rows` captures of a third as many animals, and `rows` histories."""
    rng = np.random.default_rng(1)
    animal = rng.integers(rows // 3, size=rows)
    year = rng.choice(YEARS, size=rows)
    mass = rng.normal(50, 5, rows).round(1)
    captures = pd.DataFrame({"band": [f"B{k:07}" for k in animal], "year": year})
    captures = captures.assign(sex=np.where(animal % 2, "M", "F"), mass=mass)
    captures.to_csv(folder / "captures_by_year.csv", index=False)
    captures.to_excel(folder / "captures.xlsx", index=False)
    days = (year - 1970).astype("datetime64[Y]") + rng.integers(365, size=rows).astype("m8[D]")
    dates = pd.Series(days).dt.strftime("%d/%m/%Y")
    captures.drop(columns="year").assign(date=dates).to_csv(
        folder / "captures_by_date.csv", index=False
    )
    seen = (rng.random((rows, len(YEARS))) < 0.2).astype(np.uint8)
    seen[np.arange(rows), year - YEARS[0]] = 1
    pd.DataFrame(seen, columns=YEARS).assign(mass=mass).to_csv(
        folder / "histories_wide.csv", index=False
    )
    with (folder / "histories.inp").open("w") as file:
        for k, history in enumerate(seen + ord("0")):
            file.write(f"{history.tobytes().decode()} {k % 2} {1 - k % 2} {mass[k]};\n")


def peak_megabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss also counts the process that started this one
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(path):
    """Read one file, and print its cells of the table."""
    warnings.simplefilter("ignore")
    start, cpu = time.perf_counter(), time.process_time()
    READERS[path.name](path)
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"{wall:.1f} | {cpu:.1f} | {peak_megabytes():.0f} |")


def main():
    print("| File | Rows | Seconds | CPU seconds | Peak MB |\n|---|---|---|---|---|")
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), rows)
            for name in READERS:
                print(f"| {name} | {rows:,} | ", end="", flush=True)
                subprocess.run([sys.executable, __file__, Path(folder, name)], check=True)


if __name__ == "__main__":
    measure(Path(sys.argv[1])) if len(sys.argv) > 1 else main()
