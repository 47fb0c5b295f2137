"""Newton's method, for smooth functions with exact gradients and optima at infinity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array

#: From a stack of points to their values and gradients.
type Batch = Callable[[Array], tuple[Array, Array]]
#: From a point to a value, its gradient, and its information (minus its Hessian).
type Term = Callable[[Array], tuple[float, Array, Array]]

_STEP = 3e-5


def information(function: Batch, z: Array) -> Array:
    """Minus the Hessian, by central differences of the gradient."""
    steps = _STEP * np.eye(len(z))
    gradients = function(np.vstack([z - steps, z + steps]))[1]
    matrix = (gradients[: len(z)] - gradients[len(z) :]) / (2 * _STEP)
    return np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2


def jacobian(function: Callable[[Array], Array], point: Array, basis: Array) -> Array:
    """(outputs, directions): the derivatives along the columns of `basis`."""
    values = function(np.vstack([point + _STEP * basis.T, point - _STEP * basis.T, point]))[:-1]
    return (values[: basis.shape[1]] - values[basis.shape[1] :]).T / (2 * _STEP)


@dataclass(frozen=True)
class Problem:
    """A function to maximise where `walls @ z + heights` is negative. The origin is inside."""

    function: Batch
    walls: Array | None = None
    heights: Array | float = 0.0

    def information(self, z: Array) -> Array:
        """That of the function alone, taken a little way off any wall."""
        if self.walls is not None and (self.walls @ z + self.heights).max() > -1e-4:
            z = z * (1 - 5e-4)
        return information(self.function, z)

    def penalty(self, z: Array, weight: float) -> tuple[float, Array, Array]:
        """A ridge, and a barrier at the walls."""
        value, gradient, matrix = -z @ z / 2, -z, np.eye(len(z))
        if self.walls is not None:
            slack = -(self.walls @ z + self.heights)
            if not (slack > 0).all():
                return -np.inf, gradient, matrix
            scaled = self.walls / slack[:, None]
            value, gradient = value + np.log(slack).mean(), gradient - scaled.mean(axis=0)
            matrix = matrix + scaled.T @ scaled / len(slack)
        return weight * value, weight * gradient, weight * matrix

    def climb(
        self, z: Array, weight: float = 0.0, tolerance: float = 1e-10, extra: Term | None = None
    ) -> tuple[Array, bool]:
        """Maximise the function plus `weight` times the penalty, and say if that converged."""

        def evaluate(point: Array) -> tuple[Any, ...]:
            (value,), (gradient,) = self.function(point[None])
            terms = [(value, gradient, 0.0), self.penalty(point, weight)]
            if extra is not None and np.isfinite(value):
                terms.append(extra(point))
            return tuple(sum(x) for x in zip(*terms, strict=True))

        value, gradient, added = evaluate(z)
        if not len(z) or not np.isfinite(value):
            return z, bool(np.isfinite(value))
        for _ in range(150):
            own = self.information(z)
            curvature, axes = np.linalg.eigh(own + added)
            floor = weight / 2 + 1e-12 + 1e-11 * np.abs(own).max()
            slope = axes.T @ gradient
            # No step along an axis is longer than 2: far out, the curvature means little.
            step = slope / np.maximum(np.maximum(np.abs(curvature), floor), np.abs(slope) / 2)
            gain, size = float(slope @ step), 1.0
            if gain < tolerance + 1e-14 * abs(value):
                return z, True
            while size > 1e-10:
                trial = evaluate(z + size * axes @ step)
                if trial[0] >= value + 1e-4 * size * gain and np.isfinite(trial[1]).all():
                    break
                size /= 3
            else:
                return z, gain < 1e-4
            z, (value, gradient, added) = z + size * axes @ step, trial
        return z, gain < 1e-4

    def fade(
        self, z: Array, weights: tuple[float, ...], extra: Term | None = None
    ) -> tuple[Array, bool]:
        """Climb under a penalty that fades, so that no logit runs off before the rest settle."""
        for weight in weights[:-1]:
            z = self.climb(z, weight, weight / 10, extra)[0]
        return self.climb(z, weights[-1], weights[-1] / 10, extra)
