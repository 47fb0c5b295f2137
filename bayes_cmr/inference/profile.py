"""Profile-likelihood limits, as the extremes of a value over the likelihood-ratio region."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize

from bayes_cmr.arrays import Array
from bayes_cmr.inference.optimise import jacobian
from bayes_cmr.inference.surface import Surface

#: A faint pull towards the centre. It keeps logits from running off to where the likelihood is
#: flat, and the search could never bring them back.
_RIDGE = 2e-4
#: By how much of the drop a point may miss the region, and still count as inside.
_SLACK = 2e-3
_ATTEMPTS = 6


class Region:
    """All the points whose log-likelihood is within `drop` of that at the `summit`."""

    def __init__(self, surface: Surface, summit: Array, drop: float) -> None:
        self._surface, self._drop = surface, drop
        self._lowest = surface.height(summit) - drop
        #: A point near the summit that is clear of every boundary.
        self.inner = surface.off_boundaries(summit)
        #: A point near each of the other peaks that reach into the region.
        self.rivals = surface.rivals(summit, drop)
        # The search runs in units that make the region about as wide as it is long.
        curvature, axes = np.linalg.eigh(surface.information(self.inner))
        self._units = surface.basis @ (axes / np.sqrt(np.abs(curvature) / drop + 0.25))

    def furthest(self, function: Callable[[Array], Array], cap: float, known: list[Array]) -> Array:
        """The point of the region at which `function` is largest, or has reached `cap`.

        The region can have several arms, so the search also goes on from the best of the points
        already `known` to be in it, if that is about as far out.
        """
        found = [self._climb(function, cap, start) for start in [self.inner, *self.rivals]]
        reached = function(np.array(found)).max()
        if known and reached < cap - 1e-3:
            levels = function(np.array(known))
            if levels.max() > (reached + function(self.inner)) / 2:
                found.append(self._climb(function, cap, known[levels.argmax()]))
        return found[function(np.array(found)).argmax()]

    def _climb(self, function: Callable[[Array], Array], cap: float, start: Array) -> Array:
        best, shrink = start, 1.0
        for _ in range(_ATTEMPTS):  # each run takes its scale from where the last one ended
            point, settled = self._search(function, cap, best, shrink)
            gain = float(function(point) - function(best))
            best = point if gain > 0 else best
            if settled and abs(gain) < 1e-2:
                break
            shrink /= 1 if settled and gain > 0 else 3
        return best

    def _search(
        self, function: Callable[[Array], Array], cap: float, start: Array, shrink: float
    ) -> tuple[Array, bool]:
        """One run of SLSQP: the best point inside that it met, and whether it converged."""
        surface, units = self._surface, self._units * shrink
        to_standard = np.linalg.solve(surface.basis, units)
        inside = [start]

        @lru_cache(maxsize=1)
        def room(x: tuple[float, ...]) -> tuple[float, Array]:
            """The share of the drop that is left, and its gradient."""
            theta = start + units @ x
            (height,), (gradient,) = surface.heights(theta[None])
            if not np.isfinite(height + gradient.sum()):
                return -1e6, np.zeros(len(x))
            left = (height - self._lowest) / self._drop
            if left > -_SLACK:
                inside.append(theta)
            return left, gradient @ units / self._drop

        @lru_cache(maxsize=1)
        def value(x: tuple[float, ...]) -> tuple[float, Array]:
            theta = start + units @ x
            slope = jacobian(lambda thetas: function(thetas)[:, None], theta, units)[0]
            return float(function(theta)), slope

        origin = np.zeros(len(start))
        spread = max(float(np.linalg.norm(value(tuple(origin))[1])) / shrink, 1e-9)

        def loss(x: Array) -> tuple[float, Array]:
            (level, slope), z = value(tuple(x)), surface.standard(start) + to_standard @ x
            return _RIDGE * z @ z / 2 - level / spread, _RIDGE * z @ to_standard - slope / spread

        def margins(x: Array) -> Array:
            walls = -surface.walls @ (start + units @ x) - 1e-7
            return np.append([room(tuple(x))[0], cap - value(tuple(x))[0]], walls)

        def margin_slopes(x: Array) -> Array:
            return np.vstack([room(tuple(x))[1], -value(tuple(x))[1], -surface.walls @ units])

        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss,
                origin,
                jac=True,
                method="SLSQP",
                constraints={"type": "ineq", "fun": margins, "jac": margin_slopes},
                options={"ftol": 1e-5, "maxiter": 150},
            )
            if found.success and room(tuple(found.x))[0] > -_SLACK:
                return start + units @ found.x, True
            return inside[int(np.nanargmax(function(np.array(inside))))], False
