"""Finding coordinates in which a posterior is nearly a standard normal distribution."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg, sparse

from bayes_cmr.arrays import Array
from bayes_cmr.engine import dispatch, posterior
from bayes_cmr.engine.jit import as_ints, as_reals, pack
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.estimability import Estimability
from bayes_cmr.inference.modes import Modes, climb_widely, sort_out
from bayes_cmr.inference.optimise import Batch, Problem, information, jacobian
from bayes_cmr.inference.prior import PriorVariables

#: Above this many variables, a dense matrix would cost more than the likelihood.
_DENSE = 600
#: A ridge is traced in steps of this length, up to this many to each side.
_SPACING, _KNOTS = 0.4, 35
_MOST_RIDGES = 24


def _nothing() -> Array:
    return np.zeros(0)


def _both_ways(matrix: Array) -> Array:
    return np.append(matrix.ravel(), matrix.T.ravel())


@dataclass(frozen=True)
class Geometry:
    """The fields of `engine.posterior`."""

    compiled: CompiledModel
    variables: PriorVariables
    centre: Array
    stretch: Array
    #: (effects, 2): the information and pull of the data on each; and what each adds to `u`.
    terms: Array
    spread: Array
    #: Whether to shorten the long tails that logits have near a boundary.
    tamed: bool = False
    spacing: Array = field(default_factory=_nothing)
    curves: Array = field(default_factory=_nothing)
    #: For a posterior that is apt to have several peaks, those that were found.
    modes: Modes | None = None

    @cached_property
    def buffer(self) -> Array:
        own = self.variables
        matrix = sparse.coo_array(own.matrix)
        groups = [term for term in own.priors if term.sd]
        sd = np.repeat([own.slices[x.sd or ""].start for x in groups], [x.size for x in groups])
        tamed = (own.kind == posterior.LOGISTIC) & self.tamed
        return pack(
            {
                posterior.LIKELIHOOD: dispatch.routes(self.compiled.likelihood.buffer),
                posterior.KIND: as_ints(np.where(tamed, posterior.TAMED_LOGISTIC, own.kind)),
                posterior.ROW: as_ints(matrix.row),
                posterior.COLUMN: as_ints(matrix.col),
                posterior.ENTRY: as_reals(matrix.data),
                posterior.SHIFT: as_reals(own.shift),
                posterior.CENTRE: as_reals(self.centre),
                posterior.STRETCH: _both_ways(self.stretch)
                if self.stretch.ndim > 1
                else self.stretch,
                posterior.SPACING: as_reals(self.spacing),
                posterior.CURVES: as_reals(self.curves),
                posterior.EFFECT: as_ints(np.flatnonzero(own.kind == posterior.RANDOM_EFFECT)),
                posterior.EFFECT_SD: as_ints(sd),
                posterior.EFFECT_TERMS: as_reals(
                    np.column_stack([own.scale[as_ints(sd)], self.terms])
                ),
                posterior.SPREAD: _both_ways(self.spread),
            }
        )

    def _run(self, xs: Array, width: int) -> tuple[Array, Array, Array]:
        xs = np.array(xs, dtype=float, order="C", ndmin=2)
        out = np.empty(len(xs)), np.empty((len(xs), width)), np.empty(xs.shape)
        posterior.log_densities(self.buffer.ctypes.data, xs, *out)
        return out

    def density(self, xs: Array) -> tuple[Array, Array]:
        """The log density and its gradient, for a stack of points."""
        return self._run(xs, self.variables.size)[:2]

    def values(self, xs: Array) -> Array:
        """The prior's variables, for a stack of points."""
        return self._run(xs, 0)[2]


def _root(matrix: Array) -> Array:
    """A square root of the inverse of an information matrix, no wider than the priors allow."""
    curvature, axes = np.linalg.eigh(matrix)
    return (axes / np.sqrt(np.maximum(curvature, 0.1))) @ axes.T


