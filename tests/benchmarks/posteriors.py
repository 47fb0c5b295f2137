"""One yardstick for every program's draws: effective sample size, and agreement."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

#: Standard errors of Monte Carlo by which two means, or two SDs, may differ. With the 500 or so
#: comparisons of a run, chance alone exceeds it in under 1% of runs.
LIMIT = 4.5


def summarise(draws):
    """A row per scalar, from arrays of shape (chain, draw, k)."""
    labels = [f"{name}[{k}]" for name, x in draws.items() for k in range(x.shape[2])]
    values = np.concatenate(list(draws.values()), axis=2).astype(float)
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), values)})
    columns = {
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1), ddof=1),
        "mean_error": az.mcse(data, method="mean")["x"].values,
        "sd_error": az.mcse(data, method="sd")["x"].values,
        "ess": az.ess(data, method="bulk")["x"].values,
    }
    return pd.DataFrame(columns, index=labels).sort_index()


def largest_difference(a, b):
    """Where two summaries differ most, and by how many standard errors of Monte Carlo."""
    if not a.index.equals(b.index):
        return f"only one has {', '.join(a.index.symmetric_difference(b.index)[:3])}", np.inf
    z = pd.concat(
        (abs(a[x] - b[x]) / np.hypot(a[f"{x}_error"], b[f"{x}_error"])).add_prefix(f"{x} of ")
        for x in ("mean", "sd")
    ).fillna(np.inf)
    return z.idxmax(), float(z.max())
