"""Large studies are read, and absurd sizes are refused before anything is allocated."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from bayes_cmr.errors import DataError
from bayes_cmr.readers import read_broods, read_captures, read_histories, read_marray

TWO_CAPTURES = pd.DataFrame({"id": ["A", "A"], "year": [1, 2]})
TOO_LARGE = {
    "frequency": lambda: read_histories(["101 1000000000000;"]),
    "frequency past any integer": lambda: read_histories(["101 1e300;", "110 -1e300;"]),
    "history": lambda: read_histories(["10" * 2500 + "1"]),
    "labels": lambda: read_histories(["101"], occasions=range(10**12), pad=True),
    "rows": lambda: read_histories(np.broadcast_to(1, (10**9, 5))),
    "columns": lambda: read_histories(np.broadcast_to(1, (5, 10**9))),
    "columns of a file": lambda: read_histories(io.StringIO("1," * 30_000)),
    "states": lambda: read_captures({"id": range(40), "year": range(40)}, state="year"),
    "declared occasions": lambda: read_captures(TWO_CAPTURES, occasions=range(10**10)),
    "distinct times": lambda: read_captures({"id": range(3000), "time": range(3000)}),
    "brood": lambda: read_captures(TWO_CAPTURES.assign(n=[10**12, 1]), count="n"),
    "releases": lambda: read_marray({"release": [1], "released": [10**12], "2": [1]}),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_refused_without_allocating(case):
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="limit"):
            TOO_LARGE[case]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_sizes_within_the_limits():
    assert read_histories(["101 5000000;"]).n_animals == 5_000_000
    assert len(read_histories(["1" * 1000, "01" * 500]).occasions) == 1000
    assert read_broods(["9950"]).n_animals == 99
