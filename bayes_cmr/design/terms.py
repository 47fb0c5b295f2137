"""The algebra of a formula: from `sex * time + (1 | site)` to its terms and random effects."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from bayes_cmr import limits
from bayes_cmr.data import operations
from bayes_cmr.data.expression import COMPARISONS, Node, Parser, require_shallow, spell
from bayes_cmr.design import transforms
from bayes_cmr.errors import SpecError

MOST_TERMS = 2_048
#: Labels leave out the grouping of these operators, and users' priors and programs name labels.
_UNGROUPED = {"+", "-", "*", "/", "**", "==", "!=", "<", "<=", ">", ">="}


@dataclass(frozen=True)
class Predictor:
    """A variable or a call, such as `sex` or `I(age > 0)`, and its name in labels."""

    name: str
    tree: Node


#: A term is the product of its predictors. The intercept has none.
type Product = tuple[Predictor, ...]


@dataclass(frozen=True)
class Terms:
    """All that a formula says."""

    fixed: list[Product]
    random: list[tuple[str, ...]]
    #: Every variable named outside the random effects, even in a term that is taken away.
    variables: list[str]
    #: What to use in place of `coding.coded`. No text can set this.
    coder: Callable[..., Any] | None = None


def term_name(term: Product) -> str:
    return ":".join(predictor.name for predictor in term) or "Intercept"


def require_few(n_terms: float) -> None:
    limits.check(n_terms, MOST_TERMS, "terms", "Simplify it", SpecError)


def _distinct(terms: Iterable[Iterable[Predictor]]) -> list[Product]:
    """Each term once, as it was first written: a:b is b:a, and a:a is a."""
    found: dict[frozenset[Predictor], Product] = {}
    for term in terms:
        product = tuple(dict.fromkeys(term))
        found.setdefault(frozenset(product), product)
    require_few(len(found))
    return list(found.values())


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    require_few(len(left) * len(right))
    return _distinct(a + b for a in left for b in right)


def _with_contrasts(node: Node) -> Node:
    """Read the bare word in C(site, Sum) as a contrast. Anywhere else it is a column."""

    def convert(child: Node, is_contrast: bool) -> Node:
        named = child.kind == "column" and child.value in ("Treatment", "Sum")
        if named and is_contrast and (node.kind, node.value) == ("call", "C"):
            return Node("constant", transforms.Contrast(child.value), text=child.value)
        return _with_contrasts(child)

    arguments = [convert(child, place == 1) for place, child in enumerate(node.arguments)]
    keywords = {name: convert(child, name == "contrast") for name, child in node.keywords.items()}
    return replace(node, arguments=tuple(arguments), keywords=keywords)


def _check_comparisons(tree: Node) -> None:
    for node in tree.walk():
        operators = set(node.value) if node.kind == "infix" else set()
        chain = len(node.arguments) > 2 and operators & set(COMPARISONS)
        if chain and not operators <= set(operations.ORDERINGS):
            raise SpecError(f"{spell(node)} can be read in two ways: add parentheses")
        isin = node.kind == "call" and node.value in ("isin", "np.isin")
        if (isin or operators & {"in", "not in"}) and node.arguments[1].columns:
            raise SpecError(f"{spell(node)} needs a list of values, as in time in [2, 3]")


def _label(tree: Node) -> str:
    operators = {x for node in tree.walk() if node.kind == "infix" for x in node.value}
    operators |= {node.value for node in tree.walk() if node.kind == "prefix"}
    return spell(tree, exact=not operators <= _UNGROUPED)


class _FormulaParser(Parser):
    """From the loosest to the tightest: + and -, then * and /, then :, then ** and ^."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        #: By their exact spelling.
        self.predictors: dict[str, Predictor] = {}
        self.random: list[tuple[str, ...]] = []

    def unquoted(self, token: str) -> str:
        return token[1:-1]

    def refuse(self) -> NoReturn:
        if self.peek() in ("|", "||"):
            raise SpecError(
                "a random effect is a term of its own, and only an intercept can vary, as in "
                '"~ weight + (1 | time)". For "or", write I(a | b)'
            )
        if self.peek() == "~":
            raise SpecError("write only the right-hand side")
        if self.peek() in (*COMPARISONS, "%in%", "&", "and", "or", "!"):
            raise SpecError("a condition goes inside a call, as in C(age > 0) or I(age > 0)")
        super().refuse()

    def sum(self, outermost: bool = False) -> list[Product]:
        terms: list[Product] = [()] if outermost else []
        while True:
            adds = True
            while sign := self.accept("+", "-"):
                adds ^= sign == "-"
            if outermost and adds and (self.peek(), self.peek(1), self.peek(2)) == ("(", "1", "|"):
                self._random_effect()
                more: list[Product] = []
            elif outermost and self.accept("0"):
                adds, more = not adds, [()]
            else:
                more = self._product()
            if not adds and () in more and not outermost:
                raise SpecError("take the intercept away outside any parentheses")
            gone = {frozenset(term) for term in more if not adds}
            terms = [term for term in _distinct(terms + more) if frozenset(term) not in gone]
            if self.peek() not in ("+", "-"):
                return terms

    def _random_effect(self) -> None:
        for token in "(1|":
            self.expect(token)
        group: list[str] = []
        while not group or self.accept(":"):
            if self.kind() not in ("name", "quoted"):
                self.refuse()
            group.append(self.take().strip("`"))
        if not self.accept(")") or self.peek() not in ("+", "-", ""):
            raise SpecError("write each random effect apart, as in (1 | site) + (1 | site:time)")
        if len(set(group)) < len(group):
            raise SpecError(f"(1 | {':'.join(group)}) names a variable twice")
        self.random.append(tuple(group))

    def _product(self) -> list[Product]:
        terms = self._interaction()
        while operator := self.accept("*", "/"):
            right = self._interaction()
            if operator == "*":
                terms = _distinct(terms + right + _crossed(terms, right))
            else:  # the right side is nested within all of the left
                terms = _distinct(terms + _crossed([tuple(itertools.chain(*terms))], right))
        return terms

    def _interaction(self) -> list[Product]:
        terms = self._power()
        while self.accept(":"):
            terms = _crossed(terms, self._power())
        return terms

    def _power(self) -> list[Product]:
        terms = self._single()
        if not self.accept("**", "^"):
            return terms
        power = self.atom().value
        if len(terms) < 2 or type(power) is not int or power < 1:
            raise SpecError("write a power as I(mass ** 2); (a + b + c) ** 2 crosses terms")
        sizes = range(1, min(power, len(terms)) + 1)
        for total in itertools.accumulate(math.comb(len(terms), size) for size in sizes):
            require_few(total)
        choices = (chosen for size in sizes for chosen in itertools.combinations(terms, size))
        return _distinct(itertools.chain(*chosen) for chosen in choices)

    def _single(self) -> list[Product]:
        if self.accept("1"):
            return [()]
        if self.accept("("):
            with self.nested():
                terms = self.sum()
            self.expect(")")
            return terms
        if self.accept("{"):
            tree = Node("call", "I", (self.expression(),))
            self.expect("}")
        elif self.kind() == "name" and self.peek(1) == "(":
            tree = self.atom()
        elif self.kind() in ("name", "quoted"):
            tree = Node("column", self.take().strip("`"))
        else:
            self.refuse()
        return [(self._predictor(tree),)]

    def _predictor(self, tree: Node) -> Predictor:
        require_shallow(tree)
        tree = _with_contrasts(tree)
        operations.check_calls(tree, operations.FUNCTIONS | transforms.fresh())
        _check_comparisons(tree)
        if not tree.columns:
            raise SpecError(f"{spell(tree)} has no variable in it")
        return self.predictors.setdefault(spell(tree), Predictor(_label(tree), tree))


def _told_apart(terms: list[Product]) -> list[Product]:
    """Spell exactly the predictors whose labels would be alike."""
    predictors = set(itertools.chain(*terms))
    uses = Counter(predictor.name for predictor in predictors)
    uses.update(term_name(term) for term in terms if len(term) > 1)
    exact = {x: Predictor(spell(x.tree), x.tree) for x in predictors if uses[x.name] > 1}
    terms = [tuple(exact.get(predictor, predictor) for predictor in term) for term in terms]
    for name, count in Counter(map(term_name, terms)).items():
        if count > 1:
            raise SpecError(f"two terms would be named {name}: rename the covariate")
    return terms


def parse(text: str) -> Terms:
    """Read the whole of a formula."""
    parser = _FormulaParser(text)
    parser.accept("~")
    if not parser.peek():
        raise SpecError("the right-hand side is empty")
    fixed = parser.sum(outermost=True)
    parser.expect("")
    variables = [name for x in parser.predictors.values() for name in x.tree.columns]
    random = list(dict.fromkeys(parser.random))
    return Terms(_told_apart(fixed), random, list(dict.fromkeys(variables)))
