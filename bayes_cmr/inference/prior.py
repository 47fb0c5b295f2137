"""The variables of a part's prior, laid end to end."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.backend.distributions import check_priors, describe_distribution, draw_together
from bayes_cmr.design.priors import PriorTerm
from bayes_cmr.engine import posterior
from bayes_cmr.hmm.compiled import CompiledModel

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


def _standard_form(prior: PriorTerm) -> tuple[int, Any, Any] | None:
    """The kind, location and scale of a distribution that the compiled posterior knows."""
    if isinstance(prior.dist, str):
        return posterior.RANDOM_EFFECT if prior.sd else _KINDS[prior.dist], 0.0, 1.0
    name, arguments = describe_distribution(prior.dist) or ("", [])
    if name not in _KINDS:
        return None
    location, scale = (np.zeros(()), *arguments)[-2:]
    if prior.name.endswith("_sd") and (name not in ("HalfNormal", "Exponential") or location):
        return None
    return (_KINDS[name], location, scale) if np.min(scale) > 0 else None


class PriorVariables:
    """The prior's variables in standard form, `v`. Random effects among them are not scaled."""

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled, self.priors = compiled, compiled.priors
        check_priors(self.priors)
        ends = np.cumsum([0, *(prior.size for prior in self.priors)])
        self.size = int(ends[-1])
        self.slices = {x.name: slice(*ends[k : k + 2]) for k, x in enumerate(self.priors)}
        forms = [_standard_form(prior) for prior in self.priors]
        #: Whether every distribution is one that the compiled posterior knows.
        self.standard = None not in forms
        self.kind, self.location, self.scale = np.zeros((3, self.size))
        for prior, form in zip(self.priors, forms, strict=True):
            own = self.slices[prior.name]
            self.kind[own], self.location[own], self.scale[own] = form or (-1, 0.0, 1.0)
        matrix = np.hstack([np.zeros((compiled.size, 0)), *(prior.matrix for prior in self.priors)])
        self.matrix, self.shift = matrix * self.scale, compiled.shift + matrix @ self.location

    def coefficients(self, v: Array) -> Array:
        return v @ self.matrix.T + self.shift

    def ordered(self, v: Array) -> Array:
        """The variables that give any hidden classes in order, if the prior treats those alike."""
        if not self._compiled.ordering or any(
            x.given and not x.name.endswith("_sd") for x in self.priors
        ):
            return v
        beta = self.coefficients(v)
        return v + (self._compiled.ordered(beta) - beta) @ np.linalg.pinv(self.matrix).T

    def named(self, v: Array) -> dict[str, Array]:
        """The values of the PyMC model's free variables."""
        natural = self.location + self.scale * v
        values = {name: natural[..., own] for name, own in self.slices.items()}
        return values | {x.name: values[x.name] / values[x.sd] for x in self.priors if x.sd}

    def log_prior(self, named: Mapping[str, Array]) -> dict[str, Array]:
        """The log density of each free variable of the PyMC model. The priors must be standard."""
        densities = {}
        for name, own in self.slices.items():
            scale, kind = self.scale[own], int(self.kind[own][0])
            standard = (named[name] - self.location[own]) / scale
            densities[name] = _LOG_DENSITIES[kind](standard) - np.log(scale)
        return densities

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Draws of `v` from the prior, in which no difference is negative."""
        v, outside = self._draw(n, rng), np.zeros(n, dtype=bool)
        for _ in range(200 if self._compiled.differences else 0):
            if not (outside := ~self._compiled.in_range(self.coefficients(v))).any():
                break
            v[outside] = self._draw(outside.sum(), rng)
        if outside.any():
            v[outside] = self._walk(outside.sum(), rng)
        return v

    def _walk(self, n: int, rng: np.random.Generator) -> Array:
        """Where too few draws are in range: redraw one variable at a time, if that keeps it so."""
        start = np.linalg.lstsq(self.matrix, self._compiled.start - self.shift)[0]
        v, tied = np.tile(start, (n, 1)), np.zeros(self.size, dtype=bool)
        for name in (x for term in self.priors if term.sd for x in (term.name, term.sd)):
            tied[self.slices[name]] = True  # random effects go with their SD
        for _ in range(30):
            fresh = self._draw(n, rng)
            for block in [*np.eye(self.size, dtype=bool)[~tied], tied]:
                trial = np.where(block, fresh, v)
                v = np.where(self._compiled.in_range(self.coefficients(trial))[:, None], trial, v)
        return v

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        v = np.empty((n, self.size))
        samplers: list[Any] = [
            rng.normal,
            rng.logistic,
            rng.gumbel,
            rng.exponential,
            rng.normal,
            rng.normal,
        ]
        unusual = draw_together(
            [x for x in self.priors if self.kind[self.slices[x.name]][0] < 0], n, rng
        )
        for prior in self.priors:
            own = self.slices[prior.name]
            kind = int(self.kind[own][0])
            if kind < 0:
                v[:, own] = unusual[prior.name]
                continue
            v[:, own] = samplers[kind](size=(n, prior.size))
            if kind == posterior.HALF_NORMAL:
                v[:, own] = np.abs(v[:, own])
            if prior.sd:
                v[:, own] *= self.scale[self.slices[prior.sd]] * v[:, self.slices[prior.sd]]
        return v
