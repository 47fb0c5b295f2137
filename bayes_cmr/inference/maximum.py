"""Maximum likelihood."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.classical.information import aicc
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.inference.diagnostics import check_quadrature
from bayes_cmr.inference.intervals import Estimands, Uncertainty
from bayes_cmr.inference.result import DEFERRED, Prediction, Result
from bayes_cmr.inference.surface import Surface
from bayes_cmr.limits import one_blas_thread
from bayes_cmr.models.bridge import part_of, parts_of
from bayes_cmr.models.part import Part


class MLE(Result):
    """A maximum-likelihood fit, from `mle`.

    Attributes
    ----------
    loglik : float
        The log-likelihood, with no multinomial constant: -2 times it is MARK's -2lnL.
    n_params : int
        The number of estimable parameters. Those on a boundary count.
    n : int
        The sample size: releases before the last occasion, or broods.
    aicc : float
    conditional : bool or None
        For a model of abundance, whether the likelihood is conditional on capture, or the full
        one. None for other models.
    """

    _title = "Maximum likelihood"

    def __init__(self, model: Any, parts: dict[str, Part], theta: Array) -> None:
        super().__init__(model, parts)
        ((self._key, self._part),) = parts.items()
        self._surface, self._theta = Surface(self._part), theta
        self.loglik = self._surface.height(theta)

    @property
    def n_params(self) -> int:
        return self._estimability[self._key].n_estimable

    @property
    def n(self) -> int:
        return self._part.n

    @property
    def aicc(self) -> float:
        return aicc(self.loglik, self.n_params, self.n) if self.n > self.n_params + 1 else np.inf

    @property
    def conditional(self) -> bool | None:
        return self._part.abundance.conditional if self._part.abundance else None

    def _headline(self) -> str:
        kind = {None: "", True: " (conditional likelihood)", False: " (full likelihood)"}
        return (
            f"-2lnL {-2 * self.loglik:.3f}{kind[self.conditional]}, {self.n_params} estimable "
            f"parameters, n {self.n}, AICc {self.aicc:.3f}"
        )

    def _reported(self) -> Estimands:
        """The rows of the summary."""
        estimability, abundance = self._estimability[self._key], self._part.abundance
        table = estimability.table
        reported = Estimands.of_table(table, estimability.confounded)
        if not (abundance and abundance.conditional):
            return reported

        def chance_capture(theta: Array) -> Array:
            variances = np.zeros(len(table.fixed))
            for name, variance in abundance.sampling_variance(theta).items():
                variances[table.frame["parameter"] == name] = variance
            return variances

        return replace(reported, added_variance=chance_capture)

    def _inflated(self, c_hat: float) -> Uncertainty:
        deficiency = self._estimability[self._key].deficiency
        return Uncertainty(self._surface, self._theta, self._reported(), deficiency, c_hat)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return self._inflated(1.0)

    @cached_property
    def _quick(self) -> pd.DataFrame:
        """The estimates, before any profile is traced."""
        frame = self._uncertainty.wald(self._uncertainty.reported)
        return self._estimability[self._key].table.at_least_known(frame)

    def _estimates(self, prefix: str, c_hat: float = 1.0) -> pd.DataFrame:
        uncertainty = self._uncertainty if c_hat == 1 else self._inflated(c_hat)
        with one_blas_thread():
            frame = uncertainty.intervals(uncertainty.reported)
        return self._estimability[prefix].table.at_least_known(frame)

    def _coefficients(self, prefix: str) -> pd.DataFrame:
        size, confounded = self._part.size, self._estimability[prefix].moving_coefficients
        deviation = np.isin(np.arange(size), self._part.chain.quadrature.columns)
        coefficients = Estimands(
            lambda thetas: np.where(deviation, abs(thetas[..., :size]), thetas[..., :size]),
            lambda row, thetas: thetas[..., [row]],
            lowest=np.where(deviation, 0, -np.inf),
            highest=np.full(size, np.inf),
            fixed=np.zeros(size, dtype=bool),
            confounded=confounded,
            deviation=deviation,
            unit=np.linalg.norm(self._surface.basis[:size], axis=1),
        )
        with one_blas_thread():
            frame = self._uncertainty.intervals(coefficients)
        if (self._quick["note"] == "boundary").any():  # that is why a coefficient has run off
            frame.loc[(frame["note"] == "confounded") & ~confounded, "note"] = "boundary"
        return frame

    def _predicted(self, prefix: str, prediction: Prediction) -> pd.DataFrame:
        values = prediction[1]
        n = len(values.pick)
        probabilities = Estimands(
            values,
            lambda row, thetas: values.take(np.array([row]))(thetas),
            lowest=np.zeros(n),
            highest=np.ones(n),
            fixed=values.constant,
            confounded=self._estimability[prefix].confounds(values),
            deviation=np.zeros(n, dtype=bool),
        )
        with one_blas_thread():
            return self._uncertainty.intervals(probabilities)

    def _require_comparable(self, other: Result) -> None:
        super()._require_comparable(other)
        if not isinstance(other, MLE):
            return
        if self.conditional != other.conditional:
            raise SpecError(
                "One of these likelihoods is conditional on capture and another is the full one, "
                "so they cannot be ranked together. Give every model conditional=True."
            )
        if self._surface.strata != other._surface.strata:
            raise SpecError(
                "These full likelihoods divide the animals into different populations, so their "
                "constants differ. Give every model conditional=True; or the same by=, naming "
                "each group that any formula uses."
            )

    def _expected(self) -> pd.DataFrame:
        """The observed and expected cells of the multinomials that a Pearson test pools."""
        from bayes_cmr.checks.cells import expected_cells

        return expected_cells(self._part, self._theta[: self._part.size])


def maximise(part: Part, model: Any = DEFERRED, prefix: str = "") -> MLE:
    """`mle`, for a part."""
    for name, component in part.components.items():
        if sampled := [x.name for x in component.block.effects if x.levels is not None]:
            raise SpecError(
                f"mle cannot integrate out (1 | {sampled[0]}) in {name}, which many animals "
                f"share. Use fit, or make {sampled[0]} a fixed effect."
            )
    part.require_possible()
    if part.abundance:
        part.abundance.check_strata()
    with one_blas_thread():
        surface = Surface(part)
        theta, converged = surface.summit()
    if not converged:
        warn(
            "The search for the maximum did not settle, so these estimates may fall short of it. "
            "Look at identifiability(model), and simplify the model.",
            FitWarning,
        )
    check_quadrature(part, theta[: part.size])
    result = MLE(model, {prefix: part}, theta)
    result._surface = surface  # it has found the rival peaks already
    return result


def mle(model: Any) -> MLE:
    """Fit a model by maximum likelihood. Its priors play no part.

    The search starts from several points under a penalty that fades to nothing, so it finds
    optima on a boundary too. Intervals are Wald's on the logit scale (on the log scale for
    abundances), and profile-likelihood ones on or beside a boundary, where Wald's fail.

    Parameters
    ----------
    model : pymc.Model
        As a factory returned it.

    Returns
    -------
    MLE
    """
    part = part_of(model, "mle")
    return maximise(part, model, next(iter(parts_of(model))))
