"""`derive`: a user's own functions of the parameters.

A function is called once for each draw, with plain numbers. It can so use `max`, `if` and `mean`
as it would on the estimates themselves, and none of those can mix one draw with another.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError
from bayes_cmr.inference.diagnostics import describe
from bayes_cmr.inference.intervals import Estimands
from bayes_cmr.inference.lookup import Lookup, look_up
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.inference.optimise import jacobian
from bayes_cmr.inference.posterior import Posterior
from bayes_cmr.limits import one_blas_thread
from bayes_cmr.results.parts import Parts, find


class _Derived:
    """One function, and the values that it has asked for."""

    def __init__(self, parts: Parts, name: str, function: Callable[..., Any]) -> None:
        self._parts, self.name, self._function = parts, name, function
        self.asked: dict[str, Lookup] = {}
        self.is_claim = False

    def _lookup(self, key: str, parameter: str, cell: dict[str, Any]) -> Lookup:
        if key not in self.asked:
            known = {x: [q.name for q in own.compiled.quantities] for x, own in self._parts.items()}
            prefix, name = find(self._parts, parameter, known)
            self.asked[key] = look_up(self._parts[prefix], name, cell)
        return self.asked[key]

    def over(self, n: int, values_of: Callable[[Lookup], Array]) -> Array:
        """The function at `n` points, at which `values_of` gives what it asks for as (n, cells)."""
        found: dict[str, Array] = {}

        def at(parameter: str, /, **cell: Any) -> Any:
            key = repr([parameter, *((x, np.asarray(y).tolist()) for x, y in cell.items())])
            if key not in found:
                values = values_of(self._lookup(key, parameter, cell))
                found[key] = values if any(map(np.ndim, cell.values())) else values[:, 0]
            return found[key][point].copy()

        results = np.empty(n)
        for point in range(n):
            result = self._function(at)
            if np.shape(result) != () or np.asarray(result).dtype.kind not in "iufb":
                raise SpecError(
                    f"The function for {self.name!r} must return one number, not {result!r:.60}. "
                    "Give each number a name of its own."
                )
            results[point], self.is_claim = result, np.asarray(result).dtype.kind == "b"
        return results

    def at_points(self, thetas: Array) -> Array:
        """Coefficients along the last axis give one value along the last axis."""
        flat = thetas.reshape(int(np.prod(thetas.shape[:-1])), -1)
        with np.errstate(all="ignore"):
            values = self.over(len(flat), lambda lookup: lookup.compute(flat))
        return values.reshape(*thetas.shape[:-1], 1)

    def is_confounded(self) -> bool:
        """Whether it changes though no probability does. A product of such values need not."""
        if not any(lookup.confounded for lookup in self.asked.values()):
            return False
        if len(self._parts) > 1 or self.is_claim:
            return True
        try:
            (own,) = self._parts.values()
            return bool(own.estimability.confounds(self.at_points, probability=False)[0])
        except (ValueError, ArithmeticError):  # it has no value at the points that are tried
            return True


def _over_draws(derived: _Derived, n_draws: int, level: float) -> pd.DataFrame:
    values = derived.over(n_draws, lambda lookup: lookup.draws())
    if (bad := ~np.isfinite(values)).any():
        raise SpecError(
            f"{derived.name!r} has no finite value in {bad.sum()} of the {n_draws} draws. Change "
            "its function to one that has a value wherever the parameters can be."
        )
    note = "confounded" * derived.is_confounded()
    table = describe(values[None, :, None], level, mixing=False).assign(note=note)
    # The probability of a claim is itself the statement of uncertainty.
    return table.assign(se=np.nan, lower=np.nan, upper=np.nan) if derived.is_claim else table


def _chance_capture(derived: _Derived, maximum: Maximum, theta: Array) -> Array:
    """The variance that it adds to a function of sizes that are sums of 1 / P."""
    abundance = maximum.compiled.abundance
    if not (abundance and abundance.conditional):
        return np.zeros(1)
    errors, step = abundance.sampling_errors(theta), 1e-4
    n = len(errors[abundance.names[0]])

    def nudged(lookup: Lookup) -> Array:
        own = errors[lookup.name][:, lookup.rows] if lookup.name in errors else np.zeros((n, 1))
        return lookup.compute(theta[None]) + step * np.vstack([own, -own])

    up, down = derived.over(2 * n, nudged).reshape(2, n)
    return (((up - down) / (2 * step)) ** 2).sum(keepdims=True)


def _scale(derived: _Derived, maximum: Maximum, edges: list[Array]) -> float:
    """A change as large as one logit. On a boundary there is no slope, so the `edges` tell."""
    slope = np.linalg.norm(jacobian(derived.at_points, maximum.theta, maximum.surface.basis))
    values = derived.at_points(np.array([maximum.theta, *edges])).ravel()
    size, spread = abs(values[0]), np.nanmax(np.abs(values - values[0]))
    return float(max(slope, 0.1 * size, 0.01, min(spread, 100 + 10 * size)))


def _by_delta_method(derived: _Derived, maximum: Maximum, level: float) -> pd.DataFrame:
    estimate = derived.at_points(maximum.theta[None])
    if derived.is_claim or not np.isfinite(estimate).all():
        raise SpecError(
            f"{derived.name!r} is true or false, or has no finite value at the maximum. The delta "
            "method needs a smooth function: use fit."
        )
    uncertainty = maximum.uncertainty(level)
    own = Estimands(
        derived.at_points,
        lambda _, thetas: derived.at_points(thetas),
        lowest=np.array([-np.inf]),
        highest=np.array([np.inf]),
        fixed=np.array([all(lookup.fixed for lookup in derived.asked.values())]),
        confounded=np.array([derived.is_confounded()]),
        deviation=np.array([False]),
        unit=_scale(derived, maximum, uncertainty.edges),
        added_variance=lambda theta: _chance_capture(derived, maximum, theta),
    )
    table = uncertainty.intervals(own)
    on_boundary = table["se"] < 1e-5 * (table["upper"] - table["lower"])
    table.loc[on_boundary & (table["note"] == "near boundary"), ["se", "note"]] = np.nan, "boundary"
    return table


def derive(parts: Parts, functions: Mapping[str, Callable[..., Any]], level: float) -> pd.DataFrame:
    """`Result.derive`."""
    if not (
        isinstance(functions, Mapping) and functions and all(map(callable, functions.values()))
    ):
        raise SpecError(
            "derive takes a dict of functions, such as "
            '{"gap": lambda at: at("phi", sex="F") - at("phi", sex="M")}.'
        )
    rows, first = [], next(iter(parts.values()))
    for name, function in functions.items():
        derived = _Derived(parts, name, function)
        if isinstance(first, Maximum):
            with one_blas_thread():
                rows.append(_by_delta_method(derived, first, level))
        elif isinstance(first, Posterior):
            rows.append(_over_draws(derived, len(first.flat), level))
    table = pd.concat(rows).set_axis(pd.Index(list(functions), tupleize_cols=False))
    table.insert(0, "parameter", table.index)
    return table
