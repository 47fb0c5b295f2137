"""Opening files of format 1, whose formulas and conditions were read by other rules.

The `formulae` library read them. It stopped at the first thing that it did not understand, added
comparisons as `or`, and so on. Here it only parses: its tree is translated into one of ours that
computes what it did, and is pinned to the text. No stored text is run.
"""

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.data import operations, query
from bayes_cmr.data.expression import NAME, Node, Pinned, require_shallow, spell
from bayes_cmr.design import coding, terms, transforms
from bayes_cmr.design.formula import LONGEST
from bayes_cmr.design.terms import Predictor, Product
from bayes_cmr.errors import FitWarning, SpecError, kept_warnings, listing, warn
from bayes_cmr.families import FAMILIES
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.results.encoding import require

type Entry = dict[str, Any]

_VARIABLE = rf"(?:`[^`]+`|{NAME})"
_RANDOM = re.compile(
    rf"(?:^|\+)\s*\(\s*1\s*\|\s*({_VARIABLE}(?:\s*:\s*{_VARIABLE})*)\s*\)\s*(?=[+-]|$)"
)
_CONTRASTS = ("Treatment", "Sum")
_NUMPY_KEYWORDS = {"out", "where", "invert", "assume_unique", "a_min", "a_max", "min", "max"}


def _options(entry: Entry, theta: Array | None) -> dict[str, Any]:
    """Today's options for a part of an MLE, whose maximum is `theta`, or else of a Fit.

    When a family gains an option, add the rule for it here: set the value that gives the model
    as it was fitted. A `warn` from here reaches the user.
    """
    options = dict(entry["options"])
    if "conditional" in FAMILIES[entry["family"]].options and theta is not None:
        # The full likelihood has a value for each stratum, after the coefficients.
        options["conditional"] = len(theta) == sum(map(len, entry["terms"].values()))
    return options


def upgraded(description: Entry, theta: Array | None) -> Entry:
    """The description as format 2 has it. Its texts stay in language 1."""
    parts = {
        prefix: entry | {"language": 1, "options": _options(entry, theta)}
        for prefix, entry in description["parts"].items()
    }
    return description | {"parts": parts}


def as_fitted(entry: Entry, build: Callable[[Entry], CompiledModel]) -> CompiledModel:
    """Build a part of language 1, and warn if its texts would give another model today."""
    with kept_warnings():  # they were given when the model was made
        fitted = build(_pinned(entry))
        try:
            today = build(entry)
        except SpecError as error:
            change = f"is refused today ({error})"
        else:
            if not (changed := _differences(fitted, today)):
                return today
            change = f"gives another model today, in {listing(changed)}"
    warn(
        f"This {fitted.family.name} fit was saved by a release that misread some formulas and "
        f"conditions, and what you wrote {change}. It opens just as it was fitted, which may not "
        "be what you meant: check its .coef(), then write the model anew and fit it again.",
        FitWarning,
    )
    return fitted


def _differences(fitted: CompiledModel, today: CompiledModel) -> list[str]:
    changed, size = [], fitted.family.sample_size
    for name, submodel in fitted.submodels.items():
        old, new = submodel.design, today.submodels.get(name, submodel).design
        same = (old.labels, old.aliased) == (new.labels, new.aliased)
        same = same and np.array_equal(old.fixed, new.fixed, equal_nan=True)
        if not same or (abs(old.matrix - new.matrix) > 1e-6 * abs(old.matrix)).nnz:
            changed.append(f"{name}={old.spec!r}")
    if not np.array_equal(fitted.layout.start, today.layout.start):
        changed.append(f"young={fitted.specification.options.get('young')!r}")
    elif fitted.submodels.keys() != today.submodels.keys() or size(fitted.assembly) != size(
        today.assembly
    ):
        changed.append("the animals and cells that it covers")
    return changed


def _pinned(entry: Entry) -> Entry:
    parameters, options = dict(entry["parameters"]), dict(entry["options"])
    for name, spec in parameters.items():
        if isinstance(spec, dict) and "formula" in spec:
            fix = {condition(text): value for text, value in spec.get("fix", {}).items()}
            parameters[name] = spec | {"formula": formula(spec["formula"]), "fix": fix}
    if options.get("young") is not None:
        options["young"] = condition(options["young"])
    return entry | {"parameters": parameters, "options": options}


def _pin(text: str, meaning: Any) -> Pinned:
    pinned = Pinned(text)
    pinned.meaning = meaning
    return pinned


def condition(text: str) -> Pinned:
    """Levels were compared by their spelling, and anything could stand beside `or`."""

    def translated(node: Node) -> Node:
        function: Callable[..., Any] | None = None
        if node.kind == "infix":
            function = functools.partial(_old_infix, node.value)
        elif node.kind == "prefix" and node.value in ("not", "~"):
            function = np.logical_not
        return replace(node, arguments=tuple(map(translated, node.arguments)), function=function)

    return _pin(text, translated(query.parse(text)))


