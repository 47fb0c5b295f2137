"""Chi-square tests of maximum-likelihood fits."""

from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.classical.information import shared_c_hat
from bayes_cmr.classical.inputs import number, numbers
from bayes_cmr.classical.results import HypothesisTest
from bayes_cmr.errors import DataError, SpecError

#: How far below the smaller model's log-likelihood an optimiser may leave the larger one's.
_CONVERGENCE = 1e-3


class Maximised(Protocol):
    """What these tests need of the result of `mle`."""

    @property
    def loglik(self) -> float: ...

    @property
    def n_params(self) -> int: ...

    def require_comparable(self, other: Any) -> None: ...

    def expected_cells(self) -> pd.DataFrame: ...


def _require_mle(result: object, name: str) -> None:
    if not (hasattr(result, "loglik") and hasattr(result, "n_params")):
        raise SpecError(
            f"{name} must be the result of mle(model), and is a {type(result).__name__}. For "
            "posterior fits, use compare and .gof()."
        )


def likelihood_ratio_test(a: Maximised, b: Maximised, *, c_hat: float = 1.0) -> HypothesisTest:
    """Test a model against a more general one, of which it is a special case.

    You must know that the models are nested: this cannot be checked. The test is conservative when
    the smaller model lies on the boundary of the larger, as ``tau = 0`` does.

    Parameters
    ----------
    a, b : MLE
        Fits to the same data, in either order.
    c_hat : float
        The overdispersion, by which the statistic is divided. By default, that of `mle`.

    Returns
    -------
    HypothesisTest
        Twice the difference in log-likelihood, on the difference in estimable parameters. A small
        ``p_value`` favours the larger model.
    """
    _require_mle(a, "a")
    _require_mle(b, "b")
    c_hat = number(c_hat, "c_hat", low=1, remedy="Use 1 when its estimate is below 1.")
    a.require_comparable(b)
    c_hat = shared_c_hat([a, b], c_hat)
    small, large = sorted([a, b], key=lambda result: result.n_params)
    df, gain = int(large.n_params - small.n_params), large.loglik - small.loglik
    if not df:
        raise SpecError(
            f"Both models have {a.n_params} estimable parameters, so neither is a special case of "
            "the other. Rank them with compare."
        )
    if not gain >= -_CONVERGENCE:
        raise SpecError(
            f"The model with {large.n_params} parameters fits worse (log-likelihood "
            f"{large.loglik:.3f}) than the one with {small.n_params} ({small.loglik:.3f}), so they "
            "are not nested, or its fit missed the maximum. Rank them with compare."
        )
    statistic = 2 * max(float(gain), 0.0) / c_hat
    return HypothesisTest("Likelihood ratio", statistic, float(special.chdtrc(df, statistic)), df)


def _pooled(cells: pd.DataFrame, least: float) -> list[tuple[str, float, float]]:
    """One multinomial's name, observed and expected count for each cell left after pooling."""
    observed, expected = cells["observed"].to_numpy(), cells["expected"].to_numpy()
    sparse = expected < least
    if sparse.any() and not sparse.all() and expected[sparse].sum() < least:
        sparse[np.where(sparse, np.inf, expected).argmin()] = True
    pools = [*np.flatnonzero(~sparse)[:, None], np.flatnonzero(sparse)]
    names = cells["cell"].astype(str).to_numpy()
    return [
        (" + ".join(names[pool]), observed[pool].sum(), expected[pool].sum())
        for pool in pools
        if pool.size
    ]


def pearson(mle: Maximised, *, min_expected: float = 2.0) -> HypothesisTest:
    """Pearson's chi-square of observed against expected counts, with sparse cells pooled.

    Within each release, the cells that expect fewer than `min_expected` animals are pooled. If the
    pool still expects too few, it takes in the smallest other cell. Cells that the model rules out
    are dropped. This rule gives the 24.8 that Spendelow et al. (2002) print for their best model,
    though on 22 df where they have 25. The checks of `Fit.gof` pool nothing.

    Parameters
    ----------
    mle : MLE
    min_expected : float
        0 pools nothing.

    Returns
    -------
    HypothesisTest
        ``df`` is the number of pooled cells, less one for each release and for each estimable
        parameter. ``table`` has each pooled cell's ``observed``, ``expected`` and ``residual``.
        ``statistic / df`` estimates c-hat.
    """
    _require_mle(mle, "mle")
    least = number(min_expected, "min_expected", low=0)
    cells = mle.expected_cells()
    observed, expected = (numbers(cells[x], x, low=-1e-6) for x in ("observed", "expected"))
    cells = cells.assign(expected=np.maximum(expected, 0))[(observed > 0) | (expected > 0)]
    groups = cells.groupby("group", sort=False, dropna=False, observed=True)
    table = pd.DataFrame(
        [(group, *pool) for group, rows in groups for pool in _pooled(rows, least)],
        columns=["group", "cell", "observed", "expected"],
    )
    df = int(len(table) - groups.ngroups - mle.n_params)
    if df < 1:
        raise DataError(
            f"After pooling, the data have {len(table) - groups.ngroups} free cells and the model "
            f"has {mle.n_params} parameters, so nothing is left to test. Test a simpler model, "
            "lower min_expected, or use the gof() of a posterior fit."
        )
    table["residual"] = (table["observed"] - table["expected"]) / np.sqrt(table["expected"])
    statistic = float((table["residual"] ** 2).sum())
    return HypothesisTest(
        "Pearson chi-square", statistic, float(special.chdtrc(df, statistic)), df, table
    )
