"""Reasons to doubt a computation, in plain words."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.design.param import Param
from bayes_cmr.errors import FitWarning, listing, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.options import LEVEL


def _normal_scores(values: Array, scores: Array) -> Array:
    """The score of each value's rank, which for ties is their mean. `scores` are by half rank."""
    order = values.ravel().argsort()
    ends = np.append(np.flatnonzero(np.diff(values.ravel()[order])) + 1, values.size)
    sizes, result = np.diff(ends, prepend=0), np.empty(values.size)
    result[order] = np.repeat(scores[2 * ends - sizes - 1], sizes)
    return result.reshape(values.shape)


def _mixing(columns: Array) -> Array:
    """ArviZ's rank R-hat and bulk ESS, for each of (columns, chains, draws).

    We hand it the normal scores, since its own ranking would take as long as a quick fit.
    """
    from arviz_stats.base import array_stats

    _, chains, draws = columns.shape
    halves = np.r_[: draws // 2, draws - draws // 2 : draws]  # it splits each chain in two
    n = chains * len(halves)
    scores = special.ndtri((np.arange(2, 2 * n + 1) / 2 - 3 / 8) / (n + 1 / 4))
    result = np.full((len(columns), 2), np.nan)
    for k in np.flatnonzero(np.isfinite(columns).all(axis=(1, 2))):
        values = columns[k][:, halves]
        bulk = _normal_scores(values, scores)
        with np.errstate(all="ignore"):
            result[k, 1] = array_stats.ess(bulk, method="mean")
            if chains > 1:
                tails = _normal_scores(np.abs(values - np.median(values)), scores)
                result[k, 0] = max(array_stats.rhat(x, method="split") for x in (bulk, tails))
    return result


def describe(draws: Array, level: float = LEVEL, mixing: bool = True) -> pd.DataFrame:
    """The statistics of each column of (chains, draws, columns)."""
    flat = draws.reshape(-1, draws.shape[-1]) if draws.shape[-1] else np.zeros((1, 0))
    lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
    varies = np.ptp(flat, axis=0) > 0
    frame = pd.DataFrame(
        {
            "estimate": np.where(varies, flat.mean(axis=0), flat[0]),
            "se": flat.std(axis=0, ddof=int(len(flat) > 1)) * varies,
            "lower": lower,
            "upper": upper,
        }
    )
    if mixing:
        frame = frame.assign(note="", r_hat=np.nan, ess=np.nan)
        if varies.any() and draws.shape[1] >= 4:
            frame.loc[varies, ["r_hat", "ess"]] = _mixing(np.moveaxis(draws[..., varies], -1, 0))
    return frame


def draws_of(idata: Any, name: str) -> Array:
    """(chains, draws, values) of one variable."""
    variable = idata["posterior"][name].transpose("chain", "draw", ...)
    return np.asarray(variable).reshape(*variable.shape[:2], -1)


def relative_efficiency(idata: Any) -> float:
    """What `arviz.loo` takes: the mean over all variables."""
    import arviz_stats

    posterior = idata["posterior"].to_dataset()
    if posterior.sizes["chain"] == 1:
        return 1.0
    ess = arviz_stats.ess(posterior, method="mean")
    mean = np.nanmean(np.hstack([values.to_numpy().ravel() for values in ess.values()]))
    return float(mean) / (posterior.sizes["chain"] * posterior.sizes["draw"])


def divergences(idata: Any) -> int:
    stats = idata.get("sample_stats")
    return int(stats["diverging"].sum()) if stats is not None and "diverging" in stats else 0


def check_sampling(names: list[str], frame: pd.DataFrame, n_divergent: int, chains: int) -> None:
    """Warn of divergences, and of the named rows whose chains disagree or mix slowly."""
    if n_divergent:
        warn(
            f"{n_divergent} draws diverged: the sampler could not follow part of the posterior, "
            "so the estimates may be biased. Try target_accept=0.99, a simpler model, or more "
            "informative priors.",
            FitWarning,
        )
    apart, slow = np.flatnonzero(frame["r_hat"] > 1.01), np.flatnonzero(frame["ess"] < 100 * chains)
    if apart.size:
        warn(
            f"The chains disagree about {listing((names[k] for k in apart), 4)} (r_hat up to "
            f"{frame['r_hat'].max():.3f}; it should be at most 1.01). Raise draws and tune before "
            "you rely on these.",
            FitWarning,
        )
    elif slow.size:
        warn(
            f"The draws of {listing((names[k] for k in slow), 4)} are worth as few as "
            f"{frame['ess'].min():.0f} independent ones, too few for firm intervals. Raise draws.",
            FitWarning,
        )


def check_quadrature(compiled: CompiledModel, beta: Array) -> None:
    """Warn if twice the nodes would change the likelihood at `beta`."""
    nodes = compiled.chain.quadrature.nodes
    if not nodes.size:
        return
    more = min(2 * max(len(np.unique(column)) for column in nodes.T), 1001)
    formulas = compiled.specification.parameters.items()
    finer = compiled.changed(
        **{k: replace(x, nodes=more) for k, x in formulas if isinstance(x, Param)}
    )
    change = abs(finer.likelihood.total(beta)[0] - compiled.likelihood.total(beta)[0])
    if change > 0.05:
        warn(
            f"The integral over (1 | {compiled.family.individual}) is too coarse for so large an "
            f"effect: twice the nodes change the log-likelihood by {change:.2f}. Fit again with "
            f"Param(..., nodes={more}).",
            FitWarning,
        )
