"""Which factors of each term need a column for every level, and which can spare their reference.

A design should span all that its terms can express, and nothing twice. In `~ sex + sex:time` the
interaction has no column for the first time, since `sex` has that covered.
"""

from collections.abc import Collection

from bayes_cmr.design.terms import Product, term_name
from bayes_cmr.design.transforms import library
from bayes_cmr.errors import SpecError

#: For each factor of a term, by name, whether it is coded in full.
type Coding = dict[str, bool]

#: Choosing the contrasts of a term of k factors takes up to about 4 ** k steps.
_MOST_STEPS = 10_000_000


def _split(term: Product, factors: Collection[str]) -> tuple[Product, Product]:
    """A term's factors, and its numbers."""
    return (
        tuple(x for x in term if x.name in factors),
        tuple(x for x in term if x.name not in factors),
    )


def _margins_first(terms: list[Product], factors: Collection[str]) -> list[Product]:
    """Move `sex` ahead of `sex:time`, which would otherwise leave it nothing to span."""
    ordered: list[Product] = []
    for term in terms:
        own, place = set(term), len(ordered)
        if _split(term, factors)[0]:
            for k, other in enumerate(ordered):
                if own < set(other) and all(x.name in factors for x in set(other) - own):
                    place = k
                    break
        ordered.insert(place, term)
    return ordered


def needed(terms: list[Product], factors: Collection[str]) -> list[list[Coding]]:
    """For each term, the codings that together span what the terms before it do not."""
    if sum(4 ** len(_split(term, factors)[0]) for term in terms) > _MOST_STEPS:
        raise SpecError("it crosses too many factors")
    # Terms can overlap only if they multiply the same numbers.
    groups: dict[frozenset[str], dict[str, list[str]]] = {}
    names = set(map(term_name, terms))
    for term in terms:
        classes, numbers = _split(term, factors)
        if classes:
            group = groups.setdefault(frozenset(x.name for x in numbers), {})
            if term_name(numbers) in names:  # the intercept, or a common slope, comes first
                group.setdefault(term_name(numbers), [])
            group[term_name(term)] = [x.name for x in classes]
    codings: dict[str, list[Coding]] = {}
    for group in groups.values():
        codings |= library().contrasts.pick_contrasts(group)
    return [codings[term_name(x)] if _split(x, factors)[0] else [{}] for x in terms]


def with_margins(terms: list[Product], factors: Collection[str]) -> list[Product]:
    """Add the terms that an interaction leans on, as `~ sex:time` does on `time`."""
    complete: dict[str, Product] = {}
    for term, codings in zip(terms, needed(terms, factors), strict=True):
        classes, numbers = _split(term, factors)
        margins = [(*(x for x in classes if x.name in own), *numbers) for own in codings[:-1]]
        complete |= {term_name(x): x for x in (*margins, term)}
    return list(complete.values())


def coded(terms: list[Product], factors: Collection[str]) -> list[tuple[Product, Coding]]:
    """The terms of the design, each with its one coding."""
    terms = _margins_first(terms, factors)
    while (more := with_margins(terms, factors)) != terms:  # a margin may need margins too
        terms = more
    return first_codings(terms, factors)


def first_codings(terms: list[Product], factors: Collection[str]) -> list[tuple[Product, Coding]]:
    codings = needed(terms, factors)
    return [(term, own[0]) for term, own in zip(terms, codings, strict=True) if own]