def _fit_effects(plain: Geometry, mode: Array) -> Geometry:
    """Centre each random effect as far as the data determine it, and no further.

    Under a normal approximation to the likelihood, the effects of a group have independent
    components given their sd, and the fixed coefficients follow them linearly.
    """
    own, v = plain.variables, plain.values(mode)[0]

    def function(vs: Array) -> tuple[Array, Array]:
        values, gradients = plain.compiled.likelihood.totals(own.coefficients(vs))
        return values, gradients @ own.matrix

    curvature, axes = np.linalg.eigh(information(function, v))
    matrix, slope = (axes * np.maximum(curvature, 0)) @ axes.T, function(v[None])[1][0]
    groups = [term for term in own.priors if term.sd]
    prior = np.where(own.kind == posterior.LOGISTIC, 0.3, 1.0)
    for term in groups:
        prior[own.slices[term.name]] = (own.scale * v)[own.slices[term.sd or ""]] ** -2.0
    linear = own.kind <= posterior.GUMBEL
    terms, spreads = [], []
    for term in groups:
        group = np.zeros(own.size, dtype=bool)
        group[own.slices[term.name]] = True
        rest = (linear | (own.kind == posterior.RANDOM_EFFECT)) & ~group
        follow = np.zeros((own.size, term.size))
        follow[rest] = -np.linalg.solve(
            (matrix + np.diag(prior))[rest][:, rest], matrix[rest][:, group]
        )
        follow[group] = np.eye(term.size)
        known, turn = np.linalg.eigh(matrix[group] @ follow)
        known = np.maximum(known, 0)
        terms.append(np.column_stack([known, known * (v[group] @ turn) + slope[group] @ turn]))
        spreads.append(follow * (linear | group)[:, None] @ turn)
    return replace(plain, terms=np.vstack(terms), spread=np.hstack(spreads))


def _ridges(plain: Geometry, mode: Array, matrix: Array, estimability: Estimability) -> Array:
    """Unit vectors along the ridges at the mode, each moving as few variables as it can.

    Confounded parameters make a ridge. So do nearly confounded ones, which show as an axis of the
    normal approximation that leaves the crest on both sides.
    """
    curvature, axes = np.linalg.eigh(matrix)
    steps = 2 * axes.T / np.sqrt(np.maximum(curvature, 0.1))[:, None]
    drops = plain.density(mode)[0] - plain.density(np.vstack([mode + steps, mode - steps]))[0]
    drops = drops.reshape(2, -1)
    found = axes[:, np.isfinite(drops).all(axis=0) & (drops.min(axis=0) > 3) & (curvature < 50)]
    if estimability.deficiency:
        own = plain.variables
        null = estimability.null_space(
            own.coefficients(plain.values(mode)[0]), estimability.deficiency
        )
        slopes = own.matrix @ jacobian(plain.values, mode, np.eye(len(mode)))
        found = linalg.orth(np.linalg.lstsq(slopes, null)[0])
    if not 0 < found.shape[1] <= min(_MOST_RIDGES, len(mode) - 1):
        return found[:, :0]
    pivots = linalg.qr(found.T, mode="r", pivoting=True)[1][: found.shape[1]]
    directions = found @ np.linalg.inv(found[pivots])
    return directions / np.linalg.norm(directions, axis=0)


def _crest(section: Batch, inverse: Array) -> tuple[Array, Array]:
    """The peak of a section across a ridge, which is near 0; and the inverse curvature there.

    The last section's `inverse` is nearly right, so BFGS needs only a few gradients.
    """
    w = np.zeros(len(inverse))
    (height,), (slope,) = section(w[None])
    for _ in range(12):
        step = inverse @ slope
        if step @ slope < 1e-5:
            return w + step, inverse
        (new_height,), (new_slope,) = section((w + step)[None])
        change = slope - new_slope
        if not (new_height > height and step @ change > 0):
            break
        rest = np.eye(len(w)) - np.outer(step, change) / (step @ change)
        inverse = rest @ inverse @ rest.T + np.outer(step, step) / (step @ change)
        w, height, slope = w + step, new_height, new_slope
    w = Problem(section).climb(w, 0, 1e-6)[0]
    root = _root(information(section, w))
    return w, root @ root


