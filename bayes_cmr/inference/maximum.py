"""Maximum likelihood."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from bayes_cmr.arrays import Array
from bayes_cmr.classical.information import aicc
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.inference.diagnostics import check_quadrature
from bayes_cmr.inference.optimise import jacobian
from bayes_cmr.inference.result import DEFERRED, Prediction, Result
from bayes_cmr.inference.surface import Surface
from bayes_cmr.models.bridge import part_of, parts_of
from bayes_cmr.models.part import Part

_Z = float(special.ndtri(0.975))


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

    def _headline(self) -> str:
        return (
            f"-2lnL {-2 * self.loglik:.3f}, {self.n_params} estimable parameters, n {self.n}, "
            f"AICc {self.aicc:.3f}"
        )

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        return self._surface.axes(self._theta, self._estimability[self._key].deficiency)

    def _wald(self, function: Any) -> tuple[Array, Array, Array]:
        """Values, standard errors, and how fast each value changes where the likelihood is flat."""
        spread, flat = self._axes
        slopes = jacobian(function, self._theta, self._surface.basis)
        se, drift = (np.linalg.norm(slopes @ axes, axis=1) for axes in (spread, flat))
        return function(self._theta), se, drift

    def _judged(self, function: Any, probability: Any, floor: Any, fixed: Array) -> pd.DataFrame:
        """Wald statistics and notes, and whether each Wald interval is `unsound`."""
        estimate, se, drift = self._wald(function)
        se = np.sqrt(se**2 + self._added_variance(function))
        room = np.where(probability, estimate * (1 - estimate), estimate - floor)
        with np.errstate(all="ignore"):
            link_se, free = se / room, drift > 1e-3 * np.abs(room)
            centre = np.where(probability, special.logit(estimate), np.log(room))
            ends = centre + np.outer([-_Z, _Z], link_se)
            lower, upper = np.where(probability, special.expit(ends), floor + np.exp(ends))
        edge = (np.abs(room) < 1e-7) | ((np.abs(room) < 1e-3) & (free | (link_se > 10)))
        note = np.select([fixed, edge, free], ["fixed", "boundary", "confounded"], "")
        snapped = np.where(probability, np.round(estimate), floor)
        return pd.DataFrame(
            {
                "estimate": np.where(note == "boundary", snapped, estimate),
                "se": np.select([fixed, note != ""], [0.0, np.nan], se),
                "lower": np.select([fixed, note != ""], [estimate, np.nan], lower),
                "upper": np.select([fixed, note != ""], [estimate, np.nan], upper),
                "note": note,
                "unsound": ~fixed & ((note != "") | (link_se > 1.5)),
            }
        )

    def _added_variance(self, function: Any) -> Array | float:
        abundance, table = self._part.abundance, self._estimability[self._key].table
        if abundance is None or abundance.stratified or function != table.compute:
            return 0.0
        variance = np.zeros(len(table.fixed))
        for name, values in abundance.sampling_variance(self._theta).items():
            variance[table.frame["parameter"] == name] = values
        return variance

    @cached_property
    def _quick(self) -> pd.DataFrame:
        """The estimates, before any profile is traced."""
        own = self._estimability[self._key]
        frame = self._judged(
            own.table.compute, own.table.probability, own.table.floor, own.table.fixed
        )
        frame.loc[own.confounded, ["se", "lower", "upper"]] = np.nan
        frame.loc[own.confounded, "note"] = "confounded"
        frame["unsound"] = np.where(own.confounded, own.table.probability, frame["unsound"])
        return frame

    def _estimates(self, prefix: str) -> pd.DataFrame:
        frame, table = self._quick.copy(), self._estimability[prefix].table
        with threadpool_limits(1):
            for row in np.flatnonzero(frame.pop("unsound")):
                frame.loc[row, ["lower", "upper"]] = self._surface.profile(
                    self._theta,
                    partial(table.entry, int(row)),
                    None if table.probability[row] else table.floor[row],
                )
        return frame

    def _coefficients(self, prefix: str) -> pd.DataFrame:
        size = self._part.size
        estimate, se, drift = self._wald(lambda thetas: thetas[..., :size])
        free = drift > 1e-3 * np.linalg.norm(self._surface.basis[:size], axis=1)
        null = self._estimability[prefix].moving_coefficients
        se = np.where(free | null, np.nan, se)
        far = (self._quick["note"] == "boundary").any()
        note = np.select([null, free & far, free], ["confounded", "boundary", "confounded"], "")
        ends = {"lower": estimate - _Z * se, "upper": estimate + _Z * se}
        return pd.DataFrame({"estimate": estimate, "se": se, **ends, "note": note})

    def _predicted(self, prefix: str, prediction: Prediction) -> pd.DataFrame:
        values = prediction[1]
        frame = self._judged(values, True, 0.0, values.constant)
        for row in np.flatnonzero(frame.pop("unsound") & (frame["note"] != ""))[:50]:
            own = values.take(np.array([row]))
            frame.loc[row, ["lower", "upper"]] = self._surface.profile(self._theta, own, None)
        return frame

    def _require_comparable(self, other: Result) -> None:
        super()._require_comparable(other)
        if isinstance(other, MLE) and self._surface.strata != other._surface.strata:
            raise SpecError(
                "These Jolly-Seber likelihoods divide the animals into different populations, so "
                "their constants differ. Give every model the same by=, naming each group that "
                "any formula uses; with a continuous covariate, compare fits by LOO."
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
    with threadpool_limits(1):
        theta, converged = Surface(part).summit()
    if not converged:
        warn(
            "The search for the maximum did not settle, so these estimates may fall short of it. "
            "Look at identifiability(model), and simplify the model.",
            FitWarning,
        )
    check_quadrature(part, theta[: part.size])
    return MLE(model, {prefix: part}, theta)


def mle(model: Any) -> MLE:
    """Fit a model by maximum likelihood. Its priors play no part.

    The search starts from several points under a penalty that fades to nothing, so it finds
    optima on a boundary too. Intervals are Wald's on the logit scale (on the log scale for
    abundances), and profile-likelihood ones where Wald's collapse.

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
