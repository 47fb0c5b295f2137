"""Made-up cells with every kind of variable, and a short fingerprint of a design on them."""

import numpy as np
import pandas as pd

from bayes_cmr import Param
from bayes_cmr.design.coefficients import Design
from bayes_cmr.design.param import variables_of
from bayes_cmr.errors import kept_warnings

_RNG, _N = np.random.default_rng(0), 260
_ALL = pd.DataFrame(
    {
        "sex": pd.Categorical(_RNG.choice(["F", "M"], _N)),
        "site": pd.Categorical(_RNG.choice(["a", "b", "c"], _N)),
        "time": pd.Categorical.from_codes(_RNG.integers(1, 5, _N), [1, 2, 3, 4, 5], ordered=True),
        "size": pd.Categorical.from_codes(_RNG.integers(0, 3, _N), ["small", "mid", "big"]),
        "age": _RNG.integers(0, 4, _N),
        "trend": _RNG.integers(0, 5, _N),
        "mass": _RNG.normal(20, 2, _N).round(1),
        "wet": _RNG.random(_N) < 0.5,
        "body mass": _RNG.random(_N) + 1,
        **{name: _RNG.random(_N) for name in ("io.open", "log", "in")},
        "k": _RNG.integers(1, 100, _N).astype("int8"),
    }
)
CELLS, NEW = _ALL[:240], _ALL[240:]


def fingerprint(text):
    """The labels, and weighted sums of the design, of that of new cells, and of the prior."""
    spec = Param(text)
    with kept_warnings():
        own = Design("phi", spec, CELLS[variables_of(spec)])
    roots = [own.matrix @ term.matrix for term in own.priors]
    prior = sum((root[:9] @ root[:9].T for root in roots), np.zeros((9, 9)))
    new = own.matrix_at(NEW, np.ones(len(NEW), dtype=bool))[0].toarray()
    sums = [x.ravel() @ np.cos(np.arange(x.size)) for x in (own.matrix.toarray(), new, prior)]
    return own.labels, [float(f"{x:.9g}") for x in sums]