def _old_infix(operators: tuple[str, ...], *sides: Any) -> Any:
    sides = tuple(x if isinstance(x, list) else operations.plain(x) for x in sides)
    if operators[0] in ("and", "or"):
        return functools.reduce(getattr(np, f"logical_{operators[0]}"), sides)
    return operations.infix(operators, *sides, as_typed=True)


def formula(text: str) -> Pinned:
    """A formula, with the terms that it had."""
    require(len(text) <= LONGEST, "a formula is too long")
    body, library = text.strip().removeprefix("~").strip(), transforms.library()
    groups = (re.findall(_VARIABLE, match) for match in _RANDOM.findall(body))
    random = list(dict.fromkeys(tuple(x.strip("`") for x in names) for names in groups))
    rest = _RANDOM.sub("", body).strip().removeprefix("+").strip() or "1"
    tokens = library.scanner.Scanner(rest).scan()
    require(not any(x.kind in ("PIPE", "TILDE") for x in tokens), f"{text!r} is not allowed")
    # Names in the part that went unread still split the cells, and so the rows of a summary.
    variables = [
        token.lexeme.strip("`")
        for token, after in itertools.pairwise(tokens)
        if token.kind in ("IDENTIFIER", "BQNAME")
        and after.kind not in ("EQUAL", "LEFT_PAREN")
        and token.lexeme not in _CONTRASTS
    ]
    _most_terms(library.parser.Parser(tokens).parse())
    known: dict[tuple[str, str], Predictor] = {}
    fixed = []
    for term in library.model_description(rest).common_terms:
        own = map(_predictor, getattr(term, "components", ()))
        fixed.append(tuple(known.setdefault((x.name, spell(x.tree)), x) for x in own))
    return _pin(text, terms.Terms(fixed, random, list(dict.fromkeys(variables)), _old_coding))


def _most_terms(parsed: Any) -> int:
    """Bound the number of terms before the library spells them out."""
    kind = type(parsed).__name__
    if kind in ("Grouping", "Unary"):
        return _most_terms(parsed.expression if kind == "Grouping" else parsed.right)
    if kind != "Binary":
        return 1
    left, right = _most_terms(parsed.left), _most_terms(parsed.right)
    counts = {"PLUS": left + right, "MINUS": left, "COLON": left * right}
    most = counts.get(parsed.operator.kind, left + right + left * right)
    if parsed.operator.kind == "STAR_STAR":
        power = getattr(parsed.right, "expression", parsed.right).value
        require(power < 100, "a power is too large")
        most = sum(math.comb(left, size) for size in range(1, power + 1))
    terms.require_few(most)
    return most


def _old_coding(fixed: list[Product], factors: Collection[str]) -> Any:
    """Margins were added once only, so `~ a:b:c` lacked columns. Of namesakes, the last stayed."""
    return coding.first_codings(coding.with_margins(fixed, factors), factors)


def _predictor(component: Any) -> Predictor:
    name = str(component.name)
    tree = _node(component.call) if hasattr(component, "call") else Node("column", name)
    require_shallow(tree)
    return Predictor(name, tree)


def _node(lazy: Any) -> Node:
    kind = type(lazy).__name__
    if kind == "LazyValue":
        return Node("constant", lazy.value, text=str(lazy))
    if kind == "LazyVariable":
        if lazy.name in _CONTRASTS:
            return Node("constant", transforms.Contrast(lazy.name), text=lazy.name)
        return Node("column", lazy.name)
    arguments = tuple(map(_node, lazy.args))
    if kind == "LazyOperator":
        function = functools.partial(_in_own_types, lazy.op)
        return Node("call", lazy.op.__name__, arguments, function=function)
    operations.require_known(lazy.callee, operations.FUNCTIONS | transforms.fresh())
    keywords = {name: _node(value) for name, value in lazy.kwargs.items()}
    if lazy.callee not in operations.FUNCTIONS:
        return Node("call", lazy.callee, arguments, keywords)
    require(set(keywords) <= _NUMPY_KEYWORDS, f"{lazy} is not allowed")
    function = functools.partial(_in_own_types, getattr(np, lazy.callee.removeprefix("np.")))
    return Node("call", lazy.callee, arguments, keywords, function=function)


def _in_own_types(function: Callable[..., Any], *values: Any, **keywords: Any) -> Any:
    """Compute as pandas and NumPy do, short of making anything huge."""
    ranks = {np.ndim(value) for value in (*values, *keywords.values())}
    require(not {1, 2} <= ranks, "a basis is mixed with a column")
    if function is operator.mul:
        require(all(np.asarray(x).dtype.kind in "iufb" for x in values), "text is multiplied")
    if function is operator.pow and ranks == {0}:
        math.pow(*values)  # overflows at once, where Python's whole numbers would fill the memory
    if isinstance(function, np.ufunc) and len(values) > function.nin:  # taken as `out`
        values, keywords["out"] = values[: function.nin], values[function.nin]
    return function(*values, **keywords)
