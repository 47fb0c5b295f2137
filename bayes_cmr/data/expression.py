"""Reading an expression, such as a condition or the inside of a formula's call, into a tree.

Expressions are also read from saved files. The grammar has columns, values, lists, operators and
calls by name, and so no way to write an attribute, a subscript or a call of a value.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NoReturn

from bayes_cmr.errors import SpecError

NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""(?P<name>{NAME})
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|'[^']*'|"[^"]*")
    |(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)""",
    re.VERBOSE,
)
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}
#: The spellings of R and of pandas.
_SYNONYMS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in"}
_SYNONYMS |= {"^": "**", "%%": "%", "%/%": "//"}

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "in", "not in")
_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _SIGN, _POWER, _ATOM = range(9)
#: How tightly each operator holds its two sides.
_BINDING = {"or": _OR, "and": _AND, "+": _ADD, "-": _ADD, "**": _POWER}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARE) | dict.fromkeys(("*", "/", "//", "%"), _MULTIPLY)
_MOST_BRACKETS, _DEEPEST = 60, 250


@dataclass(frozen=True, eq=False)
class Node:
    """One step of an expression.

    Its `kind` is "column", "constant", "list", "call", "prefix", or "infix" with an operator
    between each two `arguments`. Its `value` is the name, the constant or those operators.
    """

    kind: str
    value: Any
    arguments: tuple["Node", ...] = ()
    keywords: Mapping[str, "Node"] = field(default_factory=dict)
    #: A constant as it is shown.
    text: str = ""
    #: What to compute in place of the usual meaning. No text can set this.
    function: Callable[..., Any] | None = None

    @property
    def children(self) -> tuple["Node", ...]:
        return *self.arguments, *self.keywords.values()

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, in the order of the text."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += reversed(node.children)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))


class Pinned(str):
    """The text of a saved formula or condition, with the `meaning` that it had when fitted."""

    meaning: Any


def _binding(node: Node) -> int:
    if node.kind == "prefix":
        return _NOT if node.value == "not" else _SIGN
    return _BINDING[node.value[0]] if node.kind == "infix" else _ATOM


def spell(node: Node, exact: bool = True) -> str:
    """An expression in a standard spelling. Unless `exact`, without grouping and backticks."""

    def side(child: Node, least: int) -> str:
        text = spell(child, exact)
        return f"({text})" if exact and _binding(child) < least else text

    if node.kind == "constant":
        return node.text
    if node.kind == "column":
        plain = re.fullmatch(NAME, node.value) and node.value not in _CONSTANTS
        return node.value if plain or not exact else f"`{node.value}`"
    own = _binding(node)
    if node.kind == "prefix":
        return ("not " if node.value == "not" else node.value) + side(node.arguments[0], own)
    if node.kind == "infix":
        first, *others = node.arguments
        text = side(first, own + (own in (_COMPARE, _POWER)))
        for operator, other in zip(node.value, others, strict=True):
            text += f" {operator} {side(other, own + 1)}"
        return text
    items = [spell(child, exact) for child in node.arguments]
    items += [f"{name}={spell(child, exact)}" for name, child in node.keywords.items()]
    return f"[{', '.join(items)}]" if node.kind == "list" else f"{node.value}({', '.join(items)})"


def require_shallow(node: Node) -> None:
    """Refuse a tree too deep to evaluate."""
    level = [node]
    for _ in range(_DEEPEST):
        level = [child for parent in level for child in parent.children]
        if not level:
            return
    raise SpecError("it has too many operations in a row")


