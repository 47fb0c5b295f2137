"""A part's likelihood as a surface: its summit, its curvature there, and its profiles."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.inference.optimise import Batch, Problem, jacobian
from bayes_cmr.models.part import Part

_FADE = (1.0, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)
_DROP = float(special.chdtri(1, 0.05)) / 2
#: A profile that is still open at this logit, or log, is open to the end.
_FAR = 14.0


class Surface:
    """The likelihood of theta: the coefficients, and then the log of each number never caught.

    The search is in z, where theta = centre + basis z and a step of 1 is a large one.
    """

    def __init__(self, part: Part) -> None:
        self._part = part
        self._totals: Batch = part.likelihood.totals
        self.centre, self.basis = part.start, part.standard[1]
        #: The sizes of the populations that a full likelihood counts apart.
        self.strata: list[float] = []
        if part.abundance and part.abundance.stratified:
            self._totals, caught = part.abundance.full_likelihood, part.abundance.caught
            self.centre = np.append(self.centre, np.log(caught / 4))
            self.basis = linalg.block_diag(self.basis, 1.5 * np.eye(len(caught)))
            self.strata = sorted(caught)
        walls = []
        for component in part.components.values():
            if component.block.link == "log" and component.block.labels:
                design = component.block.design.toarray()
                design = design[distinct(design.T, len(design))[1]]
                walls.append(
                    design[design.any(axis=1)] @ np.eye(len(self.centre))[component.columns]
                )
        self._problem = Problem(self._function)
        if walls:
            rows = np.vstack(walls)
            self._problem = Problem(self._function, rows @ self.basis, rows @ self.centre)

    def _function(self, zs: Array) -> tuple[Array, Array]:
        values, gradients = self._totals(self.centre + zs @ self.basis.T)
        return values, gradients @ self.basis

    def _z(self, theta: Array) -> Array:
        return np.linalg.solve(self.basis, theta - self.centre)

    def height(self, theta: Array) -> float:
        return float(self._totals(theta[None])[0][0])

    def summit(self, thorough: bool = True) -> tuple[Array, bool]:
        """The highest point found, and whether the search for it converged."""
        part, size, rng = self._part, len(self.centre), np.random.default_rng(0)
        problem = self._problem
        best = problem.fade(np.zeros(size), _FADE[:4])[0]
        # Other starts, as many as the work allows; hidden states are what make rival summits.
        work = size * (part.likelihood.buffer.size + 20 * size)
        wanted = 3 if part.chain.steps.n_states <= 2 else 8
        rivals = [best]
        for _ in range(min(wanted * thorough, int(2e7 // max(work, 1)))):
            z = problem.fade(rng.normal(0, 0.8, size), (0.03, _FADE[3]))[0]
            heights = self._function(np.array([z, *rivals]))[0]
            if heights[0] > heights.max() - 1 and np.abs(heights[1:] - heights[0]).min() > 5e-3:
                rivals.append(z)
        finished = [problem.fade(z, _FADE[4:]) for z in rivals]
        best, converged = finished[self._function(np.array([z for z, _ in finished]))[0].argmax()]
        theta = self.centre + self.basis @ best
        deviations = part.chain.quadrature.columns
        theta[deviations] = np.abs(theta[deviations])
        return theta, converged

    def axes(self, theta: Array, deficiency: int) -> tuple[Array, Array]:
        """In z: a square root of the covariance, and the directions that are flat."""
        z = self._z(theta)
        own = self._problem.information(z)
        walls = self._problem.penalty(z, _FADE[-1])[2]
        curvature, axes = np.linalg.eigh(own + walls)
        flat = curvature < 1e-4 + 1e-8 * np.abs(own).max(initial=0)
        flat[:deficiency] = True
        return axes[:, ~flat] / np.sqrt(curvature[~flat]), axes[:, flat]

    def profile(
        self, theta: Array, function: Callable[[Array], Array], floor: float | None
    ) -> tuple[float, float]:
        """The 95% profile-likelihood interval of a probability, or of a number above `floor`."""

        def linked(thetas: Array) -> Array:
            value = function(thetas)[..., 0]
            if floor is None:
                return special.logit(np.clip(value, 1e-15, 1 - 1e-15))
            return np.log(np.maximum(value - floor, 1e-15))

        def natural(value: float) -> float:
            return float(special.expit(value) if floor is None else floor + np.exp(value))

        top, peak = self.height(theta), float(linked(theta))
        inner = self._problem.climb(self._z(theta) / 2, 1e-2, 1e-3)[0]
        reached: dict[float, float] = {}

        def excess(target: float) -> float:
            """How far below the cut-off the best point lies whose value is held near `target`."""

            def tether(z: Array) -> tuple[float, Array, Array]:
                point = self.centre + self.basis @ z
                slope = jacobian(lambda x: linked(x)[:, None], point, self.basis)[0]
                gap = float(linked(point)) - target
                return -100 * gap * gap, -200 * gap * slope, 200 * np.outer(slope, slope)

            point = (
                self.centre + self.basis @ self._problem.fade(inner, (1e-2, 1e-4, 1e-6), tether)[0]
            )
            reached[target] = float(linked(point))
            return np.sqrt(max(top - self.height(point), 0)) - np.sqrt(_DROP)

        ends = []
        for side in (-1, 1):
            near, step, end = float(np.clip(peak, -_FAR, _FAR)), 2.0, side * np.inf
            limit = _FAR + (0 if floor is None or side < 0 else max(peak, 0))
            while side * near < limit:
                far = side * min(max(side * near + step, -6.0), limit)
                if excess(far) > 0:
                    root = (
                        optimize.brentq(excess, near, far, xtol=2e-3) if excess(near) < 0 else near
                    )
                    end = reached[root]
                    break
                near, step = far, step * 1.5
            ends.append(natural(end))
        return ends[0], ends[1]
