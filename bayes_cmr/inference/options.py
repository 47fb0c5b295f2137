"""The sampler's options, checked before any work is done."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_cmr import limits
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel

#: The share that an interval holds, unless the user asks for another.
LEVEL = 0.95
_DEFAULTS = {"draws": 1000, "tune": 1000, "chains": 4, "progressbar": False}
#: About how many numbers the sampler keeps of its own state at each draw.
_STATISTICS = 20
_FEWER = "Lower draws, tune or chains: a few thousand draws are enough for most purposes."


def whole_number(name: str, value: Any, least: int) -> int:
    """Check a count that the user gave."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def interval_level(value: Any) -> float:
    """Check the share that an interval is to hold."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecError(f"level must be between 0 and 1, such as 0.9, not {value!r}.")
    return float(value)


def overdispersion(value: Any) -> float:
    """Check a c_hat."""
    if not isinstance(value, Real) or not 1 <= float(value) < np.inf:
        raise SpecError(f"c_hat must be at least 1, not {value!r}. Use 1 if its estimate is below.")
    return float(value)


def resolve_seed(seed: Any) -> int:
    """A seed that can be recorded, even where none was given."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return whole_number("seed", seed, 0)


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `fit`, with the defaults filled in. Those for PyMC alone pass as they are."""
    if "c_hat" in given:
        raise SpecError("c_hat is for mle. In a posterior, model the spread with a random effect.")
    options: dict[str, Any] = {**_DEFAULTS, **given}
    for name, least in {"draws": 1, "tune": 0, "chains": 1}.items():
        options[name] = whole_number(name, options[name], least)
    limits.check(options["chains"], limits.CHAINS, "chains", "Lower chains.", SpecError)
    steps = options["chains"] * (options["draws"] + options["tune"])
    limits.check(steps, limits.STEPS, "draws, with tuning,", _FEWER, SpecError)

    cores = options.get("cores")
    cores = limits.available_cores() if cores is None else whole_number("cores", cores, 1)
    options["cores"] = min(cores, options["chains"])

    acceptance = options.pop("target_accept", None)
    if acceptance is not None:
        if not isinstance(acceptance, Real) or not 0 < float(acceptance) < 1:
            raise SpecError(f"target_accept must be a number between 0 and 1, not {acceptance!r}.")
        options["target_accept"] = float(acceptance)
    return options


def check_size(parts: Collection[CompiledModel], options: Mapping[str, Any]) -> None:
    """Refuse a run whose draws would not fit in memory. The options are `checked` ones."""
    coefficients = sum(compiled.size for compiled in parts)
    reported = sum(len(quantity.rows) for compiled in parts for quantity in compiled.quantities)
    each_draw = 2 * coefficients + reported + _STATISTICS
    size = options["chains"] * options["draws"] * each_draw
    limits.check(size, limits.SAMPLED_VALUES, "sampled values", _FEWER, SpecError)
