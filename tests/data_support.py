"""What the tests of the readers share."""

import numpy as np
import pandas as pd


def strings(data):
    """Each row's codes as one string."""
    return ["".join("." if code < 0 else str(code) for code in row) for row in data.codes]


def assert_same(a, b):
    assert type(a) is type(b)
    for name in ("codes", "counts", "lost"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))
    for name in ("occasions", "intervals", "states", "simulated"):
        assert getattr(a, name, None) == getattr(b, name, None)
    pd.testing.assert_frame_equal(a.covariates, b.covariates, check_column_type=False)
    assert list(a.varying) == list(b.varying)
    for name in a.varying:
        np.testing.assert_array_equal(a.varying[name], b.varying[name])


def saved(folder, content, name="data.csv"):
    """The path of a new file with the given text or bytes."""
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
