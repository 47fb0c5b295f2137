"""What an estimate rests on, beside the data. Each function gives no sentence, or one."""

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.errors import listing
from bayes_cmr.hmm.compiled import CompiledModel

#: With a smaller share of the animals uncaught than this, their number hardly matters.
_UNCAUGHT = 0.05
#: A limit that another prior would multiply by more than this rests on the prior.
_MOVES = 1.25


def of_model(compiled: CompiledModel, betas: Array) -> list[str]:
    """Those that a posterior and a maximum share."""
    return _of_form(compiled, betas) + _of_response(compiled)


def _of_form(compiled: CompiledModel, betas: Array) -> list[str]:
    """Whether abundance rests on the form of heterogeneity, which data hardly tell (Link 2003)."""
    abundance, p = compiled.abundance, compiled.submodels.get("p")
    if abundance is None or p is None:
        return []
    in_classes = compiled.specification.classes and "mixture" in p.variables
    if not (in_classes or any(effect.levels is None for effect in p.design.effects)):
        return []
    with np.errstate(divide="ignore"):
        sizes = (abundance.caught / -np.expm1(abundance.log_missed(betas))).sum(axis=1)
    share = 1 - abundance.caught.sum() / np.median(sizes)
    form = "classes" if in_classes else "a normal effect"
    by_cohort = "cohort" in compiled.specification.variables or not abundance.population.caught
    late = (
        " It also takes those first caught in later periods to be as easy to catch as the first, "
        f"and so is too low unless they are newcomers: add cohort to {'pi' if in_classes else 'p'}."
    )
    return [
        f"Abundance rests on the assumed form of heterogeneity ({form}), by which {share:.0%} of "
        "the animals went uncaught. Another form can fit as well and give a very different N: "
        "compare mixture with (1 | animal), and for closed data with classical.chao, a lower bound."
        + late
        * (not by_cohort)
    ] * bool(share > _UNCAUGHT)


def _of_response(compiled: CompiledModel) -> list[str]:
    """Whether entries could stand in for first captures, as a lasting response to those allows."""
    abundance, p = compiled.abundance, compiled.submodels.get("p")
    if not (abundance and abundance.population.entries and p) or "seen_before" in p.layout.names:
        return []
    return [
        "With seen_before in p, these data can hardly tell an animal that entered late from one "
        "that was long missed. Abundance and entry rest on the formulas, however narrow their "
        "intervals: trust only survival and recapture, or use seen_last."
    ] * ("seen_before" in p.variables)


def of_tail(names: Array, sizes: Array) -> list[str]:
    """Whether the upper limits of some abundances, (draws, rows), rest on their prior."""
    names, sizes = names[sizes.min(axis=0) > 0], sizes[:, sizes.min(axis=0) > 0]
    if not len(names):
        return []
    upper = np.quantile(sizes, 0.975, axis=0)
    # Weighted by N, draws under the prior 1/N are draws under a flat one.
    flat = np.quantile(sizes, 0.975, axis=0, weights=sizes, method="inverted_cdf")
    k = (flat / upper).argmax()
    return [
        f"The posterior's tail rests on the prior: the upper limit of {names[k]} is "
        f"{upper[k]:,.0f} under our 1/N, and about {flat[k]:,.0f} under a flat one. Its mean is as "
        f"unsure, so report the median, {np.median(sizes[:, k]):,.0f}, and the lower limit."
    ] * bool(flat[k] > _MOVES * upper[k])


def of_signs(compiled: CompiledModel, betas: Array) -> list[str]:
    """Whether a maximum has made a difference negative."""
    if not compiled.differences or compiled.in_range(betas).all():
        return []
    return [
        f"At the maximum, {listing(compiled.differences)} is negative somewhere, which is "
        "impossible. mle allows that, as MARK does, and notes the rows that are out of range. "
        "fit keeps it from being negative."
    ]


def of_empty_periods(compiled: CompiledModel) -> list[str]:
    """Whether a size that is a catch divided by its chance has no catch to go on."""
    if not (compiled.abundance and compiled.abundance.population.caught):
        return []
    (sizes,) = compiled.abundance.quantities
    empty = [
        name for name, caught in zip(sizes.names, np.ravel(sizes.known), strict=True) if not caught
    ]
    return [
        f"{listing(empty)} is 0 only because nothing was caught then, and its interval means "
        "nothing. fit estimates it; or if nobody looked, write dots."
    ] * bool(empty)
