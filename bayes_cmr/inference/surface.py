"""A part's likelihood as a surface: its summit, and its curvature there."""

from functools import cached_property

import numpy as np
from scipy import linalg

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.optimise import Batch, Problem

_FADE = (1.0, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)


class Surface:
    """The likelihood of theta: the coefficients, and then the log of each number never caught.

    The search is in z, where theta = centre + basis z and a step of 1 is a large one.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled
        #: From a stack of points to their log-likelihoods and gradients.
        self.heights: Batch = compiled.likelihood.totals
        self.centre, self.basis = compiled.start, compiled.standard[1]
        #: The sizes of the populations that a full likelihood counts apart.
        self.strata: list[float] = []
        if compiled.abundance and not compiled.abundance.conditional:
            self.heights, caught = compiled.abundance.full_likelihood, compiled.abundance.caught
            self.centre = np.append(self.centre, np.log(caught / 4))
            self.basis = linalg.block_diag(self.basis, 1.5 * np.eye(len(caught)))
            self.strata = sorted(caught)
        walls = [np.zeros((0, len(self.centre)))]
        for submodel in compiled.submodels.values():
            if submodel.design.link == "log" and submodel.design.labels:
                design = submodel.design.matrix.toarray()
                design = design[distinct(design.T, len(design))[1]]
                walls.append(
                    design[design.any(axis=1)] @ np.eye(len(self.centre))[submodel.columns]
                )
        #: A log link keeps probabilities below 1 only where `walls @ theta` is negative.
        self.walls = np.vstack(walls)
        self._problem = Problem(self._function)
        if len(self.walls):
            self._problem = Problem(
                self._function, self.walls @ self.basis, self.walls @ self.centre
            )

    def _function(self, zs: Array) -> tuple[Array, Array]:
        values, gradients = self.heights(self.centre + zs @ self.basis.T)
        return values, gradients @ self.basis

    def standard(self, theta: Array) -> Array:
        """From theta to z."""
        return np.linalg.solve(self.basis, theta - self.centre)

    def height(self, theta: Array) -> float:
        return float(self.heights(theta[None])[0][0])

    @cached_property
    def _nearest_peak(self) -> Array:
        return self._problem.fade(np.zeros(len(self.centre)), _FADE[:4])[0]

    @cached_property
    def _peaks(self) -> list[Array]:
        """In z, and roughly: the distinct local maxima that several starts reach, highest first."""
        compiled, size, rng = self._compiled, len(self.centre), np.random.default_rng(0)
        peaks = [self._nearest_peak]
        # Other starts, as many as the work allows; hidden states are what make rival summits.
        work = size * (compiled.likelihood.buffer.size + 20 * size)
        wanted = 3 if compiled.chain.steps.n_states <= 2 else 8
        for _ in range(min(wanted, int(2e7 // max(work, 1)))):
            z = self._problem.fade(rng.normal(0, 0.8, size), (0.03, _FADE[3]))[0]
            heights = self._function(np.array([z, *peaks]))[0]
            if np.isfinite(heights[0]) and np.abs(heights[1:] - heights[0]).min() > 5e-3:
                peaks.append(z)
        return [peaks[k] for k in np.argsort(-self._function(np.array(peaks))[0])]

    def summit(self, thorough: bool = True) -> tuple[Array, bool]:
        """The highest point found, and whether the search for it converged."""
        peaks = np.array(self._peaks if thorough else [self._nearest_peak])
        heights = self._function(peaks)[0]
        finished = [self._problem.fade(z, _FADE[4:]) for z in peaks[~(heights < heights[0] - 1)]]
        best, converged = finished[self._function(np.array([z for z, _ in finished]))[0].argmax()]
        theta = self.centre + self.basis @ best
        deviations = self._compiled.chain.quadrature.columns
        theta[deviations] = np.abs(theta[deviations])
        return theta, converged

    def rivals(self, summit: Array, drop: float) -> list[Array]:
        """The other peaks whose log-likelihood is within `drop` of that at the `summit`."""
        peaks = [self.centre + self.basis @ z for z in self._peaks[1:]]
        return [theta for theta in peaks if self.height(theta) > self.height(summit) - drop]

    def axes(self, theta: Array, deficiency: int) -> tuple[Array, Array]:
        """In z: a square root of the covariance, and the directions that are flat."""
        z = self.standard(theta)
        own = self._problem.information(z)
        walls = self._problem.penalty(z, _FADE[-1])[2]
        curvature, axes = np.linalg.eigh(own + walls)
        flat = curvature < 1e-4 + 1e-8 * np.abs(own).max(initial=0)
        flat[:deficiency] = True
        return axes[:, ~flat] / np.sqrt(curvature[~flat]), axes[:, flat]

    def information(self, theta: Array) -> Array:
        """In z: minus the Hessian."""
        return self._problem.information(self.standard(theta))

    def off_boundaries(self, theta: Array) -> Array:
        """A point almost as high as the summit `theta`, at which no logit is far out."""
        z = self._problem.climb(self.standard(theta) * 0.9, 1e-2, 1e-3)[0]
        return self.centre + self.basis @ z