class Parser:
    """Reads a text from left to right. Errors give the reason only: callers add the text."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, list(_TOKEN.finditer(text))
        self._place = self._brackets = 0

    def peek(self, ahead: int = 0) -> str:
        """A coming token, or "" past the end."""
        place = self._place + ahead
        return self._tokens[place].group() if place < len(self._tokens) else ""

    def kind(self, ahead: int = 0) -> str | None:
        return self._tokens[self._place + ahead].lastgroup if self.peek(ahead) else None

    def take(self) -> str:
        self._place += 1
        return self.peek(-1)

    def accept(self, *tokens: str) -> str:
        """Take the next token if it is one of these."""
        return self.take() if self.peek() in tokens else ""

    def expect(self, token: str) -> None:
        """Take a token that must come next. "" is the end of the text."""
        if self.peek() != token:
            self.refuse()
        self.take()

    def refuse(self) -> NoReturn:
        if not self.peek():
            raise SpecError("it ends too soon")
        start = self._tokens[self._place].start()
        hints = {"=": " (to compare, write ==)", ":": " (for a range, write a list: [1, 2, 3])"}
        hint = hints.get(self.peek(), "")
        raise SpecError(f"{self._text[start:][:40]!r} is not allowed where it stands{hint}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._brackets += 1
        if self._brackets > _MOST_BRACKETS:
            raise SpecError("it is nested too deeply")
        yield
        self._brackets -= 1

    def _operator(self) -> str:
        if (self.peek(), self.peek(1)) == ("not", "in"):
            return "not in"
        return _SYNONYMS.get(self.peek(), self.peek())

    def expression(self, least: int = _OR) -> Node:
        """Read on while the operators bind at least this tightly."""
        with self.nested():
            node = self._prefixed()
            while (binding := _BINDING.get(self._operator(), -1)) >= least:
                operators, sides = [], [node]
                while _BINDING.get(operator := self._operator()) == binding:
                    self._place += len(operator.split())
                    operators.append(operator)
                    sides.append(self.expression(_SIGN if binding == _POWER else binding + 1))
                    if binding > _COMPARE:  # only `and`, `or` and comparisons form chains
                        break
                node = Node("infix", tuple(operators), tuple(sides))
        return node

    def _prefixed(self) -> Node:
        if sign := self.accept("-", "+", "~"):
            return Node("prefix", sign, (self.expression(_SIGN),))
        # A column may be named `not`: then nothing that could be denied follows it.
        operand = self.kind(1) not in ("symbol", None) or self.peek(1) in ("(", "!", "~", "-")
        if self.peek() == "!" or (self.peek() == "not" and operand):
            self.take()
            return Node("prefix", "not", (self.expression(_NOT),))
        return self.atom()

    def atom(self) -> Node:
        """A column, a constant, a call, a list, or an expression in parentheses."""
        kind = self.kind()
        if kind == "number":
            token = self.take()
            number = int(token) if token.replace("_", "").isdigit() else float(token)
            return Node("constant", number, text=str(number))
        if kind == "text":
            token = self.take()
            return Node("constant", self.unquoted(token), text=token)
        if kind == "quoted":
            return Node("column", self.take()[1:-1])
        if kind == "name":
            name = self.take()
            if self.accept("("):
                return self._call(name)
            if name in _CONSTANTS:
                return Node("constant", _CONSTANTS[name], text=name)
            return Node("column", name)
        if self.accept("["):
            return self._list([], "]")
        self.expect("(")
        inner = self.expression()
        if self.accept(","):
            return self._list([inner], ")")
        self.expect(")")
        return inner

    def unquoted(self, token: str) -> str:
        """Quoted text, with Python's escapes, so that the `repr` of a level stands for it."""
        if "\\" not in token:
            return token[1:-1]
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.literal_eval(token)
        except (SyntaxError, ValueError):
            raise SpecError(f"{token} has a stray backslash") from None

    def _items(self, closing: str) -> Iterator[None]:
        """Pause at each item of a sequence, and take the commas and the closing bracket."""
        while self.peek() != closing:
            yield
            if not self.accept(","):
                break
        self.expect(closing)

    def _list(self, start: list[Node], closing: str) -> Node:
        return Node("list", None, (*start, *[self.expression() for _ in self._items(closing)]))

    def _call(self, name: str) -> Node:
        if name == "c":
            return self._list([], ")")
        arguments, keywords = [], dict[str, Node]()
        for _ in self._items(")"):
            if self.kind() == "name" and self.peek(1) == "=" and self.peek() not in keywords:
                keyword = self.take()
                self.expect("=")
                keywords[keyword] = self.expression()
            elif keywords:
                self.refuse()
            else:
                arguments.append(self.expression())
        return Node("call", name, tuple(arguments), keywords)
