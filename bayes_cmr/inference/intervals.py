"""Standard errors and confidence intervals for functions of a maximum-likelihood estimate.

Wald's interval serves where the likelihood is near quadratic. It fails for a value that is on a
boundary or weakly determined, and also for every value that moves along with such a one, since
it treats the boundary as known. Those get profile-likelihood intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.inference.optimise import jacobian
from bayes_cmr.inference.options import LEVEL
from bayes_cmr.inference.profile import Region
from bayes_cmr.inference.reported import OUT_OF_RANGE, Reported
from bayes_cmr.inference.surface import Surface

#: With an SE above this on the logit or log scale, a value is weakly determined.
_WEAK = 1.5
#: A value depends on a weak one if it moves this many SEs within that one's interval.
_DEPENDS = 0.5
#: With an SE above this on the log scale, a size has run off towards infinity.
_RUNAWAY = 30.0
#: An interval that is still open this far out on the logit or log scale is open to the end.
_FAR = 14.0
#: An SE misleads if the profile interval is this many times as wide as Wald's.
_MISLEADS = 1.5


@dataclass(frozen=True)
class Estimands:
    """Functions of theta, and the range of each. Arrays have an entry for each function."""

    #: From a stack of points to all the values, along the last axis; and to one of them.
    compute: Callable[[Array], Array]
    compute_one: Callable[[int, Array], Array]
    lowest: Array
    highest: Array
    fixed: Array
    confounded: Array
    #: Whether it is the SD of a random effect: 0 is then a value like any other.
    deviation: Array
    #: For a coefficient, which has no bounds: the change that is as large as one logit.
    unit: Array | float = 1.0
    #: At a point, any variance that does not come from theta, as that of chance capture.
    added_variance: Callable[[Array], Array] | None = None
    #: Whether a negative difference can take it out of its range.
    signed: Array | bool = False

    @classmethod
    def of_table(cls, table: Reported, confounded: Array) -> "Estimands":
        """The rows of a summary."""
        return cls(
            table.compute,
            table.entry,
            lowest=table.floor,
            highest=np.where(table.probability, 1, np.inf),
            fixed=table.fixed,
            confounded=confounded,
            deviation=table.frame["parameter"].str.endswith("_sd").to_numpy(),
        )

    @cached_property
    def _kinds(self) -> list[Array]:
        """Which values are on the logit scale, and which on the log scale."""
        return [np.isfinite(self.highest), np.isfinite(self.lowest) & ~self.deviation]

    def linked(self, values: Array, rows: int | slice = slice(None)) -> Array:
        """Values on the scale of their intervals: logit, log, or as they are."""
        logit = special.logit(np.clip(values, 1e-15, 1 - 1e-15))
        log = np.log(np.maximum(values - self.lowest[rows], 1e-15))
        plain = values / np.broadcast_to(self.unit, self.fixed.shape)[rows]
        return np.where(self._kinds[0][rows], logit, np.where(self._kinds[1][rows], log, plain))

    def natural(self, linked: Array) -> Array:
        """The inverse of `linked`."""
        with np.errstate(over="ignore", invalid="ignore"):
            choices = [special.expit(linked), self.lowest + np.exp(linked)]
        return np.select(self._kinds, choices, np.maximum(linked * self.unit, self.lowest))

    def room(self, values: Array) -> Array:
        """The derivative of `natural`, which near a bound is the distance to it."""
        return np.select(self._kinds, [values * (1 - values), values - self.lowest], self.unit)

    def spills(self, estimate: Array, reach: Array) -> Array:
        """Which values may leave their range, and come close to it. Their limits are symmetric."""
        return self.signed & ((estimate - reach < self.lowest) | (estimate + reach > self.highest))

    def caps(self, linked: Array) -> Array:
        """(2, values): on the scale of `linked`, the limits past which an interval is open."""
        low = np.select(
            [self._kinds[0] | self._kinds[1], self.deviation], [-_FAR, 0], linked - _FAR
        )
        high = np.select(self._kinds, [_FAR, np.maximum(_FAR, linked + _FAR / 2)], linked + _FAR)
        return np.array([low, high])


class Uncertainty:
    """What the likelihood around its `summit` says of any function of theta.

    `reported` are the model's own values, among which its boundaries show. `deficiency` counts
    the directions that no data could determine, and `c_hat` inflates every variance.
    """

    def __init__(
        self,
        surface: Surface,
        summit: Array,
        reported: Estimands,
        deficiency: int,
        c_hat: float = 1.0,
        level: float = LEVEL,
    ) -> None:
        self._surface, self._summit, self._c_hat = surface, summit, c_hat
        self.reported, self._z = reported, float(special.ndtri((1 + level) / 2))
        root, self._flat = surface.axes(summit, deficiency)
        self._root = root * np.sqrt(c_hat)

    @property
    def covariance(self) -> Array:
        """That of theta, in the directions that are not flat."""
        root = self._surface.basis @ self._root
        return root @ root.T

    def wald(self, own: Estimands) -> pd.DataFrame:
        """The `estimate`, `se`, Wald limits and `note` of each value."""
        estimate = own.compute(self._summit)
        slopes = jacobian(own.compute, self._summit, self._surface.basis)
        added = own.added_variance(self._summit) if own.added_variance else 0.0
        se = np.sqrt(((slopes @ self._root) ** 2).sum(axis=1) + added * self._c_hat)
        room = np.abs(own.room(estimate))
        # A value that changes where the likelihood is flat is not determined.
        free = np.linalg.norm(slopes @ self._flat, axis=1) > 1e-3 * room
        free |= np.isfinite(own.lowest) & (se > _RUNAWAY * room) & (room > 1)
        gap = np.minimum(np.abs(estimate - own.lowest), np.abs(own.highest - estimate))
        edge = (gap < 1e-7) | ((gap < 1e-3) & (free | (se > 10 * gap)))
        outside = (estimate < own.lowest) | (estimate > own.highest)  # by a negative difference
        note = np.select(
            [own.fixed, own.confounded, edge, free, outside],
            ["fixed", "confounded", "boundary", "confounded", OUT_OF_RANGE],
            "",
        )
        nearest_bound = np.where(own.highest - estimate < 0.5, own.highest, own.lowest)
        with np.errstate(all="ignore"):
            lower, upper = (
                own.natural(own.linked(estimate) + z * se / room) for z in (-self._z, self._z)
            )
        symmetric = [estimate - self._z * se, estimate + self._z * se]
        lower, upper = np.where(own.spills(estimate, self._z * se), symmetric, [lower, upper])
        unsound = [own.fixed, (note != "") & (note != OUT_OF_RANGE)]
        return pd.DataFrame(
            {
                "estimate": np.where(note == "boundary", nearest_bound, estimate),
                "se": np.select(unsound, [0.0, np.nan], se),
                "lower": np.select(unsound, [estimate, np.nan], lower),
                "upper": np.select(unsound, [estimate, np.nan], upper),
                "note": note,
            }
        )

    def intervals(self, own: Estimands) -> pd.DataFrame:
        """Like `wald`, with profile limits wherever Wald's cannot be trusted."""
        table = self.wald(own)
        # A confounded probability still has limits. A confounded size or coefficient has none.
        limitless = (table["note"] == "confounded").to_numpy() & ~np.isfinite(own.highest)
        limitless &= own.confounded | ~np.isfinite(own.lowest)
        if not len(table) or (own.fixed | limitless).all():
            return table
        beside = self._beside_a_boundary(own, table)
        open_ended = (table["note"] == "confounded").to_numpy()
        rows = (_weak(own, table) | beside | open_ended) & ~own.fixed & ~limitless
        rows &= ~own.spills(table["estimate"].to_numpy(), self._z * table["se"].to_numpy())
        if not rows.any():
            return table
        points = list(self.edges)
        if own is not self.reported:
            points += self._extremes(own, np.flatnonzero(rows), points)
        else:
            points += self._extremes(own, np.flatnonzero(rows & ~_weak(own, table)), points)
        lower, upper = self._limits(own, points)
        misleads = beside & (upper - lower > _MISLEADS * (table["upper"] - table["lower"]))
        table.loc[rows, "lower"], table.loc[rows, "upper"] = lower[rows], upper[rows]
        table.loc[rows & misleads & ~own.deviation, "note"] = "near boundary"
        return table

    @cached_property
    def _region(self) -> Region:
        return Region(self._surface, self._summit, self._c_hat * self._z**2 / 2)

    @cached_property
    def edges(self) -> list[Array]:
        """The points at which the model's weak values reach their limits, and any rival peaks."""
        weak = _weak(self.reported, self.wald(self.reported))
        rivals = self._region.rivals
        return rivals + self._extremes(self.reported, np.flatnonzero(weak), rivals)

    def _beside_a_boundary(self, own: Estimands, table: pd.DataFrame) -> Array:
        if not self.edges:
            return np.zeros(len(table), dtype=bool)
        shift = np.abs(own.compute(np.array(self.edges)) - table["estimate"].to_numpy())
        return shift.max(axis=0) > _DEPENDS * table["se"].to_numpy()

    def _extremes(self, own: Estimands, rows: Array, known: list[Array]) -> list[Array]:
        """The points of the region at which each of `rows` is least and greatest."""
        # Far more rows than coefficients come from a covariate. A sample of them then maps the
        # region closely enough for the rest.
        most = 40 + 4 * len(self._summit)
        rows = rows[:: 1 + len(rows) // most]
        caps = own.caps(own.linked(own.compute(self._summit)))
        found: list[Array] = []
        for row in rows.tolist():
            for sign, cap in zip((-1, 1), caps[:, row], strict=True):

                def outward(thetas: Array, row: int = row, sign: int = sign) -> Array:
                    return sign * own.linked(own.compute_one(row, thetas)[..., 0], row)

                if outward(self._summit) >= sign * cap:
                    continue
                found.append(self._region.furthest(outward, sign * cap, known + found))
        return found

    def _limits(self, own: Estimands, points: list[Array]) -> tuple[Array, Array]:
        """The least and greatest of each value over points of the region."""
        thetas = np.array([self._summit, *points])
        values = own.compute(thetas)
        estimate, reach = values[0], values - values[0]
        if own.added_variance:  # as it is at each point, which may be far from the summit
            added = np.array([own.added_variance(theta) for theta in thetas]) * self._c_hat
            reach = np.sign(reach) * np.sqrt(reach**2 + self._z**2 * added)
        low_cap, high_cap = own.caps(own.linked(estimate))
        open_below = own.linked(values.min(axis=0)) < low_cap + 1e-3
        open_above = own.linked(values.max(axis=0)) > high_cap - 1e-3
        lower = np.maximum(estimate + reach.min(axis=0), own.lowest)
        upper = np.minimum(estimate + reach.max(axis=0), own.highest)
        return np.where(open_below, own.lowest, lower), np.where(open_above, own.highest, upper)


def _weak(own: Estimands, table: pd.DataFrame) -> Array:
    """Which values are on a boundary, or have an interval that comes close to one."""
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    wide = np.isfinite(own.lowest) & (se > _WEAK * np.abs(own.room(estimate)))
    wide &= ~own.spills(estimate, 2 * se)
    return (table["note"] == "boundary").to_numpy() | wide | (own.deviation & ~own.confounded)
