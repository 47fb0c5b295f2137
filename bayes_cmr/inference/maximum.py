"""The maximum of a compiled model's likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Values
from bayes_cmr.errors import FitWarning, SpecError, kept_warnings, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel, Unseen
from bayes_cmr.inference import cautions
from bayes_cmr.inference.diagnostics import check_quadrature
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.intervals import Estimands, Uncertainty
from bayes_cmr.inference.options import LEVEL
from bayes_cmr.inference.surface import Surface
from bayes_cmr.limits import one_blas_thread


class Maximum(Estimates):
    """`theta` is the coefficients; and then, in a full likelihood, the log of the never caught."""

    def __init__(
        self, compiled: CompiledModel, theta: Array, c_hat: float = 1.0, converged: bool = True
    ) -> None:
        super().__init__(compiled.with_signs(True))
        self.theta, self.c_hat, self.converged = theta, c_hat, converged

    def inflated(self, c_hat: float) -> "Maximum":
        """The same maximum, with its variances multiplied by this `c_hat` and not by its own."""
        if c_hat == self.c_hat:
            return self
        other = Maximum(self.compiled, self.theta, c_hat, self.converged)
        other.surface, other.estimability = self.surface, self.estimability
        return other

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.compiled)

    def typical(self, most: int) -> Array:
        return self.theta[None, : self.compiled.size]

    @cached_property
    def cautions(self) -> list[str]:
        betas = self.typical(1)
        found = cautions.of_model(self.compiled, betas) + cautions.of_signs(self.compiled, betas)
        return found + cautions.of_empty_periods(self.compiled)

    def doubts(self) -> list[str]:
        """The reasons to think that this is not the one maximum."""
        found, search = [], self.surface.search
        if not self.converged:
            found.append(
                "The search for the maximum did not settle, so these estimates may fall short of "
                "it. Look at identifiability(model), and simplify the model."
            )
        if search and search.is_doubtful:
            found.append(
                f"The starts disagree: {search}. The likelihood has several peaks, so these "
                "estimates are not the only ones that fit. Report intervals, or simplify the model."
            )
        with kept_warnings() as coarse:
            check_quadrature(self.compiled, self.theta[: self.compiled.size])
        return found + [message for message, _ in coarse]

    def _reported(self) -> Estimands:
        """The rows of the summary."""
        estimability, abundance = self.estimability, self.compiled.abundance
        table = estimability.table
        reported = Estimands.of_table(table, estimability.confounded)
        if self.compiled.differences:
            sizes = [abundance.population.size, abundance.population.total] if abundance else []
            positive = table.frame["parameter"].isin([*self.compiled.submodels, *sizes])
            reported = replace(reported, signed=~positive.to_numpy() & ~reported.deviation)
        if not (abundance and abundance.conditional):
            return reported

        def chance_capture(theta: Array) -> Array:
            variances = np.zeros(len(table.fixed))
            for name, variance in abundance.sampling_variance(theta).items():
                variances[table.frame["parameter"] == name] = variance
            return variances

        return replace(reported, added_variance=chance_capture)

    @cached_property
    def _by_level(self) -> dict[float, Uncertainty]:
        return {}

    def uncertainty(self, level: float = LEVEL) -> Uncertainty:
        if level not in self._by_level:
            reported, deficiency = self._reported(), self.estimability.deficiency
            own = Uncertainty(self.surface, self.theta, reported, deficiency, self.c_hat, level)
            self._by_level[level] = own
        return self._by_level[level]

    @cached_property
    def quick(self) -> pd.DataFrame:
        """The estimates, before any profile is traced."""
        frame = self.uncertainty().wald(self.uncertainty().reported)
        return self.estimability.table.at_least_known(frame)

    def statistics(self, level: float = LEVEL) -> pd.DataFrame:
        uncertainty = self.uncertainty(level)
        with one_blas_thread():
            frame = uncertainty.intervals(uncertainty.reported)
        return self.estimability.table.at_least_known(frame)

    def _coefficients(self) -> Estimands:
        size, confounded = self.compiled.size, self.estimability.moving_coefficients
        deviation = np.isin(np.arange(size), self.compiled.chain.quadrature.columns)
        return Estimands(
            lambda thetas: np.where(deviation, abs(thetas[..., :size]), thetas[..., :size]),
            lambda row, thetas: thetas[..., [row]],
            lowest=np.where(deviation, 0, -np.inf),
            highest=np.full(size, np.inf),
            fixed=np.zeros(size, dtype=bool),
            confounded=confounded,
            deviation=deviation,
            unit=np.linalg.norm(self.surface.basis[:size], axis=1),
        )

    def covariance(self) -> Array:
        """That of the coefficients; NaN for any that has no standard error."""
        size, uncertainty = self.compiled.size, self.uncertainty()
        known = uncertainty.wald(self._coefficients())["se"].notna().to_numpy()
        return np.where(known & known[:, None], uncertainty.covariance[:size, :size], np.nan)

    def _coefficient_statistics(self, level: float) -> pd.DataFrame:
        confounded = self.estimability.moving_coefficients
        with one_blas_thread():
            frame = self.uncertainty(level).intervals(self._coefficients())
        if (self.quick["note"] == "boundary").any():  # that is why a coefficient has run off
            frame.loc[(frame["note"] == "confounded") & ~confounded, "note"] = "boundary"
        return frame

    def _predicted(
        self, submodel: Submodel, values: Values, unseen: Unseen, level: float
    ) -> pd.DataFrame:
        n = len(values.pick)
        probabilities = Estimands(
            values,
            lambda row, thetas: values.take(np.array([row]))(thetas),
            lowest=np.zeros(n),
            highest=np.full(n, np.inf if submodel.link == "rate" else 1),
            fixed=values.constant,
            confounded=self.estimability.confounds(values, submodel.link != "rate"),
            deviation=np.zeros(n, dtype=bool),
        )
        with one_blas_thread():
            return self.uncertainty(level).intervals(probabilities)


def maximise(compiled: CompiledModel) -> Maximum:
    """Search for the maximum, and warn of anything that makes it doubtful."""
    for name, submodel in compiled.submodels.items():
        if sampled := [x.name for x in submodel.design.effects if x.levels is not None]:
            raise SpecError(
                f"mle cannot integrate out (1 | {sampled[0]}) in {name}, which many animals "
                f"share. Use fit, or make {sampled[0]} a fixed effect."
            )
    compiled = compiled.with_signs(True)
    compiled.require_possible()
    if compiled.abundance:
        compiled.abundance.check_strata()
    with one_blas_thread():
        surface = Surface(compiled)
        theta, converged = surface.summit()
    maximum = Maximum(compiled, theta, converged=converged)
    maximum.surface = surface  # it has found the rival peaks already
    for caution in maximum.doubts() + maximum.cautions:
        warn(caution, FitWarning)
    return maximum
