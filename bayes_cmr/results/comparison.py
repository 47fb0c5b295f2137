"""Ranking models of the same data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.checks.predictive import standard_error
from bayes_cmr.classical.information import aicc, akaike_weights, shared_c_hat
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.mle import MLE
from bayes_cmr.results.parts import labelled


def _aligned(parts: Sequence[CompiledModel]) -> tuple[Array, Array]:
    """(models, kinds of animal): each model's distinct row for that kind; and the counts."""
    frames = [compiled.records.covariates for compiled in parts]

    def same(a: CompiledModel, b: CompiledModel) -> bool:
        shared = [name for name in a.records.covariates if name in b.records.covariates]
        return (
            np.array_equal(a.layout.coded, b.layout.coded)
            and np.array_equal(a.records.counts, b.records.counts)
            and a.records.covariates[shared].equals(b.records.covariates[shared])
        )

    rows, counts = [compiled.layout.row for compiled in parts], parts[0].records.counts
    if not all(same(parts[0], compiled) for compiled in parts):
        rows, counts = [], np.ones(counts.sum())
        shared = [name for name in frames[0] if all(name in frame for frame in frames)]
        for compiled, frame in zip(parts, frames, strict=True):
            keys = [pd.factorize(np.asarray(frame[name]), sort=True)[0] for name in shared]
            order = np.lexsort([*keys, compiled.records.lost, *compiled.layout.coded.T])
            rows.append(np.repeat(compiled.layout.row[order], compiled.records.counts[order]))
    number, first = distinct(rows, len(counts))
    return np.array(rows)[:, first], np.bincount(number, counts)


def _stacking(elpd: Array, counts: Array) -> Array:
    """The weights of the mixture of models that best predicts the left-out animals."""
    density, share = np.exp(elpd - elpd.max(axis=0)), counts / np.sqrt(counts.sum())

    def loss(weights: Array) -> tuple[float, Array]:
        mixture = np.maximum(weights @ density, 1e-300)
        return -share @ np.log(mixture), -density @ (share / mixture)

    found = optimize.minimize(
        loss,
        np.full(len(elpd), 1 / len(elpd)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(elpd),
        constraints=optimize.LinearConstraint(np.ones(len(elpd)), 1, 1),
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    weights = np.where(found.x > 1e-9, found.x, 0)
    return weights / weights.sum()


def _by_prediction(fits: Sequence[Fit], criterion: str, part: str | None) -> pd.DataFrame:
    scores = [(fit.loo if criterion == "loo" else fit.waic)(part=part) for fit in fits]
    rows, counts = _aligned([x.compiled for x in scores])
    elpd = np.array([x.values[0, own] for x, own in zip(scores, rows, strict=True)])
    best = max(range(len(scores)), key=lambda k: scores[k].elpd)
    return pd.DataFrame(
        {
            "elpd": [x.elpd for x in scores],
            "se": [x.se for x in scores],
            "p": [x.p for x in scores],
            "delta": [scores[best].elpd - x.elpd for x in scores],
            "delta_se": [standard_error(elpd[best] - own, counts, 0) for own in elpd],
            "weight": _stacking(elpd, counts),
            "n_unreliable": [x.n_unreliable for x in scores],
            "akaike_weight": akaike_weights([-2 * x.elpd for x in scores]),
        }
    )


def _by_aicc(results: Sequence[MLE], c_hat: float) -> pd.DataFrame:
    c_hat = shared_c_hat(results, c_hat)
    values = np.array(
        [
            aicc(x.loglik, x.n_params, x.n, c_hat=c_hat) if np.isfinite(x.aicc) else np.inf
            for x in results
        ]
    )
    if not np.isfinite(values).any():
        raise SpecError("Every model has as many parameters as releases, so AICc ranks none.")
    return pd.DataFrame(
        {
            "aicc" if c_hat == 1 else "qaicc": values,
            "delta": values - values.min(),
            "weight": akaike_weights(values),
            "n_params": [x.n_params for x in results],
            "neg2lnL": [-2 * x.loglik for x in results],
        }
    )


def compare(
    results: Mapping[Any, Fit | MLE],
    criterion: str | None = None,
    *,
    c_hat: float = 1.0,
    part: str | None = None,
) -> pd.DataFrame:
    """Rank models of the same data, the best first.

    Parameters
    ----------
    results : dict
        From a name to a `Fit`, or from a name to an `MLE`.
    criterion : {"loo", "waic", "aicc"}, optional
        By default LOO for fits, and AICc for MLEs.
    c_hat : float
        For MLEs: an overdispersion factor, which gives QAICc. By default, that of `mle`.
    part : str, optional
        For models of several parts, the one whose data are to be predicted.

    Returns
    -------
    DataFrame
        Indexed by name. `delta` is how far a model is behind the best, in AICc or in elpd, and
        `weight` is Akaike's, or the stacking weight. Fits also get `delta_se`, the standard error
        of that difference, and the `akaike_weight` that `average` uses. `plot_comparison` draws
        the table.

    Raises
    ------
    SpecError
        If the data differ, or the likelihoods condition on different things.
    """
    if not isinstance(results, Mapping) or not results:
        raise SpecError('Pass a dict of results by name, like {"constant": a, "time": b}.')
    every: list[Any] = list(results.values())
    bayesian = all(isinstance(x, Fit) for x in every)
    if not bayesian and not all(isinstance(x, MLE) for x in every):
        raise SpecError("The results must all come from fit, or all from mle.")
    allowed = ("loo", "waic") if bayesian else ("aicc",)
    criterion = allowed[0] if criterion is None else str(criterion).lower()
    if criterion not in allowed or (bayesian and c_hat != 1):
        raise SpecError('Fits are compared by "loo" or "waic"; MLEs by "aicc", which takes c_hat.')
    for other in every[1:]:
        every[0].require_comparable(other)
    table = _by_prediction(every, criterion, part) if bayesian else _by_aicc(every, c_hat)
    table = table.set_axis(pd.Index(list(results), name="model", tupleize_cols=False))
    return labelled(every[0].parts, table.sort_values("delta", kind="stable"))
