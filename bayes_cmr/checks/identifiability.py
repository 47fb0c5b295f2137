"""What a model's data can and cannot determine, found before any sampling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.backend.models import parts_of
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.errors import listing
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.estimability import Estimability, representatives
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.inference.surface import Surface
from bayes_cmr.limits import one_blas_thread

#: Distinct histories beyond which the data are not searched for flat directions at the maximum.
_FEW = 2_000


@dataclass(frozen=True, repr=False)
class Identifiability:
    """The result of `identifiability`.

    Attributes
    ----------
    n_params : int
        The coefficients, with each random effect counted as its standard deviation, and with
        ``N_super`` for each population.
    n_estimable : int
        How many combinations of them this study could determine, given enough animals.
    confounded : list of str
        The values, such as ``"phi[time=6]"``, that no number of animals would determine.
    products : list of str
        Products of confounded values that are estimable.
    n_supported : int
        How many combinations the histories that were in fact observed determine.
    sparse : list of str
        The values that are estimable in principle, but not from these data.
    traps : list of str
        The classic traps of its family that the model falls into, in words.
    """

    n_params: int
    n_estimable: int
    confounded: list[str]
    products: list[str]
    n_supported: int
    sparse: list[str]
    traps: list[str]

    def __repr__(self) -> str:
        lines = [f"{self.n_estimable} of {self.n_params} parameters are estimable."]
        if self.n_estimable < self.n_params:
            lines.append(
                "The model is redundant. More animals would not separate "
                f"{listing(self.confounded, 30) or 'some of its coefficients'}: their posteriors "
                "lean on the prior. Fix one of each set, or report only what is estimable."
            )
        if self.products:
            lines.append(f"Estimable products: {listing(self.products)}.")
        if self.sparse:
            lines.append(
                f"These data are too sparse for {listing(self.sparse, 30)}, which more animals "
                "would determine. Pool occasions or groups."
            )
        return "\n".join(lines + self.traps)


def _observed(compiled: CompiledModel) -> Likelihood:
    rows = compiled.layout.rows
    rows = rows.take(np.isin(rows.context, representatives(compiled)[0]))
    rows = rows.take(slice(None, None, 1 + len(rows.context) // 30_000))
    return Likelihood(compiled.chain, rows, np.ones(len(rows.context)))


def _flat_at_maximum(compiled: CompiledModel, best: Estimability) -> Array:
    """The values left open because others are on a boundary, as survival is where p is 0."""
    shared = any(prior.sd for prior in compiled.priors) or compiled.specification.external
    if (
        shared
        or len(compiled.layout.counts) > _FEW
        or not np.isfinite(compiled.likelihood.total(compiled.start)[0])
    ):
        return np.zeros(len(best.confounded), dtype=bool)
    maximum = Maximum(compiled, Surface(compiled.with_signs(True)).summit(thorough=False)[0])
    maximum.estimability = best
    return (maximum.quick["note"] == "confounded").to_numpy()


def identifiability(model: Any) -> Identifiability:
    """Find which parameters are estimable, which are confounded, and which lack data.

    This is the rank of the derivatives of the histories' log probabilities, at several random
    points: over all histories that the study could have given, and over those that it gave.

    Parameters
    ----------
    model : pymc.Model
        From a factory. In a larger model each part is judged alone, and your own variables are
        taken as known.

    Returns
    -------
    Identifiability

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> data = cmr.simulate("cjs", releases=50, occasions=4, phi=0.8, p=0.5, seed=1)
    >>> found = cmr.identifiability(cmr.cjs(data, phi="~ time", p="~ time"))
    >>> found.n_estimable, found.confounded
    (5, ['phi[time=3]', 'p[time=4]'])
    """
    return of_parts(parts_of(model))


def of_parts(parts: Mapping[str, CompiledModel]) -> Identifiability:
    totals = np.zeros(3, dtype=int)
    confounded, products, sparse, traps = [], [], [], []
    for prefix, compiled in parts.items():
        with one_blas_thread():
            best, actual = Estimability(compiled), Estimability(compiled, _observed(compiled))
            lacking = _flat_at_maximum(compiled, best)
        n = sum(len(quantity.rows) for quantity in compiled.quantities)
        names = [(prefix if len(parts) > 1 else "") + name for name in best.table.names]
        lacking = (lacking[:n] | actual.confounded[:n]) & ~best.confounded[:n]
        confounded += [names[k] for k in np.flatnonzero(best.confounded)]
        sparse += [names[k] for k in np.flatnonzero(lacking)]
        products += names[n:]
        if compiled.family.traps:
            own = [best.table.names[k] for k in np.flatnonzero(best.confounded)]
            traps += compiled.family.traps(compiled.assembly, own)
        totals += best.n_coefficients, best.n_estimable, min(best.n_estimable, actual.n_estimable)
    n_params, n_estimable, n_supported = totals.tolist()
    return Identifiability(n_params, n_estimable, confounded, products, n_supported, sparse, traps)
