"""Conditions on a table, in pandas' query syntax.

Conditions are also read from saved files, so they are interpreted here from a short list of
operations and never handed to `eval`.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError, suggest

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda a, b: pd.Series(a).isin(b),
    ast.NotIn: lambda a, b: ~pd.Series(a).isin(b),
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
}
_NODES = (
    *(ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.Constant),
    *(ast.List, ast.Tuple, ast.Load, *_OPERATORS),
)
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[&|]""")
_LONGEST = 10_000


def _parse(expr: str) -> ast.expr:
    quoted: dict[str, str] = {}

    def respell(match: re.Match[str]) -> str:
        token = match.group()
        if token.startswith("`"):
            quoted[alias := f"_quoted_{len(quoted)}"] = token[1:-1]
            return alias
        # As in pandas, & and | bind like `and` and `or`.
        return {"&": " and ", "|": " or "}.get(token, token)

    if not isinstance(expr, str) or len(expr) > _LONGEST:
        raise SpecError("A condition must be a short text, such as \"sex == 'F'\".")
    try:
        tree = ast.parse(_TOKEN.sub(respell, expr).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SpecError(
            f"Cannot read the condition {expr!r}. Write it like \"time == 1988 and sex == 'F'\"."
        ) from None
    for node in ast.walk(tree):
        if not isinstance(node, _NODES):
            raise SpecError(
                f"The condition {expr!r} uses an operation that is not allowed "
                f"({type(node).__name__}). Use variables, values, arithmetic, comparisons, "
                "in, and, or, not."
            )
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def variables(expr: str) -> list[str]:
    """The names that a condition uses."""
    return list(dict.fromkeys(n.id for n in ast.walk(_parse(expr)) if isinstance(n, ast.Name)))


def _compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(right, list) and isinstance(op, ast.Eq | ast.NotEq):
        op = ast.In() if isinstance(op, ast.Eq) else ast.NotIn()
    return _OPERATORS[type(op)](left, right)


def _evaluate(node: ast.expr, frame: pd.DataFrame) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            if name not in frame:
                raise SpecError(f"There is no variable {name!r}. {suggest(name, frame)}")
            column = frame[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                return pd.Series(np.asarray(column), index=frame.index)
            return column
        case ast.List(items) | ast.Tuple(items):
            return [_evaluate(item, frame) for item in items]
        case ast.BoolOp(op, items):
            return reduce(_OPERATORS[type(op)], [_evaluate(item, frame) for item in items])
        case ast.UnaryOp(op, item):
            return _OPERATORS[type(op)](_evaluate(item, frame))
        case ast.BinOp(left, op, right):
            sides = [np.asarray(_evaluate(side, frame), dtype=float) for side in (left, right)]
            return _OPERATORS[type(op)](*sides)
    assert isinstance(node, ast.Compare)
    values = [_evaluate(item, frame) for item in (node.left, *node.comparators)]
    return reduce(np.logical_and, map(_compare, node.ops, values, values[1:]))


def select(expr: str, frame: pd.DataFrame) -> Array:
    """Which rows of `frame` meet the condition."""
    tree = _parse(expr)
    try:
        with np.errstate(all="ignore"):
            result = pd.Series(_evaluate(tree, frame), index=frame.index)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise SpecError(f"In the condition {expr!r}: {error}") from None
    if not pd.api.types.is_bool_dtype(result):
        raise SpecError(f"The condition {expr!r} must be true or false, like \"sex == 'F'\".")
    return result.fillna(False).to_numpy(dtype=bool)
