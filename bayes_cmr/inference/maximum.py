"""The maximum of a compiled model's likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Values
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.hmm.submodel import Submodel, Unseen
from bayes_cmr.inference import cautions
from bayes_cmr.inference.diagnostics import check_quadrature
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.intervals import Estimands, Uncertainty
from bayes_cmr.inference.surface import Surface
from bayes_cmr.limits import one_blas_thread


class Maximum(Estimates):
    """`theta` is the coefficients; and then, in a full likelihood, the log of the never caught."""

    def __init__(self, compiled: CompiledModel, theta: Array) -> None:
        super().__init__(compiled.with_signs(True))
        self.theta = theta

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

    def _inflated(self, c_hat: float) -> Uncertainty:
        deficiency = self.estimability.deficiency
        return Uncertainty(self.surface, self.theta, self._reported(), deficiency, c_hat)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return self._inflated(1.0)

    @cached_property
    def quick(self) -> pd.DataFrame:
        """The estimates, before any profile is traced."""
        frame = self._uncertainty.wald(self._uncertainty.reported)
        return self.estimability.table.at_least_known(frame)

    def statistics(self, c_hat: float = 1.0) -> pd.DataFrame:
        uncertainty = self._uncertainty if c_hat == 1 else self._inflated(c_hat)
        with one_blas_thread():
            frame = uncertainty.intervals(uncertainty.reported)
        return self.estimability.table.at_least_known(frame)

    def _coefficient_statistics(self) -> pd.DataFrame:
        size, confounded = self.compiled.size, self.estimability.moving_coefficients
        deviation = np.isin(np.arange(size), self.compiled.chain.quadrature.columns)
        coefficients = Estimands(
            lambda thetas: np.where(deviation, abs(thetas[..., :size]), thetas[..., :size]),
            lambda row, thetas: thetas[..., [row]],
            lowest=np.where(deviation, 0, -np.inf),
            highest=np.full(size, np.inf),
            fixed=np.zeros(size, dtype=bool),
            confounded=confounded,
            deviation=deviation,
            unit=np.linalg.norm(self.surface.basis[:size], axis=1),
        )
        with one_blas_thread():
            frame = self._uncertainty.intervals(coefficients)
        if (self.quick["note"] == "boundary").any():  # that is why a coefficient has run off
            frame.loc[(frame["note"] == "confounded") & ~confounded, "note"] = "boundary"
        return frame

    def _predicted(self, submodel: Submodel, values: Values, unseen: Unseen) -> pd.DataFrame:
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
            return self._uncertainty.intervals(probabilities)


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
    if not converged:
        warn(
            "The search for the maximum did not settle, so these estimates may fall short of it. "
            "Look at identifiability(model), and simplify the model.",
            FitWarning,
        )
    if surface.search and surface.search.is_doubtful:
        warn(
            f"The starts disagree: {surface.search}. The likelihood has several peaks, so these "
            "estimates are not the only ones that fit. Report intervals, or simplify the model.",
            FitWarning,
        )
    check_quadrature(compiled, theta[: compiled.size])
    maximum = Maximum(compiled, theta)
    maximum.surface = surface  # it has found the rival peaks already
    for caution in maximum.cautions:
        warn(caution, FitWarning)
    return maximum
