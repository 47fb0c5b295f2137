"""The variables of a part's prior, laid end to end."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.design.priors import Piece
from bayes_cmr.engine import posterior
from bayes_cmr.models.part import Part

_KINDS = {
    "Normal": posterior.NORMAL,
    "Logistic": posterior.LOGISTIC,
    "Gumbel": posterior.GUMBEL,
    "Exponential": posterior.EXPONENTIAL,
    "HalfNormal": posterior.HALF_NORMAL,
}

_LOG_DENSITIES: dict[int, Callable[[Array], Array]] = {
    posterior.NORMAL: lambda x: -(x**2 + np.log(2 * np.pi)) / 2,
    posterior.RANDOM_EFFECT: lambda x: -(x**2 + np.log(2 * np.pi)) / 2,
    posterior.HALF_NORMAL: lambda x: -(x**2 + np.log(np.pi / 2)) / 2,
    posterior.LOGISTIC: lambda x: -x - 2 * np.logaddexp(0, -x),
    posterior.GUMBEL: lambda x: -x - np.exp(-x),
    posterior.EXPONENTIAL: lambda x: -x,
}


def describe_distribution(dist: Any) -> tuple[str, list[Array]] | None:
    """The PyMC name and the arguments of a plain distribution with constant arguments."""
    import pymc as pm
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold

    op = dist.owner.op
    classes = {name: getattr(pm, name) for name in pm.distributions.continuous.__all__}
    name = next((x for x in classes if getattr(classes[x], "rv_type", None) is type(op)), None)
    if name is None or not hasattr(op, "dist_params"):
        return None
    try:
        return name, [np.asarray(x) for x in constant_fold(list(op.dist_params(dist.owner)))]
    except NotConstantValueError:
        return None


def _standard_form(piece: Piece) -> tuple[int, Any, Any] | None:
    """The kind, location and scale of a distribution that the compiled posterior knows."""
    if isinstance(piece.dist, str):
        return posterior.RANDOM_EFFECT if piece.sd else _KINDS[piece.dist], 0.0, 1.0
    name, arguments = describe_distribution(piece.dist) or ("", [])
    if name not in _KINDS:
        return None
    location, scale = (np.zeros(()), *arguments)[-2:]
    if piece.name.endswith("_sd") and (name not in ("HalfNormal", "Exponential") or location):
        return None
    return (_KINDS[name], location, scale) if np.min(scale) > 0 else None


class Variables:
    """The prior's variables in standard form, `v`. Random effects among them are not scaled."""

    def __init__(self, part: Part) -> None:
        self._part, self.pieces = part, part.pieces
        ends = np.cumsum([0, *(piece.size for piece in self.pieces)])
        self.size = int(ends[-1])
        self.slices = {x.name: slice(*ends[k : k + 2]) for k, x in enumerate(self.pieces)}
        forms = [_standard_form(piece) for piece in self.pieces]
        #: Whether every distribution is one that the compiled posterior knows.
        self.standard = None not in forms
        self.kind, self.location, self.scale = np.zeros((3, self.size))
        for piece, form in zip(self.pieces, forms, strict=True):
            own = self.slices[piece.name]
            self.kind[own], self.location[own], self.scale[own] = form or (-1, 0.0, 1.0)
        matrix = np.hstack([np.zeros((part.size, 0)), *(piece.matrix for piece in self.pieces)])
        self.matrix, self.shift = matrix * self.scale, part.shift + matrix @ self.location

    def coefficients(self, v: Array) -> Array:
        return v @ self.matrix.T + self.shift

    def named(self, v: Array) -> dict[str, Array]:
        """The values of the PyMC model's free variables."""
        natural = self.location + self.scale * v
        values = {name: natural[..., own] for name, own in self.slices.items()}
        return values | {x.name: values[x.name] / values[x.sd] for x in self.pieces if x.sd}

    def log_prior(self, named: Mapping[str, Array]) -> dict[str, Array]:
        """The log density of each free variable of the PyMC model. The priors must be standard."""
        densities = {}
        for name, own in self.slices.items():
            scale, kind = self.scale[own], int(self.kind[own][0])
            standard = (named[name] - self.location[own]) / scale
            densities[name] = _LOG_DENSITIES[kind](standard) - np.log(scale)
        return densities

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Draws of `v` from the prior."""
        v = np.empty((n, self.size))
        samplers: list[Any] = [
            rng.normal,
            rng.logistic,
            rng.gumbel,
            rng.exponential,
            rng.normal,
            rng.normal,
        ]
        unusual = _draw([x for x in self.pieces if self.kind[self.slices[x.name]][0] < 0], n, rng)
        for piece in self.pieces:
            own = self.slices[piece.name]
            kind = int(self.kind[own][0])
            if kind < 0:
                v[:, own] = unusual[piece.name]
                continue
            v[:, own] = samplers[kind](size=(n, piece.size))
            if kind == posterior.HALF_NORMAL:
                v[:, own] = np.abs(v[:, own])
            if piece.sd:
                v[:, own] *= self.scale[self.slices[piece.sd]] * v[:, self.slices[piece.sd]]
        return v


def _draw(pieces: list[Piece], n: int, rng: np.random.Generator) -> dict[str, Array]:
    """(n, size) for each piece. They are drawn together, as they may share a hyperparameter."""
    if not pieces:
        return {}
    import pymc as pm
    from pymc.distributions.shape_utils import change_dist_size

    dists = [change_dist_size(piece.dist, (piece.size,)) for piece in pieces]
    draws = pm.draw(dists, draws=n, random_seed=rng, mode="FAST_COMPILE")
    return {x.name: values.reshape(n, x.size) for x, values in zip(pieces, draws, strict=True)}
