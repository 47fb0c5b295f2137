"""A part's likelihood as a surface: its summit, and its curvature there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.optimise import Batch, Problem

_FADE = (1.0, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)


#: Peaks closer than this in log-likelihood are one; and a rival this close is a contender.
_SAME, _CLOSE = 0.05, 1.92


@dataclass(frozen=True)
class Search:
    """How many starts were tried, how many reached the summit, and how far the next peak is."""

    starts: int
    agreeing: int
    gap: float

    @property
    def is_doubtful(self) -> bool:
        return self.gap < _CLOSE or self.agreeing <= self.starts // 12

    def __str__(self) -> str:
        rival = f", and the next peak's -2lnL is {2 * self.gap:.2f} higher"
        reached = f"{self.agreeing} of {self.starts} starts reached this peak"
        return reached + rival if np.isfinite(self.gap) else reached


class Surface:
    """The likelihood of theta: the coefficients, and then the log of each number never caught.

    The search is in z, where theta = centre + basis z and a step of 1 is a large one. The
    likelihood of `other_data` is always that given capture.
    """

    def __init__(self, compiled: CompiledModel, other_data: Likelihood | None = None) -> None:
        self._compiled = compiled
        #: From a stack of points to their log-likelihoods and gradients.
        self.heights: Batch = (other_data or compiled.likelihood).totals
        self.centre, self.basis = compiled.start, compiled.standard[1]
        #: The sizes of the populations that a full likelihood counts apart.
        self.strata: list[float] = []
        if compiled.abundance and not (compiled.abundance.conditional or other_data):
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
    def _climbs(self) -> tuple[Array, Array]:
        """In z, and roughly: the peak that each start reaches, highest first; and its height."""
        compiled, size, rng = self._compiled, len(self.centre), np.random.default_rng(0)
        # As many starts as the work allows; hidden states are what make rival summits.
        affordable = int(2e7 // max(size * (compiled.likelihood.buffer.size + 20 * size), 1))
        n = min(3 if compiled.chain.steps.n_states <= 2 else 8, affordable)
        if self._searches_widely:
            n = int(np.clip(5 * affordable, 11, 35))
        starts = rng.normal(0, 0.8, (n, size))
        peaks = [self._nearest_peak, *(self._problem.fade(z, (0.03, _FADE[3]))[0] for z in starts)]
        heights = np.nan_to_num(self._function(np.array(peaks))[0], nan=-np.inf, neginf=-np.inf)
        order = np.argsort(-heights, kind="stable")
        return np.array(peaks)[order], heights[order]

    @property
    def _searches_widely(self) -> bool:
        return self._compiled.assembly.process.several_peaks and len(self.centre) > 0

    @cached_property
    def _peaks(self) -> Array:
        """The distinct ones among the `_climbs`."""
        peaks, heights = self._climbs
        with np.errstate(invalid="ignore"):
            return peaks[np.append(True, -np.diff(heights) > 5e-3)]

    @property
    def search(self) -> Search | None:
        """For a model that is apt to have several peaks, what the starts found."""
        if not self._searches_widely:
            return None
        peaks, heights = self._climbs
        gaps = heights[0] - heights
        # From the centre, where hidden classes are alike, a climb can end on a saddle.
        rivals = (gaps > _SAME) & (peaks != self._nearest_peak).any(axis=1)
        return Search(len(gaps), int((gaps <= _SAME).sum()), gaps[rivals].min(initial=np.inf))

    def _theta(self, z: Array) -> Array:
        """With any hidden classes in order, and standard deviations positive."""
        theta, compiled = self.centre + self.basis @ z, self._compiled
        theta[: compiled.size] = compiled.ordered(theta[None, : compiled.size])[0]
        deviations = compiled.chain.quadrature.columns
        theta[deviations] = np.abs(theta[deviations])
        return theta

    def _rough_summits(self, thorough: bool, near: Array | None) -> Array:
        if not self._searches_widely:
            return self._peaks if thorough else self._nearest_peak[None]
        if near is not None and len(near) == len(self.centre):
            return self._problem.fade(self.standard(near), _FADE[1:4])[0][None]
        return self._climbs[0]

    def summit(self, thorough: bool = True, near: Array | None = None) -> tuple[Array, bool]:
        """The highest point found, and whether the search for it converged.

        A search that is not `thorough` has one start. With several peaks, it must be given `near`.
        """
        peaks = self._rough_summits(thorough, near)
        heights = self._function(peaks)[0]
        finished = [self._problem.fade(z, _FADE[4:]) for z in peaks[~(heights < heights[0] - 1)]]
        heights = self._function(np.array([z for z, _ in finished]))[0]
        thetas, best = np.array([self._theta(z) for z, _ in finished]), int(heights.argmax())
        if self._searches_widely:
            ties = np.flatnonzero(heights >= heights[best] - 1e-5)
            best = ties[self._compiled.lowest_first(thetas[ties])]
        return thetas[best], finished[best][1]

    def peak_near(self, theta: Array) -> Array:
        """Quickly, and to about 0.001 in the log-likelihood."""
        return self.centre + self.basis @ self._problem.fade(self.standard(theta), (1e-2, 1e-5))[0]

    def twins(self) -> Array:
        """The peaks that are as high as the highest, as when states can swap their labels."""
        peaks, heights = self._climbs
        return np.array([self._theta(z) for z in peaks[heights > heights[0] - 5e-3]])

    def rivals(self, summit: Array, drop: float) -> list[Array]:
        """The other peaks whose log-likelihood is within `drop` of that at the `summit`."""
        peaks = [self._theta(z) for z in self._peaks[1:]]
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
