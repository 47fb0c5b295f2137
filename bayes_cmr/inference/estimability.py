"""Which parameters the data could determine, from the rank of a derivative matrix.

The matrix holds the gradients of the log probabilities of histories, in random mixtures. Taken
over simulated histories, which stand for all that the study could have given, its rank is a
property of the model; taken over the observed ones, of the data as well.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.engine.likelihood import Likelihood
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.optimise import jacobian
from bayes_cmr.inference.reported import Product, Reported

_POINTS = 3


def representatives(compiled: CompiledModel) -> tuple[Array, Array]:
    """Contexts that span the design, and a number for each one's kind."""
    layout = compiled.layout
    levels = [column for _, column in layout.covariates.items()]
    levels = [x for x in levels if x.dtype.kind not in "iuf" or x.nunique() <= 100]
    kind = distinct([layout.first, layout.start, layout.end, *levels], len(layout.first))[0]
    order = np.argsort(kind, kind="stable")
    place = np.arange(len(kind)) - np.searchsorted(kind[order], kind[order])
    chosen = order[place < max(10, 2_000 // (kind.max() + 1))]
    return chosen, kind[chosen]


def _simulated(compiled: CompiledModel) -> Likelihood:
    contexts, kind = representatives(compiled)
    each = max(60, min(400, 20_000 // (kind.max() + 1)), 100 * compiled.size // (kind.max() + 1))
    sizes, rng = -(-each // np.bincount(kind)[kind]), np.random.default_rng(0)
    rows = compiled.layout.example[contexts]
    counter = compiled.counter(rows, sizes, losses=False)  # which has little to compile
    if counter and (drawn := counter.draw(compiled.start, rng)):
        return compiled.likelihood_of(*drawn[:2])
    contexts = np.repeat(contexts, sizes)
    codes = compiled.simulate(compiled.start, rng, np.repeat(rows, sizes), losses=False)
    first = distinct([contexts, *codes.T], len(contexts))[1]
    return compiled.likelihood_of(contexts[first], codes[first])


class Estimability:
    """What `likelihood` can determine of a part: by default, what the study could at best."""

    def __init__(self, compiled: CompiledModel, likelihood: Likelihood | None = None) -> None:
        self._compiled, self._likelihood = compiled, likelihood or _simulated(compiled)
        # Random effects are held by their distribution, and a user's variables by their model.
        held, self._n_effects = np.zeros(compiled.size, dtype=bool), 0
        for name, submodel in compiled.submodels.items():
            own = held[submodel.columns]
            own[:] = name in compiled.specification.external
            for effect in submodel.design.effects:
                own[effect.columns] = True
                own[effect.sd] = effect.levels is not None
                self._n_effects += len(effect.columns)
        self._basis = compiled.standard[1][:, ~held]
        rng = np.random.default_rng(1)
        points = [self._random_point(rng) for _ in range(_POINTS)]
        nulls = [self.null_space(point) for point in points]
        self.deficiency = min(null.shape[1] for null in nulls)
        self._points = [
            x for x in zip(points, nulls, strict=True) if x[1].shape[1] == self.deficiency
        ]

    def _random_point(self, rng: np.random.Generator) -> Array:
        compiled, step = self._compiled, self._basis @ rng.normal(0, 0.25, self._basis.shape[1])
        for _ in range(30):  # a log link has walls
            if np.isfinite(compiled.likelihood.total(compiled.start + 2 * step)[0]):
                break
            step /= 2
        return compiled.start + step

    def null_space(self, beta: Array, size: int | None = None) -> Array:
        """Columns along which the coefficients can move from `beta` and change no probability."""
        k, own = self._basis.shape[1], self._likelihood
        if not k:
            return self._basis
        weights = np.random.default_rng(2).normal(size=(k + 8, len(own.counts)))
        matrix = np.array([own.gradient(beta, w) for w in weights]) @ self._basis
        _, singular, axes = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        rank = (singular > 1e-9 * singular[0] + 1e-12).sum() if size is None else k - size
        return self._basis @ axes[rank:].T

    @property
    def n_coefficients(self) -> int:
        """All but the levels of random effects; and for an open population, its sizes."""
        abundance = self._compiled.abundance
        sizes = len(abundance.caught) if abundance and not abundance.conditional else 0
        return self._compiled.size - self._n_effects + sizes

    @property
    def n_estimable(self) -> int:
        return self.n_coefficients - self.deficiency

    @cached_property
    def _plain(self) -> Reported:
        return Reported(self._compiled.quantities)

    @cached_property
    def _movement(self) -> list[tuple[Array, Array]]:
        """At each point: the reported values, and their derivatives along the null space."""
        compute = self._plain.compute
        return [(compute(x), jacobian(compute, x, null)) for x, null in self._points]

    def confounds(self, function: Callable[[Array], Array], probability: Any = True) -> Array:
        """Which values of a function of the coefficients change though no probability does."""
        moves = []
        for point, null in self._points:
            values, slopes = function(point), jacobian(function, point, null)
            scale = np.where(probability, values * (1 - values), values)
            moves.append(np.linalg.norm(slopes, axis=1) > 1e-5 * np.abs(scale) + 1e-10)
        return np.any(moves, axis=0)

    @cached_property
    def _confounded(self) -> Array:
        plain = self._plain
        moves = np.concatenate(
            [np.broadcast_to(x.arbitrary, len(x.rows)) for x in plain.quantities]
        )
        if self.deficiency:
            moves |= self.confounds(plain.compute, plain.probability)
        return moves & ~plain.fixed

    @cached_property
    def table(self) -> Reported:
        """What the part reports, and the estimable products of its confounded values."""
        return (
            Reported(self._compiled.quantities, self._products())
            if self.deficiency
            else self._plain
        )

    @property
    def confounded(self) -> Array:
        """For each entry of `table`."""
        return np.append(
            self._confounded, np.zeros(len(self.table.fixed) - len(self._confounded), bool)
        )

    @property
    def moving_coefficients(self) -> Array:
        """Whether each coefficient is confounded."""
        size = np.linalg.norm(self._compiled.standard[1], axis=1)
        return np.linalg.norm(self._points[0][1], axis=1) > 1e-6 * size

    def _products(self) -> Sequence[Product]:
        """Pairs with a^power * b estimable: along the null space, power * dlog(a) + dlog(b) = 0."""
        plain = [name for name, x in self._compiled.submodels.items() if not x.multinomial]
        parameter = self._plain.frame["parameter"].to_numpy()
        if abundance := self._compiled.abundance:
            plain.append(abundance.names[0])
        rows = np.flatnonzero(self._confounded & np.isin(parameter, plain))[:200]
        products = []
        for complement in (False, True):
            powers = []
            for values, slopes in self._movement:
                a = slopes[rows] / values[rows, None]
                b = slopes[rows] / (values[rows, None] - complement)
                power = -(a @ b.T) / (a * a).sum(axis=1)[:, None]
                left = np.linalg.norm(power[:, :, None] * a[:, None] + b, axis=2)
                powers.append(np.where(left < 1e-5 * np.linalg.norm(b, axis=1), power, np.nan))
            steady = (np.ptp(powers, axis=0) < 1e-5 * powers[0]) & (len(powers) > 1)
            for i, j in zip(*np.nonzero(steady), strict=True):
                if i < j or complement:
                    power = float(f"{powers[0][i, j]:.5g}")
                    products.append(Product(int(rows[i]), power, int(rows[j]), complement))
        return products