def _trace(plain: Geometry, mode: Array, matrix: Array, direction: Array, across: Array) -> Array:
    """(knots, 2, variables): the crest of the density along a ridge, and its tangent."""
    crest, peak = np.zeros((2 * _KNOTS + 1, len(mode))), plain.density(mode)[0][0]
    root = _root(across.T @ matrix @ across)
    tangent = _SPACING * (direction - across @ root @ root @ across.T @ matrix @ direction)
    for side in (1, -1):
        stride, turn, inverse, lost = side * tangent, 0 * tangent, root @ root, False
        for k in range(_KNOTS + side, _KNOTS + side * (_KNOTS + 1), side):
            if lost:  # far below the peak, it may as well run straight on
                crest[k] = crest[k - side] + stride
                continue
            guess = crest[k - side] + stride + turn

            def section(ws: Array, guess: Array = guess) -> tuple[Array, Array]:
                values, gradients = plain.density(mode + guess + ws @ across.T)
                return values, gradients @ across

            w, inverse = _crest(section, inverse)
            crest[k] = guess + across @ w
            turn, stride = crest[k] - crest[k - side] - stride, crest[k] - crest[k - side]
            lost = not plain.density(mode + crest[k])[0][0] > peak - 16
    knots = np.arange(len(crest))
    return np.stack([crest, interpolate.CubicSpline(knots, crest)(knots, 1)], axis=1)


def find(
    compiled: CompiledModel, variables: PriorVariables, estimability: Estimability
) -> Geometry:
    """Coordinates for a posterior. Any wall where a difference turns negative is first ignored."""
    found = _whitened(compiled.with_signs(True), variables, estimability)
    if not compiled.differences:
        return found
    found, origin = replace(found, compiled=compiled), np.zeros(variables.size)
    inside = _start(replace(found, centre=origin, stretch=origin + 1, spacing=_nothing()))
    for share in [0, *np.geomspace(0.01, 1, 12)]:  # chains must be able to start near the centre
        moved = replace(found, centre=found.centre + share * (inside - found.centre))
        if np.isfinite(moved.density(np.vstack([origin, np.eye(len(origin)) / 20]))[0]).all():
            break
    return moved


def _untamed(v: Array) -> Array:
    """The inverse of the engine's taming of a logit."""
    return np.sign(v) * np.sqrt(2 * (np.sqrt(2.55**2 + v**2) - 2.55))


def _start(plain: Geometry) -> Array:
    """A point at which the density is not 0."""
    variables, compiled = plain.variables, plain.compiled
    positive = np.isin(variables.kind, (posterior.EXPONENTIAL, posterior.HALF_NORMAL))
    near = np.linalg.lstsq(variables.matrix, compiled.start - variables.shift)[0]
    near = np.where((variables.kind == posterior.LOGISTIC) & plain.tamed, _untamed(near), near)
    starts = np.array([np.where(positive, np.log(np.maximum(near, 1e-3)), near), -0.4 * positive])
    return starts[np.nan_to_num(plain.density(starts)[0], nan=-np.inf).argmax()]


def _whitened(
    compiled: CompiledModel, variables: PriorVariables, estimability: Estimability
) -> Geometry:
    """Whiten the posterior at its mode, after straightening its ridges and funnels."""
    n, effects = variables.size, variables.kind == posterior.RANDOM_EFFECT
    plain = Geometry(
        compiled,
        variables,
        np.zeros(n),
        np.ones(n),
        np.zeros((effects.sum(), 2)),
        np.eye(n)[:, effects],
    )
    start = _start(plain)
    if n > _DENSE:
        return replace(plain, centre=start, stretch=np.full(n, 0.3))
    if compiled.assembly.process.several_peaks:
        peaks, heights = climb_widely(plain.density, start)
        best, modes = sort_out(compiled, variables.coefficients(plain.values(peaks)), heights)
        start, plain = peaks[best], replace(plain, modes=modes)
    mode = Problem(plain.density).climb(start, 0, 1e-6)[0]
    if effects.any():
        plain = _fit_effects(plain, mode)
        mode = Problem(plain.density).climb(mode * ~effects, 0, 1e-6)[0]
    matrix = information(plain.density, mode)
    directions = _ridges(plain, mode, matrix, estimability)
    if not directions.size:
        if not effects.any():  # ridges and random effects are straightest in the logits themselves
            plain = replace(plain, tamed=True)
            halved = np.where(variables.kind == posterior.LOGISTIC, mode / 1.8, mode)
            mode = Problem(plain.density).climb(halved, 0, 1e-6)[0]
            matrix = information(plain.density, mode)
        return replace(plain, centre=mode, stretch=_root(matrix))
    across = linalg.null_space(directions.T)
    curves = np.array([_trace(plain, mode, matrix, x, across) for x in directions.T])
    stretch = np.column_stack([0 * directions, across @ _root(across.T @ matrix @ across)])
    spacing = np.full(len(curves), _SPACING)
    return replace(plain, centre=mode, stretch=stretch, spacing=spacing, curves=curves)
