"""`MLE`: a maximum-likelihood fit, and what can be asked of it."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.backend.models import part_of, parts_of
from bayes_cmr.checks.gof import GoodnessOfFit, bootstrapped
from bayes_cmr.checks.pearson import pearson_cells
from bayes_cmr.classical.information import aicc
from bayes_cmr.errors import SpecError
from bayes_cmr.inference.maximum import Maximum, maximise
from bayes_cmr.inference.options import overdispersion, resolve_seed, whole_number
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
    c_hat : float
        The overdispersion by which its variances are multiplied.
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
    def c_hat(self) -> float:
        return self.maximum.c_hat

    @property
    def conditional(self) -> bool | None:
        abundance = self.maximum.compiled.abundance
        return abundance.conditional if abundance else None

    def _headline(self) -> str:
        kind = {None: "", True: " (conditional likelihood)", False: " (full likelihood)"}
        text = (
            f"-2lnL {-2 * self.loglik:.3f}{kind[self.conditional]}, {self.n_params} estimable "
            f"parameters, n {self.n}, AICc {self.aicc:.3f}"
        )
        if self.c_hat != 1:
            qaicc = aicc(self.loglik, self.n_params, self.n, c_hat=self.c_hat)
            text += f", c-hat {self.c_hat:.3g}, QAICc {qaicc:.3f}"
        search = self.maximum.surface.search
        return f"{text}; {search}" if search else text

    def _fitting(self) -> tuple[str, list[str]]:
        inflated = f" Variances were multiplied by c-hat = {self.c_hat:.3g}." * (self.c_hat != 1)
        return (
            f"The model was fitted by maximum likelihood ({self._headline()}). Intervals are "
            "Wald's on the logit or log scale, or from the profile likelihood near a boundary."
            + inflated,
            self.maximum.doubts(),
        )

    def _check_part(self, prefix: str) -> GoodnessOfFit:
        return self.gof()

    def vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients, times any `c_hat`.

        Returns
        -------
        DataFrame
            Both axes have the `parameter` and `term` of `coef`, without the aliased ones. It is NaN
            for a coefficient that is confounded or on a boundary.
        """
        submodels = self.maximum.compiled.submodels.items()
        terms = [(name, term) for name, own in submodels for term in own.design.labels]
        index = pd.MultiIndex.from_tuples(terms, names=["parameter", "term"])
        return pd.DataFrame(self.maximum.covariance(), index, index)

    def gof(self, *, draws: int = 400, seed: int | None = None) -> GoodnessOfFit:
        """The checks of `Fit.gof` by parametric bootstrap, and an estimate of overdispersion.

        Parameters
        ----------
        draws : int
            How many data sets to simulate from the estimates. The model is fitted again to each.
        seed : int, optional
            By default always the same, so that the answer repeats.

        Returns
        -------
        GoodnessOfFit
            Its `c_hat` is for `mle`.
        """
        rng = np.random.default_rng(resolve_seed(0 if seed is None else seed))
        betas = np.repeat(self.maximum.typical(1), whole_number("draws", draws, 20), axis=0)
        return bootstrapped(self.maximum.compiled, betas, rng)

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
        own = {"loglik": self.loglik, "c_hat": self.c_hat, "converged": int(self.maximum.converged)}
        return {"mle": xr.Dataset(theta, attrs=own)}


def mle(model: Any, *, c_hat: float = 1.0) -> MLE:
    """Fit a model by maximum likelihood. Its priors play no part.

    The search starts from several points under a penalty that fades to nothing, so it finds
    optima on a boundary too. With hidden classes or uncertain states it tries up to 36, and warns
    if they disagree. Intervals are Wald's on the logit scale (on the log scale for
    abundances), and profile-likelihood ones on or beside a boundary, where Wald's fail.

    Parameters
    ----------
    model : pymc.Model
        As a factory returned it.
    c_hat : float
        An overdispersion, as from `MLE.gof`. It multiplies every variance, widens every interval,
        and makes `compare` and `average` use QAICc.

    Returns
    -------
    MLE
    """
    compiled, c_hat = part_of(model, "mle"), overdispersion(c_hat)
    return MLE(model, next(iter(parts_of(model))), maximise(compiled).inflated(c_hat))
