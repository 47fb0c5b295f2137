"""What an expression may do, and its value on a table. Nothing else can be reached from one."""

import inspect
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data.expression import COMPARISONS, Node, spell
from bayes_cmr.errors import SpecError, listing, suggest

type Function = Callable[..., Any]

ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def is_factor(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def plain(value: Any) -> Any:
    """A column or a constant, with a factor's levels as ordinary values."""
    if is_factor(value):
        return pd.Series(np.asarray(value), index=value.index)
    if value is None or np.isscalar(value) or isinstance(value, pd.Series | np.ndarray):
        return value
    raise SpecError("a list, or a factor made by C, stands where a value or a column is needed")


def numbers(value: Any) -> Array:
    """Numbers to compute with. Truth values are 0 and 1."""
    if is_factor(value):
        hint = " (time as a number is trend)" if value.name == "time" else ""
        raise SpecError(f"{value.name} is a factor, and not a number{hint}")
    if value is None:
        raise SpecError("None is not a number")
    return np.asarray(plain(value), dtype=float)


def _in_floats(function: Function, whole: bool = False) -> Function:
    """An operation done in floats, so that sums of truth values count and nothing wraps around.

    If it keeps `whole` numbers whole, the result takes the type of the arguments wherever that
    can hold it: the levels of C(age + 1) are then 1 and 2, and not 1.0 and 2.0.
    """

    def compute(*values: Any) -> Array:
        arrays = [numbers(value) for value in values]
        if {1, 2} <= {array.ndim for array in arrays}:
            raise SpecError("a basis has several columns: multiply it by another with `:`")
        result = np.asarray(function(*arrays))
        kinds = {np.asarray(value).dtype.kind for value in values}
        if whole and kinds == {"b"} and np.isin(result, (0, 1)).all():
            return result.astype(bool)
        exact = (result == np.round(result)) & (np.abs(result) < 2**53)
        return result.astype(np.int64) if whole and kinds <= set("biu") and exact.all() else result

    return compute


def _truth(value: Any) -> Any:
    """One side of and, or, not. A column of numbers is true where it is not 0."""
    value = plain(value)
    if np.ndim(value) == 0 and np.asarray(value).dtype != bool:
        raise SpecError(f"{value!r} is not true or false (for several values, write x in [2, 3])")
    if pd.api.types.is_string_dtype(value):
        raise SpecError("text is not true or false: compare it with ==")
    return value


def _member(value: Any, among: Any) -> Any:
    among = among if isinstance(among, list) else np.atleast_1d(plain(among))
    if np.ndim(value := plain(value)) == 0:
        return pd.Series([value]).isin(among).item()
    return pd.Series(value).isin(among)


def has_own_order(value: Any) -> bool:
    """Whether this is an ordered factor whose levels would sort otherwise, as months do."""
    return (
        is_factor(value) and value.cat.ordered and not value.cat.categories.is_monotonic_increasing
    )


def _ranks(value: Any, levels: pd.Index) -> Array:
    values = np.atleast_1d(np.asarray(plain(value), dtype=object))
    ranks = levels.get_indexer(pd.Index(values))
    if (unknown := (ranks < 0) & ~pd.isna(values)).any():
        raise SpecError(f"{values[unknown][0]!r} has no place in the order {listing(levels, 20)}")
    return np.where(ranks < 0, np.nan, ranks)


def _as_date(text: str) -> str:
    found = re.fullmatch(r"(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?([T ].*)?", text.strip())
    if not found:
        raise SpecError(f"{text!r} is compared with dates, so write it like '2001-05-31'")
    day = "-".join(number.zfill(2) for number in found.groups()[:3] if number)
    return day + (found[4] or "").replace(" ", "T", 1)


def _like_column(constant: Any, column: Any) -> Any:
    """A constant as the column spells its values: '2019' beside years is the number 2019."""
    if isinstance(constant, list):
        return [_like_column(item, column) for item in constant]
    if not isinstance(column, pd.Series) or not isinstance(constant, str | int | float):
        return constant
    values = column.cat.categories if is_factor(column) else pd.Index(column.dropna().unique())
    if values.empty or constant in values:
        return constant
    if values.inferred_type != "string":
        number = pd.to_numeric(constant, errors="coerce") if isinstance(constant, str) else constant
        if pd.isna(number) and values.dtype.kind in "iufb":
            raise SpecError(f"{column.name} holds no text, so write {constant!r} without quotes")
        return number if values.dtype.kind in "iufb" else constant
    if values.str.match(r"\d{4}-\d\d-\d\d").all():
        return _as_date(str(constant))
    return str(constant) if str(constant) in values else constant


def _compare_alike(name: str, left: Any, right: Any) -> Any:
    return _compare(name, _like_column(left, right), _like_column(right, left))


def _compare(name: str, left: Any, right: Any) -> Any:
    if name in ORDERINGS:
        if ordered := [side for side in (left, right) if has_own_order(side)]:
            left, right = (_ranks(side, ordered[0].cat.categories) for side in (left, right))
        return ORDERINGS[name](plain(left), plain(right))
    if name in ("in", "not in") or isinstance(right, list):
        found = _member(left, right)
        return found if name in ("in", "==") else np.logical_not(found)
    return (operator.eq if name == "==" else operator.ne)(plain(left), plain(right))


_ARITHMETIC = {
    "+": _in_floats(np.add, whole=True),
    "-": _in_floats(np.subtract, whole=True),
    "*": _in_floats(np.multiply, whole=True),
    "/": _in_floats(np.divide),
    "//": _in_floats(np.floor_divide, whole=True),
    "%": _in_floats(np.mod, whole=True),
    "**": _in_floats(np.power, whole=True),
}


def infix(operators: tuple[str, ...], *sides: Any, as_typed: bool = False) -> Any:
    """Apply operators that stand between their sides. 0 < age < 3 makes both comparisons."""
    if operators[0] in COMPARISONS:
        compare = _compare if as_typed else _compare_alike
        return reduce(np.logical_and, map(compare, operators, sides, sides[1:]))
    if operators[0] in ("and", "or"):
        return reduce(np.logical_and if "and" in operators else np.logical_or, map(_truth, sides))
    return _ARITHMETIC[operators[0]](*sides)


def prefix(sign: str, value: Any) -> Any:
    if sign in ("not", "~"):
        return np.logical_not(_truth(value))
    return _in_floats(np.negative if sign == "-" else np.positive, whole=True)(value)


def _of_one(function: Function, whole: bool = False) -> Function:
    # NumPy's own signatures would take a further argument as the place to write the result.
    return lambda x, /: _in_floats(function, whole)(x)


def _isin(x: Any, values: Any, /, *, invert: bool = False) -> Any:
    return _compare_alike("not in" if switch(invert, "invert") else "in", x, values)


def _where(condition: Any, yes: Any, no: Any, /) -> Array:
    if any(np.ndim(plain(x)) > 1 for x in (condition, yes, no)):
        raise SpecError("where takes single columns, and not a basis")
    return np.where(_truth(condition), plain(yes), plain(no))


def _clip(x: Any, /, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    if any(limit is not None for limit in (min, max)):
        if any(limit is not None for limit in (a_min, a_max)):
            raise SpecError("clip takes one lower limit and one upper limit")
        a_min, a_max = min, max
    if is_factor(x):
        return x.clip(plain(a_min), plain(a_max))
    for limit, function in ((a_min, np.maximum), (a_max, np.minimum)):
        x = x if limit is None else _in_floats(function, whole=True)(x, limit)
    return x


def switch(value: Any, name: str) -> bool:
    """An argument that must be true or false."""
    if not isinstance(value, int) or value not in (0, 1):
        raise SpecError(f"{name} must be True or False")
    return bool(value)


_SMOOTH = ("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")
FUNCTIONS: dict[str, Function] = {
    **{name: _of_one(getattr(np, name)) for name in _SMOOTH},
    **{name: _of_one(getattr(np, name), whole=True) for name in ("abs", "floor", "ceil")},
    "minimum": lambda a, b, /: _in_floats(np.minimum, whole=True)(a, b),
    "maximum": lambda a, b, /: _in_floats(np.maximum, whole=True)(a, b),
    "logical_and": lambda a, b, /: infix(("and",), a, b),
    "logical_or": lambda a, b, /: infix(("or",), a, b),
    "clip": _clip,
    "where": _where,
    "isin": _isin,
}
FUNCTIONS |= {f"np.{name}": function for name, function in FUNCTIONS.items()}

_INSTEAD = {"factor": "C", "as.factor": "C", "ifelse": "where", "as.numeric": "I", "ns": "bs"}
_INSTEAD |= {"pmin": "minimum", "min": "minimum", "pmax": "maximum", "max": "maximum"}


def require_known(name: str, functions: Mapping[str, Any]) -> None:
    if name not in functions:
        known = listing(sorted(x for x in functions if "." not in x), 40)
        remedy = _INSTEAD[name] if _INSTEAD.get(name) in functions else known
        raise SpecError(f"calling {name} is not allowed. Use {remedy}, or add a column to the data")


def check_calls(tree: Node, functions: Mapping[str, Function]) -> None:
    """Refuse a call of anything but `functions`, or with arguments that they do not take."""
    for node in tree.walk():
        if node.kind == "list" and node.columns:
            raise SpecError(f"the list {spell(node)} must hold values only: put text in quotes")
        if node.kind != "call":
            continue
        require_known(node.value, functions)
        signature = inspect.signature(functions[node.value])
        try:
            signature.bind(*node.arguments, **node.keywords)
        except TypeError:
            names = ", ".join(
                f"{x.name}=" if x.kind == x.KEYWORD_ONLY else x.name
                for x in signature.parameters.values()
            )
            raise SpecError(
                f"{spell(node)} does not fit {node.value}({names}). To compare, write ==, and "
                "for several values a list: time in [2, 3]"
            ) from None


def evaluate(node: Node, frame: pd.DataFrame, special: Mapping[Node, Function]) -> Any:
    """The value of a checked tree. `special` has the functions of the calls not in `FUNCTIONS`."""
    if node.kind == "constant":
        return node.value
    if node.kind == "column":
        if node.value not in frame:
            raise SpecError(f"there is no variable {node.value!r}. {suggest(node.value, frame)}")
        return frame[node.value]
    values = [evaluate(child, frame, special) for child in node.arguments]
    keywords = {name: evaluate(child, frame, special) for name, child in node.keywords.items()}
    if function := node.function or special.get(node):
        result = function(*values, **keywords)
    elif node.kind == "list":
        result = [plain(value) for value in values]
    elif node.kind == "call":
        result = FUNCTIONS[node.value](*values, **keywords)
    else:
        result = (infix if node.kind == "infix" else prefix)(node.value, *values)
    single = isinstance(result, np.ndarray | np.generic) and result.ndim == 0
    return result.item() if single else result


@contextmanager
def explained(opening: str, advice: str = "") -> Iterator[None]:
    """Give a reason its context, be it ours or that of NumPy or pandas for unfit values."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
        raise SpecError(f"{opening}: {str(error).rstrip('.')}. {advice}".strip()) from None
