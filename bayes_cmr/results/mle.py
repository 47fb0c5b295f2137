"""`MLE`: a maximum-likelihood fit, and what can be asked of it."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.backend.models import part_of, parts_of
from bayes_cmr.checks.pearson import pearson_cells
from bayes_cmr.classical.information import aicc
from bayes_cmr.errors import SpecError
from bayes_cmr.inference.maximum import Maximum, maximise
from bayes_cmr.results.result import Result


class MLE(Result[Maximum]):
    """A maximum-likelihood fit, from `mle`.

    Attributes
    ----------
    loglik : float
        The log-likelihood, with no multinomial constant: -2 times it is MARK's -2lnL.
    n_params : int
        The number of estimable parameters. Those on a boundary count.
    n : int
        The sample size, as MARK counts it: for `cjs`, the releases before the last occasion.
    aicc : float
    conditional : bool or None
        For a model of abundance, whether the likelihood is conditional on capture, or the full
        one. None for other models.
    """

    _title = "Maximum likelihood"

    def __init__(self, model: Any, prefix: str, maximum: Maximum) -> None:
        super().__init__(model, {prefix: maximum})
        self.maximum, self.loglik = maximum, maximum.surface.height(maximum.theta)

    @property
    def n_params(self) -> int:
        return self.maximum.estimability.n_estimable

    @property
    def n(self) -> int:
        compiled = self.maximum.compiled
        return compiled.family.sample_size(compiled.assembly)

    @property
    def aicc(self) -> float:
        return aicc(self.loglik, self.n_params, self.n) if self.n > self.n_params + 1 else np.inf

    @property
    def conditional(self) -> bool | None:
        abundance = self.maximum.compiled.abundance
        return abundance.conditional if abundance else None

    def _headline(self) -> str:
        kind = {None: "", True: " (conditional likelihood)", False: " (full likelihood)"}
        return (
            f"-2lnL {-2 * self.loglik:.3f}{kind[self.conditional]}, {self.n_params} estimable "
            f"parameters, n {self.n}, AICc {self.aicc:.3f}"
        ) + (f"; {search}" if (search := self.maximum.surface.search) else "")

    def require_comparable(self, other: Result) -> None:
        """Refuse a result whose likelihood is of something else."""
        super().require_comparable(other)
        if not isinstance(other, MLE):
            return
        if self.conditional != other.conditional:
            raise SpecError(
                "One of these likelihoods is conditional on capture and another is the full one, "
                "so they cannot be ranked together. Give every model conditional=True."
            )
        if self.maximum.surface.strata != other.maximum.surface.strata:
            raise SpecError(
                "These full likelihoods divide the animals into different populations, so their "
                "constants differ. Give every model conditional=True; or the same by=, naming "
                "each group that any formula uses."
            )

    def expected_cells(self) -> pd.DataFrame:
        """The observed and expected cells of the multinomials that a Pearson test pools."""
        compiled = self.maximum.compiled
        return pearson_cells(compiled, self.maximum.theta[: compiled.size])

    def _groups(self) -> dict[str, Any]:
        import xarray as xr

        theta = {"theta": ("coefficient", self.maximum.theta)}
        return {"mle": xr.Dataset(theta, attrs={"loglik": self.loglik})}


def mle(model: Any) -> MLE:
    """Fit a model by maximum likelihood. Its priors play no part.

    The search starts from several points under a penalty that fades to nothing, so it finds
    optima on a boundary too. With hidden classes or uncertain states it tries up to 36, and warns
    if they disagree. Intervals are Wald's on the logit scale (on the log scale for
    abundances), and profile-likelihood ones on or beside a boundary, where Wald's fail.

    Parameters
    ----------
    model : pymc.Model
        As a factory returned it.

    Returns
    -------
    MLE
    """
    compiled = part_of(model, "mle")
    return MLE(model, next(iter(parts_of(model))), maximise(compiled))
